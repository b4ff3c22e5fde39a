"""The states around those that hold a distribution's mass, for a window that moves with it.

The *support* is the set of states whose probability is not negligible. The window is the support
with a *margin*: the states that a few more jumps lead to. They are found breadth first, one *wave*
of new states for each jump, so the cost follows the support and not the box around it.

A wave costs as much as some hundred states, however few it has. A long margin along a line of
states would need thousands of waves. So if the first waves show that the window nearly fills a box,
that box is written out at once. Otherwise later waves take each jump several times in a row,
without asking whether its rule still applies. A state that cannot be reached only stays empty.

Nothing here needs to be complete: a path that jumps to a state which was left out is lost, and is
counted in the error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.expansion import StageExpandedChain
from markovspec.compiler.clocks.stages import Stages
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.index import Index, keys_of, strides_of
from markovspec.compiler.states.search import connect
from markovspec.compiler.states.transitions import Firing, Transitions
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.binding import LARGEST_INTEGER
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import require
from markovspec_backends import Array, Backend

from .initial import Initial

FIRST_WAVES = 12  # that every margin has, and that show how it grows
REPEATS = 8  # of each jump in a later wave
NARROW_WAVE = 300  # states, below which a wave costs several times what its states do
BOX_FILLING = 1 / 2  # the share of a box that the window must be expected to fill
BYTES_AN_EDGE = 200  # at the peak of writing out and following a window
MOST_JUMPS = 1000  # out of one state; so many would reach far beyond any margin
# After the first wave, the members of a family of jumps are followed only if they have this share
# of the rate of its likeliest one. Rare long jumps would use up the margin on their side.
LIKELY_MEMBER = 0.05


@dataclass(frozen=True)
class Carried(Initial):
    """The distribution that an earlier window hands on. Each row is a state, with the `stage`
    (phase) of its clock and their probability."""

    states: Array
    stage: Array
    chances: Array

    def over(
        self,
        nodes: StageExpandedChain,
        chains: list[Chain],
        stages: Mapping[int, Stages],
        backend: Backend,
    ) -> Array:
        vector = backend.zeros(nodes.graph.size)
        vector[nodes.first[Index(nodes.chain.states).find(self.states)] + self.stage] = self.chances
        return vector


def chain_around(
    instance: CoreInstance,
    support: Array,
    rim: Array,
    margin: int,
    cut: TruncationSettings,
    backend: Backend,
) -> Chain:
    """The chain on the distinct states of `support`, and about `margin` more that they lead to.

    `rim` has all states of the support from which a jump may leave it.
    """
    search = _Search(instance, support, len(support) + margin, cut)
    parts = [support]
    count = 0
    wave = rim
    while len(wave) and (len(parts) <= FIRST_WAVES or count < margin):
        wave = search.next_wave(wave, depth=len(parts))
        parts.append(wave)
        count += len(wave)
        if len(parts) == FIRST_WAVES + 1 and 0 < len(wave) < NARROW_WAVE and count < margin:
            box = _extrapolated_box(instance, parts, margin)
            if box is not None:
                parts.append(_reached_within(instance, box, support, cut))
                break
    states = _in_order(np.concatenate(parts))
    try:
        return connect(instance, states, cut, backend)
    except ModelError:
        # The fault may be in a state that cannot be reached. If the mass ever comes near to it,
        # the first waves raise its error.
        is_sound = ~Transitions(instance, states, cut, FLOATS).faulty()
        is_sound[Index(states).find(support)] = True
        return connect(instance, states[is_sound], cut, backend)


def _in_order(states: Array) -> Array:
    """The distinct states in lexicographic order. It is quick if most are in order already."""
    low = np.array([column.min() for column in states.T])
    high = np.array([column.max() for column in states.T])
    keys = keys_of(states, low, strides_of(high - low + 1)[0])
    order = np.argsort(keys, kind="stable")
    return states.take(order[np.diff(keys[order], prepend=-1) != 0], axis=0)


class _Search:
    """Finds the states around `support`. If a window of this `size` would not fit, it refuses."""

    def __init__(
        self, instance: CoreInstance, support: Array, size: int, cut: TruncationSettings
    ) -> None:
        self._instance = instance
        self._size = size
        self._cut = cut
        self._in_support = Index(support)
        self._high = [LARGEST_INTEGER if end is None else end for end in instance.high]
        # States are told apart by a hash. Two that shared one would only cost the window a state.
        self._factors = np.random.default_rng(0).integers(2**62, size=support.shape[1]) | 1
        self._seen = np.array([np.iinfo(np.int64).max])  # sorted, with an end that no search passes

    def next_wave(self, wave: Array, depth: int) -> Array:
        """The new states that those of `wave` lead to, which make the wave of this `depth`."""
        instance = self._instance
        moves = Transitions(instance, wave, self._cut, FLOATS)
        if depth <= FIRST_WAVES:
            moves.check()
        jumps = sum(len(firing.rate) for firing in moves.firings) / len(wave)  # of each state
        if jumps > MOST_JUMPS:
            raise Unsuitable("the jumps are too many for a moving window")
        require("memory", jumps * self._size * BYTES_AN_EDGE, "The chain on the states with mass")
        sources = [wave[:0, 0]]  # of the jumps, by their rows in the wave
        targets = [wave[:0]]
        for rule, firing in zip(instance.rules, moves.firings, strict=True):
            if rule.each and depth > 1:
                firing = firing.take(_is_likely_member(firing, len(wave)))
            sources.append(firing.rows.source)
            targets.append(firing.target)
        reached = np.concatenate(targets)
        new = self._note_new(reached)
        if depth <= FIRST_WAVES or instance.instant is not None or instance.clocks:
            return reached[new]
        farther = self._repeated(wave[np.concatenate(sources)[new]], reached[new])
        return np.vstack([reached[new], farther[self._note_new(farther)]])

    def _repeated(self, sources: Array, targets: Array) -> Array:
        """The states within the ranges that the same jumps would reach if they were repeated."""
        repeats = np.arange(2, REPEATS + 1)[:, None, None]
        states = (sources + repeats * (targets - sources)).reshape(-1, sources.shape[1])
        in_range = np.ones(len(states), bool)
        for column, low, high in zip(states.T, self._instance.low, self._high, strict=True):
            in_range &= (column >= low) & (column <= high)
        return states.compress(in_range, axis=0)

    def _note_new(self, states: Array) -> Array:
        """The rows of the distinct ones that have not been found before. From now on they have."""
        rows = np.flatnonzero(self._in_support.find(states) < 0)
        hashes, first = np.unique((states @ self._factors)[rows], return_index=True)
        place = np.searchsorted(self._seen, hashes)
        is_new = self._seen[place] != hashes
        self._seen = np.insert(self._seen, place[is_new], hashes[is_new])
        return rows[first[is_new]]


def _is_likely_member(firing: Firing, states: int) -> Array:
    """A mask of the jumps of a family that are not rare among those from the same state."""
    likeliest = np.zeros(states)
    np.maximum.at(likeliest, firing.rows.source, firing.rate)
    return firing.rate >= LIKELY_MEMBER * likeliest[firing.rows.source]


def _extrapolated_box(instance: CoreInstance, parts: list[Array], margin: int) -> Array | None:
    """The states of the box that the window would span if its waves went on as the later half of
    these; or None if it would fill too little of that. `parts` has the support, then the waves."""
    half = len(parts) // 2
    earlier = np.concatenate(parts[:half])
    so_far = np.concatenate(parts)
    wanted = len(parts[0]) + margin
    repeats = (wanted - len(so_far)) / (len(so_far) - len(earlier))
    low = so_far.min(axis=0) + repeats * (so_far.min(axis=0) - earlier.min(axis=0))
    high = so_far.max(axis=0) + repeats * (so_far.max(axis=0) - earlier.max(axis=0))
    ends = [math.inf if end is None else end for end in instance.high]
    low = np.maximum(low, instance.low).astype(np.int64)
    sides = np.minimum(high, ends).astype(np.int64) - low + 1
    if BOX_FILLING * math.prod(sides.tolist()) > wanted:
        return None
    return np.indices(sides).reshape(len(sides), -1).T + low


def _reached_within(
    instance: CoreInstance, box: Array, support: Array, cut: TruncationSettings
) -> Array:
    """The states of `box` that `support` leads to within it. Those in which a rule has a fault
    are left out."""
    is_sound = ~Transitions(instance, box, cut, FLOATS).faulty()
    box = box[is_sound]
    chain = connect(instance, box, cut, FLOATS)
    return box[chain.graph.reached(Index(box).find(support))[: len(box)]]
