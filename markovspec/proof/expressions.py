"""The checker's own evaluation of the expressions of the model language: rates, guards and jumps.

The rest of the library evaluates irrational numbers in floating point, and so decides a test such
as `sqrt(2)**2 == 2` by rounding. Here every result is exact or an enclosure: a rational, a ball
(an interval), a rational function of the level for all high levels (`LevelFunction`), or a function
of a batch size (`IndexFunction`). What cannot be decided raises `NotProved`. Conditions are 0 or 1.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Mapping

from flint import arb, fmpq

from markovspec.language.expressions import Expr, tree

from .values import (
    HIGHEST_POWER_OF_LEVEL,
    IndexFunction,
    LevelFunction,
    NotProved,
    Value,
    as_ball,
    at_least_zero,
    divide,
    floor,
    is_zero,
    minus,
    power,
    simplest,
)

Scope = Mapping[str, Value]  # the value of each variable and index
LARGEST_EXACT_FACTORIAL = 5000  # beyond it, a ball from the gamma function is cheaper


def _factorial(x: Value) -> Value:
    if isinstance(x, int) and 0 <= x < LARGEST_EXACT_FACTORIAL:
        return math.factorial(x)
    return (as_ball(x) + 1).gamma()


def _choose(n: Value, k: Value) -> Value:
    """The binomial coefficient. For a small whole k it is a polynomial in n, which may be a
    level."""
    if isinstance(k, int) and k < 0:
        return 0
    if isinstance(n, int) and isinstance(k, int) and n >= 0:
        return math.comb(n, k)
    if isinstance(k, int) and k <= HIGHEST_POWER_OF_LEVEL:
        return divide(math.prod(n + -i for i in range(k)), math.factorial(k))
    return divide(_factorial(n), _factorial(k) * _factorial(minus(n, k)))


def _larger(a: Value, b: Value, sign: int = 1) -> Value:
    """max(a, b); with a sign of -1, min(a, b). If they begin equal at the first level or index, the
    one that stays the larger is taken."""
    gap = minus(a, b) * sign
    is_falling = (isinstance(gap, IndexFunction) and gap.slope < 0) or (
        isinstance(gap, LevelFunction) and gap.top[-1] < 0
    )
    if is_falling:
        return b if at_least_zero(gap * -1) else a
    return a if at_least_zero(gap) else b


# The operations that take every kind of value.
_OPERATIONS: dict[str, Callable[..., Value]] = {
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
# Those that take one batch size at a time.
_OF_ONE_INDEX: dict[str, Callable[..., Value]] = {
    "sqrt": lambda x: power(x, fmpq(1, 2)),
    "log": lambda x: 0 if x == 1 else as_ball(x).log(),
    "factorial": _factorial,
    "choose": _choose,
}


@functools.lru_cache(maxsize=4096)
def _constant(expr: Expr) -> Value:
    return simplest(fmpq(int(expr.value.numerator), int(expr.value.denominator)))


def holds(expr: Expr, scope: Scope) -> bool:
    """Is a condition true, or a number other than 0?"""
    value = evaluate(expr, scope)
    return bool(value) if isinstance(value, int) else not is_zero(value)


def evaluate(expr: Expr, scope: Scope) -> Value:
    """The value of an expression whose parameters are written out."""
    op = expr.op
    if op == "name":
        return scope[expr.value]
    if op in ("num", "bool"):
        return _constant(expr)
    if op == "if":
        test, if_true, if_false = expr.args
        return evaluate(if_true if holds(test, scope) else if_false, scope)
    if op == "and":
        return int(all(holds(operand, scope) for operand in expr.args))
    if op == "or":
        return int(any(holds(operand, scope) for operand in expr.args))
    if op in tree.MASSES:
        return _mass(expr, scope)
    values = [evaluate(argument, scope) for argument in expr.args]
    if op in _OPERATIONS:
        result = _OPERATIONS[op](*values)
    else:
        values = [value.first() if isinstance(value, IndexFunction) else value for value in values]
        if op == "table" and all(isinstance(index, int) for index in values):
            return evaluate(expr.value.at(values), scope)
        if op not in _OF_ONE_INDEX:
            raise _undefined(expr)
        result = _OF_ONE_INDEX[op](*values)
    if isinstance(result, arb) and not result.is_finite():
        raise _undefined(expr)
    return simplest(result)


def _mass(expr: Expr, scope: Scope) -> Value:
    """A probability mass function, such as poisson(k, m). It is 0 off its support."""
    last = evaluate(expr.args[-1], scope)  # the probability of a success, or the mean
    if isinstance(last, int | fmpq | arb):
        is_probability = expr.op in ("geometric", "binomial")
        if last < 0 or (is_probability and last > 1) or (expr.op == "geometric" and last == 0):
            raise _undefined(expr)
    count = expr.args[0]
    if holds(Expr("eq", count, Expr("floor", count)), scope) and holds(
        tree.mass_support(expr), scope
    ):
        return evaluate(tree.mass_formula(expr), scope)
    return 0


def _undefined(expr: Expr) -> NotProved:
    return NotProved(f'"{expr}" is undefined in some state, or has no formula in the level')
