"""Laws with finitely many values."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from markovspec.language.expressions import Expr, Number, evaluate, to_float, tree
from markovspec.support.limits import require
from markovspec_backends import Array, lazy_import

from .base import NON_NEGATIVE, Law, ToSympy, Value

if TYPE_CHECKING:
    import sympy


class Discrete(Law):
    name = "discrete"
    signature: ClassVar = dict.fromkeys(("times", "probabilities"), NON_NEGATIVE._replace(rank=1))
    in_slots = True

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        return tree.entries(self.arguments[1])

    def _outcomes(self, convert: Callable[[Expr], Value]) -> list[tuple[Value, Value]]:
        pairs = zip(tree.entries(self.arguments[0]), self.probabilities, strict=True)
        return [(convert(time), convert(chance)) for time, chance in pairs]

    def check(self) -> None:
        super().check()
        self.check_sum("probabilities")

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        terms = [Expr("mul", *pair) for pair in self._outcomes(lambda expr: expr)]
        total = tree.join("add", list(self.probabilities))  # it may miss 1 by a rounding error
        return convert(tree.divide(tree.join("add", terms), tree.ONE if total.names else total))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        return sum(chance * sympy.exp(-s * time) for time, chance in self._outcomes(convert))

    def atoms(self) -> tuple[list[Number], list[Number]]:
        times, chances = zip(*self._outcomes(evaluate), strict=True)
        total = sum(chances)
        return list(times), [chance / total for chance in chances]

    @property
    def shaping(self) -> frozenset[str]:
        return frozenset(name for time in tree.entries(self.arguments[0]) for name in time.names)

    def hazards(self) -> list[tuple[Expr, Expr]]:
        masses: dict[int, list[Expr]] = {}
        for time, chance in self._outcomes(lambda expr: expr):
            if chance.names or evaluate(chance):
                masses.setdefault(int(evaluate(time)), []).append(chance)
        require("phases", max(masses), "The number of slots")
        hazards, later = [(tree.ZERO, tree.ONE)] * max(masses), list[Expr]()
        for slots in sorted(masses, reverse=True):
            ends, goes_on = tree.join("add", masses[slots]), tree.join("add", later)
            later = [*masses[slots], *later]
            if not any(chance.names for chance in later):
                later = [tree.num(evaluate(tree.join("add", later)))]
            total = tree.join("add", later)
            shares = tree.divide(ends, total), tree.divide(goes_on, total)
            hazards[slots - 1] = (tree.ONE, tree.ZERO) if goes_on == tree.ZERO else shares
        return hazards

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        times, chances = (list(map(to_float, column)) for column in self.atoms())
        return rng.choice(times, count, p=chances)


class Deterministic(Discrete):
    name = "deterministic"
    signature: ClassVar = {"d": NON_NEGATIVE}

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        return (tree.ONE,)
