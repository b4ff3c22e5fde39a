"""Removes the nodes in which no time is spent, such as the atom at zero of a clock."""

import numpy as np

from markovspec.errors import ModelError
from markovspec_backends import Array, Backend

from .graph import Graph, runs
from .search import by_row


def without_instants(graph: Graph, instant: Array, backend: Backend) -> Graph:
    """Lead each edge on through the nodes in which no time is spent."""
    onward = graph.only(instant[graph.source])
    first, order = by_row(onward.source, graph.size)
    onward = onward.only(order)
    chance = onward.rate / backend.sum_by(onward.source, onward.rate, graph.size)[onward.source]
    pending = graph.only(~instant[graph.source])
    result, scale = pending.only(slice(0)), backend.sum_by(pending.source, pending.rate, graph.size)
    for _ in range(100_000):
        ends = ~instant[pending.target]
        result = result.plus(pending.source[ends], pending.target[ends], pending.rate[ends])
        pending = pending.only(
            ~ends & (pending.rate > scale[pending.source] * backend.eps * 1e-280)
        )
        if not len(pending.rate):
            return result
        edge, way = runs(np.diff(first)[pending.target])
        step = first[pending.target[edge]] + way
        pairs, group = np.unique(
            pending.source[edge] * graph.size + onward.target[step], return_inverse=True
        )
        rate = backend.sum_by(group, pending.rate[edge] * chance[step], len(pairs))
        pending = Graph(graph.size, pairs // graph.size, pairs % graph.size, rate)
    raise ModelError("Clocks of length zero fire for ever, so that no time passes.")


def past_instants(
    graph: Graph, start: Array, sources: Array, instant: Array, backend: Backend
) -> tuple[Graph, Array]:
    """Lead the distribution `start`, and the edges out of a mask of nodes, past the instants."""
    origin, nodes = graph.size, np.flatnonzero(start)
    own = graph.only((sources | instant)[graph.source])
    own = own.plus(np.full(len(nodes), origin), nodes, start[nodes], origin + 1)
    own = without_instants(own, np.append(instant, False), backend)
    first, rest = own.only(own.source == origin), own.only(own.source < origin)
    graph = graph.only(~sources[graph.source]).plus(rest.source, rest.target, rest.rate)
    return graph, backend.sum_by(first.target, first.rate, origin)
