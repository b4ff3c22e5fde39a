"""The sign of a formula in positive symbols, as far as it follows from known inequalities.

Every symbol stands for a positive number, so a polynomial with positive coefficients is positive.
A known inequality that is linear in some symbol is used by a change of variables. For example,
p < 1 becomes p = x / (1 + x), and K > c becomes K = c + x, with a new positive symbol x. A formula
has a known sign if, in the new symbols, the coefficients of its numerator all have one sign, and so
have those of its denominator. This test is sufficient but not necessary: None means "not known".

Systems of linear inequalities are decided exactly instead, by `feasible`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import sympy
from gmpy2 import mpq

from . import budget
from .fourier_motzkin import Linear, is_solvable

# A change of variables multiplies out a formula, so the work is capped in four ways. Beyond a cap
# a fact is not used, or a sign is not known, which is always safe.
MOST_OPERATIONS_IN_A_FACT = 40
MOST_CHANGES_OF_VARIABLE = 12
MOST_OPERATIONS = 150
MOST_DEGREE = 12


class Signs:
    """A growing collection of expressions that are known to be positive."""

    def __init__(self) -> None:
        self.facts: list[sympy.Expr] = []
        self._changes: list[tuple[sympy.Symbol, sympy.Expr]] = []  # applied in this order
        self._answers: dict[sympy.Expr, int | None] = {}  # given since the last new fact

    def learn(self, fact: sympy.Expr) -> None:
        """Note that `fact` is positive."""
        if fact.is_number or fact in self.facts or self.sign(fact) is not None:
            return
        self.facts.append(fact)
        self._answers.clear()
        if (
            sympy.count_ops(fact) <= MOST_OPERATIONS_IN_A_FACT
            and len(self._changes) < MOST_CHANGES_OF_VARIABLE
        ):
            self._change_variable(fact)

    def _change_variable(self, fact: sympy.Expr) -> None:
        """Solve `fact` > 0 for a symbol in which it is linear, if there is one, and replace that
        symbol by an expression that ranges over just the allowed values."""
        numerator, denominator = self._in_new_symbols(fact)
        denominator_sign = _sign_by_form(denominator)
        if not denominator_sign:
            return
        polynomial = numerator * denominator_sign
        for symbol in sorted(polynomial.free_symbols, key=sympy.default_sort_key):
            slope = budget.expand(polynomial.diff(symbol))
            slope_sign = None if slope.has(symbol) else _sign_by_form(slope)
            if not slope_sign:
                continue
            bound = budget.expand(-polynomial.subs(symbol, 0)) / slope
            new = sympy.Dummy()
            if slope_sign < 0:  # 0 < symbol < bound
                self._changes.append((symbol, bound * new / (1 + new)))
            elif _sign_by_form(bound) == 1:  # symbol > bound > 0
                self._changes.append((symbol, bound + new))
            else:
                continue
            self.learn(bound)
            return

    def knowing(self, fact: sympy.Expr) -> Signs:
        """A copy in which `fact` is positive too."""
        copy = Signs()
        copy.facts = list(self.facts)
        copy._changes = list(self._changes)
        copy.learn(fact)
        return copy

    def sign(self, expr: sympy.Expr) -> int | None:
        """-1, 0 or 1 if `expr` has that sign for all allowed values; None if that is not known."""
        if expr not in self._answers:
            sign = _sign_by_form(expr)
            if sign is None:
                sign = self._sign_from_parts(expr)
            if sign is None:
                sign = self._sign_as_a_whole(expr)
            self._answers[expr] = sign
        return self._answers[expr]

    def _sign_from_parts(self, expr: sympy.Expr) -> int | None:
        """The sign of a product, a power, log(x), zeta(x) or c*(exp(x) - 1), from its arguments."""
        if expr.is_Mul:
            return product_of_signs([self.sign(factor) for factor in expr.args])
        if expr.is_Pow:
            return sign_of_power(self.sign(expr.base), expr.exp)
        if isinstance(expr, sympy.log):
            return self.sign(expr.args[0] - 1)
        if isinstance(expr, sympy.zeta):
            return 1 if self.sign(expr.args[0] - 1) == 1 else None
        number, rest = expr.as_coeff_Add()
        if number and isinstance(rest / -number, sympy.exp):
            exponent = (rest / -number).args[0]
            return product_of_signs([self.sign(exponent), 1 if number < 0 else -1])
        return None

    def _sign_as_a_whole(self, expr: sympy.Expr) -> int | None:
        """The sign of a known fact or its negative; or else by the change of variables."""
        if sympy.count_ops(expr) > MOST_OPERATIONS:
            return None
        for fact in self.facts:
            for sign in (1, -1):
                if budget.expand(expr - sign * fact) == 0:
                    return sign
        if _degree(expr) > MOST_DEGREE:
            return None
        numerator_sign, denominator_sign = map(_sign_by_form, self._in_new_symbols(expr))
        if not denominator_sign:
            return None
        return product_of_signs([numerator_sign, denominator_sign])

    def _in_new_symbols(self, expr: sympy.Expr) -> list[sympy.Expr]:
        """The numerator and the denominator of `expr` after all changes, multiplied out."""
        for symbol, replacement in self._changes:
            expr = expr.xreplace({symbol: replacement})
        return [budget.expand(part) for part in sympy.fraction(sympy.together(expr))]


def product_of_signs(signs: Sequence[int | None]) -> int | None:
    """The sign of a product; None if that of some factor is not known."""
    known = [sign for sign in signs if sign is not None]
    return math.prod(known) if len(known) == len(signs) else None


def sign_of_power(base_sign: int | None, exponent: sympy.Expr) -> int | None:
    """The sign of a power, if its base is positive, or is negative and the exponent whole."""
    if base_sign == 1:
        return 1
    if base_sign == -1 and exponent.is_Integer:
        return -1 if exponent % 2 else 1
    return None


def _sign_by_form(expr: sympy.Expr) -> int | None:
    """The sign, if it shows in the form of the expression, given only that symbols are positive."""
    if expr.is_number:
        return int(sympy.sign(expr)) if expr.is_comparable else None
    if expr.is_Symbol or isinstance(expr, sympy.exp | sympy.factorial):
        return 1
    if expr.is_Pow:
        return sign_of_power(_sign_by_form(expr.base), expr.exp)
    signs = [_sign_by_form(arg) for arg in expr.args]
    if expr.is_Mul:
        return product_of_signs(signs)
    if isinstance(expr, sympy.Add | sympy.Max | sympy.Min) and len(set(signs)) == 1:
        return signs[0]
    return None


def _degree(expr: sympy.Expr) -> int:
    """A bound on the total degree of the numerator and denominator together."""
    if expr.is_Symbol:
        return 1
    if expr.is_Pow and expr.exp.is_Integer:
        return abs(int(expr.exp)) * _degree(expr.base)
    degrees = list(map(_degree, expr.args))
    return sum(degrees) if expr.is_Mul else max(degrees, default=0)


@functools.lru_cache(maxsize=4096)
def linear(expr: sympy.Expr) -> dict[sympy.Expr, Fraction] | None:
    """The rational coefficient of each symbol, and of 1; or None if `expr` is not of that form."""
    terms = budget.expand(expr).as_coefficients_dict()
    if all((term == 1 or term.is_Symbol) and factor.is_Rational for term, factor in terms.items()):
        return {term: Fraction(int(c.p), int(c.q)) for term, c in terms.items() if c}
    return None


@functools.lru_cache(maxsize=4096)
def as_linear(expr: sympy.Expr) -> Linear | None:
    """The same as a `Linear`, whose unknowns are the names of the symbols."""
    terms = linear(expr)
    if terms is None:
        return None
    coefficients = {_unique_name(term): mpq(c) for term, c in terms.items() if term.is_Symbol}
    return Linear.of(coefficients, mpq(terms.get(sympy.S.One, 0)))


def _unique_name(symbol: sympy.Symbol) -> str:
    return f"{symbol.name}#{symbol.dummy_index}" if symbol.is_Dummy else str(symbol.name)


def feasible(gaps: Iterable[sympy.Expr]) -> bool:
    """Can all of these be non-negative at once? Those that are not linear are left out."""
    return is_solvable(frozenset(form for form in map(as_linear, gaps) if form is not None))
