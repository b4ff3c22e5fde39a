"""The number systems of markovspec: float64, multiple precision and exact.

This package is internal to markovspec, and imports nothing from it.
"""

from .base import Array, Backend, Number
from .exact import Exact
from .float64 import Float64
from .imports import lazy_import
from .machine_code import add_four, add_multiple, kernel, wide_kernel
from .multiprecision import Multiprecision

__all__ = [
    "Array",
    "Backend",
    "Exact",
    "Float64",
    "Multiprecision",
    "Number",
    "add_four",
    "add_multiple",
    "kernel",
    "lazy_import",
    "wide_kernel",
]
