"""Compiles kernels with numba, but only once the work pays for loading it.

A kernel is a function of plain loops over flat arrays that allocates nothing. It runs compiled on
floats, and interpreted on lists of any other numbers.
"""

from __future__ import annotations

import functools
import importlib.util
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .base import Array

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Steps that the interpreter takes in about half the time that loading numba takes.
_PATIENCE = 4_000_000
# Kernels allocate nothing, so they need no reference counts, which cost more than a short loop.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_interpreted: dict[Callable[..., Any], float] = {}
_compiled: dict[Callable[..., Any], Callable[..., Any]] = {}
_kernels: set[Callable[..., Any]] = set()
_callable_from_kernels: set[Callable[..., Any]] = set()
_lock = threading.Lock()


def kernel(function: Kernel) -> Kernel:
    """Mark a function that may be compiled, or be called by one that is."""
    _kernels.add(function)
    return function


def add_multiple(into: Any, at: int, source: Any, start: int, width: int, factor: Any) -> None:
    """For kernels: add `factor` times a stretch of `source` to a stretch of `into`."""
    for j in range(width):
        into[at + j] += factor * source[start + j]


def _add_multiple_compiled(*_: Any) -> Any:
    def vectorized(into: Any, at: int, source: Any, start: int, width: int, factor: Any) -> None:
        # Unsigned indices spare the test for a negative one, which keeps the loop from SIMD.
        left, right = np.uint64(at), np.uint64(start)
        for j in range(np.uint64(width)):
            into[left + j] += factor * source[right + j]

    return vectorized


@functools.cache
def _available() -> bool:
    return importlib.util.find_spec("numba") is not None


def pays(work: float) -> bool:
    """Work that is already done counts twice, since it is a sign of more to come."""
    return _available() and (bool(_compiled) or 2 * sum(_interpreted.values()) + work > _PATIENCE)


def compiled(function: Callable[..., Any], work: float) -> Callable[..., Any] | None:
    """The compiled kernel, or None if it should be interpreted this time."""
    with _lock:
        if function in _compiled:
            return _compiled[function]
        spent = _interpreted.get(function, 0) + work
        if not pays(work) or spent < _PATIENCE / 1000:
            _interpreted[function] = spent
            return None
        import numba
        from numba.extending import overload, register_jitable

        if not _compiled:
            overload(add_multiple, _OPTIONS, strict=False)(_add_multiple_compiled)
        for helper in _kernels - _callable_from_kernels:
            register_jitable(**_OPTIONS)(helper)
            _callable_from_kernels.add(helper)
        try:
            _compiled[function] = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
        except RuntimeError:  # there is no folder to write a cache to
            _compiled[function] = numba.njit(nogil=True, **_OPTIONS)(function)
        return _compiled[function]


def canonical(array: Array) -> Array:
    dtype = np.int64 if array.dtype.kind in "ib" else array.dtype
    if array.dtype == dtype and array.flags.carray:
        return array
    return np.require(array, dtype, ["C_CONTIGUOUS", "WRITEABLE"])
