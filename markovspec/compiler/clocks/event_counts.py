"""How many events of a Poisson process fall into a random time.

The law of the count N is a mixture of Poisson laws. Gamma times have it in closed form, and times
with finitely many values as a finite sum. Any other law is first made one of those by the
trapezoidal rule, in a variable in which its density is analytic, so that the error falls
exponentially with the number of points. Tails P(N > m) and their sums are differences, and are
therefore worked out with as many more bits as they can lose.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import gmpy2
import numpy as np
from gmpy2 import exp, mpfr

from markovspec.errors import AccuracyError
from markovspec.language.expressions import Number
from markovspec.language.laws import Law
from markovspec.support.limits import require
from markovspec_backends import Array

# The quadrature of a second moment converges too slowly unless a moment of this order is finite.
_VARIANCE_MARGIN = 2.199


@dataclass(frozen=True)
class Counts:
    masses: list[Number]  # P(N = m), for m = 0, 1, ...
    tails: list[Number]  # P(N > m)
    rest: Number  # the sum of all later tails; it may be infinite
    pairs: Number | None = None  # of a tail that is not negligible: each times its distance


@functools.lru_cache(maxsize=32)
def counts(law: Law, rate: Number, negligible: Number, most: int, bits: int) -> Counts:
    """The law of N to `bits` bits, up to a negligible tail or for `most` terms."""
    depth = bits + int(-gmpy2.log2(mpfr(negligible)))
    with gmpy2.context(precision=depth + 96):
        rate = mpfr(rate)
        if formula := law.event_masses(rate):
            return _with_tails(formula[0], rate * law.mean(), formula[1], negligible, most)
        if atoms := law.atoms():
            times, chances = (np.array(list(map(mpfr, column)), dtype=object) for column in atoms)
            return _mixture(rate * times, chances, 2, negligible, most)
        return _by_quadrature(law, rate, negligible, most, bits, depth)


def _with_tails(
    masses: Iterator[Number], mean: Number, pairs: Number, negligible: Number, most: int
) -> Counts:
    """`pairs` is the mean of N (N - 1) / 2."""
    kept: list[Number] = []
    tails, tail = [], mpfr(1)
    least = negligible * min(mean, 1)
    for mass in itertools.islice(masses, most):
        if kept and tail - mass < least * 2.0**-32:
            break
        tail -= mass
        kept.append(mass)
        tails.append(tail)
        if tail < least:
            break
    long, tails = len(kept) == most and tail >= least, tails[:-1]
    rest = mean - sum(tails)
    pairs -= sum(m * tail for m, tail in enumerate(tails)) + len(tails) * rest
    return Counts(kept[:-1], tails, rest, pairs if long else None)


def _mixture(means: Array, chances: Array, moments: int, negligible: Number, most: int) -> Counts:
    order = np.argsort(means)
    means, chances = means[order], chances[order] / chances.sum()
    tiny = gmpy2.exp2(-gmpy2.get_context().precision)

    def masses() -> Iterator[Number]:
        near = means < 2 * most + 2 * gmpy2.get_context().precision
        points = means[near]
        terms = chances[near] * np.array([exp(-x) for x in points], dtype=object)
        for m in itertools.count(1):
            yield terms.sum()
            while len(points) and points[0] < m and terms[0] < tiny:
                points, terms = points[1:], terms[1:]
            terms = terms * points / m

    mean, square = (means**k @ chances if k <= moments else mpfr("inf") for k in (1, 2))
    return _with_tails(masses(), mean, square / 2, negligible, most)


def _light_mixture(means: Array, chances: Array, negligible: Number, most: int) -> Counts | None:
    """As `_mixture`, in the processor's longest floats, if the tail ends soon. Its masses are then
    all known, so that their sums lose nothing."""
    least, total = float(negligible) * 2.0**-64, chances.sum()
    longest = float(means[chances * (1 + means) ** 2 > least * total].max())
    kept = means <= longest * (1 + 1e-9)
    if (
        not 20 < longest < min(4 * most, 1e4)
        or least < 1e-250
        or np.finfo(np.longdouble).nmant < 63
    ):
        return None
    x, term = (
        np.array(y, dtype=float).astype(np.longdouble) + np.array(y - y.astype(float), dtype=float)
        for y in (means[kept], chances[kept] / total)
    )
    term, masses = term * np.exp(-x), list[Number]()
    while len(masses) < longest or masses[-1] > least:
        masses.append(mpfr(gmpy2.mpq(*term.sum().as_integer_ratio())))
        term = term * x / len(masses)
    law, m = np.array(masses) / sum(masses), np.arange(len(masses)).astype(object)
    return _with_tails(iter(law), law @ m, law @ (m * (m - 1)) / 2, negligible, most)


def _by_quadrature(
    law: Law, rate: Number, negligible: Number, most: int, bits: int, depth: int
) -> Counts:
    mean, previous = law.mean(), None
    finite = mean < math.inf
    moments = finite + (finite and law.has_moment(4 if law.accuracy else _VARIANCE_MARGIN))
    # Halving the step squares the error.
    tolerance = law.accuracy or gmpy2.exp2(-0.6 * bits)
    for halvings in range(2, 15):
        points = law.quadrature(2.0**-halvings, depth, moments)
        times, chances = np.array([[*map(mpfr, point)] for point in points], dtype=object).T
        require(
            "work", 200 * len(times) * len(previous.tails if previous else ()), "The quadrature"
        )
        light = _light_mixture(rate * times, chances, negligible, most) if bits < 60 else None
        result = light or _mixture(rate * times, chances, moments, negligible, most)
        if previous is not None:
            pairs = zip(result.tails, previous.tails, strict=False)
            floor = 1e-3 if law.accuracy else negligible
            found = times @ chances / chances.sum()
            close = not finite or abs(found - mean) <= max(tolerance, 100 * law.accuracy) * mean
            if result.pairs is not None and previous.pairs is not None and moments == 2:
                close = close and abs(result.pairs - previous.pairs) <= tolerance * (
                    result.pairs + 1
                )
            if result.masses and previous.masses:  # the chance of no event may be tiny
                close = close and abs(result.masses[0] / previous.masses[0] - 1) <= 10 * tolerance
            if close and all(abs(a - b) <= tolerance * (a + floor) for a, b in pairs):
                return result
        previous = result
    raise AccuracyError(f"The integrals over the {law.name} distribution have not converged.")
