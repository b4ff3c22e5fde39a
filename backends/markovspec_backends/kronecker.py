"""Products of matrices of many digits by long integers, for where no machine code is at hand."""

import operator
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpz

from .base import Array


def kronecker_product(left: Array, right: Array, bits: int) -> Array | None:
    """The product of non-negative matrices, exact before one rounding of each entry; or None.

    Each row of `right` is packed into one long integer, so a row of the product takes one integer
    operation for each term, not one for each entry (Kronecker substitution).
    """
    fixed = [_fixed_point(matrix.ravel().tolist(), bits) for matrix in (left, right)]
    if fixed[0] is None or fixed[1] is None:
        return None
    (a, a_shift, a_bits), (b, b_shift, b_bits) = fixed[0], fixed[1]
    (inner, columns), a, b = right.shape, a.reshape(left.shape), b.reshape(right.shape)
    width = a_bits + b_bits + inner.bit_length()
    rows = np.array([gmpy2.pack(row, width) for row in b.tolist()], dtype=object)
    marker = mpz(1) << (width * columns)  # keeps trailing zeros from being dropped
    entries = [x for row in a @ rows for x in gmpy2.unpack(row + marker, width)[:columns]]
    scale = mpfr(2, bits) ** (-a_shift - b_shift)
    return np.fromiter(entries, object, len(entries)).reshape(-1, columns) * scale


def _fixed_point(entries: list[Any], bits: int) -> tuple[Array, int, int] | None:
    """Integers, their scale and their length; None for a sign or a wide spread of sizes."""
    try:
        mantissas, powers = zip(*map(mpfr.as_mantissa_exp, entries), strict=True)
    except (TypeError, ValueError, OverflowError):  # an entry is no finite mpfr
        return None
    used, places = np.fromiter(map(bool, mantissas), bool), np.fromiter(map(int, powers), int)
    low = int(places[used].min())
    if places[used].max() - low > 2 * bits or min(mantissas) < 0:
        return None
    integers = list(map(operator.lshift, mantissas, ((places - low) * used).tolist()))
    return np.fromiter(integers, object, len(entries)), -low, max(integers).bit_length()
