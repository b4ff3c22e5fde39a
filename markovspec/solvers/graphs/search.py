"""Sorting and searching the edges of a directed graph, in time that is linear in their number.

This gives the states that a Markov chain can reach, and its communicating classes. The edges are
first sorted by their source: those of node i are then `first[i]` up to `first[i + 1]`. scipy has
these searches too, but importing it takes longer than solving a small model.

A function marked `kernel` is a plain loop over flat arrays, which is compiled once that pays. It
allocates nothing, so the caller passes its working arrays, and an estimate of its steps.
"""

import numpy as np

from markovspec_backends import Array, Float64, kernel

_run = Float64().run


def row_starts(rows: Array, count: int) -> Array:
    """Where each of `count` rows begins, and the last ends, once entries are sorted by row."""
    first = np.zeros(count + 1, dtype=np.int64)
    np.cumsum(np.bincount(rows, minlength=count), out=first[1:])
    return first


def by_row(rows: Array, count: int) -> tuple[Array, Array]:
    """Where each row begins, and the stable order that sorts the entries by row."""
    first = row_starts(rows, count)
    if not Float64().is_compiled(len(rows)):
        return first, np.argsort(rows, kind="stable")
    order = np.empty(len(rows), dtype=np.int64)
    _run(_counting_sort, 3 * len(rows), [rows], [first.copy(), order])
    return first, order


@kernel
def _counting_sort(rows: Array, next_free: Array, order: Array) -> None:
    for entry in range(len(rows)):
        order[next_free[rows[entry]]] = entry
        next_free[rows[entry]] += 1


def _successors(size: int, source: Array, target: Array) -> tuple[Array, Array]:
    """Where the edges of each node begin, and their targets in that order."""
    first = row_starts(source, size)
    if not Float64().is_compiled(len(source)):
        return first, target[np.argsort(source, kind="stable")].astype(np.uint32)
    successors = np.empty(len(source), dtype=np.uint32)  # compiled code need not test their sign
    _run(_sort_values, 3 * len(source), [source, target], [first.copy(), successors])
    return first, successors


@kernel
def _sort_values(rows: Array, values: Array, next_free: Array, in_order: Array) -> None:
    for entry in range(len(rows)):
        in_order[next_free[rows[entry]]] = values[entry]
        next_free[rows[entry]] += 1


def visit_order(size: int, source: Array, target: Array, starts: Array) -> Array:
    """The nodes that can be reached from `starts`, nearest first."""
    first, successors = _successors(size, source, target)
    seen = np.zeros(size, dtype=np.int64)
    queue = np.zeros(size, dtype=np.int64)
    count = _run(_breadth_first, len(source) + 4 * size, [first, successors, starts], [seen, queue])
    return queue[:count]


@kernel
def _breadth_first(first: Array, target: Array, starts: Array, seen: Array, queue: Array) -> int:
    """Put the reachable nodes into `queue`, and return their number."""
    count = 0
    for node in starts:
        if not seen[node]:
            seen[node] = 1
            queue[count] = node
            count += 1
    done = 0
    while done < count:
        for edge in range(first[queue[done]], first[queue[done] + 1]):
            node = target[edge]
            if not seen[node]:
                seen[node] = 1
                queue[count] = node
                count += 1
        done += 1
    return count


def components(size: int, source: Array, target: Array) -> tuple[int, Array]:
    """The number of strongly connected components, and the label of each node's.

    A component has a higher label than all that it leads to.
    """
    first, successors = _successors(size, source, target)
    next_edge = np.zeros(size, dtype=np.int64)
    scratch = np.zeros((4, size), dtype=np.uint32)
    label = np.full(size, -1, dtype=np.int64)
    steps = 4 * len(source) + 10 * size
    count = _run(_tarjan, steps, [first, successors], [next_edge, *scratch, label])
    return count, label


@kernel
def _tarjan(
    first: Array,
    target: Array,
    next_edge: Array,
    rank: Array,
    path: Array,
    low: Array,
    pending: Array,
    label: Array,
) -> int:
    """Tarjan's depth-first search, with the stack `path` in place of recursion.

    A node's rank is its place in the order of the visits, from 1. `low` is the least rank that it
    is known to lead back to: 0 before its visit, and above all ranks once it has a label. Between
    those times it is on the stack `pending`. `rank` and `next_edge` belong to the nodes of `path`.
    """
    visited = 0
    labels = 0
    pending_count = 0
    for root in range(len(label)):
        if low[root]:
            continue
        path[0] = root
        depth = 0
        while depth >= 0:
            node = path[depth]
            if not low[node]:
                visited += 1
                rank[depth] = low[node] = visited
                next_edge[depth] = first[node]
                pending[pending_count] = node
                pending_count += 1
            edge = next_edge[depth]
            end = first[node + 1]
            least = low[node]
            while edge < end and low[target[edge]]:
                least = min(least, low[target[edge]])
                edge += 1
            low[node] = least
            if edge < end:  # descend; the edge is looked at again afterwards
                next_edge[depth] = edge
                depth += 1
                path[depth] = target[edge]
                continue
            if least == rank[depth]:  # it is the first node of its component
                while label[node] < 0:
                    pending_count -= 1
                    label[pending[pending_count]] = labels
                    low[pending[pending_count]] = len(label) + 1
                labels += 1
            depth -= 1
    return labels
