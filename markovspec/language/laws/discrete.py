"""Times with finitely many values: P(T = t_i) = p_i. A fixed time and a measured sample are such.

The mean is sum p_i t_i, and the Laplace–Stieltjes transform is sum p_i exp(-s t_i). Probabilities
that were computed in floats may miss the sum 1 by a rounding error, and are scaled to it.
"""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from markovspec.language.expressions import Expr, Number, evaluate, to_float, tree
from markovspec.support.limits import require
from markovspec_backends import Array, lazy_import

from .base import NON_NEGATIVE, Law, ToSympy, Value

if TYPE_CHECKING:
    import sympy

# From this many values on, sums over them are formed in floats where floats are asked for.
MANY_VALUES = 200


class Discrete(Law):
    """`discrete(times, probabilities)`.

    A sample may have 100,000 values, so whatever is a sum over them is kept, if they are all plain
    numbers. Other constants, such as sqrt(2), have a value that depends on the precision.
    """

    name = "discrete"
    signature: ClassVar = dict.fromkeys(("times", "probabilities"), NON_NEGATIVE._replace(rank=1))
    in_slots = True

    @property
    def times(self) -> tuple[Expr, ...]:
        return tree.entries(self.arguments[0])

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        return tree.entries(self.arguments[1])

    @functools.cached_property
    def _is_plain(self) -> bool:
        """Are all times and probabilities written as rational numbers?"""
        return all(entry.op == "num" for entry in (*self.times, *self.probabilities))

    @property
    def names(self) -> frozenset[str]:
        return frozenset() if self._is_plain else super().names

    def check(self) -> None:
        super().check()
        self.check_sum("probabilities")

    def atoms(self) -> tuple[list[Number], list[Number]]:
        return self._plain_atoms if self._is_plain else self._evaluated_atoms()

    def _evaluated_atoms(self) -> tuple[list[Number], list[Number]]:
        chances = list(map(evaluate, self.probabilities))
        total = sum(chances)
        return list(map(evaluate, self.times)), [chance / total for chance in chances]

    @functools.cached_property
    def _plain_atoms(self) -> tuple[list[Number], list[Number]]:
        return self._evaluated_atoms()

    @functools.cached_property
    def _plain_mean(self) -> Expr:
        return tree.num(sum(time * chance for time, chance in zip(*self.atoms(), strict=True)))

    @functools.cached_property
    def _in_floats(self) -> tuple[Array, Array]:
        times, chances = self.atoms()
        return np.array(list(map(to_float, times))), np.array(list(map(to_float, chances)))

    def float_atoms(self, rate: float, most: int) -> tuple[Array, Array] | None:
        return self._in_floats if len(self.times) >= MANY_VALUES else None

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        if self._is_plain:
            return convert(self._plain_mean)
        terms = [Expr("mul", *pair) for pair in zip(self.times, self.probabilities, strict=True)]
        total = tree.join("add", list(self.probabilities))
        return convert(tree.divide(tree.join("add", terms), tree.ONE if total.names else total))

    def moment(self, order: int, convert: ToSympy) -> sympy.Expr:
        if not self._is_plain:
            return super().moment(order, convert)
        outcomes = zip(*self.atoms(), strict=True)
        return convert(tree.num(sum(time**order * chance for time, chance in outcomes)))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        require("symbolic_terms", len(self.times), "The transform of a law with so many values")
        chances = self.probabilities
        if self._is_plain:
            chances = tuple(map(tree.num, self.atoms()[1]))
        outcomes = zip(map(convert, self.times), map(convert, chances), strict=True)
        return sympy.Add(*(chance * sympy.exp(-s * time) for time, chance in outcomes))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        times, chances = self._in_floats
        return rng.choice(times, count, p=chances)

    @property
    def shaping(self) -> frozenset[str]:
        return frozenset(name for time in self.times for name in time.names)

    def hazards(self) -> list[tuple[Expr, Expr]]:
        """P(T = k) / P(T >= k) and P(T > k) / P(T >= k), for k = 1, 2, ... slots."""
        chances_of: dict[int, list[Expr]] = collections.defaultdict(list)
        for time, chance in zip(self.times, self.probabilities, strict=True):
            if chance.names or evaluate(chance):
                chances_of[int(evaluate(time))].append(chance)
        longest = max(chances_of)
        require("phases", longest, "The number of slots")
        hazards = [(tree.ZERO, tree.ONE)] * longest
        later: list[Expr] = []  # the terms of P(T > k), as k falls
        for slots in sorted(chances_of, reverse=True):
            ends = tree.join("add", chances_of[slots])
            goes_on = tree.join("add", later)
            later = [*chances_of[slots], *later]
            if all(chance.op == "num" for chance in later):
                later = [tree.num(sum(chance.value for chance in later))]
            gets_here = tree.join("add", later)
            if goes_on == tree.ZERO:
                hazards[slots - 1] = (tree.ONE, tree.ZERO)
            else:
                hazards[slots - 1] = (tree.divide(ends, gets_here), tree.divide(goes_on, gets_here))
        return hazards


class Deterministic(Discrete):
    """`deterministic(d)`: always d."""

    name = "deterministic"
    signature: ClassVar = {"d": NON_NEGATIVE}

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        return (tree.ONE,)
