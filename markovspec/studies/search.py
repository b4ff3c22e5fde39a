"""Minimizes a cost over a box of real parameters, where many points are infeasible or unstable.

This is the numerical search behind `optimize`. It knows nothing of queues: it calls a function
that solves the model at a point and returns a `Trial`. Each parameter is scaled to [0, 1], and a
*position* is a point of that unit cube. The steps are:

1. Scan the box: evenly for one parameter; by its corners and a Halton sequence for several.
2. If no scanned point is feasible, look for one by minimizing the violation of the constraints.
3. Refine the best three. On a line, that is Brent's method between feasible ends. With several
   parameters it is SLSQP, and then Nelder and Mead's simplex, which copes with kinks.

Only a point that was evaluated and found feasible can be the answer, whatever scipy reports. If
the best point comes very close to an unstable one, the infimum is not attained, and the search
stops and says so.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from markovspec.errors import AccuracyError
from markovspec_backends import Array, lazy_import

EDGE = 1e-5  # a best point this close to an unstable one, relatively, is not a minimum
_EDGE_NEAR_ZERO = 1e-10  # the same as a share of the range, for a parameter that is near 0
_SCAN = 16  # points of the scan for each parameter
_MOST_CORNERS = 32
_STARTS = 3  # points of the scan that are refined
_LOG_SCALE_RATIO = 100  # a positive range whose ends are this far apart is scaled by logarithms
_POINT_DIGITS = 12  # so that a point meant to be critical is not one rounding short of it
_NARROWEST_BRACKET = 1e-13  # below the spacing of points with so many digits
_BISECTIONS = 35  # they bring a step across the cube down to 3e-11
# Costs have ten digits. Near a smooth minimum, that fixes a position to five or so.
_LINE_TOLERANCE = 1e-9
_SIMPLEX_TOLERANCE = 1e-7
_SLSQP_OPTIONS = {"ftol": 1e-11, "eps": 1e-7, "maxiter": 50}
_FIRST_SIMPLEX_EDGE = 0.02  # a third of the spacing of the scan on a line
_SIMPLEX_TRIALS = 500  # at most, for each parameter
_PENALTY = 1e3  # for SLSQP at a point without a cost, in units of the cost at its start


@dataclass(frozen=True)
class Trial:
    """What a solve at one point has shown."""

    values: dict[str, Any]  # of the parameters that are varied
    cost: float = math.inf
    margins: tuple[float, ...] = ()  # by how much each constraint holds; negative if it fails
    fault: str = ""  # why the point is not feasible; empty if it is
    is_unstable: bool = False
    is_on_edge: bool = False  # it is the best point, and an unstable one is within `EDGE`

    @property
    def feasible_cost(self) -> float:
        return math.inf if self.fault else self.cost

    @property
    def violation(self) -> float:
        """The sum of what the constraints lack. It is infinite if the model could not be solved."""
        if not self.fault:
            return 0
        if not self.margins:
            return math.inf
        # A strict inequality can fail by 0, and must still count as violated.
        return sum(max(-margin, 0) for margin in self.margins) + 1e-300


class _OnEdge(Exception):
    """Ends the search from within scipy's methods."""


