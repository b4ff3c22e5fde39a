"""Stability of models with several unbounded variables, whose state space is an orthant."""
