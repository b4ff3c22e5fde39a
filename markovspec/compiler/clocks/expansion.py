"""A chain with general clocks, as an ordinary one on nodes: a state, and a stage of its clock.

For a phase-type law the stage is the phase. For any other, the rules that run meanwhile are
uniformized at one rate, and the stage counts their events. With N events in the clock's time, the
clock fires in stage m at the rate `rate * P(N = m) / P(N > m)`. Then each sequence of events has
its true probability and takes its true mean time, so the nodes have the stationary distribution,
the hitting probabilities and the mean passage times of the model. Censoring the stages leaves the
chain embedded at the clock's starts.

The last stage stands for all later ones, and keeps the mean of N. For a long tail, two stages
keep its variance too. That is all that the mean level depends on in many queues.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gmpy2
import numpy as np

from markovspec._limits import require
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.transitions import Transitions
from markovspec.errors import ModelError
from markovspec.language.expressions.exact import Number
from markovspec.language.laws import Law
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec_backends import Array, Backend

from .event_counts import counts

MOST_PHASES = 40  # beyond this, counting events takes fewer stages than phases do


@dataclass(frozen=True)
class Stages:
    entry: Array  # the probability of starting in each stage
    fire: Array  # the rate of firing from it
    inner: Graph  # moves between stages
    timed: Array  # False for the stage of an atom at zero, which takes no time
    uniform: Number | None = None  # the rate of the events, if stages count them
    long: bool = False  # do they end before the count's tail is negligible?

    @property
    def following(self) -> Array:
        """The stage after an event."""
        stage = np.arange(len(self.fire))
        return stage if self.uniform is None else np.minimum(stage + 1, len(stage) - 1)


def phase_stages(entry: list[Any], moves: list[tuple[int, int, Any]], backend: Backend) -> Stages:
    """Stages from the entry probabilities and the moves of `Law.phases`."""
    order = len(entry) - 1
    size = order + bool(entry[-1])
    source, target = (np.array([move[i] for move in moves], dtype=np.int64) for i in (0, 1))
    graph = Graph(size, source, target, backend.array([move[2] for move in moves]))
    ends = graph.only(target == order)
    fire = backend.sum_by(ends.source, ends.rate, size)
    fire[order:] = backend.one
    return Stages(
        backend.array(entry[:size]), fire, graph.only(target < order), np.arange(size) < order
    )


def erlang_stages(order: int, mean: Number, backend: Backend) -> Stages:
    if not mean:
        return phase_stages([1], [], backend)
    return phase_stages(
        [1] + [0] * order, [(i, i + 1, order / mean) for i in range(order)], backend
    )


def _counting_stages(law: Law, rate: Number, cut: TruncationSettings, backend: Backend) -> Stages:
    if not backend.eps:
        raise ModelError(f"a {law.kind} clock has no rational answer.\nPass digits=50 instead.")
    # However the count is cut, the bulk of its law must lie before the cut.
    typical = rate * law.mean() if law.mean() < math.inf else 0
    require("phases", 4 * typical, "Counting the events during this clock")
    most = cut.most + int(typical * cut.most / 64)
    found = counts(law, rate, cut.negligible, most, math.ceil(-backend.log2(backend.eps)) + 4)
    hazards = [mass / tail for mass, tail in zip(found.masses, found.tails, strict=True)]
    # If the mean is infinite none can be kept, and the last stage fires as the one before it.
    left = found.rest / (found.tails or [1])[-1]  # the mean number of later events
    last = [1 / left or hazards[-1]]
    if (
        found.pairs is not None
        and 0 < (more := found.pairs / found.rest) < math.inf
        and left < more + 1
    ):
        last = [(more + 1) / left - 1, 1 / more]
    fire = backend.array([*hazards, *last]) * rate
    if backend.bounded_range:
        fire[:-1] = np.maximum(fire[:-1], 1e-250)  # so that the rarest outcome stays possible
    entry, none = backend.zeros(len(fire)), np.zeros(0, dtype=np.int64)
    entry[0] = backend.one
    inner = Graph(len(fire), none, none, backend.zeros(0))
    return Stages(entry, fire, inner, np.ones(len(fire), dtype=bool), rate, found.pairs is not None)


def running(chain: Chain) -> Array:
    """For each state, the number of the rule whose clock runs there, or -1."""
    instance, clock = chain.instance, np.full(len(chain.states), -1)
    for number in instance.clocks:
        clock[chain.graph.source[chain.rule == number]] = number
    if instance.clocks and not chain.is_whole:
        firings = Transitions(
            instance, chain.states[chain.inside :], TruncationSettings(sketch=1), FLOATS
        ).firings
        for number in instance.clocks:
            clock[chain.inside + firings[number].rows.source] = number
    return clock


def _event_rates(chain: Chain, backend: Backend) -> Array:
    events = chain.graph.only(~np.isin(chain.rule, chain.instance.clocks))
    return backend.sum_by(events.source, events.rate, chain.graph.size)


def choose_stages(
    chains: Sequence[Chain], cut: TruncationSettings, backend: Backend, *, phases: bool = False
) -> dict[int, Stages]:
    """The stages of each clock, fit for all `chains`. With `phases`, only phase types will do."""
    instance, chosen = chains[0].instance, {}
    for number in instance.clocks:
        rule = instance.rules[number]
        law, rate = rule.after, backend.zero
        with instance.declared.at(f'rule "{rule.name}"'):
            if law.order is not None and (phases or law.order <= MOST_PHASES or not backend.eps):
                require("phases", law.order, "The law")
                entry, moves = law.phases()
                chosen[number] = phase_stages(entry, moves, backend)
                continue
            if phases and law.mean() != 0:
                raise ModelError(
                    f"a generator and distributions in time are not supported for a {law.kind} "
                    "clock, only for exponential, erlang, hyperexponential and phase_type ones.\n"
                    "Use one of those, or simulate. Stationary results, maximum levels, and the "
                    "probability and the mean of a first passage work for every law."
                )
            for chain in chains:
                sources = chain.graph.source[chain.rule == number]
                rate = max(rate, _event_rates(chain, backend)[sources].max(initial=backend.zero))
            if (rate and law.mean()) or law.mean() == math.inf:
                chosen[number] = _counting_stages(law, rate or backend.one, cut, backend)
            else:
                chosen[number] = erlang_stages(1, gmpy2.mpq(1) * law.mean(), backend)
    return chosen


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
    counted: bool = False  # do stages count events, so that they are cut somewhere?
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
        return self.counted or bool(self.chain.lossy.any())

    @property
    def endless(self) -> Array:
        """For each node: is it the last stage of a clock whose mean is infinite?"""
        instance = self.chain.instance
        slow = [n for n in instance.clocks if instance.rules[n].after.mean() == math.inf]
        states = self.chain.graph.source[np.isin(self.chain.rule, slow)]
        return np.isin(np.arange(self.graph.size), self.first[states + 1] - 1)

    def stalled(self, stops: Array) -> Array:
        """The nodes from which only such a clock leads on, or to one of the nodes in `stops`."""
        fires = np.isin(self.inherited(self.chain.rule, -1), self.chain.instance.clocks)
        return ~self.graph.only(~fires).reached(
            np.flatnonzero(stops | ~self.endless), backward=True
        )

    def points(self) -> Array:
        states = self.chain.states[self.state]
        return np.column_stack([states, self.stage]) if self.chain.instance.clocks else states

    def inherited(self, values: Array, default: Any = 0) -> Array:
        """For each edge, the value of the chain's edge that it comes from."""
        if self.graph is self.chain.graph:
            return values
        return np.append(values, np.array([default], dtype=values.dtype))[self.origin]


