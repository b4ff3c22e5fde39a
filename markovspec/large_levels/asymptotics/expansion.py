"""What an expression equals at all large values of the level n, and the questions asked of that.

An `Expansion` is a quotient of two asymptotic series. The division is put off as long as both are
finite sums without a remainder. So rational functions of n, and of terms such as sqrt(n), log(n)
and 2**-n, are held exactly, and n / (n + 1) + 1 / (n + 1) - 1 is known to be zero. As soon as a
remainder appears, as in sqrt(n + 1), the quotient becomes a single series.
"""

from __future__ import annotations

import math

from gmpy2 import mpq

from markovspec.large_levels.unknown import TooFewTerms, Undefined, Unknown

from .constants import Constant
from .scales import Scale, Term, power_of_level
from .series import Series


class Expansion:
    """The function `top / bottom` of the level. A `bottom` of None stands for 1."""

    def __init__(self, top: Series, bottom: Series | None = None) -> None:
        if bottom is not None and (top.errors or bottom.errors or len(bottom.terms) < 2):
            top = top / bottom
            bottom = None
        self.top = top
        self.bottom = bottom if top else None
        self.ring = top.ring

    @property
    def is_zero(self) -> bool:
        """Is it zero at all large levels?"""
        return self.top.leading() is None

    def sign(self) -> int:
        """The sign that it has at all large levels."""
        return self.top.sign() * (1 if self.bottom is None else self.bottom.sign())

    def leading(self) -> Term:
        """The term to which it is asymptotic. That of zero is 0 * 1."""
        top = self.top.leading()
        if top is None:
            return Term(self.ring.constants.zero, self.ring.unit_scale)
        bottom = None if self.bottom is None else self.bottom.leading()
        return top if bottom is None else top.over(bottom)

    @property
    def scale(self) -> Scale:
        return self.leading().scale

    def limit(self) -> Constant:
        """A constant, or plus or minus `math.inf`."""
        if not self.top.terms and self.top and self.top.bounding_scale().direction() < 0:
            return self.ring.constants.zero
        coefficient, scale = self.leading()
        if scale.direction() > 0:
            return math.inf * self.ring.constants.sign(coefficient)
        return coefficient if scale.direction() == 0 else self.ring.constants.zero

    def is_summable(self) -> bool:
        """Does its sum over all large n converge absolutely?"""
        return self.is_zero or self.scale.is_summable()

    def series(self) -> Series:
        """The quotient as one series."""
        return self.top if self.bottom is None else self.top / self.bottom

    def terms(self, count: int) -> list[Term]:
        """The first `count` terms; fewer only if it has no more."""
        series = self.series()
        if len(series.terms) < count and series.errors:
            raise TooFewTerms
        return series.terms[:count]

    def coefficient(self, power: int | mpq) -> Constant:
        """The coefficient of n**power."""
        series = self.series()
        scale = power_of_level(power, self.ring.constants)
        if series.errors and not series.errors[0].scale < scale:
            raise TooFewTerms
        matches = (term.coefficient for term in series.terms if term.scale == scale)
        return next(matches, self.ring.constants.zero)

    def single_term(self) -> Term | None:
        """The one term that it equals exactly; None if it is not known to be one."""
        series = self.series()
        return self.leading() if not series.errors and len(series.terms) < 2 else None

    def constant(self) -> Constant | None:
        """The constant that it equals at all large levels; None if it is not known to be one."""
        series = self.series()
        if series.errors or not all(term.scale.is_one for term in series.terms):
            return None
        return series.terms[0].coefficient if series.terms else self.ring.constants.zero

    def polynomial(self) -> list[Constant] | None:
        """Its coefficients from the constant on; None if it is not known to be a polynomial."""
        series = self.series()
        constants = self.ring.constants
        by_degree = {}
        for coefficient, scale in series.terms:
            power = constants.rational(scale.power)
            if not scale.is_power or power is None or power < 0 or power.denominator != 1:
                return None
            by_degree[int(power)] = coefficient
        if series.errors:
            return None
        return [by_degree.get(k, constants.zero) for k in range(max(by_degree, default=0) + 1)]

    def like(self, other: Expansion | Constant) -> Expansion:
        """A constant or a rational number as an expansion of the same kind as this one."""
        if isinstance(other, Expansion):
            return other
        if isinstance(other, int | mpq):
            other = self.ring.constants.number(mpq(other))
        return Expansion(self.ring.constant(other))

    def __neg__(self) -> Expansion:
        return Expansion(-self.top, self.bottom)

    def __add__(self, other: Expansion | Constant) -> Expansion:
        other = self.like(other)
        top = _product(self.top, other.bottom) + _product(other.top, self.bottom)
        return Expansion(top, _common_bottom(self, other))

    def __mul__(self, other: Expansion | Constant) -> Expansion:
        other = self.like(other)
        return Expansion(self.top * other.top, _common_bottom(self, other))

    def __truediv__(self, other: Expansion | Constant) -> Expansion:
        other = self.like(other)
        if not other.top.sign():
            raise Undefined("it divides by zero")
        return Expansion(_product(self.top, other.bottom), _product(other.top, self.bottom))

    def __sub__(self, other: Expansion | Constant) -> Expansion:
        return self + -self.like(other)

    def __rsub__(self, other: Constant) -> Expansion:
        return -self + other

    def __rtruediv__(self, other: Constant) -> Expansion:
        return self.like(other) / self

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        try:
            return repr(self.series())
        except Unknown:
            return f"({self.top}) / ({self.bottom})"


def _product(series: Series, factor: Series | None) -> Series:
    return series if factor is None else series * factor


def _common_bottom(left: Expansion, right: Expansion) -> Series | None:
    return right.bottom if left.bottom is None else _product(left.bottom, right.bottom)
