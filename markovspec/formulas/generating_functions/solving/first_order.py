"""One generating function with a linear differential equation of the first order, Y' = f Y + g.

This is the case of the M/G/1 queue with classical or linear retrials (Falin and Templeton). Write
E(u, z) for the exponential of the integral of f from u to z. Then for any a,

    Y(z) = Y(a) E(a, z) + the integral from a to z of g(u) E(u, z) du.

f may have simple poles in [0, 1]. Near a pole a with a negative residue, E(u, z) grows without
bound as z tends to a. A generating function is bounded, so there the first term is absent, and the
integral starts at the pole. Applying the formula between each two neighbours among 0, the poles and
1 gives the conditions that link the unknown constants. The residue at 1 may also be positive: then
the tail falls like a power, every solution is bounded at 1, and the last interval gives no
condition.

Where the poles lie, and the signs of their residues, is seen at one sample point of the parameters.
The *margins* are expressions in the parameters that stay positive as long as that picture holds.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import sympy

from markovspec.formulas.common.method import refusal
from markovspec.formulas.common.polynomial_roots import IsNegative, made_positive
from markovspec.formulas.generating_functions.equations.linear_forms import (
    Constant,
    Form,
    Function,
    Kind,
)
from markovspec.formulas.generating_functions.series.laurent_series import Point
from markovspec.formulas.generating_functions.series.transform_field import EFFORT
from markovspec.solvers.exact_elimination import add_term
from markovspec.symbolic.algebra.rational_functions import Field, Ratio, factorization

from .differential_equations import DifferentialEquations
from .reduced_equations import Condition, Evaluate, Reduce


class FirstOrderEquation(DifferentialEquations):
    """The one remaining function is Y."""

    @property
    def _f(self) -> Ratio:
        return self.matrix()[0][0]

    @property
    def _g(self) -> Form:
        """g, as a form in the unknown constants."""
        (function,) = self.remaining
        right_side = self.solved[function.as_kind(Kind.DERIVATIVE)]
        return {unknown: factor for unknown, factor in right_side.items() if unknown != function}

    @functools.cached_property
    def _residues(self) -> dict[Point, Ratio]:
        """The residue of f at 0, at each of its poles in (0, 1), and at 1, in rising order."""
        field = self.field
        f = self._f
        inner = [root.point for root in self.roots.of([f.bottom]) if root.number > 0]
        residues: dict[Point, Ratio] = {}
        for point in (field.origin, *inner, field.unity):
            if f and field.lowest_power(f, point) < -1:
                raise refusal("its differential equation has an irregular singular point")
            residue = self.roots.simplified(field.coefficient(f, point, -1))
            follows_a_pole = point is field.unity and any(residues.values())
            if field.sign(residue) > 0 and not follows_a_pole:
                raise refusal(
                    "its differential equation has a singular point at which all solutions are "
                    "bounded"
                )
            if residue or point not in inner:
                residues[point] = residue
        return residues

    @property
    def _starts(self) -> list[Point]:
        """The poles in [0, 1] with a negative residue, at which an integral for Y can start."""
        return [point for point, residue in self._residues.items() if self.field.sign(residue) < 0]

    @functools.cached_property
    def _margins(self) -> frozenset[sympy.Expr]:
        """A pole enters or leaves (0, 1) where a factor of f's denominator changes its sign next to
        an end. A residue changes its sign with those, or where f's numerator vanishes at the
        pole."""
        field = self.field
        constants = []
        for polynomial, _ in factorization(self._f.bottom).factors:
            factor = field.of_polynomial(polynomial)
            if field.varies(factor):
                ends = (field.origin, field.unity)
                constants += [field.leading_coefficient(factor, end) for end in ends]
        numerator = field.of_polynomial(self._f.top)
        for point, residue in self._residues.items():
            if residue and point.is_implicit_root:
                constants.append(self.roots.simplified(field.leading_coefficient(numerator, point)))
            elif residue:
                constants.append(residue)
        return frozenset(map(field.margin, constants))

    def _growth(self, start: sympy.Expr, end: sympy.Expr) -> sympy.Expr:
        """E(start, end), for two points with no pole between them."""
        field = self.field
        z = field.variable
        f = field.formula(self._f)
        elementary = _growth_by_partial_fractions(f, z, start, end, field.is_negative)
        if elementary is not None:
            return elementary
        # The poles are integrated by hand, so that what is left is smooth.
        powers = []
        for point, residue in self._residues.items():
            if residue:
                pole = field.formula(point.value)
                exponent = field.formula(residue)
                f -= exponent / (z - pole)
                powers.append(((start - pole) / (end - pole)) ** -exponent)
        v = self.bound_variable("v w y")
        return sympy.Mul(*powers) * sympy.exp(sympy.Integral(f.xreplace({z: v}), (v, start, end)))

    def _integral(self, g: Ratio, start: sympy.Expr, end: sympy.Expr, z: sympy.Expr) -> sympy.Expr:
        """The integral from `start` to `end` of g(u) E(u, z)."""
        u = self.bound_variable("u t x")
        g_of_u = self.field.formula(g).xreplace({self.field.variable: u})
        return sympy.Integral(g_of_u * self._growth(u, z), (u, start, end))

    def linking_conditions(self, reduce: Reduce) -> Iterator[Condition]:
        """For neighbours a < b: Y(a) E(a, c) - Y(b) E(b, c) + the integral of g(u) E(u, c) = 0.

        c is any point of [a, b] that is no pole. At an end that is a pole, the term with Y is
        absent.
        """
        field = self.field
        (function,) = self.remaining
        for lower, upper in reversed(list(itertools.pairwise(self._residues))):
            if field.sign(self._residues[upper]) > 0:
                continue
            a = field.formula(lower.value)
            b = field.formula(upper.value)
            regular_ends = [end for end in (lower, upper) if not self._residues[end]]
            c = field.formula(regular_ends[-1].value) if regular_ends else (a + b) / 2
            equation: Form = {}
            for point, place, sign in ((lower, a, 1), (upper, b, -1)):
                if point in regular_ends:
                    growth = 1 if place == c else self._growth(place, c)
                    equation[Constant(function, point, 0)] = sign * field(growth)
            for constant, g in reduce(self._g).items():
                add_term(equation, constant, field(self._integral(g, a, b, c)))
            reason = f"the differential equation holds from z = {a} to z = {b}"
            yield Condition(reason, equation, self._margins)

    def formulas(self, evaluate: Evaluate) -> dict[Function, sympy.Expr]:
        """Y, integrated from the highest pole with a negative residue; or else from 1."""
        field = self.field
        (function,) = self.remaining
        z = field.variable
        g = evaluate(self._g)
        if self._starts:
            start = field.formula(self._starts[-1].value)
            formula = sympy.S.Zero
        else:
            start = sympy.S.One
            at_one = evaluate({Constant(function, field.unity, 0): field.one})
            formula = field.formula(at_one) * self._growth(start, z)
        if g:
            formula += self._integral(g, start, z, z)
        return {function: formula}

    def formula_margins(self) -> frozenset[sympy.Expr]:
        """The integral for Y(z) must not pass another pole, so z must lie above the next one."""
        field = self.field
        poles = [root.point for root in self.roots.of([self._f.bottom]) if root.number < 0]
        poles += self._starts[:-1]
        if not poles:
            return self._margins
        return self._margins | {field.variable - field.formula(poles[-1].value)}


def _growth_by_partial_fractions(
    f: sympy.Expr, z: sympy.Symbol, start: sympy.Expr, end: sympy.Expr, is_negative: IsNegative
) -> sympy.Expr | None:
    """The exponential of the integral of f, as powers of linear factors times that of a polynomial.

    None unless f is rational in z, and its denominator is a product of different linear factors.
    """
    if not f.is_rational_function(z):
        return None
    field = Field([f, z], EFFORT)
    polynomial_part = field(f)
    powers = []
    for factor, multiplicity in field.factors(polynomial_part.bottom).factors:
        if not factor.has(z):
            continue
        if multiplicity > 1 or sympy.degree(factor, z) > 1:
            return None
        factor = made_positive(factor, is_negative)
        distance_from_pole = field(factor) / field(factor).derivative(z)
        pole = field(z) - distance_from_pole
        residue = (polynomial_part * distance_from_pole).put(z, pole)
        polynomial_part = polynomial_part - residue / distance_from_pole
        powers.append((factor.subs(z, end) / factor.subs(z, start)) ** residue.formula())
    integrated = (
        coefficient.formula() * (end ** (k + 1) - start ** (k + 1)) / (k + 1)
        for k, coefficient in polynomial_part.coefficients(z).items()
    )
    return sympy.Mul(*powers) * sympy.exp(sympy.Add(*integrated))
