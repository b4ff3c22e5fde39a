"""Finds the reachable states up to given caps, and writes out the edges between them."""

import math
from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.families import LOSSY, TruncationSettings
from markovspec.compiler.evaluation.arrays import spread
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions import tree
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import visit_order
from markovspec.support.limits import limits, require
from markovspec.support.progress import report
from markovspec_backends import Array, Backend

from .chain import FLOATS, Chain
from .index import Index, keys_of, strides_of, unique_states
from .transitions import Firing, Transitions, columns_of

BATCH = 100_000  # states whose rules are evaluated at once
SMALL_BOX = 300_000  # states for which trying all is quicker than following the edges
EDGE_BYTES = 90  # at the peak of writing out and solving a chain


class _Edges:
    """The edges out of `states`, collected batch by batch and kept in the order of the rules."""

    def __init__(self, instance: CoreInstance, states: Array) -> None:
        self.instance, self.states, self.index = instance, states, Index(states)
        self.parts: list[list[tuple[Array, ...]]] = [[] for _ in instance.rules]
        self.outside, self.missed, self.count = [states[:0]], 0, 0

    def add(self, begin: int, firings: list[Firing], rates: list[Array]) -> None:
        for part, firing, rate in zip(self.parts, firings, rates, strict=True):
            target = self.index.find(firing.target)
            if len(missing := np.flatnonzero(target < 0)):
                target[missing] = -1 - self.missed - np.arange(len(missing))
                self.outside.append(firing.target[missing])
                self.missed += len(missing)
            part.append((firing.rows.source + begin, target, rate, firing.kind == LOSSY))
            self.count += len(rate)

    def chain(self) -> Chain:
        """Targets that are not among the states are appended to them."""
        none, states = np.zeros(0, dtype=np.int64), self.states
        counts = [sum(len(batch[0]) for batch in part) for part in self.parts]
        batches = [batch for part in self.parts for batch in part] or [(none, none, none, none > 0)]
        self.parts.clear()
        source, target, rate, lossy = map(np.concatenate, zip(*batches, strict=True))
        outside, place = unique_states(np.concatenate(self.outside))
        missing = np.flatnonzero(target < 0)
        target[missing] = len(states) + place[-1 - target[missing]]
        graph = Graph(len(states) + len(outside), source, target, rate)
        rule = np.repeat(np.arange(len(counts), dtype=np.int32), counts or 0)
        return Chain(self.instance, np.vstack([states, outside]), len(states), graph, rule, lossy)


def assemble(
    instance: CoreInstance, states: Array, firings: list[Firing], rates: list[Array]
) -> Chain:
    """The chain of these firings."""
    edges = _Edges(instance, states)
    edges.add(0, firings, rates)
    return edges.chain()


def _write_out(
    instance: CoreInstance, states: Array, cut: TruncationSettings, backend: Backend
) -> tuple[Chain, Array]:
    """The chain out of `states`, and a mask of those in which a rule has a fault."""
    edges, faulty, size = (
        _Edges(instance, states),
        [],
        BATCH // (50 if any(rule.each for rule in instance.rules) else 1),
    )
    for begin in range(0, len(states), size):
        moves = Transitions(instance, states[begin : begin + size], cut, backend)
        faulty.append(moves.faulty())
        try:
            edges.add(begin, moves.firings, [firing.numbers(backend) for firing in moves.firings])
        except ArithmeticError:
            moves.check()
            raise ModelError(
                "a rate is not rational, so there is no exact answer.\nPass digits=50 instead."
            ) from None
        if (share := (begin + size) / len(states)) < 1:
            require("memory", edges.count / share * (EDGE_BYTES + backend.itemsize), "The chain")
            report(f"Writing out {len(states):,} states", share)
    return edges.chain(), np.concatenate(faulty)


def connect(
    instance: CoreInstance, states: Array, cut: TruncationSettings, backend: Backend
) -> Chain:
    """The chain out of `states`, all of which can be reached."""
    chain, faulty = _write_out(instance, states, cut, backend)
    if faulty.any():
        Transitions(instance, states[faulty][:1], cut, backend).check()
    return chain


