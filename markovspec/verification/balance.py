"""The balance of flows, from the rules read one state at a time.

No level, block or array of rates is used here, so a fault in those cannot hide itself. A model
that the compiler has rewritten with more variables is read in that form.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovspec.compiler.batches.series import series
from markovspec.errors import MarkovSpecError
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.language.instance import Instance, bind
from markovspec_backends import Array

State = tuple[int, ...]
_BUDGET = 1_000_000  # members of rules that are read; a state counts as 20 more
_LONGEST = 400  # members of an unbounded family that are listed


@dataclass(frozen=True)
class Weights:
    """For each state: the time spent in it, the firings of its clock, and the starts in it."""

    states: Array
    time: Array
    fired: Array
    started: Array
    judged: Array  # a mask of the states whose flows must balance
    complete: bool = True  # do the states hold all but a negligible share of the time?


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

    States are read from the likeliest on. If they are too many, what the rest send in is missing,
    so a state may seem to give more than it gets, but never less. Then only the surplus counts.
    """
    readings = [_Reading(instance, rule) for rule in instance.rules]
    instant = _reader(bind(instance.declared.instant or tree.FALSE, instance.constants))
    sizes = weights.time / (weights.time.sum() or 1) + weights.fired / (weights.fired.sum() or 1)
    order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    surplus, total, judged = defaultdict[State | None, float](float), 0.0, list[State]()
    parts = (weights.states, sizes, weights.time, weights.fired, weights.started, weights.judged)
    complete, rows = weights.complete, zip(*(part[order].tolist() for part in parts), strict=True)
    waiting: list[Any] = [(tuple(state), *rest) for state, *rest in rows]
    # A state of negligible time is read only if it turns out to carry a flow.
    while waiting:
        passed = []
        for row in waiting:
            state, size, time, fired, started, counts = row
            if size < 1e-18 and surplus.get(state, 0) + started <= 1e-16 * total:
                passed.append(row)
                continue
            if 20 * len(judged) + sum(reading.steps for reading in readings) > _BUDGET:
                complete, passed = False, []
                break
            scope = dict(zip(instance.names, state, strict=True))
            judged += [state] * counts
            surplus[state] += started
            for reading in readings:
                visited = reading.rule.after is not None or instant(scope)
                weight = fired if visited else time
                moves = reading.moves(state, scope) if weight and reading.gate(scope) else ()
                for target, rate in moves:
                    if target != state:
                        surplus[target] += weight * rate
                        surplus[state] -= weight * rate
                        total += weight * rate
        waiting = passed if len(passed) < len(waiting) else []
    gaps = np.array([surplus[state] for state in judged])
    gained, lost = np.maximum(gaps, 0).sum(), np.maximum(-gaps, 0).sum() - surplus[None]
    return 2 * float(np.maximum(gained, lost * complete)) / total if total else 0.0, len(judged)
