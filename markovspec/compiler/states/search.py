"""Finding the states that a model can reach within given caps, and the edges between them.

The caps cut each unbounded variable, so the candidates form a finite box. There are two ways, both
of which evaluate the rules for many states at once:

- Try the whole box, and then keep what the start leads to. That is quickest if the box is small or
  mostly reachable, as for a queue.
- Search breadth first from the start, one wave of new states after another. That is needed if the
  reachable states fill little of the box, as in a closed network.

A large box gets the second way first, which gives up once it shows that the first is quicker.
But both come after the compiled search of `compiled_search.py`, if the box is large enough for
machine code to pay and the rules fit that search.
"""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.rows import LOSSY, TruncationSettings
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions import tree
from markovspec.language.expressions.arrays import spread
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import visit_order
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import limits, require
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, lazy_import

from .chain import EDGE_BYTES, FLOATS, Chain
from .index import Index, keys_of, strides_of, unique_states
from .transitions import Firing, Transitions, columns_of

BATCH = 100_000  # states whose rules are evaluated at once, which bounds the temporary arrays
_MEMBERS = 50  # that a family is taken to have, by which its batches of states are smaller
SMALL_BOX = 300_000  # states for which trying all is quicker than following the edges
_SAMPLE = 200  # states from which the number of edges in a large box is estimated
WAVE_COST = 1500  # states that could be tried in the time that one wave of the search takes
# After so many waves, or so many states in up to three dimensions, the box is taken to be filled.
MOST_WAVES = 4000
LARGE = 500_000
COMPILED_FROM = 500_000  # states of the box times rules, from which the compiled search is tried
_ENDLESS_WORK = 1e12  # which is run as machine code, if there is any


def explore(instance: CoreInstance, cut: TruncationSettings, backend: Backend = FLOATS) -> Chain:
    """The chain on the states that the start reaches without passing `cut.caps`."""
    caps = cut.caps or (math.inf,) * len(instance.names)
    low = np.array(instance.low)
    high = np.array(
        [int(cap if end is None else end) for end, cap in zip(instance.high, caps, strict=True)]
    )
    volume = strides_of(high - low + 1)[1]
    is_large = volume * len(instance.rules) > COMPILED_FROM
    if is_large and cut.retired is None and FLOATS.is_compiled(_ENDLESS_WORK):
        with contextlib.suppress(Unsuitable):
            return _by_compiled_search(instance, cut, high, backend)
    if volume > SMALL_BOX:
        states = _breadth_first(instance, cut, high, volume)
        if states is not None:
            return connect(instance, states, cut, backend)
    return _reachable_part(instance, _box(instance, cut, high, volume, backend), cut, backend)


def _by_compiled_search(
    instance: CoreInstance, cut: TruncationSettings, high: Array, backend: Backend
) -> Chain:
    """The chain up to the corner `high`. Raises `Unsuitable` if the rules do not fit."""
    with lazy_import:
        from .compiled_search import compiled_chain

    chain = compiled_chain(instance, high)
    if backend.bounded_range:
        return chain
    return connect(instance, chain.states[: chain.inside], cut, backend)


def connect(
    instance: CoreInstance, states: Array, cut: TruncationSettings, backend: Backend
) -> Chain:
    """The chain out of `states`, all of which can be reached, so that any fault is an error."""
    chain, faulty = _write_out(instance, states, cut, backend)
    if faulty.any():
        Transitions(instance, states[faulty][:1], cut, backend).check()
    return chain


def assemble(
    instance: CoreInstance, states: Array, firings: list[Firing], rates: list[Array]
) -> Chain:
    """The chain out of `states`, given the firing of each rule and its rates."""
    edges = _EdgeCollector(instance, states)
    edges.add(0, firings, rates)
    return edges.chain()


