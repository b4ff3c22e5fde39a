"""The stationary distribution of a level-dependent quasi-birth-and-death process (QBD).

This is the method for retrial queues: above a few boundary levels, every level has the same phases
and the same edges, but its own rates. The chain is solved up to a truncation level. Above that the
rates are frozen at those of the top (generalized truncation, after Neuts and Rao), or the chain is
cut off, if so many phases are entered from below that freezing would be dear. The repeating levels
are censored from the top down by a linear recursion, which leaves a finite chain on the boundary.
Its vector is then carried up again.

This file checks that a model has that form, hands its blocks to the solver, and turns the solver's
vectors into probabilities of states. A *node* is a state together with the stage of its clock.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovspec.analyses.results.geometric_tail import GeometricTail, grid_columns
from markovspec.analyses.results.probabilities import StateProbabilities, StoredProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.analyses.truncation.distortion import Change, Distortion
from markovspec.analyses.truncation.tail_error import stretch
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.clocks.actions import during
from markovspec.compiler.clocks.stages import fastest_events, has_own_phases, nearly_phases
from markovspec.compiler.levels.boundary import Boundary
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import RangeError
from markovspec.solvers.levels.ldqbd import Censored, LevelDependentQBD
from markovspec.solvers.method import Cost, Unsuitable
from markovspec.support.limits import require
from markovspec.support.precision import SMALLEST_FLOAT
from markovspec_backends import Array, Number

from .boundary_solution import BoundarySolution, level_imbalance
from .stationary_method import LIKELY_LEVELS, StationaryMethod

EDGE_STEPS = 5.0  # operations for each edge of a level, with the usual fill
SAMPLES = (80, 210)  # levels, each 5% above the last, that reach to 2,000 and to a million
MOST_FORECAST_NODES = 2e7  # a chain that is larger would not fit into memory anyway
DROPPED_LEVELS = 4  # at most, by which the top is lowered to see what it distorts
FIRST_DEPTH = 28  # levels below the lowered top, within which the phases mostly forget it
RARE_EDGE = 1e-3  # of the least total rate of any node
FLOAT_NOISE = 1e-13  # a relative change of a flow that is below this may be only rounding


class _Blocks(NamedTuple):
    """The part of the work that does not depend on the truncation level."""

    pattern: RepeatingBlocks  # the edges of a repeating level, between states
    boundary: Boundary
    qbd: LevelDependentQBD  # both as the solver takes them, between nodes


def _require_qbd(pattern: RepeatingBlocks, cut: TruncationSettings) -> None:
    """Raise `Unsuitable` unless the levels form a QBD in which one set of stages serves all."""
    chain = pattern.chain
    varies = pattern.function > 0
    if pattern.slope.any() or np.abs(pattern.jump).max() > 1 or pattern.blurred:
        raise Unsuitable("its level moves by more than one at a time")
    if varies[chain.fires].any():
        raise Unsuitable("the outcome of a clock varies with the level")
    for clock in chain.instance.clocks:
        if not has_own_phases(clock.law) and varies[during(chain, clock)].any():
            rate = fastest_events(pattern.at(pattern.tail.reference), clock, pattern.backend)
            if not nearly_phases(clock.law, rate, cut):
                raise Unsuitable("rates that vary with the level run against a clock")


def _bottleneck_rate(qbd: LevelDependentQBD, functions: Array) -> float:
    """The slowest rate that the phases may need in order to mix, at a level with these `functions`.

    Rare edges, such as those into the far stages of a clock, do not count if the others suffice.
    """
    rates = qbd.pattern.rate.astype(float) * functions[qbd.function]
    slowest = min(rates[rates > 0].min(), float(qbd.boundary.rate.min()))
    common = RARE_EDGE * np.bincount(qbd.pattern.source, rates).min()
    if slowest < common and qbd.pattern.only(rates >= common).closed_classes().max() == 0:
        return common
    return max(slowest, SMALLEST_FLOAT)


class GeneralizedTruncation(StationaryMethod):
    name = "generalized-truncation"
    widens = False  # plain elimination scales its rows, and so has a wider range

    def cost(self) -> Cost:
        if self.generator.tail is None:
            raise Unsuitable("its high levels have no common pattern")
        high_level = self.generator.tail.high_level
        _require_qbd(high_level, self.cut)
        edge_steps = EDGE_STEPS
        if not self.backend.bounded_range:  # the true count takes little beside wide arithmetic
            qbd = self._blocks.qbd
            edge_steps = qbd.plan.steps / len(qbd.jump)
        level_steps = edge_steps * len(high_level.jump)
        return Cost(LIKELY_LEVELS * level_steps * self.backend.cost, is_guess=True)

    @functools.cached_property
    def _blocks(self) -> _Blocks:
        """With the lowest boundary that enters the first repeating level as any level does."""
        tail, backend, instance = self.generator.tail, self.backend, self.generator.instance
        assert tail is not None
        pattern = tail.high_level
        if instance.has_batches or instance.clocks or not backend.bounded_range:
            pattern = tail.pattern(self.cut, backend)
            _require_qbd(pattern, self.cut)
        for top in (tail.settled + bool(instance.clocks), tail.settled + 2):
            boundary = self.generator.blocks(pattern, pattern.chain, top - 1, top)
            level, graph = boundary.high, boundary.graph
            jump = level.inherited(pattern.jump)
            from_boundary = graph.target[graph.target >= boundary.size] - boundary.size
            from_below = np.bincount(level.graph.target[jump > 0], minlength=boundary.width)
            if boundary.height == 1 and from_below[from_boundary].all():
                function = level.inherited(pattern.function)
                below = boundary.at(boundary.top)
                qbd = LevelDependentQBD(graph, below, level.graph, jump, function, backend)
                return _Blocks(pattern, boundary, qbd)
        raise Unsuitable("its low levels jump far")

    def forecast(self, tops: Tops, tol: Number) -> Tops:
        """The level at which the mass has fallen to `tol` of its peak, from a sample of levels."""
        pattern, boundary, qbd = self._blocks
        needed_fall = 4 - self.backend.log2(tol) * math.log(2)  # in the logarithm, with a margin
        for count in SAMPLES:
            levels = np.append(np.arange(2, 40, 2), 40 * 1.05 ** np.arange(count)).astype(int)
            levels = levels[levels * boundary.width < MOST_FORECAST_NODES] + boundary.top
            if len(levels) < 20:
                break
            log_mass = qbd.decay(levels, pattern.table(levels))
            fall = np.maximum.accumulate(log_mass) - log_mass
            end = int(np.argmax(fall > needed_fall))
            if end:
                level = np.interp(needed_fall, fall[end - 1 : end + 1], levels[end : end + 2])
                # The error is judged from the last sixteenth of the levels, so that comes on top.
                top = pattern.tail.first_value(int(level * 16 / 15) + 8)
                return {place: max(old, top) for place, old in tops.items()}
        return tops

    def solve(self, tops: Tops) -> Solution:
        """If the truncation level is fixed, the frozen tail above it is part of the solution."""
        (pattern, boundary, qbd), backend = self._blocks, self.backend
        tail, level = pattern.tail, boundary.high
        first = boundary.top + 1
        count = max((tops[tail.position] - tail.first_value(0)) // tail.period - boundary.top, 2)
        require("levels", count, "The truncated chain")
        if level.approximate and first + count > tail.reference and pattern.varies.any():
            raise Unsuitable("the stages of its clock were not made for rates that high")
        numbers_in_level = qbd.function.max() + 4 * boundary.width
        require("memory", count * numbers_in_level * backend.itemsize, "The truncated chain")
        table = pattern.table(np.arange(first, first + count))
        censored = Censored(qbd, table, self.fixed)
        low = BoundarySolution(boundary, censored.graph)
        low_vector, times, into_top = censored.vectors(
            low.values[: boundary.size], low.powers[: boundary.size]
        )
        solution = Solution(
            tail.instance,
            backend,
            self.cut,
            method="generalized truncation"
            if censored.levels.frozen
            else "plain truncation, level recursion",
            tables=[low.probabilities(low_vector), self._probabilities(first, times)],
            residual=self._residual(low, table, times),
            levels=first + count,
            extent=low.extent({tail.position: tail.first_value(first + count) - 1}, count),
            tail=tail,
            stages=int(level.stage.max()) + 1,
            solve_again=self.solve,
            repeating=tail,
        )
        if self.fixed:
            recurrence, times_per_flow = censored.frozen_tail(into_top)

            def by_state(flows: Array) -> tuple[Array, Array | None]:
                return level.by_state(backend.matmul(flows, times_per_flow), backend)

            solution.geometric = GeometricTail(
                tail, first + count, recurrence, by_state, error=64.0, reach=1
            )
        # Floats sum to 1 already, unless some nodes take no time or the tail adds to them.
        all_take_time = level.timed.all() and not tail.instance.clocks
        if not (backend.bounded_range and all_take_time and not self.fixed):
            solution.normalized()
        solution.distortions = {tail.position: [self._distortion(table, times, solution.factor)]}
        return solution

    def _probabilities(self, first: int, times: Array) -> StateProbabilities:
        """The weights of the states from level `first` on, given the times in their nodes."""
        level, backend = self._blocks.boundary.high, self.backend
        columns = grid_columns(self._blocks.pattern.tail, first, len(times))
        nodes_are_states = level.graph is level.chain.graph and level.timed.all()
        if nodes_are_states and times.dtype != backend.dtype:
            return StoredProbabilities(columns, times, backend)
        return StateProbabilities(columns, *level.by_state(backend.fetch(times), backend))

    def _residual(self, low: BoundarySolution, table: Array, times: Array) -> Callable[[], float]:
        """A function for the flow that does not balance: on the boundary, or in a likely level."""
        (_, boundary, qbd), backend = self._blocks, self.backend
        if len(table) <= 2:
            return low.residual
        likeliest = int(backend.fetch(times[:, qbd.phase[qbd.plan.rises[0]]]).argmax())
        middle = min(max(likeliest, 1), len(table) - 2)
        around = slice(middle - 1, middle + 2)
        vectors = backend.fetch(times[around].copy())
        edges = boundary.high.graph
        rates = edges.rate * table[around][:, qbd.function]
        return lambda: max(
            level_imbalance(edges, qbd.jump, rates, vectors, 1, backend), low.residual()
        )

    def _distortion(self, table: Array, times: Array, factor: Number) -> Distortion:
        """The distortion by the top, looked for in ever more of the levels below it.

        `factor` normalizes `times`. Beyond half of the levels, a second solve is as cheap.
        The change by a few dropped levels is scaled up to a whole stretch, a sixteenth of the
        levels. That overstates it if mass piles up at the top, and is only moved along.
        """
        dropped = min(stretch(len(table)), DROPPED_LEVELS)
        changes: list[Callable[[], Change]] = []
        levels = dropped + FIRST_DEPTH
        while levels < len(table) and (not changes or 2 * levels < len(table)):
            changes.append(functools.partial(self._change, table, times, factor, levels, dropped))
            levels *= 2
        return Distortion(changes, overstates=True)

    def _change(
        self, table: Array, times: Array, factor: Number, levels: int, dropped: int
    ) -> Change:
        """What the top `levels` show of the change if the chain ended `dropped` levels sooner.

        The flow that returns from them has the same total as before, but not the same phases.
        Whatever that does to the lower levels lasts no longer than the chain takes to forget it.
        """
        (_, boundary, qbd), backend = self._blocks, self.backend
        below = backend.fetch(times[-levels - 1].copy())
        scale = below.max()
        if not scale:
            raise Unsuitable("the top levels have no mass within the range of floats")
        with FLOATS.context():
            rows = table[-levels - 1 :].astype(float)
            try:
                lower = qbd.lower_cut(rows, (below / scale).astype(float), dropped)
            except RangeError:
                raise Unsuitable("floats run out of range") from None
            if not np.isfinite(lower.change).all():
                raise Unsuitable("floats run out of range")
            # A change that may be mere rounding does no more harm than rounding does in floats.
            # Wide numbers need to know better, so for them it counts.
            if backend.bounded_range:
                misplaced = lower.misplaced[lower.misplaced > FLOAT_NOISE * lower.returns].sum()
            else:
                misplaced = (lower.misplaced + FLOATS.eps * lower.returns).sum() + SMALLEST_FLOAT
            slowest = _bottleneck_rate(qbd, rows[0])
        # A walk without drift forgets in the square of the number of its states.
        time_to_forget = (len(table) + boundary.width) ** 2 / backend.number(slowest)
        scale = scale * factor * stretch(len(table)) / dropped  # as if a stretch were dropped
        sizes = StateProbabilities({}, *boundary.high.by_state(lower.change * scale, backend))
        return Change(sizes, float(misplaced) * scale * time_to_forget)
