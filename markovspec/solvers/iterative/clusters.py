"""Iteration for a nearly decomposable chain (Simon and Ando; Courtois).

Such a chain has *clusters* of nodes, within which it moves fast, and between which it moves rarely.
Sweeps settle the shape within each cluster, but would need about as many rounds as the chain makes
steps to move mass between them. So each step of the preconditioner is followed by an exact solve of
the chain on the clusters. The unknowns u are the probabilities relative to a guess, the `scale`,
with u fixed in one node, the root. For their balance equations A u = c, the step is

    u += P (R A P)^-1 R (c - A u),

where P spreads one number over each cluster, and R sums the flows in each. The matrix R A P is
minus a generator, whose rates are the flows between clusters. It is factored without subtraction,
so no small rate is lost. Only speed depends on the clusters: the caller checks the result.

The base class divides each equation by its node's `flow`, scale times total rate. That turns A into
I - W, where W holds the shares of the inflows. Its preconditioner is (D - L) D^-1 (D - U), with the
two triangles L and U of W, and a diagonal D.
"""

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Float64, kernel

from .aggregation import GroupedEdges
from .krylov import STEPS_AN_EDGE, Inflows, ScaledSystem

# An edge is *weak* if it has less than such a share of its source's total rate. The first of these
# that gives few enough clusters is used.
_WEAK_SHARES = (1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
_MOST_CLUSTERS = 20_000
_SMALLEST_CLUSTER = 4  # nodes on average, so that the chain on the clusters is much smaller


def find_clusters(edges: Inflows, exits: Array) -> Array | None:
    """The number of each node's cluster, or None if the chain is not nearly decomposable.

    Without its weak edges the chain has some closed classes. A cluster is one of those, with nodes
    that lead to it. The weights of `edges` are rates, and `exits` are the nodes' total rates.
    """
    for weak_share in _WEAK_SHARES:
        if edges.weight.min() >= weak_share * exits.max():
            return None
        least_strong = weak_share * exits
        cluster, seeds = _ancestors(edges, least_strong, np.arange(len(exits)))
        if len(seeds) > 1:
            # Each closed class has one seed, and every other seed leads to a later one. So in the
            # reverse order the seeds of the closed classes take all others, and alone are left.
            cluster, seeds = _ancestors(edges, least_strong, seeds[::-1])
        if len(seeds) == 1:
            return None
        if len(seeds) <= min(_MOST_CLUSTERS, len(exits) / _SMALLEST_CLUSTER):
            return cluster
    return None


def _ancestors(edges: Inflows, least_strong: Array, candidates: Array) -> tuple[Array, Array]:
    """Each candidate that is still free becomes a *seed*, and takes all free nodes that lead to it
    by strong edges. Returns the number of each node's seed, and the seeds."""
    label = np.full(len(least_strong), -1)
    stack, seeds = np.zeros((2, len(label)), dtype=np.int64)
    steps = STEPS_AN_EDGE * len(edges.weight)
    count = Float64().run(_flood, steps, [edges, least_strong, candidates], [label, stack, seeds])
    return label, seeds[:count]


@kernel
def _flood(
    edges: Inflows, least_strong: Array, candidates: Array, label: Array, stack: Array, seeds: Array
) -> int:
    count = 0
    for seed in candidates:
        if label[seed] >= 0:
            continue
        label[seed] = count
        stack[0] = seed
        height = 1
        while height:
            height -= 1
            node = stack[height]
            for entry in range(edges.first[node], edges.first[node + 1]):
                source = edges.source[entry]
                if label[source] < 0 and edges.weight[entry] >= least_strong[source]:
                    label[source] = count
                    stack[height] = source
                    height += 1
        seeds[count] = seed
        count += 1
    return count


class ClusteredSystem(ScaledSystem):
    """A `ScaledSystem` whose preconditioner also solves the chain on the clusters.

    `graph` has the same edges as `edges`, and `points` the coordinates of its nodes, by which the
    elimination finds an order with little fill.
    """

    def __init__(
        self,
        edges: Inflows,
        exits: Array,
        scale: Array,
        root: int,
        graph: Graph,
        points: Array,
        cluster: Array,
    ) -> None:
        super().__init__(edges, exits, scale, root)
        self._sink = int(cluster.max()) + 1  # the root is a cluster of its own
        self._cluster = cluster.copy()
        self._cluster[root] = self._sink
        member = np.full(self._sink + 1, -1)
        member[self._cluster] = np.arange(graph.size)
        between = GroupedEdges(graph, self._cluster).flows(scale)
        try:
            inhabited = np.flatnonzero(member[:-1] >= 0)
            self._factors = factorize(between, inhabited, Float64(), points[member])
        except AccuracyError:
            raise Unsuitable("floats run out of range") from None

    def _prepared(self, right: Array) -> Array:
        """The right side of the iteration. All preconditioning is on the side of the unknowns."""
        return right

    def _solution(self, iterate: Array) -> Array:
        """The preconditioner applied to `iterate`: two sweeps, then the step on the clusters."""
        lower = self._solve_triangle(False, iterate)
        swept = self._solve_triangle(True, self._diagonal * lower)
        unbalanced = self.flow * (iterate - self._times_matrix(swept))
        by_cluster = np.bincount(self._cluster, unbalanced, self._sink + 1)
        shifts = self._factors.times(by_cluster)  # the mean times spent: a solve with R A P
        shifts[self._sink] = 0
        return swept + shifts[self._cluster]

    def _product(self, vector: Array) -> Array:
        self.products += 1
        return self._times_matrix(self._solution(vector))

    def _times_matrix(self, vector: Array) -> Array:
        """(I - W) vector."""
        result = np.empty(len(vector))
        Float64().run(_less_inflow, self._steps, [self._edges, vector], [result])
        return result


@kernel
def _less_inflow(edges: Inflows, vector: Array, result: Array) -> None:
    for node in range(len(vector)):
        inflow = 0.0
        for entry in range(edges.first[node], edges.first[node + 1]):
            inflow += edges.weight[entry] * vector[edges.source[entry]]
        result[node] = vector[node] - inflow
