"""Means over a matrix-geometric tail: the levels above a boundary, of which there is no last.

The vector of level n follows from those below it, x_n = x_(n-1) R_1 + ... + x_(n-K) R_K (Neuts for
K = 1, and Ramaswami's recursion for more). The sum of a quantity f over all these levels is taken
in one of three ways:

- If f is a polynomial in the level from some level on, Newton's forward differences turn the rest
  into the binomial moments sum C(n, r) x_n, which have closed forms.
- If f is constant between break points that lie far out, each run of levels is summed by squaring.
- Otherwise levels are added until the terms that are left, by extrapolation, do not matter.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovspec.analyses.truncation.far_terms import Cut, with_far_terms
from markovspec.analyses.truncation.giving_up import check_divergence, out_of_reach
from markovspec.analyses.truncation.tail_error import TailError, level_tail_error
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.transitions import columns_of
from markovspec.large_levels import Breakpoints
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence
from markovspec_backends import Array, Multiprecision, Number

from .probabilities import StateProbabilities
from .quantities import Quantity

FIRST_LEVELS = 256  # that are summed one by one; fewer would take no less time
STEP_ROUNDINGS = 4  # of one step of the recurrence, beside the error of its matrices
MOST_SQUARED = 64  # rows of a matrix, and break points, for which squaring beats the recurrence
SLOW_LEVELS = 16_000  # by which terms that keep their ratio from stretch to stretch are a power law
GUARD_DIGITS = 10  # for each order of a difference, which cancels


class TailSums(NamedTuple):
    """The sum of a quantity's terms over the tail, and that of their absolute values."""

    value: Number
    size: Number
    roundings: float  # the relative error, in units of the working precision
    error: Number = 0  # by the levels that were left out


def grid_columns(tail: Tail, first: int, count: int) -> dict[str, Array]:
    """The variables on a grid: a row for each of `count` levels from `first` on, and a column for
    each phase. An array has length 1 along an axis on which it does not vary."""
    columns = {name: row[None, :] for name, row in columns_of(tail.instance, tail.phases).items()}
    in_level_0 = columns[tail.name] if tail.period > 1 else columns[tail.name][:, :1]
    levels = np.arange(first, first + count, dtype=float)[:, None]
    return columns | {tail.name: in_level_0 + tail.period * levels}


