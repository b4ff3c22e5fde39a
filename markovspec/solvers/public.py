"""The solvers on plain matrices.

A matrix may be an array, nested lists, or a scipy, mpmath or sympy matrix. Results are arrays: of
floats, or of `mpmath.mpf` with `digits`. Diagonals only serve to check that rows sum to zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from markovspec._limits import require
from markovspec._precision import Precision, whole_number
from markovspec.errors import AccuracyError, ModelError, RangeError, UnstableError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.ordering import dissection
from markovspec.solvers.matrix_analytic.g_matrix import (
    drift_sign,
    g_blocks,
    r_blocks,
    ramaswami,
    with_sinks,
)
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence
from markovspec_backends import Array, Backend

from .gth import stationary as finite
from .inputs import as_rates, losses, read_blocks, read_numbers, read_repeating


def _export(array: Array, precision: Precision) -> Array:
    if precision.output.bounded_range:
        return precision.output.array(array)
    entries = map(precision.export, array.ravel().tolist())
    return np.fromiter(entries, object, array.size).reshape(array.shape)


def _passage(rates: Array, lost: Array, precision: Precision) -> tuple[Array, Array]:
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
        return _passage(rates, lost, precision)[1][: len(lost), : len(lost)]

    return _export(precision.run(solve), precision)


def r_matrix(blocks: Sequence[Any], digits: int | None = None) -> Array:
    """R for the generator blocks [up, local, down1, down2, ...] of a chain of GI/M/1 type.

    It is the least non-negative solution of up + R local + R^2 down1 + ... = 0.
    """
    precision = Precision(digits)

    def solve() -> Array:
        backend = precision.backend
        rates, lost = read_repeating(blocks, backend)
        if len(rates) == 3:
            steps = ramaswami(*_passage(rates[::-1], lost, precision), backend)[1]
            return steps[0, : len(lost), : len(lost)]
        rate, units = r_blocks(rates, lost, backend)
        precision.check_rounding(units)
        return rate

    return _export(precision.run(solve), precision)


def _require_conservative(lost: Array, what: str) -> None:
    if lost.any():
        row = int(np.argmax(lost > 0))
        raise ModelError(f"row {row} of {what} sums to {-float(lost[row]):.3g}, and not to 0.")


def _solve(graph: Graph, backend: Backend, order: Array | None = None) -> Array:
    classes = graph.closed_classes()
    if classes.max() > 0:
        first, second = (int(np.argmax(classes == label)) for label in (0, 1))
        raise ModelError(
            f"the chain has more than one closed class: state {first} is in one, and state "
            f"{second} in another."
        )
    closed, vector, points = graph.among(classes == 0), backend.zeros(graph.size), None
    if order is None:
        points = closed.distances()
        order = np.argsort(-points[:, 0], kind="stable")
        order = dissection(closed, points) if np.bincount(points[:, 0]).max() > 100 else order
    else:
        order = np.argsort(np.argsort(order[classes[order] == 0]))
    vector[classes == 0] = finite.stationary_vector(closed, order, backend, points)
    return vector


def stationary_vector(generator: Any, digits: int | None = None) -> Array:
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
        _require_conservative(losses(sums[0], sums[1], rounding, what), what)
        return _solve(graph, backend)

    return _export(precision.run(solve), precision)


def _read_level(blocks: Any, number: int, backend: Backend) -> list[Array]:
    matrices, rounding = read_blocks(blocks, backend, 3)
    if len(matrices) > 3:
        raise ModelError(f"level {number} needs three blocks: down, local and up.")
    rates, lost = as_rates(matrices, rounding, f"level {number}")
    _require_conservative(lost, f"level {number}")
    return rates


def _read_levels(levels: Any, backend: Backend) -> list[list[Array]]:
    if not isinstance(levels, Sequence) or not len(levels):
        raise ModelError("expected a list with the blocks (down, local, up) of each level.")
    return [_read_level(blocks, number, backend) for number, blocks in enumerate(levels)]


def _solve_levels(levels: list[list[Array]], backend: Backend) -> list[Array]:
    sizes = [len(local) for _, local, _ in levels]
    first, edges = np.cumsum([0, *sizes]), []
    for number, blocks in enumerate(levels):
        for target, block in enumerate(blocks, number - 1):
            rows, columns = np.nonzero(block)
            if len(rows) and (not 0 <= target < len(sizes) or block.shape[1] != sizes[target]):
                raise ModelError(
                    f"level {number} has a block of {block.shape[1]} columns, which leads to no "
                    f"level {target} of that size."
                )
            edges.append((first[number] + rows, first[target] + columns, block[rows, columns]))
    graph = Graph(int(first[-1]), *map(np.concatenate, zip(*edges, strict=True)))
    return np.split(_solve(graph, backend, np.arange(graph.size)[::-1]), first[1:-1])


def finite_qbd(levels: Sequence[Any], digits: int | None = None) -> list[Array]:
    """The stationary vector of each level, from the blocks (down, local, up) of each level.

    Levels may differ in size. The first `down` and the last `up` are None.
    """
    precision = Precision(digits)

    def solve() -> list[Array]:
        return _solve_levels(_read_levels(levels, precision.backend), precision.backend)

    return [_export(vector, precision) for vector in precision.run(solve)]


def _with_tail(levels: list[list[Array]], precision: Precision) -> tuple[list[Array], Array, Any]:
    """The vectors if the last level repeats for ever, R, and the mass above the last level."""
    backend, (down, local, up) = precision.backend, levels[-1]
    if len(levels) < 2 or not down.shape == local.shape == up.shape:
        raise ModelError("the last level repeats, so it and the level below must have one size.")
    if drift_sign(blocks := np.array(levels[-1]), backend) >= 0:
        raise UnstableError("The chain is not stable: its repeating levels do not drift downward.")
    passage = _passage(blocks, backend.zeros(len(local)), precision)[1]
    closed = [down, local + backend.matmul(up, passage), backend.zeros((0, 0))]
    vectors = _solve_levels([*levels[:-1], closed], backend)
    tail = Recurrence(ramaswami(blocks, passage, backend)[1], vectors[-1][None], backend)
    try:
        precision.check_rounding(20 * tail.condition)
    except AccuracyError:  # also where only rounding has made the sum diverge
        raise RangeError from None
    above = tail.moments(0, 0).sum()
    return [vector / (1 + above) for vector in vectors], tail.steps[0], above / (1 + above)


def qbd(levels: Sequence[Any], digits: int | None = None) -> tuple[list[Array], Array]:
    """As `finite_qbd`, but the last level repeats for ever. Returns the vectors and R.

    Each higher level has the vector of the one below, times R. All of them together sum to 1.
    """
    precision = Precision(digits)
    vectors, rate, _ = precision.run(
        lambda: _with_tail(_read_levels(levels, precision.backend), precision)
    )
    return [_export(vector, precision) for vector in vectors], _export(rate, precision)


def ldqbd(
    blocks: Callable[[int], Any], digits: int | None = None, *, tol: Any = None, levels: int = 32
) -> list[Array]:
    """The vectors of a QBD whose level n has `blocks(n)` = (down, local, up), while they matter.

    By generalized truncation: the last level's blocks repeat. It is doubled from `levels` on until
    the top eighth of the levels, and all above, hold less than `tol`. A function cannot be analysed
    as rules can, so if probability may gather beyond a deep valley, start past that.
    """
    precision, count = Precision(digits, tol), whole_number(levels, "levels", 2)
    if not callable(blocks):
        raise ModelError("ldqbd needs a function of the level.\nFor a list of levels, use qbd.")

    def solve() -> list[Array]:
        backend, top = precision.backend, count
        known: list[list[Array]] = []
        while True:
            require("levels", 200 * top, "Finding a level above which the mass is negligible")
            for number in range(len(known), top + 1):
                known.append(_read_level(blocks(number), number, backend))
                size = sum(block.size for block in known[-1])
                require("memory", number * size * backend.itemsize, "The blocks")
            try:
                vectors, _, above = _with_tail(known, precision)
            except UnstableError:
                if top > 16_000:
                    raise UnstableError(f"The chain still drifts upward at level {top}.") from None
            else:
                if above + sum(v.sum() for v in vectors[top - top // 8 :]) < precision.tol / 4:
                    return vectors
            top *= 2

    return [_export(vector, precision) for vector in precision.run(solve)]
