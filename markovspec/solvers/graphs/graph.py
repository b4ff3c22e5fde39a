"""A continuous-time Markov chain as a list of edges, and what follows from its pattern alone.

The states are called nodes, and are numbered from 0. The generator's diagonal is never stored: it
is minus the sum of a node's rates, and forming it would invite cancellation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from markovspec_backends import Array, lazy_import

from .search import components, visit_order


@dataclass(frozen=True)
class Graph:
    """Nodes 0 to size - 1, and edges with positive rates. Edges may repeat, and may be loops."""

    size: int
    source: Array
    target: Array
    rate: Array

    def only(self, edges: Array | slice) -> Graph:
        """The same nodes, with the edges in a mask, a list of numbers or a slice."""
        return Graph(self.size, self.source[edges], self.target[edges], self.rate[edges])

    def plus(self, source: Array, target: Array, rate: Array, size: int = 0) -> Graph:
        """With more edges, and with at least `size` nodes."""
        return Graph(
            max(self.size, size),
            np.concatenate([self.source, source]),
            np.concatenate([self.target, target]),
            np.concatenate([self.rate, rate]),
        )

    def with_block(self, sources: Array, targets: Array, rates: Array) -> Graph:
        """With an edge for each entry of the matrix `rates`, from `sources` to `targets`.

        If those have several rows, the matrix is added once for each.
        """
        rows, columns = np.nonzero(rates)
        source = sources[..., rows].ravel()
        target = targets[..., columns].ravel()
        return self.plus(source, target, np.resize(rates[rows, columns], len(source)))

    def among(self, nodes: Array) -> Graph:
        """The edges between the nodes of a mask, which are numbered anew."""
        if nodes.all():
            return self
        number = np.cumsum(nodes) - 1
        kept = self.only(nodes[self.source] & nodes[self.target])
        return Graph(int(nodes.sum()), number[kept.source], number[kept.target], kept.rate)

    def reached(self, starts: Array, *, backward: bool = False) -> Array:
        """A mask of the nodes that can be reached from `starts`, or that can reach them."""
        ends = (self.target, self.source) if backward else (self.source, self.target)
        mask = np.zeros(self.size, dtype=bool)
        mask[visit_order(self.size, *ends, starts)] = True
        return mask

    def distances(self) -> Array:
        """Coordinates for a connected graph that has none: the steps from each of three nodes.

        The first is the farthest from node 0, and each other the farthest from those before it.
        """
        with lazy_import:
            from scipy.sparse import csgraph, csr_matrix

        entries = np.ones(len(self.source)), (self.source, self.target)
        pattern = csr_matrix(entries, (self.size, self.size))

        def steps_from(node: int) -> Array:
            return csgraph.dijkstra(pattern, directed=False, indices=node, unweighted=True)

        columns = [steps_from(int(np.argmax(steps_from(0))))]
        for _ in range(2):
            columns.append(steps_from(int(np.argmax(np.min(columns, axis=0)))))
        return np.column_stack(columns).astype(np.int64)

    def class_of(self, node: int) -> Array:
        """A mask of the nodes that communicate with `node`."""
        labels = components(self.size, self.source, self.target)[1]
        return labels == labels[node]

    def closed_classes(self) -> Array:
        """For each node the number of its closed class, from 0; or -1 if it is transient."""
        count, labels = components(self.size, self.source, self.target)
        if count == 1:
            return np.zeros(self.size, dtype=np.int64)
        is_closed = np.ones(count, dtype=bool)
        source_class = labels[self.source]
        is_closed[source_class[source_class != labels[self.target]]] = False
        return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[labels]


def runs(counts: Array) -> tuple[Array, Array]:
    """For consecutive runs of these lengths: each item's run, and its place in that run.

    The lengths [2, 0, 3] give [0, 0, 2, 2, 2] and [0, 1, 0, 1, 2].
    """
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - np.repeat(np.cumsum(counts) - counts, counts)


def from_matrix(rates: Array) -> Graph:
    """The graph with an edge for each entry of a dense matrix that is not zero."""
    source, target = np.nonzero(rates)
    return Graph(len(rates), source, target, rates[source, target])
