"""The lognormal law: T = exp(X), for a normal X of mean m and standard deviation s.

Its moments are E[T^k] = exp(k m + (k s)^2 / 2). Its Laplace–Stieltjes transform has no closed form,
and is given as an integral. Numeric solvers integrate over the normal variable, or replace T by a
Coxian law with the same Mellin transform E[T^s].
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import gmpy2
import numpy as np

from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Number, evaluate
from markovspec_backends import Array, lazy_import

from .base import POSITIVE, REAL, Law, Phases, ToSympy, Value
from .coxian import coxian

if TYPE_CHECKING:
    import sympy

# A mean time above 1e30, in any unit, shows that m and s were taken for those of T itself.
LARGEST_LOG_MEAN = 30 * math.log(10)


class Lognormal(Law):
    """`lognormal(m, s)`."""

    name = "lognormal"
    signature: ClassVar = {"m": REAL, "s": POSITIVE}

    def check(self) -> None:
        super().check()
        m, sigma = self.floats()
        log_mean = m + sigma * sigma / 2
        if m > 1 and log_mean > LARGEST_LOG_MEAN:
            variance = 2 * math.log(math.hypot(1, sigma / m))
            raise ModelError(
                f"the arguments of lognormal({m:g}, {sigma:g}) are the mean and the standard "
                f"deviation of the logarithm of the time, so its mean is exp({log_mean:g}).\n"
                f"For a time of mean {m:g} and standard deviation {sigma:g}, write: "
                f"lognormal({math.log(m) - variance / 2:.6g}, {math.sqrt(variance):.6g})"
            )

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(self.formula("exp(m + s**2 / 2)"))

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        return convert(self.formula(f"exp({order} * m + ({order} * s)**2 / 2)"))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        m, sigma = self.values(convert)
        t = sympy.Dummy("t")
        bell = sympy.exp(-((sympy.log(t) - m) ** 2) / (2 * sigma**2))
        density = bell / (t * sigma * sympy.sqrt(2 * sympy.pi))
        return sympy.Integral(sympy.exp(-s * t) * density, (t, 0, sympy.oo))

    def density(self, u: Number) -> tuple[Number, Number]:
        """u is the standard normal variable."""
        m, sigma = self.values(evaluate)
        return gmpy2.exp(m + sigma * u), gmpy2.exp(-u * u / 2)

    def nearly_phases(self, rate: Number, error: Number) -> Phases[Number] | None:
        m, sigma = self.floats()
        return coxian(lambda s: (sigma * s) ** 2 / 2, m, float(rate), float(error))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        m, sigma = self.floats()
        return rng.lognormal(m, sigma, count)
