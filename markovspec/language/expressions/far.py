"""The form that an expression takes for all large values of some variables, found exactly.

Each such variable x stands for every integer from a least one on. An expression is then a ratio
of polynomials with rational coefficients, provided that each test in it always ends the same way.
That is known if the polynomial it compares, written in x minus its least value, has coefficients
of one sign. Nothing is sampled.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from typing import Any

import flint
from gmpy2 import mpq

from . import tree
from .exact import evaluate, is_rational
from .tree import Expr

Value = Any  # an mpq, or a Quotient that is not constant
_FARTHEST = 1 << 60


class NotRational(Exception):
    """The expression has no such form. The argument says why."""


class Unsettled(Exception):
    """A test still changes. `lowest` holds least values of its variables from which it does not."""

    def __init__(self, lowest: dict[str, int]) -> None:
        super().__init__()
        self.lowest = lowest


def to_flint(number: Any) -> Any:
    return flint.fmpq(int(number.numerator), int(number.denominator))


def from_flint(number: Any) -> mpq:
    return mpq(int(number.p), int(number.q))


class Quotient:
    """A ratio of two polynomials in lowest terms. Arithmetic gives an mpq where it is constant."""

    def __init__(self, top: Any, bottom: Any) -> None:
        self.top, self.bottom = top, bottom

    @staticmethod
    def of(top: Any, bottom: Any) -> Value:
        common = top.gcd(bottom)
        top, bottom = top / common, bottom / common
        top, bottom = top / (lead := bottom.leading_coefficient()), bottom / lead
        if top.is_constant() and bottom.is_constant():
            return mpq(0) if top.is_zero() else from_flint(top.leading_coefficient())
        return Quotient(top, bottom)

    def _parts(self, other: Value) -> tuple[Any, Any]:
        return (other.top, other.bottom) if isinstance(other, Quotient) else (to_flint(other), 1)

    def __add__(self, other: Value) -> Value:
        top, bottom = self._parts(other)
        return self.of(self.top * bottom + top * self.bottom, self.bottom * bottom)

    def __mul__(self, other: Value) -> Value:
        top, bottom = self._parts(other)
        return self.of(self.top * top, self.bottom * bottom)

    def __neg__(self) -> Value:
        return Quotient(-self.top, self.bottom)

    def __sub__(self, other: Value) -> Value:
        return self + -other

    def __rsub__(self, other: Value) -> Value:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__


class Far:
    """Evaluates expressions in states that lack the variables of `lowest`: those are large.

    An irrational constant is rounded to a rational, and `rounded` is then set.
    """

    def __init__(self, lowest: Mapping[str, int]) -> None:
        self.lowest, self.names, self.rounded = dict(lowest), list(lowest), False
        self.context = flint.fmpq_mpoly_ctx.get(tuple(f"x{i}" for i in range(len(lowest))), "lex")
        one, self._gens = self.context.constant(1), self.context.gens()
        self._variables = {n: Quotient(x, one) for n, x in zip(lowest, self._gens, strict=True)}

    def value(self, expr: Expr, state: Mapping[str, Any]) -> Value:
        op, args = expr.op, expr.args
        if expr.names <= state.keys() and is_rational(plain := evaluate(expr, state)):
            return plain
        if op == "name":
            return self._variables[expr.value]
        if op == "if":
            return self.value(args[1 if self.holds(args[0], state) else 2], state)
        if op in ("and", "or"):
            return mpq((all if op == "and" else any)(self.holds(arg, state) for arg in args))
        if op == "not":
            return mpq(not self.holds(args[0], state))
        return self._apply(expr, [self.value(arg, state) for arg in args])

    def holds(self, expr: Expr, state: Mapping[str, Any]) -> bool:
        return self.sign(self.value(expr, state)) != 0

    def _apply(self, expr: Expr, values: list[Value]) -> Value:
        op, first = expr.op, values[0] if values else None
        if op in ("add", "mul"):
            return functools.reduce(getattr(operator, op), values)
        if op == "neg":
            return -values[0]
        if op == "div":
            return first * self._inverse(values[1], expr)
        if op in tree.COMPARISONS:
            return mpq(getattr(operator, op)(self.sign(first - values[1]), 0))
        if op in ("min", "max", "abs"):
            for other in values[1:] or [-values[0]]:
                gap = first - other if op == "min" else other - first
                first = other if self.sign(gap, weak=True) > 0 else first
            return first
        if not any(isinstance(value, Quotient) for value in values):
            number = evaluate(expr.with_args(list(map(tree.num, values))))
            if number != number:
                raise NotRational(f"{expr} is undefined")
            self.rounded |= not is_rational(number)
            return mpq(number)
        if op == "pow" and not isinstance(values[1], Quotient) and values[1] in range(-30, 31):
            base = first if values[1] > 0 else self._inverse(first, expr)
            return functools.reduce(operator.mul, [base] * abs(int(values[1])), mpq(1))
        raise NotRational(f"{expr} is not a ratio of polynomials")

    def _inverse(self, value: Value, expr: Expr) -> Value:
        if not self.sign(value):
            raise NotRational(f"{expr} is undefined")
        return Quotient.of(value.bottom, value.top) if isinstance(value, Quotient) else 1 / value

    def sign(self, value: Value, weak: bool = False) -> int:
        """The sign at all large values. With `weak`, the value may be zero at some of them."""
        if not isinstance(value, Quotient):
            return (value > 0) - (value < 0)
        return self._sign(value.top, weak) * self._sign(value.bottom, False)

    def _sign(self, polynomial: Any, weak: bool) -> int:
        def sign_from(step: int) -> int:
            shifts = (
                x + self.lowest[n] + step for n, x in zip(self.names, self._gens, strict=True)
            )
            terms = polynomial.compose(*shifts).to_dict()
            signs = {1 if coefficient > 0 else -1 for coefficient in terms.values()}
            return signs.pop() if len(signs) == 1 and (weak or not any(min(terms))) else 0

        if sign := sign_from(0):
            return sign
        used = [n for n, degree in zip(self.names, polynomial.degrees(), strict=True) if degree > 0]
        if not sign_from(_FARTHEST):
            raise NotRational(f"a test or a sign depends on how {' and '.join(used)} compare")
        low, high = 0, 1
        while not sign_from(high):
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if sign_from(middle) else (middle, high)
        raise Unsettled({name: self.lowest[name] + high for name in used})

    def linear(self, value: Value) -> dict[str | None, mpq] | None:
        """The slope in each variable that has one, and under None the constant; or None if the
        value is not linear."""
        if not isinstance(value, Quotient):
            return {None: value}
        if not value.bottom.is_constant() or value.top.total_degree() > 1:
            return None
        slopes = {
            self.names[list(powers).index(1)] if any(powers) else None: from_flint(coefficient)
            for powers, coefficient in value.top.terms()
        }
        return {None: mpq(0)} | slopes
