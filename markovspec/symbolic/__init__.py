"""Formulas: stability conditions, blocks and closed forms. Only this layer needs sympy."""
