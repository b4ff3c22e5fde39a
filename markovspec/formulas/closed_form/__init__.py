"""Stationary measures as formulas in the parameters."""
