"""Looking states up, in integer arrays with a row for each state and a column for each variable.

A state is numbered by its place in the smallest box around all states, with the last variable
running fastest. That number is its *key*. Keys are looked up in a table of the whole box if the
states fill enough of it, and otherwise by binary search.
"""

import math
from collections.abc import Iterable

import numpy as np

from markovspec.core.model import CoreInstance
from markovspec_backends import Array

_SPARSEST_TABLE = 20  # cells of the box for each state, up to which a table beats a search


class Index:
    """Finds the rows of an array of distinct states."""

    def __init__(self, states: Array) -> None:
        self.low, self.high = _corners(states)
        self._strides, volume = strides_of(self.high - self.low + 1)
        keys = keys_of(states, self.low, self._strides)
        self._sorted_keys = None
        if volume <= _SPARSEST_TABLE * len(states) + 1000:
            self._rows = np.full(volume, -1)  # by key
            self._rows[keys] = np.arange(len(states))
        else:
            self._rows = np.argsort(keys)  # by the rank of the key
            self._sorted_keys = keys[self._rows]

    def find(self, states: Array) -> Array:
        """The row of each of `states`, or -1 for one that is not known."""
        states = states.astype(np.int64, copy=False)
        in_box = np.ones(len(states), dtype=bool)
        for column, low, high in zip(states.T, self.low, self.high, strict=True):
            # Read as unsigned, a negative offset is huge, so one comparison tests both ends.
            in_box &= (column - low).view(np.uint64) <= np.uint64(high - low)
        keys = keys_of(states, self.low, self._strides) * in_box
        if self._sorted_keys is None:
            return np.where(in_box, self._rows[keys], -1)
        rank = np.minimum(np.searchsorted(self._sorted_keys, keys), len(self._rows) - 1)
        return np.where(in_box & (self._sorted_keys[rank] == keys), self._rows[rank], -1)

    def nearest(self, states: Array) -> Array:
        """As `find`, with each state first moved into the box around those that are known."""
        return self.find(np.clip(states, self.low, self.high))


def _corners(states: Array) -> tuple[Array, Array]:
    """The least and the largest value of each variable."""
    columns = np.ascontiguousarray(states.T)  # numpy is slow across short rows
    return columns.min(axis=1), columns.max(axis=1)


def strides_of(extents: Array) -> tuple[Array, int]:
    """For a box with these sides: what a step of each variable adds to the key, and its volume.

    The strides are Python integers if the keys would overflow 64 bits.
    """
    strides = [math.prod(extents[place + 1 :].tolist()) for place in range(len(extents))]
    volume = strides[0] * int(extents[0])
    return np.array(strides, dtype=np.int64 if volume < 2**62 else object), volume


def keys_of(states: Array, low: Array, strides: Array) -> Array:
    """The key of each state, in the box with the corner `low` and these strides."""
    keys = np.zeros(len(states), dtype=strides.dtype)
    for column, first, stride in zip(states.T, low, strides, strict=True):
        keys += (column - first).astype(strides.dtype, copy=False) * stride
    return keys


def unique_states(states: Array) -> tuple[Array, Array]:
    """The distinct states in lexicographic order, and the place of each row among them."""
    if not len(states):
        return states, np.zeros(0, dtype=np.int64)
    low, high = _corners(states)
    keys = keys_of(states, low, strides_of(high - low + 1)[0])
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return states[first], place


def lowered(instance: CoreInstance, states: Array, places: Iterable[int]) -> Array:
    """The distinct states that are left once the variables in `places` are at their lower ends."""
    states = states.copy()
    for place in places:
        states[:, place] = instance.low[place]
    return unique_states(states)[0]
