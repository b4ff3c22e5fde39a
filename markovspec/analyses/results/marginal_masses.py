"""Many stationary probabilities of one integer expression X, from one pass over the states.

P(X = k), P(X <= k) or P(X > k) is wanted for k from `first` to `last`. The pass sums the weights of
the states by their value of X within that range. The mass outside it, P(X < first) or P(X > last),
is a single mean that the caller supplies. All sums have positive terms.

Each probability p_k must have its own relative accuracy. The error that a truncation causes in a
mean is estimated by a sum of absolute terms. So one estimate, for the mean of

    f = sum over k of  (the indicator of the k-th event) / p_k,

is the sum of the relative errors of all p_k, and the truncation is raised until that is small. The
caller has asked for the two ends by themselves before. They lie farthest from the bulk of the mass,
so they have settled how wide the numbers must be, and have led the truncation past the range.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from markovspec.analyses.truncation.answer import Answer
from markovspec.language.expressions import Expr
from markovspec.language.expressions.arrays import values
from markovspec.large_levels.changes.ranges import INFINITY, Range, RangeArithmetic
from markovspec.solvers.method import Unsuitable
from markovspec.support.precision import SMALLEST_FLOAT
from markovspec_backends import Array, Number

from .equilibrium import Equilibrium
from .probabilities import StateProbabilities
from .quantities import Quantity
from .solution import Solution

LEVELS_PER_POINT = 200  # of a geometric tail that take as long to list as one mean by itself
FIRST_LEVELS = 64  # of a geometric tail that are listed
HOPELESS = 1e6  # tolerances: the points are asked one by one if unseen states may cost so much
BITS = 64  # of the bounds on X, which are whole numbers


class _Placed(NamedTuple):
    """The states of one table, by the first of the points that their X does not pass."""

    place: Array
    factor: Array  # by which the weight of each state counts; 0 if it is in no event


class MarginalMasses:
    """The sums of `weight` over the events that `expr` compares by `side` to each of `points`.

    `side` is "eq", "le" or "gt", and the points are distinct and rising. `beyond` is the sum for
    the values outside their range that belong to all events. `weight` is time, or the firings of a
    rule, with X taken just before them.
    """

    def __init__(
        self,
        equilibrium: Equilibrium,
        weight: Quantity,
        expr: Expr,
        points: Array,
        side: str,
        beyond: Number,
    ) -> None:
        self._equilibrium = equilibrium
        self._weight = weight
        self._expr = expr
        self._points = points
        self._side = side
        self._beyond = beyond

    def sums(self) -> Array:
        """The sum for each point. Raises `Unsuitable` if they are better asked one by one."""
        controller = self._equilibrium.controller
        label = f'the distribution of "{self._expr}"'
        if not self._equilibrium.precision.backend.eps:
            return self._equilibrium.precision.run(lambda: self._sums_in(controller.current()))
        controller.ask(self._truncation_error, label)
        scale = controller.precision.run(lambda: self._scale(self._sums_in(controller.current())))
        # Two cuts of the batches and of the clocks' stages must agree at every point.
        controller.ask(lambda solution: Answer(self._sums_in(solution) * scale, size=1), label)
        return controller.precision.run(lambda: self._sums_in(controller.current()))

    def _scale(self, sums: Array) -> Array:
        """1 / p_k, or as large a number as the promised accuracy calls for if p_k is 0."""
        if self._equilibrium.precision.output.bounded_range:
            return 1 / (sums + SMALLEST_FLOAT)
        return 1 / np.where(sums == 0, self._equilibrium.precision.backend.one, sums)

    def _placed(self, solution: Solution, table: StateProbabilities) -> _Placed:
        points = self._points
        value = np.asarray(values(self._expr, table.columns), dtype=float)
        place = np.minimum(np.searchsorted(points, value), len(points) - 1)
        if self._side == "eq":
            is_in_event = points[place] == value
        else:
            is_in_event = (points[0] < value) & (value <= points[-1])
        factor = self._weight.values(
            solution.instance, table.columns, solution.cut, solution.backend
        )
        factor = table.checked(
            factor, self._weight.is_clocked, self._weight.label, solution.backend
        )
        return _Placed(*np.broadcast_arrays(place, factor * is_in_event))

    def _sums_in(self, solution: Solution) -> Array:
        backend = solution.backend
        masses = backend.zeros(len(self._points))
        for table in [*solution.tables, *self._tail_tables(solution)]:
            place, factor = self._placed(solution, table)
            terms = np.asarray(table.weights(self._weight.is_clocked, place.shape) * factor)
            masses = masses + backend.sum_by(place.ravel(), terms.ravel(), len(masses))
        if self._side == "eq":
            return masses
        if self._side == "le":
            return self._beyond + np.cumsum(masses)
        return self._beyond + np.append(np.cumsum(masses[:0:-1])[::-1], backend.zero)

    def _tail_tables(self, solution: Solution) -> list[StateProbabilities]:
        """As much of a matrix-geometric tail as has values of X within the range."""
        geometric = solution.geometric
        if geometric is None:
            return []
        tail = geometric.tail
        if tail.name not in self._expr.names and self._weight.rule is None:
            return [geometric.by_phase()]
        count = FIRST_LEVELS
        while self._is_in_range_from(tail.position, tail.first_value(geometric.first + count)):
            count += count // 2
            if count > LEVELS_PER_POINT * len(self._points):
                raise Unsuitable("the points are far apart, or recur at all levels")
        return [geometric.table(count)]

    def _is_in_range_from(self, variable: int, value: int) -> bool:
        """May X lie within the range of the points where a variable has at least this value?"""
        instance = self._equilibrium.instance
        box = {
            name: Range(low, INFINITY if high is None else high)
            for name, low, high in zip(instance.names, instance.low, instance.high, strict=True)
        }
        box[instance.names[variable]] = Range(value, INFINITY)
        low, high = RangeArithmetic(box, BITS).bounds(self._expr) or (-INFINITY, INFINITY)
        return bool(low <= int(self._points[-1]) and high >= int(self._points[0]))

    def _truncation_error(self, solution: Solution) -> Answer:
        """The sum of the relative errors that the truncated variables cause."""
        backend = solution.backend
        if not solution.extent.tops:
            return Answer(backend.one)
        sums = self._sums_in(solution)
        scale = self._scale(sums)
        by_place = scale  # the value of f
        if self._side == "le":
            by_place = np.cumsum(scale[::-1])[::-1]
        elif self._side == "gt":
            by_place = np.append(backend.zero, np.cumsum(scale[:-1]))
        placed = map(functools.partial(self._placed, solution), solution.tables)
        terms = [np.asarray(by_place[place] * factor) for place, factor in placed]

        unseen = {}
        for variable, top in solution.extent.tops.items():
            name = solution.instance.names[variable]
            if name in self._expr.names and self._is_in_range_from(variable, top):
                unseen[variable] = by_place.max()
                error = solution.mass_tails[variable].error * unseen[variable]
                if self._weight.rule or error > HOPELESS * self._equilibrium.precision.tol:
                    raise Unsuitable("states beyond the truncation have values within the range")

        def change_to(other: Solution) -> Number:
            return (np.abs(self._sums_in(other) - sums) * scale).max()

        return solution.truncation_errors(terms, self._weight.is_clocked, unseen, change_to)
