"""A stationary distribution at one truncation, and the mean of a quantity under it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec_backends import Array, Backend, Multiprecision

from ..compiler.chain import FLOATS, unique_states
from ..compiler.families import Cut
from ..compiler.moves import columns_of
from ..compiler.tail import Tail
from ..errors import AccuracyError
from ..language.instance import Instance
from ..solvers.recurrence import Recurrence
from .quantities import MASS, Quantity
from .sheets import Overflow, Rim, Sheet, grid_overflow


def grid_columns(tail: Tail, first: int, count: int) -> dict[str, Array]:
    """The variables over `count` levels from `first` on, and over the phases."""
    columns = {k: v[None, :] for k, v in columns_of(tail.instance, tail.phases).items()}
    own = columns[tail.name] if tail.period > 1 else columns[tail.name][:, :1]
    return columns | {
        tail.name: own + tail.period * np.arange(first, first + count, dtype=float)[:, None]
    }


def check_divergence(quantity: Quantity, ratios: list[Any], size: int) -> None:
    """Give up on a sum whose terms have kept growing while its window did."""
    if len(ratios) >= 4 and size > 4000 and all(ratio >= 1 for ratio in ratios[-4:]):
        raise AccuracyError(
            f"{quantity.label} does not converge: its terms still grow at level {size}. "
            "It is probably infinite."
        )


@dataclass
class Geometric:
    """The levels from `first` on. `spread` turns vectors of the recurrence into weights."""

    tail: Tail
    first: int
    recurrence: Recurrence
    spread: Callable[[Array], tuple[Array, Array | None]]
    error: float  # of the recurrence's matrices, in units of eps
    reach: int  # the longest jump down
    factor: Any = 1
    _sheets: dict[int, Sheet] = field(default_factory=dict)

    def _sheet(self, begin: int, vectors: Array) -> Sheet:
        columns = grid_columns(self.tail, self.first + begin, len(vectors))
        return Sheet(columns, *self.spread(vectors * self.factor))

    def sheet(self, count: int) -> Sheet:
        if count not in self._sheets:
            self._sheets = {count: self._sheet(0, self.recurrence.vectors(count))}
        return self._sheets[count]

    def sums(
        self, quantity: Quantity, cut: Cut, tol: Any, below: Any
    ) -> tuple[Any, Any, float, Any]:
        """The sum, that of the sizes, the rounding in units of eps, and the truncation error."""
        tail, backend, instance = self.tail, self.recurrence.backend, self.tail.instance
        marks = quantity.landmarks(instance, tail.position, tail.phases)
        highest = (marks.max(initial=tail.first_value(0)) - tail.first_value(0)) // tail.period
        irregular = max(int(highest) + 1 + self.reach * quantity.after - self.first, 0)
        far = tail.states([self.first + irregular + 1])
        degree = quantity.degree(instance, tail.position, far, tail.period)
        clocked, count, ratios = quantity.is_clocked(instance), 256, []
        while True:
            closed = degree is not None and irregular <= 2 * count
            count = irregular if closed else count
            total = size = backend.zero
            if count:
                sheet = self.sheet(count)
                found = quantity.values(instance, sheet.columns, cut, backend)
                found = sheet.checked(found, clocked, quantity.label, backend)
                total, size = sheet.sums(found, clocked)
            units = (self.error + 4) * (count + self.recurrence.condition * (1 + (degree or 0)))
            if closed and degree is not None:
                more = self._polynomial(quantity, cut, count, degree)
                return total + more[0], size + more[1], units, 0
            edge = grid_overflow(sheet, found, clocked, backend)
            error = edge.error
            if irregular > count - 2 * edge.length:
                mass = grid_overflow(sheet, backend.ones(()), clocked, backend)
                error += _hidden(
                    quantity,
                    instance,
                    tail.position,
                    tail.phases,
                    marks,
                    tail.first_value(self.first + count),
                    mass,
                )
            if error <= tol * (size + below):
                return total, size, units, error
            ratios.append(edge.ratio if irregular < count else 0)
            check_divergence(quantity, ratios, count)
            count += replace(edge, error=error).extension(tol * (size + below), count, 4)

    def _polynomial(self, quantity: Quantity, cut: Cut, begin: int, degree: int) -> tuple[Any, Any]:
        """The sums over all levels from `begin` on, by Newton's forward differences."""
        backend, instance = self.recurrence.backend, self.tail.instance
        sheet, clocked = (
            self._sheet(begin, self.recurrence.moments(begin, degree)),
            quantity.is_clocked(instance),
        )
        # Differences cancel, so they are taken with more digits.
        wide = Multiprecision(getattr(backend, "digits", 10) + 10 * degree) if degree else backend
        with wide.context():
            found = quantity.values(instance, sheet.columns, cut, wide)
            found = np.broadcast_to(
                sheet.checked(found, clocked, quantity.label, wide), sheet.time.shape
            )
            differences = np.array(
                [np.diff(found[: r + 1], r, axis=0)[0] for r in range(degree + 1)]
            )
        return sheet.sums(backend.array(differences), clocked)


