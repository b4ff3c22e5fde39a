"""The value of an expression: exact, or in a ball that is sure to hold it.

A value is an int, a rational or a ball. In the tail it may be `Far`, a function of the level, and
in a batch a `Walk`, a function of the index. A test that is not sure is never guessed.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Mapping
from typing import Any

from flint import arb, fmpq

from markovspec.errors import AccuracyError
from markovspec.language.expressions import Expr, tree

Value = Any
Polynomial = list[Any]  # coefficients, from the constant on


class NotProved(AccuracyError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"There is no proof: {reason}.")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,)


class TooLow(NotProved):
    """The tail might pass its checks if it began at a higher level."""


def times(a: Polynomial, b: Polynomial) -> Polynomial:
    product = [0] * (len(a) + len(b) - 1)
    for (i, x), (j, y) in itertools.product(enumerate(a), enumerate(b)):
        product[i + j] += x * y
    return product


class Far:
    """top(m) / bottom(m) for every m = 0, 1, 2, ... The bottom is positive."""

    def __init__(self, top: Polynomial, bottom: Polynomial) -> None:
        self.top, self.bottom = top, bottom

    @staticmethod
    def of(top: Polynomial, bottom: Polynomial) -> Value:
        while len(top) > 1 and top[-1] == 0:
            top = top[:-1]
        if len(bottom) == 1 and bottom[0] != 1:
            top, bottom = [divide(x, bottom[0]) for x in top], [1]
        return top[0] if len(top) == 1 and (len(bottom) == 1 or top[0] == 0) else Far(top, bottom)

    def __add__(self, other: Value) -> Value:
        if isinstance(other, Walk):
            return NotImplemented
        (a, b), (c, d) = parts(self), parts(other)
        if b != d:
            a, c, b = times(a, d), times(c, b), times(b, d)
        return Far.of([x + y for x, y in itertools.zip_longest(a, c, fillvalue=0)], b)

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, Walk):
            return NotImplemented
        return Far.of(*map(times, parts(self), parts(other)))

    __radd__, __rmul__ = __add__, __mul__


def parts(value: Value) -> tuple[Polynomial, Polynomial]:
    return (value.top, value.bottom) if isinstance(value, Far) else ([value], [1])


def line(value: Value) -> tuple[Any, int]:
    """(a, b) for a value that is exactly a + b * m, with a whole b."""
    if isinstance(value, int):
        return value, 0
    top, bottom = parts(value)
    start, slope = top[0], _plain(top[-1]) if len(top) > 1 else 0
    if len(top) > 2 or len(bottom) > 1 or isinstance(start, arb) or not isinstance(slope, int):
        raise NotProved("a jump or a rounding at high levels is not linear in the level")
    return _plain(start), slope


class Stretch:
    """For how many indices of a batch all tests so far have ended alike; None for all."""

    def __init__(self, length: Value = None) -> None:
        self.length = length

    def shorten(self, length: Value) -> None:
        if self.length is None or at_least_zero(minus(self.length, length)):
            self.length = length


class Walk:
    """(base + slope * i) * ratio**i for i = 0, 1, ... throughout a stretch."""

    def __init__(self, stretch: Stretch, base: Value, slope: Value = 0, ratio: Value = 1) -> None:
        self.stretch, self.base, self.slope, self.ratio = stretch, base, slope, ratio

    def first(self) -> Value:
        """The value for i = 0, to which the stretch shrinks."""
        self.stretch.shorten(1)
        return self.base

    def __add__(self, other: Value) -> Value:
        other = other if isinstance(other, Walk) else Walk(self.stretch, other)
        if self.ratio != 1 or other.ratio != 1:
            return self.first() + other.base
        base, slope = self.base + other.base, self.slope + other.slope
        return Walk(self.stretch, base, slope) if slope else base

    def __mul__(self, other: Value) -> Value:
        other = other if isinstance(other, Walk) else Walk(self.stretch, other)
        slope = self.slope * other.base if self.slope else other.slope and other.slope * self.base
        if (self.slope and other.slope) or not is_exact(slope):
            return self.first() * other.base
        return Walk(self.stretch, self.base * other.base, slope, self.ratio * other.ratio)

    __radd__, __rmul__ = __add__, __mul__


def is_exact(value: Value) -> bool:
    return isinstance(value, int | fmpq)


def _plain(value: Value) -> Value:
    return int(value.p) if isinstance(value, fmpq) and value.q == 1 else value


def minus(a: Value, b: Value) -> Value:
    return a + b * -1


def divide(a: Value, b: Value) -> Value:
    if isinstance(b, Walk):
        return a * (
            divide(1, b.first())
            if b.slope
            else Walk(b.stretch, divide(1, b.base), 0, divide(1, b.ratio))
        )
    if is_zero(b):
        raise NotProved("an expression divides by zero")
    if isinstance(b, Far):
        sign = 1 if at_least_zero(b) else -1
        return a * Far.of([sign * x for x in b.bottom], [sign * x for x in b.top])
    return _plain(a * (1 / b if isinstance(b, arb) else 1 / fmpq(b)))


def at_least_zero(value: Value) -> bool:
    if isinstance(value, int):
        return value >= 0
    if isinstance(value, Walk):
        holds = at_least_zero(value.base if value.ratio == 1 else value.first())
        if value.ratio == 1 and (value.slope < 0 if holds else value.slope > 0):
            steps = floor(divide(value.base, abs(value.slope)))
            value.stretch.shorten(steps + 1 if holds else steps * -1)
        return holds
    top = parts(value)[0]
    if all(x >= 0 for x in top):
        return True
    if top[0] < 0 and all(x <= 0 for x in top):
        return False
    if isinstance(value, Far):
        raise TooLow("a test in the rules has not settled at the levels of the tail")
    raise NotProved("a test compares irrational numbers that may be equal")


def is_zero(value: Value) -> bool:
    return at_least_zero(value) and at_least_zero(value * -1)


def floor(value: Value) -> Value:
    if isinstance(value, Walk):
        is_whole = value.ratio == 1 and isinstance(_plain(value.slope), int)
        return (
            Walk(value.stretch, floor(value.base), value.slope)
            if is_whole
            else floor(value.first())
        )
    if isinstance(value, Far):
        start, slope = line(value)
        return Far([floor(start), slope], [1])
    whole = value.floor().unique_fmpz() if isinstance(value, arb) else fmpq(value).floor()
    if whole is None:
        raise NotProved("an irrational number that is rounded may be whole")
    return int(whole)


def power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Walk):
        step = _plain(exponent.slope)
        if exponent.ratio == 1 and is_exact(base) and isinstance(step, int) and abs(step) < 100:
            ratio = power(base, step)
            return Walk(exponent.stretch, power(base, exponent.base), 0, ratio)
        exponent = exponent.first()
    base = base.first() if isinstance(base, Walk) else base
    if isinstance(exponent, Far) and not isinstance(base, Far):
        start, *slopes = exponent.top
        if (
            len(exponent.bottom) == 1
            and (base > 0 or (base == 0 and start > 0))
            and all(x * (base - 1) <= 0 for x in slopes)
        ):
            return arb(0).union(arb(base) ** start)  # it only falls
    if isinstance(exponent, int) and abs(exponent) <= (30 if isinstance(base, Far) else 2000):
        whole = (
            math.prod([base] * abs(exponent)) if isinstance(base, Far) else base ** abs(exponent)
        )
        return whole if exponent >= 0 else divide(1, whole)
    return _number(base) ** _number(exponent)


def _number(value: Value) -> arb:
    if isinstance(value, Far):
        raise NotProved("an expression is not a rational function of the level")
    return arb(value)


def _factorial(x: Value) -> Value:
    return math.factorial(x) if isinstance(x, int) and 0 <= x < 5000 else (_number(x) + 1).gamma()


def _choose(n: Value, k: Value) -> Value:
    if isinstance(n, int) and isinstance(k, int) and n >= 0:
        return math.comb(n, k) if k >= 0 else 0
    if not isinstance(k, int) or k > 30:
        return divide(_factorial(n), _factorial(k) * _factorial(minus(n, k)))
    return divide(math.prod(n + -i for i in range(k)), math.factorial(k)) if k >= 0 else 0


def _larger(a: Value, b: Value, sign: int = 1) -> Value:
    """At a tie in a batch, the one that stays the larger. With a sign of -1, the smaller."""
    gap = minus(a, b) * sign
    if (isinstance(gap, Walk) and gap.slope < 0) or (isinstance(gap, Far) and gap.top[-1] < 0):
        return b if at_least_zero(gap * -1) else a
    return a if at_least_zero(gap) else b


_OPERATIONS: dict[str, Any] = {
    "add": lambda *terms: functools.reduce(operator.add, terms),
    "mul": lambda *factors: functools.reduce(operator.mul, factors),
    "neg": lambda x: x * -1,
    "div": divide,
    "pow": power,
    "floor": floor,
    "ceil": lambda x: floor(x * -1) * -1,
    "floordiv": lambda a, b: floor(divide(a, b)),
    "mod": lambda a, b: minus(a, b * floor(divide(a, b))),
    "max": lambda *values: functools.reduce(_larger, values),
    "min": lambda *values: functools.reduce(functools.partial(_larger, sign=-1), values),
    "abs": lambda x: _larger(x, x * -1),
    "ge": lambda a, b: int(at_least_zero(minus(a, b))),
    "le": lambda a, b: int(at_least_zero(minus(b, a))),
    "gt": lambda a, b: int(not at_least_zero(minus(b, a))),
    "lt": lambda a, b: int(not at_least_zero(minus(a, b))),
    "eq": lambda a, b: int(is_zero(minus(a, b))),
    "ne": lambda a, b: int(not is_zero(minus(a, b))),
    "not": lambda x: int(is_zero(x)),
    "exp": lambda x: 1 if x == 0 else power(arb(1).exp(), x),
    "pi": arb.pi,
}
_OF_NUMBERS: dict[str, Any] = {
    "sqrt": lambda x: _number(x).sqrt(),
    "log": lambda x: _number(x).log(),
    "factorial": _factorial,
    "choose": _choose,
}


@functools.lru_cache(maxsize=4096)
def _constant(expr: Expr) -> Value:
    return _plain(fmpq(int(expr.value.numerator), int(expr.value.denominator)))


def holds(expr: Expr, scope: Mapping[str, Value]) -> bool:
    value = evaluate(expr, scope)
    return bool(value) if isinstance(value, int) else not is_zero(value)


def evaluate(expr: Expr, scope: Mapping[str, Value]) -> Value:
    op, args = expr.op, expr.args
    if op == "name":
        return scope[expr.value]
    if op in ("num", "bool"):
        return _constant(expr)
    if op == "if":
        return evaluate(args[1 if holds(args[0], scope) else 2], scope)
    if op in ("and", "or"):
        return int((all if op == "and" else any)(holds(arg, scope) for arg in args))
    if op in tree.MASSES:
        whole = Expr("eq", args[0], Expr("floor", args[0]))
        inside = holds(whole, scope) and holds(tree.mass_support(expr), scope)
        return evaluate(tree.mass_formula(expr), scope) if inside else 0
    values = [evaluate(arg, scope) for arg in args]
    if op in _OPERATIONS:
        result = _plain(_OPERATIONS[op](*values))
    else:
        values = [x.first() if isinstance(x, Walk) else x for x in values]
        if op == "table" and all(isinstance(x, int) for x in values):
            return evaluate(expr.value.at(values), scope)
        result = _OF_NUMBERS[op](*values) if op in _OF_NUMBERS else arb("nan")
    if isinstance(result, arb) and not result.is_finite():
        raise NotProved(f'"{expr}" is undefined in some state, or has no formula in the level')
    return result
