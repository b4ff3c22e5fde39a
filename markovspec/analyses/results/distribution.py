"""The probability distribution of an integer quantity, as users get it from every analysis.

It may be a marginal of a stationary or a transient distribution, the maximum level in a busy
period, or a count of events. A subclass supplies P(X = k), P(X <= k) and P(X > k), each to its own
relative accuracy, and the first two moments. This base class reads the user's arguments, finds
quantiles by bisection and modes from the mass function, and prints and plots the result.
"""

from __future__ import annotations

import contextlib
import functools
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, overload

import gmpy2
import numpy as np

from markovspec._pickling import Result, reproducible
from markovspec.errors import MarkovSpecError, ModelError
from markovspec.language.expressions import items
from markovspec.solvers.method import Unsuitable
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.precision import FLOAT_TOLERANCE, Precision, real_number
from markovspec_backends import Array, Number, lazy_import

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MANY_POINTS = 8  # from which one pass for all is quicker than a question for each
SHOWN_QUANTILES = (0.5, 0.9, 0.99)
LONGEST_FACTORED = 200  # bits; sympy factors what is under a root, which takes too long for more


def read_probability(q: Number) -> Number:
    """The exact value of the user's argument for a quantile. Raises `ModelError` if it is none."""
    value = real_number(q, "q")
    if not 0 <= value <= 1:
        raise ModelError(f"a quantile needs q between 0 and 1, but q is {q}.")
    return value


def for_each(function: Callable[[Number], Number], argument: Number) -> Number:
    """`function` of one number; or, for a sequence of any depth, an array of its values."""
    is_sequence = isinstance(argument, list | tuple | range)
    if is_sequence or (type(argument) is not int and np.ndim(argument) > 0):
        return np.array([for_each(function, item) for item in items(argument)])
    return function(argument)


def for_all(function: Callable[[list[Number]], Iterable[Number]], argument: Number) -> Number:
    """As `for_each`, for a `function` that takes all the numbers at once, in a list."""
    numbers: list[Number] = []
    for_each(numbers.append, argument)
    results = iter(function(numbers) if numbers else ())
    return for_each(lambda _: next(results), argument)


