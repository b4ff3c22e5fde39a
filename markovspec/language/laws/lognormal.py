"""The law of exp(X), for a normal X of mean m and standard deviation s."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import gmpy2
import numpy as np

from markovspec.language.expressions import Expr, Number, evaluate
from markovspec_backends import Array, lazy_import

from .base import POSITIVE, REAL, Law, Phases, ToSympy, Value
from .coxian import coxian

if TYPE_CHECKING:
    import sympy


class Lognormal(Law):
    name = "lognormal"
    signature: ClassVar = {"m": REAL, "s": POSITIVE}

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(self.formula("exp(m + s**2 / 2)"))

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        return convert(self.formula(f"exp({order} * m + ({order} * s)**2 / 2)"))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        (m, sigma), t = self.values(convert), sympy.Dummy("t")
        bell = sympy.exp(-((sympy.log(t) - m) ** 2) / (2 * sigma**2))
        density = bell / (t * sigma * sympy.sqrt(2 * sympy.pi))
        return sympy.Integral(sympy.exp(-s * t) * density, (t, 0, sympy.oo))

    def density(self, u: Number) -> tuple[Number, Number]:
        m, sigma = self.values(evaluate)
        return gmpy2.exp(m + sigma * u), gmpy2.exp(-u * u / 2)

    def nearly_phases(self, rate: Number, error: Number) -> Phases[Number] | None:
        m, sigma = self.floats()
        return coxian(lambda s: (sigma * s) ** 2 / 2, m, float(rate), float(error))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        m, sigma = self.floats()
        return rng.lognormal(m, sigma, count)
