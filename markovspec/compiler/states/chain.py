"""The reachable states within a window, and the edges between them."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from markovspec._limits import limits, require
from markovspec.compiler.batches.families import LOSSY, TruncationSettings
from markovspec.errors import ModelError
from markovspec.language.instance import Instance
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import visit_order
from markovspec_backends import Array, Backend, Float64, Number

from .transitions import Firing, Transitions

FLOATS = Float64()


class Index:
    """Finds the rows of an array of distinct states."""

    def __init__(self, states: Array) -> None:
        self.low, self.high = _corners(states)
        self.strides, volume = _strides(self.high - self.low + 1)
        keys = _keys(states, self.low, self.strides)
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
        keys = _keys(states, self.low, self.strides) * inside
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


def _keys(states: Array, low: Array, strides: Array) -> Array:
    keys = np.zeros(len(states), dtype=strides.dtype)
    for column, first, stride in zip(states.T, low, strides, strict=True):
        keys += (column - first).astype(strides.dtype, copy=False) * stride
    return keys


def _strides(extents: Array) -> tuple[Array, int]:
    strides = [math.prod(extents[place + 1 :].tolist()) for place in range(len(extents))]
    volume = strides[0] * int(extents[0])
    return np.array(strides, dtype=np.int64 if volume < 2**62 else object), volume


def unique_states(states: Array) -> tuple[Array, Array]:
    """The distinct states in lexicographic order, and the place of each row among them."""
    if not len(states):
        return states, np.zeros(0, dtype=np.int64)
    low, high = _corners(states)
    keys = _keys(states, low, _strides(high - low + 1)[0])
    _, first, place = np.unique(keys, return_index=True, return_inverse=True)
    return states[first], place


def lowered(instance: Instance, states: Array, places: Iterable[int]) -> Array:
    """The distinct states that are left once these variables are at their low ends."""
    states = states.copy()
    for place in places:
        states[:, place] = instance.low[place]
    return unique_states(states)[0]


@dataclass(frozen=True)
class Chain:
    """States, and an edge for each way of leaving the first `inside` of them.

    The other states are those just outside. The rate of an edge of a clock is its weight.
    """

    instance: Instance
    states: Array
    inside: int
    graph: Graph
    rule: Array  # of each edge
    lossy: Array  # of each edge: does it also stand for longer jumps, of negligible rate?

    @property
    def is_whole(self) -> bool:
        return self.inside == len(self.states)

    @functools.cached_property
    def fires(self) -> Array:
        """For each edge: is it the firing of a clock?"""
        return np.array([rule.after is not None for rule in self.instance.rules], bool)[self.rule]

    def lumped(self, backend: Backend) -> Number:
        """The largest share of a rule's rate that a lossy edge has."""
        if not self.lossy.any():
            return backend.zero
        graph, count = self.graph, len(self.instance.rules)
        group = graph.source * count + self.rule
        totals = backend.sum_by(group, graph.rate, graph.size * count)
        return (graph.rate[self.lossy] / totals[group[self.lossy]]).max()

    def with_rates(self, instance: Instance, rate: Array) -> Chain:
        graph = Graph(self.graph.size, self.graph.source, self.graph.target, rate)
        return Chain(instance, self.states, self.inside, graph, self.rule, self.lossy)

    def only(self, edges: Array) -> Chain:
        graph = self.graph.only(edges)
        return replace(self, graph=graph, rule=self.rule[edges], lossy=self.lossy[edges])

    def reflected(self, kept: Array | None = None) -> tuple[Chain, Array]:
        """The chain on the states inside, or on a mask of them; and a mask of the edges undone.

        A jump out of the box around these states stops at its side. If there is no such state,
        the jump is undone: it becomes a loop.
        """
        kept = np.arange(len(self.states)) < self.inside if kept is None else kept
        number, states = np.cumsum(kept) - 1, self.states[kept]
        chain = self if kept[: self.inside].all() else self.only(kept[self.graph.source])
        source = number[chain.graph.source]
        number[~kept] = Index(states).nearest(self.states[~kept])
        target = number[chain.graph.target]
        graph = Graph(len(states), source, np.where(target < 0, source, target), chain.graph.rate)
        return replace(chain, states=states, inside=len(states), graph=graph), target < 0

    def truncated(self, recurrent: Array) -> tuple[Chain, Array]:
        """As `reflected`, on the class of the state `recurrent`. Jumps out of it are undone."""
        chain, undone = self.reflected()
        graph = chain.graph
        kept = graph.class_of(int(np.argmax((chain.states == recurrent).all(axis=1))))
        if kept.all():
            return chain, undone
        undone, edges = undone | ~kept[graph.target], kept[graph.source]
        graph = replace(graph, target=np.where(undone, graph.source, graph.target)).among(kept)
        chain = replace(
            chain.only(edges), states=chain.states[kept], inside=graph.size, graph=graph
        )
        return chain, undone[edges]


