"""A stationary vector to many digits from one elimination in floats (iterative refinement).

With the root's value fixed, the others solve x A = b for an M-matrix A. The residual r of an
iterate is taken in wide numbers. Its positive and negative parts are solved in floats, without
subtraction. Their difference corrects the iterate, and their sum |r| A^-1 bounds the error of each
entry. A round costs one wide operation an edge, and gains a dozen digits if the chain mixes well.
"""

from collections.abc import Callable

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Float64, Multiprecision

from .elimination import SCALE_BITS, rescaled
from .factors import Factors
from .stationary import factorize_closed


def _solve(factors: Factors, flow: Array, root: int) -> Array:
    time, power = factors.scaled_times(flow)
    time[root] = 0
    return rescaled(time, power * SCALE_BITS)


def _guess(graph: Graph, factors: Factors, root: int) -> Array:
    out = graph.only(graph.source == root)
    guess = _solve(factors, np.bincount(out.target, out.rate, graph.size), root)
    guess[root] = 1
    return guess


def refined_vector(
    graph: Graph,
    rough: Graph,
    order: Array,
    backend: Multiprecision,
    factor: Callable[[Array], Factors],
) -> tuple[Array, Factors, int] | None:
    """The vector up to a factor, the factors in floats that gave it, and their root.

    `graph` has no loops, and is `rough` in floats. `factor` eliminates nodes of that. None if a
    wide elimination is cheaper, or floats do not do.
    """
    floats = Float64()
    with floats.context():
        try:
            factors, root = factorize_closed(order, factor)
            if factors.steps - 60 * graph.size < len(graph.rate) * (10 + backend.digits // 8):
                return None
            guess = _guess(rough, factors, root)
            if guess.max() > 100:  # the way to a rare root is long, and magnifies errors
                order = np.append(order[order != guess.argmax()], guess.argmax())
                factors, root = factorize_closed(order, factor)
                guess = _guess(rough, factors, root)
        except RangeError:
            return None
        if not 1e-240 < guess.min() <= guess.max() < 1e100:
            return None
        leaving = guess * floats.sum_by(rough.source, rough.rate, graph.size)
        condition = (_solve(factors, leaving, root) / guess).max()
        if not (condition < 1e11 and leaving.min() > 1e-250):
            return None
    wide = Multiprecision(backend.digits + 20)
    with wide.context():
        vector, exits = wide.array(guess), wide.sum_by(graph.source, graph.rate, graph.size)
        for _ in range(10 + backend.digits // 3):
            inflow = wide.sum_by(graph.target, vector[graph.source] * graph.rate, graph.size)
            residual = inflow - vector * exits
            residual[root] = wide.zero
            scale = np.abs(residual / leaving).max() or wide.one
            scaled = (residual / scale).astype(float)
            more, less = (_solve(factors, np.maximum(s * scaled, 0), root) for s in (1, -1))
            if scale * float(((more + less) / guess).max()) < backend.eps:
                return backend.array(vector), factors, root
            vector = vector + wide.array(more - less) * scale
    return None
