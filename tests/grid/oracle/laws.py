"""The laws of clocks.

A law of phase type, and any law in slots, is a `Phases`: the phase goes into the state. Any other
law is a `General`, which gives E exp(A T) and E ∫₀ᵀ exp(A t) dt for the subgenerator A of what
happens while the clock runs.
"""

import functools
import math
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.stats

NEGLIGIBLE_TAIL = 1e-24  # a density is integrated up to the time that is passed this rarely
NEGLIGIBLE_TERM = 1e-26  # the series of a matrix exponential ends at a weight this small


class OutOfReach(Exception):
    """The oracle has no method for this model or question."""


class Phases(NamedTuple):
    entry: tuple  # the probability of beginning in each phase
    steps: tuple  # (phase, next phase or None for the end, rate or probability in a slot)


def _phase_type(entry, rows):
    steps = [(i, j, x) for i, row in enumerate(rows) for j, x in enumerate(row) if i != j and x]
    ends = [(i, None, -sum(row)) for i, row in enumerate(rows) if -sum(row) > 1e-14]
    if abs(sum(entry) - 1) > 1e-12:
        raise OutOfReach("a phase-type law with an atom at 0")
    return Phases(tuple(p / sum(entry) for p in entry), (*steps, *ends))


def _erlang(stages, rate):
    return Phases((1,), tuple((i, i + 1 if i + 1 < stages else None, rate) for i in range(stages)))


def _hyperexponential(weights, rates):
    return Phases(tuple(weights), tuple((i, None, rate) for i, rate in enumerate(rates)))


def _slots(times, probabilities):
    """Phase i has i slots left after the present one."""
    entry = [0] * int(max(times))
    for time, probability in zip(times, probabilities, strict=True):
        entry[int(time) - 1] += probability
    return Phases(tuple(entry), tuple((i, i - 1 if i else None, 1) for i in range(len(entry))))


def _with_integral(transform, dense):
    """E exp(A T), which `transform` gives, and E ∫₀ᵀ exp(A t) dt."""
    size = len(dense)
    if dense.sum(axis=1).real.max() < -0.01:  # then A is safely invertible
        at_end = transform(dense)
        return at_end, np.linalg.solve(dense, at_end - np.eye(size))
    both = transform(np.block([[dense, np.eye(size)], [0 * dense, 0 * dense]]))
    return both[:size, :size], both[:size, size:]


class General:
    """A law that is a mixture of the fixed `times`, exactly or as a quadrature rule."""

    def __init__(self, times, weights):
        self.times = np.array(times, float)
        self.weights = np.array(weights, float)

    def by_series(self, matrix):
        """The two means, for a sparse A. With P = I + A/q they are sums of the powers of P, whose
        weights come from the number of Poisson(q) events in T. No term is negative."""
        rate = max(abs(matrix.diagonal()).max(), 0.1)
        most = rate * self.times.max()
        counts = np.arange(int(most + 12 * math.sqrt(most) + 40))
        exactly = scipy.stats.poisson.pmf(counts[:, None], rate * self.times) @ self.weights
        more = np.append(np.cumsum(exactly[::-1])[::-1][1:], 0)
        power = scipy.sparse.identity(matrix.shape[0], format="csr")
        step = (power + matrix / rate).tocsr()
        if matrix.shape[0] <= 600:  # the powers fill in, and dense sums are quicker
            power = power.toarray()
        at_end = until_end = 0 * power
        for count in counts:
            at_end = at_end + exactly[count] * power
            until_end = until_end + more[count] / rate * power
            if more[count] < NEGLIGIBLE_TERM:
                break
            power = step @ power
        return scipy.sparse.csr_matrix(at_end), scipy.sparse.csr_matrix(until_end)

    def by_exponentials(self, matrix):
        """The two means, for a small A with entries of any size, real or complex."""
        at_end, until_end = _with_integral(self._transform, matrix.toarray())
        return scipy.sparse.csr_matrix(at_end), scipy.sparse.csr_matrix(until_end)

    def _transform(self, dense):
        terms = zip(self.times, self.weights, strict=True)
        return sum(weight * scipy.linalg.expm(dense * time) for time, weight in terms)


