"""The distribution of a finite chain at given times (Jensen's uniformization).

With P = I + Q / rate, p(t) is the sum of p(0) P^n with Poisson(rate t) weights. All terms are
positive, and the sum runs until the weights left are below `negligible`. It costs about rate * t
passes over the edges. For a small chain and a long time it is cheaper to square the matrix of a
short time; its rows are scaled to sum to 1 after each product, so that errors only add up.
"""

import math

import gmpy2
import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.support.limits import require
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number, wide_kernel


@wide_kernel
def _walk(
    first: Array,
    source: Array,
    chance: Array,
    weights: Array,
    zero: Number,
    least: float,
    now: Array,
    spare: Array,
    total: Array,
) -> None:
    """Add `now` with each weight in turn to `total`, and take a step after each."""
    for weight in weights:
        for j in range(len(now)):
            value = zero
            for entry in range(first[j], first[j + 1]):
                value += now[source[entry]] * chance[entry]
            spare[j] = value if value > least else zero  # subnormal floats are slow
        for j in range(len(now)):
            if weight:
                total[j] += weight * now[j]
            now[j] = spare[j]


def poisson_weights(mean: Number, negligible: Number, backend: Backend) -> Array:
    """The Poisson probabilities from 0 on, as far as they are not negligible."""
    depth = -backend.log2(negligible) * math.log(2) + 5
    center, deviation = int(mean), math.sqrt(2 * float(mean) * depth)
    above = backend.array(np.arange(center + 1, center + int(deviation + depth) + 2))
    below = backend.array(np.arange(center, max(center - int(deviation) - 2, 0), -1))
    rising, falling = np.cumprod(below / mean)[::-1], np.cumprod(mean / above)
    falling = falling[: 1 + np.count_nonzero(falling > negligible)]
    weights = np.concatenate([backend.zeros(center - len(below)), rising, [backend.one], falling])
    return weights / weights.sum()


class Uniformized:
    """A chain that can be advanced in time. `passes` bounds its rounding error, in units of eps."""

    def __init__(
        self, graph: Graph, backend: Backend, negligible: Number, slotted: bool = False
    ) -> None:
        """If `slotted`, rates are probabilities, and each step takes exactly one unit of time."""
        self.backend, self.negligible, self.size, self.slotted = (
            backend,
            negligible,
            graph.size,
            slotted,
        )
        graph = graph if slotted else graph.only(graph.source != graph.target)
        leaving, nodes = backend.sum_by(graph.source, graph.rate, graph.size), np.arange(graph.size)
        # The margin keeps the one subtraction here from cancelling.
        self.rate = leaving.max() * 17 / 16 if len(graph.rate) and not slotted else backend.one
        nodes = nodes[leaving == 0] if slotted else nodes
        self.steps = graph.plus(nodes, nodes, self.rate - leaving[nodes])
        first, order = by_row(self.steps.target, graph.size)
        self.columns = [first, self.steps.source[order], self.steps.rate[order] / self.rate]
        self._squares: list[Array] = []
        self.passes = 0.0

    def walking(self, time: Number) -> float:
        """The work of taking each step in this time."""
        return float(min(time * self.rate, 1e200)) * (len(self.steps.rate) + 3 * self.size) * 0.5

    def _squaring(self, time: Number) -> float:
        doublings = max(math.floor(self.backend.log2(time * self.rate + 1)) + 1, 0)
        work = (max(doublings - len(self._squares), 0) * self.size + doublings) * self.size**2
        work += 0 if self._squares else 1000 * self.size * len(self.steps.rate)
        return work / (20 if self.backend.bounded_range else 2)

    def cost(self, time: Number) -> float:
        return min(self.walking(time), self._squaring(time))

    def advance(self, vector: Array, time: Number) -> Array:
        """The distribution `time` later."""
        backend, count = self.backend, time * self.rate
        if not count:
            return vector
        rounds_off = count * backend.eps > 1e-11 and self.size <= 1500
        if rounds_off or self._squaring(time) < self.walking(time):
            whole = int(gmpy2.floor(count))
            count -= whole
            for bit in range(whole.bit_length()):
                if whole >> bit & 1:
                    vector = vector @ self._square(bit)
            self.passes += 8 * whole.bit_length()
        return self._sum(vector, count, self.negligible) if count else vector

    def _sum(self, vector: Array, count: Number, negligible: Number) -> Array:
        backend, work = self.backend, len(self.steps.rate) + 3 * self.size
        require("work", 4 * float(min(count, 1e200)) * work * backend.cost, "Uniformization")
        require("memory", 3 * float(count) * backend.itemsize, "Uniformization")
        if self.slotted:
            weights = np.append(backend.zeros(int(count)), backend.one)
        else:
            weights = poisson_weights(count, negligible, backend)
        outputs = [vector.copy(), backend.zeros(self.size), backend.zeros(self.size)]
        stride = 1 + int(2e8 // work // min(backend.cost, 20))
        for begin in range(0, len(weights), stride):
            part = weights[begin : begin + stride]
            report("Uniformization", begin / len(weights))
            backend.run(
                _walk,
                len(part) * work,
                [*self.columns, part, backend.zero, 1e-302 * backend.bounded_range],
                outputs,
            )
        self.passes += len(weights)
        return outputs[2] * (vector.sum() / outputs[2].sum())

    def _square(self, bit: int) -> Array:
        """The transition matrix for the time 2**bit / rate."""
        backend = self.backend
        require("memory", (bit + 4) * self.size**2 * backend.itemsize, "Uniformization")
        require("work", (bit + 40) * self.size**3 * backend.cost / 10, "Uniformization")
        while len(self._squares) <= bit:
            if self._squares:
                matrix = backend.matmul(self._squares[-1], self._squares[-1])
            else:
                # What is neglected here recurs in each of the many short times.
                least, passes = (
                    max(self.negligible * 1e-200, 1e-305 * backend.bounded_range),
                    self.passes,
                )
                matrix = np.array(
                    [self._sum(row, backend.one, least) for row in backend.identity(self.size)]
                )
                self.passes = passes
            self._squares.append(matrix / matrix.sum(axis=1)[:, None])
        return self._squares[bit]
