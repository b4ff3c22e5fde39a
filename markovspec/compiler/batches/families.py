"""A family of rules written out: one row for each state and each value of its indices.

An unbounded index is written out until nothing changes any more, because the target is fixed, has
left the window or the guard is false; the masses from there on are lumped into one last row. Where
the masses become negligible sooner, the lump comes sooner and is marked as lossy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import gmpy2
import numpy as np

from markovspec.compiler.evaluation.arrays import distinct, integers, spread
from markovspec.compiler.evaluation.breakpoints import FARTHEST, Breakpoints, degree
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, to_float, tree
from markovspec.language.jumps import Range
from markovspec.solvers.graphs.graph import runs
from markovspec.support.limits import require
from markovspec_backends import Array, Backend

from .series import Series, series

PLAIN, LUMP, LOSSY = range(3)
LONG_FAMILY = 300  # members from which a binomial law is worth cutting to its band


@dataclass(frozen=True)
class TruncationSettings:
    """Where infinite things are cut: unbounded families, and the stages of a clock."""

    negligible: Any = 1e-20  # the share of the mass that may be lumped
    most: int = 256  # at most this many rows or stages, whatever the mass left
    caps: tuple[float, ...] | None = None  # the window's last value of each variable
    retired: Expr | None = None  # states within the caps that are left out all the same
    sketch: int = 0  # if positive, only this many rows beyond those that differ in form


@dataclass(frozen=True)
class Rows:
    """The rate of a row is `formula` at its columns, times its mass if there is one."""

    source: Array
    columns: dict[str, Array]
    formula: Expr
    extra: dict[str, Array] = field(default_factory=dict)  # kind, mass, number, series
    witnesses: Rows | None = None  # far indices, which are only checked

    def __len__(self) -> int:
        return len(self.source)

    def take(self, which: Array) -> Rows:
        if which.dtype == bool and which.all():
            return self
        which = np.flatnonzero(which) if which.dtype == bool else which
        columns, extra = ({k: v[which] for k, v in d.items()} for d in (self.columns, self.extra))
        return Rows(self.source[which], columns, self.formula, extra)

    def at(self, name: str, column: Array) -> Rows:
        return replace(self, columns=self.columns | {name: column})

    def values(self, expr: Expr) -> Array:
        return spread(expr, self.columns, len(self))

    def integers(self, expr: Expr) -> Array:
        return integers(expr, self.columns, len(self))


Report = Callable[[Rows, Array, Callable[[int], str]], None]  # rows, a mask, a row's complaint


def _repeat(rows: Rows, name: str, low: Array, counts: Array) -> tuple[Rows, Array]:
    total = float(counts.sum())
    require("states", total / 10, f'The family over "{name}"')
    require("memory", total * 32 * (len(rows.columns) + 5), f'The family over "{name}"')
    owner, place = runs(counts.astype(np.int64))
    return rows.take(owner).at(name, low[owner] + place), owner


def _ends(rows: Rows, index: Range, report: Report) -> tuple[Rows, list[Array]]:
    ends = [rows.integers(end) for end in index.ends]
    bad = np.isnan(sum(ends))
    report(rows, bad, lambda _: f'the range of "{index.name}" does not end at integers.')
    return rows.take(~bad), [end[~bad] for end in ends]


def write_out(
    instance: CoreInstance,
    rule: CoreRule,
    rows: Rows,
    cut: TruncationSettings,
    backend: Backend,
    report: Report,
) -> Rows:
    """The rows of `rule`, given one row for each state."""
    for index in rule.each:
        later = {other.name for other in rule.each} - set(rows.columns)
        for expr, op in ((rule.when, "and"), (rule.rate, "mul")):
            known = tree.split(expr, op, later)[0]
            if known not in (tree.TRUE, tree.ONE):
                rows = rows.take(rows.values(known) != 0)
        rows, ends = _ends(rows, index, report)
        if index.high is None and len(rows):
            return _Endless(instance, rule, rows, ends[0]).write_out(cut, backend)
        low, high = _band(rule, rows, ends, cut) if index is rule.each[-1] else (ends[0], ends[-1])
        rows, owner = _repeat(rows, index.name, low, np.maximum(high - low + 1, 0))
        if (low > ends[0]).any() or (high < ends[-1]).any():
            k = rows.columns[index.name]
            last = ((k == low[owner]) & (k > ends[0][owner])) | (
                (k == high[owner]) & (k < ends[1][owner])
            )
            rows = replace(rows, extra={"kind": last * LOSSY})
    return rows


def binomial_of(rule: CoreRule) -> Expr | None:
    """The binomial mass of the last index, if nothing else in the rate depends on that."""
    mass = tree.split(rule.rate, "mul", {rule.each[-1].name})[1] if rule.each else tree.ONE
    is_plain = mass.op == "binomial" and mass.args[0] == tree.name(rule.each[-1].name)
    return (
        mass if is_plain and all(mass.args[0].value not in x.names for x in mass.args[1:]) else None
    )


def _band(
    rule: CoreRule, rows: Rows, ends: list[Array], cut: TruncationSettings
) -> tuple[Array, Array]:
    """The ends of the last index, without the negligible tails of a binomial law (Bernstein)."""
    mass = binomial_of(rule)
    if mass is None or not cut.negligible or cut.sketch or rule.each[-1].name in rule.when.names:
        return ends[0], ends[-1]
    size, p, depth = (
        rows.values(mass.args[1]),
        rows.values(mass.args[2]),
        -float(gmpy2.log(cut.negligible)),
    )
    reach = np.sqrt(2 * depth * size * p * (1 - p)) + 2 * depth / 3 + 2
    banded = (size > LONG_FAMILY) & (ends[0] <= size * p + 1) & (size * p <= ends[-1]) & (reach > 0)
    low, high = np.floor(size * p - reach), np.ceil(size * p + reach)
    return np.where(banded, np.maximum(ends[0], low), ends[0]), np.where(
        banded, np.minimum(ends[-1], high), ends[-1]
    )


def mass_of(rule: CoreRule, variables: frozenset[str]) -> tuple[Expr, Expr, Expr]:
    """An unbounded family's rate as a factor and a mass, and the guard that is not in the mass."""
    name = rule.each[-1].name
    factor, mass = tree.split(rule.rate, "mul", {name})
    own, guard = tree.split(tree.split(rule.when, "and", {name})[1], "and", variables)
    return factor, mass if own == tree.TRUE else Expr("if", own, mass, tree.ZERO), guard


