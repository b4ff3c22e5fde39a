"""Solving the equations of the generating functions, and fixing their unknown constants."""
