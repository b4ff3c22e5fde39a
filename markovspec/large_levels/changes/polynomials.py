"""Polynomials in the level with integer coefficients, for many states at once, and their roots.

A polynomial is the list of its coefficients, from the constant on. A coefficient is a Python
integer, or an array with one integer for each state. Arrays hold machine integers while those
cannot overflow, and Python integers otherwise. So the arithmetic is both fast and exact.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np

from markovspec.language.expressions.arrays import distinct
from markovspec_backends import Array

Integers = Any  # an int, or an array of them
Polynomial = list[Integers]

_MACHINE_LIMIT = 2**62  # the sum of two integers below this fits into 64 bits


def _size(integers: Integers) -> int:
    """A positive bound on the absolute values; `_MACHINE_LIMIT` for an array of Python integers."""
    if not isinstance(integers, np.ndarray):
        return abs(int(integers)) + 1
    if integers.dtype == object:
        return _MACHINE_LIMIT
    return int(np.abs(integers).max(initial=0)) + 1


def _unbounded(integers: Integers) -> Integers:
    """The same as Python integers, which cannot overflow."""
    return integers.astype(object) if isinstance(integers, np.ndarray) else int(integers)


def _product(left: Integers, right: Integers) -> Integers:
    if type(right) is int and type(left) is not int:
        left, right = right, left
    if type(left) is int and (type(right) is int or left in (0, 1)):
        return right if left == 1 else left and left * right
    if _size(left) * _size(right) < _MACHINE_LIMIT:
        return left * right
    return _unbounded(left) * _unbounded(right)


def _sum(left: Integers, right: Integers) -> Integers:
    if type(right) is int and type(left) is not int:
        left, right = right, left
    if type(left) is int and left == 0:
        return right
    if type(right) is int or max(_size(left), _size(right)) < _MACHINE_LIMIT:
        return left + right
    return _unbounded(left) + _unbounded(right)


def plus(left: Polynomial, right: Polynomial) -> Polynomial:
    return list(itertools.starmap(_sum, itertools.zip_longest(left, right, fillvalue=0)))


def times(left: Polynomial, right: Polynomial) -> Polynomial:
    product: Polynomial = [0] * (len(left) + len(right) - 1)
    for i, left_coefficient in enumerate(left):
        for k, right_coefficient in enumerate(right):
            product[i + k] = _sum(product[i + k], _product(left_coefficient, right_coefficient))
    return product


def final_sign(polynomial: Polynomial) -> Array:
    """In each state, the sign at all large levels."""
    sign = np.array(0)
    for coefficient in polynomial:
        sign = np.where(coefficient > 0, 1, np.where(coefficient < 0, -1, sign))
    return sign


def denominators(top: Integers, bottom: Integers) -> set[int]:
    """The denominators that top / bottom has in lowest terms, in the states where it is defined."""
    pairs = np.broadcast_arrays(*(np.asarray(_unbounded(x), dtype=object) for x in (top, bottom)))
    distinct_pairs = set(zip(*(part.ravel().tolist() for part in pairs), strict=True))
    return {abs(b) // int(np.gcd(a, b, dtype=object)) for a, b in distinct_pairs if b}


def root_floors(polynomial: Polynomial) -> list[tuple[Integers, Integers]]:
    """The floors of the real roots and turning points, as pairs: a floor for each state, and
    whether that state has it."""
    if len(polynomial) < 2:
        return []
    if all(type(coefficient) is int for coefficient in polynomial):
        return [(floor, True) for floor in _root_floors(tuple(polynomial))]
    if len(polynomial) == 2:
        constant, slope = polynomial
        if max(_size(constant), _size(slope)) >= _MACHINE_LIMIT:
            constant, slope = _unbounded(constant), _unbounded(slope)
        return [(-constant // (slope + (slope == 0)), slope != 0)]
    columns = np.broadcast_arrays(*(np.asarray(_unbounded(c), dtype=object) for c in polynomial))
    varying = [np.broadcast_to(c, columns[0].shape).ravel() for c in polynomial if np.ndim(c)]
    first, group = distinct(varying or [np.zeros(1)])
    rows = zip(*(column.ravel()[first].tolist() for column in columns), strict=True)
    floors = [_root_floors(row) for row in rows]
    group = group.reshape(columns[0].shape)
    return [(values[group], present[group]) for values, present in by_rank(floors)]


def by_rank(lists: list[list[int]]) -> list[tuple[Array, Array]]:
    """The first, second, ... entries of the lists, each with a mask of the lists that have one."""
    lengths = np.array([len(entries) for entries in lists], dtype=np.int64)
    ranks = itertools.zip_longest(*lists, fillvalue=0)
    return [(np.array(entries, dtype=object), lengths > k) for k, entries in enumerate(ranks)]


@functools.lru_cache(maxsize=4096)
def _root_floors(coefficients: tuple[int, ...]) -> list[int]:
    """The floors of all real roots of one polynomial and of its derivatives, in order.

    Between two roots of its derivative a polynomial is monotone, so bisection finds its root.
    """
    while coefficients and not coefficients[-1]:
        coefficients = coefficients[:-1]
    if len(coefficients) < 2:
        return []
    if len(coefficients) == 2:
        return [-coefficients[0] // coefficients[1]]

    def sign_at(level: int) -> int:
        value = 0
        for coefficient in reversed(coefficients):
            value = value * level + coefficient
        return (value > 0) - (value < 0)

    turns = _root_floors(tuple(k * c for k, c in enumerate(coefficients))[1:])
    cauchy_bound = max(map(abs, coefficients)) // abs(coefficients[-1]) + 2
    knots = sorted({-cauchy_bound, cauchy_bound, *turns, *(turn + 1 for turn in turns)})
    floors = {*turns, *(knot for knot in knots if not sign_at(knot))}
    for low, high in itertools.pairwise(knots):
        final = sign_at(high)
        if sign_at(low) * final >= 0:
            continue
        while high - low > 1:
            middle = (low + high) // 2
            if sign_at(middle) == final:
                high = middle
            else:
                low = middle
        floors.add(low)
    return sorted(floors)
