"""The moments of the time in which a chain of M/G/1 type falls by one level (Neuts).

The blocks are the rates [down, local, up_1, up_2, ...] of a chain whose levels are all alike. Let T
be the time until the level first falls, and G(s)[i, j] the mean of exp(s T) over the paths from the
phase i that end in the phase j. Then

    down + (local + s S) G(s) + sum_k up_k G(s)^(k+1) = 0,

where S says how time passes: it is the identity in a plain Markov chain. Write G(s) as the series
G_0 + G_1 s + G_2 s^2 + ..., so that G_0 is the matrix G, and k! G_k holds the k-th moments.
Comparing the terms in s^k gives a linear equation

    G_k = C_k + sum_(i >= 1) B_i G_k G^i,

where C_k is made of the earlier terms, and B_i = (-U)^-1 sum_(j >= i) up_j G^(j-i). All are
non-negative. Only the c columns are kept that a fall can end in. The equation is solved as one
system for the m c unknowns, or for a QBD by doubling the number of terms of its series. Neither
costs more in heavy traffic, where only the condition of the equation grows, as 1 / (1 - load).
"""

from __future__ import annotations

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.gth.dense import finite, geometric_sum, powers, sojourns
from markovspec_backends import Array, Backend

from .g_iteration import level_returns

USUAL_DOUBLINGS = 20  # enough for a load of 0.9999, in estimates of cost
SPARE_DOUBLINGS = 10  # beyond one for each bit: a series that needs more is lost in rounding


def _is_solved_by_doubling(block_count: int, fall_count: int) -> bool:
    return block_count == 3 and fall_count > 1


def series_work(block_count: int, phase_count: int, fall_count: int) -> float:
    """The arithmetic that `PassageSeries` takes for its first few terms."""
    if _is_solved_by_doubling(block_count, fall_count):
        return 8.0 * USUAL_DOUBLINGS * phase_count**3
    unknowns = phase_count * fall_count
    return float(unknowns**3 + block_count * (unknowns**2 + 2 * phase_count**3))


class PassageSeries:
    """The terms G_k for these `blocks`, given their matrix G as `passage` and S as `ageing`.

    `escapes` is 1 less the row sums of G, and zero if the chain is recurrent.

    Each term has a column for each of `falls`, the phases in which a fall can end. `condition` is
    the factor by which one linear equation magnifies relative errors.
    """

    def __init__(
        self, blocks: Array, ageing: Array, passage: Array, escapes: Array, backend: Backend
    ) -> None:
        self.falls = np.flatnonzero(blocks[0].any(axis=0))
        self._ageing = ageing
        self._backend = backend
        # The sums L_i = sum_(j >= i) up_j G(s)^(j-i): their constant terms, from i = 1 on, and for
        # each later term a list from i = 0 on.
        self._within, self._landing = level_returns(blocks, passage, backend)
        if escapes.any():  # a level is also left for good by a rise that does not come back
            returns = blocks[1] + backend.matmul(self._landing[0], passage)
            exits = blocks[0].sum(axis=1) + self._landing.sum(axis=0) @ escapes
            self._within = sojourns(returns, exits, backend)
        self._landing_terms: list[list[Array]] = []
        self._terms = [passage[:, self.falls]]
        self._steps = np.array([backend.matmul(self._within, rates) for rates in self._landing])
        self._inverse = None
        if not _is_solved_by_doubling(len(blocks), len(self.falls)):
            self._inverse = geometric_sum(self._kronecker_matrix(), backend)
        self.condition = float(self._solve(backend.ones(self._terms[0].shape)).max())

    def _kronecker_matrix(self) -> Array:
        """The map from X to sum_i B_i X G^i, on the entries of X row by row."""
        phase_count, fall_count = self._terms[0].shape
        count = len(self._steps)
        among_falls = self._terms[0][self.falls]
        g_powers = powers(among_falls, count, self._backend, among_falls).reshape(count, -1)
        products = self._backend.matmul(self._steps.reshape(count, -1).T.copy(), g_powers)
        by_index = products.reshape(phase_count, phase_count, fall_count, fall_count)
        return by_index.transpose(0, 3, 1, 2).reshape(phase_count * fall_count, -1)

    def _solve(self, constant: Array) -> Array:
        """The X with X = `constant` + sum_i B_i X G^i."""
        backend = self._backend
        product = backend.matmul
        if self._inverse is not None:
            return product(self._inverse, constant.reshape(-1, 1)).reshape(constant.shape)
        left = self._steps[0]
        right = self._terms[0][self.falls]
        total = constant
        for _ in range(SPARE_DOUBLINGS - int(backend.log2(backend.eps))):
            added = product(left, product(total, right))
            total = finite(total + added, backend)
            has_died_out = left.max() * right.max() <= backend.eps
            if has_died_out and (added <= backend.eps * total).all():
                return total
            left = product(left, left)
            right = product(right, right)
        raise RangeError

    def _next_landing_terms(self, newest: Array) -> list[Array]:
        """The next term of each L_i by Horner's rule, if the next term of G(s) is `newest`."""
        product = self._backend.matmul
        from_highest = [self._backend.zeros(newest.shape)]
        for i in range(len(self._landing), 0, -1):
            higher_terms = [*(term[i] for term in self._landing_terms), from_highest[-1]]
            from_highest.append(product(self._landing[i - 1], newest) + self._times_g(higher_terms))
        return from_highest[::-1]

    def _times_g(self, series: list[Array]) -> Array:
        """The last term of the product of G(s) with a series that is given from its term in s."""
        pairs = zip(series, reversed(self._terms), strict=True)
        products = [self._backend.matmul(term, g_term[self.falls]) for term, g_term in pairs]
        return np.sum(products, axis=0)

    def earned(self, rates: Array) -> Array:
        """The mean reward during a fall, from each phase, if it accrues at these `rates`."""
        product = self._backend.matmul
        return self._solve(product(self._within, rates[:, None] * self._terms[0])).sum(axis=1)

    def term(self, order: int) -> Array:
        """G_order."""
        product = self._backend.matmul
        while len(self._terms) <= order:
            without_newest = self._next_landing_terms(self._backend.zeros(self._terms[0].shape))
            returns = [term[0] for term in (*self._landing_terms, without_newest)]
            known = product(self._ageing, self._terms[-1]) + self._times_g(returns)
            newest = finite(self._solve(product(self._within, known)), self._backend)
            self._landing_terms.append(self._next_landing_terms(newest))
            self._terms.append(newest)
        return self._terms[order]
