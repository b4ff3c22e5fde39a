"""Checks the balance equations of a solved Markov chain: into each state flows what flows out.

A solver has given each state a time: its stationary probability, or the mean time spent in it
before a passage ends. The flow along a jump is that time multiplied by the rate. For a rule with a
general clock it is the rate of the clock's firings in that state, multiplied by the weight of the
outcome. Paths that start in a state count as a flow into it.

The rules are read one state at a time. No level, block or array of rates is used, so a fault in
those cannot hide itself. A model that the compiler has rewritten with more variables is read in
that form; the rewriting itself is checked in `reference.py`.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovspec.core.model import CoreInstance
from markovspec.language.expressions import tree
from markovspec.language.instance import Instance
from markovspec_backends import Array

from .members import Members, State, reader

_BUDGET = 1_000_000  # members of rules that are read, in a few seconds
_STATE_COST = 20  # a state counts as this many members
# A state with a smaller share of the time is read only if more than the second share of all flow
# turns out to enter it.
_NEGLIGIBLE_TIME = 1e-18
_NEGLIGIBLE_FLOW = 1e-16


@dataclass(frozen=True)
class Weights:
    """A solution: the `states` as rows, and one entry of each other array for each."""

    states: Array
    time: Array
    fired: Array  # the firings of the clock that runs there; where no time passes, the visits
    started: Array  # the paths that start there
    judged: Array  # a mask of the states whose flows must balance
    complete: bool = True  # do the states hold all but a negligible share of the time?

    @property
    def shares(self) -> Array:
        """How much each state matters: its share of the time, plus its share of the firings."""
        return self.time / (self.time.sum() or 1) + self.fired / (self.fired.sum() or 1)


class Imbalance(NamedTuple):
    residual: float  # the share of the flow that does not balance
    states: int  # how many were judged


class _Row(NamedTuple):
    """One state's entries of the `Weights`."""

    state: State
    share: float
    time: float
    fired: float
    started: float
    judged: bool


class _Ledger:
    """The flows out of the states that have been read so far."""

    def __init__(self, instance: Instance | CoreInstance) -> None:
        self._names = instance.names
        self._rules = [Members(instance.names, rule) for rule in instance.rules]
        instant = instance.instant if isinstance(instance, CoreInstance) else None
        self._takes_no_time = reader(instant or tree.FALSE)
        # The flow in, less the flow out. None receives that of the unlisted members of families.
        self.surplus: dict[State | None, float] = defaultdict(float)
        self.total_flow = 0.0
        self.judged: list[State] = []

    @property
    def is_out_of_budget(self) -> bool:
        return _STATE_COST * len(self.judged) + sum(rule.visited for rule in self._rules) > _BUDGET

    def can_skip(self, row: _Row) -> bool:
        """Has the state a negligible time, and so far a negligible flow into it?"""
        inflow = self.surplus.get(row.state, 0) + row.started
        return row.share < _NEGLIGIBLE_TIME and inflow <= _NEGLIGIBLE_FLOW * self.total_flow

    def enter(self, row: _Row) -> None:
        """Book the flows out of one state."""
        state = row.state
        if row.judged:
            self.judged.append(state)
        self.surplus[state] += row.started
        is_instant = self._takes_no_time(dict(zip(self._names, state, strict=True)))
        for members in self._rules:
            weight = row.fired if is_instant or members.rule.after is not None else row.time
            if not weight:
                continue
            for target, rate in members.moves(state):
                if target != state:
                    self.surplus[target] += weight * rate
                    self.surplus[state] -= weight * rate
                    self.total_flow += weight * rate


def imbalance(instance: Instance | CoreInstance, weights: Weights) -> Imbalance:
    """How far the solution is from balancing by the rules of `instance`.

    States are read from the likeliest on. If they are too many, what the rest send in is missing,
    so a state may seem to give more than it gets, but never less. Then only the surplus counts.
    """
    ledger = _Ledger(instance)
    is_complete = _read_states(ledger, _likeliest_first(weights)) and weights.complete
    if not ledger.total_flow:
        return Imbalance(0.0, len(ledger.judged))
    surpluses = np.array([ledger.surplus[state] for state in ledger.judged])
    gained = np.maximum(surpluses, 0).sum()
    lost = np.maximum(-surpluses, 0).sum() - ledger.surplus[None]
    unbalanced = np.maximum(gained, lost * is_complete)
    return Imbalance(2 * float(unbalanced) / ledger.total_flow, len(ledger.judged))


def _likeliest_first(weights: Weights) -> list[_Row]:
    shares = weights.shares
    order = np.argsort(-shares)[: np.count_nonzero(shares)]
    columns = (shares, weights.time, weights.fired, weights.started, weights.judged)
    states = map(tuple, weights.states[order].tolist())
    return list(map(_Row, states, *(column[order].tolist() for column in columns)))


def _read_states(ledger: _Ledger, rows: list[_Row]) -> bool:
    """Enter all states that matter. Returns False if the budget ran out first."""
    while rows:
        skipped = []
        for row in rows:
            if ledger.can_skip(row):
                skipped.append(row)
            elif ledger.is_out_of_budget:
                return False
            else:
                ledger.enter(row)
        if len(skipped) == len(rows):
            break
        rows = skipped  # the states just read may send a flow into these
    return True
