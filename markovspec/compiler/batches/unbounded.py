"""A family of rules with an unbounded index, such as batch arrivals, as finitely many rows.

The rate of member k is a factor times a mass m(k). The members are written out until nothing
changes any more with k: the target is fixed, or lies beyond the truncation, or the guard is false.
One last row, the *lump*, then gets the tail sum m(k) + m(k + 1) + ..., and nothing is lost. Where
the masses become negligible sooner, the lump comes sooner. It then shortens the longer jumps, and
is marked as lossy, so that the error control can weigh it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.core.model import CoreInstance
from markovspec.language.expressions import Expr, Number, to_float, tree
from markovspec.language.expressions.arrays import distinct
from markovspec.language.jumps import GuardedJump
from markovspec.large_levels import FARTHEST, Breakpoints, degree
from markovspec_backends import Array, Backend

from .rows import LOSSY, LUMP, Rows, TruncationSettings
from .series import Series, series


class RateParts(NamedTuple):
    """The rate of a family's member is `factor` times `mass`, where `guard` holds."""

    factor: Expr  # free of the last index
    mass: Expr  # 0 where a test of that index alone fails
    guard: Expr  # the tests that join that index with the state, as k <= n does


def mass_of(rule: GuardedJump, variables: frozenset[str]) -> RateParts:
    """The rate and the guard of a family, split by their dependence on its last index."""
    index = rule.each[-1].name
    factor, mass = tree.split(rule.rate, "mul", {index})
    tests_of_index = tree.split(rule.when, "and", {index})[1]
    of_index_alone, with_state = tree.split(tests_of_index, "and", variables)
    if of_index_alone != tree.TRUE:
        mass = Expr("if", of_index_alone, mass, tree.ZERO)
    return RateParts(factor, mass, with_state)


class _MassTable:
    """The masses and tail sums of several series in one list, and each row's place in it."""

    def __init__(self, row_count: int) -> None:
        self.entries: list[Number] = []  # of each series: its masses, then as many tail sums
        self.offset = np.zeros(row_count)  # the mass of member k is entries[offset + k]
        self.length = np.zeros(row_count)  # and its tail sum stands this much further on
        self.series = np.empty(row_count, dtype=object)

    def add(self, rows: Array, masses: Series, terms: list[Number], sums: list[Number]) -> None:
        self.offset[rows] = len(self.entries) - masses.first
        self.length[rows] = len(terms)
        self.series[rows] = masses
        self.entries += terms + sums


