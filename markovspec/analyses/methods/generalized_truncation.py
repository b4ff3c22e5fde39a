"""The stationary distribution of a QBD whose high levels share a pattern, but not their rates."""

import functools
import math

import numpy as np

from markovspec.analyses.results.geometric_tail import GeometricTail, grid_columns
from markovspec.analyses.results.probabilities import StateProbabilities, StoredProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.clocks.actions import during
from markovspec.compiler.clocks.stages import fastest_events, has_own_phases, nearly_phases
from markovspec.compiler.levels.boundary import Boundary
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.solvers.levels.ldqbd import Censored, LevelDependentQBD
from markovspec.solvers.method import Cost, Unsuitable
from markovspec.support.limits import require
from markovspec_backends import Array, Number

from .boundary_solution import BoundarySolution, level_imbalance
from .stationary_method import LIKELY_LEVELS, StationaryMethod


def _check(pattern: RepeatingBlocks, cut: TruncationSettings) -> None:
    chain, varies = pattern.chain, pattern.function > 0
    if pattern.slope.any() or np.abs(pattern.jump).max() > 1 or pattern.blurred:
        raise Unsuitable("its level moves by more than one at a time")
    if varies[chain.fires].any():
        raise Unsuitable("the outcome of a clock varies with the level")
    for clock in chain.instance.clocks:
        if not has_own_phases(clock.law) and varies[during(chain, clock)].any():
            rate = fastest_events(pattern.at(pattern.tail.reference), clock, pattern.backend)
            if not nearly_phases(clock.law, rate, cut):
                raise Unsuitable("rates that vary with the level run against a clock")


class GeneralizedTruncation(StationaryMethod):
    name = "generalized-truncation"
    widens = False  # plain elimination scales its rows, and so has a wider range

    def cost(self) -> Cost:
        if self.generator.tail is None:
            raise Unsuitable("its high levels have no common pattern")
        _check(sketch := self.generator.tail.sketch, self.cut)
        steps = 5.0 * len(sketch.jump)
        if not self.backend.bounded_range:  # a plan takes little time beside wide arithmetic
            qbd = self._blocks[2]
            steps = len(sketch.jump) * qbd.plan.steps / len(qbd.jump)
        return Cost(LIKELY_LEVELS * steps * self.backend.cost, is_guess=True)

    @functools.cached_property
    def _blocks(self) -> tuple[RepeatingBlocks, Boundary, LevelDependentQBD]:
        """The part of the work that does not depend on the truncation level."""
        tail, backend, instance = self.generator.tail, self.backend, self.generator.instance
        assert tail is not None
        pattern = tail.sketch
        if instance.has_batches or instance.clocks or not backend.bounded_range:
            _check(pattern := tail.pattern(self.cut, backend), self.cut)
        for top in (tail.settled + bool(instance.clocks), tail.settled + 2):
            boundary = self.generator.blocks(pattern, pattern.chain, top - 1, top)
            high, graph = boundary.high, boundary.graph
            jump, function = high.inherited(pattern.jump), high.inherited(pattern.function)
            entered = graph.target[graph.target >= boundary.size] - boundary.size
            risen = np.bincount(high.graph.target[jump > 0], minlength=boundary.width)
            if boundary.height == 1 and risen[entered].all():
                below = boundary.at(boundary.top)
                return (
                    pattern,
                    boundary,
                    LevelDependentQBD(graph, below, high.graph, jump, function, backend),
                )
        raise Unsuitable("its low levels jump far")

    def forecast(self, tops: Tops, tol: Number) -> Tops:
        (pattern, boundary, qbd), depth = self._blocks, 4 - self.backend.log2(tol) * math.log(2)
        for count in (80, 210):  # samples that reach to level 2,000, and to a million
            levels = np.append(np.arange(2, 40, 2), 40 * 1.05 ** np.arange(count)).astype(int)
            levels = levels[levels * boundary.width < 2e7] + boundary.top
            if len(levels) < 20:
                break
            heights = qbd.decay(levels, pattern.table(levels))
            falls = np.maximum.accumulate(heights) - heights
            if end := int(np.argmax(falls > depth)):
                level = np.interp(depth, falls[end - 1 : end + 1], levels[end : end + 2])
                top = pattern.tail.first_value(int(level * 16 / 15) + 8)
                return {place: max(old, top) for place, old in tops.items()}
        return tops

    def solve(self, tops: Tops) -> Solution:
        """If the truncation level is fixed, the frozen tail above it is part of the solution."""
        (pattern, boundary, qbd), backend = self._blocks, self.backend
        tail, first, high = pattern.tail, boundary.top + 1, boundary.high
        count = max((tops[tail.position] - tail.first_value(0)) // tail.period - boundary.top, 2)
        require("levels", count, "The truncated chain")
        if high.approximate and first + count > tail.reference and pattern.varies.any():
            raise Unsuitable("the stages of its clock were not made for rates that high")
        width = qbd.function.max() + 4 * boundary.width
        require("memory", count * width * backend.itemsize, "The truncated chain")
        table = pattern.table(np.arange(first, first + count))
        censored = Censored(qbd, table, self.fixed)
        low = BoundarySolution(boundary, censored.graph)
        vector, times, into_top = censored.vectors(
            low.values[: boundary.size], low.powers[: boundary.size]
        )
        middle = min(
            max(int(backend.fetch(times[:, qbd.phase[qbd.plan.rises[0]]]).argmax()), 1), count - 2
        )
        sample, rows = (
            backend.fetch(times[middle - 1 : middle + 2].copy()),
            table[middle - 1 : middle + 2],
        )

        def residual() -> float:
            if count <= 2:
                return low.residual()
            rates = high.graph.rate * rows[:, qbd.function]
            return max(
                level_imbalance(high.graph, qbd.jump, rates, sample, 1, backend), low.residual()
            )

        columns = grid_columns(tail, first, count)
        is_plain = high.graph is high.chain.graph and high.timed.all()
        levels = (
            StoredProbabilities(columns, times, backend)
            if is_plain and times.dtype != backend.dtype
            else StateProbabilities(columns, *high.by_state(backend.fetch(times), backend))
        )
        solution = Solution(
            tail.instance,
            backend,
            self.cut,
            "generalized truncation"
            if censored.levels.frozen
            else "plain truncation, level recursion",
            [low.probabilities(vector), levels],
            residual,
            first + count,
            low.extent({tail.position: tail.first_value(first + count) - 1}, count),
            tail=tail,
            stages=int(high.stage.max()) + 1,
        )
        if self.fixed:
            recurrence, spent = censored.frozen_tail(into_top)

            def spread(flows: Array) -> tuple[Array, Array | None]:
                return high.by_state(backend.matmul(flows, spent), backend)

            solution.geometric = GeometricTail(tail, first + count, recurrence, spread, 64.0, 1)
        # Floats sum to 1 already, unless some nodes take no time or the tail adds to them.
        done = (
            backend.bounded_range
            and not self.fixed
            and high.timed.all()
            and not tail.instance.clocks
        )
        return solution if done else solution.normalized()
