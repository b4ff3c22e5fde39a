"""A chain with clocks as an ordinary one, on nodes: a state, and a stage of each of its clocks.

This is the method of supplementary variables, with a discrete variable. Censoring the stages
leaves the chain embedded at the clocks' starts.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import Chain, closed_class
from markovspec.errors import UnstableError
from markovspec.language.laws.base import Phases
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.support.limits import require
from markovspec_backends import Array, Backend

from .actions import clock_table, resets
from .stages import Stages, choose_stages, event_rates, phase_stages

STAGE, TICK = -1, -2  # a mere change of stage: by an idle event or a phase, or by a tick


@dataclass(frozen=True)
class StageExpandedChain:
    """The nodes of a state are consecutive, from `first[state]` on."""

    chain: Chain
    graph: Graph
    state: Array  # of each node
    first: Array
    origin: Array  # of each edge: the chain's edge, or else STAGE or TICK
    timed: Array  # of each node
    entry: Array  # of each node: its probability when its state is entered with a fresh clock
    approximate: bool = False  # do the stages depend on the truncation settings?
    long_clock: bool = False
    endless: Array | None = None  # of each node: is a clock of infinite mean in its last stage?
    counts: Array | None = None  # of each node: does an event lead on to the next node?

    @property
    def inside(self) -> int:
        return int(self.first[self.chain.inside])

    @property
    def stage(self) -> Array:
        return np.arange(self.graph.size) - self.first[self.state]

    @property
    def rough(self) -> bool:
        """Does anything here depend on the cut?"""
        return self.approximate or bool(self.chain.lossy.any())

    def stalled(self, stops: Array) -> Array:
        """The nodes from which only a clock of infinite mean leads on, or to one of `stops`."""
        if self.endless is None:
            return np.zeros(self.graph.size, dtype=bool)
        chain = self.chain
        slow = [clock.rule for clock in chain.instance.clocks if clock.law.mean() == math.inf]
        return ~self.graph.only(~self.inherited(np.isin(chain.rule, slow))).reached(
            np.flatnonzero(stops | ~self.endless), backward=True
        )

    @functools.cached_property
    def _firings(self) -> Graph:
        return self.graph.only(self.inherited(self.chain.fires))

    def by_state(self, weights: Array, backend: Backend) -> tuple[Array, Array | None]:
        """From weights of nodes, along the last axis: each state's time and its clock's firings.

        Where no time passes, and everywhere in discrete time, its visits stand for the firings.
        """
        declared, timed = self.chain.instance.model, self.timed[: self.inside]
        if self.graph is self.chain.graph:
            if declared.instant is None:
                return weights, None
            return weights * timed, weights if declared.slotted else weights * ~timed
        fire = backend.sum_by(self._firings.source, self._firings.rate, self.inside)
        fire[self.chain.instant[self.state[: self.inside]]] = backend.one
        first = self.first[: self.chain.inside]
        time = np.add.reduceat(weights if timed.all() else weights * timed, first, axis=-1)
        return time, np.add.reduceat(weights * fire, first, axis=-1)

    def recurrent(self, graph: Graph) -> Array:
        """A mask of the closed class of `graph`, whose first nodes are those inside here."""
        inside, chain = self.inside, self.chain
        state = np.append(self.state[:inside], np.zeros(graph.size - inside, dtype=np.int64))
        kept = closed_class(chain, graph, state)
        if self.approximate and self.endless is not None:
            stalled = self.stalled(np.zeros(self.graph.size, dtype=bool))[:inside] & kept[:inside]
            for node in np.flatnonzero(stalled)[:1]:
                raise UnstableError(
                    f"In state {chain.instance.spell(chain.states[state[node]])} the model waits "
                    "for a clock whose mean is infinite, so there is no stationary distribution."
                )
        return kept

    def points(self) -> Array:
        states = self.chain.states[self.state]
        return np.column_stack([states, self.stage]) if self.chain.instance.clocks else states

    def inherited(self, values: Array, default: Any = 0) -> Array:
        """For each edge, the value of the chain's edge that it comes from."""
        if self.graph is self.chain.graph:
            return values
        return np.append(values, np.array([default] * 2, dtype=values.dtype))[self.origin]


class _StageList:
    """The stages of all clocks in one list. Each array by clock ends with an entry for the number
    -1, which stands for no clock and has one stage."""

    def __init__(self, stages: Mapping[int, Stages], count: int, backend: Backend) -> None:
        none = phase_stages(Phases([1, 0], []), backend)
        every = [stages.get(number, none) for number in range(count)] + [none]
        self.width = np.array([len(own.fire) for own in every])
        self.first = np.cumsum(self.width) - self.width
        self.entry, self.fire, self.timed, self.following = (
            np.concatenate([getattr(own, name) for own in every])
            for name in ("entry", "fire", "timed", "following")
        )

    def each(self, clock: Array, wanted: Array) -> tuple[Array, Array]:
        """Pairs of a place in `clock`, and one of that clock's stages in the mask `wanted`."""
        ways = np.add.reduceat(wanted.astype(np.int64), self.first)
        owner, way = runs(ways[clock])
        own = clock[owner]
        return owner, np.flatnonzero(wanted)[(np.cumsum(ways) - ways)[own] + way] - self.first[own]


