"""What an expression means: its value in one state.

Values are exact rationals wherever they can be, and otherwise binary floating-point numbers of
ample precision. Conditions are 0 or 1. An undefined value, such as 1/0, is NaN: it is an error
only where it is used.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import gmpy2
from gmpy2 import mpfr, mpq

from markovspec.errors import LimitError, shorten

from . import tree
from .tree import Expr

Number = Any  # gmpy2.mpq or gmpy2.mpfr
NAN = mpfr("nan")
_ZERO, _ONE = mpq(0), mpq(1)
_GUARD_BITS = 64
_RATIONAL_BITS = 32  # a rational may have this many bits for each bit of precision
_LONGEST = 400_000  # bits in a rational sum or quotient


class _Cancelled(Exception):
    """A difference of rounded numbers lost more bits than there were to spare."""


class _Attempt:
    """One try at an evaluation. The last one takes a difference that vanishes for zero."""

    __slots__ = ("last", "rational_bits", "spare")

    def __init__(self, spare: int, precision: int, last: bool) -> None:
        self.spare, self.rational_bits, self.last = spare, _RATIONAL_BITS * precision, last


Compiled = Callable[[Mapping[str, Any], _Attempt], Number]


def evaluate(expr: Expr, state: Mapping[str, Any] | None = None) -> Number:
    """The value of `expr`: exact, or right to the precision of the current gmpy2 context."""
    if expr.op == "num":
        return expr.value
    function = expr.compiled or _compile(expr)
    wanted = max(gmpy2.get_context().precision, 64)
    for extra in (_GUARD_BITS, 512, 4096):
        with gmpy2.context(precision=wanted + extra):
            try:
                return function(state or {}, _Attempt(extra - 24, wanted + extra, extra == 4096))
            except _Cancelled:
                continue
    raise LimitError(f'"{shorten(str(expr))}" involves a number that is too large.')


def is_rational(value: Number) -> bool:
    return type(value) is not mpfr


def is_integer(value: Number) -> bool:
    return bool(value.denominator == 1 if is_rational(value) else gmpy2.is_integer(value))


def to_float(value: Number) -> float:
    """The nearest float, but never zero for a value that is not zero."""
    try:
        return float(value) or (0.0 if value == 0 else 5e-324 if value > 0 else -5e-324)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def show(value: Number) -> str:
    """A value as it appears in a message."""
    if value != value:
        return "undefined"
    if is_rational(value) and len(text := tree.spell_number(mpq(value))) <= 18:
        return text
    return format(mpfr(value), ".10g")


def _compile(expr: Expr) -> Compiled:
    expr.compiled = function = _build(expr)
    return function


def _build(expr: Expr) -> Compiled:
    op, constant = expr.op, expr.value
    if op in ("num", "bool", "undefined"):
        constant = NAN if op == "undefined" else constant
        return lambda state, attempt: constant
    if op == "name":
        return lambda state, attempt: _ONE * state[constant]
    args = [arg.compiled or _compile(arg) for arg in expr.args]
    if op in ("and", "or", "if"):
        return functools.partial(_branch if op == "if" else _connect, op == "or", args)

    def function(state: Mapping[str, Any], attempt: _Attempt) -> Number:
        values = [arg(state, attempt) for arg in args]
        for value in values:
            if value != value:
                return NAN
        if op == "table":
            entry = constant.at(values)
            return (entry.compiled or _compile(entry))(state, attempt)
        if op in tree.MASSES:
            return _mass(attempt, op, values)
        return _OPERATIONS[op](attempt, *values)

    return function


@functools.cache
def _mass_parts(op: str, count: int) -> tuple[Compiled, Compiled]:
    """The support and the formula of a mass function, in arguments called x, y and z."""
    call = Expr(op, *map(tree.name, "xyz"[:count]))
    return _compile(tree.mass_support(call)), _compile(tree.mass_formula(call))


def _mass(attempt: _Attempt, op: str, values: list[Number]) -> Number:
    if not _valid_mass(op, values):
        return NAN
    support, formula = _mass_parts(op, len(values))
    named = dict(zip("xyz", values, strict=False))
    return formula(named, attempt) if is_integer(values[0]) and support(named, attempt) else _ZERO


def _valid_mass(op: str, values: list[Number]) -> bool:
    last = values[-1]
    if op == "binomial":
        return 0 <= last <= 1 and values[1] >= 0 and is_integer(values[1])
    return bool(0 < last <= 1 if op == "geometric" else last >= 0)


def _connect(stop: bool, args: list[Compiled], state: Mapping[str, Any], at: _Attempt) -> Number:
    for arg in args:
        value = arg(state, at)
        if value != value:
            return NAN
        if bool(value) == stop:
            return mpq(int(stop))
    return mpq(int(not stop))


def _branch(_: bool, args: list[Compiled], state: Mapping[str, Any], at: _Attempt) -> Number:
    test = args[0](state, at)
    return NAN if test != test else args[1 if test else 2](state, at)


def _add(attempt: _Attempt, *terms: Number) -> Number:
    total = terms[0]
    for term in terms[1:]:
        total = _bounded(total + term)
    if is_rational(total) or abs(total) >= gmpy2.mul_2exp(
        mpfr(max(map(abs, terms))), -attempt.spare
    ):
        return total
    if not attempt.last:
        raise _Cancelled
    return _ZERO


def _checked(value: Number) -> Number:
    """The result of an operation whose true value is finite and not zero."""
    if gmpy2.is_infinite(value):
        raise LimitError("A power, exponential or factorial is too large to be represented.")
    return value or gmpy2.mul_2exp(mpfr(1), -(1 << 28))


def _bits(value: Number) -> int:
    return int(max(value.numerator.bit_length(), value.denominator.bit_length()))


def _bounded(value: Number) -> Number:
    """`value`, rounded if it is a rational so long that further work on it would not end."""
    return mpfr(value) if is_rational(value) and _bits(value) > _LONGEST else value


def _divide(attempt: _Attempt, top: Number, bottom: Number) -> Number:
    if not bottom:
        return NAN
    quotient = _bounded(top / bottom) if top else _ZERO
    return quotient if is_rational(quotient) else _checked(quotient)


def _multiply(attempt: _Attempt, *factors: Number) -> Number:
    product = _ONE
    for factor in factors:
        if not factor:
            return _ZERO
        product *= factor
        if is_rational(product) and _bits(product) > 8 * attempt.rational_bits:
            product = mpfr(product)
    return product if is_rational(product) else _checked(product)


def _power(attempt: _Attempt, base: Number, exponent: Number) -> Number:
    if exponent == 0 or base == 1:
        return _ONE
    if base == 0:
        return _ZERO if exponent > 0 else NAN
    if base < 0 and not is_integer(exponent):
        return NAN
    if is_rational(base) and is_rational(exponent) and exponent.denominator < 64:
        degree = int(exponent.denominator)
        top, top_exact = gmpy2.iroot(abs(base.numerator), degree)
        bottom, bottom_exact = gmpy2.iroot(base.denominator, degree)
        if top_exact and bottom_exact and _bits(base) * abs(exponent) <= attempt.rational_bits:
            return (mpq(top, bottom) * gmpy2.sign(base)) ** int(exponent.numerator)
    if abs(exponent) > 1 << attempt.spare:  # it would magnify the rounding of the base too much
        raise _Cancelled
    return _checked(mpfr(base) ** mpfr(exponent))


def _floor(attempt: _Attempt, value: Number) -> Number:
    if is_rational(value):
        return mpq(value.numerator // value.denominator)
    if abs(value) > gmpy2.mul_2exp(mpfr(1), attempt.spare):
        raise _Cancelled
    near = mpq(gmpy2.rint(value))
    return near if _add(attempt, value, -near) >= 0 else near - 1


def _factorial(attempt: _Attempt, value: Number) -> Number:
    if is_integer(value) and value < 0:
        return NAN
    if is_integer(value) and value * 8 <= attempt.rational_bits:
        return mpq(gmpy2.fac(int(value)))
    return _checked(gmpy2.gamma(mpfr(value + 1)))


def _choose(attempt: _Attempt, top: Number, k: Number) -> Number:
    if is_integer(k) and (k < 0 or (is_integer(top) and 0 <= top < k)):
        return _ZERO
    if is_integer(top - k) and 0 <= top - k < k:
        k = top - k
    if is_integer(k) and is_integer(top) and k <= attempt.rational_bits and abs(top) < 2**62:
        return mpq(gmpy2.comb(int(top), int(k)))
    if is_integer(k) and k <= 200:
        return _multiply(attempt, *((top - i) / (i + 1) for i in range(int(k))))
    return _factorial(attempt, top) / _factorial(attempt, k) / _factorial(attempt, top - k)


def _log(attempt: _Attempt, value: Number) -> Number:
    if value <= 0:
        return NAN
    if 0.5 < value < 2:
        excess = _add(attempt, value, -_ONE)
        return gmpy2.log1p(mpfr(excess)) if excess else _ZERO
    return gmpy2.log(mpfr(value))


def _comparison(test: Callable[[Any, Any], bool]) -> Callable[..., Number]:
    return lambda attempt, a, b: _ONE if test(_add(attempt, a, -b), 0) else _ZERO


_OPERATIONS: dict[str, Callable[..., Number]] = {
    "add": _add,
    "mul": _multiply,
    "pow": _power,
    "floor": _floor,
    "factorial": _factorial,
    "choose": _choose,
    "log": _log,
    "neg": lambda at, x: -x,
    "not": lambda at, x: _ZERO if x else _ONE,
    "abs": lambda at, x: abs(x),
    "min": lambda at, *values: min(values),
    "max": lambda at, *values: max(values),
    "div": _divide,
    "floordiv": lambda at, a, b: _floor(at, a / b) if b else NAN,
    "mod": lambda at, a, b: _add(at, a, -b * _floor(at, a / b)) if b else NAN,
    "ceil": lambda at, x: -_floor(at, -x),
    "sqrt": lambda at, x: _power(at, x, mpq(1, 2)),
    "exp": lambda at, x: _checked(gmpy2.exp(mpfr(x))) if x else _ONE,
    "pi": lambda at: gmpy2.const_pi(),
    **{op: _comparison(getattr(operator, op)) for op in tree.COMPARISONS},
}
