"""The distribution p(t) = p(0) exp(Q t) of a finite Markov chain, at any times.

The distributions that have been found are kept, and a new time is reached from the last one before
it, by the cheaper of two methods:

- Uniformization, or squaring for a small chain. Nothing is subtracted, so each probability keeps
  its relative accuracy; but the cost is in proportion to the time and the fastest rate.
- In floats, a Krylov space of the resolvent s (s I - Q)^-1, which covers a long *span* of time for
  one elimination, however stiff Q is. Each span may be several times as long as all before it. Its
  error is bounded in total, and estimated for each state.

In discrete time the rates are probabilities, and p(t) is p(0) times a power of their matrix.
"""

import enum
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
from .shift_invert import KrylovSpan
from .uniformization import LEAST_FLOAT, Uniformized

LONGEST_TIME = 1e200  # so that a time by a rate still fits a float
SPAN_GROWTH = 12  # a span is at most so many times as long as all before it
SPAN_OVERSHOOT = 1.25  # a span aims past the time that is asked for, as a nearby one may follow
STEPPING_PATIENCE = 16  # spans' worth of single steps, at most, before another span is tried
FIRST_SPANS = 2  # spans' worth of steps to a time that beat a first span, which often ends early
SMALL_CHAIN = 2000  # states, below which all Poisson weights that floats can hold are affordable
START_ROUNDING = 64  # units of the working precision, in the initial distribution
# Uniformization is used at once if it costs less than so many passes over the edges, plus the
# operations that it takes to set up a Krylov space.
CHEAP_PASSES = 1000
CHEAP_WORK = 3e7
PREVIEW_STEPS = 4  # exponential times, whose means add up to the horizon
# A course of more events is stiff. Its early times are more accurate from the smaller chains that a
# preview would skip, and single steps could not make up for that.
MOST_PREVIEWED = 5e6
LONG_COURSE = 3  # spans' worth of single steps, from which a preview pays
TASK = "Following the chain in time"  # in reports of progress and in messages about limits


def read_time(value: Number, is_discrete: bool = False) -> Number:
    """A user's time as an exact number. If time `is_discrete`, it must be whole."""
    time = real_number(value, "a time")
    if is_discrete and time != int(time):
        raise ModelError(f"in discrete time, a time is a whole number of slots, not {value}.")
    if time < 0:
        raise ModelError(f"a time cannot be negative, but is {value}.")
    if time > LONGEST_TIME:
        raise ModelError("a time must be at most 1e200.\nFor the long run, use stationary.")
    return time


def timed_chain(graph: Graph, start: Array, timed: Array, backend: Backend) -> tuple[Graph, Array]:
    """The chain and its initial distribution, led past the states in which no time passes.

    The mask `timed` leaves out any absorbing states at the end.
    """
    is_instant = np.append(~timed, np.zeros(graph.size - len(timed), dtype=bool))
    is_instant &= np.bincount(graph.source, minlength=graph.size) > 0
    if is_instant.any():
        graph, start = past_instants(graph, start, ~is_instant, is_instant, backend)
        graph = graph.only(~is_instant[graph.source])
    return graph, start


class Snapshot(NamedTuple):
    """The distribution at one time."""

    time: Number
    vector: Array
    units: float  # the relative rounding error of each entry, in units of the working precision
    errors: Array  # the further absolute error of each entry, from Krylov spaces


class Preview(NamedTuple):
    """A rough look at a long course, at Erlang times in place of fixed ones."""

    half_way: Array  # the distribution at a time whose mean is half of the horizon
    visits: Array  # about the mean number of visits to each state, up to the horizon


class Strictness(enum.Enum):
    """How much the accuracy of tiny probabilities counts, against speed."""

    QUICK = enum.auto()  # Krylov spaces, in the norm in which they converge fastest
    TINY_ENTRIES = enum.auto()  # shorter spans, in a norm in which each relative error counts
    UNIFORMIZATION = enum.auto()  # no Krylov spaces


