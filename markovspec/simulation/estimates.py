"""Confidence intervals from one long run, by batch means.

A run is cut into `BATCHES` short batches, whose correlation shows whether it is long enough.
They are then pooled into 20 or 10 long ones for a Student interval, which is widened for
skewness (Willink, Metrologia 42, 2005).
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv, stdtrit

from markovspec.errors import ModelError, describe
from markovspec.support.display import Rows, Tabular, spell

BATCHES = 160
TOO_CORRELATED = 0.6  # beyond this, even a tenth of the run is too short for a batch


@dataclass(frozen=True)
class Estimate:
    """A simulated value and its confidence interval. `x in estimate` tests the interval."""

    value: float
    low: float
    high: float

    def __contains__(self, number: Any) -> bool:
        return self.low <= float(number) <= self.high

    def __float__(self) -> float:
        return self.value

    def cells(self) -> list[str]:
        return [spell(number, 6) for number in (self.value, self.low, self.high)]

    def __repr__(self) -> str:
        return "{} [{}, {}]".format(*self.cells())


class Ratio:
    """The mean sum(totals) / sum(lengths), from `BATCHES` batches."""

    def __init__(self, totals: np.ndarray, lengths: np.ndarray) -> None:
        self.value = float(totals.sum() / lengths.sum())
        errors = (totals - self.value * lengths) / lengths.mean()
        self.scale = float(np.abs(errors).max())
        if self.scale <= 1e-13 * abs(self.value):
            self.scale = 0.0  # only rounding
        self.errors = errors / self.scale if self.scale else np.zeros(BATCHES)
        self.squares = float(self.errors @ self.errors) or 1.0

    @property
    def correlation(self) -> float:
        """Between neighbouring batches."""
        return float(self.errors[1:] @ self.errors[:-1]) / self.squares

    @property
    def trend(self) -> float:
        """The correlation of the batches with their position."""
        position = np.arange(BATCHES) - (BATCHES - 1) / 2
        return float(self.errors @ position) / math.sqrt(self.squares * (position @ position))

    @property
    def lopsided(self) -> bool:
        """Whether one batch holds most of the variance, as it does if that is infinite."""
        return bool(self.scale) and 1 / self.squares > 0.75

    def spread(self, confidence: float) -> tuple[float, float]:
        """The standard error, and the Student quantile that goes with it."""
        count = 20 if self.correlation < 0.25 else 10
        pooled = self.errors.reshape(count, -1).mean(axis=1)
        error = self.scale * float(pooled.std(ddof=1)) / math.sqrt(count)
        return error, float(stdtrit(count - 1, (1 + confidence) / 2))

    def estimate(self, confidence: float) -> Estimate:
        error, quantile = self.spread(confidence)
        skew = float((self.errors**3).sum()) / self.squares**1.5 / 6
        below = above = quantile
        if abs(skew) > 1e-6:
            ends = (np.cbrt(1 + 6 * skew * (np.array([1, -1]) * quantile - skew)) - 1) / (2 * skew)
            below, above = max(below, float(ends[0])), max(above, -float(ends[1]))
        rounding = 1e-12 * abs(self.value)
        low, high = self.value - below * error - rounding, self.value + above * error + rounding
        return Estimate(self.value, low, high)


def sample_ratio(sample: np.ndarray) -> Ratio:
    edges = np.arange(BATCHES + 1) * len(sample) // BATCHES
    return Ratio(np.add.reduceat(sample.astype(float), edges[:-1]), np.diff(edges))


class Sample:
    """Simulated values, in their order in time."""

    def __init__(self, values: np.ndarray, confidence: float) -> None:
        self._values, self._confidence = values, confidence

    def mean(self) -> Estimate:
        """The mean. Its interval is unbounded if the sample cannot support one."""
        ratio = sample_ratio(self._values)
        if ratio.lopsided or np.count_nonzero(self._values != np.median(self._values)) < 20:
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
        ratio, size = sample_ratio(hits), float(len(self._values))
        share, tail = ratio.value, (1 - self._confidence) / 2
        error = ratio.spread(self._confidence)[0]
        if error:
            size = min(size, share * (1 - share) / error**2)
        yes, no = share * size, (1 - share) * size
        low = float(betaincinv(yes, no + 1, tail)) if yes else 0.0
        return Estimate(share, low, float(betaincinv(yes + 1, no, 1 - tail)) if no else 1.0)


class Maximum(Sample, Tabular):
    """The largest value of an expression in a busy period, from `periods` simulated ones."""

    @property
    def periods(self) -> int:
        return len(self._values)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        levels = np.unique(np.quantile(self._values, [0.5, 0.9, 0.99], method="inverted_cdf"))
        rows = [["mean maximum", *self.mean().cells()]]
        rows += [[f"P(maximum <= {spell(float(k))})", *self.cdf(k).cells()] for k in levels]
        return ("", "estimate", "low", "high"), rows, f"{self.periods:,} busy periods."


def _number(k: Any) -> float:
    if not isinstance(k, numbers.Real) or k != k:
        raise ModelError(f"expected a number, but got {describe(k)}.")
    return float(k)
