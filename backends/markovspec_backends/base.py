"""The interface that solvers are written against."""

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


class Backend(ABC):
    """A number system. Its arrays are numpy arrays, and arithmetic runs inside `context()`."""

    name: str
    dtype: Any = object
    eps: Number  # the relative error of one operation
    zero: Number
    one: Number
    bounded_range = False  # can numbers overflow and underflow?
    cost = 200  # the time of one operation, in compiled float operations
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
        return formulas.lambdify(symbols, expressions, 8 - int(self.log2(self.eps)))

    def array(self, values: Any) -> Array:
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
        """The sum of the values in each of `count` groups."""
        totals = self.zeros(count)
        np.add.at(totals, groups, values)
        return totals

    def storage(self, size: int, work: float) -> Array:
        """Zeros that only kernels with this much work write and read. `fetch` makes numbers of a
        slice of them."""
        return self.zeros(size)

    def fetch(self, stored: Array) -> Array:
        return stored

    def marginal(self, stored: Array, axis: int, weights: Array | None = None) -> Array:
        """The sums of a stored matrix along one axis, with these weights or with ones."""
        weights = self.ones(stored.shape[axis]) if weights is None else weights
        return stored @ weights if axis else weights @ stored

    def is_compiled(self, work: float) -> bool:
        """Will `run` compile a kernel that has this much work to do?"""
        return False

    def run(
        self,
        kernel: Callable[..., Any],
        work: float,
        inputs: Sequence[Any],
        outputs: Sequence[Array],
    ) -> Any:
        """Call `kernel(*inputs, *outputs)`, which writes to `outputs` and does about `work` steps.

        Here it is interpreted, on lists, which Python indexes much faster than arrays.
        """
        lists = [array.tolist() for array in outputs]
        result = kernel(*map(_listed, inputs), *lists)
        for array, values in zip(outputs, lists, strict=True):
            array[:] = np.fromiter(values, dtype=array.dtype, count=len(values))
        return result


def _listed(argument: Any) -> Any:
    """A kernel's argument, with a list for an array or for each array of a named tuple."""
    if isinstance(argument, tuple):
        return type(argument)(*map(_listed, argument))
    return argument.tolist() if isinstance(argument, np.ndarray) else argument
