"""Any number of digits: gmpy2 does the arithmetic, and users get mpmath numbers."""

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
from .kronecker import kronecker_product
from .machine_code import wide_kernel, wide_kernels

GUARD_DIGITS = 15
STEP_COST = 2  # an interpreted step with these numbers, in steps with floats


class Multiprecision(Backend):
    def __init__(self, digits: int) -> None:
        self.digits = digits
        self.name = f"mpmath, {digits} digits"
        self.bits = math.ceil((digits + GUARD_DIGITS) * math.log2(10))
        self.zero, self.one = mpfr(0, self.bits), mpfr(1, self.bits)
        self.eps = gmpy2.mul_2exp(mpfr(1), -self.bits)
        self.cost = 200 * max(1, self.bits // 500)
        self.itemsize = 100 + self.bits // 8
        self._limbs = (
            self.bits + 8 + 63
        ) // 64  # packed numbers are cut off, so they need spare bits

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

    def storage(self, size: int, work: float) -> Array:
        return packed.zeros(size, self._limbs) if self.is_compiled(work) else self.zeros(size)

    def fetch(self, stored: Array) -> Array:
        return packed.unpack(stored).reshape(stored.shape) if packed.is_packed(stored) else stored

    def marginal(self, stored: Array, axis: int, weights: Array | None = None) -> Array:
        (rows, columns), flat = stored.shape, stored.ravel()
        weights = self.ones(stored.shape[axis]) if weights is None else weights
        factors = [flat, weights, columns, 1] if axis else [weights, flat, rows, columns]
        self.run(_multiply, 4 * stored.size, factors, [sums := self.zeros(stored.shape[1 - axis])])
        return sums

    def is_compiled(self, work: float) -> bool:
        return (
            self._limbs <= packed.MOST_LIMBS
            and jit.pays(STEP_COST * work)
            and packed.is_supported()
        )

    def _packed(self, argument: Any) -> Any:
        if isinstance(argument, tuple):
            return type(argument)(*map(self._packed, argument))
        if type(argument) is mpfr:
            return packed.pack(np.array([argument], dtype=object), self._limbs)[0]
        if isinstance(argument, np.ndarray):
            return (
                packed.pack(argument, self._limbs)
                if argument.dtype == object
                else jit.canonical(argument)
            )
        return argument

    def _compiled(
        self, kernel: Any, work: float, inputs: Sequence[Any], outputs: Sequence[Array]
    ) -> int | None:
        """The result of the kernel as machine code; None if it is to be interpreted."""
        if kernel not in wide_kernels:
            return None
        if not self.is_compiled(work):
            jit.spend(kernel, STEP_COST * work)
            return None
        try:
            given = list(map(self._packed, inputs))
            own = [self._packed(x) if x.dtype == object else x for x in outputs]
        except OverflowError:
            return None
        result = jit.run(kernel, STEP_COST * work, [*given, *own])
        for array, written in zip(outputs, own, strict=True):
            if result is not None and written is not array:
                array[:] = packed.unpack(written)
        return result

    def run(
        self,
        kernel: Callable[..., Any],
        work: float,
        inputs: Sequence[Any],
        outputs: Sequence[Array],
    ) -> Any:
        if (result := self._compiled(kernel, work, inputs, outputs)) is not None:
            return result
        own = list(map(self.fetch, outputs))
        result = super().run(kernel, work, list(map(self.fetch, inputs)), own)
        for array, written in zip(outputs, own, strict=True):
            if written is not array:
                array[:] = packed.pack(written, self._limbs)
        return result

    def matmul(self, left: Array, right: Array) -> Array:
        if left.ndim != 2 or right.ndim != 2 or left.size * right.shape[1] < 512:
            return left @ right
        # Blocks from rules are mostly zeros, which cost as much as any other number here.
        used_left, used_right = left.astype(bool), right.astype(bool)
        inner = np.flatnonzero(used_left.any(axis=0) & used_right.any(axis=1))
        rows = np.flatnonzero(used_left[:, inner].any(axis=1))
        columns = np.flatnonzero(used_right[inner].any(axis=0))
        result = self.zeros((len(left), right.shape[1]))
        used = used_left[np.ix_(rows, inner)]
        left, right = left[np.ix_(rows, inner)], right[np.ix_(inner, columns)]
        work, size = int(used.sum()) * len(columns), len(rows) * len(columns)
        if work > 3 * (left.size + right.size + size) and self._limbs <= packed.MOST_LIMBS:
            product = packed.zeros(size, self._limbs)
            if (
                self._compiled(
                    _multiply, 2 * work, [left, right, len(inner), len(columns)], [product]
                )
                is not None
            ):
                result[np.ix_(rows, columns)] = packed.unpack(product).reshape(-1, len(columns))
                return result
        if used.sum() * (2 if len(columns) < 12 else 6) < used.size:
            for row, values, mask in zip(rows, left, used, strict=True):
                result[row, columns] = values[mask] @ right[mask]
        elif len(inner):
            is_large = min(len(rows), len(inner), len(columns)) >= 12
            found = kronecker_product(left, right, self.bits) if is_large else None
            result[np.ix_(rows, columns)] = left @ right if found is None else found
        return result


@wide_kernel
def _multiply(left: Array, right: Array, inner: int, width: int, product: Array) -> None:
    for row in range(len(left) // inner):
        for k in range(inner):
            factor = left[row * inner + k]
            if factor:
                for j in range(width):
                    product[row * width + j] += factor * right[k * width + j]
