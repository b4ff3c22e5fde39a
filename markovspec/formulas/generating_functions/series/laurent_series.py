"""Exact Laurent series of generating functions: at z = 0, at z = 1, or at a root.

The series of a generating function at 0 has the probabilities, and that at 1 the binomial moments.
The functions here are quotients of polynomials in z, in parameters, and in values of transforms
such as B*(lambda - lambda z). They often read 0/0 at the point, which a paper resolves by
l'Hopital's rule. Here numerator and denominator are each expanded in powers of (z - point), a
transform by Taylor's series, and the two series are divided. Coefficients are computed on demand,
and kept.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy

from markovspec.formulas.common.sample_points import SamplePoint
from markovspec.symbolic.algebra.rational_functions import Polynomial, Ratio

from .transform_field import TransformField, TransformValue

Series = list[Ratio]  # the coefficients of the powers 0, 1, 2, ... of z - point
Monomial = tuple[tuple[sympy.Expr, int], ...]  # pairs of an atom that depends on z, and its power
HIGHEST_ZERO = 60  # a series that begins with more zeros is taken to be that of the zero function


@dataclass(frozen=True, eq=False)
class Point:
    """A value of z. If it `is_implicit_root`, it is a symbol that stands for the root of an
    equation, and some expressions vanish there that are not zero by their form."""

    value: Ratio
    is_implicit_root: bool = False


class FunctionsOfZ(TransformField):
    """The field of functions of z, with their series. `origin` is z = 0, and `unity` is z = 1."""

    def __init__(self, sample: SamplePoint) -> None:
        super().__init__(sample)
        self.origin = Point(self.zero)
        self.unity = Point(self.one)
        # The series so far. FLINT's polynomials have no hash, so their texts are the keys.
        self._of_quotient: dict[tuple[str, str, Point], Series] = {}
        self._of_polynomial: dict[tuple[str, Point], Series] = {}
        self._of_monomial: dict[tuple[Monomial, Point], Series] = {}

    def lowest_power(self, value: Ratio, point: Point) -> int:
        """The order of the zero at a point, which is negative at a pole."""
        return self._order_of_zero(value.top, point) - self._order_of_zero(value.bottom, point)

    def leading_coefficient(self, value: Ratio, point: Point) -> Ratio:
        """The first coefficient of the series that is not zero."""
        return self.coefficient(value, point, self.lowest_power(value, point))

    def at_one(self, value: Ratio) -> Ratio:
        """The limit as z tends to 1."""
        return self.coefficient(value, self.unity, 0)

    def coefficient(self, value: Ratio, point: Point, power: int) -> Ratio:
        """The coefficient of (z - point)^power in the Laurent series."""
        if not value:
            return self.zero
        index = power - self.lowest_power(value, point)
        if index < 0:
            return self.zero
        quotient = self._of_quotient.setdefault((str(value.top), str(value.bottom), point), [])
        if index >= len(quotient):
            numerator = self._without_leading_zeros(value.top, point, index + 1)
            denominator = self._without_leading_zeros(value.bottom, point, index + 1)
            for k in range(len(quotient), index + 1):
                known_part = self._product_coefficient(quotient, denominator, k)
                quotient.append((numerator[k] - known_part) / denominator[0])
        return quotient[index]

    def _product_coefficient(self, left: Series, right: Series, power: int) -> Ratio:
        """One coefficient of the product of two series. `left` may be too short: zeros follow."""
        terms = (left[k] * right[power - k] for k in range(min(power + 1, len(left))))
        return sum(terms, self.zero)

    def _product(self, left: Series, right: Series, count: int) -> Series:
        return [self._product_coefficient(left, right, power) for power in range(count)]

    def _order_of_zero(self, polynomial: Polynomial, point: Point) -> int:
        """The number of zeros with which the series of a polynomial begins."""
        for order in range(HIGHEST_ZERO):
            coefficient = self._polynomial_series(polynomial, point, order + 1)[order]
            if coefficient and not (point.is_implicit_root and self.vanishes(coefficient)):
                return order
        raise ZeroDivisionError

    def _without_leading_zeros(self, polynomial: Polynomial, point: Point, count: int) -> Series:
        zeros = self._order_of_zero(polynomial, point)
        return self._polynomial_series(polynomial, point, zeros + count)[zeros:]

    def _polynomial_series(self, polynomial: Polynomial, point: Point, count: int) -> Series:
        """The first `count` coefficients of the series of a polynomial in the atoms."""
        key = (str(polynomial), point)
        if len(self._of_polynomial.get(key, ())) < count:
            total = [self.zero] * count
            for monomial, constant in self._by_monomial(polynomial).items():
                series = self._monomial_series(monomial, point, count)
                total = [total[k] + constant * series[k] for k in range(count)]
            self._of_polynomial[key] = total
        return self._of_polynomial[key][:count]

    def _by_monomial(self, polynomial: Polynomial) -> dict[Monomial, Ratio]:
        """A polynomial as monomials in the atoms that depend on z, with their constant factors."""
        positions = {self.atoms.index(atom): atom for atom in self.varying_atoms}
        terms_of: dict[Monomial, dict[Any, Any]] = {}
        for exponents, number in polynomial.terms():
            monomial = tuple(
                (atom, int(exponents[i])) for i, atom in positions.items() if exponents[i]
            )
            others = tuple(0 if i in positions else power for i, power in enumerate(exponents))
            terms_of.setdefault(monomial, {})[others] = number
        return {
            monomial: self.of_polynomial(self.context.from_dict(terms))
            for monomial, terms in terms_of.items()
        }

    def _monomial_series(self, monomial: Monomial, point: Point, count: int) -> Series:
        """At least `count` coefficients of the series of a monomial."""
        if not monomial:
            return [self.one] + [self.zero] * count
        if len(self._of_monomial.get((monomial, point), ())) < count:
            (atom, power), *others = monomial
            if others or power > 1:
                rest = ((atom, power - 1), *others) if power > 1 else tuple(others)
                first = self._monomial_series(((atom, 1),), point, count)
                series = self._product(first, self._monomial_series(rest, point, count), count)
            elif atom == self.variable:
                series = [point.value, self.one] + [self.zero] * count
            else:
                series = self._transform_series(self.transform_values[atom], point, count)
            self._of_monomial[monomial, point] = series
        return self._of_monomial[monomial, point]

    def _transform_series(self, value: TransformValue, point: Point, count: int) -> Series:
        """The series of f(a(z)): the sum over k of f^(k)(a(point)) (a(z) - a(point))^k / k!."""
        center, *higher = (self.coefficient(value.argument, point, k) for k in range(count))
        increment = [self.zero, *higher]
        total = [self.zero] * count
        power_over_factorial = [self.one] + [self.zero] * (count - 1)
        for k in range(count):
            if not any(power_over_factorial):
                break
            derivative = self.apply(value.transform, value.order + k, center)
            total = [total[i] + derivative * power_over_factorial[i] for i in range(count)]
            next_power = self._product(power_over_factorial, increment, count)
            power_over_factorial = [coefficient / (k + 1) for coefficient in next_power]
        return total