@dataclass
class GeometricTail:
    """The levels of `tail` from `first` on. Here they are counted from 0."""

    tail: Tail
    first: int
    recurrence: Recurrence
    by_state: Callable[[Array], tuple[Array, Array | None]]  # a vector's times and clock firings
    error: float  # of the recurrence's matrices, in units of the working precision
    reach: int  # the longest jump down, in levels
    factor: Number = 1  # that normalizes the vectors
    _tables: dict[int, StateProbabilities] = field(default_factory=dict)

    def _weights(self, begin: int, vectors: Array) -> StateProbabilities:
        """The `vectors` as weights of the levels from `begin` on."""
        columns = grid_columns(self.tail, self.first + begin, len(vectors))
        return StateProbabilities(columns, *self.by_state(vectors * self.factor))

    def table(self, count: int) -> StateProbabilities:
        """The probabilities of the first `count` levels."""
        if count not in self._tables:
            self._tables = {count: self._weights(0, self.recurrence.vectors(count))}
        return self._tables[count]

    def by_phase(self) -> StateProbabilities:
        """The probability of each phase, summed over all levels, as if it lay in the first."""
        return self._weights(0, self.recurrence.moments(0, 0))

    def table_of_all_but(self, negligible: float, most: float) -> StateProbabilities:
        """Levels whose upper half has a `negligible` mass, or that hold about `most` states."""
        count = 64
        table = self.table(count)
        while table.time[count // 2 :].sum() > negligible and table.time.size < most:
            count *= 2
            table = self.table(count)
        return table

    def sums(
        self, quantity: Quantity, cut: TruncationSettings, tol: Number, below: Number
    ) -> TailSums:
        """The sums over all levels, with an error of at most `tol` times the whole mean's size.

        `below` is the size of the terms under the tail. Raises `AccuracyError` if they diverge.
        """
        tail = self.tail
        marks = np.zeros(0, dtype=np.int64)
        is_listed = True  # are all break points known, and within reach?
        if tail.name in quantity.expr.names and quantity.expr.op != "name":
            shape = Breakpoints(tail.name, columns_of(tail.instance, tail.phases)).add(
                quantity.expr
            )
            marks = shape.breakpoints()
            is_listed = not shape.far()
        last_mark = int(marks.max(initial=tail.first_value(0)) - tail.first_value(0)) // tail.period
        irregular = max(last_mark + 1 + self.reach * quantity.after - self.first, 0)
        degree = None
        if is_listed:
            regular_states = tail.states([self.first + irregular + 1])
            degree = quantity.degree(tail.instance, tail.position, regular_states, tail.period)
        if degree == 0 and irregular > 2 * FIRST_LEVELS:
            sums = self._by_squaring(quantity, cut, marks)
            if sums is not None:
                return sums
        count = FIRST_LEVELS
        ratios: list[Number] = []
        while degree is None or irregular > 2 * count:
            table = self.table(count)
            values = self._values(quantity, table, cut)
            value, size = table.sums(values, quantity.is_clocked)
            rest, mass = self._rest(quantity, table, values, size + below)
            allowed = tol * (size + below)
            if rest.error <= allowed:
                return TailSums(value, size, self._roundings(count, degree or 0), rest.error)
            # Terms that rise prove nothing while the mass itself is slow to fall.
            ratios.append(rest.ratio if irregular < count and mass.ratio < 0.5 else 0)
            check_divergence(quantity.label, ratios, count)
            if len(ratios) > 3 and count > SLOW_LEVELS and 0 < 0.9 * ratios[-3] < ratios[-1] < 1:
                raise out_of_reach(quantity.label, rest.error / (size + below))
            more = 1.1 * rest.distance(allowed) + rest.length
            count += int(min(max(more, count / 6), 3 * count)) + 1
        value, size = self._of_polynomial(quantity, cut, irregular, degree)
        if irregular:
            table = self.table(irregular)
            first_sums = table.sums(self._values(quantity, table, cut), quantity.is_clocked)
            value += first_sums.value
            size += first_sums.size
        return TailSums(value, size, self._roundings(irregular, degree))

    def _roundings(self, levels: int, degree: int) -> float:
        """The error of `levels` steps of the recurrence, and of a closed form for the rest."""
        return (self.error + STEP_ROUNDINGS) * (levels + self.recurrence.condition * (1 + degree))

    def _values(
        self, quantity: Quantity, table: StateProbabilities, cut: TruncationSettings
    ) -> Array:
        backend = self.recurrence.backend
        values = quantity.values(self.tail.instance, table.columns, cut, backend)
        return table.checked(values, quantity.is_clocked, quantity.label, backend)

    def _rest(
        self, quantity: Quantity, table: StateProbabilities, values: Array, size: Number
    ) -> tuple[TailError, TailError]:
        """What the levels above `table` add to the sum of its `values`, and to the mass."""
        tail, backend = self.tail, self.recurrence.backend
        extrapolate = functools.partial(level_tail_error, table, clocked=False, backend=backend)
        cut = Cut(
            tail.instance,
            tail.position,
            last=tail.first_value(self.first + table.shape[0]) - 1,
            step=tail.period,
            states=tail.phases,
            tops={},
            mass=extrapolate(backend.ones(())),
            columns=table.columns,
            extrapolate=extrapolate,
            backend=backend,
        )
        extrapolated = level_tail_error(table, values, quantity.is_clocked, backend)
        return with_far_terms(extrapolated, quantity.formulas(tail.instance), cut, size), cut.mass

    def _by_squaring(
        self, quantity: Quantity, cut: TruncationSettings, marks: Array
    ) -> TailSums | None:
        """The sums of a quantity that is constant between its break points `marks`, or None."""
        tail, recurrence = self.tail, self.recurrence
        is_small = max(recurrence.depth * recurrence.size, len(marks)) <= MOST_SQUARED
        if quantity.rule is not None or not is_small:
            return None
        levels = (marks - tail.first_value(self.first)) // tail.period
        starts = np.unique(np.maximum([0, *levels, *(levels + 1)], 0))
        lengths = np.diff(starts)
        middles = tail.states(self.first + (starts[:-1] + lengths // 2)[lengths > 1])
        if quantity.degree(tail.instance, tail.position, middles, tail.period) != 0:
            return None
        columns = grid_columns(tail, self.first, 1)
        columns[tail.name] = columns[tail.name] + tail.period * starts[:, None]
        runs = StateProbabilities(
            columns, *self.by_state(recurrence.stretches(starts) * self.factor)
        )
        values = self._values(quantity, runs, cut)
        value, size = runs.sums(values, False)
        # An error in the matrices acts once for each level on the way.
        heights = np.abs(values) * starts[:, None].astype(recurrence.backend.dtype)
        mean_level = float(runs.sums(heights, False).value / (size or 1))
        roundings = (self.error + STEP_ROUNDINGS) * (mean_level + recurrence.condition)
        return TailSums(value, size, roundings)

    def _of_polynomial(
        self, quantity: Quantity, cut: TruncationSettings, begin: int, degree: int
    ) -> tuple[Number, Number]:
        """The sums over all levels from `begin` on, where the quantity has this `degree`.

        With f(begin + n) = sum over r of C(n, r) times the r-th forward difference of f, each
        difference is weighted by the binomial moment of that order.
        """
        backend, clocked = self.recurrence.backend, quantity.is_clocked
        moments = self._weights(begin, self.recurrence.moments(begin, degree))
        wide = backend
        if degree:
            wide = Multiprecision(getattr(backend, "digits", 10) + GUARD_DIGITS * degree)
        with wide.context():
            values = quantity.values(self.tail.instance, moments.columns, cut, wide)
            values = moments.checked(values, clocked, quantity.label, wide)
            values = np.broadcast_to(values, moments.shape)
            differences = [np.diff(values[: r + 1], r, axis=0)[0] for r in range(degree + 1)]
        return moments.sums(backend.array(np.array(differences)), clocked)
