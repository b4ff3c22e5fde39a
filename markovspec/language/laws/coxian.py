"""A law with a smooth density as a Coxian law whose rates fall geometrically, in floats.

Phase k has the rate r q^k, so the time to its end is Z / (r q^k), where Z = E_0 + q E_1 + ... for
unit exponentials E_j. A mixture of these is a convolution in log T. So the weights follow from
dividing the Mellin transform E[T^s] by that of Z, which is Gamma(1 + s) (q^(1+s); q) / (q; q).
They are taken if none is negative, and if they give back the first moments.
"""

import math
from collections.abc import Callable

import numpy as np

from markovspec_backends import Array, Number, lazy_import

from .base import Phases

MOST_PHASES = 700
FINEST = 1e-20  # a smaller error is not within the reach of floats


def coxian(
    log_moment: Callable[[Array], Array], center: float, rate: float, error: float
) -> Phases[Number] | None:
    """For `Law.nearly_phases`. `log_moment` is log E[(T / exp(center))^s], for complex s."""
    if error < FINEST:
        return None
    error = 3e-16 * (error / FINEST) ** 0.35  # so that a smaller one is never the same law
    fastest = max(math.log(rate) + center, 0) - 0.8 * math.log(error)
    step = 0.3 * 30 / -math.log(error)
    while fastest / step < MOST_PHASES:
        if (weights := _weights(log_moment, fastest, step, error)) is not None:
            rates = np.exp(step * (round(fastest / step) - np.arange(len(weights))) - center)
            later, end = np.append(np.cumsum(weights[::-1])[::-1], 0), len(weights) + 1
            moves = [(0, 1, rates[0] * math.expm1(step))]  # the mean of all faster phases
            for k, own in enumerate(rates / later[:-1]):
                moves += [(k + 1, k + 2, own * later[k + 1]), (k + 1, end, own * weights[k])]
            return Phases([1] + [0] * end, [move for move in moves if move[2] > 0])
        step /= 1.3
    return None


def _weights(
    log_moment: Callable[[Array], Array], fastest: float, step: float, error: float
) -> Array | None:
    """The probability of ending after each phase; None if this `step`, -log q, is too long."""
    with lazy_import:
        from scipy.special import loggamma

    first = int((fastest + 150) / step)  # the weights of all earlier phases go to the fastest
    count, faster = 1 << int((fastest + 210) / step).bit_length(), first - round(fastest / step)
    u, j = step * (np.arange(count) - first), np.arange(1, 40 / step)[:, None]

    def quotient(s: Array) -> Array:
        # The logarithm of (q^(1+s); q) is minus the sum of q^(j (1+s)) / (j (1 - q^j)).
        terms = np.exp(-step * j) * np.expm1(-step * j * s) / (j * np.expm1(-step * j))
        return np.exp(log_moment(s) - loggamma(1 + s) - terms.sum(axis=0))

    # The transform on the line Re s = tilt gives the weights times exp(tilt * u) to rounding.
    weights, noise = np.zeros(count), np.full(count, np.inf)
    frequencies = 2j * np.pi / (count * step) * np.arange(count // 2 + 1)
    for tilt in (0, 1, 2, 3):
        sample = np.abs(quotient(tilt + frequencies[::32]))
        end = 32 * (int(np.argmax(sample <= max(sample.min(), 1e-4 * error * sample[0]))) + 1)
        if not sample.min() < 10 * error * sample[0]:
            return None
        spectrum = quotient(tilt + frequencies[:end])
        size, least = abs(spectrum[0]), int(np.abs(spectrum).argmin())
        if not abs(spectrum[least]) < error * size:
            return None
        spectrum[least:] = 0
        tilted = np.roll(np.fft.irfft(np.conj(spectrum), count), first)
        own = error * size * step * np.exp(-tilt * u)
        weights, noise = (
            np.where(own < noise, tilted * np.exp(-tilt * u), weights),
            np.minimum(own, noise),
        )
    if (weights < -4 * noise).any():
        return None
    used = np.flatnonzero(weights > 4 * noise)
    weights = np.maximum(weights, 0)[: used[-1] + 2] * (np.arange(used[-1] + 2) >= used[0] - 1)
    moments = np.exp(np.outer([0, 1, 2], u[: len(weights)])) @ weights
    if len(weights) <= faster or np.abs(moments / quotient(np.arange(3.0)) - 1).max() > 300 * error:
        return None
    return np.append(weights[: faster + 1].sum(), weights[faster + 1 :])
