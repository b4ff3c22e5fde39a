"""Exact arithmetic with rational functions of a model's parameters, with a bound on their size.

A `Field` is the set of quotients p / q of polynomials with rational coefficients in some *atoms*.
An atom is a symbol, or any other part of a formula that is not rational, such as exp(-g): that
counts as one more independent variable. A `Ratio` is an element of a field. It is always in lowest
terms, so the test for zero is exact, and Gaussian elimination does not swell more than it must.

The library FLINT does the polynomial arithmetic. Formulas come in and go out as sympy expressions.
Each operation is sized before it runs, and raises `LimitError` beyond `limits.symbolic_terms`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import flint
import sympy

from markovspec.solvers import exact_elimination
from markovspec.support.limits import require

from .budget import STEPS_PER_TERM, spend

Polynomial = Any  # flint.fmpq_mpoly; its len() is its number of terms
# A linear equation: unknown -> coefficient, and None -> the constant. The sum is zero.
Equation = dict[Hashable, "Ratio"]

MOST_DEGREE_TO_FACTOR = 30  # beyond this, factoring can take any time
MOST_TERMS_TO_SIGN = 200  # a longer sum is not evaluated just to choose its sign in print
# The work of an operation is counted in products of two terms. FLINT has a fixed cost for each
# call, and for long polynomials it does better than all pairs of terms.
WORK_PER_OPERATION = 20
MOST_WORK_PER_TERM = 40
WORK_PER_ALLOWED_TERM = 4000  # a field may do this much for each of `limits.symbolic_terms`
STEPS_PER_FACTOR = 3  # in the budget of a task, for each power in a term that sympy builds
TERMS_PER_DEGREE = 5  # a high degree counts as this many terms: common divisors get slow
EQUATIONS_PER_ALLOWED_STATE = 4  # the limit on a linear system, by `limits.symbolic_states`


class Factorization(NamedTuple):
    """A polynomial as a number times powers of polynomials."""

    number: sympy.Rational
    factors: list[tuple[Polynomial, int]]


def factorization(polynomial: Polynomial) -> Factorization:
    """The factors are irreducible; or, if the degree is high, only free of repeated factors."""
    spend(len(polynomial))
    if polynomial.total_degree() <= MOST_DEGREE_TO_FACTOR:
        number, factors = polynomial.factor()
    else:
        number, factors = polynomial.factor_squarefree()
    return Factorization(_to_sympy(number), [(factor, int(power)) for factor, power in factors])


def _to_sympy(number: Any) -> sympy.Rational:
    return sympy.Rational(int(number.p), int(number.q))


def is_rational_node(expr: sympy.Expr) -> bool:
    """Is the outermost operation a sum, a product or a whole power?"""
    return bool(expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer))


def _atoms_of(expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """The parts of which the expressions are rational functions, in a fixed order."""
    atoms = set()
    pending = [sympy.S(expr) for expr in expressions]
    while pending:
        expr = pending.pop()
        if is_rational_node(expr):
            pending += expr.args
        elif not expr.is_Rational:
            atoms.add(expr)
    return sorted(atoms, key=sympy.default_sort_key)


class Field:
    """The rational functions in all the atoms of `expressions`. Call it to convert a formula.

    `effort` scales the limits on size and work. `point` has typical values of the symbols: in
    formulas that come out, a difference is written so that it is positive there.
    """

    def __init__(
        self,
        expressions: Iterable[sympy.Expr],
        effort: float = 1.0,
        point: Mapping[Any, Any] | None = None,
    ) -> None:
        self.point = point or {}
        self.atoms = _atoms_of(expressions) or [sympy.Dummy()]  # FLINT needs one variable
        names = tuple(f"x{i}" for i in range(len(self.atoms)))
        self.context = flint.fmpq_mpoly_ctx.get(names, "lex")
        self.unit: Polynomial = self.context.constant(1)
        self._converted = {
            atom: self.of_polynomial(variable)
            for atom, variable in zip(self.atoms, self.context.gens(), strict=True)
        }
        self._effort = effort
        self._work = 0
        self.zero = self(0)
        self.one = self(1)

    def charge(self, *polynomials: Polynomial) -> None:
        """Count an operation on these polynomials, and raise if it goes beyond the limits."""
        spend(1)
        *_, second_longest, longest = sorted(map(len, polynomials))
        self._work += WORK_PER_OPERATION + longest * min(second_longest, MOST_WORK_PER_TERM)
        degree = max(int(polynomial.total_degree()) for polynomial in polynomials)
        terms = max(longest, self._work / WORK_PER_ALLOWED_TERM)
        what = "A formula of so high a degree"
        require("symbolic_terms", TERMS_PER_DEGREE * degree / self._effort, what)
        require("symbolic_terms", terms / self._effort, "The formula")

    def __call__(self, expr: sympy.Expr) -> Ratio:
        if isinstance(expr, Ratio):
            return expr
        expr = sympy.S(expr)
        if expr not in self._converted:
            self._converted[expr] = self._convert(expr)
        return self._converted[expr]

    def _convert(self, expr: sympy.Expr) -> Ratio:
        """The element that equals a formula. An atom that the field lacks raises `KeyError`."""
        if expr.is_Rational:
            return self.of_polynomial(self.context.constant(flint.fmpq(int(expr.p), int(expr.q))))
        if expr.is_Add:
            return sum(map(self, expr.args), self.zero)
        if expr.is_Mul:
            factors = list(map(self, expr.args))
        elif expr.is_Pow and expr.exp.is_Integer:
            count = abs(int(expr.exp))
            require("symbolic_terms", count, "A power")
            base = self(expr.base)
            factors = [base if expr.exp > 0 else 1 / base] * count
        else:
            raise KeyError(expr)
        product = self.one
        for factor in factors:
            product = product * factor
        return product

    def of_polynomial(self, polynomial: Polynomial) -> Ratio:
        """A polynomial as an element of the field."""
        return Ratio(self, polynomial, self.unit)

    def expression(self, polynomial: Polynomial) -> sympy.Expr:
        """A polynomial as a sympy expression, multiplied out."""
        terms = []
        for exponents, coefficient in polynomial.terms():
            pairs = zip(self.atoms, exponents, strict=True)
            powers = [atom ** int(exponent) for atom, exponent in pairs if exponent]
            spend(STEPS_PER_TERM + STEPS_PER_FACTOR * len(powers))
            terms.append(sympy.Mul(_to_sympy(coefficient), *powers))
        return sympy.Add(*terms)

    def factors(self, polynomial: Polynomial) -> Factorization:
        """As `factorization`, with the factors as sympy expressions."""
        number, factors = factorization(polynomial)
        return Factorization(number, [(self.expression(f), power) for f, power in factors])


class Ratio:
    """The rational function top / bottom, of two polynomials without a common factor.

    It mixes with integers and sympy expressions under + - * /, and is false just if it is zero.
    """

    __slots__ = ("bottom", "field", "top")

    def __init__(self, field: Field, top: Polynomial, bottom: Polynomial) -> None:
        self.field = field
        self.top = top
        self.bottom = bottom

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    @property
    def size(self) -> int:
        """The number of terms above and below the line."""
        return len(self.top) + len(self.bottom)

    def __neg__(self) -> Ratio:
        return Ratio(self.field, -self.top, self.bottom)

    def __add__(self, other: Any) -> Ratio:
        other = self.field(other)
        if not self or not other:
            return self or other
        self.field.charge(self.top, self.bottom, other.top, other.bottom)
        # Only a factor that the denominators share can cancel against the new numerator.
        shared = self.bottom.gcd(other.bottom)
        only_here = self.bottom / shared
        only_there = other.bottom / shared
        top = self.top * only_there + other.top * only_here
        if top.is_zero():
            return self.field.zero
        cancelling = top.gcd(shared)
        return Ratio(self.field, top / cancelling, only_here * (other.bottom / cancelling))

    def __mul__(self, other: Any) -> Ratio:
        other = self.field(other)
        if not self or not other:
            return self.field.zero
        self.field.charge(self.top, self.bottom, other.top, other.bottom)
        # Each numerator is cancelled against the other's denominator before they are multiplied.
        first_divisor = self.top.gcd(other.bottom)
        second_divisor = other.top.gcd(self.bottom)
        top = (self.top / first_divisor) * (other.top / second_divisor)
        bottom = (self.bottom / second_divisor) * (other.bottom / first_divisor)
        return Ratio(self.field, top, bottom)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> Ratio:
        return self + -self.field(other)

    def __rsub__(self, other: Any) -> Ratio:
        return -self + other

    def __truediv__(self, other: Any) -> Ratio:
        other = self.field(other)
        if not other:
            raise ZeroDivisionError
        leading = other.top.leading_coefficient()  # every denominator leads with 1
        return self * Ratio(self.field, other.bottom / leading, other.top / leading)

    def __rtruediv__(self, other: Any) -> Ratio:
        return self.field(other) / self

    def _by_power(self, polynomial: Polynomial, atom: sympy.Expr) -> dict[int, Ratio]:
        """The coefficients of the powers of one atom in a polynomial."""
        field = self.field
        if atom not in field.atoms:
            return {0: field.of_polynomial(polynomial)}
        position = field.atoms.index(atom)
        groups: dict[int, dict[Any, Any]] = {}
        for exponents, coefficient in polynomial.terms():
            others = (*exponents[:position], 0, *exponents[position + 1 :])
            groups.setdefault(int(exponents[position]), {})[others] = coefficient
        return {
            power: field.of_polynomial(field.context.from_dict(terms))
            for power, terms in groups.items()
        }

    def coefficients(self, symbol: sympy.Expr) -> dict[int, Ratio]:
        """The numerator by powers of `symbol`, each coefficient over the whole denominator."""
        denominator = self.field.of_polynomial(self.bottom)
        by_power = self._by_power(self.top, symbol)
        return {power: part / denominator for power, part in by_power.items()}

    def order(self, symbol: sympy.Expr) -> float:
        """The d for which this grows like symbol^d as the symbol grows; minus infinity for zero."""
        if not self:
            return float("-inf")
        if symbol not in self.field.atoms:
            return 0
        position = self.field.atoms.index(symbol)
        return int(self.top.degrees()[position]) - int(self.bottom.degrees()[position])

    def lead(self, symbol: sympy.Expr) -> Ratio:
        """The coefficient of that power: the limit of this over symbol^order."""
        if not self:
            return self
        above = self._by_power(self.top, symbol)
        below = self._by_power(self.bottom, symbol)
        return above[max(above)] / below[max(below)]

    def derivative(self, symbol: sympy.Expr) -> Ratio:
        """The partial derivative in one atom."""
        field = self.field
        if symbol not in field.atoms:
            return field.zero
        position = field.atoms.index(symbol)
        top_slope = field.of_polynomial(self.top.derivative(position))
        bottom_slope = field.of_polynomial(self.bottom.derivative(position))
        return (top_slope - self * bottom_slope) / field.of_polynomial(self.bottom)

    def divides_by(self, symbol: sympy.Expr) -> bool:
        """Does the symbol stand in the denominator?"""
        return list(self._by_power(self.bottom, symbol)) != [0]

    def denominator(self) -> sympy.Expr:
        """The denominator as a sympy expression, factored."""
        return self.field.of_polynomial(self.bottom).formula()

    def at(self, values: Mapping[sympy.Symbol, sympy.Expr]) -> Ratio:
        """With polynomials for some symbols. Other atoms that hold those are left as they are."""
        field = self.field
        if not self or not values:
            return self
        images = [field(values.get(atom, atom)).top for atom in field.atoms]
        numerator = field.of_polynomial(self.top.compose(*images))
        return numerator / field.of_polynomial(self.bottom.compose(*images))

    def put(self, symbol: sympy.Expr, value: Ratio) -> Ratio:
        """With a rational function in the place of one atom."""

        def by_horner(polynomial: Polynomial) -> Ratio:
            coefficients = self._by_power(polynomial, symbol)
            total = self.field.zero
            for power in range(max(coefficients, default=0), -1, -1):
                total = total * value + coefficients.get(power, self.field.zero)
            return total

        return by_horner(self.top) / by_horner(self.bottom)

    def polynomial_in(self, symbols: Iterable[sympy.Expr]) -> sympy.Expr:
        """A function that is linear in `symbols`, as a sum of one term for each and a constant."""
        rest = self
        terms = []
        for symbol in symbols:
            slope = rest.derivative(symbol)
            terms.append(slope.formula() * symbol)
            rest = rest - slope * symbol
        return sympy.Add(rest.formula(), *terms)

    def formula(self) -> sympy.Expr:
        """As a sympy expression, factored."""
        above = self.field.factors(self.top)
        below = self.field.factors(self.bottom)
        number = above.number / below.number
        powers = []
        for factor, power in [*above.factors, *((f, -power) for f, power in below.factors)]:
            if _reads_better_negated(factor, self.field.point):
                factor = -factor
                number *= (-1) ** abs(power)
            powers.append(factor**power)
        return number * sympy.Mul(*powers)


def _reads_better_negated(factor: sympy.Expr, point: Mapping[Any, Any]) -> bool:
    """Is this a difference that is negative at the point; or, failing a value there, like x - 1?"""
    if not factor.is_Add or not any(term.could_extract_minus_sign() for term in factor.args):
        return False
    if len(factor.args) <= MOST_TERMS_TO_SIGN:
        value = factor.xreplace(point)
        if value.is_Rational and value:
            return bool(value < 0)
    constant_term, _ = factor.as_coeff_Add()
    return bool(constant_term < 0)


def solve_linear(
    equations: Iterable[Mapping[Hashable, Ratio]], field: Field
) -> dict[Hashable, Ratio] | None:
    """A solution in which every free unknown is absent, so zero; or None if there is none."""
    rows = list(equations)
    require("symbolic_states", len(rows) / EQUATIONS_PER_ALLOWED_STATE, "The system of equations")
    return exact_elimination.solve_linear(rows, field.one, size=lambda ratio: ratio.size)
