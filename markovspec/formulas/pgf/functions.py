"""Functions of z that are rational in z and in transforms, and their series at a point."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import mpmath
import sympy

from markovspec.formulas.closed_form.refusal import refusal
from markovspec.symbolic.algebra.numeric import DIGITS
from markovspec.symbolic.algebra.rational_functions import Field, Ratio, is_rational_node
from markovspec.symbolic.algebra.shortening import short
from markovspec.symbolic.algebra.witness import Witness

from .transforms import EXPONENTIAL, Transform

SPARE = 48  # atoms that may turn up during a derivation
EFFORT = 6
Series = list[Ratio]  # coefficients from the power 0 on


class Applied(NamedTuple):
    """A derivative of a transform, at an argument."""

    transform: Transform
    order: int
    argument: Ratio


@dataclass(frozen=True, eq=False)
class Point:
    """A value of z. At a `root`, some expressions vanish that are not zero by their form."""

    value: Ratio
    root: bool = False


class Functions(Field):
    """A field that takes up new atoms as they appear. `z` is the variable of the pgfs."""

    def __init__(self, witness: Witness) -> None:
        self.variable = sympy.Dummy("z")
        spare = [sympy.Dummy() for _ in range(SPARE)]
        super().__init__([self.variable, *witness.values, *spare], EFFORT)
        self._spare, self.witness, self.z = spare, witness, self(self.variable)
        self.origin, self.unity = Point(self.zero), Point(self.one)
        self.applied: dict[sympy.Expr, Applied] = {}
        self.numbers: dict[sympy.Basic, Any] = {}  # of roots
        self._varying, self._series, self._values = (
            [self.variable],
            dict[Any, Any](),
            dict[Any, Any](),
        )

    def _convert(self, expr: sympy.Expr) -> Ratio:
        if isinstance(expr, sympy.exp) and expr.has(self.variable):
            return self.apply(EXPONENTIAL, 0, self(expr.args[0]))
        if isinstance(expr, sympy.exp) and expr.args[0].could_extract_minus_sign():
            return 1 / self(sympy.exp(-expr.args[0]))
        if expr.is_Rational or is_rational_node(expr):
            return super()._convert(expr)
        if not self._spare:
            raise refusal("it needs too many values of transforms")
        slot = self._spare.pop()
        self.atoms[self.atoms.index(slot)] = expr
        return self._known.pop(slot)

    def used(self, value: Ratio) -> list[sympy.Expr]:
        degrees = zip(self.atoms, value.top.degrees(), value.bottom.degrees(), strict=True)
        return [atom for atom, above, below in degrees if above > 0 or below > 0]

    def varies(self, value: Ratio) -> bool:
        return any(atom in self._varying for atom in self.used(value))

    def apply(self, transform: Transform, order: int, argument: Ratio) -> Ratio:
        if not argument - transform.rest:
            return self(transform.at_rest(order))
        if transform is EXPONENTIAL:
            if not self.varies(argument):
                return self(sympy.exp(self.formula(argument)))
            order = 0
        for atom, known in self.applied.items():
            if known[:2] == (transform, order) and not known.argument - argument:
                return self(atom)
        self.applied[atom := sympy.Dummy()] = Applied(transform, order, argument)
        self._varying += [atom] * self.varies(argument)
        return self(atom)

    def formula(self, value: Ratio) -> sympy.Expr:
        """As a short sympy expression, with the transforms written out."""
        plain = short(self.expression(value.top) / self.expression(value.bottom), self.is_negative)
        return plain.xreplace(
            {atom: self._written(atom) for atom in self.used(value) if atom in self.applied}
        )

    def _written(self, atom: sympy.Expr) -> sympy.Expr:
        if atom not in self._values:
            transform, order, argument = self.applied[atom]
            self._values[atom] = transform.derivative(order, self.formula(argument))
        return self._values[atom]

    def number(self, expr: sympy.Expr, z: Any = 0.5) -> Any:
        """The value at the witness, for a z."""
        known = {**self.numbers, self.variable: mpmath.mpf(z)}
        atoms = (
            atom
            for atom in expr.atoms(sympy.Dummy, sympy.Integral, sympy.Sum, sympy.Product)
            if atom in self.atoms
        )
        stand_ins = {}
        for atom in (atom for atom in atoms if atom not in known):
            key = atom, z if atom in self._varying else None
            if key not in self._values:
                self._values[key] = self.witness.value(
                    self._written(atom) if atom in self.applied else atom, known
                )
            stand_ins[atom] = atom if atom.is_Dummy else sympy.Dummy()
            known[stand_ins[atom]] = self._values[key]
        return self.witness.value(expr.xreplace(stand_ins), known)

    def is_negative(self, expr: sympy.Expr) -> bool:
        return bool(self.number(expr) < 0)

    def value(self, ratio: Ratio, z: Any = 0.5) -> Any:
        with mpmath.workdps(DIGITS):
            return self.number(self.expression(ratio.top), z) / self.number(
                self.expression(ratio.bottom), z
            )

    def vanishes(self, value: Ratio) -> bool:
        """Is a constant zero: by its form, or because of the equation of a root in it?"""
        if not value or not self.numbers:
            return not value
        terms = [self.number(term) for term in sympy.Add.make_args(self.expression(value.top))]
        with mpmath.workdps(DIGITS):
            return bool(abs(mpmath.fsum(terms)) < 1e-30 * max(map(abs, terms)))

    def lowest_power(self, value: Ratio, point: Point) -> int:
        """The order of the zero at a point, which is negative at a pole."""
        return self._zeros(value.top, point) - self._zeros(value.bottom, point)

    def coefficient(self, value: Ratio, point: Point, power: int) -> Ratio:
        """The coefficient of (z - point)^power in the Laurent series."""
        if not value or (place := power - self.lowest_power(value, point)) < 0:
            return self.zero
        known = self._series.setdefault((str(value.top), str(value.bottom), point), [])
        if place >= len(known):
            top, bottom = (
                self._expansion(part, point, (first := self._zeros(part, point)) + place + 1)[
                    first:
                ]
                for part in (value.top, value.bottom)
            )
            for k in range(len(known), place + 1):
                known.append((top[k] - self._dot(known, bottom, k)) / bottom[0])
        return known[place]

    def _dot(self, left: Series, right: Series, power: int) -> Ratio:
        terms = (left[k] * right[power - k] for k in range(min(power + 1, len(left))))
        return sum(terms, self.zero)

    def _zeros(self, polynomial: Any, point: Point) -> int:
        for count in range(1, 60):
            last = self._expansion(polynomial, point, count)[-1]
            if last and not (point.root and self.vanishes(last)):
                return count - 1
        raise ZeroDivisionError

    def _expansion(self, polynomial: Any, point: Point, count: int) -> Series:
        """The first terms of the series of a polynomial."""
        key = str(polynomial), point
        if len(self._series.get(key, ())) < count:
            places, groups = [self.atoms.index(atom) for atom in self._varying], dict[Any, Any]()
            for powers, number in polynomial.terms():
                rest = tuple(0 if place in places else e for place, e in enumerate(powers))
                groups.setdefault(tuple(int(powers[p]) for p in places), {})[rest] = number
            total = [self.zero] * count
            for powers, terms in groups.items():
                factor = Ratio(self, self.context.from_dict(terms), self.unit)
                own = self._monomial(
                    tuple((a, e) for a, e in zip(self._varying, powers, strict=False) if e),
                    point,
                    count,
                )
                total = [x + factor * y for x, y in zip(total, own, strict=False)]
            self._series[key] = total
        return self._series[key][:count]

    def _monomial(
        self, powers: tuple[tuple[sympy.Expr, int], ...], point: Point, count: int
    ) -> Series:
        if not powers:
            return [self.one] + [self.zero] * count
        if len(self._series.get((powers, point), ())) < count:
            (atom, power), *rest = powers
            if rest or power > 1:
                left = self._monomial(((atom, 1),), point, count)
                right = self._monomial((*[(atom, power - 1)] * (power > 1), *rest), point, count)
                found = [self._dot(left, right, k) for k in range(count)]
            elif atom == self.variable:
                found = [point.value, self.one] + [self.zero] * count
            else:
                found = self._composed(self.applied[atom], point, count)
            self._series[powers, point] = found
        return self._series[powers, point]

    def _composed(self, applied: Applied, point: Point, count: int) -> Series:
        """Taylor's series of a transform, in the series of its argument."""
        inner = [self.coefficient(applied.argument, point, k) for k in range(count)]
        center, inner[0] = inner[0], self.zero
        total, term = [self.zero] * count, [self.one] + [self.zero] * (count - 1)
        for k in range(count):
            if any(term):
                derivative = self.apply(applied.transform, applied.order + k, center)
                total = [x + derivative * y for x, y in zip(total, term, strict=True)]
            term = [self._dot(term, inner, power) / (k + 1) for power in range(count)]
        return total
