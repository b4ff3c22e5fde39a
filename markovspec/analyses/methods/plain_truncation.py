"""The stationary distribution of a finite chain, or of an infinite one within a window."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from markovspec.analyses.results.probabilities import (
    StateProbabilities,
    TruncationBoundary,
    stretch,
)
from markovspec.analyses.results.solution import Solution
from markovspec.analyses.truncation.depth import TruncationEffects
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.expansion import StageExpandedChain, expand_stages
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.structure import choose_level, whole_values
from markovspec.compiler.states.chain import Chain, closed_class, explore, unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import UnstableError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.ordering import dissection
from markovspec.solvers.gth.stationary import imbalance, stationary_vector
from markovspec_backends import Array, Backend


def recurrent_nodes(nodes: StageExpandedChain, graph: Graph) -> Array:
    """A mask of the closed class of `graph`, whose first nodes are those inside `nodes`."""
    inside = nodes.inside
    kept = closed_class(
        nodes.chain, graph, np.append(nodes.state[:inside], np.zeros(graph.size - inside, int))
    )
    if (
        nodes.counted
        and (
            stalled := nodes.stalled(np.zeros(nodes.graph.size, bool))[:inside] & kept[:inside]
        ).any()
    ):
        state = nodes.chain.instance.spell(nodes.chain.states[nodes.state[np.argmax(stalled)]])
        raise UnstableError(
            f"In state {state} the model waits for a clock whose mean is infinite, so there is no "
            "stationary distribution."
        )
    return kept


class StageSums:
    """Turns weights of nodes, along the last axis, into times and clock firings of states."""

    def __init__(self, nodes: StageExpandedChain, backend: Backend) -> None:
        self.first, self.timed = nodes.first[: nodes.chain.inside], nodes.timed[: nodes.inside]
        clocks, self.fire = nodes.chain.instance.clocks, None
        if clocks:
            fires = nodes.graph.only(np.isin(nodes.inherited(nodes.chain.rule, -1), clocks))
            self.fire = backend.sum_by(fires.source, fires.rate, nodes.inside)

    def __call__(self, weights: Array) -> tuple[Array, Array | None]:
        if self.fire is None:
            return weights, None
        timed = weights if self.timed.all() else weights * self.timed
        return np.add.reduceat(timed, self.first, axis=-1), np.add.reduceat(
            weights * self.fire, self.first, axis=-1
        )


def descending(levels: Array) -> Array:
    """Nodes from the highest level down, and within a level from the last."""
    return np.argsort(levels, kind="stable")[::-1]


def solve_window(
    space: StateSpace,
    tops: dict[int, int],
    recurrent: Array | None,
    cut: TruncationSettings,
    backend: Backend,
    sparse: bool,
) -> tuple[Solution, Chain, Array]:
    """The solution, its chain and the level of each state. `sparse` ignores the levels."""
    instance, cut = space.instance, replace(cut, caps=space.capped(tops))
    chain, undone = explore(instance, cut, backend), None
    if tops and recurrent is not None:
        chain, undone = chain.truncated(recurrent)
    levels = whole_values(instance, choose_level(space, chain), chain.states, "level")
    nodes = expand_stages(chain, cut, backend)
    kept = (
        np.ones(chain.inside, bool)
        if tops and not instance.clocks
        else recurrent_nodes(nodes, nodes.graph)
    )
    graph, points = nodes.graph.among(kept), nodes.points()[kept]
    order = dissection(graph, points) if sparse else descending(levels[nodes.state][kept])
    vector = backend.zeros(len(kept))
    vector[kept] = stationary_vector(graph, order, backend, points)
    time, fired = StageSums(nodes, backend)(vector)
    if not time.any():
        raise UnstableError("Clocks of length zero fire for ever, so that no time passes.")
    used = np.unique(nodes.state[kept]) if instance.clocks else np.flatnonzero(kept)
    sheet = StateProbabilities(
        columns_of(instance, chain.states[used]), time[used], None if fired is None else fired[used]
    )
    how = "sparse elimination" if sparse else "elimination by levels"
    solution = Solution(
        instance,
        backend,
        cut,
        f"plain truncation, {how}" if tops else how,
        [sheet],
        lambda: imbalance(graph, vector[kept], backend),
        len(np.unique(levels)),
        TruncationEffects(
            nodes.rough, len(nodes.graph.rate), chain.lumped(backend), len(used), nodes.long_clock
        ),
        tops,
        _rims(space, chain, used, tops, undone, backend) if undone is not None else (),
        stages=int(nodes.stage.max()) + 1,
    )
    return solution.normalized(), chain, levels


def _rims(
    space: StateSpace,
    chain: Chain,
    used: Array,
    tops: dict[int, int],
    undone: Array,
    backend: Backend,
) -> tuple[TruncationBoundary, ...]:
    graph, states = chain.graph, chain.states[used]
    lost = graph.only(undone)
    share = backend.sum_by(lost.source, lost.rate, graph.size)
    if undone.any():
        sources = np.unique(lost.source)
        share[sources] /= backend.sum_by(graph.source, graph.rate, graph.size)[sources]
    bounded = states.copy()
    bounded[:, list(tops)] = 0
    phase, rims = unique_states(bounded)[1], []
    for place, top in tops.items():
        length = stretch(top - space.instance.low[place], space.tail.period if space.tail else 1)
        number = (top - states[:, place]) // length
        rows = np.flatnonzero(number == 1), np.flatnonzero(number == 0)
        rims.append(TruncationBoundary(place, length, rows, phase, share[used]))
    return tuple(rims)
