"""Compiles a kernel, which is an inner loop of a solver, with numba.

The result has one of two forms. A `dispatcher` is numba's ordinary compiled function. A
`c_function` takes one array of 64-bit words, laid out as `calls.py` describes, and can be called
without numba. For the second, this file generates the code that turns the words back into numbers,
arrays and named tuples. numba is imported only when something is compiled.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..imports import lazy_import
from ..kernels import Kernel, add_four, add_multiple, with_callees
from .calls import Signature

# A division by zero gives infinity, as in numpy. Kernels allocate nothing, so they need no
# reference counts ("_nrt"), which cost more than a short loop.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

_registered: set[Kernel] = set()


def dispatcher(function: Kernel) -> Any:
    """The kernel as `numba.njit` makes it, not yet compiled for any types."""
    with lazy_import:
        import numba

    _register(function)
    return numba.njit(nogil=True, **_OPTIONS)(function)


def c_function(function: Kernel, signature: Signature) -> Any:
    """The kernel as a numba `cfunc` from a pointer to the words to an integer."""
    with lazy_import:
        import numba

    _register(function)
    read_arguments = _argument_reader(signature)

    def with_result(words: Any) -> int:
        return function(*read_arguments(words))

    def without_result(words: Any) -> int:
        function(*read_arguments(words))
        return 0

    returns_nothing = function.__annotations__["return"] in (None, "None")
    c_type = numba.int64(numba.types.CPointer(numba.int64))
    return numba.cfunc(c_type, **_OPTIONS)(without_result if returns_nothing else with_result)


def numba_type(kind: Any) -> Any:
    """numba's type for one entry of a signature."""
    with lazy_import:
        from numba import types

    if isinstance(kind, tuple):
        tuple_class, *fields = kind
        return types.BaseTuple.from_types(list(map(numba_type, fields)), tuple_class)
    if kind.startswith("wide"):
        with lazy_import:
            from .wide_type import Wide

        wide = Wide(limbs=int(kind.lstrip("wides")))
        return types.Array(wide, 1, "C") if kind.startswith("wides") else wide
    scalars = {"int": types.int64, "float": types.float64, "bool": types.boolean}
    return scalars.get(kind) or types.Array(getattr(types, kind), 1, "C")


def _register(function: Kernel) -> None:
    """Let compiled code call the kernel, and those that it calls."""
    with lazy_import:
        from numba.extending import overload, register_jitable

    for part in set(with_callees(function)) - _registered:
        if part is add_multiple:
            overload(part, _OPTIONS, strict=False)(lambda *_: _vectorized_add_multiple)
        elif part is add_four:
            fused = _OPTIONS | {"fastmath": {"contract"}}  # a * x + y in one instruction
            overload(part, fused, strict=False)(lambda *_: _vectorized_add_four)
        else:
            register_jitable(forceinline=True, **_OPTIONS)(part)
        _registered.add(part)


# The next two do what their namesakes in kernels.py do. Their indices are unsigned, which spares
# the test for a negative index. That test would keep the loop from using vector instructions.


def _vectorized_add_multiple(
    into: Any, at: int, source: Any, start: int, width: int, factor: Any
) -> None:
    target = np.uint64(at)
    origin = np.uint64(start)
    for j in range(np.uint64(width)):
        into[target + j] += factor * source[origin + j]


def _vectorized_add_four(
    rows: Any, at: int, start: int, stride: int, width: int, a: Any, b: Any, c: Any, d: Any
) -> None:
    target = np.uint64(at)
    first = np.uint64(start)
    second = first + np.uint64(stride)
    third = second + np.uint64(stride)
    fourth = third + np.uint64(stride)
    for j in range(np.uint64(width)):
        rows[target + j] = (
            rows[target + j]
            + a * rows[first + j]
            + b * rows[second + j]
            + c * rows[third + j]
            + d * rows[fourth + j]
        )


def _argument_reader(signature: Signature) -> Any:
    """A function, for compiled code only, from the pointer to the words to the arguments."""
    with lazy_import:
        from numba import types
        from numba.extending import intrinsic

    arguments_type = types.Tuple(list(map(numba_type, signature)))

    def generate(context: Any, builder: Any, _: Any, operands: Sequence[Any]) -> Any:
        [pointer] = operands
        offsets = (context.get_constant(types.intp, offset) for offset in itertools.count())
        words = (builder.load(builder.gep(pointer, [offset])) for offset in offsets)
        return _read_value(context, builder, arguments_type, words)

    return intrinsic(lambda _, pointer_type: (arguments_type(pointer_type), generate))


def _read_value(context: Any, builder: Any, value_type: Any, words: Iterator[Any]) -> Any:
    """Emit the LLVM instructions that make a value of this numba type from the next words."""
    with lazy_import:
        from numba import types
        from numba.core import cgutils

    if isinstance(value_type, types.BaseTuple):
        fields = [_read_value(context, builder, field, words) for field in value_type]
        return context.make_tuple(builder, value_type, fields)
    if isinstance(value_type, types.Array):
        array = context.make_array(value_type)(context, builder)
        itemsize = context.get_constant(types.intp, value_type.dtype.bitwidth // 8)
        data = builder.inttoptr(next(words), array.data.type)
        length = next(words)
        context.populate_array(
            array, data=data, shape=[length], strides=[itemsize], itemsize=itemsize, meminfo=None
        )
        return array._getvalue()
    llvm_type = context.get_value_type(value_type)
    if hasattr(value_type, "limbs"):  # a number of many digits
        return cgutils.pack_array(builder, [next(words) for _ in range(llvm_type.count)])
    if value_type == types.boolean:
        return builder.trunc(next(words), llvm_type)
    return builder.bitcast(next(words), llvm_type)
