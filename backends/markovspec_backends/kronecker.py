"""Multiplies non-negative matrices of many digits by Kronecker substitution.

Such products take most of the time of cyclic reduction at `digits=200`, say, where no machine code
is at hand and each operation costs a Python call. So both matrices are scaled to integers, and each
row (b_0, b_1, ...) of the right one is packed into the one long integer

    b_0 + b_1 * 2**w + b_2 * 2**(2w) + ...

with w so large that no entry of the product reaches into the next. A row of the product is then a
sum of multiples of those integers. That takes n**2 Python operations in place of n**3, and is exact
until each entry is rounded once at the end.
"""

import operator
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpz

from .base import Array

_WIDEST_SPREAD = 2  # of the exponents, in lengths of a mantissa; longer integers would not pay


class _FixedPoint(NamedTuple):
    """A matrix as integers * 2**exponent."""

    integers: Array
    exponent: int
    bits: int  # of the longest integer


def kronecker_product(left: Array, right: Array, bits: int) -> Array | None:
    """left @ right, for gmpy2 numbers of so many bits.

    Returns None if an entry is negative or not finite, or if the entries differ too much in size.
    """
    factors = _fixed_point(left, bits)
    multiplicands = _fixed_point(right, bits)
    if factors is None or multiplicands is None:
        return None
    inner, columns = right.shape
    width = factors.bits + multiplicands.bits + inner.bit_length()
    packed_rows = [gmpy2.pack(row, width) for row in multiplicands.integers.tolist()]
    packed_product = factors.integers @ np.array(packed_rows, dtype=object)
    end_marker = mpz(1) << (width * columns)  # keeps zeros at the end of a row from being dropped
    entries = [
        entry for row in packed_product for entry in gmpy2.unpack(row + end_marker, width)[:columns]
    ]
    scale = mpfr(2, bits) ** (factors.exponent + multiplicands.exponent)
    return np.fromiter(entries, object, len(entries)).reshape(-1, columns) * scale


def _fixed_point(matrix: Array, bits: int) -> _FixedPoint | None:
    """The matrix, which is not all zeros, as integers; None if it does not suit."""
    try:
        mantissas, powers = zip(*map(mpfr.as_mantissa_exp, matrix.ravel().tolist()), strict=True)
    except (TypeError, ValueError, OverflowError):  # an entry is no finite mpfr
        return None
    is_nonzero = np.fromiter(map(bool, mantissas), bool)
    exponents = np.fromiter(map(int, powers), int)
    lowest = int(exponents[is_nonzero].min())
    if exponents[is_nonzero].max() - lowest > _WIDEST_SPREAD * bits or min(mantissas) < 0:
        return None
    shifts = ((exponents - lowest) * is_nonzero).tolist()
    integers = list(map(operator.lshift, mantissas, shifts))
    as_matrix = np.fromiter(integers, object, matrix.size).reshape(matrix.shape)
    return _FixedPoint(as_matrix, lowest, max(integers).bit_length())
