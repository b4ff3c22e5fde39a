"""Families of rules written out as single rules, on a finite set of states."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.families import mass_of
from markovspec.compiler.batches.series import series
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, to_float, tree
from markovspec.language.instance import Instance, bind
from markovspec.support.limits import require
from markovspec_backends import Array


@dataclass(frozen=True)
class Copy:
    """A rule without indices. It fires in the states `rows`, and leads to `targets`, or -1."""

    rule: Rule
    rows: Array
    targets: Array
    written: Array | None = None  # a mask of the rows that get a command, if not all do


class Unroller:
    """A jump out of the box around `states` stops at its side."""

    def __init__(self, instance: Instance, states: Array) -> None:
        self.instance, self.states, self.index = instance, states, Index(states)
        self.columns, self.written = columns_of(instance, states), 0

    def values(self, expr: Expr, rows: Array) -> Array:
        return spread(expr, {name: self.columns[name][rows] for name in expr.names}, len(rows))

    def copies(self, rule: Rule) -> Iterator[Copy]:
        yield from self._unroll(rule, np.arange(len(self.states)))

    def _unroll(self, rule: Rule, rows: Array) -> Iterator[Copy]:
        self.written += 1
        require("expression", self.written, "The list of rules, with its families written out,")
        rule, rows = self._narrow(rule, rows)
        if not len(rows):
            return
        if not rule.each:
            yield self._finish(rule, rows)
            return
        index = rule.each[0]
        ends = [self.values(end, rows) for end in index.ends]
        if np.isnan(sum(ends)).all():
            return
        name, first = tree.name(index.name), int(np.nanmin(ends[0]))
        inside = [
            Expr(op, name, end)
            for op, end in zip(("ge", "le"), index.ends, strict=False)
            if end.names
        ]
        rule = replace(rule, when=tree.join("and", [*inside, rule.when]))
        if index.high is None:
            yield from self._endless(rule, rows)
            return
        for k in range(first, int(np.nanmax(ends[1])) + 1):
            yield from self._unroll(_at(rule, k), rows)

    def _narrow(self, rule: Rule, rows: Array) -> tuple[Rule, Array]:
        """The rows where the rule may fire, and a guard that also excludes a rate of zero."""
        guards, written = [], tree.parts(rule.when, "and")
        factors = [Expr("ne", factor, tree.ZERO) for factor in tree.parts(rule.rate, "mul")]
        for test in [*written, *factors]:
            if test.names & rule.indices:
                guards += [test] if test in written else []
                continue
            holds = np.nan_to_num(self.values(test, rows)) != 0
            if not holds.all() or (test.names and test in written):
                guards.append(test)
            rows = rows[holds]
            if not len(rows):
                break
        return replace(rule, when=tree.join("and", list(dict.fromkeys(guards)))), rows

    def _clip(self, variable: str, value: Expr, rows: Array | None = None) -> Expr:
        """`value` kept within the box. If `rows` are given, only where it leaves the box there."""
        place = self.instance.names.index(variable)
        low, high = int(self.index.low[place]), int(self.index.high[place])
        found = np.array([-np.inf, np.inf]) if rows is None else self.values(value, rows)
        value = Expr("min", value, tree.num(high)) if found.max() > high else value
        return Expr("max", value, tree.num(low)) if found.min() < low else value

    def _finish(self, rule: Rule, rows: Array) -> Copy:
        do = tuple((variable, self._clip(variable, value, rows)) for variable, value in rule.do)
        after = self.states[rows]
        for variable, value in do:
            after[:, self.instance.names.index(variable)] = self.values(value, rows)
        return Copy(replace(rule, do=do), rows, self.index.find(after))

    def _endless(self, rule: Rule, rows: Array) -> Iterator[Copy]:
        """From some index on all copies do the same, so one gets the sum of their masses."""
        index = rule.each[0]
        factor, mass, guard = mass_of(rule, frozenset(self.instance.names))
        parts = [guard, *(self._clip(variable, value) for variable, value in rule.do)]
        used = sorted(mass.names - {index.name})
        keys = np.column_stack([0 * rows, *(self.columns[name][rows] for name in used)])
        for key in np.unique(keys, axis=0):
            group = rows[(keys == key).all(axis=1)]
            known = {name: tree.num(int(v)) for name, v in zip(used, key[1:], strict=True)}
            low = self.values(index.low, group)
            shape = Breakpoints(index.name, {k: v[group] for k, v in self.columns.items()}).add(
                *parts
            )
            first, last = int(low.min()), int(shape.beyond(low).max())
            for part in parts:
                near, *far = (
                    self.values(part.substitute({index.name: tree.num(k)}), group)
                    for k in (last, last + 1, 2**40)
                )
                if shape.period != 1 or not all(np.array_equal(near, f, True) for f in far):
                    raise ModelError(
                        f'rule "{rule.name}": its effect never stops changing with "{index.name}", '
                        "so PRISM cannot express it.\nGive that index an upper end."
                    )
            require("expression", last - first, f'The family of rule "{rule.name}"')
            masses, tails = series(mass.substitute(known), index.name, first).table(
                last - first + 1
            )
            here = [Expr("eq", tree.name(name), value) for name, value in known.items()]
            when = tree.join("and", [*here, rule.when])
            for k, share in enumerate([*masses[: last - first], tails[last - first]], first):
                if k == last:  # the guard on the index alone is already in the sum
                    when = tree.join("and", [*here, tree.split(rule.when, "and", {index.name})[0]])
                    when = Expr("and", when, guard)
                if to_float(share) > 1e-300:
                    rate = Expr("mul", factor, tree.num(to_float(share)))
                    yield from self._unroll(_at(replace(rule, when=when, rate=rate), k), group)


def _at(rule: Rule, value: int) -> Rule:
    """The family with `value` for its first index."""
    known = {rule.each[0].name: tree.num(value)}
    return replace(
        rule,
        when=bind(rule.when, known),
        rate=bind(rule.rate, known),
        do=tuple((variable, bind(expr, known)) for variable, expr in rule.do),
        each=tuple(
            replace(index, low=bind(index.low, known), high=index.high and bind(index.high, known))
            for index in rule.each[1:]
        ),
    )
