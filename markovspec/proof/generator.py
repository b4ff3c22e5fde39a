"""The generator Q of a Markov chain, applied to functions in integer arithmetic with error bounds.

    (Qh)(x) = the sum over the moves x -> y of rate * (h(y) - h(x)).

The checker of proofs applies Q to functions on up to millions of listed states. A ball for each
value would be slow, so a function is an array of Python integers in units of 2**-bits, and one
bound covers the rounding errors of a whole array. Rates with a short common denominator are held
exactly.

The listed states are the *near* ones, in which a proof gives its functions one by one, and the
*rim* just above them, where h is 0 and the Lyapunov function V is w(phase) * ratio**level.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq

from markovspec.language.expressions import Expr, tree

from .expressions import evaluate
from .rules import WON, State
from .states import StateSpace
from .values import NotProved, Value, is_exact

Integers = Sequence[int] | np.ndarray
LONGEST_DENOMINATOR = 2**64  # rates with a common denominator below this are held exactly


class Reward(NamedTuple):
    """A reward rate f: the sum of an expression in the states where time passes, of the rates at
    which some rules fire, and with `wins` of the rate of reaching the target of a passage."""

    expr: Expr = tree.ZERO
    rules: tuple[int, ...] = ()
    wins: bool = False


class Enclosure(NamedTuple):
    """A function on the listed states. Each true value lies within `error` of its entry."""

    values: np.ndarray
    error: int


class Rounded(NamedTuple):
    """A number lies from `floor` to `floor + error`."""

    floor: int
    error: int


def rounded(value: Value, unit: int) -> Rounded:
    """value * unit, rounded down to an integer."""
    if isinstance(value, int):
        return Rounded(value * unit, 0)
    if isinstance(value, fmpq):
        whole, remainder = divmod(int(value.p) * unit, int(value.q))
        return Rounded(whole, int(remainder != 0))
    ball = value * unit
    low, high = (_floor_of_point(end) for end in (ball.lower(), ball.upper()))
    return Rounded(low, high + 1 - low)


def _floor_of_point(point: Value) -> int:
    """The floor of a ball of radius 0, such as an end of another ball."""
    mantissa, exponent = map(int, point.man_exp())
    return int(mantissa << exponent if exponent >= 0 else mantissa >> -exponent)


def _common_denominator(rates: list[Value]) -> int | None:
    """That of all rates, if they are rational and it is short."""
    denominator = 1
    for rate in rates:
        if not is_exact(rate):
            return None
        denominator = math.lcm(denominator, int(fmpq(rate).q))
        if denominator >= LONGEST_DENOMINATOR:
            return None
    return denominator


class Generator:
    """Q on the listed states. Rates are in units of 1 / `unit`, and functions in units of 2**-bits.
    So Qh and rewards are in units of 1 / `scale`, the product of the two."""

    def __init__(self, space: StateSpace, bits: int) -> None:
        self.space = space
        self.bits = bits
        self.unit = _common_denominator(space.rates) or 1 << bits
        self.scale = self.unit << bits
        rates = [rounded(rate, self.unit) for rate in space.rates]
        self.rates = np.array([rate.floor for rate in rates], dtype=object)[space.rate]
        self._sources, self._first_edges, edge_counts = np.unique(
            space.source, return_index=True, return_counts=True
        )
        most_edges = int(edge_counts.max())
        # Bounds on the error of a state's total rate, and on that rate itself.
        self._rate_error = most_edges * max(rate.error for rate in rates)
        self.fastest = most_edges * max(abs(rate.floor) for rate in rates) + self._rate_error
        self.reward = functools.lru_cache(1)(self._reward)

    def _sum_by_source(self, terms: np.ndarray) -> np.ndarray:
        """For each state, the sum of the terms of the edges out of it."""
        sums = np.zeros(len(self.space.states), dtype=object)
        sums[self._sources] = np.add.reduceat(terms, self._first_edges)
        return sums

    def apply(self, h: np.ndarray) -> Enclosure:
        """Qh."""
        drift = self._sum_by_source(self.rates * (h[self.space.target] - h[self.space.source]))
        error = self._rate_error * (h.max() - h.min()) if self._rate_error else 0
        return Enclosure(drift, error)

    def _reward(self, f: Reward) -> Enclosure:
        """f in the near and rim states."""
        space = self.space
        values, error = self._expression(f.expr)
        counted = np.isin(space.rule, f.rules) | ((space.target == space.index[WON]) & f.wins)
        if counted.any():
            values += self._sum_by_source(self.rates * counted.astype(object)) << self.bits
            error += self._rate_error << self.bits
        return Enclosure(values, error)

    def _expression(self, expr: Expr) -> Enclosure:
        """`expr` where time passes. It is evaluated once for each value of the variables in it."""
        space = self.space
        names = space.rules.model.names
        rows = np.flatnonzero((space.near | space.rim) & space.timed)
        group = np.zeros(len(rows), dtype=np.int64)
        for place, name in enumerate(names):
            if name in expr.names:
                rank = np.unique(space.points[rows, place], return_inverse=True)[1]
                group = np.unique(group * len(rows) + rank, return_inverse=True)[1]
        one_of_each = rows[np.unique(group, return_index=True)[1]]
        scopes = (
            dict(zip(names, point, strict=True)) for point in space.points[one_of_each].tolist()
        )
        by_group = [rounded(evaluate(expr, scope), self.scale) for scope in scopes]
        values = np.zeros(len(space.states), dtype=object)
        values[rows] = np.array([value.floor for value in by_group], dtype=object)[group]
        return Enclosure(values, max((value.error for value in by_group), default=0))

    def with_zeros(self, near_values: Integers) -> np.ndarray:
        """The function that has these values in the near states, and is 0 in all others."""
        if len(near_values) != self.space.near.sum():
            raise NotProved("the proposal does not have one value for each state")
        values = np.zeros(len(self.space.states), dtype=object)
        values[self.space.near] = near_values
        return values

    def with_tail(
        self, near_values: Integers, ratio: fmpq, weights: Mapping[State, fmpq]
    ) -> np.ndarray:
        """V: these values in the near states, and beyond them the weight of the phase times `ratio`
        to the power of the level, counted from the rim. That is rounded down by less than 1."""
        space = self.space
        values = self.with_zeros(near_values)
        has_weights = all(weights.get(lowest, 0) > 0 for lowest in space.classes)
        if space.classes and not (ratio > 1 and has_weights):
            raise NotProved("the Lyapunov function does not grow in every phase")
        for row in np.flatnonzero(space.levels >= space.cut.near).tolist():
            growth = ratio ** int(space.levels[row] - space.cut.near)
            weight = weights[space.class_of(space.states[row])]
            values[row] = rounded(weight * growth, 1 << self.bits).floor
        return values
