"""Any number of digits: gmpy2 does the arithmetic, and users get mpmath numbers."""

import contextlib
import math
import operator
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpz

from .base import Array, Backend
from .imports import lazy_import

GUARD_DIGITS = 15


class Multiprecision(Backend):
    def __init__(self, digits: int) -> None:
        self.digits = digits
        self.name = f"mpmath, {digits} digits"
        self.bits = math.ceil((digits + GUARD_DIGITS) * math.log2(10))
        self.zero, self.one = mpfr(0, self.bits), mpfr(1, self.bits)
        self.eps = gmpy2.mul_2exp(mpfr(1), -self.bits)
        self.cost = 200 * max(1, self.bits // 500)
        self.itemsize = 100 + self.bits // 8
        self._recent: list[tuple[list[Any], Any]] = []  # entries, and their fixed-point form

    def number(self, value: Any) -> Any:
        return mpfr(value.item() if isinstance(value, np.generic) else value, self.bits)

    def array(self, values: Any) -> Array:
        if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.ndim:
            with self.context():  # a product converts much faster than the constructor
                return values.astype(object) * self.one
        return super().array(values)

    def export(self, value: Any) -> Any:
        with lazy_import:
            import mpmath

        value = value if type(value) is mpfr else self.number(value)
        if not gmpy2.is_finite(value):
            return mpmath.mpf(float(value))
        mantissa, power = value.as_mantissa_exp()
        return mpmath.mp.make_mpf(mpmath.libmp.from_man_exp(int(mantissa), int(power)))

    def context(self) -> contextlib.AbstractContextManager[Any]:
        return gmpy2.context(precision=self.bits)

    def matmul(self, left: Array, right: Array) -> Array:
        if left.ndim != 2 or right.ndim != 2 or left.size * right.shape[1] < 512:
            return left @ right
        # Blocks from rules are mostly zeros, which cost as much as any other number here.
        used_left, used_right = left.astype(bool), right.astype(bool)
        if min(*left.shape, right.shape[1]) >= 12 and used_left.all() and used_right.all():
            packed = self._packed_product(left, right)
            return left @ right if packed is None else packed
        inner = np.flatnonzero(used_left.any(axis=0) & used_right.any(axis=1))
        rows = np.flatnonzero(used_left[:, inner].any(axis=1))
        columns = np.flatnonzero(used_right[inner].any(axis=0))
        result = self.zeros((len(left), right.shape[1]))
        used = used_left[np.ix_(rows, inner)]
        left, right = left[np.ix_(rows, inner)], right[np.ix_(inner, columns)]
        if 6 * used.sum() < used.size:
            for row, values, mask in zip(rows, left, used, strict=True):
                result[row, columns] = values[mask] @ right[mask]
        elif len(inner):
            worthwhile = min(len(rows), len(inner), len(columns)) >= 12
            packed = self._packed_product(left, right) if worthwhile else None
            result[np.ix_(rows, columns)] = left @ right if packed is None else packed
        return result

    def _packed_product(self, left: Array, right: Array) -> Array | None:
        """The product of non-negative matrices, exact before one rounding of each entry.

        Each row of `right` is packed into one long integer, so a row of the product takes one
        integer operation for each term, not one for each entry (Kronecker substitution).
        """
        fixed = [self._converted(matrix.ravel().tolist()) for matrix in (left, right)]
        if fixed[0] is None or fixed[1] is None:
            return None
        (a, a_shift, a_bits), (b, b_shift, b_bits) = fixed[0], fixed[1]
        (inner, columns), a, b = right.shape, a.reshape(left.shape), b.reshape(right.shape)
        width = a_bits + b_bits + inner.bit_length()
        rows = np.array([gmpy2.pack(row, width) for row in b.tolist()], dtype=object)
        marker = mpz(1) << (width * columns)  # keeps trailing zeros from being dropped
        entries = [x for row in a @ rows for x in gmpy2.unpack(row + marker, width)[:columns]]
        scale = mpfr(2, self.bits) ** (-a_shift - b_shift)
        return np.fromiter(entries, object, len(entries)).reshape(-1, columns) * scale

    def _converted(self, entries: list[Any]) -> tuple[Array, int, int] | None:
        """`_fixed_point`, remembered, as most matrices enter several products in a row."""
        for known, found in self._recent:
            if known == entries:
                return found
        found = self._fixed_point(entries)
        self._recent = [(entries, found), *self._recent[:5]]
        return found

    def _fixed_point(self, entries: list[Any]) -> tuple[Array, int, int] | None:
        """Integers, their scale and their length; None for a sign or a wide spread of sizes."""
        try:
            mantissas, powers = zip(*map(mpfr.as_mantissa_exp, entries), strict=True)
        except (TypeError, ValueError, OverflowError):  # an entry is no finite mpfr
            return None
        used, places = np.fromiter(map(bool, mantissas), bool), np.fromiter(map(int, powers), int)
        low = int(places[used].min())
        if places[used].max() - low > 2 * self.bits or min(mantissas) < 0:
            return None
        integers = list(map(operator.lshift, mantissas, ((places - low) * used).tolist()))
        length = max(integers).bit_length()
        return np.fromiter(integers, object, len(entries)), -low, length
