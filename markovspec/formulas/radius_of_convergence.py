"""For which z a formula for a generating function is the sum of its series.

The series of E[z^n] converges for |z| <= 1. Its formula has values further out too, but beyond the
radius of convergence they mean nothing: (1 - rho) / (1 - rho z) is negative where the mean is
infinite. By Pringsheim's theorem, a series with non-negative coefficients is singular at the
positive real point on its circle of convergence. So it converges at |z| = r > 1 if its formula has
no singular point in (1, r].

A formula can be singular only where a denominator, or the base of a root, vanishes. For each
irreducible factor q of these, "no zero in (1, r]" is turned into *margins*, expressions in r and
the parameters that must be positive:

- For a polynomial: its Bernstein coefficients on [1, r] all have the sign of q(1). That is
  sufficient, and is also necessary if q has no complex zero nearer to the origin, as holds for a
  true pole.
- For a convex function with q(1) <= 0, such as the kernel of the M/D/1 queue: q(r) < 0.

For other formulas the radius is not found.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import mpmath
import sympy

from markovspec.symbolic.algebra.budget import expand, expandable
from markovspec.symbolic.algebra.rational_functions import Field

from .common.evaluation import DIGITS, Real, Values, zeros_between
from .common.margins import EFFORT, KnownSigns
from .common.sample_points import SamplePoint

# A formula is evaluated at these two relative distances below a zero of its denominator. At a true
# pole or branch point it grows between them by more than `GROWTH_AT_A_POLE`.
NEAR = 1e-10
VERY_NEAR = 1e-20
GROWTH_AT_A_POLE = 1.001
JUST_BEYOND = 1.01  # the search for such a zero goes this far past z, which may be the zero itself


class _NotFound(Exception):
    """The singular points of the formula cannot be listed."""


@dataclass(frozen=True)
class RadiusBound:
    """The series converges at z = r > 1 if all `margins` are positive there.

    `factors` are the functions of z whose zeros may be singular points. If they `are_linear`, the
    margins are positive for all r between 0 and 1 too.
    """

    factors: list[sympy.Expr]
    margins: list[sympy.Expr]
    are_linear: bool


class RadiusOfConvergence:
    """The analysis of one `formula` in the symbol `z`.

    `sample` is a stable point, and `roots` has the values there of any implicit roots.
    """

    def __init__(
        self,
        formula: sympy.Expr,
        z: sympy.Symbol,
        signs: KnownSigns,
        sample: SamplePoint,
        roots: Values,
    ) -> None:
        self._formula = formula
        self._z = z
        self._signs = signs
        self._sample = sample
        self._roots = roots

    def bound(self) -> RadiusBound | None:
        """The conditions for convergence; None if they are not found."""
        try:
            factors = list(dict.fromkeys(self._singular_factors(self._formula, {self._z})))
            margins = [margin for factor in factors for margin in self._no_zero(factor)]
        except _NotFound:
            return None
        are_linear = all(not factor.diff(self._z).has(self._z) for factor in factors)
        return RadiusBound(factors, margins, are_linear)

    def _singular_factors(
        self, expr: sympy.Expr, variables: set[sympy.Symbol]
    ) -> Iterator[sympy.Expr]:
        """The factors whose zeros can make `expr` singular. The `variables` are z, and those that
        are integrated up to it; in the factors they are all called z."""
        if not expr.free_symbols & variables or expr.is_Symbol:
            return
        parts = expr.args
        if isinstance(expr, sympy.Integral):
            if any(limit[1:] == (0, sympy.oo) for limit in expr.limits):
                raise _NotFound  # a transform without a closed form
            variables = variables | set(expr.variables)
            parts = (expr.function,)
        elif isinstance(expr, sympy.hyper):
            parts = (expr.argument,)
            if len(expr.ap) > len(expr.bq):
                yield from self._factors_of(1 - expr.argument, variables, is_pole=False)
        elif expr.is_Pow:
            if not (expr.exp.is_Integer and expr.exp > 0):
                yield from self._factors_of(expr.base, variables, is_pole=bool(expr.exp.is_Integer))
        elif not isinstance(expr, sympy.Add | sympy.Mul | sympy.exp):
            raise _NotFound
        for part in parts:
            yield from self._singular_factors(part, variables)

    def _factors_of(
        self, base: sympy.Expr, variables: set[sympy.Symbol], is_pole: bool
    ) -> Iterator[sympy.Expr]:
        """The irreducible factors of a base that may vanish above 1. A pole at 1 is removable."""
        z = self._z
        field = Field([base], EFFORT)
        for factor, _ in field.factors(field(base).top).factors:
            used = factor.free_symbols & variables
            if len(used) > 1:
                raise _NotFound
            factor = factor.xreplace(dict.fromkeys(used, z))
            if not used or factor == z or factor.is_Pow or isinstance(factor, sympy.exp):
                continue
            if factor not in (z - 1, 1 - z):
                yield factor
            elif not is_pole:
                raise _NotFound

    def _no_zero(self, factor: sympy.Expr) -> list[sympy.Expr]:
        """Margins, in z, under which a factor has no zero between 1 and z."""
        z = self._z
        if not factor.is_polynomial(z):
            return self._no_zero_if_convex(factor)
        if self._value(factor, 1) < 0:
            factor = -factor
        t = sympy.Dummy()
        shifted = sympy.Poly(expandable(factor.subs(z, 1 + t)), t).all_coeffs()[::-1]
        degree = len(shifted) - 1
        if degree == 1 and self._value(shifted[1], 1) > 0:
            return [shifted[1]]  # it rises, so its zero lies below 1
        return [
            sum(
                sympy.Rational(math.comb(j, i), math.comb(degree, i)) * shifted[i] * (z - 1) ** i
                for i in range(j + 1)
            )
            for j in range(degree + 1)
        ]

    def _no_zero_if_convex(self, factor: sympy.Expr) -> list[sympy.Expr]:
        """The factor may be convex or concave, perhaps after division by an exponential in it."""
        z = self._z
        powers = [
            x for x in factor.atoms(sympy.exp, sympy.Pow) if x.has(z) and not x.is_polynomial(z)
        ]
        for divisor in (1, *sorted(powers, key=sympy.default_sort_key)):
            function = sympy.Add(*(term / divisor for term in sympy.Add.make_args(factor)))
            curvature = self._signs.essential(function.diff(z, 2))
            if curvature in (1, -1):
                at_one = expand(function.subs(z, 1))
                return [-curvature * value for value in (function, at_one) if value != 0]
        raise _NotFound

    def _value(self, expr: sympy.Expr, z: Real, digits: int = DIGITS) -> Real:
        return self._sample.value(expr, {**self._roots, self._z: z}, digits=digits)

    def diverges_at(self, bound: RadiusBound, point: sympy.Expr) -> bool:
        """Does the formula have a pole between 1 and a number above 1, whatever the parameters?

        That needs a factor without parameters that vanishes there. The sample point then shows that
        its zero is not cancelled by the numerator.
        """
        reach = self._value(point, 0)
        for factor in bound.factors:
            if factor.free_symbols != {self._z}:
                continue

            def function(z: Real, digits: int, factor: sympy.Expr = factor) -> Real:
                return self._value(factor, z, digits)

            for zero in zeros_between(function, 1, JUST_BEYOND * reach):
                if zero - reach <= VERY_NEAR and self._blows_up_at(zero):
                    return True
        return False

    def _blows_up_at(self, zero: Real) -> bool:
        near, very_near = (
            self._value(self._formula, mpmath.fsub(zero, distance * zero, exact=True))
            for distance in (NEAR, VERY_NEAR)
        )
        return bool(abs(very_near) > GROWTH_AT_A_POLE * abs(near))
