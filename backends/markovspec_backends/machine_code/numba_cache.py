"""Keeps a compiled kernel in numba's own cache. This is the fallback for `linker.py`.

A kernel, which is an inner loop of a solver, is compiled by `numba.njit(cache=True)`. Left to
itself, numba would write beside the package's source, miss a change in a function that the kernel
calls, and load a damaged file. So each kernel gets a folder of its own in the user's cache, named
after all the code in it. A checksum of that folder is written last, and tested before numba reads
anything. If processes race, or the folder cannot be written, the kernel is simply compiled again.
"""

import contextlib
import hashlib
import shutil
from pathlib import Path
from typing import Any

from ..imports import lazy_import
from ..kernels import Kernel
from . import compiler
from .cache_names import cache_path
from .calls import Call, Code, Signature

_CHECKSUM_FILE = "checksum"


def load(function: Kernel, signature: Signature) -> Code | None:
    """The machine code from the cache; None unless a sound copy is there."""
    folder = cache_path(function, signature, ".numba")
    checksum_file = folder / _CHECKSUM_FILE
    if checksum_file.is_file() and checksum_file.read_bytes() == _checksum(folder):
        return _compile_with_cache(function, signature, folder)
    return None


def compile_and_store(function: Kernel, signature: Signature) -> Code:
    """Compile a kernel, and keep its code for later processes if that can be done."""
    with contextlib.suppress(Exception):  # a fault that is not the cache's shows again below
        folder = cache_path(function, signature, ".numba")
        shutil.rmtree(folder, ignore_errors=True)
        return _compile_with_cache(function, signature, folder)
    return _code_of(compiler.dispatcher(function), signature)


def _compile_with_cache(function: Kernel, signature: Signature, folder: Path) -> Code:
    """Let numba load the kernel from this folder, or else compile it and store it there."""
    with lazy_import:
        import numba

    folder.mkdir(parents=True, exist_ok=True)
    dispatcher = compiler.dispatcher(function)
    usual_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = usual_folder
    if not Path(dispatcher.stats.cache_path).is_relative_to(folder):
        raise PermissionError("numba cannot write to the folder, and has chosen another")
    code = _code_of(dispatcher, signature)
    if dispatcher.stats.cache_misses:
        with contextlib.suppress(OSError):
            (folder / _CHECKSUM_FILE).write_bytes(_checksum(folder))
    return code


def _checksum(folder: Path) -> bytes:
    """Of numba's index files (.nbi) and files of code (.nbc)."""
    files = sorted(folder.rglob("*.nb[ic]"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _code_of(dispatcher: Any, signature: Signature) -> Code:
    """Compile for this signature, and for no other."""
    dispatcher.compile(tuple(map(compiler.numba_type, signature)))
    dispatcher.disable_compile()

    def code(call: Call) -> int | None:
        try:
            return int(dispatcher(*call.arguments) or 0)
        except TypeError:  # to numba, a read-only array is of another type; nothing has been run
            return None

    return code
