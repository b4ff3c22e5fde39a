"""A stationary distribution at one truncation, and the mean of a quantity under it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from markovspec.analyses.truncation.depth import TruncationEffects
from markovspec.analyses.truncation.tail_error import (
    far_states,
    far_values,
    hidden_error,
    periodic_error,
)
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.chain import FLOATS, unique_states
from markovspec.language.instance import Instance
from markovspec_backends import Array, Backend

from .geometric_tail import GeometricTail
from .probabilities import StateProbabilities, TailError, TruncationBoundary, grid_overflow
from .quantities import MASS, Quantity


@dataclass(frozen=True)
class Estimate:
    value: Any
    size: Any  # the mean of the absolute value, to which errors are relative
    units: float  # of rounding
    edges: dict[int, TailError]  # by variable: the error that a larger window would remove
    error: Any  # what is left of other truncations
    largest: Any  # of the absolute values, if that matters


@dataclass
class Solution:
    instance: Instance
    backend: Backend
    cut: TruncationSettings
    method: str
    sheets: list[
        StateProbabilities
    ]  # a list of states, and perhaps a grid; with `tail`, that ends at a cut
    residual: Callable[[], float]
    levels: int
    traits: TruncationEffects
    tops: dict[int, int] = field(default_factory=dict)  # of the variables that are truncated
    rims: tuple[TruncationBoundary, ...] = ()
    tail: Tail | None = None
    geometric: GeometricTail | None = None
    stages: int = 1

    def normalized(self) -> Solution:
        mass = sum(sheet.weights(False, ()).sum() for sheet in self.sheets)
        if self.geometric:
            mass += self.geometric.sums(MASS, self.cut, 0, 0)[0]
            self.geometric.factor = 1 / mass
        self.sheets = [sheet.scaled(1 / mass) for sheet in self.sheets]
        return self

    @property
    def states(self) -> int:
        return sum(sheet.time.size for sheet in self.sheets)

    def listed(self, negligible: float, most: float = math.inf) -> tuple[Array, Array, Array]:
        """States with their times and clock firings: all but a negligible mass, or about `most`."""
        sheets = list(self.sheets)
        if self.geometric:
            count, sheet = 64, self.geometric.sheet(64)
            while sheet.time[count // 2 :].sum() > negligible and sheet.time.size < most:
                sheet = self.geometric.sheet(count := 2 * count)
            sheets.append(sheet)
        columns = [
            np.concatenate([np.broadcast_to(s.columns[name], s.time.shape).ravel() for s in sheets])
            for name in self.instance.names
        ]
        time, fired = (
            np.concatenate([sheet.weights(clocked).ravel() for sheet in sheets])
            for clocked in (False, True)
        )
        return np.column_stack(columns).astype(np.int64), time, fired * bool(self.instance.clocks)

    @functools.cached_property
    def _span(self) -> float:
        return sum(
            max(float(np.ptp(c)) for c in sheet.columns.values()) * len(sheet.columns)
            for sheet in self.sheets
        )

    def estimate(self, quantity: Quantity, tol: Any) -> Estimate:
        if quantity == MASS and not self.geometric:  # it is 1, whatever the rounding
            return Estimate(self.backend.one, self.backend.one, 64, self.mass_edges, 0, 1)
        instance, backend, clocked = self.instance, self.backend, quantity.is_clocked(self.instance)
        found = [
            sheet.checked(
                quantity.values(instance, sheet.columns, self.cut, backend),
                clocked,
                quantity.label,
                backend,
            )
            for sheet in self.sheets
        ]
        sums = [sheet.sums(own, clocked) for sheet, own in zip(self.sheets, found, strict=True)]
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
            if larger:
                units += rounding * float(larger / size) + self._normalizing
        largest = max(np.max(np.abs(own), initial=0) for own in found) if self.traits.lumped else 0
        return Estimate(
            value, size, units, self._edges(quantity, found[-1], clocked), error, largest
        )

    @functools.cached_property
    def _normalizing(self) -> float:
        assert self.geometric
        mass, _, units, _ = self.geometric.sums(MASS, self.cut, 0, 0)
        return units * float(mass)

    @functools.cached_property
    def _center(self) -> dict[str, float]:
        return {
            name: float(sum(sheet.sums(sheet.columns[name], False)[0] for sheet in self.sheets))
            for name in self.instance.names
        }

    def _distance(self, found: list[Array], clocked: bool) -> float:
        pairs = zip(self.sheets, found, strict=True)
        return float(sum(sheet.distance(own, clocked, self._center) for sheet, own in pairs))

    @functools.cached_property
    def _spread(self) -> float:
        return self._distance([self.backend.ones(())] * len(self.sheets), False)

    @functools.cached_property
    def mass_edges(self) -> dict[int, TailError]:
        return self._overflows(self.backend.ones(()), False)

    def _overflows(self, found: Array, clocked: bool) -> dict[int, TailError]:
        sheet = self.sheets[-1]
        if self.tail is not None:
            return {self.tail.position: grid_overflow(sheet, found, clocked, self.backend)}
        return {rim.place: rim.overflow(sheet, found, clocked, self.backend) for rim in self.rims}

    def _edges(self, quantity: Quantity, found: Array, clocked: bool) -> dict[int, TailError]:
        edges = self._overflows(found, clocked)
        for place, edge in edges.items():
            phases, mass = self._phases(place), self.mass_edges[place]
            marks = quantity.breakpoints(self.instance, place, phases)
            top, step = self.tops[place], self.tail.period if self.tail else 1
            others = phases
            if quantity.is_joint(self.instance, self.tops):
                rest = {other: top for other, top in self.tops.items() if other != place}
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
        states = np.column_stack(list(self.sheets[0].columns.values())).astype(np.int64)
        states[:, place] = 0
        return unique_states(states)[0]

    def least_top(self, quantity: Quantity, tol: Any) -> int:
        """The lowest top of a single truncated variable at which the mean would still be good."""
        ((place, top),) = self.tops.items()
        name, low = self.instance.names[place], self.instance.low[place]
        terms = np.zeros(top - low + 1)
        for sheet in self.sheets:
            sizes = np.abs(
                np.nan_to_num(quantity.values(self.instance, sheet.columns, self.cut, FLOATS))
            )
            weight = sheet.weights(quantity.is_clocked(self.instance)) * sizes
            level = np.broadcast_to(sheet.columns[name] - low, weight.shape).astype(np.int64)
            terms += np.bincount(level.ravel(), weight.ravel(), top - low + 1)
        beyond = np.cumsum(terms[::-1])[::-1]
        needed = np.count_nonzero(beyond > float(tol) / 32 * beyond[0])
        return min(low + math.ceil(needed * 16 / 15) + 8, top) if beyond[0] else top
