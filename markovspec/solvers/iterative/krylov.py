"""Approximate solutions of x A = b, where A is minus a generator with a root node as a sink.

Such systems give the stationary vector of a chain that is too large to eliminate, and its
corrections. The unknowns are taken relative to a positive `scale`, which is a guess of the
solution, and each equation relative to the flow out of its node. So a tiny probability counts as
much as a large one. The system is then (I - W) u = c, with a non-negative W.

The iteration is BiCGSTAB (van der Vorst). With L and U for the parts of W below and above the
diagonal, the preconditioner is (D - L) D^-1 (D - U): an incomplete factorization that only changes
the diagonal D. With Eisenstat's rearrangement, a preconditioned product costs one pass over the
edges. Nothing here is trusted: the caller checks the result.
"""

import math
from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.support.progress import report
from markovspec_backends import Array, Float64, kernel

RELAXATION = 0.7  # the share of the dropped fill that the pivots take up; near 1 it can diverge
_LEAST_PIVOT = 0.05  # a smaller one would make the preconditioner unstable
STEPS_AN_EDGE = 4  # of one pass, by which a kernel is judged worth compiling


class Inflows(NamedTuple):
    """The edges by their target. Those into node i are `first[i]` up to `first[i + 1]`: first the
    ones from earlier nodes, and from `middle[i]` on the others."""

    first: Array
    middle: Array
    source: Array
    weight: Array


def inflows(graph: Graph) -> Inflows:
    """The edges of a graph without loops, with their rates as weights."""
    # Compiled code need not test an unsigned index.
    first = np.zeros(2 * graph.size + 2, dtype=np.uint32)
    source = np.empty(len(graph.rate), dtype=np.uint32)
    weight = np.empty(len(graph.rate))
    inputs = [graph.source, graph.target, graph.rate]
    Float64().run(_sort_by_target, 2 * STEPS_AN_EDGE * len(weight), inputs, [first, source, weight])
    return Inflows(first[:-1:2].copy(), first[1:-1:2].copy(), source, weight)


@kernel
def _sort_by_target(
    source: Array, target: Array, rate: Array, first: Array, sorted_source: Array, weight: Array
) -> None:
    """A counting sort into two rows for each target. Row k then begins at `first[k]`."""
    for edge in range(len(rate)):
        first[2 * target[edge] + (source[edge] > target[edge]) + 2] += 1
    for row in range(2, len(first)):
        first[row] += first[row - 1]
    for edge in range(len(rate)):
        next_row = 2 * target[edge] + (source[edge] > target[edge]) + 1
        sorted_source[first[next_row]] = source[edge]
        weight[first[next_row]] = rate[edge]
        first[next_row] += 1


def sweep(edges: Inflows, mean_stay: Array, vector: Array, count: int) -> None:
    """`count` symmetric Gauss–Seidel sweeps over the balance equations, in place.

    `mean_stay` is one over each node's total rate. A node for which it is 0 keeps its value.
    """
    steps = STEPS_AN_EDGE * len(edges.weight)
    for backward in (False, True) * count:
        Float64().run(_gauss_seidel, steps, [edges, backward, mean_stay], [vector])


@kernel
def _gauss_seidel(edges: Inflows, backward: bool, mean_stay: Array, vector: Array) -> None:
    for step in range(len(vector)):
        node = len(vector) - 1 - step if backward else step
        inflow = 0.0
        for entry in range(edges.first[node], edges.first[node + 1]):
            inflow += edges.weight[entry] * vector[edges.source[entry]]
        if mean_stay[node]:
            vector[node] = inflow * mean_stay[node]


