"""What a sum over a truncated chain misses above the truncation level, by extrapolation.

Take the last sixteenth of the levels, and the sixteenth before it; each is called a *stretch*. If
the terms of the sum add up to b in the earlier stretch and to a in the last, and go on falling by
the ratio r = a / b, then the last stretch and all that follow hold

    a (1 + r + r^2 + ...) = a b / (b - a).

That is the estimate. It includes the last stretch, whose terms the truncation has distorted. Each
phase (the values of the variables that are not truncated) is extrapolated by itself, so that a
rare phase whose terms do not fall is seen beside a common one whose terms do.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec_backends import Array, Backend, Number

SAFETY = 4  # estimated errors are multiplied by this, since the ratio may still be rising
PILED_UP = 1e12  # stands for 1 / (1 - r) in a phase whose terms do not fall
STRETCHES = 16  # into which the levels are divided
UNDERFLOWED = 1e-305  # a sum of floats below this has lost its digits, and counts as zero


@dataclass(frozen=True)
class TailError:
    """An estimated error, which falls by `ratio` with every `length` further levels."""

    error: Number
    ratio: Number
    length: int

    @property
    def rise(self) -> float:
        """The logarithm of the ratio for one level, if the terms rise; and otherwise 0."""
        return float(gmpy2.log(self.ratio)) / self.length if 1 < self.ratio < math.inf else 0

    def distance(self, target: Number) -> float:
        """How many more levels bring the error down to `target`; negative if it is below."""
        if not (0 < self.ratio < 1 and target > 0 and self.error > 0):
            return math.inf if self.error > target else 0
        return self.length * float(gmpy2.log(mpfr(target) / self.error) / gmpy2.log(self.ratio))

    def plus(self, error: Number, falling_as: TailError) -> TailError:
        """With a further `error`, which falls as another does. The larger sets the ratio."""
        if error <= self.error:
            return TailError(self.error + error, self.ratio, self.length)
        return TailError(self.error + error, min(falling_as.ratio, 1 - 1e-9), falling_as.length)


def stretch(size: int, period: int = 1) -> int:
    """The length of a stretch among `size` values: at least two whole periods of the rules."""
    return period * max(size // (STRETCHES * period), 2)


def tail_error(before: Array, last: Array, length: int, backend: Backend) -> TailError:
    """The estimate, from each phase's sum of absolute terms in the two stretches."""
    phases = np.flatnonzero(last > (UNDERFLOWED if backend.bounded_range else 0))
    if not len(phases):
        return TailError(mpfr(0), mpfr(0), length)
    total_before = before.sum()
    ratio = mpfr(last.sum()) / mpfr(total_before) if total_before else mpfr("inf")
    before = before[phases]
    last = last[phases]
    fall = np.maximum(before - last, last / PILED_UP)
    error = SAFETY * (last * (np.maximum(before, last) / fall)).sum()
    return TailError(mpfr(error), ratio, length)


def level_tail_error(
    table: StateProbabilities, values: Array, clocked: bool, backend: Backend
) -> TailError:
    """The estimate for the sum of `values` over a grid of levels by phases.

    With `clocked` they are weighted by the firings of clocks, and otherwise by time.
    """
    levels = table.shape[0]
    length = min(stretch(levels), levels // 2)
    sizes = np.abs(values[-2 * length :] if values.ndim else values)
    before, last = table.last_sums(clocked, length, sizes)
    return tail_error(before, last, length, backend)


@dataclass(frozen=True)
class TruncationBoundary:
    """The last two stretches of a list of states, along the variable at position `place`."""

    place: int
    length: int  # of a stretch
    rows: tuple[Array, Array]  # the states of the stretch before the last, and of the last
    phase: Array  # the number of each state's phase
    undone: Array  # of each state: the share of its rate that leaves and was turned into a loop

    @functools.cached_property
    def phases(self) -> int:
        return int(self.phase.max()) + 1

    def tail_error(
        self, table: StateProbabilities, values: Array, clocked: bool, backend: Backend
    ) -> TailError:
        """The estimate for the sum of `values` over the states of `table`.

        A jump that was undone may start anywhere, so its flow is charged in addition.
        """
        weight = table.weights(clocked)
        values = np.broadcast_to(values, weight.shape)
        before, last = (
            backend.sum_by(self.phase[rows], np.abs(weight[rows] * values[rows]), self.phases)
            for rows in self.rows
        )
        extrapolated = tail_error(before, last, self.length, backend)
        rows = np.flatnonzero(self.undone)
        undone_flow = np.abs(weight[rows] * self.undone[rows]).sum()
        missed = undone_flow * np.abs(values[rows]).max(initial=0)
        error = extrapolated.error + SAFETY * mpfr(missed)
        return TailError(error, extrapolated.ratio, self.length)
