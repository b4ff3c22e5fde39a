"""`Backend`: the interface of a number system, against which every solver is written.

A solver keeps its rates and probabilities in numpy arrays: of floats, or of objects for numbers of
many digits and for rationals. It gets those arrays from its back end, multiplies matrices by it,
and has it `run` its inner loops, the *kernels*. So one algorithm serves all three number systems.

The methods here are the plain versions, which work on any objects. A subclass says how numbers are
converted, and overrides what it can do faster.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import gmpy2
import numpy as np
from numpy.typing import NDArray

from . import formulas

Array = NDArray[Any]
Number = Any  # a float, or a gmpy2 number; which one depends on the back end

_FORMULA_GUARD_BITS = 8  # so that a formula's value rounds to the nearest number, or next to it


class Backend(ABC):
    """A number system. Its arrays are numpy arrays, and arithmetic runs inside `context()`."""

    name: str  # as a result's report shows it
    dtype: Any = object
    eps: Number  # the relative error of one operation
    zero: Number
    one: Number
    bounded_range = False  # can numbers overflow and underflow?
    cost = 200  # the time of one operation, in compiled operations on floats
    itemsize = 120  # bytes for one number

    @abstractmethod
    def number(self, value: Any) -> Number:
        """Convert an int, a float or a gmpy2 number."""

    @abstractmethod
    def export(self, value: Number) -> Any:
        """A number in the type that users get."""

    def context(self) -> contextlib.AbstractContextManager[Any]:
        """Sets the precision for this thread only."""
        return contextlib.nullcontext()

    def log2(self, value: Number) -> float:
        """The logarithm as a float, also of a number beyond the range of floats."""
        return float(gmpy2.log2(gmpy2.mpfr(value)))

    def lambdify(self, symbols: Sequence[Any], expressions: Sequence[Any]) -> formulas.Evaluator:
        """sympy expressions as one function of exact values, to this number system's accuracy."""
        bits = -int(self.log2(self.eps))
        return formulas.lambdify(symbols, expressions, bits + _FORMULA_GUARD_BITS)

    def array(self, values: Any) -> Array:
        """An array of this system's numbers, from an array or nested lists of any numbers."""
        source = np.asarray(values, dtype=object)
        result = np.empty(source.size, dtype=self.dtype)
        result[:] = [self.number(value) for value in source.ravel().tolist()]
        return result.reshape(source.shape)

    def zeros(self, shape: Any) -> Array:
        result = np.empty(shape, dtype=self.dtype)
        result.fill(self.zero)
        return result

    def ones(self, shape: Any) -> Array:
        result = self.zeros(shape)
        result.fill(self.one)
        return result

    def identity(self, size: int) -> Array:
        result = self.zeros((size, size))
        np.fill_diagonal(result, self.one)
        return result

    def matmul(self, left: Array, right: Array) -> Array:
        return left @ right

    def sum_by(self, groups: Array, values: Array, count: int) -> Array:
        """For each g in range(count), the sum of the values[i] whose groups[i] is g."""
        totals = self.zeros(count)
        np.add.at(totals, groups, values)
        return totals

    def storage(self, size: int, work: float) -> Array:
        """Zeros that only kernels write and read, in the form that suits about `work` steps.

        Their entries need not be numbers that Python can use. `fetch` makes such of a slice.
        """
        return self.zeros(size)

    def fetch(self, stored: Array) -> Array:
        """An ordinary array, from a part of what `storage` returned."""
        return stored

    def marginal(self, stored: Array, axis: int, weights: Array | None = None) -> Array:
        """The sums of a matrix in `storage` along one axis, with these weights or with ones."""
        if weights is None:
            weights = self.ones(stored.shape[axis])
        return stored @ weights if axis else weights @ stored

    def is_compiled(self, work: float) -> bool:
        """Will `run` compile a kernel that has this many steps to do?"""
        return False

    def run(
        self,
        kernel: Callable[..., Any],
        work: float,
        inputs: Sequence[Any],
        outputs: Sequence[Array],
    ) -> Any:
        """Return `kernel(*inputs, *outputs)`, which writes to `outputs` in about `work` steps.

        Here it is interpreted, on lists, which Python indexes much faster than arrays.
        """
        output_lists = [array.tolist() for array in outputs]
        result = kernel(*map(_with_lists, inputs), *output_lists)
        for array, values in zip(outputs, output_lists, strict=True):
            array[:] = np.fromiter(values, dtype=array.dtype, count=len(values))
        return result


def _with_lists(argument: Any) -> Any:
    """A kernel's argument, with a list for an array or for each array of a named tuple."""
    if isinstance(argument, tuple):
        return type(argument)(*map(_with_lists, argument))
    return argument.tolist() if isinstance(argument, np.ndarray) else argument
