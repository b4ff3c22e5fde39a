"""Chains in three or more dimensions, where elimination fills in."""
