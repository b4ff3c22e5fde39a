"""The stationary vector of a finite irreducible chain, from an elimination of its nodes.

One node, the *root*, is not eliminated, and acts as a sink. By the theorem on regenerative
processes, the stationary probability of a node is in proportion to the mean time spent there
between two visits to the root. Those times can span more than the range of floats, so each is held
as a value and a power of SCALE = 2**200, until the largest is known.
"""

from collections.abc import Callable

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend

from .elimination import SCALE_BITS, Underflow, rescaled
from .factors import Factors

_EXPONENT_OF_ZERO = -(2**60)
_OTHER_ROOTS = 3  # that are tried in floats, before wider numbers must take over


def cycle_times(graph: Graph, factors: Factors, roots: Array) -> tuple[Array, Array]:
    """The time in each node for a unit of time in its root, as a value and a power of SCALE."""
    backend = factors.backend
    is_root = np.zeros(graph.size, dtype=bool)
    is_root[roots] = True
    leaving = graph.only(is_root[graph.source])
    time, power = factors.scaled_times(backend.sum_by(leaving.target, leaving.rate, graph.size))
    time[roots] = backend.one
    power[roots] = 0
    return time, power


def unscale(values: Array, power: Array, backend: Backend, groups: Array | None = None) -> Array:
    """Scaled values as plain ones, with the largest of each group near 1."""
    if not backend.bounded_range:
        return values
    if not np.isfinite(values).all():
        raise RangeError
    bits = power * SCALE_BITS
    exponent = np.where(values > 0, np.frexp(values)[1] + bits, _EXPONENT_OF_ZERO)
    if groups is None:
        return rescaled(values, bits - exponent.max())
    largest = np.full(groups.max() + 1, _EXPONENT_OF_ZERO)
    np.maximum.at(largest, groups, exponent)
    return rescaled(values, bits - largest[groups])


def factorize_closed(order: Array, factor: Callable[[Array], Factors]) -> tuple[Factors, int]:
    """Eliminate all nodes of an irreducible chain but the last, the root, which is returned too.

    `factor` eliminates the nodes that it is given, in their order.

    In floats the root must not be so rare that the rate of reaching it underflows. A node at
    which that happens is a likely one, and becomes the root.
    """
    for _ in range(_OTHER_ROOTS):
        try:
            return factor(order[:-1]), int(order[-1])
        except Underflow as error:
            order = np.append(order[order != error.node], error.node)
    return factor(order[:-1]), int(order[-1])


def imbalance(graph: Graph, vector: Array, backend: Backend) -> float:
    """The flow that does not balance, as a share of all flow."""
    flow = vector[graph.source] * graph.rate
    inflow = backend.sum_by(graph.target, flow, graph.size)
    outflow = backend.sum_by(graph.source, flow, graph.size)
    return float(np.abs(inflow - outflow).sum() / flow.sum()) if flow.any() else 0.0
