"""A distribution over a long stretch of time, from a Krylov space of the resolvent, in floats.

R = s (s I - Q)^-1 moves a distribution on by an exponential time. It is one elimination of the
chain killed at rate s, however stiff Q is. Arnoldi's process gives V R = H V + h v e^T, and then
p(t) is about V exp(t s (I - H^-1)) e_1 (van den Eshof and Hochbruck).

That fails to solve p' = p Q by r(t) v (s I - Q), with a scalar r. The chain only moves mass about,
so by parts the total error is at most the mass of v, times |r(0)| + |r(t)| + the integral of
|s r - r'|. A wave that the space has missed, as in a long cycle, therefore shortens the stretch and
is not lost. Where that error ends up is estimated by moving it on for an exponential time.

Vectors are taken relative to a power of an envelope, which is the start moved on likewise. The
power 1/2 converges fastest. With the power 1, tiny probabilities count as much as large ones.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from markovspec_backends import Array

MOST_VECTORS = 64
SHIFT = 16  # s, as a multiple of the envelope's rate
ACCURACY = 3e-14  # the total error that a stretch may have
EVENNESS = 30  # by how much the error's share of the envelope may pass that, if more vectors help
FLOOR = 1e-280  # of the envelope
SAMPLES = 8  # of the residual, for each doubling of the time
LONG_FLOAT: type[np.floating] = np.longdouble  # on Windows and Apple's processors, only a double


def _flow(generator: Array, time: float) -> Iterator[tuple[float, Array]]:
    """exp(t generator) e_1 at times that crowd toward 0, and end at `time`."""
    size = float(np.abs(generator).sum(axis=0).max()) * time
    doublings = max(math.ceil(math.log2(size + 1)), 0)
    step, change = time / SAMPLES / 2 ** (doublings + 1), 0 * generator
    term = one = np.eye(len(generator), dtype=generator.dtype)
    for k in range(1, 13):  # the exponential less the identity, which keeps the slow modes' digits
        change = change + (term := term @ generator * (step / k))
    now, vector = 0.0, one[:, 0]
    for level in range(doublings + 1):
        for _ in range(SAMPLES * (1 if level else 2)):
            now, vector = now + step, vector + change @ vector
            yield now, vector
        step, change = 2 * step, 2 * change + change @ change


class _Projection(NamedTuple):
    """The chain within a Krylov space, and for how long that is accurate."""

    hessenberg: Array
    length: float
    errors: Array  # that are made in this time, to be moved on
    staying: Array  # and those that stay where they are made


class Stretch:
    """The course from `start` for up to `length`. It ends sooner if its accuracy does.

    `resolve(x, s)` is x R for that shift.
    """

    def __init__(
        self, resolve: Callable[[Array, float], Array], start: Array, length: float, power: float
    ) -> None:
        self.decay = 4.0 ** math.ceil(math.log(0.5 / length, 4))
        self.shift, self.mass, self.resolve = SHIFT * self.decay, start.sum(), resolve
        self.envelope = w = resolve(start + FLOOR, self.decay) ** power
        basis, self.norm = np.empty((MOST_VECTORS + 1, len(start))), np.linalg.norm(start / w)
        basis[0], hessenberg = start / w / self.norm, np.zeros((MOST_VECTORS + 1, MOST_VECTORS))
        best = _Projection(np.ones((1, 1)), 0, 0 * w, 0 * w)
        for m in range(1, MOST_VECTORS + 1):
            vector = resolve(basis[m - 1] * w, self.shift) / w
            for _ in range(1 + (m <= 8)):
                hessenberg[:m, m - 1] += (overlap := basis[:m] @ vector)
                vector -= overlap @ basis[:m]
            hessenberg[m, m - 1] = size = np.linalg.norm(vector)
            basis[m] = vector / (size or 1)
            if m <= 12 or m % 4 == 0:  # later vectors of a smooth start are only rounding errors
                found = self._project(hessenberg[:m, :m], np.abs(vector * w), length)
                best = found if found.length >= best.length else best
                is_even = power < 1 or (found.errors <= EVENNESS * ACCURACY * w).all()
                if not size or (best.length >= length and (is_even or best is not found)):
                    break
        self.hessenberg, self.length, self.basis = (
            best.hessenberg,
            best.length,
            basis[: len(best.hessenberg)],
        )
        self.errors = 2 * (self.spread(best.errors) + best.staying)

    def spread(self, errors: Array) -> Array:
        """Where errors that are made at the start may be found during the stretch."""
        return self.resolve(errors, self.decay)

    def _project(self, hessenberg: Array, missed: Array, length: float) -> _Projection:
        """`missed` is the size of the part of the last resolvent that lies outside the space."""
        reached, integral, largest, mass = 0.0, 0.0, 0.0, missed.sum()
        with contextlib.suppress(np.linalg.LinAlgError, ValueError, OverflowError):
            inverse = np.linalg.inv(hessenberg)
            rows = self.norm * np.array(
                [inverse[-1], self.shift * inverse[-1] @ inverse]
            )  # r, s r - r'
            integral, last = np.abs(rows[:, 0])
            generator = self.shift * (np.eye(len(inverse)) - inverse)
            for time, vector in _flow(generator, length) if integral * mass <= ACCURACY else ():
                residual, slope = np.abs(rows @ vector)
                total = integral + max(slope, last) * (time - reached)
                if not (total + max(largest, residual)) * mass <= ACCURACY:
                    break
                reached, last, integral, largest = time, slope, total, max(largest, residual)
        return _Projection(
            hessenberg,
            length if reached > 0.999 * length else reached,
            missed * integral,
            missed * largest,
        )

    def _weights(self, time: float, kind: type[np.floating], unit: Array | float = 1.0) -> Array:
        """The coordinates of the distribution in the basis, worked out in numbers of this `kind`.

        Meanwhile the basis is scaled by `unit`, whose first entry is 1. That changes only rounding.
        """
        one = np.eye(len(self.hessenberg), dtype=kind)
        scaled = self.hessenberg * unit / np.reshape(unit, (-1, 1))
        inverse = np.linalg.inv(scaled).astype(kind)
        inverse = inverse + inverse @ (one - scaled.astype(kind) @ inverse)
        *_, (_, weights) = _flow(self.shift * (one - inverse), time)
        return self.norm * unit * weights.astype(float)

    def at(self, time: float) -> tuple[Array, Array]:
        """The distribution, and the error of each entry."""
        eps = np.finfo(float).eps
        weights = self._weights(time, LONG_FLOAT)
        vector = np.maximum(weights @ self.basis, 0) * self.envelope
        # The small matrix is stiff. What that does to plain floats shows what it does to long
        # ones. Where those are no longer, the scaling still makes the two round differently.
        rough = self._weights(time, np.float64, np.linspace(1, 1.7, len(weights)))
        doubts = 8 * float(np.finfo(LONG_FLOAT).eps / eps) * np.abs(weights - rough)
        doubts += 2 * SHIFT * eps * np.abs(weights)
        rounding = sum(doubt * np.abs(row) for doubt, row in zip(doubts, self.basis, strict=True))
        return vector, self.errors + rounding * self.envelope + abs(
            vector.sum() / self.mass - 1
        ) * vector