def expand(chain: Chain, stages: Mapping[int, Stages], backend: Backend) -> StageExpandedChain:
    """The nodes of a state are numbered by the stages of its clocks, the running one fastest."""
    graph, size, instance = chain.graph, chain.graph.size, chain.instance
    if not stages:
        timed = np.ones(size, bool) if instance.model.instant is None else ~chain.instant
        every, edges = np.arange(size + 1), np.arange(len(graph.rate))
        return StageExpandedChain(chain, graph, every[:-1], every, edges, timed, backend.ones(size))
    clocks, listed = clock_table(chain), _StageList(stages, len(instance.rules), backend)
    widths, what = listed.width[clocks], "The chain with the stages of its clocks"
    width = widths.prod(axis=1, dtype=float)
    require("states", width.sum(), what)
    require(
        "memory", (width[graph.source].sum() + width.sum()) * (150 + 4 * backend.itemsize), what
    )
    strides, width = np.cumprod(widths, axis=1) // widths, width.astype(np.int64)
    first, (state, number) = np.append(0, np.cumsum(width)), runs(width)
    stage = number[:, None] // strides[state] % widths[state]  # of each node and each of its clocks
    place = listed.first[clocks[state]] + stage
    parts = [
        _jumps(chain, clocks, listed, strides, first, stage, fires, backend)
        for fires in (False, True)
    ]
    events, inside = event_rates(chain, backend), first[chain.inside]
    bases = np.flatnonzero(stage[:inside, 0] == 0)
    for rule, own in stages.items():
        nodes = bases[clocks[state[bases], 0] == rule]
        parts += _stage_changes(own, nodes, events[state[nodes]], backend)
    source, target, rate, origin = map(np.concatenate, zip(*parts, strict=True))
    slow = [clock.rule for clock in instance.clocks if clock.law.mean() == math.inf]
    return StageExpandedChain(
        chain,
        Graph(len(state), source, target, rate),
        state,
        first,
        origin,
        listed.timed[place[:, 0]] & ~chain.instant[state],
        listed.entry[place].prod(axis=1),
        any(own.approximate for own in stages.values()),
        any(own.long for own in stages.values()),
        np.isin(place, (listed.first + listed.width - 1)[slow]).sum(axis=1) > 0 if slow else None,
        listed.following[place[:, 0]] > stage[:, 0],
    )


def _jumps(
    chain: Chain,
    clocks: Array,
    listed: _StageList,
    strides: Array,
    first: Array,
    stage: Array,
    fires: bool,
    backend: Backend,
) -> tuple[Array, ...]:
    """The firings of clocks, or else the other jumps: source and target nodes, rates and edges."""
    graph, columns = chain.graph, range(clocks.shape[1])
    edges, rates = np.flatnonzero((chain.fires == fires) & (chain.holds < 0)), graph.rate
    owner, at = listed.each(
        clocks[graph.source[edges], 0], listed.fire != 0 if fires else listed.timed
    )
    edge = edges[owner]
    state, rate = graph.source[edge], rates[edge]
    if fires:
        total = backend.sum_by(graph.source[edges], rates[edges], graph.size)
        rate = rate / total[state] * listed.fire[listed.first[clocks[state, 0]] + at]
    source = first[state] + at
    if len(columns) > 1:  # once for each stage of the paused clocks
        owner, held = runs((np.diff(first) // strides[:, 1])[state])
        source, edge, rate = (
            source[owner] + held * strides[state[owner], 1],
            edge[owner],
            rate[owner],
        )
    target = first[graph.target[edge]]
    for column in columns:
        clock, stride = clocks[graph.target, column], strides[graph.target, column]
        same = (clocks[graph.source] == clock[:, None]) & ~resets(chain, clock)[:, None]
        kept = np.flatnonzero((same.any(axis=1) & (clock >= 0))[edge])
        own, before = edge[kept], same.argmax(axis=1)[edge[kept]]
        age = stage[source[kept], before]
        age = np.where(before == 0, listed.following[listed.first[clock[own]] + age], age)
        target[kept] += age * stride[own]
        fresh = clock[edge]
        fresh[kept] = -1
        if (listed.entry[listed.first] != 1).any():
            owner, at = listed.each(fresh, listed.entry != 0)
            source, edge = source[owner], edge[owner]
            rate = rate[owner] * listed.entry[listed.first[fresh[owner]] + at]
            target = target[owner] + at * stride[edge]
    return source, target, rate, edge


def _pairs(left: Array, right: Array) -> tuple[Array, Array]:
    return np.repeat(left, len(right)), np.tile(right, len(left))


def _stage_changes(
    own: Stages, first: Array, events: Array, backend: Backend
) -> list[tuple[Array, ...]]:
    """The edges within the states whose first nodes are `first`."""
    base, move = _pairs(first, np.arange(len(own.inner.rate)))
    inner, steps = own.inner.only(move), np.flatnonzero(own.timed[:-1])
    parts = [(base + inner.source, base + inner.target, inner.rate, STAGE)]
    if own.uniform is not None:
        idle = own.uniform - events  # the rate of the events that change nothing
        which, at = _pairs(np.flatnonzero(idle > 8 * backend.eps * own.uniform), steps)
        parts.append((first[which] + at, first[which] + at + 1, idle[which], STAGE))
    if own.ticks:
        base, at = _pairs(first, steps)
        parts.append((base + at, base + at + 1, backend.ones(len(at)) * own.ticks, TICK))
    return [(*edges, np.full(len(edges[0]), origin)) for *edges, origin in parts]


def expand_stages(chain: Chain, cut: TruncationSettings, backend: Backend) -> StageExpandedChain:
    return expand(chain, choose_stages([chain], cut, backend), backend)
