"""The stationary vector of the boundary levels, once the levels above them are censored."""

import numpy as np

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.levels.boundary import Boundary
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.states.transitions import columns_of
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.stationary import imbalance, unscale
from markovspec.solvers.levels.finite_qbd import solve_levels
from markovspec_backends import Array, Backend


class BoundarySolution:
    """`graph` is the boundary's own, with the ways back from above added.

    The vector is `values` times SCALE**`powers`, up to a factor. After the boundary's nodes come
    those of the levels above that its jumps reach.
    """

    def __init__(self, boundary: Boundary, graph: Graph) -> None:
        self.boundary, backend, nodes, size = (
            boundary,
            boundary.backend,
            boundary.nodes,
            boundary.size,
        )
        # Nodes above the boundary that nothing leaves are never entered either.
        idle = size + np.flatnonzero(np.bincount(graph.source, minlength=graph.size)[size:] == 0)
        if len(idle):
            graph = graph.plus(idle, np.zeros(len(idle), int), backend.ones(len(idle)))
        kept, points = nodes.recurrent(graph), nodes.points()[:size]
        above = np.repeat(np.arange(boundary.height) + boundary.top + 1, boundary.width)
        points = np.vstack([points, np.tile(points.max(axis=0), (len(above), 1))])
        used = np.logical_or.reduceat(kept[:size], nodes.first[: nodes.chain.inside])
        self._closed, self._unused = graph.among(kept), int((~used).sum())
        levels = np.append(boundary.level, above)[kept]
        self._solved = solve_levels(self._closed, levels, backend, points[kept])[:2]
        self.values, self.powers = backend.zeros(graph.size), np.zeros(graph.size, dtype=np.int64)
        self.values[kept], self.powers[kept] = self._solved

    def residual(self) -> float:
        backend = self.boundary.backend
        return imbalance(self._closed, unscale(*self._solved, backend), backend)

    def probabilities(self, vector: Array) -> StateProbabilities:
        nodes = self.boundary.nodes
        columns = columns_of(nodes.chain.instance, nodes.chain.states[: nodes.chain.inside])
        return StateProbabilities(columns, *nodes.by_state(vector, self.boundary.backend))

    def extent(self, tops: Tops, levels: int) -> Extent:
        """With so many repeating `levels` written out."""
        low, high = both = self.boundary.nodes, self.boundary.high
        return Extent(
            tops,
            low.chain.inside + levels * high.chain.inside,
            len(low.graph.rate) + levels * len(high.graph.rate),
            any(nodes.rough for nodes in both),
            any(nodes.long_clock for nodes in both),
            max(nodes.chain.lumped(self.boundary.backend) for nodes in both),
            self._unused,
        )


def level_imbalance(
    high: Graph, jump: Array, rates: Array, vectors: Array, middle: int, backend: Backend
) -> float:
    """The share of the flow that does not balance in one level.

    `vectors` are consecutive levels, with that one at `middle`. `rates` has a row for each, or one
    for all. Edges to nodes beyond those of a level leave for good.
    """
    width, edges = vectors.shape[1], np.arange(len(jump))
    rates = np.broadcast_to(rates, (len(vectors), len(jump)))
    out = backend.sum_by(high.source, vectors[middle, high.source] * rates[middle], width)
    flows = vectors[middle - jump, high.source] * rates[middle - jump, edges]
    into = backend.sum_by(high.target, flows, high.size)[:width]
    return float(np.abs(into - out).sum() / out.sum()) if out.sum() > 1e-280 else 0.0
