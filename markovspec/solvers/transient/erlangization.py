"""A chain at the ticks of a Poisson process, and the limit as these become fast (Erlangization).

The k-th tick at the rate s comes at an Erlang time near k / s. Each tick is one solve with the same
elimination, however stiff the chain is. At a fixed k / s the error is a power series in 1 / s,
which Richardson's extrapolation removes.
"""

import math
from collections.abc import Sequence

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import ByDissection, ByRows, HubsLast, cheap_work
from markovspec.solvers.levels.finite_qbd import descending
from markovspec.solvers.method import first_success, ranked
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number

KEPT = 3e7  # entries of all the distributions that are remembered
FEWEST_POINTS = 4  # of an extrapolation that is believed


class Erlangized:
    """A tick takes each `timed` node along its edge in the mask `ticks`, if it has one."""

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
        self.backend, self.timed, self.rate = backend, np.flatnonzero(timed), backend.number(rate)
        self.moved = np.arange(graph.size)
        self.moved[graph.source[ticks]] = graph.target[ticks]
        free = graph.only(~ticks & (graph.source != graph.target))
        rates = backend.ones(len(self.timed)) * self.rate
        killed = free.plus(self.timed, 0 * self.timed + graph.size, rates, graph.size + 1)
        moving, levels = np.unique(killed.source), np.append(levels, 0)
        problem = (
            killed,
            moving[descending(levels[moving])],
            backend,
            np.vstack([points, points[:1]]),
        )
        methods = [kind(*problem) for kind in (HubsLast, ByRows, ByDissection)]  # with quick solves
        chosen = ranked(methods, "The elimination", cheap_work(killed, backend) / 10)
        self.factors = first_success(chosen, lambda method: method.factors())
        self.scale = backend.ones(graph.size)
        self.scale[moving], self.scale[self.timed] = backend.zero, self.rate
        self.work = 25 * graph.size + 3 * len(killed.rate) * backend.cost + 40_000  # of one tick
        self.mass = start.sum()
        self._first, self._known = self._spread(start), dict[int, Array]()

    def _spread(self, flow: Array) -> Array:
        vector = self.factors.times(np.append(flow, self.backend.zero))[:-1] * self.scale
        if self.backend.bounded_range:
            vector[vector < 1e-295] = 0  # subnormal floats are slow
        return vector * (self.mass / vector.sum())

    def after(self, count: int) -> Array:
        """The distribution after so many ticks, just before the next one."""
        done = max((k for k in self._known if k <= count), default=0)
        vector = self._known.get(done, self._first)
        for k in range(done + 1, count + 1):
            vector = self._spread(self.backend.sum_by(self.moved, vector, len(vector)))
            if k == count or k.bit_count() <= 2:
                self._known[k] = vector
                report("Following the chain in time", k / count)
        while len(self._known) > max(KEPT / 20 / len(vector), 24):
            del self._known[next(iter(self._known))]
        return vector

    def between(self, count: Number, counts: range, order: int) -> Array:
        """For a `count` that need not be whole, by a polynomial through the nearest `counts`."""
        first = max(min(math.floor(count) - order // 2, counts.stop - order - 1), counts.start)
        near = (
            [int(count)]
            if count == int(count)
            else range(first, min(first + order + 1, counts.stop))
        )
        weights = lagrange([mpq(k) for k in near], mpq(count))
        return sum(
            self.after(k) * self.backend.number(w) for k, w in zip(near, weights, strict=True)
        )  # type: ignore[return-value]


def lagrange(nodes: Sequence[Number], at: Number) -> list[Number]:
    """The weights that give the value of the interpolating polynomial."""
    return [math.prod(((at - y) / (x - y) for y in nodes if y != x), start=mpq(1)) for x in nodes]


def extrapolate(rates: Sequence[Number], values: Sequence[Number]) -> tuple[Number, Number]:
    """The limit of values at ever higher rates, and an estimate of its error.

    A tail that falls exponentially converges far sooner in its logarithm, so both are tried.
    """
    with gmpy2.context(precision=gmpy2.get_context().precision + 64):
        steps, plain = [1 / mpq(rate) for rate in rates], [mpfr(x) for x in values]
        best = plain[-1], mpfr("inf")
        for count in range(FEWEST_POINTS, len(values) + 1):
            parts = slice(-count, None), slice(-count, -1), slice(-count + 1, None)
            weights = [lagrange(steps[part], mpq(0)) for part in parts]
            for there, back in ((mpfr, mpfr), (gmpy2.log, gmpy2.exp))[
                : 1 + (min(plain[-count:]) > 0)
            ]:
                limit, *others = (
                    back(sum(w * there(x) for w, x in zip(own, plain[part], strict=True)))
                    for own, part in zip(weights, parts, strict=True)
                )
                if (error := max(abs(limit - other) for other in others)) < best[1]:
                    best = limit, error
        return best
