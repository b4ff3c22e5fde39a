"""Each formula is compared with the numeric solver before the user sees it.

The comparison is made at up to three stable points: one near the defaults of the parameters, one in
heavy traffic, and one far from the defaults. A model without a boundary of stability gets a second
far point instead of the heavy one. Errors are relative, so that a wrong formula for a tiny
probability does not pass.

A formula claims to hold only where its *margins*, some expressions in the parameters, are positive.
So only such points are used. A point is also passed over if the numeric solver or the quadrature
cannot reach their digits there. At least one point must be left.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import sympy

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.errors import AccuracyError, LimitError, MarkovSpecError
from markovspec.language.expressions import Expr

from .common.evaluation import Real, Values
from .common.method import Method, refusal
from .common.sample_points import SamplePoint, SamplePoints

AGREEMENT = 1e-8  # the relative difference that is allowed
AGREEMENT_BY_QUADRATURE = 1e-6  # for a formula with integrals
SOLVER_TOLERANCE = AGREEMENT / 100
# A numeric zero may be an underflow, and the zero of a formula may be left over from rounding.
AS_GOOD_AS_ZERO = 1e-45
REFINEMENTS = 3  # of the evaluation of a formula, each with a finer quadrature or more digits
CANDIDATES = 4  # points of each kind that are looked at, to find one that meets the margins
# If no point meets the margins, their symbols are multiplied by these factors.
SHIFTS = tuple(sympy.Rational(2) ** power for power in (1, -1, 2, -2, 4, -4, 7, -7))


class NumericSolution(Protocol):
    """A stationary distribution in numbers."""

    def mean(self, expr: Expr) -> Any: ...

    def variance(self, expr: Expr) -> Any: ...

    def throughput(self, rule: str) -> Any: ...


Solver = Callable[[BlockGenerator, float], NumericSolution]  # of a model, to a relative tolerance


@dataclass(frozen=True)
class Expected:
    """How to get the number that a formula must equal.

    If that is a sum of terms of both signs, `magnitude` gives the sum of their sizes, which bounds
    the solver's error. `others` has values for symbols that are no parameters, such as z.
    """

    value: Callable[[NumericSolution], float]
    magnitude: Callable[[NumericSolution], float] | None = None
    others: Values = field(default_factory=dict)


class _Candidates:
    """The first few points of one kind. They are made on demand, and kept."""

    def __init__(self, points: Iterator[SamplePoint]) -> None:
        self._unseen = itertools.islice(points, CANDIDATES)
        self._seen: list[SamplePoint] = []

    def __iter__(self) -> Iterator[SamplePoint]:
        yield from list(self._seen)
        for point in self._unseen:
            self._seen.append(point)
            yield point


class SelfCheck:
    """Checks the formulas of one method. The numeric solution at each point is found only once."""

    def __init__(self, method: Method, points: SamplePoints, solve: Solver) -> None:
        self._method = method
        self._points = points
        self._solve = solve
        self._heavy = _Candidates(points.in_heavy_traffic())
        self._far = _Candidates(points.far_from_defaults())
        self._solutions: dict[SamplePoint, NumericSolution] = {}

    def _solution_at(self, point: SamplePoint) -> NumericSolution:
        if point not in self._solutions:
            self._solutions[point] = self._solve(point.generator, SOLVER_TOLERANCE)
        return self._solutions[point]

    def verify(
        self, formula: sympy.Expr, margins: Sequence[sympy.Expr], expected: Expected
    ) -> None:
        """Raise `AccuracyError` if the formula is wrong at a point, or cannot be checked at any."""
        obstacles: list[MarkovSpecError] = []

        def is_confirmed_at(point: SamplePoint) -> bool:
            try:
                agrees = self._agrees_at(point, formula, expected)
            except (AccuracyError, LimitError) as error:
                obstacles.append(error)
                return False
            if not agrees:
                raise AccuracyError(
                    "A formula was derived, but it has failed its check against the numeric solver."
                )
            return True

        points = self._points_within(margins, expected.others)
        if not points:
            raise refusal(
                "no stable values were found that meet its assumptions, at which to check it"
            )
        confirmations = [is_confirmed_at(point) for point in points]
        if not any(confirmations):
            raise obstacles[0]

    def _points_within(self, margins: Sequence[sympy.Expr], others: Values) -> list[SamplePoint]:
        """The points for a formula with these margins.

        Points with a light tail are preferred, since the solver may take minutes at any other.
        """
        preferred = [*margins, *self._method.light_tail_margins()]
        near = self._first([self._points.reference], preferred, others)
        heavy = self._first(self._heavy, preferred, others)
        far = self._first(self._far, preferred, others, count=2 - len(heavy))
        return (
            [*near, *heavy, *far]
            or self._first(self._shifted_points(preferred), preferred, others)
            or self._first(self._shifted_points(margins), margins, others)
        )

    def _shifted_points(self, margins: Sequence[sympy.Expr]) -> Iterator[SamplePoint]:
        """The reference point; and then that point with one symbol of the margins moved."""
        reference = self._points.reference
        yield reference
        symbols = [s for s in reference.values if any(margin.has(s) for margin in margins)]
        for factor, symbol in itertools.product(SHIFTS, symbols):
            moved = self._points.lightened(reference.scaled(symbol, factor))
            if moved is not None:
                yield moved

    def _first(
        self,
        points: Iterable[SamplePoint],
        margins: Sequence[sympy.Expr],
        others: Values,
        count: int = 1,
    ) -> list[SamplePoint]:
        """The first `count` of the points at which all roots exist and all margins are positive."""

        def is_suitable(point: SamplePoint) -> bool:
            roots = point.locate(self._method.implicit_roots())
            if roots is None:
                return False
            return all(point.value(margin, {**roots, **others}) > 0 for margin in margins)

        return list(itertools.islice(filter(is_suitable, points), count))

    def _agrees_at(self, point: SamplePoint, formula: sympy.Expr, expected: Expected) -> bool:
        """Does the formula have the numeric value? `AccuracyError` if it cannot be evaluated."""
        solution = self._solution_at(point)
        true = expected.value(solution)
        if not math.isfinite(true):
            return False
        numbers = {**(point.locate(self._method.implicit_roots()) or {}), **expected.others}
        tolerance = AGREEMENT_BY_QUADRATURE if formula.has(sympy.Integral) else AGREEMENT
        allowed = tolerance * abs(true) if true else AS_GOOD_AS_ZERO
        previous: Real = math.nan
        for refinement in range(REFINEMENTS):
            value = point.value(formula, numbers, refinement)
            if abs(value - true) <= allowed:
                return True
            if refinement == 0 and expected.magnitude is not None:
                allowed += SOLVER_TOLERANCE * expected.magnitude(solution)
                if abs(value - true) <= allowed:
                    return True
            if abs(value - previous) <= tolerance * abs(value):
                return False
            previous = value
        raise AccuracyError("A formula was derived, but it could not be evaluated for its check.")
