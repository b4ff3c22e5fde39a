"""A chain with clocks as an ordinary one, on nodes: a state, and a stage of its clock.

This is the method of supplementary variables, with a discrete variable. Censoring the stages
leaves the chain embedded at the clocks' starts.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovspec._limits import require
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import Chain, closed_class
from markovspec.errors import UnstableError
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec_backends import Array, Backend

from .actions import DROP, FIRE, KEEP, NO_CLOCK, clock_actions, running
from .stages import Stages, choose_stages, event_rates


@dataclass(frozen=True)
class StageExpandedChain:
    """The nodes of a state are consecutive, from `first[state]` on."""

    chain: Chain
    graph: Graph
    state: Array  # of each node
    first: Array
    origin: Array  # of each edge: the chain's edge, or -1 for a mere change of stage
    timed: Array  # of each node
    entry: Array  # of each node: its probability when its state is entered with a fresh clock
    approximate: bool = False  # do the stages depend on the truncation settings?
    long_clock: bool = False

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

    @property
    def endless(self) -> Array:
        """For each node: is it the last stage of a clock whose mean is infinite?"""
        slow = [clock.rule for clock in self.chain.instance.clocks if clock.law.mean() == math.inf]
        states = self.chain.graph.source[np.isin(self.chain.rule, slow)]
        return np.isin(np.arange(self.graph.size), self.first[states + 1] - 1)

    def stalled(self, stops: Array) -> Array:
        """The nodes from which only such a clock leads on, or to one of the nodes in `stops`."""
        return ~self.graph.only(~self.inherited(self.chain.fires)).reached(
            np.flatnonzero(stops | ~self.endless), backward=True
        )

    @functools.cached_property
    def _firings(self) -> Graph:
        return self.graph.only(self.inherited(self.chain.fires))

    def by_state(self, weights: Array, backend: Backend) -> tuple[Array, Array | None]:
        """From weights of nodes, along the last axis: each state's time and its clock's firings."""
        if self.graph is self.chain.graph:
            return (weights if self.timed.all() else weights * self.timed[: self.inside]), None
        fire = backend.sum_by(self._firings.source, self._firings.rate, self.inside)
        first, timed = self.first[: self.chain.inside], self.timed[: self.inside]
        time = np.add.reduceat(weights if timed.all() else weights * timed, first, axis=-1)
        return time, np.add.reduceat(weights * fire, first, axis=-1)

    def recurrent(self, graph: Graph) -> Array:
        """A mask of the closed class of `graph`, whose first nodes are those inside here."""
        inside, chain = self.inside, self.chain
        state = np.append(self.state[:inside], np.zeros(graph.size - inside, dtype=np.int64))
        kept = closed_class(chain, graph, state)
        if self.approximate and self.endless.any():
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
        return np.append(values, np.array([default], dtype=values.dtype))[self.origin]


def expand(chain: Chain, stages: Mapping[int, Stages], backend: Backend) -> StageExpandedChain:
    graph, size = chain.graph, chain.graph.size
    if not stages:
        timed = np.ones(size, bool) if chain.instance.declared.instant is None else ~chain.instant
        every, edges = np.arange(size + 1), np.arange(len(graph.rate))
        return StageExpandedChain(chain, graph, every[:-1], every, edges, timed, backend.ones(size))
    clock, width = running(chain), np.ones(size, dtype=np.int64)
    for number, own in stages.items():
        width[clock == number] = len(own.fire)
    total = float(width[graph.source].sum() + width.sum())
    require("states", width.sum(), "The chain with the stages of its clocks")
    require(
        "memory", total * (150 + 4 * backend.itemsize), "The chain with the stages of its clocks"
    )
    first, (state, stage) = np.append(0, np.cumsum(width)), runs(width)
    timed, entry = np.ones(len(state), dtype=bool), backend.ones(len(state))
    action, events = clock_actions(chain, clock), event_rates(chain, backend)
    free = np.flatnonzero(action == NO_CLOCK)
    # Edges as (source node, chain edge, rate): those that keep the clock have their target too.
    fresh = [(first[graph.source[free]], free, graph.rate[free])]
    direct: list[tuple[Array, ...]] = []
    for number, own in stages.items():
        own_edges, here = clock[graph.source] == number, clock[state] == number
        mine, paused = (
            own_edges & ~chain.instant[graph.source],
            own_edges & chain.instant[graph.source],
        )
        timed[here], entry[here] = own.timed[stage[here]], own.entry[stage[here]]
        fires, active = np.flatnonzero(mine & (action == FIRE)), np.flatnonzero(own.fire)
        weight = (
            graph.rate[fires]
            / backend.sum_by(graph.source[fires], graph.rate[fires], size)[graph.source[fires]]
        )
        edge, at = _pairs(fires, active)
        fresh.append(
            (first[graph.source[edge]] + at, edge, np.outer(weight, own.fire[active]).ravel())
        )
        edge, at = _pairs(np.flatnonzero(mine & (action == DROP)), np.flatnonzero(own.timed))
        fresh.append((first[graph.source[edge]] + at, edge, graph.rate[edge]))
        edge, at = _pairs(np.flatnonzero(mine & (action == KEEP)), np.flatnonzero(own.timed))
        onward = first[graph.target[edge]] + own.following[at]
        direct.append((first[graph.source[edge]] + at, onward, graph.rate[edge], edge))
        edge, at = _pairs(np.flatnonzero(paused & (action == DROP)), np.arange(len(own.fire)))
        fresh.append((first[graph.source[edge]] + at, edge, graph.rate[edge]))
        edge, at = _pairs(np.flatnonzero(paused & (action == KEEP)), np.arange(len(own.fire)))
        ends = first[graph.source[edge]] + at, first[graph.target[edge]] + at
        direct.append((*ends, graph.rate[edge], edge))
        states = np.flatnonzero(((clock == number) & ~chain.instant)[: chain.inside])
        direct.append(_stage_changes(own, first[states], events[states], backend))
    source, edge, rate = map(np.concatenate, zip(*fresh, strict=True))
    entries = np.flatnonzero(entry)
    ways = np.bincount(state[entries], minlength=size)
    owner, way = runs(ways[graph.target[edge]])
    target = entries[(np.cumsum(ways) - ways)[graph.target[edge[owner]]] + way]
    direct.append((source[owner], target, rate[owner] * entry[target], edge[owner]))
    source, target, rate, origin = map(np.concatenate, zip(*direct, strict=True))
    approximate = any(own.approximate for own in stages.values())
    return StageExpandedChain(
        chain,
        Graph(len(state), source, target, rate),
        state,
        first,
        origin,
        timed & ~chain.instant[state],
        entry,
        approximate,
        any(own.long for own in stages.values()),
    )


def _pairs(left: Array, right: Array) -> tuple[Array, Array]:
    return np.repeat(left, len(right)), np.tile(right, len(left))


def _stage_changes(own: Stages, first: Array, events: Array, backend: Backend) -> tuple[Array, ...]:
    """The edges within the states whose first nodes are `first`."""
    if own.uniform is None:
        base, move = _pairs(first, np.arange(len(own.inner.rate)))
        edges = base + own.inner.source[move], base + own.inner.target[move], own.inner.rate[move]
    else:
        idle = own.uniform - events  # the rate of the events that change nothing
        which, at = _pairs(
            np.flatnonzero(idle > 8 * backend.eps * own.uniform), np.arange(len(own.fire) - 1)
        )
        edges = first[which] + at, first[which] + at + 1, idle[which]
    return *edges, np.full(len(edges[0]), -1)


def expand_stages(
    chain: Chain, cut: TruncationSettings, backend: Backend, *, phases: bool = False
) -> StageExpandedChain:
    return expand(chain, choose_stages([chain], cut, backend, phases=phases), backend)
