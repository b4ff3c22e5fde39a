"""The Pareto law of a time T: P(T > t) = (scale / t)^shape, for t from `scale` on.

Its tail is heavy: E[T^k] = shape scale^k / (shape - k) for k < shape, and is infinite from there
on. Its Laplace–Stieltjes transform is shape E_(shape + 1)(s scale), an exponential integral.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import gmpy2
import numpy as np

from markovspec.language.expressions import Expr, Number, evaluate
from markovspec_backends import Array, lazy_import

from .base import POSITIVE, Law, ToSympy, Value, steepened

if TYPE_CHECKING:
    import sympy


class Pareto(Law):
    """`pareto(shape, scale)`."""

    name = "pareto"
    signature: ClassVar = {"shape": POSITIVE, "scale": POSITIVE}

    @property
    def tail_index(self) -> Expr:
        return self.formula("shape")

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(self.formula("shape * scale / (shape - 1)"))

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        return convert(self.formula(f"shape * scale**{order} / (shape - {order})"))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        shape, scale = self.values(convert)
        return shape * sympy.expint(shape + 1, s * scale)

    def density(self, u: Number) -> tuple[Number, Number]:
        """T = scale (1 + exp(v)), where v is u stretched on the side of short times."""
        shape, scale = self.values(evaluate)
        v, slope = steepened(u)
        excess = gmpy2.exp(v)
        return scale * (1 + excess), slope * excess * (1 + excess) ** (-shape - 1)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        shape, scale = self.floats()
        return scale * (1 + rng.pareto(shape, count))
