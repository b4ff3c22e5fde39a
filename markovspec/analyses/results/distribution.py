"""Distributions on the integers."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import gmpy2
import numpy as np

from markovspec._pickling import Result
from markovspec.errors import MarkovSpecError, ModelError
from markovspec.language.expressions import items
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.precision import Precision, real_number
from markovspec_backends import Array, Number, lazy_import


def read_probability(q: Number) -> Number:
    value = real_number(q, "q")
    if not 0 <= value <= 1:
        raise ModelError(f"a quantile needs q between 0 and 1, but q is {q}.")
    return value


def for_each(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function` of one number, or an array of it for a sequence."""
    if isinstance(argument, list | tuple | range) or (
        type(argument) is not int and np.ndim(argument) > 0
    ):
        return np.array([for_each(function, item) for item in items(argument)])
    return function(argument)


class Distribution(Tabular, Result):
    """The distribution of an integer. `pmf`, `cdf` and `sf` take a number or a sequence."""

    _precision: Precision
    _label: str

    @abstractmethod
    def _mass(self, k: int, side: str) -> Number:
        """The probability that the value compares to k by `side`: "eq", "le" or "gt"."""

    @abstractmethod
    def _moments(self, central: bool) -> Number:
        """The mean, or the variance."""

    @abstractmethod
    def _support(self) -> tuple[Array, Array]:
        """The values that matter, in order, and their probabilities."""

    @abstractmethod
    def _quantile(self, q: Number) -> int: ...

    def _search(self, q: Number, guess: int) -> int:
        """The quantile for a q strictly between 0 and 1, by bisection."""
        slack = gmpy2.mpq(min(self._precision.tol, 1e-11)) * bool(self._precision.backend.eps)

        def reached(k: int) -> bool:
            if q <= 0.5:
                return bool(self._mass(k, "le") >= q * (1 - slack))
            return bool(self._mass(k, "gt") <= (1 - q) * (1 + slack))

        low = high = guess
        step = 1
        while reached(low):
            low, high, step = low - step, low, 2 * step
        while not reached(high):
            low, high, step = high, high + step, 2 * step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if reached(middle) else (middle, high)
        return high

    def _at(self, k: Number, side: str) -> Number:
        def one(point: Number) -> Number:
            value = point if type(point) is int else real_number(point, "k")
            whole = math.floor(value)
            return self._precision.export(
                self._mass(int(whole), side) if side != "eq" or whole == value else 0
            )

        if isinstance(k, list | tuple | range | np.ndarray) and np.size(k) > 1:
            for point in np.asarray(k, dtype=object).ravel()[[0, -1]]:
                one(point)  # the work for the largest then serves all
        return for_each(one, k)

    def pmf(self, k: Number) -> Number:
        """P(X = k)."""
        return self._at(k, "eq")

    def cdf(self, k: Number) -> Number:
        """P(X <= k)."""
        return self._at(k, "le")

    def sf(self, k: Number) -> Number:
        """P(X > k), summed from its own terms, so that a tiny value keeps its digits."""
        return self._at(k, "gt")

    def quantile(self, q: Number) -> Number:
        """The least k with P(X <= k) >= q."""
        return for_each(lambda one: self._quantile(read_probability(one)), q)

    def mean(self) -> Number:
        return self._precision.export(self._moments(False))

    def variance(self) -> Number:
        return self._precision.export(self._moments(True))

    def std(self) -> Number:
        if not self._precision.backend.eps:
            return self.variance() ** self._precision.export(gmpy2.mpq(1, 2))
        variance = self._moments(True)
        with self._precision.backend.context():
            return self._precision.export(gmpy2.sqrt(variance))

    def modes(self) -> list[int]:
        """The local maxima of the mass function. Values with equal mass count together."""
        values, masses = self._support()
        with self._precision.backend.context():
            change = np.diff(masses)
            slack = masses[1:] * self._precision.backend.number(
                gmpy2.mpq(self._precision.tol if self._precision.backend.eps else 0)
            )
            slope = np.concatenate([[1], (change > slack).astype(int) - (-change > slack), [-1]])
        turns = np.flatnonzero(slope)
        peaks = np.flatnonzero(np.diff(slope[turns]) < 0)
        return [int(k) for peak in peaks for k in values[turns[peak] : turns[peak + 1]]]

    def plot(self, ax: Any = None, *, log: bool = False) -> Any:
        """Draw the mass function, and return the matplotlib axes."""
        with lazy_import:
            from markovspec.support.drawing import draw_masses

        values, masses = self._support()
        return draw_masses(values, np.array(masses, dtype=float), self._label, ax, log)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        questions: dict[str, Callable[[], Any]] = {"mean": self.mean, "std": self.std}
        for q in (0.5, 0.9, 0.99):
            questions[f"quantile {q}"] = lambda q=q: self.quantile(q)  # type: ignore[misc]
        rows = []
        for name, question in questions.items():
            try:
                rows.append((name, spell(question(), self._precision.digits)))
            except MarkovSpecError as error:
                rows.append((name, str(error).partition("\n")[0]))
        return (self._label, ""), rows, ""
