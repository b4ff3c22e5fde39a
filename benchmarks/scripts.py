"""What a researcher would write by hand for each model. None of it uses markovspec."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import mpmath
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

Move = tuple[Any, Any, Any]  # a mask of states, the step of their index, the rate


def generator(size: int, moves: Sequence[Move]) -> Any:
    index, parts = np.arange(size), []
    for mask, step, rate in moves:
        parts.append((index[mask], (index + step)[mask], np.broadcast_to(rate, size)[mask]))
    rows, columns, rates = map(np.concatenate, zip(*parts, strict=True))
    matrix = sparse.csr_matrix((rates, (rows, columns)), shape=(size, size))
    return matrix - sparse.diags(np.bincount(rows, rates, size))


def pinned(matrix: Any, pin: int) -> Any:
    """The stationary vector, with the probability of one likely state set to 1 for the solve."""
    others, transposed = np.arange(matrix.shape[0]) != pin, matrix.T.tocsr()
    rows, vector = transposed[others], np.ones(matrix.shape[0])
    vector[others] = spsolve(rows[:, others].tocsc(), -rows[:, pin].toarray().ravel())
    return vector / vector.sum()


def mmck_retrial(levels: int, c: int, K: int, rho: float, gamma: float) -> list[float]:
    n, j = np.indices((levels + 1, K + 1)).reshape(2, -1)
    moves = [
        (j < K, 1, 1.0),
        ((j == K) & (n < levels), K + 1, 1.0),
        (j > 0, -1, np.minimum(j, c) / (c * rho)),
        ((j < K) & (n > 0), -K, n * gamma),
    ]
    p = pinned(generator(len(n), moves), int(c * rho))
    return [p @ n, p @ j, p[j == K].sum()]


def mmpp_retrial(levels: int, c: int, mu: float) -> list[float]:
    n, j, v = np.indices((levels + 1, c + 1, 2)).reshape(3, -1)
    arrivals = np.array([1.0, 6.0])[v]
    moves = [
        (v >= 0, 1 - 2 * v, np.array([0.2, 0.6])[v]),
        (j < c, 2, arrivals),
        ((j == c) & (n < levels), 2 * c + 2, arrivals),
        (j > 0, -2, j * mu),
        ((j < c) & (n > 0), -2 * c, n * 0.7),
    ]
    p = pinned(generator(len(n), moves), 2 * int(0.8 * c))
    return [p @ n, p[j == c].sum()]


def tandem(c: int, arrivals: float) -> list[float]:
    a, late, b = np.indices((c + 1, 2, c + 1)).reshape(3, -1)
    stage, job = c + 1, 2 * c + 2
    moves = [
        ((a < c) & ((a > 0) | (late == 0)), job, arrivals),
        ((a > 0) & (late == 0) & (b < c), 1 - job, 1.8),
        ((a > 0) & (late == 0), stage, 0.2),
        ((a > 0) & (late == 1) & (b < c), 1 - job - stage, 2.0),
        (b > 0, -1, 4.0),
    ]
    real = (a > 0) | (late == 0)
    p = pinned(generator(len(a), moves)[real][:, real], (c - 1) * job + stage)
    return [p @ (a + b)[real]]


def batch_negative_maximum(top: int, mu: float, theta: float) -> list[float]:
    """P(the largest orbit is at most k) for k up to `top`, with one sparse solve for each k."""
    c, arrivals, removals, more, fewer = 5, 1.5, 1.75, 0.5, 0.3
    n, j = np.indices((top + 1, c + 1)).reshape(2, -1)
    moves: list[Move] = [(j > 0, -1, j * mu), ((j < c) & (n > 0), -c, n * theta)]
    for k in range(1, 55):  # longer batches have a probability below 1e-16
        waiting = np.maximum(j + k - c, 0)
        step = (c + 1) * waiting + k - waiting
        moves.append((n + waiting <= top, step, arrivals * (1 - more) * more ** (k - 1)))
        removed = -(c + 1) * np.minimum(n, k)
        moves.append(((j == c) & (n > 0), removed, removals * (1 - fewer) * fewer ** (k - 1)))
    beyond = arrivals * more ** (top - n + c - j)
    matrix = (generator(len(n), moves) - sparse.diags(beyond)).tocsc()
    start, ends = matrix[0].toarray().ravel() / arrivals, matrix[:, 0].toarray().ravel()
    busy = (slice(1, (k + 1) * (c + 1)) for k in range(top + 1))
    return [start[part] @ spsolve(-matrix[part, part], ends[part]) for part in busy]


def mmck_retrial_recursion(levels: int, c: int, K: int, rho: str, gamma: str) -> list[Any]:
    """In mpmath, with O(K) operations for each level, as only the full phase leads upward.

    The row r_n of the rate matrix into level n solves a tridiagonal system, in which the last
    row also has the returns from above. Level 0 is the same system without a right-hand side.
    """
    mu, retry = 1 / (c * mpmath.mpf(rho)), mpmath.mpf(gamma)
    service = [min(j, c) * mu for j in range(K + 2)]
    above, mass, orbit, busy, full = [0] * (K + 1), 0, 0, 0, 0
    for n in range(levels, -1, -1):
        own, returns = n * retry, (n + 1) * retry
        # r[j] = slope[j] * r[j + 1] + offset[j] * r[K]
        slope, offset, exits = [], [], own
        for j in range(K):
            pivot = 1 + exits
            slope.append(service[j + 1] / pivot)
            offset.append((offset[-1] + returns * above[j - 1]) / pivot if j else 0)
            exits = own + slope[-1] * exits
        row = [mpmath.mpf(1)] * (K + 1)
        for j in range(K - 1, -1, -1):
            row[j] = slope[j] * row[j + 1] + offset[j]
        total = mpmath.fsum(row[:-1])
        scale = 1 / (own * total) if n else 1
        mass, orbit = scale * (total + 1 + mass), scale * (n * (total + 1) + orbit)
        busy, full = scale * (mpmath.fdot(row, range(K + 1)) + busy), scale * (1 + full)
        above = [scale * x for x in row]
    return [orbit / mass, busy / mass, full / mass]


def cyclic_reduction(down: Any, local: Any, up: Any) -> Any:
    """G on `mpmath.matrix`. It ends as early as ours: once the rows of `down` are parallel."""
    lowest, first, ones = down, local, mpmath.ones(down.rows, 1)
    while True:
        row = ones.T * down
        row /= (row * ones)[0]
        if mpmath.mnorm(down - (down * ones) * row, 1) < 128 * mpmath.eps * mpmath.mnorm(down, 1):
            return mpmath.inverse(-first - (up * ones) * row) * lowest
        within = mpmath.inverse(-local)
        falls, rises = within * down, within * up
        returns = up * falls
        first, local = first + returns, local + returns + down * rises
        down, up = down * falls, up * rises
