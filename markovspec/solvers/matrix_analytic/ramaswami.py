"""The stationary vectors of the levels above a boundary: x_n = x_(n-1) R_1 + ... + x_(n-K) R_K.

With one term this is Neuts's matrix-geometric form, and with several Ramaswami's recursion for a
chain of M/G/1 type. The matrices R_k are called the `steps` here, and K their `depth`.

The mean of a polynomial in the level is a sum over infinitely many levels. It follows in closed
form from the binomial moments M_r = sum_n C(n, r) x_n, which obey

    M_r = (B_r + sum_{s >= 1} M_(r-s) R^(s)) (I - R^(0))^-1,    R^(s) = sum_k C(k, s) R_k,

where B_r is the same moment of what the levels below pass upward. All terms are positive.
"""

import functools
import math

import numpy as np

from markovspec.solvers.gth.dense import geometric_sum, powers
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, add_multiple, kernel

_STEPS_A_CALL = 3e8  # short calls leave room for Ctrl-C


def driven(steps: Array, added: Array, backend: Backend) -> Array:
    """K vectors of zeros, and then x_n = added_n + x_(n-1) R_1 + ... + x_(n-K) R_K."""
    return _extended(steps, backend.zeros(steps.shape[:2]), added, backend)


def _extended(steps: Array, known: Array, added: Array, backend: Backend) -> Array:
    """The rows `known`, followed by vectors that obey the recurrence with the terms `added`."""
    depth, size, _ = steps.shape
    require("work", len(added) * depth * size**2 * backend.cost, "The distribution")
    vectors = np.vstack([known, added]).ravel()
    count = len(known) + len(added)
    work_a_level = depth * size * (size + 4)
    levels_a_call = 1 + int(_STEPS_A_CALL // work_a_level)
    for begin in range(len(known), count, levels_a_call):
        end = min(begin + levels_a_call, count)
        inputs = [size, depth, begin, end, steps.ravel()]
        backend.run(_add_lower_levels, (end - begin) * work_a_level, inputs, [vectors])
    return vectors.reshape(-1, size)


@kernel
def _add_lower_levels(
    size: int, depth: int, begin: int, end: int, steps: Array, vectors: Array
) -> None:
    for level in range(begin, end):
        for k in range(depth):
            for i in range(size):
                value = vectors[(level - 1 - k) * size + i]
                if value:
                    add_multiple(vectors, level * size, steps, (k * size + i) * size, size, value)


class Recurrence:
    """Vectors x_0, x_1, ... that follow on `seed`, the last K vectors below them, lowest first."""

    def __init__(self, steps: Array, seed: Array, backend: Backend) -> None:
        self.steps = steps
        self.backend = backend
        self.depth, self.size = seed.shape
        self._known = seed  # and then the vectors that have been worked out
        self._moments: dict[int, Array] = {}  # by the level from which they are taken

    def vectors(self, count: int) -> Array:
        """x_0 to x_(count - 1), as rows."""
        backend = self.backend
        missing = count + self.depth - len(self._known)
        if missing > 0:
            require("levels", count, "The distribution")
            require("memory", 4 * count * self.size * backend.itemsize, "The distribution")
            if self.depth == 1:
                further = powers(self.steps[0], missing + 1, backend, self._known[-1:])[1:]
                self._known = np.vstack([self._known, further])
            else:
                nothing = backend.zeros((missing, self.size))
                self._known = _extended(self.steps, self._known, nothing, backend)
        return self._known[self.depth : self.depth + count]

    @functools.cached_property
    def total(self) -> Array:
        """(I - R_1 - ... - R_K)^-1."""
        return geometric_sum(self.steps.sum(axis=0), self.backend)

    @property
    def condition(self) -> float:
        """By about how much a sum over all levels magnifies a relative error in the R_k.

        That is 1 / (1 - r) for the largest eigenvalue r, which dominates the trace of `total`.
        """
        return float(min(self.total.trace(), 1e300)) - self.size + 1

    def stretches(self, starts: Array) -> Array:
        """The sum of the x_n from each of `starts`, which begin with 0, to the next or for ever.

        The last K vectors are advanced as one, by repeated squaring of their companion matrix.
        """
        backend = self.backend
        size = self.size
        width = self.depth * size
        companion = backend.zeros((width, width))
        companion[size:, :-size] = backend.identity(width - size)
        companion[:, -size:] = self.steps[::-1].reshape(width, size)
        squares = [companion]  # its powers 2**k
        power_sums = [companion]  # the sums of its powers from 1 to 2**k
        state = self._known[: self.depth].ravel()
        sums = []
        for length in np.diff(starts).tolist():
            total = backend.zeros(width)
            for bit in range(length.bit_length()):
                if bit == len(squares):
                    power_sums.append(power_sums[-1] + squares[-1] @ power_sums[-1])
                    squares.append(squares[-1] @ squares[-1])
                if length >> bit & 1:
                    total = total + state @ power_sums[bit]
                    state = state @ squares[bit]
            sums.append(total[-size:])
        rest = Recurrence(self.steps, state.reshape(self.depth, size), backend)
        return np.array([*sums, rest.moments(0, 0)[0]])

    def moments(self, begin: int, degree: int) -> Array:
        """Row r, up to `degree`, is the sum over n >= begin of C(n - begin, r) x_n."""
        if len(self._moments.get(begin, ())) <= degree:
            self._moments[begin] = self._find_moments(begin, degree)
        return self._moments[begin][: degree + 1].copy()

    def _find_moments(self, begin: int, degree: int) -> Array:
        depth = self.depth
        self.vectors(begin)
        below = self._known[begin : begin + depth]
        binomials = self.backend.array(
            [[math.comb(k, r) for k in range(depth + 2)] for r in range(degree + 1)]
        )
        moments: list[Array] = []
        for r in range(degree + 1):
            # Row k - 1 gathers what is multiplied by R_k. That matrix passes the last k vectors
            # below `begin` to the levels 0, ..., k - 1 above it.
            rows = np.array([binomials[r, :k] @ below[depth - k :] for k in range(1, depth + 1)])
            for s in range(1, r + 1):
                rows = rows + np.outer(binomials[s, 1 : depth + 1], moments[r - s])
            moments.append(rows.ravel() @ self.steps.reshape(-1, self.size) @ self.total)
        return np.array(moments)
