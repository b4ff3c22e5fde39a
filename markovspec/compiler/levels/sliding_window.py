"""The states around those that hold a distribution's mass, for a window that moves with it.

The *support* is the set of states whose probability is not negligible. The window is the support
with a *margin*: the states that a few more jumps lead to. They are found breadth first, one *wave*
of new states for each jump, so the cost follows the support and not the box around it.

A wave costs as much as some hundred states, however few it has. A long margin along a line of
states would need thousands of waves. So if the first waves show that the window nearly fills a box,
that box is written out at once.

Nothing here needs to be complete: a path that jumps to a state which was left out is lost, and is
counted in the error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.expansion import StageExpandedChain
from markovspec.compiler.clocks.stages import Stages
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.index import Index, unique_states
from markovspec.compiler.states.search import connect
from markovspec.compiler.states.transitions import Firing, Transitions
from markovspec.core.model import CoreInstance
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import require
from markovspec_backends import Array, Backend

from .initial import Initial

FIRST_WAVES = 12  # that every margin has, and that show how it grows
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
    instance: CoreInstance, support: Array, margin: int, cut: TruncationSettings, backend: Backend
) -> Chain:
    """The chain on the distinct states of `support`, and about `margin` more that they lead to."""
    parts = [support]
    count = 0
    for depth, wave in enumerate(_waves(instance, support, len(support) + margin, cut), 1):
        parts.append(wave)
        count += len(wave)
        if depth >= FIRST_WAVES and count >= margin:
            break
        if depth == FIRST_WAVES and len(wave) < NARROW_WAVE:
            box = _extrapolated_box(instance, parts, margin)
            if box is not None:
                parts.append(_reached_within(instance, box, support, cut))
                break
    return connect(instance, unique_states(np.concatenate(parts))[0], cut, backend)


def _waves(
    instance: CoreInstance, support: Array, size: int, cut: TruncationSettings
) -> Iterator[Array]:
    """The states that are first reached from `support` by one jump, by two jumps, and so on.

    If a window of this `size` would not fit, that is refused first.
    """
    # States are told apart by a hash. Two that shared one would only cost the window a state.
    factors = np.random.default_rng(0).integers(2**62, size=support.shape[1]) | 1
    in_support = Index(support)
    seen = np.array([np.iinfo(np.int64).max])  # sorted, with an end that no search passes
    wave = support
    while True:
        moves = Transitions(instance, wave, cut, FLOATS)
        moves.check()
        jumps = sum(len(firing.rate) for firing in moves.firings) / len(wave)  # of each state
        require("memory", jumps * size * BYTES_AN_EDGE, "The chain on the states that hold mass")
        if jumps > MOST_JUMPS:
            raise Unsuitable("the jumps are too many for a moving window")
        by_rule = [wave[:0]]
        for rule, firing in zip(instance.rules, moves.firings, strict=True):
            is_followed: slice | Array = slice(None)
            if rule.each and wave is not support:
                is_followed = _is_likely_member(firing, len(wave))
            by_rule.append(firing.target[is_followed])
        targets = np.concatenate(by_rule)
        targets = targets[in_support.find(targets) < 0]
        hashes, first = np.unique(targets @ factors, return_index=True)
        place = np.searchsorted(seen, hashes)
        is_new = seen[place] != hashes
        if not is_new.any():
            return
        seen = np.insert(seen, place[is_new], hashes[is_new])
        wave = targets[first[is_new]]
        yield wave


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
    are left out: if the mass ever comes near to one, the first waves raise its error."""
    is_sound = ~Transitions(instance, box, cut, FLOATS).faulty()
    box = box[is_sound]
    chain = connect(instance, box, cut, FLOATS)
    return box[chain.graph.reached(Index(box).find(support))[: len(box)]]
