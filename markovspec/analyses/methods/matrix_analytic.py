"""The stationary distribution when all high levels are alike: nothing is truncated.

If the level falls by steps of one, G brings whatever rises above the boundary back to it, and
Ramaswami's recursion gives the higher levels. If it rises by steps of one, R does both. If it does
neither, several levels count as one. A disaster is a phase of G that is never left.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from markovspec.analyses.results.geometric_tail import GeometricTail, grid_columns
from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.clocks.actions import clock_table
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.levels.boundary import Boundary
from markovspec.compiler.levels.structure import steady_level
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.errors import AccuracyError, RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import geometric_sum
from markovspec.solvers.gth.stationary import unscale
from markovspec.solvers.matrix_analytic.g_matrix import g_blocks, r_blocks, ramaswami, with_sinks
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence, driven
from markovspec.solvers.method import Cost, Unsuitable
from markovspec.support.limits import require
from markovspec_backends import Array

from .boundary_solution import BoundarySolution, level_imbalance
from .stationary_method import StationaryMethod

# The method's name, the closed boundary, the R_k, the sojourn times in a level, the rounding error.
Closure = tuple[str, Graph, Array, Array | None, float]
SMALL_BLOCK = (
    24  # phases up to which levels are grouped into a QBD, whose solver is the most robust
)


class _NearlyCritical(Unsuitable):
    """The iteration for R cannot tell its root from the next. Cyclic reduction can."""


def _reaches(pattern: RepeatingBlocks) -> tuple[int, int]:
    return max(int(pattern.jump.max()), 1), max(-int(pattern.jump.min()), 1)


class MatrixAnalytic(StationaryMethod):
    name = "matrix-analytic"

    @functools.cached_property
    def _pattern(self) -> RepeatingBlocks:
        tail = self.generator.tail
        if tail is None or not tail.high_level.is_homogeneous:
            raise Unsuitable("its high levels are not all alike")
        return tail.pattern(self.cut, self.backend)

    @property
    def _group(self) -> int:
        """How many levels count as one, so that the level is skip-free in some direction."""
        least, most = sorted(_reaches(self._pattern))
        return most if least > 1 and most * len(self._pattern.tail.phases) <= SMALL_BLOCK else least

    def cost(self, group: int | None = None) -> Cost:
        pattern, backend, group = self._pattern, self.backend, group or self._group
        stages = choose_stages([pattern.at(pattern.tail.reference)], self.cut, backend)
        table = clock_table(pattern.chain)[: pattern.chain.inside].tolist()
        width = group * sum(math.prod(len(stages[k].fire) for k in row if k >= 0) for row in table)
        blocks = sum(-(-reach // group) for reach in _reaches(pattern)) + 2
        boundary = 20 * _irregular(pattern) / group * blocks * width * backend.cost
        dense = width**3 * blocks * max(backend.cost / 20, 1)
        return Cost(dense + boundary, 8 * width**2 * blocks * backend.itemsize, is_guess=True)

    def solve(self, tops: Tops) -> Solution:
        try:
            return self._solve(self._group)
        except _NearlyCritical:
            reach = max(_reaches(self._pattern))
            if self.cost(reach).work > 100 * self.cost().work + 1e9:
                raise
            return self._solve(reach)

    def _solve(self, group: int) -> Solution:
        require("memory", self.cost(group).memory, "The dense blocks")
        pattern, cut, backend = self._pattern, self.cut, self.backend
        pattern = pattern if group == 1 else pattern.tail.grouped(group).pattern(cut, backend)
        tail, irregular, (up, down) = pattern.tail, _irregular(pattern), _reaches(pattern)
        # G brings back whatever leaves the low levels. R needs all that they reach among them.
        closed, top = (-1, irregular + 1) if down == 1 else (irregular, irregular + down)
        boundary = self.generator.blocks(pattern, pattern.at(tail.reference), closed, top)
        high, jump = boundary.high, boundary.high.inherited(pattern.jump)
        close = _close_by_g if down == 1 else _close_by_r
        try:
            method, graph, steps, within, error = close(
                boundary, *boundary.repeating_blocks(jump, up, down)
            )
        except RangeError:
            raise
        except AccuracyError as failure:
            raise (_NearlyCritical if down > 1 else Unsuitable)(str(failure)) from None
        low, spread = (
            BoundarySolution(boundary, graph),
            functools.partial(high.by_state, backend=backend),
        )
        vector, first = unscale(low.values, low.powers, backend), boundary.top + 1
        tables = [low.probabilities(vector[: boundary.size])]
        if within is None:
            seed = vector[boundary.at(boundary.top)][None]
        else:
            # Above the boundary, a node's weight is the flow into it from there, or from above.
            entered = backend.matmul(vector[boundary.size :].reshape(-1, boundary.width), within)
            levels, columns = (
                driven(steps, entered, backend),
                grid_columns(tail, first, len(entered)),
            )
            tables.append(StateProbabilities(columns, *spread(levels[len(steps) :])))
            seed, first = levels[-len(steps) :], first + len(entered)
        recurrence = Recurrence(steps, seed, backend)
        try:
            _ = recurrence.total
        except AccuracyError:  # the model is stable, so only rounding has made the sum diverge
            raise (_NearlyCritical("R has not converged") if down > 1 else RangeError()) from None
        if down > 1 and recurrence.condition > 1e7:
            raise _NearlyCritical("R is too ill-conditioned")

        def residual() -> float:
            vectors, edges = recurrence.vectors(up + down + 1), high.graph
            return max(
                low.residual(), level_imbalance(edges, jump, edges.rate, vectors, up, backend)
            )

        solution = Solution(
            tail.instance, backend, cut, method, tables, residual, first, low.extent({}, 1)
        )
        solution.geometric = GeometricTail(tail, first, recurrence, spread, error, down)
        return replace(solution, stages=int(high.stage.max()) + 1).normalized()


def _irregular(pattern: RepeatingBlocks) -> int:
    """The last level whose blocks may differ from the repeating ones."""
    tail = pattern.tail
    batches = tail.horizon + 1 if tail.instance.has_batches else 0
    return max(steady_level(tail.high_level), pattern.blurred, batches)


def _close_by_g(boundary: Boundary, blocks: Array, losses: Array) -> Closure:
    backend, width = boundary.backend, boundary.width
    wider = with_sinks(blocks, losses, backend)
    passage, error = g_blocks(wider, backend)
    above = np.arange(boundary.size, boundary.graph.size).reshape(-1, width)
    fixed = np.tile(boundary.fixed(), (len(above), 1))
    targets = np.hstack([np.vstack([boundary.at(boundary.top), above[:-1]]), fixed])
    graph = boundary.graph.with_block(above, targets, passage[:width])
    within, steps = ramaswami(wider, passage, backend)
    method = (
        "cyclic reduction, matrix-geometric tail"
        if len(blocks) == 3
        else "G matrix, Ramaswami's recursion"
    )
    return method, graph, steps[:, :width, :width], within[:width, :width], error


def _close_by_r(boundary: Boundary, blocks: Array, losses: Array) -> Closure:
    backend, top, times = boundary.backend, boundary.top, boundary.backend.matmul
    rate, error = r_blocks(blocks[::-1], losses.sum(axis=1) + backend.zero, backend)
    graph = boundary.graph.only(boundary.graph.target < boundary.size)
    returns, sources, down = backend.zeros(rate.shape), boundary.at(top), len(blocks) - 2
    for fall in range(down - 1, -1, -1):
        returns = times(rate, blocks[down - fall - 1] + returns)
        graph = graph.with_block(sources, boundary.at(top - fall), returns)
    if losses.size:
        graph = graph.with_block(
            sources, boundary.fixed(), times(rate, times(geometric_sum(rate, backend), losses))
        )
    return "R matrix, matrix-geometric tail", graph, rate[None], None, error
