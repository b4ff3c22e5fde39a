"""Numbers of many digits in plain memory, where machine code can work on them.

A number takes one word for its sign and exponent, and `limbs` words for its mantissa, the lowest
first. The mantissa is a fraction from 1/2 to 1, as in MPFR. All words of the number 0 are zero.
Conversions go through gmpy2's binary format, whose records numpy takes apart all at once.
"""

import functools
from typing import Any

import gmpy2
import numpy as np

from .base import Array

BIAS = 1 << 40  # is added to exponents
MOST_LIMBS = 8  # beyond this, the arithmetic outweighs the interpreter
_MPFR, _FINITE, _NEGATIVE, _SPECIAL, _TINY, _LONG_LIMBS = 4, 1, 2, 4 | 8 | 16, 32, 64


def is_packed(array: Any) -> bool:
    return isinstance(array, np.ndarray | np.void) and array.dtype.kind == "V"


def limbs_of(array: Any) -> int:
    return int(array.dtype.itemsize // 8 - 1)


def zeros(size: int, limbs: int) -> Array:
    return np.zeros(size, f"V{8 * limbs + 8}")


@functools.cache
def _record(limbs: int) -> np.dtype[Any]:
    head = [("kind", "u1"), ("flags", "u1"), ("rounding", "<u2"), ("bits", "<u4"), ("power", "<u4")]
    return np.dtype([*head, ("mantissa", "<u8", (limbs,))])


def pack(values: Array, limbs: int) -> Array:
    """Raises `OverflowError` unless all numbers are finite."""
    with gmpy2.context(precision=64 * limbs):
        texts = list(map(gmpy2.to_binary, (values.ravel() * gmpy2.mpfr(1)).tolist()))
    records = np.array(texts, f"S{_record(limbs).itemsize}").view(_record(limbs))
    flags, power = records["flags"], records["power"].astype(np.int64)
    if (flags & _SPECIAL).any():
        raise OverflowError("a number is not finite")
    words = np.empty((len(records), limbs + 1), dtype=np.uint64)
    words[:, 0] = 2 * (BIAS + np.where(flags & _TINY, -power, power)) + (flags & _NEGATIVE > 0)
    words[:, 1:] = records["mantissa"]
    words[flags & _FINITE == 0] = 0
    return words.view(f"V{8 * limbs + 8}").ravel()


def unpack(packed: Array) -> Array:
    limbs = limbs_of(packed)
    words = np.ascontiguousarray(packed).view(np.uint64).reshape(-1, limbs + 1)
    head, records = words[:, 0].astype(np.int64), np.zeros(len(words), _record(limbs))
    power, is_used = (head >> 1) - BIAS, words[:, -1] != 0
    if np.abs(power[is_used]).max(initial=0) >= 1 << 30:
        raise OverflowError("a number is beyond the range of MPFR")
    records["kind"], records["bits"], records["mantissa"] = _MPFR, 64 * limbs, words[:, 1:]
    records["flags"] = is_used * (
        _FINITE | _LONG_LIMBS | _NEGATIVE * (head & 1) | _TINY * (power < 0)
    )
    records["power"] = np.abs(power) * is_used
    texts = records.view(f"V{records.itemsize}").tolist()
    return np.fromiter(map(gmpy2.from_binary, texts), object, len(texts))


@functools.cache
def is_supported() -> bool:
    """Is gmpy2's format the one that is assumed here? It is not with limbs of 32 bits."""
    samples = np.array([gmpy2.mpfr(x) for x in (0, -0.75, 1e-30, 3e40)], dtype=object)
    try:
        words = pack(samples, 2)
        is_laid_out = words.view(np.uint64)[3:6].tolist() == [2 * BIAS + 1, 0, 3 << 62]
        return is_laid_out and unpack(words).tolist() == samples.tolist()
    except (OverflowError, TypeError, ValueError):
        return False
