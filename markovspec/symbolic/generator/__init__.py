"""The blocks of the generator as formulas: for sympy, as text, as LaTeX and as a function."""
