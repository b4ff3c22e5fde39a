"""The boundary of an infinite generator: its low levels, which do not follow the repeating pattern.

A matrix-analytic method solves the repeating levels once and for all, as by the matrix G. That
gives the rates at which the chain returns to the boundary after it has left it upward. With those
added, the boundary is a finite chain, the *censored* one, which is solved by elimination.

This file lists the boundary's states and edges, and numbers the states above it, so that a method
can add those returns. A *node* is a state together with the stage of its clock, if one runs there.

From the level `tail.settled` on, all levels have the same phases. From a later one on they also
have the same edges, the `pattern`. As a chain, those `edges` lead from the phases of one level to
the same phases, whatever the jump, or else to the states that a jump to a fixed level reaches. In
any chain, the first `inside` states have their edges listed, and the others are only targets.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.compiler.clocks.actions import during
from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.clocks.stages import Stages, choose_stages
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.search import connect
from markovspec.compiler.states.transitions import Transitions
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array

from .state_space import StateSpace
from .tail import RepeatingBlocks


class _LowLevels(NamedTuple):
    top: int  # the last level
    chain: Chain
    state_index: Index
    level: Array  # of each state of the chain
    outside_phase: Array  # of each state above the top that a jump reaches; -1 if it is no phase


def _low_levels(
    space: StateSpace, pattern: RepeatingBlocks, edges: Chain, irregular: int, top: int
) -> _LowLevels:
    """The chain on the levels up to `top`, or up to a higher one.

    The top is raised until it holds the targets of all jumps to a fixed level, and of all jumps
    from the levels up to `irregular`.
    """
    assert space.window is not None
    tail = pattern.tail
    explored = space.window.states[: space.window.inside]
    unsettled = explored[tail.level(explored) < tail.settled]
    fixed_targets = edges.states[edges.inside :]
    top = max(top, int(tail.level(fixed_targets).max(initial=0)))
    while True:
        states = np.vstack([unsettled, tail.states(range(tail.settled, top + 1))])
        chain = connect(tail.instance, states, pattern.cut, pattern.backend)
        level = tail.level(chain.states)
        index = Index(chain.states)
        from_irregular = chain.graph.target[level[chain.graph.source] <= irregular]
        highest = int(level[from_irregular].max(initial=0))
        outside = chain.states[chain.inside :]
        # A long fall may reach a low state that the first, rough exploration did not.
        missed = np.vstack([outside, fixed_targets[index.find(fixed_targets) < 0]])
        missed = missed[tail.level(missed) < tail.settled]
        if highest <= top and not len(missed):
            phases = Index(tail.phases).find(tail.shifted(outside, -tail.level(outside)))
            return _LowLevels(top, chain, index, level, phases)
        top = max(top, highest)
        unsettled = np.vstack([unsettled, missed])


class Boundary:
    """The levels up to `top`, as nodes. Jumps from the levels up to `irregular` stay within them.

    `nodes` are the boundary's own, `size` in number, and `level` is the level of each. `high` are
    the `width` nodes of one repeating level, with the edges of the chain `edges`. Jumps out of the
    boundary reach `height` such levels. In `graph`, their nodes are numbered on from the
    boundary's own, level by level, and have no edges out of them yet. With `true_law`, the `stages`
    of a clock give all moments of its time, and not only the mean.
    """

    def __init__(
        self,
        space: StateSpace,
        pattern: RepeatingBlocks,
        edges: Chain,
        irregular: int,
        top: int,
        true_law: bool = False,
    ) -> None:
        self.tail = tail = pattern.tail
        self.backend = backend = pattern.backend
        key = ("boundary", irregular, top)
        low = tail.layout(key, lambda: _low_levels(space, pattern, edges, irregular, top))
        self.top = low.top
        self.index = low.state_index
        chain = low.chain
        if key in tail.layouts:  # it is kept between calls, so it may be of other parameter values
            moves = Transitions(tail.instance, chain.states[: chain.inside], pattern.cut, backend)
            rates = np.concatenate([firing.numbers(backend) for firing in moves.firings])
            chain = chain.with_rates(tail.instance, rates)
        self.stages = stages = _common_stages(chain, pattern, edges, true_law)
        self.nodes = expand(chain, stages, backend)
        self.high = expand(edges, stages, backend)
        self.size = self.nodes.inside
        self.width = self.high.inside
        self.level = low.level[self.nodes.state[: self.size]]

        states_above = self.nodes.state[self.size :]
        phase = low.outside_phase[states_above - chain.inside]
        floors_up = low.level[states_above] - self.top - 1
        if (phase < 0).any() or (floors_up < 0).any():
            raise Unsuitable("long jumps reach phases that short ones do not")
        self.height = int(floors_up.max(initial=0)) + 1
        place_in_level = self.high.first[phase] + self.nodes.stage[self.size :]
        numbers_above = self.size + floors_up * self.width + place_in_level
        number = np.append(np.arange(self.size), numbers_above)
        self.graph = replace(
            self.nodes.graph,
            size=self.size + self.height * self.width,
            target=number[self.nodes.graph.target],
        )

    def at(self, level: int) -> Array:
        """The numbers of the nodes of a repeating level, in the boundary or above it."""
        if level > self.top:
            return self.size + (level - self.top - 1) * self.width + np.arange(self.width)
        return self._numbers(self.tail.states([level]), slice(self.width))

    def fixed(self) -> Array:
        """The numbers of the nodes that jumps to a fixed level reach, as disasters do."""
        chain = self.high.chain
        return self._numbers(chain.states[chain.inside :], slice(self.width, None))

    def _numbers(self, states: Array, high_nodes: slice) -> Array:
        """The numbers in the boundary of these nodes of `high`, were their states `states`."""
        rows = self.index.find(states)
        if (rows < 0).any():
            raise Unsuitable("a jump to a fixed level reaches a phase that nothing else does")
        state = self.high.state[high_nodes]
        # Nodes are in the order of their states, so the first node has the first of `states`.
        return self.nodes.first[rows[state - state[:1]]] + self.high.stage[high_nodes]

    def repeating_blocks(self, jump: Array, up: int, down: int) -> tuple[Array, Array]:
        """The dense blocks of a repeating level, given the change of level `jump` of each edge.

        The first result has the blocks for the changes -`down`, ..., `up`. The second has the rates
        from each node into the nodes of `fixed()`.
        """
        graph = self.high.graph
        width = self.width
        fixed_count = graph.size - width
        is_relative = graph.target < width
        cell = ((jump + down) * width + graph.source) * width + graph.target
        blocks = self.backend.sum_by(
            cell[is_relative], graph.rate[is_relative], (up + down + 1) * width**2
        )
        cell = graph.source * fixed_count + graph.target - width
        to_fixed = self.backend.sum_by(
            cell[~is_relative], graph.rate[~is_relative], width * fixed_count
        )
        return blocks.reshape(-1, width, width), to_fixed.reshape(width, -1)


def _common_stages(
    low: Chain, pattern: RepeatingBlocks, edges: Chain, true_law: bool
) -> dict[int, Stages]:
    """Stages for each clock, by its rule, that serve low and repeating levels alike."""
    tail = pattern.tail
    if not tail.instance.clocks:
        return {}
    chains = [low, pattern.at(tail.reference)]
    stages = choose_stages(chains, pattern.cut, pattern.backend, true_law=true_law)
    if edges is pattern.chain:  # its rates lack their factors that vary with the level
        for clock in tail.instance.clocks:
            # Stages by uniformization need one total rate of the events, at all levels.
            if stages[clock.rule].uniform and pattern.function[during(edges, clock)].any():
                raise Unsuitable("rates that vary with the level run against a clock")
    return stages
