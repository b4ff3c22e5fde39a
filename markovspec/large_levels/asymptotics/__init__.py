"""Asymptotic expansions: what an expression equals beyond its last break point."""
