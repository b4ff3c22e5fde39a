"""The stationary distribution of a chain at one truncation, and the mean of a quantity under it.

Every method for the stationary distribution returns a `Solution`. It holds the probabilities as a
list of states, perhaps followed by a grid of levels by phases, and perhaps by a matrix-geometric
tail without end. `estimate` sums a quantity over them, and says how wrong that mean may be:

- by rounding, counted in units of the working precision;
- by the terms above the truncation level, which are extrapolated from the last ones, and are
  looked for where the quantity or a rule changes its form farther out;
- by the distortion that the truncation causes in the states below it.

The last two are given for each truncated variable, so that the controller knows which to extend. A
variable is named by its position, `place`. Its truncation level is also called its *top*, and a
*stretch* is a sixteenth of its levels.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.distortion import Distortion, error_of_cut
from markovspec.analyses.truncation.far_terms import (
    Cut,
    far_error,
    has_rising_rare_rule,
    rate_change_chance,
    unmet_conditions,
    with_far_terms,
)
from markovspec.analyses.truncation.tail_error import (
    TailError,
    TruncationBoundary,
    level_tail_error,
)
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.chain import Chain
from markovspec.core.model import CoreInstance
from markovspec.errors import RangeError
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Backend, Number

from .geometric_tail import GeometricTail
from .probabilities import LARGEST_VALUE, StateProbabilities
from .quantities import MASS, Quantity

FIXED_ROUNDINGS = 64  # that any mean may suffer: in the rates, the normalization and the sum
STEP_ROUNDINGS = 4  # and for each step between a state and the bulk of the mass
LARGEST_MULTIPLE = 1e250  # of the mean, and of 1, that a value may be before underflow matters
LIGHT_TAIL = 0.9  # the mass of a light tail falls at least by this ratio over a stretch of levels


class Listing(NamedTuple):
    """States in rows, with the share of time in each and the rate at which a clock fires there."""

    states: Array
    time: Array
    fired: Array


class _Mean(NamedTuple):
    """A mean, the mean of the absolute values, and their errors apart from the truncation."""

    value: Number
    size: Number
    roundings: float
    tail_error: Number  # by which the sum over a geometric tail was cut short
    values: list[Array]  # that were averaged, for each table
    largest: Number  # of their sizes


@dataclass
class Solution:
    instance: CoreInstance
    backend: Backend
    cut: TruncationSettings  # where batches and the stages of clocks end
    method: str
    tables: list[StateProbabilities]  # a list of states, and perhaps a grid of levels by phases
    residual: Callable[[], float]  # the share of the probability flow that does not balance
    levels: int
    extent: Extent
    boundaries: tuple[TruncationBoundary, ...] = ()  # if the list ends at truncation levels
    tail: Tail | None = None  # if the grid does
    geometric: GeometricTail | None = None
    stages: int = 1  # the most that a state has
    chain: Chain | None = None  # if all states were written out
    distortions: Mapping[int, list[Distortion]] = field(default_factory=dict)  # cheapest first
    solve_again: Callable[[dict[int, int]], Solution] | None = None  # with other truncation levels
    repeating: Tail | None = None  # the model's high levels, if they repeat; however it was solved
    factor: Number = 1  # by which the method's weights were multiplied, to sum to 1
    _lowered: dict[int, Solution] = field(default_factory=dict)

    def normalized(self) -> Solution:
        """Scale the weights so that the times sum to 1, and return the solution itself."""
        mass = sum(table.weights(False, ()).sum() for table in self.tables)
        if self.geometric:
            mass += self.geometric.sums(MASS, self.cut, 0, 0).value
            self.geometric.factor = 1 / mass
        self.factor = 1 / mass
        self.tables = [table.scaled(self.factor) for table in self.tables]
        return self

    @property
    def states(self) -> int:
        """The number of states that are written out."""
        return sum(math.prod(table.shape) for table in self.tables)

    def listed(self, negligible: float, most: float = math.inf) -> Listing:
        """The states; of a geometric tail, all but a `negligible` mass, or about `most`."""
        tables = list(self.tables)
        if self.geometric:
            tables.append(self.geometric.table_of_all_but(negligible, most))
        columns = [
            np.concatenate([np.broadcast_to(t.columns[name], t.shape).ravel() for t in tables])
            for name in self.instance.names
        ]
        time = np.concatenate([table.weights(False).ravel() for table in tables])
        fired = np.concatenate([table.weights(True).ravel() for table in tables])
        has_clocks = tables[0].fired is not None
        return Listing(np.column_stack(columns).astype(np.int64), time, fired * has_clocks)

    def estimate(self, quantity: Quantity, tol: Number) -> Answer:
        """The mean, with its errors. A geometric tail is summed to the relative accuracy `tol`."""
        if quantity == MASS and not self.geometric:  # it is 1, whatever the rounding
            one = self.backend.one
            return Answer(one, tails=self._with_rule_changes(self.mass_tails, one), largest=1)
        mean = self._mean(quantity, tol)
        largest = mean.largest
        tails = self._with_rule_changes(self._tails(quantity, mean), largest or 1)
        if quantity == MASS:
            return Answer(mean.value, units=mean.roundings, tails=tails, largest=largest)
        masses = self.mass_tails.values()
        return Answer(
            mean.value,
            units=mean.roundings,
            size=mean.size,
            tails=tails,
            other=mean.tail_error + mean.size * sum(mass.error for mass in masses),
            largest=largest,
            mass_falls=all(mass.ratio < LIGHT_TAIL for mass in masses),
            distortion=functools.partial(
                self._distortion,
                mean,
                quantity.is_clocked,
                lambda lowered: abs(lowered._mean(quantity, tol).value - mean.value),
            ),
        )

    def truncation_errors(
        self,
        values: list[Array],
        clocked: bool,
        unseen: Mapping[int, Number],
        change_to: Callable[[Solution], Number],
    ) -> Answer:
        """The errors of the truncation in a mean of size 1, of `values` for each table.

        `unseen` bounds the values above the top of a variable, where they cannot be extrapolated.
        `change_to` says by how much the mean differs in another solution.
        """
        one = self.backend.one
        largest = max(np.max(table_values, initial=0) for table_values in values)
        tails = {}
        for place, mass in self.mass_tails.items():
            extrapolated = self._extrapolation(place, clocked)(values[-1])
            tails[place] = extrapolated.plus(mass.error * unseen.get(place, 0), mass)
        roundings = FIXED_ROUNDINGS + STEP_ROUNDINGS * (self.stages + self._width)
        mean = _Mean(one, one, roundings, 0, values, largest)
        return Answer(
            one,
            tails=self._with_rule_changes(tails, largest),
            distortion=functools.partial(self._distortion, mean, clocked, change_to),
        )

    def _mean(self, quantity: Quantity, tol: Number) -> _Mean:
        backend, clocked = self.backend, quantity.is_clocked
        values, value, size = [], 0, 0
        for table in self.tables:
            raw = quantity.values(self.instance, table.columns, self.cut, backend)
            values.append(table.checked(raw, clocked, quantity.label, backend, LARGEST_MULTIPLE))
            table_value, table_size = table.sums(values[-1], clocked)
            value += table_value
            size += table_size
        largest = max(np.max(np.abs(table_values), initial=0) for table_values in values)
        is_large = backend.bounded_range and largest > LARGEST_VALUE
        if is_large and largest > LARGEST_MULTIPLE * size:
            raise RangeError  # such values could outweigh probabilities that have underflowed
        # A rate's rounding acts once for each step between a state and the bulk of the mass. The
        # width of the chain bounds those steps; if that is too coarse, their mean is worked out.
        roundings = FIXED_ROUNDINGS + STEP_ROUNDINGS * (self.stages + self._width)
        if roundings * backend.eps > tol / 2 and size:
            steps = self._distance(values, clocked) / float(size) + self._spread
            roundings = FIXED_ROUNDINGS + STEP_ROUNDINGS * (self.stages + steps)
        if not self.geometric:
            return _Mean(value, size, roundings, 0, values, largest)
        above = self.geometric.sums(quantity, self.cut, tol / 4, size)
        size += above.size
        roundings += above.roundings * float(above.size / (size or 1)) + self._normalizing_roundings
        return _Mean(value + above.value, size, roundings, above.error, values, largest)

    @functools.cached_property
    def _width(self) -> float:
        """A bound on the number of steps between two states that are written out."""
        return sum(
            len(table.columns) * max(float(np.ptp(column)) for column in table.columns.values())
            for table in self.tables
        )

    @functools.cached_property
    def _normalizing_roundings(self) -> float:
        assert self.geometric
        mass = self.geometric.sums(MASS, self.cut, 0, 0)
        return mass.roundings * float(mass.value)

    @functools.cached_property
    def _center(self) -> dict[str, float]:
        """The mean of each variable."""
        return {
            name: float(sum(table.sums(table.columns[name], False).value for table in self.tables))
            for name in self.instance.names
        }

    def _distance(self, values: list[Array], clocked: bool) -> float:
        """The sum of the absolute terms, each times its state's distance from the center."""
        pairs = zip(self.tables, values, strict=True)
        return float(sum(table.distance(part, clocked, self._center) for table, part in pairs))

    @functools.cached_property
    def _spread(self) -> float:
        """The mean distance from the center."""
        return self._distance([self.backend.ones(())] * len(self.tables), False)

    # The errors of the truncation

    def _extrapolation(self, place: int, clocked: bool) -> Callable[[Array], TailError]:
        """A function from values in the last table to their terms at and above a variable's top."""
        extrapolate: Callable[..., TailError] = level_tail_error
        if self.tail is None:
            extrapolate = next(end.tail_error for end in self.boundaries if end.place == place)
        return functools.partial(
            extrapolate, self.tables[-1], clocked=clocked, backend=self.backend
        )

    @functools.cached_property
    def mass_tails(self) -> dict[int, TailError]:
        """The probability at and above the truncation level of each variable."""
        ones = self.backend.ones(())
        return {place: self._extrapolation(place, False)(ones) for place in self.extent.tops}

    @functools.cached_property
    def _cuts(self) -> dict[int, Cut]:
        """The end of the chain in each truncated variable."""
        tops, columns = self.extent.tops, self.tables[-1].columns
        if not tops:
            return {}
        if self.tail is None:
            step, states = 1, np.column_stack(list(columns.values())).astype(np.int64)
        else:
            step, states = self.tail.period, self.tail.phases
        return {
            place: Cut(
                self.instance,
                place,
                last=int(columns[self.instance.names[place]].max()),
                step=step,
                states=states,
                tops={other: top for other, top in tops.items() if other != place},
                mass=self.mass_tails[place],
                columns=columns,
                extrapolate=self._extrapolation(place, False),
                backend=self.backend,
            )
            for place in tops
        }

    def _tails(self, quantity: Quantity, mean: _Mean) -> dict[int, TailError]:
        """The terms of the mean that lie at and above the truncation level of each variable."""
        formulas = quantity.formulas(self.instance)
        tails = {}
        for place in self.extent.tops:
            tail = self._extrapolation(place, quantity.is_clocked)(mean.values[-1])
            if any(self.instance.names[place] in formula.names for formula in formulas):
                tail = with_far_terms(tail, formulas, self._cuts[place], mean.size)
            tails[place] = tail
        # A variable that stays below its own truncation level is held back by that of another, so
        # its higher values are as likely as the other's are.
        held_back = [boundary.place for boundary in self.boundaries if not len(boundary.rows[1])]
        for place in held_back:
            for other in tails.keys() - held_back:
                cut, mass = self._cuts[place], self.mass_tails[other]
                cut = replace(cut, mass=replace(mass, length=cut.mass.length))
                error = sum(far_error(formula, cut) for formula in formulas)
                tails[other] = tails[other].plus(error, mass)
        return tails

    @functools.cached_property
    def _rule_change_chances(self) -> dict[int, Number]:
        """For each truncated variable, the weight of the far states in which a rule changes."""
        conditions = unmet_conditions(self.instance, self.extent.tops, self.tables[0].columns)
        chances = {}
        for place in self.extent.tops:
            cut = self._cuts[place]
            if has_rising_rare_rule(cut):
                chances[place] = mpfr(1)
            elif self.repeating is not None:
                chances[place] = rate_change_chance(self.repeating, cut)
            else:
                chances[place] = sum(far_error(condition, cut) for condition in conditions)
        return chances

    def _with_rule_changes(
        self, tails: Mapping[int, TailError], largest: Number
    ) -> dict[int, TailError]:
        """`tails`, with what may follow where a rule changes, if no value is above `largest`."""
        chances = self._rule_change_chances
        return {
            place: tail.plus(chances.get(place, 0) * largest, self.mass_tails[place])
            for place, tail in tails.items()
        }

    def _distortion(
        self, mean: _Mean, clocked: bool, change_to: Callable[[Solution], Number], allowed: Number
    ) -> dict[int, TailError]:
        """The error by which each variable's truncation distorts the states below it.

        Errors below `allowed` need not be sharp. `change_to` says by how much the mean differs in
        another solution.
        """

        def error_by(place: int) -> TailError:
            mass = self.mass_tails[place]
            for way in self.distortions[place]:
                change = way.error(mean.values[-1], clocked, mean.largest, allowed)
                if change is not None:
                    error = error_of_cut(change, mean.size, mass)
                    if error.error <= allowed or not way.overstates:
                        return error
            change = self._change_by_solving(place, mean, change_to)
            return error_of_cut(change, mean.size, mass)

        return {
            place: error_by(place) for place in self.distortions if self.mass_tails[place].error
        }

    def _change_by_solving(
        self, place: int, mean: _Mean, change_to: Callable[[Solution], Number]
    ) -> Number:
        """By how much the mean changes, beyond rounding, if a variable ends a stretch sooner."""
        assert self.solve_again is not None
        if place not in self._lowered:
            tops = self.extent.tops
            try:
                lower_top = tops[place] - self._cuts[place].length
                self._lowered[place] = self.solve_again(tops | {place: lower_top})
            except Unsuitable:
                return mpfr(mean.size)
        change = change_to(self._lowered[place])
        return mpfr(change if change > mean.roundings * self.backend.eps * mean.size else 0)
