"""Scripts for models that a sparse solve cannot handle, each by the method that a researcher would
choose. The truncation levels are given. None of it uses markovspec."""

import functools
import itertools
from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.sparse import linalg

from .scripts import generator, pinned


def _orbit(c: int, arrivals: float, theta: float, levels: int) -> tuple[Any, Any, Any]:
    n, j = np.indices((levels + 1, c + 1)).reshape(2, -1)
    moves = [(j > 0, -1, j), ((j < c) & (n > 0), -c, n * theta)]
    moves += [(j < c, 1, arrivals), ((j == c) & (n < levels), c + 1, arrivals)]
    return n, j, generator(len(n), moves).T.tocsc()


def renewal_arrivals(c: int, rate: float, theta: float, levels: int, fixed: bool) -> list[float]:
    """The mean orbit, from the leading eigenvector of the chain at arrivals (ARPACK).

    Gaps are fixed, or gamma of shape 1/2. Then they act as a sum of resolvents.
    """
    n, j, between = _orbit(c, 0, theta, levels)
    target = np.arange(len(n)) + np.where(j < c, 1, (c + 1) * (n < levels))
    if fixed:
        gap = functools.partial(linalg.expm_multiply, between / rate)
    else:
        grid, one = np.linspace(-4.4, 4.4, 221), sparse.identity(len(n), format="csc")
        roots = np.exp(2 + 1.5 * np.sinh(grid))
        solves = [linalg.splu((1 + x * x) * one - 2 / rate * between).solve for x in roots]
        weights = roots * np.cosh(grid) * 0.12 / np.pi

        def gap(vector: Any) -> Any:
            return sum(w * solve(vector) for w, solve in zip(weights, solves, strict=True))

    operator = linalg.LinearOperator(
        between.shape, lambda x: np.bincount(target, gap(x), len(n)), dtype=float
    )
    vector = linalg.eigs(operator, 1, which="LR", ncv=80, tol=1e-14, v0=np.ones(len(n)))[
        1
    ].real.ravel()
    vector, rest = vector / vector.sum(), n > 0
    times = linalg.spsolve(between[rest][:, rest], (gap(vector) - vector)[rest])
    return [rate * n[rest] @ times]


def after_call_work(
    c: int, rate: float, levels: int, xi: float = 2, theta: float = 0.6
) -> list[float]:
    """The mean orbit, by rate matrices whose only rows are those of the full phases (SuperLU)."""
    j, w = np.indices((c + 1, c + 1)).reshape(2, -1)
    free, real = j + w < c, j + w <= c
    moves = [(free, c + 1, rate), (real & (j > 0), -c, j), (real & (w > 0), -1, w * xi)]
    local, retry = (generator(len(j), x)[real][:, real] for x in (moves, [(free, c + 1, theta)]))
    retry, full = retry - sparse.diags(retry.diagonal()), np.flatnonzero(~free[real])
    rows = sparse.identity(real.sum(), format="csr")[full]
    back, sums = 0 * local, np.zeros((len(full), 2))
    for n in range(levels, -1, -1):
        leaving = np.asarray((n * retry + back).sum(axis=1)).ravel()
        level = local + back - sparse.diags(leaving)
        if n:
            factors = linalg.splu(-level.T.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
            up = rate * factors.solve(rows.T.toarray()).T
            sums = np.outer(up.sum(axis=1), [1, n]) + up[:, full] @ sums
            back = rows.T @ sparse.csr_matrix(up @ (n * retry))
    lowest = pinned(level, int(np.flatnonzero(((j == int(rate)) & (w == int(rate / xi)))[real])[0]))
    mass, orbit = lowest[full] @ sums
    return [orbit / (1 + mass)]


def _relaxed(matrix: Any) -> Any:
    """Damped Gauss–Seidel, until the vector stands still."""
    columns = matrix.T.tocsc()
    forward = linalg.splu(sparse.tril(columns, format="csc"), "NATURAL", diag_pivot_thresh=0).solve
    rest, vector, change = sparse.triu(columns, 1, "csr"), np.ones(matrix.shape[0]), 1.0
    while change > 1e-14:
        new = vector / 10 - 0.9 * forward(rest @ vector)
        new /= new.sum()
        vector, change = new, np.abs(new - vector).sum()
    return vector


def closed_ring(jobs: int) -> list[float]:
    cuts = np.array(list(itertools.combinations(range(jobs + 5), 5)))
    states = np.diff(cuts, prepend=-1, append=jobs + 5) - 1
    weights = (jobs + 1) ** np.arange(5, -1, -1)
    keys, index = states @ weights, np.arange(len(states))
    steps = (
        np.searchsorted(keys, keys - weights[i] + weights[(i + 1) % 6]) - index for i in range(6)
    )
    moves = [(states[:, i] > 0, step, 1.0) for i, step in enumerate(steps)]
    return [_relaxed(generator(len(keys), moves)) @ states[:, 0]]


def three_in_series(rate: float, levels: int) -> list[float]:
    side = levels + 1
    a, b, c = np.indices((side,) * 3).reshape(3, -1)
    moves = [(a < levels, side**2, rate), ((a > 0) & (b < levels), side - side**2, 1.0)]
    moves += [((b > 0) & (c < levels), 1 - side, 1.0), (c > 0, -1, 1.0)]
    return [_relaxed(generator(len(a), moves)) @ (a + b + c)]


def open_tandem(rate: float, first: int, second: int) -> list[float]:
    a, b = np.indices((first + 1, second + 1)).reshape(2, -1)
    moves = [
        (a < first, second + 1, rate),
        ((a > 0) & (b < second), -second, 1.0),
        (b > 0, -1, 0.9),
    ]
    vector = pinned(generator(len(a), moves), 0)
    return [vector @ a, vector @ b]


def joint_abandonment(rate: float, levels: int) -> list[float]:
    """Level by level upward: the flow up across a cut equals the flow down."""
    away, serving = np.zeros(levels + 1), np.zeros(levels + 1)
    k = np.arange(300)
    stay = stats.binom.pmf(k[None, :], k[:, None], 0.7) * 0.5
    local = stay + np.diag(np.full(299, rate), 1) - np.diag(0.8 + rate + 0 * k)
    away[0] = 1
    away[1:300] = np.linalg.solve(local[1:, 1:].T, -local[0, 1:])
    thinned = np.triu(np.cumsum(away[:300, None] * stay, axis=1).T, 1).sum(axis=1)
    for n in range(levels):
        serving[n + 1] = rate * (away[n] + serving[n]) - (thinned[n] if n < 300 else 0)
    return [(away + serving) @ np.arange(levels + 1) / (away + serving).sum()]


def transient(c: int, rate: float, levels: int, times: list[float]) -> list[float]:
    """The mean orbit, by Talbot's contour with Weideman's constants and 12 complex solves."""
    n, _, matrix = _orbit(c, rate, 0.5, levels)
    angles, start = np.arange(1, 24, 2) * np.pi / 24, np.eye(1, len(n), dtype=complex)[0]
    cot = 1 / np.tan(0.6407 * angles)
    nodes = 24 * (0.5017 * angles * cot + 0.2645j * angles - 0.6122)
    weights = 2 * np.exp(nodes) * (0.5017 * (cot - 0.6407 * angles * (1 + cot**2)) + 0.2645j)
    one = sparse.identity(len(n), format="csc")
    return [
        (weights @ [n @ linalg.spsolve(z * one - t * matrix, start) for z in nodes]).imag
        for t in times
    ]
