"""The ways to eliminate a chain's nodes, as methods that know their cost."""

import contextlib
import functools
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.method import (
    Cost,
    Method,
    Underestimated,
    Unsuitable,
    first_success,
    ranked,
)
from markovspec_backends import Array, Backend

from .elimination import Elimination, RowFactors
from .factors import Factors
from .fronts import Analysis
from .multifrontal import FrontalFactors
from .ordering import dissection, hubs_last, is_hub

# Floats that underflow lose up to 1e-308 a step. With fewer steps to a sink, that cannot matter.
MOST_STEPS = 1e25
TRIAL = 6  # steps for each edge, after which an elimination's fill has shown itself


@dataclass
class Factorization(Method):
    """Eliminates `nodes`; all others are sinks. `points` are coordinates of all nodes."""

    graph: Graph
    nodes: Array
    backend: Backend
    points: Array

    @abstractmethod
    def factors(self) -> Factors:
        """Raises `Unsuitable` to hand over."""

    def in_range(self, factors: Factors) -> Factors:
        """Factors that are not rescaled as they are made, once underflow is seen to be harmless."""
        graph, leaving = self.graph, np.zeros(self.graph.size)
        leaving[self.nodes] = np.bincount(graph.source, graph.rate, graph.size)[self.nodes]
        if not factors.gains(leaving).max() < MOST_STEPS or leaving[self.nodes].min() < 1e-30:
            raise Unsuitable("floats may run out of range")
        return factors


@dataclass
class ByRows(Factorization):
    """Sparse rows, in the order of `nodes`. Without `lower`, only the upper factor is kept."""

    lower: bool = True
    _promised = math.inf  # steps

    @functools.cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.graph, self.nodes, self.backend, lower=self.lower)

    def cost(self) -> Cost:
        """The cost if the band filled up, scaled by how much of it a short trial fills."""
        count, edges, backend = len(self.nodes), len(self.graph.rate), self.backend
        begun = self._elimination
        if begun.advance(TRIAL * (edges + 20 * count) + 1e5):
            return Cost(0)
        rows, columns = (begun.place[ends] for ends in (self.graph.source, self.graph.target))
        inner = (rows < count) & (columns < count)
        # Row i reaches back to its first column. Later columns stay open from their first row on.
        reach, opened = np.arange(count), np.arange(count)
        np.minimum.at(reach, rows[inner], columns[inner])
        np.minimum.at(opened, columns[inner], rows[inner])
        upper = np.cumsum(np.bincount(opened, minlength=count)) - np.arange(count) + 8.0
        above = np.append(0, np.cumsum(upper))
        bound = above[:-1] - above[reach] + 60
        # The fill may begin late, so the trial goes on for a small share of what it predicts.
        while begun.steps < min(
            (work := begun.steps * bound.sum() / bound[: begun.done].sum()) / 40, 2e8 / backend.cost
        ):
            if begun.advance(2 * begun.steps):
                return Cost(0)
        memory = begun.entries * upper.sum() / upper[: begun.done].sum() * (backend.itemsize + 4)
        self._promised = work = max(work, 2 * begun.steps)
        return Cost(work * backend.cost, 2 * memory)

    def factors(self) -> RowFactors:
        if not self._elimination.advance(2 * self._promised):
            raise Underestimated
        return self._elimination.finish()


class HubsLast(ByRows):
    """Sparse rows, where a few nodes that many edges enter come last. With a clock's stages, that
    censors the chain to the clock's starts."""

    @functools.cached_property
    def _elimination(self) -> Elimination:
        if not 0 < is_hub(self.graph, self.nodes).sum() < len(self.nodes) / 8:
            raise Unsuitable("it has no hubs")
        return Elimination(self.graph, hubs_last(self.graph, self.nodes), self.backend)


@dataclass
class ByDissection(Factorization):
    """Nested dissection: in dense fronts for floats, and else in sparse rows."""

    levels: Array | None = None

    @functools.cached_property
    def order(self) -> Array:
        order, wanted = (
            dissection(self.graph, self.points, self.levels),
            np.zeros(self.graph.size, dtype=bool),
        )
        wanted[self.nodes] = True
        return order[wanted[order]]

    @functools.cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.graph, self.order)

    def cost(self) -> Cost:
        analysis, backend = self.analysis, self.backend
        if backend.bounded_range:
            return Cost(analysis.work, analysis.memory)
        return Cost(analysis.flops.sum() * backend.cost / 2, analysis.entries * backend.itemsize)

    def factors(self) -> Factors:
        if self.backend.bounded_range and self.backend.is_compiled(self.analysis.work):
            with contextlib.suppress(Unsuitable):
                return self.in_range(FrontalFactors(self.analysis, self.graph.rate))
        return Elimination(self.graph, self.order, self.backend).finish()


def cheap_work(graph: Graph, backend: Backend) -> float:
    """Work that takes less time than asking what another elimination would cost."""
    return (150 + 1350 * backend.bounded_range) * len(graph.rate) + 1e6 * backend.bounded_range


def factorize(graph: Graph, nodes: Array, backend: Backend, points: Array | None = None) -> Factors:
    """Eliminate `nodes`, in their order unless nested dissection along `points` is cheaper."""
    if points is None:
        return Elimination(graph, nodes, backend).finish()
    methods = [kind(graph, nodes, backend, points) for kind in (ByRows, ByDissection)]
    chosen = ranked(methods, "The elimination", cheap_work(graph, backend))
    return first_success(chosen, lambda method: method.factors())
