"""Says where the machine code of a kernel is kept between processes, and under which name.

The folder is the user's cache folder, or NUMBA_CACHE_DIR if that is set. It is never inside the
installed package, which may be read-only. A name holds a digest of all that the code was made from,
so changed code gets a new name, and nothing is ever stale.

The digest takes a kernel's bytecode, since that is what numba compiles: its source file may have
been replaced since it was imported. Another Python thus gives other names, and compiles once more.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

from ..imports import lazy_import
from ..kernels import Kernel, with_callees
from .calls import Signature

_DIGEST_LENGTH = 24  # hexadecimal digits


def cache_folder() -> Path:
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return Path(chosen) / "markovspec"
    with lazy_import:
        import platformdirs
    return Path(platformdirs.user_cache_dir("markovspec"))


def cache_path(function: Kernel, signature: Signature, suffix: str, target: object = None) -> Path:
    """The path for a kernel with these types of arguments. `target` describes the processor."""
    facts: list[object] = [sys.version, target, _compiler_digest(), _with_fields(signature)]
    for part in with_callees(function):
        outer_values = [part.__globals__.get(name) for name in part.__code__.co_names]
        facts += _bytecode(part.__code__)
        facts.append([value for value in outer_values if isinstance(value, int | float)])
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:_DIGEST_LENGTH]
    return cache_folder() / f"{function.__name__.strip('_')}-{digest}{suffix}"


@functools.cache
def _compiler_digest() -> str:
    """Of the files that decide what code a kernel becomes."""
    here = Path(__file__).parent
    files = [here / "compiler.py", here / "wide_type.py", here.parent / "packed.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _with_fields(signature: Signature) -> list[object]:
    """The signature, with the names of the fields of each named tuple, whose order matters."""
    return [
        (kind[0], getattr(kind[0], "_fields", ()), _with_fields(kind[1:]))
        if isinstance(kind, tuple)
        else kind
        for kind in signature
    ]


def _bytecode(code: CodeType) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _bytecode(constant)
        else:
            yield constant
