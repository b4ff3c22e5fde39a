"""A quadrature rule for a time T whose law is a frozen continuous distribution of `scipy.stats`.

The rule is a list of times t_i with probabilities p_i such that E[g(T)] = sum p_i g(t_i) to about
twelve digits, for g(t) = 1, t, t^2 and for the Poisson probabilities exp(-r t) (r t)^m / m!. It is
built from the density f, which is the one function that scipy has a formula for in nearly every
family. The support is treated in three parts.

- The body is cut into intervals, which are halved until a Gauss–Legendre rule and a Gauss–Lobatto
  rule agree on each. That finds kinks and jumps of f.
- At a finite end f may be infinite. The last sliver there becomes one point, with the probability
  and the mean that it has if f is a power of the distance from that end.
- Far out f(t) may fall like t^-(a + 1). The tail index a is read from f at the largest times that
  floats can hold. Moments of order a and above are infinite. What lies beyond those times becomes
  one point, with the moments that a Pareto tail of that index has.

If the probabilities do not sum to 1, or the tail is too irregular to tell a moment, the law is
refused. All work is on the standard form X = (T - loc) / scale, whose ends are exact floats.
"""

from __future__ import annotations

import contextlib
import functools
import math
import threading
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from markovspec.errors import AccuracyError
from markovspec_backends import Array

EPSILON = 2.0**-52
# The error that is aimed at in each interval, relative to the probability on its lighter side.
INTERVAL_TOLERANCE = 1e-13
# The law is refused if its total probability or one of its moments is less certain than this.
MOMENT_TOLERANCE = 2e-11
# A relative error of the density above this is never taken for noise.
LARGEST_NOISE = 1e-6
# Halving stops at this many intervals. A histogram takes about 80 for each of its bins.
MOST_INTERVALS = 20_000
# The density is followed out to 2^200, or that many medians, whose squares are still floats; or
# down to the value above which the intermediate results of scipy's formulas do not underflow.
MOST_DOUBLINGS = 200
LEAST_DENSITY = 1e-250
# The width of the sliver at an end that is not 0, relative to that end. One point in its place errs
# by the square of this, while a narrower one would show the rounding of the times next to it.
SLIVER = 2.0**-19
# The same at 0, relative to the median. Nothing is rounded there.
SLIVER_AT_ZERO = 2.0**-44
# A Poisson probability is a bell of deviation 1/2 in sqrt(r t). An interval may span this much of
# that variable, for the Gauss rule to integrate its product with the density.
WIDEST_IN_ROOTS = 1.0

