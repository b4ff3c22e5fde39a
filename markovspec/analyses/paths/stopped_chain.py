"""The absorbing chain of a first passage: a truncated model that is stopped at a target.

The *window* holds the states up to the truncation levels, and its *nodes* are these states with the
stages of their clocks. A transition into the target goes to the absorbing state `DONE`. One into
a taboo state (`avoid`), or into a node from which the target cannot be reached, goes to `FAILED`.
One that leaves the window goes to `OUTSIDE`.

The base class gives the probabilities of these ends and the moments of the passage time T. This
file adds the backward equations, for the moments from each node,

    -Q m_0 = (the rates into DONE),        -Q m_k = k m_(k-1),

by which the error of the truncation is judged, and the rewards on the paths that succeed.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.language.expressions import Expr
from markovspec.large_levels import Breakpoints
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import finite
from markovspec_backends import Array, Number, lazy_import

from .long_clocks import must_wait_out
from .model_paths import ModelPaths
from .paths import DONE, FAILED, OUTSIDE, SINKS, Paths

if TYPE_CHECKING:
    from markovspec.analyses.passages.refined_moments import RefinedMoments

LEAST_CHANCE = 1e-200  # of success, to condition on: below it, floats may have underflowed


class StoppedChain(ModelPaths):
    """Paths stop where `to` holds, or where they can no longer get there before `avoid` does."""

    fails: bool  # can a path end in FAILED?
    escapes: bool  # can it leave the window?
    stalls: bool  # can it wait for a clock of infinite mean, with no other way on?
    rule: Array  # of each edge

    def __init__(self, window: TruncatedChain, to: Expr, avoid: Expr) -> None:
        super().__init__(window)
        self._to = to
        self._avoid = avoid
        nodes = window.nodes
        itself = np.arange(window.graph.size)

        stop_at = self._sinks_of_stops()
        goes_on = stop_at[window.graph.source] == window.graph.source
        graph = replace(window.graph, target=stop_at[window.graph.target]).only(goes_on)

        is_hopeless = ~graph.reached(np.array([window.done]), backward=True)
        is_hopeless &= (stop_at == itself) & (itself < window.done)
        give_up_at = np.where(is_hopeless, self._sinks_of_hopeless(graph), itself)
        is_kept = ~is_hopeless[graph.source]

        self.graph = replace(graph, target=give_up_at[graph.target]).only(is_kept)
        self.ticks = self.ticks[goes_on][is_kept]
        self.rule = nodes.inherited(window.chain.rule, -1)[goes_on][is_kept]
        self.later = np.where(is_hopeless[self.later], itself, self.later)
        self.start = self.backend.sum_by(give_up_at[stop_at], window.start, graph.size)
        self.fails = bool(self.used[FAILED])
        self.escapes = bool(self.used[OUTSIDE])
        self.stalls = bool(self.instance.clocks) and bool(
            (nodes.stalled((stop_at != itself)[:DONE]) & self.used[:DONE]).any()
        )

    def _sinks_of_stops(self) -> Array:
        """For each node, the sink that it stands for; or the node itself, if paths go on."""
        window = self.window
        inside = window.nodes.inside
        sink = np.arange(window.graph.size)
        sink[inside : window.done] = window.outside
        judged = slice(window.done if self._can_judge_outer_states() else inside)
        sink[judged][window.holds(self._avoid, "avoid")[judged]] = window.failed
        sink[judged][window.holds(self._to, "to")[judged]] = window.done
        return sink

    def _can_judge_outer_states(self) -> bool:
        """A long batch ends in a state just outside the window, which stands for all farther ones.
        Do the target and the taboo hold in all of those alike?"""
        window = self.window
        if not self.instance.has_batches:
            return True
        if len(window.tops) != 1:
            return False
        (variable,) = window.tops
        columns = columns_of(self.instance, window.chain.states[window.chain.inside :])
        shape = Breakpoints(self.instance.names[variable], columns).add(self._to, self._avoid)
        return shape.period == 1

    def _sinks_of_hopeless(self, graph: Graph) -> Array:
        """For each node, its sink if the target cannot be reached from it within the window.

        In the upper half of the window, the way to the target may lead through the outside.
        """
        window = self.window
        middle = (np.array(self.cut.caps) + self.instance.low) / 2
        is_high = (window.chain.states > middle).any(axis=1)[window.nodes.state]
        can_leave = graph.reached(np.array([window.outside]), backward=True)
        is_open = np.append(is_high, np.zeros(SINKS, bool)) & can_leave
        return np.where(is_open, window.outside, window.failed)

    def with_ticks(self, rate: Number) -> Paths:
        return StoppedChain(self.window.with_ticks(rate), self._to, self._avoid)

    def _earning_nodes(self) -> Array:
        has_edges = np.bincount(self.graph.source, minlength=self.graph.size) > 0
        return self.timed & self.used & has_edges

    @functools.cached_property
    def _refined(self) -> RefinedMoments:
        with lazy_import:
            from markovspec.analyses.passages.refined_moments import RefinedMoments

        return RefinedMoments(self)

    def accurate_moment(self, order: int, tol: Number) -> tuple[Number, float]:
        """The `moment`, and its rounding error in units of the working precision. In floats, it is
        refined if the chain is so long that the error might otherwise pass `tol`."""
        value, size = self.moment(order)
        cancellation = float(size / abs(value)) if value else 1
        units = self.units * (1 + order) * cancellation
        may_refine = self.backend.bounded_range and not self.occupation.is_iterated
        if may_refine and value and units * self.backend.eps > tol:
            refined = self._refined.moment(order)
            if refined.units < units:
                return refined
        return value, units

    def lacks_moment(self, order: int) -> bool:
        """Must some paths wait for a clock whose moment of this order is infinite?"""
        window = self.window
        return bool(must_wait_out(self, window.chain, window.nodes.state, self.rule, order).any())

    def successful(self, quantity: Quantity, rates: Array) -> Array:
        """Terms whose sum is the mean reward, at these `rates` by node, of the paths that reach
        the target."""
        if quantity.rule is None:
            return self.times() * rates * self.chances[self.later]
        edges = self.graph.only(np.isin(self.rule, self.instance.rules_named(quantity.rule)))
        firings = self.times()[edges.source] * edges.rate * self.used[edges.source]
        return firings * self.chances[edges.target]

    @functools.cached_property
    def at_edge(self) -> Array:
        """A mask of the nodes from which paths are lost to the outside."""
        mask = np.zeros(self.graph.size, bool)
        mask[self.graph.source[self.graph.target == self.window.outside]] = True
        return mask & self.used

    def longest(self, order: int, among: Array | bool = True) -> Number:
        """The largest mean of T**order given success, from any node in the mask `among`."""
        moment = self.chances
        for k in range(1, order + 1):
            reward = k * moment[self.later] * (self.timed & self.used)
            moment = finite(self.occupation.factors.gains(reward), self.backend)
        hopeful = (self.chances > LEAST_CHANCE) & among
        return (moment[hopeful] / self.chances[hopeful]).max(initial=self.backend.zero)