def _box(
    instance: CoreInstance, cut: TruncationSettings, high: Array, volume: int, backend: Backend
) -> Array:
    """All states up to the corner `high`. If their chain would not fit, that is refused first."""
    low = np.array(instance.low)
    require("states", volume, "The box around the states")
    require("memory", volume * 16 * len(low), "The box around the states")  # integers and floats
    if volume > SMALL_BOX:
        sample = np.random.default_rng(0).integers(low, high + 1, (_SAMPLE, len(low)))
        sample = sample[~_is_retired(instance, sample, cut)]
        firings = Transitions(instance, sample, cut, FLOATS).firings
        edges = volume * sum(len(firing.rate) for firing in firings) / _SAMPLE
        require("memory", edges * (EDGE_BYTES + backend.itemsize), "The chain")
    box = np.indices(high - low + 1).reshape(len(low), -1).T + low
    return box if cut.retired is None else box[~_is_retired(instance, box, cut)]


def _reachable_part(
    instance: CoreInstance, box: Array, cut: TruncationSettings, backend: Backend
) -> Chain:
    """The chain on those states of `box` that the start leads to."""
    chain, faulty = _write_out(instance, box, cut, FLOATS)
    graph = chain.graph
    starts = Index(box).find(instance.starts)
    visited = visit_order(graph.size, graph.source, graph.target, starts[starts >= 0])
    if faulty.any():  # the fault to report is the one nearest to the start
        inside = visited[visited < chain.inside]
        Transitions(instance, box[inside[faulty[inside]][:1]], cut, FLOATS).check()
    reached = np.zeros(graph.size, dtype=bool)
    reached[visited] = True
    if not backend.bounded_range:  # the rates are needed in other numbers than floats
        return connect(instance, box[reached[: chain.inside]], cut, backend)
    if reached.all():
        return chain
    chain = chain.only(reached[graph.source])
    return replace(
        chain,
        states=chain.states[reached],
        inside=int(reached[: chain.inside].sum()),
        graph=chain.graph.among(reached),
    )


def _is_retired(instance: CoreInstance, states: Array, cut: TruncationSettings) -> Array:
    """A mask of the states that the truncation leaves out although they are within the caps."""
    return spread(cut.retired or tree.FALSE, columns_of(instance, states), len(states)) != 0


def _write_out(
    instance: CoreInstance, states: Array, cut: TruncationSettings, backend: Backend
) -> tuple[Chain, Array]:
    """The chain out of `states`, and a mask of those in which a rule has a fault."""
    edges = _EdgeCollector(instance, states)
    faulty = []
    size = BATCH // _MEMBERS if any(rule.each for rule in instance.rules) else BATCH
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
        share_done = (begin + size) / len(states)
        if share_done < 1:
            expected_edges = edges.count / share_done
            require("memory", expected_edges * (EDGE_BYTES + backend.itemsize), "The chain")
            report(f"Writing out {len(states):,} states", share_done)
    return edges.chain(), np.concatenate(faulty)


class _Edges(NamedTuple):
    source: Array
    target: Array
    rate: Array
    lossy: Array


