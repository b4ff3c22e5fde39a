"""Probabilities of states, sums over them, and what those sums miss beyond a window.

The error of a truncation is judged from the last two stretches of the window. The sum over the
last one, continued with the ratio between the two, bounds both what lies beyond and what the edge
has distorted. Each phase is continued by itself, so that a rare phase that piles up is seen.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.evaluation.arrays import Columns
from markovspec.errors import ModelError, RangeError
from markovspec_backends import Array, Backend

SAFETY = 4
PILED_UP = 1e12  # the weight of a phase whose terms do not fall at the edge


@dataclass(frozen=True)
class StateProbabilities:
    """Weights of states: a list, or a grid of levels by phases over which `columns` broadcast."""

    columns: Columns
    time: Array
    fired: Array | None = None  # the rate at which a clock fires in each state
    _marginals: dict[tuple[Any, ...], Array] = field(default_factory=dict)

    def scaled(self, factor: Any) -> StateProbabilities:
        fired = None if self.fired is None else self.fired * factor
        marginals = {key: np.asarray(total * factor) for key, total in self._marginals.items()}
        return StateProbabilities(self.columns, self.time * factor, fired, marginals)

    def weights(self, clocked: bool, shape: tuple[int, ...] | None = None) -> Array:
        """The weights, summed over the axes along which values of this shape do not vary."""
        weight = self.fired if clocked and self.fired is not None else self.time
        if shape is None or shape == weight.shape:
            return weight
        if (clocked, shape) not in self._marginals:
            if not shape and weight.ndim == 2:
                total = np.asarray(self.weights(clocked, (len(weight), 1)).sum())
            elif weight.dtype == float and shape == (len(weight), 1):  # BLAS is faster than a sum
                total = weight @ np.ones((weight.shape[1], 1))
            elif weight.dtype == float and len(shape) == 2 and shape == (1, weight.shape[1]):
                total = np.ones((1, len(weight))) @ weight
            else:
                axes = tuple(a for a in range(weight.ndim) if not shape or shape[a] == 1)
                total = np.asarray(weight.sum(axis=axes, keepdims=bool(shape)))
            self._marginals[clocked, shape] = total
        return self._marginals[clocked, shape]

    def checked(self, values: Array, clocked: bool, label: str, backend: Backend) -> Array:
        """`values` with zero for those that are undefined in states without weight."""
        undefined = values != values
        if undefined.any():
            if (seen := undefined & (self.weights(clocked) != 0)).any():
                where = np.unravel_index(np.argmax(seen), seen.shape)
                arrays = {k: np.broadcast_to(v, seen.shape) for k, v in self.columns.items()}
                state = ", ".join(f"{name}={array[where]:.0f}" for name, array in arrays.items())
                raise ModelError(
                    f"{label} is undefined, because of state {state}.\n"
                    'Write "... if condition else 0".'
                )
            values = np.where(undefined, backend.zero, values)
        if backend.bounded_range and np.abs(values).max(initial=0) > 1e100:
            raise RangeError  # such values could outweigh probabilities that have underflowed
        return values

    def sums(self, values: Array, clocked: bool) -> tuple[Any, Any]:
        """The weighted sums of `values` and of their sizes."""
        terms = np.asarray(self.weights(clocked, values.shape) * values)
        total = terms.sum()
        return total, np.sum(np.abs(terms)) if np.any(values < 0) else total

    def distance(self, values: Array, clocked: bool, center: Mapping[str, float]) -> float:
        """The sum of the sizes of the terms, each times its number of steps from `center`."""
        weight, sizes, total = self.weights(clocked), np.asarray(np.abs(values)), 0.0
        for name, column in self.columns.items():
            steps = np.abs(column - center[name])
            if weight.ndim == 2 and {sizes.shape, steps.shape} == {
                (len(weight), 1),
                weight[:1].shape,
            }:
                left, right = (sizes, steps) if sizes.shape[1] == 1 else (steps, sizes)
                total += left.ravel() @ weight @ right.ravel()
            else:
                total += self.sums(np.asarray(sizes * steps), clocked)[0]
        return total


@dataclass(frozen=True)
class TailError:
    """An estimate of the error at the edge, and the ratio of the terms of its last stretches."""

    error: Any
    ratio: Any
    length: int  # of a stretch

    def extension(self, target: Any, size: int, most: float) -> int:
        """How far to extend a window of this size, so that the error falls to `target`."""
        steps = math.inf
        if 0 < self.ratio < 1 and target > 0:
            needed = gmpy2.log(mpfr(target) / mpfr(self.error)) / gmpy2.log(mpfr(self.ratio))
            steps = self.length * (1.1 * float(needed) + 1)
        return int(min(max(steps, size / 6), (most - 1) * size)) + 1


def stretch(size: int, period: int = 1) -> int:
    return period * max(size // (16 * period), 2)


def overflow(before: Array, last: Array, length: int, backend: Backend) -> TailError:
    """From the sizes of the terms of each phase in the last stretch and the one before it."""
    used = (last > (1e-305 if backend.bounded_range else 0)).nonzero()[0]
    if not len(used):
        return TailError(mpfr(0), mpfr(0), length)
    ratio = mpfr(last.sum()) / mpfr(earlier) if (earlier := before.sum()) else mpfr("inf")
    before, last = before[used], last[used]
    gap = np.maximum(before - last, last / PILED_UP)
    error = SAFETY * (last * (np.maximum(before, last) / gap)).sum()
    return TailError(mpfr(error), ratio, length)


def grid_overflow(
    sheet: StateProbabilities, values: Array, clocked: bool, backend: Backend
) -> TailError:
    weight = sheet.weights(clocked)
    length = min(stretch(len(weight)), len(weight) // 2)
    sizes = np.abs(values[-2 * length :] if values.ndim else values)
    before, last = (weight[-2 * length :] * sizes).reshape(2, length, -1).sum(axis=1)
    return overflow(before, last, length, backend)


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

    def overflow(
        self, sheet: StateProbabilities, values: Array, clocked: bool, backend: Backend
    ) -> TailError:
        weight = sheet.weights(clocked)
        sizes = np.broadcast_to(values, weight.shape)
        before, last = (
            backend.sum_by(self.phase[rows], np.abs(weight[rows] * sizes[rows]), self.phases)
            for rows in self.rows
        )
        found, rows = overflow(before, last, self.length, backend), np.flatnonzero(self.undone)
        missed = np.abs(weight[rows] * self.undone[rows]).sum() * np.abs(sizes[rows]).max(initial=0)
        return TailError(found.error + SAFETY * mpfr(missed), found.ratio, self.length)
