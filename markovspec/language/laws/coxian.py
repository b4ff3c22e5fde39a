"""Approximates a time T with a smooth density, such as a lognormal one, by a Coxian law, in floats.

A Coxian time passes exponential phases in a row, and may end after each. Here the rates fall
geometrically: phase k has the rate r q^k, with q = exp(-step). A few hundred phases then span many
orders of magnitude, and match T to nearly the accuracy of floats.

If the row of phases had no fastest one, the time to the end of phase k would be Z / (r q^k), where
Z = E_0 + q E_1 + q^2 E_2 + ... for independent unit exponentials E_j. So ending after phase k with
probability w_k makes log T the sum of log Z and of a variable with the masses w_k on a grid. The
w_k follow by deconvolution: their Mellin transform is E[T^s] / E[Z^s], with

    E[Z^s] = Gamma(1 + s) (q^(1+s); q) / (q; q),      (a; q) = (1 - a) (1 - a q) (1 - a q^2) ...,

and it is inverted by the fast Fourier transform. The weights are taken if none is negative and they
give back the first two moments. Otherwise the grid is made finer.
"""

import math
from collections.abc import Callable

import numpy as np

from markovspec_backends import Array, Number, lazy_import

from .base import Phases

LogMoment = Callable[[Array], Array]  # the logarithm of a Mellin transform, at complex points

MOST_PHASES = 700  # with more, counting Poisson events is the cheaper way to treat T
FINEST = 1e-20  # a smaller error may be asked for, but is not within the reach of floats
REFINEMENT = 1.3  # the step is divided by this after each failure
# The grid in log T reaches this far below the fastest phase and above the centre. The margins keep
# the copies of the weights, which a discrete Fourier transform adds at its period, apart.
MARGIN_BELOW = 150
MARGIN_ABOVE = 60
# The transform is inverted on the lines Re s = tilt. Each gives w_k exp(tilt * u_k) to rounding, so
# the higher ones give the small weights of long times.
TILTS = (0, 1, 2, 3)
COARSE = 32  # the decay of the transform is first looked at in every 32nd frequency


def coxian(
    log_moment: LogMoment, center: float, rate: float, error: float
) -> Phases[Number] | None:
    """A Coxian law that Poisson events of up to this `rate` cannot tell from T; None if there is
    none within `MOST_PHASES`. `log_moment` is log E[(T / exp(center))^s], for complex s."""
    if error < FINEST:
        return None
    # Errors from FINEST up are mapped to errors that floats can reach, in the same order. Callers
    # estimate their error by comparing two of them, so these must never give the same law.
    error = 3e-16 * (error / FINEST) ** 0.35
    # The logarithm of the highest rate, in units of exp(-center): so high that few events fall
    # into all faster phases.
    fastest = max(math.log(rate) + center, 0) - 0.8 * math.log(error)
    step = 0.3 * 30 / -math.log(error)  # a first try, which is 0.3 at an error of exp(-30)
    while fastest / step < MOST_PHASES:
        weights = _ending_probabilities(log_moment, fastest, step, error)
        if weights is not None:
            rates = np.exp(step * (round(fastest / step) - np.arange(len(weights))) - center)
            return _row_of_phases(rates, weights, step)
        step /= REFINEMENT
    return None


def _row_of_phases(rates: Array, weights: Array, step: float) -> Phases[Number]:
    """The Coxian law with these rates that ends after phase k with probability `weights[k]`.

    One more phase goes first. It has the total mean of all the phases faster than `rates[0]`.
    """
    reaching = np.append(np.cumsum(weights[::-1])[::-1], 0)  # the probability of each phase
    absorbed = len(weights) + 1
    moves = [(0, 1, rates[0] * math.expm1(step))]
    for k, scaled_rate in enumerate(rates / reaching[:-1]):
        moves.append((k + 1, k + 2, scaled_rate * reaching[k + 1]))
        moves.append((k + 1, absorbed, scaled_rate * weights[k]))
    return Phases([1] + [0] * absorbed, [move for move in moves if move[2] > 0])


def _ending_probabilities(
    log_moment: LogMoment, fastest: float, step: float, error: float
) -> Array | None:
    """The probability of ending after each phase; None if this `step` is too long."""
    with lazy_import:
        from scipy.special import loggamma

    terms = np.arange(1, 40 / step)[:, None]  # q^j is below exp(-40) after these

    def mellin(s: Array) -> Array:
        """E[T^s] / E[Z^s], by log (q^(1+s); q) = -sum q^(j (1+s)) / (j (1 - q^j))."""
        series = np.exp(-step * terms) * np.expm1(-step * terms * s)
        series = series / (terms * np.expm1(-step * terms))
        return np.exp(log_moment(s) - loggamma(1 + s) - series.sum(axis=0))

    origin = int((fastest + MARGIN_BELOW) / step)  # the place of the centre in the grid
    size = 1 << int((fastest + MARGIN_BELOW + MARGIN_ABOVE) / step).bit_length()
    log_times = step * (np.arange(size) - origin)
    weights = np.zeros(size)
    noise = np.full(size, np.inf)  # the error of each weight
    for tilt in TILTS:
        spectrum = _decayed_spectrum(mellin, tilt, size, step, error)
        if spectrum is None:
            return None
        untilt = np.exp(-tilt * log_times)
        estimate = np.roll(np.fft.irfft(np.conj(spectrum), size), origin) * untilt
        its_noise = error * abs(spectrum[0]) * step * untilt
        weights = np.where(its_noise < noise, estimate, weights)
        noise = np.minimum(its_noise, noise)
    if (weights < -4 * noise).any():
        return None
    # Keep the weights that stand out from the noise, and one more on each side.
    significant = np.flatnonzero(weights > 4 * noise)
    kept = np.arange(significant[-1] + 2)
    weights = np.maximum(weights, 0)[: len(kept)] * (kept >= significant[0] - 1)
    first_phase = origin - round(fastest / step)
    moments = np.exp(np.outer([0, 1, 2], log_times[: len(weights)])) @ weights
    misfit = np.abs(moments / mellin(np.arange(3.0)) - 1).max()
    if len(weights) <= first_phase or misfit > 300 * error:  # some hundred weights add their errors
        return None
    return np.append(weights[: first_phase + 1].sum(), weights[first_phase + 1 :])


def _decayed_spectrum(
    mellin: Callable[[Array], Array], tilt: int, size: int, step: float, error: float
) -> Array | None:
    """The transform on the line Re s = tilt, at the frequencies of a grid of `size` points, up to
    where it is least. None if it has not fallen to a relative `error` by then."""
    frequencies = 2j * np.pi / (size * step) * np.arange(size // 2 + 1)
    coarse = np.abs(mellin(tilt + frequencies[::COARSE]))
    if not coarse.min() < 10 * error * coarse[0]:
        return None
    low_enough = max(coarse.min(), 1e-4 * error * coarse[0])
    end = COARSE * (int(np.argmax(coarse <= low_enough)) + 1)
    spectrum = mellin(tilt + frequencies[:end])
    least = int(np.abs(spectrum).argmin())
    if not abs(spectrum[least]) < error * abs(spectrum[0]):
        return None
    spectrum[least:] = 0
    return spectrum
