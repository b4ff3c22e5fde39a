"""A function w(phase) * r**level that falls on average at all high levels."""

from __future__ import annotations

import warnings

import numpy as np
from flint import arb, fmpq
from scipy import sparse
from scipy.sparse.linalg import MatrixRankWarning, spsolve

from markovspec.proof.rules import State
from markovspec.proof.values import TooLow, Value, parts
from markovspec.proof.window import Window
from markovspec_backends import Array


def tail_function(window: Window) -> tuple[fmpq, dict[State, fmpq]]:
    """r and w. The largest r that works has no drift to spare, so about a third of its excess over
    1 is taken."""
    if not window.classes:
        return fmpq(1), {}
    chains = _Chains(window)
    # With many phases, a large r would spread w over too many orders of magnitude.
    for power in range(max(len(window.classes) // 32, 1).bit_length(), 45):
        if chains.weights(1 + 2.0**-power, rounds=1) is not None:
            weights = chains.weights(1 + 2.0 ** -(power + 1), rounds=4)
            if weights is not None:
                exact = (fmpq(*float(w).as_integer_ratio()) for w in weights / weights.min())
                return 1 + fmpq(1, 2 << power), dict(zip(window.classes, exact, strict=True))
    raise TooLow("no Lyapunov function of the form w(phase) * r**level was found")


def _at(rate: Value, m: float) -> float:
    top, bottom = (
        np.polynomial.polynomial.polyval(m, [float(arb(c)) for c in x]) for x in parts(rate)
    )
    return max(float(top / bottom), 0)


class _Chains:
    """The jump chain of the phases at the first level of the tail, further out, and in the limit.

    w must serve at all of them, so each phase gets the worst of its three rows (policy iteration).
    """

    def __init__(self, window: Window) -> None:
        number = {lowest: k for k, lowest in enumerate(window.classes)}
        moves = [
            (number[lowest], move)
            for lowest, own in window.classes.items()
            for move in own
            if move.jump != 0 or move.target != lowest
        ]
        self.size, self.source = len(number), np.array([k for k, _ in moves], dtype=np.int64)
        self.stays = np.array([move.jump is not None for _, move in moves], dtype=bool)
        self.target = np.array([number.get(move.target, 0) for _, move in moves], dtype=np.int64)
        self.jump = np.array([move.jump or 0 for _, move in moves], dtype=float)
        rates = np.array(
            [[_at(move.rate, m) for _, move in moves] for m in (0, window.cut.far, 1e14)]
        )
        totals = np.array([self._by_phase(row) for row in rates])
        self.chances = rates / np.maximum(totals[:, self.source], 1e-300) * self.stays

    def _by_phase(self, terms: Array) -> Array:
        return np.bincount(self.source, terms, self.size)

    def weights(self, ratio: float, rounds: int) -> Array | None:
        """A solution of w = b + (the largest mean of w * r**jump after a jump), or None.

        b is 1 at first, and then the last w, which evens out the relative drift.
        """
        tilted, w = self.chances * ratio**self.jump, np.ones(self.size)
        choice, phases = np.zeros(self.size, dtype=np.int64), np.arange(self.size)
        for _ in range(rounds):
            scale = w / w.max()
            for _ in range(50):
                entries = tilted[choice[self.source], np.arange(len(self.source))]
                entries = entries * scale[self.target] / scale[self.source]
                matrix = sparse.csc_matrix((entries, (self.source, self.target)), (self.size,) * 2)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", MatrixRankWarning)
                    w = scale * spsolve(
                        sparse.identity(self.size, format="csc") - matrix, np.ones(self.size)
                    )
                if not ((w > 0) & (w < 1e14 * scale)).all():
                    return None
                means = np.array([self._by_phase(row * w[self.target]) for row in tilted])
                worse = means.max(axis=0) > means[choice, phases] + scale / 10
                if not worse.any():
                    break
                choice = np.where(worse, means.argmax(axis=0), choice)
        return w
