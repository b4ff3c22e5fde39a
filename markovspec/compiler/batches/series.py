"""The masses m(k) of a family of rules with an unbounded index, and their tail sums.

A batch arrival such as `each = "k in 1..", rate = "lambda * geometric(k, p)"` has infinitely many
members. The compiler writes out the first ones and lumps the rest into one, whose mass is the tail
sum m(k) + m(k + 1) + ... . A tail is always summed from its own terms, never as 1 less the head, so
that a tiny one keeps its digits:

- in closed form, if the terms are geometric;
- term by term, if they fall quickly;
- otherwise by Gregory's formula: an integral, plus differences of the first terms.

Whether a sum converges, and whether its terms are geometric, is read from the asymptotic expansion
of the mass, and not from its values.
"""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import operator
from collections.abc import Callable

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from markovspec.errors import AccuracyError
from markovspec.language.expressions import Expr, Number, evaluate, tree
from markovspec.language.expressions.exact import NAN
from markovspec.large_levels import (
    Breakpoints,
    Expansion,
    Undefined,
    Unknown,
    expansions,
    power_of_level,
)
from markovspec.support.limits import require
from markovspec_backends import Array

INFINITE = mpfr("inf")
_LEVELS_A_TERM = 20  # an exact term costs about as much as this many levels of a chain
_BLOCK = 64  # terms that are summed at a time, if the mass has no period
_LONGEST_BULK = 20_000  # terms in the bulk of a law that may lengthen the cut


def series(mass: Expr, index: str, first: int) -> Series:
    """The masses for index = first, first + 1, ..., at the current precision."""
    return _series(mass, index, first, gmpy2.get_context().precision)


@functools.lru_cache(maxsize=256)
def _series(mass: Expr, index: str, first: int, bits: int) -> Series:
    return Series(mass, index, first, bits)


