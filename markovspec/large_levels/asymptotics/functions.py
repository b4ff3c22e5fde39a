"""The functions of the model language, applied to asymptotic expansions in the level n.

A positive function is c * s(n) * (1 + x(n)), where c * s is its leading term and x tends to 0.
Its logarithm and its powers then follow from the Taylor series in x. An exponential turns the
growing terms of its argument into a new scale, and the vanishing ones into a Taylor series.
A factorial is the exponential of Stirling's series.
"""

import functools
import math
from typing import NamedTuple

from gmpy2 import mpq

from markovspec.large_levels.unknown import Periodic, TooFewTerms, Undefined, Unknown

from .constants import Constant
from .expansion import Expansion
from .scales import Scale, Term
from .series import HALF, Series

LONGEST_PRODUCT = 64  # a whole power or a binomial coefficient up to this is multiplied out
LONGEST_PERIOD = 1000  # a floor with a longer period is only known to within 1


class Residue(NamedTuple):
    """The levels n with n % period == remainder."""

    remainder: int = 0
    period: int = 1


class _Parts(NamedTuple):
    """A function as the sum of terms that grow, a constant, and a series that tends to 0."""

    growing: list[Term]
    constant: Constant
    vanishing: Series


def _parts(argument: Expansion) -> _Parts:
    series = argument.series()
    if series.errors and series.errors[0].scale.direction() >= 0:
        raise TooFewTerms
    by_direction: dict[int, list[Term]] = {1: [], 0: [], -1: []}
    for term in series.terms:
        by_direction[term.scale.direction()].append(term)
    constant = by_direction[0][0].coefficient if by_direction[0] else series.ring.constants.zero
    return _Parts(
        by_direction[1], constant, Series(series.ring, by_direction[-1], series.remainder)
    )


def _factored(positive: Expansion) -> tuple[Term, Series]:
    """The leading term c * s, and the series x with positive = c * s * (1 + x)."""
    leading, rest = positive.series().split_leading(HALF)
    one = Term(positive.ring.constants.one, positive.ring.unit_scale)
    return leading, rest.times_term(one.over(leading))


def exp(argument: Expansion) -> Expansion:
    ring = argument.ring
    constants = ring.constants
    growing, constant, vanishing = _parts(argument)
    scale = ring.unit_scale
    for term in growing:
        scale = scale * _exponential_scale(term)
    taylor = [constants.number(mpq(1, math.factorial(k))) for k in range(ring.length)]
    near_one = vanishing.put_into(taylor, constants.number(mpq(2, math.factorial(ring.length))))
    return Expansion(near_one.times_term(Term(constants.apply("exp", constant), scale)))


def _exponential_scale(term: Term) -> Scale:
    """exp(term), for a term that grows."""
    constants = term.scale.constants
    depth = len(term.scale.powers) - 1
    if depth > 0 and term.scale == Scale.iterated_log(constants, depth):
        return Scale.iterated_log(constants, depth - 1).raised(term.coefficient)
    if term.scale > Scale.iterated_log(constants, 1):
        return Scale(constants, exponent=[term])
    raise Unknown(f"exp({term.scale}) lies between the powers of n and those of log(n)")


def log(argument: Expansion) -> Expansion:
    if argument.sign() <= 0:
        raise Undefined("it takes the logarithm of a number that is not positive")
    ring = argument.ring
    constants = ring.constants
    leading, relative_rest = _factored(argument)
    taylor = [constants.number(mpq(-((-1) ** k), k)) for k in range(1, ring.length + 1)]
    correction = relative_rest.put_into([constants.zero, *taylor], constants.number(mpq(2)))
    of_coefficient = Term(constants.apply("log", leading.coefficient), ring.unit_scale)
    return Expansion(ring.series([*leading.scale.logarithm(), of_coefficient]) + correction)


def power(base: Expansion, exponent: Expansion, residue: Residue) -> Expansion:
    """base**exponent. A negative base needs an exponent that is an integer."""
    constants = base.ring.constants
    fixed_exponent = exponent.constant()
    whole = None if fixed_exponent is None else constants.rational(fixed_exponent)
    if whole is not None and whole.denominator == 1 and abs(whole) <= LONGEST_PRODUCT:
        product = math.prod([base] * abs(int(whole)), start=base.like(1))
        return product if whole >= 0 else 1 / product
    base_sign = base.sign()
    if base_sign == 0:
        if exponent.sign() < 0:
            raise Undefined("it divides by zero")
        return base
    if base_sign < 0:
        parity = (exponent - 2 * floor(exponent / 2, residue)).constant()
        if parity not in (0, 1):
            raise Unknown("it raises a negative number to a power whose parity is not known")
        return power(-base, exponent, residue) * (1 if parity == 0 else -1)
    if fixed_exponent is not None:
        return _real_power(base, fixed_exponent)
    if (fixed_base := base.constant()) is None:
        return exp(exponent * log(base))
    # With the constant term apart, the coefficient of 2**(n + 1) is exactly 2.
    shift = _parts(exponent).constant
    return exp((exponent - shift) * log(base)) * constants.apply("pow", fixed_base, shift)