class _Density(General):
    """A scipy distribution, by Gauss-Legendre rules on pieces that shrink towards its lower end."""

    def __init__(self, frozen, transform=None):
        low, high = frozen.support()
        length = min(high, frozen.isf(NEGLIGIBLE_TAIL)) - low
        first = min(length, frozen.std()) / 2
        near = first * 0.25 ** np.arange(24, 0, -1)
        far = np.linspace(first, length, int(min(length / first, 300)) + 2)
        ends = np.concatenate([[0], near, far])
        nodes, weights = np.polynomial.legendre.leggauss(14)
        halves = np.diff(ends)[:, None] / 2
        times = (low + ends[:-1, None] + halves * (nodes + 1)).ravel()
        super().__init__(times, (halves * weights).ravel() * frozen.pdf(times))
        self._closed_form = transform

    def _transform(self, dense):
        if self._closed_form is None:
            raise OutOfReach("a distribution in time, for a law whose transform has no formula")
        return self._closed_form(dense)


def _square_root(matrix):
    """By the iteration of Denman and Beavers. Unlike a Schur form, it keeps tiny blocks apart."""
    root = matrix
    inverse_root = np.eye(len(matrix))
    for _ in range(14):  # enough for eigenvalues down to 1e-4
        root, inverse_root = (
            (root + np.linalg.inv(inverse_root)) / 2,
            (inverse_root + np.linalg.inv(root)) / 2,
        )
    return root


def _gamma(shape, rate):
    def transform(dense):
        stage = np.linalg.inv(np.eye(len(dense)) - dense / rate)
        whole = np.linalg.matrix_power(stage, int(shape))
        if shape % 1 not in (0, 0.5):
            raise OutOfReach("a distribution in time, for a gamma law of this shape")
        return whole @ _square_root(stage) if shape % 1 else whole

    return _Density(scipy.stats.gamma(shape, scale=1 / rate), transform)


def _uniform(low, high):
    def transform(dense):
        _, average = _with_integral(scipy.linalg.expm, dense * (high - low))
        return scipy.linalg.expm(dense * low) @ average

    return _Density(scipy.stats.uniform(low, high - low), transform)


def _one_object_for_each_law(make):
    """States hold their laws, so equal arguments must give the same object."""
    remembered = functools.cache(make)
    return lambda *given: remembered(*(tuple(x) if isinstance(x, list) else x for x in given))


CONTINUOUS = {
    "exponential": lambda rate: _erlang(1, rate),
    "erlang": _erlang,
    "hyperexponential": _hyperexponential,
    "phase_type": _phase_type,
} | {
    name: _one_object_for_each_law(make)
    for name, make in {
        "deterministic": lambda time: General([time], [1]),
        "discrete": General,
        "gamma": _gamma,
        "uniform": _uniform,
        "lognormal": lambda m, s: _Density(scipy.stats.lognorm(s, scale=math.exp(m))),
        "weibull": lambda shape, scale: _Density(scipy.stats.weibull_min(shape, scale=scale)),
        "pareto": lambda shape, scale: _Density(scipy.stats.pareto(shape, scale=scale)),
    }.items()
}
IN_SLOTS = {
    "deterministic": lambda time: _slots([time], [1]),
    "discrete": _slots,
    "geometric": lambda p: Phases((1,), ((0, None, p),)),
}


def from_python(law, laws):
    """The law of `{time: probability}`, a list of equally likely times, or a scipy distribution."""
    if isinstance(law, list):
        law = {time: Fraction(count, len(law)) for time, count in Counter(law).items()}
    if isinstance(law, dict):
        return laws["discrete"](list(law), list(law.values()))
    return _Density(law)
