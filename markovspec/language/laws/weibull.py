"""The Weibull law of a time T: P(T > t) = exp(-(t / scale)^shape).

So T = scale E^(1 / shape) for a unit exponential E, and E[T^k] = scale^k Gamma(1 + k / shape). The
Laplace–Stieltjes transform is given as an integral over E. Numeric solvers integrate over log E, or
replace T by a Coxian law with the same Mellin transform E[T^s].
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import gmpy2
import numpy as np

from markovspec.language.expressions import Expr, Number, evaluate
from markovspec_backends import Array, lazy_import

from .base import POSITIVE, Law, Phases, ToSympy, Value, steepened
from .coxian import coxian

if TYPE_CHECKING:
    import sympy


class Weibull(Law):
    """`weibull(shape, scale)`."""

    name = "weibull"
    signature: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(self.formula("scale * factorial(1 / shape)"))

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        return convert(self.formula(f"scale**{order} * factorial({order} / shape)"))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        shape, scale = self.values(convert)
        t = sympy.Dummy("t")
        return sympy.Integral(sympy.exp(-s * scale * t ** (1 / shape) - t), (t, 0, sympy.oo))

    def density(self, u: Number) -> tuple[Number, Number]:
        """v = log E, which is u stretched on the side of short times."""
        shape, scale = self.values(evaluate)
        v, slope = steepened(u)
        return scale * gmpy2.exp(v / shape), slope * gmpy2.exp(v - gmpy2.exp(v))

    def nearly_phases(self, rate: Number, error: Number) -> Phases[Number] | None:
        with lazy_import:
            from scipy.special import loggamma

        shape, scale = self.floats()
        return coxian(lambda s: loggamma(1 + s / shape), math.log(scale), float(rate), float(error))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        shape, scale = self.floats()
        return scale * rng.weibull(shape, count)
