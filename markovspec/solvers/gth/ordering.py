"""The order of elimination: level by level, or by nested dissection where that is cheaper."""

import random

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec_backends import Array, Backend

from .elimination import Elimination, Factors, Underflow


def factorize(graph: Graph, nodes: Array, backend: Backend, points: Array | None = None) -> Factors:
    """Eliminate `nodes`, in their order unless that proves costly. `points` are coordinates."""
    plain = Elimination(graph, nodes, backend)
    if points is not None and (rival := _cheaper(plain, graph, nodes, points)) is not None:
        other = Elimination(graph, rival[0], backend)
        if other.advance(rival[1]):
            return other.finish()
    return plain.finish()


def _cheaper(
    plain: Elimination, graph: Graph, nodes: Array, points: Array
) -> tuple[Array, float] | None:
    """Another order and the steps that it must beat, once `plain` is seen to be slow."""
    size = len(graph.source) + 20 * len(nodes)
    trial = 4 * size + 1e5
    while not plain.advance(trial):
        projected = plain.steps * len(nodes) / plain.done
        if projected > 30 * size and projected > 4 * plain.steps:
            order = dissection(graph, points)
            wanted = np.zeros(graph.size, dtype=bool)
            wanted[nodes] = True
            # Blocks often widen after the first levels, so the projection is a low one.
            return order[wanted[order]], 8 * projected
        trial *= 2
    return None


def dissection(graph: Graph, points: Array) -> Array:
    """All nodes in nested-dissection order (George), from halving the box around `points`.

    A node's code lists the halves that it lies in. An edge crosses the cut at the highest bit in
    which its ends differ, and one of the ends joins the separator of that cut.
    """
    columns = [column - column.min() for column in points.T]
    extents = [int(column.max()) + 1 for column in columns]
    sample = slice(None, None, 1 + len(graph.source) // 5000)
    widths = []
    for column, extent in zip(columns, extents, strict=True):
        steps = np.abs(column[graph.source[sample]] - column[graph.target[sample]])
        widths.append(extent / (np.median(steps[steps > 0]) if steps.any() else 1))
    left = [(extent - 1).bit_length() for extent in extents]
    spread = [
        (column * ((1 << bits) / extent)).astype(np.int64)
        for column, bits, extent in zip(columns, left, extents, strict=True)
    ]
    code = np.zeros(graph.size, dtype=np.int64)
    for _ in range(min(sum(left), 52)):
        axis = max((a for a, bits in enumerate(left) if bits), key=widths.__getitem__)
        left[axis] -= 1
        widths[axis] /= 2
        code = 2 * code + ((spread[axis] >> left[axis]) & 1)
    source, target = graph.source, graph.target
    degree = np.bincount(source, minlength=graph.size) + np.bincount(target, minlength=graph.size)
    end = np.where(code[source] < code[target], source, target)
    other = source + target - end
    end = np.where(degree[other] > 4 * degree[end], other, end)
    height = np.zeros(graph.size, dtype=np.int64)
    np.maximum.at(height, end, np.frexp(code[source] ^ code[target])[1].astype(np.int64))
    return np.lexsort((code, height, code | ((1 << height) - 1)))


def likely_node(graph: Graph, start: int, steps: int) -> int:
    """Where a seeded walk of the chain ends: a node that is probably not a rare one."""
    (first, edges), draw = by_row(graph.source, graph.size), random.Random(0)
    for _ in range(steps):
        out = edges[first[start] : first[start + 1]]
        start = int(graph.target[draw.choices(out, graph.rate[out].tolist())[0]])
    return start


def factorize_closed(
    graph: Graph, order: Array, backend: Backend, points: Array | None = None
) -> tuple[Factors, int]:
    """Eliminate all nodes of an irreducible chain but one, the root, which is returned too.

    In floats the root must not be so rare that the rate of reaching it underflows. A node at
    which that happens is a likely one, and is put off until the end.
    """
    if backend.bounded_range and points is not None and graph.size > 20_000:
        sides = np.sort(np.ptp(points, axis=0))
        if len(sides) > 1 and sides[-2] > 40:
            root = likely_node(graph, int(order[-1]), int(min(3 * sides.sum(), 3000)))
            order = np.append(order[order != root], root)
    for _ in range(3):
        try:
            return factorize(graph, order[:-1], backend, points), int(order[-1])
        except Underflow as error:
            order = np.append(order[order != error.node], error.node)
    return factorize(graph, order[:-1], backend, points), int(order[-1])
