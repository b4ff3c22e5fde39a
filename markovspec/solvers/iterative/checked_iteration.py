"""The stationary vector of a large chain by iteration, with a bound on the error of each entry.

This is for chains in three or more dimensions, where an elimination would fill in. Aggregation
gives a first vector, and BiCGSTAB corrects it.

An iteration can stall and look converged, so nothing is taken from it on trust. Let A be minus the
generator without one likely node, the *root*, and r the residual of x, worked out in wider numbers.
Since the inverse of A is not negative, any y with y A >= |r| bounds the error of x entry by entry.
Such a y is a multiple of a rough solution of y A = (the flow out of each node), which is checked
by substitution. The vector is corrected until that bound is at the level of rounding.

Unknowns are taken relative to an approximate solution, the *scale*, and residuals relative to the
flow out of their node. So a tiny probability gets the same relative accuracy as a large one.
"""

import functools
from dataclasses import dataclass

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.response import Response
from markovspec.solvers.method import Cost, Method, Unsuitable
from markovspec_backends import Array, Backend, Float64, Multiprecision, Number, kernel

from .aggregation import LARGE, LEAST, first_approximation
from .clusters import ClusteredSystem, find_clusters
from .krylov import Inflows, ScaledSystem, inflows, sweep

ROUNDS = 40  # of corrections, after which the iteration is taken not to converge
ROUGH_BALANCE = 1e-3  # the relative residual from which a vector serves as the scale
LARGEST_GAIN = 1e10  # by which one solve in floats can lower a residual
RESPONSE_GAIN = 30  # the residual of a response falls by this, times the steps that magnify it
SPLITTER = 2.0**27 + 1  # a product with it splits a float into halves whose products are exact
FLOATS = Float64()
_SHORTEST_SIDE = 4  # values of a coordinate, from which it counts as a dimension
_MANY_PHASES = 16  # nodes for each point of the two longest sides, which count as a third dimension


@kernel
def _imbalance(
    source: Array, target: Array, rate: Array, high: Array, low: Array, total: Array, error: Array
) -> None:
    """The inflow less the outflow of each node, as `total` + `error`, for x = `high` + `low`.

    Each product and each sum is done with its rounding error (Dekker; Knuth).
    """
    for edge in range(len(rate)):
        x, q = high[source[edge]], rate[edge]
        x_top = SPLITTER * x
        x_top -= x_top - x
        q_top = SPLITTER * q
        q_top -= q_top - q
        flow = x * q
        rest = (x_top * q_top - flow) + x_top * (q - q_top) + (x - x_top) * q_top
        rest += (x - x_top) * (q - q_top) + low[source[edge]] * q
        for node, sign in ((target[edge], 1.0), (source[edge], -1.0)):
            old = total[node]
            new = old + sign * flow
            total[node] = new
            error[node] += (old - (new - (new - old))) + (sign * flow - (new - old)) + sign * rest


