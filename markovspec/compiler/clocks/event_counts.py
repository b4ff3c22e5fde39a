"""How many events of a Poisson process fall into a random time.

The law of the count N is a mixture of Poisson laws. Gamma times have it in closed form, and times
with finitely many values as a finite sum. Any other law is first made one of those by the
trapezoidal rule, in a variable in which its density is analytic, so that the error falls
exponentially with the number of points. Tails P(N > m) and their sums are differences, and are
therefore worked out with as many more bits as they can lose.
"""

from __future__ import annotations

import functools
import itertools
import math
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import exp, mpfr

from markovspec._limits import require
from markovspec.errors import AccuracyError
from markovspec.language.expressions.exact import Number
from markovspec.language.laws import Law
from markovspec_backends import Array

_quiet = threading.Lock()  # the filters of warnings are shared by all threads


@dataclass(frozen=True)
class Counts:
    masses: list[Number]  # P(N = m), for m = 0, 1, ...
    tails: list[Number]  # P(N > m)
    rest: Number  # the sum of all later tails; it may be infinite
    pairs: Number | None = None  # of a tail that is not negligible: each times its distance


@functools.lru_cache(maxsize=32)
def counts(law: Law, rate: Number, negligible: Any, most: int, bits: int) -> Counts:
    """The law of N to `bits` bits, up to a negligible tail or for `most` terms."""
    depth = bits + int(-gmpy2.log2(mpfr(negligible)))
    with gmpy2.context(precision=depth + 96):
        rate = mpfr(rate)
        if law.kind in ("gamma", "erlang", "exponential"):
            *shape, own = law.numbers()
            masses = _negative_binomial(
                shape[0] if shape else 1, rate / (rate + own), own / (rate + own)
            )
            mean = rate * law.mean()
            return _with_tails(masses, mean, mean * (mean + rate / own) / 2, negligible, most)
        if atoms := law.atoms():
            times, chances = (np.array(list(map(mpfr, column)), dtype=object) for column in atoms)
            return _mixture(rate * times, chances, 2, negligible, most)
        return _by_quadrature(law, rate, negligible, most, bits, depth)


def _negative_binomial(shape: Number, p: Number, q: Number) -> Iterator[Number]:
    mass = q**shape
    for m in itertools.count():
        yield mass
        mass = mass * p * (shape + m) / (m + 1)


def _with_tails(
    masses: Iterator[Number], mean: Number, pairs: Number, negligible: Any, most: int
) -> Counts:
    """`pairs` is the mean of N (N - 1) / 2."""
    kept: list[Number] = []
    tails, tail = [], mpfr(1)
    least = negligible * min(mean, 1)
    for mass in itertools.islice(masses, most):
        if kept and tail - mass < least * 2.0**-32:
            break
        tail -= mass
        kept.append(mass)
        tails.append(tail)
        if tail < least:
            break
    long, tails = len(kept) == most and tail >= least, tails[:-1]
    rest = mean - sum(tails)
    pairs -= sum(m * tail for m, tail in enumerate(tails)) + len(tails) * rest
    return Counts(kept[:-1], tails, rest, pairs if long else None)


def _mixture(means: Array, chances: Array, moments: int, negligible: Any, most: int) -> Counts:
    order = np.argsort(means)
    means, chances = means[order], chances[order] / chances.sum()
    tiny = gmpy2.exp2(-gmpy2.get_context().precision)

    def masses() -> Iterator[Number]:
        near = means < 2 * most + 2 * gmpy2.get_context().precision
        points = means[near]
        terms = chances[near] * np.array([exp(-x) for x in points], dtype=object)
        for m in itertools.count(1):
            yield terms.sum()
            while len(points) and points[0] < m and terms[0] < tiny:
                points, terms = points[1:], terms[1:]
            terms = terms * points / m

    mean, square = (means**k @ chances if k <= moments else mpfr("inf") for k in (1, 2))
    return _with_tails(masses(), mean, square / 2, negligible, most)


