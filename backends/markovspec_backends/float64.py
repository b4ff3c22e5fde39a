"""The default number system of the solvers: hardware floats, with about 16 digits.

Arrays are numpy's own, so products of matrices go to BLAS. A solver's inner loops, its *kernels*,
run as machine code once `jit.py` finds that compiling them pays, and are interpreted until then.
Floats overflow and underflow. Solvers test for that, and are then run again in wider numbers.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gmpy2
import numpy as np

from . import jit
from .base import Array, Backend

_CONSTANT_BITS = 96  # rates such as 1 - exp(-x) are worked out in these, and then rounded once


class Float64(Backend):
    name = "float64"
    dtype = np.float64
    eps = 2.0**-53
    zero = 0.0
    one = 1.0
    bounded_range = True
    cost = 1
    itemsize = 8

    def number(self, value: Any) -> float:
        try:
            return float(value)
        except OverflowError:  # an integer or a fraction beyond 1e308
            return np.inf if value > 0 else -np.inf

    def export(self, value: Any) -> float:
        return self.number(value)

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """Overflow gives no warning, since solvers test their results for it."""
        with np.errstate(all="ignore"), gmpy2.context(precision=_CONSTANT_BITS):
            yield

    def array(self, values: Any) -> Array:
        if isinstance(values, np.ndarray) and values.dtype != object:
            return values.astype(np.float64, copy=False)
        if isinstance(values, np.ndarray):
            with contextlib.suppress(OverflowError):
                return values.astype(np.float64)
        return super().array(values)

    def zeros(self, shape: Any) -> Array:
        return np.zeros(shape)

    def sum_by(self, groups: Array, values: Array, count: int) -> Array:
        return np.bincount(groups, values, count).astype(np.float64, copy=False)

    def is_compiled(self, work: float) -> bool:
        return jit.pays(work)

    def run(
        self,
        kernel: Callable[..., Any],
        work: float,
        inputs: Sequence[Any],
        outputs: Sequence[Array],
    ) -> Any:
        inputs = [jit.canonical(x) if type(x) is np.ndarray else x for x in inputs]
        result = jit.run(kernel, work, [*inputs, *outputs])
        if result is None:
            return super().run(kernel, work, inputs, outputs)
        return result
