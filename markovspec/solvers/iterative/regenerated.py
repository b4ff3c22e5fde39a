"""The mean times that a large chain spends in its nodes before it reaches a sink, by iteration.

Let each path that ends be followed by a new one, after a stay in one *renewal* node. That chain is
irreducible, and by the theorem on regenerative processes its stationary distribution is in
proportion to the mean times of one path. So the times get the checked error bound that the
iteration for stationary distributions has.
"""

from dataclasses import replace

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Backend

from .checked_iteration import CheckedIteration

_RAREST_END = 1e-20  # in floats: the renewal node's weight, beside the largest


class IteratedTimes(Factors):
    """The chain `graph` on `nodes`; all others are sinks. `points` are the nodes' coordinates.

    Every path must reach a sink. The coordinates say which nodes the iteration may aggregate.
    It answers as a factorization does, but each question takes an iteration of its own.
    """

    name = CheckedIteration.name

    def __init__(self, graph: Graph, nodes: Array, backend: Backend, points: Array) -> None:
        self.backend = backend
        self.steps = 0
        self._points = points
        self._is_inner = np.zeros(graph.size, dtype=bool)
        self._is_inner[nodes] = True
        self._graph = graph.only(self._is_inner[graph.source] & (graph.source != graph.target))

    def times(self, start: Array) -> Array:
        """The mean time in each node, and the inflow of each sink.

        Raises `Unsuitable` if the iteration cannot show its accuracy.
        """
        graph = self._graph
        time = self._inner_times(start)
        ending = graph.only(~self._is_inner[graph.target])
        absorbed = self.backend.sum_by(ending.target, time[ending.source] * ending.rate, graph.size)
        return np.where(self._is_inner, time, start + absorbed)

    def _inner_times(self, start: Array) -> Array:
        graph = self._graph
        backend = self.backend
        time = backend.zeros(graph.size)
        starts = np.flatnonzero(self._is_inner & (start != 0))
        if not len(starts):
            return time
        total = start[starts].sum()
        renewal = int(np.argmin(self._is_inner))  # any sink will do; it is left at the rate 1
        cycle = replace(graph, target=np.where(self._is_inner[graph.target], graph.target, renewal))
        cycle = cycle.plus(np.full(len(starts), renewal), starts, start[starts] / total)
        is_reached = cycle.reached(np.array([renewal]))
        cycle = cycle.among(is_reached)
        in_floats = replace(cycle, rate=cycle.rate.astype(float))
        iteration = CheckedIteration(cycle, in_floats, backend, self._points[is_reached])
        time[is_reached] = iteration.vector()
        if backend.bounded_range and time[renewal] < _RAREST_END * time.max():
            raise Unsuitable("the end is too rare for its error bound")
        return time * (total / time[renewal])

    def gains(self, reward: Array) -> Array:
        raise Unsuitable("an iteration follows paths forward only")
