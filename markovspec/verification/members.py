"""The jumps of a transition rule out of one state at a time, in floats, for the checks of `verify`.

A rule has a guard, a rate and assignments. With indices it is a family, with one *member* for each
value of the indices, as for the sizes of a batch. The compiler evaluates rules for whole arrays of
states and cuts long families cleverly. Here each member is evaluated by itself, exactly, and only
then rounded, so that a fault in the compiler's way is not repeated.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from markovspec.compiler.batches.series import series
from markovspec.errors import MarkovSpecError
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.language.jumps import GuardedJump

State = tuple[int, ...]
Scope = dict[str, int]  # the values of the variables, and of the indices

LONGEST_FAMILY = 400  # members of an unbounded family that are listed
NEGLIGIBLE_MEMBER = 1e-16  # the list ends sooner at a member with this share of the rate


def reader(expr: Expr) -> Callable[[Scope], float]:
    """`expr` as a function that is evaluated once for each value of the names in it."""
    key_of = operator.itemgetter(*expr.names) if expr.names else len
    known: dict[Any, float] = {}

    def value(scope: Scope) -> float:
        key = key_of(scope)
        if key not in known:
            known[key] = float(evaluate(expr, scope))
        return known[key]

    return value


class Members:
    """One rule, whose parameters are written out. `visited` counts the members looked at."""

    def __init__(self, names: Sequence[str], rule: GuardedJump) -> None:
        self.rule = rule
        self.visited = 0
        self._names = names
        self._common_guard = reader(tree.split(rule.when, "and", rule.indices)[0])
        self._guard = reader(rule.when)
        self._rate = reader(rule.rate)
        self._index_ends = [list(map(reader, index.ends)) for index in rule.each]
        self._assignments = [(names.index(name), reader(value)) for name, value in rule.do]

    def moves(self, state: State) -> Iterator[tuple[State | None, float]]:
        """The target and the rate of each member that can fire. For a rule with a clock the rates
        are weights. The members that an unbounded family leaves unlisted have the target None."""
        scope = dict(zip(self._names, state, strict=True))
        if self._common_guard(scope):
            yield from self._moves(state, scope, depth=0)

    def _moves(
        self, state: State, scope: Scope, depth: int
    ) -> Iterator[tuple[State | None, float]]:
        """Those whose first `depth` indices are as in `scope`."""
        if depth == len(self._index_ends):
            self.visited += 1
            if self._guard(scope) and self._rate(scope):
                target = list(state)
                for place, new_value in self._assignments:
                    target[place] = int(new_value(scope))
                yield tuple(target), self._rate(scope)
            return
        name = self.rule.each[depth].name
        low, *high = (int(end(scope)) for end in self._index_ends[depth])
        if high:
            for index in range(low, high[0] + 1):
                scope[name] = index
                yield from self._moves(state, scope, depth + 1)
            return
        total = 0.0
        for index in range(low, low + LONGEST_FAMILY):
            scope[name] = index
            yield from self._moves(state, scope, depth + 1)
            term = abs(self._rate(scope))
            total += 0 if math.isnan(term) else term
            if 0 < term < NEGLIGIBLE_MEMBER * total:
                break
        yield None, self._unlisted_rate(scope, name)

    def _unlisted_rate(self, scope: Scope, name: str) -> float:
        """At least the total rate of the members beyond the value of the index `name` in `scope`;
        or 0, if that sum is not known."""
        factor, mass = tree.split(self.rule.rate, "mul", {name})
        others = {other: tree.num(scope[other]) for other in mass.names - {name}}
        try:
            total_mass = series(mass.substitute(others), name, scope[name] + 1).table(1)[1][0]
        except MarkovSpecError:
            return 0.0
        rate = float(total_mass * evaluate(factor, scope))
        return rate if 0 < rate < math.inf else 0.0
