"""The distribution of the maximum of an expression in a busy period, within one truncated chain.

A busy period lasts from leaving the idle states until the first return to them. Its maximum is at
most k if the chain returns before it enters a state whose value is above k. That is an absorption
probability for each k. If the states are eliminated in the order of their values, the factors for k
are the leading part of those for k + 1, so one elimination gives the whole distribution (Artalejo
and Chakravarthy). `MaxLevelSolver` does that. This file sets up its absorbing chain, and sums its
results by value.

The chain is a *window*: the *nodes* (states with the stages of their clocks) up to a truncation
level, and those one jump beyond. A path that leaves it, or takes a batch too long to be written
out, is lost. Its maximum so far is kept, since its true maximum is no less.
"""

from dataclasses import replace

import numpy as np

from markovspec.analyses.paths.beyond_window import holds_from, step_of
from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.levels.truncated_chain import SINKS, TruncatedChain
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import spread
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.instants import past_instants
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec.solvers.levels.max_level import NO_LEVEL, MaxLevelSolver
from markovspec_backends import Array


class BusyPeriods:
    """The maximum of `of` between two visits to the states in which `idle` holds.

    With `in_equilibrium`, periods begin as they do in the long run, and otherwise at the window's
    start. `is_bounded` says that no state beyond the window has a larger value than those in it.
    States in which `unseen` holds are passed in no time, and are neither idle nor busy.
    """

    values: Array  # that the maximum can have, in rising order
    # For each value, the probability of having it as the maximum so far, and then:
    ended: Array  # of returning to the idle states
    outside: Array  # of leaving the window
    cut_off: Array  # of a batch that is too long
    # Entry k of these is about the first k values:
    below: Array  # the probability of ending with one of them as the maximum
    above: Array  # that of passing them all
    outside_below: Array  # that of leaving the window before they are passed
    cut_off_below: Array  # and of a batch that is too long
    escapes: bool  # can a path leave the window?
    # For cross-checks, by node:
    graph: Graph
    start: Array
    value: Array  # of `of`; NO_LEVEL where it does not count
    order: Array  # of the elimination
    rerouted: Array  # a mask of those whose flows are not those of the rules

    def __init__(
        self,
        window: TruncatedChain,
        of: Expr,
        idle: Expr,
        in_equilibrium: bool,
        is_bounded: bool,
        unseen: Expr | None,
    ) -> None:
        self.window = window
        self.extent = window.extent
        self.of = of
        nodes = window.nodes
        self._outer = np.arange(nodes.inside, nodes.graph.size)  # the nodes just beyond the window
        self._is_idle = np.append(window.holds(idle, "idle"), np.zeros(SINKS, bool))
        if window.instance.has_batches:  # an outer node also stands for farther ones
            self._is_idle[self._outer] = False
        self._is_unseen = np.zeros(window.graph.size, dtype=bool)
        self.graph = window.graph
        self.start = window.start
        self.rerouted = self._is_idle.copy()
        if unseen is not None:
            self._pass_unseen_states(unseen)
        if in_equilibrium:
            self.start = _stationary_entries(window, self.graph, self._is_idle)
        self._make_absorbing()

        used = self.graph.reached(np.flatnonzero(self.start))[: nodes.graph.size]
        self._require_an_end(used)
        self.escapes = bool(used[self._outer].any())
        self._set_values(used)
        solver = MaxLevelSolver(
            self.graph,
            self.start,
            np.flatnonzero(used),
            np.append(self.value, [NO_LEVEL] * SINKS),
            [window.done, window.outside, window.cut_off],
            window.backend,
            window.points(),
        )
        self.order = solver.order
        ended, outside, cut_off = solver.last_records()
        self._sum_by_value(ended, outside, cut_off, is_bounded)

    def _pass_unseen_states(self, unseen: Expr) -> None:
        """Lead the start, and the edges out of idle states, on to the next state that is seen."""
        window = self.window
        states = window.chain.states
        by_state = spread(unseen, columns_of(window.instance, states), len(states))
        self._is_unseen[:-SINKS] = by_state[window.nodes.state]
        is_passed = self._is_unseen & (np.arange(self.graph.size) < window.nodes.inside)
        self.graph, self.start = past_instants(
            self.graph, self.start, self._is_idle, is_passed, window.backend
        )
        onward = window.graph.only((self._is_idle | self._is_unseen)[window.graph.source])
        self.rerouted |= onward.reached(np.flatnonzero(self._is_idle | (window.start != 0)))

    def _make_absorbing(self) -> None:
        """A return to the idle states is `done`, and the outer nodes lead `outside`."""
        window = self.window
        graph = self.graph
        returns = self._is_idle[graph.target] & ~self._is_idle[graph.source]
        count = len(self._outer)
        self.graph = replace(graph, target=np.where(returns, window.done, graph.target)).plus(
            self._outer, np.full(count, window.outside), window.backend.ones(count)
        )

    def _require_an_end(self, used: Array) -> None:
        """Refuse if one of the nodes in the mask `used` leads to no sink."""
        sinks = np.arange(self.window.done, self.graph.size)
        is_trapped = used & ~self.graph.reached(sinks, backward=True)[: len(used)]
        if not is_trapped.any():
            return
        node = int(np.flatnonzero(is_trapped)[-1])
        if self._is_idle[node]:
            problem = "the model never leaves the idle states"
        else:
            problem = "the busy period never ends"
        raise ModelError(
            f"from state {self.window.spell(node)}, {problem}.\nChoose another start or idle=."
        )

    def _set_values(self, used: Array) -> None:
        """Set `value` and `values`."""
        window = self.window
        is_busy = used & ~(self._is_idle | self._is_unseen)[: len(used)]
        states = window.chain.states[window.nodes.state[is_busy]]
        self.value = np.full(len(used), NO_LEVEL)
        self.value[is_busy] = whole_values(window.instance, self.of, states, "of")
        if not _outer_values_are_reached(window, self.of):
            self.value[self._outer] = NO_LEVEL
        self.values = np.unique(self.value[self.value > NO_LEVEL])
        if not len(self.values):
            self.values = np.zeros(1, dtype=np.int64)

    def _sum_by_value(self, ended: Array, outside: Array, cut_off: Array, is_bounded: bool) -> None:
        """From the probability of each end with each node of `order` as the highest so far."""
        window = self.window
        backend = window.backend
        value = self.value[self.order]
        place = np.searchsorted(self.values, value)
        self.ended = backend.sum_by(place, ended, len(self.values))
        self.outside = backend.sum_by(place, outside, len(self.values))
        self.cut_off = backend.sum_by(place, cut_off, len(self.values))
        self.outside[0] += self.start[window.outside]
        self.cut_off[0] += self.start[window.cut_off]
        if is_bounded and self.values[-1] >= self._largest_in_window():
            # A path that is lost with the largest value there is keeps that maximum.
            self.ended[-1] += self.outside[-1]
            self.outside[-1] = backend.zero

        def partial_sums(masses: Array) -> Array:
            return np.cumsum(np.append(backend.zero, masses))

        self.below = partial_sums(self.ended)
        self.outside_below = partial_sums(self.outside)
        self.cut_off_below = partial_sums(self.cut_off)
        # Paths that are lost before they have any maximum may have one below all values.
        self.outside_below[0] += outside[value == NO_LEVEL].sum() + self.start[window.outside]
        self.cut_off_below[0] += cut_off[value == NO_LEVEL].sum() + self.start[window.cut_off]
        every = np.append(self.ended + self.outside + self.cut_off, backend.zero)
        self.above = np.cumsum(every[::-1])[::-1]
        self.residual = abs(self.above[0] - 1)

    def _largest_in_window(self) -> float:
        states = self.window.chain.states
        return np.nanmax(spread(self.of, columns_of(self.window.instance, states), len(states)))


