"""The numeric value of a sympy formula, also if it holds nested integrals, sums or products.

Formulas of queueing theory subtract nearly equal numbers, so the arithmetic has many digits.

Integrals are taken by the tanh-sinh rule of Takahasi and Mori: the substitution
x = 1 / (1 + exp(-pi sinh t)) turns an integral over (0, 1) into one over all t whose integrand
falls doubly exponentially, and the trapezoidal rule in t then converges very fast. It needs no
value at an end, where our integrands are often 0/0 or infinite.

An integrand like d^(a - 1) at the distance d from an end, with a small a, keeps much of its mass
nearer to the end than any arithmetic resolves. There it is continued as that power of d.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import flint
import gmpy2
import mpmath
import sympy
from gmpy2 import mpfr, mpq

from markovspec.errors import AccuracyError

Real = Any  # a number of mpmath or of gmpy2
Values = Mapping[sympy.Basic, Any]  # of the symbols: sympy numbers, or numbers of mpmath

DIGITS = 60
# The last node is 3e-23 from an end. In a nested integral that distance is squared, and an
# integrand may be a ratio of differences that are as small as the square of that.
LAST_NODE = 3.5
DIGITS_FOR_INTEGRALS = 160
FIRST_STEP = 1 / 4  # in t; it gives about ten digits for a smooth integrand
# An integral to infinity is the transform of a law. Its step is smaller by this factor, since the
# rule converges more slowly there, and since formulas subtract the transform from 1.
FINER_TO_INFINITY = 4
# Beyond this t, a power d^(a - 1) has no mass left unless a is below 1e-15.
LAST_EXTRAPOLATED_NODE = 40
NEGLIGIBLE = 1e-25  # a term of a sum, relative to the total
MOST_TERMS = 20_000  # of an infinite sum
SMALL_TERMS_TO_STOP = 4  # in a row; a single one may be small by chance
BITS_PER_DIGIT = 3.33


class _Scope(NamedTuple):
    """The numbers for the symbols, and the step of the trapezoidal rule."""

    numbers: Mapping[sympy.Basic, Real]
    step: float


Evaluator = Callable[[_Scope], Real]


def value_at(expr: sympy.Basic, values: Values, refinement: int = 0, digits: int = DIGITS) -> Real:
    """The real part of the formula's value, as an `mpmath.mpf`; NaN if it divides by zero.

    Each step of `refinement` halves the step of all integrals, or triples the digits if there are
    none. Where two refinements agree, the value can be trusted.
    """
    if expr.has(sympy.Integral):
        digits = max(digits, DIGITS_FOR_INTEGRALS)
    else:
        digits *= 3**refinement
    bits = int(digits * BITS_PER_DIGIT)
    arithmetic = gmpy2.context(precision=bits, allow_complex=True, trap_divzero=True)
    with arithmetic, mpmath.workprec(bits):
        numbers = {symbol: _to_gmpy(value) for symbol, value in values.items()}
        try:
            value = _evaluator(expr)(_Scope(numbers, FIRST_STEP / 2**refinement))
        except ZeroDivisionError:
            return mpmath.nan
        return _to_mpmath(value.real)


def _to_gmpy(value: Any) -> Real:
    """A number of sympy, mpmath or Python, at the present precision."""
    if isinstance(value, sympy.Rational):
        return mpfr(mpq(value.p, value.q))
    if isinstance(value, sympy.Basic):
        value = value.evalf(mpmath.mp.dps)
        if not value.is_finite:
            return gmpy2.nan()
        value = value._to_mpmath(mpmath.mp.prec)
    if isinstance(value, mpmath.mpc):
        return gmpy2.mpc(_to_gmpy(value.real), _to_gmpy(value.imag))
    value = mpmath.mpf(value)
    if not mpmath.isfinite(value):
        return mpfr(float(value))
    is_negative, mantissa, exponent, _ = value._mpf_
    return (-1) ** is_negative * mpfr(mantissa) * gmpy2.exp2(exponent)


def _to_mpmath(value: Real) -> Real:
    if isinstance(value, gmpy2.mpc):
        return mpmath.mpc(_to_mpmath(value.real), _to_mpmath(value.imag))
    if not gmpy2.is_finite(value):
        return mpmath.mpf(float(value))
    mantissa, exponent = value.as_mantissa_exp()
    return mpmath.mpf((int(mantissa), int(exponent)))


def _product_of(*factors: Real) -> Real:
    return functools.reduce(gmpy2.mul, factors)


def _exponential_integral(order: Real, x: Real) -> Real:
    """E_order(x), as in a Pareto law's transform. FLINT's is far quicker than sympy's."""
    if not isinstance(x, mpfr) or not x > 0:
        return gmpy2.nan()
    bits_before = flint.ctx.prec
    flint.ctx.prec = gmpy2.get_context().precision
    try:
        arguments = [flint.arb(tuple(map(int, each.as_mantissa_exp()))) for each in (x, order)]
        value = arguments[0].expint(arguments[1])
    finally:
        flint.ctx.prec = bits_before
    if not value.is_finite():
        return gmpy2.nan()
    mantissa, exponent = value.mid().man_exp()
    return mpfr(int(mantissa)) * gmpy2.exp2(int(exponent))


