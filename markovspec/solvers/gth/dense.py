"""Inverses of small dense subgenerators, without subtraction.

For a block of rates A between phases, and the rates e of leaving the block, N = (-T)^-1 holds the
mean times in each phase before the exit, where T is A with the diagonal that makes each row sum to
-e. That diagonal is never formed: each pivot is the sum of the rates that are left in its row
(Grassmann, Taksar and Heyman), so each entry of N keeps its relative accuracy. The same steps give
(I - R)^-1 for a non-negative R.

A large block is split in two, and the first half censored. Most work is then in matrix products.
"""

import numpy as np

from markovspec.errors import AccuracyError, RangeError
from markovspec_backends import Array, Backend, Number, add_multiple, wide_kernel

# The largest block that is not split, if the kernel is interpreted and if it is compiled. Floats
# soon do better in BLAS. Numbers of many digits gain from splitting only while it is interpreted.
_LARGEST_IN_FLOATS = (8, 32)
_LARGEST_IN_WIDE_NUMBERS = (16, 150)


def sojourns(rates: Array, exits: Array, backend: Backend) -> Array:
    """The mean time in phase j before an exit, from phase i. The diagonal of `rates` is ignored."""
    return finite(_invert(rates, exits, backend), backend)


def geometric_sum(matrix: Array, backend: Backend) -> Array:
    """I + R + R^2 + ... for a non-negative R. Only its pivots 1 - r are differences."""
    return finite(_invert(matrix, None, backend), backend)


def phase_vector(rates: Array, backend: Backend) -> Array:
    """A stationary vector of an irreducible process of phases, with 1 for the last phase."""
    if len(rates) == 1:
        return backend.ones(1)
    times = rates[-1, :-1] @ sojourns(rates[:-1, :-1], rates[:-1, -1], backend)
    return np.append(times, backend.one)


def finite(matrix: Array, backend: Backend) -> Array:
    """The matrix itself, unless floats have overflowed in it: that raises `RangeError`."""
    if backend.bounded_range and not np.isfinite(matrix.sum()):
        raise RangeError
    return matrix


def powers(matrix: Array, count: int, backend: Backend, left: Array | None = None) -> Array:
    """`left` times the powers 0 to count - 1 of `matrix`, one below the other.

    By default `left` is the identity. Each product doubles the number of powers that are known.
    """
    first = backend.identity(len(matrix)) if left is None else left
    filled = len(first)
    stack = backend.zeros((count * filled, len(matrix)))
    stack[:filled] = first
    while filled < len(stack):
        more = min(filled, len(stack) - filled)
        stack[filled : filled + more] = backend.matmul(stack[:more], matrix)
        filled += more
        if filled < len(stack):
            matrix = backend.matmul(matrix, matrix)
    return stack


def _invert(rates: Array, exits: Array | None, backend: Backend) -> Array:
    """The `sojourns`; or, if `exits` is None, the `geometric_sum`."""
    size = len(rates)
    interpreted, compiled = (
        _LARGEST_IN_FLOATS if backend.bounded_range else _LARGEST_IN_WIDE_NUMBERS
    )
    if size <= (compiled if backend.is_compiled(size**3) else interpreted):
        table = rates.flatten()
        outputs = [table, backend.zeros(size) if exits is None else exits.copy()]
        if not backend.run(_gauss_jordan, size**3, [size, exits is None, backend.zero], outputs):
            raise AccuracyError("A block is singular: some phases are never left.")
        return table.reshape(size, size)

    product = backend.matmul
    one = slice(size // 2)
    two = slice(size // 2, None)
    first_exits = None if exits is None else exits[one] + rates[one, two].sum(axis=1)
    within_first = _invert(rates[one, one], first_exits, backend)
    into_second = product(within_first, rates[one, two])  # where the first half is left for
    through_first = product(rates[two, one], within_first)  # the times there, from the second
    censored = rates[two, two] + product(rates[two, one], into_second)
    second_exits = None if exits is None else exits[two] + through_first @ exits[one]
    inverse = np.empty_like(rates)
    inverse[two, two] = within_second = _invert(censored, second_exits, backend)
    inverse[one, two] = product(into_second, within_second)
    inverse[two, one] = back_in_first = product(within_second, through_first)
    inverse[one, one] = within_first + product(into_second, back_in_first)
    return inverse


@wide_kernel
def _gauss_jordan(size: int, geometric: bool, zero: Number, table: Array, exits: Array) -> bool:
    """Invert the matrix `table`, row by row, in place. False if a pivot is not positive."""
    for k in range(size):
        pivot_row = k * size
        if geometric:
            pivot = 1 - table[pivot_row + k]
        else:
            pivot = exits[k]
            for j in range(k + 1, size):
                pivot += table[pivot_row + j]
        if not pivot > 0:
            return False
        inverse = 1 / pivot
        for j in range(size):
            table[pivot_row + j] *= inverse
        table[pivot_row + k] = inverse
        exit_chance = exits[k] * inverse
        for i in range(size):
            into_pivot = table[i * size + k]
            if i != k and into_pivot:
                table[i * size + k] = zero
                add_multiple(table, i * size, table, pivot_row, size, into_pivot)
                exits[i] += into_pivot * exit_chance
    return True
