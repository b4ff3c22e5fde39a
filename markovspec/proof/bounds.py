"""Proved intervals, from an approximate solution h of Poisson's equation and a Lyapunov function V.

Let Q be the generator of a Markov chain, and f a reward rate.

**Stationary means.** Every stationary law gives Qh the mean 0 if h is bounded, and gives QV a mean
of at least 0 if V is bounded below (Glynn and Zeevi, Bounding stationary expectations of Markov
processes). So for any A >= 0,

    min (f + Qh - A QV)  <=  the mean of f  <=  max (f + Qh + A QV).

If h nearly solves Poisson's equation, f + Qh is nearly constant. But h is only given in the *near*
states, those below some level, and is 0 beyond. There V = w(phase) * ratio**level must have QV
below a negative constant, which also proves positive recurrence, by Foster's criterion. A is taken
so large that the extremes lie in the near states. The first levels beyond them, the *rim*, are
checked state by state. Each *class*, which is one phase at all higher levels (or at every
period-th one, if the rules have a period), is checked by the
signs of the coefficients of a polynomial in the level.

**Passages.** If the chain is stopped and QV < 0 in all states, the mean total of f until the stop
lies within A V of h, for any A with |f + Qh| <= -A QV in all states. Here "near" are the
states from which the target can be reached. All other paths end in the state LOST. A reward that
`wins` counts the arrivals at the target, so its total is the probability of getting there.

Functions are arrays of integers in units of 2**-bits. A function times a rate, such as Qh, is in
units of 1 / scale. Each rounding has a bound that is added. `TooLow` says that the check may pass
if the near states reach higher.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from flint import fmpq

from .expressions import evaluate
from .generator import Enclosure, Generator, Integers, Reward, rounded
from .rules import LOST, State, timed
from .states import START
from .values import (
    LevelFunction,
    NotProved,
    TooLow,
    Value,
    as_quotient,
    divide,
    minus,
    polynomial_product,
)


class Ends(NamedTuple):
    """An interval."""

    low: Fraction
    high: Fraction


class Checker:
    """Proves intervals with one Lyapunov function. Making a checker checks the drift of V.

    V is `near_values` in the near states. Beyond them it is the weight of the phase times `ratio`
    to the power of the level, counted from the first level of the rim.
    """

    def __init__(
        self,
        generator: Generator,
        near_values: Integers,
        ratio: fmpq,
        weights: Mapping[State, fmpq],
    ) -> None:
        self.generator = generator
        self.space = space = generator.space
        self._ratio = ratio
        self._weights = weights
        self._v = generator.with_tail(near_values, ratio, weights)
        drift, error = generator.apply(self._v)
        if space.classes:  # V itself was rounded, at both ends of an edge
            error += 2 * generator.fastest
        self._most_drift = drift + error  # at least QV
        must_fall = space.near if space.rules.stop else space.rim
        if (self._most_drift[must_fall] >= 0).any():
            raise TooLow("the Lyapunov function does not fall where it has to")
        self._falls = {lowest: self._fall(lowest) for lowest in space.classes}

    def bounds(self, f: Reward, near_h: Integers) -> tuple[Ends, Enclosure]:
        """The interval that a proposed h proves for f; and f + Qh, by which h can be improved."""
        h = self.generator.with_zeros(near_h)
        reward = self.generator.reward(f)
        drift = self.generator.apply(h)
        residual = Enclosure(reward.values + drift.values, reward.error + drift.error)
        if self.space.rules.stop:
            return self._total_until_stop(f, h, residual), residual
        return self._stationary_mean(f, h, residual), residual

    def _fall(self, lowest: State) -> Value:
        """In a class, -QV / ratio**level, with V taken as 0 after a jump to a fixed level."""
        weight = self._weights[lowest]
        fall = 0
        for rate, target, jump, _ in self.space.classes[lowest]:
            weight_after = 0 if jump is None else self._weights[target] * self._ratio**jump
            fall += rate * (weight - weight_after)
        if not all(coefficient >= 0 for coefficient in as_quotient(fall)[0]):
            raise TooLow("the Lyapunov function does not fall at all high levels")
        return fall

    def _after_resets(self, lowest: State, function: np.ndarray, rounding: int = 0) -> Value:
        """In a class, the sum of rate * function(target) over the jumps to a fixed level."""
        total = 0
        for move in self.space.classes[lowest]:
            if move.jump is None:
                value = int(function[self.space.index[move.target]]) + rounding
                total += move.rate * fmpq(value, 1 << self.generator.bits)
        return total

    def _factor_for_class(self, lowest: State, excess: Value) -> int:
        """An A with |excess| <= -A QV at all levels of a class. It also checks that -QV stays above
        a positive constant there."""
        space = self.space
        fall = self._falls[lowest]
        resets = self._after_resets(lowest, self._v, rounding=1)
        excess_top, excess_bottom = as_quotient(excess)
        # For the m-th member, ratio**(period * m) is at least this polynomial in m, of any degree,
        # since log(ratio) >= 1 - 1 / ratio. The degree is taken so high that it outgrows the rest.
        polynomials = (excess_top, as_quotient(fall)[1], as_quotient(resets)[0])
        degree = sum(len(polynomial) - 1 for polynomial in polynomials) or 1
        root = LevelFunction([1, (1 - 1 / self._ratio) * space.cut.period / degree], [1])
        at_lowest = self._ratio ** int(lowest[space.place] - space.cut.near)
        least_fall = minus(fall * at_lowest * math.prod([root] * degree), resets)  # at most -QV
        fall_top, fall_bottom = as_quotient(least_fall)
        # Both sides of the inequality over one denominator, to be compared term by term.
        room = polynomial_product(fall_top, excess_bottom)
        need = polynomial_product(excess_top, fall_bottom)
        stays_positive = len(fall_top) >= len(fall_bottom) and all(c > 0 for c in fall_top)
        if not (stays_positive and len(room) >= len(need) and all(c > 0 for c in room)):
            raise TooLow("the Lyapunov function does not fall at all high levels")
        shares = (divide(abs(needed), free) for needed, free in zip(need, room, strict=False))
        floors_and_errors = (rounded(share, 1) for share in shares)
        return max(floor + error for floor, error in floors_and_errors)

    def _stationary_mean(self, f: Reward, h: np.ndarray, residual: Enclosure) -> Ends:
        """Bounds on the mean of f under every stationary law."""
        space = self.space
        scale = self.generator.scale
        low = residual.values[space.near].min() - residual.error
        high = residual.values[space.near].max() + residual.error
        # Beyond the near states, -A QV must cover the distance of f + Qh from the centre.
        centre = (low + high) // 2
        distances = np.abs(residual.values[space.rim] - centre) + residual.error
        factor = max([0, *-(distances // self._most_drift[space.rim])])  # quotients, rounded up
        for lowest, moves in space.classes.items():
            scope = dict(zip(space.rules.model.names, space.all_of(lowest), strict=False))
            # No reward accrues in a state that is only a step within a slot or a batch.
            excess = evaluate(f.expr, scope) if timed(lowest) else 0
            excess += sum(move.rate for move in moves if move.rule in f.rules)
            excess += self._after_resets(lowest, h) + fmpq(-centre, scale)
            factor = max(factor, self._factor_for_class(lowest, excess))
        slack = factor * max(self._most_drift[space.near].max(), 0)
        return Ends(Fraction(low - slack, scale), Fraction(high + slack, scale))

    def _total_until_stop(self, f: Reward, h: np.ndarray, residual: Enclosure) -> Ends:
        """Bounds on the mean total of f until the path stops, or can no longer reach its target."""
        space = self.space
        can_win = space.near
        # The two ends of a path come first, and the states of the model from START on.
        is_sure = can_win[START:].all() and not (space.target == space.index[LOST]).any()
        if not (f.wins or is_sure):
            raise NotProved("the target may never be reached, so the mean is infinite")
        if f.wins and (is_sure or not can_win[START]):
            return Ends(Fraction(int(is_sure)), Fraction(int(is_sure)))
        largest_residual = np.abs(residual.values[can_win]).max() + residual.error
        factor = Fraction(largest_residual, -self._most_drift[can_win].max())
        slack = factor * self._v[START]
        unit = 1 << self.generator.bits
        return Ends((h[START] - slack) / unit, (h[START] + slack) / unit)