_OPERATIONS: dict[type, Callable[..., Real]] = {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: _product_of,
    sympy.Pow: lambda base, exponent: base**exponent,
    sympy.exp: gmpy2.exp,
    sympy.log: gmpy2.log,
    sympy.expint: _exponential_integral,
}


@functools.lru_cache(maxsize=4096)
def _evaluator(expr: sympy.Basic) -> Evaluator:
    """A function that evaluates `expr`. It is made once, since an integrand is evaluated often."""
    if expr.is_Symbol:
        return lambda scope: scope.numbers[expr]
    if expr.is_Rational:
        fraction = mpq(expr.p, expr.q)
        return lambda _: mpfr(fraction)
    if expr.is_Pow and expr.exp.is_Integer:
        base = _evaluator(expr.base)
        exponent = int(expr.exp)
        return lambda scope: base(scope) ** exponent
    if expr.func in _OPERATIONS:
        operation = _OPERATIONS[expr.func]
        parts = [_evaluator(argument) for argument in expr.args]
        return lambda scope: operation(*[part(scope) for part in parts])
    if isinstance(expr, sympy.Integral | sympy.Sum | sympy.Product):
        return _evaluator_over_range(expr)

    def by_sympy(scope: _Scope) -> Real:
        numbers = {s: sympy.sympify(_to_mpmath(scope.numbers[s])) for s in expr.free_symbols}
        return _to_gmpy(expr.xreplace(numbers))

    return by_sympy


def _evaluator_over_range(expr: sympy.Integral | sympy.Sum | sympy.Product) -> Evaluator:
    """The evaluator of an integral, sum or product. It remembers its last values, since the same
    integral often stands several times in a formula."""
    *inner_limits, (variable, lower, upper) = expr.limits
    body = _evaluator(type(expr)(expr.function, *inner_limits) if inner_limits else expr.function)
    symbols = tuple(expr.free_symbols)

    @functools.lru_cache(maxsize=256)
    def evaluate(step: float, *arguments: Real) -> Real:
        scope = _Scope(dict(zip(symbols, arguments, strict=True)), step)

        def function(point: Real) -> Real:
            return body(_Scope({**scope.numbers, variable: point}, step))

        low = _evaluator(lower)(scope)
        high = gmpy2.inf() if upper is sympy.oo else _evaluator(upper)(scope)
        if isinstance(expr, sympy.Sum):
            return _series(function, low, high)
        if isinstance(expr, sympy.Product):
            return gmpy2.exp(_series(lambda k: gmpy2.log(function(k)), low, high))
        if upper is sympy.oo:
            return _integral_to_infinity(function, low, step)
        return _integral(function, low, high, step)

    return lambda scope: evaluate(scope.step, *(scope.numbers[symbol] for symbol in symbols))


class _Node(NamedTuple):
    """A node t >= 0 of the tanh-sinh rule on (0, 1). Its mirror image belongs to -t."""

    distance: Real  # from the nearer end
    weight: Real


def _node(t: float, step: float) -> _Node:
    pi = gmpy2.const_pi()
    distance = 1 / (1 + gmpy2.exp(pi * gmpy2.sinh(t)))
    return _Node(distance, step * pi * gmpy2.cosh(t) * distance * (1 - distance))


@functools.cache
def _nodes(step: float) -> list[_Node]:
    """The nodes t = 0, step, 2 step, ..., up to the last one at which an integrand is evaluated."""
    return [_node(k * step, step) for k in range(round(LAST_NODE / step) + 1)]


