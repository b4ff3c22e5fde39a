"""Exact arithmetic with functions of z such as (1 - z) B*(lambda - lambda z) / (B*(...) - z).

The generating functions of a queue with general service times are rational in z, in the parameters,
and in values of transforms like B*(lambda - lambda z). Each such value, and each derivative of a
transform, is treated as one more independent variable, an *atom*, of a field of rational functions.
So the arithmetic never looks inside a transform, and is the same for declared and arbitrary laws.

Atoms turn up during a derivation, so the field begins with spare variables for them.

The field also has one *sample point*: stable values of the parameters, with concrete laws. Signs
and real zeros are read off there.
"""

from __future__ import annotations

from typing import NamedTuple

import mpmath
import sympy

from markovspec.formulas.common.evaluation import DIGITS, Real
from markovspec.formulas.common.margins import undecided_part
from markovspec.formulas.common.method import refusal
from markovspec.formulas.common.sample_points import SamplePoint
from markovspec.formulas.common.short_forms import short_form
from markovspec.symbolic.algebra.rational_functions import Field, Ratio, is_rational_node
from markovspec.symbolic.algebra.signs import Signs

from .transforms import EXPONENTIAL, PossiblyInfiniteMoment, Transform

SPARE_ATOMS = 48  # a model that needs more has formulas too long to be of use
EFFORT = 6  # a formula is the whole answer here, so it may be longer than a stability condition
TYPICAL_Z = 0.5  # where the sign of a function of z is taken
ZERO_BY_ROUNDING = 1e-30  # a sum this far below its largest term, in `DIGITS` digits, is zero
# The value of an infinite moment at the sample point, where it only chooses signs in print.
FOR_AN_INFINITE_MOMENT = 10**6


class TransformValue(NamedTuple):
    """A derivative of a transform, at an argument."""

    transform: Transform
    order: int
    argument: Ratio


