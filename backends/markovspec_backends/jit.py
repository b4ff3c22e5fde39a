"""Decides when a kernel, which is an inner loop of a solver, is run as machine code.

Machine code is about a hundred times faster than Python, but compiling takes seconds, and even
loading stored code takes a while. A small model is solved sooner without either. So this is the
rent-or-buy problem: a kernel is interpreted until the work that has been interpreted, and the work
at hand, would have paid for the code. *Work* is counted in interpreted steps of an inner loop.

The code comes from `machine_code`. Where there is none, because numba is not installed, is turned
off by NUMBA_DISABLE_JIT or fails, kernels are interpreted. The answers are the same either way.
"""

from __future__ import annotations

import functools
import importlib.util
import os
import threading
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .base import Array
from .imports import lazy_import
from .kernels import Kernel

if TYPE_CHECKING:
    from .machine_code import Code

# The work that takes about as long as each of these:
_LINKING = 200_000  # loading llvmlite, and linking the stored code of a few kernels
_STARTING = 4_000_000  # loading numba, and compiling a first kernel
_COMPILING = 1_000_000  # compiling one more kernel

Variant = tuple[Kernel, tuple[Any, ...]]  # a kernel, with the types of its arguments

_interpreted_work: dict[Kernel, float] = {}
_ready: dict[Variant, Code] = {}
_not_linkable: set[Variant] = set()
_not_in_numba_cache: set[Variant] = set()
_compiler_errors: list[Exception] = []
_lock = threading.Lock()


@functools.cache
def _numba_is_wanted() -> bool:
    """Is numba installed, and not turned off? It is not imported for this."""
    is_disabled = os.environ.get("NUMBA_DISABLE_JIT", "").strip() not in ("", "0")
    return not is_disabled and importlib.util.find_spec("numba") is not None


@functools.cache
def _machine_code() -> ModuleType:
    """The package that makes and loads the code. A small solve never imports it."""
    with lazy_import:
        from . import machine_code
    return machine_code


def _expected_work(work: float) -> float:
    """Work that is already done counts twice, since it is a sign of more to come."""
    return 2 * sum(list(_interpreted_work.values())) + work


def pays(work: float) -> bool:
    """Would a kernel with this much work probably run as machine code?"""
    if _compiler_errors or not _numba_is_wanted():
        return False
    if _ready:  # the price of starting has been paid
        return _expected_work(work) > 0
    return _expected_work(work) > (_STARTING if _not_linkable else _LINKING)


def run(function: Kernel, work: float, arguments: Sequence[Any]) -> int | None:
    """The result of the kernel as machine code; None if it is to be interpreted this time."""
    if pays(work):
        call = _machine_code().Call(arguments)
        variant = (function, call.signature)
        code = _ready.get(variant) or _prepare(variant, work)
        result = code(call) if code else None
        if result is not None:
            return result
    spend(function, work)
    return None


def spend(function: Kernel, work: float) -> None:
    """Note work that is interpreted."""
    _interpreted_work[function] = _interpreted_work.get(function, 0) + work


def _prepare(variant: Variant, work: float) -> Code | None:
    """The machine code, from the cheapest source that has it and pays; or None."""
    with _lock:
        code = _ready.get(variant) or _linked(variant)
        if code is None and _expected_work(work) > _STARTING:
            code = _from_numba_cache(variant) or _compiled(variant, work)
        if code is not None:
            _ready[variant] = code
        return code


def _linked(variant: Variant) -> Code | None:
    code = None if variant in _not_linkable else _machine_code().linked(*variant)
    if code is None:
        _not_linkable.add(variant)
    return code


def _from_numba_cache(variant: Variant) -> Code | None:
    code = None if variant in _not_in_numba_cache else _machine_code().from_numba_cache(*variant)
    if code is None:
        _not_in_numba_cache.add(variant)
    return code


def _compiled(variant: Variant, work: float) -> Code | None:
    function, signature = variant
    if 2 * _interpreted_work.get(function, 0) + work <= _COMPILING:
        return None
    try:
        return _machine_code().compiled(function, signature)
    except MemoryError:
        raise
    except Exception as error:  # such as a numba that does not accept the installed numpy
        _compiler_errors.append(error)
        reason = f"{type(error).__name__}: {error}".partition("\n")[0]
        message = f"numba cannot compile, so large models will be slow. {reason}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return None


def canonical(array: Array) -> Array:
    """One memory layout and one signed integer type, so that a kernel is compiled only once."""
    return np.ascontiguousarray(array, np.int64 if array.dtype.kind in "ib" else array.dtype)
