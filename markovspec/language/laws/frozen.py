"""A frozen continuous distribution of `scipy.stats`, such as `scipy.stats.f(5, 9)`, as a law.

Such a law has no formulas, and is known in floats only. Its moments, whether they are finite, and
the number of Poisson events in it all come from its density, by `scipy_density.py`. scipy's own
moments and far quantiles are not relied on: some are rough, and some are finite where the true
value is infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from gmpy2 import mpq

from markovspec.language.expressions import Expr, Number, tree
from markovspec_backends import Array

from .base import Law, ToSympy, Value
from .scipy_density import density_of

if TYPE_CHECKING:
    import sympy


@dataclass(frozen=True)
class Frozen(Law):
    """The law of `distribution`. It has no `arguments`, so it cannot use parameters."""

    distribution: Any
    name = "scipy"
    accuracy = 1e-12

    def check(self) -> None:
        """It was checked when it was read."""

    @property
    def tail_index(self) -> Expr | None:
        index = density_of(self.distribution).tail.limit
        return None if index == math.inf else tree.num(repr(index))

    def has_moment(self, order: float) -> bool:
        return density_of(self.distribution).has_moment(order)

    def mean(self) -> Number:
        return mpq(density_of(self.distribution).mean) if self.has_moment(1) else math.inf

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(tree.num(self.mean()))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> None:
        return None

    def float_atoms(self, rate: float, most: int) -> tuple[Array, Array]:
        return density_of(self.distribution).rule_for_events(rate, most)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.distribution.rvs(size=count, random_state=rng)
