"""Gamma laws. With a whole shape they are Erlang laws, which are of phase type."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ClassVar

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.language.expressions import Expr, Number, evaluate, to_float, tree
from markovspec.support.limits import require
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

    def nearly_phases(self, rate: Number, error: Number) -> Phases[Number] | None:
        """An Erlang time, after one of shape a < 1. That is an exponential time multiplied by a
        beta(a, 1 - a) variable B, whose law the trapezoidal rule makes a discrete one."""
        shape, own = evaluate(self.order), evaluate(self.rate)
        whole, depth = int(shape), -float(gmpy2.log(error))
        if shape == whole or whole > 1000:
            return self.phases() if whole <= 1000 else None
        # B is 1 / (1 + exp(u)). Outside the range that the events feel, u grows exponentially.
        a, step, low = shape - whole, mpfr(math.pi**2 / (depth + 4)), -math.log(depth)
        high, nodes = float(gmpy2.log(1 + 2 * rate / own)) + 2, dict[Number, Number]()
        reach = [math.log(depth / float(x) + 1) + 1 for x in (1 - a, a)]
        for i in range(int((low - reach[0]) / step), int((high + reach[1]) / step) + 1):
            left, right = gmpy2.exp(low - i * step), gmpy2.exp(i * step - high)
            u = i * step - left + right
            weight = (
                (1 + left + right)
                * gmpy2.exp(-a * u if u > 0 else (1 - a) * u)
                / (1 + gmpy2.exp(-abs(u)))
            )
            speed = own * (1 + gmpy2.exp(max(min(u, high + depth), -depth)))
            nodes[speed] = nodes.get(speed, 0) + weight
        total, count = sum(nodes.values()), len(nodes)
        moves = [(i, count, speed) for i, speed in enumerate(nodes)]
        moves += [(i, i + 1, own) for i in range(count, count + whole)]
        return Phases([weight / total for weight in nodes.values()] + [0] * (whole + 1), moves)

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
