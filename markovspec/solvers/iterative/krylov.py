"""Approximate solutions of x A = b, where A is minus a generator with one node as a sink.

The unknowns are taken relative to a positive `scale`, and the equations relative to the flow out
of each node, so a tiny probability counts as much as a large one. The iteration is BiCGSTAB (van
der Vorst), preconditioned by an incomplete factorization that only changes the diagonal. With
Eisenstat's rearrangement, a preconditioned product costs one pass over the edges.
"""

import math
from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.support.progress import report
from markovspec_backends import Array, Float64, kernel

RELAXATION = 0.7  # the share of the dropped fill that the pivots take up; near 1 it can diverge


class Inflows(NamedTuple):
    """The edges by target: first those from earlier nodes, and from `middle` on the others."""

    first: Array
    middle: Array
    source: Array
    weight: Array


@kernel
def _sweep(edges: Inflows, backward: bool, inverse: Array, x: Array) -> None:
    """One Gauss–Seidel sweep over the balance equations. `inverse` is one over each exit rate."""
    for step in range(len(x)):
        node, total = len(x) - 1 - step if backward else step, 0.0
        for entry in range(edges.first[node], edges.first[node + 1]):
            total += edges.weight[entry] * x[edges.source[entry]]
        if inverse[node]:
            x[node] = total * inverse[node]


@kernel
def _substitute(edges: Inflows, upper: bool, inverse: Array, right: Array, x: Array) -> None:
    """Solve with the lower or the upper factor. `inverse` is that of their common diagonal."""
    first, middle, source, weight = edges
    if upper:
        for node in range(len(x) - 1, -1, -1):
            total = right[node]
            for entry in range(middle[node], first[node + 1]):
                total += weight[entry] * x[source[entry]]
            x[node] = total * inverse[node]
    else:
        for node in range(len(x)):
            total = right[node]
            for entry in range(first[node], middle[node]):
                total += weight[entry] * x[source[entry]]
            x[node] = total * inverse[node]


@kernel
def _diagonal(edges: Inflows, relaxation: float, later: Array, inverse: Array) -> None:
    """The pivots, which take up most of the fill that is dropped (Gustafsson)."""
    for node in range(len(inverse)):
        pivot = 1.0
        for entry in range(edges.middle[node], edges.first[node + 1]):
            later[node] += edges.weight[entry]
        for entry in range(edges.first[node], edges.middle[node]):
            other = edges.source[entry]
            pivot -= relaxation * edges.weight[entry] * inverse[other] * later[other]
        inverse[node] = 1 / max(pivot, later[node], 0.05)


def inflows(graph: Graph) -> Inflows:
    """Of a graph without loops."""
    first, order = by_row(2 * graph.target + (graph.source > graph.target), 2 * graph.size)
    first, source = first.astype(np.uint32), graph.source[order].astype(np.uint32)
    return Inflows(first[::2].copy(), first[1::2].copy(), source, graph.rate[order])


class ScaledSystem:
    """u = x / scale solves u = W u + c, where the rows of W sum to about 1, except at the root."""

    def __init__(self, edges: Inflows, exits: Array, scale: Array, root: int) -> None:
        self.run, self.flow = Float64().run, scale * exits
        weight = edges.weight * scale[edges.source]
        weight /= np.repeat(self.flow, np.diff(edges.first))
        weight[edges.first[root] : edges.first[root + 1]] = 0
        self.edges, self.inverse, self.products = (
            edges._replace(weight=weight),
            np.zeros(len(scale)),
            0,
        )
        self.run(
            _diagonal,
            4 * len(weight),
            [self.edges, RELAXATION],
            [np.zeros(len(scale)), self.inverse],
        )
        self.diagonal = 1 / self.inverse
        self.excess = 1 - 2 * self.diagonal

    def _substituted(self, upper: bool, right: Array) -> Array:
        x = np.empty(len(right))
        self.run(
            _substitute, 4 * len(self.edges.weight), [self.edges, upper, self.inverse, right], [x]
        )
        return x

    def _product(self, v: Array) -> Array:
        self.products += 1
        right = self.diagonal * v
        t = self._substituted(True, right)
        right += self.excess * t
        t += self._substituted(False, right)
        return t

    def solve(self, right: Array, gain: float, most: int) -> Array:
        """A u whose residual is `gain` times smaller, or the best within `most` products."""
        size = float(np.abs(right).max())
        residual = self._substituted(False, right / size)
        shadow, direction, x = (
            np.random.default_rng(0).random(len(right)),
            residual.copy(),
            0 * right,
        )
        best, least, rho = x.copy(), (norm := residual @ residual), shadow @ residual
        for _ in range(most // 2):
            image = self._product(direction)
            alpha = rho / (shadow @ image)
            residual -= alpha * image
            second = self._product(residual)
            omega = (second @ residual) / (second @ second)
            x += alpha * direction
            x += omega * residual
            residual -= omega * second
            if not np.isfinite(now := residual @ residual):
                break
            if now < least:
                best[:], least = x, now
                report(f"Iterating on {len(x):,} states", min(math.log(norm / now, gain) / 2, 1))
            if now * gain**2 <= norm:
                break
            rho, before = shadow @ residual, rho
            direction -= omega * image
            direction *= rho / before * alpha / omega
            direction += residual
        return self._substituted(True, self.diagonal * best) * size


def sweep(edges: Inflows, inverse: Array, x: Array, count: int) -> None:
    """Symmetric Gauss–Seidel sweeps in place. A node whose `inverse` is 0 keeps its value."""
    for number in range(2 * count):
        Float64().run(_sweep, 4 * len(edges.weight), [edges, bool(number % 2), inverse], [x])
