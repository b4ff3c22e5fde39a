"""Chooses a stationary solver, and deepens its truncation until a mean has its accuracy."""

from __future__ import annotations

import contextlib
import math
from typing import Any

from gmpy2 import mpfr

from markovspec._limits import limits
from markovspec._precision import SMALLEST_FLOAT, Precision
from markovspec.analyses.methods.generalized_truncation import GeneralizedTruncation
from markovspec.analyses.methods.matrix_analytic import solve_homogeneous
from markovspec.analyses.methods.plain_truncation import solve_window
from markovspec.analyses.truncation.depth import (
    check_laws,
    check_progress,
    check_range,
    cut_at,
    out_of_reach,
    still_to_come,
)
from markovspec.analyses.truncation.tail_error import check_divergence
from markovspec.compiler.levels.boundary import Unsuitable
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.structure import kind_of_chain, kind_of_tail
from markovspec.drift.ergodicity import Verdict, last_drift_reversal
from markovspec.drift.faces import last_rise
from markovspec.drift.heavy_tails import refuse_infinite
from markovspec.errors import AccuracyError, LimitError, MarkovSpecError, ModelError, RangeError

from .quantities import MASS, Quantity
from .solution import Estimate, Solution

METHODS = ("auto", "matrix-analytic", "generalized-truncation", "truncation", "sparse")


