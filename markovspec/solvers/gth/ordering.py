"""Orders of elimination that keep the fill small."""

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row, components
from markovspec_backends import Array, Float64, kernel


def _thickness(graph: Graph, column: Array) -> float:
    """How many layers of nodes it takes to cut the graph across a coordinate."""
    steps = column[graph.target] - column[graph.source]
    if not steps.any():
        return 1.0
    is_end = np.zeros(graph.size, dtype=bool)
    is_end[graph.source[steps > 0]] = is_end[graph.target[steps < 0]] = True
    sample = np.abs(steps[steps != 0])
    return float(np.median(sample[:: 1 + len(sample) // 5000]) * max(is_end.mean(), 0.25))


def dissection(graph: Graph, points: Array, levels: Array | None = None) -> Array:
    """All nodes in nested-dissection order (George), from halving the box around `points`.

    A node's code lists the halves that it lies in. An edge crosses the cut at the highest bit in
    which its ends differ, and one of the ends joins the separator of that cut.
    """
    columns = [column - column.min() for column in points.T]
    thickness = [_thickness(graph, column) for column in columns]
    if levels is not None:  # a cut between levels may be thinner than one along a coordinate
        own, used = _thickness(graph, levels), [a for a, x in enumerate(columns) if x.max() > 8]
        if (
            len(used) == 2
            and np.ptp(levels) >= columns[used[0]].max()
            and own < 0.7 * min(thickness[a] for a in used)
        ):
            columns[used[0]], thickness[used[0]] = levels - levels.min(), own
    extents = [int(column.max()) + 1 for column in columns]
    widths = [extent / own for extent, own in zip(extents, thickness, strict=True)]
    if max(extents) == 1:
        return np.arange(graph.size)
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


def ascending(graph: Graph, points: Array) -> Array:
    """All nodes along their longest coordinate, and across it by nested dissection.

    If few nodes of a level are entered from below, a row then fills in only logarithmically.
    """
    axis = int(np.ptp(points, axis=0).argmax())
    level, others = points[:, axis], np.delete(points, axis, axis=1)
    keys = (
        np.ravel_multi_index((others - others.min(axis=0)).T, np.ptp(others, axis=0) + 1)
        if others.size
        else 0 * level
    )
    _, first, phase = np.unique(keys, return_index=True, return_inverse=True)
    flat = graph.only(level[graph.source] == level[graph.target])
    pairs = np.unique(phase[flat.source] * len(first) + phase[flat.target])
    phases = Graph(len(first), pairs // len(first), pairs % len(first), pairs)
    rank = np.argsort(dissection(phases, points[first] * (np.arange(points.shape[1]) != axis)))
    is_risen = np.zeros(graph.size, dtype=bool)
    is_risen[graph.target[level[graph.target] > level[graph.source]]] = True
    return np.lexsort((rank[phase], is_risen, level))


def is_hub(graph: Graph, nodes: Array) -> Array:
    """For each of `nodes`: do far more edges enter it than most others?"""
    entries = np.bincount(graph.target, minlength=graph.size)[nodes]
    return entries > 2 * np.median(entries if len(nodes) else 0) + 4


def hubs_last(graph: Graph, nodes: Array) -> Array:
    """`nodes` with those that many edges enter at the end, and each other one after all that it
    leads to, as far as cycles allow. The stages of a clock then cause no fill among themselves."""
    is_inner = np.zeros(graph.size, dtype=bool)
    is_inner[nodes] = ~is_hub(graph, nodes)
    inner = graph.only(is_inner[graph.source] & is_inner[graph.target])
    label = components(graph.size, inner.source, inner.target)[1]
    return nodes[np.argsort(np.where(is_inner, label, graph.size)[nodes], kind="stable")]


@kernel
def _walk(first: Array, edges: Array, target: Array, rate: Array, node: int, draws: Array) -> int:
    for draw in draws:
        total = 0.0
        for entry in range(first[node], first[node + 1]):
            total += rate[edges[entry]]
        total *= draw
        for entry in range(first[node], first[node + 1]):
            total -= rate[edges[entry]]
            if total <= 0:
                node = target[edges[entry]]
                break
    return node


def likely_node(graph: Graph, start: int) -> int:
    """Where a seeded walk of the chain ends: a node that is probably not a rare one."""
    draws = np.random.default_rng(0).random(min(graph.size, 200_000))
    inputs = [*by_row(graph.source, graph.size), graph.target, graph.rate, start, draws]
    return Float64().run(_walk, 10 * len(draws), inputs, [])
