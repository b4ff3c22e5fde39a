"""Expressions, rules and balance equations as LaTeX."""
