"""The pattern of a multifrontal elimination (Duff and Reid), which gives its cost beforehand.

The pattern is made symmetric. Consecutive pivots that are joined to about the same later nodes form
a front: a dense matrix on those pivots and nodes. What is left of it goes into the next front up
the elimination tree.
"""

from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.support.limits import require
from markovspec_backends import Array, Float64, kernel

from .factors import with_sinks_last

SPEED = 4  # multiply-adds in a front, in the time of one in a sparse row


class Fronts(NamedTuple):
    """Nodes are named by their place in the order. Fronts are listed with their children first."""

    first_pivot: Array
    first_index: Array
    node: Array  # of each front: its pivots, and then the later nodes that it touches
    children: Array  # how many of the fronts that are still waiting each one takes in
    first_entry: Array  # of its pivots' rows, and then of their columns, among the factors
    first_edge: Array  # by pivot: the edges between it and later nodes
    source: Array
    target: Array


@kernel
def _postorder(first: Array, earlier: Array, parent: Array, link: Array, order: Array) -> None:
    """The elimination tree by Liu's method, and an order in which each subtree is consecutive."""
    count = len(parent)
    for j in range(count):
        parent[j] = link[j] = count
        for entry in range(first[j], first[j + 1]):
            node = earlier[entry]
            while node != j:
                above, link[node] = link[node], j
                if above == count:
                    parent[node] = above = j
                node = above
    for j in range(count + 1):
        link[j] = 1
    for j in range(count):
        link[parent[j]] += link[j]
    link[count] = count
    for j in range(count - 1, -1, -1):  # each link turns from a subtree's size to its free end
        end = link[parent[j]]
        link[parent[j]], link[j] = end - link[j], end - 1
        order[end - 1] = j


@kernel
def _group(
    first: Array,
    later: Array,
    first_pivot: Array,
    first_index: Array,
    index: Array,
    children: Array,
    mark: Array,
    members: Array,
    waiting: Array,
    parent: Array,
) -> int:
    """The number of fronts, or -1 if `index` is too short. `mark` holds a node's last front."""
    fronts = depth = size = 0
    count = len(first) - 1
    for j in range(count + 1):
        begin, taken, old = first_pivot[fronts], 0, size
        while j < count and taken < depth and parent[waiting[depth - 1 - taken]] == j:
            taken += 1
        for attempt in range(2):  # first as one more pivot of the open front, then in a new one
            if j < count and (attempt or j == begin or mark[j] == fronts):
                for entry in range(first[j], first[j + 1]):
                    if mark[later[entry]] != fronts:
                        mark[later[entry]], members[size] = fronts, later[entry]
                        size += 1
                for child in range(depth - taken, depth):
                    own = waiting[child]
                    pivots = first_pivot[own + 1] - first_pivot[own]
                    for entry in range(first_index[own] + pivots, first_index[own + 1]):
                        if mark[index[entry]] != fronts:
                            mark[index[entry]], members[size] = fronts, index[entry]
                            size += 1
                # A few zeros cost less than another front.
                if j == begin or (size - old) * (j - begin) <= 64 + old:
                    children[fronts] += taken
                    depth -= taken
                    break
            at, least = first_index[fronts], len(mark)
            if at + j - begin + old > len(index):
                return -1
            for node in range(begin, j):
                index[at] = node
                at += 1
            for member in range(old):
                if members[member] >= j:
                    index[at], least = members[member], min(least, members[member])
                    at += 1
            parent[fronts], waiting[depth] = least, fronts
            fronts, depth = fronts + 1, depth + (least < count)
            first_pivot[fronts], first_index[fronts] = j, at
            begin, size, old, taken = j, 0, 0, 0
            if j == count:
                break
            while taken < depth and parent[waiting[depth - 1 - taken]] == j:
                taken += 1
    return fronts


class Analysis:
    """The fronts for eliminating `nodes` in about their order. All other nodes are sinks."""

    def __init__(self, graph: Graph, nodes: Array) -> None:
        count, size, run = len(nodes), graph.size, Float64().run
        self.order, self.place = with_sinks_last(size, nodes)
        self.edges = np.flatnonzero(
            (self.place[graph.source] < count) & (graph.source != graph.target)
        )
        ends = self.place[graph.source[self.edges]], self.place[graph.target[self.edges]]
        first, by_later = by_row(np.maximum(*ends), size)
        outputs = [np.zeros(count + extra, dtype=np.int64) for extra in (0, 1, 0)]
        run(_postorder, 20 * len(by_later), [first, np.minimum(*ends)[by_later]], outputs)
        self.order, self.place = with_sinks_last(size, nodes[outputs[-1]])
        ends = self.place[graph.source[self.edges]], self.place[graph.target[self.edges]]
        first, by_earlier = by_row(np.minimum(*ends), count)
        self.edges, source, target = (x[by_earlier] for x in (self.edges, *ends))
        found, room = -1, 12 * size + 100
        while found < 0:
            require("memory", 8 * room, "The pattern of the elimination")
            outputs = [np.zeros(n, dtype=np.int64) for n in (count + 2, count + 2, room, count + 1)]
            scratch = [np.full(size + 1, -1), *np.zeros((3, size + 1), dtype=np.int64)]
            found = run(
                _group, 20 * len(source), [first, np.maximum(source, target)], outputs + scratch
            )
            room *= 4
        first_pivot, first_index = (x[: found + 1].copy() for x in outputs[:2])
        pivots, width = np.diff(first_pivot), np.diff(first_index)
        rest, entries = width - pivots, np.append(0, np.cumsum(pivots * (2 * width - pivots)))
        index, children = outputs[2][: first_index[-1]].copy(), outputs[3][:found].copy()
        self.fronts = Fronts(
            first_pivot, first_index, index, children, entries, first, source, target
        )
        self.flops = (width.astype(float) ** 3 - rest.astype(float) ** 3) / 3  # of each front
        self.widest, self.entries = int(width.max()), int(entries[-1])
        # What a front leaves waits until the front of its least node takes it in.
        least = scratch[3][:found]
        left = np.where(least < count, rest**2, 0)
        taker = np.minimum(np.searchsorted(first_pivot, least, side="right") - 1, found)
        self.stack = int(np.cumsum(left - np.bincount(taker, left, found + 1)[:found]).max())
        self.work = float(self.flops.sum() / SPEED + 2 * (width.astype(float) ** 2).sum())
        self.memory = 8.0 * (self.entries + self.widest**2 + self.stack)
