"""Linear systems with the generator of a chain that has sinks, solved roughly by iteration.

With T for the generator on the nodes that are no sinks, `times` solves x (-T) = start, and `gains`
solves (-T) y = reward. In three or more dimensions an elimination fills in, and BiCGSTAB is far
cheaper. Its results are not checked entry by entry. So this is only for a caller that measures its
own residuals, as the Krylov method for distributions in time does.
"""

from dataclasses import dataclass

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import Factorization
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.method import Cost, Unsuitable
from markovspec_backends import Array

from .krylov import ScaledSystem, inflows

GAIN = 1e9  # by which one solve lowers a residual
_PRODUCTS_A_STEP = 20  # that a solve takes, for each step across the box around the nodes
_TRIAL_RESIDUAL = 1e-4  # that a first solve must reach, for the method to be used


@dataclass
class ByIteration(Factorization):
    """For a graph without loops. Sinks get neither times nor rewards."""

    @property
    def products(self) -> int:
        """The products with the generator that one solve is expected to take."""
        return _PRODUCTS_A_STEP * int((np.ptp(self.points, axis=0) + 1).sum())

    def cost(self) -> Cost:
        dimensions = (np.ptp(self.points, axis=0) > 2).sum()
        if not self.backend.bounded_range or dimensions < 3:
            raise Unsuitable("it needs floats, and three dimensions to pay")
        edges = len(self.graph.rate)
        solves = 20  # about as many as a factorization would be used for
        return Cost(solves * self.products * (edges + 4 * self.graph.size), memory=60 * edges)

    def factors(self) -> Factors:
        """The solver, once it has found the mean times to a sink. Those fall at the rate 1."""
        graph = self.graph
        factors = RoughFactors(self)
        time_left = factors.gains(np.ones(graph.size))
        changes = graph.rate * (time_left[graph.target] - time_left[graph.source])
        drift = np.bincount(graph.source, changes, graph.size)
        if not np.abs(drift[self.nodes] + 1).max() < _TRIAL_RESIDUAL:
            raise Unsuitable("the iteration does not converge")
        return factors


class RoughFactors(Factors):
    """One preconditioned system for each direction. Nothing is factored exactly."""

    name = "BiCGSTAB"
    steps = 0

    def __init__(self, method: ByIteration) -> None:
        graph = method.graph
        self.backend = method.backend
        self._most_products = 3 * method.products
        self._is_inner = np.zeros(graph.size, dtype=bool)
        self._is_inner[method.nodes] = True
        self._exits = np.where(self._is_inner, np.bincount(graph.source, graph.rate, graph.size), 1)
        inner = graph.only(self._is_inner[graph.source] & self._is_inner[graph.target])
        transposed = Graph(inner.size, inner.target, inner.source, inner.rate)
        sink = int(np.argmin(self._is_inner))
        scale = np.ones(graph.size)
        self._forward = ScaledSystem(inflows(inner), self._exits, scale, sink)
        self._backward = ScaledSystem(inflows(transposed), self._exits, scale, sink)

    def times(self, start: Array) -> Array:
        return self._solve(self._forward, start)

    def gains(self, reward: Array) -> Array:
        return self._solve(self._backward, reward)

    def _solve(self, system: ScaledSystem, right: Array) -> Array:
        right = right * self._is_inner / self._exits
        return system.solve(right, GAIN, self._most_products) if right.any() else right
