"""The high levels of a model with one unbounded variable, where the rules keep their form.

The states are grouped into levels by the value of that variable. The rest of a state is its phase.
From some level on, every level has the same phases and the same transitions, called edges; only
their rates may still depend on the level. That part of the state space is the `Tail`. It is what a
level-dependent quasi-birth-death process, or a chain of M/G/1 or GI/M/1 type, has beyond its
boundary (Neuts; Latouche and Ramaswami).

`RepeatingBlocks` lists the edges of one such level. The rate of each is a constant times one of a
few functions of the level, so the blocks of any level follow from a row of function values.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.batches.rows import LOSSY, TruncationSettings
from markovspec.compiler.batches.series import Series
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import assemble
from markovspec.compiler.states.transitions import Firing, Transitions
from markovspec.core.model import CoreInstance
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.language.expressions.arrays import distinct, numbers
from markovspec.large_levels import Term, degree, leading_terms, power_of_level
from markovspec_backends import Array, Backend

from .rule_breakpoints import is_step, merged_breakpoints, raised_by, rule_breakpoints

Layout = TypeVar("Layout")

LEAST_REFERENCE = 1 << 20  # above the longest jump down that is written out, so none is cut short


@dataclass(frozen=True)
class Tail:
    """Level l holds the values low + l * period, ..., low + (l + 1) * period - 1 of a variable.

    From level `settled` on, each level has the same `phases`, given as states of level 0. Above
    it each has the same edges too, and above `horizon` no rate changes its form. Only the
    `far_breakpoints`, which few models have, lie beyond all this.
    """

    instance: CoreInstance
    position: int  # of the unbounded variable, among all
    period: int
    phases: Array
    settled: int
    breakpoints: Array  # the levels at which a rule changes its form
    # The same for levels too high to be listed, as that of the rate 1 + 5 * (n > 10**18).
    far_breakpoints: tuple[int, ...] = ()
    layouts: dict[Hashable, Any] = field(default_factory=dict)  # see `layout`

    @property
    def name(self) -> str:
        return self.instance.names[self.position]

    @property
    def horizon(self) -> int:
        return int(self.breakpoints.max(initial=self.settled))

    @property
    def reference(self) -> int:
        """A level beyond the horizon, at which the edges are read off."""
        return max(LEAST_REFERENCE, 4 * self.horizon)

    def level(self, states: Array) -> Array:
        return (states[:, self.position] - self.instance.low[self.position]) // self.period

    def first_value(self, level: int) -> int:
        """The least value that the unbounded variable has in a level."""
        return self.instance.low[self.position] + level * self.period

    def shifted(self, states: Array, levels: Array | int) -> Array:
        """The same phases, that many levels higher."""
        states = states.copy()
        states[:, self.position] += levels * self.period
        return states

    def states(self, levels: Sequence[int] | Array) -> Array:
        """All the states of these levels, level by level."""
        phases = np.tile(self.phases, (len(levels), 1))
        return self.shifted(phases, np.repeat(levels, len(self.phases)))

    def grouped(self, count: int) -> Tail:
        """The same tail, with `count` levels as one."""
        return replace(
            self,
            period=self.period * count,
            phases=self.states(range(count)),
            settled=-(-self.settled // count) + 1,
            breakpoints=np.unique(self.breakpoints // count + 1),
            far_breakpoints=tuple(sorted({level // count for level in self.far_breakpoints})),
            layouts={},
        )

    def seen_from(self, level: int) -> Tail:
        """A tail whose reference level has the guards and rates that this one has at `level`."""
        instance = raised_by(self.instance, {self.name: (level - self.reference) * self.period})
        return replace(self, instance=instance, far_breakpoints=(), layouts={})

    def layout(self, key: Hashable, find: Callable[[], Layout]) -> Layout:
        """Something that depends on the edges but not on their rates, and is found only once.

        It is shared by all parameter values that give the same edges. Those of an unbounded family
        depend on where it is cut, so with such a family nothing is kept.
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
    def high_level(self) -> RepeatingBlocks:
        """The edges of a high level in floats, with each unbounded family cut very short."""
        return self.pattern(TruncationSettings(sketch=self.period), FLOATS)


@dataclass(frozen=True)
class Factor:
    """An expression that varies with the level: one function for each row of `columns`.

    The column of the unbounded variable has its value in level 0.
    """

    formula: Expr
    columns: dict[str, Array]
    name: str  # of the unbounded variable
    period: int

    def __len__(self) -> int:
        return len(self.columns[self.name])

    def at_level(self, level: int) -> dict[str, Array]:
        """The columns in that level."""
        return self.columns | {self.name: self.columns[self.name] + level * self.period}

    def in_levels(self) -> tuple[Expr, dict[str, Array]]:
        """The formula with `name` standing for the level itself, and its other columns."""
        columns = dict(self.columns)
        offsets = columns.pop(self.name)
        value = tree.times(tree.num(self.period), tree.name(self.name))
        if offsets.min() < offsets.max():
            offset_name = f"{self.name} in level 0"
            columns[offset_name] = offsets
            value = Expr("add", value, tree.name(offset_name))
        elif offsets[0]:
            value = Expr("add", value, tree.num(int(offsets[0])))
        return self.formula.substitute({self.name: value}), columns

    def leading_terms(self) -> list[Term]:
        """For each function, the term to which it is asymptotic as the level grows."""
        formula, columns = self.in_levels()
        return leading_terms(formula, self.name, columns, len(self))