def _integral(function: Callable[[Real], Real], low: Real, high: Real, step: float) -> Real:
    """The integral over a finite interval, as the sum of its two halves."""
    length = high - low
    if not length:
        return length
    middle, *outer = _nodes(step)
    total = middle.weight * function(low + length / 2)
    for end, inward in ((low, length), (high, -length)):
        heights = [function(end + inward * node.distance) for node in outer]
        total += sum(node.weight * height for node, height in zip(outer, heights, strict=True))
        total += _beyond_last_node(heights, step)
    return length * total


def _beyond_last_node(heights: Sequence[Real], step: float) -> Real:
    """What the nodes nearer to an end would add, if the integrand is a power of the distance.

    `heights` are its values at the nodes that lead to this end. The last two give the exponent.
    """
    before_last, last = _nodes(step)[-2:]
    if not (heights[-1] * heights[-2]).real > 0 or abs(heights[-1]) <= abs(heights[-2]):
        return 0  # it is bounded, so the rest is as small as the last distance
    growth = gmpy2.log(abs(heights[-1] / heights[-2]))
    exponent = growth / gmpy2.log(last.distance / before_last.distance)
    if exponent <= -1:
        return gmpy2.nan()  # the integral diverges
    pi = gmpy2.const_pi()
    total = mpfr(0)
    for k in range(len(heights) + 1, round(LAST_EXTRAPOLATED_NODE / step)):
        log_distance = -pi * gmpy2.sinh(k * step)  # the distance itself would underflow
        term = step * pi * gmpy2.cosh(k * step) * gmpy2.exp((exponent + 1) * log_distance)
        total += term
        if term <= NEGLIGIBLE * total:
            break
    return total * heights[-1] / last.distance**exponent


def _integral_to_infinity(function: Callable[[Real], Real], low: Real, step: float) -> Real:
    """The integral from `low` on, by the substitution x = low + exp((pi / 2) sinh t)."""
    nodes = _nodes_to_infinity(step / FINER_TO_INFINITY)
    return sum(function(low + x) * weight for x, weight in nodes)


@functools.cache
def _nodes_to_infinity(step: float) -> list[tuple[Real, Real]]:
    """Pairs of a distance from the lower end, from 1e-50 to 1e11, and its weight."""
    first_node = -5
    half_pi = gmpy2.const_pi() / 2
    nodes = []
    for k in range(round(first_node / step), round(LAST_NODE / step) + 1):
        distance = gmpy2.exp(half_pi * gmpy2.sinh(k * step))
        nodes.append((distance, step * half_pi * gmpy2.cosh(k * step) * distance))
    return nodes


def _series(term: Callable[[Real], Real], low: Real, high: Real) -> Real:
    """The sum of term(k) for k from `low` to `high`, which may be infinite."""
    total = mpfr(0)
    small_terms = 0
    for k in range(int(low), int(low) + MOST_TERMS):
        if k > high or small_terms == SMALL_TERMS_TO_STOP:
            return total
        last = term(mpfr(k))
        total += last
        is_small = gmpy2.is_infinite(high) and abs(last) <= NEGLIGIBLE * abs(total)
        small_terms = small_terms + 1 if is_small else 0
    raise AccuracyError("A series in the formula converges too slowly to be summed.")


# Where a function is looked at for changes of sign in (0, 1). The points are denser near the ends,
# which a root approaches in light and in heavy traffic.
_SEARCH_GRID = (1e-6, 1e-3, *(k / 25 for k in range(1, 25)), 0.99, 1 - 1e-3, 1 - 1e-6)


def zeros_between(function: Callable[[Real, int], Real], start: Real, end: Real) -> list[Real]:
    """The points at which a real function changes sign between `start` and `end`, in that order.

    `function(x, digits)` is its value. Two zeros that are close together may both be missed. Each
    zero has enough digits to be the end of an integral.
    """
    grid = [start + (end - start) * mpmath.mpf(share) for share in _SEARCH_GRID]
    is_positive = [function(point, DIGITS) > 0 for point in grid]
    zeros = []
    for k in range(len(grid) - 1):
        if is_positive[k] != is_positive[k + 1]:
            with mpmath.workdps(DIGITS_FOR_INTEGRALS):
                zero = mpmath.findroot(
                    lambda x: function(x, DIGITS_FOR_INTEGRALS),
                    (grid[k], grid[k + 1]),
                    solver="anderson",
                    verify=False,
                )
            zeros.append(zero)
    return zeros
