"""The maximum of an expression in a busy period, within one truncated chain."""

from dataclasses import replace

import numpy as np

from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.instants import past_instants
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec.solvers.levels.max_level import NO_LEVEL, MaxLevelSolver
from markovspec_backends import Array


class BusyPeriods:
    """For each of `values`: the probability that the period `ended` with that maximum; and that
    with this maximum so far it went `outside` the truncation, or was `cut_off` by a long batch."""

    def __init__(
        self,
        window: TruncatedChain,
        of: Expr,
        idle: Expr,
        in_equilibrium: bool,
        bounded: bool,
        unseen: Expr | None,
    ) -> None:
        """`bounded` says that no state beyond the window has a larger value than those in it.

        The states in which `unseen` holds are passed in no time, and are neither idle nor busy.
        """
        self.window, backend, nodes, graph = window, window.backend, window.nodes, window.graph
        resting = np.append(window.holds(idle, "idle"), np.zeros(4, bool))
        resting[nodes.inside :] &= not window.instance.has_batches
        start, passed = window.start, np.zeros(graph.size, dtype=bool)
        if unseen is not None:
            states = window.chain.states
            passed[:-4] = spread(unseen, columns_of(window.instance, states), len(states))[
                nodes.state
            ]
            inner = passed & (np.arange(graph.size) < nodes.inside)
            graph, start = past_instants(graph, start, resting, inner, backend)
        # The nodes whose flows are not those of the rules.
        self.rerouted = resting.copy()
        if unseen is not None:
            through = window.graph.only((resting | passed)[window.graph.source])
            self.rerouted |= through.reached(np.flatnonzero(resting | (window.start != 0)))
        start = _stationary_entries(window, graph, resting) if in_equilibrium else start
        target = np.where(resting[graph.target] & ~resting[graph.source], window.done, graph.target)
        outer = np.arange(nodes.inside, nodes.graph.size)
        graph = replace(graph, target=target).plus(
            outer, np.full(len(outer), window.outside), backend.ones(len(outer))
        )
        used = graph.reached(np.flatnonzero(start))[: nodes.graph.size]
        trapped = (
            used & ~graph.reached(np.arange(window.done, graph.size), backward=True)[: len(used)]
        )
        if trapped.any():
            node = int(np.flatnonzero(trapped)[-1])
            what = (
                "the model never leaves the idle states"
                if resting[node]
                else "the busy period never ends"
            )
            raise ModelError(
                f"from state {window.spell(node)}, {what}.\nChoose another start or idle=."
            )
        busy = used & ~(resting | passed)[: len(used)]
        value = np.full(len(used), NO_LEVEL)
        value[busy] = whole_values(
            window.instance, of, window.chain.states[nodes.state[busy]], "of"
        )
        if not _grows_outward(window, of):
            value[outer] = NO_LEVEL
        sinks = [window.done, window.outside, window.cut_off]
        solver = MaxLevelSolver(
            graph,
            start,
            np.flatnonzero(used),
            np.append(value, [NO_LEVEL] * 4),
            sinks,
            backend,
            window.points(),
        )
        order, self.extent, self.of = solver.order, window.extent, of
        self.graph, self.start, self.order, self.value = graph, start, order, value
        self.resting = resting[: nodes.inside]
        self.values = np.unique(value[busy & (value > NO_LEVEL)])
        if not len(self.values):
            self.values = np.zeros(1, dtype=np.int64)
        group = np.searchsorted(self.values, value[order])
        ends = solver.last_records()
        self.ended, self.outside, self.cut_off = (
            backend.sum_by(group, part, len(self.values)) for part in ends
        )
        self.cut_off[0] += start[window.cut_off]
        self.escapes = bool(used[outer].any())
        states = window.chain.states
        if bounded and self.values[-1] >= np.nanmax(
            spread(of, columns_of(window.instance, states), len(states))
        ):
            self.ended[-1], self.outside[-1] = self.ended[-1] + self.outside[-1], backend.zero
        # Entry k sums the first k values, or all the later ones.
        self.below, *self.lost = (
            np.cumsum(np.append(backend.zero, part))
            for part in (self.ended, self.outside, self.cut_off)
        )
        early = value[order] == NO_LEVEL  # paths that are lost before they have a maximum
        self.lost[0][0] += ends[1][early].sum()
        self.lost[1][0] += ends[2][early].sum() + start[window.cut_off]
        every = np.append(self.ended + self.outside + self.cut_off, backend.zero)
        self.above = np.cumsum(every[::-1])[::-1]
        self.residual = abs(self.above[0] - 1)


def _grows_outward(window: TruncatedChain, of: Expr) -> bool:
    """Is the value just outside no larger than where the jumps that were lumped there end?"""
    instance, states = window.instance, window.chain.states[window.chain.inside :]
    if not len(states) or not instance.has_batches:
        return True
    here = spread(of, columns_of(instance, states), len(states))
    for place in window.tops:
        for step in (1, 2, 3, 10, 100, 10_000):
            farther = states.copy()
            farther[:, place] += step
            if not (spread(of, columns_of(instance, farther), len(states)) >= here).all():
                return False
    return True


def _stationary_entries(window: TruncatedChain, graph: Graph, resting: Array) -> Array:
    """Where the stationary flow out of the idle states leads, as a distribution over nodes."""
    backend, chain, space = window.backend, window.chain, window.space
    stages = choose_stages([chain], window.cut, backend)
    nodes = expand(
        chain.truncated(space.recurrent_state())[0] if space.open else chain, stages, backend
    )
    kept, states = nodes.recurrent(nodes.graph), nodes.chain.states[nodes.state]
    levels = states[kept][:, list(space.open) or [0]].sum(axis=1)
    rows = Index(chain.states).find(states[kept])
    weight = backend.zeros(graph.size)
    weight[window.nodes.first[rows] + nodes.stage[kept]] = level_vector(
        nodes.graph.among(kept), levels, backend, nodes.points()[kept]
    )
    leaving = graph.only(resting[graph.source] & ~resting[graph.target])
    flow = backend.sum_by(leaving.target, weight[leaving.source] * leaving.rate, graph.size)
    if not flow.any():
        raise ModelError(
            "in the long run no busy period begins.\nPass start=, or choose another idle=."
        )
    return flow / flow.sum()