class Lump(NamedTuple):
    """An edge that stands for all members of a family from the index `first` on."""

    edge: int
    masses: Series
    first: int
    step: int  # by how much each further member moves the unbounded variable


class RepeatingBlocks:
    """Edges between phases. The states after the phases are the targets of jumps to a fixed level.

    The rate of an edge is its rate in `chain`, times column `function` of `table`; column 0 is the
    constant 1. The edge changes the level by `jump`, plus `slope` times the level: the slope is -1
    for a jump to a fixed level, a `reset`.
    """

    def __init__(self, tail: Tail, cut: TruncationSettings, backend: Backend) -> None:
        self.tail = tail
        self.cut = cut
        self.backend = backend
        states = tail.states([tail.reference])
        self.transitions = Transitions(tail.instance, states, cut, backend)
        self.firings = self.transitions.firings  # one for each rule
        constant_rates = []
        varying_parts = []
        for firing in self.firings:
            constant_part, varying_part = tree.split(firing.rows.formula, "mul", {tail.name})
            constant_rates.append(firing.numbers(backend, constant_part))
            varying_parts.append(varying_part)
        arguments, self.function = tail.layout("functions", lambda: self._arguments(varying_parts))
        self.factors = [self._factor(varying_parts[rule], arguments[rule]) for rule in arguments]
        self.slope, self.jump, chain = tail.layout("edges", lambda: self._edges(states))
        self.reset = self.slope == -1
        self.chain = chain.with_rates(tail.instance, np.concatenate(constant_rates))

    def _factor(self, formula: Expr, columns: dict[str, Array]) -> Factor:
        return Factor(formula, columns, self.tail.name, self.tail.period)

    def _arguments(self, formulas: list[Expr]) -> tuple[dict[int, dict[str, Array]], Array]:
        """Given a formula for each rule: for each that reads the level, the distinct rows of its
        arguments; and for each edge the number of its row among all, from 1, or else 0."""
        tail = self.tail
        arguments = {}
        numbers_by_rule = []
        next_number = 1
        for rule, (firing, formula) in enumerate(zip(self.firings, formulas, strict=True)):
            columns = firing.rows.columns
            if tail.name not in formula.names or not len(firing.rows):
                numbers_by_rule.append(np.zeros(len(firing.rate), dtype=np.int64))
                continue
            names = sorted(formula.names)
            first, row = distinct([columns[name] for name in names])
            arguments[rule] = {name: columns[name][first] for name in names}
            arguments[rule][tail.name] -= tail.reference * tail.period
            numbers_by_rule.append(row + next_number)
            next_number += len(first)
        return arguments, np.concatenate(numbers_by_rule)

    def _edges(self, states: Array) -> tuple[Array, Array, Chain]:
        """The slopes, the jumps, and the chain in which the targets are moved back to the level."""
        tail = self.tail
        level = tail.reference
        slopes = []
        jumps = []
        within_level = []
        for rule, firing in zip(tail.instance.rules, self.firings, strict=True):
            slope = self._slope(dict(rule.do).get(tail.name), firing)
            target_levels = np.where(slope == -1, level, tail.level(firing.target))
            target = tail.shifted(firing.target, level - target_levels)
            within_level.append(replace(firing, target=target))
            slopes.append(slope)
            jumps.append(np.where(slope == 0, target_levels - level, 0))
        rates = [firing.rate for firing in within_level]
        chain = assemble(tail.instance, states, within_level, rates)
        return np.concatenate(slopes), np.concatenate(jumps), chain

    def _slope(self, value: Expr | None, firing: Firing) -> Array:
        """For each edge of a rule that assigns `value`, how its jump grows with the level.

        For a target that is not linear in the level, this is the slope of a chord.
        """
        tail = self.tail
        rows = firing.rows
        if value is None or is_step(value, tail.name):
            return np.zeros(len(rows))
        distance = tail.reference * tail.period
        higher_target = rows.at(tail.name, rows.columns[tail.name] + distance).values(value)
        return (higher_target - firing.target[:, tail.position]) / distance - 1

    def _is_constant(self, factor: Factor) -> bool:
        far = factor.at_level(self.tail.reference)
        return degree(factor.formula, self.tail.name, far, self.tail.period) == 0

    @functools.cached_property
    def varies(self) -> Array:
        """For each edge: does its rate still change above the horizon?"""
        by_function = [False]
        for factor in self.factors:
            by_function += [not self._is_constant(factor)] * len(factor)
        return np.array(by_function)[self.function]

    @functools.cached_property
    def blurred(self) -> int:
        """The last level whose edges differ at a far index, as in max(n - k, 0); or 0."""
        tail = self.tail
        families = [number for number, rule in enumerate(tail.instance.rules) if rule.endless]
        if not families:
            return 0
        states = tail.states([tail.reference])
        changes = rule_breakpoints(tail.instance.only_rules(families), states, tail.name, self.cut)
        last = merged_breakpoints(changes, tail.first_value(0))[-1] - tail.first_value(0)
        return int(last) // tail.period + 1 if last > tail.period * tail.horizon else 0

    @property
    def is_homogeneous(self) -> bool:
        """Do all levels above the horizon have the same blocks?"""
        has_plain_jumps = bool(((self.slope == 0) | self.reset).all())
        return has_plain_jumps and not self.varies.any() and not self.tail.far_breakpoints

    def table(self, levels: Array) -> Array:
        """The functions of the level: a row for each of `levels`."""
        tail = self.tail
        blocks = [self.backend.ones((len(levels), 1))]
        for factor in self.factors:
            columns = {name: column[None, :] for name, column in factor.columns.items()}
            columns[tail.name] = columns[tail.name] + tail.period * levels[:, None].astype(float)
            blocks.append(numbers(factor.formula, columns, self.backend))
        return np.hstack(blocks)

    def rates(self, level: int) -> Array:
        """The rate of each edge at one level, which may be too large an integer for a float."""
        tail = self.tail
        functions = [mpq(1)]
        for factor in self.factors:
            for row in zip(*(column.tolist() for column in factor.columns.values()), strict=True):
                state = dict(zip(factor.columns, map(int, row), strict=True))
                state[tail.name] += level * tail.period
                functions.append(evaluate(factor.formula, state))
        return self.chain.graph.rate * self.backend.array(functions)[self.function]

    def at(self, level: int) -> Chain:
        """The edges with their rates at one level."""
        return self.chain.with_rates(self.tail.instance, self.rates(level))

    @functools.cached_property
    def function_terms(self) -> list[Term]:
        """The leading term of each function as the level grows. Raises `Unknown`."""
        terms = [Term(mpq(1), power_of_level(0))]
        for factor in self.factors:
            terms += factor.leading_terms()
        return terms

    def rate_terms(self) -> list[Term | None]:
        """The leading term of each edge's rate, as a function of the level; None if it ends as 0.

        Raises `Unknown` if one of them cannot be derived.
        """
        terms = [self.function_terms[function] for function in self.function.tolist()]
        pairs = zip(terms, self.chain.graph.rate.tolist(), strict=True)
        return [term.scaled(mpq(rate)) if term.coefficient else None for term, rate in pairs]

    def long_jump_terms(self) -> tuple[list[Term], Array]:
        """The leading terms of the jumps that grow with the level, in levels; and for each edge
        the number of its term, or 0 if it has no `slope`. Raises `Unknown`."""
        tail = self.tail
        level = tree.name(tail.name)
        jumps = []
        for number, rule in enumerate(tail.instance.rules):
            grows = self.slope[self.chain.rule == number].any()
            change = tree.minus(dict(rule.do).get(tail.name, level), level)
            jumps.append(tree.divide(change, tree.num(tail.period)) if grows else tree.ZERO)
        arguments, term_number = self._arguments(jumps)
        terms = [Term(mpq(0), power_of_level(0))]
        for number, columns in arguments.items():
            terms += self._factor(jumps[number], columns).leading_terms()
        return terms, np.where(self.slope == 0, 0, term_number)

    def lumps(self) -> list[Lump]:
        """The lumps whose members differ in their jumps. The cut must be that of `high_level`."""
        lumps = []
        first_edge = 0
        for rule, firing in zip(self.tail.instance.rules, self.firings, strict=True):
            places = np.flatnonzero(firing.kind == LOSSY)
            value = dict(rule.do).get(self.tail.name)
            if len(places) and value is not None:
                rows = firing.rows.take(places)
                index = rule.each[-1].name
                steps = rows.at(index, rows.columns[index] + 1).values(value) - rows.values(value)
                for edge, masses, first, step in zip(
                    first_edge + places,
                    rows.extra["series"],
                    rows.columns[index],
                    steps,
                    strict=True,
                ):
                    if step:
                        lumps.append(Lump(int(edge), masses, int(first), int(step)))
            first_edge += len(firing.rate)
        return lumps

    def excess_moments(self, order: int) -> Array:
        """For each edge, the moment of that order of its jump minus `jump`, in levels.

        It is zero except for a lump, where it may be infinite.
        """

        @functools.cache
        def of_index(masses: Series, first: int) -> mpq:
            return masses.excess(first, order) / masses.excess(first, 0)

        moments = self.backend.zeros(len(self.jump))
        for edge, masses, first, step in self.lumps():
            scale = mpq(step, self.tail.period) ** order
            moments[edge] = self.backend.number(of_index(masses, first) * scale)
        return moments

    def mean_jumps(self) -> Array:
        """`jump`, but for a lump the mean of the jumps in it. That may be infinite."""
        jumps = self.backend.array(self.jump)
        return jumps + self.excess_moments(1) if self.tail.instance.has_batches else jumps
