"""Probabilities of the states of a Markov chain, and sums of values that are weighted by them.

The states are either a list, or a grid of levels (rows) by phases (columns). Each has two weights:
the share of time that is spent in it, and the rate at which a general clock fires in it. The flag
`clocked` chooses the second.

On a grid, the values of an expression that depends only on the level come as one column, and those
of one that depends only on the phase as one row. They are then multiplied by a marginal of the
weights, which is kept. So a mean costs the number of levels or of phases, and not their product.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovspec.errors import ModelError, RangeError
from markovspec.language.expressions.arrays import Columns
from markovspec_backends import Array, Backend, Number

LARGEST_VALUE = 1e100  # in floats; a larger one may outweigh a probability that has underflowed

Shape = tuple[int, ...]


class Sums(NamedTuple):
    """The weighted sum of some values, and that of their absolute values."""

    value: Number
    size: Number


@dataclass(frozen=True)
class StateProbabilities:
    """`columns` has the values of each variable, in arrays that broadcast with the weights."""

    columns: Columns
    time: Array
    fired: Array | None = None  # None if there are no clocks
    _marginals: dict[tuple[bool, Shape], Array] = field(default_factory=dict)

    @property
    def shape(self) -> Shape:
        return self.time.shape

    def scaled(self, factor: Number) -> StateProbabilities:
        """The same states, with all weights multiplied by `factor`."""
        fired = None if self.fired is None else self.fired * factor
        marginals = {key: np.asarray(total * factor) for key, total in self._marginals.items()}
        return StateProbabilities(self.columns, self.time * factor, fired, marginals)

    def weights(self, clocked: bool, shape: Shape | None = None) -> Array:
        """The weights, summed over the axes along which values of this `shape` do not vary."""
        weight = self.fired if clocked and self.fired is not None else self.time
        if shape is None or shape == weight.shape:
            return weight
        if (clocked, shape) not in self._marginals:
            self._marginals[clocked, shape] = self._marginal(weight, clocked, shape)
        return self._marginals[clocked, shape]

    def _marginal(self, weight: Array, clocked: bool, shape: Shape) -> Array:
        if weight.ndim == 2:
            levels, phases = weight.shape
            if not shape:
                return np.asarray(self.weights(clocked, (levels, 1)).sum())
            if weight.dtype == float and shape == (levels, 1):  # BLAS is faster than a sum
                return weight @ np.ones((phases, 1))
            if weight.dtype == float and shape == (1, phases):
                return np.ones((1, levels)) @ weight
        axes = tuple(axis for axis in range(weight.ndim) if not shape or shape[axis] == 1)
        return np.asarray(weight.sum(axis=axes, keepdims=bool(shape)))

    def checked(
        self,
        values: Array,
        clocked: bool,
        label: str,
        backend: Backend,
        largest: float = LARGEST_VALUE,
    ) -> Array:
        """`values`, with zero for those that are undefined (NaN) in states without weight.

        Raises `ModelError` about `label` if one is undefined in a state with weight, and in floats
        `RangeError`, which asks for wider numbers, if one is above `largest`.
        """
        undefined = values != values
        if undefined.any():
            faulty = undefined & (self.weights(clocked) != 0)
            if faulty.any():
                raise ModelError(
                    f"{label} is undefined, because of state {self._first_state(faulty)}.\n"
                    'Write "... if condition else 0".'
                )
            values = np.where(undefined, backend.zero, values)
        if backend.bounded_range and np.abs(values).max(initial=0) > largest:
            raise RangeError
        return values

    def _first_state(self, mask: Array) -> str:
        """The first state of a mask, spelled out."""
        index = np.unravel_index(np.argmax(mask), mask.shape)
        return ", ".join(
            f"{name}={np.broadcast_to(column, mask.shape)[index]:.0f}"
            for name, column in self.columns.items()
        )

    def sums(self, values: Array, clocked: bool) -> Sums:
        """The sums over all states."""
        terms = np.asarray(self.weights(clocked, values.shape) * values)
        total = terms.sum()
        return Sums(total, np.sum(np.abs(terms)) if np.any(values < 0) else total)

    def last_sums(self, clocked: bool, length: int, sizes: Array) -> Array:
        """For a grid: the weights times `sizes` in its last 2 * `length` levels. The result has a
        row for each half of those, with the sum for each phase."""
        return (self.weights(clocked)[-2 * length :] * sizes).reshape(2, length, -1).sum(axis=1)

    def distance(self, values: Array, clocked: bool, center: Mapping[str, float]) -> float:
        """The sum of the absolute terms, each times its state's number of steps from `center`."""
        weight = self.weights(clocked)
        sizes = np.asarray(np.abs(values))
        by_level, by_phase = (len(weight), 1), (1, weight.shape[-1])
        total = 0.0
        for name, column in self.columns.items():
            steps = np.abs(column - center[name])
            if (sizes.shape, steps.shape) == (by_level, by_phase):  # their product is not formed
                total += sizes.ravel() @ weight @ steps.ravel()
            elif (sizes.shape, steps.shape) == (by_phase, by_level):
                total += steps.ravel() @ weight @ sizes.ravel()
            else:
                total += self.sums(np.asarray(sizes * steps), clocked).value
        return total


class StoredProbabilities(StateProbabilities):
    """A grid of times with many digits, left in the packed form in which compiled code wrote it.

    Making a Python number for each state would cost more than the solve. So the marginals are
    summed in packed form, and the grid is unpacked only for a question that they cannot answer.
    """

    def __init__(
        self, columns: Columns, stored: Array, backend: Backend, factor: Number = 1
    ) -> None:
        vars(self).update(columns=columns, fired=None, _marginals={})  # the base class is frozen
        self._stored = stored
        self._backend = backend
        self._factor = factor  # by which the stored numbers are to be multiplied
        self._stored_sums: dict[int, Array] = {}  # by the axis that is summed

    @functools.cached_property
    def time(self) -> Array:
        return self._backend.fetch(self._stored) * self._factor

    @property
    def shape(self) -> Shape:
        return self._stored.shape

    def scaled(self, factor: Number) -> StateProbabilities:
        scaled = StoredProbabilities(
            self.columns, self._stored, self._backend, self._factor * factor
        )
        scaled._stored_sums = self._stored_sums
        return scaled

    def weights(self, clocked: bool, shape: Shape | None = None) -> Array:
        levels, phases = self.shape
        if shape not in ((), (levels, 1), (1, phases)) or shape == self.shape:
            return super().weights(clocked, shape)
        axis = 0 if shape == (1, phases) else 1
        if axis not in self._stored_sums:
            marginal = self._backend.marginal(self._stored, axis)
            self._stored_sums[axis] = np.expand_dims(marginal, axis)
        sums = self._stored_sums[axis]
        return np.asarray((sums if shape else sums.sum()) * self._factor)

    def last_sums(self, clocked: bool, length: int, sizes: Array) -> Array:
        sizes = np.atleast_2d(sizes)
        if min(sizes.shape) > 1:
            return super().last_sums(clocked, length, sizes)
        if len(sizes) > 1:
            by_level, by_phase = sizes[:, 0], self._backend.one
        else:
            by_level, by_phase = self._backend.ones(2 * length), sizes
        halves = zip(np.split(self._stored[-2 * length :], 2), np.split(by_level, 2), strict=True)
        sums = np.array([self._backend.marginal(half, 0, weights) for half, weights in halves])
        return sums * self._factor * by_phase
