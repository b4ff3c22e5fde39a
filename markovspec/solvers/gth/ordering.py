"""Orders in which to eliminate the nodes of a Markov chain, so that few new edges fill in.

Eliminating a node joins all nodes that lead to it with all that it leads to, so the order decides
the cost. A queueing model's nodes have coordinates, the values of its variables, and most edges
join neighbours. So good orders come from geometry, without a general partitioner of graphs.
"""

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row, components
from markovspec_backends import Array, Float64, kernel

_MOST_CUTS = 52  # one bit of a node's code each; `frexp` reads the highest bit through a float
_HEIGHT_BITS = 6  # which hold the number of a cut
_SHORTEST_AXIS = 8  # values of a coordinate, below which it does not count as a dimension
_LONGEST_WALK = 200_000  # steps


def dissection(graph: Graph, points: Array, levels: Array | None = None) -> Array:
    """All nodes in the order of nested dissection (George), from halving the box around `points`.

    The box is cut across its widest side, and each half again. The nodes that separate two halves
    come after both. A node's *code* has one bit for each cut, which says on which side it lies.
    An edge crosses the cut of the highest bit in which its ends differ, and one of its ends joins
    the separator of that cut.
    """
    columns = [column - column.min() for column in points.T]
    thickness = [_thickness(graph, column) for column in columns]
    long_axes = [axis for axis, column in enumerate(columns) if column.max() > _SHORTEST_AXIS]
    if levels is not None and len(long_axes) == 2:
        # A cut between levels, such as a diagonal, may be clearly thinner than along a coordinate.
        axis = long_axes[0]
        between_levels = _thickness(graph, levels)
        is_thinner = between_levels < 0.7 * min(thickness[other] for other in long_axes)
        if is_thinner and np.ptp(levels) >= columns[axis].max():
            columns[axis] = levels - levels.min()
            thickness[axis] = between_levels
    if not any(column.any() for column in columns):
        return np.arange(graph.size)
    code = _codes(columns, thickness)

    degree, crossed = np.zeros((2, graph.size), dtype=np.int64)
    inputs = [graph.source, graph.target, code]
    Float64().run(_separate, 8 * len(graph.source), inputs, [degree, crossed])
    height = np.frexp(crossed)[1].astype(np.int64)  # of the highest cut that a node separates
    last_code_below = code | ((1 << height) - 1)
    return np.lexsort((code, (last_code_below << _HEIGHT_BITS) | height))


@kernel
def _separate(source: Array, target: Array, code: Array, degree: Array, crossed: Array) -> None:
    """For each node, a bit in `crossed` for the cuts across the edges of which it is the separating
    end. That is the end with the lower code."""
    for edge in range(len(source)):
        degree[source[edge]] += 1
        degree[target[edge]] += 1
    for edge in range(len(source)):
        lower_end = source[edge] if code[source[edge]] < code[target[edge]] else target[edge]
        upper_end = source[edge] + target[edge] - lower_end
        # An end with many edges, such as the target of a disaster, separates all of them at once.
        separating = upper_end if degree[upper_end] > 4 * degree[lower_end] else lower_end
        crossed[separating] |= code[lower_end] ^ code[upper_end]


