"""The high levels of a model with one unbounded variable, where the rules keep their form."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.batches.families import LOSSY, TruncationSettings
from markovspec.compiler.evaluation.arrays import distinct, numbers
from markovspec.compiler.evaluation.breakpoints import degree
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import assemble
from markovspec.compiler.states.transitions import Firing, Transitions
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.language.instance import Instance
from markovspec_backends import Array, Backend

from .rule_breakpoints import merged_breakpoints, rule_breakpoints

Layout = TypeVar("Layout")


@dataclass(frozen=True)
class Tail:
    """Level l holds the values low + l * period, ..., low + (l + 1) * period - 1 of a variable.

    From level `settled` on, each level has the same `phases`, given as states of level 0. Above
    it each has the same edges too, and above `horizon` no rate changes its form.
    """

    instance: Instance
    position: int
    period: int
    phases: Array
    settled: int
    breakpoints: Array  # levels
    rational: bool  # are all rates rational functions of the level?
    layouts: dict[Any, Any] = field(default_factory=dict)  # shared by values of the same skeleton

    @property
    def name(self) -> str:
        return self.instance.names[self.position]

    @property
    def horizon(self) -> int:
        return int(self.breakpoints.max(initial=self.settled))

    @property
    def reference(self) -> int:
        """A level that is high in every respect."""
        return max(1 << 20, 4 * self.horizon)

    def level(self, states: Array) -> Array:
        return (states[:, self.position] - self.instance.low[self.position]) // self.period

    def first_value(self, level: int) -> int:
        return self.instance.low[self.position] + level * self.period

    def shifted(self, states: Array, levels: Array | int) -> Array:
        states = states.copy()
        states[:, self.position] += levels * self.period
        return states

    def states(self, levels: Sequence[int] | Array) -> Array:
        every = np.tile(self.phases, (len(levels), 1))
        return self.shifted(every, np.repeat(levels, len(self.phases)))

    def grouped(self, count: int) -> Tail:
        """The same tail, with `count` levels as one."""
        return replace(
            self,
            period=self.period * count,
            phases=self.states(range(count)),
            settled=-(-self.settled // count) + 1,
            breakpoints=np.unique(self.breakpoints // count + 1),
            layouts={},
        )

    def layout(self, key: object, find: Callable[[], Layout]) -> Layout:
        """Something that depends on the edges but not on their rates, and is found only once.

        The edges of an unbounded family depend on its cut, so with one of those nothing is kept.
        """
        if self.instance.has_batches:
            return find()
        if key not in self.layouts:
            self.layouts[key] = find()
        return self.layouts[key]

    def pattern(self, cut: TruncationSettings, backend: Backend) -> RepeatingBlocks:
        """The edges of a high level."""
        return RepeatingBlocks(self, cut, backend)

    @functools.cached_property
    def sketch(self) -> RepeatingBlocks:
        """The edges of a high level in floats, with each unbounded family cut very short."""
        return self.pattern(TruncationSettings(sketch=self.period), FLOATS)


@dataclass(frozen=True)
class Factor:
    """The part of a rule's rate that varies with the level, for each row of `columns`."""

    formula: Expr
    columns: dict[str, Array]