@dataclass
class CheckedIteration(Method):
    """For an irreducible chain without loops. `rough` is the chain in floats, and `points` has the
    coordinates of its nodes."""

    graph: Graph
    rough: Graph
    backend: Backend
    points: Array
    name = "BiCGSTAB with a checked error"

    @functools.cached_property
    def _sides(self) -> Array:
        """The sides of the box around the nodes, the longest first."""
        return np.sort(np.ptp(self.points, axis=0))[::-1] + 1

    @functools.cached_property
    def _width(self) -> int:
        """The steps across that box. The products that a solve needs are in proportion to it."""
        return int(self._sides.sum())

    @property
    def _words(self) -> float:
        """The precision that is wanted, as a multiple of that of floats."""
        return -self.backend.log2(self.backend.eps) / 53

    @functools.cached_property
    def _inflows(self) -> Inflows:
        return inflows(self.rough)

    @functools.cached_property
    def _exits(self) -> Array:
        """The total rate out of each node."""
        return np.bincount(self.rough.source, self.rough.rate, self.rough.size)

    @functools.cached_property
    def _cluster(self) -> Array | None:
        """If the chain is nearly decomposable: for each node, the set that it rarely leaves."""
        return find_clusters(self._inflows, self._exits)

    def _system(self, scale: Array) -> ScaledSystem:
        """The balance equations without the root, for unknowns that are relative to `scale`."""
        equations = self._inflows, self._exits, scale, self._root
        if self._cluster is None:
            return ScaledSystem(*equations)
        return ClusteredSystem(*equations, self.rough, self.points, self._cluster)

    def cost(self) -> Cost:
        """The constants are measured, on networks of queues."""
        nodes, edges = self.graph.size, len(self.graph.rate)
        sides = self._sides
        has_third_side = len(sides) > 2 and sides[2] >= _SHORTEST_SIDE
        is_thick = nodes >= _MANY_PHASES * sides[:2].prod(dtype=float)
        if nodes < 2000 or not (has_third_side or is_thick):
            raise Unsuitable("it has fewer than three dimensions")
        products = 15 * self._width * self._words
        return Cost(products * (edges + 4 * nodes), 40 * edges + 160 * nodes)

    def vector(self) -> Array:
        """The vector up to a factor. Raises `Unsuitable` if its accuracy cannot be shown."""
        backend = self.backend
        self._products_left = int(self._words * (100 * self._width + 2000))
        with FLOATS.context():
            scale, system = self._roughly()
            self._scale = scale
            if not backend.bounded_range and scale.min() < 2 * LEAST:
                raise Unsuitable("floats run out of range")
            self._steps_to_root = self._magnification(system, scale)
            enough = 16 * backend.eps / self._steps_to_root  # the relative residual to reach
            if backend.bounded_range:
                return self._corrected_in_floats(system, scale, enough)
        return self._corrected_in_wide_numbers(system, scale, enough)

    def _roughly(self) -> tuple[Array, ScaledSystem]:
        """A vector that nearly balances in each node, and the system on its scale."""
        edges, exits = self._inflows, self._exits
        vector = first_approximation(self.rough, edges, exits, self.points, self._cluster)
        for _ in range(ROUNDS):
            self._root = int((vector * exits).argmax())  # a rare root would magnify errors
            system = self._system(vector)
            residual = self._residual(vector)
            if np.abs(residual / system.flow)[vector > LEAST].max() < ROUGH_BALANCE:
                return vector, system
            relative_change = self._solved(system, residual, gain=1e4)
            vector = vector * np.maximum(1 + relative_change, 1e-4)  # it must stay positive
            sweep(edges, 1 / exits, vector, 2)
            vector = np.maximum(vector * (LARGE / vector.max()), LEAST)
        raise Unsuitable("the iteration does not converge")

    def _magnification(self, system: ScaledSystem, scale: Array) -> float:
        """A bound on the error, relative to `scale`, for each unit of relative residual.

        It is the largest mean number of steps that the reversed chain takes to reach the root.
        """
        wanted = system.flow.copy()
        wanted[self._root] = 0
        y = np.zeros(len(scale))
        missing = wanted
        for _ in range(ROUNDS):
            y += scale * self._solved(system, missing, gain=30)
            missing = wanted + self._residual(y)
            missing_share = (missing / system.flow).max()
            if missing_share < 0.75:  # then y A >= (1 - missing_share) * wanted
                return float((y / scale).max() / (1 - max(missing_share, 0)))
        raise Unsuitable("no bound on the error of the iteration was found")

    def _corrected_in_floats(self, system: ScaledSystem, scale: Array, enough: float) -> Array:
        """The vector, held meanwhile as the sum of two floats."""
        high, low = scale.copy(), np.zeros(len(scale))
        for _ in range(ROUNDS):
            residual = self._residual(high, low)
            size = np.abs(residual / system.flow).max()
            if size <= enough:
                return high + low
            low += size * self._correction(system, scale, residual / size, size / enough)
            total = high + low
            low -= total - high
            high = total
        raise Unsuitable("the iteration does not converge")

    def _corrected_in_wide_numbers(
        self, system: ScaledSystem, scale: Array, enough: Number
    ) -> Array:
        """The vector, held meanwhile with 20 more digits, since the residual is a difference."""
        graph, wide = self.graph, Multiprecision(int(16 * self._words) + 20)
        with wide.context():
            vector = wide.array(scale)
            for _ in range(int(ROUNDS * self._words)):
                flow = vector[graph.source] * graph.rate
                residual = wide.sum_by(graph.target, flow, graph.size)
                residual -= wide.sum_by(graph.source, flow, graph.size)
                residual[self._root] = wide.zero
                size = np.abs(residual / system.flow).max()
                if size <= enough:
                    return self.backend.array(vector)
                change = self._correction(system, scale, residual / size, size / enough)
                vector = vector + wide.array(change) * size
        raise Unsuitable("the iteration does not converge")

    def _correction(
        self, system: ScaledSystem, scale: Array, residual: Array, excess: Number
    ) -> Array:
        """residual A^-1 in floats, accurately enough to remove an `excess` factor of error."""
        with FLOATS.context():
            gain = float(min(4 * excess, LARGEST_GAIN))
            return scale * self._solved(system, residual.astype(float), gain)

    def _residual(self, high: Array, low: Array | None = None) -> Array:
        """The inflow less the outflow of each node but the root, under the vector high + low."""
        graph = self.rough
        total, error = np.zeros((2, len(high)))
        inputs = [graph.source, graph.target, graph.rate, high, 0 * high if low is None else low]
        FLOATS.run(_imbalance, 20 * len(graph.rate), inputs, [total, error])
        residual = total + error
        residual[self._root] = 0
        return residual

    def _solved(self, system: ScaledSystem, flow: Array, gain: float) -> Array:
        """An x / scale for which x A misses `flow` by `gain` times less than 0 does."""
        if self._products_left <= 0:
            raise Unsuitable("the iteration converges too slowly")
        system.products = 0
        solution = system.solve(
            flow / system.flow, gain, min(self._products_left, 20 * self._width)
        )
        self._products_left -= system.products
        return solution

    @functools.cached_property
    def _unscaled(self) -> ScaledSystem:
        """The system in which the likely nodes count most, as they do for an ordinary mean."""
        return ScaledSystem(self._inflows, self._exits, np.ones(self.graph.size), self._root)

    def response(self, source: Array) -> Response:
        """Once `vector` is found: roughly how it changes if the nodes get the flow `source`.

        Flow that is left unbalanced lasts until the root is reached. For that time, the bound on
        the number of steps from the root stands in, with each step at the slowest rate.
        """
        size = np.abs(source).max()
        if not size:
            return Response(source)
        unit_source = (source / size).astype(float)
        unit_source[self._root] = 0
        with FLOATS.context():
            gain = min(RESPONSE_GAIN * self._steps_to_root, LARGEST_GAIN)
            if self._cluster is None:
                change = self._unscaled.solve(unit_source / self._exits, gain, 20 * self._width)
            else:  # the chain on the clusters needs the true shape within each
                system = self._system(self._scale)
                change = self._scale * system.solve(
                    unit_source / system.flow, gain, 20 * self._width
                )
            unbalanced = np.abs(unit_source + self._residual(change)).sum()
        if not np.isfinite(unbalanced):
            raise Unsuitable("the iteration does not converge")
        longest_time = self._steps_to_root / self._exits.min()
        return Response(change * size, float(unbalanced * longest_time) * size)
