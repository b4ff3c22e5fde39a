"""The law with P(T > t) = (scale / t)**shape, for t from `scale` on."""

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
        (shape, scale), (v, slope) = self.values(evaluate), steepened(u)
        excess = gmpy2.exp(v)
        return scale * (1 + excess), slope * excess * (1 + excess) ** (-shape - 1)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        shape, scale = self.floats()
        return scale * (1 + rng.pareto(shape, count))