def _outer_values_are_reached(window: TruncatedChain, of: Expr) -> bool:
    """A long batch ends in a state just outside the window, which stands for all farther ones. Is
    the value in each of those at least as large?"""
    instance = window.instance
    states = window.chain.states[window.chain.inside :]
    if not len(states) or not instance.has_batches:
        return True
    return all(
        holds_from(Expr("ge", step_of(of, instance.names[v]), tree.ZERO), instance, v, states)
        for v in window.tops
        if instance.names[v] in of.names
    )


def _stationary_entries(window: TruncatedChain, graph: Graph, is_idle: Array) -> Array:
    """Where the stationary flow out of the idle nodes leads, as a distribution over nodes."""
    backend = window.backend
    space = window.space
    chain = window.chain
    # The stationary distribution is that of the window in which jumps beyond it are held back.
    held_back = chain.truncated(space.recurrent_state())[0] if space.open else chain
    nodes = expand(held_back, choose_stages([chain], window.cut, backend), backend)
    recurrent = nodes.recurrent(nodes.graph)
    states = held_back.states[nodes.state[recurrent]]
    levels = states[:, list(space.open) or [0]].sum(axis=1)
    in_window = window.nodes.first[Index(chain.states).find(states)] + nodes.stage[recurrent]
    weights = backend.zeros(graph.size)
    weights[in_window] = level_vector(
        nodes.graph.among(recurrent), levels, backend, nodes.points()[recurrent]
    )
    leaving = graph.only(is_idle[graph.source] & ~is_idle[graph.target])
    flow = backend.sum_by(leaving.target, weights[leaving.source] * leaving.rate, graph.size)
    if not flow.any():
        raise ModelError(
            "in the long run no busy period begins.\nPass start=, or choose another idle=."
        )
    return flow / flow.sum()