def _density(law: Law) -> Callable[[Any], tuple[Number, Number]]:
    """A map from the real line to a time, and to a weight in proportion to its density there."""
    a, b = map(mpfr, law.numbers())
    if law.kind == "lognormal":
        return lambda u: (exp(a + b * u), exp(-u * u / 2))

    def point(v: Any) -> tuple[Number, Number]:
        # Below zero u falls exponentially, which shortens the slowly fading side.
        u, slope = v - exp(-v), 1 + exp(-v)
        if law.kind == "weibull":
            return b * exp(u / a), slope * exp(u - exp(u))
        if law.kind == "pareto":
            return b * (1 + exp(u)), slope * exp(u) * (1 + exp(u)) ** (-a - 1)
        u = gmpy2.sinh(v)
        return (a + b * exp(u)) / (1 + exp(u)), gmpy2.cosh(v) / (1 + gmpy2.cosh(u))

    return point


def _points(law: Law, step: float, depth: int, moments: int) -> tuple[Array, Array]:
    """Times and weights of the trapezoidal rule, as far out as either matters."""
    if law.kind == "scipy":
        frozen, v = law.arguments[0], np.arange(-7, 5 + step / 2, step)
        beyond = 1 / (1 + np.exp(np.abs(np.sinh(v))))
        with _quiet, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            times = np.where(v < 0, frozen.ppf(beyond), frozen.isf(beyond))
        sound = np.isfinite(times) & (times >= 0)
        pairs = list(zip(times[sound], (beyond * (1 - beyond) * np.cosh(v))[sound], strict=True))
    else:
        point, tiny = _density(law), gmpy2.exp2(-depth)
        pairs = [point(mpfr(0))]
        for direction in (step, -step):
            largest = pairs[0][0] ** moments * pairs[0][1]
            for i in itertools.count(1):
                require("levels", 100 * i, f"The quadrature of the {law.kind} law")
                pairs.append(point(i * mpfr(direction)))
                time, weight = pairs[-1]
                largest = max(largest, term := time**moments * weight)
                if weight < tiny * pairs[0][1] and term <= tiny * largest:
                    break
    table = np.array([[mpfr(x) for x in pair] for pair in pairs], dtype=object)
    return table[:, 0], table[:, 1]


def _has_variance(law: Law) -> bool:
    """Does the integral of the second moment converge quickly enough for the quadrature?"""
    if law.kind != "scipy":
        return law.kind != "pareto" or law.numbers()[0] >= 2.2
    with _quiet, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        middle, far = law.arguments[0].isf([0.5, 1e-30])
    return bool(0 < far < 1e7 * middle)


def _by_quadrature(
    law: Law, rate: Number, negligible: Any, most: int, bits: int, depth: int
) -> Counts:
    mean, previous = law.mean(), None
    finite = mean < math.inf
    moments = finite + (finite and _has_variance(law))
    # Halving the step squares the error. A law from scipy may have kinks, where it does not.
    tolerance = 1e-12 if law.kind == "scipy" else gmpy2.exp2(-0.6 * bits)
    for halvings in range(2, 15):
        times, chances = _points(law, 2.0**-halvings, depth, moments)
        require(
            "work", 200 * len(times) * len(previous.tails if previous else ()), "The quadrature"
        )
        result = _mixture(rate * times, chances, moments, negligible, most)
        if previous is not None:
            pairs = zip(result.tails, previous.tails, strict=False)
            floor = 1e-3 if law.kind == "scipy" else negligible
            found = times @ chances / chances.sum()
            close = (
                not finite
                or abs(found - mean) <= max(tolerance, 1e-10 * (law.kind == "scipy")) * mean
            )
            if result.pairs is not None and previous.pairs is not None and moments == 2:
                close = close and abs(result.pairs - previous.pairs) <= tolerance * (
                    result.pairs + 1
                )
            if result.masses and previous.masses:  # the chance of no event may be tiny
                close = close and abs(result.masses[0] / previous.masses[0] - 1) <= 10 * tolerance
            if close and all(abs(a - b) <= tolerance * (a + floor) for a, b in pairs):
                return result
        previous = result
    raise AccuracyError(f"The integrals over the {law.kind} distribution have not converged.")
