"""Stationary vectors of finite chains, as the mean times between two visits to a root."""

from collections.abc import Callable

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend

from .elimination import SCALE_BITS, Underflow, rescaled
from .factors import Factors


def cycle_times(graph: Graph, factors: Factors, roots: Array) -> tuple[Array, Array]:
    """The time in each node for a unit of time in its root, as a value and a power of SCALE."""
    backend = factors.backend
    is_root = np.zeros(graph.size, dtype=bool)
    is_root[roots] = True
    out = graph.only(is_root[graph.source])
    time, power = factors.scaled_times(backend.sum_by(out.target, out.rate, graph.size))
    time[roots], power[roots] = backend.one, 0
    return time, power


def unscale(values: Array, power: Array, backend: Backend, groups: Array | None = None) -> Array:
    """Scaled values as plain ones, with the largest of each group near 1."""
    if not backend.bounded_range:
        return values
    if not np.isfinite(values).all():
        raise RangeError
    bits = power * SCALE_BITS
    size = np.where(values > 0, np.frexp(values)[1] + bits, -(2**60))
    if groups is None:
        return rescaled(values, bits - size.max())
    largest = np.full(groups.max() + 1, -(2**60))
    np.maximum.at(largest, groups, size)
    return rescaled(values, bits - largest[groups])


def factorize_closed(order: Array, factor: Callable[[Array], Factors]) -> tuple[Factors, int]:
    """Eliminate all nodes of an irreducible chain but the last, the root, which is returned too.

    In floats the root must not be so rare that the rate of reaching it underflows. A node at
    which that happens is a likely one, and becomes the root.
    """
    for _ in range(3):
        try:
            return factor(order[:-1]), int(order[-1])
        except Underflow as error:
            order = np.append(order[order != error.node], error.node)
    return factor(order[:-1]), int(order[-1])


def imbalance(graph: Graph, vector: Array, backend: Backend) -> float:
    """The flow that does not balance, as a share of all flow."""
    flow = vector[graph.source] * graph.rate
    into, out = (backend.sum_by(ends, flow, graph.size) for ends in (graph.target, graph.source))
    return float(np.abs(into - out).sum() / flow.sum()) if flow.any() else 0.0
