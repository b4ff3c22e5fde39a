"""The paths of a model within a truncation: stopped at a target, or followed without end."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.clocks.expansion import TICK
from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.compiler.levels.structure import choose_level, whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.language.expressions import Expr
from markovspec_backends import Array, Number

from .paths import FAILED, OUTSIDE, Paths


class ModelPaths(Paths):
    """A path that leaves the window is lost."""

    def __init__(self, window: TruncatedChain) -> None:
        self.window, nodes, graph = window, window.nodes, window.graph
        self.instance, self.backend, self.cut = window.instance, window.backend, window.cut
        self.extent, self.size, self.units = window.extent, window.size, 64 + 4 * window.span
        beyond = (graph.target >= nodes.inside) & (graph.target < window.done)
        self.graph = replace(graph, target=np.where(beyond, window.outside, graph.target))
        self.ticks, self.start, self.later = (
            nodes.origin == TICK,
            window.start,
            np.arange(graph.size),
        )
        self.timed = np.append(nodes.timed, np.zeros(4, bool))
        if nodes.counts is not None:
            self.later[: nodes.inside] += nodes.counts[: nodes.inside]

    def coordinates(self) -> tuple[Array, Array]:
        window, chain = self.window, self.window.chain
        level = choose_level(window.space, chain)
        levels = whole_values(window.instance, level, chain.states[: chain.inside], "level")
        own = levels[window.nodes.state[: window.nodes.inside]]
        return np.append(own, np.zeros(self.graph.size - len(own), np.int64)), window.points()

    def with_ticks(self, rate: Number) -> Paths:
        return ModelPaths(self.window.with_ticks(rate))

    def by_state(self, vector: Array) -> Array:
        """Sums over the nodes of each state, along the last axis; and then the sinks."""
        first = np.append(self.window.nodes.first, self.window.done + np.arange(1, 4))
        return np.add.reduceat(vector, first, axis=-1)

    def values(self, quantity: Quantity, weights: Array) -> tuple[Array, Number]:
        """The value in each state, where these have `weights`; and about the largest size that it
        has in or just beyond the window."""
        window, instance, states = self.window, self.instance, self.window.chain.states
        table = StateProbabilities(columns_of(instance, states), weights)
        own = quantity.values(instance, table.columns, self.cut, self.backend)
        own = np.broadcast_to(table.checked(own, False, quantity.label, self.backend), len(states))
        largest, joint = np.abs(own).max(), quantity.is_joint(instance, window.tops)
        for place, top in window.tops.items():
            if joint or quantity.period(instance, place, states[-1:]) != 1:
                largest = max(largest, 1)  # it may be zero all through the window
            if (marks := quantity.breakpoints(instance, place, states[-1:])).max(initial=top) > top:
                far = {**table.columns, instance.names[place]: np.array(marks[-1] + 1.0)}
                beyond = quantity.values(instance, far, self.cut, self.backend)
                largest = max(largest, np.abs(np.where(beyond == beyond, beyond, 0)).max(), 1)
        return own, largest

    def rewards(self, quantity: Quantity) -> tuple[Array, Number]:
        """The rate at which it accumulates in each node, and the largest as in `values`."""
        window, nodes, backend = self.window, self.window.nodes, self.backend
        if quantity.rule is not None:
            own = np.isin(window.chain.rule, self.instance.rules_named(quantity.rule))
            edges = window.graph.only(nodes.inherited(own))
            rates = backend.sum_by(edges.source, edges.rate, edges.size)
            return rates, rates.max() + 1
        counted = (
            self.timed
            & self.used
            & (
                np.bincount(self.graph.source, minlength=self.graph.size) > 0
                if self.stops
                else True
            )
        )
        own, largest = self.values(quantity, self.by_state(counted.astype(np.int64))[:-4])
        return np.append(own[nodes.state], backend.zeros(4)) * counted, largest

    stops = False  # does a path end in a state that it cannot leave?


class Rewarded(ModelPaths):
    """Paths are lost to `DONE` at a tiny multiple of a reward, and to `FAILED` where that is
    negative. So these sinks hold `scale` times what has accumulated, up to a negligible error."""

    def __init__(
        self, window: TruncatedChain, quantity: Quantity, horizon: Number, tol: Number
    ) -> None:
        super().__init__(window)
        (rates, self.largest), self._given = self.rewards(quantity), (quantity, horizon, tol)
        self.scale = self.backend.number(tol / 256 / (1 + horizon)) / (np.abs(rates).max() or 1)
        nodes = np.flatnonzero(rates != 0)
        self.graph = self.graph.plus(
            nodes, window.done + (rates[nodes] < 0), np.abs(rates[nodes]) * self.scale
        )
        self.ticks = np.append(self.ticks, np.zeros(len(nodes), bool))
        vars(self).pop("used", None)

    def with_ticks(self, rate: Number) -> Paths:
        return Rewarded(self.window.with_ticks(rate), *self._given)


class StoppedChain(ModelPaths):
    """Paths stop where `to` holds, or where they can no longer get there before `avoid` does."""

    stops = True

    def __init__(self, window: TruncatedChain, to: Expr, avoid: Expr) -> None:
        super().__init__(window)
        self._given, nodes, graph = (to, avoid), window.nodes, window.graph
        instance, every = window.instance, np.arange(graph.size)
        stop = every.copy()
        stop[nodes.inside : window.done] = window.outside
        judged = slice(window.done if _lumps_are_alike(window, to, avoid) else nodes.inside)
        stop[judged][window.holds(avoid, "avoid")[judged]] = window.failed
        stop[judged][window.holds(to, "to")[judged]] = window.done
        goes_on = stop[graph.source] == graph.source
        graph = replace(graph, target=stop[graph.target]).only(goes_on)
        hopeless = ~graph.reached(np.array([window.done]), backward=True)
        hopeless &= (stop == every) & (every < window.done)
        # Near the edge of the window, the way to the target may lead through the outside.
        middle = (np.array(window.cut.caps) + instance.low) / 2
        near = np.append((window.chain.states > middle).any(axis=1)[nodes.state], np.zeros(4, bool))
        open_ended = graph.reached(np.array([window.outside]), backward=True)
        again = np.where(
            hopeless, np.where(near & open_ended, window.outside, window.failed), every
        )
        hopeful = ~hopeless[graph.source]
        self.graph = replace(graph, target=again[graph.target]).only(hopeful)
        self.ticks, self.later = (
            self.ticks[goes_on][hopeful],
            np.where(hopeless[self.later], every, self.later),
        )
        self.rule = nodes.inherited(window.chain.rule, -1)[goes_on][hopeful]  # of each edge
        self.start = window.backend.sum_by(again[stop], window.start, graph.size)
        self.fails, self.escapes = bool(self.used[FAILED]), bool(self.used[OUTSIDE])
        self.stalls = (
            bool(instance.clocks) and (nodes.stalled((stop != every)[:-4]) & self.used[:-4]).any()
        )

    def with_ticks(self, rate: Number) -> Paths:
        return StoppedChain(self.window.with_ticks(rate), *self._given)

    def successful(self, quantity: Quantity, rates: Array) -> Array:
        """Terms whose sum is what accumulates at these `rates` on the paths that reach the
        target."""
        if quantity.rule is None:
            return self.times() * rates * self.chances[self.later]
        edges = self.graph.only(np.isin(self.rule, self.instance.rules_named(quantity.rule)))
        return (
            self.times()[edges.source]
            * edges.rate
            * self.chances[edges.target]
            * self.used[edges.source]
        )


def _lumps_are_alike(window: TruncatedChain, *conditions: Expr) -> bool:
    """Does a state just outside stand for the farther ones that were lumped into it?"""
    instance = window.instance
    if not instance.has_batches:
        return True
    columns = columns_of(instance, window.chain.states[window.chain.inside :])
    shapes = [Breakpoints(instance.names[place], columns).add(*conditions) for place in window.tops]
    return len(shapes) == 1 and shapes[0].period == 1
