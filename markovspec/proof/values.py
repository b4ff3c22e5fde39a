"""The arithmetic of the checker of proofs, in which nothing is rounded without a bound.

A *value* is one of these:

- an `int` or a rational (`fmpq`), which is exact;
- a ball (`arb`): an interval that is sure to hold an irrational number;
- a `LevelFunction`: a rational function of the level, which is the one unbounded variable of the
  chain. It stands for the value at all high levels at once;
- an `IndexFunction`: a linear or geometric function of the index k of a batch. It stands for the
  value at a whole range of batch sizes at once.

A test that is not sure is never guessed. It raises `NotProved`; or, for an `IndexFunction`, it
shortens the range until the test has one outcome throughout.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import gmpy2
from flint import arb, fmpq

from markovspec.errors import AccuracyError

Value = Any
Polynomial = list[Any]  # coefficients, from the constant on

# Whole powers are multiplied out up to these sizes. Larger ones are balls, or are refused.
HIGHEST_POWER = 2000
HIGHEST_POWER_OF_LEVEL = 30
MOST_BITS = 1 << 21
HIGHEST_ROOT = 64  # a root of a lower degree is taken exactly if it is rational


class NotProved(AccuracyError):
    """The checker could not prove a result. Stored pickles name this class in this module."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"There is no proof: {reason}.")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reason,)


class TooLow(NotProved):
    """The tail might pass its checks if it began at a higher level."""


def is_exact(value: Value) -> bool:
    return isinstance(value, int | fmpq)


def simplest(value: Value) -> Value:
    """The value, as an `int` if it is a whole rational."""
    return int(value.p) if isinstance(value, fmpq) and value.q == 1 else value


def binary_fraction(point: arb) -> fmpq:
    """The rational number that a ball of radius 0 is, such as an end of another ball."""
    mantissa, exponent = map(int, point.man_exp())
    return fmpq(mantissa << exponent) if exponent >= 0 else fmpq(mantissa, 1 << -exponent)


def polynomial_product(first: Polynomial, second: Polynomial) -> Polynomial:
    product = [0] * (len(first) + len(second) - 1)
    for (i, a), (j, b) in itertools.product(enumerate(first), enumerate(second)):
        product[i + j] += a * b
    return product


class LevelFunction:
    """top(m) / bottom(m) for every m = 0, 1, 2, ..., where m counts levels of the tail.

    The bottom is positive for all such m. So the function is at least 0 if all coefficients of the
    top are.
    """

    def __init__(self, top: Polynomial, bottom: Polynomial) -> None:
        self.top = top
        self.bottom = bottom

    @staticmethod
    def of(top: Polynomial, bottom: Polynomial) -> Value:
        """The quotient; a plain number if it is plainly constant."""
        while len(top) > 1 and top[-1] == 0:
            top = top[:-1]
        if len(bottom) == 1 and bottom[0] != 1:
            top = [divide(coefficient, bottom[0]) for coefficient in top]
            bottom = [1]
        if len(top) == 1 and (len(bottom) == 1 or top[0] == 0):
            return top[0]
        return LevelFunction(top, bottom)

    def __add__(self, other: Value) -> Value:
        if isinstance(other, IndexFunction):
            return NotImplemented
        top, bottom = as_quotient(self)
        other_top, other_bottom = as_quotient(other)
        if bottom != other_bottom:
            top = polynomial_product(top, other_bottom)
            other_top = polynomial_product(other_top, bottom)
            bottom = polynomial_product(bottom, other_bottom)
        pairs = itertools.zip_longest(top, other_top, fillvalue=0)
        return LevelFunction.of([a + b for a, b in pairs], bottom)

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, IndexFunction):
            return NotImplemented
        return LevelFunction.of(*map(polynomial_product, as_quotient(self), as_quotient(other)))

    __radd__ = __add__
    __rmul__ = __mul__


