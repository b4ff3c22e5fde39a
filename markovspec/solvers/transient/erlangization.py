"""A chain at the ticks of a Poisson process, and the limit as these become fast (Erlangization).

The k-th *tick* of an independent Poisson process of rate s comes at an Erlang time near k / s. From
one tick to the next, the distribution is multiplied by the resolvent s (s I - Q)^-1. That is one
solve with the same elimination, however stiff the chain is. A tick may itself move the chain, which
is how the ages of general clocks are counted.

At a fixed time t = k / s, the error is a power series in 1 / s. Richardson's extrapolation removes
it: the polynomial in 1 / s through the values at several rates is evaluated at 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import ByDissection, ByRows, HubsLast, cheap_work
from markovspec.solvers.levels.finite_qbd import descending
from markovspec.solvers.method import first_success, ranked
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number

# The distributions that are remembered have about so many entries in all, but are never fewer than
# one interpolation needs.
KEPT_ENTRIES = 1.5e6
FEWEST_KEPT = 24
LEAST_ENTRY = 1e-295  # a smaller float is set to zero, since subnormal ones are slow
FEWEST_POINTS = 4  # of an extrapolation that is believed
GUARD_BITS = 64  # for the large weights of alternating sign in an extrapolation
# The operations of one tick, as measured: for each state, for each edge, and for Python's calls.
WORK_PER_STATE = 25
WORK_PER_EDGE = 3
WORK_PER_TICK = 40_000


class Erlangized:
    """The chain `graph` from the distribution `start`, at ticks of this `rate`.

    Ticks come only in the states of the mask `timed`; in the others no time passes, or they absorb.
    A tick takes a state along its edge in the mask `ticks`, if it has one. `levels` and `points`
    place the states, for the order of elimination.
    """

    def __init__(
        self,
        graph: Graph,
        ticks: Array,
        timed: Array,
        start: Array,
        rate: Number,
        levels: Array,
        points: Array,
        backend: Backend,
    ) -> None:
        self._backend = backend
        rate = backend.number(rate)
        self._after_tick = np.arange(graph.size)
        self._after_tick[graph.source[ticks]] = graph.target[ticks]

        # Up to the next tick, the chain is one that is killed into a further state at that rate.
        ticking = np.flatnonzero(timed)
        between_ticks = graph.only(~ticks & (graph.source != graph.target))
        killed = between_ticks.plus(
            ticking,
            np.full(len(ticking), graph.size),
            backend.ones(len(ticking)) * rate,
            graph.size + 1,
        )
        transient = np.unique(killed.source)
        order = transient[descending(levels[transient])]
        with_sink = np.vstack([points, points[:1]])
        with_quick_solves = (HubsLast, ByRows, ByDissection)
        methods = [kind(killed, order, backend, with_sink) for kind in with_quick_solves]
        by_cost = ranked(methods, "The elimination", cheap_work(killed, backend) / 10)
        self._factors = first_success(by_cost, lambda method: method.factors())

        # From a solve to the probability of being in a state at the tick: its mean time by the
        # rate, nothing where no time passes, and for an absorbing state its inflow.
        self._to_probability = backend.ones(graph.size)
        self._to_probability[transient] = backend.zero
        self._to_probability[ticking] = rate
        edge_work = WORK_PER_EDGE * len(killed.rate) * backend.cost
        self.work = WORK_PER_STATE * graph.size + edge_work + WORK_PER_TICK  # of one tick
        self._mass = start.sum()
        self._at_first_tick = self._until_next_tick(start)
        self._known: dict[int, Array] = {}  # by the number of ticks

    def _until_next_tick(self, vector: Array) -> Array:
        times = self._factors.times(np.append(vector, self._backend.zero))[:-1]
        later = times * self._to_probability
        if self._backend.bounded_range:
            later[later < LEAST_ENTRY] = 0
        return later * (self._mass / later.sum())  # so that rounding errors do not pile up

    def after(self, count: int) -> Array:
        """The distribution after so many ticks, just before the next one."""
        done = max((known for known in self._known if known <= count), default=0)
        vector = self._known.get(done, self._at_first_tick)
        for k in range(done + 1, count + 1):
            ticked = self._backend.sum_by(self._after_tick, vector, len(vector))
            vector = self._until_next_tick(ticked)
            if k == count or k.bit_count() <= 2:  # a few on the way, to start from for other times
                self._known[k] = vector
                report("Following the chain in time", k / count)
        while len(self._known) > max(KEPT_ENTRIES / len(vector), FEWEST_KEPT):
            del self._known[next(iter(self._known))]
        return vector

    def between(self, count: Number, allowed: range, degree: int) -> Array:
        """As `after`, for a count that need not be whole: by a polynomial of this degree, through
        the nearest counts that are `allowed`."""
        if count == int(count):
            return self.after(int(count))
        centred = math.floor(count) - degree // 2
        first = max(min(centred, allowed.stop - degree - 1), allowed.start)
        near = range(first, min(first + degree + 1, allowed.stop))
        total = self._backend.zeros(len(self._after_tick))
        for k, weight in zip(near, lagrange([mpq(k) for k in near], mpq(count)), strict=True):
            total = total + self.after(k) * self._backend.number(weight)
        return total


def lagrange(points: Sequence[Number], at: Number) -> list[Number]:
    """The weights of the values at `points` in their interpolating polynomial's value `at`."""
    return [
        math.prod(
            ((at - other) / (point - other) for other in points if other != point), start=mpq(1)
        )
        for point in points
    ]


class Extrapolated(NamedTuple):
    limit: Number
    error: Number  # an estimate


def extrapolate(rates: Sequence[Number], values: Sequence[Number]) -> Extrapolated:
    """The limit of values at ever higher rates, from as many of the last ones as serve best.

    The error of a limit is how far it moves if the first or the last of its points is left out. A
    tail that falls exponentially converges far sooner in its logarithm, so that is tried too.
    """
    Map = Callable[[Number], Number]
    with gmpy2.context(precision=gmpy2.get_context().precision + GUARD_BITS):
        steps = [1 / mpq(rate) for rate in rates]
        wide = [mpfr(value) for value in values]
        best = Extrapolated(wide[-1], mpfr("inf"))
        for count in range(FEWEST_POINTS, len(values) + 1):
            choices = [slice(-count, None), slice(-count, -1), slice(-count + 1, None)]
            weights = [lagrange(steps[chosen], mpq(0)) for chosen in choices]
            scales: list[tuple[Map, Map]] = [(mpfr, mpfr)]
            if min(wide[-count:]) > 0:
                scales.append((gmpy2.log, gmpy2.exp))
            for transform, inverse in scales:
                limit, *with_one_less = (
                    inverse(sum(w * transform(v) for w, v in zip(row, wide[chosen], strict=True)))
                    for row, chosen in zip(weights, choices, strict=True)
                )
                error = max(abs(limit - other) for other in with_one_less)
                if error < best.error:
                    best = Extrapolated(limit, error)
        return best
