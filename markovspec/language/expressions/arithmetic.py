"""The operators of the model language on single numbers: exact if possible, and else checked.

An operand is an exact rational (gmpy2's mpq) or a rounded binary number (mpfr), and never NaN. A
result is rational if the operands are and it has a bearable length. It is NaN where the operation
is undefined. An operation that would magnify a rounding error too much, as a difference of nearly
equal numbers does, raises `Cancelled`, and the caller tries again with more bits.
"""

import operator
from collections.abc import Callable
from typing import Any

import gmpy2
from gmpy2 import mpfr, mpq

from markovspec.errors import LimitError

from . import tree

Number = Any  # gmpy2.mpq or gmpy2.mpfr, which have no type stubs
NAN = mpfr("nan")
ZERO = mpq(0)
ONE = mpq(1)

_ROUNDING_BITS = 24  # of the extra ones, kept for the plain rounding errors of a long expression
_RATIONAL_BITS = 32  # a power or a factorial stays exact up to so many bits for each of precision
_LONGEST = 400_000  # bits in a rational sum or quotient, beyond which further work would not end
_TINIEST_EXPONENT = -(1 << 28)  # of 2: a result that underflows is this small, and not zero
_HIGHEST_ROOT = 64  # the degree up to which a rational root is looked for
_LONGEST_PRODUCT = 200  # factors of a binomial coefficient with a top that is not an integer


class Cancelled(Exception):
    """An operation on rounded numbers lost more bits than there were to spare."""


class Attempt:
    """One try at an evaluation, with `extra` bits beyond the `wanted` ones.

    In the last attempt, a difference that still vanishes is taken to be zero, as sqrt(2)**2 - 2 is.
    """

    __slots__ = ("is_last", "rational_bits", "spare_bits")

    def __init__(self, wanted: int, extra: int, is_last: bool) -> None:
        self.spare_bits = extra - _ROUNDING_BITS
        self.rational_bits = _RATIONAL_BITS * (wanted + extra)
        self.is_last = is_last


def is_rational(value: Number) -> bool:
    """Is the value exact?"""
    return type(value) is not mpfr


def is_integer(value: Number) -> bool:
    return bool(value.denominator == 1 if is_rational(value) else gmpy2.is_integer(value))


def _bits(rational: Number) -> int:
    return int(max(rational.numerator.bit_length(), rational.denominator.bit_length()))


def _bounded(value: Number) -> Number:
    """`value`, rounded if it is a very long rational."""
    return mpfr(value) if is_rational(value) and _bits(value) > _LONGEST else value


def _in_range(value: Number) -> Number:
    """The rounded result of an operation whose true value is finite and not zero."""
    if gmpy2.is_infinite(value):
        raise LimitError("A power, exponential or factorial is too large to be represented.")
    return value or gmpy2.mul_2exp(mpfr(1), _TINIEST_EXPONENT)


def _add(attempt: Attempt, *terms: Number) -> Number:
    total = terms[0]
    for term in terms[1:]:
        total = _bounded(total + term)
    if is_rational(total):
        return total
    if abs(total) >= gmpy2.mul_2exp(mpfr(max(map(abs, terms))), -attempt.spare_bits):
        return total
    if not attempt.is_last:
        raise Cancelled
    return ZERO


def _multiply(attempt: Attempt, *factors: Number) -> Number:
    product = ONE
    for factor in factors:
        if not factor:
            return ZERO
        product *= factor
        if is_rational(product) and _bits(product) > 8 * attempt.rational_bits:  # of eight powers
            product = mpfr(product)
    return product if is_rational(product) else _in_range(product)


def _divide(attempt: Attempt, top: Number, bottom: Number) -> Number:
    if not bottom:
        return NAN
    if not top:
        return ZERO
    quotient = _bounded(top / bottom)
    return quotient if is_rational(quotient) else _in_range(quotient)


