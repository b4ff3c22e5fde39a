"""The stationary vector of the boundary levels of a chain whose higher levels repeat.

A matrix-analytic method first censors the repeating levels: it replaces each path that rises above
the boundary by one jump to the state in which that path comes back. What is left is a finite chain
on the low, irregular levels. Its stationary vector is that of the whole chain on those levels, up
to a factor, and is found here by elimination without subtraction (Grassmann, Taksar and Heyman).

The chains are on *nodes*: a state, together with the stage of any general clock that runs in it.
"""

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

LEAST_FLOW = 1e-280  # a flow below this has underflowed, and its balance says nothing


class BoundarySolution:
    """The solution of `graph`: the edges of `boundary`, with the ways back from above added.

    After the boundary's own nodes, `graph` has those of the levels above that its jumps enter. The
    vector is `values` times SCALE**`powers`, where SCALE is the elimination's power of two, so
    that it can span more than the range of floats. Nodes that are not recurrent get zero.
    """

    def __init__(self, boundary: Boundary, graph: Graph) -> None:
        self.boundary = boundary
        backend, nodes, size = boundary.backend, boundary.nodes, boundary.size
        # A node above the boundary that nothing leaves is never entered either. An edge to node 0
        # keeps it from counting as a closed class.
        unused = size + np.flatnonzero(np.bincount(graph.source, minlength=graph.size)[size:] == 0)
        if len(unused):
            graph = graph.plus(unused, np.zeros(len(unused), int), backend.ones(len(unused)))
        recurrent = nodes.recurrent(graph)
        is_recurrent_state = np.logical_or.reduceat(
            recurrent[:size], nodes.first[: nodes.chain.inside]
        )
        self._transient_states = int((~is_recurrent_state).sum())

        # Levels and coordinates only guide the order of the elimination.
        levels_above = np.repeat(np.arange(boundary.height) + boundary.top + 1, boundary.width)
        levels = np.append(boundary.level, levels_above)
        points = nodes.points()[:size]
        points = np.vstack([points, np.tile(points.max(axis=0), (len(levels_above), 1))])

        self._recurrent = recurrent
        self._closed = graph.among(recurrent)
        solved = solve_levels(self._closed, levels[recurrent], backend, points[recurrent])
        self.values = backend.zeros(graph.size)
        self.values[recurrent] = solved.values
        self.powers = np.zeros(graph.size, dtype=np.int64)
        self.powers[recurrent] = solved.powers

    def residual(self) -> float:
        """The share of the flow that does not balance."""
        backend, recurrent = self.boundary.backend, self._recurrent
        vector = unscale(self.values[recurrent], self.powers[recurrent], backend)
        return imbalance(self._closed, vector, backend)

    def probabilities(self, vector: Array) -> StateProbabilities:
        """The weights of the boundary's states, from a `vector` over its nodes."""
        nodes = self.boundary.nodes
        columns = columns_of(nodes.chain.instance, nodes.chain.states[: nodes.chain.inside])
        return StateProbabilities(columns, *nodes.by_state(vector, self.boundary.backend))

    def extent(self, tops: Tops, levels: int) -> Extent:
        """The size of the chain that ends at `tops`, with so many repeating `levels` written out,
        and how much of its batches and stages was cut off."""
        low, level = self.boundary.nodes, self.boundary.high
        backend = self.boundary.backend
        return Extent(
            tops,
            states=low.chain.inside + levels * level.chain.inside,
            edges=len(low.graph.rate) + levels * len(level.graph.rate),
            approximate=low.rough or level.rough,
            long_clock=low.long_clock or level.long_clock,
            lumped=max(low.chain.lumped(backend), level.chain.lumped(backend)),
            reached=self._transient_states,
        )


def level_imbalance(
    edges: Graph, jump: Array, rates: Array, vectors: Array, middle: int, backend: Backend
) -> float:
    """The share of the flow that does not balance in one repeating level.

    `edges` lead between the nodes of a level, and each changes the level by its `jump`; one to a
    node beyond those goes to a fixed low level. `vectors` are consecutive levels, with the one in
    question at `middle`. `rates` has a row for each of them, or one for all.
    """
    width = vectors.shape[1]
    rates = np.broadcast_to(rates, (len(vectors), len(jump)))
    outflow = backend.sum_by(edges.source, vectors[middle, edges.source] * rates[middle], width)
    origin = middle - jump  # the level from which each edge leads into the middle one
    arriving = vectors[origin, edges.source] * rates[origin, np.arange(len(jump))]
    inflow = backend.sum_by(edges.target, arriving, edges.size)[:width]
    total = outflow.sum()
    return float(np.abs(inflow - outflow).sum() / total) if total > LEAST_FLOW else 0.0
