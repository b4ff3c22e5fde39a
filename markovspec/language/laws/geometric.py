"""The geometric law of a time T in a discrete-time model: P(T = k) = p (1 - p)^(k - 1) for k >= 1.

T counts the slots up to the first success, so it ends in each slot with probability p, whatever its
age. Its mean is 1 / p, and E[z^T] = p z / (1 - (1 - p) z), which is its transform at z = exp(-s).
"""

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
    """`geometric(p)`."""

    name = "geometric"
    signature: ClassVar = {"p": Argument("above 0 and at most 1", lambda p: 0 < p <= 1)}
    in_slots = True
    in_continuous_time = False

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(self.formula("1 / p"))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        (p,) = self.values(convert)
        z = sympy.exp(-s)
        return p * z / (1 - (1 - p) * z)

    def hazards(self) -> list[tuple[Expr, Expr]]:
        return [(self.formula("p"), self.formula("1 - p"))]

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.geometric(self.floats()[0], count).astype(float)
