"""Stationary vectors of QBDs, from the blocks of their levels as plain matrices."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, SupportsFloat

import numpy as np

from markovspec.errors import AccuracyError, ModelError, RangeError, UnstableError
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.solvers.levels.ldqbd import Censored, LevelDependentQBD
from markovspec.solvers.matrix_analytic.g_matrix import drift_sign, ramaswami
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Array, Backend, Number

from .inputs import as_rates, read_blocks
from .matrices import checked_passage, closed_class_vector, require_conservative


def _read_level(blocks: object, number: int, backend: Backend) -> list[Array]:
    matrices, rounding = read_blocks(blocks, backend, 3)
    if len(matrices) > 3:
        raise ModelError(f"level {number} needs three blocks: down, local and up.")
    rates, lost = as_rates(matrices, rounding, f"level {number}")
    require_conservative(lost, f"level {number}")
    return rates


def _read_levels(levels: object, backend: Backend) -> list[list[Array]]:
    if not isinstance(levels, Sequence) or not len(levels):
        raise ModelError("expected a list with the blocks (down, local, up) of each level.")
    return [_read_level(blocks, number, backend) for number, blocks in enumerate(levels)]


def _level_graph(levels: list[list[Array]]) -> tuple[Graph, Array]:
    """The edges, and the first node of each level."""
    sizes = [len(local) for _, local, _ in levels]
    first, edges = np.cumsum([0, *sizes]), []
    for number, blocks in enumerate(levels):
        for target, block in enumerate(blocks, number - 1):
            rows, columns = np.nonzero(block)
            if len(rows) and (not 0 <= target < len(sizes) or block.shape[1] != sizes[target]):
                raise ModelError(
                    f"level {number} has a block of {block.shape[1]} columns, which leads to no "
                    f"level {target} of that size."
                )
            edges.append((first[number] + rows, first[target] + columns, block[rows, columns]))
    return Graph(int(first[-1]), *map(np.concatenate, zip(*edges, strict=True))), first


def _solve_levels(levels: list[list[Array]], backend: Backend) -> list[Array]:
    graph, first = _level_graph(levels)
    return np.split(closed_class_vector(graph, backend, runs(np.diff(first))[0]), first[1:-1])


def finite_qbd(levels: Sequence[Any], digits: int | None = None) -> list[Array]:
    """The stationary vector of each level, from the blocks (down, local, up) of each level.

    Levels may differ in size. The first `down` and the last `up` are None.
    """
    precision = Precision(digits)

    def solve() -> list[Array]:
        return _solve_levels(_read_levels(levels, precision.backend), precision.backend)

    return [precision.export_array(vector) for vector in precision.run(solve)]


def _with_tail(levels: list[list[Array]], precision: Precision) -> tuple[list[Array], Array, Any]:
    """The vectors if the last level repeats for ever, R, and the mass above the last level."""
    backend, (down, local, up) = precision.backend, levels[-1]
    if len(levels) < 2 or not down.shape == local.shape == up.shape:
        raise ModelError("the last level repeats, so it and the level below must have one size.")
    if drift_sign(blocks := np.array(levels[-1]), backend) >= 0:
        raise UnstableError("The chain is not stable: its repeating levels do not drift downward.")
    passage = checked_passage(blocks, backend.zeros(len(local)), precision)[1]
    closed = [down, local + backend.matmul(up, passage), backend.zeros((0, 0))]
    vectors = _solve_levels([*levels[:-1], closed], backend)
    tail = Recurrence(ramaswami(blocks, passage, backend)[1], vectors[-1][None], backend)
    try:
        precision.check_rounding(20 * tail.condition)
    except AccuracyError:  # also where only rounding has made the sum diverge
        raise RangeError from None
    above = tail.moments(0, 0).sum()
    return [vector / (1 + above) for vector in vectors], tail.steps[0], above / (1 + above)


def qbd(levels: Sequence[Any], digits: int | None = None) -> tuple[list[Array], Array]:
    """As `finite_qbd`, but the last level repeats for ever. Returns the vectors and R.

    Each higher level has the vector of the one below, times R. All of them together sum to 1.
    """
    precision = Precision(digits)
    vectors, rate, _ = precision.run(
        lambda: _with_tail(_read_levels(levels, precision.backend), precision)
    )
    return list(map(precision.export_array, vectors)), precision.export_array(rate)


def _by_recursion(levels: list[list[Array]], backend: Backend) -> tuple[list[Array], Number]:
    """As `_with_tail`, in time linear in the phases, if the upper levels share a sparse pattern."""
    size, pattern = len(levels[-1][1]), [block != 0 for block in levels[-1]]
    alike = [all(map(np.array_equal, pattern, (b != 0 for b in level))) for level in levels]
    first = max(n for n, same in enumerate(alike) if not same or not n) + 2
    if first > len(levels) - 2:
        raise Unsuitable("its levels have no common pattern")
    jump, source, target = np.nonzero(pattern)
    table = np.array(
        [[backend.one, *np.array(level)[jump, source, target]] for level in levels[first:]]
    )
    none = backend.zeros((0, 0))
    graph, starts = _level_graph([*levels[:first], [none, backend.zeros((size, size)), none]])
    edges, below = Graph(size, source, target, backend.ones(len(jump))), np.arange(*starts[-3:-1])
    qbd = LevelDependentQBD(graph, below, edges, jump - 1, np.arange(len(jump)) + 1, backend)
    censored = Censored(qbd, table, with_tail=True)
    low = closed_class_vector(
        censored.graph.plus(*_spare(censored.graph, backend)), backend, runs(np.diff(starts))[0]
    )
    low = low[: censored.size]
    vector, times, into_top = censored.vectors(low, np.zeros(len(low), dtype=np.int64))
    times, (flows, spent) = backend.fetch(times), censored.frozen_tail(into_top)
    above = (flows.moments(0, 0) @ spent).sum()
    total = vector.sum() + times.sum() + above
    return [*np.split(vector / total, starts[1:-2]), *(times / total)], above / total


def _spare(graph: Graph, backend: Backend) -> tuple[Array, Array, Array]:
    """Edges out of the nodes that have none and are never entered, so that they are not closed."""
    unused = np.setdiff1d(np.arange(graph.size), np.append(graph.source, graph.target))
    return unused, np.zeros(len(unused), dtype=np.int64), backend.ones(len(unused))


def _generalized_truncation(
    levels: list[list[Array]], precision: Precision
) -> tuple[list[Array], Number]:
    shapes = {block.shape for block in levels[-1]}
    if len(shapes) == 1 and drift_sign(np.array(levels[-1]), precision.backend) < 0:
        with contextlib.suppress(Unsuitable, RangeError):
            return _by_recursion(levels, precision.backend)
    vectors, _, above = _with_tail(levels, precision)
    return vectors, above


def _three_blocks(block: Callable[[int, int], Any], n: int) -> tuple[Any, Any, Any]:
    return block(n, n - 1) if n else None, block(n, n), block(n, n + 1)


def ldqbd(
    blocks: Callable[..., Any],
    digits: int | None = None,
    *,
    tol: str | SupportsFloat | None = None,
    levels: int = 32,
) -> list[Array]:
    """The vectors of a QBD whose level n has `blocks(n)` = (down, local, up), while they matter.

    `blocks` may also be a function `block(k, l)` of two levels.

    By generalized truncation: the last level's blocks repeat. It is doubled from `levels` on until
    the top eighth of the levels, and all above, hold less than `tol`. A function cannot be analysed
    as rules can, so if probability may gather beyond a deep valley, start past that.
    """
    precision, count = Precision(digits, tol), whole_number(levels, "levels", 2)
    if not callable(blocks):
        raise ModelError("ldqbd needs a function of the level.\nFor a list of levels, use qbd.")
    with contextlib.suppress(TypeError, ValueError):
        needed = [p for p in inspect.signature(blocks).parameters.values() if p.default is p.empty]
        if [p.kind < p.VAR_POSITIONAL for p in needed] == [True, True]:
            blocks = functools.partial(_three_blocks, blocks)

    def solve() -> list[Array]:
        backend, top = precision.backend, count
        known: list[list[Array]] = []
        while True:
            require("levels", 200 * top, "Finding a level above which the mass is negligible")
            for number in range(len(known), top + 1):
                known.append(_read_level(blocks(number), number, backend))
                size = sum(block.size for block in known[-1])
                require("memory", number * size * backend.itemsize, "The blocks")
            try:
                vectors, above = _generalized_truncation(known, precision)
            except UnstableError:
                if top > 16_000:
                    raise UnstableError(f"The chain still drifts upward at level {top}.") from None
            else:
                if above + sum(v.sum() for v in vectors[top - top // 8 :]) < precision.tol / 4:
                    return vectors
            top *= 2

    return [precision.export_array(vector) for vector in precision.run(solve)]
