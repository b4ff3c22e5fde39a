"""Formulas for the stationary distribution of a model, in its parameters."""
