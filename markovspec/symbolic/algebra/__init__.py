"""From expression trees to sympy, and algebra whose work is bounded."""
