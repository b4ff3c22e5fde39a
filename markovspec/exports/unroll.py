"""Families of rules written out as single rules, for a language that has no indices.

PRISM has one command for each kind of transition, and finitely many states. So a family such as
"k in 1..3" becomes one rule for each k that can fire in some state. A jump that would leave the box
around the states is made to stop at its side. After that, a family without a last member has one
from which on all members do the same, and that one gets the sum of their masses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.series import series
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.errors import ModelError
from markovspec.language.binding import bind
from markovspec.language.expressions import Expr, to_float, tree
from markovspec.language.expressions.arrays import spread
from markovspec.large_levels import Breakpoints, degree
from markovspec.support.limits import require
from markovspec_backends import Array

_LEAST_MASS = 1e-300  # a smaller one cannot be written as a double


@dataclass(frozen=True)
class SingleRule:
    """A rule without indices, and the states in which it fires, by their numbers."""

    rule: CoreRule
    rows: Array
    targets: Array  # the state that it leads to from each; -1 if that is none of the states
    written: Array | None = None  # a mask of the rows that get a command, if not all do


class Unroller:
    """Writes out the rules of `instance` for the finite array `states`."""

    def __init__(self, instance: CoreInstance, states: Array) -> None:
        self.instance = instance
        self.states = states
        self.index = Index(states)
        self.columns = columns_of(instance, states)
        self._count = 0

    def single_rules(self, rule: CoreRule) -> list[SingleRule]:
        return list(self._unroll(rule, np.arange(len(self.states))))

    def _values(self, expr: Expr, rows: Array) -> Array:
        return spread(expr, {name: self.columns[name][rows] for name in expr.names}, len(rows))

    def _unroll(self, rule: CoreRule, rows: Array) -> Iterator[SingleRule]:
        """The members of a family that fire in some of these rows, by its first index."""
        self._count += 1
        require("expression", self._count, "The list of rules, with its families written out,")
        rule, rows = self._narrowed(rule, rows)
        if not len(rows):
            return
        if not rule.each:
            yield self._single(rule, rows)
            return
        index = rule.each[0]
        ends = [self._values(end, rows) for end in index.ends]
        if np.isnan(sum(ends)).all():
            return
        in_range = [
            Expr(comparison, tree.name(index.name), end)
            for comparison, end in zip(("ge", "le"), index.ends, strict=False)
            if end.names
        ]
        rule = replace(rule, when=tree.join("and", [*in_range, rule.when]))
        if index.high is None:
            yield from self._unroll_unbounded(rule, rows)
            return
        for k in range(int(np.nanmin(ends[0])), int(np.nanmax(ends[1])) + 1):
            yield from self._unroll(_member(rule, k), rows)

    def _narrowed(self, rule: CoreRule, rows: Array) -> tuple[CoreRule, Array]:
        """The rule with a guard that excludes a rate of zero too, and the rows where it fires."""
        declared = tree.parts(rule.when, "and")
        nonzero = [Expr("ne", factor, tree.ZERO) for factor in tree.parts(rule.rate, "mul")]
        guards = []
        for test in [*declared, *nonzero]:
            if test.names & rule.indices:  # it is decided once the index has a value
                if test in declared:
                    guards.append(test)
                continue
            holds = np.nan_to_num(self._values(test, rows)) != 0
            if not holds.all() or (test.names and test in declared):
                guards.append(test)
            rows = rows[holds]
            if not len(rows):
                break
        return replace(rule, when=tree.join("and", list(dict.fromkeys(guards)))), rows

    def _clipped(self, variable: str, value: Expr, rows: Array | None = None) -> Expr:
        """`value` kept within the box. If `rows` are given, only on a side that it passes there."""
        place = self.instance.names.index(variable)
        low = int(self.index.low[place])
        high = int(self.index.high[place])
        results = np.array([-np.inf, np.inf]) if rows is None else self._values(value, rows)
        if results.max() > high:
            value = Expr("min", value, tree.num(high))
        if results.min() < low:
            value = Expr("max", value, tree.num(low))
        return value

    def _single(self, rule: CoreRule, rows: Array) -> SingleRule:
        jump = tuple((name, self._clipped(name, value, rows)) for name, value in rule.do)
        targets = self.states[rows]
        for name, value in jump:
            targets[:, self.instance.names.index(name)] = self._values(value, rows)
        return SingleRule(replace(rule, do=jump), rows, self.index.find(targets))

    def _unroll_unbounded(self, rule: CoreRule, rows: Array) -> Iterator[SingleRule]:
        """The members of a family without a last one, for each set of rows with the same masses."""
        index = rule.each[0]
        factor, mass, guard = mass_of(rule, frozenset(self.instance.names))
        names = sorted(mass.names - {index.name})
        keys = np.column_stack([0 * rows, *(self.columns[name][rows] for name in names)])
        for key in np.unique(keys, axis=0):
            group = rows[(keys == key).all(axis=1)]
            state = {name: tree.num(int(value)) for name, value in zip(names, key[1:], strict=True)}
            first, last = self._distinct_members(rule, guard, group)
            require("expression", last - first, f'The family of rule "{rule.name}"')
            count = last - first
            masses, tails = series(mass.substitute(state), index.name, first).table(count + 1)
            in_group = [Expr("eq", tree.name(name), value) for name, value in state.items()]
            for k, share in enumerate([*masses[:count], tails[count]], first):
                when = tree.join("and", [*in_group, rule.when])
                if k == last:  # the tests of the index alone are in the tail sum already
                    without_index = tree.split(rule.when, "and", {index.name})[0]
                    when = Expr("and", tree.join("and", [*in_group, without_index]), guard)
                if to_float(share) > _LEAST_MASS:
                    rate = Expr("mul", factor, tree.num(to_float(share)))
                    yield from self._unroll(_member(replace(rule, when=when, rate=rate), k), group)

    def _distinct_members(self, rule: CoreRule, guard: Expr, rows: Array) -> tuple[int, int]:
        """The first value of an unbounded index, and that from which all members do the same."""
        index = rule.each[0]
        effects = [guard, *(self._clipped(name, value) for name, value in rule.do)]
        columns = {name: column[rows] for name, column in self.columns.items()}
        changes = Breakpoints(index.name, columns).add(*effects)
        low = self._values(index.low, rows)
        last = int(changes.beyond(low).max())
        beyond = columns | {index.name: np.full(len(rows), last + 1.0)}
        settles = changes.period == 1 and not changes.far()
        if not settles or any(degree(effect, index.name, beyond, 1) != 0 for effect in effects):
            raise ModelError(
                f'rule "{rule.name}": its effect never stops changing with "{index.name}", '
                "so PRISM cannot express it.\nGive that index an upper end."
            )
        return int(low.min()), last


def _member(rule: CoreRule, value: int) -> CoreRule:
    """The family with `value` for its first index."""
    index = {rule.each[0].name: tree.num(value)}
    return replace(rule, each=rule.each[1:]).mapped(lambda expr: bind(expr, index))