def _thickness(graph: Graph, coordinate: Array) -> float:
    """About how many layers of nodes it takes to cut the graph across a coordinate."""
    steps = coordinate[graph.target] - coordinate[graph.source]
    if not steps.any():
        return 1.0
    is_lower_end = np.zeros(graph.size, dtype=bool)
    is_lower_end[graph.source[steps > 0]] = True
    is_lower_end[graph.target[steps < 0]] = True
    lengths = np.abs(steps[steps != 0])
    typical_length = np.median(lengths[:: 1 + len(lengths) // 5000])
    return float(typical_length * max(is_lower_end.mean(), 0.25))


def _codes(columns: list[Array], thickness: list[float]) -> Array:
    """The code of each node. Each cut is across the axis that is widest, in its own thickness."""
    extents = [int(column.max()) + 1 for column in columns]
    widths = [extent / layers for extent, layers in zip(extents, thickness, strict=True)]
    bits_left = [(extent - 1).bit_length() for extent in extents]
    # Each coordinate is stretched to a power of two, so that its bits halve it evenly.
    # Its share of the code is worked out for each of its values, unless the nodes are fewer.
    values = [
        np.arange(extent) if extent <= len(column) else column
        for column, extent in zip(columns, extents, strict=True)
    ]
    stretched = [
        (column * ((1 << bits) / extent)).astype(np.int64)
        for column, bits, extent in zip(values, bits_left, extents, strict=True)
    ]
    shares = [np.zeros_like(column) for column in stretched]
    for cut in reversed(range(min(sum(bits_left), _MOST_CUTS))):
        axis = max((axis for axis, bits in enumerate(bits_left) if bits), key=widths.__getitem__)
        bits_left[axis] -= 1
        widths[axis] /= 2
        shares[axis] |= ((stretched[axis] >> bits_left[axis]) & 1) << cut
    code = np.zeros(len(columns[0]), dtype=np.int64)
    for column, extent, share in zip(columns, extents, shares, strict=True):
        code |= share[column] if extent <= len(column) else share
    return code


def ascending(graph: Graph, points: Array) -> Array:
    """All nodes level by level along their longest coordinate, and by dissection within a level.

    In each level, the nodes that are entered from below come last. If those are few, a row then
    fills in only logarithmically.
    """
    axis = int(np.ptp(points, axis=0).argmax())
    level = points[:, axis]
    others = np.delete(points, axis, axis=1)
    keys = 0 * level
    if others.size:
        keys = np.ravel_multi_index((others - others.min(axis=0)).T, np.ptp(others, axis=0) + 1)
    _, example, phase = np.unique(keys, return_index=True, return_inverse=True)
    count = len(example)
    within_levels = graph.only(level[graph.source] == level[graph.target])
    pairs = np.unique(phase[within_levels.source] * count + phase[within_levels.target])
    between_phases = Graph(count, pairs // count, pairs % count, pairs)  # its rates do not matter
    phase_points = points[example] * (np.arange(points.shape[1]) != axis)
    rank = np.argsort(dissection(between_phases, phase_points))
    is_entered_from_below = np.zeros(graph.size, dtype=bool)
    is_entered_from_below[graph.target[level[graph.target] > level[graph.source]]] = True
    return np.lexsort((rank[phase], is_entered_from_below, level))


def is_hub(graph: Graph, nodes: Array) -> Array:
    """For each of `nodes`: do far more edges enter it than most others?"""
    entering = np.bincount(graph.target, minlength=graph.size)[nodes]
    return entering > 2 * np.median(entering if len(nodes) else 0) + 4


def hubs_last(graph: Graph, nodes: Array) -> Array:
    """`nodes` with the hubs at the end, and each other one after all that it leads to.

    That holds as far as cycles allow. The stages of a clock then cause no fill among themselves.
    """
    is_plain = np.zeros(graph.size, dtype=bool)
    is_plain[nodes] = ~is_hub(graph, nodes)
    between_plain = graph.only(is_plain[graph.source] & is_plain[graph.target])
    component = components(graph.size, between_plain.source, between_plain.target)[1]
    return nodes[np.argsort(np.where(is_plain, component, graph.size)[nodes], kind="stable")]


def likely_node(graph: Graph, start: int) -> int:
    """Where a seeded walk of the chain ends: a node that is probably not a rare one.

    Such a node is best eliminated last, since all times are then measured against its own.
    """
    draws = np.random.default_rng(0).random(min(graph.size, _LONGEST_WALK))
    inputs = [*by_row(graph.source, graph.size), graph.target, graph.rate, start, draws]
    return Float64().run(_walk, 10 * len(draws), inputs, [])


@kernel
def _walk(first: Array, edges: Array, target: Array, rate: Array, node: int, draws: Array) -> int:
    """Take one step of the jump chain for each uniform number, and return the last node."""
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