class Equilibrium:
    """`levels` fixes the truncation; then errors are reported, and not removed."""

    def __init__(
        self,
        space: StateSpace,
        verdict: Verdict,
        precision: Precision,
        method: str = "auto",
        levels: int | None = None,
    ) -> None:
        self.space, self.verdict, self.precision, self.instance = (
            space,
            verdict,
            precision,
            space.instance,
        )
        check_laws(space.instance, precision)
        self.asked, self.fixed = method, levels is not None
        self.recurrent = space.recurrent_state() if space.open else None
        first = {1: 48, 2: 16}.get(len(space.open), 8)
        lows = self.instance.low
        self.tops = {
            place: lows[place] + levels
            if levels is not None
            else max(int(space.caps[place]), lows[place] + first)
            for place in space.open
        }
        if self.recurrent is not None and any(
            self.recurrent[p] > top or self.instance.start[p] > top for p, top in self.tops.items()
        ):
            if self.fixed:
                raise ModelError(
                    f"levels={levels} ends below the states that matter.\nPass more levels."
                )
            self.tops = {
                p: max(top, 2 * int(self.recurrent[p]) - lows[p]) for p, top in self.tops.items()
            }
        self.depth, self.error = 1, mpfr(0)
        self._probed = self.fixed
        self._window: Any = None
        self._goal = precision.tol / 16  # for the first window
        self.reset()

    def reset(self) -> None:
        """Forget all that depends on the numbers in use."""
        order = ["matrix-analytic"] * (not self.fixed) + ["generalized-truncation", "truncation"]
        self._methods = (
            [self.asked] if self.asked != "auto" else order if self.space.open else order[-1:]
        )
        self._solutions: dict[int, Solution] = {}
        self._prepared: dict[int, GeneralizedTruncation] = {}
        self._pilot: Equilibrium | None = None
        self._settled = False

    @property
    def solution(self) -> Solution:
        return self._at(self.depth)

    @property
    def method(self) -> str:
        return self._methods[0]

    def _at(self, depth: int) -> Solution:
        while depth not in self._solutions:
            try:
                self._solutions[depth] = self._solve(self._methods[0], depth)
            except Unsuitable as reason:
                if self.asked != "auto":
                    raise ModelError(
                        f'method "{self.asked}" does not fit this model: {str(reason).rstrip(".")}.'
                    ) from None
                self._methods.pop(0)
        return self._solutions[depth]

    def _solve(self, method: str, depth: int) -> Solution:
        space, backend, cut = self.space, self.precision.backend, cut_at(depth, self.precision)
        if method == "matrix-analytic":
            return solve_homogeneous(space, cut, backend, self.asked == method)
        if method == "generalized-truncation":
            if depth not in self._prepared:
                self._prepared[depth] = GeneralizedTruncation(space, cut, backend)
                self._forecast(self._prepared[depth])
            try:
                return self._prepared[depth].solve(self.tops[space.open[0]], self.fixed)
            except RangeError:
                if self.asked == method:
                    raise
                raise Unsuitable("floats run out of range") from None
        solution, *self._window = solve_window(
            space, self.tops, self.recurrent, cut, backend, method == "sparse"
        )
        return solution

    def _forecast(self, varying: GeneralizedTruncation) -> None:
        """Start from a window that probably suffices, which saves the solves in smaller ones."""
        if self._goal is not None and varying.backend.bounded_range and not self.fixed:
            place = varying.tail.position
            with contextlib.suppress(MarkovSpecError):
                self.tops[place] = max(self.tops[place], varying.forecast(self._goal))
        self._goal = None

    def structure(self) -> str:
        if self.space.tail is not None and (
            self.instance.declared.level is None or not self._window
        ):
            return kind_of_tail(self.space.tail.sketch)
        return kind_of_chain(self.space, *self._window)

    def mean(self, quantity: Quantity) -> Any:
        """The mean, in the numbers in use. `error` rises to its estimated relative error."""
        return self.precision.run(lambda: self._mean(quantity), self.reset)

    def _mean(self, quantity: Quantity) -> Any:
        if not self.precision.backend.eps:
            if self.solution.traits.rough:
                raise LimitError(
                    "A family of rules is too long for an exact answer.\nPass digits=50 instead."
                )
            return self.solution.estimate(quantity, 0).value
        if self.space.tail is not None:
            refuse_infinite(self.space.tail, quantity)
        tol, changes = self.precision.tol, []
        while True:
            found, error = self._converged(quantity, tol / 2)
            change = self._cut_error(quantity, found)
            if self.solution.traits.is_slow(self.solution.cut) or self.depth > 10:
                changes.append(change)
                if change > 64 * found.units * self.precision.backend.eps:
                    change = still_to_come(changes)
                if change > tol / 4:
                    check_progress(quantity.label, changes, tol / 4, self.depth)
            if change <= tol / 4:
                break
            self._deepen(quantity, min(change, changes[-1]) if changes else change)
        if self.instance.clocks and self.solution.traits.rough:
            check_range(found.size, self.precision)
        error += change + self.precision.check_rounding(found.units)
        self.error = max(self.error, error)
        return found.value

    def _deepen(self, quantity: Quantity, change: Any) -> None:
        self.depth += 1
        for old in (self._solutions, self._prepared):
            old.pop(self.depth - 2, None)
        try:
            self._at(self.depth)
        except LimitError:
            self.depth -= 1
            raise out_of_reach(quantity.label, change) from None

    def _relative(self, error: Any, found: Estimate) -> Any:
        return self.precision.relative(error, found.size)

    def _cut_error(self, quantity: Quantity, found: Estimate) -> Any:
        """The change of the mean from the next coarser cut, with a margin for slow convergence."""
        if not self.solution.traits.rough:
            return mpfr(0)
        if self._at(self.depth - 1).traits.edges == self.solution.traits.edges and self.depth < 9:
            self._deepen(quantity, 1)
            return self._cut_error(quantity, self._converged(quantity, self.precision.tol / 2)[0])
        other = self._at(self.depth - 1).estimate(quantity, self.precision.tol)
        change = self._relative(4 * abs(found.value - other.value), found)
        if change < 16 * found.units * self.precision.backend.eps:
            self.precision.check_rounding(
                32 * found.units if change > self.precision.tol / 4 else 0
            )
        return max(change, self._unseen(found))

    def _unseen(self, found: Estimate) -> Any:
        """What the longest jumps may add to the mean, although both cuts have lost it alike."""
        solution, coarser = self.solution, self._at(self.depth - 1)
        if not solution.traits.lumped:
            return mpfr(0)
        missing = solution.traits.reached != coarser.traits.reached  # only they reach some states
        if missing and (solution.traits.lumped <= solution.cut.negligible or not found.size):
            return mpfr(solution.traits.lumped) / SMALLEST_FLOAT * self.precision.tol
        if not found.size:
            return mpfr(int(solution.traits.lumped > 1e-9 and self.depth < 4))
        return self._relative(solution.traits.lumped * min(found.largest or 1, 1), found)

    def _converged(self, quantity: Quantity, tol: Any) -> tuple[Estimate, Any]:
        """The estimate in a window that is large enough, and its relative error of truncation."""
        if not self._settled:
            self._settled = True
            try:
                self._converged(MASS, tol / 4)
            except BaseException:
                self._settled = False
                raise
        ratios: list[Any] = []
        self._consult_pilot(quantity, tol)
        while True:
            solution = self.solution
            found = solution.estimate(quantity, tol)
            errors = {
                place: self._relative(edge.error, found) for place, edge in found.edges.items()
            }
            total = sum(errors.values()) + self._relative(found.error, found)
            if quantity != MASS:
                total += sum(edge.error for edge in solution.mass_edges.values())
            share = tol / 2 / max(len(errors), 1)
            growing = [place for place, error in errors.items() if error > share]
            if self.fixed or not (growing or self._look_ahead(solution)):
                return found, total
            for place in growing:
                size = solution.tops[place] - self.instance.low[place]
                most = 2 if len(errors) > 1 or solution.tail is None else 4
                self.tops[place] = solution.tops[place] + found.edges[place].extension(
                    share * found.size / 4, size, most
                )
            self._solutions = {}
            if growing and solution.tail is not None and solution.levels > 20_000:
                self._look_ahead(solution)
            if growing:
                ratios.append(max(found.edges[place].ratio for place in growing))
                self._check_growth(quantity, solution, ratios, total)

    def _look_ahead(self, solution: Solution) -> bool:
        """Extend the window over any higher level where the chain drifts upward. Was there one?"""
        tail = self.space.tail
        if self._probed or not solution.tops:
            return False
        if tail is None:
            return self._probe_faces(solution)
        level = last_drift_reversal(tail, solution.levels)
        if level > limits.levels:
            raise LimitError(
                f"The chain still drifts upward at {tail.name}={tail.first_value(level)}, so "
                f"probability may gather there, above the limit levels = {limits.levels:.3g}."
            )
        self._probed = not level
        if level:
            top = tail.first_value(level + level // 4 + 8)
            self.tops[tail.position] = max(self.tops[tail.position], top)
        return bool(level)

    def _probe_faces(self, solution: Solution) -> bool:
        """As `_look_ahead`, along each variable of a model that has no regular tail."""
        states, every = self._window[0].states, list(solution.tops)
        for places in [[place] for place in every] + [every] * (len(every) > 1):
            if value := last_rise(self.space, states, places):
                self.tops |= dict.fromkeys(places, 8 * value)
                return True
        self._probed = True
        return False

    def _check_growth(
        self, quantity: Quantity, solution: Solution, ratios: list[Any], error: Any
    ) -> None:
        size = max(solution.tops[place] - self.instance.low[place] for place in solution.tops)
        cost = (
            solution.states
            * solution.stages
            * (1 if solution.tail else 20)
            * (1 + solution.backend.cost / 20)
        )
        if quantity != MASS:
            if any(edge.ratio >= 0.9 for edge in solution.mass_edges.values()):
                ratios.clear()  # where the mass itself falls slowly, the terms may still turn
                return
            check_divergence(quantity, ratios, size * 4 ** (len(solution.tops) - 1))
        if not self.verdict.stable and cost > 2e6 and all(ratio >= 0.97 for ratio in ratios[-3:]):
            raise AccuracyError(
                f"The probability does not fall off within {solution.states} states, so the "
                "model is probably unstable. Its drift does not decide that: "
                f"{self.verdict.reason}."
            )
        # With a power law, the ratio between two stretches does not fall as the window grows.
        if len(ratios) > 3 and cost > 1e6 and 0.9 * ratios[-3] < ratios[-1] < 1:
            power = -math.log(ratios[-1]) * 15 - 1
            if power <= 0 or math.log(cost) + math.log(
                error / self.precision.tol
            ) / power > math.log(3e8):
                raise out_of_reach(quantity.label, error, power > 0.05)

    def _consult_pilot(self, quantity: Quantity, tol: Any) -> None:
        """Find the window in floats, where trying is cheap."""
        precision = self.precision
        if precision.backend.bounded_range or self.fixed or len(self.tops) != 1 or tol < 1e-250:
            return
        if self._methods[0] == "matrix-analytic" and not self.solution.tops:
            return
        if self._pilot is None:
            self._pilot = Equilibrium(self.space, self.verdict, Precision(), self._methods[0])
            self._pilot._goal = tol / 2
        pilot, ((place, top),) = self._pilot, self.tops.items()
        with pilot.precision.backend.context(), contextlib.suppress(MarkovSpecError):
            pilot._converged(quantity, tol)
            needed = pilot.solution.least_top(quantity, tol)
            if needed > top:
                self.tops[place], self._solutions = needed, {}

    def prepare(self, quantities: list[Quantity]) -> None:
        """Size the window for all of these at once, where a solve is costly."""
        with self.precision.backend.context(), contextlib.suppress(RangeError):
            for quantity in quantities:
                self._consult_pilot(quantity, self.precision.tol / 8)
