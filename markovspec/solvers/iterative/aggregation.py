"""A first approximation to a stationary vector, right in its orders of magnitude.

Gauss–Seidel sweeps settle the local shape quickly, but move mass slowly. So between sweeps the
chain is aggregated to each coordinate in turn (Takahashi), and the vector is scaled to the
stationary distribution of that small chain.
"""

import contextlib

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph, from_matrix
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.gth.stationary import cycle_times, factorize_closed, unscale
from markovspec_backends import Array, Float64

from .krylov import Inflows, sweep

LEAST, LARGE = 1e-200, 1e100  # weights are kept between these
ROUNDS = 12


class _Axis:
    """The chain of one coordinate."""

    def __init__(self, graph: Graph, coordinate: Array) -> None:
        values, self.group = np.unique(coordinate, return_inverse=True)
        self.size, moves = (
            len(values),
            np.flatnonzero(self.group[graph.source] != self.group[graph.target]),
        )
        self.source, self.rate = graph.source[moves], graph.rate[moves]
        self.cell = self.group[self.source] * self.size + self.group[graph.target[moves]]

    def factors(self, x: Array) -> Array:
        """By how much to multiply each weight."""
        floats, flows = Float64(), np.bincount(self.cell, x[self.source] * self.rate, self.size**2)
        mass = np.bincount(self.group, x)
        graph = from_matrix(flows.reshape(self.size, -1) / mass[:, None])
        factors, root = factorize_closed(
            np.arange(self.size)[::-1], lambda nodes: factorize(graph, nodes, floats)
        )
        marginal = unscale(*cycle_times(graph, factors, np.array([root])), floats)
        return (np.maximum(LARGE * marginal, LEAST) / mass)[self.group]


def first_approximation(graph: Graph, edges: Inflows, exits: Array, points: Array) -> Array:
    axes = [_Axis(graph, column) for column in points.T if 0 < np.ptp(column) < 3000]
    x, inverse = np.ones(graph.size), 1 / exits
    for _ in range(ROUNDS):
        old = x
        for axis in axes:
            with contextlib.suppress(AccuracyError):
                x = np.maximum(x * axis.factors(x), LEAST)
        sweep(edges, inverse, x := x.copy(), 3)
        x = np.maximum(x * (LARGE / x.max()), LEAST)
        if np.abs(x / old - 1).max() < 0.1:
            break
    return x
