"""The stationary distribution when all high levels are alike, so that nothing is truncated.

These are the structures of Neuts. Let A_k hold the rates of jumps by k levels, between the phases.

- *M/G/1 type*: the level falls by one at a time. G, the phase in which the next lower level is
  first reached, solves sum A_k G**(k + 1) = 0. It brings whatever rises above the boundary back to
  it, and Ramaswami's recursion x_n = x_(n-1) R_1 + ... + x_(n-K) R_K gives the higher levels. A
  quasi-birth-and-death process (QBD) is the case K = 1.
- *GI/M/1 type*: the level rises by one at a time. R solves sum R**(1 - k) A_k = 0. It gives both
  the returns to the boundary and the matrix-geometric tail x_n = x_(n-1) R.

If the level moves by several steps both ways, several levels count as one. A jump to a fixed level,
as in a disaster, is a phase of G that is never left.

This file gets the blocks from the compiled model, has G or R solved, closes and solves the
boundary, and returns the probabilities with a tail that is summed on demand. A phase includes the
stage of any general clock.
"""

import functools
import math
from typing import NamedTuple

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
from markovspec_backends import Array, Backend

from .boundary_solution import BoundarySolution, level_imbalance
from .stationary_method import StationaryMethod

SMALL_BLOCK = (
    24  # phases up to which levels are grouped into a QBD, whose solver is the most robust
)
WORST_CONDITION = 1e7  # of the sum of the powers of R, up to which an iteration for R is trusted
BOUNDARY_WORK = 20  # operations to write out and eliminate one rate of a boundary level


class _Closure(NamedTuple):
    """What the repeating levels contribute to a solution."""

    method: str
    graph: Graph  # the boundary, with the returns from above
    steps: Array  # the R_k of the recurrence
    sojourns: Array | None  # with G: the times in a level until the one below it is reached
    error: float  # of G or R, in units of the working precision


class _Reach(NamedTuple):
    """The longest jumps at a high level, in levels; each at least 1."""

    up: int
    down: int


class _NearlyCritical(Unsuitable):
    """The iteration for R cannot tell its root from the next. Cyclic reduction of a QBD can."""


def _reach_of(pattern: RepeatingBlocks) -> _Reach:
    return _Reach(max(int(pattern.jump.max()), 1), max(-int(pattern.jump.min()), 1))


def _last_irregular_level(pattern: RepeatingBlocks) -> int:
    """The last level whose blocks may differ from the repeating ones."""
    tail = pattern.tail
    for_batches = tail.horizon + 1 if tail.instance.has_batches else 0
    return max(steady_level(tail.high_level), pattern.blurred, for_batches)


class MatrixAnalytic(StationaryMethod):
    name = "matrix-analytic"

    @functools.cached_property
    def _pattern(self) -> RepeatingBlocks:
        """The edges of a high level."""
        tail = self.generator.tail
        if tail is None or not tail.high_level.is_homogeneous:
            raise Unsuitable("its high levels are not all alike")
        return tail.pattern(self.cut, self.backend)

    @property
    def _group(self) -> int:
        """How many levels count as one, so that the level is skip-free in some direction."""
        shorter, longer = sorted(_reach_of(self._pattern))
        is_small_qbd = longer * len(self._pattern.tail.phases) <= SMALL_BLOCK
        return longer if shorter > 1 and is_small_qbd else shorter

    def cost(self, group: int | None = None) -> Cost:
        """The cost if `group` levels count as one; by default, as many as will."""
        pattern, backend = self._pattern, self.backend
        group = group or self._group
        stages = choose_stages([pattern.at(pattern.tail.reference)], self.cut, backend)
        clocks_by_phase = clock_table(pattern.chain)[: pattern.chain.inside].tolist()
        width = group * sum(
            math.prod(len(stages[clock].fire) for clock in clocks if clock >= 0)
            for clocks in clocks_by_phase
        )
        blocks = sum(math.ceil(levels / group) for levels in _reach_of(pattern)) + 2
        boundary_rates = _last_irregular_level(pattern) / group * blocks * width
        dense_work = width**3 * blocks * max(backend.cost / 20, 1)  # wide products are packed
        work = dense_work + BOUNDARY_WORK * boundary_rates * backend.cost
        return Cost(work, 8 * width**2 * blocks * backend.itemsize, is_guess=True)

    def solve(self, tops: Tops) -> Solution:
        """`tops` play no part. Near saturation a QBD is tried next, unless it is far dearer."""
        try:
            return self._solve(self._group)
        except _NearlyCritical:
            qbd_group = max(_reach_of(self._pattern))
            if self.cost(qbd_group).work > 100 * self.cost().work + 1e9:
                raise
            return self._solve(qbd_group)

    def _solve(self, group: int) -> Solution:
        require("memory", self.cost(group).memory, "The dense blocks")
        pattern, cut, backend = self._pattern, self.cut, self.backend
        if group > 1:
            pattern = pattern.tail.grouped(group).pattern(cut, backend)
        tail, reach = pattern.tail, _reach_of(pattern)
        boundary = self._boundary(pattern, reach)
        level = boundary.high
        jump = level.inherited(pattern.jump)
        closure = _close(boundary, jump, reach)
        low = BoundarySolution(boundary, closure.graph)
        by_state = functools.partial(level.by_state, backend=backend)

        vector = unscale(low.values, low.powers, backend)
        tables = [low.probabilities(vector[: boundary.size])]
        first = boundary.top + 1  # of the levels that follow from the recurrence alone
        if closure.sojourns is None:
            seed = vector[boundary.at(boundary.top)][None]
        else:
            # Above the boundary, the vector holds the flows into a level: from the boundary, or
            # back from above. The levels that get such a flow are written out.
            inflows = vector[boundary.size :].reshape(-1, boundary.width)
            levels = driven(closure.steps, backend.matmul(inflows, closure.sojourns), backend)
            columns = grid_columns(tail, first, len(inflows))
            tables.append(StateProbabilities(columns, *by_state(levels[len(closure.steps) :])))
            seed = levels[-len(closure.steps) :]
            first += len(inflows)
        recurrence = _convergent_recurrence(closure.steps, seed, reach, backend)

        def residual() -> float:
            vectors, edges = recurrence.vectors(reach.up + reach.down + 1), level.graph
            in_tail = level_imbalance(edges, jump, edges.rate, vectors, reach.up, backend)
            return max(low.residual(), in_tail)

        solution = Solution(
            tail.instance,
            backend,
            cut,
            method=closure.method,
            tables=tables,
            residual=residual,
            levels=first,
            extent=low.extent({}, 1),
            geometric=GeometricTail(tail, first, recurrence, by_state, closure.error, reach.down),
            stages=int(level.stage.max()) + 1,
        )
        return solution.normalized()

    def _boundary(self, pattern: RepeatingBlocks, reach: _Reach) -> Boundary:
        """The low levels. G brings back whatever leaves them, but R needs among them every level
        that an irregular one jumps to."""
        irregular = _last_irregular_level(pattern)
        kept_within = -1 if reach.down == 1 else irregular  # no jump from up to here may leave
        high_edges = pattern.at(pattern.tail.reference)
        return self.generator.blocks(pattern, high_edges, kept_within, irregular + reach.down)


