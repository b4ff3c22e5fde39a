"""G for a chain of M/G/1 type, R for one of GI/M/1 type, and Ramaswami's coefficients.

Blocks are arrays of rates [down, local, up1, up2, ...] of a conservative chain; the diagonal of
`local` is ignored. A loss of mass, as by a disaster, is a move to an extra phase that only goes
down (`with_sinks`). G is the least solution of G = (-U)^-1 down, U = local + sum_k up_k G^k.

That equation is iterated without subtraction, from a stochastic matrix if G is stochastic. Only
the c columns of G are kept that a fall can end in, so a step costs O(K m^2 c). Where it converges
slowly, Newton's method takes over.
"""

import contextlib
import math

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import from_matrix
from markovspec.solvers.gth.dense import phase_vector, powers, sojourns
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, Float64, Number

from .cyclic_reduction import reduce_cyclically
from .newton import correction


def with_sinks(blocks: Array, losses: Array, backend: Backend) -> Array:
    """The blocks with one more phase for each column of `losses`, entered at those rates."""
    size, extra = losses.shape
    wider = backend.zeros((len(blocks), size + extra, size + extra))
    wider[:, :size, :size], wider[1, :size, size:] = blocks, losses
    wider[0, size:, size:] = backend.identity(extra)
    return wider


def drift_sign(blocks: Array, backend: Backend) -> int:
    """1 if a closed class of phases never falls or drifts upward; else 0 if one is critical."""
    if not backend.bounded_range and blocks.shape[1] > 8:  # a clear case needs no wide numbers
        rough, floats = blocks.astype(float), Float64()
        if (rough[blocks.astype(bool)] > 1e-100).all() and rough.max() < 1e100:
            with floats.context(), contextlib.suppress(AccuracyError):
                if sign := _drift_sign(rough, floats, 1e-9):
                    return sign
    return _drift_sign(blocks, backend, 8 * backend.eps)


def _drift_sign(blocks: Array, backend: Backend, margin: Number) -> int:
    total, moves = blocks.sum(axis=0), blocks.sum(axis=2)
    rises, sign = np.arange(len(blocks) - 1) @ moves[1:], -1
    classes = np.zeros(len(total), int) if total.all() else from_matrix(total).closed_classes()
    for label in range(classes.max() + 1):
        inside = np.flatnonzero(classes == label)
        vector = phase_vector(total[np.ix_(inside, inside)], backend)
        falls, drift = vector @ moves[0, inside], vector @ rises[inside]
        if not falls or drift > falls * (1 + margin):
            return 1
        sign = sign if drift < falls * (1 - margin) else 0
    return sign


def g_blocks(blocks: Array, backend: Backend) -> tuple[Array, float]:
    """G, and an estimate of the relative error of its entries, in units of `backend.eps`."""
    size = blocks.shape[1]
    require("work", 20 * len(blocks) * size**3 * backend.cost / 4, "The G matrix")
    recurrent = drift_sign(blocks, backend) <= 0
    if len(blocks) <= 3:
        down, local, up = blocks if len(blocks) == 3 else (*blocks, backend.zeros((size, size)))
        return reduce_cyclically(down, local, up, recurrent, backend), 16.0
    # What never comes down is kept in one more phase, so that every iterate is stochastic.
    equation = _Equation(with_sinks(blocks, backend.zeros((size, 1)), backend), backend)
    iterate = equation.nothing_returns()
    if recurrent:
        for _ in range(size * len(blocks)):
            iterate = equation.step(iterate)
            if iterate[:size, :-1].any(axis=1).all():
                break
        equation, iterate = equation.without_last(), _stochastic(iterate[:size, :-1])
    iterate, error = equation.solve(iterate, size)
    return equation.widened(iterate, backend)[:size, :size], error


def _stochastic(matrix: Array) -> Array:
    return matrix / matrix.sum(axis=1)[:, None]


