"""The paths of a model within a truncated state space, for its distribution at given times.

The *window* holds the states up to the truncation levels. Its *nodes* are these states together
with the stages (phases) of their clocks. A path that jumps out of the window goes to the absorbing
state `OUTSIDE`, so all other probabilities are lower bounds, and the loss bounds their error. This
is the finite state projection of Munsky and Khammash.

`Rewarded` gives the mean of an accumulated reward, the integral of r(X_s) from 0 to t, from the
same transient solvers. It kills the paths at the rate eps * r(x). The probability of having been
killed by the time t is then eps times that mean, up to a relative error of eps * max(r) * t, and
eps is chosen so small that this is negligible. The solvers keep the digits of tiny probabilities.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import SAFETY
from markovspec.compiler.clocks.expansion import TICK
from markovspec.compiler.levels.structure import choose_level, whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.support.precision import SMALLEST_FLOAT
from markovspec_backends import Array, Number

from .beyond_window import GENTLE, BeyondWindow, Growth, loss_weight
from .paths import (
    BASE_ROUNDING,
    CUT_OFF,
    DONE,
    OUTSIDE,
    ROUNDING_PER_STEP,
    SINKS,
    Coordinates,
    Paths,
)

KILLED = 1 / 256  # the share of the tolerance that is killed for a reward, at most


class StateValues(NamedTuple):
    """A quantity within the window, and what it may be on a path that is lost."""

    inside: Array
    largest: Number  # absolute value, inside or beyond
    steepness: float  # of its growth without end, as in `beyond_window.py`
    grows_beyond: bool  # is it larger at a break point beyond the window, or steep?


def with_losses(
    answer: Answer,
    truncation: AbsorbingTruncation[Any],
    beyond: BeyondWindow,
    values: StateValues,
    lost: Array,
    label: str,
) -> Answer:
    """The answer with its errors from paths that left the window, and from batches cut off.

    `lost` has a row for each time, which ends with the weights of these two kinds of path.
    """
    outside = lost[:, OUTSIDE]
    charge = SAFETY * values.largest
    cut_off = lost[:, CUT_OFF] * charge
    if values.steepness > 0 and outside.any():  # the quantity grows without bound
        truncation.refuse_explosion(label)
        if beyond.rate_changes.favour_climbing:
            # A lost path may run away. So it is followed, unless floats cannot even see it.
            charge = mpfr(charge or 1) / SMALLEST_FLOAT
    if values.steepness > GENTLE:
        weight = loss_weight(values.steepness, truncation.precision.tol)
        charge = np.array([max(charge, weight * mpfr(size)) for size in answer.size])
    is_in_far_tail = beyond.is_in_far_tail(values.steepness, outside.max())
    return replace(answer, outside=outside * charge, cut_off=cut_off, mass_falls=is_in_far_tail)


class ModelPaths(Paths):
    """The chain on the nodes of a window, which goes on until it is lost."""

    def __init__(self, window: TruncatedChain) -> None:
        nodes = window.nodes
        graph = window.graph
        self.window = window
        self.instance = window.instance
        self.backend = window.backend
        self.cut = window.cut
        self.extent = window.extent
        self.size = window.size
        self.units = BASE_ROUNDING + ROUNDING_PER_STEP * window.span
        leaves = (graph.target >= nodes.inside) & (graph.target < window.done)
        self.graph = replace(graph, target=np.where(leaves, window.outside, graph.target))
        self.ticks = nodes.origin == TICK
        self.start = window.start
        self.timed = np.append(nodes.timed, np.zeros(SINKS, bool))
        self.later = np.arange(graph.size)
        if nodes.counts is not None:
            self.later[: nodes.inside] += nodes.counts[: nodes.inside]

    @functools.cached_property
    def beyond(self) -> BeyondWindow:
        return BeyondWindow(self.window.space, self.window.tops, self.backend)

    def coordinates(self) -> Coordinates:
        window = self.window
        chain = window.chain
        level = choose_level(window.space, chain)
        by_state = whole_values(window.instance, level, chain.states[: chain.inside], "level")
        levels = np.zeros(self.graph.size, np.int64)
        levels[: window.nodes.inside] = by_state[window.nodes.state[: window.nodes.inside]]
        return Coordinates(levels, window.points())

    def with_ticks(self, rate: Number) -> Paths:
        return ModelPaths(self.window.with_ticks(rate))

    def by_state(self, vector: Array) -> Array:
        """Sums over the nodes of each state, along the last axis; and then the sinks."""
        first = np.append(self.window.nodes.first, self.window.done + np.arange(1, SINKS))
        return np.add.reduceat(vector, first, axis=-1)

    def values(self, quantity: Quantity, weights: Array) -> StateValues:
        """An expression by state. It is an error if it is undefined in a state with weight."""
        states = self.window.chain.states
        table = StateProbabilities(columns_of(self.instance, states), weights)
        values = quantity.values(self.instance, table.columns, self.cut, self.backend)
        values = table.checked(values, False, quantity.label, self.backend)
        values = np.broadcast_to(values, len(states))
        growth = self.beyond.growth(quantity.expr, states)
        return self._with_growth(values, growth)

    def _with_growth(self, values: Array, growth: Growth) -> StateValues:
        largest = np.abs(values).max()
        grows_beyond = growth.largest > largest or growth.steepness > GENTLE
        largest = max(largest, self.backend.number(growth.largest))
        return StateValues(values, largest, growth.steepness, bool(grows_beyond))

    def rewards(self, quantity: Quantity) -> StateValues:
        """By node, the rate at which an expression, or the count of a rule's firings, grows."""
        if quantity.rule is not None:
            return self._firing_rates(quantity.rule)
        earns = self._earning_nodes()
        values = self.values(quantity, self.by_state(earns.astype(np.int64))[:DONE])
        by_node = np.append(values.inside[self.window.nodes.state], self.backend.zeros(SINKS))
        return values._replace(inside=by_node * earns)

    def _earning_nodes(self) -> Array:
        """A mask of the nodes in which paths spend time."""
        return self.timed & self.reached_from(self.start)

    def _firing_rates(self, rule: str) -> StateValues:
        window = self.window
        numbers = self.instance.rules_named(rule)
        edges = window.graph.only(window.nodes.inherited(np.isin(window.chain.rule, numbers)))
        rates = self.backend.sum_by(edges.source, edges.rate, edges.size)
        cases = [self.instance.rules[number] for number in numbers]
        growths = [self.beyond.growth(c.rate, window.chain.states) for c in cases if not c.each]
        steepness = max(growth.steepness for growth in [Growth(), *growths])
        # The 1 stands for the firing by which a path may have been lost.
        largest = rates.max() * self.beyond.speed_up() + 1
        return self._with_growth(rates, Growth(largest, steepness))


class Rewarded(ModelPaths):
    """Paths are killed into `DONE` at a tiny multiple of a positive reward, and into `FAILED` of a
    negative one. Up to the time `horizon`, these sinks hold `sink_unit` times what has accumulated.
    """

    def __init__(
        self, window: TruncatedChain, quantity: Quantity, horizon: Number, tol: Number
    ) -> None:
        super().__init__(window)
        self._quantity = quantity
        self._horizon = horizon
        self._tol = tol
        self.reward = self.rewards(quantity)
        rates = self.reward.inside
        self._unit = self.backend.number(KILLED * tol / (1 + horizon)) / (np.abs(rates).max() or 1)
        earning = np.flatnonzero(rates != 0)
        sinks = np.where(rates[earning] < 0, window.failed, window.done)
        self.graph = self.graph.plus(earning, sinks, np.abs(rates[earning]) * self._unit)
        self.ticks = np.append(self.ticks, np.zeros(len(earning), bool))

    @property
    def sink_unit(self) -> Number:
        return self._unit

    def with_ticks(self, rate: Number) -> Paths:
        return Rewarded(self.window.with_ticks(rate), self._quantity, self._horizon, self._tol)
