"""A truncated chain whose paths end in four sinks, and the moments of the time until they do.

The mean times x_0 in the nodes solve -x_0 Q = (the start), and x_k solves -x_k Q = k x_(k-1) S. The
flow from x_k into a sink is the mean of T^k over the paths that end there. One elimination serves
them all. By levels it is the C_n recursions (4.6) and (4.7) of Artalejo, Rajagopalan and Sivasamy.

Where a clock's stage counts events, S leads on to the next stage, since the moments of T are the
factorial moments of a count of rare, independent events. Elsewhere S is the identity.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.levels.extent import Extent
from markovspec.language.instance import Instance
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import finite
from markovspec.solvers.levels.finite_qbd import Occupation
from markovspec_backends import Array, Backend, Number

DONE, FAILED, OUTSIDE, CUT_OFF = range(-4, 0)  # the places of the sinks in a vector


class Paths(ABC):
    """Arrays by node include the sinks."""

    instance: Instance
    backend: Backend
    cut: TruncationSettings
    extent: Extent
    size: int  # the largest number of values of a truncated variable
    units: float  # of rounding in one solve
    graph: Graph
    ticks: Array  # a mask of the edges
    start: Array
    timed: Array
    later: Array  # the node that S leads to
    extends = True  # does a higher truncation only add nodes, with the same start?

    @abstractmethod
    def coordinates(self) -> tuple[Array, Array]:
        """The level of each node, and a row of coordinates for each."""

    @abstractmethod
    def with_ticks(self, rate: Number) -> Paths:
        """The same paths, with clocks that count ticks of this rate."""

    @functools.cached_property
    def used(self) -> Array:
        """A mask of the nodes that can be reached."""
        moved = np.flatnonzero(self.later != np.arange(len(self.later)))
        graph = (
            self.graph.plus(moved, self.later[moved], self.backend.ones(len(moved)))
            if len(moved)
            else self.graph
        )
        return graph.reached(np.flatnonzero(self.start))

    def eliminate(self, graph: Graph) -> Occupation:
        """For a graph on the same nodes."""
        graph, (levels, points) = graph.only(self.used[graph.source]), self.coordinates()
        moving = np.flatnonzero(np.bincount(graph.source, minlength=graph.size))
        return Occupation(graph, moving, levels, self.backend, points)

    @functools.cached_property
    def occupation(self) -> Occupation:
        return self.eliminate(self.graph)

    @functools.cached_property
    def ends(self) -> Array:
        """The probabilities of the four sinks."""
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
        """x_k, with the flows into the sinks."""
        while len(found := self._times) <= order:
            flow = len(found) * found[-1] * (self.timed & self.used)
            found.append(self.occupation.times(self.backend.sum_by(self.later, flow, len(flow))))
        return found[order]

    def moment(self, order: int) -> tuple[Number, Number]:
        """The mean of T**order over the paths that end in `DONE`; and the sum of the sizes of its
        terms. A sum of N unit exponentials has the moments N (N + 1) ... (N + k - 1), from which
        those of a number of slots follow."""
        if order < 2 or not self.instance.declared.slotted:
            return (self.times(order)[DONE] if order else self.ends[DONE],) * 2
        stirling = [1]
        for _ in range(order):
            pairs = enumerate(zip([*stirling, 0], [0, *stirling], strict=True))
            stirling = [lower - k * same for k, (same, lower) in pairs]
        terms = [count * self.times(k)[DONE] for k, count in enumerate(stirling)]
        return sum(terms), sum(map(abs, terms))

    def longest(self, order: int) -> Number:
        """The largest such moment from any node, given that the path ends in `DONE`."""
        chance = moment = self.chances
        for k in range(1, order + 1):
            reward = k * moment[self.later] * (self.timed & self.used)
            moment = finite(self.occupation.factors.gains(reward), self.backend)
        return (moment[chance > 1e-200] / chance[chance > 1e-200]).max()
