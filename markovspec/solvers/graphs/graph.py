"""A chain as a list of edges, and what follows from its pattern alone."""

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
        return Graph(self.size, self.source[edges], self.target[edges], self.rate[edges])

    def plus(self, source: Array, target: Array, rate: Array, size: int = 0) -> Graph:
        return Graph(
            max(self.size, size),
            np.concatenate([self.source, source]),
            np.concatenate([self.target, target]),
            np.concatenate([self.rate, rate]),
        )

    def with_block(self, sources: Array, targets: Array, rates: Array) -> Graph:
        """With a matrix of rates as edges; once for each row of `sources` and `targets`."""
        rows, columns = np.nonzero(rates)
        ends = sources[..., rows].ravel(), targets[..., columns].ravel()
        return self.plus(*ends, np.resize(rates[rows, columns], len(ends[0])))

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
        """Coordinates for a connected graph: the number of steps from each of three far nodes."""
        with lazy_import:
            from scipy.sparse import csgraph, csr_matrix

        entries = np.ones(len(self.source)), (self.source, self.target)
        pattern, nearest, columns = csr_matrix(entries, (self.size,) * 2), np.zeros(1), []
        for _ in range(4):
            node = int(np.argmax(nearest))
            columns.append(csgraph.dijkstra(pattern, directed=False, indices=node, unweighted=True))
            nearest = np.min(columns[1:] or columns, axis=0)
        return np.column_stack(columns[1:]).astype(np.int64)

    def class_of(self, node: int) -> Array:
        """A mask of the nodes that communicate with `node`."""
        labels = components(self.size, self.source, self.target)[1]
        return labels == labels[node]

    def closed_classes(self) -> Array:
        """For each node the number of its closed class, counted from 0; or -1 if it has none."""
        count, labels = components(self.size, self.source, self.target)
        if count == 1:
            return np.zeros(self.size, dtype=np.int64)
        closed = np.ones(count, dtype=bool)
        begin = labels[self.source]
        closed[begin[begin != labels[self.target]]] = False
        return np.where(closed, np.cumsum(closed) - 1, -1)[labels]


def runs(counts: Array) -> tuple[Array, Array]:
    """For consecutive runs of these lengths: each item's run, and its place in that run."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)


def from_matrix(rates: Array) -> Graph:
    source, target = np.nonzero(rates)
    return Graph(len(rates), source, target, rates[source, target])
