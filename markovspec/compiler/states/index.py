"""Looking states up, in arrays with a row for each state."""

import math
from collections.abc import Iterable

import numpy as np

from markovspec.core.model import CoreInstance
from markovspec_backends import Array


class Index:
    """Finds the rows of an array of distinct states."""

    def __init__(self, states: Array) -> None:
        self.low, self.high = _corners(states)
        self.strides, volume = strides_of(self.high - self.low + 1)
        keys = keys_of(states, self.low, self.strides)
        self.dense = volume <= 20 * len(states) + 1000
        if self.dense:
            self.rows = np.full(volume, -1)
            self.rows[keys] = np.arange(len(states))
        else:
            self.rows = np.argsort(keys)
            self.sorted = keys[self.rows]

    def find(self, states: Array) -> Array:
        """The row of each state, or -1."""
        states, inside = states.astype(np.int64, copy=False), np.ones(len(states), dtype=bool)
        for column, low, high in zip(states.T, self.low, self.high, strict=True):
            inside &= (column - low).view(np.uint64) <= np.uint64(high - low)
        keys = keys_of(states, self.low, self.strides) * inside
        if self.dense:
            return np.where(inside, self.rows[keys], -1)
        place = np.minimum(np.searchsorted(self.sorted, keys), len(self.rows) - 1)
        return np.where(inside & (self.sorted[place] == keys), self.rows[place], -1)

    def nearest(self, states: Array) -> Array:
        """As `find`, with each state first moved into the box around those that are known."""
        return self.find(np.clip(states, self.low, self.high))


def _corners(states: Array) -> tuple[Array, Array]:
    columns = np.ascontiguousarray(states.T)  # numpy is slow across short rows
    return columns.min(axis=1), columns.max(axis=1)


def keys_of(states: Array, low: Array, strides: Array) -> Array:
    keys = np.zeros(len(states), dtype=strides.dtype)
    for column, first, stride in zip(states.T, low, strides, strict=True):
        keys += (column - first).astype(strides.dtype, copy=False) * stride
    return keys


def strides_of(extents: Array) -> tuple[Array, int]:
    strides = [math.prod(extents[place + 1 :].tolist()) for place in range(len(extents))]
    volume = strides[0] * int(extents[0])
    return np.array(strides, dtype=np.int64 if volume < 2**62 else object), volume


def unique_states(states: Array) -> tuple[Array, Array]:
    """The distinct states in lexicographic order, and the place of each row among them."""
    if not len(states):
        return states, np.zeros(0, dtype=np.int64)
    low, high = _corners(states)
    keys = keys_of(states, low, strides_of(high - low + 1)[0])
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return states[first], place


def lowered(instance: CoreInstance, states: Array, places: Iterable[int]) -> Array:
    """The distinct states that are left once these variables are at their low ends."""
    states = states.copy()
    for place in places:
        states[:, place] = instance.low[place]
    return unique_states(states)[0]
