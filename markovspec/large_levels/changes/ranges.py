"""Interval arithmetic on expressions: bounds on a value while each variable lies in an interval.

Lower ends are rounded down and upper ends up, so the bounds are rigorous. An end may be infinite,
which lets one evaluation cover all levels from some point on; balls with a midpoint and a radius
cannot do that. The bounds may be wider than the true range, since two occurrences of a variable
vary independently.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Mapping
from typing import NamedTuple

import gmpy2
from gmpy2 import mpfr, mpq

from markovspec.errors import LimitError
from markovspec.language.expressions import Expr, Number, evaluate, is_rational, tree
from markovspec.language.expressions.arrays import is_whole

INFINITY = mpfr("inf")


class NoBounds(Exception):
    """The expression may be undefined in part of the box, or has no rule here."""


class NowhereDefined(NoBounds):
    """The expression is undefined in the whole box."""


class Range(NamedTuple):
    low: Number
    high: Number

    def sign(self) -> int | None:
        """The sign of all its members; None if they differ."""
        if self.low > 0:
            return 1
        if self.high < 0:
            return -1
        return 0 if self.low == self.high else None


def _hull(*ranges: Range) -> Range:
    return Range(min(part.low for part in ranges), max(part.high for part in ranges))


class RangeArithmetic:
    """Bounds within the box that `variables` span, with ends of `bits` bits."""

    def __init__(self, variables: Mapping[str, Range], bits: int) -> None:
        self.variables = variables
        self.bits = bits
        self._down = gmpy2.context(precision=bits, round=gmpy2.RoundDown)
        self._up = gmpy2.context(precision=bits, round=gmpy2.RoundUp)

    def sign(self, expr: Expr) -> int | None:
        """The sign throughout the box; None if the bounds do not show it."""
        try:
            with gmpy2.context(precision=self.bits):
                return self._bounds(expr).sign()
        except NowhereDefined:
            raise
        except (NoBounds, LimitError):
            return None

    def bounds(self, expr: Expr) -> Range | None:
        """Bounds throughout the box; None if none are known."""
        try:
            with gmpy2.context(precision=self.bits):
                return self._bounds(expr)
        except (NoBounds, LimitError):
            return None

    def _bounds(self, expr: Expr) -> Range:
        op, args = expr.op, expr.args
        if op == "name":
            return self._rounded(*self.variables[expr.value])
        if not expr.names:
            return self._constant(evaluate(expr))
        if op in tree.CONDITIONS:
            truth = self._truth(expr)
            return self._rounded(0, 1) if truth is None else self._rounded(int(truth), int(truth))
        if op == "if":
            truth = self._truth(args[0])
            if truth is None:
                return _hull(*map(self._bounds_if_reached, args[1:]))
            return self._bounds(args[1] if truth else args[2])
        if op in tree.MASSES and is_whole(args[0]):
            return self._bounds(
                Expr("if", tree.mass_support(expr), tree.mass_formula(expr), tree.ZERO)
            )
        ranges = [self._bounds(arg) for arg in args]
        if op == "table":
            return self._table(expr, ranges)
        return self._apply(op, ranges)

    def _bounds_if_reached(self, expr: Expr) -> Range:
        """Bounds on a branch that only a part of the box takes."""
        try:
            return self._bounds(expr)
        except NowhereDefined:
            raise NoBounds from None

    def _rounded(self, low: Number, high: Number) -> Range:
        with self._down:
            low = mpfr(low, self.bits)
        with self._up:
            return Range(low, mpfr(high, self.bits))

    def _constant(self, value: Number) -> Range:
        if value != value:
            raise NowhereDefined
        low, high = self._rounded(value, value)
        if is_rational(value):
            return Range(low, high)
        return Range(self._down.next_below(low), self._up.next_above(high))

    def _truth(self, test: Expr) -> bool | None:
        """Does the test hold throughout the box, or nowhere in it? None if neither is shown."""
        if test.op in tree.COMPARISONS:
            low, high = self._bounds(tree.minus(*test.args))
            signs = range(gmpy2.sign(low), gmpy2.sign(high) + 1)
            outcomes = {getattr(operator, test.op)(sign, 0) for sign in signs}
            return outcomes.pop() if len(outcomes) == 1 else None
        if test.op == "not":
            truth = self._truth(test.args[0])
            return None if truth is None else not truth
        if test.op in ("and", "or"):
            deciding = test.op == "or"
            answer: bool | None = not deciding
            for arg in test.args:
                try:
                    truth = self._truth(arg)
                except NowhereDefined:
                    raise NoBounds from None
                if truth == deciding:
                    return deciding
                if truth is None:
                    answer = None
            return answer
        sign = self._bounds(test).sign()
        return None if sign is None else sign != 0

    def _table(self, expr: Expr, indices: list[Range]) -> Range:
        spans = []
        for arg, (low, high), length in zip(expr.args, indices, expr.value.shape, strict=True):
            if not is_whole(arg) or low < 0 or high >= length:
                raise NoBounds
            spans.append(range(int(low), int(high) + 1))
        entries = {expr.value.at(list(place)) for place in itertools.product(*spans)}
        return _hull(*map(self._bounds_if_reached, entries))

    def _at_corners(self, function: str, *ranges: Range) -> Range:
        """Bounds on a gmpy2 function that is monotone in each of its arguments."""
        corners = list(itertools.product(*ranges))
        lows = [getattr(self._down, function)(*corner) for corner in corners]
        highs = [getattr(self._up, function)(*corner) for corner in corners]
        # An infinite end is never attained, so in a product 0 * inf is 0. The other forms
        # without a value, inf - inf and inf / inf, lie between the values at the other corners.
        no_value = [mpfr(0)] if function == "mul" else []
        lows = [low for low in lows if low == low] or no_value
        highs = [high for high in highs if high == high] or no_value
        return Range(min(lows, default=-INFINITY), max(highs, default=INFINITY))

    def _apply(self, op: str, ranges: list[Range]) -> Range:
        first, last = ranges[0], ranges[-1]
        match op:
            case "add" | "mul":
                return functools.reduce(functools.partial(self._at_corners, op), ranges)
            case "neg":
                return Range(-first.high, -first.low)
            case "abs":
                return Range(max(first.low, -first.high, mpfr(0)), max(-first.low, first.high))
            case "min" | "max":
                choose = min if op == "min" else max
                return Range(*map(choose, zip(*ranges, strict=True)))
            case "exp":
                return self._at_corners("exp", first)
            case "floor" | "ceil":
                return self._at_corners(f"rint_{op}", first)
            case "sqrt" | "log" if first.high < 0:
                raise NowhereDefined
            case "sqrt" if first.low >= 0:
                return self._at_corners("sqrt", first)
            case "log" if first.low > 0:
                return self._at_corners("log", first)
            case "div" if last.sign():
                return self._at_corners("div", first, last)
            case "floordiv":
                return self._apply("floor", [self._apply("div", ranges)])
            case "mod" if last.sign():
                return self._remainder(first, last)
            case "pow":
                return self._power(first, last)
            case "factorial" if first.low >= 1:
                return self._at_corners("gamma", self._apply("add", [first, self._rounded(1, 1)]))
        raise NoBounds

    def _remainder(self, top: Range, bottom: Range) -> Range:
        quotient = self._apply("floordiv", [top, bottom])
        if quotient.low != quotient.high:
            return _hull(bottom, self._rounded(0, 0))
        return self._at_corners("sub", top, self._at_corners("mul", bottom, quotient))

    def _power(self, base: Range, exponent: Range) -> Range:
        if base.low > 0 or (base.low == 0 and exponent.low > 0):
            return self._at_corners("pow", base, exponent)
        is_whole_power = exponent.low == exponent.high and gmpy2.is_integer(exponent.low)
        if not is_whole_power or (exponent.low <= 0 and not base.sign()):
            raise NoBounds
        is_even = mpq(exponent.low) % 2 == 0
        return self._at_corners("pow", self._apply("abs", [base]) if is_even else base, exponent)