def assemble(instance: Instance, states: Array, firings: list[Firing], rates: list[Array]) -> Chain:
    """The chain of these firings. Targets that are not among `states` are appended to them."""
    none = np.zeros(0, dtype=np.int64)
    targets = np.concatenate([states[:0], *(firing.target for firing in firings)])
    target = Index(states).find(targets)
    missing = np.flatnonzero(target < 0)
    outside, place = unique_states(targets[missing])
    target[missing] = len(states) + place
    source = np.concatenate([none, *(firing.rows.source for firing in firings)])
    graph = Graph(len(states) + len(outside), source, target, np.concatenate([*rates, none]))
    rule = np.repeat(np.arange(len(firings)), [len(rate) for rate in rates] or 0)
    lossy = np.concatenate([none, *(firing.kind for firing in firings)]) == LOSSY
    return Chain(instance, np.vstack([states, outside]), len(states), graph, rule, lossy)


def connect(instance: Instance, states: Array, cut: TruncationSettings, backend: Backend) -> Chain:
    """The chain out of `states`, all of which can be reached."""
    require("memory", len(states) * len(instance.rules) * 3 * backend.itemsize, "The chain")
    moves = Transitions(instance, states, cut, backend)
    moves.check()
    try:
        rates = [firing.numbers(backend) for firing in moves.firings]
    except ArithmeticError:
        raise ModelError(
            "a rate is not rational, so there is no exact answer.\nPass digits=50 instead."
        ) from None
    return assemble(instance, states, moves.firings, rates)


def explore(instance: Instance, cut: TruncationSettings, backend: Backend = FLOATS) -> Chain:
    """The chain on the states that the start reaches without passing `cut.caps`."""
    caps = cut.caps or (math.inf,) * len(instance.names)
    ends = zip(instance.high, caps, strict=True)
    low, high = np.array(instance.low), np.array([int(c if h is None else h) for h, c in ends])
    extents = high - low + 1
    volume = _strides(extents)[1]
    if volume > 300_000:
        states = _spread_out(instance, cut, high, volume)
        if states is not None:
            return connect(instance, states, cut, backend)
    require("states", volume, "The box around the states")
    box = np.indices(extents).reshape(len(extents), -1).T + low
    moves = Transitions(instance, box, cut, FLOATS)
    chain = assemble(instance, box, moves.firings, [firing.rate for firing in moves.firings])
    graph, start = chain.graph, (np.array(instance.start) - low) @ _strides(extents)[0]
    order = visit_order(graph.size, graph.source, graph.target, np.array([start]))
    moves.check(order[order < chain.inside])
    reached = np.zeros(graph.size, dtype=bool)
    reached[order] = True
    if not backend.bounded_range:
        return connect(instance, box[reached[: chain.inside]], cut, backend)
    if reached.all():
        return chain
    chain = chain.only(reached[graph.source])
    inside, graph = int(reached[: chain.inside].sum()), chain.graph.among(reached)
    return replace(chain, states=chain.states[reached], inside=inside, graph=graph)


def _spread_out(
    instance: Instance, cut: TruncationSettings, high: Array, volume: int
) -> Array | None:
    """The reachable states, wave by wave; or None if searching the whole box is quicker."""
    low, cost = np.array(instance.low), 100 * (len(high) + 2) * max(len(instance.rules), 1) // 2
    affordable = volume <= limits.states and volume * cost <= limits.memory
    strides, wave = _strides(high - low + 1)[0], np.array([instance.start])
    seen, waves = set(_keys(wave, low, strides).tolist()), [wave]
    while len(wave):
        thin = len(seen) < 300 * len(waves)
        if affordable and len(waves) > (8 if len(high) <= 2 else 64) and thin:
            return None
        longest = 1000 if volume > limits.states and len(high) <= 3 else 4000
        if len(waves) > longest or len(seen) > (200_000 if len(high) <= 3 else 3_000_000):
            if affordable:
                return None
            if len(waves) > 4000 or len(high) <= 3:
                require("states", volume, "The box around the states")
                require("memory", volume * cost, "The box around the states")
        require("states", len(seen), "The state space")
        require("memory", len(seen) * cost, "The state space")
        moves = Transitions(instance, wave, cut, FLOATS)
        moves.check()
        targets = np.concatenate([wave[:0], *(firing.target for firing in moves.firings)])
        targets = targets[(targets <= high).all(axis=1)]
        keys, first = np.unique(_keys(targets, low, strides), return_index=True)
        new = np.array([key not in seen for key in keys.tolist()], dtype=bool)
        seen.update(keys[new].tolist())
        waves.append(wave := targets[first[new]])
    return unique_states(np.concatenate(waves))[0]


def closed_class(chain: Chain, graph: Graph | None = None, state: Array | None = None) -> Array:
    """A mask of the one closed class of a whole chain, or of its nodes `graph` in `state`."""
    classes = (graph or chain.graph).closed_classes()
    if classes.max() > 0:
        nodes = [int(np.argmax(classes == label)) for label in (0, 1)]
        raise two_classes(chain, nodes if state is None else state[nodes].tolist())
    return classes == 0


def two_classes(chain: Chain, rows: list[int]) -> ModelError:
    first, second = (chain.instance.spell(chain.states[row]) for row in rows)
    place = chain.instance.declared.place("the chain")
    return ModelError(
        f"{place} has more than one closed class, so no single stationary distribution: "
        f"state {first} is in one, and state {second} in another.\n"
        "Add a rule that joins them, or start in one of them. For the chance of ending in each, "
        "use first_passage (the command passage)."
    )
