"""Puts numbers of many digits into plain memory, where machine code can work on them, and back.

gmpy2 keeps each number as a Python object. A compiled loop needs them side by side in one array. A
*packed* number is (-1)**sign * mantissa * 2**exponent, with 1/2 <= mantissa < 1 as in MPFR, stored
in 64-bit words:

    word 0, the head:      2 * (exponent + BIAS) + sign
    words 1 to `limbs`:    the mantissa, its lowest word first

All words of the number 0 are zero. To numpy, a packed number is one item of raw bytes. Its
arithmetic is in `machine_code/wide_type.py`.

Conversions go through gmpy2's binary format, whose records numpy takes apart all at once. That
format is not promised, so `is_supported` tries it before it is relied on.
"""

import functools
from typing import Any

import gmpy2
import numpy as np

from .base import Array

BIAS = 1 << 40  # keeps heads positive; far above any exponent of MPFR
MOST_LIMBS = 8  # beyond this, the arithmetic outweighs the interpreter, and compiling gains little

_LARGEST_EXPONENT = 1 << 30  # of MPFR, by default
# In gmpy2's binary format: the code of the type, and the bits of the byte of flags.
_MPFR_TYPE = 4
_NONZERO = 1
_NEGATIVE = 2
_UNUSUAL = 4 | 8 | 16  # a record with longer fields, a NaN, or an infinity
_NEGATIVE_EXPONENT = 32
_LIMBS_OF_64_BITS = 64


def is_packed(array: Any) -> bool:
    """Is this an array of packed numbers, or one such number?"""
    return isinstance(array, np.ndarray | np.void) and array.dtype.kind == "V"


def limbs_of(array: Any) -> int:
    """The words in each mantissa."""
    return int(array.dtype.itemsize // 8 - 1)


def zeros(size: int, limbs: int) -> Array:
    return np.zeros(size, _packed_type(limbs))


def _packed_type(limbs: int) -> str:
    return f"V{8 * (limbs + 1)}"


@functools.cache
def _gmpy2_record(limbs: int) -> np.dtype[Any]:
    """The layout of what `gmpy2.to_binary` writes. Its exponent has no sign; a flag has that."""
    return np.dtype(
        [
            ("type", "u1"),
            ("flags", "u1"),
            ("rounding", "<u2"),
            ("precision", "<u4"),
            ("exponent", "<u4"),
            ("mantissa", "<u8", (limbs,)),
        ]
    )


def pack(values: Array, limbs: int) -> Array:
    """The numbers as a flat packed array. Raises `OverflowError` unless all are finite."""
    with gmpy2.context(precision=64 * limbs):
        at_full_length = values.ravel() * gmpy2.mpfr(1)
        binaries = list(map(gmpy2.to_binary, at_full_length.tolist()))
    layout = _gmpy2_record(limbs)
    records = np.array(binaries, f"S{layout.itemsize}").view(layout)
    flags = records["flags"]
    if (flags & _UNUSUAL).any():
        raise OverflowError("a number is not finite")
    sizes = records["exponent"].astype(np.int64)
    exponents = np.where(flags & _NEGATIVE_EXPONENT, -sizes, sizes)
    words = np.empty((len(records), limbs + 1), dtype=np.uint64)
    words[:, 0] = 2 * (BIAS + exponents) + (flags & _NEGATIVE > 0)
    words[:, 1:] = records["mantissa"]
    words[flags & _NONZERO == 0] = 0
    return words.view(_packed_type(limbs)).ravel()


def unpack(packed: Array) -> Array:
    """Packed numbers as a flat array of gmpy2's."""
    limbs = limbs_of(packed)
    words = np.ascontiguousarray(packed).view(np.uint64).reshape(-1, limbs + 1)
    heads = words[:, 0].astype(np.int64)
    exponents = (heads >> 1) - BIAS
    is_nonzero = words[:, -1] != 0
    if np.abs(exponents[is_nonzero]).max(initial=0) >= _LARGEST_EXPONENT:
        raise OverflowError("a number is beyond the range of MPFR")
    signs = _NEGATIVE * (heads & 1) | _NEGATIVE_EXPONENT * (exponents < 0)
    records = np.zeros(len(words), _gmpy2_record(limbs))
    records["type"] = _MPFR_TYPE
    records["flags"] = is_nonzero * (_NONZERO | _LIMBS_OF_64_BITS | signs)
    records["precision"] = 64 * limbs
    records["exponent"] = np.abs(exponents) * is_nonzero
    records["mantissa"] = words[:, 1:]
    binaries = records.view(f"V{records.itemsize}").tolist()
    return np.fromiter(map(gmpy2.from_binary, binaries), object, len(binaries))


@functools.cache
def is_supported() -> bool:
    """Is gmpy2's format the one that is assumed here? It is not with limbs of 32 bits."""
    samples = np.array([gmpy2.mpfr(x) for x in (0, -0.75, 1e-30, 3e40)], dtype=object)
    minus_three_quarters = [2 * BIAS + 1, 0, 3 << 62]
    try:
        packed = pack(samples, 2)
        is_laid_out = packed[1:2].view(np.uint64).tolist() == minus_three_quarters
        return is_laid_out and unpack(packed).tolist() == samples.tolist()
    except (OverflowError, TypeError, ValueError):
        return False