def explore(instance: CoreInstance, cut: TruncationSettings, backend: Backend = FLOATS) -> Chain:
    """The chain on the states that the start reaches without passing `cut.caps`."""
    caps = cut.caps or (math.inf,) * len(instance.names)
    ends = zip(instance.high, caps, strict=True)
    low, high = np.array(instance.low), np.array([int(c if h is None else h) for h, c in ends])
    volume = strides_of(high - low + 1)[1]
    if volume > SMALL_BOX and (states := _breadth_first(instance, cut, high, volume)) is not None:
        return connect(instance, states, cut, backend)
    require("states", volume, "The box around the states")
    require("memory", volume * 16 * len(low), "The box around the states")
    if volume > SMALL_BOX:  # a sample shows the need before the box is built
        sample = np.random.default_rng(0).integers(low, high + 1, (200, len(low)))
        sample = sample[~_retired(instance, sample, cut)]
        edges = sum(
            len(firing.rate) for firing in Transitions(instance, sample, cut, FLOATS).firings
        )
        require("memory", volume * edges / 200 * (EDGE_BYTES + backend.itemsize), "The chain")
    box = np.indices(high - low + 1).reshape(len(low), -1).T + low
    box = box[~_retired(instance, box, cut)] if cut.retired is not None else box
    chain, faulty = _write_out(instance, box, cut, FLOATS)
    graph, start = chain.graph, Index(box).find(instance.starts)
    order = visit_order(graph.size, graph.source, graph.target, start[start >= 0])
    if faulty.any():
        met = order[order < chain.inside]
        Transitions(instance, box[met[faulty[met]][:1]], cut, FLOATS).check()
    reached = np.zeros(graph.size, dtype=bool)
    reached[order] = True
    if not backend.bounded_range:
        return connect(instance, box[reached[: chain.inside]], cut, backend)
    if reached.all():
        return chain
    chain = chain.only(reached[graph.source])
    inside, graph = int(reached[: chain.inside].sum()), chain.graph.among(reached)
    return replace(chain, states=chain.states[reached], inside=inside, graph=graph)


def _retired(instance: CoreInstance, states: Array, cut: TruncationSettings) -> Array:
    return spread(cut.retired or tree.FALSE, columns_of(instance, states), len(states)) != 0


class _Seen:
    """A set of keys: one bit for each if they are few, or else sorted runs of doubling length."""

    def __init__(self, volume: int) -> None:
        self.flags = np.zeros(volume, dtype=bool) if volume <= min(limits.memory / 8, 1e9) else None
        self.runs: list[Array] = []

    def add(self, keys: Array) -> Array:
        """Add distinct keys in rising order, and return a mask of those that were new."""
        if self.flags is not None:
            new, self.flags[keys] = ~self.flags[keys], True
            return new
        new = np.ones(len(keys), dtype=bool)
        for run in self.runs:
            new &= run[np.minimum(np.searchsorted(run, keys), len(run) - 1)] != keys
        keys = keys[new]
        while self.runs and len(self.runs[-1]) <= 2 * len(keys):
            keys = np.sort(np.append(self.runs.pop(), keys), kind="stable")
        self.runs += [keys] * bool(len(keys))
        return new


WAVE_COST = 1500  # states that could be tried in the time that one wave of the search takes
MOST_WAVES, LARGE = 4000, 500_000  # from here on, a box of few dimensions is taken to be filled


def _breadth_first(
    instance: CoreInstance, cut: TruncationSettings, high: Array, volume: int
) -> Array | None:
    """The reachable states, wave by wave; or None if trying the whole box is quicker."""
    low, rules = np.array(instance.low), max(len(instance.rules), 1)
    strides, wave = strides_of(high - low + 1)[0], unique_states(instance.starts)[0]
    affordable = volume <= limits.states and volume * rules * EDGE_BYTES <= limits.memory
    seen, waves, count, edges = _Seen(volume), [wave], 1, 0
    seen.add(keys_of(wave, low, strides))
    while len(wave):
        spent = WAVE_COST * len(waves) + count
        is_large = count > (LARGE if len(low) <= 3 else 6 * LARGE)
        if (
            (affordable and spent > volume / 8)
            or len(waves) > MOST_WAVES
            or (is_large and len(low) <= 3)
        ):
            return None
        if is_large or count > limits.states:  # a smaller chain is counted to its end
            require("states", count, "The part of the state space found so far")
            require("memory", edges * EDGE_BYTES, "The part of the chain found so far")
        moves = Transitions(instance, wave, cut, FLOATS)
        moves.check()
        targets = np.concatenate([wave[:0], *(firing.target for firing in moves.firings)])
        targets = targets[(targets <= high).all(axis=1) & ~_retired(instance, targets, cut)]
        keys, first = np.unique(keys_of(targets, low, strides), return_index=True)
        waves.append(wave := targets[first[seen.add(keys)]])
        count, edges = count + len(wave), edges + len(targets)
        report(f"Found {count:,} states")
    require("memory", edges * (EDGE_BYTES + 8), "The chain")
    return unique_states(np.concatenate(waves))[0]