def guard_of(rule: CoreRule, variables: frozenset[str]) -> Expr:
    """The guard to test on rows. A lump stands for other indices, whose tests are in its mass."""
    if not rule.endless:
        return rule.when
    free = tree.split(rule.when, "and", {rule.each[-1].name})[0]
    return Expr("and", free, mass_of(rule, variables)[2])


class _Endless:
    def __init__(self, instance: CoreInstance, rule: CoreRule, rows: Rows, low: Array) -> None:
        self.instance, self.rule, self.rows, self.low = instance, rule, rows, low
        self.name = rule.each[-1].name
        self.factor, self.mass, self.guard = mass_of(rule, frozenset(instance.names))
        self.parts = [self.guard, *(value for _, value in rule.do)]

    def groups(self) -> Iterator[tuple[Series, Array]]:
        """The rows that share their masses."""
        names = sorted(self.mass.names - {self.name})
        columns = [self.rows.columns[name] for name in names]
        first, group = distinct(columns or [np.zeros(len(self.rows))])
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        for row, which in zip(first, members, strict=True):
            known = {n: tree.num(int(c[row])) for n, c in zip(names, columns, strict=True)}
            yield series(self.mass.substitute(known), self.name, int(self.low[which].min())), which

    def final(self, caps: tuple[float, ...] | None) -> tuple[Array, Array]:
        """For each row, the index from which all is the same; and whether its target moves on."""
        instance, shape = self.instance, Breakpoints(self.name, self.rows.columns).add(*self.parts)
        start = shape.beyond(self.low)
        here, following = self.rows.at(self.name, start), self.rows.at(self.name, start + 1)
        never, always = np.full(len(start), np.inf), np.ones(len(start), dtype=bool)
        if any(degree(part, self.name, here.columns, 1) not in (0, 1) for part in self.parts):
            return never, always
        steps, moving = never, ~always
        for variable, value in self.rule.do:
            place, target = instance.names.index(variable), here.values(value)
            slope, high = following.values(value) - target, instance.high[place]
            top = high if high is not None else caps[place] if caps else np.inf
            room = np.where(slope > 0, top - target, target - instance.low[place])
            needed = np.maximum(np.floor(room / np.where(slope == 0, 1, np.abs(slope))) + 1, 0)
            steps, moving = (
                np.fmin(steps, np.where(slope == 0, np.inf, needed)),
                moving | (slope != 0),
            )
        moving &= here.values(self.guard) != 0
        return start + np.where(moving, steps, 0), moving

    def sketched(self, length: int) -> Array:
        """`length` past the last breakpoint that does not depend on an unbounded variable."""
        names = (self.instance.names[place] for place in self.instance.unbounded)
        far = self.rows.columns | {name: np.full(len(self.rows), FARTHEST) for name in names}
        shape = Breakpoints(self.name, far).add(*self.parts)
        return shape.beyond(self.low, FARTHEST**0.5) + length * (shape.period or 1)

    def write_out(self, cut: TruncationSettings, backend: Backend) -> Rows:
        final, moving = self.final(cut.caps)
        last = np.minimum(final, self.sketched(cut.sketch or cut.most))
        groups, offset = list(self.groups()), np.zeros(len(last))
        table: list[Any] = []  # of each group: its masses, then its tail sums
        spans, owners = np.zeros(len(last)), np.empty(len(last), dtype=object)
        for masses, which in groups:
            if not cut.sketch:
                enough = masses.enough(self.low[which], cut.negligible, cut.most)
                last[which] = np.minimum(
                    final[which], np.where(enough < np.inf, enough, last[which])
                )
            length = max(int(last[which].max()), masses.horizon) - masses.first + masses.period + 1
            terms, sums = (part[:length] for part in masses.table(length))
            # A lump goes to a target that has mass of its own, and hides no invalid mass.
            used = np.array([i for i, term in enumerate(terms) if term != 0] + [length - 1])
            onward = used[np.searchsorted(used, last[which] - masses.first)] + masses.first
            last[which] = np.where(
                moving[which] | (last[which] < final[which]), onward, last[which]
            )
            if invalid := [i for i, term in enumerate(terms) if not term >= 0]:
                last[which] = np.maximum(last[which], invalid[0] + masses.first)
            offset[which], spans[which], owners[which] = len(table) - masses.first, length, masses
            table += terms + sums
        rows, owner = _repeat(self.rows, self.name, self.low, last - self.low + 1)
        is_last = rows.columns[self.name] == last[owner]
        entry = (rows.columns[self.name] + offset[owner] + is_last * spans[owner]).astype(np.int64)
        kind = is_last * np.where(last < final, LOSSY, LUMP)[owner]
        extra = {"kind": kind, "mass": np.array(list(map(to_float, table)))[entry]}
        if cut.sketch:
            extra["series"] = owners[owner]
        if not backend.bounded_range:
            # An exact back end converts later, as it may refuse a mass that no row has.
            extra["number"] = (backend.array(table) if backend.eps else np.array(table, object))[
                entry
            ]
        diverging = np.array([total == np.inf for total in table])[entry]
        extra["mass"][diverging] = -np.inf
        rows = Rows(rows.source, rows.columns, self.factor, extra)
        # At the final index of a lossy lump, a jump may leave its range.
        lumps = np.flatnonzero(kind == LOSSY)
        lumps = lumps[(final[owner[lumps]] < FARTHEST) & (extra["mass"][lumps] > 0)]
        if not len(lumps):
            return rows
        return replace(rows, witnesses=rows.take(lumps).at(self.name, final[owner[lumps]]))
