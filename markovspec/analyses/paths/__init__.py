"""Chains that are followed in time: their paths, and what happens along them."""
