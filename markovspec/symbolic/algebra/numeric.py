"""The value of a formula at a point, also if it holds nested integrals, sums or products.

Integrals are taken by the double exponential rule, which needs no value at an end.
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import mpmath
import sympy

from markovspec.errors import AccuracyError

Numbers = Mapping[sympy.Basic, Any]
Compiled = Callable[[Numbers], Any]
DIGITS = 50
# Nodes come within 1e-100 of an end, where an integrand is often a ratio of two tiny differences.
NEAR_ENDS, STEP, REACH = 260, 1 / 4, 5
MOST_TERMS = 20_000


def value_at(expr: sympy.Basic, point: Numbers) -> Any:
    """An `mpmath.mpf`. Unless the formula has an integral, it has about `DIGITS` digits."""
    with mpmath.workdps(NEAR_ENDS if expr.has(sympy.Integral) else max(DIGITS, mpmath.mp.dps) + 10):
        numbers = {
            k: mpmath.mpf(v.p) / v.q if isinstance(v, sympy.Rational) else v
            for k, v in point.items()
        }
        numbers = {
            k: v._to_mpmath(1000) if isinstance(v, sympy.Basic) else v for k, v in numbers.items()
        }
        try:
            return mpmath.re(_compiled(expr)(numbers))
        except ZeroDivisionError:
            return mpmath.nan


@functools.lru_cache(maxsize=4096)
def _compiled(expr: sympy.Basic) -> Compiled:
    if expr.is_Symbol:
        return lambda at: at[expr]
    if expr.is_Integer:
        return lambda _: mpmath.mpf(int(expr))
    if expr.is_Rational:
        return lambda _: mpmath.mpf(expr.p) / expr.q
    if isinstance(expr, sympy.Integral | sympy.Sum | sympy.Product):
        *inner, (x, low, high) = expr.limits
        body = _compiled(type(expr)(expr.function, *inner) if inner else expr.function)
        first, last = (
            _compiled(low),
            (lambda _: mpmath.inf) if high is sympy.oo else _compiled(high),
        )
        over = (
            _integral
            if isinstance(expr, sympy.Integral)
            else _series
            if isinstance(expr, sympy.Sum)
            else _product
        )
        free = tuple(expr.free_symbols)

        @functools.lru_cache(maxsize=256)
        def whole(*numbers: Any) -> Any:
            at = dict(zip(free, numbers, strict=True))
            return over(lambda t: body({**at, x: t}), first(at), last(at))

        return lambda at: whole(*(at[symbol] for symbol in free))
    if expr.func in _OPERATIONS:
        operation, parts = _OPERATIONS[expr.func], list(map(_compiled, expr.args))
        return lambda at: operation(*(part(at) for part in parts))

    def by_sympy(at: Numbers) -> Any:
        known = {s: sympy.sympify(at[s]) for s in expr.free_symbols}
        return expr.xreplace(known).evalf(DIGITS)._to_mpmath(200)

    return by_sympy


_OPERATIONS: dict[type, Callable[..., Any]] = {
    sympy.Add: lambda *terms: mpmath.fsum(terms),
    sympy.Mul: lambda *factors: mpmath.fprod(factors),
    sympy.Pow: lambda base, power: base**power,
    sympy.exp: mpmath.exp,
    sympy.log: mpmath.log,
}


@functools.cache
def _nodes() -> list[tuple[Any, Any]]:
    """For each node: its distance from one end over that from the other, and its weight."""
    steps = (mpmath.mpf(k * STEP) for k in range(-round(REACH / STEP), round(REACH / STEP) + 1))
    return [
        (mpmath.exp(mpmath.pi * mpmath.sinh(t)), STEP * mpmath.pi * mpmath.cosh(t)) for t in steps
    ]


def _integral(function: Callable[[Any], Any], low: Any, high: Any) -> Any:
    if high == mpmath.inf:
        nodes = ((mpmath.sqrt(odds), weight / 2) for odds, weight in _nodes() if odds < 1e24)
        return mpmath.fsum(function(low + x) * x * weight for x, weight in nodes)
    shares = ((odds / (1 + odds), weight * odds / (1 + odds) ** 2) for odds, weight in _nodes())
    length = high - low
    return length and length * mpmath.fsum(
        function(low + length * x) * weight for x, weight in shares
    )


def _series(term: Callable[[Any], Any], low: Any, high: Any) -> Any:
    total, small = mpmath.mpf(0), 0
    for k in itertools.count(int(low)):
        if k > high or small > 3:
            return total
        if k > low + MOST_TERMS:
            break
        total += (last := term(mpmath.mpf(k)))
        small = small + 1 if high == mpmath.inf and abs(last) <= 1e-18 * abs(total) else 0
    raise AccuracyError("A series in the formula converges too slowly to be summed.")


def _product(factor: Callable[[Any], Any], low: Any, high: Any) -> Any:
    return mpmath.exp(_series(lambda k: mpmath.log(factor(k)), low, high))