class Search:
    """One search. `trial` takes the real parameters, and `box` has the (low, high) of each."""

    def __init__(
        self, trial: Callable[[tuple[float, ...]], Trial], box: Sequence[tuple[float, float]]
    ) -> None:
        self._solve = trial
        self._dimension = len(box)
        self._lows, self._highs = np.array(box, dtype=float).T
        self._cube = [(0, 1)] * self._dimension
        self._tried: dict[tuple[float, ...], Trial] = {}
        self._best_point: tuple[float, ...] | None = None  # among the feasible ones
        self._best_position = np.zeros(self._dimension)

    def run(self) -> Trial:
        """The best feasible point; failing that, the one that comes closest."""
        is_on_edge = False
        try:
            with np.errstate(invalid="ignore"):  # scipy subtracts infinite costs
                self._scan_and_refine()
        except _OnEdge:
            is_on_edge = True
        if self._best_point is None:
            return min(self._tried.values(), key=lambda trial: trial.violation)
        return replace(self._tried[self._best_point], is_on_edge=is_on_edge)

    def _scan_and_refine(self) -> None:
        positions = self._scan()
        nearest = min(positions, key=self._violation)
        if 0 < self._violation(nearest) < math.inf:
            self._simplex(self._violation, nearest)
            positions.append(self._best_position)
        if self._best_point is None:
            return
        if self._dimension == 1:
            self._refine_on_line(positions)
        else:
            self._refine_in_cube(positions)

    def _at(self, position: ArrayLike) -> Trial:
        """The trial at a position. Each point is solved once, and the best is remembered."""
        inside = np.clip(np.nan_to_num(np.atleast_1d(position)), 0, 1)
        point = tuple(map(_unscaled, self._lows, self._highs, inside))
        if point not in self._tried:
            trial = self._tried[point] = self._solve(point)
            best = self._best_point
            if trial.feasible_cost < (math.inf if best is None else self._tried[best].cost):
                self._best_point = point
                self._best_position = inside
            self._stop_if_on_edge()
        return self._tried[point]

    def _cost(self, position: ArrayLike) -> float:
        return self._at(position).feasible_cost

    def _violation(self, position: ArrayLike) -> float:
        return self._at(position).violation

    def _is_feasible(self, position: ArrayLike) -> bool:
        return not self._at(position).fault

    def _stop_if_on_edge(self) -> None:
        unstable = np.array([point for point, trial in self._tried.items() if trial.is_unstable])
        if self._best_point is None or len(unstable) == 0:
            return
        reach = EDGE * np.abs(unstable) + _EDGE_NEAR_ZERO * (self._highs - self._lows)
        if (np.abs(unstable - self._best_point) <= reach).all(axis=1).any():
            raise _OnEdge

    def _scan(self) -> list[Array]:
        """Positions that are spread over the cube."""
        if self._dimension == 1:
            return list(np.linspace(0, 1, _SCAN + 1)[:, None])
        with lazy_import:
            from scipy.stats import qmc

        corners = itertools.product((0.0, 1.0), repeat=self._dimension)
        halton = qmc.Halton(self._dimension, scramble=False).random(_SCAN * self._dimension + 1)
        return [*map(np.array, itertools.islice(corners, _MOST_CORNERS)), *halton[1:]]

    def _refine_on_line(self, positions: list[Array]) -> None:
        """Refine the best local minima of the scan, each between its two neighbours."""
        line = sorted(float(position[0]) for position in positions)
        costs = list(map(self._cost, line))
        before = [math.inf, *costs[:-1]]
        after = [*costs[1:], math.inf]
        minima = [i for i in range(len(line)) if before[i] > costs[i] <= after[i]]
        for i in sorted(minima, key=lambda i: costs[i])[:_STARTS]:
            neighbours = [line[max(i - 1, 0)], line[min(i + 1, len(line) - 1)]]
            ends = self._feasible_bracket(line[i], neighbours)
            if all(map(self._is_feasible, ends)):
                options = {"xatol": _LINE_TOLERANCE}
                optimize.minimize_scalar(self._cost, bounds=ends, options=options)

    def _feasible_bracket(self, middle: float, ends: list[float]) -> list[float]:
        """Bisect the bracket around a feasible point until both of its ends are feasible.

        If the minimum lies on a constraint, they never are, and the bisection itself finds it.
        """
        for side in (0, 1):
            while not self._is_feasible(ends[side]):
                if abs(ends[side] - middle) <= _NARROWEST_BRACKET:
                    break
                halfway = (middle + ends[side]) / 2
                if self._cost(halfway) < self._cost(middle):
                    ends[1 - side] = middle
                    middle = halfway
                else:
                    ends[side] = halfway
        return ends

    def _refine_in_cube(self, positions: list[Array]) -> None:
        """Descend from the best positions by gradients, and then from the very best without."""
        for start in sorted(filter(self._is_feasible, positions), key=self._cost)[:_STARTS]:
            end = self._descend(start)
            if not self._is_feasible(end):
                self._bisect_to_boundary(start, end)
        # Gradients miss kinks, and constraints that only say yes or no.
        if not self._simplex(self._cost, self._best_position):
            raise AccuracyError(
                "The search for the optimum has not converged.\nNarrow the ranges in over=."
            )

    def _bisect_to_boundary(self, feasible: Array, infeasible: Array) -> None:
        """Try points ever closer to the boundary between the two, where SLSQP has overshot."""
        for _ in range(_BISECTIONS):
            halfway = (feasible + infeasible) / 2
            if self._is_feasible(halfway):
                feasible = halfway
            else:
                infeasible = halfway

    def _descend(self, start: Array) -> Array:
        """Where SLSQP ends. It sees the cost and the margins relative to those at the start."""
        first = self._at(start)
        cost_unit = abs(first.cost) or 1
        margin_units = np.abs(first.margins) + 1e-9  # a margin may be 0

        def scaled_cost(position: Array) -> float:
            return min((self._at(position).cost - first.cost) / cost_unit, _PENALTY)

        def scaled_margins(position: Array) -> Array:
            margins = self._at(position).margins
            if not margins:
                return np.full(len(margin_units), -_PENALTY)
            return np.array(margins) / margin_units - 1e-10  # so that it ends just inside

        constraints = [{"type": "ineq", "fun": scaled_margins}] if first.margins else []
        descent = optimize.minimize(
            scaled_cost,
            start,
            method="SLSQP",
            bounds=self._cube,
            constraints=constraints,
            options=dict(_SLSQP_OPTIONS),
        )
        return np.asarray(descent.x)

    def _simplex(self, cost: Callable[[Array], float], start: Array) -> bool:
        """Run Nelder and Mead's method, and return whether it has converged."""
        inward = np.where(start > 0.5, -_FIRST_SIMPLEX_EDGE, _FIRST_SIMPLEX_EDGE)
        options = {
            "xatol": _SIMPLEX_TOLERANCE,
            "fatol": math.inf,  # only the size of the simplex decides
            "maxfev": _SIMPLEX_TRIALS * self._dimension,
            "initial_simplex": np.vstack([start, start + np.diag(inward)]),
        }
        descent = optimize.minimize(
            lambda position: min(cost(position), 1e300),  # it needs finite costs
            start,
            method="Nelder-Mead",
            bounds=self._cube,
            options=options,
        )
        return bool(descent.success)


def _unscaled(low: float, high: float, share: float) -> float:
    """The value of a parameter at this share of its range."""
    if share in (0, 1):
        return float(high if share else low)
    if 0 < _LOG_SCALE_RATIO * low <= high:
        value = low * (high / low) ** share
    else:
        value = low + (high - low) * share
    rounded = float(f"{value:.{_POINT_DIGITS}g}")
    return float(min(max(rounded, low), high))