class UnboundedFamily:
    """The members of `rule` in each of `rows`, where its last index starts at `low`."""

    def __init__(self, instance: CoreInstance, rule: GuardedJump, rows: Rows, low: Array) -> None:
        self.instance = instance
        self.rule = rule
        self.rows = rows
        self.low = low
        self.index = rule.each[-1].name
        self.factor, self.mass, self.guard = mass_of(rule, frozenset(instance.names))
        self.effects = [self.guard, *(value for _, value in rule.do)]

    def write_out(self, cut: TruncationSettings, backend: Backend) -> Rows:
        """The rows of the members, of which the last in each state is a lump."""
        final, moves_on = self._final_index(cut.caps)
        last = np.minimum(final, self._past_changes_of_form(cut.sketch or cut.most))
        table = _MassTable(len(last))
        for masses, which in self._rows_by_series():
            if not cut.sketch:
                enough = masses.enough(self.low[which], cut.negligible, cut.most)
                enough = np.where(enough < np.inf, enough, last[which])
                last[which] = np.minimum(final[which], enough)
            length = max(int(last[which].max()), masses.horizon) - masses.first + masses.period + 1
            terms, sums = (column[:length] for column in masses.table(length))
            may_move = moves_on[which] | (last[which] < final[which])
            last[which] = _place_of_lump(last[which], may_move, terms, masses.first)
            table.add(which, masses, terms, sums)

        rows, old_row = self.rows.repeated(self.index, self.low, last - self.low + 1)
        k = rows.columns[self.index]
        is_lump = k == last[old_row]
        entry = (table.offset[old_row] + k + is_lump * table.length[old_row]).astype(np.int64)
        extra = _masses(table.entries, entry, backend)
        extra["kind"] = is_lump * np.where(last < final, LOSSY, LUMP)[old_row]
        if cut.sketch:
            extra["series"] = table.series[old_row]
        rows = Rows(rows.source, rows.columns, self.factor, extra)

        # A lossy lump hides the longest jumps, and those may leave a variable's range.
        hiding = np.flatnonzero(extra["kind"] == LOSSY)
        hiding = hiding[(final[old_row[hiding]] < FARTHEST) & (extra["mass"][hiding] > 0)]
        if not len(hiding):
            return rows
        return replace(rows, witnesses=rows.take(hiding).at(self.index, final[old_row[hiding]]))

    def _rows_by_series(self) -> Iterator[tuple[Series, Array]]:
        """Each series of masses, with the numbers of the rows that share it."""
        names = sorted(self.mass.names - {self.index})
        columns = [self.rows.columns[name] for name in names]
        examples, group = distinct(columns or [np.zeros(len(self.rows))])
        groups = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        for example, which in zip(examples, groups, strict=True):
            state = {name: tree.num(int(self.rows.columns[name][example])) for name in names}
            yield series(self.mass.substitute(state), self.index, int(self.low[which].min())), which

    def _final_index(self, caps: tuple[float, ...] | None) -> tuple[Array, Array]:
        """For each row, the index from which all members can be lumped without loss.

        It is infinite if there is none. The second array says where the target still moves with
        the index, but lies beyond the range of a variable or beyond its cap.
        """
        instance = self.instance
        regular = Breakpoints(self.index, self.rows.columns).add(*self.effects).beyond(self.low)
        here = self.rows.at(self.index, regular)
        following = self.rows.at(self.index, regular + 1)
        steps_to_leave = np.full(len(regular), np.inf)
        if any(degree(part, self.index, here.columns, 1) not in (0, 1) for part in self.effects):
            return steps_to_leave, np.ones(len(regular), dtype=bool)
        moves_on = np.zeros(len(regular), dtype=bool)
        for variable, value in self.rule.do:  # each is linear in the index from here on
            place = instance.names.index(variable)
            target = here.values(value)
            slope = following.values(value) - target
            top: float | None = instance.high[place]
            if top is None:
                top = caps[place] if caps else np.inf
            room = np.where(slope > 0, top - target, target - instance.low[place])
            steps = np.maximum(np.floor(room / np.where(slope == 0, 1, np.abs(slope))) + 1, 0)
            steps_to_leave = np.fmin(steps_to_leave, np.where(slope == 0, np.inf, steps))
            moves_on |= slope != 0
        moves_on &= here.values(self.guard) != 0
        return regular + np.where(moves_on, steps_to_leave, 0), moves_on

    def _past_changes_of_form(self, periods: int) -> Array:
        """For each row, the index so many periods past the last change in the rule's form.

        A change that moves with an unbounded variable, as that of max(n - k, 0), does not count.
        To tell, those variables are set very high, which takes such a change along.
        """
        unbounded = (self.instance.names[place] for place in self.instance.unbounded)
        high = self.rows.columns | {name: np.full(len(self.rows), FARTHEST) for name in unbounded}
        changes = Breakpoints(self.index, high).add(*self.effects)
        return changes.beyond(self.low, below=FARTHEST**0.5) + periods * (changes.period or 1)


def _place_of_lump(last: Array, may_move: Array, terms: list[Number], first: int) -> Array:
    """The index of each lump, moved on from `last` where it must be. `terms` begin at `first`.

    A lump must not open a jump that the family does not have, so it moves to a member with a mass
    of its own. And it must not hide an invalid mass, which is to be reported with its index.
    """
    with_mass = np.array([i for i, term in enumerate(terms) if term != 0] + [len(terms) - 1])
    onward = with_mass[np.searchsorted(with_mass, last - first)] + first
    last = np.where(may_move, onward, last)
    invalid = next((i for i, term in enumerate(terms) if not term >= 0), None)
    return last if invalid is None else np.maximum(last, invalid + first)


def _masses(entries: list[Number], entry: Array, backend: Backend) -> dict[str, Array]:
    """The masses `entries[entry]`, as floats and, if those do not do, in the back end's numbers.

    An infinite sum gets the float -inf, so that it is reported as a negative rate is.
    """
    floats = np.array([-np.inf if value == np.inf else to_float(value) for value in entries])
    masses = {"mass": floats[entry]}
    if not backend.bounded_range:
        # The exact back end converts later, as it may refuse a mass that no row has.
        numbers = backend.array(entries) if backend.eps else np.array(entries, object)
        masses["number"] = numbers[entry]
    return masses
