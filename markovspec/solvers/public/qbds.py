"""Stationary vectors of quasi-birth-and-death processes (QBDs), from plain matrices.

A QBD moves by at most one level at a time, so each level has three blocks of rates: (down, local,
up). There are three cases:

- finitely many levels, solved by elimination;
- a last level that repeats for ever, solved by Neuts's matrix-geometric form x_(n+1) = x_n R;
- blocks that keep changing with the level, solved by generalized truncation: the blocks of a high
  level are taken to repeat, and that level is raised until it no longer matters.
"""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import NamedTuple, SupportsFloat

import numpy as np

from markovspec.errors import AccuracyError, ModelError, RangeError, UnstableError
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.solvers.levels.ldqbd import Censored, LevelDependentQBD
from markovspec.solvers.matrix_analytic.g_matrix import drift_sign, ramaswami
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence
from markovspec.solvers.method import Unsuitable
from markovspec.support.guards import within_memory
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Array, Backend, Number

from .inputs import Level, Matrix, as_rates, read_blocks
from .matrices import checked_passage, closed_class_vector, require_conservative

_HIGHEST_UNSTABLE = 16_000  # the level at which a chain that still drifts upward is given up


class _Solved(NamedTuple):
    vectors: list[Array]  # of the levels that were given
    mass_above: Number


def _read_level(blocks: object, number: int, backend: Backend) -> list[Array]:
    """The three blocks of a level as rates, with no diagonal."""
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
    first = np.cumsum([0, *sizes])
    edges = []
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
    """The stationary vector of each level of a finite QBD."""
    graph, first = _level_graph(levels)
    return np.split(closed_class_vector(graph, backend, runs(np.diff(first))[0]), first[1:-1])


@within_memory
def finite_qbd(levels: Sequence[Level], digits: int | None = None) -> list[Array]:
    """The stationary distribution of a quasi-birth-and-death process with finitely many levels.

    Parameters
    ----------
    levels : sequence
        The blocks (down, local, up) of each level. Levels may differ in size. The first `down` and
        the last `up` are None.
    digits : int, optional
        With it, the results hold `mpmath.mpf` numbers of that many correct digits, and else floats.

    Returns
    -------
    list of numpy.ndarray
        The probabilities of the phases of each level.

    Raises
    ------
    ModelError
        If the blocks are not those of a generator, or the chain has several closed classes.

    Examples
    --------
    >>> from markovspec import solvers
    >>> vectors = solvers.finite_qbd([(None, -1, 1), (3, -3, None)])
    >>> [round(float(vector.sum()), 12) for vector in vectors]
    [0.75, 0.25]
    """
    precision = Precision(digits)

    def solve() -> list[Array]:
        return _solve_levels(_read_levels(levels, precision.backend), precision.backend)

    return [precision.export_array(vector) for vector in precision.run(solve)]


def _with_tail(levels: list[list[Array]], precision: Precision) -> tuple[_Solved, Array]:
    """The solution if the last level repeats for ever, and R."""
    backend = precision.backend
    down, local, up = levels[-1]
    if len(levels) < 2 or not down.shape == local.shape == up.shape:
        raise ModelError("the last level repeats, so it and the level below must have one size.")
    blocks = np.array(levels[-1])
    if drift_sign(blocks, backend) >= 0:
        raise UnstableError("The chain is not stable: its repeating levels do not drift downward.")
    g = checked_passage(blocks, backend.zeros(len(local)), precision)[1]
    censored_last = [down, local + backend.matmul(up, g), backend.zeros((0, 0))]
    vectors = _solve_levels([*levels[:-1], censored_last], backend)
    tail = Recurrence(ramaswami(blocks, g, backend)[1], vectors[-1][None], backend)
    try:
        precision.check_rounding(20 * tail.condition)  # R is right to about 20 units
    except AccuracyError:  # also where only rounding has made the sum diverge
        raise RangeError from None
    above = tail.moments(0, 0).sum()
    return _Solved([vector / (1 + above) for vector in vectors], above / (1 + above)), tail.steps[0]


@within_memory
def qbd(levels: Sequence[Level], digits: int | None = None) -> tuple[list[Array], Array]:
    """The stationary distribution of a quasi-birth-and-death process whose last level repeats.

    Parameters
    ----------
    levels : sequence
        The blocks (down, local, up) of each level. The first `down` is None. The blocks of the last
        level are those of all higher ones.
    digits : int, optional
        With it, the results hold `mpmath.mpf` numbers of that many correct digits, and else floats.

    Returns
    -------
    vectors : list of numpy.ndarray
        The probabilities of the phases of each level that was given.
    R : numpy.ndarray
        Each higher level has the vector of the one below, times R. All levels together sum to 1.

    Raises
    ------
    ModelError
        If the blocks are not those of a generator, or the chain has several closed classes.
    UnstableError
        If the repeating levels do not drift downward.

    Examples
    --------
    The M/M/1 queue at the load 1/4:

    >>> from markovspec import solvers
    >>> vectors, R = solvers.qbd([(None, -1, 1), (4, -5, 1)])
    >>> vectors[0].round(12), R.round(12)
    (array([0.75]), array([[0.25]]))
    """
    precision = Precision(digits)
    solved, rate_matrix = precision.run(
        lambda: _with_tail(_read_levels(levels, precision.backend), precision)
    )
    return list(map(precision.export_array, solved.vectors)), precision.export_array(rate_matrix)


