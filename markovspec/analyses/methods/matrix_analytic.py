"""The stationary distribution when all high levels are alike: nothing is truncated.

If the level falls by steps of one, G brings whatever rises above the boundary back to it, and
Ramaswami's recursion gives the higher levels. If it rises by steps of one, R does both. If it does
neither, several levels count as one. A disaster is a phase of G that is never left.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from markovspec.analyses.results.geometric_tail import GeometricTail, grid_columns
from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.levels.boundary import Boundary, Unsuitable, level_imbalance
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.structure import steady_level
from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.errors import AccuracyError, RangeError
from markovspec.solvers.gth.dense import geometric_sum
from markovspec.solvers.gth.stationary import unscale
from markovspec.solvers.matrix_analytic.g_matrix import g_blocks, r_blocks, ramaswami, with_sinks
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence, driven
from markovspec_backends import Array, Backend

from .plain_truncation import StageSums

Closure = tuple[str, Array, Array | None, float]  # name, R_k, sojourn times in a level, error


class _NearlyCritical(Unsuitable):
    """The iteration for R cannot tell its root from the next. Cyclic reduction can."""


def _reaches(pattern: RepeatingBlocks) -> tuple[int, int]:
    return max(int(pattern.jump.max()), 1), max(-int(pattern.jump.min()), 1)


def _check_cost(width: int, reach: int, levels: int, backend: Backend, forced: bool) -> None:
    dense = width**3 * (reach + 2) * (1 if backend.bounded_range else backend.cost / 20)
    if not forced and (
        dense > 1.5e8 or levels * reach * width * backend.cost > 3e7 * (1 + backend.cost / 20)
    ):
        raise Unsuitable("its dense blocks or its boundary are too large")


def solve_homogeneous(
    space: StateSpace, cut: TruncationSettings, backend: Backend, forced: bool
) -> Solution:
    tail = space.tail
    if tail is None or not tail.sketch.is_homogeneous:
        raise Unsuitable("its high levels are not all alike")
    pattern = tail.pattern(cut, backend)
    if (group := min(_reaches(pattern))) > 1:
        if max(_reaches(pattern)) * len(tail.phases) <= 24:  # cyclic reduction is the most robust
            group = max(_reaches(pattern))
        _check_cost(group * len(tail.phases), max(_reaches(pattern)) // group, 0, backend, forced)
        tail = tail.grouped(group)
        pattern = tail.pattern(cut, backend)
    try:
        return _solve(space, pattern, forced)
    except _NearlyCritical:
        reach = max(_reaches(pattern))
        _check_cost(reach * len(tail.phases), 2, 0, backend, forced)
        return _solve(space, tail.grouped(reach).pattern(cut, backend), forced)


def _solve(space: StateSpace, pattern: RepeatingBlocks, forced: bool) -> Solution:
    tail, cut, backend, (up, down) = pattern.tail, pattern.cut, pattern.backend, _reaches(pattern)
    irregular = max(steady_level(tail.sketch), pattern.blurred)
    if any(rule.endless for rule in tail.instance.rules):
        irregular = max(irregular, tail.horizon + 1)
    # G brings back whatever leaves the low levels. R needs all that they reach to be among them.
    closed, top = (-1, irregular + 1) if down == 1 else (irregular, irregular + down)
    _check_cost(len(tail.phases), up + down, top, backend, forced)
    boundary = Boundary(space, pattern, pattern.at(tail.reference), closed, top)
    high, width = boundary.high.graph, boundary.width
    _check_cost(width, up + down, top, backend, forced)
    jump, stays = boundary.high.inherited(pattern.jump), high.target < width
    cells = ((jump + down) * width + high.source) * width + high.target
    blocks = backend.sum_by(cells[stays], high.rate[stays], (up + down + 1) * width**2).reshape(
        -1, width, width
    )
    cells = high.source * (high.size - width) + high.target - width
    losses = backend.sum_by(cells[~stays], high.rate[~stays], width * (high.size - width)).reshape(
        width, -1
    )
    try:
        method, steps, within, error = (_close_by_g if down == 1 else _close_by_r)(
            boundary, blocks, losses
        )
    except RangeError:
        raise
    except AccuracyError as failure:
        raise (_NearlyCritical if down > 1 else Unsuitable)(str(failure)) from None
    vector, first = unscale(*boundary.solve(ladder=True), backend), boundary.top + 1
    sheets, collapse = [boundary.sheet(vector[: boundary.size])], StageSums(boundary.high, backend)
    if within is None:
        seed = vector[boundary.at(boundary.top)][None]
    else:
        # A rung's weight is the flow from the boundary to its level, directly or from above.
        entered = backend.matmul(vector[boundary.size :].reshape(-1, width), within)
        levels = driven(steps, entered, backend)
        sheets.append(
            StateProbabilities(
                grid_columns(tail, first, len(entered)), *collapse(levels[len(steps) :])
            )
        )
        seed, first = levels[-len(steps) :], first + len(entered)
    recurrence = Recurrence(steps, seed, backend)
    try:
        _ = recurrence.total
    except AccuracyError:  # the model is stable, so only rounding has made the sum diverge
        raise (_NearlyCritical("R has not converged") if down > 1 else RangeError()) from None
    if down > 1 and recurrence.condition > 1e7:
        raise _NearlyCritical("R is too ill-conditioned")

    def residual() -> float:
        vectors = recurrence.vectors(up + down + 1)
        return max(
            boundary.residual(), level_imbalance(high, jump, high.rate, vectors, up, backend)
        )

    geometric = GeometricTail(tail, first, recurrence, collapse, error, down)
    stages = int(boundary.high.stage.max()) + 1
    solution = Solution(
        tail.instance, backend, cut, method, sheets, residual, first, boundary.traits
    )
    return replace(solution, geometric=geometric, stages=stages).normalized()


def _close_by_g(boundary: Boundary, blocks: Array, losses: Array) -> Closure:
    backend, width = boundary.backend, boundary.width
    wider = with_sinks(blocks, losses, backend)
    passage, error = g_blocks(wider, backend)
    rungs = np.arange(boundary.size, boundary.graph.size).reshape(-1, width)
    fixed = np.tile(boundary.fixed(), (len(rungs), 1))
    targets = np.hstack([np.vstack([boundary.at(boundary.top), rungs[:-1]]), fixed])
    boundary.link(rungs, targets, passage[:width])
    within, steps = ramaswami(wider, passage, backend)
    method = (
        "cyclic reduction, matrix-geometric tail"
        if len(blocks) == 3
        else "G matrix, Ramaswami's recursion"
    )
    return method, steps[:, :width, :width], within[:width, :width], error


def _close_by_r(boundary: Boundary, blocks: Array, losses: Array) -> Closure:
    backend, top, times = boundary.backend, boundary.top, boundary.backend.matmul
    rate, error = r_blocks(blocks[::-1], losses.sum(axis=1) + backend.zero, backend)
    boundary.graph = boundary.graph.only(boundary.graph.target < boundary.size)
    returns, sources, down = backend.zeros(rate.shape), boundary.at(top), len(blocks) - 2
    for fall in range(down - 1, -1, -1):
        returns = times(rate, blocks[down - fall - 1] + returns)
        boundary.link(sources, boundary.at(top - fall), returns)
    if losses.size:
        boundary.link(
            sources, boundary.fixed(), times(rate, times(geometric_sum(rate, backend), losses))
        )
    return "R matrix, matrix-geometric tail", rate[None], None, error
