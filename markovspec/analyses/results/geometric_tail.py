"""The levels above a boundary, where each follows from those below by a fixed recurrence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from markovspec.analyses.truncation.far_terms import hidden_error, periodic_error
from markovspec.analyses.truncation.giving_up import check_divergence, out_of_reach
from markovspec.analyses.truncation.tail_error import level_tail_error
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.transitions import columns_of
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence
from markovspec_backends import Array, Multiprecision, Number

from .probabilities import StateProbabilities
from .quantities import Quantity

Sums = tuple[
    Any, Any, float, Any
]  # of the terms and their sizes; rounding in eps; truncation error


def grid_columns(tail: Tail, first: int, count: int) -> dict[str, Array]:
    """The variables over `count` levels from `first` on, and over the phases."""
    columns = {k: v[None, :] for k, v in columns_of(tail.instance, tail.phases).items()}
    own = columns[tail.name] if tail.period > 1 else columns[tail.name][:, :1]
    return columns | {
        tail.name: own + tail.period * np.arange(first, first + count, dtype=float)[:, None]
    }


@dataclass
class GeometricTail:
    """The levels from `first` on. `spread` turns vectors of the recurrence into weights."""

    tail: Tail
    first: int
    recurrence: Recurrence
    spread: Callable[[Array], tuple[Array, Array | None]]
    error: float  # of the recurrence's matrices, in units of eps
    reach: int  # the longest jump down
    factor: Any = 1
    _tables: dict[int, StateProbabilities] = field(default_factory=dict)

    def _table(self, begin: int, vectors: Array) -> StateProbabilities:
        columns = grid_columns(self.tail, self.first + begin, len(vectors))
        return StateProbabilities(columns, *self.spread(vectors * self.factor))

    def table(self, count: int) -> StateProbabilities:
        if count not in self._tables:
            self._tables = {count: self._table(0, self.recurrence.vectors(count))}
        return self._tables[count]

    def sums(self, quantity: Quantity, cut: TruncationSettings, tol: Number, below: Number) -> Sums:
        tail, backend, instance = self.tail, self.recurrence.backend, self.tail.instance
        marks = quantity.breakpoints(instance, tail.position, tail.phases)
        highest = (marks.max(initial=tail.first_value(0)) - tail.first_value(0)) // tail.period
        irregular = max(int(highest) + 1 + self.reach * quantity.after - self.first, 0)
        far = tail.states([self.first + irregular + 1])
        degree = quantity.degree(instance, tail.position, far, tail.period)
        clocked, count, ratios = quantity.is_clocked, 256, []
        if degree == 0 and irregular > 2 * count and (sums := self._steps(quantity, cut, marks)):
            return sums
        while True:
            closed = degree is not None and irregular <= 2 * count
            count = irregular if closed else count
            total = size = backend.zero
            if count:
                table = self.table(count)
                found = quantity.values(instance, table.columns, cut, backend)
                found = table.checked(found, clocked, quantity.label, backend)
                total, size = table.sums(found, clocked)
            units = (self.error + 4) * (count + self.recurrence.condition * (1 + (degree or 0)))
            if closed and degree is not None:
                more = self._polynomial(quantity, cut, count, degree)
                return total + more[0], size + more[1], units, 0
            edge = level_tail_error(table, found, clocked, backend)
            error, mass = edge.error, level_tail_error(table, backend.ones(()), clocked, backend)
            if irregular > count - 2 * edge.length:
                error += hidden_error(
                    quantity,
                    instance,
                    tail.position,
                    tail.phases,
                    marks,
                    tail.first_value(self.first + count),
                    tail.period,
                    mass,
                )
            last = tail.states([self.first + count])
            error += periodic_error(quantity, instance, tail.position, last, tail.period, mass)
            if error > edge.error:
                edge = replace(edge, ratio=max(edge.ratio, mass.ratio))
            if error <= tol * (size + below):
                return total, size, units, error
            ratios.append(edge.ratio if irregular < count and mass.ratio < 0.5 else 0)
            check_divergence(quantity.label, ratios, count)
            if len(ratios) > 3 and count > 16_000 and 0 < 0.9 * ratios[-3] < ratios[-1] < 1:
                raise out_of_reach(quantity.label, error / (size + below))
            steps = 1.1 * replace(edge, error=error).distance(tol * (size + below)) + edge.length
            count += int(min(max(steps, count / 6), 3 * count)) + 1

    def _steps(self, quantity: Quantity, cut: TruncationSettings, marks: Array) -> Sums | None:
        """The sums for a quantity that is constant between its breakpoints, however far out."""
        tail, recurrence, instance = self.tail, self.recurrence, self.tail.instance
        if quantity.rule is not None or recurrence.depth * recurrence.size > 64 or len(marks) > 60:
            return None
        levels = (marks - tail.first_value(self.first)) // tail.period
        starts = np.unique(np.maximum([0, *levels, *(levels + 1)], 0))
        middles = (starts[:-1] + np.diff(starts) // 2)[np.diff(starts) > 1]
        if (
            quantity.degree(instance, tail.position, tail.states(self.first + middles), tail.period)
            != 0
        ):
            return None
        columns = grid_columns(tail, self.first, 1)
        columns[tail.name] = columns[tail.name] + tail.period * starts[:, None]
        table = StateProbabilities(
            columns, *self.spread(recurrence.stretches(starts) * self.factor)
        )
        backend = recurrence.backend
        found = quantity.values(instance, columns, cut, backend)
        found = table.checked(found, False, quantity.label, backend)
        total, size = table.sums(found, False)
        # An error in the matrices acts once for each level on the way.
        way = table.sums(np.abs(found) * starts[:, None].astype(backend.dtype), False)[0]
        return total, size, (self.error + 4) * (float(way / (size or 1)) + recurrence.condition), 0

    def _polynomial(
        self, quantity: Quantity, cut: TruncationSettings, begin: int, degree: int
    ) -> tuple[Any, Any]:
        """The sums over all levels from `begin` on, by Newton's forward differences."""
        backend, instance = self.recurrence.backend, self.tail.instance
        table, clocked = (
            self._table(begin, self.recurrence.moments(begin, degree)),
            quantity.is_clocked,
        )
        # Differences cancel, so they are taken with more digits.
        wide = Multiprecision(getattr(backend, "digits", 10) + 10 * degree) if degree else backend
        with wide.context():
            found = quantity.values(instance, table.columns, cut, wide)
            found = np.broadcast_to(
                table.checked(found, clocked, quantity.label, wide), table.time.shape
            )
            differences = np.array(
                [np.diff(found[: r + 1], r, axis=0)[0] for r in range(degree + 1)]
            )
        return table.sums(backend.array(differences), clocked)
