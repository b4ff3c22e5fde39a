"""Reading a user's blocks of a generator as rates, and checking that they are that.

The solvers keep only rates, and never use a diagonal. So a diagonal only serves to find each row's
*loss*: by how much it sums to less than zero, as with disasters. The user formed it by a
subtraction, in floats perhaps, so a loss within the rounding of their numbers is taken to be none.
Rows of transition probabilities are accepted too.
"""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from markovspec.errors import ModelError, RangeError, describe
from markovspec.support.precision import real_number
from markovspec_backends import Array, Backend, Number

_FLOAT_RANGE = 1e290  # beyond this or below its reciprocal, wider numbers take over
_ROUNDING_UNITS = 32  # by which a row's sum may miss, as the user's diagonal is itself a sum


class LibraryMatrix(Protocol):
    """A matrix of scipy, pandas, mpmath or sympy."""

    def transpose(self) -> "LibraryMatrix": ...


Matrix: TypeAlias = ArrayLike | LibraryMatrix  # a number is a matrix with one entry
Level: TypeAlias = Sequence[Matrix | None]  # the blocks (down, local, up); None for no block


def read_numbers(values: object, what: str, backend: Backend) -> tuple[Array, Number]:
    """The numbers, and the relative error with which the caller may have rounded them."""
    array = _as_array(values, what)
    if backend.bounded_range and array.dtype.kind in "fiu":
        if not np.isfinite(array).all():
            raise ModelError(f"{what} has an entry that is not a finite number.")
        return backend.array(array), np.finfo(array.dtype if array.dtype.kind == "f" else float).eps
    if array.dtype.kind in "iu":
        return backend.array(array), 2 * backend.eps
    entries = list(array.ravel())
    exact = [real_number(entry, f"an entry of {what}") for entry in entries]
    if backend.bounded_range and any(
        value and not 1 / _FLOAT_RANGE < abs(value) < _FLOAT_RANGE for value in exact
    ):
        raise RangeError
    bits = _given_bits(entries)
    rounding = 0 if bits is None else backend.number(2) ** (1 - bits)
    return backend.array(exact).reshape(array.shape), max(rounding, 2 * backend.eps)


def _as_array(values: object, what: str) -> Array:
    for method in ("toarray", "to_numpy"):  # scipy's sparse matrices, and pandas
        if hasattr(values, method):
            values = getattr(values, method)()
    if not isinstance(values, np.ndarray) and hasattr(values, "tolist"):  # mpmath and sympy
        values = values.tolist()
    try:
        return np.asarray(values)
    except ValueError:
        raise ModelError(f"{what} has rows of different lengths.") from None


def _given_bits(entries: list[Number]) -> int | None:
    """The precision in which the user worked out these numbers; None if they are all exact."""
    floats = [type(entry) for entry in entries if isinstance(entry, float | np.floating)]
    if floats:
        return min(np.finfo(kind).nmant + 1 for kind in floats)
    # mpmath stores no trailing zeros, so the longest mantissa shows its precision.
    mantissas = [entry._mpf_[3] for entry in entries if hasattr(entry, "_mpf_")]
    return max(53, *mantissas) if mantissas else None


def read_blocks(blocks: object, backend: Backend, least: int = 2) -> tuple[list[Array], Number]:
    """At least `least` matrices, of which None is an empty one; and their rounding error."""
    if not isinstance(blocks, Sequence | np.ndarray) or isinstance(blocks, str):
        raise ModelError(f"expected a list of blocks, but got {describe(blocks)}.")
    if len(blocks) < least:
        raise ModelError(f"at least {least} blocks are needed, but there are {len(blocks)}.")
    are_arrays = all(type(block) is np.ndarray and block.ndim == 2 for block in blocks)
    if are_arrays and len({(block.shape, block.dtype) for block in blocks}) == 1:
        stack, rounding = read_numbers(np.array(blocks), "a block", backend)  # all at once
        return list(stack), rounding
    read = [
        read_numbers([[]] if block is None else block, f"block {number}", backend)
        for number, block in enumerate(blocks)
    ]
    for number, (matrix, _) in enumerate(read):
        if matrix.ndim not in (0, 2):
            raise ModelError(f"block {number} is not a matrix: its shape is {matrix.shape}.")
    return [np.atleast_2d(matrix) for matrix, _ in read], max(rounding for _, rounding in read)


def are_probabilities(diagonal: Array, others: Array) -> bool:
    """Are these rows of a transition matrix, given their diagonal and the sums of the rest?"""
    return bool((diagonal >= 0).all() and (diagonal + others).any())


def losses(diagonal: Array, others: Array, rounding: Number, what: str) -> Array:
    """By how much each row sums to less than zero, given the sum of its other entries.

    Rows without a negative entry, unless all are zero, are transition probabilities. They lose what
    they lack of 1.
    """
    total = int(are_probabilities(diagonal, others))
    missing = total - diagonal - others
    missing[np.abs(missing) <= _ROUNDING_UNITS * rounding * (total or others)] *= 0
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
    if blocks[1].shape != (size, size) or any(len(block) != size for block in blocks if block.size):
        shapes = ", ".join(str(block.shape) for block in blocks[:6])
        raise ModelError(f"the shapes of {what} do not fit together: {shapes}.")
    diagonal = blocks[1].diagonal().copy()
    local = blocks[1].copy()
    np.fill_diagonal(local, 0 * np.abs(diagonal))  # zeros of the same kind of number
    rates = [blocks[0], local, *blocks[2:]]
    whole_rows = np.hstack([block for block in rates if block.size])
    if whole_rows.min() < 0:
        number = next(n for n, block in enumerate(rates) if block.size and block.min() < 0)
        row, column = np.argwhere(rates[number] < 0)[0]
        raise ModelError(
            f"in {what}, block {number} has a negative rate in row {row}, column {column}.\n"
            "Only the diagonal of block 1, the local one, may be negative."
        )
    return rates, losses(diagonal, whole_rows.sum(axis=1), rounding, what)


def read_repeating(blocks: object, backend: Backend) -> tuple[Array, Array]:
    """Square blocks of one size as an array of rates, and the rates of loss."""
    matrices, rounding = read_blocks(blocks, backend)
    if len({matrix.shape for matrix in matrices}) > 1 or not matrices[0].size:
        raise ModelError("the blocks must be square matrices of one size.")
    rates, lost = as_rates(matrices, rounding, "the blocks")
    while len(rates) > 3 and not rates[-1].any():
        rates.pop()
    return np.array(rates), lost
