"""How the stationary vector of a finite chain answers when some of its flow lands elsewhere.

Let x Q = 0, and let a vector s that sums to zero take flow from some nodes and give it to others.
To first order x changes by a solution d of d Q = -s, which is the adjoint of Poisson's equation:
for any f, with Q h = (x f) - f, the mean of f changes by d f = s h. So one solve for d serves every
f. One solution is the mean time that paths started by s spend in each node before they reach a
root, which the factors of the stationary solve give for the price of two triangular solves. All
others differ from it by a multiple of x.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Backend, Number

from .factors import Factors

# The paths from the two signs of s cancel only up to rounding, and what is left of them lasts
# until the root is reached. So the root's flow must be at least this many roundings of the largest.
LEAST_ROOT_FLOW = 1e8
ROUNDINGS = 16  # by which s is tilted toward its positive part


class Response(NamedTuple):
    """A solution of d Q = -s, and a bound on the sum of the errors of its entries."""

    change: Array
    unresolved: Number = 0


Responder = Callable[[Array], Response]  # from s; raises `Unsuitable` if it cannot tell


class ResponseByElimination:
    """A `Responder` for the chain `graph`, whose stationary vector is `vector` up to a factor.

    `factors` have eliminated all nodes of `order` but `root`. They may be in floats although
    `backend` is wider. `factor` eliminates a list of nodes, and is called if the root is too rare.
    """

    def __init__(
        self,
        graph: Graph,
        vector: Callable[[], Array],
        factors: Factors,
        root: int,
        order: Array,
        factor: Callable[[Array], Factors],
        backend: Backend,
    ) -> None:
        self._graph = graph
        self._vector = vector
        self._factors = factors
        self._root = root
        self._order = order
        self._factor = factor
        self._backend = backend

    @functools.cached_property
    def _with_likely_root(self) -> tuple[Factors, int]:
        """Factors whose root is visited often enough, and that root."""
        graph = self._graph
        exits = np.bincount(graph.source, graph.rate.astype(float), graph.size)
        flow = self._vector() * exits
        busiest = int(flow.argmax())
        if flow[self._root] >= LEAST_ROOT_FLOW * self._factors.backend.eps * flow[busiest]:
            return self._factors, self._root
        with self._factors.backend.context():
            return self._factor(self._order[self._order != busiest]), busiest

    def __call__(self, source: Array) -> Response:
        factors, root = self._with_likely_root
        scale = np.abs(source).max()
        if not scale:
            return Response(source)
        unit_source = source / scale
        if factors.backend is not self._backend:
            unit_source = unit_source.astype(float)
        # A difference between the two signs that is lost to rounding must not pass for none.
        unit_source = unit_source + ROUNDINGS * factors.backend.eps * np.abs(unit_source)
        with factors.backend.context():
            times = factors.times(unit_source)
        times[root] = factors.backend.zero
        if factors.backend.bounded_range and not np.isfinite(times).all():
            raise Unsuitable("floats run out of range")
        return Response(times * scale)
