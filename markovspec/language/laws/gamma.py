"""Gamma times T, with the density rate^shape t^(shape - 1) exp(-rate t) / Gamma(shape).

The mean is shape / rate, and the Laplace–Stieltjes transform is (rate / (rate + s))^shape. With a
whole shape T is an Erlang time, a sum of exponential ones, and so of phase type. With any shape,
the number of Poisson events in T is negative binomial, and T is a limit of phase-type times.
"""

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

from .base import COUNT, POSITIVE, Law, Phases, ToSympy, Value, steepened

if TYPE_CHECKING:
    import sympy


# Beyond this shape the Erlang part alone has too many phases, and events are counted instead.
LARGEST_SHAPE_IN_PHASES = 1000


class Gamma(Law):
    """`gamma(shape, rate)`."""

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

    def density(self, u: Number) -> tuple[Number, Number]:
        """T = mean exp(w), where w is u stretched on the side of short times, and scaled to the
        spread of log T."""
        shape, rate = self.values(evaluate)
        v, slope = steepened(u)
        w = (v + 1) / gmpy2.sqrt(shape)
        return shape * gmpy2.exp(w) / rate, slope * gmpy2.exp(shape * (w - gmpy2.expm1(w)))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_gamma(to_float(evaluate(self.order)), count) / self.floats()[-1]

    def phase_formulas(self) -> Phases[Expr]:
        order = self.phase_count or 0
        require("phases", order, "The law")
        rate = self.rate
        moves = [(phase, phase + 1, rate) for phase in range(order)]
        return Phases([tree.ONE] + [tree.ZERO] * order, moves)

    def can_be_zero(self) -> bool:
        return False

    def nearly_phases(self, rate: Number, error: Number) -> Phases[Number] | None:
        """A hyperexponential time for the fractional part of the shape, then an Erlang time."""
        shape = evaluate(self.order)
        phase_rate = evaluate(self.rate)
        whole = int(shape)
        if whole > LARGEST_SHAPE_IN_PHASES:
            return None
        if shape == whole:
            return self.phases()
        weights = _exponential_mixture(shape - whole, phase_rate, rate, error)
        total = sum(weights.values())
        first_erlang = len(weights)
        moves = [(phase, first_erlang, speed) for phase, speed in enumerate(weights)]
        for phase in range(first_erlang, first_erlang + whole):
            moves.append((phase, phase + 1, phase_rate))
        return Phases([weight / total for weight in weights.values()] + [0] * (whole + 1), moves)

    def event_masses(self, rate: Number) -> tuple[Iterator[Number], Number]:
        """The count is negative binomial."""
        shape = evaluate(self.order)
        phase_rate = evaluate(self.rate)

        def masses() -> Iterator[Number]:
            mass = (phase_rate / (rate + phase_rate)) ** shape
            for count in itertools.count():
                yield mass
                mass = mass * rate / (rate + phase_rate) * (shape + count) / (count + 1)

        return masses(), (rate / phase_rate) ** 2 * shape * (shape + 1) / 2


def _exponential_mixture(
    shape: Number, rate: Number, event_rate: Number, error: Number
) -> dict[Number, Number]:
    """A gamma time of a shape below 1 as a mixture of exponential times: a weight for each rate.

    It is an exponential time multiplied by an independent beta(shape, 1 - shape) variable B. Write
    B = 1 / (1 + exp(u)). Then the rate is `rate` (1 + exp(u)), and u has a density in proportion to
    exp((1 - shape) u) / (1 + exp(u)). The trapezoidal rule in v makes that a discrete law, where

        u = v - exp(low - v) + exp(v - high).

    So the points are even between `low` and `high`, where events of up to `event_rate` can tell the
    rates apart, and thin out quickly on both sides.
    """
    depth = -float(gmpy2.log(error))
    step = mpfr(math.pi**2 / (depth + 4))  # the error of the rule is about exp(-pi^2 / step)
    low = -math.log(depth)
    high = float(gmpy2.log(1 + 2 * event_rate / rate)) + 2
    # The density falls like exp((1 - shape) u) below, and like exp(-shape u) above.
    below = math.log(depth / float(1 - shape) + 1) + 1
    above = math.log(depth / float(shape) + 1) + 1
    weights: dict[Number, Number] = {}
    for point in range(int((low - below) / step), int((high + above) / step) + 1):
        left = gmpy2.exp(low - point * step)
        right = gmpy2.exp(point * step - high)
        u = point * step - left + right
        exponent = -shape * u if u > 0 else (1 - shape) * u
        weight = (1 + left + right) * gmpy2.exp(exponent) / (1 + gmpy2.exp(-abs(u)))
        # Rates that differ by less than the error, or are all too fast to matter, are merged.
        speed = rate * (1 + gmpy2.exp(max(min(u, high + depth), -depth)))
        weights[speed] = weights.get(speed, 0) + weight
    return weights


class Erlang(Gamma):
    """`erlang(r, rate)`: r exponential phases in a row, each at `rate`."""

    name = "erlang"
    signature: ClassVar = {"r": COUNT, "rate": POSITIVE}

    @property
    def order(self) -> Expr:
        return self.formula("r")


class Exponential(Gamma):
    """`exponential(rate)`."""

    name = "exponential"
    signature: ClassVar = {"rate": POSITIVE}

    @property
    def order(self) -> Expr:
        return tree.ONE
