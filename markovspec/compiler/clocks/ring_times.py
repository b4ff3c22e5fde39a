"""The law of a clock's time T up to a horizon, as finitely many times with their probabilities.

For a fixed or a discrete time these are its values. For a law with a density they are the points of
a quadrature rule for E[g(T); T <= horizon], where g is smooth. Such a law gives T as a rising
function of a real variable u, whose density is analytic and has its bulk near u = 0. The line is
cut at 0 and at the u of the horizon, and each part gets a double exponential rule (Takahasi and
Mori): tanh-sinh on a finite part, and exp-sinh on a half line. Their points crowd toward the cuts,
which resolves fast transitions at the ends. The error is about squared when the step is halved.

All weights are positive, and P(T > horizon) is summed from its own terms. So both tails keep their
relative accuracy.
"""

import collections
import itertools
import math
from collections.abc import Callable, Iterator

import gmpy2
from gmpy2 import mpfr, mpq

from markovspec.language.laws import Law
from markovspec.solvers.transient.timetable import RingTimes
from markovspec_backends import Number

FIRST_STEP = 1 / 4  # of the rules, at level 0
GUARD_BITS = 40  # so that the points near to a cut keep their distance from it
FARTHEST = 2**12  # u, beyond which nothing is looked for; a time there is 0 or beyond all floats
# A rule goes on until its weights have fallen by so many times the bits of the precision, which is
# the whole range of floats. For g may be largest where the density is tiny.
DEPTH = 20
LAST_ABSCISSA = 12  # of a rule, whose weights there are below 10^-50000

Substitution = Callable[[Number], tuple[Number, Number]]  # from an abscissa to u and its slope


def has_density(law: Law) -> bool:
    return type(law).density is not Law.density


def ring_times(law: Law, horizon: Number, level: int) -> RingTimes:
    """The times up to `horizon`. With each `level`, a quadrature has twice as many points."""
    bits = gmpy2.get_context().precision
    with gmpy2.context(precision=bits + GUARD_BITS):
        atoms = law.atoms()
        if atoms is None:
            within, beyond = _quadrature(law, horizon, FIRST_STEP / 2**level, bits)
        else:
            points = [(time, chance) for time, chance in zip(*atoms, strict=True) if chance]
            within = [(time, chance) for time, chance in points if time <= horizon]
            beyond = sum(chance for time, chance in points if time > horizon)
        weights: dict[Number, Number] = collections.defaultdict(int)  # by time
        for time, weight in within:
            weights[min(mpq(time), horizon)] += weight
        times = sorted(weights)
        total = mpfr(beyond + sum(weights.values()))
        return RingTimes(times, [weights[time] / total for time in times], beyond / total)


def _quadrature(
    law: Law, horizon: Number, step: float, bits: int
) -> tuple[list[tuple[Number, Number]], Number]:
    """The times up to the horizon with their weights, and the total weight of the later ones."""
    cut = _variable_at(law, horizon)
    if cut == -FARTHEST:  # the horizon is not after the least time
        return [], 1
    low = min(cut, 0)
    high = max(cut, 0)
    within = list(_points(law, _half_line(low, -1), step, bits))
    beyond = list(_points(law, _half_line(high, 1), step, bits))
    if low < high:
        between = _points(law, _interval(low, high), step, bits)
        (within if cut > 0 else beyond).extend(between)
    return within, sum(weight for _, weight in beyond) * (cut < FARTHEST)


def _variable_at(law: Law, time: Number) -> Number:
    """The u at which T is `time`, by bisection; or the end of the search, if there is none."""
    low = mpfr(-1)
    high = mpfr(1)
    while law.density(low)[0] >= time:
        if low == -FARTHEST:
            return low
        low *= 2
    while law.density(high)[0] <= time:
        if high == FARTHEST:
            return high
        high *= 2
    for _ in range(gmpy2.get_context().precision):
        middle = (low + high) / 2
        if law.density(middle)[0] > time:
            high = middle
        else:
            low = middle
    return low


def _half_line(end: Number, direction: int) -> Substitution:
    def substitution(x: Number) -> tuple[Number, Number]:
        distance = gmpy2.exp(x - gmpy2.exp(-x))
        return end + direction * distance, distance * (1 + gmpy2.exp(-x))

    return substitution


def _interval(low: Number, high: Number) -> Substitution:
    def substitution(x: Number) -> tuple[Number, Number]:
        v = 3 * gmpy2.sinh(x)
        slope = 3 * gmpy2.cosh(x) / (2 + 2 * gmpy2.cosh(v))
        return low + (high - low) / (1 + gmpy2.exp(-v)), (high - low) * slope

    return substitution


def _points(
    law: Law, substitution: Substitution, step: float, bits: int
) -> Iterator[tuple[Number, Number]]:
    """Times and weights of the trapezoidal rule, out to where the weights are negligible."""
    negligible = gmpy2.exp2(-DEPTH * bits)
    largest = mpfr(0)
    for counts in (itertools.count(), itertools.count(-1, -1)):
        for count in counts:
            u, slope = substitution(mpfr(count * step))
            time, density = law.density(u)
            weight = density * slope
            if not (weight > 0 and time < math.inf):  # beyond the range of the numbers
                if largest or abs(count * step) > LAST_ABSCISSA:
                    break
                continue
            largest = max(largest, weight)
            if weight < negligible * largest:
                break
            yield time, weight
