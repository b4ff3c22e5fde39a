"""The jumps of one transition rule out of one state, as the checker of proofs reads them.

A rule has a guard, a rate, and assignments to the variables. With indices (`each`) it is a family
with one member for each value of the indices. If the rule has a clock, its "rates" are the weights
of the outcomes when the clock fires, and must sum to 1.

A *point* is the tuple of the values of the variables. Its level, the unbounded variable, may be a
`LevelFunction`; the rates and the targets then hold for all high levels at once.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from flint import arb

from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, tree
from markovspec.language.laws import SUM_TOLERANCE

from . import batches
from .batches import Outcome, Point
from .binding import BoundModel
from .expressions import evaluate, holds
from .values import (
    IndexFunction,
    LevelFunction,
    NotProved,
    TooLow,
    Value,
    as_line,
    as_quotient,
    at_least_zero,
    is_zero,
    minus,
)


def remembering(
    names: Sequence[str], expr: Expr, then: Callable[[Value], Any] | None = None
) -> Callable[[Point], Any]:
    """`expr`, followed by `then`, as a function of the values of `names`. It is evaluated once for
    each value of those names that it uses."""
    used = [place for place, name in enumerate(names) if name in expr.names]
    key_of = operator.itemgetter(*used) if used else len
    known: dict[Any, Any] = {}

    def function(point: Point) -> Any:
        key = key_of(point)
        if key not in known:
            value = evaluate(expr, dict(zip(names, point, strict=False)))
            known[key] = then(value) if then else value
        return known[key]

    return function


def is_true(value: Value) -> bool:
    return not is_zero(value)


def positive_or_none(rate: Value) -> Value | None:
    """A rate, or None if it is 0. A ball that holds 0 is kept: a valid rate is never negative."""
    if isinstance(rate, LevelFunction):
        if any(coefficient < 0 for coefficient in rate.top):
            raise TooLow("a rate may be negative")
    elif rate < 0:
        raise NotProved("a rate may be negative")
    return None if rate == 0 else rate


def in_range(model: BoundModel, level: int | None, place: int, value: Value) -> Value:
    """The new value of the variable in this place, once it is seen to be in its range."""
    least = as_line(value)[0]
    high = model.high[place]
    if isinstance(value, LevelFunction) and place != level:
        raise NotProved("a jump makes a second variable depend on the level")
    if (
        not isinstance(least, int)
        or least < model.low[place]
        or (high is not None and least > high)
    ):
        raise NotProved(f'a jump takes "{model.names[place]}" out of its range')
    return value if isinstance(value, LevelFunction) else least


class Action:
    """The guard, the rates and the jumps of one rule.

    `level` is the place of the variable that may be a `LevelFunction`. `ends_path` tells the points
    at which a path stops in any case, so that they need not be told apart.
    """

    def __init__(
        self, model: BoundModel, rule: Rule, level: int | None, ends_path: Callable[[Point], bool]
    ) -> None:
        self.model = model
        self.rule = rule
        self.level = level
        self.ends_path = ends_path
        self.names = [*model.names, *(index.name for index in rule.each)]
        function = functools.partial(remembering, self.names)
        common_guard, member_guard = tree.split(rule.when, "and", rule.indices)
        self._common_guard = function(common_guard, is_true)
        self._member_guard = function(member_guard, is_true)
        self._rate = function(rule.rate, positive_or_none)
        self._index_ends = [list(map(function, index.ends)) for index in rule.each]
        self._assignments = []
        for name, value in rule.do:
            place = model.names.index(name)
            checked = functools.partial(in_range, model, level, place)
            self._assignments.append((place, function(value, checked)))
        # Is the last index handled by `batches`? It is if it has no end, or if its masses are
        # geometric up to an end that depends on the state.
        is_geometric = any(node.op == "geometric" for node in rule.rate.walk())
        has_moving_end = bool(rule.each and rule.each[-1].ends[-1].names)
        self.is_batch = rule.endless is not None or (is_geometric and has_moving_end)

    def outcomes(self, point: Point) -> Sequence[Outcome]:
        """Each positive rate, with the point that it leads to and the run of a batch that begins
        there."""
        if not self._common_guard(point):
            return ()
        if not self._index_ends:
            return self._member(point)
        found: list[Outcome] = []
        for scope in self._scopes(point):
            if len(scope) == len(self.names):
                found += self._member(scope)
                continue
            batch, first = self._batch(scope)
            for outcome in batches.outcomes(batch, first, self.level):
                if positive_or_none(outcome[0]) is not None:
                    found.append(outcome)
        return found

    def clock_runs(self, point: Point) -> bool:
        """Does the guard hold for some member? If so, the weights are checked as well."""
        if not self._common_guard(point):
            return False
        if not self._index_ends:
            self.check_weights(self._rate(point) or 0)
            return True
        outcomes = self.outcomes(point)
        runs = bool(outcomes) or any(
            len(scope) == len(self.names) or batches.has_member(*self._batch(scope))
            for scope in self._scopes(point)
        )
        if runs:
            self.check_weights(sum(weight for weight, _, _ in outcomes))
        return runs

    def check_weights(self, total: Value) -> None:
        """Raise unless the sum of the weights is 1, at every level that it stands for.

        A rational sum must be exactly 1. No ball can show that of an irrational one. Its ball must
        hold 1 and lie within the tolerance in which the language scales weights to the sum 1.
        """
        if isinstance(total, int) and total == 1:
            return
        for top, bottom in itertools.zip_longest(*as_quotient(total), fillvalue=0):
            gap = top - bottom
            if not (gap.contains(0) if isinstance(gap, arb) else gap == 0):
                raise NotProved(f'the weights of rule "{self.rule.name}" do not sum to exactly 1')
            if not abs(gap) * int(1 / SUM_TOLERANCE) <= bottom:
                raise TooLow(f'the weights of rule "{self.rule.name}" were not shown to sum to 1')

    def _member(self, scope: Point) -> list[Outcome]:
        """The outcome of the member whose variables and indices are `scope`, unless its rate is
        0."""
        rate = self._rate(scope)
        if rate is None:
            return []
        target = list(scope[: len(self.model.names)])
        for place, new_value in self._assignments:
            target[place] = new_value(scope)
        return [(rate, tuple(target), None)]

    def _scopes(self, scope: Point, depth: int = 0) -> Iterator[Point]:
        """`scope` followed by the indices of each member whose guard holds. The index of a batch is
        left out."""
        if depth == len(self._index_ends):
            if self._member_guard(scope):
                yield scope
            return
        ends = [end(scope) for end in self._index_ends[depth]]
        if self.is_batch and depth == len(self._index_ends) - 1 and isinstance(ends[0], int):
            yield scope
        elif all(isinstance(end, int) for end in ends):
            for index in range(ends[0], ends[1] + 1):
                yield from self._scopes((*scope, index), depth + 1)
        else:
            raise NotProved(f'the family of rule "{self.rule.name}" grows with the level')

    def _batch(self, scope: Point) -> tuple[batches.Batch, int]:
        """The batch for these variables and earlier indices, and its least size."""
        batch = _Batch(self, dict(zip(self.names, scope, strict=False)))
        return batch, self._index_ends[-1][0](scope)


class _Batch:
    """A rule as a function of its last index, for given variables and other indices."""

    def __init__(self, action: Action, scope: dict[str, Value]) -> None:
        self.action = action
        self.rule = action.rule
        self.scope = scope
        self.index = action.rule.each[-1].name

    def passes(self, k: Value) -> bool:
        last = self.rule.each[-1].high
        is_in_range = last is None or at_least_zero(minus(evaluate(last, self.scope), k))
        return is_in_range and holds(self.rule.when, self.scope | {self.index: k})

    def rate(self, k: Value) -> Value:
        return evaluate(self.rule.rate, self.scope | {self.index: k})

    def target(self, k: Value) -> Point:
        before = self.scope | {self.index: k}
        after = before | {name: evaluate(value, before) for name, value in self.rule.do}
        point = tuple(after[name] for name in self.action.model.names)
        if self.action.ends_path(point):  # then the first such point stands for all
            return tuple(x.base if isinstance(x, IndexFunction) else x for x in point)
        return point

    def rest(self, k: int) -> Value | None:
        """If the rate is a factor times a mass function of the index: that factor, less the rates
        of 0, ..., k - 1."""
        factor, mass = tree.split(self.rule.rate, "mul", {self.index})
        if mass.op not in tree.MASSES or mass.args[0] != tree.name(self.index):
            return None
        if any(self.index in argument.names for argument in mass.args[1:]):
            return None
        return minus(evaluate(factor, self.scope), sum(map(self.rate, range(k))))
