"""A chain with general clocks, expanded into an ordinary Markov chain.

This is the method of supplementary variables, with a discrete variable: each clock has *stages*.
For a phase-type law they are its phases. For any other they count the events that have happened
since the clock started, and the clock fires in each stage at the hazard rate of that count. A
*node* is a state together with a stage of each clock that runs or is paused in it. The edges are:

- the firings of the running clock, at its stage's rate of firing times the outcome's weight;
- the other jumps. A clock that goes on keeps its stage, or counts the jump; one that starts draws
  its stage from its entry probabilities;
- changes of stage within a state.

Censoring the stages leaves the chain that is embedded at the clocks' starts.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.states.chain import Chain, closed_class
from markovspec.errors import UnstableError
from markovspec.language.laws import Phases
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, Number

from .actions import clock_table, resets
from .stages import Stages, choose_stages, event_rates, phase_stages

# The origin of an edge that only changes a stage.
STAGE = -1  # a change of phase, or an event of the uniformization that changes nothing
TICK = -2  # an event of an independent Poisson process, by which time is followed
_BYTES_AN_EDGE = 150  # of index arrays, at the peak of the expansion


@dataclass(frozen=True)
class StageExpandedChain:
    """The chain `graph` on the nodes of `chain`. Those of a state begin at `first[state]`."""

    chain: Chain
    graph: Graph
    state: Array  # of each node
    first: Array
    origin: Array  # of each edge: the number of the chain's edge, or else STAGE or TICK
    timed: Array  # of each node: does time pass in it?
    entry: Array  # of each node: its probability when its state is entered with fresh clocks
    approximate: bool = False  # do the stages depend on the truncation settings?
    long_clock: bool = False  # do some end before the tail of their law is negligible?
    endless: Array | None = None  # of each node: is a clock of infinite mean in its last stage?
    counts: Array | None = None  # of each node: does an event lead on to the next node?

    @property
    def inside(self) -> int:
        """The number of nodes whose states are inside the truncation. They come first."""
        return int(self.first[self.chain.inside])

    @property
    def stage(self) -> Array:
        """The number of each node among those of its state."""
        return np.arange(self.graph.size) - self.first[self.state]

    @property
    def rough(self) -> bool:
        """Were the stages of a clock or a batch law cut, so that finer settings would differ?"""
        return self.approximate or bool(self.chain.lossy.any())

    def stalled(self, stops: Array) -> Array:
        """A mask of the nodes that wait for a clock of infinite mean.

        From such a node, nothing but that clock's firing leads out of its last stage, or to a node
        in the mask `stops`.
        """
        if self.endless is None:
            return np.zeros(self.graph.size, dtype=bool)
        is_slow_firing = self.inherited(np.isin(self.chain.rule, _without_mean(self.chain)))
        ways_out = np.flatnonzero(stops | ~self.endless)
        return ~self.graph.only(~is_slow_firing).reached(ways_out, backward=True)

    @functools.cached_property
    def _firings(self) -> Graph:
        return self.graph.only(self.inherited(self.chain.fires))

    def by_state(self, weights: Array, backend: Backend) -> tuple[Array, Array | None]:
        """From the weights of the nodes, along the last axis, two weights of each state.

        The first is the time spent in it. The second is the rate at which its clock fires, or None
        in a plain Markov chain. For a state in which no time passes, and for all states in discrete
        time, the second is the rate of visits instead.
        """
        instance = self.chain.instance
        timed = self.timed[: self.inside]
        if self.graph is self.chain.graph:  # there are no clocks
            if instance.model.instant is None:
                return weights, None
            return weights * timed, weights if instance.time.is_discrete else weights * ~timed
        firing_rate = backend.sum_by(self._firings.source, self._firings.rate, self.inside)
        firing_rate[self.chain.instant[self.state[: self.inside]]] = backend.one
        first = self.first[: self.chain.inside]
        time = np.add.reduceat(weights if timed.all() else weights * timed, first, axis=-1)
        return time, np.add.reduceat(weights * firing_rate, first, axis=-1)

    def recurrent(self, graph: Graph) -> Array:
        """A mask of the one closed class of `graph`, whose first nodes are those inside here."""
        inside = self.inside
        state = np.append(self.state[:inside], np.zeros(graph.size - inside, dtype=np.int64))
        closed = closed_class(self.chain, graph, state)
        if self.approximate and self.endless is not None:
            stalled = self.stalled(np.zeros(self.graph.size, dtype=bool))[:inside] & closed[:inside]
            if stalled.any():
                where = self.chain.instance.spell(self.chain.states[state[np.argmax(stalled)]])
                raise UnstableError(
                    f"In state {where} the model waits for a clock whose mean is infinite, so "
                    "there is no stationary distribution."
                )
        return closed

    def points(self) -> Array:
        """Coordinates of each node: its state, and its stage if there are clocks."""
        if not self.chain.instance.clocks:
            return self.chain.states
        return np.column_stack([self.chain.states[self.state], self.stage])

    def inherited(self, values: Array, default: Number = 0) -> Array:
        """For each edge, the value of the chain's edge that it comes from; else `default`."""
        if self.graph is self.chain.graph:
            return values
        # STAGE and TICK are negative, and so pick the two entries that are appended.
        return np.append(values, np.array([default] * 2, dtype=values.dtype))[self.origin]