def _close(boundary: Boundary, jump: Array, reach: _Reach) -> _Closure:
    """Censor the repeating levels, each of whose edges changes the level by its `jump`."""
    blocks, losses = boundary.repeating_blocks(jump, reach.up, reach.down)
    try:
        if reach.down == 1:
            return _close_by_g(boundary, blocks, losses)
        return _close_by_r(boundary, blocks, losses)
    except RangeError:
        raise
    except AccuracyError as failure:
        raise (_NearlyCritical if reach.down > 1 else Unsuitable)(str(failure)) from None


def _close_by_g(boundary: Boundary, blocks: Array, losses: Array) -> _Closure:
    """`blocks` are the A_k from the lowest k on, and `losses` the rates to fixed levels."""
    backend, width = boundary.backend, boundary.width
    with_fixed_levels = with_sinks(blocks, losses, backend)
    passage, error = g_blocks(with_fixed_levels, backend)
    # From each level that the boundary jumps into, G leads to the one below, or to a fixed level.
    above = np.arange(boundary.size, boundary.graph.size).reshape(-1, width)
    one_lower = np.vstack([boundary.at(boundary.top), above[:-1]])
    fixed = np.tile(boundary.fixed(), (len(above), 1))
    graph = boundary.graph.with_block(above, np.hstack([one_lower, fixed]), passage[:width])
    sojourns, steps = ramaswami(with_fixed_levels, passage, backend)
    is_qbd = len(blocks) == 3
    method = (
        "cyclic reduction, matrix-geometric tail" if is_qbd else "G matrix, Ramaswami's recursion"
    )
    return _Closure(method, graph, steps[:, :width, :width], sojourns[:width, :width], error)


def _close_by_r(boundary: Boundary, blocks: Array, losses: Array) -> _Closure:
    """As `_close_by_g`. The returns from above are the sums of R**j times a block, by Horner."""
    backend, top = boundary.backend, boundary.top
    rate_matrix, error = r_blocks(blocks[::-1], losses.sum(axis=1) + backend.zero, backend)
    graph = boundary.graph.only(boundary.graph.target < boundary.size)
    sources = boundary.at(top)
    longest_fall = len(blocks) - 2
    returns = backend.zeros(rate_matrix.shape)
    for block, below_top in zip(blocks, range(longest_fall - 1, -1, -1), strict=False):
        returns = backend.matmul(rate_matrix, block + returns)
        graph = graph.with_block(sources, boundary.at(top - below_top), returns)
    if losses.size:
        from_all_levels = backend.matmul(geometric_sum(rate_matrix, backend), losses)
        to_fixed = backend.matmul(rate_matrix, from_all_levels)
        graph = graph.with_block(sources, boundary.fixed(), to_fixed)
    return _Closure("R matrix, matrix-geometric tail", graph, rate_matrix[None], None, error)


def _convergent_recurrence(
    steps: Array, seed: Array, reach: _Reach, backend: Backend
) -> Recurrence:
    """The recurrence that follows on the vectors `seed`, once its sum is seen to be trustworthy."""
    recurrence = Recurrence(steps, seed, backend)
    is_from_r = reach.down > 1
    try:
        condition = recurrence.condition
    except AccuracyError:  # the model is stable, so only rounding has made the sum diverge
        raise (_NearlyCritical("R has not converged") if is_from_r else RangeError()) from None
    if is_from_r and condition > WORST_CONDITION:
        raise _NearlyCritical("R is too ill-conditioned")
    return recurrence
