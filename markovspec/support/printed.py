"""Judges a printed number against a more accurate one."""

import decimal
import math
import numbers
from decimal import ROUND_DOWN, ROUND_HALF_DOWN, ROUND_HALF_UP, Decimal

import numpy as np

from markovspec.errors import ModelError, describe
from markovspec.language.expressions.convert import shortest_decimal
from markovspec.support.display import spell
from markovspec.support.limits import require
from markovspec_backends import Number


def read_printed(value: Number, name: str) -> Decimal:
    """The number with its printed digits. Only a string keeps zeros at the end."""
    try:
        printed = Decimal(_numeral(value))
    except decimal.InvalidOperation:
        printed = Decimal("nan")
    if printed.is_nan():
        raise ModelError(
            f'the value expected of "{name}", {describe(value)}, is not a decimal number.\n'
            "Write it as in 66.18 or 1.9e30."
        )
    require("exponent", abs(printed.adjusted()), f'The value expected of "{name}"')
    return printed


def _numeral(value: Number) -> str:
    if isinstance(value, str):
        return value.strip().replace("−", "-")
    if isinstance(value, float | np.floating | Decimal):
        return shortest_decimal(value)
    if hasattr(value, "_mpf_"):  # as many digits as its mantissa holds
        return spell(value, max(int((value._mpf_[3] - 1) * math.log10(2)), 15))
    whole = isinstance(value, numbers.Rational) and value.denominator == 1
    return format(int(value)) if whole and not isinstance(value, bool) else "nan"


def length(printed: Decimal) -> int:
    return len(printed.as_tuple().digits)


def first_wrong_digit(printed: Decimal, true: Number, digits: int) -> int | None:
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
