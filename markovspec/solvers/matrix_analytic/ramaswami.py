"""The levels above a boundary, where x_n = x_(n-1) R_1 + ... + x_(n-K) R_K.

With one term this is Neuts's matrix-geometric form, and with several Ramaswami's recursion.
Sums of a polynomial over all levels follow from the binomial moments M_r = sum C(n, r) x_n:

    M_r = (B_r + sum_{s >= 1} M_(r-s) R^(s)) (I - R^(0))^-1,    R^(s) = sum_k C(k, s) R_k,

where B_r is the same moment of what the levels below pass upward. All terms are positive.
"""

import functools
import math

import numpy as np

from markovspec.solvers.gth.dense import geometric_sum, powers
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, add_multiple, kernel


@kernel
def _recur(size: int, depth: int, begin: int, end: int, steps: Array, vectors: Array) -> None:
    for level in range(begin, end):
        for k in range(depth):
            for i in range(size):
                value = vectors[(level - 1 - k) * size + i]
                if value:
                    add_multiple(vectors, level * size, steps, (k * size + i) * size, size, value)


def _extended(steps: Array, known: Array, added: Array, backend: Backend) -> Array:
    """`known`, followed by vectors that obey the recurrence with the terms `added`."""
    (depth, size, _), flat, total = (
        steps.shape,
        np.vstack([known, added]).ravel(),
        len(known) + len(added),
    )
    require("work", len(added) * depth * size**2 * backend.cost, "The distribution")
    stride = 1 + int(3e8 // (depth * size * (size + 4)))
    for begin in range(len(known), total, stride):
        end = min(begin + stride, total)
        work = (end - begin) * depth * size * (size + 4)
        backend.run(_recur, work, [size, depth, begin, end, steps.ravel()], [flat])
    return flat.reshape(-1, size)


def driven(steps: Array, added: Array, backend: Backend) -> Array:
    """K vectors of zeros, and then x_n = added_n + x_(n-1) R_1 + ... + x_(n-K) R_K."""
    return _extended(steps, backend.zeros(steps.shape[:2]), added, backend)


class Recurrence:
    """Vectors x_0, x_1, ... that follow on `seed`, the last K vectors below them, lowest first."""

    def __init__(self, steps: Array, seed: Array, backend: Backend) -> None:
        self.steps, self.backend = steps, backend
        self.depth, self.size = seed.shape
        self._known = seed
        self._moments: dict[int, Array] = {}

    def vectors(self, count: int) -> Array:
        """x_0 to x_(count - 1)."""
        backend, depth, size, have = self.backend, self.depth, self.size, len(self._known)
        more = count + depth - have
        if more > 0:
            require("levels", count, "The distribution")
            require("memory", 4 * count * size * backend.itemsize, "The distribution")
            if depth == 1:
                added = powers(self.steps[0], more + 1, backend, self._known[-1:])[1:]
                self._known = np.vstack([self._known, added])
            else:
                self._known = _extended(
                    self.steps, self._known, backend.zeros((more, size)), backend
                )
        return self._known[depth : depth + count]

    @functools.cached_property
    def total(self) -> Array:
        return geometric_sum(self.steps.sum(axis=0), self.backend)

    @property
    def condition(self) -> float:
        """By how much a sum over all levels magnifies a relative error in the R_k."""
        return float(min(self.total.trace(), 1e300)) - self.size + 1

    def stretches(self, starts: Array) -> Array:
        """The sum of the x_n from each of `starts`, which begin with 0, to the next or for ever.

        The last K vectors are advanced as one, by repeated squaring of their companion matrix.
        """
        backend, size, width = self.backend, self.size, self.depth * self.size
        step = backend.zeros((width, width))
        step[size:, :-size] = backend.identity(width - size)
        step[:, -size:] = self.steps[::-1].reshape(width, size)
        doubled = [(step, step)]  # its power 2**k, and the sum of its powers from 1 to that
        state, sums = self._known[: self.depth].ravel(), []
        for length in np.diff(starts).tolist():
            total = backend.zeros(width)
            for bit in range(length.bit_length()):
                if bit == len(doubled):
                    power, partial = doubled[-1]
                    doubled.append((power @ power, partial + power @ partial))
                if length >> bit & 1:
                    total, state = total + state @ doubled[bit][1], state @ doubled[bit][0]
            sums.append(total[-size:])
        rest = Recurrence(self.steps, state.reshape(self.depth, size), backend)
        return np.array([*sums, rest.moments(0, 0)[0]])

    def moments(self, begin: int, degree: int) -> Array:
        """Row r is the sum over n >= begin of C(n - begin, r) x_n."""
        if len(self._moments.get(begin, ())) <= degree:
            self._moments[begin] = self._find_moments(begin, degree)
        return self._moments[begin][: degree + 1].copy()

    def _find_moments(self, begin: int, degree: int) -> Array:
        backend, depth = self.backend, self.depth
        self.vectors(begin)
        below = self._known[begin : begin + depth]
        choose = backend.array(
            [[math.comb(k, r) for k in range(depth + 2)] for r in range(degree + 1)]
        )
        moments: list[Array] = []
        # Step k passes below[-1 - i] to level k - 1 - i.
        weighted = [
            np.array([choose[r, :k] @ below[depth - k :] for k in range(1, depth + 1)])
            for r in range(degree + 1)
        ]
        for r in range(degree + 1):
            before = weighted[r]
            for s in range(1, r + 1):
                before = before + np.outer(choose[s, 1 : depth + 1], moments[r - s])
            moments.append(before.ravel() @ self.steps.reshape(-1, self.size) @ self.total)
        return np.array(moments)
