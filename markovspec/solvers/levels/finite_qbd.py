"""A finite chain in levels, by linear level reduction (Gaver, Jacobs and Latouche).

With blocks D_n down, A_n within and B_n up, the levels are censored from the top:

    C_top = A_top,    C_n = A_n + B_n (-C_(n+1))^-1 D_(n+1),    x_n = x_(n-1) B_(n-1) (-C_n)^-1,

and x_0 C_0 = 0. These are the C_n recursions of Artalejo, Rajagopalan and Sivasamy. They are
carried out by sparse elimination without subtraction, so levels may differ in size, and jumps may
skip levels.

Where the blocks would fill in, something else is cheaper: a reduction of low rank, nested
dissection, or in three dimensions an iteration. This file makes that choice by their costs, for
the two problems of a finite chain: its stationary vector (`solve_levels`), and the mean times that
it spends in a set of nodes before it leaves them (`Occupation`). A *node* is a state of the chain,
and the *root* is the one node that a stationary solve does not eliminate.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import finite
from markovspec.solvers.gth.elimination import SCALE_BITS, Elimination, rescaled
from markovspec.solvers.gth.factorization import (
    TRIAL,
    ByDissection,
    ByRows,
    Factorization,
    HubsLast,
    cheap_work,
    factorize,
)
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.gth.iterative_refinement import refined_vector
from markovspec.solvers.gth.ordering import likely_node
from markovspec.solvers.gth.response import Responder, ResponseByElimination
from markovspec.solvers.gth.stationary import cycle_times, factorize_closed, unscale
from markovspec.solvers.iterative.checked_iteration import CheckedIteration
from markovspec.solvers.iterative.regenerated import IteratedTimes
from markovspec.solvers.method import Method, Unsuitable, first_success, ranked
from markovspec_backends import Array, Backend, Float64, Multiprecision

from .low_rank import ByLevels

MANY_EDGES = 2000  # edges from which the choice of a method matters
FEW_NODES = 20_000  # up to which a trial of sparse rows takes less time than that choice
WIDE_LEVEL = 80  # nodes in a level, from which dissection beats rows that fill in
LEAST_RATE, LARGEST_RATE = 1e-280, 1e50  # of a chain in wide numbers that is solved in floats


def descending(levels: Array) -> Array:
    """Nodes from the highest level down, and within a level from the last."""
    return np.argsort(levels, kind="stable")[::-1]


class Eliminations:
    """The ways to eliminate nodes of a chain. Each node has one of `levels`, and perhaps a row of
    coordinates in `points`; without those, only sparse rows are possible."""

    def __init__(self, graph: Graph, levels: Array, backend: Backend, points: Array | None) -> None:
        self.graph = graph
        self.levels = levels
        self.backend = backend
        self.points = points
        self._known: list[Factorization] = []  # for the last nodes asked, with their costs

    def _methods(self, nodes: Array, points: Array) -> list[Factorization]:
        if not self._known or not np.array_equal(self._known[0].nodes, nodes):
            problem = self.graph, nodes, self.backend, points
            self._known = [
                ByLevels(*problem, self.levels),  # if few phases are entered from below
                ByLevels(*problem, -self.levels),  # or from above
                HubsLast(*problem),
            ]
            rows = ByRows(*problem)
            dissection = ByDissection(*problem, self.levels)
            self._known += [dissection, rows] if self._rows_fill_in() else [rows, dissection]
        return self._known

    def _rows_fill_in(self) -> bool:
        """Are the levels wide, with many nodes entered from below and many from above?

        Then sparse rows have little hope, and their trial may wait until dissection proves dear.
        """
        graph = self.graph
        if not self.backend.bounded_range or graph.size < WIDE_LEVEL * (np.ptp(self.levels) + 1):
            return False
        jump = self.levels[graph.target] - self.levels[graph.source]
        entered = np.zeros((2, graph.size), dtype=bool)
        entered[0, graph.target[jump > 0]] = True
        entered[1, graph.target[jump < 0]] = True
        return bool(entered.mean(axis=1).min() > 1 / 4)

    def factors(self, nodes: Array) -> Factors:
        """The elimination of `nodes` by the cheapest method."""
        if self.points is None:
            return factorize(self.graph, nodes, self.backend)
        cheap = cheap_work(self.graph, self.backend)
        methods = ranked(self._methods(nodes, self.points), "The elimination", cheap)
        return first_success(methods, lambda method: method.factors())

    def lose_to_iteration(self, nodes: Array, backend: Backend) -> bool:
        """For a chain in floats: is an iteration to the accuracy of `backend` cheaper?"""
        if self.points is None or len(self.graph.rate) <= MANY_EDGES or not len(nodes):
            return False
        iteration = CheckedIteration(self.graph, self.graph, backend, self.points)
        with contextlib.suppress(Unsuitable), self.backend.context():
            work = iteration.known_cost.work
            if work <= cheap_work(self.graph, self.backend) and iteration.known_cost.is_allowed:
                return True  # asking the rivals would take longer
            methods = self._methods(nodes, self.points)
            # In three dimensions sparse rows are no rival. Nested dissection takes about the cube
            # of a level's width, and is not even asked if that is too much.
            rivals: list[Method] = [method for method in methods if isinstance(method, ByLevels)]
            levels = self.levels[nodes]
            if np.bincount(levels - levels.min()).max() ** 3.0 <= 4 * work:
                rivals += [method for method in methods if isinstance(method, ByDissection)]
            cheap = min(cheap_work(self.graph, self.backend), work)
            return next(ranked([*rivals, iteration], "The solve", cheap)) is iteration
        return False

    def in_floats(self) -> Eliminations | None:
        """The same for the rates as floats; None if they do not fit, or the chain is small."""
        if self.backend.bounded_range:
            return self
        if not self.backend.eps or len(self.graph.rate) <= MANY_EDGES:
            return None
        rate = self.graph.rate.astype(float)
        if not LEAST_RATE < rate.min() <= rate.max() < LARGEST_RATE:
            return None
        return Eliminations(replace(self.graph, rate=rate), self.levels, Float64(), self.points)


class Solved(NamedTuple):
    """A stationary vector up to a factor, as `values` times SCALE**`powers`.

    SCALE is a large power of two, so the vector may span more than the range of floats.
    `respond` says how it changes if flow is moved between nodes. It keeps the factors alive.
    """

    values: Array
    powers: Array
    method: str
    respond: Responder

    def distribution(self, backend: Backend) -> Array:
        """The vector in plain numbers that sum to 1."""
        vector = unscale(self.values, self.powers, backend)
        return vector / vector.sum()


def solve_levels(graph: Graph, levels: Array, backend: Backend, points: Array | None) -> Solved:
    """The stationary vector of an irreducible chain. `points` are coordinates of its nodes."""
    order = descending(levels)
    if backend.bounded_range and graph.size < FEW_NODES:
        # Rows that hardly fill in are done before any other method has been asked.
        with contextlib.suppress(Unsuitable, RangeError):
            return solve_by(functools.partial(_by_trial, graph, backend), graph, order)
    is_large = len(graph.rate) > MANY_EDGES
    if is_large and (graph.source == graph.target).any():  # loops change nothing
        graph = graph.only(graph.source != graph.target)
    direct = Eliminations(graph, levels, backend, points)
    rough = direct.in_floats() if is_large else None
    if rough is None:
        return solve_by(direct.factors, graph, order)
    root = likely_node(rough.graph, int(order[-1]))  # a rare root would magnify rounding errors
    order = np.append(order[order != root], root)
    unscaled = np.zeros(graph.size, dtype=np.int64)
    if points is not None and rough.lose_to_iteration(order[:-1], backend):
        with contextlib.suppress(Unsuitable):
            iteration = CheckedIteration(graph, rough.graph, backend, points)
            return Solved(iteration.vector(), unscaled, iteration.name, iteration.response)
    if isinstance(backend, Multiprecision):
        refined = refined_vector(graph, rough.graph, order, backend, rough.factors)
        if refined is not None:
            vector, factors, root = refined
            respond = ResponseByElimination(
                rough.graph, lambda: vector, factors, root, order, rough.factors, backend
            )
            return Solved(vector, unscaled, f"{factors.name} and iterative refinement", respond)
    return solve_by(direct.factors, graph, order)


def solve_by(factor: Callable[[Array], Factors], graph: Graph, order: Array) -> Solved:
    """The stationary vector, where `factor` eliminates all nodes of `order` but the last."""
    factors, root = factorize_closed(order, factor)
    backend = factors.backend
    values, powers = cycle_times(graph, factors, np.array([root]))
    vector = functools.partial(unscale, values, powers, backend)
    respond = ResponseByElimination(graph, vector, factors, root, order, factor, backend)
    return Solved(values, powers, factors.name, respond)


def _by_trial(graph: Graph, backend: Backend, nodes: Array) -> Factors:
    """Sparse rows. Raises `Unsuitable` as soon as they are seen to fill in."""
    rows = Elimination(graph, nodes, backend)
    steps_without_fill = len(graph.rate) + 20 * graph.size
    if not rows.advance(TRIAL * steps_without_fill + 1e5):  # any work up to 1e5 is negligible
        raise Unsuitable
    return rows.finish()


def level_vector(graph: Graph, levels: Array, backend: Backend, points: Array | None) -> Array:
    """The stationary distribution of an irreducible chain."""
    return solve_levels(graph, levels, backend, points).distribution(backend)


class Occupation:
    """The mean times that paths spend in `nodes` before they leave them, by the cheapest method."""

    def __init__(
        self, graph: Graph, nodes: Array, levels: Array, backend: Backend, points: Array
    ) -> None:
        self.nodes = nodes[descending(levels[nodes])]
        self.backend = backend
        self._direct = Eliminations(graph, levels, backend, points)
        self._iterated: IteratedTimes | None = None
        rough = self._direct.in_floats()
        if rough is not None and rough.lose_to_iteration(self.nodes, backend):
            self._iterated = IteratedTimes(graph, nodes, backend, points)

    @functools.cached_property
    def factors(self) -> Factors:
        """The elimination, which is made only if something needs it."""
        return self._direct.factors(self.nodes)

    @property
    def is_iterated(self) -> bool:
        """Are the times found by iteration, because `factors` would be costly?"""
        return self._iterated is not None

    @property
    def method(self) -> str:
        return (self._iterated or self.factors).name

    def times(self, start: Array) -> Array:
        """The mean time in each of the nodes, from the distribution `start`. Each other node gets
        the probability of ending there."""
        if self._iterated:
            with contextlib.suppress(Unsuitable):
                return self._iterated.times(start)
            self._iterated = None  # it could not show its accuracy
        time, power = self.factors.scaled_times(start)
        if not self.backend.bounded_range:
            return time
        return finite(rescaled(time, power * SCALE_BITS), self.backend)

    def absorbed(self, start: Array) -> Array:
        """A vector that holds, for each other node, the probability of ending there."""
        return self.times(start) if self._iterated else self.factors.absorbed(start)