def as_quotient(value: Value) -> tuple[Polynomial, Polynomial]:
    """The top and the bottom of a `LevelFunction`, or of a number as a constant one."""
    return (value.top, value.bottom) if isinstance(value, LevelFunction) else ([value], [1])


def as_line(value: Value) -> tuple[Any, int]:
    """(a, b) for a value that is exactly a + b * m, with a whole b."""
    if isinstance(value, int):
        return value, 0
    top, bottom = as_quotient(value)
    slope = simplest(top[-1]) if len(top) > 1 else 0
    if len(top) > 2 or len(bottom) > 1 or isinstance(top[0], arb) or not isinstance(slope, int):
        raise NotProved("a jump or a rounding at high levels is not linear in the level")
    return simplest(top[0]), slope


class IndexRange:
    """For how many indices in a row all tests so far have had one outcome. None stands for all.

    The `length` may be a `LevelFunction`, as for the sizes k < n of a batch that leaves the level
    n.
    """

    def __init__(self, length: Value = None) -> None:
        self.length = length

    def shorten(self, length: Value) -> None:
        if self.length is None or at_least_zero(minus(self.length, length)):
            self.length = length


class IndexFunction:
    """(base + slope * i) * ratio**i for i = 0, 1, ... throughout a range of indices.

    A sum or a product that would not have this form shrinks the range to its first index.
    """

    def __init__(
        self, indices: IndexRange, base: Value, slope: Value = 0, ratio: Value = 1
    ) -> None:
        self.indices = indices
        self.base = base
        self.slope = slope
        self.ratio = ratio

    def first(self) -> Value:
        """The value for i = 0, to which the range shrinks."""
        self.indices.shorten(1)
        return self.base

    def _alike(self, other: Value) -> IndexFunction:
        return other if isinstance(other, IndexFunction) else IndexFunction(self.indices, other)

    def __add__(self, other: Value) -> Value:
        other = self._alike(other)
        if self.ratio != 1 or other.ratio != 1:
            return self.first() + other.base
        base = self.base + other.base
        slope = self.slope + other.slope
        return IndexFunction(self.indices, base, slope) if slope else base

    def __mul__(self, other: Value) -> Value:
        other = self._alike(other)
        slope = 0
        if self.slope:
            slope = self.slope * other.base
        elif other.slope:
            slope = other.slope * self.base
        if (self.slope and other.slope) or not is_exact(slope):
            return self.first() * other.base
        return IndexFunction(self.indices, self.base * other.base, slope, self.ratio * other.ratio)

    __radd__ = __add__
    __rmul__ = __mul__


def minus(a: Value, b: Value) -> Value:
    return a + b * -1


def divide(a: Value, b: Value) -> Value:
    """a / b, where b is sure not to be 0."""
    if isinstance(b, IndexFunction):
        if b.slope:
            return a * divide(1, b.first())
        return a * IndexFunction(b.indices, divide(1, b.base), 0, divide(1, b.ratio))
    if is_zero(b):
        raise NotProved("an expression divides by zero")
    if isinstance(b, LevelFunction):
        sign = 1 if at_least_zero(b) else -1
        return a * LevelFunction.of([sign * c for c in b.bottom], [sign * c for c in b.top])
    return simplest(a * (1 / b if isinstance(b, arb) else 1 / fmpq(b)))


def at_least_zero(value: Value) -> bool:
    """Is the value at least 0? Either answer holds at all levels and indices that it stands for."""
    if isinstance(value, int):
        return value >= 0
    if isinstance(value, IndexFunction):
        return _at_least_zero_for_a_while(value)
    top = as_quotient(value)[0]
    if all(coefficient >= 0 for coefficient in top):
        return True
    if top[0] < 0 and all(coefficient <= 0 for coefficient in top):
        return False
    if isinstance(value, LevelFunction):
        raise TooLow("a test in the rules has not settled at the levels of the tail")
    raise NotProved("a test compares irrational numbers that may be equal")


