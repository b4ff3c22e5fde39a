"""The number system of `digits=`: floating-point numbers of any length.

It also takes over when a probability is too small for a float, since its exponents reach 10**(3e8).
gmpy2, that is MPFR, does the arithmetic, with 15 digits more than were asked for. Users get mpmath
numbers.

Arrays hold Python objects, so an operation costs about 200 times as much as on floats. Two things
win some of that back:

- A solver's inner loops, its *kernels*, run as machine code if they have enough work and the
  numbers have at most 136 digits. Their arrays are *packed* into plain memory for that
  (`packed.py`).
- A product of matrices skips the zeros, which fill most blocks of a generator. What is left goes to
  machine code, or else to Kronecker substitution (`kronecker.py`).
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from . import jit, packed
from .base import Array, Backend
from .imports import lazy_import
from .kernels import wide_kernel, wide_kernels
from .kronecker import kronecker_product

GUARD_DIGITS = 15  # for the rounding errors of a solve
STEP_COST = 2  # an interpreted step with these numbers, in interpreted steps with floats

_SPARE_BITS = 8  # of a packed number, whose operations cut off and do not round
_BITS_AT_FLAT_COST = 500  # up to about this length, an operation costs only its Python call
# The next four choose how matrices are multiplied.
_SMALL_PRODUCT = 512  # multiplications; for fewer, looking for zeros does not pay
_PACKING_COST = 3  # of one entry, in multiplications
_KRONECKER_SIDE = 12  # the least rows, columns and inner length at which packing rows pays
_KRONECKER_GAIN = 3  # its speed against that of the plain dense product


class Multiprecision(Backend):
    def __init__(self, digits: int) -> None:
        self.digits = digits
        self.name = f"mpmath, {digits} digits"
        self.bits = math.ceil((digits + GUARD_DIGITS) * math.log2(10))
        self.zero = mpfr(0, self.bits)
        self.one = mpfr(1, self.bits)
        self.eps = gmpy2.mul_2exp(mpfr(1), -self.bits)
        self.cost = Backend.cost * max(1, self.bits // _BITS_AT_FLAT_COST)
        self.itemsize = 100 + self.bits // 8  # the object, and its mantissa
        self._limbs = math.ceil((self.bits + _SPARE_BITS) / 64)  # words in a packed mantissa

    def number(self, value: Any) -> Any:
        return mpfr(value.item() if isinstance(value, np.generic) else value, self.bits)

    def array(self, values: Any) -> Array:
        if isinstance(values, np.ndarray) and values.dtype.kind in "iuf" and values.ndim:
            with self.context():  # a product converts much faster than the constructor
                return values.astype(object) * self.one
        return super().array(values)

    def export(self, value: Any) -> Any:
        """An mpmath number with all the digits, whatever mpmath's own precision is."""
        with lazy_import:
            import mpmath

        if type(value) is not mpfr:
            value = self.number(value)
        if not gmpy2.is_finite(value):
            return mpmath.mpf(float(value))
        mantissa, exponent = value.as_mantissa_exp()
        return mpmath.mp.make_mpf(mpmath.libmp.from_man_exp(int(mantissa), int(exponent)))

    def context(self) -> contextlib.AbstractContextManager[Any]:
        return gmpy2.context(precision=self.bits)

    def storage(self, size: int, work: float) -> Array:
        return packed.zeros(size, self._limbs) if self.is_compiled(work) else self.zeros(size)

    def fetch(self, stored: Array) -> Array:
        return packed.unpack(stored).reshape(stored.shape) if packed.is_packed(stored) else stored

    def marginal(self, stored: Array, axis: int, weights: Array | None = None) -> Array:
        rows, columns = stored.shape
        if weights is None:
            weights = self.ones(stored.shape[axis])
        if axis:
            factors = [stored.ravel(), weights, columns, 1]  # the matrix times a column
        else:
            factors = [weights, stored.ravel(), rows, columns]  # a row times the matrix
        sums = self.zeros(stored.shape[1 - axis])
        # An entry takes a product and a sum, and to interpret it, it must first be unpacked.
        self.run(_multiply, 4 * stored.size, factors, [sums])
        return sums

    def is_compiled(self, work: float) -> bool:
        is_short = self._limbs <= packed.MOST_LIMBS
        return is_short and jit.pays(STEP_COST * work) and packed.is_supported()

    def run(
        self,
        kernel: Callable[..., Any],
        work: float,
        inputs: Sequence[Any],
        outputs: Sequence[Array],
    ) -> Any:
        result = self._run_compiled(kernel, work, inputs, outputs)
        if result is not None:
            return result
        plain_outputs = list(map(self.fetch, outputs))
        result = super().run(kernel, work, list(map(self.fetch, inputs)), plain_outputs)
        for array, written in zip(outputs, plain_outputs, strict=True):
            if written is not array:
                array[:] = packed.pack(written, self._limbs)
        return result

    def _run_compiled(
        self, kernel: Any, work: float, inputs: Sequence[Any], outputs: Sequence[Array]
    ) -> int | None:
        """The result of the kernel as machine code; None if it is to be interpreted."""
        if kernel not in wide_kernels:
            return None
        if not self.is_compiled(work):
            jit.spend(kernel, STEP_COST * work)
            return None
        try:
            packed_inputs = list(map(self._packed, inputs))
            packed_outputs = [self._packed(x) if x.dtype == object else x for x in outputs]
        except OverflowError:  # a number is infinite
            return None
        result = jit.run(kernel, STEP_COST * work, [*packed_inputs, *packed_outputs])
        if result is not None:
            for array, written in zip(outputs, packed_outputs, strict=True):
                if written is not array:
                    array[:] = packed.unpack(written)
        return result

    def _packed(self, argument: Any) -> Any:
        """A kernel's argument as machine code takes it."""
        if isinstance(argument, tuple):
            return type(argument)(*map(self._packed, argument))
        if type(argument) is mpfr:
            return packed.pack(np.array([argument], dtype=object), self._limbs)[0]
        if not isinstance(argument, np.ndarray):
            return argument
        if argument.dtype == object:
            return packed.pack(argument, self._limbs)
        return jit.canonical(argument)

    def matmul(self, left: Array, right: Array) -> Array:
        """The product, formed from only those rows and columns that add something to it."""
        if left.ndim != 2 or right.ndim != 2 or left.size * right.shape[1] < _SMALL_PRODUCT:
            return left @ right
        left_nonzero = left.astype(bool)
        right_nonzero = right.astype(bool)
        inner = np.flatnonzero(left_nonzero.any(axis=0) & right_nonzero.any(axis=1))
        rows = np.flatnonzero(left_nonzero[:, inner].any(axis=1))
        columns = np.flatnonzero(right_nonzero[inner].any(axis=0))
        product = self.zeros((len(left), right.shape[1]))
        if len(inner):
            used = np.ix_(rows, inner)
            product[np.ix_(rows, columns)] = self._product(
                left[used], right[np.ix_(inner, columns)], left_nonzero[used]
            )
        return product

    def _product(self, left: Array, right: Array, left_nonzero: Array) -> Array:
        """left @ right in the quickest way, where neither has a row or a column of zeros."""
        inner, columns = right.shape
        nonzeros = int(left_nonzero.sum())
        size = len(left) * columns
        multiplications = nonzeros * columns
        packing_pays = multiplications > _PACKING_COST * (left.size + right.size + size)
        if packing_pays and self._limbs <= packed.MOST_LIMBS:
            flat = packed.zeros(size, self._limbs)
            work = 2 * multiplications  # each comes with a sum
            status = self._run_compiled(_multiply, work, [left, right, inner, columns], [flat])
            if status is not None:
                return packed.unpack(flat).reshape(-1, columns)
        # Skipping zeros row by row costs twice as much for each entry as a dense product.
        dense_advantage = 2 * (_KRONECKER_GAIN if columns >= _KRONECKER_SIDE else 1)
        if nonzeros * dense_advantage < left.size:
            rows = [row[used] @ right[used] for row, used in zip(left, left_nonzero, strict=True)]
            return np.array(rows, dtype=object)
        if min(len(left), inner, columns) >= _KRONECKER_SIDE:
            product = kronecker_product(left, right, self.bits)
            if product is not None:
                return product
        return left @ right


@wide_kernel
def _multiply(left: Array, right: Array, inner: int, width: int, product: Array) -> None:
    """product += left @ right, for flat matrices. `right` has `inner` rows and `width` columns."""
    for row in range(len(left) // inner):
        for k in range(inner):
            factor = left[row * inner + k]
            if factor:
                for j in range(width):
                    product[row * width + j] += factor * right[k * width + j]
