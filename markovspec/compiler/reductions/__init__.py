"""Reductions: a model rewritten as one that the solvers take, with a way back for answers."""
