"""The law of the maximum level in a busy period, from a function that gives a generator's blocks.

This is the problem of Artalejo and Chakravarthy, for blocks of any shape. The levels up to the top
are read into one chain with two sinks: one for the end of the busy period, and one for all higher
levels. One elimination of that chain then gives the probability of each maximum.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from markovspec.errors import ModelError, describe
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.solvers.levels.max_level import NO_LEVEL, MaxLevelSolver
from markovspec.support.guards import within_memory
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Array, Backend, Number

from .inputs import Matrix, losses, read_blocks

Blocks = Callable[[int, int], Matrix | None]
State = int | tuple[int, int]  # a phase of level 0, or a level and a phase


@within_memory
def max_level(
    block: Blocks,
    top: int,
    digits: int | None = None,
    *,
    idle: Iterable[State] = (0,),
    start: State | None = None,
) -> Array:
    """P(the highest level in a busy period is at most k), for k = 0, ..., top.

    A busy period lasts from leaving the idle states until the return to them. A state is given as a
    phase of level 0, or as a pair of a level and a phase.

    Parameters
    ----------
    block : callable
        `block(k, l)` gives the generator's block from level k to level l, or None if it is zero.
    top : int
    digits : int, optional
        With it, the results hold `mpmath.mpf` numbers of that many correct digits, and else floats.
    idle : iterable of states, default (0,)
    start : state, optional
        From where the chain is run; by default the first idle state.

    Returns
    -------
    numpy.ndarray
        The top + 1 probabilities.

    Raises
    ------
    ModelError
        If the blocks are not those of a generator, or some busy period never begins or ends.

    Examples
    --------
    The M/M/1 queue with equal rates, in which the maximum is at most k with chance k / (k + 1):

    >>> from markovspec import solvers
    >>> def block(k, l):
    ...     return -1 - (k > 0) if k == l else int(abs(k - l) == 1)
    >>> solvers.max_level(block, 3).round(4)
    array([0.    , 0.5   , 0.6667, 0.75  ])
    """
    precision = Precision(digits)
    top = whole_number(top, "top")
    if not callable(block):
        raise ModelError("max_level needs a function block(k, l) of two levels.")
    idle_states = list(idle) if isinstance(idle, Iterable) else [idle]
    if not idle_states:
        raise ModelError("idle must hold at least one state.")
    first_state = idle_states[0] if start is None else start
    cdf = precision.run(lambda: _cdf(block, top, idle_states, first_state, precision.backend))
    return precision.export_array(np.minimum(cdf, 1))


def _cdf(block: Blocks, top: int, idle: list[State], start: State, backend: Backend) -> Array:
    graph, first = _read_chain(block, top, backend)
    done = graph.size - 2
    above = graph.size - 1
    is_idle = np.zeros(graph.size, dtype=bool)
    is_idle[[_node(state, first) for state in idle]] = True
    origin = _node(start, first)
    ends_busy_period = is_idle[graph.target] & ~is_idle[graph.source]
    graph = replace(graph, target=np.where(ends_busy_period, done, graph.target))
    nodes = np.flatnonzero(graph.reached(np.array([origin]))[:done])
    if not graph.reached(np.array([done, above]), backward=True)[nodes].all():
        raise ModelError(
            "from some state, no busy period begins or ends.\nChoose other idle states."
        )
    level = np.append(runs(np.diff(first))[0], [NO_LEVEL, NO_LEVEL])
    level[is_idle] = NO_LEVEL
    initial = backend.zeros(graph.size)
    initial[origin] = backend.one
    solver = MaxLevelSolver(graph, initial, nodes, level, [done], backend)
    return np.cumsum(backend.sum_by(level[solver.order].clip(0), solver.last_records()[0], top + 1))


def _node(state: State, first: Array) -> int:
    """The number of a state, given the first node of each level."""
    pair = state if isinstance(state, tuple | list) else (0, state)
    if len(pair) == 2 and all(isinstance(part, numbers.Integral) and part >= 0 for part in pair):
        level, phase = pair
        if level < len(first) - 1 and first[level] + phase < first[level + 1]:
            return int(first[level] + phase)
    raise ModelError(f"{describe(state)} is not a state of the levels up to the top.")


def _read_chain(block: Blocks, top: int, backend: Backend) -> tuple[Graph, Array]:
    """The levels up to `top` and two sinks, the last for all above; and where each level begins."""
    require("levels", 100 * top, "The maximum level")  # a call of `block` costs that many levels
    local_blocks = [read_blocks([block(k, k)], backend, 1) for k in range(top + 1)]
    sizes = [len(local) if local.size else 0 for (local,), _ in local_blocks]
    first = np.cumsum([0, *sizes])
    none = np.zeros(0, dtype=np.int64)
    edges = [(none, none, backend.zeros(0))]
    for k, ((local,), rounding) in enumerate(local_blocks):
        if local.size:
            edges += _edges_out_of(block, k, local, rounding, first, backend)
    return Graph(int(first[-1]) + 2, *map(np.concatenate, zip(*edges, strict=True))), first


def _edges_out_of(
    block: Blocks, k: int, local: Array, rounding: Number, first: Array, backend: Backend
) -> Iterator[tuple[Array, Array, Array]]:
    """The sources, targets and rates of the edges out of level k, block by block.

    Blocks are read outward from the diagonal, until the rows sum to zero. What they still lack at
    the top leads above it.
    """
    total = backend.zeros(len(local))
    for level in _outward(k, top=len(first) - 2):
        rates = local.copy() if level == k else read_blocks([block(k, level)], backend, 1)[0][0]
        if not rates.size:
            continue
        if rates.shape != (len(local), first[level + 1] - first[level]):
            raise ModelError(f"block({k}, {level}) has the shape {rates.shape}, unlike its levels.")
        if level == k:
            np.fill_diagonal(rates, backend.zero)
        if rates.min() < 0:
            raise ModelError(f"block({k}, {level}) has a negative rate.")
        rows, columns = np.nonzero(rates)
        yield first[k] + rows, first[level] + columns, rates[rows, columns]
        total += rates.sum(axis=1)
        missing = losses(local.diagonal(), total, rounding, f"level {k}")
        if not missing.any() and (local.diagonal().any() or total.any()):
            return
    rows = np.flatnonzero(missing)
    yield first[k] + rows, np.full(len(rows), first[-1] + 1), missing[rows]


def _outward(k: int, top: int) -> Iterator[int]:
    """The levels by their distance from k. Level 0, where disasters lead, comes early."""
    yield k
    for step in range(1, top + 1):
        yield from (level for level in (k - step, k + step) if 0 < level <= top)
        if step == 1 and k:
            yield 0
