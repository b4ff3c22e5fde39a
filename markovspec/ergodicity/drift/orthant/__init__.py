"""Stability with several unbounded variables, whose states fill an orthant."""
