"""Gamma laws. With a whole shape they are Erlang laws, which are of phase type."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from markovspec._limits import require
from markovspec.language.expressions import Expr, Number, evaluate, to_float, tree
from markovspec_backends import Array

from .base import COUNT, POSITIVE, Law, Phases, ToSympy, Value

if TYPE_CHECKING:
    import sympy


class Gamma(Law):
    name = "gamma"
    signature: ClassVar = {"shape": POSITIVE, "rate": POSITIVE}

    @property
    def order(self) -> Expr:
        return self.formula("shape")

    @property
    def rate(self) -> Expr:
        return self.formula("rate")

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(Expr("div", self.order, self.rate))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        rate = convert(self.rate)
        return (rate / (rate + s)) ** convert(self.order)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_gamma(to_float(evaluate(self.order)), count) / self.floats()[-1]

    def phase_formulas(self) -> Phases[Expr]:
        order, rate = self.phase_count or 0, self.rate
        require("phases", order, "The law")
        return Phases([tree.ONE] + [tree.ZERO] * order, [(i, i + 1, rate) for i in range(order)])

    def can_be_zero(self) -> bool:
        return False

    def event_masses(self, rate: Number) -> tuple[Iterator[Number], Number]:
        """The count is negative binomial."""
        shape, own = evaluate(self.order), evaluate(self.rate)

        def masses() -> Iterator[Number]:
            mass = (own / (rate + own)) ** shape
            for m in itertools.count():
                yield mass
                mass = mass * rate / (rate + own) * (shape + m) / (m + 1)

        return masses(), (rate / own) ** 2 * shape * (shape + 1) / 2


class Erlang(Gamma):
    name = "erlang"
    signature: ClassVar = {"r": COUNT, "rate": POSITIVE}

    @property
    def order(self) -> Expr:
        return self.formula("r")


class Exponential(Gamma):
    name = "exponential"
    signature: ClassVar = {"rate": POSITIVE}

    @property
    def order(self) -> Expr:
        return tree.ONE