_quiet_lock = threading.RLock()  # the filters of warnings are shared by all threads


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide the overflows that scipy meets far out in a tail."""
    with _quiet_lock, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        yield


@functools.cache
def _gauss_rule() -> tuple[Array, Array]:
    """Points and weights on [0, 1]. Of its degree 39, the density may use up 23."""
    points, weights = np.polynomial.legendre.leggauss(20)
    return (points + 1) / 2, weights / 2


@functools.cache
def _lobatto_rule() -> tuple[Array, Array]:
    """Points and weights on [0, 1], of degree 23. It has both ends, so no kink hides near one."""
    count = 13
    polynomial = np.polynomial.Legendre.basis(count - 1)
    inner = polynomial.deriv().roots()
    inner = inner - polynomial.deriv()(inner) / polynomial.deriv(2)(inner)  # Newton's step
    points = np.concatenate([[-1], inner, [1]])
    return (points + 1) / 2, 1 / (count * (count - 1) * polynomial(points) ** 2)


class Tail(NamedTuple):
    """How the density falls at the far end of what floats can see of it."""

    begin: float  # the value of X up to which the density is integrated
    slope: float  # -d log(x f(x)) / d log x there; infinite if nothing lies beyond
    drift: float  # by how much that slope was still changing
    limit: float  # the tail index, from which on moments are infinite; infinite if none is
    doubt: float = 0  # by how much the index may be wrong


def _falls_fast(densities: Array) -> bool:
    """Has a density, at three distances that double, become tiny in ever larger steps, as that of
    an exponential or a normal law does?"""
    with _quiet():
        first_step, second_step = -np.diff(np.log(densities))
    return bool(densities[-1] < 1e-40 and second_step > 1.2 * first_step)


class Intervals(NamedTuple):
    """Intervals of X, each with its probability and the estimated error of that."""

    left: Array
    right: Array
    mass: Array
    error: Array
    noise: Array  # the part of the error that halving would not lessen


class Density:
    """The tail, the mean and the quadrature rules of one distribution."""

    def __init__(self, distribution: Any) -> None:
        family = distribution.dist
        shapes = dict(distribution.kwds)
        placement = dict(zip(("loc", "scale"), distribution.args[family.numargs :], strict=False))
        self.loc = float(shapes.pop("loc", placement.get("loc", 0)))
        self.scale = float(shapes.pop("scale", placement.get("scale", 1)))
        self.distribution = distribution
        self.standard = family(*distribution.args[: family.numargs], **shapes)
        self.low, self.high = map(float, self.standard.support())
        with _quiet():
            self.median = float(self.standard.median())
        if not self.low <= self.median <= self.high:
            raise self._refusal("scipy finds no median for it")
        # The unit of the doublings. A median next to 0 is no use, as for a gamma shape of 0.001.
        self.unit = max(self.median - self.low, SLIVER * abs(self.low), 1e-30)

    def _refusal(self, reason: str) -> AccuracyError:
        return AccuracyError(
            f"The scipy distribution {self.distribution.dist.name} cannot be integrated to ten "
            f"digits: {reason}.\nUse a built-in law, or pass a list of times drawn from it."
        )

    def _pdf(self, points: Array) -> Array:
        with _quiet():
            return np.asarray(self.standard.pdf(points.ravel()), dtype=float).reshape(points.shape)

    # The tail

    @functools.cached_property
    def tail(self) -> Tail:
        """The tail, from the density at distances from the lower end that double."""
        if self.high < math.inf:
            return Tail(self.high, math.inf, 0, math.inf)
        distances = self.unit * 2.0 ** np.arange(MOST_DOUBLINGS - min(math.log2(self.unit), 0))
        densities = self._far_densities(self.low + distances)
        last = int(np.flatnonzero(densities > LEAST_DENSITY).max(initial=-1))
        if last < 16 or _falls_fast(densities[last - 2 : last + 1]):
            return Tail(self.low + self.unit * 2.0 ** (last + 1), math.inf, 0, math.inf)
        expected_next = densities[last] * (densities[last] / densities[last - 1])
        if expected_next > LEAST_DENSITY and 32 < last < len(densities) - 1:
            last -= 8  # scipy's formula broke down there, and had lost digits before
        stretch = last // 8  # in doublings
        with _quiet():
            heights = np.log2(distances[: last + 1] * densities[: last + 1])
            slope = float(heights[last - stretch] - heights[last]) / stretch
            earlier = float(heights[last - 2 * stretch] - heights[last - stretch]) / stretch
        drift = slope - earlier
        if not (slope > 0 and math.isfinite(drift)):
            raise self._refusal("its density does not fall steadily far out")
        begin = self.low + distances[last]
        # The slope of a lognormal tail grows in proportion to log x, so by a seventh from one
        # stretch to the next, and that of lighter tails faster. That of a power tail settles.
        if drift > slope / 20:
            return Tail(begin, slope, drift, math.inf)
        # A factor such as log(x) leaves the slope short of its limit, by some times its drift.
        doubt = 20 * abs(drift) + 1e-12
        if doubt < 1e-6 and abs(slope - round(slope, 3)) <= doubt:
            return Tail(begin, slope, drift, round(slope, 3))  # so that an index of 1 or 2 is exact
        return Tail(begin, slope, drift, slope, doubt)

    def _far_densities(self, points: Array) -> Array:
        """The density at rising points, and 0 after it has died out, where scipy may be slow."""
        densities = np.zeros(len(points))
        for begin in range(0, len(points), 8):
            batch = self._pdf(points[begin : begin + 8])
            densities[begin : begin + 8] = np.where(np.isfinite(batch), batch, 0)
            if not (batch > LEAST_DENSITY).any():
                break
        return densities

    def has_moment(self, order: float) -> bool:
        """Is E[T^order] finite?"""
        if abs(self.tail.limit - order) < self.tail.doubt:
            raise self._refusal(f"whether its moment of order {order:g} is finite cannot be told")
        return self.tail.limit > order

    @property
    def _highest_moment(self) -> int:
        """The highest of the orders 0, 1 and 2 whose moment is finite."""
        return self.has_moment(1) + self.has_moment(2)

    def _point_beyond(self, slope: float) -> tuple[float, float]:
        """A value of X and a probability, for a Pareto tail of index `slope` beyond `tail.begin`.

        It keeps the probability and the highest finite moment. So far out, lower ones are nothing.
        """
        if slope == math.inf:
            return self.tail.begin, 0
        distance = self.tail.begin - self.low
        order = self._highest_moment
        if slope <= order:
            raise self._refusal("its moments lie beyond the range of floats")
        mass = distance * float(self._pdf(np.array([self.tail.begin]))[0]) / slope
        stretch = (slope / (slope - order)) ** (1 / order) if order else 1
        return self.low + distance * stretch, mass

    # The body and its ends

    @functools.cached_property
    def _body(self) -> tuple[float, float]:
        """The support without the slivers at its finite ends, and without the far tail."""
        span = self.high - self.low
        if self.low:
            first = self.low + SLIVER * min(abs(self.low), span, 16 * self.unit)
        else:
            first = SLIVER_AT_ZERO * self.unit
        if self.high == math.inf:
            return first, self.tail.begin
        return first, self.high - SLIVER * min(span, 16 * max(self.high - self.median, span / 64))

    def _sliver_point(self, end: float, edge: float) -> tuple[float, float]:
        """The mean and the probability of the sliver between an `end` of the support and the `edge`
        of the body. At the share y of the way there, f is fitted by C y^(power - 1) exp(bend y)."""
        points = end + (edge - end) * np.array([1, 1 / 2, 1 / 4])
        shares = (points - end) / (edge - end)
        densities = self._body_pdf(points)
        width = abs(edge - end)
        if densities.all():
            terms = np.column_stack([np.log(shares[1:]), shares[1:] - 1])
            exponent, bend = np.linalg.solve(terms, np.log(densities[1:] / densities[0]))
            power = exponent + 1
            if power > 0 and abs(bend) < 100 * (SLIVER if end else SLIVER_AT_ZERO):
                mass = width * densities[0] * math.exp(-bend) * (1 / power + bend / (power + 1))
                return end + (edge - end) * power / (power + 1), mass
        # It is no power, so ask scipy. Its 1 - cdf is rough, and is bounded by the largest density.
        with _quiet():
            mass = float(self.standard.cdf(edge) if end < edge else self.standard.sf(edge))
        if densities[0] >= densities[1] >= densities[2]:
            mass = min(mass, width * densities[0])
        return points[1], mass if mass > 0 else 0

    @functools.cached_property
    def _end_points(self) -> tuple[Array, Array]:
        """Two values of X and their probabilities, for all that lies below and above the body."""
        first, last = self._body
        below = self._sliver_point(self.low, first)
        if self.high == math.inf:
            above = self._point_beyond(self.tail.slope)
        else:
            above = self._sliver_point(self.high, last)
        values, masses = np.array([below, above]).T
        return values, masses

    def _first_edges(self) -> Array:
        """The body, cut at some quantiles and where the distance from a finite end doubles."""
        first, last = self._body
        with _quiet():
            cuts = [self.standard.ppf(np.arange(1, 8) / 8)]
        doublings = np.arange(1, math.log2((last - self.low) / (first - self.low)))
        cuts.append(self.low + (first - self.low) * 2**doublings)
        if self.high < math.inf:
            cuts.append(self.high - (self.high - last) * 2.0 ** np.arange(1, -math.log2(SLIVER)))
        inner = np.concatenate(cuts)
        return np.unique([first, *inner[(first < inner) & (inner < last)], last])

    def _measured(self, left: Array, right: Array) -> Intervals:
        """The intervals with these ends. Their `noise` is that of rounding the points."""
        width = right - left
        estimates = []
        for points, weights in (_gauss_rule(), _lobatto_rule()):
            densities = self._body_pdf(left[:, None] + width[:, None] * points)
            estimates.append(width * (densities @ weights))
        by_gauss, by_lobatto = estimates
        noise = 2 * EPSILON * np.maximum(abs(left), abs(right)) * np.ptp(densities, axis=1)
        return Intervals(left, right, by_gauss, abs(by_gauss - by_lobatto), noise)

    def _halved(self, whole: Intervals) -> Intervals:
        """The lower halves of these intervals, followed by the upper ones.

        A kink lies in one half only. Small errors that stay in both are noise in scipy's formula.
        """
        middle = (whole.left + whole.right) / 2
        halves = self._measured(np.append(whole.left, middle), np.append(middle, whole.right))
        stays = halves.error.reshape(2, -1).min(axis=0) > whole.error / 64
        is_small = whole.error < np.maximum(LARGEST_NOISE * whole.mass, EPSILON**1.5)
        is_noise = np.tile(stays & is_small, 2)
        return halves._replace(noise=np.where(is_noise, halves.error, halves.noise))

    def _body_pdf(self, points: Array) -> Array:
        """The density, with 0 where scipy fails. If that matters, the total falls short of 1."""
        densities = self._pdf(points)
        return np.where(np.isfinite(densities) & (densities > 0), densities, 0)

    @functools.cached_property
    def _intervals(self) -> Intervals:
        """The body in rising intervals, on each of which the density is nearly a polynomial."""
        edges = self._first_edges()
        intervals = self._measured(edges[:-1], edges[1:])
        while True:
            below = np.cumsum(intervals.mass)
            above = np.cumsum(intervals.mass[::-1])[::-1]
            allowed = INTERVAL_TOLERANCE * np.minimum(below, above) + LEAST_DENSITY
            rough = intervals.error > allowed + intervals.noise
            if not rough.any() or len(rough) + rough.sum() > MOST_INTERVALS:
                return intervals
            halves = self._halved(Intervals(*(column[rough] for column in intervals)))
            order = np.argsort(np.append(intervals.left[~rough], halves.left))
            columns = zip(intervals, halves, strict=True)
            intervals = Intervals(*(np.append(old[~rough], new)[order] for old, new in columns))

    # Rules

    def _times(self, values: Array) -> Array:
        """T at these values of X."""
        return np.maximum(self.loc + self.scale * values, 0)

    def _rule(self, edges: Array) -> tuple[Array, Array]:
        """Times and probabilities: the Gauss rule between these edges, and the two end points."""
        points, weights = _gauss_rule()
        width = np.diff(edges)[:, None]
        values = edges[:-1, None] + width * points
        masses = width * weights * self._body_pdf(values)
        end_values, end_masses = self._end_points
        masses = np.append(masses, end_masses)
        times = self._times(np.append(values, end_values))
        return times[masses > 0], masses[masses > 0]

    @functools.cached_property
    def _edges(self) -> Array:
        """The edges of the intervals, once the rule on them is seen to be accurate."""
        intervals = self._intervals
        edges = np.append(intervals.left, intervals.right[-1])
        times, masses = self._rule(edges)
        if not abs(masses.sum() - 1) <= MOMENT_TOLERANCE:
            raise self._refusal(f"the integral of its density comes out as {masses.sum():.13g}")
        beyond = [self._point_beyond(self.tail.slope - change) for change in (0, self.tail.drift)]
        for order in range(self._highest_moment + 1):
            allowed = MOMENT_TOLERANCE * (times**order @ masses)
            # The errors of the intervals have no common sign, so they add up in squares.
            if (
                not np.linalg.norm(self._times(intervals.right) ** order * intervals.error)
                <= allowed
            ):
                raise self._refusal("its density is too rough")
            one, other = (self._times(np.array(value)) ** order * mass for value, mass in beyond)
            if not abs(one - other) <= allowed:
                raise self._refusal(f"its moment of order {order} depends on an irregular tail")
        return edges

    @functools.cached_property
    def mean(self) -> float:
        """E[T], if it is finite. scipy's own value is taken if the rule confirms it: it is often
        exact, so that a load of exactly 1 is seen as that."""
        times, masses = self._rule(self._edges)
        mean = float(times @ masses / masses.sum())
        with _quiet():
            stated = float(self.distribution.mean())
        return stated if abs(stated - mean) <= INTERVAL_TOLERANCE * mean else mean

    def rule_for_events(self, rate: float, most: int) -> tuple[Array, Array]:
        """Times and probabilities that also give the chances of up to `most` Poisson events."""
        edges = self._edges
        # Beyond this square root of a mean count, `most` events or fewer are out of the question.
        farthest = math.sqrt(most) + 28
        times = np.arange(1, farthest, WIDEST_IN_ROOTS) ** 2 / rate
        cuts = (times - self.loc) / self.scale
        return self._rule(np.union1d(edges, cuts[(edges[0] < cuts) & (cuts < edges[-1])]))


@functools.lru_cache(maxsize=32)
def density_of(distribution: Any) -> Density:
    """The `Density` of a frozen distribution, which is worked out once."""
    return Density(distribution)
