"""An interval with rational ends, and what it says about a printed number."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import gmpy2

from markovspec.support.precision import real_number
from markovspec.support.printed import read_printed


def _decimal(value: Fraction) -> str:
    """In full if it has an end in decimals, and otherwise as a fraction."""
    if 10 ** value.denominator.bit_length() % value.denominator:
        return str(value)
    places = value.denominator.bit_length()
    digits = str(gmpy2.mpz(abs(value.numerator) * 10**places // value.denominator))
    short = digits.rstrip("0") or "0"
    exponent = len(digits) - len(short) - places if value else 0
    number = Decimal((int(value < 0), tuple(map(int, short)), exponent))
    return format(number, "f" if -7 < number.adjusted() < 16 else "e")


@dataclass(frozen=True)
class Interval:
    """The true value is proved to lie from `low` to `high`."""

    low: Fraction
    high: Fraction

    @classmethod
    def around(cls, low: Fraction, high: Fraction, digits: int) -> Interval:
        """Rounded outward, to this many significant digits."""
        if not (size := max(abs(low), abs(high))):
            return cls(low, high)
        magnitude = math.floor(math.log10(size.numerator) - math.log10(size.denominator))
        unit = Fraction(10) ** (magnitude + 1 - digits)
        return cls(math.floor(low / unit) * unit, math.ceil(high / unit) * unit)

    def judge(self, printed: object) -> bool | None:
        """Is this number the true value, rounded or cut off at its last place? True and False are
        proved. None means that the interval is too wide to say."""
        number = read_printed(printed, "printed")
        if not number.is_finite():
            return False
        unit, size = Fraction(10) ** int(number.as_tuple().exponent), abs(Fraction(number))
        low, high = (-self.high, -self.low) if number < 0 else (self.low, self.high)
        least, beyond = size - unit / 2 if size else -unit, size + unit
        if least <= low and high < beyond:
            return True
        return False if high < least or low >= beyond else None

    def __contains__(self, value: object) -> bool:
        return bool(
            self.low
            <= Fraction(*map(int, real_number(value, "a value").as_integer_ratio()))
            <= self.high
        )

    def __float__(self) -> float:
        return float((self.low + self.high) / 2)

    def __repr__(self) -> str:
        return f"[{_decimal(self.low)}, {_decimal(self.high)}]"