class Series:
    """The values of `mass`, an expression in `index` alone, from `first` on.

    From `horizon` on the expression keeps its form, or repeats it with `period`.
    """

    def __init__(self, mass: Expr, index: str, first: int, bits: int) -> None:
        self.mass = mass
        self.index = index
        self.first = first
        self.bits = bits
        changes = Breakpoints(index, {}, min(first, 0)).add(mass)
        self.period = changes.period or _BLOCK
        self.horizon = int(np.max(changes.beyond(np.array(float(first))))) + 1
        irregular = max([self.horizon, *changes.far()]) - first
        require("levels", _LEVELS_A_TERM * irregular, f'The irregular part of "{mass}"')
        self._masses_and_sums: tuple[list[Number], list[Number]] = [], []

    def term(self, k: int) -> Number:
        return evaluate(self.mass, {self.index: k})

    @property
    def total(self) -> Number:
        """The sum of all masses; infinite or NaN as in `table`."""
        return self.table(1)[1][0]

    def table(self, count: int) -> tuple[list[Number], list[Number]]:
        """At least `count` masses, and the tail sum from each of them on.

        A sum is NaN if a mass in it is undefined or negative, and infinite if it diverges.
        """
        masses, sums = self._masses_and_sums  # read once, since another thread may replace them
        if len(masses) < count:
            count = max(count, self.horizon - self.first + self.period)
            require("levels", _LEVELS_A_TERM * count, f'The family "{self.mass}"')
            masses = masses + [self.term(self.first + i) for i in range(len(masses), count)]
            backwards = (mass if mass >= 0 else NAN for mass in reversed(masses))
            beyond = self._regular_sum(self.first + count, 0)
            sums = list(itertools.accumulate(backwards, initial=beyond))[:0:-1]
            self._masses_and_sums = masses, sums
        return masses, sums

    def excess(self, k: int, power: int = 1) -> Number:
        """The sum of (i - k)**power * m(i) over all i >= k."""
        start = max(k, self.horizon)
        if start == k:
            return self._regular_sum(start, power)
        total = sum(((i - k) ** power * self.term(i) for i in range(k, start)), mpq(0))
        for part in range(power + 1):  # the binomial theorem for ((i - start) + (start - k))**power
            weight = math.comb(power, part) * (start - k) ** (power - part)
            total += weight * self._regular_sum(start, part)
        return total

    def enough(self, lows: Array, negligible: Number, most: int) -> Array:
        """For each of `lows`, the index from which a `negligible` share of its tail sum is left.

        It lies at most about `most` terms further on, or more for a law whose bulk is long. It is
        infinite if the sum is not finite.
        """
        offsets = lows.astype(np.int64) - self.first
        farthest = int(offsets.max())
        count = 32
        while True:
            sums = self.table(farthest + count + 1)[1]
            if not gmpy2.is_finite(mpfr(sums[0])):
                return np.full(len(lows), np.inf)
            # However short the cut, it lies well past the bulk: the terms with 90% of the mass.
            bulk = bisect.bisect(sums, -sums[farthest] / 10, farthest, key=operator.neg) - farthest
            allowed = most + (min(bulk, _LONGEST_BULK) * most // 64 if bulk > 16 else 0)
            if sums[-1] <= negligible * sums[farthest] or count >= allowed:
                break
            count = min(2 * count, allowed)
        starts, start_of_row = np.unique(offsets, return_inverse=True)
        rising = np.array(sums[::-1], dtype=object)
        bounds = np.array([negligible * sums[start] for start in starts.tolist()], dtype=object)
        ends = len(sums) - np.searchsorted(rising, bounds, side="right")
        return self.first + np.clip(ends, starts, starts + allowed)[start_of_row].astype(float)

    def is_geometric(self) -> bool:
        """Is each mass the same multiple of the one before it, from the first on?"""
        head = [self.term(k) for k in range(self.first, self.horizon + self.period + 3)]
        ratio = head[1] / head[0]
        rounding = gmpy2.exp2(-self.bits)
        return self._has_geometric_tail() and all(
            abs(later - earlier * ratio) <= rounding * later
            for earlier, later in itertools.pairwise(head)
        )

    @functools.cached_property
    def _expansions(self) -> list[Expansion]:
        """The mass beyond the horizon, for each residue of its period. Raises `Undefined`."""
        try:
            return expansions(self.mass, self.index)
        except Undefined:
            raise
        except Unknown as reason:
            raise AccuracyError(
                f'Whether the sum of "{self.mass}" over {self.index} converges cannot be decided: '
                f"{reason}.\nGive the index an upper end."
            ) from None

    def _has_geometric_tail(self) -> bool:
        """Is the mass c * q**k beyond the horizon?"""
        term = self._expansions[0].single_term() if len(self._expansions) == 1 else None
        return term is not None and term.scale.is_geometric

    def _regular_sum(self, start: int, power: int) -> Number:
        """As `excess`, for a start at or beyond the horizon."""
        summands = tree.parts(self.mass, "add")
        if len(summands) > 1 and all(s.op != "neg" and self.index in s.names for s in summands):
            # In a mixture, each part may have its own way.
            return sum(series(part, self.index, start).excess(start, power) for part in summands)
        head = [self.term(start + i) for i in range(self.period + 2)]
        if not all(term >= 0 for term in head):
            return NAN
        try:
            tails = [tail for tail in self._expansions if not tail.is_zero]
        except Undefined:
            return NAN
        if not tails:
            return mpq(0)
        if not all((tail.scale * power_of_level(power)).is_summable() for tail in tails):
            return INFINITE
        if power < 2 and self._has_geometric_tail():
            ratio = head[1] / head[0]
            return head[0] * ratio**power / (1 - ratio) ** (power + 1)
        return self._summed(start, power)

    def _summed(self, start: int, power: int) -> Number:
        """A convergent `_regular_sum`: term by term, and what is left by Gregory's formula."""
        eps = gmpy2.exp2(-self.bits)
        # Enough for terms that fall by a fifth at each step, or for a Poisson law past its mean.
        length = self.period * (300 + 4 * self.bits + 40 * math.isqrt(max(self.horizon, 0)))
        total = previous = mpfr(0)
        for begin in range(0, length, self.period):
            block = sum(i**power * self.term(start + i) for i in range(begin, begin + self.period))
            total += block
            # If the blocks go on falling by this ratio, the rest is block**2 / (previous - block).
            if block < previous and block * previous <= eps * total * (previous - block):
                return total
            previous = block
        smooth_mass = _with_real_index(self.mass)

        def summand(k: Number) -> Number:
            return (k - start) ** power * mpfr(evaluate(smooth_mass, {self.index: k}))

        with gmpy2.context(precision=2 * self.bits + 64):  # the differences cancel
            rest = _gregory(summand, start + length, self.bits) if self.period == 1 else None
        if rest is None:
            raise AccuracyError(f'The sum of "{self.mass}" over {self.index} converges too slowly.')
        return total + rest


def _with_real_index(expr: Expr) -> Expr:
    """`expr` with formulas in place of mass functions, so that it takes a real index."""
    if expr.args:
        expr = expr.with_args([_with_real_index(arg) for arg in expr.args])
    return tree.mass_formula(expr) if expr.op in tree.MASSES else expr


def _gregory(f: Callable[[Number], Number], start: int, bits: int) -> Number | None:
    """f(start) + f(start + 1) + ... to `bits` bits; None if the formula does not settle.

    The sum is the integral of f plus the forward differences of f at `start`, weighted by the
    coefficients of x / log(1 + x).
    """
    eps = gmpy2.exp2(-bits)
    total = _integral(f, start, eps)
    if total is None:
        return None
    differences = [f(start + i) for i in range(bits // 4)]
    coefficients = [mpq(1)]
    while differences:
        earlier = enumerate(reversed(coefficients))
        coefficients.append(sum(coefficient * (-1) ** i / (i + 2) for i, coefficient in earlier))
        total += coefficients[-1] * differences[0]
        if abs(differences[0]) <= eps * total:
            return total
        differences = [right - left for left, right in itertools.pairwise(differences)]
    return None


def _integral(f: Callable[[Number], Number], start: int, eps: Number) -> Number | None:
    """The integral of f from `start` on; None if it does not settle.

    This is the double-exponential rule of Takahasi and Mori: the trapezoidal rule in u, for
    x = start * (1 + exp(sinh(u))), with the step halved until the value stays.
    """
    widest = 14  # exp(sinh(14)) has a quarter of a million digits

    def one_side(first: Number, step: Number) -> Number:
        total = mpfr(0)
        u = first
        while abs(u) < widest:
            beyond = start * gmpy2.exp(gmpy2.sinh(u))
            term = f(start + beyond) * beyond * gmpy2.cosh(u)
            total += term
            u += step
            if term <= eps * eps**0.25 * total:
                return total
        return NAN

    step = mpfr(0.25)
    total = step * (one_side(mpfr(0), step) + one_side(-step, -step))
    for _ in range(8):
        midpoints = step * (one_side(step / 2, step) + one_side(-step / 2, -step))
        coarser = total
        total = (total + midpoints) / 2
        step /= 2
        if abs(total - coarser) <= eps * total:
            return total
    return None
