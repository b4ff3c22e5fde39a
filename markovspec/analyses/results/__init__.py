"""Stationary distributions, and the means and marginals that users ask of them."""
