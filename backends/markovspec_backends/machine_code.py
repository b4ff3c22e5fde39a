"""Machine code for kernels: made by numba, kept in the user's cache folder, linked by llvmlite.

A later process links the stored object file without importing numba, which takes milliseconds
where numba's own cache takes a second. Each file carries a checksum and is replaced whole, so a
cache that is damaged, full or read-only costs a compilation and nothing else.

The code is a C function of one array of 64-bit words. A number takes one word, an array two (its
address and its length), and a named tuple those of its fields.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar

from .imports import lazy_import

# The types of arguments: "int", "float", "bool", the name of an array's dtype, or a named tuple
# class followed by the types of its fields. A packed number is "wide" and its count of limbs, and
# an array of them is "wides" and that count.
Signature = tuple[Any, ...]
Kernel = Callable[..., Any]
Marked = TypeVar("Marked", bound=Kernel)

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)  # it releases the GIL
# Kernels allocate nothing, so they need no reference counts, which cost more than a short loop.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_CHECKSUM = 32  # bytes
_kernels: set[Kernel] = set()
_registered: set[Kernel] = set()  # with numba
_linked: list[object] = []  # code is unloaded when its owner is collected
wide_kernels: set[Kernel] = set()


def wide_kernel(function: Marked) -> Marked:
    """Mark a kernel that may also be compiled for numbers of many digits."""
    wide_kernels.add(function)
    return kernel(function)


def kernel(function: Marked) -> Marked:
    """Mark a function that may be compiled, or be called by one that is."""
    _kernels.add(function)
    return function


@kernel
def add_multiple(into: Any, at: int, source: Any, start: int, width: int, factor: Any) -> None:
    """For kernels: add `factor` times a stretch of `source` to a stretch of `into`."""
    for j in range(width):
        into[at + j] += factor * source[start + j]


@kernel
def add_four(
    rows: Any, at: int, start: int, stride: int, width: int, a: Any, b: Any, c: Any, d: Any
) -> None:
    """For kernels: add multiples of four stretches of `rows`, which are `stride` apart, to one."""
    for j in range(width):
        first = a * rows[start + j] + b * rows[start + stride + j]
        rows[at + j] += first + c * rows[start + 2 * stride + j] + d * rows[start + 3 * stride + j]


def cache_folder() -> Path:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(chosen) / "markovspec"
    with lazy_import:
        import platformdirs
    return Path(platformdirs.user_cache_dir("markovspec"))


@functools.cache
def _llvm() -> tuple[Any, Any, Any]:
    """llvmlite, a code generator for this processor, and a linker."""
    with lazy_import:
        import llvmlite.binding as llvm
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        *_processor(llvm), opt=3, reloc="pic", codemodel="small", jit=True
    )
    return llvm, machine, llvm.create_lljit_compiler(suppress_errors=True)


def _processor(llvm: Any) -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features of every processor
        return llvm.get_host_cpu_name(), ""


def _called(function: Kernel) -> Iterator[Kernel]:
    """`function`, and the kernels that it calls."""
    yield function
    for name in function.__code__.co_names:
        if callable(other := function.__globals__.get(name)) and other in _kernels:
            yield from _called(other)


def _cache_file(function: Kernel, signature: Signature) -> Path:
    """A file whose name changes with all that the machine code depends on."""
    llvm = _llvm()[0]
    facts: list[Any] = [sys.version, llvm.llvm_version_info, _processor(llvm)]
    facts += [[(kind, getattr(kind[0], "_fields", "")) for kind in signature]]
    if "wide" in repr(signature):
        facts.append(Path(__file__).with_name("wide_type.py").read_bytes())
    for part in (*_called(function), _compile, _unpacker):
        constants = [part.__globals__.get(name) for name in part.__code__.co_names]
        facts += [*_code(part.__code__), [x for x in constants if isinstance(x, int | float)]]
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:24]
    return cache_folder() / f"{function.__name__.strip('_')}-{digest}.o"


def _code(code: CodeType) -> Iterator[object]:
    yield code.co_code, code.co_names
    for constant in code.co_consts:
        yield from _code(constant) if isinstance(constant, CodeType) else [constant]


def _link(content: bytes) -> Kernel:
    """The function in an object file, whose first line names it."""
    llvm, _, linker = _llvm()
    name, _, image = content.partition(b"\n")
    builder = llvm.JITLibraryBuilder().add_object_img(image).add_current_process()
    _linked.append(library := builder.export_symbol(name.decode()).link(linker, f"k{len(_linked)}"))
    return _PROTOTYPE(library[name.decode()])


def stored(function: Kernel, signature: Signature) -> Kernel | None:
    """The machine code from the cache, if a sound copy is there."""
    with contextlib.suppress(OSError, RuntimeError):
        data = _cache_file(function, signature).read_bytes()
        if hashlib.sha256(data[_CHECKSUM:]).digest() == data[:_CHECKSUM]:
            return _link(data[_CHECKSUM:])
    return None


def build(function: Kernel, signature: Signature) -> Kernel:
    """Compile a kernel, and keep its machine code for later processes if that can be done."""
    compiled = _compile(function, signature)
    _linked.append(compiled)
    with contextlib.suppress(OSError, RuntimeError):
        llvm, machine, _ = _llvm()
        image = machine.emit_object(llvm.parse_assembly(compiled.inspect_llvm()))
        _link(content := compiled.native_name.encode() + b"\n" + image)  # can it stand alone?
        path = _cache_file(function, signature)
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            (draft := Path(folder, path.name)).write_bytes(
                hashlib.sha256(content).digest() + content
            )
            draft.replace(path)
    return _PROTOTYPE(compiled.address)


def _compile(function: Kernel, signature: Signature) -> Any:
    with lazy_import:
        import numba
        import numpy as np
        from numba.extending import overload, register_jitable

    def vectorized(into: Any, at: int, source: Any, start: int, width: int, factor: Any) -> None:
        # Unsigned indices spare the test for a negative one, which keeps the loop from SIMD.
        left, right = np.uint64(at), np.uint64(start)
        for j in range(np.uint64(width)):
            into[left + j] += factor * source[right + j]

    def four(
        rows: Any, at: int, start: int, stride: int, width: int, a: Any, b: Any, c: Any, d: Any
    ) -> None:
        own, p, step = np.uint64(at), np.uint64(start), np.uint64(stride)
        q, r, s = p + step, p + step + step, p + step + step + step
        for j in range(np.uint64(width)):
            rows[own + j] = (
                rows[own + j]
                + a * rows[p + j]
                + b * rows[q + j]
                + c * rows[r + j]
                + d * rows[s + j]
            )

    for part in set(_called(function)) - _registered:
        if part is add_multiple:
            overload(part, _OPTIONS, strict=False)(lambda *_: vectorized)
        elif part is add_four:
            overload(part, _OPTIONS | {"fastmath": {"contract"}}, strict=False)(lambda *_: four)
        else:
            register_jitable(forceinline=True, **_OPTIONS)(part)
        _registered.add(part)
    unpack = _unpacker(signature)

    def answering(words: Any) -> int:
        return function(*unpack(words))

    def silent(words: Any) -> int:
        function(*unpack(words))
        return 0

    entry = silent if function.__annotations__["return"] in (None, "None") else answering
    return numba.cfunc(numba.int64(numba.types.CPointer(numba.int64)), **_OPTIONS)(entry)


def _unpacker(signature: Signature) -> Any:
    """A numba function from the words to the tuple of arguments."""
    with lazy_import:
        import numba
        from numba import types
        from numba.core import cgutils
        from numba.extending import intrinsic

    def typed(kind: Any) -> Any:
        if isinstance(kind, tuple):
            return types.BaseTuple.from_types([typed(field) for field in kind[1:]], kind[0])
        if kind.startswith("wide"):
            with lazy_import:
                from .wide_type import Wide

            wide = Wide(int(kind.lstrip("wides")))
            return types.Array(wide, 1, "C") if kind.startswith("wides") else wide
        scalars = {"int": types.int64, "float": types.float64, "bool": types.boolean}
        return scalars.get(kind) or types.Array(getattr(numba, kind), 1, "C")

    def read(context: Any, builder: Any, kind: Any, words: Iterator[Any]) -> Any:
        if isinstance(kind, types.BaseTuple):
            fields = [read(context, builder, field, words) for field in kind]
            return context.make_tuple(builder, kind, fields)
        own = context.get_value_type(kind)
        if hasattr(kind, "limbs"):
            return cgutils.pack_array(builder, [next(words) for _ in range(own.count)])
        if not isinstance(kind, types.Array):
            return (builder.trunc if kind == types.boolean else builder.bitcast)(next(words), own)
        array = context.make_array(kind)(context, builder)
        size = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
        data = builder.inttoptr(next(words), array.data.type)
        shape = {"shape": [next(words)], "strides": [size], "itemsize": size}
        context.populate_array(array, data=data, meminfo=None, **shape)
        return array._getvalue()

    arguments = types.Tuple([typed(kind) for kind in signature])

    def generate(context: Any, builder: Any, _: Any, given: Iterable[Any]) -> Any:
        (pointer,) = given
        places = (context.get_constant(types.intp, place) for place in range(1 << 16))
        words = (builder.load(builder.gep(pointer, [place])) for place in places)
        return read(context, builder, arguments, words)

    return intrinsic(lambda _, words: (arguments(words), generate))
