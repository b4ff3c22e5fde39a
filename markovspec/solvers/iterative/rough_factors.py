"""Times and gains by iteration, unchecked: for a caller that tests and corrects them itself."""

from dataclasses import dataclass

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import Factorization
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.method import Cost, Unsuitable
from markovspec_backends import Array

from .krylov import ScaledSystem, inflows

GAIN = 1e9  # by which one solve lowers a residual


class RoughFactors(Factors):
    name, steps = "BiCGSTAB", 0

    def __init__(self, method: "ByIteration") -> None:
        graph, self.backend, self._most = method.graph, method.backend, 3 * method.products
        self._inner = np.zeros(graph.size, dtype=bool)
        self._inner[method.nodes] = True
        self._exits = np.where(self._inner, np.bincount(graph.source, graph.rate, graph.size), 1)
        graph = graph.only(self._inner[graph.source] & self._inner[graph.target])
        sink, scale = int(np.argmin(self._inner)), np.ones(graph.size)
        self._forward, self._backward = (
            ScaledSystem(inflows(own), self._exits, scale, sink)
            for own in (graph, Graph(graph.size, graph.target, graph.source, graph.rate))
        )

    def _solve(self, system: ScaledSystem, right: Array) -> Array:
        right = right * self._inner / self._exits
        return system.solve(right, GAIN, self._most) if right.any() else right

    def times(self, start: Array) -> Array:
        return self._solve(self._forward, start)

    def gains(self, reward: Array) -> Array:
        return self._solve(self._backward, reward)


@dataclass
class ByIteration(Factorization):
    """For a graph without loops. Sinks get neither times nor rewards."""

    @property
    def products(self) -> int:
        return 20 * int((np.ptp(self.points, axis=0) + 1).sum())

    def cost(self) -> Cost:
        if not self.backend.bounded_range or (np.ptp(self.points, axis=0) > 2).sum() < 3:
            raise Unsuitable("it needs floats, and three dimensions to pay")
        edges = len(self.graph.rate)
        return Cost(20 * self.products * (edges + 4 * self.graph.size), 60 * edges)

    def factors(self) -> Factors:
        factors = RoughFactors(self)
        times = factors.gains(np.ones(self.graph.size))
        graph = self.graph
        drift = np.bincount(
            graph.source, graph.rate * (times[graph.target] - times[graph.source]), graph.size
        )
        if not np.abs(drift[self.nodes] + 1).max() < 1e-4:
            raise Unsuitable("the iteration does not converge")
        return factors
