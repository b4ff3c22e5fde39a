"""Finds a Lyapunov function V = w(phase) * r**level for the high levels of a chain.

Foster's criterion asks that V falls on average at all high levels. Let P be the jump chain of the
phases there, and let each of its jumps change the level by some d. Then V falls if

    w(i)  >  the sum over the jumps i -> j of  P(i, j) * r**d * w(j),

and such a w exists if the matrix on the right has a spectral radius below 1. P may still depend on
the level, as when the retrial rate grows with the orbit. So w must serve at the first high level,
further out, and in the limit. It is found by policy iteration, in which each phase takes the worst
of its three rows. All this is in floats and only a proposal: the checker proves the drift at every
level.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq
from scipy import sparse
from scipy.sparse.linalg import MatrixRankWarning, spsolve

from markovspec.proof.rules import State
from markovspec.proof.states import StateSpace
from markovspec.proof.values import TooLow, Value, as_quotient
from markovspec_backends import Array

FINEST_HALVING = 45  # r - 1 is halved down to 2^-45, near which floats no longer show the drift
LARGEST_RATE = 1e200  # a high power of the level overflows floats, and a proposal may be rough
LIMIT_LEVEL = 1e14  # stands for the limit of high levels
LARGEST_GROWTH = 1e14  # of w in one round; more means that the matrix is singular to rounding
MOST_POLICIES = 50
EVENING_ROUNDS = 4


class TailFunction(NamedTuple):
    """r, and w for each phase. A phase is named by its state at the lowest level of the tail."""

    ratio: fmpq
    weights: dict[State, fmpq]


def tail_function(space: StateSpace) -> TailFunction:
    """r and w, as exact numbers. The largest r that works has no drift to spare, so r - 1 is halved
    until it works, and then once more."""
    if not space.classes:
        return TailFunction(fmpq(1), {})
    chains = _JumpChains(space)
    # With many phases, a large r would spread w over too many orders of magnitude.
    first_halving = max(len(space.classes) // 32, 1).bit_length()
    for halvings in range(first_halving, FINEST_HALVING):
        if chains.weights(1 + 2.0**-halvings, rounds=1) is None:
            continue
        weights = chains.weights(1 + 2.0 ** -(halvings + 1), rounds=EVENING_ROUNDS)
        if weights is not None:
            exact = (fmpq(*float(weight).as_integer_ratio()) for weight in weights / weights.min())
            ratio = 1 + fmpq(1, 2 << halvings)
            return TailFunction(ratio, dict(zip(space.classes, exact, strict=True)))
    raise TooLow("no Lyapunov function of the form w(phase) * r**level was found")


def _rate_at(rate: Value, periods: float) -> float:
    """A rate that is a rational function of the level, this many periods into the tail."""
    top, bottom = (
        sum(arb(c) * arb(periods) ** power for power, c in enumerate(coefficients))
        for coefficients in as_quotient(rate)
    )
    return min(max(float(top / bottom), 0), LARGEST_RATE)


class _JumpChains:
    """The jump chain of the phases at three levels. `chances` has a row for each of those, and a
    column for each move."""

    def __init__(self, space: StateSpace) -> None:
        number = {phase: position for position, phase in enumerate(space.classes)}
        sources = []
        moves = []
        for phase, its_moves in space.classes.items():
            for move in its_moves:
                if move.jump != 0 or move.target != phase:  # a loop does not change V
                    sources.append(number[phase])
                    moves.append(move)
        self.size = len(number)
        self.source = np.array(sources, dtype=np.int64)
        self.target = np.array([number.get(move.target, 0) for move in moves], dtype=np.int64)
        self.jump = np.array([move.jump or 0 for move in moves], dtype=float)
        levels = (0, space.cut.far, LIMIT_LEVEL)
        rates = np.array([[_rate_at(move.rate, level) for move in moves] for level in levels])
        totals = np.array([self._sum_by_phase(row) for row in rates])
        # After a jump to a fixed level, as by a disaster, V is negligible.
        stays_high = np.array([move.jump is not None for move in moves], dtype=bool)
        self.chances = rates / np.maximum(totals[:, self.source], 1e-300) * stays_high

    def _sum_by_phase(self, terms: Array) -> Array:
        return np.bincount(self.source, terms, self.size)

    def weights(self, ratio: float, rounds: int) -> Array | None:
        """A positive solution of w = b + (the largest mean of w * ratio**jump after a jump), or
        None.

        b is 1 in the first round, and then the last w, which evens out the relative drift.
        """
        tilted = self.chances * ratio**self.jump
        phases = np.arange(self.size)
        weights = np.ones(self.size)
        policy = np.zeros(self.size, dtype=np.int64)  # for each phase, the level of its row
        for _ in range(rounds):
            b = weights / weights.max()
            for _ in range(MOST_POLICIES):
                weights = self._solve(tilted[policy[self.source], np.arange(len(self.source))], b)
                if not ((weights > 0) & (weights < LARGEST_GROWTH * b)).all():
                    return None
                means = np.array([self._sum_by_phase(row * weights[self.target]) for row in tilted])
                # A row that is worse by a tenth of b still leaves most of the drift.
                has_worse_row = means.max(axis=0) > means[policy, phases] + b / 10
                if not has_worse_row.any():
                    break
                policy = np.where(has_worse_row, means.argmax(axis=0), policy)
        return weights

    def _solve(self, entries: Array, b: Array) -> Array:
        """w = b + M w, for the matrix M with an entry for each move. It is solved for w / b."""
        scaled = entries * b[self.target] / b[self.source]
        matrix = sparse.csc_matrix((scaled, (self.source, self.target)), (self.size, self.size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MatrixRankWarning)
            return b * spsolve(
                sparse.identity(self.size, format="csc") - matrix, np.ones(self.size)
            )
