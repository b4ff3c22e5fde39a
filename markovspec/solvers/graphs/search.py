"""Sorting and searching the edges of a graph, in time that is linear in their number."""

import numpy as np

from markovspec_backends import Array, Float64, kernel

_run = Float64().run


@kernel
def _sort(rows: Array, free: Array, order: Array) -> None:
    for entry in range(len(rows)):
        order[free[rows[entry]]] = entry
        free[rows[entry]] += 1


@kernel
def _search(first: Array, column: Array, starts: Array, seen: Array, order: Array) -> int:
    count = done = 0
    for node in starts:
        if not seen[node]:
            seen[node], order[count] = 1, node
            count += 1
    while done < count:
        for entry in range(first[order[done]], first[order[done] + 1]):
            node = column[entry]
            if not seen[node]:
                seen[node], order[count] = 1, node
                count += 1
        done += 1
    return count


@kernel
def _tarjan(
    first: Array,
    column: Array,
    entry: Array,
    rank: Array,
    low: Array,
    path: Array,
    pending: Array,
    label: Array,
) -> int:
    """`entry` is each node's next edge. A node is pending while it has a rank, but no label."""
    visited = labels = waiting = 0
    for root in range(len(label)):
        path[0], depth = root, -1 if rank[root] else 0
        while depth >= 0:
            node = path[depth]
            if not rank[node]:
                visited += 1
                rank[node] = low[node] = visited
                entry[node], pending[waiting] = first[node], node
                waiting += 1
            while entry[node] < first[node + 1] and rank[column[entry[node]]]:
                other = column[entry[node]]
                if label[other] < 0 and low[other] < low[node]:
                    low[node] = low[other]
                entry[node] += 1
            if entry[node] < first[node + 1]:
                depth += 1
                path[depth] = column[entry[node]]
                continue
            depth -= 1
            if low[node] == rank[node]:
                while label[node] < 0:
                    waiting -= 1
                    label[pending[waiting]] = labels
                labels += 1
    return labels


def row_starts(rows: Array, count: int) -> Array:
    """Where each row begins, once entries are sorted by row."""
    first = np.zeros(count + 1, dtype=np.int64)
    np.cumsum(np.bincount(rows, minlength=count), out=first[1:])
    return first


def by_row(rows: Array, count: int) -> tuple[Array, Array]:
    """Where each row begins, and the stable order that sorts the entries by row."""
    first = row_starts(rows, count)
    if not Float64().is_compiled(len(rows)):
        return first, np.argsort(rows, kind="stable")
    order = np.empty(len(rows), dtype=np.int64)
    _run(_sort, 3 * len(rows), [rows], [first.copy(), order])
    return first, order


def visit_order(size: int, source: Array, target: Array, starts: Array) -> Array:
    """The nodes that can be reached from `starts`, nearest first."""
    first, edges = by_row(source, size)
    outputs = [np.zeros(size, dtype=np.int64) for _ in range(2)]
    count = _run(_search, len(edges) + 4 * size, [first, target[edges], starts], outputs)
    return outputs[1][:count]


def components(size: int, source: Array, target: Array) -> tuple[int, Array]:
    """The number of strongly connected components, and each node's, by Tarjan's search."""
    first, edges = by_row(source, size)
    outputs = [*np.zeros((5, size), dtype=np.int64), np.full(size, -1, dtype=np.int64)]
    return _run(_tarjan, 4 * len(edges) + 10 * size, [first, target[edges]], outputs), outputs[-1]
