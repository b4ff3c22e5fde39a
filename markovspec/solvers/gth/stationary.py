"""Stationary vectors of finite chains, as the mean times between two visits to a root."""

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend, Multiprecision

from .elimination import SCALE_BITS, Factors, rescaled
from .iterative_refinement import refined_vector
from .ordering import factorize_closed


def cycle_times(graph: Graph, factors: Factors, roots: Array) -> tuple[Array, Array]:
    """The time in each node for a unit of time in its root, as a value and a power of SCALE."""
    backend = factors.backend
    is_root = np.zeros(graph.size, dtype=bool)
    is_root[roots] = True
    out = graph.only(is_root[graph.source])
    time, power = factors.times(backend.sum_by(out.target, out.rate, graph.size))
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


def scaled_vector(
    graph: Graph, order: Array, backend: Backend, points: Array | None = None
) -> tuple[Array, Array]:
    """An irreducible chain's stationary vector up to a factor, as values and powers of SCALE."""
    if isinstance(backend, Multiprecision):
        vector = refined_vector(graph, order, backend, points)
        if vector is not None:
            return vector, np.zeros(graph.size, dtype=np.int64)
    factors, root = factorize_closed(graph, order, backend, points)
    return cycle_times(graph, factors, np.array([root]))


def stationary_vector(
    graph: Graph, order: Array, backend: Backend, points: Array | None = None
) -> Array:
    """The stationary distribution of an irreducible chain."""
    vector = unscale(*scaled_vector(graph, order, backend, points), backend)
    return vector / vector.sum()


def imbalance(graph: Graph, vector: Array, backend: Backend) -> float:
    """The flow that does not balance, as a share of all flow."""
    flow = vector[graph.source] * graph.rate
    into, out = (backend.sum_by(ends, flow, graph.size) for ends in (graph.target, graph.source))
    return float(np.abs(into - out).sum() / flow.sum()) if flow.any() else 0.0
