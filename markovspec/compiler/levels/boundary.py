"""The low levels of a chain with a regular tail, which a solver for the tail then closes."""

from dataclasses import replace

import numpy as np

from markovspec.compiler.clocks.actions import during
from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.search import connect
from markovspec.compiler.states.transitions import Transitions
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array

from .state_space import StateSpace
from .tail import RepeatingBlocks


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
        far = [pattern.at(tail.reference)] if tail.instance.clocks else []
        stages = choose_stages([chain, *far], pattern.cut, backend)
        if any(own.uniform for own in stages.values()) and edges is pattern.chain:
            counted = (c for c in tail.instance.clocks if stages[c.rule].uniform)
            if any(pattern.function[during(edges, clock)].any() for clock in counted):
                raise Unsuitable("rates that vary with the level run against a clock")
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

    def repeating_blocks(self, jump: Array, up: int, down: int) -> tuple[Array, Array]:
        """The dense blocks of a high level, from the longest fall to the longest rise, given each
        edge's `jump`; and the rates into the targets of jumps to a fixed level."""
        high, width, backend = self.high.graph, self.width, self.backend
        stays, fixed = high.target < width, high.size - width
        cells = ((jump + down) * width + high.source) * width + high.target
        blocks = backend.sum_by(cells[stays], high.rate[stays], (up + down + 1) * width**2)
        cells = high.source * fixed + high.target - width
        losses = backend.sum_by(cells[~stays], high.rate[~stays], width * fixed)
        return blocks.reshape(-1, width, width), losses.reshape(width, -1)
