"""The solvers. The names in `__all__` take plain matrices, and are public."""

from .public.matrices import g_matrix, r_matrix, stationary_vector
from .public.maximum import max_level
from .public.qbds import finite_qbd, ldqbd, qbd

__all__ = ["finite_qbd", "g_matrix", "ldqbd", "max_level", "qbd", "r_matrix", "stationary_vector"]
