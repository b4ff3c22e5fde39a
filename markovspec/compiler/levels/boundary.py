"""The low levels of a chain with a regular tail, which a solver for the tail then closes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from markovspec.analyses.methods.plain_truncation import StageSums, descending, recurrent_nodes
from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.truncation.depth import TruncationEffects
from markovspec.compiler.clocks.expansion import choose_stages, expand
from markovspec.compiler.states.chain import Chain, Index, connect
from markovspec.compiler.states.transitions import Transitions, columns_of
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.stationary import imbalance, scaled_vector, unscale
from markovspec_backends import Array, Backend

from .state_space import StateSpace
from .tail import RepeatingBlocks


class Unsuitable(Exception):
    """This method does not fit the model. The argument says why."""


def _low_levels(
    space: StateSpace, pattern: RepeatingBlocks, edges: Chain, irregular: int, top: int
) -> tuple[int, Chain, Index, Array, Array]:
    """The final top, the chain, its index, each state's level, and the phases of those outside."""
    assert space.window is not None
    tail, known = pattern.tail, space.window.states[: space.window.inside]
    low, fixed = known[tail.level(known) < tail.settled], edges.states[edges.inside :]
    top = max(top, int(tail.level(fixed).max(initial=0)))
    while True:
        states = np.vstack([low, tail.states(range(tail.settled, top + 1))])
        chain = connect(tail.instance, states, pattern.cut, pattern.backend)
        level, graph, index = tail.level(chain.states), chain.graph, Index(chain.states)
        highest = int(level[graph.target[level[graph.source] <= irregular]].max(initial=0))
        outside = chain.states[chain.inside :]
        missed = np.vstack([outside, fixed[index.find(fixed) < 0]])
        missed = missed[tail.level(missed) < tail.settled]
        if highest <= top and not len(missed):
            phases = Index(tail.phases).find(tail.shifted(outside, -tail.level(outside)))
            return top, chain, index, level, phases
        top, low = max(top, highest), np.vstack([low, missed])