def expand_stages(chain: Chain, cut: TruncationSettings, backend: Backend) -> StageExpandedChain:
    """The chain on nodes, with stages that are chosen for it."""
    return expand(chain, choose_stages([chain], cut, backend), backend)


def expand(chain: Chain, stages: Mapping[int, Stages], backend: Backend) -> StageExpandedChain:
    """The chain on nodes, given the stages of each clock by the number of its rule."""
    if stages:
        return _Expansion(chain, stages, backend).result()
    size = chain.graph.size
    numbers = np.arange(size + 1)
    edges = np.arange(len(chain.graph.rate))
    return StageExpandedChain(
        chain, chain.graph, numbers[:-1], numbers, edges, ~chain.instant, backend.ones(size)
    )


def _without_mean(chain: Chain) -> list[int]:
    """The rules whose clocks have an infinite mean."""
    return [clock.rule for clock in chain.instance.clocks if clock.law.mean() == math.inf]


class _Edges(NamedTuple):
    source: Array
    target: Array
    rate: Array
    origin: Array


class _AllStages:
    """The stages of all clocks in one list. Those of a clock begin at `first[clock]`.

    A rule without a clock has one stage, and so has the clock -1, which stands for none.
    """

    def __init__(self, stages: Mapping[int, Stages], rule_count: int, backend: Backend) -> None:
        no_clock = phase_stages(Phases([1, 0], []), backend)
        by_clock = [stages.get(rule, no_clock) for rule in range(rule_count)] + [no_clock]
        self.count = np.array([len(clock.fire) for clock in by_clock])
        self.first = np.cumsum(self.count) - self.count
        self.entry = np.concatenate([clock.entry for clock in by_clock])
        self.fire = np.concatenate([clock.fire for clock in by_clock])
        self.timed = np.concatenate([clock.timed for clock in by_clock])
        self.following = np.concatenate([clock.following for clock in by_clock])

    def pairs(self, clocks: Array, wanted: Array) -> tuple[Array, Array]:
        """All pairs of a position in `clocks`, and a stage of that clock in the mask `wanted`."""
        wanted_count = np.add.reduceat(wanted.astype(np.int64), self.first)
        wanted_before = np.cumsum(wanted_count) - wanted_count
        position, rank = runs(wanted_count[clocks])
        clock = clocks[position]
        return position, np.flatnonzero(wanted)[wanted_before[clock] + rank] - self.first[clock]


