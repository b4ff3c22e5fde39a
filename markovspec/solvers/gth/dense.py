"""Inverses of dense M-matrices by block recursion, so that most work is in matrix products."""

import numpy as np

from markovspec.errors import AccuracyError, RangeError
from markovspec_backends import Array, Backend, Number, add_multiple, wide_kernel


@wide_kernel
def _sweep(size: int, geometric: bool, zero: Number, table: Array, exits: Array) -> bool:
    """Gauss-Jordan elimination in place. All terms are positive; False for a pivot that is not."""
    for k in range(size):
        own = k * size
        if geometric:
            pivot = 1 - table[own + k]
        else:
            pivot = exits[k]
            for j in range(k + 1, size):
                pivot += table[own + j]
        if not pivot > 0:
            return False
        inverse = 1 / pivot
        for j in range(size):
            table[own + j] *= inverse
        table[own + k] = inverse
        leaving = exits[k] * inverse
        for i in range(size):
            value = table[i * size + k]
            if i != k and value:
                table[i * size + k] = zero
                add_multiple(table, i * size, table, own, size, value)
                exits[i] += value * leaving
    return True


def _invert(rates: Array, exits: Array | None, backend: Backend) -> Array:
    size, times = len(rates), backend.matmul
    # Floats soon do better in BLAS. Wide numbers gain from halving only while they are interpreted.
    interpreted, compiled = (8, 32) if backend.bounded_range else (16, 150)
    if size <= (compiled if backend.is_compiled(size**3) else interpreted):
        table = rates.flatten()
        outputs = [table, backend.zeros(size) if exits is None else exits.copy()]
        if not backend.run(_sweep, size**3, [size, exits is None, backend.zero], outputs):
            raise AccuracyError("A block is singular: some phases are never left.")
        return table.reshape(size, size)
    a, b = slice(size // 2), slice(size // 2, None)
    first = _invert(rates[a, a], None if exits is None else exits[a] + rates[a, b].sum(1), backend)
    onward, back = times(first, rates[a, b]), times(rates[b, a], first)
    later = None if exits is None else exits[b] + back @ exits[a]
    result = np.empty_like(rates)
    result[b, b] = second = _invert(rates[b, b] + times(rates[b, a], onward), later, backend)
    result[a, b] = times(onward, second)
    result[b, a] = back = times(second, back)
    result[a, a] = first + times(onward, back)
    return result


def finite(matrix: Array, backend: Backend) -> Array:
    if backend.bounded_range and not np.isfinite(matrix.sum()):
        raise RangeError
    return matrix


def sojourns(rates: Array, exits: Array, backend: Backend) -> Array:
    """The mean time in phase j before an exit, from phase i. The diagonal of `rates` is ignored.

    This is the inverse of minus the subgenerator, computed without subtraction.
    """
    return finite(_invert(rates, exits, backend), backend)


def phase_vector(rates: Array, backend: Backend) -> Array:
    """A stationary vector of an irreducible phase process."""
    if len(rates) == 1:
        return backend.ones(1)
    times = rates[-1, :-1] @ sojourns(rates[:-1, :-1], rates[:-1, -1], backend)
    return np.append(times, backend.one)


def geometric_sum(matrix: Array, backend: Backend) -> Array:
    """I + R + R^2 + ... for a non-negative R. Only its pivots 1 - r are differences."""
    return finite(_invert(matrix, None, backend), backend)


def powers(matrix: Array, count: int, backend: Backend, left: Array | None = None) -> Array:
    """`left` times the powers 0 to count - 1 of `matrix`, stacked; by default `left` is I."""
    first = backend.identity(len(matrix)) if left is None else left
    rows = len(first)
    stack = backend.zeros((count * rows, len(matrix)))
    stack[:rows], filled = first, rows
    while filled < len(stack):
        more = min(filled, len(stack) - filled)
        stack[filled : filled + more] = backend.matmul(stack[:more], matrix)
        filled += more
        if filled < len(stack):
            matrix = backend.matmul(matrix, matrix)
    return stack
