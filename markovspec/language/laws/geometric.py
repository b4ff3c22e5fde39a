"""The number of slots until the first success."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from markovspec.language.expressions import Expr
from markovspec_backends import Array, lazy_import

from .base import Argument, Law, ToSympy, Value

if TYPE_CHECKING:
    import sympy


class Geometric(Law):
    name = "geometric"
    signature: ClassVar = {"p": Argument("above 0 and at most 1", lambda x: 0 < x <= 1)}
    in_slots, in_continuous_time = True, False

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(self.formula("1 / p"))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        (p,), z = self.values(convert), sympy.exp(-s)
        return p * z / (1 - (1 - p) * z)

    def hazards(self) -> list[tuple[Expr, Expr]]:
        return [(self.formula("p"), self.formula("1 - p"))]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.geometric(self.floats()[0], count).astype(float)
