"""Corrections to a solution of Poisson's equation on the near states of a window."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from flint import arb
from gmpy2 import mpfr, mpq

from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import RangeError
from markovspec.proof.values import NotProved, Value
from markovspec.proof.window import START, Window
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import ByDissection, ByRows, cheap_work
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.iterative.rough_factors import ByIteration
from markovspec.solvers.levels.low_rank import ByLevels
from markovspec.solvers.method import first_success, ranked
from markovspec_backends import Array, Backend, Multiprecision

_integers = np.frompyfunc(int, 1, 1)


def _rational(rate: Value) -> mpq:
    if isinstance(rate, arb):
        mantissa, exponent = map(int, rate.abs_upper().man_exp())
        return mpq(mantissa) * mpq(2) ** exponent
    return mpq(rate) if isinstance(rate, int) else mpq(int(rate.p), int(rate.q))


class Poisson:
    """A function is 0 beyond the near states, and in the `root`, which should be a likely state.

    One elimination serves for all corrections. Each gains the digits that its numbers have beyond
    the number of jumps to a sink, so floats do unless there is a deep valley.
    """

    def __init__(self, window: Window, root: int | None) -> None:
        self.window, self.root = window, root
        extras: dict[object, int] = {}
        kinds = [extras.setdefault(state[-1], len(extras)) for state in window.states]
        self._points = np.column_stack([window.points, np.maximum(np.array(kinds) - START, 0)])
        place = window.rules.level
        if place is None:
            place = int(np.ptp(self._points[:, :-1], axis=0).argmax())
        self._place, order = place, np.lexsort((*self._points.T[::-1], -self._points[:, place]))
        self._nodes = order[window.near[order] & (order != root)]
        self.backend: Backend = FLOATS
        self.digits = 0.0  # of the largest mean number of jumps to a sink
        while not self._factorize():
            if (spare := self.digits + 20) > 3000:
                raise NotProved("some states are left too rarely")
            self.backend = Multiprecision(int(spare))

    def _factorize(self) -> bool:
        """False if the numbers are too short."""
        window, backend = self.window, self.backend
        with backend.context(), contextlib.suppress(RangeError):
            rates = backend.array(list(map(_rational, window.rates)))[window.rate]
            graph = Graph(len(window.states), window.source, window.target, rates)
            graph = graph.only((window.source != window.target) & window.near[window.source])
            self._factors: Factors = self._cheapest(graph)
            leaving = backend.sum_by(graph.source, graph.rate, graph.size)
            jumps = mpfr(self._gains(leaving).max()) + 1
            if self.root is not None:
                out = graph.only(graph.source == self.root)
                times = self._factors.times(backend.sum_by(out.target, out.rate, graph.size))
                times[self.root] = backend.one
                self._law = times[window.near] / times[window.near].sum()
            if jumps < math.inf:
                self.digits = backend.log2(jumps) * math.log10(2)
                return bool(jumps * backend.eps < 1e-4)
        return False

    def _cheapest(self, graph: Graph) -> Factors:
        problem = graph, self._nodes, self.backend, self._points
        levels = self._points[:, self._place]
        methods = [
            ByRows(*problem),
            ByLevels(*problem, levels),
            ByIteration(*problem),
            ByDissection(*problem),
        ]
        chosen = ranked(methods, "The elimination", cheap_work(graph, self.backend))
        return first_success(chosen, lambda method: method.factors())

    def _gains(self, reward: Array) -> Array:
        own = self.backend.zeros(len(reward))
        own[self._nodes] = reward[self._nodes]
        return self._factors.gains(own)

    def correction(self, residual: Array, unit: int) -> Array:
        """For integers in the near states, integers d there with `residual` + unit * Qd about
        constant; without a root, about 0."""
        backend, near = self.backend, self.window.near
        if self.root is not None:
            residual = residual - residual[near[: self.root].sum()]
        size = int(max(residual.max(initial=0), -residual.min(initial=0)))
        if not size:
            return residual
        with backend.context():
            reward, kept = backend.zeros(len(near)), -int(backend.log2(backend.eps)) + 40
            cut = max(size.bit_length() - kept, 0)
            reward[near] = (
                (residual >> cut).astype(float)
                if backend is FLOATS
                else backend.array(residual >> cut)
            )
            if self.root is not None:
                reward[near] -= self._law @ reward[near]
            change = self._gains(reward)[near] / backend.number(mpq(unit, 1 << unit.bit_length()))
            shift = cut - unit.bit_length() - kept
            change = _integers(change * backend.number(1 << kept))
        return change << shift if shift >= 0 else change >> -shift
