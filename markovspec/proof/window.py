"""All states that the start leads to: those below a level one by one, and the rest in classes.

The search ends only when every move leads to a known state or class, so the set is closed under the
rules. A class is a phase at all the levels n, n + period, n + 2 * period, ... from `far` on.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .rules import LOST, WON, Rules, State, timed
from .values import Far, NotProved, TooLow, Value, line

START = 2  # the number of the first state, after the two in which paths end


class Cut(NamedTuple):
    """Functions are proposed state by state below `near`, and by a formula from there on."""

    near: float = math.inf
    far: float = math.inf
    period: int = 1


class FarMove(NamedTuple):
    rate: Value
    target: State  # a class; or a state, if the level after the jump is fixed
    jump: int | None  # None if that is so
    rule: int


class Window:
    """Edges are sorted by their sources, and `rate` is the place of each among `rates`. `admit`
    sees each new state, and may raise an error."""

    def __init__(self, rules: Rules, cut: Cut, admit: Callable[[State, int], None]) -> None:
        self.rules, self.cut, self._admit = rules, cut, admit
        if (rules.level is not None and not cut.near <= cut.far < math.inf) or cut.period < 1:
            raise NotProved("the levels of the tail are out of order")
        self.states: list[State] = [WON, LOST, rules.start]
        self.index = {state: number for number, state in enumerate(self.states)}
        self.classes: dict[State, list[FarMove]] = {}
        rates, targets, fired, ends, done = [], [], [], [0] * START, START
        self._waiting: list[State] = []
        while done < len(self.states) or self._waiting:
            if self._waiting:
                self._follow(self._waiting.pop())
                continue
            state, done = self.states[done], done + 1
            level = -math.inf if rules.level is None else state[rules.level]
            if level >= cut.near:
                self._class(state)
            for rate, target, rule in rules.moves(state) if level < cut.far else ():
                rates.append(rate)
                targets.append(self.index.get(target) or self._number(target))
                fired.append(rule)
            ends.append(len(targets))
        self.target, self.rule = np.array(targets, dtype=np.int64), np.array(fired, dtype=np.int64)
        self.source = np.repeat(np.arange(len(ends)), np.diff(ends, prepend=0))
        # Rates are remembered, so few of them are distinct objects.
        places = np.fromiter(map(id, rates), np.int64, len(rates))
        _, first, self.rate = np.unique(places, return_index=True, return_inverse=True)
        self.rates: list[Value] = [rates[k] for k in first.tolist()]
        self.points = np.array(
            [state[:-1] for state in [rules.start] * START + self.states[START:]]
        )
        self.timed = np.fromiter(map(timed, self.states), bool)
        self.levels = np.full(len(self.states), -math.inf)
        self.levels[:] = self.levels if rules.level is None else self.points[:, rules.level]
        self.levels[:START] = math.nan
        self.near, self.rim = (
            self.levels < cut.near,
            (self.levels >= cut.near) & (self.levels < cut.far),
        )
        if rules.stop is not None:
            self.near = self._can_win()

    def _number(self, state: State) -> int:
        if state not in self.index:
            self._admit(state, len(self.states))
            self.index[state] = len(self.states)
            self.states.append(state)
        return self.index[state]

    def at_level(self, state: State, level: Value) -> State:
        place = self.rules.level or 0
        return (*state[:place], level, *state[place + 1 :])

    def class_of(self, state: State) -> State:
        """The class of a state's phase, as its lowest member."""
        far = int(self.cut.far)
        return self.at_level(state, far + (state[self.rules.level or 0] - far) % self.cut.period)

    def all_of(self, lowest: State) -> State:
        """The members of a class, as one state whose level is `Far`."""
        return self.at_level(lowest, Far([lowest[self.rules.level or 0], self.cut.period], [1]))

    def _class(self, state: State) -> State:
        if (lowest := self.class_of(state)) not in self.classes:
            self._admit(lowest, len(self.states) + len(self.classes))
            self.classes[lowest] = []
            self._waiting.append(lowest)
        return lowest

    def _follow(self, lowest: State) -> None:
        place, (near, far, period) = self.rules.level or 0, self.cut
        for rate, target, rule in self.rules.moves(self.all_of(lowest)):
            level, slope = line(target[place])
            if slope not in (0, period):
                raise NotProved("a jump grows with the level")
            if level < near if slope else level >= far:
                raise TooLow("a jump passes over the levels between the window and the tail")
            for low in range(level, int(far), period) if slope else [level]:
                self._number(self.at_level(target, low))
            target = self._class(self.at_level(target, level)) if slope else target
            self.classes[lowest].append(
                FarMove(rate, target, level - lowest[place] if slope else None, rule)
            )

    def _can_win(self) -> np.ndarray:
        """A mask of the states from which some path is won."""
        order = np.argsort(self.target, kind="stable")
        first = np.searchsorted(self.target[order], np.arange(len(self.states) + 1)).tolist()
        sources, found, pending = self.source[order].tolist(), np.zeros(len(self.states), bool), [0]
        for state in pending:
            new = {k for k in sources[first[state] : first[state + 1]] if not found[k]}
            found[list(new)] = True
            pending += new
        return found