class _EdgeCollector:
    """The edges out of `states`, collected batch by batch and kept in the order of the rules."""

    def __init__(self, instance: CoreInstance, states: Array) -> None:
        self.count = 0
        self._instance = instance
        self._states = states
        self._index = Index(states)
        self._by_rule: list[list[_Edges]] = [[] for _ in instance.rules]
        # Targets that are not among the states. Until the end, the i-th has the number -1 - i.
        self._outside = [states[:0]]
        self._outside_count = 0

    def add(self, begin: int, firings: list[Firing], rates: list[Array]) -> None:
        """Add the edges out of a batch of states, whose first has the number `begin`."""
        for batches, firing, rate in zip(self._by_rule, firings, rates, strict=True):
            target = self._index.find(firing.target)
            leaving = np.flatnonzero(target < 0)
            if len(leaving):
                target[leaving] = -1 - self._outside_count - np.arange(len(leaving))
                self._outside.append(firing.target[leaving])
                self._outside_count += len(leaving)
            batches.append(_Edges(firing.rows.source + begin, target, rate, firing.kind == LOSSY))
            self.count += len(rate)

    def chain(self) -> Chain:
        """The chain, with the targets that are not among the states appended to them."""
        counts = [sum(len(batch.source) for batch in batches) for batches in self._by_rule]
        empty = np.zeros(0, dtype=np.int64)
        every = [batch for batches in self._by_rule for batch in batches]
        every = every or [_Edges(empty, empty, empty, empty > 0)]
        self._by_rule.clear()
        source, target, rate, lossy = map(np.concatenate, zip(*every, strict=True))
        inside = len(self._states)
        outside, place = unique_states(np.concatenate(self._outside))
        leaving = np.flatnonzero(target < 0)
        target[leaving] = inside + place[-1 - target[leaving]]
        graph = Graph(inside + len(outside), source, target, rate)
        rule = np.repeat(np.arange(len(counts), dtype=np.int32), counts or 0)
        return Chain(self._instance, np.vstack([self._states, outside]), inside, graph, rule, lossy)


class _KeySet:
    """A set of integers below `volume`: a flag for each if they are few, or else sorted runs.

    Each run is less than half as long as the one before it, so there are only a few.
    """

    def __init__(self, volume: int) -> None:
        fits = volume <= min(limits.memory / 8, 1e9)
        self._flags = np.zeros(volume, dtype=bool) if fits else None
        self._runs: list[Array] = []

    def add(self, keys: Array) -> Array:
        """Add distinct keys in rising order, and return a mask of those that were new."""
        if self._flags is not None:
            is_new = ~self._flags[keys]
            self._flags[keys] = True
            return is_new
        is_new = np.ones(len(keys), dtype=bool)
        for run in self._runs:
            is_new &= run[np.minimum(np.searchsorted(run, keys), len(run) - 1)] != keys
        run = keys[is_new]
        while self._runs and len(self._runs[-1]) <= 2 * len(run):
            run = np.sort(np.append(self._runs.pop(), run), kind="stable")
        if len(run):
            self._runs.append(run)
        return is_new


def _breadth_first(
    instance: CoreInstance, cut: TruncationSettings, high: Array, volume: int
) -> Array | None:
    """The reachable states up to the corner `high`; or None if trying the whole box is quicker."""
    low = np.array(instance.low)
    strides = strides_of(high - low + 1)[0]
    box_bytes = volume * max(len(instance.rules), 1) * EDGE_BYTES
    box_fits = volume <= limits.states and box_bytes <= limits.memory
    has_few_dimensions = len(low) <= 3
    wave = unique_states(instance.starts)[0]
    seen = _KeySet(volume)
    seen.add(keys_of(wave, low, strides))
    waves = [wave]
    state_count = 1
    edge_count = 0
    while len(wave):
        spent = WAVE_COST * len(waves) + state_count
        if (box_fits and spent > volume / 8) or len(waves) > MOST_WAVES:
            return None
        if has_few_dimensions and state_count > LARGE:
            return None
        # A smaller chain is counted to its end, so that a refusal can give its whole need.
        if state_count > min(6 * LARGE, limits.states):
            require("states", state_count, "The part of the state space found so far")
            require("memory", edge_count * EDGE_BYTES, "The part of the chain found so far")
        moves = Transitions(instance, wave, cut, FLOATS)
        moves.check()
        targets = np.concatenate([wave[:0], *(firing.target for firing in moves.firings)])
        targets = targets[(targets <= high).all(axis=1) & ~_is_retired(instance, targets, cut)]
        keys, first = np.unique(keys_of(targets, low, strides), return_index=True)
        wave = targets[first[seen.add(keys)]]
        waves.append(wave)
        state_count += len(wave)
        edge_count += len(targets)
        report(f"Found {state_count:,} states")
    require("memory", edge_count * (EDGE_BYTES + FLOATS.itemsize), "The chain")
    return unique_states(np.concatenate(waves))[0]
