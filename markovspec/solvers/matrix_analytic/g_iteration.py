"""The matrix G of a chain of M/G/1 type, by functional iteration and Newton's method.

The blocks are the rates [down, local, up_1, up_2, ...] of a conservative chain whose levels are all
alike. G[i, j] is the probability that the level first falls by one in phase j, from phase i. It is
the least solution of

    G = (-U)^-1 down,   U = local + sum_k up_k G^k.

That equation is iterated without subtraction (Latouche), from a stochastic matrix if G is
stochastic. Only the c columns of G are kept that a fall can end in, so a step costs O(K m^2 c) for
K blocks of m phases. Where it converges slowly, as in heavy traffic, Newton's method takes over: in
floats first, and then with residuals in the working precision.

Errors are estimates of the relative error of G's entries, in units of the back end's `eps`.
"""

from __future__ import annotations

import math

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.gth.dense import powers, sojourns
from markovspec_backends import Array, Backend, Float64

from .newton import correction

ROUNDING = 16.0  # the error of a few products and one inverse
_SPAN = 4  # steps over which the rate of convergence is measured


def with_sinks(blocks: Array, losses: Array, backend: Backend) -> Array:
    """The blocks with one more phase for each column of `losses`, entered at those rates.

    Such a phase only goes down. It takes up mass that is lost, as by a disaster.
    """
    size, extra = losses.shape
    wider = backend.zeros((len(blocks), size + extra, size + extra))
    wider[:, :size, :size] = blocks
    wider[1, :size, size:] = losses
    wider[0, size:, size:] = backend.identity(extra)
    return wider


def level_returns(blocks: Array, g: Array, backend: Backend) -> tuple[Array, Array]:
    """(-U)^-1, the mean times in a level before a fall; and the matrices sum_{i >= k} up_i G^(i-k).

    The latter, for k = 1, 2, ..., hold the rates of jumps whose way back passes k levels up.
    """
    landing = blocks[1:].copy()
    for k in range(len(landing) - 2, -1, -1):  # Horner's rule
        landing[k] += backend.matmul(landing[k + 1], g)
    return sojourns(landing[0], blocks[0].sum(axis=1), backend), landing[1:]


def iterate_g(blocks: Array, recurrent: bool, backend: Backend) -> tuple[Array, float]:
    """G, and its error. `recurrent` says that G is stochastic."""
    size = blocks.shape[1]
    equation = _Equation.with_escape_phase(blocks, backend)
    iterate = equation.nothing_returns()
    if recurrent:  # step on until each phase has a way down, and then drop the escapes
        for _ in range(size * len(blocks)):
            iterate = equation.step(iterate)
            if iterate[:size, :-1].any(axis=1).all():
                break
        equation = equation.without_escape_phase()
        iterate = _stochastic(iterate[:size, :-1])
    iterate, error = equation.solve(iterate)
    return equation.square(iterate, backend)[:size, :size], error


def _stochastic(matrix: Array) -> Array:
    return matrix / matrix.sum(axis=1)[:, None]


