"""The uniform law of a time T on the interval [a, b]. With a = b it is a fixed time.

Its moments are E[T^k] = (a^k + a^(k-1) b + ... + b^k) / (k + 1), and its Laplace–Stieltjes
transform is (exp(-s a) - exp(-s b)) / (s (b - a)).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import gmpy2
import numpy as np
from gmpy2 import mpq

from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Number, evaluate
from markovspec_backends import Array, lazy_import

from .base import NON_NEGATIVE, Law, ToSympy, Value

if TYPE_CHECKING:
    import sympy


class Uniform(Law):
    """`uniform(a, b)`."""

    name = "uniform"
    signature: ClassVar = {"a": NON_NEGATIVE, "b": NON_NEGATIVE}

    def check(self) -> None:
        super().check()
        if evaluate(self.formula("a > b")):
            raise ModelError("uniform(a, b) needs a <= b.")

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(self.formula("(a + b) / 2"))

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        a, b = self.values(convert)
        return sum(a**k * b ** (order - k) for k in range(order + 1)) / (order + 1)

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        a, b = self.values(convert)
        if a == b:
            return sympy.exp(-s * a)
        return (sympy.exp(-s * a) - sympy.exp(-s * b)) / (s * (b - a))

    def atoms(self) -> tuple[list[Number], list[Number]] | None:
        a, b = self.values(evaluate)
        return ([a], [mpq(1)]) if a == b else None

    def pieces(self) -> list[tuple[Number, Number, Number]]:
        a, b = self.values(evaluate)
        return [(mpq(1), a, b)]

    def density(self, u: Number) -> tuple[Number, Number]:
        """The tanh-sinh substitution: T divides [a, b] in the ratio exp(v) : 1, with v = sinh u."""
        a, b = self.values(evaluate)
        v = gmpy2.sinh(u)
        return (a + b * gmpy2.exp(v)) / (1 + gmpy2.exp(v)), gmpy2.cosh(u) / (1 + gmpy2.cosh(v))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        a, b = self.floats()
        return a + (b - a) * rng.random(count)
