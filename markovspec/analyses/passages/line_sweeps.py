"""The mean times of a large chain whose customer only moves up the line, without an elimination.

Under first come, first served, a tagged customer's position never rises. So minus the generator is
block triangular, with a block for each position, and the blocks can be solved one after another.
A block is left as soon as anyone ahead leaves, which in a busy system takes only a few transitions.
So the iteration of Gauss and Seidel,

    x_i = (b_i + sum_j w_ij x_j) / (the total rate out of i),

converges quickly within it, and needs no memory for fill. Its terms are positive, and from x = 0 it
rises to the solution. It is swept forward and backward until no entry, however small, changes by
more than a rounding error. If a block does not get there within `MOST_SWEEPS`, it contracts too
slowly for that test to show the error, and the chain is eliminated after all.

A *node* is a state of the customer's chain, and a *sink* is one without edges out of it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.solvers.gth.dense import finite
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.levels.finite_qbd import Occupation
from markovspec_backends import Array, Float64, kernel

MOST_SWEEPS = 300  # the error then falls by 0.89 or less in each, so it is within 9 last changes
SETTLED = 2.0**-51  # a relative change that counts as none: four roundings
LEAST_ENTRY = 1e-300  # a smaller one is set to zero, since subnormal numbers are slow
USUAL_SWEEPS = 40  # in estimates of the work


@kernel
def _sweep_block(
    first: Array,
    other: Array,
    rate: Array,
    leaving: Array,
    given: Array,
    begin: int,
    end: int,
    solution: Array,
) -> int:
    """Solve for the nodes from `begin` up to `end`. Returns 1 if they have settled, and else 0.

    The terms of node i are those from first[i] to first[i + 1].
    """
    for sweep in range(MOST_SWEEPS):
        changed = 0
        for step in range(end - begin):
            node = end - 1 - step if sweep % 2 else begin + step
            total = given[node]
            for term in range(first[node], first[node + 1]):
                total += rate[term] * solution[other[term]]
            value = total / leaving[node]
            if value > LEAST_ENTRY:
                if value - solution[node] > SETTLED * value:
                    changed = 1
                solution[node] = value
        if not changed:
            return 1
    return 0


class _Sweeps(Factors):
    """The solves of `graph`, whose nodes have these `positions`; those of the sinks are 0."""

    name = "Gauss-Seidel sweeps, position by position"

    def __init__(self, graph: Graph, positions: Array, eliminated: Callable[[], Factors]) -> None:
        self.backend = Float64()
        self.steps = 0
        self._graph = graph
        self._eliminated = eliminated
        self._has_given_up = False
        self._order = np.argsort(positions, kind="stable")
        self._block_starts = np.unique(np.append(0, np.cumsum(np.bincount(positions))))

    def _solve(self, given: Array, is_forward: bool) -> Array | None:
        """The times if `is_forward`, and else the gains. None if a block does not settle."""
        graph = self._graph
        place = np.argsort(self._order)
        rate = graph.rate * (graph.source != graph.target)
        leaving = np.bincount(graph.source, rate, graph.size)[self._order]
        leaving[leaving == 0] = 1
        row, other = (graph.target, graph.source) if is_forward else (graph.source, graph.target)
        first, terms = by_row(place[row], graph.size)
        inputs = [first, place[other[terms]], rate[terms], leaving, given[self._order]]
        solution = np.zeros(graph.size)
        blocks = list(zip(self._block_starts[:-1], self._block_starts[1:], strict=True))
        for begin, end in reversed(blocks) if is_forward else blocks:
            work = USUAL_SWEEPS * len(rate)  # of all blocks, which decides whether to compile
            if not self.backend.run(
                _sweep_block, work, [*inputs, int(begin), int(end)], [solution]
            ):
                self._has_given_up = True
                self.name = self._eliminated().name
                return None
        return finite(solution[place], self.backend)

    def times(self, start: Array) -> Array:
        times = None if self._has_given_up else self._solve(start, is_forward=True)
        return self._eliminated().times(start) if times is None else times

    def gains(self, reward: Array) -> Array:
        gains = None if self._has_given_up else self._solve(reward, is_forward=False)
        return self._eliminated().gains(reward) if gains is None else gains


class SweptOccupation(Occupation):
    """An `Occupation` in floats, for a `graph` along whose edges the `positions` never rise.

    `eliminate` makes the ordinary one, to which it hands over.
    """

    def __init__(self, graph: Graph, positions: Array, eliminate: Callable[[], Occupation]) -> None:
        self.backend = Float64()
        self._iterated = None
        self._sweeps = _Sweeps(graph, positions, functools.cache(lambda: eliminate().factors))

    @functools.cached_property
    def factors(self) -> Factors:
        return self._sweeps
