"""The distribution in time of a truncated model whose general clocks keep to a timetable.

Shifts of fixed lengths, or one long timer that runs from the start, have this structure: a clock
that is not of phase type starts only at time 0 or when such a clock fires. Other rules may end it,
but they neither start nor pause it. `solvers/transient/timetable.py` then needs no ages of clocks.
This file checks the structure on the chain, and prepares that solver's input.

The chain has two *nodes* for each state in which such a clock runs. Time passes in the first. Its
one edge that is marked as a tick stands for the *ring*, the end of the clock's time, and leads to
the second node, from which the rule fires at once.

A time with a density is replaced by the points of a quadrature rule, which are doubled until the
answer settles. After such a time no further clock may start, or the points would multiply.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from markovspec.analyses.truncation.answer import Answer
from markovspec.compiler.clocks.actions import resets, running
from markovspec.compiler.clocks.expansion import TICK
from markovspec.compiler.clocks.ring_times import FIRST_STEP, has_density, ring_times
from markovspec.compiler.clocks.stages import is_general
from markovspec.core.model import CoreInstance
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.instants import past_instants
from markovspec.solvers.method import Unsuitable
from markovspec.solvers.transient.evolution import SMALL_CHAIN, Snapshot
from markovspec.solvers.transient.timetable import NO_CLOCK, RingTimes, Timetable
from markovspec.solvers.transient.uniformization import LEAST_FLOAT, Uniformized
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

from .model_paths import ModelPaths
from .paths import CUT_OFF, DONE, SINKS

FINEST_LEVEL = 6  # of a quadrature, which then has some ten thousand points
WIDEST_STEP = 2  # of a quadrature, in standard deviations of the narrowest wave
KEPT_COURSES = 64  # snapshots that are remembered besides those of the last question
POISSON_TAIL = 1e-10  # the least Poisson weight, as a share of what is negligible


def has_usable_laws(instance: CoreInstance) -> bool:
    """Does each general clock have a density, or finitely many times that are not zero?"""
    laws = [clock.law for clock in instance.clocks if is_general(clock.law)]
    return all(has_density(law) or (law.atoms() and not law.can_be_zero()) for law in laws)


class ScheduledCourse:
    """The distribution of `paths` over time. Raises `Unsuitable` unless it keeps to a timetable."""

    def __init__(self, paths: ModelPaths) -> None:
        self.backend = backend = paths.backend
        clocks = paths.instance.clocks
        self._laws = {clock.rule: clock.law for clock in clocks if is_general(clock.law)}
        self._clock = self._clock_by_node(paths)
        self._require_timetable(paths)
        graph, self._rings, self._start = _without_instants(paths)
        with_density = [rule for rule, law in self._laws.items() if law.atoms() is None]
        is_smeared = np.isin(self._clock[self._rings.source], with_density)
        if (self._clock[self._rings.target[is_smeared]] != NO_CLOCK).any():
            raise Unsuitable("a clock starts after a time with a density")
        self._has_quadrature = bool(is_smeared.any())
        least_weight = paths.cut.negligible * POISSON_TAIL
        if backend.bounded_range:
            is_small = graph.size < SMALL_CHAIN
            least_weight = LEAST_FLOAT if is_small else max(least_weight, LEAST_FLOAT)
        self._is_underflow = backend.bounded_range and least_weight == LEAST_FLOAT
        self._chain = Uniformized(graph, backend, backend.number(least_weight))
        self._known: dict[tuple[Number, int], Snapshot] = {}  # by time and level

    def _clock_by_node(self, paths: ModelPaths) -> Array:
        """The general clock that runs in each node and sink, if any."""
        by_state = running(paths.window.chain)
        by_state = np.where(np.isin(by_state, list(self._laws)), by_state, NO_CLOCK)
        return np.append(by_state[paths.window.nodes.state], np.full(SINKS, NO_CLOCK))

    def _require_timetable(self, paths: ModelPaths) -> None:
        """Raise `Unsuitable` if a general clock is paused, or is started by anything but a ring."""
        window = paths.window
        chain = window.chain
        graph = window.graph
        is_used = paths.used[graph.source]
        if np.isin(chain.holds, list(self._laws)).any():
            raise Unsuitable("a clock is paused")
        # A jump that is no ring may go on through nodes that take no time.
        is_jump = is_used & paths.timed[graph.source] & (window.nodes.origin != TICK)
        onward = graph.only(~paths.timed[graph.source])
        after_jump = onward.reached(np.unique(graph.target[is_jump])) & ~paths.timed
        is_jump |= after_jump[graph.source] & is_used
        is_reset = window.nodes.inherited(resets(chain, running(chain)[chain.graph.target]))
        clock = self._clock[graph.target]
        is_new = (clock != self._clock[graph.source]) | is_reset
        # A path that stops or leaves the window has no use for the clock.
        goes_on = np.bincount(paths.graph.source, minlength=graph.size) > 0
        if (is_jump & is_new & (clock != NO_CLOCK) & goes_on[graph.target]).any():
            raise Unsuitable("a jump starts a clock")

    def _at(self, times: Sequence[Number], level: int) -> list[Snapshot]:
        """The distributions, with the quadrature of this level."""
        if len(self._known) > KEPT_COURSES + 2 * len(times):
            self._known = {key: at for key, at in self._known.items() if key[0] in times}
        missing = [time for time in times if (time, level) not in self._known]

        def law_of(clock: int, horizon: Number) -> RingTimes:
            return ring_times(self._laws[clock], horizon, level)

        # A quadrature serves one horizon, but fixed times serve all in one pass.
        for group in [[time] for time in missing] if self._has_quadrature else [missing]:
            if not group:
                continue
            course = Timetable(self._chain, self._rings, self._clock, law_of, self._start, group)
            for time, snapshot in course.snapshots.items():
                if not self._is_underflow:
                    snapshot.vector[CUT_OFF] += course.advances * self._chain.negligible
                self._known[time, level] = snapshot
        return [self._known[time, level] for time in times]

    def _first_level(self, time: Number) -> int:
        """A level whose next one cannot step over a wave in the chain. After n events of the
        uniformization, a wave is at least 1 / sqrt(n) of the time wide."""
        events = float(time * self._chain.rate)
        needed = math.ceil(math.log2(FIRST_STEP * math.sqrt(events + 1) / WIDEST_STEP))
        return min(max(needed - 1, 0), FINEST_LEVEL - 2)

    def answer(
        self,
        times: Sequence[Number],
        question: Callable[[list[Snapshot]], Answer],
        precision: Precision,
    ) -> Answer:
        """The answer for the distributions at these times, with the error of any quadrature."""
        if self.backend is not precision.backend:  # a pilot run in floats, to find the truncation
            precision = Precision()
        first_level = self._first_level(max(times)) if self._has_quadrature else 0
        answer = question(self._at(times, first_level))
        if answer.units * self.backend.eps > precision.tol * precision.rounding:
            raise Unsuitable("the time is too long for uniformization")
        if not self._has_quadrature:
            return answer
        for level in range(first_level + 1, FINEST_LEVEL + 1):
            rougher = answer
            answer = question(self._at(times, level))
            change = abs(answer.value - rougher.value)
            # An answer that the truncation spoils anyway is not worth refining.
            allowed = max(precision.tol, answer.relative(answer.outside, precision))
            if answer.relative(change, precision) <= allowed:
                return replace(answer, other=answer.other + change)
        raise Unsuitable("the quadrature does not settle")


def _without_instants(paths: ModelPaths) -> tuple[Graph, Graph, Array]:
    """The jumps between rings, the rings, and the initial distribution, all led on to the nodes in
    which time passes. Each ring is taken as an edge out of one more node, to keep it apart."""
    size = paths.graph.size
    is_used = paths.used[paths.graph.source]
    rings = paths.graph.only(paths.ticks & is_used)
    count = len(rings.rate)
    graph = paths.graph.only(~paths.ticks & is_used)
    graph = graph.plus(size + np.arange(count), rings.target, rings.rate, size + count)
    is_instant = np.zeros(graph.size, bool)
    is_instant[: size + DONE] = ~paths.timed[:DONE]
    is_instant &= np.bincount(graph.source, minlength=graph.size) > 0
    start = np.append(paths.start, paths.backend.zeros(count))
    graph, start = past_instants(graph, start, ~is_instant, is_instant, paths.backend)
    graph = graph.only(~is_instant[graph.source])
    outcomes = graph.only(graph.source >= size)
    outcomes = Graph(size, rings.source[outcomes.source - size], outcomes.target, outcomes.rate)
    return replace(graph.only(graph.source < size), size=size), outcomes, start[:size]
