"""Families of rules, such as batch arrivals, written out member by member."""
