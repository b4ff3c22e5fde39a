"""A first guess of a large chain's stationary vector, right in its orders of magnitude.

An iterative solver that keeps tiny probabilities accurate works with ratios to such a guess.
Gauss–Seidel sweeps settle the local shape quickly, but move mass slowly. So between sweeps the
chain is aggregated to each coordinate in turn (Takahashi's method): the nodes with one value of
that coordinate become one, with rates weighted by the present guess. The guess is then scaled so
that its marginal is the stationary distribution of that small chain.
"""

import contextlib
from dataclasses import replace

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph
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
_LONGEST_AXIS = 3000  # values of a coordinate, up to which its aggregated chain is cheap to solve
_SHORTEST_AXIS = 4  # across fewer values, sweeps move mass quickly enough


def first_approximation(
    graph: Graph, edges: Inflows, exits: Array, points: Array, cluster: Array | None
) -> Array:
    """A positive weight for each node, given the nodes' total rates and their coordinates.

    In a nearly decomposable chain, `cluster` numbers the sets of nodes that it rarely leaves.
    """
    columns = [
        column for column in points.T if _SHORTEST_AXIS <= np.ptp(column) + 1 <= _LONGEST_AXIS
    ]
    if cluster is not None:
        columns.append(cluster)
    axes = [_Marginal(graph, column) for column in columns]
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
    """The chain aggregated to groups of nodes, such as those with one value of a coordinate."""

    def __init__(self, graph: Graph, labels: Array) -> None:
        labels = labels - labels.min()
        self._group = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        self._between = GroupedEdges(graph, self._group)

    def corrections(self, weights: Array) -> Array:
        """By how much to multiply each weight."""
        floats = Float64()
        mass = np.bincount(self._group, weights)
        flows = self._between.flows(weights)
        graph = replace(flows, rate=flows.rate / mass[flows.source])
        factors, root = factorize_closed(
            np.arange(graph.size)[::-1], lambda nodes: factorize(graph, nodes, floats)
        )
        marginal = unscale(*cycle_times(graph, factors, np.array([root])), floats)
        return (np.maximum(LARGE * marginal, LEAST) / mass)[self._group]


class GroupedEdges:
    """The edges between different groups of nodes. The groups are numbered from 0."""

    def __init__(self, graph: Graph, group: Array) -> None:
        self._count = int(group.max()) + 1
        narrow = group.astype(np.min_scalar_type(self._count))  # which is quicker to look up
        crossing = graph.only(np.flatnonzero(narrow[graph.source] != narrow[graph.target]))
        self._source = crossing.source
        self._rate = crossing.rate
        cell = group[crossing.source] * self._count + group[crossing.target]
        if self._count**2 > len(cell):
            self._cells, self._pair = np.unique(cell, return_inverse=True)
        else:  # counting is quicker than sorting
            is_used = np.bincount(cell) > 0
            self._cells = np.flatnonzero(is_used)
            self._pair = (np.cumsum(is_used) - 1)[cell]

    def flows(self, weights: Array) -> Graph:
        """A node for each group, with the flows between them under these `weights` as rates."""
        flow = np.bincount(self._pair, weights[self._source] * self._rate, len(self._cells))
        graph = Graph(self._count, self._cells // self._count, self._cells % self._count, flow)
        return graph.only(flow > 0)
