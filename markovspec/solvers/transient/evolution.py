"""A finite chain's distribution as time passes."""

import functools
import math
from typing import NamedTuple

import numpy as np

from markovspec.errors import ModelError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.instants import past_instants
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import require
from markovspec.support.precision import real_number
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number

from .resolvent import Resolvent
from .shift_invert import Stretch
from .uniformization import Uniformized


def read_time(value: Number, slotted: bool = False) -> Number:
    time = real_number(value, "a time")
    if slotted and time != int(time):
        raise ModelError(f"in discrete time, a time is a whole number of slots, not {value}.")
    if time < 0:
        raise ModelError(f"a time cannot be negative, but is {value}.")
    if time > 1e200:
        raise ModelError("a time must be at most 1e200.\nFor the long run, use stationary.")
    return time


class Snapshot(NamedTuple):
    """A distribution. Beside its rounding, each entry has an error of up to that in `errors`."""

    vector: Array
    units: float  # of rounding
    errors: Array


STRETCH_GROWTH = 12  # a stretch is at most so many times as long as all before it


class Evolution:
    """`timed` marks the nodes, without the sinks, in which time is spent; all have `points`.

    Each stretch of time is covered by the cheaper of uniformization and a Krylov space of the
    resolvent. `known` holds the distributions found so far, by their times. If `slotted`, rates are
    probabilities, and each step takes one unit of time.
    """

    def __init__(
        self,
        graph: Graph,
        start: Array,
        timed: Array,
        points: Array,
        negligible: Number,
        backend: Backend,
        slotted: bool = False,
    ) -> None:
        instant = np.append(~timed, np.zeros(graph.size - len(timed), dtype=bool))
        instant &= np.bincount(graph.source, minlength=graph.size) > 0
        if instant.any():
            graph, start = past_instants(graph, start, ~instant, instant, backend)
            graph = graph.only(~instant[graph.source])
        self.graph, self.points = graph.only(graph.source != graph.target), points
        self.backend, self.horizon = backend, 0.0  # the last time that is known to be wanted
        self.power = 0.5 * (
            backend.bounded_range and not slotted
        )  # of a stretch; with 0, none is tried
        self.negligible = (
            1e-305 if backend.bounded_range and graph.size < 2000 else negligible * 1e-10
        )
        self.negligible = max(backend.number(self.negligible), 1e-305 * backend.bounded_range)
        self.chain = Uniformized(graph, backend, self.negligible, slotted)
        self.known = {backend.zero: Snapshot(start, 64, backend.zeros(len(start)))}
        self._stretch: tuple[float, Stretch] | None = None  # the last one, and when it begins
        self.method = "powers of the transition matrix" if slotted else "uniformization"
        self._pace, self._spent = math.inf, 0.0

    @property
    def neglected(self) -> Number:
        """A bound on the probability of the paths that have too many steps to be followed."""
        return self.negligible * (len(self.known) - 1)

    def be_stricter(self) -> None:
        """Forget the results that have `errors`. The next have more accurate tiny entries."""
        self.power, self._stretch, self.method = 1.0 * (self.power == 0.5), None, "uniformization"
        self.known = {time: x for time, x in self.known.items() if not x.errors.any()}

    @functools.cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.graph, self.points)

    def at(self, time: Number) -> Snapshot:
        exact, time = time, self.backend.number(time)
        while time not in self.known:
            now = max(known for known in self.known if known <= time)
            if self._stretch and 0 <= time - self._stretch[0] <= self._stretch[1].length:
                self._read_stretch(time)
            elif not self.power or self.chain.cost(time - now) < 1000 * len(self.graph.rate) + 3e7:
                self._uniformize(now, time, exact - now)
            else:
                self._advance(now, time)
        return self.known[time]

    def _advance(self, now: float, time: float) -> None:
        """One stretch toward `time`."""
        work, left = self._resolvent.stretch_work, time - now
        report("Following the chain in time", now / time)
        length = min(STRETCH_GROWTH * now, max(1.25 * left, self.horizon - now), self._pace)
        if self.power == 1:  # in a long stretch, a probability may fall far below its envelope
            length = min(length, now / 2, 1.01 * left)
        stretches = 1 + math.log(time / max(now, 1 / self.chain.rate), STRETCH_GROWTH)
        if self.chain.cost(left) < min(work * max(stretches, 1), self.chain.walking(left)):
            self._uniformize(now, time, left)
        elif self.chain.walking(min(length, max(left, self.horizon - now))) < work:
            # Early on, and while waves run through the chain, short steps are the cheaper ones.
            end = min(now + max(now, work / 2 / self.chain.walking(1)), time)
            self._uniformize(now, end, end - now)
            self._pace *= 2
        else:
            self._stretch = None
            try:
                stretch = Stretch(self._resolvent.apply, self.known[now].vector, length, self.power)
            except Unsuitable:
                self.power = 0
                return
            self._pace = (
                math.inf if stretch.length >= length else max(2 * stretch.length, length / 16)
            )
            self._spent += work
            require("work", self._spent, "Following the chain in time")
            if now + stretch.length > now:
                self._stretch, self.method = (now, stretch), "Krylov spaces of the resolvent"
                self._read_stretch(min(now + stretch.length, time))

    def _read_stretch(self, time: float) -> None:
        assert self._stretch is not None
        begin, stretch = self._stretch
        (vector, errors), before = stretch.at(time - begin), self.known[begin]
        errors += stretch.spread(before.errors) if before.errors.any() else 0
        self.known[time] = Snapshot(vector, before.units, errors)

    def _uniformize(self, now: Number, time: Number, length: Number) -> None:
        (vector, units, errors), self.chain.passes = self.known[now], 0.0
        moved = self.chain.advance(vector, self.backend.number(length))
        units += self.chain.passes
        errors = self.chain.advance(errors, self.backend.number(length)) if errors.any() else errors
        self.known[time] = Snapshot(moved, units, errors)
