"""The orders in which a Markov chain's nodes can be eliminated, as methods that know their cost.

All give the same factors of minus the generator, without subtraction, but their fill differs:

- in the given order, which is by levels: best if the levels are narrow;
- with a few *hubs* last, the nodes that many edges enter: best for the stages of a clock;
- by nested dissection: best for a chain that is wide in two dimensions.

The cost of the first two is estimated by a trial, whose work is kept if the method is chosen.
"""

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
from .row_kernels import ROW_STEPS

# Floats that underflow lose up to 1e-308 a step. With fewer steps to a sink, and no node that is
# left at a smaller rate, that cannot matter.
MOST_STEPS = 1e25
_LEAST_RATE = 1e-30
TRIAL = 6  # steps for each edge, after which an elimination's fill has shown itself
# The fill may begin late, so a trial goes on for this share of the work that it predicts, at most
# for about a fifth of a second.
_TRIAL_SHARE = 1 / 40
_LONGEST_TRIAL = 2e8


@dataclass
class Factorization(Method):
    """Eliminates `nodes`; all others are sinks. `points` are coordinates of all nodes."""

    graph: Graph
    nodes: Array
    backend: Backend
    points: Array

    @abstractmethod
    def factors(self) -> Factors:
        """Raises `Unsuitable` to hand over to another method."""

    def in_range(self, factors: Factors) -> Factors:
        """For factors in floats that keep no account of underflow: check that it was harmless."""
        graph = self.graph
        leaving = np.zeros(graph.size)
        leaving[self.nodes] = np.bincount(graph.source, graph.rate, graph.size)[self.nodes]
        steps_to_sink = factors.gains(leaving)
        if not steps_to_sink.max() < MOST_STEPS or leaving[self.nodes].min() < _LEAST_RATE:
            raise Unsuitable("floats may run out of range")
        return factors


@dataclass
class ByRows(Factorization):
    """Sparse rows, in the order of `nodes`. Without `lower`, only the upper factor is kept."""

    lower: bool = True
    _promised_steps = math.inf

    @functools.cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.graph, self.nodes, self.backend, lower=self.lower)

    def cost(self) -> Cost:
        """The cost if the band filled up, scaled by how much of it a short trial fills."""
        backend = self.backend
        trial = self._elimination
        if trial.advance(TRIAL * (len(self.graph.rate) + 20 * len(self.nodes)) + 1e5):
            return Cost(0)  # it is done already
        row_lengths, row_steps = self._full_band()
        while True:
            steps = trial.steps * row_steps.sum() / row_steps[: trial.done].sum()
            if trial.steps >= min(_TRIAL_SHARE * steps, _LONGEST_TRIAL / backend.cost):
                break
            if trial.advance(2 * trial.steps):
                return Cost(0)
        entries = trial.entries * row_lengths.sum() / row_lengths[: trial.done].sum()
        self._promised_steps = max(steps, 2 * trial.steps)
        memory = 2 * entries * (backend.itemsize + 4)  # the arrays are copied as they grow
        return Cost(self._promised_steps * backend.cost, memory)

    def _full_band(self) -> tuple[Array, Array]:
        """For each row, if all of the band filled in: its length in U, and the steps for it."""
        count = len(self.nodes)
        rows = self._elimination.place[self.graph.source]
        columns = self._elimination.place[self.graph.target]
        is_inner = (rows < count) & (columns < count)
        first_column = np.arange(count)  # of each row
        first_row = np.arange(count)  # of each column, which stays filled from there on
        np.minimum.at(first_column, rows[is_inner], columns[is_inner])
        np.minimum.at(first_row, columns[is_inner], rows[is_inner])
        open_columns = np.cumsum(np.bincount(first_row, minlength=count)) - np.arange(count)
        lengths = open_columns + 8.0  # with the overhead of a run
        before = np.append(0, np.cumsum(lengths))
        return lengths, before[:-1] - before[first_column] + ROW_STEPS

    def factors(self) -> RowFactors:
        if not self._elimination.advance(2 * self._promised_steps):
            raise Underestimated
        return self._elimination.finish()


class HubsLast(ByRows):
    """Sparse rows, where a few nodes that many edges enter come last.

    With a clock's stages, that censors the chain to the clock's starts.
    """

    @functools.cached_property
    def _elimination(self) -> Elimination:
        if not 0 < is_hub(self.graph, self.nodes).sum() < len(self.nodes) / 8:
            raise Unsuitable("it has no hubs")
        return Elimination(self.graph, hubs_last(self.graph, self.nodes), self.backend)


@dataclass
class ByDissection(Factorization):
    """Nested dissection: in dense fronts for floats, and else in sparse rows."""

    levels: Array | None = None  # one more coordinate to cut along

    @functools.cached_property
    def order(self) -> Array:
        all_nodes = dissection(self.graph, self.points, self.levels)
        is_eliminated = np.zeros(self.graph.size, dtype=bool)
        is_eliminated[self.nodes] = True
        return all_nodes[is_eliminated[all_nodes]]

    @functools.cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.graph, self.order)

    def cost(self) -> Cost:
        analysis = self.analysis
        backend = self.backend
        if backend.bounded_range:
            return Cost(analysis.work, analysis.memory)
        # Sparse rows skip the zeros of the fronts, which are about half.
        return Cost(analysis.flops.sum() * backend.cost / 2, analysis.entries * backend.itemsize)

    def factors(self) -> Factors:
        if self.backend.bounded_range and self.backend.is_compiled(self.analysis.work):
            with contextlib.suppress(Unsuitable):
                return self.in_range(FrontalFactors(self.analysis, self.graph.rate))
        return Elimination(self.graph, self.order, self.backend).finish()


def cheap_work(graph: Graph, backend: Backend) -> float:
    """Work that takes less time than asking what another elimination would cost."""
    edges = len(graph.rate)
    return 1500 * edges + 1e6 if backend.bounded_range else 150 * edges


def factorize(graph: Graph, nodes: Array, backend: Backend, points: Array | None = None) -> Factors:
    """Eliminate `nodes`, in their order unless nested dissection along `points` is cheaper."""
    if points is None:
        return Elimination(graph, nodes, backend).finish()
    methods = [kind(graph, nodes, backend, points) for kind in (ByRows, ByDissection)]
    cheapest_first = ranked(methods, "The elimination", cheap_work(graph, backend))
    return first_success(cheapest_first, lambda method: method.factors())
