"""A finite chain's distribution as time passes."""

import numpy as np

from markovspec._precision import real_number
from markovspec.errors import ModelError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.instants import without_instants
from markovspec_backends import Array, Backend, Number

from .uniformization import Uniformized


def read_time(value: Number) -> Number:
    time = real_number(value, "a time")
    if time < 0:
        raise ModelError(f"a time cannot be negative, but is {value}.")
    if time > 1e200:
        raise ModelError("a time must be at most 1e200.\nFor the long run, use stationary.")
    return time


class Evolution:
    """`timed` marks the nodes, without the sinks, in which time is spent."""

    def __init__(
        self, graph: Graph, start: Array, timed: Array, negligible: Number, backend: Backend
    ) -> None:
        instant = np.append(~timed, np.zeros(graph.size + 1 - len(timed), dtype=bool))
        instant[:-1] &= np.bincount(graph.source, minlength=graph.size) > 0
        if instant.any():
            origin, nodes = graph.size, np.flatnonzero(start)
            graph = graph.plus(np.full(len(nodes), origin), nodes, start[nodes], origin + 1)
            graph = without_instants(graph, instant, backend)
            first = graph.only(graph.source == origin)
            start, graph = (
                backend.sum_by(first.target, first.rate, origin),
                graph.among(np.arange(origin + 1) < origin),
            )
        self.used, self.backend = graph.reached(np.flatnonzero(start)), backend
        self.graph = graph.among(self.used)
        self.negligible = 1e-305 if backend.bounded_range else negligible * 1e-10
        self.chain = Uniformized(self.graph, backend, self.negligible)
        self._known = {backend.zero: (start[self.used], 0.0)}

    @property
    def neglected(self) -> Number:
        """A bound on the probability of the paths that have too many steps to be followed."""
        return self.negligible * (len(self._known) - 1)

    def at(self, time: Number) -> tuple[Array, float]:
        """The distribution over all nodes, and its rounding error in units of eps."""
        exact, time = time, self.backend.number(time)
        if time not in self._known:
            earlier = max(known for known in self._known if known <= time)
            (vector, units), self.chain.passes = self._known[earlier], 0.0
            vector = self.chain.advance(vector, self.backend.number(exact - earlier))
            self._known[time] = vector, units + self.chain.passes
        vector, units = self._known[time]
        result = self.backend.zeros(len(self.used))
        result[self.used] = vector
        return result, 64 + units
