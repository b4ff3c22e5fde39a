"""Makes machine code for kernels, the inner loops of solvers, and keeps it for later processes.

numba compiles a kernel (`compiler.py`). There are two ways to keep the result in the user's cache
folder:

- `linker.py` stores an object file, and links it later without importing numba. This is the quick
  way, and its header has the measurements. It relies on an experimental part of llvmlite.
- `numba_cache.py` uses numba's own cache. This is the plain way. It takes over if the linker fails
  in any way, or if llvmlite has a version that the linker has not been tested with.

Kernels on numbers of many digits (`wide_type.py`) can only be kept in the first way, and are
otherwise compiled in each process. A cache that is damaged, full or read-only costs a compilation,
and nothing else.
"""

import contextlib

from ..kernels import Kernel
from . import compiler, linker, numba_cache
from .calls import Call, Code, Signature, code_at, has_wide_numbers

__all__ = ["Call", "Code", "Signature", "compiled", "from_numba_cache", "linked"]

_loaded: list[object] = []  # numba unloads a C function when its object is collected


def linked(function: Kernel, signature: Signature) -> Code | None:
    """The code from a stored object file; None if there is no sound one, or it does not link."""
    with contextlib.suppress(Exception):
        if linker.is_usable():
            return linker.load(function, signature)
    return None


def from_numba_cache(function: Kernel, signature: Signature) -> Code | None:
    """The code from numba's cache; None if there is no sound copy, or it does not load."""
    with contextlib.suppress(Exception):
        return numba_cache.load(function, signature)
    return None


def compiled(function: Kernel, signature: Signature) -> Code:
    """Compile a kernel, and keep its code for later processes if that can be done."""
    numba_can_cache = not has_wide_numbers(signature)
    if numba_can_cache and not linker.is_usable():
        return numba_cache.compile_and_store(function, signature)
    c_function = compiler.c_function(function, signature)
    _loaded.append(c_function)
    if linker.is_usable():
        linker.store(function, signature, c_function)
    if numba_can_cache and not linker.is_usable():  # it has failed just now
        return numba_cache.compile_and_store(function, signature)
    return code_at(c_function.address)
