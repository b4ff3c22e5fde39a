"""The stationary distribution of a QBD whose high levels share a pattern, but not their rates."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from markovspec._limits import require
from markovspec.analyses.results.geometric_tail import GeometricTail, grid_columns
from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.expansion import MOST_PHASES
from markovspec.compiler.levels.boundary import Boundary, Unsuitable, level_imbalance
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.errors import AccuracyError, RangeError
from markovspec.solvers.gth.elimination import SCALE, SCALE_BITS, rescaled
from markovspec.solvers.gth.stationary import unscale
from markovspec.solvers.levels.level_plan import plan_level
from markovspec.solvers.levels.level_recursion import LevelRecursion
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence
from markovspec_backends import Array, Backend

from .plain_truncation import StageSums


def _check(pattern: RepeatingBlocks) -> None:
    chain, instance = pattern.chain, pattern.tail.instance
    if pattern.slope.any() or np.abs(pattern.jump).max() > 1 or pattern.blurred:
        raise Unsuitable("its level moves by more than one at a time")
    for number in instance.clocks:
        own = chain.rule == number
        if (instance.rules[number].after.order or MOST_PHASES + 1) > MOST_PHASES:
            own = np.isin(chain.graph.source, chain.graph.source[own])
        if pattern.function[own].any():
            raise Unsuitable("rates that vary with the level run against a clock")


class GeneralizedTruncation:
    """The part of the work that does not depend on the truncation level."""

    def __init__(self, space: StateSpace, cut: TruncationSettings, backend: Backend) -> None:
        if space.tail is None:
            raise Unsuitable("its high levels have no common pattern")
        self.tail, self.cut, self.backend = space.tail, cut, backend
        tail = self.tail
        _check(tail.sketch)
        self.pattern = pattern = tail.sketch
        uncut = not any(rule.endless or rule.after is not None for rule in tail.instance.rules)
        if not (uncut and backend.bounded_range):
            self.pattern = pattern = tail.pattern(cut, backend)
            _check(pattern)
        for extra in (bool(tail.instance.clocks), 2):
            top = tail.settled + extra
            self.boundary = boundary = Boundary(space, pattern, pattern.chain, top - 1, top)
            high = boundary.high.graph
            self.jump = boundary.high.inherited(pattern.jump)
            entered = boundary.graph.target[boundary.graph.target >= boundary.size] - boundary.size
            risen = np.bincount(high.target[self.jump > 0], minlength=boundary.width)
            if boundary.height == 1 and risen[entered].all():
                break
        else:
            raise Unsuitable("its low levels jump far")
        plan = plan_level(boundary.width, high.source, high.target, self.jump)
        if plan is None:
            raise Unsuitable("its blocks are dense")
        self.plan = plan
        self.phase = np.argsort(plan.place)
        self.function = boundary.high.inherited(pattern.function)
        self.collapse = StageSums(boundary.high, backend)

    def forecast(self, tol: Any) -> int:
        """The value of the variable by which the mass has probably fallen to `tol`; 0 if unknown.

        A sample of the levels is solved as if they were neighbours. The ratio between the flows
        out of two of them is then taken to hold for each level in between.
        """
        plan, backend, depth = self.plan, self.backend, 4 - self.backend.log2(tol) * math.log(2)
        for count in (80, 210):
            levels = np.append(np.arange(2, 40, 2), 40 * 1.05 ** np.arange(count)).astype(int)
            levels = levels[levels * len(plan.place) < 2e7] + self.boundary.top
            if len(levels) < 20:
                break
            rates, table = self.boundary.high.graph.rate, self.pattern.table(levels)
            sample = LevelRecursion(plan, rates, self.function, table, backend, 0)
            times, powers, _ = sample.spread(backend.ones(len(plan.rises)))
            flows = np.log(times[:, plan.up_phase].sum(axis=1)) + powers * math.log(SCALE)
            heights = np.cumsum(np.diff(flows) * np.diff(levels))[:-2]
            falls = np.maximum.accumulate(heights) - heights
            if end := int(np.argmax(falls > depth)):
                level = np.interp(depth, falls[end - 1 : end + 1], levels[end : end + 2])
                return self.tail.first_value(int(level * 16 / 15) + 8)
        return 0

    def solve(self, top: int, fixed: bool) -> Solution:
        """Truncate at this value of the variable. If the level is `fixed`, add the frozen tail."""
        tail, backend, plan, boundary = self.tail, self.backend, self.plan, copy.copy(self.boundary)
        first = boundary.top + 1
        count = max((top - tail.first_value(0)) // tail.period - boundary.top, 2)
        require("levels", count, "The truncated chain")
        require(
            "memory",
            count * (self.function.max() + 4 * boundary.width) * backend.itemsize,
            "The truncated chain",
        )
        table, rates = self.pattern.table(np.arange(first, first + count)), boundary.high.graph.rate
        if fixed and not plan.by_rows:
            raise Unsuitable("too many phases are entered from below to freeze a level")
        levels = LevelRecursion(
            plan, rates, self.function, table, backend, 200_000 if fixed else 32
        )
        rises = boundary.at(first)[self.phase[plan.rises]]
        boundary.link(rises, boundary.at(first - 1)[self.phase[plan.falls]], levels.passage)
        values, powers = boundary.solve()
        flow, base = self._flow_up(values, powers, rises)
        times, scales, into_top = levels.spread(flow)
        vector, times, last = self._joined(values, powers, times, scales + base)
        times = times if (plan.place == np.arange(len(plan.place))).all() else times[:, plan.place]
        middle = min(max(int(times[:, self.phase[plan.rises[0]]].argmax()), 1), count - 2)
        sample, rows = times[middle - 1 : middle + 2].copy(), table[middle - 1 : middle + 2]

        def residual() -> float:
            high = boundary.high.graph
            within = (
                level_imbalance(high, self.jump, rates * rows[:, self.function], sample, 1, backend)
                if count > 2
                else 0
            )
            return max(within, boundary.residual())

        sheets = [
            boundary.sheet(vector),
            StateProbabilities(grid_columns(tail, first, count), *self.collapse(times)),
        ]
        solution = Solution(
            tail.instance,
            backend,
            self.cut,
            "generalized truncation" if levels.frozen else "plain truncation, level recursion",
            sheets,
            residual,
            first + count,
            boundary.traits,
            {tail.position: tail.first_value(first + count) - 1},
            tail=tail,
            stages=int(boundary.high.stage.max()) + 1,
        )
        if fixed:
            solution.geometric = self._frozen_tail(levels, into_top * last, first + count)
        # Floats sum to 1 already, unless some nodes take no time or the tail adds to them.
        done = backend.bounded_range and not fixed and not tail.instance.clocks
        return solution if done else solution.normalized()

    def _flow_up(self, values: Array, powers: Array, rises: Array) -> tuple[Array, int]:
        """The flow out of the boundary into each of `rises`, and its power of SCALE."""
        out, backend = (
            self.boundary.graph.only(self.boundary.graph.target >= self.boundary.size),
            self.backend,
        )
        weights, own = values[out.source], powers[out.source]
        base = int(own[weights > 0].max()) if weights.any() else 0
        if backend.bounded_range:
            weights = rescaled(weights, (own - base) * SCALE_BITS)
        return backend.sum_by(out.target, weights * out.rate, self.boundary.graph.size)[rises], base

    def _joined(
        self, values: Array, powers: Array, times: Array, scales: Array
    ) -> tuple[Array, Array, Array]:
        """The boundary and the levels on one scale, and the factor that the top level took."""
        if not self.backend.bounded_range:
            return values, times, self.backend.one
        totals = times @ np.ones(times.shape[1])
        joined = unscale(np.append(values, totals), np.append(powers, scales), self.backend)
        joined /= joined.sum()
        totals[totals == 0] = 1
        shares = joined[len(values) :]
        if (shares / totals).min() > 1e-300:
            times *= (shares / totals)[:, None]
        else:  # the quotient would underflow before the product does
            times *= (1 / totals)[:, None]
            times *= shares[:, None]
        return joined[: len(values)], times, joined[-1] / totals[-1]

    def _frozen_tail(self, levels: LevelRecursion, flow: Array, first: int) -> GeometricTail:
        backend, (times, onward) = self.backend, levels.frozen_level()
        times, recurrence = times[:, self.plan.place], Recurrence(onward[None], flow[None], backend)
        try:
            if levels.unsettled > 64 * backend.eps or recurrence.condition > 0.01 / backend.eps:
                raise AccuracyError
        except RangeError:
            raise
        except AccuracyError:
            raise Unsuitable("the tail that is frozen at this level is not stable") from None
        return GeometricTail(
            self.tail, first, recurrence, lambda v: self.collapse(backend.matmul(v, times)), 64.0, 1
        )
