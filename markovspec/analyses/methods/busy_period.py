"""The maximum in a busy period within one window, for all values at once.

Nodes are eliminated in the order of the value. The path's last record is node i with probability
P(i is visited before any later node) * P(from i, the period ends before any later node). Both
factors come from the one elimination, since the factors for the values up to k are the leading
part of those for k + 1 (Artalejo and Chakravarthy). Nothing is subtracted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from markovspec.compiler.clocks.expansion import choose_stages, expand
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.chain import Index
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions.tree import Expr
from markovspec.solvers.gth.dense import finite
from markovspec.solvers.gth.elimination import SCALE_BITS, Elimination, rescaled
from markovspec.solvers.gth.stationary import stationary_vector
from markovspec_backends import Array

from .plain_truncation import descending, recurrent_nodes

NO_VALUE = -(2**60)


class Records:
    """For each of `values`: the probability that the period ends with that maximum, and that it
    is lost, to the outside or to the cut, with that maximum so far."""

    def __init__(
        self, window: TruncatedChain, of: Expr, idle: Expr, in_equilibrium: bool, bounded: bool
    ) -> None:
        """`bounded` says that no state beyond the window has a larger value than those in it."""
        self.window, backend, nodes, graph = window, window.backend, window.nodes, window.graph
        resting = np.append(window.holds(idle, "idle"), np.zeros(4, bool))
        resting[nodes.inside :] &= not any(rule.endless for rule in window.instance.rules)
        start = _stationary_entries(window, resting) if in_equilibrium else window.start
        target = np.where(resting[graph.target] & ~resting[graph.source], window.done, graph.target)
        rim = np.arange(nodes.inside, nodes.graph.size)
        graph = replace(graph, target=target).plus(
            rim, np.full(len(rim), window.outside), backend.ones(len(rim))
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
        busy = used & ~resting[: len(used)]
        value = np.full(len(used), NO_VALUE)
        value[busy] = whole_values(
            window.instance, of, window.chain.states[nodes.state[busy]], "of"
        )
        if not _grows_outward(window, of):
            value[rim] = NO_VALUE
        # Among equal values, nodes that many edges enter come last, which keeps the fill small.
        entries = np.bincount(graph.target, minlength=graph.size)[: len(used)][used]
        hubs = entries > 4 * np.median(entries) + 8
        order = np.flatnonzero(used)[np.argsort(2 * value[used] + hubs, kind="stable")]
        self.graph, self.start, self.order, self.value = graph, start, order, value
        self.resting = resting[: nodes.inside]
        self.values = np.unique(value[busy & (value > NO_VALUE)])
        if not len(self.values):
            self.values = np.zeros(1, dtype=np.int64)
        group = np.searchsorted(self.values, value[order])
        ends = (self._by_value if self._fills_in() else self._at_once)()
        self.ended, self.outside, self.cut_off = (
            backend.sum_by(group, part, len(self.values)) for part in ends
        )
        self.cut_off[0] += start[window.cut_off]
        self.escapes = bool(used[rim].any())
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
        early = value[order] == NO_VALUE  # paths that are lost before they have a maximum
        self.lost[0][0] += ends[1][early].sum()
        self.lost[1][0] += ends[2][early].sum() + start[window.cut_off]
        every = np.append(self.ended + self.outside + self.cut_off, backend.zero)
        self.above = np.cumsum(every[::-1])[::-1]
        self.residual = abs(self.above[0] - 1)

    def _at_once(self) -> list[Array]:
        """For each node in order: the chance that it is the last record before each kind of end."""
        window = self.window
        factors = Elimination(self.graph, self.order, window.backend, lower=False).finish()
        records, sinks = factors.records(self.start), (window.done, window.outside, window.cut_off)
        return [(records * factors.next_is(sink))[self.order] for sink in sinks]

    def _fills_in(self) -> bool:
        """If the value can fall while a clock runs, each stage gets an edge to all later ones."""
        nodes, graph = self.window.nodes, self.window.nodes.graph
        if not nodes.counted:
            return False
        stage, count, size = nodes.stage, len(self.values), len(self.order)
        falls = (self.value[graph.target] < self.value[graph.source]) & (stage[graph.target] > 0)
        falls &= self.value[graph.target] > NO_VALUE
        fresh = np.count_nonzero(stage[self.order] == 0)
        return bool(falls.any() and (size / count) ** 3 / 6 > size * (fresh + 300))

    def _by_value(self) -> list[Array]:
        """The same sums, from one elimination for each value, which may take the late stages first.

        What first passes the lower values at this one either ends, or passes it too.
        """
        window, backend, order = self.window, self.window.backend, self.order
        sinks, entering = [window.done, window.outside, window.cut_off], self.start.copy()
        ends, stage = backend.zeros((3, len(order))), window.nodes.stage
        for last in np.flatnonzero(np.diff(self.value[order], append=2**62)).tolist():
            nodes, inside = order[: last + 1], np.zeros(self.graph.size, dtype=bool)
            inside[nodes] = True
            graph, start = self.graph.only(inside[self.graph.source]), entering * inside
            stopped = replace(
                graph, target=np.where(inside[graph.target], graph.target, window.done)
            )
            late_first = nodes[np.argsort(stage[nodes], kind="stable")[::-1]]
            time, power = Elimination(stopped, late_first, backend).finish().times(start)
            if backend.bounded_range:
                time = finite(rescaled(time, power * SCALE_BITS), backend)
            out = graph.only(~inside[graph.target])
            passed = backend.sum_by(out.target, time[out.source] * out.rate, graph.size)
            ends[:, last], entering = passed[sinks], entering * ~inside + passed
        return list(ends)


def _grows_outward(window: TruncatedChain, of: Expr) -> bool:
    """Is the value just outside no larger than where the jumps that were lumped there end?"""
    instance, states = window.instance, window.chain.states[window.chain.inside :]
    if not len(states) or not any(rule.endless for rule in instance.rules):
        return True
    here = spread(of, columns_of(instance, states), len(states))
    for place in window.tops:
        for step in (1, 2, 3, 10, 100, 10_000):
            farther = states.copy()
            farther[:, place] += step
            if not (spread(of, columns_of(instance, farther), len(states)) >= here).all():
                return False
    return True


def _stationary_entries(window: TruncatedChain, resting: Array) -> Array:
    """Where the stationary flow out of the idle states leads, as a distribution over nodes."""
    backend, chain, space = window.backend, window.chain, window.space
    stages = choose_stages([chain], window.cut, backend)
    nodes = expand(
        chain.truncated(space.recurrent_state())[0] if space.open else chain, stages, backend
    )
    kept, states = recurrent_nodes(nodes, nodes.graph), nodes.chain.states[nodes.state]
    order = descending(states[kept][:, list(space.open) or [0]].sum(axis=1))
    rows = Index(chain.states).find(states[kept])
    weight, graph = backend.zeros(window.graph.size), window.graph
    weight[window.nodes.first[rows] + nodes.stage[kept]] = stationary_vector(
        nodes.graph.among(kept), order, backend, nodes.points()[kept]
    )
    leaving = graph.only(resting[graph.source] & ~resting[graph.target])
    flow = backend.sum_by(leaving.target, weight[leaving.source] * leaving.rate, graph.size)
    if not flow.any():
        raise ModelError(
            "in the long run no busy period begins.\nPass start=, or choose another idle=."
        )
    return flow / flow.sum()
