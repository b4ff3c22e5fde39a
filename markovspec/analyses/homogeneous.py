"""The stationary distribution when all high levels are alike: nothing is truncated.

If the level falls by steps of one, G brings whatever rises above the boundary back to it, and
Ramaswami's recursion gives the higher levels. If it rises by steps of one, R does both. If it does
neither, several levels count as one. A disaster is a phase of G that is never left.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from markovspec_backends import Array, Backend

from ..compiler.families import Cut
from ..compiler.space import Space
from ..compiler.structure import steady_level
from ..compiler.tail import Pattern
from ..errors import AccuracyError, RangeError
from ..solvers.dense import geometric_sum
from ..solvers.finite import unscale
from ..solvers.recurrence import Recurrence
from ..solvers.skip_free import g_blocks, r_blocks, ramaswami, with_sinks
from .boundary import Boundary, Unsuitable, level_imbalance
from .geometric import Geometric
from .solution import Solution
from .windowed import Collapse


def _reaches(pattern: Pattern) -> tuple[int, int]:
    return max(int(pattern.jump.max()), 1), max(-int(pattern.jump.min()), 1)


def _check_cost(width: int, reach: int, levels: int, backend: Backend, forced: bool) -> None:
    dense = width**3 * (reach + 2) * (1 if backend.bounded_range else backend.cost / 20)
    if not forced and (
        dense > 1.5e8
        or (levels + reach) * reach * width * backend.cost > 3e7 * (1 + backend.cost / 20)
    ):
        raise Unsuitable("its dense blocks or its boundary are too large")


def solve_homogeneous(space: Space, cut: Cut, backend: Backend, forced: bool) -> Solution:
    tail = space.tail
    if tail is None or not tail.sketch.is_homogeneous:
        raise Unsuitable("its high levels are not all alike")
    pattern = tail.pattern(cut, backend)
    if (group := min(_reaches(pattern))) > 1:
        _check_cost(group * len(tail.phases), max(_reaches(pattern)) // group, 0, backend, forced)
        tail = tail.grouped(group)
        pattern = tail.pattern(cut, backend)
    up, down = _reaches(pattern)
    irregular = max(steady_level(tail.sketch), pattern.blurred)
    if any(rule.endless for rule in tail.instance.rules):
        irregular = max(irregular, tail.horizon + 1)
    _check_cost(len(tail.phases), up + down, irregular, backend, forced)
    boundary = Boundary(
        space, pattern, pattern.at(tail.reference), irregular, irregular + max(up, down)
    )
    high, width = boundary.high.graph, boundary.width
    _check_cost(width, up + down, irregular, backend, forced)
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
        method, steps, error = (_close_by_g if down == 1 else _close_by_r)(boundary, blocks, losses)
    except RangeError:
        raise
    except AccuracyError as failure:
        raise Unsuitable(str(failure)) from None
    vector, top = unscale(*boundary.solve(), backend), boundary.top
    seed = np.array([vector[boundary.at(level)] for level in range(top - len(steps) + 1, top + 1)])
    recurrence = Recurrence(steps, seed, backend)
    try:
        _ = recurrence.total
    except AccuracyError:  # the model is stable, so only rounding has made the sum diverge
        raise RangeError from None

    def residual() -> float:
        vectors = recurrence.vectors(up + down + 1)
        return max(
            boundary.residual(), level_imbalance(high, jump, high.rate, vectors, up, backend)
        )

    geometric = Geometric(tail, top + 1, recurrence, Collapse(boundary.high, backend), error, down)
    sheets, stages = [boundary.sheet(vector)], int(boundary.high.stage.max()) + 1
    solution = Solution(
        tail.instance,
        backend,
        cut,
        method,
        sheets,
        residual,
        top + 1,
        boundary.traits,
    )
    return replace(solution, geometric=geometric, stages=stages).normalized()


def _close_by_g(boundary: Boundary, blocks: Array, losses: Array) -> tuple[str, Array, float]:
    backend, width = boundary.backend, boundary.width
    wider = with_sinks(blocks, losses, backend)
    passage, error = g_blocks(wider, backend)
    for level in range(boundary.top + 1, boundary.top + boundary.height + 1):
        targets = np.append(boundary.at(level - 1), boundary.fixed())
        boundary.link(boundary.at(level), targets, passage[:width])
    method = (
        "cyclic reduction, matrix-geometric tail"
        if len(blocks) == 3
        else "G matrix, Ramaswami's recursion"
    )
    return method, ramaswami(wider, passage, backend)[:, :width, :width], error


def _close_by_r(boundary: Boundary, blocks: Array, losses: Array) -> tuple[str, Array, float]:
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
    return "R matrix, matrix-geometric tail", rate[None], error
