"""Intervals from a proposed solution h of Poisson's equation, and a Lyapunov function V.

Let Q be the generator, and f a reward. Every stationary law gives Qh the mean 0, and QV a mean of
at least 0 if V is bounded below. So for any A >= 0, the mean of f lies between the least value of f
+ Qh - A QV and the greatest of f + Qh + A QV. In the tail h is 0, and V = w(phase) r**level has QV
below a negative constant, which proves positive recurrence (Foster). A is taken so large that the
tail never holds the least or the greatest value.

If paths stop, the mean total of f lies within A V of h, where A QV <= -|f + Qh| in every state.

Functions are arrays of integers, in units of 2**-bits. Each rounding has a bound that is added.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq

from markovspec.language.expressions import Expr, tree

from .rules import LOST, WON, State, timed
from .values import Far, NotProved, TooLow, Value, evaluate, is_exact, parts, times
from .window import START, Window

Ends = tuple[Fraction, Fraction]
_SHORT = 2**64  # rates with a common denominator below this are held exactly


class Reward(NamedTuple):
    """The sum of an expression where time passes, the rates of some rules, and that of winning."""

    expr: Expr = tree.ZERO
    rules: tuple[int, ...] = ()
    wins: bool = False


class Blurred(NamedTuple):
    """Each true value lies within `error` of its entry."""

    values: np.ndarray
    error: int


def _rounded(value: Value, unit: int) -> tuple[int, int]:
    """An integer near value * unit, and a bound on its distance."""
    if isinstance(value, int):
        return value * unit, 0
    if isinstance(value, fmpq):
        whole, rest = divmod(int(value.p) * unit, int(value.q))
        return whole, int(rest != 0)
    low, high = _floor((value * unit).lower()), _floor((value * unit).upper())
    return low, high + 1 - low


def _floor(point: arb) -> int:
    mantissa, exponent = map(int, point.man_exp())
    return int(mantissa << exponent if exponent >= 0 else mantissa >> -exponent)


class Generator:
    """Q on the states of a window. Its results are in units of 1 / `scale`."""

    def __init__(self, window: Window, bits: int) -> None:
        self.window, self.bits, unit = window, bits, 1
        for rate in window.rates:
            unit = min(math.lcm(unit, int(fmpq(rate).q)) if is_exact(rate) else _SHORT, _SHORT)
        self.unit = unit if unit < _SHORT else 1 << bits
        self.scale = self.unit << bits
        rounded = [_rounded(rate, self.unit) for rate in window.rates]
        self.rates = np.array([rate for rate, _ in rounded], dtype=object)[window.rate]
        self._rows, self._first, counts = np.unique(
            window.source, return_index=True, return_counts=True
        )
        most = int(counts.max())
        self._blur = most * max(error for _, error in rounded)  # of a sum of rates
        self.fastest = most * max(abs(rate) for rate, _ in rounded) + self._blur
        self.reward = functools.lru_cache(1)(self._reward)

    def _by_source(self, terms: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(self.window.states), dtype=object)
        sums[self._rows] = np.add.reduceat(terms, self._first)
        return sums

    def apply(self, h: np.ndarray) -> Blurred:
        drift = self._by_source(self.rates * (h[self.window.target] - h[self.window.source]))
        return Blurred(drift, self._blur and self._blur * (h.max() - h.min()))

    def _reward(self, f: Reward) -> Blurred:
        window, names = self.window, self.window.rules.instance.names
        rows = np.flatnonzero((window.near | window.rim) & window.timed)
        kind = np.zeros(len(rows), dtype=np.int64)  # the same where the variables of f are
        for place in (place for place, name in enumerate(names) if name in f.expr.names):
            column = np.unique(window.points[rows, place], return_inverse=True)[1]
            kind = np.unique(kind * len(rows) + column, return_inverse=True)[1]
        points = window.points[rows[np.unique(kind, return_index=True)[1]]].tolist()
        scopes = (dict(zip(names, point, strict=True)) for point in points)
        found = [_rounded(evaluate(f.expr, scope), self.scale) for scope in scopes]
        values, error = np.zeros(len(window.states), dtype=object), max([0, *(e for _, e in found)])
        values[rows] = np.array([value for value, _ in found], dtype=object)[kind]
        counted = np.isin(window.rule, f.rules) | ((window.target == window.index[WON]) & f.wins)
        if counted.any():
            values += self._by_source(self.rates * counted.astype(object)) << self.bits
            error += self._blur << self.bits
        return Blurred(values, error)

    def spread(self, near: Sequence[int] | np.ndarray) -> np.ndarray:
        """A function with these values in the near states, and 0 in the others."""
        if len(near) != self.window.near.sum():
            raise NotProved("the proposal does not have one value for each state")
        values = np.zeros(len(self.window.states), dtype=object)
        values[self.window.near] = near
        return values

    def with_tail(
        self, near: Sequence[int] | np.ndarray, ratio: fmpq, weights: Mapping[State, fmpq]
    ) -> np.ndarray:
        """V, rounded down by less than 1 where it is given by its formula."""
        window, values = self.window, self.spread(near)
        if window.classes and not (
            ratio > 1 and all(weights.get(c, 0) > 0 for c in window.classes)
        ):
            raise NotProved("the Lyapunov function does not grow in every phase")
        for row in np.flatnonzero(window.levels >= window.cut.near).tolist():
            power = ratio ** int(window.levels[row] - window.cut.near)
            values[row] = _rounded(
                weights[window.class_of(window.states[row])] * power, 1 << self.bits
            )[0]
        return values


class Checker:
    """Making one checks the drift of V. It is `near` in the near states; beyond them it is the
    weight of the phase times `ratio` to the power of the level, counted from `cut.near`."""

    def __init__(
        self,
        generator: Generator,
        near: Sequence[int] | np.ndarray,
        ratio: fmpq,
        weights: Mapping[State, fmpq],
    ) -> None:
        self.generator, self.window, self._ratio, self._weights = (
            generator,
            generator.window,
            ratio,
            weights,
        )
        self._v = generator.with_tail(near, ratio, weights)
        drift, error = generator.apply(self._v)
        self.rise = drift + (error + 2 * generator.fastest * bool(self.window.classes))  # >= QV
        if (self.rise[self.window.near if self.window.rules.stop else self.window.rim] >= 0).any():
            raise TooLow("the Lyapunov function does not fall where it has to")
        self._falls = {lowest: self._fall(lowest) for lowest in self.window.classes}

    def _fall(self, lowest: State) -> Value:
        """In a class, -QV / r**level, if V is taken as 0 after a jump to a fixed level."""
        fall, own = 0, self._weights[lowest]
        for rate, target, jump, _ in self.window.classes[lowest]:
            fall += rate * (
                own if jump is None else own - self._weights[target] * self._ratio**jump
            )
        if not all(x >= 0 for x in parts(fall)[0]):
            raise TooLow("the Lyapunov function does not fall at all high levels")
        return fall

    def _after_resets(self, lowest: State, values: np.ndarray, more: int = 0) -> Value:
        moves, unit = self.window.classes[lowest], 1 << self.generator.bits
        ends = ((m.rate, values[self.window.index[m.target]]) for m in moves if m.jump is None)
        return sum(rate * fmpq(int(value) + more, unit) for rate, value in ends)

    def _factor(self, lowest: State, excess: Value) -> int:
        """A factor A with A * -QV >= |excess| at all levels of a class, where -QV stays above a
        positive constant. A polynomial that lies below r**level stands for that."""
        window, ratio, fall = self.window, self._ratio, self._falls[lowest]
        resets = self._after_resets(lowest, self._v, 1)
        degree = sum(len(x) - 1 for x in (parts(excess)[0], parts(fall)[1], parts(resets)[0])) or 1
        step = Far([1, (1 - 1 / ratio) * window.cut.period / degree], [1])
        start = ratio ** int(lowest[window.rules.level or 0] - window.cut.near)
        top, bottom = parts(fall * start * math.prod([step] * degree) + resets * -1)
        room, need = times(top, parts(excess)[1]), times(parts(excess)[0], bottom)
        if len(top) < len(bottom) or len(room) < len(need) or not all(x > 0 for x in (*top, *room)):
            raise TooLow("the Lyapunov function does not fall at all high levels")
        shares = (
            abs(x) / y if isinstance(x, arb) or isinstance(y, arb) else fmpq(abs(x)) / y
            for x, y in zip(need, room, strict=False)
        )
        return max(sum(_rounded(share, 1)) for share in shares)

    def bounds(self, f: Reward, near: Sequence[int] | np.ndarray) -> tuple[Ends, Blurred]:
        """The interval that a proposed h proves; and f + Qh, by which to improve it."""
        h = self.generator.spread(near)
        reward, drift = self.generator.reward(f), self.generator.apply(h)
        balance = Blurred(reward.values + drift.values, reward.error + drift.error)
        return (self._total if self.window.rules.stop else self._mean)(f, h, balance), balance

    def _mean(self, f: Reward, h: np.ndarray, balance: Blurred) -> Ends:
        """Bounds on the stationary mean of f."""
        window, scale, (values, error) = self.window, self.generator.scale, balance
        low, high = values[window.near].min() - error, values[window.near].max() + error
        centre, rim = (low + high) // 2, window.rim
        factor = max([0, *-((np.abs(values[rim] - centre) + error) // self.rise[rim])])
        for lowest, moves in window.classes.items():
            scope = dict(zip(window.rules.instance.names, window.all_of(lowest), strict=False))
            excess = evaluate(f.expr, scope) if timed(lowest) else 0
            excess += sum(move.rate for move in moves if move.rule in f.rules)
            excess += self._after_resets(lowest, h) + fmpq(-centre, scale)
            factor = max(factor, self._factor(lowest, excess))
        slack = factor * max(self.rise[window.near].max(), 0)
        return Fraction(low - slack, scale), Fraction(high + slack, scale)

    def _total(self, f: Reward, h: np.ndarray, balance: Blurred) -> Ends:
        """Bounds on the mean total of f until the path stops, or can no longer be won."""
        window, near, unit = self.window, self.window.near, 1 << self.generator.bits
        is_sure = near[START:].all() and not (window.target == window.index[LOST]).any()
        if not (f.wins or is_sure):
            raise NotProved("the target may never be reached, so the mean is infinite")
        if f.wins and (is_sure or not near[START]):
            return Fraction(int(is_sure)), Fraction(int(is_sure))
        most = np.abs(balance.values[near]).max() + balance.error
        slack = Fraction(most, -self.rise[near].max()) * self._v[START]
        return (h[START] - slack) / unit, (h[START] + slack) / unit