def keeps_clock(chain: Chain, clock: Array) -> Array:
    """For each edge: does the clock of its source run on?"""
    instance, graph = chain.instance, chain.graph
    own = clock[graph.source]
    keeps = (own >= 0) & (own == clock[graph.target]) & (own != chain.rule)
    for number, rule in enumerate(instance.rules):
        for name in rule.restart:
            keeps &= (chain.rule != number) | (own != instance.rule_number(name))
    return keeps


def expand(chain: Chain, stages: Mapping[int, Stages], backend: Backend) -> StageExpandedChain:
    graph, size = chain.graph, chain.graph.size
    if not stages:
        every, edges = np.arange(size + 1), np.arange(len(graph.rate))
        return StageExpandedChain(
            chain, graph, every[:-1], every, edges, np.ones(size, bool), backend.ones(size)
        )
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
    keeps, events = keeps_clock(chain, clock), _event_rates(chain, backend)
    free = np.flatnonzero(clock[graph.source] < 0)
    # Edges as (source node, chain edge, rate): those that keep the clock have their target too.
    fresh = [(first[graph.source[free]], free, graph.rate[free])]
    direct: list[tuple[Array, ...]] = []
    for number, own in stages.items():
        mine, here = clock[graph.source] == number, clock[state] == number
        timed[here], entry[here] = own.timed[stage[here]], own.entry[stage[here]]
        fires, active = np.flatnonzero(mine & (chain.rule == number)), np.flatnonzero(own.fire)
        weight = (
            graph.rate[fires]
            / backend.sum_by(graph.source[fires], graph.rate[fires], size)[graph.source[fires]]
        )
        edge, at = _pairs(fires, active)
        fresh.append(
            (first[graph.source[edge]] + at, edge, np.outer(weight, own.fire[active]).ravel())
        )
        edge, at = _pairs(
            np.flatnonzero(mine & (chain.rule != number) & ~keeps), np.flatnonzero(own.timed)
        )
        fresh.append((first[graph.source[edge]] + at, edge, graph.rate[edge]))
        edge, at = _pairs(np.flatnonzero(mine & keeps), np.flatnonzero(own.timed))
        onward = first[graph.target[edge]] + own.following[at]
        direct.append((first[graph.source[edge]] + at, onward, graph.rate[edge], edge))
        states = np.flatnonzero(clock[: chain.inside] == number)
        direct.append(_stage_changes(own, first[states], events[states], backend))
    source, edge, rate = map(np.concatenate, zip(*fresh, strict=True))
    entries = np.flatnonzero(entry)
    ways = np.bincount(state[entries], minlength=size)
    owner, way = runs(ways[graph.target[edge]])
    target = entries[(np.cumsum(ways) - ways)[graph.target[edge[owner]]] + way]
    direct.append((source[owner], target, rate[owner] * entry[target], edge[owner]))
    source, target, rate, origin = map(np.concatenate, zip(*direct, strict=True))
    counted = any(own.uniform is not None for own in stages.values())
    return StageExpandedChain(
        chain,
        Graph(len(state), source, target, rate),
        state,
        first,
        origin,
        timed,
        entry,
        counted,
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
