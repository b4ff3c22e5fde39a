"""A stationary vector by iteration, with a bound on the error of each entry.

An iteration can stall and look converged, so nothing is taken from it on trust. Let A be minus the
generator with a likely node as a sink, and r the residual of x, worked out in wider numbers. Since
the inverse of A is non-negative, any y with y A >= |r| bounds the error of x entry by entry. Such a
y is a multiple of a rough solution of Poisson's equation y A = (the flow out of each node), which
is checked by substitution. The vector is corrected until that bound is at the level of rounding.
"""

import functools
from dataclasses import dataclass

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.response import Response
from markovspec.solvers.method import Cost, Method, Unsuitable
from markovspec_backends import Array, Backend, Float64, Multiprecision, kernel

from .aggregation import LARGE, LEAST, first_approximation
from .krylov import ScaledSystem, inflows, sweep

ROUNDS = 40  # of corrections
RESPONSE_GAIN = 30  # the residual of a response falls by this, times the steps that magnify it


@kernel
def _imbalance(
    source: Array, target: Array, rate: Array, high: Array, low: Array, total: Array, error: Array
) -> None:
    """The inflow less the outflow of each node, in pairs of floats (Dekker), for x = high + low."""
    for edge in range(len(rate)):
        a, b = high[source[edge]], rate[edge]
        a_top, b_top = 134217729.0 * a, 134217729.0 * b
        a_top, b_top = a_top - (a_top - a), b_top - (b_top - b)
        flow = a * b
        rest = (a_top * b_top - flow) + a_top * (b - b_top) + (a - a_top) * b_top
        rest += (a - a_top) * (b - b_top) + low[source[edge]] * b
        for node, sign in ((target[edge], 1.0), (source[edge], -1.0)):
            old = total[node]
            total[node] = new = old + sign * flow
            error[node] += (old - (new - (new - old))) + (sign * flow - (new - old)) + sign * rest


