"""Reductions: a model rewritten as a simpler kind of model, whose answers map back."""
