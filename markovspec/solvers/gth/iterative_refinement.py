"""A stationary vector to many digits from one elimination in floats (iterative refinement).

Fix the entry of one node, the *root*. The others then solve x A = b, where A is minus the generator
without the root: an M-matrix, whose inverse is not negative. The residual r of an iterate is taken
in wide numbers. Its positive and negative parts are solved in floats, without subtraction. The
difference of the two solutions corrects the iterate, and their sum |r| A^-1 bounds the error of
each entry. A round costs one wide operation for each edge, and gains a dozen digits if the chain
mixes well. That is far cheaper than an elimination in wide numbers, if this would fill in.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Float64, Multiprecision

from .elimination import SCALE_BITS, rescaled
from .factors import Factors
from .stationary import factorize_closed

ROW_STEPS = 60  # that an elimination counts for a row beside its arithmetic
RARE_ROOT = 100  # a node that is so many times as likely becomes the root in its place
WORST_CONDITION = 1e11  # beyond this, a round in floats gains too few digits
LEAST_ENTRY, LARGEST_ENTRY = 1e-240, 1e100  # relative to the root, so that floats keep their digits
LEAST_FLOW = 1e-250
RESIDUAL_DIGITS = 20  # that the residual has in addition, since it is a difference


class Refined(NamedTuple):
    """The stationary vector up to a factor, and the elimination in floats that gave it."""

    vector: Array
    factors: Factors
    root: int


def refined_vector(
    graph: Graph,
    rough: Graph,
    order: Array,
    backend: Multiprecision,
    factor: Callable[[Array], Factors],
) -> Refined | None:
    """The vector of a chain without loops; None if a wide elimination is cheaper, or floats fail.

    `rough` is the same chain in floats, and `factor` eliminates a list of its nodes. `order` lists
    all nodes, with the proposed root last.
    """
    floats = Float64()
    with floats.context():
        try:
            factors, root = factorize_closed(order, factor)
            wide_steps_of_rounds = len(graph.rate) * (10 + backend.digits // 8)
            if factors.steps - ROW_STEPS * graph.size < wide_steps_of_rounds:
                return None
            guess = _vector_in_floats(rough, factors, root)
            if guess.max() > RARE_ROOT:  # the way to a rare root is long, and magnifies errors
                likeliest = guess.argmax()
                order = np.append(order[order != likeliest], likeliest)
                factors, root = factorize_closed(order, factor)
                guess = _vector_in_floats(rough, factors, root)
        except RangeError:
            return None
        if not LEAST_ENTRY < guess.min() <= guess.max() < LARGEST_ENTRY:
            return None
        outflow = guess * floats.sum_by(rough.source, rough.rate, graph.size)
        condition = (_times(factors, outflow, root) / guess).max()
        if not (condition < WORST_CONDITION and outflow.min() > LEAST_FLOW):
            return None
    vector = _refine(graph, Refined(guess, factors, root), outflow, backend)
    return None if vector is None else Refined(vector, factors, root)


def _refine(graph: Graph, start: Refined, outflow: Array, backend: Multiprecision) -> Array | None:
    """Correct a vector in floats, whose nodes have this `outflow`, until the bound on each entry's
    relative error is the precision of `backend`. None if that takes too many rounds."""
    guess, factors, root = start
    wide = Multiprecision(backend.digits + RESIDUAL_DIGITS)
    with wide.context():
        vector = wide.array(guess)
        exits = wide.sum_by(graph.source, graph.rate, graph.size)
        for _ in range(10 + backend.digits // 3):  # a round gains at least three digits
            inflow = wide.sum_by(graph.target, vector[graph.source] * graph.rate, graph.size)
            residual = inflow - vector * exits
            residual[root] = wide.zero
            scale = np.abs(residual / outflow).max() or wide.one  # which brings it into floats
            scaled = (residual / scale).astype(float)
            too_small = _times(factors, np.maximum(scaled, 0), root)
            too_large = _times(factors, np.maximum(-scaled, 0), root)
            if scale * float(((too_small + too_large) / guess).max()) < backend.eps:
                return backend.array(vector)
            vector = vector + wide.array(too_small - too_large) * scale
    return None


def _times(factors: Factors, flow: Array, root: int) -> Array:
    """flow A^-1: the time that this flow spends in each node before it reaches the root."""
    time, power = factors.scaled_times(flow)
    time[root] = 0
    return rescaled(time, power * SCALE_BITS)


def _vector_in_floats(graph: Graph, factors: Factors, root: int) -> Array:
    """The stationary vector whose entry at the root is 1."""
    from_root = graph.only(graph.source == root)
    vector = _times(factors, np.bincount(from_root.target, from_root.rate, graph.size), root)
    vector[root] = 1
    return vector
