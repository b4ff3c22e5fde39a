"""The times that a chain spends before it reaches a sink, by iteration.

If each path that ends is followed by a new one, those times are in proportion to the stationary
distribution. So they get the checked error of that.
"""

from dataclasses import replace

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Backend

from .checked_iteration import CheckedIteration


class IteratedTimes(Factors):
    """Nothing is factored: each question takes an iteration of its own."""

    name = CheckedIteration.name

    def __init__(self, graph: Graph, nodes: Array, backend: Backend, points: Array) -> None:
        self.is_inner, self.backend, self.points = np.zeros(graph.size, dtype=bool), backend, points
        self.is_inner[nodes] = True
        self.graph, self.steps = (
            graph.only(self.is_inner[graph.source] & (graph.source != graph.target)),
            0,
        )

    def times(self, start: Array) -> Array:
        """Raises `Unsuitable` if the iteration cannot show its accuracy."""
        graph, backend, inner = self.graph, self.backend, self.is_inner
        first, renewal = np.flatnonzero(inner & (start != 0)), int(np.argmin(inner))
        time = backend.zeros(graph.size)
        if len(first):
            total = start[first].sum()
            cycle = replace(graph, target=np.where(inner[graph.target], graph.target, renewal))
            cycle = cycle.plus(np.full(len(first), renewal), first, start[first] / total)
            used = cycle.reached(np.array([renewal]))
            cycle = cycle.among(used)
            rough = replace(cycle, rate=cycle.rate.astype(float))
            time[used] = CheckedIteration(cycle, rough, backend, self.points[used]).vector()
            if backend.bounded_range and time[renewal] < 1e-20 * time.max():
                raise Unsuitable("the end is too rare for its error bound")
            time *= total / time[renewal]
        ends = graph.only(~inner[graph.target])
        return np.where(
            inner,
            time,
            start + backend.sum_by(ends.target, time[ends.source] * ends.rate, graph.size),
        )

    def gains(self, reward: Array) -> Array:
        raise Unsuitable("an iteration follows paths forward only")
