"""What is left of the balance equations when all the functions that can be are eliminated.

The equations are linear in the partial generating functions. A function Y of which only Y(z) occurs
is eliminated by linear algebra. In the M/G/1 queue, and with constant retrial rates, that solves
for all of them: they are rational in z and in the transforms, up to some unknown constants. This
file has that case, which is also the base of the others.

If Y'(z) or Y(r z) occurs too, then Y *remains*, and satisfies a differential or functional
equation. A subclass for each such case supplies three things: how the Taylor coefficients of Y at
one point follow from each other, how constants at different points are linked, and a formula for Y.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import sympy

from markovspec.formulas.generating_functions.equations.balance import BalanceEquations
from markovspec.formulas.generating_functions.equations.linear_forms import (
    Form,
    Function,
    principal_part,
)
from markovspec.formulas.generating_functions.series.laurent_series import Point
from markovspec.formulas.generating_functions.series.roots_in_disc import RootsInDisc
from markovspec.symbolic.algebra.printing import unused
from markovspec.symbolic.algebra.rational_functions import Ratio

Reduce = Callable[[Form], Form]  # puts in what is known of the constants so far
Evaluate = Callable[[Form], Ratio]  # gives the value of a form in constants


class Condition(NamedTuple):
    """A form in the unknown constants that must be zero, and why.

    That holds where the `margins`, which are expressions in the parameters, are positive.
    """

    reason: str
    equation: Form
    margins: frozenset[sympy.Expr] = frozenset()


class ReducedEquations:
    """`solved` has each eliminated unknown as a form in the `remaining` functions and constants."""

    def __init__(
        self,
        balance: BalanceEquations,
        solved: Mapping[Function, Form],
        remaining: list[Function],
        roots: RootsInDisc,
    ) -> None:
        self.balance = balance
        self.field = balance.field
        self.solved = solved
        self.remaining = remaining
        self.roots = roots

    def series_equations(self, point: Point, power: int) -> list[Form]:
        """The equations that tie the remaining functions' coefficients of this power, at a point,
        to those of lower powers."""
        return []

    def linking_conditions(self, reduce: Reduce) -> Iterator[Condition]:
        """Conditions on the constants beyond those at z = 0 and z = 1.

        Here: a generating function has no pole at a zero of its denominator in the unit disc.
        """
        forms = list(self.solved.values())
        denominators = (factor.bottom for form in forms for factor in reduce(form).values())
        for root in self.roots.of(denominators):
            reason = f"the functions have no pole at z = {self.field.formula(root.point.value)}"
            for form in forms:
                for equation in principal_part(self.field, reduce(form), root.point):
                    yield Condition(reason, equation, frozenset(root.margins))

    def formulas(self, evaluate: Evaluate) -> dict[Function, sympy.Expr]:
        """The remaining functions, as formulas in z."""
        return {}

    def formula_margins(self) -> frozenset[sympy.Expr]:
        """Expressions, in the parameters and z, that must be positive for those formulas."""
        return frozenset()

    def moment_margins(self, order: int) -> list[sympy.Expr]:
        """Expressions that are all positive just if the remaining functions have finite derivatives
        of this order at z = 1."""
        return []

    def bound_variable(self, names: str) -> sympy.Symbol:
        """A symbol to integrate or sum over: the first of these names that the model lacks."""
        return sympy.Symbol(unused(names, self.roots.taken_names))