def _at_least_zero_for_a_while(value: IndexFunction) -> bool:
    """The outcome at the first index. The range is cut before the line changes its sign."""
    if value.ratio != 1:
        return at_least_zero(value.first())
    outcome = at_least_zero(value.base)
    heads_for_zero = value.slope < 0 if outcome else value.slope > 0
    if heads_for_zero:
        steps = floor(divide(value.base, abs(value.slope)))
        value.indices.shorten(steps + 1 if outcome else steps * -1)
    return outcome


def is_zero(value: Value) -> bool:
    return at_least_zero(value) and at_least_zero(value * -1)


def floor(value: Value) -> Value:
    """The largest integer that is not above the value."""
    if isinstance(value, IndexFunction):
        if value.ratio == 1 and isinstance(simplest(value.slope), int):
            return IndexFunction(value.indices, floor(value.base), value.slope)
        return floor(value.first())
    if isinstance(value, LevelFunction):
        start, slope = as_line(value)
        return LevelFunction([floor(start), slope], [1])
    whole = value.floor().unique_fmpz() if isinstance(value, arb) else fmpq(value).floor()
    if whole is None:
        raise NotProved("an irrational number that is rounded may be whole")
    return int(whole)


def power(base: Value, exponent: Value) -> Value:
    """base**exponent: exact where that is cheap, and otherwise a ball."""
    if isinstance(exponent, IndexFunction):
        step = simplest(exponent.slope)
        if exponent.ratio == 1 and is_exact(base) and isinstance(step, int) and abs(step) < 100:
            return IndexFunction(exponent.indices, power(base, exponent.base), 0, power(base, step))
        exponent = exponent.first()
    if isinstance(base, IndexFunction):
        base = base.first()
    if isinstance(exponent, LevelFunction) and _only_falls(base, exponent):
        return arb(0).union(arb(base) ** exponent.top[0])
    if isinstance(exponent, fmpq) and is_exact(base) and exponent.q < HIGHEST_ROOT:
        root = _rational_root(fmpq(base), int(exponent.q))
        if root is not None:
            base = root
            exponent = int(exponent.p)
    if isinstance(exponent, int) and _is_multiplied_out(base, abs(exponent)):
        if isinstance(base, LevelFunction):
            product = math.prod([base] * abs(exponent))
        else:
            product = base ** abs(exponent)
        return product if exponent >= 0 else divide(1, product)
    return as_ball(base) ** as_ball(exponent)


def _only_falls(base: Value, exponent: LevelFunction) -> bool:
    """Does a power such as 0.9**n lie between 0 and its value at the first level of the tail?"""
    if isinstance(base, LevelFunction) or len(exponent.bottom) > 1:
        return False
    start, *slopes = exponent.top
    is_defined = base > 0 or (base == 0 and start > 0)
    return is_defined and all(slope * (base - 1) <= 0 for slope in slopes)


def _rational_root(value: fmpq, degree: int) -> Value | None:
    """The root of this degree of a number that is not negative, if it is rational."""
    if value < 0:
        return None
    top, top_is_exact = gmpy2.iroot(int(value.p), degree)
    bottom, bottom_is_exact = gmpy2.iroot(int(value.q), degree)
    return simplest(fmpq(int(top), int(bottom))) if top_is_exact and bottom_is_exact else None


def _is_multiplied_out(base: Value, exponent: int) -> bool:
    if isinstance(base, LevelFunction):
        return exponent <= HIGHEST_POWER_OF_LEVEL
    bits = fmpq(base).height_bits() if is_exact(base) else 0
    return exponent <= HIGHEST_POWER and bits * exponent <= MOST_BITS


def as_ball(value: Value) -> arb:
    """A number as a ball, for a function that the checker can only apply to numbers."""
    if isinstance(value, LevelFunction):
        raise NotProved("an expression is not a rational function of the level")
    return arb(value)