class ScaledSystem:
    """The system u = W u + c for u = x / scale. The rows of W sum to about 1, and the root's to 0.

    `exits` are the nodes' total rates. `flow` is the flow out of each node, by which its equation
    is divided, and `products` counts the work that has been done.
    """

    def __init__(self, edges: Inflows, exits: Array, scale: Array, root: int) -> None:
        self.flow = scale * exits
        self.products = 0
        self._steps = STEPS_AN_EDGE * len(edges.weight)
        weight = np.empty(len(edges.weight))
        Float64().run(_scale_rates, self._steps, [edges, scale, self.flow], [weight])
        weight[edges.first[root] : edges.first[root + 1]] = 0
        self._edges = edges._replace(weight=weight)
        self._inverse = np.zeros(len(scale))  # of D
        outputs = [np.zeros(len(scale)), self._inverse]
        Float64().run(_pivots, self._steps, [self._edges, RELAXATION], outputs)
        self._diagonal = 1 / self._inverse
        self._scratch = np.empty(len(scale))

    def _solve_triangle(self, upper: bool, right: Array) -> Array:
        """(D - U)^-1 right, or (D - L)^-1 right."""
        solution = np.empty(len(right))
        inputs = [self._edges, upper, self._inverse, right]
        Float64().run(_substitute, self._steps, inputs, [solution])
        return solution

    def _prepared(self, right: Array) -> Array:
        """The right side of the preconditioned system."""
        return self._solve_triangle(False, right)

    def _solution(self, iterate: Array) -> Array:
        """The u that belongs to a solution of the preconditioned system."""
        return self._solve_triangle(True, self._diagonal * iterate)

    def _product(self, vector: Array) -> Array:
        """(D - L)^-1 (I - W) (D - U)^-1 D vector, without a product with W itself."""
        self.products += 1
        result = np.empty(len(vector))
        inputs = [self._edges, self._inverse, vector]
        Float64().run(_eisenstat, self._steps, inputs, [self._scratch, result])
        return result

    def solve(self, right: Array, gain: float, most: int) -> Array:
        """A u for c = `right` whose residual is `gain` times smaller than that of u = 0.

        If `most` products do not give one, it is the best that they gave.
        """
        size = float(np.abs(right).max())
        residual = self._prepared(right / size)
        shadow = np.random.default_rng(0).random(len(right))
        direction = residual.copy()
        iterate = np.zeros(len(right))
        best = iterate.copy()
        first_square = least_square = residual @ residual
        rho = shadow @ residual
        for _ in range(most // 2):
            image = self._product(direction)
            alpha = rho / (shadow @ image)
            residual -= alpha * image
            residual_image = self._product(residual)
            omega = (residual_image @ residual) / (residual_image @ residual_image)
            iterate += alpha * direction
            iterate += omega * residual
            residual -= omega * residual_image
            square = residual @ residual
            if not np.isfinite(square):  # the method has broken down
                break
            if square < least_square:
                best[:] = iterate
                least_square = square
                share_done = min(math.log(first_square / square, gain) / 2, 1)
                report(f"Iterating on {len(iterate):,} states", share_done)
            if square * gain**2 <= first_square:
                break
            previous_rho = rho
            rho = shadow @ residual
            direction -= omega * image
            direction *= rho / previous_rho * alpha / omega
            direction += residual
        return self._solution(best) * size


@kernel
def _scale_rates(edges: Inflows, scale: Array, flow: Array, weight: Array) -> None:
    """The entries of W: the flow along each edge, as a share of the flow out of its target."""
    for node in range(len(scale)):
        for entry in range(edges.first[node], edges.first[node + 1]):
            weight[entry] = edges.weight[entry] * scale[edges.source[entry]] / flow[node]


@kernel
def _pivots(edges: Inflows, relaxation: float, upper_sum: Array, inverse: Array) -> None:
    """The inverse of D, whose entries take up most of the fill that is dropped (Gustafsson)."""
    for node in range(len(inverse)):
        for entry in range(edges.middle[node], edges.first[node + 1]):
            upper_sum[node] += edges.weight[entry]
        pivot = 1.0
        for entry in range(edges.first[node], edges.middle[node]):
            earlier = edges.source[entry]
            pivot -= relaxation * edges.weight[entry] * inverse[earlier] * upper_sum[earlier]
        inverse[node] = 1 / max(pivot, upper_sum[node], _LEAST_PIVOT)


@kernel
def _substitute(edges: Inflows, upper: bool, inverse: Array, right: Array, solution: Array) -> None:
    first, middle, source, weight = edges
    if upper:
        for node in range(len(solution) - 1, -1, -1):
            total = right[node]
            for entry in range(middle[node], first[node + 1]):
                total += weight[entry] * solution[source[entry]]
            solution[node] = total * inverse[node]
    else:
        for node in range(len(solution)):
            total = right[node]
            for entry in range(first[node], middle[node]):
                total += weight[entry] * solution[source[entry]]
            solution[node] = total * inverse[node]


@kernel
def _eisenstat(edges: Inflows, inverse: Array, vector: Array, lower: Array, result: Array) -> None:
    """As I - W = (D - L) + (D - U) + (I - 2 D), the preconditioned product is

        t + (D - L)^-1 (D vector + (I - 2 D) t),    where t = (D - U)^-1 D vector.

    `result` first holds t, and `lower` gets the second term.
    """
    first, middle, source, weight = edges
    for step in range(len(result)):
        node = max(len(result) - 1 - step, 0)  # tells the compiler that it is not negative
        total = 0.0
        for entry in range(middle[node], first[node + 1]):
            total += weight[entry] * result[source[entry]]
        result[node] = vector[node] + total * inverse[node]
    for node in range(len(result)):
        total = result[node]
        own_part = vector[node] - 2 * total
        for entry in range(first[node], middle[node]):
            total += weight[entry] * lower[source[entry]]
        lower[node] = own_part + total * inverse[node]
        result[node] += lower[node]
