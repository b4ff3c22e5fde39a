"""What a sum over a truncated chain misses, judged from its last two stretches of levels.

The sum over the last stretch, continued with the ratio between the two, bounds both what lies
beyond and what the truncation has distorted. Each phase is continued by itself, so that a rare
phase that piles up is seen.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec_backends import Array, Backend, Number

SAFETY = 4  # estimated errors are multiplied by this
PILED_UP = 1e12  # the weight of a phase whose terms do not fall at the edge


@dataclass(frozen=True)
class TailError:
    """An estimate of the error at the edge, and the ratio of the terms of its last stretches."""

    error: Any
    ratio: Any
    length: int  # of a stretch

    def distance(self, target: Number) -> float:
        """How much farther the chain must reach for the error to be `target`; it may be less."""
        if not (0 < self.ratio < 1 and target > 0 and self.error > 0):
            return math.inf if self.error > target else 0
        return self.length * float(gmpy2.log(mpfr(target) / self.error) / gmpy2.log(self.ratio))


def stretch(size: int, period: int = 1) -> int:
    return period * max(size // (16 * period), 2)


def tail_error(before: Array, last: Array, length: int, backend: Backend) -> TailError:
    """From the sizes of the terms of each phase in the last stretch and the one before it."""
    used = (last > (1e-305 if backend.bounded_range else 0)).nonzero()[0]
    if not len(used):
        return TailError(mpfr(0), mpfr(0), length)
    ratio = mpfr(last.sum()) / mpfr(earlier) if (earlier := before.sum()) else mpfr("inf")
    before, last = before[used], last[used]
    gap = np.maximum(before - last, last / PILED_UP)
    error = SAFETY * (last * (np.maximum(before, last) / gap)).sum()
    return TailError(mpfr(error), ratio, length)


def level_tail_error(
    table: StateProbabilities, values: Array, clocked: bool, backend: Backend
) -> TailError:
    length = min(stretch(table.shape[0]), table.shape[0] // 2)
    sizes = np.abs(values[-2 * length :] if values.ndim else values)
    before, last = table.last_sums(clocked, length, sizes)
    return tail_error(before, last, length, backend)


@dataclass(frozen=True)
class TruncationBoundary:
    """The last two stretches of a list of states, along one variable."""

    place: int
    length: int
    rows: tuple[Array, Array]
    phase: Array  # of each state
    undone: Array  # of each state: the share of its rate that the window has undone

    @functools.cached_property
    def phases(self) -> int:
        return int(self.phase.max()) + 1

    def tail_error(
        self, table: StateProbabilities, values: Array, clocked: bool, backend: Backend
    ) -> TailError:
        weight = table.weights(clocked)
        sizes = np.broadcast_to(values, weight.shape)
        before, last = (
            backend.sum_by(self.phase[rows], np.abs(weight[rows] * sizes[rows]), self.phases)
            for rows in self.rows
        )
        found, rows = tail_error(before, last, self.length, backend), np.flatnonzero(self.undone)
        missed = np.abs(weight[rows] * self.undone[rows]).sum() * np.abs(sizes[rows]).max(initial=0)
        return TailError(found.error + SAFETY * mpfr(missed), found.ratio, self.length)
