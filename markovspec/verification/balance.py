"""The balance of flows, from the rules read one state at a time.

No level, block or array of rates is used here, so a fault of the compiler cannot hide itself.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovspec_backends import Array

from ..compiler.series import series
from ..errors import MarkovSpecError
from ..language import tree
from ..language.declaration import Rule
from ..language.exact import evaluate
from ..language.instance import Instance
from ..language.tree import Expr

State = tuple[int, ...]
_BUDGET = 1_500_000  # members of rules that are read
_LONGEST = 400  # members of an unbounded family that are listed


@dataclass(frozen=True)
class Weights:
    """For each state: the time spent in it, the firings of its clock, and the starts in it."""

    states: Array
    time: Array
    fired: Array
    started: Array
    judged: Array  # a mask of the states whose flows must balance


def _reader(expr: Expr) -> Callable[[dict[str, int]], float]:
    key, known = operator.itemgetter(*expr.names) if expr.names else len, dict[Any, float]()

    def value(scope: dict[str, int]) -> float:
        if (point := key(scope)) not in known:
            known[point] = float(evaluate(expr, scope))
        return known[point]

    return value


class _Reading:
    def __init__(self, instance: Instance, rule: Rule) -> None:
        self.rule, self.steps = rule, 0
        self.gate = _reader(tree.split(rule.when, "and", rule.indices)[0])
        self.when, self.rate = _reader(rule.when), _reader(rule.rate)
        self.ends = [list(map(_reader, index.ends)) for index in rule.each]
        self.jumps = [(instance.names.index(name), _reader(value)) for name, value in rule.do]

    def moves(
        self, state: State, scope: dict[str, int], depth: int = 0
    ) -> Iterator[tuple[State | None, float]]:
        """Targets and rates. What is left of an unbounded family goes to None."""
        if depth == len(self.ends):
            self.steps += 1
            if self.when(scope) and (rate := self.rate(scope)):
                target = list(state)
                for place, value in self.jumps:
                    target[place] = int(value(scope))
                yield tuple(target), rate
            return
        name, (low, *high) = self.rule.each[depth].name, [int(e(scope)) for e in self.ends[depth]]
        total = 0.0
        for index in range(low, high[0] + 1 if high else low + _LONGEST):
            scope[name] = index
            yield from self.moves(state, scope, depth + 1)
            if not high:
                term = abs(self.rate(scope))
                total += term if term == term else 0
                if 0 < term < 1e-16 * total:
                    break
        if not high:
            yield None, self._rest(scope, name)

    def _rest(self, scope: dict[str, int], name: str) -> float:
        """At least the rate of the members that were not listed."""
        factor, mass = tree.split(self.rule.rate, "mul", {name})
        known = {other: tree.num(scope[other]) for other in mass.names - {name}}
        try:
            rest = series(mass.substitute(known), name, scope[name] + 1).table(1)[1][0]
        except MarkovSpecError:
            return 0.0
        rate = float(rest * evaluate(factor, scope))
        return rate if 0 < rate < math.inf else 0.0


def imbalance(instance: Instance, weights: Weights) -> tuple[float, int]:
    """The share of the flow that does not balance, and the number of states that were read.

    States are read from the likeliest on. What the others send in is missing, so a state may seem
    to give more than it gets, but never less. The sum of both kinds of gap is the same if nothing
    is missing, so twice the surplus is returned.
    """
    readings = [_Reading(instance, rule) for rule in instance.rules]
    sizes = weights.time / (weights.time.sum() or 1) + weights.fired / (weights.fired.sum() or 1)
    order = np.argsort(-sizes)[: np.count_nonzero(sizes > 1e-18)]
    surplus, total, judged = defaultdict[State | None, float](float), 0.0, []
    columns = (part[order].tolist() for part in vars(weights).values())
    for number, (row, time, fired, started, counts) in enumerate(zip(*columns, strict=True)):
        if number % 64 == 0 and sum(reading.steps for reading in readings) > _BUDGET:
            break
        state, scope = tuple(row), dict(zip(instance.names, row, strict=True))
        judged += [state] * counts
        surplus[state] += started
        for reading in readings:
            weight = time if reading.rule.after is None else fired
            moves = reading.moves(state, scope) if weight and reading.gate(scope) else ()
            for target, rate in moves:
                if target != state:
                    surplus[target] += weight * rate
                    surplus[state] -= weight * rate
                    total += weight * rate
    gaps = itertools.filterfalse(lambda gap: gap <= 0, map(surplus.__getitem__, judged))
    return 2 * math.fsum(gaps) / total if total else 0.0, len(judged)
