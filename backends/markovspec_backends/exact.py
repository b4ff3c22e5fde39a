"""The number system of `exact=True`: rational numbers, with no rounding at all.

A finite chain with rational rates has a rational stationary distribution. The solvers compute it
in gmpy2's fractions, and the user gets sympy's, which combine with formulas.
"""

from __future__ import annotations

import contextlib
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpq

from .base import Backend
from .imports import lazy_import

# A rate such as (2/3)**n stays an exact fraction up to a length that follows gmpy2's precision.
_CONTEXT_BITS = 1 << 14


class Exact(Backend):
    name = "exact"
    eps = mpq(0)
    zero = mpq(0)
    one = mpq(1)
    # Fractions grow during an elimination. These two are for some thousands of digits.
    cost = 20_000
    itemsize = 1_000

    def number(self, value: Any) -> Any:
        if isinstance(value, gmpy2.mpfr):  # it has been rounded, as sqrt(2) is
            raise ArithmeticError("the number is not rational")
        return mpq(value.item() if isinstance(value, np.generic) else value)

    def export(self, value: Any) -> Any:
        with lazy_import:
            import sympy

        if isinstance(value, float):  # only an infinite result is a float here
            return sympy.oo * int(np.sign(value))
        return sympy.Rational(int(value.numerator), int(value.denominator))

    def context(self) -> contextlib.AbstractContextManager[Any]:
        return gmpy2.context(precision=_CONTEXT_BITS)
