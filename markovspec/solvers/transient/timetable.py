"""The distribution in time of a chain whose general clocks start at times that are known ahead.

Between the *rings* of its clocks, which are the ends of their times, such a model is a Markov chain
with a generator Q. A ring moves the states in which the clock runs by a matrix F, and leaves the
others alone. Suppose that a clock starts only at time 0 or at a ring, and never by a jump of Q.
Then its time T is independent of the chain, and with the times u_i and their probabilities w_i,

    p(t) = P(T > t) p(0) exp(Q t) + sum over u_i <= t of  w_i p(0) exp(Q u_i) F exp(Q (t - u_i)).

So the age of the clock need not be part of the state, however long T is. The paths whose clock has
started at the same time form a *cohort*. Each ring sends a share of its cohort on: into a new
cohort if a clock starts, and otherwise to the *free* paths, for which none runs. All cohorts are
advanced by uniformization, in the order of the rings, and nothing is subtracted.
"""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import limits
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number

from .evolution import START_ROUNDING, TASK, Snapshot
from .uniformization import Uniformized

NO_CLOCK = -1
PATIENCE = 1 / 30  # the share of limits.work that one course may take
WORK_PER_ADVANCE = 1e5  # operations of Python's calls
TAIL_STEPS = 20  # that even the shortest time takes
ROUNDING_PER_ADVANCE = 2  # units of the working precision


class RingTimes(NamedTuple):
    """The law of a clock's time, up to a horizon."""

    times: list[Number]  # exact, and rising
    chances: list[Number]
    beyond: Number  # the probability of a later time


@dataclass
class _Cohort:
    """Paths with their distribution at `time`, as if their clock had not rung."""

    vector: Array
    time: Number
    units: float  # its rounding error
    start: Number = 0  # of the clock
    law: RingTimes | None = None
    rung: int = 0  # how many of its times have passed

    def surviving(self) -> Number:
        """The probability that the clock is still to ring."""
        return 1 if self.law is None else self.law.beyond + sum(self.law.chances[self.rung :])


class Timetable:
    """The course from the distribution `start`, up to the last of `times`.

    `chain` has the generator Q, and `rings` the entries of F for the states in which a clock runs.
    `clock` gives that clock by state, and `law_of(clock, horizon)` its times. Raises `Unsuitable`
    if there are too many rings or steps.
    """

    snapshots: dict[Number, Snapshot]  # by time

    def __init__(
        self,
        chain: Uniformized,
        rings: Graph,
        clock: Array,
        law_of: Callable[[int, Number], RingTimes],
        start: Array,
        times: Sequence[Number],
    ) -> None:
        self._chain = chain
        self._backend: Backend = chain.backend
        self._rings = rings
        self._clock = clock
        self._law_of = law_of
        self._horizon = mpq(max(times))
        self._work = 0.0
        self.advances = 0
        self._free = _Cohort(self._backend.zeros(len(start)), mpq(0), 0)
        self._cohorts: dict[tuple[Number, int], _Cohort] = {}  # by their start and their clock
        self._next_rings: list[tuple[Number, Number, int]] = []  # a heap of a time and those two
        self._distribute(start, mpq(0), START_ROUNDING)
        self.snapshots = {}
        for time in sorted(times):
            while self._next_rings and self._next_rings[0][0] <= mpq(time):
                self._ring(*heapq.heappop(self._next_rings))
            self.snapshots[time] = self._snapshot(mpq(time))

    def _advance(self, cohort: _Cohort, time: Number) -> None:
        length = self._backend.number(time - cohort.time)
        cohort.time = time
        if not length or not cohort.vector[self._chain.can_move].any():
            return
        self._work += (
            self._chain.cost(length + TAIL_STEPS / self._chain.rate) * self._backend.cost
            + WORK_PER_ADVANCE
        )
        if self._work > PATIENCE * limits.work:
            raise Unsuitable("the timetable takes too long")
        cohort.vector, units = self._chain.advance(cohort.vector, length)
        # Of a short time, only the first few terms of the Poisson sum have any weight.
        cohort.units += min(units, float(length * self._chain.rate)) + ROUNDING_PER_ADVANCE
        self.advances += 1

    def _distribute(self, vector: Array, time: Number, units: float) -> None:
        """Add paths whose clocks, if any, start at `time`."""
        for clock in np.unique(self._clock[vector != 0]).tolist():
            cohort = self._free if clock == NO_CLOCK else self._cohort_from(time, clock)
            self._advance(cohort, time)
            cohort.vector = cohort.vector + vector * (self._clock == clock)
            cohort.units = max(cohort.units, units) + 1

    def _cohort_from(self, start: Number, clock: int) -> _Cohort:
        """The cohort with this start and clock, which is new and empty if there is none yet."""
        if (start, clock) not in self._cohorts:
            law = self._law_of(clock, self._horizon - start)
            vector = self._backend.zeros(len(self._clock))
            self._cohorts[start, clock] = _Cohort(vector, start, 0, start, law)
            self._work += WORK_PER_ADVANCE
            if (
                self._work > PATIENCE * limits.work
                or len(self._cohorts) * vector.nbytes > limits.memory / 4
            ):
                raise Unsuitable("the timetable has too many entries")
            if law.times:
                heapq.heappush(self._next_rings, (start + law.times[0], start, clock))
        return self._cohorts[start, clock]

    def _ring(self, time: Number, start: Number, clock: int) -> None:
        """Send on the share of a cohort whose clock rings at `time`."""
        report(TASK, float(time / (self._horizon or 1)))
        backend = self._backend
        cohort = self._cohorts[start, clock]
        law = cohort.law
        assert law is not None
        self._advance(cohort, time)
        share = cohort.vector * backend.number(law.chances[cohort.rung])
        cohort.rung += 1
        if cohort.rung < len(law.times):
            heapq.heappush(self._next_rings, (start + law.times[cohort.rung], start, clock))
        elif not law.beyond:
            del self._cohorts[start, clock]
        rings = self._rings
        moved = backend.sum_by(rings.target, share[rings.source] * rings.rate, len(share))
        self._distribute(moved + share * (self._clock == NO_CLOCK), time, cohort.units)

    def _snapshot(self, time: Number) -> Snapshot:
        backend = self._backend
        cohorts = [self._free, *self._cohorts.values()]
        vector = backend.zeros(len(self._clock))
        for cohort in cohorts:
            self._advance(cohort, time)
            vector = vector + cohort.vector * backend.number(cohort.surviving())
        units = max(cohort.units for cohort in cohorts) + len(cohorts)
        return Snapshot(backend.number(time), vector, units, backend.zeros(len(vector)))
