"""Confidence intervals from one long simulation run, by the method of batch means.

The run is cut into 160 short batches. Each has a total Y and a length L, in time or in customers,
and the estimate is the ratio r = sum(Y) / sum(L). The residuals Y - r L are nearly independent if
the run is long enough, which their lag-one correlation shows. They are pooled into 20 or 10 long
batches for a Student interval. That is widened on one side for skewness, by the cube-root
transformation of Willink (Metrologia 42, 2005).

A probability gets the Clopper-Pearson interval instead, for the number of independent trials that
would give the same variance. That stays honest for a rare event.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np
from scipy.special import betaincinv, stdtrit

from markovspec.errors import ModelError, describe
from markovspec.support.display import Rows, Tabular, spell

BATCHES = 160  # a multiple of 20, and enough to measure their correlation to about 0.08
TOO_CORRELATED = 0.6  # beyond this, even a tenth of the run is too short for a batch
WEAKLY_CORRELATED = 0.25  # below this, a twentieth of the run is long enough
LOPSIDED = 0.75  # the share of the variance in one batch from which that may well be infinite
FEWEST_UNUSUAL = 20  # values that differ from the median, for an interval on a sample's mean
ROUNDING = 1e-13  # a relative difference between batches that is no real variation
SHOWN_DIGITS = 6


@dataclass(frozen=True)
class Estimate:
    """A simulated value and its confidence interval. `x in estimate` tests the interval."""

    value: float
    low: float
    high: float

    def __contains__(self, number: SupportsFloat) -> bool:
        return self.low <= float(number) <= self.high

    def __float__(self) -> float:
        return self.value

    def cells(self) -> list[str]:
        """The value and the two ends, as text for a table."""
        return [spell(number, SHOWN_DIGITS) for number in (self.value, self.low, self.high)]

    def __repr__(self) -> str:
        return "{} [{}, {}]".format(*self.cells())


class Ratio:
    """The estimate sum(totals) / sum(lengths), from `BATCHES` batches."""

    def __init__(self, totals: np.ndarray, lengths: np.ndarray) -> None:
        self.value = float(totals.sum() / lengths.sum())
        residuals = (totals - self.value * lengths) / lengths.mean()
        # They are kept in units of the largest, so that their cubes cannot overflow.
        self._unit = float(np.abs(residuals).max())
        if self._unit <= ROUNDING * abs(self.value):
            self._unit = 0.0
        self._residuals = residuals / self._unit if self._unit else np.zeros(BATCHES)
        self._squares = float(self._residuals @ self._residuals) or 1.0

    @property
    def correlation(self) -> float:
        """Between neighbouring batches."""
        return float(self._residuals[1:] @ self._residuals[:-1]) / self._squares

    @property
    def trend(self) -> float:
        """The correlation of the batches with their position in the run."""
        position = np.arange(BATCHES) - (BATCHES - 1) / 2
        return float(self._residuals @ position) / math.sqrt(self._squares * (position @ position))

    @property
    def lopsided(self) -> bool:
        """Does one batch hold most of the variance, as it does if that is infinite?"""
        return bool(self._unit) and 1 / self._squares > LOPSIDED

    @property
    def _long_batches(self) -> int:
        return 20 if self.correlation < WEAKLY_CORRELATED else 10

    @property
    def standard_error(self) -> float:
        pooled = self._residuals.reshape(self._long_batches, -1).mean(axis=1)
        return self._unit * float(pooled.std(ddof=1)) / math.sqrt(len(pooled))

    def estimate(self, confidence: float) -> Estimate:
        """The value with its interval, which is never narrower than Student's."""
        student = float(stdtrit(self._long_batches - 1, (1 + confidence) / 2))
        skew = float((self._residuals**3).sum()) / self._squares**1.5 / 6

        def corrected(quantile: float) -> float:
            if abs(skew) <= 1e-6:  # the formula would cancel, and changes nothing
                return quantile
            return float(np.cbrt(1 + 6 * skew * (quantile - skew)) - 1) / (2 * skew)

        rounding = 10 * ROUNDING * abs(self.value)
        below = max(student, corrected(student)) * self.standard_error
        above = max(student, -corrected(-student)) * self.standard_error
        return Estimate(self.value, self.value - below - rounding, self.value + above + rounding)


def sample_ratio(sample: np.ndarray) -> Ratio:
    """The mean of values that are in their order in time, from batches of equal size."""
    edges = np.arange(BATCHES + 1) * len(sample) // BATCHES
    return Ratio(np.add.reduceat(sample.astype(float), edges[:-1]), np.diff(edges))


class Sample:
    """Simulated values, in their order in time. Each method returns an `Estimate`."""

    def __init__(self, values: np.ndarray, confidence: float) -> None:
        self._values = values
        self._confidence = confidence

    def mean(self) -> Estimate:
        """The mean. Its interval is unbounded if the sample cannot support one."""
        ratio = sample_ratio(self._values)
        unusual = np.count_nonzero(self._values != np.median(self._values))
        if ratio.lopsided or unusual < FEWEST_UNUSUAL:
            return Estimate(ratio.value, -math.inf, math.inf)
        return ratio.estimate(self._confidence)

    def cdf(self, k: float) -> Estimate:
        """P(value <= k)."""
        return self._share(self._values <= _number(k))

    def pmf(self, k: float) -> Estimate:
        """P(value = k)."""
        return self._share(self._values == _number(k))

    def sf(self, k: float) -> Estimate:
        """P(value > k)."""
        return self._share(self._values > _number(k))

    def _share(self, hits: np.ndarray) -> Estimate:
        """The Clopper-Pearson interval, for a sample reduced by what correlation costs."""
        ratio = sample_ratio(hits)
        share = ratio.value
        trials = float(len(hits))
        if ratio.standard_error:
            trials = min(trials, share * (1 - share) / ratio.standard_error**2)
        successes = share * trials
        failures = (1 - share) * trials
        tail = (1 - self._confidence) / 2
        low = float(betaincinv(successes, failures + 1, tail)) if successes else 0.0
        high = float(betaincinv(successes + 1, failures, 1 - tail)) if failures else 1.0
        return Estimate(share, low, high)


class Maximum(Sample, Tabular):
    """The largest value of an expression in a busy period, from simulated periods."""

    @property
    def periods(self) -> int:
        """The number of busy periods in the sample."""
        return len(self._values)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        levels = np.unique(np.quantile(self._values, [0.5, 0.9, 0.99], method="inverted_cdf"))
        rows = [["mean maximum", *self.mean().cells()]]
        rows += [[f"P(maximum <= {spell(float(k))})", *self.cdf(k).cells()] for k in levels]
        return ("", "estimate", "low", "high"), rows, f"{self.periods:,} busy periods."


def _number(k: object) -> float:
    if not isinstance(k, numbers.Real) or k != k:
        raise ModelError(f"expected a number, but got {describe(k)}.")
    return float(k)
