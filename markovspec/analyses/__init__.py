"""The numeric calls: each chooses a solver, controls its error and wraps its numbers."""
