"""The form that an expression takes when several variables are large at once, found exactly.

Each such variable x stands for every integer from a least one on, whatever the others are. An
expression is then a ratio of polynomials with rational coefficients, provided that each test in it
always ends the same way. That is known if the polynomial that the test compares with zero, written
in x minus its least value, has coefficients of one sign. So a > 3 and a + 2 * b > 7 are decided,
perhaps after raising the least values, but a > b is not.

This module imports python-flint, which takes time, so the package does not import it by itself.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from typing import Any

import flint
from gmpy2 import mpq

from markovspec.language.expressions import Expr, evaluate, is_rational, tree

from .unknown import Unknown

Value = Any  # an mpq, or a Quotient that is not constant
FlintPolynomial = Any  # a flint.fmpq_mpoly

HIGHEST_POWER = 30  # a higher one has too many terms when it is multiplied out


class NotRational(Unknown):
    """The expression has no such form. The argument says why."""


class Unsettled(Exception):
    """A test still changes. `lowest` holds least values of its variables from which it does not."""

    def __init__(self, lowest: dict[str, int]) -> None:
        super().__init__()
        self.lowest = lowest


def _to_flint(number: mpq) -> flint.fmpq:
    return flint.fmpq(int(number.numerator), int(number.denominator))


def _from_flint(number: flint.fmpq) -> mpq:
    return mpq(int(number.p), int(number.q))


class Quotient:
    """A ratio of two polynomials in lowest terms. Arithmetic gives an mpq where it is constant."""

    def __init__(self, top: FlintPolynomial, bottom: FlintPolynomial) -> None:
        self.top = top
        self.bottom = bottom

    @staticmethod
    def reduced(top: FlintPolynomial, bottom: FlintPolynomial) -> Value:
        """top / bottom in lowest terms, with a denominator whose leading coefficient is 1."""
        common = top.gcd(bottom)
        common *= (bottom / common).leading_coefficient()
        top /= common
        bottom /= common
        if top.is_constant() and bottom.is_constant():
            return mpq(0) if top.is_zero() else _from_flint(top.leading_coefficient())
        return Quotient(top, bottom)

    def __add__(self, other: Value) -> Value:
        top, bottom = _top_and_bottom(other)
        return self.reduced(self.top * bottom + top * self.bottom, self.bottom * bottom)

    def __mul__(self, other: Value) -> Value:
        top, bottom = _top_and_bottom(other)
        return self.reduced(self.top * top, self.bottom * bottom)

    def __neg__(self) -> Value:
        return Quotient(-self.top, self.bottom)

    def __sub__(self, other: Value) -> Value:
        return self + -other

    def __rsub__(self, other: Value) -> Value:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


def _top_and_bottom(value: Value) -> tuple[Any, Any]:
    return (value.top, value.bottom) if isinstance(value, Quotient) else (_to_flint(value), 1)


class LargeVariables:
    """Evaluates expressions in states that lack the variables of `lowest`: those are large.

    `lowest` has the least value of each. An irrational constant is rounded to a rational, and
    `rounded` is then set. Any method may raise `NotRational` or `Unsettled`.
    """

    def __init__(self, lowest: Mapping[str, int]) -> None:
        self.lowest = dict(lowest)
        self.names = list(lowest)
        self.rounded = False
        ring = flint.fmpq_mpoly_ctx.get(tuple(f"x{i}" for i in range(len(lowest))), "lex")
        self._generators = dict(zip(lowest, ring.gens(), strict=True))
        self._one = ring.constant(1)

    def value(self, expr: Expr, state: Mapping[str, Value]) -> Value:
        """The number or the `Quotient` that `expr` equals. `state` has the other variables."""
        op, args = expr.op, expr.args
        if op == "name" and isinstance(state.get(expr.value), Quotient):
            return state[expr.value]
        if all(name in state and not isinstance(state[name], Quotient) for name in expr.names):
            number = evaluate(expr, state)
            if is_rational(number):
                return number
        if op == "name":
            return Quotient(self._generators[expr.value], self._one)
        if op == "if":
            return self.value(args[1] if self.holds(args[0], state) else args[2], state)
        if op in ("and", "or"):
            truths = (self.holds(arg, state) for arg in args)
            return mpq(all(truths) if op == "and" else any(truths))
        if op == "not":
            return mpq(not self.holds(args[0], state))
        return self._apply(expr, [self.value(arg, state) for arg in args])

    def holds(self, test: Expr, state: Mapping[str, Value]) -> bool:
        return self.sign(self.value(test, state)) != 0

    def _apply(self, expr: Expr, values: list[Value]) -> Value:
        """The operator of `expr`, applied to the values of its arguments."""
        op = expr.op
        if op in ("add", "mul"):
            return functools.reduce(getattr(operator, op), values)
        if op == "neg":
            return -values[0]
        if op == "div":
            return values[0] * self._inverse(values[1], expr)
        if op in tree.COMPARISONS:
            return mpq(getattr(operator, op)(self.sign(values[0] - values[1]), 0))
        if op == "abs":
            return self._extreme("max", [values[0], -values[0]])
        if op in ("min", "max"):
            return self._extreme(op, values)
        if not any(isinstance(value, Quotient) for value in values):
            number = evaluate(expr.with_args(list(map(tree.num, values))))
            if number != number:
                raise NotRational(f"{expr} is undefined")
            self.rounded |= not is_rational(number)
            return mpq(number)
        if op == "pow" and not isinstance(values[1], Quotient):
            base, exponent = values
            if exponent.denominator == 1 and abs(exponent) <= HIGHEST_POWER:
                factor = base if exponent > 0 else self._inverse(base, expr)
                return functools.reduce(operator.mul, [factor] * abs(int(exponent)), mpq(1))
        raise NotRational(f"{expr} is not a ratio of polynomials")

    def _extreme(self, op: str, values: list[Value]) -> Value:
        """The least or the largest of the values."""
        chosen = values[0]
        for candidate in values[1:]:
            gain = chosen - candidate if op == "min" else candidate - chosen
            if self.sign(gain, weak=True) > 0:
                chosen = candidate
        return chosen

    def _inverse(self, value: Value, expr: Expr) -> Value:
        if not self.sign(value):
            raise NotRational(f"{expr} is undefined")
        if isinstance(value, Quotient):
            return Quotient.reduced(value.bottom, value.top)
        return 1 / value

    def sign(self, value: Value, weak: bool = False) -> int:
        """The sign at all large values. With `weak`, the value may be zero at some of them."""
        if not isinstance(value, Quotient):
            return (value > 0) - (value < 0)
        return self._polynomial_sign(value.top, weak) * self._polynomial_sign(value.bottom, False)

    def _polynomial_sign(self, polynomial: FlintPolynomial, weak: bool) -> int:
        """As `sign`. If it needs higher least values, `Unsettled` has the lowest that do."""
        if sign := self._sign_from(polynomial, 0, weak):
            return sign
        degrees = zip(self.names, polynomial.degrees(), strict=True)
        used = [name for name, degree in degrees if degree > 0]
        too_low = 0
        enough = 1
        decisive = self._decisive_raise(polynomial)
        if not self._sign_from(polynomial, decisive, weak):
            raise NotRational(f"a test or a sign depends on how {' and '.join(used)} compare")
        while not self._sign_from(polynomial, enough, weak):
            too_low = enough
            enough *= 2
        while enough - too_low > 1:
            middle = (too_low + enough) // 2
            if self._sign_from(polynomial, middle, weak):
                enough = middle
            else:
                too_low = middle
        raise Unsettled({name: self.lowest[name] + enough for name in used})

    def _shifted_coefficients(self, polynomial: FlintPolynomial, raised_by: int) -> dict[Any, Any]:
        """Its coefficients as a polynomial in the excess of each variable over its least value."""
        shifts = (x + self.lowest[name] + raised_by for name, x in self._generators.items())
        return dict(polynomial.compose(*shifts).to_dict())

    def _sign_from(self, polynomial: FlintPolynomial, raised_by: int, weak: bool) -> int:
        """The sign that the coefficients show with all least values raised; 0 if they show none."""
        coefficients = self._shifted_coefficients(polynomial, raised_by)
        signs = {1 if coefficient > 0 else -1 for coefficient in coefficients.values()}
        has_constant_term = not any(min(coefficients))
        return signs.pop() if len(signs) == 1 and (weak or has_constant_term) else 0

    def _decisive_raise(self, polynomial: FlintPolynomial) -> int:
        """A raise t beyond which `_sign_from` no longer changes.

        Each shifted coefficient is a polynomial in t. After clearing denominators, its own
        coefficients are integers of at most this size, which so bounds its roots (Cauchy).
        """
        coefficients = list(map(_from_flint, self._shifted_coefficients(polynomial, 0).values()))
        common_denominator = functools.reduce(operator.mul, {c.denominator for c in coefficients})
        total = sum(map(abs, coefficients)) * common_denominator
        return int(total * 2 ** int(polynomial.total_degree())) + 2

    def linear(self, value: Value) -> dict[str | None, mpq] | None:
        """The slope in each variable that has one, and under None the constant; or None if the
        value is not linear."""
        if not isinstance(value, Quotient):
            return {None: value}
        if not value.bottom.is_constant() or value.top.total_degree() > 1:
            return None
        slopes: dict[str | None, mpq] = {None: mpq(0)}
        for powers, coefficient in value.top.terms():
            name = self.names[list(powers).index(1)] if any(powers) else None
            slopes[name] = _from_flint(coefficient)
        return slopes
