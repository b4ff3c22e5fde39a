"""Probabilities of states, and sums over them."""

from __future__ import annotations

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