class _Expansion:
    """Numbers the nodes and lists their edges.

    Each state has a row of clocks: the running one in column 0, and then the paused ones. Its nodes
    are numbered by the stages of those clocks, with column 0 running fastest.
    """

    def __init__(self, chain: Chain, stages: Mapping[int, Stages], backend: Backend) -> None:
        self.chain = chain
        self.stages = stages
        self.backend = backend
        self.clocks = clock_table(chain)
        self.listed = _AllStages(stages, len(chain.instance.rules), backend)
        stage_counts = self.listed.count[self.clocks]
        node_counts = stage_counts.prod(axis=1, dtype=float)
        what = "The chain with the stages of its clocks"
        require("states", node_counts.sum(), what)
        edge_count = node_counts[chain.graph.source].sum() + node_counts.sum()
        require("memory", edge_count * (_BYTES_AN_EDGE + 4 * backend.itemsize), what)
        self.strides = np.cumprod(stage_counts, axis=1) // stage_counts
        self.first = np.append(0, np.cumsum(node_counts.astype(np.int64)))
        self.state, number = runs(node_counts.astype(np.int64))
        # For each node and each column: the stage of that clock.
        self.stage = number[:, None] // self.strides[self.state] % stage_counts[self.state]

    def result(self) -> StageExpandedChain:
        chain = self.chain
        listed = self.listed
        parts = [self._jumps(firings=False), self._jumps(firings=True), *self._stage_changes()]
        source, target, rate, origin = map(np.concatenate, zip(*parts, strict=True))
        in_list = listed.first[self.clocks[self.state]] + self.stage
        endless = None
        if slow := _without_mean(chain):
            last_stages = (listed.first + listed.count - 1)[slow]
            endless = np.isin(in_list, last_stages).sum(axis=1) > 0
        return StageExpandedChain(
            chain,
            Graph(len(self.state), source, target, rate),
            self.state,
            self.first,
            origin,
            timed=listed.timed[in_list[:, 0]] & ~chain.instant[self.state],
            entry=listed.entry[in_list].prod(axis=1),
            approximate=any(clock.approximate for clock in self.stages.values()),
            long_clock=any(clock.long for clock in self.stages.values()),
            endless=endless,
            counts=listed.following[in_list[:, 0]] > self.stage[:, 0],
        )

    def _jumps(self, firings: bool) -> _Edges:
        """The edges between nodes for the firings of clocks, or else for all other jumps."""
        chain = self.chain
        graph = chain.graph
        listed = self.listed
        chosen = np.flatnonzero((chain.fires == firings) & (chain.holds < 0))
        # A jump can happen in each stage that takes time; a firing, in each that can fire.
        possible = listed.fire != 0 if firings else listed.timed
        position, stage = listed.pairs(self.clocks[graph.source[chosen], 0], possible)
        edge = chosen[position]
        state = graph.source[edge]
        rate = graph.rate[edge]
        if firings:  # the weights may miss 1 by a rounding error
            total = self.backend.sum_by(graph.source[chosen], graph.rate[chosen], graph.size)
            rate = rate / total[state] * listed.fire[listed.first[self.clocks[state, 0]] + stage]
        source = self.first[state] + stage
        if self.clocks.shape[1] > 1:  # once for each combination of the paused clocks' stages
            position, paused = runs((np.diff(self.first) // self.strides[:, 1])[state])
            source = source[position] + paused * self.strides[state[position], 1]
            edge = edge[position]
            rate = rate[position]
        edges = _Edges(source, self.first[graph.target[edge]], rate, edge)
        for column in range(self.clocks.shape[1]):
            edges = self._with_target_stage(edges, column)
        return edges

    def _with_target_stage(self, edges: _Edges, column: int) -> _Edges:
        """The edges, with the stage of the clock in this column of their targets set."""
        graph = self.chain.graph
        listed = self.listed
        source, target, rate, edge = edges
        clock = self.clocks[graph.target, column]  # for each edge of the chain
        stride = self.strides[graph.target, column]
        # Where among the source's clocks it is, if it goes on over the jump.
        is_same = self.clocks[graph.source] == clock[:, None]
        is_same &= ~resets(self.chain, clock)[:, None]
        going_on = np.flatnonzero((is_same.any(axis=1) & (clock >= 0))[edge])
        old_column = is_same.argmax(axis=1)[edge[going_on]]
        stage = self.stage[source[going_on], old_column]
        counted = listed.following[listed.first[clock[edge[going_on]]] + stage]
        stage = np.where(old_column == 0, counted, stage)  # a paused clock counts no event
        target[going_on] += stage * stride[edge[going_on]]
        if (listed.entry[listed.first] == 1).all():
            return edges  # every clock starts in its stage 0
        starting = clock[edge]
        starting[going_on] = -1
        position, stage = listed.pairs(starting, listed.entry != 0)
        chance = listed.entry[listed.first[starting[position]] + stage]
        edge = edge[position]
        return _Edges(
            source[position], target[position] + stage * stride[edge], rate[position] * chance, edge
        )

    def _stage_changes(self) -> list[_Edges]:
        """The edges within the states that are inside the truncation."""
        events = event_rates(self.chain, self.backend)
        in_stage_0 = np.flatnonzero(self.stage[: self.first[self.chain.inside], 0] == 0)
        running = self.clocks[self.state[in_stage_0], 0]
        parts = []
        for rule, stages in self.stages.items():
            nodes = in_stage_0[running == rule]
            parts += _changes_of_one_clock(stages, nodes, events[self.state[nodes]], self.backend)
        return parts


def _changes_of_one_clock(
    stages: Stages, bases: Array, events: Array, backend: Backend
) -> list[_Edges]:
    """The changes of a clock's stage. `bases` are the nodes in which it runs in its stage 0, and
    `events` the total rate of the other rules in each."""

    def edges(source: Array, target: Array, rate: Array, origin: int) -> _Edges:
        return _Edges(source, target, rate, np.full(len(source), origin))

    base, move = _all_pairs(bases, np.arange(len(stages.inner.rate)))
    inner = stages.inner.only(move)
    parts = [edges(base + inner.source, base + inner.target, inner.rate, STAGE)]
    counting_stages = np.flatnonzero(stages.timed[:-1])  # the last one stands for all later ones
    if stages.uniform is not None:
        idle = stages.uniform - events  # the rate of the events that change nothing
        has_idle = np.flatnonzero(idle > 8 * backend.eps * stages.uniform)  # above rounding
        position, stage = _all_pairs(has_idle, counting_stages)
        node = bases[position] + stage
        parts.append(edges(node, node + 1, idle[position], STAGE))
    if stages.ticks:
        base, stage = _all_pairs(bases, counting_stages)
        rate = backend.ones(len(stage)) * stages.ticks
        parts.append(edges(base + stage, base + stage + 1, rate, TICK))
    return parts


def _all_pairs(left: Array, right: Array) -> tuple[Array, Array]:
    return np.repeat(left, len(right)), np.tile(right, len(left))