class Evolution:
    """The chain `graph`, from the distribution `start`.

    `timed` marks the states in which time passes, and leaves out any absorbing ones at the end.
    `points` are coordinates of the states, for the order of elimination. Paths of a total
    probability far below `negligible` may be dropped.
    """

    known: dict[Number, Snapshot]  # by time
    horizon = 0.0  # the last time that is known to be wanted

    def __init__(
        self,
        graph: Graph,
        start: Array,
        timed: Array,
        points: Array,
        negligible: Number,
        backend: Backend,
        is_discrete: bool = False,
    ) -> None:
        graph, start = timed_chain(graph, start, timed, backend)
        self.graph = graph.only(graph.source != graph.target)
        self.points = points
        self.backend = backend
        may_use_krylov = backend.bounded_range and not is_discrete
        self.strictness = Strictness.QUICK if may_use_krylov else Strictness.UNIFORMIZATION
        self.method = "powers of the transition matrix" if is_discrete else "uniformization"
        self._dropped = backend.number(negligible * 1e-10)  # in one step, of which there are many
        if backend.bounded_range:
            is_small = graph.size < SMALL_CHAIN
            self._dropped = LEAST_FLOAT if is_small else max(self._dropped, LEAST_FLOAT)
        self._uniformized = Uniformized(graph, backend, self._dropped, is_discrete)
        no_errors = backend.zeros(len(start))
        self.known = {backend.zero: Snapshot(backend.zero, start, START_ROUNDING, no_errors)}
        self._span: KrylovSpan | None = None  # the last one
        self._span_begin = 0.0
        self._longest_span = math.inf  # worth trying, after one has ended early
        self._krylov_work = 0.0

    @property
    def neglected(self) -> Number:
        """A bound on the probability of the paths that have too many steps to be followed."""
        return self._dropped * (len(self.known) - 1)

    @property
    def can_neglect_less(self) -> bool:
        """Would a smaller `negligible` lessen that?"""
        return not self.backend.bounded_range or self._dropped > LEAST_FLOAT

    def be_stricter(self) -> None:
        """Forget the results of Krylov spaces. The next ones have more accurate tiny entries."""
        was_quick = self.strictness is Strictness.QUICK
        self.strictness = Strictness.TINY_ENTRIES if was_quick else Strictness.UNIFORMIZATION
        self._span = None
        self.method = "uniformization"
        self.known = {time: at for time, at in self.known.items() if not at.errors.any()}

    @functools.cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.graph, self.points)

    def preview(self) -> Preview | None:
        """A rough look up to the `horizon`, for one elimination. None unless the course itself
        would take far more."""
        if self.strictness is not Strictness.QUICK or self.graph.size < SMALL_CHAIN:
            return None
        if self.horizon * self._uniformized.rate > MOST_PREVIEWED:
            return None
        work = self._uniformized.cost(self.horizon)
        if work < self._cheap_work or not work > LONG_COURSE * self._resolvent.span_work:
            return None
        shift = PREVIEW_STEPS / self.horizon
        vectors = [self.known[0].vector]
        try:
            for _ in range(PREVIEW_STEPS):
                vectors.append(self._resolvent.apply(vectors[-1], shift))
        except Unsuitable:
            return None
        leaving = np.bincount(self.graph.source, self.graph.rate, self.graph.size)
        return Preview(vectors[PREVIEW_STEPS // 2], sum(vectors[1:]) * (1 + leaving / shift))

    def begin_by_steps(self, state: int, most: Number) -> None:
        """Follow the start by single steps, for as long as that is cheap and one `state` has at
        most this probability."""
        longest = min(self._resolvent.span_work / self._uniformized.stepping_cost(1), self.horizon)
        now = max(self.known)
        while now < longest and self.known[now].vector[state] <= most:
            length = max(now / 2, longest / 8)
            self._uniformize(now, now + length, length)
            now += length

    @property
    def _cheap_work(self) -> float:
        return CHEAP_PASSES * len(self.graph.rate) + CHEAP_WORK

    def at(self, exact_time: Number) -> Snapshot:
        """The distribution at a time."""
        time = self.backend.number(exact_time)
        while time not in self.known:
            now = max(known for known in self.known if known <= time)
            if self._span and 0 <= time - self._span_begin <= self._span.length:
                self._read_span(time)
            elif (
                self.strictness is Strictness.UNIFORMIZATION
                or self._uniformized.cost(time - now) < self._cheap_work
            ):
                self._uniformize(now, time, exact_time - now)
            else:
                self._advance(now, time)
        return self.known[time]

    def _advance(self, now: float, time: float) -> None:
        """Take one step from `now` toward `time`, by the cheaper method."""
        report(TASK, now / time)
        uniformized = self._uniformized
        span_work = self._resolvent.span_work
        left = time - now
        wanted = max(left, self.horizon - now)
        length = min(SPAN_GROWTH * now, max(SPAN_OVERSHOOT * left, wanted), self._longest_span)
        if self.strictness is Strictness.TINY_ENTRIES:
            # In a long span, a probability may fall far below the size that it is weighted by.
            length = min(length, now / 2, 1.01 * left)
        spans = max(1 + math.log(time / max(now, 1 / uniformized.rate), SPAN_GROWTH), 1)
        if uniformized.cost(left) < min(span_work * spans, uniformized.stepping_cost(left)):
            self._uniformize(now, time, left)  # by squaring
        elif not self._krylov_work and uniformized.stepping_cost(left) < FIRST_SPANS * span_work:
            self._uniformize(now, time, left)
        elif uniformized.stepping_cost(min(length, wanted)) < span_work:
            # Early on, and while waves run through the chain, single steps are the cheaper ones.
            as_costly = span_work / uniformized.stepping_cost(1)  # the time that one span is worth
            end = min(now + max(min(now, STEPPING_PATIENCE * as_costly), as_costly / 2), time)
            self._uniformize(now, end, end - now)
            self._longest_span *= 2
        else:
            self._try_span(now, length, time)

    def _try_span(self, now: float, length: float, time: float) -> None:
        """Cover as much of `length` as one Krylov space can."""
        self._span = None
        is_strict = self.strictness is Strictness.TINY_ENTRIES
        try:
            span = KrylovSpan(self._resolvent.apply, self.known[now].vector, length, is_strict)
        except Unsuitable:
            self.strictness = Strictness.UNIFORMIZATION
            return
        ended_early = span.length < length
        self._longest_span = max(2 * span.length, length / 16) if ended_early else math.inf
        self._krylov_work += self._resolvent.span_work
        require("work", self._krylov_work, TASK)
        if now + span.length > now:
            self._span = span
            self._span_begin = now
            self.method = "Krylov spaces of the resolvent"
            self._read_span(min(now + span.length, time))

    def _read_span(self, time: float) -> None:
        """Add the distribution at a time within the last span to those that are known."""
        assert self._span is not None
        before = self.known[self._span_begin]
        vector, errors = self._span.at(time - self._span_begin)
        if before.errors.any():
            errors += self._span.spread(before.errors)
        self.known[time] = Snapshot(time, vector, before.units, errors)

    def _uniformize(self, now: Number, time: Number, length: Number) -> None:
        """Add the distribution at `time`, which is `length` after `now`, to those known."""
        before = self.known[now]
        length = self.backend.number(length)
        vector, units = self._uniformized.advance(before.vector, length)
        errors = before.errors
        if errors.any():
            errors = self._uniformized.advance(errors, length).vector
        self.known[time] = Snapshot(time, vector, before.units + units, errors)
