"""Probabilities of states, and sums over them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from markovspec.compiler.evaluation.arrays import Columns
from markovspec.errors import ModelError, RangeError
from markovspec_backends import Array, Backend, Number


@dataclass(frozen=True)
class StateProbabilities:
    """Weights of states: a list, or a grid of levels by phases over which `columns` broadcast."""

    columns: Columns
    time: Array
    fired: Array | None = None  # the rate at which a clock fires in each state
    _marginals: dict[tuple[Any, ...], Array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.time.shape

    def scaled(self, factor: Number) -> StateProbabilities:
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

    def last_sums(self, clocked: bool, length: int, sizes: Array) -> Array:
        """For a grid: the weights times `sizes`, summed by phase over each of the last two
        stretches of this many levels."""
        return (self.weights(clocked)[-2 * length :] * sizes).reshape(2, length, -1).sum(axis=1)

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


class StoredProbabilities(StateProbabilities):
    """A grid that stays in a back end's storage for as long as its marginals answer all questions.

    Making a number of many digits for each state would cost more than the solve.
    """

    def __init__(
        self, columns: Columns, stored: Array, backend: Backend, factor: Number = 1
    ) -> None:
        vars(self).update(columns=columns, fired=None, _marginals={})
        self._stored, self._backend, self._factor = stored, backend, factor
        self._sums: dict[int, Array] = {}  # by axis, without the factor

    @functools.cached_property
    def time(self) -> Array:
        return self._backend.fetch(self._stored) * self._factor

    @property
    def shape(self) -> tuple[int, ...]:
        return self._stored.shape

    def scaled(self, factor: Number) -> StateProbabilities:
        other = StoredProbabilities(
            self.columns, self._stored, self._backend, self._factor * factor
        )
        other._sums = self._sums
        return other

    def weights(self, clocked: bool, shape: tuple[int, ...] | None = None) -> Array:
        if shape not in ((), (self.shape[0], 1), (1, self.shape[1])) or shape == self.shape:
            return super().weights(clocked, shape)
        if (axis := int(not shape or shape[1] == 1)) not in self._sums:
            self._sums[axis] = np.expand_dims(self._backend.marginal(self._stored, axis), axis)
        sums = self._sums[axis]
        return np.asarray((sums if shape else sums.sum()) * self._factor)

    def last_sums(self, clocked: bool, length: int, sizes: Array) -> Array:
        sizes = np.atleast_2d(sizes)
        if min(sizes.shape) > 1:
            return super().last_sums(clocked, length, sizes)
        by_level = np.broadcast_to(sizes[:, 0] if len(sizes) > 1 else self._backend.one, 2 * length)
        halves = zip(np.split(self._stored[-2 * length :], 2), np.split(by_level, 2), strict=True)
        sums = np.array([self._backend.marginal(half, 0, own) for half, own in halves])
        return sums * self._factor * (sizes if len(sizes) == 1 else 1)