class _Equation:
    """An iterate has a column for each of `falls`, the phases that the level can fall into."""

    def __init__(self, blocks: Array, backend: Backend, within: Array | None = None) -> None:
        self.blocks, self.backend, self.size = blocks, backend, blocks.shape[1]
        self.falls, self.rises = np.flatnonzero(blocks[0].any(axis=0)), np.hstack(list(blocks[2:]))
        down = blocks[0][:, self.falls]
        if within is None:  # the times in a level until it is first left
            within = sojourns(blocks[1], down.sum(axis=1) + self.rises.sum(axis=1), backend)
        self.within, self.at_once = within, backend.matmul(within, down)

    def without_last(self) -> "_Equation":
        """For blocks whose last phase is never entered."""
        return _Equation(self.blocks[:, :-1, :-1], self.backend, self.within[:-1, :-1])

    def widened(self, iterate: Array, backend: Backend) -> Array:
        matrix = backend.zeros((self.size, self.size))
        matrix[:, self.falls] = iterate
        return matrix

    def nothing_returns(self) -> Array:
        iterate = self.backend.zeros((self.size, len(self.falls)))
        iterate[:, -1] = self.backend.one
        return iterate

    def step(self, iterate: Array) -> Array:
        backend, falls, times = self.backend, self.falls, self.backend.matmul
        stack = powers(iterate[falls], len(self.blocks) - 2, backend, iterate)
        back, ends = times(self.within, times(self.rises, stack)), self.at_once[falls]
        return self.at_once + times(
            back, times(sojourns(back[falls], ends.sum(axis=1), backend), ends)
        )

    def change(self, old: Array, new: Array, real: int) -> float:
        """The largest relative change of an entry among the real phases, in units of eps."""
        old, new = (x[:real, self.falls < real] for x in (old, new))
        moved = old != new
        if not moved.any():
            return 0.0
        least = 1e-290 if self.backend.bounded_range else 0
        scale = np.maximum(old, new)[moved] + least
        return float(min((np.abs(new - old)[moved] / scale).max() / self.backend.eps, 1e300))

    def solve(self, iterate: Array, real: int) -> tuple[Array, float]:
        trial, patience = (10, 400) if self.backend.bounded_range else (4, 40)
        changes: list[float] = []
        for count in range(patience + self.size):
            old, iterate = iterate, self.step(iterate)
            changes.append(self.change(old, iterate, real))
            if changes[-1] == 0 or (count == 0 and changes[0] < 8 and self.size == 1):
                return iterate, 16.0
            if count < 4:
                continue
            rate = (changes[-1] / changes[-5]) ** 0.25
            if rate < 0.9 and changes[-1] < 16:
                return iterate, 16 / (1 - rate)
            left = math.log(changes[-1]) / -math.log(rate) if rate < 1 else math.inf
            if count > trial and count + left > patience:
                break
        return self.refine(self.rough_solution(real), real)

    def rough_solution(self, real: int) -> Array:
        """Newton's method in floats. From zero it converges monotonically."""
        floats = Float64()
        blocks = floats.array(self.blocks[:, :real, :real])
        with floats.context():
            wider = _Equation(with_sinks(blocks, np.zeros((real, 1)), floats), floats)
            iterate = wider.nothing_returns()
            falls = wider.falls[:-1]
            for _ in range(200):
                plain, inner = wider.step(iterate)[:real, :-1], iterate[:real, :-1]
                steps = _newton_steps(wider.blocks, wider.widened(iterate, floats), floats)
                move = correction(steps[:, :real, :real], inner[falls], plain - inner)
                inner[:] = np.where(plain > 0, np.abs(inner + move), 0)
                iterate[:real, -1] = np.maximum(1 - inner.sum(axis=1), 1e-16)
                if np.abs(move).max() < 1e-9 or move.sum() <= 0:
                    break
        rough = wider.widened(iterate, floats)[: self.size, self.falls]
        return _stochastic(self.backend.array(rough))

    def refine(self, iterate: Array, real: int) -> tuple[Array, float]:
        """Newton steps among stochastic matrices, with residuals in the working precision."""
        backend, floats, rows = self.backend, Float64(), np.arange(real)
        blocks, best = floats.array(self.blocks), math.inf
        for count in range(60 + self.size - int(backend.log2(backend.eps)) // 8):
            iterate = self.step(iterate)
            residual = (self.step(iterate) - iterate)[:real]
            # Rows sum to zero. The largest entry has the largest rounding error, so it yields.
            largest = iterate[:real].argmax(axis=1)
            residual[rows, largest] = backend.zero
            residual[rows, largest] = -residual.sum(axis=1)
            scale = np.abs(residual).max()
            if not scale:
                return iterate, 16.0
            with floats.context():
                near = floats.array(iterate)
                steps = _newton_steps(blocks, self.widened(near, floats), floats)[:, :real, :real]
                deflated = near[self.falls] - near[self.falls].mean(axis=0)
                move = correction(steps, deflated, floats.array(residual / scale))
            old, iterate = iterate, iterate.copy()
            moved = old[:real] + backend.array(move) * scale
            iterate[:real] = np.where((old[:real] > 0) & (moved > 0), moved, old[:real])
            iterate = _stochastic(iterate)
            change = self.change(old, iterate, real)
            if change < 16 or (count > 3 and best <= change < 1e5):
                return iterate, 16 + 4 * change
            best = min(best, change)
        raise AccuracyError("The iteration for the G matrix has not converged.")


def _returns(blocks: Array, passage: Array, backend: Backend) -> tuple[Array, Array]:
    """The sojourn times in a level, and for k >= 1 the rates of landing k levels up at last."""
    landing = blocks[1:].copy()
    for k in range(len(landing) - 2, -1, -1):
        landing[k] += backend.matmul(landing[k + 1], passage)
    return sojourns(landing[0], blocks[0].sum(axis=1), backend), landing[1:]


def _newton_steps(blocks: Array, passage: Array, backend: Backend) -> Array:
    """The matrices B_j of Newton's correction."""
    within, landing = _returns(blocks, passage, backend)
    return within @ landing


def ramaswami(blocks: Array, passage: Array, backend: Backend) -> tuple[Array, Array]:
    """The sojourn times in a level, and the R_k with which x_n = sum_k x_(n-k) R_k."""
    within, landing = _returns(blocks, passage, backend)
    return within, backend.matmul(landing.reshape(-1, len(within)), within).reshape(landing.shape)


def r_blocks(blocks: Array, losses: Array, backend: Backend) -> tuple[Array, float]:
    """R and its error for the rates [up, local, down1, down2, ...] and rates of loss.

    R is the transpose of G for the chain reversed in time (Asmussen and Ramaswami), which exists
    if the phase process is irreducible or if all phases lead to a loss.
    """
    total, size = blocks.sum(axis=0), len(losses)
    if losses.any():
        vector = sojourns(total, losses, backend).sum(axis=0)
        dual_losses = (1 / vector)[:, None]
    elif (from_matrix(total).closed_classes() == 0).all():
        vector, dual_losses = phase_vector(total, backend), backend.zeros((size, 0))
    else:
        raise AccuracyError("The R matrix needs a phase process that is irreducible.")
    ratio = vector[None, :] / vector[:, None]
    dual = with_sinks(blocks.transpose(0, 2, 1) * ratio, dual_losses, backend)
    passage, error = g_blocks(dual, backend)
    return passage[:size, :size].T * ratio, error + 8
