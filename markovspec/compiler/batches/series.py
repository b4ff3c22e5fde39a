"""The masses of a family of rules with an unbounded index, and their tail sums.

A tail is always summed from its own terms: in closed form if they are geometric, directly if they
fall quickly, and otherwise by Gregory's formula, an integral plus differences of the first terms.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.errors import AccuracyError, LimitError
from markovspec.language.expressions import Expr, Number, evaluate, tree
from markovspec.language.expressions.exact import NAN
from markovspec.support.limits import require
from markovspec_backends import Array

INFINITE = mpfr("inf")


def series(mass: Expr, index: str, first: int) -> Series:
    """The masses for index = first, first + 1, ..., at the current precision."""
    return _series(mass, index, first, gmpy2.get_context().precision)


@functools.lru_cache(maxsize=256)
def _series(mass: Expr, index: str, first: int, bits: int) -> Series:
    return Series(mass, index, first, bits)


class Series:
    def __init__(self, mass: Expr, index: str, first: int, bits: int) -> None:
        self.mass, self.index, self.first, self.bits = mass, index, first, bits
        shape = Breakpoints(index, {}).add(mass)
        self.period = shape.period or 64
        self.horizon = int(np.max(shape.beyond(np.array(float(first))))) + 1
        require("levels", 20 * (self.horizon - first), f'The irregular part of "{mass}"')
        self._known: tuple[list[Number], list[Number]] = [], []

    def term(self, k: int) -> Number:
        return evaluate(self.mass, {self.index: k})

    def table(self, count: int) -> tuple[list[Number], list[Number]]:
        """At least `count` masses, and the sum from each on. A sum is NaN or infinite if a mass
        after it is undefined or negative, or if the series diverges."""
        known = self._known  # another thread may replace it
        masses = known[0]
        if len(masses) < count:
            count = max(count, self.horizon - self.first + self.period)
            require("levels", 20 * count, f'The family "{self.mass}"')
            masses = masses + [self.term(self.first + i) for i in range(len(masses), count)]
            sound = (mass if mass >= 0 else NAN for mass in reversed(masses))
            sums = itertools.accumulate(sound, initial=self._far(self.first + count, 0))
            known = self._known = masses, list(sums)[:0:-1]
        return known

    def excess(self, k: int, power: int = 1) -> Number:
        """The sum of (i - k)**power times the mass, over i >= k."""
        start = max(k, self.horizon)
        near = sum(((i - k) ** power * self.term(i) for i in range(k, start)), mpq(0))
        for r in range(power + 1) if start > k else (power,):
            near += math.comb(power, r) * (start - k) ** (power - r) * self._far(start, r)
        return near

    def enough(self, lows: Array, negligible: Number, most: int) -> Array:
        """For each of `lows`, the index from which a negligible share of its masses is left."""
        offsets, count = lows.astype(np.int64) - self.first, 32
        reach = int(offsets.max())
        while True:
            sums = self.table(reach + count + 1)[1]
            if not gmpy2.is_finite(mpfr(sums[0])):
                return np.full(len(lows), np.inf)
            # However short the cut, it lies well past the bulk of the masses.
            bulk = bisect.bisect(sums, -sums[reach] / 10, reach, key=operator.neg) - reach
            allowed = most + min(bulk, 20_000) * most // 64 * (bulk > 16)
            if sums[-1] <= negligible * sums[reach] or count >= allowed:
                break
            count = min(2 * count, allowed)
        starts, group = np.unique(offsets, return_inverse=True)
        rising = np.array(sums[::-1], dtype=object)
        bounds = np.array([negligible * sums[start] for start in starts.tolist()], dtype=object)
        ends = len(sums) - np.searchsorted(rising, bounds, side="right")
        return self.first + np.clip(ends, starts, starts + allowed)[group].astype(float)

    def _far(self, start: int, power: int) -> Number:
        """As `excess`, for a start beyond all breakpoints."""
        pieces = tree.parts(self.mass, "add")
        if len(pieces) > 1 and all(p.op != "neg" and self.index in p.names for p in pieces):
            return sum(series(p, self.index, start).excess(start, power) for p in pieces)
        head = [self.term(start + i) for i in range(self.period + 2)]
        if not all(term >= 0 for term in head):
            return NAN
        if not any(head):
            return mpq(0)
        if power < 2 and all(head) and self._is_geometric(start, ratio := head[1] / head[0]):
            return head[0] * ratio**power / (1 - ratio) ** (power + 1) if ratio < 1 else INFINITE
        total, previous, eps = mpfr(0), mpfr(0), gmpy2.exp2(-self.bits)
        length = 300 + 4 * self.bits + 40 * math.isqrt(max(self.horizon, 0))
        for begin in range(0, length * self.period, self.period):
            block = sum(i**power * self.term(start + i) for i in range(begin, begin + self.period))
            total += block
            if block < previous and block * previous <= eps * total * (previous - block):
                return total
            previous = block
        return total + self._slow(start, start + length * self.period, power)

    @property
    def total(self) -> Number:
        return self.table(1)[1][0]

    def is_geometric(self) -> bool:
        """Is each mass the same multiple of the one before it?"""
        ratio = self.term(self.first + 1) / self.term(self.first)
        pairs = itertools.pairwise(
            map(self.term, range(self.first, self.horizon + self.period + 3))
        )
        near = all(abs(b - a * ratio) <= gmpy2.exp2(-self.bits) * b for a, b in pairs)
        return (
            near
            and len(tree.parts(self.mass, "add")) == 1
            and self._is_geometric(self.horizon, ratio)
        )

    def _is_geometric(self, start: int, ratio: Number) -> bool:
        slack = gmpy2.exp2(-self.bits)
        points = (start + step for step in (1, 2, 7, 61, 1009))
        return all(
            abs(self.term(k + 1) / (self.term(k) or NAN) / ratio - 1) <= slack for k in points
        )

    def _slow(self, origin: int, start: int, power: int) -> Number:
        formula = _smooth(self.mass)

        def f(x: Any) -> Number:
            return (x - origin) ** power * mpfr(evaluate(formula, {self.index: x}))

        with gmpy2.context(precision=2 * self.bits + 64):
            try:
                near, far = mpq(2) ** 256, mpq(2) ** 512
                diverges = f(far) * far > 0.999 * f(near) * near > gmpy2.exp2(-(2**27))
            except LimitError:
                diverges = f(2**22) >= f(2**21)
            if diverges:
                return INFINITE
            eps = gmpy2.exp2(-self.bits)
            total = _integral(f, start, eps) if self.period == 1 else None
            column, coefficients = [f(start + i) for i in range(self.bits // 4)], [mpq(1)]
            while column and total is not None:
                # The coefficients of x / log(1 + x).
                coefficients.append(
                    sum(c * (-1) ** i / (i + 2) for i, c in enumerate(reversed(coefficients)))
                )
                total += coefficients[-1] * column[0]
                if abs(column[0]) <= eps * total:
                    return total
                column = [b - a for a, b in itertools.pairwise(column)]
        raise AccuracyError(f'The sum of "{self.mass}" over {self.index} converges too slowly.')


def _smooth(expr: Expr) -> Expr:
    """`expr` with formulas in place of mass functions, so that it takes a real index."""
    expr = expr.with_args([_smooth(arg) for arg in expr.args]) if expr.args else expr
    return tree.mass_formula(expr) if expr.op in tree.MASSES else expr


def _integral(f: Callable[[Any], Number], start: int, eps: Number) -> Number | None:
    """The integral from `start` on, by the double-exponential rule (Takahasi and Mori)."""

    def side(first: Number, step: Number) -> Number:
        total, u = mpfr(0), first
        while abs(u) < 14:
            grown = start * gmpy2.exp(gmpy2.sinh(u))
            term = f(start + grown) * grown * gmpy2.cosh(u)
            total, u = total + term, u + step
            if term <= eps * eps**0.25 * total:
                return total
        return NAN

    step = mpfr(0.25)
    total = step * (side(mpfr(0), step) + side(-step, -step))
    for _ in range(8):
        old, total = total, (total + step * (side(step / 2, step) + side(-step / 2, -step))) / 2
        step /= 2
        if abs(total - old) <= eps * total:
            return total
    return None
