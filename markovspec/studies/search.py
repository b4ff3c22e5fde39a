"""The least cost over a box of real parameters, where many points may be infeasible or unstable.

The box is scanned, and the best local minima of the scan are refined. Only a point that was
evaluated and found feasible can be the answer, whatever scipy's methods report.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from markovspec.errors import AccuracyError
from markovspec_backends import Array, lazy_import

EDGE = 1e-5  # a best point this close to an unstable one, relatively, is not a minimum


@dataclass(frozen=True)
class Trial:
    """A point. A margin is positive where its constraint holds."""

    values: dict[str, Any]
    cost: float = math.inf
    margins: tuple[float, ...] = ()
    fault: str = ""  # why the point is not feasible
    unstable: bool = False
    on_edge: bool = False

    @property
    def rank(self) -> float:
        return math.inf if self.fault else self.cost

    @property
    def violation(self) -> float:
        if not self.fault:
            return 0
        return sum(max(-m, 0) for m in self.margins) + 1e-300 if self.margins else math.inf


class _OnEdge(Exception):
    pass


class Search:
    """The methods work in the unit cube. A wide range of positive values has a log scale."""

    def __init__(self, trial: Callable[[tuple[float, ...]], Trial], box: Sequence[Any]) -> None:
        self.trial, self.size = trial, len(box)
        self.low, self.high = np.array(box, dtype=float).T
        self.tried: dict[tuple[float, ...], Trial] = {}
        self.best: tuple[Array, tuple[float, ...]] | None = None
        self.cube = [(0, 1)] * self.size

    def at(self, unit: Any) -> Trial:
        unit = np.clip(np.nan_to_num(np.atleast_1d(unit)), 0, 1)
        point = tuple(map(_between, self.low, self.high, unit))
        if point not in self.tried:
            self.tried[point] = found = self.trial(point)
            if found.rank < (math.inf if self.best is None else self.tried[self.best[1]].rank):
                self.best = unit, point
            unstable = np.array([p for p, t in self.tried.items() if t.unstable])
            if self.best is not None and len(unstable):
                near = EDGE * np.abs(unstable) + 1e-10 * (self.high - self.low)
                if (np.abs(unstable - self.best[1]) <= near).all(axis=1).any():
                    raise _OnEdge
        return self.tried[point]

    def run(self) -> Trial:
        """The best feasible point; failing that, the one that comes closest."""
        with contextlib.suppress(_OnEdge), np.errstate(invalid="ignore"):
            units = self._sample()
            nearest = min(units, key=lambda unit: self.at(unit).violation)
            if 0 < self.at(nearest).violation < math.inf:
                self._simplex(lambda unit: self.at(unit).violation, nearest, 1e-7)
                units += [] if self.best is None else [self.best[0]]
            if self.best is None:
                return min(self.tried.values(), key=lambda trial: trial.violation)
            (self._on_line if self.size == 1 else self._in_space)(units)
            return self.tried[self.best[1]]
        assert self.best is not None
        return replace(self.tried[self.best[1]], on_edge=True)

    def _sample(self) -> list[Array]:
        if self.size == 1:
            return list(np.linspace(0, 1, 17)[:, None])
        with lazy_import:
            from scipy.stats import qmc

        corners = itertools.islice(itertools.product((0.0, 1.0), repeat=self.size), 32)
        inner = qmc.Halton(self.size, scramble=False).random(16 * self.size + 1)[1:]
        return [*map(np.array, corners), *inner]

    def _on_line(self, units: list[Array]) -> None:
        line = sorted(float(unit[0]) for unit in units)
        ranks = [math.inf, *(self.at(x).rank for x in line), math.inf]
        dips = [i for i in range(len(line)) if ranks[i] > ranks[i + 1] <= ranks[i + 2]]
        for i in sorted(dips, key=lambda i: ranks[i + 1])[:3]:
            middle, ends = line[i], [line[max(i - 1, 0)], line[min(i + 1, len(line) - 1)]]
            for side in (0, 1):  # shrink the bracket until both ends are feasible
                while self.at(ends[side]).fault and abs(ends[side] - middle) > 1e-13:
                    half = (middle + ends[side]) / 2
                    if self.at(half).rank < self.at(middle).rank:
                        ends[1 - side], middle = middle, half
                    else:
                        ends[side] = half
            if not any(self.at(end).fault for end in ends):
                optimize.minimize_scalar(
                    lambda x: self.at(x).rank, bounds=ends, options={"xatol": 1e-9}
                )

    def _in_space(self, units: list[Array]) -> None:
        starts = sorted((u for u in units if not self.at(u).fault), key=lambda u: self.at(u).rank)
        for start in starts[:3]:
            end = self._descend(start)
            inside = start
            for _ in range(35 if self.at(end).fault else 0):  # step back over the boundary
                half = (inside + end) / 2
                inside, end = (inside, half) if self.at(half).fault else (half, end)
        assert self.best is not None
        # Gradients miss kinks, and constraints that only say yes or no.
        if not self._simplex(lambda unit: self.at(unit).rank, self.best[0], 1e-7):
            raise AccuracyError(
                "The search for the optimum has not converged.\nNarrow the ranges in over=."
            )

    def _descend(self, start: Array) -> Array:
        first = self.at(start)
        scale, sizes = abs(first.cost) or 1, np.abs(first.margins) + 1e-9

        def margins(unit: Array) -> Array:
            found = self.at(unit).margins
            return np.array(found) / sizes - 1e-10 if found else np.full(len(sizes), -1e3)

        found = optimize.minimize(
            lambda unit: min((self.at(unit).cost - first.cost) / scale, 1e3),
            start,
            method="SLSQP",
            bounds=self.cube,
            constraints=[{"type": "ineq", "fun": margins}] if len(sizes) else [],
            options={"ftol": 1e-11, "eps": 1e-7, "maxiter": 50},
        )
        return np.asarray(found.x)

    def _simplex(self, cost: Callable[[Array], float], start: Array, width: float) -> bool:
        steps = np.diag(np.where(start > 0.5, -0.02, 0.02))
        options = {"xatol": width, "fatol": math.inf, "maxfev": 500 * self.size}
        options["initial_simplex"] = np.vstack([start, start + steps])  # type: ignore[assignment]
        found = optimize.minimize(
            lambda unit: min(cost(unit), 1e300),
            start,
            method="Nelder-Mead",
            bounds=self.cube,
            options=options,
        )
        return bool(found.success)


def _between(low: float, high: float, share: float) -> float:
    if share in (0, 1):
        return float(high if share else low)
    wide = 0 < 100 * low <= high
    value = low * (high / low) ** share if wide else low + (high - low) * share
    # Twelve digits, so that a point meant to be critical is not one rounding short of it.
    return float(min(max(float(f"{value:.12g}"), low), high))
