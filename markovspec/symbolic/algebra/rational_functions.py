"""Rational functions with a bound on their size, and linear equations over them.

FLINT does the polynomial arithmetic. Whatever is not rational, such as exp(-g), is one more
variable. Each operation is charged to a budget before it runs, so that no derivation hangs.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import flint
import sympy

from markovspec.solvers import exact_elimination
from markovspec.solvers.exact_elimination import (
    add_term as add_term,
)  # COMPAT: -> exact_elimination
from markovspec.support.limits import require

from .budget import STEPS_PER_TERM, spend

Equation = dict[Hashable, "Ratio"]  # unknown -> coefficient, None -> constant; the sum is zero
MOST_DEGREE = 30  # beyond this, factoring can take any time


def is_rational_node(expr: sympy.Expr) -> bool:
    return bool(expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer))


class Field:
    """The rational functions in all that `expressions` are made of.

    In formulas, a difference is written so that it is positive at `point`.
    """

    def __init__(
        self, expressions: Iterable[sympy.Expr], effort: float = 1.0, point: Any = None
    ) -> None:
        self.point = point or {}
        atoms, pending = set(), [sympy.S(expr) for expr in expressions]
        while pending:
            expr = pending.pop()
            if is_rational_node(expr):
                pending += expr.args
            elif not expr.is_Rational:
                atoms.add(expr)
        self.atoms = sorted(atoms, key=sympy.default_sort_key) or [sympy.Dummy()]
        self.context = flint.fmpq_mpoly_ctx.get(
            tuple(f"x{i}" for i in range(len(self.atoms))), "lex"
        )
        self.unit = self.context.constant(1)
        generators = zip(self.atoms, self.context.gens(), strict=True)
        self._known = {atom: Ratio(self, generator, self.unit) for atom, generator in generators}
        self.zero, self.one = self(0), self(1)
        self._spent, self._effort = 0, effort

    def charge(self, *polynomials: Any) -> None:
        spend(1)
        sizes = sorted(map(len, polynomials))
        self._spent += 20 + sizes[-1] * min(sizes[-2], 40)
        degree = max(int(polynomial.total_degree()) for polynomial in polynomials)
        require("symbolic_terms", 5 * degree / self._effort, "A formula of so high a degree")
        require("symbolic_terms", max(sizes[-1], self._spent / 4000) / self._effort, "The formula")

    def __call__(self, expr: sympy.Expr) -> Ratio:
        if isinstance(expr, Ratio):
            return expr
        expr = sympy.S(expr)
        if expr not in self._known:
            self._known[expr] = self._convert(expr)
        return self._known[expr]

    def _convert(self, expr: sympy.Expr) -> Ratio:
        if expr.is_Rational:
            return Ratio(
                self, self.context.constant(flint.fmpq(int(expr.p), int(expr.q))), self.unit
            )
        if expr.is_Pow:
            require("symbolic_terms", abs(int(expr.exp)), "A power")
            factors = [self(expr.base) if expr.exp > 0 else 1 / self(expr.base)] * abs(
                int(expr.exp)
            )
        elif expr.is_Add:
            return sum(map(self, expr.args), self.zero)
        elif expr.is_Mul:
            factors = list(map(self, expr.args))
        else:
            raise KeyError(expr)
        product = self.one
        for factor in factors:
            product = product * factor
        return product

    def expression(self, polynomial: Any) -> sympy.Expr:
        spend(STEPS_PER_TERM * len(polynomial))
        return sympy.Add(
            *(
                sympy.Mul(
                    sympy.Rational(int(c.p), int(c.q)),
                    *(a ** int(e) for a, e in zip(self.atoms, powers, strict=True) if e),
                )
                for powers, c in polynomial.terms()
            )
        )

    def factors(self, polynomial: Any) -> tuple[sympy.Rational, list[tuple[sympy.Expr, int]]]:
        """A number, and the factors with their powers; irreducible, unless the degree is high."""
        if polynomial.total_degree() <= MOST_DEGREE:
            content, factors = polynomial.factor()
        else:
            content, factors = polynomial.factor_squarefree()
        return sympy.Rational(int(content.p), int(content.q)), [
            (self.expression(f), int(e)) for f, e in factors
        ]


class Ratio:
    """A rational function in lowest terms."""

    __slots__ = ("bottom", "field", "top")

    def __init__(self, field: Field, top: Any, bottom: Any) -> None:
        self.field, self.top, self.bottom = field, top, bottom

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    @property
    def size(self) -> int:
        return len(self.top) + len(self.bottom)

    def __neg__(self) -> Ratio:
        return Ratio(self.field, -self.top, self.bottom)

    def __add__(self, other: Any) -> Ratio:
        other = self.field(other)
        if not self or not other:
            return self or other
        self.field.charge(self.top, self.bottom, other.top, other.bottom)
        common = self.bottom.gcd(other.bottom)
        ours, theirs = self.bottom / common, other.bottom / common
        top = self.top * theirs + other.top * ours
        shared = top.gcd(common)
        return (
            Ratio(self.field, top / shared, ours * (other.bottom / shared))
            if not top.is_zero()
            else self.field.zero
        )

    def __mul__(self, other: Any) -> Ratio:
        other = self.field(other)
        if not self or not other:
            return self.field.zero
        self.field.charge(self.top, self.bottom, other.top, other.bottom)
        a, b = self.top.gcd(other.bottom), other.top.gcd(self.bottom)
        return Ratio(
            self.field, (self.top / a) * (other.top / b), (self.bottom / b) * (other.bottom / a)
        )

    def __sub__(self, other: Any) -> Ratio:
        return self + -self.field(other)

    def __rsub__(self, other: Any) -> Ratio:
        return -self + other

    def __truediv__(self, other: Any) -> Ratio:
        other = self.field(other)
        if not other:
            raise ZeroDivisionError
        lead = other.top.leading_coefficient()
        return self * Ratio(self.field, other.bottom / lead, other.top / lead)

    def __rtruediv__(self, other: Any) -> Ratio:
        return self.field(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def _by_power(self, polynomial: Any, symbol: sympy.Expr) -> dict[int, Any]:
        if symbol not in self.field.atoms:
            return {0: polynomial}
        place, groups = self.field.atoms.index(symbol), dict[int, dict[Any, Any]]()
        for powers, coefficient in polynomial.terms():
            rest = (*powers[:place], 0, *powers[place + 1 :])
            groups.setdefault(int(powers[place]), {})[rest] = coefficient
        return {power: self.field.context.from_dict(terms) for power, terms in groups.items()}

    def coefficients(self, symbol: sympy.Expr) -> dict[int, Ratio]:
        """The numerator by powers of `symbol`, each over the whole denominator."""
        field, bottom = self.field, Ratio(self.field, self.bottom, self.field.unit)
        return {
            p: Ratio(field, part, field.unit) / bottom
            for p, part in self._by_power(self.top, symbol).items()
        }

    def order(self, symbol: sympy.Expr) -> float:
        """The power of a large `symbol` that this is of the size of."""
        if not self or symbol not in self.field.atoms:
            return 0 if self else float("-inf")
        place = self.field.atoms.index(symbol)
        return int(self.top.degrees()[place]) - int(self.bottom.degrees()[place])

    def lead(self, symbol: sympy.Expr) -> Ratio:
        """The coefficient of that power."""
        if not self:
            return self
        top, bottom = (self._by_power(part, symbol) for part in (self.top, self.bottom))
        unit = self.field.unit
        return Ratio(self.field, top[max(top)], unit) / Ratio(self.field, bottom[max(bottom)], unit)

    def derivative(self, symbol: sympy.Expr) -> Ratio:
        if symbol not in self.field.atoms:
            return self.field.zero
        field, place = self.field, self.field.atoms.index(symbol)
        top, bottom = (
            Ratio(field, part.derivative(place), field.unit) for part in (self.top, self.bottom)
        )
        return (top - self * bottom) / Ratio(field, self.bottom, field.unit)

    def divides_by(self, symbol: sympy.Expr) -> bool:
        return list(self._by_power(self.bottom, symbol)) != [0]

    def denominator(self) -> sympy.Expr:
        return Ratio(self.field, self.bottom, self.field.unit).formula()

    def at(self, values: Mapping[sympy.Symbol, sympy.Expr]) -> Ratio:
        """With polynomials for some symbols. Other atoms that hold those are left as they are."""
        field = self.field
        if not self or not values:
            return self
        images = [field(values.get(atom, atom)).top for atom in field.atoms]
        top, bottom = (
            Ratio(field, part.compose(*images), field.unit) for part in (self.top, self.bottom)
        )
        return top / bottom

    def put(self, symbol: sympy.Expr, value: Ratio) -> Ratio:
        """With a rational function in the place of one atom."""
        field, parts = self.field, []
        for polynomial in (self.top, self.bottom):
            terms, total = self._by_power(polynomial, symbol), field.zero
            for power in range(max(terms, default=0), -1, -1):
                total = total * value + (
                    Ratio(field, terms[power], field.unit) if power in terms else field.zero
                )
            parts.append(total)
        return parts[0] / parts[1]

    def polynomial_in(self, symbols: Iterable[sympy.Expr]) -> sympy.Expr:
        """As a sum of the terms with each of `symbols`, and the rest."""
        rest, parts = self, []
        for symbol in symbols:
            parts.append((slope := rest.derivative(symbol)).formula() * symbol)
            rest = rest - slope * symbol
        return sympy.Add(rest.formula(), *parts)

    def formula(self) -> sympy.Expr:
        """As a sympy expression, factored."""
        (a, tops), (b, bottoms) = map(self.field.factors, (self.top, self.bottom))
        number, factors = a / b, []
        for factor, power in [*tops, *((f, -e) for f, e in bottoms)]:
            if _reads_better_negated(factor, self.field.point):
                factor, number = -factor, number * (-1) ** abs(power)
            factors.append(factor**power)
        return number * sympy.Mul(*factors)


def _reads_better_negated(factor: sympy.Expr, point: Mapping[Any, Any]) -> bool:
    if not factor.is_Add or not any(term.could_extract_minus_sign() for term in factor.args):
        return False
    value = factor.xreplace(point) if len(factor.args) <= 200 else factor
    return bool(value < 0 if value.is_Rational and value else factor.as_coeff_Add()[0] < 0)


def solve_linear(
    equations: Iterable[Mapping[Hashable, Ratio]], field: Field
) -> dict[Hashable, Ratio] | None:
    """A solution in which every free unknown is absent, so zero; or None if there is none."""
    rows = list(equations)
    require("symbolic_states", len(rows) / 4, "The system of equations")
    return exact_elimination.solve_linear(rows, field.one, size=lambda ratio: ratio.size)
