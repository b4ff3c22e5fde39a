"""An absorbing Markov chain that stands for a truncated model, and the moments of its lifetime.

Its transient states are called *nodes*: a state of the model, with the stage (phase) of each
running clock. Four absorbing states, the *sinks*, come last in every vector:

    DONE      the path has reached its target
    FAILED    it can no longer get there
    OUTSIDE   it has left the truncated state space, so its fate is unknown
    CUT_OFF   it has taken a batch that was too long to be written out

With Q the generator among the nodes, the mean times x_0 spent in them solve -x_0 Q = (the initial
distribution), and x_k solves -x_k Q = k x_(k-1) S. The flow from x_k into a sink is the mean of T^k
over the paths that end there, where T is the time to absorption. One elimination serves them all.
By levels it is the C_n recursion of Artalejo, Rajagopalan and Sivasamy.

For phase-type clocks S is the identity. For another law a clock's stage counts the events since it
started, and S leads on to the next stage: the moments of T are the factorial moments of the number
of rare, independent events during T.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.truncated_chain import SINKS
from markovspec.core.model import CoreInstance
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.levels.finite_qbd import Occupation
from markovspec_backends import Array, Backend, Number

DONE, FAILED, OUTSIDE, CUT_OFF = range(-SINKS, 0)  # so `vector[:DONE]` is the part for the nodes
# The relative rounding error of a solve, in units of the working precision: a base, and a part
# for each step along the longest line of states.
BASE_ROUNDING = 64
ROUNDING_PER_STEP = 4


class Sum(NamedTuple):
    """A value, and the sum of the absolute values of its terms, which its rounding error is
    relative to."""

    value: Number
    size: Number

    @classmethod
    def of_positive(cls, value: Number) -> Sum:
        """A sum in which nothing cancels."""
        return cls(value, value)


class Coordinates(NamedTuple):
    """Where the nodes and sinks lie, from which the solvers choose an order of elimination."""

    levels: Array
    points: Array  # a row for each


class Paths(ABC):
    """The chain, with results that are worked out on demand. Arrays by node include the sinks."""

    instance: CoreInstance  # the model
    backend: Backend  # the kind of numbers
    cut: TruncationSettings  # how far batches and stages are written out
    extent: Extent  # what was truncated
    size: int  # the largest number of values of a truncated variable
    units: float  # the rounding error of one solve
    graph: Graph  # the transition rates
    ticks: Array  # a mask of the edges that are ticks, as in `with_ticks`
    start: Array  # the initial distribution
    timed: Array  # a mask of the nodes in which time passes
    later: Array  # the node that S leads to
    extends = True  # does a higher truncation level only add nodes, with the same start?

    @abstractmethod
    def coordinates(self) -> Coordinates: ...

    @abstractmethod
    def with_ticks(self, rate: Number) -> Paths:
        """The same chain, with clocks that also count the ticks of a Poisson process of this rate.
        That is how general clocks are followed in time (Erlangization)."""

    @property
    def sink_unit(self) -> Number:
        """The mass in `DONE` or `FAILED` that stands for 1. It may differ between truncations."""
        return self.backend.one

    def reached_from(self, start: Array) -> Array:
        """A mask of the nodes and sinks that this initial distribution leads to."""
        graph = self.graph
        advancing = np.flatnonzero(self.later != np.arange(len(self.later)))
        if len(advancing):
            graph = graph.plus(advancing, self.later[advancing], self.backend.ones(len(advancing)))
        return graph.reached(np.flatnonzero(start))

    @functools.cached_property
    def used(self) -> Array:
        """A mask of the nodes and sinks that can be reached."""
        return self.reached_from(self.start)

    def eliminate(self, graph: Graph, reached: Array) -> Occupation:
        """The factorization for a graph on the same nodes, within the mask `reached`."""
        graph = graph.only(reached[graph.source])
        levels, points = self.coordinates()
        transient = np.flatnonzero(np.bincount(graph.source, minlength=graph.size))
        return Occupation(graph, transient, levels, self.backend, points)

    @functools.cached_property
    def occupation(self) -> Occupation:
        return self.eliminate(self.graph, self.used)

    @functools.cached_property
    def ends(self) -> Array:
        """The probabilities of ending in each of the four sinks."""
        return self.occupation.absorbed(self.start)[DONE:]

    @functools.cached_property
    def chances(self) -> Array:
        """From each node, the probability of ending in `DONE`."""
        reward = self.backend.zeros(self.graph.size)
        reward[DONE] = self.backend.one
        return self.occupation.factors.gains(reward)

    @functools.cached_property
    def _times(self) -> list[Array]:
        return [self.occupation.times(self.start)]

    def times(self, order: int = 0) -> Array:
        """x_order, with the flows into the sinks."""
        known = self._times
        while len(known) <= order:
            flow = len(known) * known[-1] * (self.timed & self.used)
            known.append(self.occupation.times(self.backend.sum_by(self.later, flow, len(flow))))
        return known[order]

    def moment(self, order: int) -> Sum:
        """The mean of T**order over the paths that end in `DONE`.

        In discrete time each slot is an exponential time of mean 1 here. A sum of N of those has
        the moments N (N + 1) ... (N + k - 1), and Stirling numbers turn these into the powers of N.
        """
        if order < 2 or not self.instance.time.is_discrete:
            return Sum.of_positive(self.times(order)[DONE] if order else self.ends[DONE])
        terms = [number * self.times(k)[DONE] for k, number in enumerate(signed_stirling(order))]
        return Sum(sum(terms), sum(map(abs, terms)))


def signed_stirling(order: int) -> list[int]:
    """The coefficients of N**order in the rising factorials of N, from degree 0 on."""
    numbers = [1]
    for _ in range(order):
        pairs = zip([*numbers, 0], [0, *numbers], strict=True)
        numbers = [lower - degree * same for degree, (same, lower) in enumerate(pairs)]
    return numbers