class Distribution(Tabular, Result):
    """The distribution of an integer X.

    `pmf`, `cdf`, `sf` and `quantile` take a number, or a sequence for which they give an array.
    Answers are floats, unless `digits` or `exact` was passed to the analysis.
    """

    _precision: Precision
    _label: str  # what X is called in tables and plots

    @abstractmethod
    def _mass(self, k: int, side: str) -> Number:
        """The probability that X compares to k by `side`: "eq" (=), "le" (<=) or "gt" (>)."""

    @abstractmethod
    def _moments(self, central: bool) -> Number:
        """The variance if `central`, and otherwise the mean."""

    @abstractmethod
    def _support(self) -> tuple[Array, Array]:
        """The values that matter, in order, and their probabilities."""

    @abstractmethod
    def _quantile(self, q: Number) -> int:
        """The quantile for a q from 0 to 1."""

    def _search(self, q: Number, guess: int) -> int:
        """The quantile for a q strictly between 0 and 1, by steps from `guess` and bisection."""
        precision = self._precision
        # A probability that equals q up to its error counts as q.
        slack = gmpy2.mpq(min(precision.tol, FLOAT_TOLERANCE)) if precision.backend.eps else 0

        def reached(k: int) -> bool:
            """Is P(X <= k) at least q? The smaller side is compared, as it has more digits."""
            if q <= 0.5:
                return bool(self._mass(k, "le") >= q * (1 - slack))
            return bool(self._mass(k, "gt") <= (1 - q) * (1 + slack))

        low = high = guess  # in the end, `high` has reached q and `low` has not
        step = 1
        while reached(low):
            high = low
            low -= step
            step *= 2
        while not reached(high):
            low = high
            high += step
            step *= 2
        while high - low > 1:
            middle = (low + high) // 2
            if reached(middle):
                high = middle
            else:
                low = middle
        return high

    def _masses(self, points: list[int], side: str) -> Iterable[Number]:
        """`_mass` at many distinct points in rising order, whose two ends have been asked for.

        A subclass may do that in one pass, and raise `Unsuitable` where it cannot.
        """
        raise Unsuitable("there is no quicker way")

    def _at_each(self, side: str, numbers: list[Number]) -> list[Number]:
        """`_mass` at any real numbers, as the user gets it."""
        exact = [k if type(k) is int else real_number(k, "k") for k in numbers]
        wholes = [int(k // 1) if side != "eq" or k == int(k) else None for k in exact]
        points = sorted({k for k in wholes if k is not None})
        # One of the ends is usually the farthest out. The chain for that then serves all.
        ends = dict.fromkeys(points[:1] + points[-1:])
        masses: dict[int | None, Number] = {k: self._mass(k, side) for k in ends}
        if len(points) >= MANY_POINTS:
            with contextlib.suppress(Unsuitable):
                masses.update(zip(points, self._masses(points, side), strict=True))
        masses |= {k: self._mass(k, side) for k in points if k not in masses}
        return [self._precision.export(masses.get(k, 0)) for k in wholes]

    def _at(self, k: Number, side: str) -> Number:
        """`_mass` at a number, or at each of a sequence."""
        return for_all(functools.partial(self._at_each, side), k)

    def pmf(self, k: Number) -> Number:
        """P(X = k).

        Parameters
        ----------
        k : number or sequence of numbers

        Returns
        -------
        float or array
        """
        return self._at(k, "eq")

    def cdf(self, k: Number) -> Number:
        """P(X <= k).

        Parameters
        ----------
        k : number or sequence of numbers

        Returns
        -------
        float or array
        """
        return self._at(k, "le")

    def sf(self, k: Number) -> Number:
        """P(X > k), summed from its own terms, so that a tiny value keeps its digits.

        Parameters
        ----------
        k : number or sequence of numbers

        Returns
        -------
        float or array
        """
        return self._at(k, "gt")

    def quantile(self, q: Number) -> Number:
        """The least k with P(X <= k) >= q.

        Parameters
        ----------
        q : number or sequence of numbers
            From 0 to 1. If X is unbounded, strictly between them.

        Returns
        -------
        int or array

        Raises
        ------
        ModelError
            If q is outside that range.
        """
        return for_each(lambda one: self._quantile(read_probability(one)), q)

    def mean(self) -> Number:
        """The mean of X. Raises `AccuracyError` if that is infinite."""
        return self._precision.export(self._moments(False))

    def variance(self) -> Number:
        """The variance of X. Raises `AccuracyError` if that is infinite."""
        return self._precision.export(self._moments(True))

    def std(self) -> Number:
        """The standard deviation of X. With `exact`, it is a sympy root."""
        variance = self._moments(True)
        if not self._precision.backend.eps:
            return self._exact_root(gmpy2.mpq(variance))
        with self._precision.backend.context():
            return self._precision.export(gmpy2.sqrt(variance))

    def _exact_root(self, square: gmpy2.mpq) -> Number:
        with lazy_import:
            import sympy

        export = self._precision.export
        top, bottom = square.numerator, square.denominator
        if gmpy2.is_square(top) and gmpy2.is_square(bottom):
            return export(gmpy2.mpq(gmpy2.isqrt(top), gmpy2.isqrt(bottom)))
        is_short = max(top, bottom).bit_length() <= LONGEST_FACTORED
        return sympy.Pow(export(square), sympy.S.Half, evaluate=is_short)

    def modes(self) -> list[int]:
        """The local maxima of the mass function.

        Returns
        -------
        list of int
            In rising order. Neighbours with equal mass at a maximum are all listed.
        """
        support, masses = self._support()
        backend = self._precision.backend
        with backend.context():
            change = np.diff(masses)
            slack = masses[1:] * backend.number(
                gmpy2.mpq(self._precision.tol if backend.eps else 0)
            )
            direction = (change > slack).astype(int) - (-change > slack)
        slope = np.concatenate([[1], direction, [-1]])  # into each value, and out of the last
        steps = np.flatnonzero(slope)
        peaks = np.flatnonzero(np.diff(slope[steps]) < 0)  # a rise whose next step is a fall
        return [int(k) for peak in peaks for k in support[steps[peak] : steps[peak + 1]]]

    def plot(self, ax: Axes | None = None, *, log: bool = False) -> Axes:
        """Draw the mass function.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default, in a new figure.
        log : bool, default False
            Give the probabilities a logarithmic axis.

        Returns
        -------
        matplotlib axes
        """
        with lazy_import:
            from markovspec.support.drawing import draw_masses

        support, masses = self._support()
        return draw_masses(support, np.array(masses, dtype=float), self._label, ax, log)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        """A summary, with the reason in the place of any number that cannot be had."""
        questions: dict[str, Callable[[], Number]] = {"mean": self.mean, "std": self.std}
        for q in SHOWN_QUANTILES:
            questions[f"quantile {q}"] = functools.partial(self.quantile, q)
        rows = []
        for name, question in questions.items():
            try:
                rows.append((name, spell(question(), self._precision.digits)))
            except MarkovSpecError as error:
                rows.append((name, str(error).partition("\n")[0]))
        return (self._label, ""), rows, ""


class Distributions(Sequence[Distribution], Result):
    """One distribution for each time. Its own methods give arrays, with a row for each time."""

    def __init__(self, members: Sequence[Distribution]) -> None:
        self._members = members

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, place: int) -> Distribution: ...
    @overload
    def __getitem__(self, place: slice) -> Distributions: ...
    @reproducible
    def __getitem__(self, place: int | slice) -> Distribution | Distributions:
        if isinstance(place, slice):
            return Distributions(self._members[place])
        return self._members[place]

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self))

    def pmf(self, k: Number) -> Array:
        """P(X = k) at each time, for a number or a sequence."""
        return np.array([member.pmf(k) for member in self])

    def cdf(self, k: Number) -> Array:
        """P(X <= k) at each time, for a number or a sequence."""
        return np.array([member.cdf(k) for member in self])

    def sf(self, k: Number) -> Array:
        """P(X > k) at each time, for a number or a sequence."""
        return np.array([member.sf(k) for member in self])

    def quantile(self, q: Number) -> Array:
        """The least k with P(X <= k) >= q at each time, for a q strictly between 0 and 1."""
        return np.array([member.quantile(q) for member in self])

    def mean(self) -> Array:
        """The mean at each time."""
        return np.array([member.mean() for member in self])

    def variance(self) -> Array:
        """The variance at each time."""
        return np.array([member.variance() for member in self])

    def std(self) -> Array:
        """The standard deviation at each time."""
        return np.array([member.std() for member in self])
