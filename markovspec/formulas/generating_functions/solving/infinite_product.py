"""One generating function with the functional equation Y(z) = G(z) Y(r z), where 0 < r < 1.

This is the case of the Geo/G/1 retrial queue in discrete time: each of n customers in the orbit
stays silent in a slot with the probability r, so that none retries with the probability r^n.

Repeating the equation without end gives Y(r z) = Y(0) G(r z) G(r^2 z) ..., an infinite product. The
function that is solved for here is V(z) = Y(r z), since all others are rational multiples of it.
Its derivatives at z = 1, which give the moments, come from the logarithm of the product.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import sympy

from markovspec.formulas.common.method import refusal
from markovspec.formulas.generating_functions.equations.linear_forms import (
    Constant,
    Form,
    Function,
    Kind,
    series_coefficient,
)
from markovspec.formulas.generating_functions.series.laurent_series import Point
from markovspec.solvers.exact_elimination import linear_combination

from .reduced_equations import Condition, Evaluate, Reduce, ReducedEquations


class ScaledArgumentEquation(ReducedEquations):
    """The one remaining function is V."""

    @property
    def _y_in_terms_of_v(self) -> Form:
        (v,) = self.remaining
        return self.solved[v.as_kind(Kind.VALUE)]

    @functools.cached_property
    def _g(self) -> sympy.Expr:
        if list(self._y_in_terms_of_v) != self.remaining:
            raise refusal("its equation between z and r z has terms from low levels")
        return self.field.formula(self._y_in_terms_of_v[self.remaining[0]])

    @property
    def _r(self) -> sympy.Expr:
        return self.balance.ratio

    @property
    def _index(self) -> sympy.Symbol:
        """k, the number of a factor of the product."""
        return self.bound_variable("k i m")

    def _factor(self, z: sympy.Expr) -> sympy.Expr:
        """G(r^k z)."""
        return self._g.xreplace({self.field.variable: self._r**self._index * z})

    def series_equations(self, point: Point, power: int) -> list[Form]:
        if power == 0:
            return []
        if point is self.field.origin:
            return [self._equation_at_zero(power)]
        return [self._equation_at_one(power)]

    def _equation_at_zero(self, power: int) -> Form:
        """A coefficient of V at 0 is r^power times that of Y."""
        field = self.field
        of_v = {Constant(self.remaining[0], field.origin, power): field.one}
        of_y = series_coefficient(field, self._y_in_terms_of_v, field.origin, power)
        return linear_combination((of_v, 1), (of_y, -field(self._r**power)))

    def _equation_at_one(self, power: int) -> Form:
        """The coefficient of (z - 1)^(power - 1) in V' = V (log V)'.

        The derivative of order j of log V, at 1, is the sum over k of r^(j k) (log G)^(j)(r^k).
        """
        field = self.field
        (v,) = self.remaining
        z = field.variable
        k = self._index
        log_slope = sympy.Add(*(part.diff(z) / part for part in sympy.Mul.make_args(self._g)))
        equation: Form = {Constant(v, field.unity, power): field(-power)}
        for j in range(1, power + 1):
            term = self._r ** (j * k) * log_slope.diff(z, j - 1).subs(z, self._r**k)
            derivative = field(sympy.Sum(term, (k, 1, sympy.oo)))
            equation[Constant(v, field.unity, power - j)] = derivative / sympy.factorial(j - 1)
        return equation

    def linking_conditions(self, reduce: Reduce) -> Iterator[Condition]:
        """V(1) is V(0) times the whole product."""
        field = self.field
        (v,) = self.remaining
        product = field(sympy.Product(self._factor(sympy.S.One), (self._index, 1, sympy.oo)))
        equation = {Constant(v, field.origin, 0): product, Constant(v, field.unity, 0): -field.one}
        yield Condition("the equation between z and r z is repeated without end", equation)

    def formulas(self, evaluate: Evaluate) -> dict[Function, sympy.Expr]:
        field = self.field
        (v,) = self.remaining
        at_one = field.formula(evaluate({Constant(v, field.unity, 0): field.one}))
        relative_factor = self._factor(field.variable) / self._factor(sympy.S.One)
        return {v: at_one * sympy.Product(relative_factor, (self._index, 1, sympy.oo))}
