"""A distribution p(t) = p(0) exp(Q t) over a long span of time, by shift-and-invert Arnoldi.

The resolvent R = s (s I - Q)^-1 moves a distribution on by an exponential time of rate s. It takes
one elimination, however stiff Q is. Arnoldi's process builds an orthonormal basis V of the Krylov
space of p(0), p(0) R, p(0) R^2, ..., with a small Hessenberg matrix H for R within it. Then

    p(t) is about  V exp(t s (I - H^-1)) e_1        (van den Eshof and Hochbruck).

This fails to solve p' = p Q by r(t) v (s I - Q), where v is the next vector of the basis and r is a
scalar. The chain only moves mass about, so by parts the total error is at most the mass of v, times
|r(0)| + |r(t)| + the integral of |s r - r'|. The span ends where that bound passes the accuracy. So
a wave that the space has missed, as in a long cycle, shortens the span and is not lost. In which
states the error ends up is estimated by moving it on for an exponential time.

Vectors are divided entry by entry by an *envelope*: the start, moved on by an exponential time of
about the length of the span. With its square root the process converges fastest. With the envelope
itself, tiny probabilities count as much as large ones. All is in floats.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from markovspec_backends import Array

MOST_VECTORS = 64  # of a Krylov space
SHIFT = 16  # s, as a multiple of the envelope's rate
ACCURACY = 3e-14  # the total error that a span may have: near the rounding of its own sums
EVENNESS = 30  # by how much the error's share of the envelope may pass that, if more vectors help
FLOOR = 1e-280  # of the envelope, so that nothing is divided by zero
SAMPLES = 8  # of the residual, for each doubling of the time
TAYLOR_TERMS = 12  # of exp(x) for |x| <= 1/16, which reach the precision of long floats
TWICE_ORTHOGONAL = 8  # the first vectors are nearly parallel, and are orthogonalized twice
ALWAYS_JUDGED = 12  # vectors, after which only every fourth space is judged, to save time
EPS = float(np.finfo(float).eps)
LONG_EPS = float(np.finfo(np.longdouble).eps)  # the same as EPS on some machines


def _small_exponential(generator: Array, time: float) -> Iterator[tuple[float, Array]]:
    """Pairs of t and exp(t generator) e_1, at times that crowd toward 0 and end at `time`."""
    norm = float(np.abs(generator).sum(axis=0).max()) * time
    doublings = max(math.ceil(math.log2(norm + 1)), 0)
    step = time / SAMPLES / 2 ** (doublings + 1)
    identity = np.eye(len(generator), dtype=generator.dtype)
    # The exponential of one step less the identity, which keeps the digits of the slow modes.
    change = 0 * generator
    term = identity
    for k in range(1, TAYLOR_TERMS + 1):
        term = term @ generator * (step / k)
        change = change + term
    now = 0.0
    vector = identity[:, 0]
    for doubling in range(doublings + 1):
        for _ in range(SAMPLES if doubling else 2 * SAMPLES):
            now += step
            vector = vector + change @ vector
            yield now, vector
        step *= 2
        change = 2 * change + change @ change


class _Projection(NamedTuple):
    """The chain within one Krylov space."""

    hessenberg: Array
    length: float  # of the time for which it is accurate
    moving_errors: Array  # by state: those made in this time that the chain moves on
    staying_errors: Array  # and those that stay where they are made


class KrylovSpan:
    """The course from the distribution `start` for up to `length`, or for as long as is accurate.

    `resolve(x, s)` is x R for the shift s. If `is_strict`, tiny probabilities count in full.
    """

    def __init__(
        self, resolve: Callable[[Array, float], Array], start: Array, length: float, is_strict: bool
    ) -> None:
        self._resolve = resolve
        self._mass = start.sum()
        # The rate is rounded to a power of 4, so that spans can share their eliminations.
        self._envelope_rate = 4.0 ** math.ceil(math.log(0.5 / length, 4))
        self._shift = SHIFT * self._envelope_rate
        envelope = resolve(start + FLOOR, self._envelope_rate)
        self._envelope = envelope if is_strict else np.sqrt(envelope)
        self._norm = np.linalg.norm(start / self._envelope)
        best, basis = self._arnoldi(start, length, is_strict)
        self.length = best.length
        self._hessenberg = best.hessenberg
        self._basis = basis[: len(best.hessenberg)]
        self._errors = 2 * (self.spread(best.moving_errors) + best.staying_errors)

    def _arnoldi(self, start: Array, length: float, is_strict: bool) -> tuple[_Projection, Array]:
        """The space that is accurate for longest, and the basis, which may have more vectors."""
        envelope = self._envelope
        basis = np.empty((MOST_VECTORS + 1, len(start)))
        basis[0] = start / envelope / self._norm
        hessenberg = np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
        best = _Projection(np.ones((1, 1)), 0, 0 * envelope, 0 * envelope)
        for m in range(1, MOST_VECTORS + 1):
            vector = self._resolve(basis[m - 1] * envelope, self._shift) / envelope
            for _ in range(2 if m <= TWICE_ORTHOGONAL else 1):
                overlap = basis[:m] @ vector
                hessenberg[:m, m - 1] += overlap
                vector -= overlap @ basis[:m]
            remainder = np.linalg.norm(vector)
            hessenberg[m, m - 1] = remainder
            basis[m] = vector / (remainder or 1)
            if m > ALWAYS_JUDGED and m % 4:
                continue
            projection = self._project(hessenberg[:m, :m], np.abs(vector * envelope), length)
            # More vectors can be worse: the later ones of a smooth start are only rounding errors.
            has_improved = projection.length >= best.length
            if has_improved:
                best = projection
            is_even = (
                not is_strict or (projection.moving_errors <= EVENNESS * ACCURACY * envelope).all()
            )
            if not remainder or (best.length >= length and (is_even or not has_improved)):
                break
        return best, basis

    def spread(self, errors: Array) -> Array:
        """Where errors that are made at the start may be found during the span."""
        return self._resolve(errors, self._envelope_rate)

    def _project(self, hessenberg: Array, missed: Array, length: float) -> _Projection:
        """Follow the bound on the error in time. `missed` is |v|, the part of the last resolvent
        that lies outside the space."""
        missed_mass = missed.sum()
        reached = 0.0
        integral = 0.0  # |r(0)| and the integral of |s r - r'|
        largest_residual = 0.0
        # A singular or overflowing small matrix is accurate for no time at all.
        with contextlib.suppress(np.linalg.LinAlgError, ValueError, OverflowError):
            inverse = np.linalg.inv(hessenberg)
            # These two rows give r and s r - r' from the weights of the basis.
            rows = self._norm * np.array([inverse[-1], self._shift * inverse[-1] @ inverse])
            integral, last_integrand = np.abs(rows[:, 0])
            if integral * missed_mass <= ACCURACY:
                generator = self._shift * (np.eye(len(inverse)) - inverse)
                for time, weights in _small_exponential(generator, length):
                    residual, integrand = np.abs(rows @ weights)
                    longer = integral + max(integrand, last_integrand) * (time - reached)
                    if not (longer + max(largest_residual, residual)) * missed_mass <= ACCURACY:
                        break
                    reached = time
                    integral = longer
                    last_integrand = integrand
                    largest_residual = max(largest_residual, residual)
        if reached > 0.999 * length:  # the sum of the steps may fall short by rounding
            reached = length
        return _Projection(hessenberg, reached, missed * integral, missed * largest_residual)

    def _weights(self, time: float, kind: type[np.floating], parts: int = 1) -> Array:
        """The weights of the basis at a time, worked out in this kind of floats. With several
        `parts` they are the same, but for other rounding errors."""
        matrix = self._hessenberg.astype(kind) * kind(parts)
        identity = np.eye(len(matrix), dtype=kind)
        inverse = np.linalg.inv(self._hessenberg * parts).astype(kind)
        inverse = inverse + inverse @ (identity - matrix @ inverse)  # one step of refinement
        generator = self._shift * (identity - inverse * kind(parts))
        *_, (_, weights) = _small_exponential(generator / kind(parts), time * parts)
        return self._norm * weights.astype(float)

    def _weights_with_doubts(self, time: float) -> tuple[Array, Array]:
        """The weights, and their rounding errors.

        The small matrix is stiff. What that does to plain floats shows what it does to long ones.
        Where those are no longer, the same work with other rounding errors shows it.
        """
        weights = self._weights(time, np.longdouble)
        rough = self._weights(time, np.float64, parts=1 if LONG_EPS < EPS else 3)
        doubts = 8 * (LONG_EPS / EPS) * np.abs(weights - rough)
        return weights, doubts + 2 * SHIFT * EPS * np.abs(weights)

    def at(self, time: float) -> tuple[Array, Array]:
        """The distribution `time` after the start, and the error of each entry."""
        weights, doubts = self._weights_with_doubts(time)
        vector = np.maximum(weights @ self._basis, 0) * self._envelope
        rounding = sum(doubt * np.abs(row) for doubt, row in zip(doubts, self._basis, strict=True))
        lost_mass = abs(vector.sum() / self._mass - 1)
        return vector, self._errors + rounding * self._envelope + lost_mass * vector