@dataclass
class CheckedIteration(Method):
    """For an irreducible chain without loops. `rough` is the chain in floats."""

    graph: Graph
    rough: Graph
    backend: Backend
    points: Array
    name = "BiCGSTAB with a checked error"

    @functools.cached_property
    def sides(self) -> Array:
        return np.sort(np.ptp(self.points, axis=0))[::-1] + 1

    def cost(self) -> Cost:
        if self.graph.size < 2000 or len(self.sides) < 3 or self.sides[2] < 4:
            raise Unsuitable("it has fewer than three dimensions")
        edges, digits = len(self.graph.rate), -self.backend.log2(self.backend.eps) / 53
        work = 15 * self.sides.sum() * digits * (edges + 4 * self.graph.size)
        return Cost(work, 40 * edges + 160 * self.graph.size)

    def _residual(self, high: Array, low: Array) -> Array:
        graph, outputs = self.rough, list(np.zeros((2, len(high))))
        inputs = [graph.source, graph.target, graph.rate, high, low]
        Float64().run(_imbalance, 20 * len(graph.rate), inputs, outputs)
        residual = outputs[0] + outputs[1]
        residual[self.root] = 0
        return residual

    def _solved(self, system: ScaledSystem, flow: Array, gain: float) -> Array:
        """An approximate x / scale with x A = flow. Gives up once the patience is used up."""
        if self.patience <= 0:
            raise Unsuitable("the iteration converges too slowly")
        system.products = 0
        found = system.solve(flow / system.flow, gain, min(self.patience, 20 * self.sides.sum()))
        self.patience -= system.products
        return found

    def _roughly(self) -> tuple[Array, ScaledSystem]:
        """A vector that nearly balances in each node, and the system on its scale."""
        graph = self.rough
        edges, exits = inflows(graph), np.bincount(graph.source, graph.rate, graph.size)
        self._edges, self._exits = edges, exits
        x = first_approximation(graph, edges, exits, self.points)
        for _ in range(ROUNDS):
            self.root = int((x * exits).argmax())  # a rare root would magnify errors
            system, residual = ScaledSystem(edges, exits, x, self.root), self._residual(x, 0 * x)
            if np.abs(residual / system.flow)[x > LEAST].max() < 1e-3:
                return x, system
            change = self._solved(system, residual, 1e4)
            sweep(edges, 1 / exits, x := x * np.maximum(1 + change, 1e-4), 2)
            x = np.maximum(x * (LARGE / x.max()), LEAST)
        raise Unsuitable("the iteration does not converge")

    def _magnification(self, system: ScaledSystem, scale: Array) -> float:
        """A bound on the error, relative to `scale`, for each unit of relative residual."""
        wanted, y = system.flow.copy(), np.zeros(len(scale))
        wanted[self.root] = 0
        missing = wanted
        for _ in range(ROUNDS):
            y += scale * self._solved(system, missing, 30)
            missing = wanted + self._residual(y, 0 * y)
            if (share := (missing / system.flow).max()) < 0.75:
                return float((y / scale).max() / (1 - max(share, 0)))
        raise Unsuitable("no bound on the error of the iteration was found")

    def vector(self) -> Array:
        """The vector up to a factor. Raises `Unsuitable` if its accuracy cannot be shown."""
        backend, graph, floats = self.backend, self.graph, Float64()
        digits = -backend.log2(backend.eps) / 53
        self.patience = int(digits * (100 * self.sides.sum() + 2000))  # products
        with floats.context():
            high, system = self._roughly()
            scale, low = high.copy(), 0 * high
            if not backend.bounded_range and scale.min() < 2 * LEAST:
                raise Unsuitable("floats run out of range")
            self._steps_to_root = self._magnification(system, scale)
            enough = 16 * backend.eps / self._steps_to_root
        wide = None if backend.bounded_range else Multiprecision(int(16 * digits) + 20)
        with (wide or floats).context():
            high = high if wide is None else wide.array(high)
            for _ in range(int(ROUNDS * digits)):
                if wide is None:
                    residual = self._residual(high, low)
                else:
                    flow = high[graph.source] * graph.rate
                    residual = wide.sum_by(graph.target, flow, graph.size)
                    residual -= wide.sum_by(graph.source, flow, graph.size)
                    residual[self.root] = wide.zero
                if (size := np.abs(residual / system.flow).max()) <= enough:
                    return backend.array(high + low)
                with floats.context():
                    gain = float(min(4 * size / enough, 1e10))
                    change = scale * self._solved(system, (residual / size).astype(float), gain)
                if wide is None:
                    low += change * size
                    high, low = high + low, low - ((high + low) - high)
                else:
                    high = high + wide.array(change) * size
        raise Unsuitable("the iteration does not converge")

    @functools.cached_property
    def _unscaled(self) -> ScaledSystem:
        """The system in which the likely nodes count most, as they do for an ordinary mean."""
        return ScaledSystem(self._edges, self._exits, np.ones(self.graph.size), self.root)

    def response(self, source: Array) -> Response:
        """A rough solution of d Q = -`source`, once `vector` has been found.

        Flow that it leaves unbalanced lasts until the root is reached. For that time, the bound
        on the number of steps from the root stands in, with each step at the slowest rate.
        """
        scale = np.abs(source).max()
        if not scale:
            return Response(source)
        unit_source = (source / scale).astype(float)
        unit_source[self.root] = 0
        with Float64().context():
            most = 20 * self.sides.sum()
            gain = min(RESPONSE_GAIN * self._steps_to_root, 1e12)
            change = self._unscaled.solve(unit_source / self._exits, gain, most)
            unbalanced = np.abs(unit_source + self._residual(change, 0 * change)).sum()
        if not np.isfinite(unbalanced):
            raise Unsuitable("the iteration does not converge")
        longest_time = self._steps_to_root / self._exits.min()
        return Response(change * scale, float(unbalanced * longest_time) * scale)
