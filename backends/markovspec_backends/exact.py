"""Exact rational numbers."""

from __future__ import annotations

import contextlib
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpq

from .base import Backend
from .imports import lazy_import


class Exact(Backend):
    name = "exact"
    eps, zero, one = mpq(0), mpq(0), mpq(1)
    cost = 20_000
    itemsize = 1_000

    def number(self, value: Any) -> Any:
        if isinstance(value, gmpy2.mpfr):
            raise ArithmeticError("the number is not rational")
        return mpq(value.item() if isinstance(value, np.generic) else value)

    def export(self, value: Any) -> Any:
        with lazy_import:
            import sympy

        if isinstance(value, float):
            return sympy.oo * int(np.sign(value))
        return sympy.Rational(int(value.numerator), int(value.denominator))

    def context(self) -> contextlib.AbstractContextManager[Any]:
        # Expressions keep a rational exact up to a size that follows the precision.
        return gmpy2.context(precision=1 << 14)