class Boundary:
    """The levels up to `top`, as nodes. Jumps from levels up to `irregular` stay within them.

    `high` are the nodes of a high level, with the edges of `edges`. Above `top` a ladder of such
    levels can be added; its nodes are numbered on from the boundary's own.
    """

    def __init__(
        self, space: StateSpace, pattern: RepeatingBlocks, edges: Chain, irregular: int, top: int
    ) -> None:
        self.tail, self.backend = tail, backend = pattern.tail, pattern.backend
        self.top, chain, self.index, level, phase = tail.layout(
            ("boundary", irregular, top), lambda: _low_levels(space, pattern, edges, irregular, top)
        )
        if ("boundary", irregular, top) in tail.layouts:  # its rates may be those of other values
            firings = Transitions(
                tail.instance, chain.states[: chain.inside], pattern.cut, backend
            ).firings
            chain = chain.with_rates(
                tail.instance, np.concatenate([f.numbers(backend) for f in firings])
            )
        stages = choose_stages([chain, edges], pattern.cut, backend)
        self.nodes, self.high = expand(chain, stages, backend), expand(edges, stages, backend)
        self.size, self.width = self.nodes.inside, self.high.inside
        outside = self.nodes.state[self.size :]
        phase, self.rung = phase[outside - chain.inside], level[outside] - self.top - 1
        if (phase < 0).any() or (self.rung < 0).any():
            raise Unsuitable("long jumps reach phases that short ones do not")
        entered = self.high.first[phase] + self.nodes.stage[self.size :]
        number = np.append(np.arange(self.size), self.size + self.rung * self.width + entered)
        self.height = int(self.rung.max(initial=0)) + 1
        self.graph = replace(
            self.nodes.graph,
            size=self.size + self.height * self.width,
            target=number[self.nodes.graph.target],
        )
        self.level = level[self.nodes.state[: self.size]]

    def _find(self, states: Array, nodes: slice) -> Array:
        rows = self.index.find(states)
        if (rows < 0).any():
            raise Unsuitable("a jump to a fixed level reaches a phase that nothing else does")
        state = self.high.state[nodes]
        return self.nodes.first[rows[state - state[:1]]] + self.high.stage[nodes]

    def at(self, level: int) -> Array:
        """The numbers of the nodes of a level, which may be on the ladder."""
        if level > self.top:
            return self.size + (level - self.top - 1) * self.width + np.arange(self.width)
        return self._find(self.tail.states([level]), slice(self.width))

    def fixed(self) -> Array:
        """The numbers of the targets of jumps to a fixed level."""
        chain = self.high.chain
        return self._find(chain.states[chain.inside :], slice(self.width, None))

    def link(self, sources: Array, targets: Array, matrix: Array) -> None:
        """Add these rates as edges; once for each row, if `sources` and `targets` have rows."""
        rows, columns = np.nonzero(matrix)
        ends = sources[..., rows].ravel(), targets[..., columns].ravel()
        self.graph = self.graph.plus(*ends, np.resize(matrix[rows, columns], len(ends[0])))

    def solve(self, ladder: bool = False) -> tuple[Array, Array]:
        """The stationary vector as values and powers of SCALE, without or with the ladder."""
        graph, backend = self.graph, self.backend
        # Rungs that nothing leaves are never entered either.
        idle = (
            np.flatnonzero(np.bincount(graph.source, minlength=graph.size)[self.size :] == 0)
            + self.size
        )
        if len(idle):
            graph = graph.plus(idle, np.zeros(len(idle), int), backend.ones(len(idle)))
        kept = recurrent_nodes(self.nodes, graph)
        rungs = np.repeat(np.arange(self.height) + self.top + 1, self.width)
        points = self.nodes.points()[: self.size]
        points = np.vstack([points, np.tile(points.max(axis=0), (len(rungs), 1))])
        self._closed, inside = graph.among(kept), self.nodes.chain.inside
        self._reached = int(
            np.logical_or.reduceat(kept[: self.size], self.nodes.first[:inside]).sum()
        )
        self._reached -= inside
        order = descending(np.append(self.level, rungs)[kept])
        self._solved = scaled_vector(self._closed, order, backend, points[kept])
        values, powers = backend.zeros(graph.size), np.zeros(graph.size, dtype=np.int64)
        values[kept], powers[kept] = self._solved
        end = None if ladder else self.size
        return values[:end], powers[:end]

    def residual(self) -> float:
        return imbalance(self._closed, unscale(*self._solved, self.backend), self.backend)

    def sheet(self, vector: Array) -> StateProbabilities:
        chain = self.nodes.chain
        columns = columns_of(chain.instance, chain.states[: chain.inside])
        return StateProbabilities(columns, *StageSums(self.nodes, self.backend)(vector))

    @property
    def traits(self) -> TruncationEffects:
        both = self.nodes, self.high
        return TruncationEffects(
            any(nodes.rough for nodes in both),
            sum(len(nodes.graph.rate) for nodes in both),
            max(nodes.chain.lumped(self.backend) for nodes in both),
            self._reached,
            self.high.long_clock or self.nodes.long_clock,
        )


def level_imbalance(
    high: Graph, jump: Array, rates: Array, vectors: Array, middle: int, backend: Backend
) -> float:
    """The share of the flow that does not balance in one level.

    `vectors` are consecutive levels, with that one at `middle`. `rates` has a row for each, or one
    for all. Edges to nodes beyond those of a level leave for good.
    """
    width, edges = vectors.shape[1], np.arange(len(jump))
    rates = np.broadcast_to(rates, (len(vectors), len(jump)))
    out = backend.sum_by(high.source, vectors[middle, high.source] * rates[middle], width)
    flows = vectors[middle - jump, high.source] * rates[middle - jump, edges]
    into = backend.sum_by(high.target, flows, high.size)[:width]
    return float(np.abs(into - out).sum() / out.sum()) if out.sum() > 1e-280 else 0.0