class RepeatingBlocks:
    """Edges between phases. The states after the phases are the targets of jumps to a fixed level.

    The rate of an edge is its rate in `chain`, times column `function` of `table`. It changes the
    level by `jump`, plus `slope` times the level: the slope is -1 for a jump to a fixed level.
    """

    def __init__(self, tail: Tail, cut: TruncationSettings, backend: Backend) -> None:
        self.tail, self.cut, self.backend = tail, cut, backend
        states = tail.states([tail.reference])
        self.firings = Transitions(tail.instance, states, cut, backend).firings
        parts = [tree.split(firing.rows.formula, "mul", {tail.name}) for firing in self.firings]
        rates = [f.numbers(backend, part[0]) for f, part in zip(self.firings, parts, strict=True)]
        points, self.function = tail.layout("functions", lambda: self._functions(parts))
        self.factors = [Factor(parts[rule][1], columns) for rule, columns in points.items()]
        self.slope, self.jump, chain = tail.layout("edges", lambda: self._edges(states))
        self.reset = self.slope == -1
        self.chain = chain.with_rates(tail.instance, np.concatenate(rates))

    def _functions(
        self, parts: list[tuple[Expr, Expr]]
    ) -> tuple[dict[int, dict[str, Array]], Array]:
        """By rule, the distinct arguments of its varying factor; and the function of each edge."""
        tail, points, functions, count = self.tail, {}, [], 1
        for number, (firing, (_, varying)) in enumerate(zip(self.firings, parts, strict=True)):
            rows, function = firing.rows, np.zeros(len(firing.rate), dtype=np.int64)
            if tail.name in varying.names and len(rows):
                names = sorted(varying.names)
                first, function = distinct([rows.columns[n] for n in names])
                points[number] = {n: rows.columns[n][first] for n in names}
                points[number][tail.name] -= tail.reference * tail.period
                function, count = function + count, count + len(first)
            functions.append(function)
        return points, np.concatenate(functions)

    def _edges(self, states: Array) -> tuple[Array, Array, Chain]:
        tail, level, slopes, moved, jumps = self.tail, self.tail.reference, [], [], []
        for rule, firing in zip(tail.instance.rules, self.firings, strict=True):
            slopes.append(slope := self._slope(dict(rule.do).get(tail.name), firing))
            levels = np.where(slope == -1, level, tail.level(firing.target))
            moved.append(replace(firing, target=tail.shifted(firing.target, level - levels)))
            jumps.append(np.where(slope == 0, levels - level, 0))
        chain = assemble(tail.instance, states, moved, [firing.rate for firing in moved])
        return np.concatenate(slopes), np.concatenate(jumps), chain

    def _slope(self, value: Expr | None, firing: Firing) -> Array:
        name, rows, tail = self.tail.name, firing.rows, self.tail
        if value is None or tree.split(value, "add", {name})[1] == tree.name(name):
            return np.zeros(len(rows))
        step = tail.reference * tail.period
        higher = rows.at(name, rows.columns[name] + step).values(value)
        return (higher - firing.target[:, tail.position]) / step - 1

    @functools.cached_property
    def varies(self) -> Array:
        """For each edge: does its rate still change above the horizon?"""
        tail, varies = self.tail, [False]
        for factor in self.factors:
            far = factor.columns | {
                tail.name: factor.columns[tail.name] + tail.reference * tail.period
            }
            varies += [degree(factor.formula, tail.name, far, tail.period) != 0] * len(
                far[tail.name]
            )
        return np.array(varies)[self.function]

    @functools.cached_property
    def blurred(self) -> int:
        """The last level whose edges differ at a far index, as in max(n - k, 0); or 0."""
        tail, instance = self.tail, self.tail.instance
        if not (rules := tuple(rule for rule in instance.rules if rule.endless)):
            return 0
        far = tail.states([tail.reference])
        shapes = rule_breakpoints(replace(instance, rules=rules), far, tail.name, self.cut)
        last = merged_breakpoints(shapes, tail.first_value(0))[-1] - tail.first_value(0)
        return int(last) // tail.period + 1 if last > tail.period * tail.horizon else 0

    @property
    def is_homogeneous(self) -> bool:
        return not self.varies.any() and bool(((self.slope == 0) | self.reset).all())

    def table(self, levels: Array) -> Array:
        """The functions of the level: a row for each of `levels`."""
        tail, blocks = self.tail, [self.backend.ones((len(levels), 1))]
        for factor in self.factors:
            columns = {name: column[None, :] for name, column in factor.columns.items()}
            columns[tail.name] = columns[tail.name] + tail.period * levels[:, None].astype(float)
            blocks.append(numbers(factor.formula, columns, self.backend))
        return np.hstack(blocks)

    def rates(self, level: int) -> Array:
        """The rate of each edge at one level, which may be too large an integer for a float."""
        tail, row = self.tail, [mpq(1)]
        for factor in self.factors:
            for point in zip(*(column.tolist() for column in factor.columns.values()), strict=True):
                state = dict(zip(factor.columns, map(int, point), strict=True))
                state[tail.name] += level * tail.period
                row.append(evaluate(factor.formula, state))
        return self.chain.graph.rate * self.backend.array(row)[self.function]

    def at(self, level: int) -> Chain:
        return self.chain.with_rates(self.tail.instance, self.rates(level))

    def mean_jumps(self) -> Array:
        """For a sketch: `jump`, but for a lump the mean of the jumps in it. It may be infinite."""
        tail, means, begin = self.tail, self.backend.array(self.jump), 0
        for rule, firing in zip(tail.instance.rules, self.firings, strict=True):
            lumps, value = np.flatnonzero(firing.kind == LOSSY), dict(rule.do).get(tail.name)
            if len(lumps) and value is not None:
                rows, index = firing.rows.take(lumps), rule.each[-1].name
                step = rows.at(index, rows.columns[index] + 1).values(value) - rows.values(value)
                known: dict[tuple[int, int], mpq] = {}
                for edge, masses, k, size in zip(
                    begin + lumps, rows.extra["series"], rows.columns[index], step, strict=True
                ):
                    if size and (key := (id(masses), int(k))) not in known:
                        known[key] = masses.excess(int(k)) / masses.excess(int(k), 0)
                    if size:
                        means[edge] += self.backend.number(known[key] * int(size) / tail.period)
            begin += len(firing.rate)
        return means
