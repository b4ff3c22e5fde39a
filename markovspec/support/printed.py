"""Judges a number that was printed, as in a paper's table, against a more accurate value.

Authors either round or cut off. So a printed number counts as right if it is the true value
rounded, or cut off, at its last printed place: for 2/3, both 0.667 and 0.666 are right, and 0.665
is wrong from its third digit. `verify` and `certify` use this for the values that a user expects.
All arithmetic is decimal and exact.
"""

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

_LEAST_MPMATH_DIGITS = 15  # an mpmath number such as 0.5 has a short mantissa, but is not rough


def read_printed(value: Number, name: str) -> Decimal:
    """The value expected of the result `name`, with its printed digits.

    Only a string keeps zeros at the end: "1.50" has three digits, and the float 1.50 has two.
    """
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
    """The decimal text of a value; "nan" for one that has none, such as the fraction 1/3."""
    if isinstance(value, str):
        return value.strip().replace("−", "-")  # the minus sign of typeset text
    if isinstance(value, float | np.floating | Decimal):
        return shortest_decimal(value)
    if hasattr(value, "_mpf_"):
        mantissa_bits = value._mpf_[3]
        digits = int((mantissa_bits - 1) * math.log10(2))
        return spell(value, max(digits, _LEAST_MPMATH_DIGITS))
    is_whole = isinstance(value, numbers.Rational) and value.denominator == 1
    return spell(int(value)) if is_whole and not isinstance(value, bool) else "nan"


def length(printed: Decimal) -> int:
    """The number of significant digits."""
    return len(printed.as_tuple().digits)


def first_wrong_digit(printed: Decimal, true: Number, digits: int) -> int | None:
    """The place, counted from 1, of the first significant digit of `printed` that is wrong.

    Returns None if it is right. `true` is the accurate value, of which `digits` digits hold.
    """
    accurate = Decimal(spell(true, digits))
    if not printed.is_finite() or not accurate.is_finite():
        return None if printed == accurate else 1
    if printed and abs(accurate.adjusted() - printed.adjusted()) > 1:
        return 1  # even the order of magnitude is wrong
    unlimited = decimal.Context(decimal.MAX_PREC, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)

    def shortened(value: Decimal, place: int, rounding: str) -> Decimal:
        """The value, ending where the printed number has its significant digit `place`."""
        unit = Decimal((0, (1,), printed.adjusted() - place + 1))
        return value.quantize(unit, rounding, unlimited)

    last_place = length(printed)
    for rounding in (ROUND_HALF_UP, ROUND_HALF_DOWN, ROUND_DOWN):
        if shortened(accurate, last_place, rounding) == printed:
            return None
    for place in range(last_place - 1, 0, -1):
        for rounding in (ROUND_DOWN, ROUND_HALF_UP):
            if shortened(printed, place, rounding) == shortened(accurate, place, rounding):
                return place + 1
    return 1
