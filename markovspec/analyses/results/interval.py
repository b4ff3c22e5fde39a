"""An interval with rational ends that is proved to hold a value, such as a stationary mean.

`certify` returns these. An interval prints in decimals, rounded outward so that it still holds the
value, and can say whether the digits of a number that is printed in a paper are right. All
arithmetic here is exact. Stored pickles name this class and its fields.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import gmpy2

from markovspec.support.precision import real_number
from markovspec.support.printed import read_printed

PLAIN_EXPONENTS = range(-6, 16)  # outside these, a decimal is printed with an exponent


def _spell(value: Fraction) -> str:
    """In full if it has an end in decimals, and otherwise as a fraction."""
    places = value.denominator.bit_length()  # no denominator has more factors 2 or 5 than bits
    if 10**places % value.denominator:
        return str(value)
    digits = str(gmpy2.mpz(abs(value.numerator) * 10**places // value.denominator))
    significant = digits.rstrip("0") or "0"
    exponent = len(digits) - len(significant) - places if value else 0
    number = Decimal((int(value < 0), tuple(map(int, significant)), exponent))
    return format(number, "f" if number.adjusted() in PLAIN_EXPONENTS else "e")


@dataclass(frozen=True)
class Interval:
    """The true value is proved to lie from `low` to `high`.

    `value in interval` tests a number exactly, and `float(interval)` is the midpoint.

    Attributes
    ----------
    low, high : fractions.Fraction
    """

    low: Fraction
    high: Fraction

    @classmethod
    def around(cls, low: Fraction, high: Fraction, digits: int) -> Interval:
        """The interval from `low` to `high`, rounded outward to this many significant digits."""
        size = max(abs(low), abs(high))
        if not size:
            return cls(low, high)
        magnitude = math.floor(math.log10(size.numerator) - math.log10(size.denominator))
        unit = Fraction(10) ** (magnitude + 1 - digits)
        return cls(math.floor(low / unit) * unit, math.ceil(high / unit) * unit)

    def judge(self, printed: str | float | Decimal) -> bool | None:
        """Is a printed number the true value, rounded or cut off at its last place?

        Parameters
        ----------
        printed : str
            The number as it is printed, such as "8.1320". Its final zeros count.

        Returns
        -------
        bool or None
            True and False are proved. None means that the interval is too wide to say.

        Raises
        ------
        ModelError
            If `printed` is not a decimal number.
        """
        number = read_printed(printed, "printed")
        if not number.is_finite():
            return False
        last_place = Fraction(10) ** int(number.as_tuple().exponent)
        size = abs(Fraction(number))
        low, high = (-self.high, -self.low) if number < 0 else (self.low, self.high)
        # The values from `least` up to just below `beyond` are printed so, in one of the two ways.
        least = size - last_place / 2 if size else -last_place
        beyond = size + last_place
        if least <= low and high < beyond:
            return True
        return False if high < least or low >= beyond else None

    def __contains__(self, value: str | float | Fraction) -> bool:
        numerator, denominator = real_number(value, "a value").as_integer_ratio()
        return self.low <= Fraction(int(numerator), int(denominator)) <= self.high

    def __float__(self) -> float:
        return float((self.low + self.high) / 2)

    def __repr__(self) -> str:
        return f"[{_spell(self.low)}, {_spell(self.high)}]"
