"""Removing the nodes of a Markov chain in which no time is spent, also called vanishing states.

The rates out of such an *instant* node only give the probabilities of its next step. An edge into
it is replaced by edges to the nodes in which the path next spends time, with its rate split by
those probabilities. Instant nodes may form cycles, so the edges are led on step by step, until what
is still under way is too small for the numbers in use.
"""

import numpy as np

from markovspec.errors import ModelError
from markovspec_backends import Array, Backend

from .graph import Graph, runs
from .search import by_row

_MOST_STEPS = 100_000  # after which a path is taken to stay among instant nodes for ever
_LEAST_SHARE = 1e-280  # of a node's total rate: the smallest that results resolve


def without_instants(graph: Graph, instant: Array, backend: Backend) -> Graph:
    """The edges out of the other nodes, each led on through those in the mask `instant`."""
    size = graph.size
    onward = graph.only(instant[graph.source])
    first, order = by_row(onward.source, size)
    onward = onward.only(order)
    chance = onward.rate / backend.sum_by(onward.source, onward.rate, size)[onward.source]
    under_way = graph.only(~instant[graph.source])
    negligible = backend.sum_by(under_way.source, under_way.rate, size) * backend.eps * _LEAST_SHARE
    arrived = under_way.only(slice(0))
    for _ in range(_MOST_STEPS):
        has_arrived = ~instant[under_way.target]
        ends = under_way.only(has_arrived)
        arrived = arrived.plus(ends.source, ends.target, ends.rate)
        under_way = under_way.only(~has_arrived & (under_way.rate > negligible[under_way.source]))
        if not len(under_way.rate):
            return arrived
        # Each edge goes on by each step out of its target. Those with the same ends are joined.
        edge, rank = runs(np.diff(first)[under_way.target])
        step = first[under_way.target[edge]] + rank
        keys = under_way.source[edge] * size + onward.target[step]
        pairs, pair = np.unique(keys, return_inverse=True)
        rate = backend.sum_by(pair, under_way.rate[edge] * chance[step], len(pairs))
        under_way = Graph(size, pairs // size, pairs % size, rate)
    raise ModelError("Clocks of length zero fire for ever, so that no time passes.")


def past_instants(
    graph: Graph, start: Array, sources: Array, instant: Array, backend: Backend
) -> tuple[Graph, Array]:
    """Lead the edges out of the mask `sources`, and the distribution `start`, past the instants.

    The start is treated as the edges out of one more node.
    """
    origin = graph.size
    starts = np.flatnonzero(start)
    edges = graph.only((sources | instant)[graph.source])
    edges = edges.plus(np.full(len(starts), origin), starts, start[starts], origin + 1)
    edges = without_instants(edges, np.append(instant, False), backend)
    from_origin = edges.only(edges.source == origin)
    others = edges.only(edges.source < origin)
    graph = graph.only(~sources[graph.source]).plus(others.source, others.target, others.rate)
    return graph, backend.sum_by(from_origin.target, from_origin.rate, origin)
