"""A first guess of a large chain's stationary vector, right in its orders of magnitude.

An iterative solver that keeps tiny probabilities accurate works with ratios to such a guess.
Gauss–Seidel sweeps settle the local shape quickly, but move mass slowly. So between sweeps the
chain is aggregated to each coordinate in turn (Takahashi's method): the nodes with one value of
that coordinate become one, with rates weighted by the present guess. The guess is then scaled so
that its marginal is the stationary distribution of that small chain.
"""

import contextlib

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph, from_matrix
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.gth.stationary import cycle_times, factorize_closed, unscale
from markovspec_backends import Array, Float64

from .krylov import Inflows, sweep

# The weights are kept between these, so that their ratios and their flows stay within floats.
LEAST = 1e-200
LARGE = 1e100
_MOST_ROUNDS = 12
_SWEEPS_A_ROUND = 3
_SETTLED = 0.1  # the largest relative change of a weight in a round, at which the guess will do
_LONGEST_AXIS = 3000  # values of a coordinate, whose aggregated chain is held as a dense matrix


def first_approximation(graph: Graph, edges: Inflows, exits: Array, points: Array) -> Array:
    """A positive weight for each node, given the nodes' total rates and their coordinates."""
    axes = [_Marginal(graph, column) for column in points.T if 0 < np.ptp(column) < _LONGEST_AXIS]
    weights = np.ones(graph.size)
    mean_stay = 1 / exits
    for _ in range(_MOST_ROUNDS):
        before = weights
        weights = weights.copy()
        for axis in axes:
            with contextlib.suppress(AccuracyError):  # floats do not hold this marginal
                weights = np.maximum(weights * axis.corrections(weights), LEAST)
        sweep(edges, mean_stay, weights, _SWEEPS_A_ROUND)
        weights = np.maximum(weights * (LARGE / weights.max()), LEAST)
        if np.abs(weights / before - 1).max() < _SETTLED:
            break
    return weights


class _Marginal:
    """The chain aggregated to the values of one coordinate."""

    def __init__(self, graph: Graph, coordinate: Array) -> None:
        values, self.group = np.unique(coordinate, return_inverse=True)
        self.size = len(values)
        crossing = graph.only(np.flatnonzero(self.group[graph.source] != self.group[graph.target]))
        self.source = crossing.source
        self.rate = crossing.rate
        self.cell = self.group[crossing.source] * self.size + self.group[crossing.target]

    def corrections(self, weights: Array) -> Array:
        """By how much to multiply each weight."""
        floats = Float64()
        flows = np.bincount(self.cell, weights[self.source] * self.rate, self.size**2)
        mass = np.bincount(self.group, weights)
        graph = from_matrix(flows.reshape(self.size, -1) / mass[:, None])
        factors, root = factorize_closed(
            np.arange(self.size)[::-1], lambda nodes: factorize(graph, nodes, floats)
        )
        marginal = unscale(*cycle_times(graph, factors, np.array([root])), floats)
        return (np.maximum(LARGE * marginal, LEAST) / mass)[self.group]
