"""Stationary distributions by generating functions and supplementary variables."""