class TransformField(Field):
    """A field of rational functions that takes up new atoms as they appear.

    `variable` is the symbol z, and `z` is that as an element of the field.
    """

    def __init__(self, sample: SamplePoint) -> None:
        self.sample = sample
        self.variable = sympy.Dummy("z")
        self._spare = [sympy.Dummy() for _ in range(SPARE_ATOMS)]
        super().__init__([self.variable, *sample.values, *self._spare], EFFORT)
        self.z = self(self.variable)
        self.transform_values: dict[sympy.Expr, TransformValue] = {}  # by their atoms
        self.root_values: dict[sympy.Basic, Real] = {}  # of symbols for roots, at the sample point
        self.varying_atoms: list[sympy.Expr] = [self.variable]  # those that depend on z
        self._written_out: dict[sympy.Expr, sympy.Expr] = {}
        self._atom_values: dict[tuple[sympy.Expr, Real, int], Real] = {}

    def _convert(self, expr: sympy.Expr) -> Ratio:
        if expr.is_Rational or is_rational_node(expr):
            return super()._convert(expr)
        if isinstance(expr, sympy.exp):
            (exponent,) = expr.args
            if exponent.has(self.variable):
                return self.apply(EXPONENTIAL, 0, self(exponent))
            if exponent.could_extract_minus_sign():  # so that exp(-a) exp(a) cancels
                return 1 / self(sympy.exp(-exponent))
        if not self._spare:
            raise refusal("it needs too many values of transforms")
        spare = self._spare.pop()
        self.atoms[self.atoms.index(spare)] = expr
        return self._converted.pop(spare)

    def z_to(self, exponent: int) -> Ratio:
        """A whole power of z, which may be negative."""
        return self(self.variable**exponent)

    def atoms_in(self, value: Ratio) -> list[sympy.Expr]:
        """The atoms that an element holds."""
        degrees = zip(self.atoms, value.top.degrees(), value.bottom.degrees(), strict=True)
        return [atom for atom, above, below in degrees if above > 0 or below > 0]

    def varies(self, value: Ratio) -> bool:
        """Does an element depend on z?"""
        return any(atom in self.varying_atoms for atom in self.atoms_in(value))

    def apply(self, transform: Transform, order: int, argument: Ratio) -> Ratio:
        """A transform's derivative of this order, at an argument."""
        if not argument - transform.center:
            return self(transform.derivative_at_center(order))
        if transform is EXPONENTIAL:
            if not self.varies(argument):
                return self(sympy.exp(self.formula(argument)))
            order = 0  # it is its own derivative
        for atom, known in self.transform_values.items():
            is_same_function = known.transform is transform and known.order == order
            if is_same_function and not known.argument - argument:
                return self(atom)
        atom = sympy.Dummy()
        self.transform_values[atom] = TransformValue(transform, order, argument)
        if self.varies(argument):
            self.varying_atoms.append(atom)
        return self(atom)

    def formula(self, value: Ratio) -> sympy.Expr:
        """An element as a short sympy expression, with the transforms written out."""
        quotient = self.expression(value.top) / self.expression(value.bottom)
        return self.written_out(short_form(quotient, self.is_negative))

    def written_out(self, expr: sympy.Expr) -> sympy.Expr:
        """An expression in the atoms, with the formula of each value of a transform."""
        atoms = expr.free_symbols & self.transform_values.keys()
        for atom in atoms - self._written_out.keys():
            transform, order, argument = self.transform_values[atom]
            self._written_out[atom] = transform.derivative(order, self.formula(argument))
        return expr.xreplace({atom: self._written_out[atom] for atom in atoms})

    def number(self, expr: sympy.Expr, z: Real = TYPICAL_Z, digits: int = DIGITS) -> Real:
        """The value of an expression in the atoms at the sample point, for one z."""
        numbers = {**self.root_values, self.variable: z}
        symbols = {}
        for atom in expr.atoms(sympy.Dummy, sympy.Integral, sympy.Sum, sympy.Product):
            if atom in self.atoms and atom != self.variable:
                symbols[atom] = atom if atom.is_Dummy else sympy.Dummy()
                numbers[symbols[atom]] = self._atom_value(atom, z, digits)
        return self.sample.value(expr.xreplace(symbols), numbers, digits=digits)

    def _atom_value(self, atom: sympy.Expr, z: Real, digits: int) -> Real:
        """The value of an atom that is slow to evaluate. It is remembered."""
        key = (atom, z if atom in self.varying_atoms else None, digits)
        if key not in self._atom_values:
            formula = self.written_out(atom)
            numbers = {**self.root_values, self.variable: z}
            for moment in formula.atoms(PossiblyInfiniteMoment):
                is_finite = self.sample.value(moment.margin) > 0
                value = self.sample.value(moment.formula, digits=digits)
                numbers[moment] = value if is_finite else FOR_AN_INFINITE_MOMENT
            self._atom_values[key] = self.sample.value(formula, numbers, digits=digits)
        return self._atom_values[key]

    def is_negative(self, expr: sympy.Expr) -> bool:
        """Is an expression in the atoms negative at the sample point?"""
        return bool(self.number(expr) < 0)

    def sign(self, value: Ratio) -> int:
        """The sign of an element at the sample point."""
        if not value:
            return 0
        negative_above = self.is_negative(self.expression(value.top))
        return 1 if negative_above == self.is_negative(self.expression(value.bottom)) else -1

    def margin(self, value: Ratio) -> sympy.Expr:
        """A formula that is positive just where a constant has its sign of the sample point."""
        return self.sign(value) * self.written_out(undecided_part(value, self._sign_for_any_law))

    def _sign_for_any_law(self, constant: sympy.Expr) -> int | None:
        """The sign that follows from this alone: the parameters are positive, a transform lies
        between 0 and 1, and a root in its interval. None if it does not follow."""
        with_free_values = {}
        for atom in constant.free_symbols:
            positive = sympy.Dummy()
            below_one = positive / (1 + positive)
            known = self.transform_values.get(atom)
            if atom in self.root_values:
                with_free_values[atom] = below_one if self.root_values[atom] > 0 else -below_one
            elif known is not None and known.order == 0:
                with_free_values[atom] = below_one
            elif known is not None:
                return None
        return Signs().sign(constant.xreplace(with_free_values))

    def vanishes(self, value: Ratio) -> bool:
        """Is a constant zero: by its form, or because of the equation of a root in it?

        The field does not know those equations, so that is seen at the sample point.
        """
        if not value:
            return True
        if not self.root_values:
            return False
        terms = [self.number(term) for term in sympy.Add.make_args(self.expression(value.top))]
        with mpmath.workdps(DIGITS):
            return bool(abs(mpmath.fsum(terms)) < ZERO_BY_ROUNDING * max(map(abs, terms)))
