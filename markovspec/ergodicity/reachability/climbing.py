"""A proof that a chain can reach arbitrarily high levels, whatever the values of its symbols.

An upward drift at high levels makes a chain unstable only if the chain gets there. With arrivals
in batches of b that stop at n == K, for example, it does so for some values and not for others.

The proof orders the states by the level n, and those of one level by the other counted variables,
each upward or downward. In a retrial queue the order is by n, then by the number j of busy servers.
Suppose that from every reachable state some path leads to a later state in this order. Then there
is no last reachable state, and as each level is finite, the level is unbounded.

The order ignores the *mode*, which is the values of the small variables, such as the age of a
service. A path may have to fall before it rises. So for each mode we keep a *gain*: a change of
(n, j, ...) that some path from each of its states is sure to match or to beat, in the same order.
All gains begin at zero, for the empty path, and are improved as in the Bellman-Ford algorithm:

    gain(mode) = least over its states of the best over their moves of (change + gain(next mode)).

If some modes have positive gains by paths that stay among them, those paths can be repeated, and
their gains are infinite. That makes up for a long fall on the way to them, as when a shuttle takes
all who wait. The proof succeeds when all gains are infinite.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.fourier_motzkin import Linear, implies

from .cases import Case, Mode, Step
from .invariants import Invariants

Gain = tuple[float, ...]  # of each counted variable; Python compares tuples in the order wanted

MOST_ORDERS = 8  # all those of two counted variables beside the level
_BOUNDS_TRIED = (1, 0, -1)  # for a change that is no constant, such as that by a batch of b


class _Option(NamedTuple):
    """A move, by the least change that it makes and the mode that it leads to."""

    change: Gain
    mode: Mode


def climbs_without_bound(invariants: Invariants, level: str) -> bool:
    """True if it is proved that the variable `level` is unbounded; False says nothing."""
    if any(clock.law.mean() == 0 for clock in invariants.setting.space.instance.clocks):
        return False  # while such a clock runs, no other rule gets its chance
    others = [name for name in invariants.reader.counted if name != level]
    orders = (
        [Linear.of({level: 1}), *(Linear.of({x: s}) for x, s in zip(names, signs, strict=True))]
        for signs in itertools.product((1, -1), repeat=len(others))
        for names in itertools.permutations(others)
    )
    tried = itertools.islice(orders, MOST_ORDERS)
    return any(_Climb(invariants, keys).all_gains_are_infinite() for keys in tried)


class _Climb:
    """The proof for one order. States are compared by the first of `keys` in which they differ."""

    def __init__(self, invariants: Invariants, keys: Sequence[Linear]) -> None:
        self.invariants = invariants
        self.keys = keys
        self.zero: Gain = (0,) * len(keys)
        self.infinite: Gain = (math.inf,) * len(keys)
        # Modes were found from the start onward, and the gain of one rests on those after it.
        self.gains: dict[Mode, Gain] = dict.fromkeys(reversed(invariants.by_mode), self.zero)
        # The modes that the paths with each mode's gain have as their second ones.
        self._next_modes: dict[Mode, set[Mode]] = {mode: set() for mode in self.gains}
        self._states = {mode: invariants.states_of(mode) for mode in self.gains}
        self._options = functools.cache(self._read_options)

    def all_gains_are_infinite(self) -> bool:
        # So many rounds find a cycle through all modes, and then a path through all to it.
        for _ in range(2 * len(self.gains) + 1):
            improvements = [self._improve(mode) for mode in self.gains]
            self.gains.update(dict.fromkeys(self._repeatable_modes(), self.infinite))
            if min(self.gains.values()) == self.infinite:
                return True
            if not any(improvements):
                break
        return False

    def _repeatable_modes(self) -> set[Mode]:
        """The largest set of modes with positive gains whose paths stay in it."""
        modes = {mode for mode, gain in self.gains.items() if gain > self.zero}
        while True:
            staying = {mode for mode in modes if self._next_modes[mode] <= modes}
            if staying == modes:
                return modes
            modes = staying

    def _improve(self, mode: Mode) -> bool:
        """Raise the gain of a mode as far as one more move allows. Has it changed?"""
        if self.gains[mode] == self.infinite:
            return False
        states = self._states[mode]
        gains_by_rule = {
            number: {
                self._gain(option)
                for _, options in self._options(number, mode, states)
                for option in options
            }
            for number in range(len(self.invariants.setting.rules))
        }
        better = {x for gains in gains_by_rule.values() for x in gains if x > self.gains[mode]}
        for gain in sorted(better, reverse=True):
            useful = [x for x, gains in gains_by_rule.items() if gains and max(gains) >= gain]
            next_modes = self._paths_with(gain, mode, states, useful)
            if next_modes is not None:
                self.gains[mode] = gain
                self._next_modes[mode] |= next_modes
                return True
        return False

    def _paths_with(
        self, gain: Gain, mode: Mode, states: Case, rules: Sequence[int]
    ) -> set[Mode] | None:
        """If from each of these states one of the rules begins a path with this gain: the modes
        that those first moves lead to. Otherwise None."""
        if not rules:
            return None
        next_modes = set()
        for part, options in self._options(rules[0], mode, states):
            good = [option.mode for option in options if self._gain(option) >= gain]
            reached = {good[0]} if good else self._paths_with(gain, mode, part, rules[1:])
            if reached is None:
                return None
            next_modes |= reached
        return next_modes

    def _gain(self, option: _Option) -> Gain:
        budget.spend(1)
        # A mode that the invariants lack is reached only by a jump out of the ranges.
        onward = self.gains.get(option.mode, self.zero)
        if onward == self.infinite:
            return onward
        return tuple(map(operator.add, option.change, onward))

    def _read_options(
        self, rule: int, mode: Mode, states: Case
    ) -> list[tuple[Case, list[_Option]]]:
        """The parts of some states, each with the moves that a rule makes from all of it."""
        invariants = self.invariants
        parts = invariants.reader.steps(
            invariants.setting.rules[rule], mode, states, all_members=False
        )
        return [(part, [self._option(part, step) for step in steps]) for part, steps in parts]

    def _option(self, case: Case, step: Step) -> _Option:
        return _Option(tuple(self._least_change(key, case, step) for key in self.keys), step.mode)

    def _least_change(self, key: Linear, case: Case, step: Step) -> float:
        if not key.names <= step.counts.keys():
            return -math.inf
        change = key.substitute(step.counts) - key
        if not change.terms:
            return math.floor(change.constant)
        bounds = (bound for bound in _BOUNDS_TRIED if implies(case.inequalities, change - bound))
        return next(bounds, -math.inf)
