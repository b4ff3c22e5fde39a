"""A stationary distribution at one truncation, and the mean of a quantity under it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.far_terms import (
    far_states,
    far_values,
    hidden_error,
    periodic_error,
)
from markovspec.analyses.truncation.tail_error import (
    TailError,
    TruncationBoundary,
    level_tail_error,
)
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import unique_states
from markovspec.language.instance import Instance
from markovspec_backends import Array, Backend, Number

from .geometric_tail import GeometricTail
from .probabilities import StateProbabilities
from .quantities import MASS, Quantity


@dataclass
class Solution:
    instance: Instance
    backend: Backend
    cut: TruncationSettings
    method: str
    tables: list[StateProbabilities]  # a list of states, and perhaps a grid of levels by phases
    residual: Callable[[], float]
    levels: int
    extent: Extent
    boundaries: tuple[TruncationBoundary, ...] = ()
    tail: Tail | None = None  # if the last table is a grid that ends at the truncation level
    geometric: GeometricTail | None = None
    stages: int = 1
    chain: Chain | None = None  # if all states were written out

    def normalized(self) -> Solution:
        mass = sum(table.weights(False, ()).sum() for table in self.tables)
        if self.geometric:
            mass += self.geometric.sums(MASS, self.cut, 0, 0)[0]
            self.geometric.factor = 1 / mass
        self.tables = [table.scaled(1 / mass) for table in self.tables]
        return self

    @property
    def states(self) -> int:
        return sum(math.prod(table.shape) for table in self.tables)

    def listed(self, negligible: float, most: float = math.inf) -> tuple[Array, Array, Array]:
        """States with their times and clock firings: all but a negligible mass, or about `most`."""
        tables = list(self.tables)
        if self.geometric:
            count, table = 64, self.geometric.table(64)
            while table.time[count // 2 :].sum() > negligible and table.time.size < most:
                table = self.geometric.table(count := 2 * count)
            tables.append(table)
        columns = [
            np.concatenate([np.broadcast_to(s.columns[name], s.time.shape).ravel() for s in tables])
            for name in self.instance.names
        ]
        time, fired = (
            np.concatenate([table.weights(clocked).ravel() for table in tables])
            for clocked in (False, True)
        )
        return (
            np.column_stack(columns).astype(np.int64),
            time,
            fired * (tables[0].fired is not None),
        )

    @functools.cached_property
    def _span(self) -> float:
        return sum(
            max(float(np.ptp(c)) for c in table.columns.values()) * len(table.columns)
            for table in self.tables
        )

    def estimate(self, quantity: Quantity, tol: Number) -> Answer:
        """The mean. A geometric tail is summed to the relative accuracy `tol`."""
        if quantity == MASS and not self.geometric:  # it is 1, whatever the rounding
            return Answer(self.backend.one, tails=self.mass_tails, largest=1)
        instance, backend, clocked = self.instance, self.backend, quantity.is_clocked
        found = [
            table.checked(
                quantity.values(instance, table.columns, self.cut, backend),
                clocked,
                quantity.label,
                backend,
            )
            for table in self.tables
        ]
        sums = [table.sums(own, clocked) for table, own in zip(self.tables, found, strict=True)]
        value, size = (sum(column) for column in zip(*sums, strict=True))
        # A rate's rounding acts once for each step between a state and the bulk of the mass.
        units, error = 64 + 4 * (self._span + self.stages), 0
        if units * backend.eps > tol / 2 and size:
            units = 64 + 4 * (
                self.stages + self._distance(found, clocked) / float(size) + self._spread
            )
        if self.geometric:
            more, larger, rounding, error = self.geometric.sums(quantity, self.cut, tol / 4, size)
            value, size = value + more, size + larger
            units += rounding * float(larger / (size or 1)) + self._normalizing
        largest = max(np.max(np.abs(own), initial=0) for own in found) if self.extent.lumped else 0
        tails, masses = self._edges(quantity, found[-1], clocked), self.mass_tails.values()
        error += size * sum(tail.error for tail in masses) * (quantity != MASS)
        falls = quantity != MASS and all(tail.ratio < 0.9 for tail in masses)
        return Answer(
            value,
            units=units,
            size=size,
            tails=tails,
            other=error,
            largest=largest,
            mass_falls=falls,
        )

    @functools.cached_property
    def _normalizing(self) -> float:
        assert self.geometric
        mass, _, units, _ = self.geometric.sums(MASS, self.cut, 0, 0)
        return units * float(mass)

    @functools.cached_property
    def _center(self) -> dict[str, float]:
        return {
            name: float(sum(table.sums(table.columns[name], False)[0] for table in self.tables))
            for name in self.instance.names
        }

    def _distance(self, found: list[Array], clocked: bool) -> float:
        pairs = zip(self.tables, found, strict=True)
        return float(sum(table.distance(own, clocked, self._center) for table, own in pairs))

    @functools.cached_property
    def _spread(self) -> float:
        return self._distance([self.backend.ones(())] * len(self.tables), False)

    @functools.cached_property
    def mass_tails(self) -> dict[int, TailError]:
        return self._tail_errors(self.backend.ones(()), False)

    def _tail_errors(self, found: Array, clocked: bool) -> dict[int, TailError]:
        table = self.tables[-1]
        if self.tail is not None:
            return {self.tail.position: level_tail_error(table, found, clocked, self.backend)}
        return {
            edge.place: edge.tail_error(table, found, clocked, self.backend)
            for edge in self.boundaries
        }

    def _edges(self, quantity: Quantity, found: Array, clocked: bool) -> dict[int, TailError]:
        edges = self._tail_errors(found, clocked)
        for place, edge in edges.items():
            phases, mass = self._phases(place), self.mass_tails[place]
            marks = quantity.breakpoints(self.instance, place, phases)
            top, step = self.extent.tops[place], self.tail.period if self.tail else 1
            others = phases
            if quantity.is_joint(self.instance, self.extent.tops):
                rest = {other: top for other, top in self.extent.tops.items() if other != place}
                others = far_states(quantity, self.instance, rest, phases)
                marks = far_values(quantity, self.instance, place, top, phases)
            hidden = hidden_error(quantity, self.instance, place, others, marks, top, step, mass)
            last = phases.copy()
            last[:, place] += top + 1 - (self.instance.low[place] if self.tail else 0)
            hidden += periodic_error(quantity, self.instance, place, last, step, mass)
            if hidden > edge.error:
                edges[place] = replace(
                    mass, error=edge.error + hidden, ratio=min(mass.ratio, 1 - 1e-9)
                )
        return edges

    def _phases(self, place: int) -> Array:
        if self.tail is not None:
            return self.tail.phases
        states = np.column_stack(list(self.tables[0].columns.values())).astype(np.int64)
        states[:, place] = 0
        return unique_states(states)[0]