def _real_power(base: Expansion, exponent: Constant) -> Expansion:
    """A positive function to a constant power, by the binomial series."""
    ring = base.ring
    constants = ring.constants
    leading, relative_rest = _factored(base)
    binomials = [constants.one]
    for k in range(ring.length):
        factor = constants.add(exponent, constants.number(mpq(-k)))
        factor = constants.divide(factor, constants.number(mpq(k + 1)))
        binomials.append(constants.multiply(binomials[-1], factor))
    # Lagrange's remainder has the factor (1 + x)**(exponent - length), with 1/2 <= 1 + x <= 2.
    excess = constants.add(exponent, constants.number(mpq(-ring.length)))
    largest_factor = constants.apply("pow", constants.number(2), constants.apply("abs", excess))
    next_bound = constants.multiply(binomials.pop(), largest_factor)
    near_one = relative_rest.put_into(binomials, next_bound)
    coefficient = constants.apply("pow", leading.coefficient, exponent)
    return Expansion(near_one.times_term(Term(coefficient, leading.scale.raised(exponent))))


@functools.cache
def _bernoulli(index: int) -> mpq:
    earlier = (math.comb(index + 1, k) * _bernoulli(k) for k in range(index))
    return -sum(earlier, mpq(0)) / (index + 1) if index else mpq(1)


def factorial(argument: Expansion) -> Expansion:
    """By Stirling's series for log(x!), whose error is less than the first term left out."""
    ring = argument.ring
    constants = ring.constants
    if (fixed := argument.constant()) is not None:
        return argument.like(constants.apply("factorial", fixed))
    if argument.sign() < 0 or argument.scale.direction() <= 0:
        raise Unknown("it has the factorial of a number that neither grows nor is constant")
    stirling = [constants.zero]  # the coefficients of 1, 1/x, 1/x**2, ...
    for k in range(2, ring.length + 3, 2):
        stirling += [constants.number(_bernoulli(k) / (k * (k - 1))), constants.zero]
    correction = (1 / argument).series().put_into(stirling[:-2], stirling[-2])
    two_pi = constants.multiply(constants.number(2), constants.apply("pi"))
    root_of_two_pi = constants.apply("pow", two_pi, constants.number(HALF))
    logarithm = (argument + HALF) * log(argument) - argument + Expansion(correction)
    return exp(logarithm) * root_of_two_pi


def choose(top: Expansion, count: Expansion, residue: Residue) -> Expansion:
    """The binomial coefficient. It is a polynomial if `count` or `top - count` is a constant."""
    constants = top.ring.constants
    whole_top = is_integer(top, residue)
    if is_integer(count, residue) and count.sign() < 0:
        return top.like(0)
    if whole_top and is_integer(count, residue) and top.sign() >= 0 > (top - count).sign():
        return top.like(0)
    for side in (count, top - count):
        fixed = side.constant()
        length = None if fixed is None else constants.rational(fixed)
        if length is not None and length in range(LONGEST_PRODUCT + 1):
            factors = [(top - k) / (k + 1) for k in range(int(length))]
            return math.prod(factors, start=top.like(1))
    return factorial(top) / factorial(count) / factorial(top - count)


def is_integer(argument: Expansion, residue: Residue) -> bool:
    """Is it an integer at all large levels of the residue class, or else at none of them?"""
    return (argument - floor(argument, residue)).is_zero


def floor(argument: Expansion, residue: Residue) -> Expansion:
    """Exact if the terms that grow are a polynomial with rational coefficients; else x + O(1).

    The fractional part of such a polynomial has the common denominator as its period.
    """
    ring = argument.ring
    constants = ring.constants
    if (fixed := argument.constant()) is not None:
        return argument.like(constants.apply("floor", fixed))
    within_one = Series(ring, [], Term(constants.one, ring.unit_scale))
    try:
        growing, constant, _ = _parts(argument)
    except TooFewTerms:
        return argument + Expansion(within_one)
    polynomial = Expansion(ring.series(growing))
    coefficients = [constants.rational(c) for c in polynomial.polynomial() or ()]
    rationals = [coefficient for coefficient in coefficients if coefficient is not None]
    period = math.lcm(residue.period, *(int(rational.denominator) for rational in rationals))
    if not coefficients or len(rationals) < len(coefficients) or period > LONGEST_PERIOD:
        return argument + Expansion(within_one)
    if period != residue.period:
        raise Periodic(period)
    at_remainder = sum(c * residue.remainder**k for k, c in enumerate(rationals))
    offset = constants.apply("floor", constants.add(constant, constants.number(at_remainder)))
    candidate = polynomial - at_remainder + offset  # the floor without the vanishing terms
    if (argument - candidate).sign() < 0:
        candidate = candidate - 1
    if not (argument - candidate).sign() >= 0 > (argument - candidate - 1).sign():
        raise Unknown("it has the floor of a number that is too close to an integer")
    return candidate