def _by_recursion(levels: list[list[Array]], backend: Backend) -> _Solved:
    """As `_with_tail`, in time linear in the phases, if the upper levels share a sparse pattern."""
    size = len(levels[-1][1])
    pattern = [block != 0 for block in levels[-1]]
    differs = [
        number
        for number, level in enumerate(levels)
        if not all(map(np.array_equal, pattern, (block != 0 for block in level)))
    ]
    first_regular = max(differs, default=0) + 2  # the level below it has the pattern too
    if first_regular > len(levels) - 2:
        raise Unsuitable("its levels have no common pattern")
    # Each edge of the pattern has a column of its own in the table of the rates by level.
    block, source, target = np.nonzero(pattern)
    table = np.array(
        [[backend.one, *np.array(level)[block, source, target]] for level in levels[first_regular:]]
    )
    edges = Graph(size, source, target, backend.ones(len(block)))
    no_block = backend.zeros((0, 0))
    without_edges = [no_block, backend.zeros((size, size)), no_block]
    boundary, starts = _level_graph([*levels[:first_regular], without_edges])
    last_of_boundary = np.arange(starts[-3], starts[-2])
    columns = np.arange(len(block)) + 1
    chain = LevelDependentQBD(boundary, last_of_boundary, edges, block - 1, columns, backend)
    censored = Censored(chain, table, with_tail=True)

    closed = _without_loose_nodes(censored.graph, backend)
    low = closed_class_vector(closed, backend, runs(np.diff(starts))[0])[: censored.size]
    low, upper, into_top = censored.vectors(low, np.zeros(len(low), dtype=np.int64))
    upper = backend.fetch(upper)
    flows, times_per_flow = censored.frozen_tail(into_top)
    above = (flows.moments(0, 0) @ times_per_flow).sum()
    total = low.sum() + upper.sum() + above
    return _Solved([*np.split(low / total, starts[1:-2]), *(upper / total)], above / total)


def _without_loose_nodes(graph: Graph, backend: Backend) -> Graph:
    """With an edge out of each node that no edge touches, so that it is no closed class."""
    loose = np.setdiff1d(np.arange(graph.size), np.append(graph.source, graph.target))
    return graph.plus(loose, np.zeros(len(loose), dtype=np.int64), backend.ones(len(loose)))


def _generalized_truncation(levels: list[list[Array]], precision: Precision) -> _Solved:
    shapes = {block.shape for block in levels[-1]}
    if len(shapes) == 1 and drift_sign(np.array(levels[-1]), precision.backend) < 0:
        with contextlib.suppress(Unsuitable, RangeError):
            return _by_recursion(levels, precision.backend)
    return _with_tail(levels, precision)[0]


def _by_level(function: Callable[..., object]) -> Callable[[int], object]:
    """A function of one level. One that needs two arguments is read as `block(k, l)`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return function
    needed = [each.kind for each in parameters if each.default is each.empty]
    if len(needed) != 2 or max(needed) >= inspect.Parameter.VAR_POSITIONAL:
        return function
    return lambda n: (function(n, n - 1) if n else None, function(n, n), function(n, n + 1))


@within_memory
def ldqbd(
    blocks: Callable[[int], Level] | Callable[[int, int], Matrix | None],
    digits: int | None = None,
    *,
    tol: str | SupportsFloat | None = None,
    levels: int = 32,
) -> list[Array]:
    """The stationary distribution of a level-dependent quasi-birth-and-death process.

    The method is generalized truncation: the last level's blocks repeat. That level is doubled
    until the top eighth of the levels, and all above, hold less than `tol`.

    Parameters
    ----------
    blocks : callable
        `blocks(n)` gives (down, local, up) for level n; or `blocks(k, l)` gives one block.
    digits : int, optional
        With it, the results hold `mpmath.mpf` numbers of that many correct digits, and else floats.
    tol : float or str, optional
        The mass that may be left out; by default that of the last digit.
    levels : int, default 32
        The first level to try. A function cannot be analysed as rules can, so if probability may
        gather beyond a deep valley, start past that.

    Returns
    -------
    list of numpy.ndarray
        The probabilities of the phases of each level, while they matter.

    Raises
    ------
    ModelError
        If the blocks are not those of a generator, or the chain has several closed classes.
    UnstableError
        If the chain still drifts upward at a very high level.

    Examples
    --------
    The infinite-server queue is empty with the probability exp(-1):

    >>> from markovspec import solvers
    >>> vectors = solvers.ldqbd(lambda n: (n or None, -1 - n, 1))
    >>> vectors[0].round(8)
    array([0.36787944])
    """
    precision = Precision(digits, tol)
    first_top = whole_number(levels, "levels", 2)
    if not callable(blocks):
        raise ModelError("ldqbd needs a function of the level.\nFor a list of levels, use qbd.")
    blocks_of_level = _by_level(blocks)

    def solve() -> list[Array]:
        backend = precision.backend
        known: list[list[Array]] = []
        top = first_top
        while True:
            # Reading a level costs as much as solving 200 of a model that is given by rules.
            require("levels", 200 * top, "Finding a level above which the mass is negligible")
            for number in range(len(known), top + 1):
                known.append(_read_level(blocks_of_level(number), number, backend))
                entries = sum(block.size for block in known[-1])
                require("memory", number * entries * backend.itemsize, "The blocks")
            try:
                vectors, above = _generalized_truncation(known, precision)
            except UnstableError:
                if top > _HIGHEST_UNSTABLE:
                    raise UnstableError(f"The chain still drifts upward at level {top}.") from None
            else:
                top_eighth = sum(vector.sum() for vector in vectors[top - top // 8 :])
                if above + top_eighth < precision.tol / 4:
                    return vectors
            top *= 2

    return [precision.export_array(vector) for vector in precision.run(solve)]
