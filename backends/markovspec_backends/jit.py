"""Decides when a kernel is run as machine code, and calls it.

A kernel is a function of plain loops over flat arrays. It allocates nothing, and returns an
integer, a truth value or nothing. It runs compiled on floats and on packed numbers of many
digits, and interpreted on lists of any numbers.
"""

import functools
import importlib.util
import struct
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import machine_code
from .base import Array
from .machine_code import Kernel, Signature
from .packed import is_packed, limbs_of

# Interpreted steps that take about as long as: loading llvmlite; loading numba and compiling a
# first kernel; compiling one more.
_LINKING, _STARTING, _COMPILING = 100_000, 4_000_000, 1_000_000

_spent: dict[Kernel, float] = {}  # interpreted steps
_ready: dict[tuple[Kernel, Signature], Kernel] = {}
_not_stored: set[tuple[Kernel, Signature]] = set()
_lock = threading.Lock()


@functools.cache
def _available() -> bool:
    return importlib.util.find_spec("numba") is not None


def _worth(work: float) -> float:
    """Work that is already done counts twice, since it is a sign of more to come."""
    return 2 * sum(list(_spent.values())) + work


def pays(work: float) -> bool:
    """Would a kernel with this much work probably run as machine code?"""
    return _available() and _worth(work) > (_STARTING if _not_stored else _LINKING) * (not _ready)


def run(function: Kernel, work: float, arguments: Sequence[Any]) -> int | None:
    """The result of the kernel as machine code; None if it should be interpreted this time."""
    if pays(work):
        words: list[Any] = []
        layout: list[str] = []
        key = function, _flatten(arguments, words, layout)
        if code := _ready.get(key) or _prepare(key, work):
            return code(struct.pack("".join(layout), *words))
    spend(function, work)
    return None


def spend(function: Kernel, work: float) -> None:
    """Note work that is interpreted without `run` having been asked."""
    _spent[function] = _spent.get(function, 0) + work


def _prepare(key: tuple[Kernel, Signature], work: float) -> Kernel | None:
    with _lock:
        if key not in _ready and key not in _not_stored:
            if code := machine_code.stored(*key):
                _ready[key] = code
            else:
                _not_stored.add(key)
        own = 2 * _spent.get(key[0], 0) + work
        if key not in _ready and own > _COMPILING and _worth(work) > _STARTING:
            _ready[key] = machine_code.build(*key)
        return _ready.get(key)


def _flatten(arguments: Sequence[Any], words: list[Any], layout: list[str]) -> Signature:
    """The types of the arguments. Their words, and the `struct` codes of those, are appended."""
    kinds: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if argument.ndim != 1 or not argument.flags.c_contiguous:
                raise TypeError("a kernel takes flat, contiguous arrays")
            kinds.append(
                f"wides{limbs_of(argument)}"
                if is_packed(argument)
                else _DTYPES[argument.dtype.char]
            )
            words += argument.ctypes.data, len(argument)
            layout.append("Qq")
        elif is_packed(argument):
            kinds.append(f"wide{limbs_of(argument)}")
            words.append(argument.tobytes())
            layout.append(f"{argument.itemsize}s")
        elif isinstance(argument, tuple):
            kinds.append((type(argument), *_flatten(argument, words, layout)))
        else:
            is_float = isinstance(argument, float)
            is_truth = isinstance(argument, bool | np.bool_)
            kinds.append("float" if is_float else "bool" if is_truth else "int")
            words.append(argument if is_float else int(argument))
            layout.append("d" if is_float else "q")
    return tuple(kinds)


_DTYPES = {code: np.dtype(code).name for code in "dDilqI"}


def canonical(array: Array) -> Array:
    """One memory layout and one signed integer type, so that a kernel is compiled only once."""
    return np.ascontiguousarray(array, np.int64 if array.dtype.kind in "ib" else array.dtype)
