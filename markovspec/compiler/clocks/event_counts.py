"""The law of the number N of events of a Poisson process that fall into a random time T.

For the rate r, it is a mixture of Poisson laws:

    P(N = m) = E[exp(-r T) (r T)^m / m!].

In the M/G/1 queue these are the probabilities of m arrivals during one service. A gamma time has
them in closed form, and a time with finitely many values as a finite sum. Any other law is first
made one of those by a quadrature rule.

The law is cut after finitely many terms. What is cut off is described by its first two moments, so
that a caller can keep the mean and the variance of N. The tails P(N > m) and those moments are
differences, and are therefore worked out with as many more bits as they can lose.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import gmpy2
import numpy as np
from gmpy2 import exp, mpfr

from markovspec.errors import AccuracyError
from markovspec.language.expressions import Number
from markovspec.language.laws import Law
from markovspec.support.limits import require
from markovspec_backends import Array, lazy_import

# The quadrature of a second moment converges too slowly unless a moment of this order is finite.
_VARIANCE_MARGIN = 2.199
_GUARD_BITS = 96  # beyond those that the smallest tail loses
_FLOAT_BITS = 60  # a caller that asks for fewer bits computes in floats
_WIDE_WORK = 200  # float operations that one operation on a wide number is counted as
# Sums over Poisson laws are formed in floats only where the masses that matter do not underflow,
# and the squares of the means do not overflow.
_LEAST_NEGLIGIBLE = 1e-230
_LARGEST_MEAN = 1e100
# Below this mean count there are so few terms that wide numbers cost nothing.
_FEW_EVENTS = 20
# In floats, Poisson masses are computed afresh after this many steps of their recurrence.
_RECURRENCE_STEPS = 16


@dataclass(frozen=True)
class Counts:
    """The law of N below a cut M, which is the length of both lists."""

    masses: list[Number]  # P(N = m), for m = 0, ..., M - 1
    tails: list[Number]  # P(N > m)
    rest: Number  # the sum of P(N > m) over m >= M, which is E[(N - M)+]; it may be infinite
    # The sum of (m - M) P(N > m) over m >= M; None if the tail beyond the cut is negligible.
    pairs: Number | None = None


@functools.lru_cache(maxsize=32)
def counts(law: Law, rate: Number, negligible: Number, most: int, bits: int) -> Counts:
    """The law of N to `bits` bits, until its tail is `negligible` or for `most` terms."""
    depth = bits + int(-gmpy2.log2(mpfr(negligible)))
    in_floats = bits < _FLOAT_BITS and negligible > _LEAST_NEGLIGIBLE
    with gmpy2.context(precision=depth + _GUARD_BITS):
        rate = mpfr(rate)
        formula = law.event_masses(rate)
        if formula is not None:
            masses, mean_pairs = formula
            return _cut(masses, rate * law.mean(), mean_pairs, negligible, most)
        rounded = law.float_atoms(float(rate), most) if in_floats or law.accuracy else None
        atoms = rounded or law.atoms()
        if atoms is None:
            return _by_quadrature(law, rate, negligible, most, bits, depth)
        moments = law.has_moment(1) + law.has_moment(2)
        if in_floats and rounded and rate * rounded[0].max() < _LARGEST_MEAN:
            return _float_mixture(float(rate) * rounded[0], rounded[1], moments, negligible, most)
        times, chances = atoms
        return _wide_mixture(rate * _wide(times), _wide(chances), moments, negligible, most)


def _wide(numbers: Iterable[Number]) -> Array:
    """An array of these numbers at the current precision."""
    return np.array(list(map(mpfr, numbers)), dtype=object)


def _cut(
    masses: Iterator[Number], mean: Number, mean_pairs: Number, negligible: Number, most: int
) -> Counts:
    """The `Counts` of a law with these masses, the mean E[N] and `mean_pairs` = E[N (N-1) / 2]."""
    kept: list[Number] = []
    tails: list[Number] = []
    tail = mpfr(1)
    least_tail = negligible * min(mean, 1)
    for mass in itertools.islice(masses, most):
        if kept and tail - mass < least_tail * 2.0**-32:  # that tail would have too few digits
            break
        tail -= mass
        kept.append(mass)
        tails.append(tail)
        if tail < least_tail:
            break
    is_long = len(kept) == most and tail >= least_tail
    kept.pop()
    tails.pop()
    # Over all m, the sum of P(N > m) is E[N], and that of m P(N > m) is E[N (N-1) / 2].
    rest = mean - sum(tails)
    pairs = mean_pairs - (sum(m * tail for m, tail in enumerate(tails)) + len(tails) * rest)
    return Counts(kept, tails, rest, pairs if is_long else None)


def _wide_mixture(
    means: Array, chances: Array, moments: int, negligible: Number, most: int
) -> Counts:
    """The mixture of Poisson laws with these `means`, at the current precision.

    The `chances` are scaled to the sum 1. Moments of an order above `moments` count as infinite.
    """
    rising = np.argsort(means)
    means = means[rising]
    chances = chances[rising] / chances.sum()
    precision = gmpy2.get_context().precision
    tiny = gmpy2.exp2(-precision)

    def masses() -> Iterator[Number]:
        near = means < 2 * most + 2 * precision  # the others have no mass below `most`
        active = means[near]
        terms = chances[near] * np.array([exp(-mean) for mean in active], dtype=object)
        for count in itertools.count(1):
            yield terms.sum()
            while len(active) and active[0] < count and terms[0] < tiny:
                active = active[1:]
                terms = terms[1:]
            terms = terms * active / count

    mean = means @ chances if moments >= 1 else mpfr("inf")
    mean_pairs = means**2 @ chances / 2 if moments >= 2 else mpfr("inf")
    return _cut(masses(), mean, mean_pairs, negligible, most)


def _float_mixture(
    means: Array, chances: Array, moments: int, negligible: Number, most: int
) -> Counts:
    """As `_wide_mixture`, but the sums over the `means` are formed in floats.

    The total and the moments are summed from the very masses that are returned, and from positive
    terms for all beyond them. So the differences that `_cut` forms lose nothing.
    """
    chances = chances / chances.sum()
    least_mass = float(negligible) * min(float(means @ chances), 1) * 2.0**-64
    masses = _wide(_float_masses(means, chances, least_mass, most))
    count = np.arange(len(masses)).astype(object)
    beyond = _moments_beyond(means, chances, len(masses)) if len(masses) >= most else [0, 0, 0]
    total = masses.sum() + beyond[0]
    mean = (masses @ count + beyond[1]) / total if moments >= 1 else mpfr("inf")
    twice_pairs = masses @ (count * (count - 1)) + beyond[2] if moments >= 2 else mpfr("inf")
    return _cut(iter(masses / total), mean, twice_pairs / (2 * total), negligible, most)


def _moments_beyond(means: Array, chances: Array, cut: int) -> list[Number]:
    """E[1], E[N] and E[N (N-1)] on the event N >= cut. For a Poisson count of mean x, the one of
    order k is x^k P(N >= cut - k)."""
    with lazy_import:
        from scipy.special import gammainc

    return [mpfr((chances * means**k) @ gammainc(cut - k, means)) for k in range(3)]


def _float_masses(means: Array, chances: Array, least_mass: float, most: int) -> list[float]:
    """P(N = m) for m = 0, 1, ..., until all later ones are below `least_mass`, or for at least
    `most` terms."""
    rising = np.argsort(means)
    means = means[rising]
    chances = chances[rising]
    masses: list[float] = []
    work = 0
    while len(masses) < max(most, _RECURRENCE_STEPS):
        count = len(masses)
        # A Poisson mass underflows if the square roots of the mean and the count differ by 28.
        root = math.sqrt(count)
        first, last = np.searchsorted(means, [max(root - 28, 0) ** 2, (root + 32) ** 2])
        active = means[first:last]
        work += 4 * _RECURRENCE_STEPS * len(active)
        require("work", work, "Counting the events during this clock")
        terms = chances[first:last] * _poisson_masses(count, active)
        for _ in range(_RECURRENCE_STEPS):
            masses.append(float(terms.sum()))
            terms = terms * active / len(masses)
        if masses[-1] <= least_mass and (chances * means**2)[means > count].sum() <= least_mass:
            break
    return masses


def _poisson_masses(count: int, means: Array) -> Array:
    """exp(-x) x^count / count! for each mean x, from its ratio to the value at x = count. The large
    logarithms of the plain formula would cancel."""
    if count == 0:
        return np.exp(-means)
    peak = float(exp(count * gmpy2.log(count) - count - gmpy2.lgamma(count + 1)[0]))
    excess = means - count
    with np.errstate(divide="ignore"):
        log_ratio = np.where(means > count / 2, np.log1p(excess / count), np.log(means / count))
    return peak * np.exp(count * log_ratio - excess)


def _by_quadrature(
    law: Law, rate: Number, negligible: Number, most: int, bits: int, depth: int
) -> Counts:
    """The law of N by the trapezoidal rule, whose step is halved until two results agree."""
    mean = law.mean()
    moments = law.has_moment(1) + law.has_moment(_VARIANCE_MARGIN)
    # Halving the step squares the error, so the later of two results that agree this well is right.
    tolerance = gmpy2.exp2(-0.6 * bits)
    previous = None
    for halvings in range(2, 15):
        points = law.quadrature(2.0**-halvings, depth, moments)
        times, chances = map(_wide, zip(*points, strict=True))
        terms = len(previous.tails) if previous else 0
        require("work", _WIDE_WORK * len(times) * terms, "The quadrature")
        means = rate * times
        if bits < _FLOAT_BITS and _suits_floats(means, chances, negligible):
            result = _float_mixture(
                means.astype(float), chances.astype(float), moments, negligible, most
            )
        else:
            result = _wide_mixture(means, chances, moments, negligible, most)
        keeps_mean = not moments or abs(times @ chances / chances.sum() - mean) <= tolerance * mean
        if previous and keeps_mean and _agree(result, previous, moments, tolerance, negligible):
            return result
        previous = result
    raise AccuracyError(f"The integrals over the {law.name} distribution have not converged.")


def _suits_floats(means: Array, chances: Array, negligible: Number) -> bool:
    """Are there enough events for floats to pay, and does no mass that matters underflow?"""
    if negligible <= _LEAST_NEGLIGIBLE or not _FEW_EVENTS < means.max() < _LARGEST_MEAN:
        return False
    no_event = np.exp(-means.astype(float)) @ chances.astype(float)
    return bool(no_event > _LEAST_NEGLIGIBLE * chances.sum())


def _agree(
    result: Counts, previous: Counts, moments: int, tolerance: Number, negligible: Number
) -> bool:
    """Do two quadratures give the same tails, second moment and chance of no event?"""
    agreements = []
    if moments == 2 and result.pairs is not None and previous.pairs is not None:
        agreements.append(abs(result.pairs - previous.pairs) <= tolerance * (result.pairs + 1))
    if result.masses and previous.masses:
        agreements.append(abs(result.masses[0] / previous.masses[0] - 1) <= 10 * tolerance)
    for new, old in zip(result.tails, previous.tails, strict=False):
        agreements.append(abs(new - old) <= tolerance * (new + negligible))
    return all(agreements)