def _hidden(
    quantity: Quantity,
    instance: Instance,
    place: int,
    phases: Array,
    marks: Array,
    top: int,
    mass: Overflow,
) -> Any:
    """What a quantity may gather where it changes form, at the edge of the window or beyond it."""
    low = instance.low[place]
    marks = marks[marks >= top - 2 * mass.length]
    marks = marks[:: 1 + len(marks) // 200] if len(marks) > 200 else marks
    if not len(marks) or not mass.error:
        return mpfr(0)
    columns = {name: column[None, :] for name, column in columns_of(instance, phases).items()}
    columns[instance.names[place]] = np.append(marks, marks.max() + 2).astype(float)[:, None]
    sizes = np.abs(Quantity(quantity.expr).values(instance, columns, Cut(), FLOATS))
    # Beyond the window the mass is taken to fall no faster than a power of the level.
    power = -gmpy2.log(mass.ratio) * (top - low) / mass.length / 2 if 0 < mass.ratio < 1 else 0
    heights = np.maximum(columns[instance.names[place]].ravel() - low, top - low) / (top - low)
    largest = np.nan_to_num(sizes).max(axis=1).tolist()
    hidden = mass.error * max(
        s * mpfr(h) ** -power for s, h in zip(largest, heights.tolist(), strict=True)
    )
    return hidden


@dataclass(frozen=True)
class Estimate:
    value: Any
    size: Any  # the mean of the absolute value, to which errors are relative
    units: float  # of rounding
    edges: dict[int, Overflow]  # by variable: the error that a larger window would remove
    error: Any  # what is left of other truncations
    largest: Any  # of the absolute values, if that matters


@dataclass
class Solution:
    instance: Instance
    backend: Backend
    cut: Cut
    method: str
    sheets: list[Sheet]  # a list of states; then, if `tail` is given, a grid that ends at a cut
    residual: Callable[[], float]
    levels: int
    edges: int  # two solutions with as many edges have the same cut
    rough: bool  # does it depend on the cut?
    lumped: Any  # the largest share of a family whose jumps the cut has shortened
    tops: dict[int, int] = field(default_factory=dict)  # of the variables that are truncated
    rims: tuple[Rim, ...] = ()
    tail: Tail | None = None
    geometric: Geometric | None = None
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
        if units * backend.eps > tol / 10 and size:
            units = 64 + 4 * (
                self.stages + self._distance(found, clocked) / float(size) + self._spread
            )
        if self.geometric:
            more, larger, rounding, error = self.geometric.sums(quantity, self.cut, tol / 4, size)
            value, size = value + more, size + larger
            if larger:
                units += rounding * float(larger / size) + self._normalizing
        largest = max(np.max(np.abs(own), initial=0) for own in found) if self.lumped else 0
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
    def mass_edges(self) -> dict[int, Overflow]:
        return self._overflows(self.backend.ones(()), False)

    def _overflows(self, found: Array, clocked: bool) -> dict[int, Overflow]:
        sheet = self.sheets[-1]
        if self.tail is not None:
            return {self.tail.position: grid_overflow(sheet, found, clocked, self.backend)}
        return {rim.place: rim.overflow(sheet, found, clocked, self.backend) for rim in self.rims}

    def _edges(self, quantity: Quantity, found: Array, clocked: bool) -> dict[int, Overflow]:
        if quantity == MASS:
            return self.mass_edges
        edges = self._overflows(found, clocked)
        for place, edge in edges.items():
            phases, mass = self._phases(place), self.mass_edges[place]
            marks = quantity.landmarks(self.instance, place, phases)
            hidden = _hidden(quantity, self.instance, place, phases, marks, self.tops[place], mass)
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
        name, low, terms = self.instance.names[place], self.instance.low[place], 0.0
        for sheet in self.sheets:
            sizes = np.abs(
                np.nan_to_num(quantity.values(self.instance, sheet.columns, self.cut, FLOATS))
            )
            weight = sheet.weights(quantity.is_clocked(self.instance)) * sizes
            level = np.broadcast_to(sheet.columns[name] - low, weight.shape).astype(np.int64)
            terms = terms + np.bincount(level.ravel(), weight.ravel(), top - low + 1)
        beyond = np.cumsum(np.asarray(terms)[::-1])[::-1]
        needed = np.count_nonzero(beyond > float(tol) / 32 * beyond[0])
        return min(low + math.ceil(needed * 16 / 15) + 8, top) if beyond[0] else top
