"""The pattern of a multifrontal elimination (Duff and Reid), which gives its cost beforehand.

No rate is looked at here. The pattern of the chain's edges is made symmetric. Eliminating a node
joins all the later nodes that it touches, and the first of those is its parent in the *elimination
tree*. Consecutive pivots that touch about the same later nodes form a *front*: one dense matrix on
those pivots and nodes. When its pivots are eliminated, what is left of the matrix waits on a stack,
until the front of its first node adds it in.

A function marked `kernel` is a plain loop over flat arrays, which the caller allocates.
"""

from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.support.limits import require
from markovspec_backends import Array, Float64, kernel

from .factors import with_sinks_last

SPEED = 4  # multiply-adds in a front, in the time of one in a sparse row
_FREE_ZEROS = 64  # entries that a front may waste, since another front would cost as much


class Fronts(NamedTuple):
    """Nodes are named by their place in the order. Fronts are listed with their children first.

    An array `first_...` says where the items of each front begin, and where those of the last end.
    """

    first_pivot: Array
    first_index: Array  # in `node`
    node: Array  # of each front: its pivots, and then the later nodes that it touches
    children: Array  # how many of the fronts on the stack each one adds in
    first_entry: Array  # among the factors: its pivots' rows, and then their columns
    first_edge: Array  # by pivot, not by front: the edges between it and later nodes
    source: Array  # of each edge
    target: Array


class Analysis:
    """The fronts for eliminating `nodes` in about their order. All other nodes are sinks.

    `order` lists the nodes as they are eliminated, and then the sinks; `place` is its inverse.
    `edges` are the numbers in `graph` of the edges of `fronts`. The rest are sizes: `flops` of each
    front, the `widest` one, the `entries` of the factors and of the `stack`, `work` and `memory`.
    """

    def __init__(self, graph: Graph, nodes: Array) -> None:
        count = len(nodes)
        place = with_sinks_last(graph.size, nodes)[1]
        edges = np.flatnonzero((place[graph.source] < count) & (graph.source != graph.target))
        ends = graph.source[edges], graph.target[edges]
        postorder = _tree_order(place[ends[0]], place[ends[1]], count, graph.size)
        self.order, self.place = with_sinks_last(graph.size, nodes[postorder])

        source, target = self.place[ends[0]], self.place[ends[1]]
        first_edge, by_earlier_end = by_row(np.minimum(source, target), count)
        self.edges = edges[by_earlier_end]
        source = source[by_earlier_end]
        target = target[by_earlier_end]
        groups = _grouped(first_edge, np.maximum(source, target), graph.size)

        pivots = np.diff(groups.first_pivot)
        width = np.diff(groups.first_index)
        rest = width - pivots
        first_entry = np.append(0, np.cumsum(pivots * (width + rest)))
        self.fronts = Fronts(*groups[:4], first_entry, first_edge, source, target)
        self.flops = (width.astype(float) ** 3 - rest.astype(float) ** 3) / 3
        self.widest = int(width.max())
        self.entries = int(first_entry[-1])
        self.stack = _highest_stack(groups, rest, count)
        # Besides its arithmetic, each entry of a front is cleared and copied.
        self.work = float(self.flops.sum() / SPEED + 2 * (width.astype(float) ** 2).sum())
        self.memory = 8.0 * (self.entries + self.widest**2 + self.stack)


def _tree_order(source: Array, target: Array, count: int, size: int) -> Array:
    """The first `count` nodes in an order with the same fill, in which each subtree is a run."""
    first, by_later_end = by_row(np.maximum(source, target), size)
    earlier_end = np.minimum(source, target)[by_later_end]
    parent, link, order = (np.zeros(count + extra, dtype=np.int64) for extra in (0, 1, 0))
    Float64().run(_postorder, 20 * len(source), [first, earlier_end], [parent, link, order])
    return order


@kernel
def _postorder(first: Array, earlier: Array, parent: Array, link: Array, order: Array) -> None:
    """The elimination tree by Liu's method, and its postorder. A root has the parent `count`."""
    count = len(parent)
    for j in range(count):  # here, `link` is a short cut towards a node's present root
        parent[j] = link[j] = count
        for entry in range(first[j], first[j + 1]):
            node = earlier[entry]
            while node != j:
                above = link[node]
                link[node] = j
                if above == count:
                    parent[node] = above = j
                node = above
    for j in range(count + 1):  # now it is the size of each subtree
        link[j] = 1
    for j in range(count):
        link[parent[j]] += link[j]
    link[count] = count
    for j in range(count - 1, -1, -1):  # and it turns into the end of the room for its children
        end = link[parent[j]]
        link[parent[j]] = end - link[j]
        link[j] = end - 1
        order[end - 1] = j


