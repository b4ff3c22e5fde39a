"""The solvers. The names in `__all__` take plain matrices, and are public."""

from .public import finite_qbd, g_matrix, ldqbd, qbd, r_matrix, stationary_vector

__all__ = ["finite_qbd", "g_matrix", "ldqbd", "qbd", "r_matrix", "stationary_vector"]
