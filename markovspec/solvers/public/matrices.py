"""Neuts's matrices G and R, and the stationary vector of a finite chain, from plain matrices.

A matrix may be an array, nested lists, or a scipy, mpmath or sympy matrix. Results are arrays: of
floats, or of `mpmath.mpf` with `digits`. Diagonals only serve to check that rows sum to zero.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from markovspec.errors import AccuracyError, ModelError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec.solvers.matrix_analytic.g_matrix import g_blocks, r_blocks, ramaswami, with_sinks
from markovspec.support.guards import within_memory
from markovspec.support.precision import Precision
from markovspec_backends import Array, Backend

from .inputs import Matrix, losses, read_blocks, read_numbers, read_repeating


def checked_passage(rates: Array, lost: Array, precision: Precision) -> tuple[Array, Array]:
    """The blocks with one more phase for any loss, and their G, which is checked in its equation.

    The equation is sum_k A_k G^k = 0. It is multiplied by a random positive vector, and the
    diagonal's term is brought to the other side, so that both sides are sums of positive terms.
    """
    backend = precision.backend
    blocks = with_sinks(rates, lost[:, None], backend) if lost.any() else rates
    passage, error = g_blocks(blocks, backend)
    precision.check_rounding(error)
    vector = backend.array(np.random.default_rng(0).integers(1, 100, len(passage)))
    diagonal_term = blocks.sum(axis=(0, 2)) * (passage @ vector)
    other_terms = blocks[0] @ vector
    for block in blocks[1:]:
        vector = passage @ vector
        other_terms = other_terms + block @ vector
    underflow = 1e-290 if backend.bounded_range else 0
    allowed = diagonal_term * backend.number(precision.tol) + underflow
    if not (np.abs(other_terms - diagonal_term) <= allowed).all():
        raise AccuracyError("The iteration for the G matrix has not converged.")
    return blocks, passage


@within_memory
def g_matrix(blocks: Sequence[Matrix], digits: int | None = None) -> Array:
    """The matrix G of a chain of M/G/1 type.

    G[i, j] is the probability that the level first falls by one in phase j, from phase i. It is
    substochastic if the chain is transient, or if rows sum to less than zero, as with disasters.

    Parameters
    ----------
    blocks : sequence of matrices
        The generator's blocks [down, local, up1, up2, ...], or those of a transition matrix.
    digits : int, optional
        With it, the results hold `mpmath.mpf` numbers of that many correct digits, and else floats.

    Returns
    -------
    numpy.ndarray

    Raises
    ------
    ModelError
        If the blocks are not those of a generator.
    AccuracyError
        If the iteration has not converged.

    Examples
    --------
    An M/M/1 queue with arrivals at the rate 2 and services at the rate 1 empties with chance 1/2:

    >>> from markovspec import solvers
    >>> solvers.g_matrix([[[1]], [[-3]], [[2]]]).round(12)
    array([[0.5]])
    """
    precision = Precision(digits)

    def solve() -> Array:
        rates, lost = read_repeating(blocks, precision.backend)
        return checked_passage(rates, lost, precision)[1][: len(lost), : len(lost)]

    return precision.export_array(precision.run(solve))


@within_memory
def r_matrix(blocks: Sequence[Matrix], digits: int | None = None) -> Array:
    """The rate matrix R of a chain of GI/M/1 type, with which x_(n+1) = x_n R.

    It is the least non-negative solution of up + R local + R^2 down1 + ... = 0.

    Parameters
    ----------
    blocks : sequence of matrices
        The generator's blocks [up, local, down1, down2, ...], or those of a transition matrix.
    digits : int, optional
        With it, the results hold `mpmath.mpf` numbers of that many correct digits, and else floats.

    Returns
    -------
    numpy.ndarray

    Raises
    ------
    ModelError
        If the blocks are not those of a generator.
    AccuracyError
        If the iteration has not converged.

    Examples
    --------
    >>> from markovspec import solvers
    >>> solvers.r_matrix([[[1]], [[-5]], [[4]]]).round(12)
    array([[0.25]])
    """
    precision = Precision(digits)

    def solve() -> Array:
        backend = precision.backend
        rates, lost = read_repeating(blocks, backend)
        if len(rates) == 3:  # a QBD is of M/G/1 type too, and its R follows from its G
            steps = ramaswami(*checked_passage(rates[::-1], lost, precision), backend)[1]
            return steps[0, : len(lost), : len(lost)]
        rate, error = r_blocks(rates, lost, backend)
        precision.check_rounding(error)
        return rate

    return precision.export_array(precision.run(solve))


def require_conservative(lost: Array, what: str) -> None:
    """Raise if some row of a generator loses mass."""
    if lost.any():
        row = int(np.argmax(lost > 0))
        raise ModelError(f"row {row} of {what} sums to {float(lost[row]):.3g} too little.")


def closed_class_vector(graph: Graph, backend: Backend, levels: Array | None = None) -> Array:
    """The stationary vector of a finite chain with one closed class; zero on transient nodes."""
    classes = graph.closed_classes()
    if classes.max() > 0:
        first, second = (int(np.argmax(classes == label)) for label in (0, 1))
        raise ModelError(
            f"the chain has more than one closed class: state {first} is in one, and state "
            f"{second} in another."
        )
    closed = graph.among(classes == 0)
    vector = backend.zeros(graph.size)
    if levels is None:
        points = closed.distances()
        vector[classes == 0] = level_vector(closed, points[:, 0], backend, points)
    else:
        vector[classes == 0] = level_vector(closed, levels[classes == 0], backend, None)
    return vector


@within_memory
def stationary_vector(generator: Matrix, digits: int | None = None) -> Array:
    """The stationary distribution of a finite chain, by sparse elimination without subtraction.

    Parameters
    ----------
    generator : matrix
        A generator or a transition matrix, dense or sparse.
    digits : int, optional
        With it, the results hold `mpmath.mpf` numbers of that many correct digits, and else floats.

    Returns
    -------
    numpy.ndarray
        Even its smallest entries have full relative accuracy.

    Raises
    ------
    ModelError
        If the matrix is no generator, or the chain has several closed classes.

    Examples
    --------
    >>> from markovspec import solvers
    >>> solvers.stationary_vector([[-1, 1], [3, -3]]).round(12)
    array([0.75, 0.25])
    """
    precision = Precision(digits)

    def solve() -> Array:
        return closed_class_vector(_read_generator(generator, precision.backend), precision.backend)

    return precision.export_array(precision.run(solve))


def _read_generator(generator: object, backend: Backend) -> Graph:
    """The edges of a generator, once it is checked."""
    what = "the generator"
    if hasattr(generator, "tocsr"):
        sparse = generator.tocsr().tocoo()  # which sums repeated entries
        shape = sparse.shape
        rows, columns = sparse.row, sparse.col
        values, rounding = read_numbers(sparse.data, what, backend)
    else:
        (matrix,), rounding = read_blocks([generator], backend, 1)
        shape = matrix.shape
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    if shape[0] != shape[1] or not shape[0]:
        raise ModelError(f"{what} must be square, but its shape is {shape}.")
    size = shape[0]
    entries = Graph(size, rows.astype(np.int64), columns.astype(np.int64), values)
    graph = entries.only((rows != columns) & (values != 0))
    if (graph.rate < 0).any():
        edge = np.argmax(graph.rate < 0)
        where = f"row {graph.source[edge]}, column {graph.target[edge]}"
        raise ModelError(f"{what} has a negative rate in {where}.")
    loops = entries.only(rows == columns)
    diagonal = backend.sum_by(loops.source, loops.rate, size)
    leaving = backend.sum_by(graph.source, graph.rate, size)
    require_conservative(losses(diagonal, leaving, rounding, what), what)
    return graph
