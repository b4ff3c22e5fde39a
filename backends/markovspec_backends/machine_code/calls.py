"""Passes the arguments of a kernel, an inner loop of a solver, to its machine code.

A compiled kernel is a C function of one array of 64-bit *words*, so that ctypes can call it without
numba. The arguments are laid out in order:

| argument | words | its type in a `Signature` |
| --- | --- | --- |
| an integer, a truth value, a float | one | "int", "bool", "float" |
| a flat array | its address and its length | its dtype, as "float64" |
| a number of 3 limbs (see `packed.py`) | its own 4 | "wide3" |
| an array of such numbers | its address and its length | "wides3" |
| a named tuple | those of its fields | a tuple: its class, then its fields' types |

`compiler.py` writes the code that reads the words back.
"""

import ctypes
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..base import Array
from ..packed import is_packed, limbs_of

Signature = tuple[Any, ...]

_DTYPE_NAMES = {code: np.dtype(code).name for code in "dDilqI"}  # dtype.name is slow
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)  # a call releases the GIL


def _address(array: Array) -> int:
    """Where the data of a contiguous array begin."""
    if array.size and array.flags.writeable:  # three times as fast, which small models notice
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


class Call:
    """The `arguments` of one call, their `signature`, and their `words()`."""

    __slots__ = ("_formats", "_values", "arguments", "signature")

    def __init__(self, arguments: Sequence[Any]) -> None:
        self.arguments = arguments
        self._values: list[Any] = []
        self._formats: list[str] = []  # the codes of the module `struct` for those values
        self.signature = self._lay_out(arguments)

    def words(self) -> bytes:
        return struct.pack("".join(self._formats), *self._values)

    def _lay_out(self, arguments: Sequence[Any]) -> Signature:
        """Append the words of these arguments, and return their types."""
        values = self._values
        formats = self._formats
        types: list[Any] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                if argument.ndim != 1 or not argument.flags.c_contiguous:
                    raise TypeError("a kernel takes flat, contiguous arrays")
                if is_packed(argument):
                    types.append(f"wides{limbs_of(argument)}")
                else:
                    types.append(_DTYPE_NAMES[argument.dtype.char])
                values += (_address(argument), len(argument))
                formats.append("Qq")
            elif is_packed(argument):
                types.append(f"wide{limbs_of(argument)}")
                values.append(argument.tobytes())
                formats.append(f"{argument.itemsize}s")
            elif isinstance(argument, tuple):
                types.append((type(argument), *self._lay_out(argument)))
            elif isinstance(argument, float):
                types.append("float")
                values.append(argument)
                formats.append("d")
            else:
                types.append("bool" if isinstance(argument, bool | np.bool_) else "int")
                values.append(int(argument))
                formats.append("q")
        return tuple(types)


# Runs a kernel, and returns its result, or 0 if it has none. None means that it has not been run.
Code = Callable[[Call], int | None]


def code_at(address: int) -> Code:
    """The compiled kernel whose C function is at this address."""
    c_function = _C_FUNCTION(address)
    return lambda call: c_function(call.words())


def has_wide_numbers(signature: Signature) -> bool:
    """Is some argument a number of many digits, or an array of them?"""
    return any(
        has_wide_numbers(kind[1:]) if isinstance(kind, tuple) else kind.startswith("wide")
        for kind in signature
    )