def _power(attempt: Attempt, base: Number, exponent: Number) -> Number:
    if exponent == 0 or base == 1:
        return ONE
    if base == 0:
        return ZERO if exponent > 0 else NAN
    if base < 0 and not is_integer(exponent):
        return NAN
    if is_rational(base) and is_rational(exponent) and exponent.denominator < _HIGHEST_ROOT:
        degree = int(exponent.denominator)
        top, top_is_exact = gmpy2.iroot(abs(base.numerator), degree)
        bottom, bottom_is_exact = gmpy2.iroot(base.denominator, degree)
        is_short = _bits(base) * abs(exponent) <= attempt.rational_bits
        if top_is_exact and bottom_is_exact and is_short:
            return (mpq(top, bottom) * gmpy2.sign(base)) ** int(exponent.numerator)
    if abs(exponent) > 1 << attempt.spare_bits:  # it would magnify the base's rounding too much
        raise Cancelled
    return _in_range(mpfr(base) ** mpfr(exponent))


def _floor(attempt: Attempt, value: Number) -> Number:
    if is_rational(value):
        return mpq(value.numerator // value.denominator)
    if abs(value) > gmpy2.mul_2exp(mpfr(1), attempt.spare_bits):
        raise Cancelled
    nearest = mpq(gmpy2.rint(value))
    return nearest if _add(attempt, value, -nearest) >= 0 else nearest - 1


def _floor_divide(attempt: Attempt, top: Number, bottom: Number) -> Number:
    return _floor(attempt, top / bottom) if bottom else NAN


def _remainder(attempt: Attempt, top: Number, bottom: Number) -> Number:
    return _add(attempt, top, -bottom * _floor(attempt, top / bottom)) if bottom else NAN


def _factorial(attempt: Attempt, value: Number) -> Number:
    """value!, which is gamma(value + 1) off the integers."""
    if is_integer(value) and value < 0:
        return NAN
    if is_integer(value) and value * 8 <= attempt.rational_bits:  # about 8 bits for each factor
        return mpq(gmpy2.fac(int(value)))
    return _in_range(gmpy2.gamma(mpfr(value + 1)))


def _choose(attempt: Attempt, top: Number, k: Number) -> Number:
    """The binomial coefficient, for any real arguments."""
    if is_integer(k) and (k < 0 or (is_integer(top) and 0 <= top < k)):
        return ZERO
    if is_integer(top - k) and 0 <= top - k < k:
        k = top - k
    if is_integer(k) and is_integer(top) and k <= attempt.rational_bits and abs(top) < 2**62:
        return mpq(gmpy2.comb(int(top), int(k)))
    if is_integer(k) and k <= _LONGEST_PRODUCT:
        return _multiply(attempt, *((top - i) / (i + 1) for i in range(int(k))))
    return _factorial(attempt, top) / _factorial(attempt, k) / _factorial(attempt, top - k)


def _log(attempt: Attempt, value: Number) -> Number:
    if value <= 0:
        return NAN
    if 0.5 < value < 2:  # near 1, the logarithm is a difference in disguise
        excess = _add(attempt, value, -ONE)
        return gmpy2.log1p(mpfr(excess)) if excess else ZERO
    return gmpy2.log(mpfr(value))


def _comparison(test: Callable[[Number, Number], bool]) -> Callable[..., Number]:
    """A comparison by the sign of the difference, so that a near tie gets more bits."""
    return lambda attempt, left, right: ONE if test(_add(attempt, left, -right), 0) else ZERO


# Each is a function that takes the attempt, and then its operands.
OPERATIONS: dict[str, Any] = {
    "add": _add,
    "mul": _multiply,
    "div": _divide,
    "floordiv": _floor_divide,
    "mod": _remainder,
    "pow": _power,
    "floor": _floor,
    "factorial": _factorial,
    "choose": _choose,
    "log": _log,
    "neg": lambda attempt, value: -value,
    "not": lambda attempt, value: ZERO if value else ONE,
    "abs": lambda attempt, value: abs(value),
    "min": lambda attempt, *values: min(values),
    "max": lambda attempt, *values: max(values),
    "ceil": lambda attempt, value: -_floor(attempt, -value),
    "sqrt": lambda attempt, value: _power(attempt, value, mpq(1, 2)),
    "exp": lambda attempt, value: _in_range(gmpy2.exp(mpfr(value))) if value else ONE,
    "pi": lambda attempt: gmpy2.const_pi(),
}
OPERATIONS.update((op, _comparison(getattr(operator, op))) for op in tree.COMPARISONS)
