"""Keeps a compiled kernel as an object file, and links it in a later process without numba.

numba has a cache of its own, but to read that, a process must load numba and its type system. That
takes longer than most solves. These are the processor seconds of a whole `markovspec solve`, with
full caches, as medians on a shared 2-core AMD EPYC with numba 0.68:

    model                          this linker    numba's cache
    mmck_retrial                       0.8             1.8
    mmck_retrial, c = K = 500          1.3             1.9

That is why this file stays, although llvmlite calls its interface to LLVM's ORC linker
experimental. It is used only with the versions of llvmlite that it has been tested with, and not
again after its first failure. `numba_cache.py` then takes over.

A stored file is a SHA-256 checksum, a line with the name of the C function, and the object code. It
is written under another name and then renamed, so processes may share the cache.
"""

import contextlib
import functools
import hashlib
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from ..imports import lazy_import
from ..kernels import Kernel
from .cache_names import cache_path
from .calls import Code, Signature, code_at

# Raise the second when tests/backends passes with a newer llvmlite.
OLDEST_LLVMLITE = (0, 43)
NEWEST_LLVMLITE = (0, 50)

_CHECKSUM_BYTES = 32
_libraries: list[object] = []  # code is unloaded when its library is collected
_failures: list[Exception] = []


class _Toolchain(NamedTuple):
    llvm: Any  # the module llvmlite.binding
    processor: tuple[str, str]  # its name and its features
    code_generator: Any
    linker: Any


def is_usable() -> bool:
    """Is llvmlite of a known version, and has nothing failed in this process?"""
    with lazy_import:
        import llvmlite

    version = tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2]))
    return OLDEST_LLVMLITE <= version <= NEWEST_LLVMLITE and not _failures


def load(function: Kernel, signature: Signature) -> Code | None:
    """The machine code from the cache; None unless a sound copy is there, and links."""
    try:
        stored = _object_path(function, signature).read_bytes()
        content = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() == stored[:_CHECKSUM_BYTES]:
            return _link(content)
    except FileNotFoundError:
        pass
    except Exception as error:
        _note_failure(error)
    return None


def store(function: Kernel, signature: Signature, c_function: Any) -> None:
    """Keep a C function of numba's for later processes, if that can be done."""
    try:
        toolchain = _toolchain()
        module = toolchain.llvm.parse_assembly(c_function.inspect_llvm())
        image = toolchain.code_generator.emit_object(module)
        content = c_function.native_name.encode() + b"\n" + image
        _link(content)  # shows that it needs nothing of numba's
        with contextlib.suppress(OSError):  # the cache is full or read-only
            _write(_object_path(function, signature), hashlib.sha256(content).digest() + content)
    except Exception as error:
        _note_failure(error)


def _note_failure(error: Exception) -> None:
    """Give up the linker, unless the fault is that of the cache folder."""
    if not isinstance(error, OSError):
        _failures.append(error)


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(content)
        draft.replace(path)


def _object_path(function: Kernel, signature: Signature) -> Path:
    toolchain = _toolchain()
    target = (toolchain.llvm.llvm_version_info, toolchain.processor)
    return cache_path(function, signature, ".o", target)


def _link(content: bytes) -> Code:
    """The function in an object file, whose first line names it."""
    toolchain = _toolchain()
    first_line, _, image = content.partition(b"\n")
    name = first_line.decode()
    builder = toolchain.llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
    library = builder.export_symbol(name).link(toolchain.linker, f"kernel{len(_libraries)}")
    _libraries.append(library)
    return code_at(library[name])


@functools.cache
def _toolchain() -> _Toolchain:
    with lazy_import:
        import llvmlite.binding as llvm
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        features = ""
    processor = (llvm.get_host_cpu_name(), features)
    code_generator = llvm.Target.from_default_triple().create_target_machine(
        *processor, opt=3, reloc="pic", codemodel="small", jit=True
    )
    linker = llvm.create_lljit_compiler(suppress_errors=True)
    return _Toolchain(llvm, processor, code_generator, linker)
