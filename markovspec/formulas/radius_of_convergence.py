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

import functools
import math
from collections.abc import Iterator

import mpmath
import sympy

from markovspec.errors import LimitError
from markovspec.symbolic.algebra.assumptions import inequality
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

    @functools.cached_property
    def _factors(self) -> list[sympy.Expr] | None:
        """The functions of z whose zeros may be singular points; None if they cannot be listed."""
        try:
            return list(dict.fromkeys(self._singular_factors(self._formula, {self._z})))
        except (_NotFound, LimitError):
            return None

    def _undecided_margins(self, size: sympy.Expr) -> list[sympy.Expr] | None:
        """The margins at z = `size` that are not positive anyway. None if they are not found, or if
        one is never positive."""
        if self._factors is None:
            return None
        try:
            margins = [margin for factor in self._factors for margin in self._no_zero(factor)]
        except (_NotFound, LimitError):
            return None
        margins = [self._signs.essential(margin.subs(self._z, size)) for margin in margins]
        if any(margin.is_number and margin <= 0 for margin in margins):
            return None
        return [margin for margin in margins if not margin.is_number]

    def condition_for_number(self, size: sympy.Expr) -> sympy.Basic | None:
        """When does the series converge at |z| = `size`, a number above 1? None if not known."""
        margins = self._undecided_margins(size)
        if margins is None:
            return None
        return sympy.And(*(inequality(margin, strict=True) for margin in margins))

    def condition_for_symbol(self, size: sympy.Expr) -> sympy.Basic:
        """When does it converge at |z| = `size`? If the radius is not found: in the unit disc."""
        z = self._z
        margins = self._undecided_margins(z)
        if margins is None or self._factors is None:
            return size <= 1
        outside = sympy.And(*(inequality(margin, strict=True) for margin in margins)).subs(z, size)
        # The margin of a linear factor is positive throughout the unit disc too.
        are_linear = not any(factor.diff(z).has(z) for factor in self._factors)
        return outside if are_linear else sympy.Or(size <= 1, outside)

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

    def _zeros_up_to(self, factor: sympy.Expr, point: sympy.Expr) -> list[Real]:
        """Where a factor is seen to change its sign in (1, point], at the sample point."""
        end = self._value(point, 0)
        zeros = zeros_between(functools.partial(self._value, factor), 1, JUST_BEYOND * end)
        return [zero for zero in zeros if zero - end <= VERY_NEAR]

    def is_infinite_at(self, point: sympy.Expr) -> bool:
        """Has the formula a pole between 1 and a number above 1, whatever the parameters?

        That needs a factor without parameters that vanishes there. The sample point then shows that
        its zero is not cancelled by the numerator.
        """
        constant = {self._z, *(() if self._sample.values else self._roots)}
        return any(
            self._blows_up_at(zero)
            for factor in self._factors or ()
            if factor.free_symbols <= constant
            for zero in self._zeros_up_to(factor, point)
        )

    def seems_to_reach(self, point: sympy.Expr) -> bool:
        """Is no singular point seen between 1 and this one, at the sample point? It is no proof."""
        if self._factors is None:
            return False
        return not any(self._zeros_up_to(factor, point) for factor in self._factors)

    def _blows_up_at(self, zero: Real) -> bool:
        near, very_near = (
            self._value(self._formula, mpmath.fsub(zero, distance * zero, exact=True))
            for distance in (NEAR, VERY_NEAR)
        )
        return bool(abs(very_near) > GROWTH_AT_A_POLE * abs(near))
