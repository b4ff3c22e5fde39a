"""All states that a chain can reach, in a finite description that the checker of proofs can go
through. One variable, the level, may be unbounded. The rest of a state is its phase.

Two levels, `near` <= `far`, cut the states into three parts.

- *Near* states lie below `near`. They are listed, and a proof gives its functions state by state.
- *Rim* states lie from `near` up to `far`. They are listed too, since they have moves into the near
  states, but the functions of a proof follow a formula there.
- From `far` on, a *class* is one phase at all the levels n, n + period, n + 2 * period, ... It is
  named by its lowest member. Its moves are found for all members at once, with rates that are
  rational functions of the level.

The search ends only when every move leads to a known state or class. So the set is closed under the
rules, and holds all reachable states.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .rules import LOST, WON, Rules, State, timed
from .values import LevelFunction, NotProved, TooLow, Value, as_line

START = 2  # the number of the start state, which follows WON and LOST


class Cut(NamedTuple):
    """Where the three parts begin, and the period of the rules. A finite chain has no cut."""

    near: float = math.inf
    far: float = math.inf
    period: int = 1


class FarMove(NamedTuple):
    """A move out of each member of a class."""

    rate: Value
    target: State  # a class; or a state, if the level after the jump is fixed, as by a disaster
    jump: int | None  # the change of the level; None if the level after the jump is fixed
    rule: int


class StateSpace:
    """The listed `states` with the edges between them, and the `classes` with their moves.

    Edge e leads from the state `source[e]` to `target[e]`, at the rate `rates[rate[e]]`, by the
    rule `rule[e]`. Edges are sorted by their sources. The masks `near`, `rim` and `timed` and the
    arrays `points` and `levels` have a row for each listed state. If the chain is stopped, `near`
    marks the states from which `WON` can be reached.

    `admit` sees each new state and the count so far, and may end the search by raising an error.
    """

    def __init__(self, rules: Rules, cut: Cut, admit: Callable[[State, int], None]) -> None:
        if (rules.level is not None and not cut.near <= cut.far < math.inf) or cut.period < 1:
            raise NotProved("the levels of the tail are out of order")
        self.rules = rules
        self.cut = cut
        self.place = rules.level or 0  # of the level among the variables
        self.states: list[State] = [WON, LOST, rules.start]
        self.index = {state: number for number, state in enumerate(self.states)}
        self.classes: dict[State, list[FarMove]] = {}
        self._admit = admit
        self._new_classes: list[State] = []
        self._search()
        self.points = np.array(
            [state[:-1] for state in [rules.start] * START + self.states[START:]]
        )
        self.timed = np.fromiter(map(timed, self.states), bool)
        self.levels = np.full(len(self.states), -math.inf)
        if rules.level is not None:
            self.levels[:] = self.points[:, rules.level]
        self.levels[:START] = math.nan  # WON and LOST lie in no part
        self.rim = (self.levels >= cut.near) & (self.levels < cut.far)
        self.near = self.levels < cut.near if rules.stop is None else self._can_win()

    def _search(self) -> None:
        """Follow the moves of all states and classes, and keep those of the states as edges."""
        rules = self.rules
        rates, targets, fired = [], [], []
        edges_so_far = [0] * START  # after each state
        while len(edges_so_far) < len(self.states) or self._new_classes:
            if self._new_classes:
                self._follow_class(self._new_classes.pop())
                continue
            state = self.states[len(edges_so_far)]
            level = -math.inf if rules.level is None else state[rules.level]
            if level >= self.cut.near:
                self._add_class(state)
            if level < self.cut.far:
                for rate, target, rule in rules.moves(state):
                    rates.append(rate)
                    targets.append(self.index.get(target) or self._add_state(target))
                    fired.append(rule)
            edges_so_far.append(len(targets))
        self.source = np.repeat(np.arange(len(self.states)), np.diff(edges_so_far, prepend=0))
        self.target = np.array(targets, dtype=np.int64)
        self.rule = np.array(fired, dtype=np.int64)
        # The rules remember their rates, so few of them are distinct objects.
        identities = np.fromiter(map(id, rates), np.int64, len(rates))
        _, first_edges, self.rate = np.unique(identities, return_index=True, return_inverse=True)
        self.rates: list[Value] = [rates[edge] for edge in first_edges.tolist()]

    def _add_state(self, state: State) -> int:
        """The number of a state, which is listed if it is new."""
        if state not in self.index:
            self._admit(state, len(self.states))
            self.index[state] = len(self.states)
            self.states.append(state)
        return self.index[state]

    def _at_level(self, state: State, level: Value) -> State:
        return (*state[: self.place], level, *state[self.place + 1 :])

    def class_of(self, state: State) -> State:
        """The class with a state's phase and with its level modulo the period."""
        far = int(self.cut.far)
        return self._at_level(state, far + (state[self.place] - far) % self.cut.period)

    def all_of(self, lowest: State) -> State:
        """The members of a class, as one state whose level is lowest + period * m."""
        return self._at_level(lowest, LevelFunction([lowest[self.place], self.cut.period], [1]))

    def _add_class(self, state: State) -> State:
        """The class of a state, which is noted for the search if it is new."""
        lowest = self.class_of(state)
        if lowest not in self.classes:
            self._admit(lowest, len(self.states) + len(self.classes))
            self.classes[lowest] = []
            self._new_classes.append(lowest)
        return lowest

    def _follow_class(self, lowest: State) -> None:
        """Find the moves of a class, and add all states and classes that they lead to."""
        near, far, period = self.cut
        for rate, target, rule in self.rules.moves(self.all_of(lowest)):
            level, slope = as_line(target[self.place])  # from the lowest member, and per member
            if slope not in (0, period):
                raise NotProved("a jump grows with the level")
            if (slope and level < near) or (not slope and level >= far):
                raise TooLow("a jump passes over the levels between the listed states and the tail")
            if slope:
                for rim_level in range(level, int(far), period):
                    self._add_state(self._at_level(target, rim_level))
                target_class = self._add_class(self._at_level(target, level))
                move = FarMove(rate, target_class, level - lowest[self.place], rule)
            else:
                self._add_state(target)
                move = FarMove(rate, target, None, rule)
            self.classes[lowest].append(move)

    def _can_win(self) -> np.ndarray:
        """A mask of the states from which some path leads to `WON`, by a backward search."""
        by_target = np.argsort(self.target, kind="stable")
        first_edge = np.searchsorted(
            self.target[by_target], np.arange(len(self.states) + 1)
        ).tolist()
        sources = self.source[by_target].tolist()
        can_win = np.zeros(len(self.states), bool)
        pending = [self.index[WON]]
        for state in pending:
            predecessors = sources[first_edge[state] : first_edge[state + 1]]
            new = {source for source in predecessors if not can_win[source]}
            can_win[list(new)] = True
            pending += new
        return can_win
