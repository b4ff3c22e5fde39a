"""Roots of polynomials whose coefficients hold parameters: their formulas, and when they hold.

The decay rate of a queue is often the root of a quadratic that lies between 0 and 1. Which of the
two formulas (-b +- sqrt(b^2 - 4ac)) / 2a gives it is seen at one numeric point. `margins` then
gives inequalities under which that formula still is the root in the interval.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import sympy

from markovspec.solvers.exact_elimination import add_term
from markovspec.symbolic.algebra.budget import expandable, factorable
from markovspec.symbolic.algebra.rational_functions import Equation, Field, Ratio, solve_linear

IsNegative = Callable[[sympy.Expr], bool]  # is an expression negative at the numeric point?


def made_positive(expr: sympy.Expr, is_negative: IsNegative) -> sympy.Expr:
    """Of `expr` and `-expr`, the one that is positive at the numeric point."""
    return -expr if is_negative(expr) else expr


def root_formulas(polynomial: sympy.Expr, x: sympy.Expr) -> list[sympy.Expr] | None:
    """The roots in x of an irreducible polynomial, at least the real ones.

    Above degree 2 they are given only if the coefficients are numbers; otherwise this is None.
    """
    in_x = sympy.Poly(expandable(polynomial), x)
    if in_x.degree() > 2:
        if not (in_x.domain.is_ZZ or in_x.domain.is_QQ):
            return None
        factorable(polynomial)
        return list(in_x.real_roots())
    if in_x.degree() == 1:
        slope, constant = in_x.all_coeffs()
        return [-constant / slope]
    a, b, c = in_x.all_coeffs()
    # Squares among the factors of the discriminant are taken out of the square root.
    field = Field([polynomial])
    number, factors = field.factors(field(b**2 - 4 * a * c).top)
    outside = sympy.Mul(*(factor ** (power // 2) for factor, power in factors))
    inside = number * sympy.Mul(*(factor ** (power % 2) for factor, power in factors))
    return [(sign * outside * sympy.sqrt(inside) - b) / (2 * a) for sign in (1, -1)]


@dataclass(frozen=True)
class PolynomialRoot:
    """`formula` is a root of the irreducible `polynomial` in `symbol`."""

    symbol: sympy.Expr
    polynomial: sympy.Expr
    formula: sympy.Expr

    def margins(self, is_negative: IsNegative) -> list[sympy.Expr]:
        """Expressions whose being positive keeps the root on its side of 0, and within (-1, 1).

        If the polynomial q changes sign between 0 and that end of the interval, it has one root
        there. The sign of q' at the root then tells which of the two formulas that root has.
        """
        if not self.formula.free_symbols:
            return []
        end = -1 if is_negative(self.formula) else 1
        at_zero = self.polynomial.xreplace({self.symbol: sympy.S.Zero})
        at_end = self.polynomial.xreplace({self.symbol: sympy.Integer(end)})
        if at_end == 0 or is_negative(at_zero) == is_negative(at_end):
            radicands = [x.base for x in self.formula.atoms(sympy.Pow) if not x.exp.is_Integer]
            return [*radicands, end * self.formula, 1 - end * self.formula]
        slope = self.polynomial.diff(self.symbol).xreplace({self.symbol: self.formula})
        return [made_positive(part, is_negative) for part in (at_zero, at_end, slope)]

    def put_into(self, expr: sympy.Expr, point: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
        """A rational function of the symbol, at the root.

        It is first written as a polynomial u_0 + u_1 x + ... of lower degree than the root's own,
        so that no square root is left in a denominator. Differences come out positive at `point`.
        """
        x = self.symbol
        field = Field([expr, self.polynomial, self.formula], 1, point)
        modulus = field(self.polynomial).coefficients(x)
        degree = max(modulus)
        function = field(expr)
        numerator = field.of_polynomial(function.top)
        denominator = field.of_polynomial(function.bottom)
        # Modulo the polynomial, denominator * (u_0 + u_1 x + ...) - numerator has no terms.
        multiples = {None: -numerator} | {i: denominator * x**i for i in range(degree)}
        equations: list[Equation] = [{} for _ in range(degree)]
        for unknown, multiple in multiples.items():
            for power, coefficient in _remainder(multiple.coefficients(x), modulus).items():
                add_term(equations[power], unknown, coefficient)
        coefficients = solve_linear(equations, field)
        if coefficients is None:
            return function.formula().xreplace({x: self.formula})
        total = field.zero
        for power in reversed(range(degree)):
            total = total * self.formula + coefficients.get(power, field.zero)
        return total.formula()


def _remainder(dividend: dict[int, Ratio], modulus: dict[int, Ratio]) -> dict[int, Ratio]:
    """The remainder of a division of polynomials, each given as its coefficients by power."""
    degree = max(modulus)
    remainder = dict(dividend)
    for power in range(max(remainder, default=0), degree - 1, -1):
        if power in remainder:
            quotient = remainder.pop(power) / modulus[degree]
            for lower in modulus.keys() - {degree}:
                add_term(remainder, power - degree + lower, -quotient * modulus[lower])
    return remainder
