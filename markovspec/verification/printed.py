"""Judges a printed number against a more accurate one."""

from __future__ import annotations

import decimal
import numbers
from decimal import ROUND_DOWN, ROUND_HALF_DOWN, ROUND_HALF_UP, Decimal
from typing import Any

from .._display import spell
from .._limits import require
from ..errors import ModelError, shorten


def read_printed(value: Any, name: str) -> Decimal:
    """The number with its printed digits. Only a string keeps zeros at the end."""
    readable = isinstance(value, str | Decimal | numbers.Real) or hasattr(value, "_mpf_")
    try:
        printed = Decimal(str(value).strip().replace("−", "-") if readable else "nan")
    except decimal.InvalidOperation:
        printed = Decimal("nan")
    if printed.is_nan():
        raise ModelError(
            f'the value expected of "{name}", {shorten(repr(value))}, is not a decimal number.\n'
            "Write it as in 66.18 or 1.9e30."
        )
    require("exponent", abs(printed.adjusted()), f'The value expected of "{name}"')
    return printed


def length(printed: Decimal) -> int:
    return len(printed.as_tuple().digits)


def first_wrong_digit(printed: Decimal, true: Any, digits: int) -> int | None:
    """The place among the significant digits of `printed` from which it is wrong, or None.

    It is right if it is `true`, which has `digits` digits, rounded or cut off at its last place.
    """
    exact = Decimal(spell(true, digits))
    if not printed.is_finite() or not exact.is_finite():
        return None if printed == exact else 1
    if printed and abs(exact.adjusted() - printed.adjusted()) > 1:
        return 1

    def at(value: Decimal, place: int, rounding: str) -> Decimal:
        wide = decimal.Context(decimal.MAX_PREC, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
        return value.quantize(Decimal((0, (1,), printed.adjusted() - place + 1)), rounding, wide)

    last = length(printed)
    if any(at(exact, last, how) == printed for how in (ROUND_HALF_UP, ROUND_HALF_DOWN, ROUND_DOWN)):
        return None
    for place in range(last - 1, 0, -1):
        for how in (ROUND_DOWN, ROUND_HALF_UP):
            if at(printed, place, how) == at(exact, place, how):
                return place + 1
    return 1