class _Equation:
    """The equation of G. An iterate has a column for each of `falls`: where a fall can end.

    The first `real` phases are the chain's own. There may be one more, for the paths that never
    come down, so that every iterate is stochastic.
    """

    def __init__(
        self, blocks: Array, real: int, backend: Backend, within: Array | None = None
    ) -> None:
        self.blocks = blocks
        self.real = real
        self.backend = backend
        self.size = blocks.shape[1]
        self.falls = np.flatnonzero(blocks[0].any(axis=0))
        self.ups = np.hstack(list(blocks[2:]))
        down = blocks[0][:, self.falls]
        if within is None:
            within = sojourns(blocks[1], down.sum(axis=1) + self.ups.sum(axis=1), backend)
        self.within = within  # the times in a level until it is first left
        self.falls_at_once = backend.matmul(within, down)

    @classmethod
    def with_escape_phase(cls, blocks: Array, backend: Backend) -> _Equation:
        real = blocks.shape[1]
        return cls(with_sinks(blocks, backend.zeros((real, 1)), backend), real, backend)

    def without_escape_phase(self) -> _Equation:
        return _Equation(self.blocks[:, :-1, :-1], self.real, self.backend, self.within[:-1, :-1])

    def square(self, iterate: Array, backend: Backend) -> Array:
        """An iterate with a column for every phase."""
        matrix = backend.zeros((self.size, self.size))
        matrix[:, self.falls] = iterate
        return matrix

    def nothing_returns(self) -> Array:
        """The iterate G = 0: all paths end in the escape phase."""
        iterate = self.backend.zeros((self.size, len(self.falls)))
        iterate[:, -1] = self.backend.one
        return iterate

    def step(self, iterate: Array) -> Array:
        """The next iterate: fall at once, or after any number of trips to higher levels."""
        backend = self.backend
        product = backend.matmul
        g_powers = powers(iterate[self.falls], len(self.blocks) - 2, backend, iterate)
        first_return = product(self.within, product(self.ups, g_powers))
        ends = self.falls_at_once[self.falls]
        returns = sojourns(first_return[self.falls], ends.sum(axis=1), backend)
        return self.falls_at_once + product(first_return, product(returns, ends))

    def change(self, old: Array, new: Array) -> float:
        """The largest relative change of an entry among the real phases, in units of eps."""
        old = old[: self.real, self.falls < self.real]
        new = new[: self.real, self.falls < self.real]
        moved = old != new
        if not moved.any():
            return 0.0
        underflow = 1e-290 if self.backend.bounded_range else 0
        relative = np.abs(new - old)[moved] / (np.maximum(old, new)[moved] + underflow)
        return float(min(relative.max() / self.backend.eps, 1e300))

    def solve(self, iterate: Array) -> tuple[Array, float]:
        """The solution and its error: by steps from `iterate` if few will do, else by Newton."""
        # A step in wide numbers is dear beside Newton's method, which runs mostly in floats.
        trial_steps, most_steps = (10, 400) if self.backend.bounded_range else (4, 40)
        changes: list[float] = []
        for count in range(most_steps + self.size):
            old = iterate
            iterate = self.step(iterate)
            change = self.change(old, iterate)
            changes.append(change)
            if change == 0 or (self.size == 1 and count == 0 and change < ROUNDING / 2):
                return iterate, ROUNDING
            if count < _SPAN:
                continue
            rate = (change / changes[-1 - _SPAN]) ** (1 / _SPAN)
            if rate < 0.9 and change < ROUNDING:
                return iterate, ROUNDING / (1 - rate)  # the sum of the changes still to come
            steps_left = math.log(change) / -math.log(rate) if rate < 1 else math.inf
            if count > trial_steps and count + steps_left > most_steps:
                break
        return self._refined(self._solution_in_floats())

    def _newton_coefficients(self, blocks: Array, iterate: Array) -> Array:
        """The matrices B_j of Newton's correction at an iterate, in floats, on the real phases."""
        floats = Float64()
        within, landing = level_returns(blocks, self.square(iterate, floats), floats)
        return (within @ landing)[:, : self.real, : self.real]

    def _solution_in_floats(self) -> Array:
        """An iterate with about nine digits, by Newton's method, which rises from zero."""
        floats = Float64()
        real = self.real
        with floats.context():
            rough = _Equation.with_escape_phase(floats.array(self.blocks[:, :real, :real]), floats)
            iterate = rough.nothing_returns()
            returning = iterate[:real, :-1]  # a view
            for _ in range(200):
                stepped = rough.step(iterate)[:real, :-1]
                coefficients = rough._newton_coefficients(rough.blocks, iterate)
                move = correction(coefficients, returning[rough.falls[:-1]], stepped - returning)
                returning[:] = np.where(stepped > 0, np.abs(returning + move), 0)
                iterate[:real, -1] = np.maximum(1 - returning.sum(axis=1), 1e-16)
                if np.abs(move).max() < 1e-9 or move.sum() <= 0:  # the latter is rounding
                    break
        solution = rough.square(iterate, floats)[: self.size, self.falls]
        return _stochastic(self.backend.array(solution))

    def _refined(self, iterate: Array) -> tuple[Array, float]:
        """Newton steps among stochastic matrices, with residuals in the working precision."""
        backend = self.backend
        floats = Float64()
        real = self.real
        rows = np.arange(real)
        rough_blocks = floats.array(self.blocks)
        least_change = math.inf
        for count in range(60 + self.size - int(backend.log2(backend.eps)) // 8):
            iterate = self.step(iterate)
            residual = (self.step(iterate) - iterate)[:real]
            # Rows sum to zero. The largest entry has the largest rounding error, so it yields.
            largest = iterate[:real].argmax(axis=1)
            residual[rows, largest] = backend.zero
            residual[rows, largest] = -residual.sum(axis=1)
            scale = np.abs(residual).max()
            if not scale:
                return iterate, ROUNDING
            with floats.context():
                rough = floats.array(iterate)
                # The eigenvalue 1 is taken out: near the critical case it makes the system
                # singular.
                deflated = rough[self.falls] - rough[self.falls].mean(axis=0)
                coefficients = self._newton_coefficients(rough_blocks, rough)
                move = correction(coefficients, deflated, floats.array(residual / scale))
            old = iterate
            moved = old[:real] + backend.array(move) * scale
            iterate = old.copy()
            iterate[:real] = np.where((old[:real] > 0) & (moved > 0), moved, old[:real])
            iterate = _stochastic(iterate)
            change = self.change(old, iterate)
            has_stalled = count > 3 and least_change <= change < 1e5  # at the level of rounding
            if change < ROUNDING or has_stalled:
                return iterate, ROUNDING + 4 * change
            least_change = min(least_change, change)
        raise AccuracyError("The iteration for the G matrix has not converged.")
