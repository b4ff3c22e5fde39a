"""Two generating functions with a system of differential equations that is hypergeometric.

This is the case of the M/M/2 retrial queue, and of the M/M/1 retrial queue with impatient customers
(Falin and Templeton). The system is Y' = a Y + b W and W' = c Y + d W, with rational functions
a, b, c, d of z. Eliminating W gives one equation of the second order for Y.

Put Y = sum of y_k z^k into it. If that ties only neighbours together, y_(k+1) / y_k is a rational
function of k, and so Y is y_0 times a generalized hypergeometric series. Otherwise, as with three
servers, there is no such formula. W then follows from the first equation.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import sympy

from markovspec.formulas.common.method import refusal
from markovspec.formulas.generating_functions.equations.linear_forms import (
    Constant,
    Function,
    Kind,
)
from markovspec.symbolic.algebra.budget import cancel, factor, factorable
from markovspec.symbolic.algebra.rational_functions import Ratio

from .differential_equations import DifferentialEquations
from .reduced_equations import Condition, Evaluate, Reduce


class _Solved(NamedTuple):
    """Which function is Y and which W; and Y(z) / Y(0)."""

    y: Function
    w: Function
    series: sympy.Expr


class HypergeometricEquation(DifferentialEquations):
    """Either of the two remaining functions may be the one with the hypergeometric series."""

    @functools.cached_property
    def _solution(self) -> _Solved:
        first, second = self.remaining
        for y, w in ((first, second), (second, first)):
            coefficients = self._second_order_equation(y, w)
            series = None if coefficients is None else self._series(coefficients)
            if series is not None:
                return _Solved(y, w, series)
        raise refusal("its differential equation of the second order is not hypergeometric")

    def _second_order_equation(self, y: Function, w: Function) -> list[Ratio] | None:
        """The polynomials that multiply Y, Y' and Y''.

        None if the system has other terms, or holds a transform, or W is absent from Y'.
        """
        field = self.field
        z = field.variable
        y_row = self.solved[y.as_kind(Kind.DERIVATIVE)]
        w_row = self.solved[w.as_kind(Kind.DERIVATIVE)]
        if (y_row.keys() | w_row.keys()) - {y, w} or w not in y_row:
            return None
        a, b, c, d = (row.get(unknown, field.zero) for row in (y_row, w_row) for unknown in (y, w))
        atoms = (atom for entry in (a, b, c, d) for atom in field.atoms_in(entry))
        if any(atom in field.transform_values for atom in atoms):
            return None
        # Differentiate the first equation, and put in W = (Y' - a Y) / b.
        e = b.derivative(z) / b + d
        coefficients = [a * e - a.derivative(z) - b * c, -a - e, field.one]
        for place in (0, 1):
            denominator = field.of_polynomial(coefficients[place].bottom)
            coefficients = [coefficient * denominator for coefficient in coefficients]
        return coefficients

    def _series(self, coefficients: list[Ratio]) -> sympy.Expr | None:
        """The solution with Y(0) = 1, if it is a hypergeometric series."""
        z = self.field.variable
        k = sympy.Dummy()
        # The equation turns z^k into the sum over the shifts s of factor_of[s](k) z^(k + s).
        factor_of: dict[int, sympy.Expr] = {}
        for order, polynomial in enumerate(coefficients):
            falling_factorial = sympy.ff(k, order).expand(func=True)
            for degree, part in polynomial.coefficients(z).items():
                term = part.formula() * falling_factorial
                factor_of[degree - order] = factor_of.get(degree - order, 0) + term
        lowest = min(factor_of)
        if sorted(factor_of) != [lowest, lowest + 1] or factor_of[lowest].subs(k, 0) != 0:
            return None
        # (k + 1) y_(k+1) / y_k, since the series has k! in its terms by convention.
        ratio = -factor_of[lowest + 1] * (k + 1) / factor_of[lowest].subs(k, k + 1)
        numerator, denominator = sympy.fraction(cancel(ratio))
        upper = _negated_roots(numerator, k)
        lower = _negated_roots(denominator, k)
        if upper is None or lower is None:
            return None
        scale = factor(sympy.LC(numerator, k) / sympy.LC(denominator, k))
        return sympy.hyper(upper, lower, scale * z)

    def linking_conditions(self, reduce: Reduce) -> Iterator[Condition]:
        """Y(0), Y(1) and Y'(1) are in the proportions of the series."""
        field = self.field
        y, _, series = self._solution
        z = field.variable
        value = field(series.subs(z, 1))
        slope = field(series.diff(z).subs(z, 1))
        at_one = Constant(y, field.unity, 0)
        reason = "the solution that is regular at z = 0 is a hypergeometric series"
        yield Condition(reason, {Constant(y, field.unity, 1): value, at_one: -slope})
        yield Condition(reason, {Constant(y, field.origin, 0): value, at_one: -field.one})

    def formulas(self, evaluate: Evaluate) -> dict[Function, sympy.Expr]:
        field = self.field
        y, w, series = self._solution
        y_row = self.solved[y.as_kind(Kind.DERIVATIVE)]
        a = y_row.get(y, field.zero)
        b = y_row[w]
        at_zero = field.formula(evaluate({Constant(y, field.origin, 0): field.one}))
        slope = series.diff(field.variable)
        return {
            y: at_zero * series,
            w: at_zero * (field.formula(1 / b) * slope - field.formula(a / b) * series),
        }


def _negated_roots(polynomial: sympy.Expr, k: sympy.Symbol) -> list[sympy.Expr] | None:
    """The numbers a of the factors k + a of a polynomial; None unless all have formulas."""
    roots = sympy.roots(sympy.Poly(factorable(polynomial), k), multiple=True)
    return [-root for root in roots] if len(roots) == sympy.degree(polynomial, k) else None
