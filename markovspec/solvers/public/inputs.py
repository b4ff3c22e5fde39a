"""Reads a user's blocks of a generator as rates, and checks that they are that."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovspec.errors import ModelError, RangeError, describe
from markovspec.support.precision import real_number
from markovspec_backends import Array, Backend, Number


def read_numbers(values: object, what: str, backend: Backend) -> tuple[Array, Any]:
    """The numbers, and the relative error with which the caller may have rounded them."""
    values = values.toarray() if hasattr(values, "toarray") else values
    values = values.to_numpy() if hasattr(values, "to_numpy") else values
    try:
        array = np.asarray(values if isinstance(values, np.ndarray) else _listed(values))
    except ValueError:
        raise ModelError(f"{what} has rows of different lengths.") from None
    if backend.bounded_range and array.dtype.kind in "fiu":
        if not np.isfinite(array).all():
            raise ModelError(f"{what} has an entry that is not a finite number.")
        return backend.array(array), np.finfo(array.dtype if array.dtype.kind == "f" else float).eps
    entries = list(array.ravel())
    if array.dtype.kind in "iu":
        return backend.array(array), 2 * backend.eps
    exact = [real_number(entry, f"an entry of {what}") for entry in entries]
    if backend.bounded_range and any(x and not 1e-290 < abs(x) < 1e290 for x in exact):
        raise RangeError
    bits = [max(x._mpf_[3], 53) for x in entries if hasattr(x, "_mpf_")]
    floats = [np.finfo(type(x)).nmant + 1 for x in entries if isinstance(x, float | np.floating)]
    bits = [min(floats)] if floats else bits
    rounding = backend.number(2) ** (1 - max(bits)) if bits else 0
    return backend.array(exact).reshape(array.shape), max(rounding, 2 * backend.eps)


def _listed(values: object) -> Number:
    return values.tolist() if hasattr(values, "tolist") else values


def read_blocks(blocks: object, backend: Backend, least: int = 2) -> tuple[list[Array], Any]:
    """Matrices, of which a number is the smallest and None an empty one; and their rounding."""
    if not isinstance(blocks, Sequence | np.ndarray) or isinstance(blocks, str):
        raise ModelError(f"expected a list of blocks, but got {describe(blocks)}.")
    if len(blocks) < least:
        raise ModelError(f"at least {least} blocks are needed, but there are {len(blocks)}.")
    alike = all(type(b) is np.ndarray for b in blocks) and {(b.shape, b.dtype) for b in blocks}
    if alike and len(alike) == 1 and blocks[0].ndim == 2:
        stack, rounding = read_numbers(np.array(blocks), "a block", backend)
        return list(stack), rounding
    read = [
        read_numbers([[]] if block is None else block, f"block {number}", backend)
        for number, block in enumerate(blocks)
    ]
    for number, (matrix, _) in enumerate(read):
        if matrix.ndim not in (0, 2):
            raise ModelError(f"block {number} is not a matrix: its shape is {matrix.shape}.")
    return [np.atleast_2d(matrix) for matrix, _ in read], max(error for _, error in read)


def are_probabilities(diagonal: Array, others: Array) -> bool:
    return bool((diagonal >= 0).all() and (diagonal + others).any())


def losses(diagonal: Array, others: Array, rounding: Number, what: str) -> Array:
    """By how much each row sums to less than zero, given the sum of its other entries.

    Rows without a negative entry, unless all are zero, are transition probabilities. They lose what
    they lack of 1.
    """
    total = int(are_probabilities(diagonal, others))
    missing = total - diagonal - others
    missing[np.abs(missing) <= 32 * rounding * (total or others)] *= 0
    if (missing < 0).any():
        row = int(np.argmax(missing < 0))
        raise ModelError(
            f"row {row} of {what} sums to {float(total - missing[row]):.3g}, which is more than "
            f"{total}.\nPass a generator, or transition probabilities."
        )
    return missing


def as_rates(blocks: list[Array], rounding: Number, what: str) -> tuple[list[Array], Array]:
    """One row of blocks without the diagonal of the second, which is the local one; and losses."""
    size = len(blocks[1])
    if blocks[1].shape != (size, size) or any(len(b) != size for b in blocks if b.size):
        shapes = ", ".join(str(block.shape) for block in blocks[:6])
        raise ModelError(f"the shapes of {what} do not fit together: {shapes}.")
    diagonal, local = blocks[1].diagonal().copy(), blocks[1].copy()
    np.fill_diagonal(local, 0 * np.abs(diagonal))
    rates = [blocks[0], local, *blocks[2:]]
    wide = np.hstack([block for block in rates if block.size])
    for number, block in enumerate(rates if wide.min() < 0 else ()):
        if block.size and block.min() < 0:
            row, column = np.argwhere(block < 0)[0]
            raise ModelError(
                f"in {what}, block {number} has a negative rate in row {row}, column {column}.\n"
                "Only the diagonal of block 1, the local one, may be negative."
            )
    return rates, losses(diagonal, wide.sum(axis=1), rounding, what)


def read_repeating(blocks: object, backend: Backend) -> tuple[Array, Array]:
    """Square blocks of one size as an array of rates, and the rates of loss."""
    matrices, rounding = read_blocks(blocks, backend)
    if len({matrix.shape for matrix in matrices}) > 1 or not matrices[0].size:
        raise ModelError("the blocks must be square matrices of one size.")
    rates, lost = as_rates(matrices, rounding, "the blocks")
    while len(rates) > 3 and not rates[-1].any():
        rates.pop()
    return np.array(rates), lost
