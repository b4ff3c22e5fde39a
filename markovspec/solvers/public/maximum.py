"""The maximum level in a busy period, from a function that gives the blocks."""

import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from markovspec.errors import ModelError, describe
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.solvers.levels.max_level import NO_LEVEL, MaxLevelSolver
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Array, Backend

from .inputs import losses, read_blocks

State = int | tuple[int, int]  # a phase of level 0, or a level and a phase


def max_level(
    block: Callable[[int, int], Any],
    top: int,
    digits: int | None = None,
    *,
    idle: Iterable[State] = (0,),
    start: State | None = None,
) -> Array:
    """P(the highest level in a busy period is at most k), for k = 0, ..., top.

    `block(k, l)` gives the rates from level k to level l. A busy period lasts from leaving the
    `idle` states until the return to them. The chain is run from `start`, by default the first
    idle state. A state is a phase of level 0, or a pair of a level and a phase.
    """
    precision, top = Precision(digits), whole_number(top, "top")
    if not callable(block):
        raise ModelError("max_level needs a function block(k, l) of two levels.")
    resting = list(idle) if isinstance(idle, Iterable) else [idle]
    if not resting:
        raise ModelError("idle must hold at least one state.")

    def solve() -> Array:
        backend, (graph, first) = precision.backend, _read_chain(block, top, precision.backend)
        done, above = graph.size - 2, graph.size - 1
        is_idle, begin = np.zeros(graph.size, dtype=bool), backend.zeros(graph.size)
        is_idle[[_node(state, first) for state in resting]] = True
        origin = _node(resting[0] if start is None else start, first)
        begin[origin], ends = backend.one, is_idle[graph.target] & ~is_idle[graph.source]
        graph = replace(graph, target=np.where(ends, done, graph.target))
        nodes = np.flatnonzero(graph.reached(np.array([origin]))[:done])
        if not graph.reached(np.array([done, above]), backward=True)[nodes].all():
            raise ModelError(
                "from some state, no busy period begins or ends.\nChoose other idle states."
            )
        level = np.where(is_idle, NO_LEVEL, np.append(runs(np.diff(first))[0], [NO_LEVEL] * 2))
        solver = MaxLevelSolver(graph, begin, nodes, level, [done], backend)
        return np.cumsum(
            backend.sum_by(level[solver.order].clip(0), solver.last_records()[0], top + 1)
        )

    return precision.export_array(np.minimum(precision.run(solve), 1))


def _node(state: State, first: Array) -> int:
    pair = state if isinstance(state, tuple | list) else (0, state)
    if len(pair) == 2 and all(isinstance(x, numbers.Integral) and x >= 0 for x in pair):
        level, phase = pair
        if level < len(first) - 1 and first[level] + phase < first[level + 1]:
            return int(first[level] + phase)
    raise ModelError(f"{describe(state)} is not a state of the levels up to the top.")


def _read_chain(
    block: Callable[[int, int], Any], top: int, backend: Backend
) -> tuple[Graph, Array]:
    """The levels up to `top` with two sinks, of which the last is all above; and their first nodes.

    Blocks are read outward from the diagonal, until the rows of a level sum to zero.
    """
    require("levels", 100 * top, "The maximum level")
    local = [read_blocks([block(k, k)], backend, 1) for k in range(top + 1)]
    first = np.cumsum([0, *(len(matrix) * bool(matrix.size) for (matrix,), _ in local)])
    edges = []
    for k, ((own,), rounding) in enumerate(local):
        total, missing = backend.zeros(len(own)), backend.zeros(0)
        for level in _outward(k, top) if own.size else ():
            rates = own.copy() if level == k else read_blocks([block(k, level)], backend, 1)[0][0]
            if not rates.size:
                continue
            if rates.shape != (len(own), first[level + 1] - first[level]):
                raise ModelError(
                    f"block({k}, {level}) has the shape {rates.shape}, unlike its levels."
                )
            if level == k:
                np.fill_diagonal(rates, backend.zero)
            if rates.min() < 0:
                raise ModelError(f"block({k}, {level}) has a negative rate.")
            rows, columns = np.nonzero(rates)
            edges.append((first[k] + rows, first[level] + columns, rates[rows, columns]))
            total += rates.sum(axis=1)
            missing = losses(own.diagonal(), total, rounding, f"level {k}")
            if not missing.any() and (own.diagonal().any() or total.any()):
                break
        rows = np.flatnonzero(missing)
        edges.append((first[k] + rows, np.full(len(rows), first[-1] + 1), missing[rows]))
    return Graph(int(first[-1]) + 2, *map(np.concatenate, zip(*edges, strict=True))), first


def _outward(k: int, top: int) -> Iterator[int]:
    """The levels by their distance from k. Level 0, where disasters lead, comes early."""
    yield k
    for step in range(1, top + 1):
        yield from (level for level in (k - step, k + step) if 0 < level <= top)
        if step == 1 and k:
            yield 0