class _Groups(NamedTuple):
    """The first four fields of `Fronts`, and the first node of what each front leaves."""

    first_pivot: Array
    first_index: Array
    node: Array
    children: Array
    parent_node: Array


def _grouped(first_edge: Array, later_end: Array, size: int) -> _Groups:
    """The fronts. The length of their lists of nodes is not known beforehand, and is guessed."""
    count = len(first_edge) - 1
    room = 12 * size + 100
    while True:
        require("memory", 8 * room, "The pattern of the elimination")
        first_pivot, first_index, node, children = (
            np.zeros(length, dtype=np.int64) for length in (count + 2, count + 2, room, count + 1)
        )
        mark = np.full(size + 1, -1)
        members, stack, parent_node = np.zeros((3, size + 1), dtype=np.int64)
        outputs = [first_pivot, first_index, node, children, mark, members, stack, parent_node]
        fronts = Float64().run(_group, 20 * len(later_end), [first_edge, later_end], outputs)
        if fronts >= 0:
            return _Groups(
                first_pivot[: fronts + 1].copy(),
                first_index[: fronts + 1].copy(),
                node[: first_index[fronts]].copy(),
                children[:fronts].copy(),
                parent_node[:fronts],
            )
        room *= 4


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
    stack: Array,
    parent_node: Array,
) -> int:
    """Gather the pivots into fronts. Return their number, or -1 if `index` is too short.

    One front is open at a time. `members` are the nodes that it touches, and `mark` holds the last
    front that touched each node. A pivot joins the open front if that wastes few entries.
    """
    fronts = 0
    depth = 0  # of the stack
    size = 0  # of `members`
    count = len(first) - 1
    for j in range(count + 1):  # the last round only closes the open front
        begin = first_pivot[fronts]
        old_size = size
        taken = 0  # the fronts on top of the stack that are children of j
        while j < count and taken < depth and parent_node[stack[depth - 1 - taken]] == j:
            taken += 1
        for in_new_front in range(2):
            if j < count and (in_new_front or j == begin or mark[j] == fronts):
                for entry in range(first[j], first[j + 1]):
                    if mark[later[entry]] != fronts:
                        mark[later[entry]] = fronts
                        members[size] = later[entry]
                        size += 1
                for position in range(depth - taken, depth):
                    child = stack[position]
                    pivots = first_pivot[child + 1] - first_pivot[child]
                    for entry in range(first_index[child] + pivots, first_index[child + 1]):
                        if mark[index[entry]] != fronts:
                            mark[index[entry]] = fronts
                            members[size] = index[entry]
                            size += 1
                if j == begin or (size - old_size) * (j - begin) <= _FREE_ZEROS + old_size:
                    children[fronts] += taken
                    depth -= taken
                    break
            # Close the open front as it was before j, and open a new one.
            end = first_index[fronts]
            if end + j - begin + old_size > len(index):
                return -1
            for node in range(begin, j):
                index[end] = node
                end += 1
            least = len(mark)
            for member in range(old_size):
                if members[member] >= j:
                    index[end] = members[member]
                    least = min(least, members[member])
                    end += 1
            parent_node[fronts] = least
            stack[depth] = fronts
            if least < count:  # otherwise it touches only sinks, and leaves nothing
                depth += 1
            fronts += 1
            first_pivot[fronts] = j
            first_index[fronts] = end
            if j == count:
                break
            begin = j
            size = old_size = taken = 0
            while taken < depth and parent_node[stack[depth - 1 - taken]] == j:
                taken += 1
    return fronts


def _highest_stack(groups: _Groups, rest: Array, count: int) -> int:
    """The most entries that wait at one time, if each front leaves a matrix of the size `rest`."""
    fronts = len(rest)
    left = np.where(groups.parent_node < count, rest**2, 0)
    taker = np.searchsorted(groups.first_pivot, groups.parent_node, side="right") - 1
    taken = np.bincount(np.minimum(taker, fronts), left, fronts + 1)[:fronts]
    return int(np.cumsum(left - taken).max())
