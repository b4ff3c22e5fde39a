"""G, R and the stationary vector, from plain matrices.

A matrix may be an array, nested lists, or a scipy, mpmath or sympy matrix. Results are arrays: of
floats, or of `mpmath.mpf` with `digits`. Diagonals only serve to check that rows sum to zero.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovspec.errors import AccuracyError, ModelError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec.solvers.matrix_analytic.g_matrix import g_blocks, r_blocks, ramaswami, with_sinks
from markovspec.support.precision import Precision
from markovspec_backends import Array, Backend

from .inputs import losses, read_blocks, read_numbers, read_repeating


def checked_passage(rates: Array, lost: Array, precision: Precision) -> tuple[Array, Array]:
    """The blocks with a phase for any loss, and their G, which is checked in its equation."""
    backend = precision.backend
    blocks = with_sinks(rates, lost[:, None], backend) if lost.any() else rates
    passage, units = g_blocks(blocks, backend)
    precision.check_rounding(units)
    power = backend.array(np.random.default_rng(0).integers(1, 100, len(passage)))
    inflow, outflow = blocks[0] @ power, blocks.sum(axis=(0, 2)) * (passage @ power)
    for block in blocks[1:]:
        power = passage @ power
        inflow = inflow + block @ power
    slack = 1e-290 if backend.bounded_range else 0
    if not (np.abs(inflow - outflow) <= outflow * backend.number(precision.tol) + slack).all():
        raise AccuracyError("The iteration for the G matrix has not converged.")
    return blocks, passage


def g_matrix(blocks: Sequence[Any], digits: int | None = None) -> Array:
    """G for the generator blocks [down, local, up1, up2, ...] of a chain of M/G/1 type.

    G[i, j] is the probability that the level first falls by one in phase j, from phase i. It is
    substochastic if the chain is transient, or if rows sum to less than zero, as with disasters.
    Raises `AccuracyError` if the iteration has not converged.
    """
    precision = Precision(digits)

    def solve() -> Array:
        rates, lost = read_repeating(blocks, precision.backend)
        return checked_passage(rates, lost, precision)[1][: len(lost), : len(lost)]

    return precision.export_array(precision.run(solve))


def r_matrix(blocks: Sequence[Any], digits: int | None = None) -> Array:
    """R for the generator blocks [up, local, down1, down2, ...] of a chain of GI/M/1 type.

    It is the least non-negative solution of up + R local + R^2 down1 + ... = 0.
    """
    precision = Precision(digits)

    def solve() -> Array:
        backend = precision.backend
        rates, lost = read_repeating(blocks, backend)
        if len(rates) == 3:
            steps = ramaswami(*checked_passage(rates[::-1], lost, precision), backend)[1]
            return steps[0, : len(lost), : len(lost)]
        rate, units = r_blocks(rates, lost, backend)
        precision.check_rounding(units)
        return rate

    return precision.export_array(precision.run(solve))


def require_conservative(lost: Array, what: str) -> None:
    if lost.any():
        row = int(np.argmax(lost > 0))
        raise ModelError(f"row {row} of {what} sums to {float(lost[row]):.3g} too little.")


def closed_class_vector(graph: Graph, backend: Backend, levels: Array | None = None) -> Array:
    classes = graph.closed_classes()
    if classes.max() > 0:
        first, second = (int(np.argmax(classes == label)) for label in (0, 1))
        raise ModelError(
            f"the chain has more than one closed class: state {first} is in one, and state "
            f"{second} in another."
        )
    closed, vector = graph.among(classes == 0), backend.zeros(graph.size)
    if levels is None:
        points = closed.distances()
        vector[classes == 0] = level_vector(closed, points[:, 0], backend, points)
    else:
        vector[classes == 0] = level_vector(closed, levels[classes == 0], backend, None)
    return vector


def stationary_vector(generator: object, digits: int | None = None) -> Array:
    """The stationary distribution of a finite generator, dense or sparse, by sparse elimination."""
    precision = Precision(digits)

    def solve() -> Array:
        backend, what = precision.backend, "the generator"
        if hasattr(generator, "tocsr"):
            entries = generator.tocsr().tocoo()
            shape, rows, columns = entries.shape, entries.row, entries.col
            values, rounding = read_numbers(entries.data, what, backend)
        else:
            (matrix,), rounding = read_blocks([generator], backend, 1)
            shape, (rows, columns) = matrix.shape, np.nonzero(matrix)
            values = matrix[rows, columns]
        if shape[0] != shape[1] or not shape[0]:
            raise ModelError(f"{what} must be square, but its shape is {shape}.")
        every = Graph(shape[0], rows.astype(np.int64), columns.astype(np.int64), values)
        graph, own = every.only((rows != columns) & (values != 0)), every.only(rows == columns)
        if (graph.rate < 0).any():
            edge = np.argmax(graph.rate < 0)
            where = f"row {graph.source[edge]}, column {graph.target[edge]}"
            raise ModelError(f"{what} has a negative rate in {where}.")
        sums = [backend.sum_by(part.source, part.rate, shape[0]) for part in (own, graph)]
        require_conservative(losses(sums[0], sums[1], rounding, what), what)
        return closed_class_vector(graph, backend)

    return precision.export_array(precision.run(solve))
