"""The distribution of a time to absorption T, such as a passage time or a wait.

T is the time at which a truncated absorbing chain reaches its state `DONE`. So P(T <= t) is the
probability of that state at the time t, and P(T > t) is the sum over the others. Each is summed
from its own terms, and neither is 1 less the other, so that both tails keep their digits. The paths
that the truncation has lost by the time t bound the error of both.

A quantile is a root of the logarithm of the smaller tail, which is nearly linear in t.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gmpy2
import numpy as np

from markovspec._pickling import Result
from markovspec.analyses.paths.paths import CUT_OFF, DONE, FAILED, OUTSIDE, Paths
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.truncation.answer import Answer
from markovspec.core.model import CoreInstance
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.expressions import Real
from markovspec.solvers.transient.evolution import Snapshot, read_time
from markovspec.solvers.transient.quantile import least_whole, rising_root
from markovspec.support.display import Tabular
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

from .distribution import for_each

Times = Real | Sequence[Real] | Array
LARGEST_LOG = 1000  # the logarithm of a tail is capped, since the tail may be zero
# The slope of log(tail) against log(t) from which a quantile is nearly as accurate as the tail.
STEEP_ENOUGH = 0.02
FLOAT_DIGITS = 11  # that floats are worked to
BLIND_DIGITS = 60  # more, if the slope is too small even to be measured


class Share(NamedTuple):
    """A probability read from a distribution, with the errors of the method and the truncation."""

    value: Number
    error: Number
    outside: Number  # from paths that left the truncated states
    cut_off: Number  # from batches that were too long to be written out

    @classmethod
    def at(cls, snapshot: Snapshot, value: Number, error: Number) -> Share:
        """With all paths that are lost in `snapshot` as the error of the truncation."""
        lost = snapshot.vector[OUTSIDE:] + snapshot.errors[OUTSIDE:]
        return cls(value, error, lost[OUTSIDE], lost[CUT_OFF])


class RandomTime(Tabular, Result):
    """What passage times and waits have in common."""

    _precision: Precision
    _instance: CoreInstance
    _label: str  # names the time in messages

    @property
    @abstractmethod
    def _timeline(self) -> Timeline:
        """Follows the absorbing chain in time."""

    @abstractmethod
    def _finer(self, precision: Precision) -> RandomTime:
        """The same time, to be worked out with another precision."""

    def _scaled(self, paths: Any, answer: Answer) -> Answer:
        """From a probability among all paths to one among those that count."""
        return answer

    def _ended(self, paths: Paths, at: Snapshot) -> Share:
        """P(T <= t)."""
        value = at.vector[DONE]
        if not (paths.used[DONE] or paths.used[OUTSIDE]):  # no path can end, so the zero is exact
            return Share(value, at.errors[DONE], 0, 0)
        if not at.time:
            return Share(value, at.errors[DONE], paths.start[OUTSIDE], paths.start[CUT_OFF])
        return Share.at(at, value, at.errors[DONE])

    def _still_waiting(self, paths: Any, at: Snapshot) -> Share:
        """P(T > t), with the paths that will never end."""
        value = at.vector[:DONE].sum() + at.vector[FAILED]
        return Share.at(at, value, at.errors[:DONE].sum() + at.errors[FAILED])

    def _probability_at(self, time: Number, read: Callable[[Any, Snapshot], Share]) -> Number:
        """A probability that `read` takes from the distribution at one time."""

        def question(paths: Paths, snapshots: list[Snapshot]) -> Answer:
            (at,) = snapshots
            share = read(paths, at)
            answer = Answer(
                np.array([share.value]),
                outside=share.outside,
                cut_off=share.cut_off,
                units=at.units,
                other=share.error,
            )
            return self._scaled(paths, answer)

        (value,) = self._timeline.ask([time], question, f"the distribution of {self._label}")
        return max(min(value, 1), 0)

    def _below(self, time: Number) -> Number:
        return self._probability_at(self._read_time(time), self._ended)

    def _above(self, time: Number) -> Number:
        return self._probability_at(self._read_time(time), self._still_waiting)

    def _read_time(self, value: Number) -> Number:
        """A user's time, or one from the search for a quantile. Slots are rounded down."""
        time = value if isinstance(value, gmpy2.mpfr) else read_time(value)
        return gmpy2.mpq(math.floor(time)) if self._instance.time.is_discrete else time

    def sf(self, t: Times) -> Number:
        """P(T > t), for a time or a sequence of times. A tiny value keeps its digits."""
        return for_each(lambda time: self._precision.export(self._above(time)), t)

    def pmf(self, t: Times) -> Number:
        """P(T = t) in discrete time, for a number of slots or a sequence of them.

        Raises
        ------
        ModelError
            If time is continuous.
        """
        if not self._instance.time.is_discrete:
            raise ModelError("in continuous time there is no mass function.\nUse cdf.")

        def ending_next(paths: Paths, at: Snapshot) -> Share:
            return Share.at(at, self._timeline.course(paths).ending(at.vector), 0)

        def mass(given: Number) -> Number:
            time = read_time(given)
            if time != int(time):
                return 0
            return self._probability_at(time - 1, ending_next) if time else self._below(0)

        return for_each(lambda time: self._precision.export(mass(time)), t)

    def _time_of(self, level: Number, guess: Number, is_last_try: bool = False) -> Number:
        """The least t with P(T <= t) >= `level`, for a level that is passed at a positive time."""
        precision = self._precision

        def excess(time: Number) -> Number:
            """The log of the smaller tail over its aim. It rises through 0 at the quantile."""
            if level <= 0.5:
                ratio = gmpy2.mpfr(self._below(time)) / level
            else:
                ratio = (1 - level) / gmpy2.mpfr(self._above(time))
            return max(min(gmpy2.log(ratio), LARGEST_LOG), -LARGEST_LOG)

        with precision.backend.context():
            if self._instance.time.is_discrete:
                return least_whole(lambda time: excess(time) >= -precision.tol, int(guess))
            time = rising_root(excess, gmpy2.mpfr(guess), precision.tol)
            slope = abs(excess(time * 1.01) - excess(time / 1.01)) / 0.02
        is_measured = slope > 100 * precision.tol  # and not only noise
        if slope > STEEP_ENOUGH or (is_last_try and is_measured):
            return time
        if is_last_try:
            raise AccuracyError("The distribution is too flat there to place the quantile.")
        # Where the distribution is flat, an error in it is a much larger one in the time.
        lost_digits = int(-gmpy2.log10(slope)) + 2 if is_measured else BLIND_DIGITS
        finer = self._finer(Precision((precision.digits or FLOAT_DIGITS) + lost_digits))
        return finer._time_of(level, time, is_last_try=True)
