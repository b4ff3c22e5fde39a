"""The distribution of the time at which paths end."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import gmpy2
import numpy as np

from markovspec._pickling import Result
from markovspec.analyses.paths.paths import CUT_OFF, DONE, OUTSIDE, Paths
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.truncation.answer import Answer
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.instance import Instance
from markovspec.solvers.transient.evolution import Snapshot, read_time
from markovspec.solvers.transient.quantile import least_whole, rising_root
from markovspec.support.display import Tabular
from markovspec.support.precision import Precision
from markovspec_backends import Number

from .distribution import for_each

Share = Callable[[Any, Snapshot], tuple[Number, Number]]  # a probability, and its error


class RandomTime(Tabular, Result):
    """A time T, which ends when a path reaches the sink `DONE`."""

    _precision: Precision
    _instance: Instance
    _label: str

    @property
    @abstractmethod
    def _timeline(self) -> Timeline: ...

    @abstractmethod
    def _finer(self, precision: Precision) -> RandomTime:
        """The same time, to be worked out with another precision."""

    def _scaled(self, paths: Any, answer: Answer) -> Answer:
        """From a probability among all paths to one among those that count."""
        return answer

    def _still_waiting(self, paths: Any, at: Snapshot) -> tuple[Number, Number]:
        kept = np.arange(len(at.vector) + OUTSIDE) != len(at.vector) + DONE
        return at.vector[:OUTSIDE][kept].sum(), at.errors[:OUTSIDE][kept].sum()

    def _at(self, time: Number, share: Share) -> Number:
        def question(paths: Paths, snapshots: list[Snapshot]) -> Answer:
            (at,) = snapshots
            (value, error), lost = share(paths, at), at.vector + at.errors
            if share is _ended and not (time and (paths.used[DONE] or paths.used[OUTSIDE])):
                lost = paths.start * (paths.used[DONE] or paths.used[OUTSIDE])
            answer = Answer(np.array([value]), lost[OUTSIDE], lost[CUT_OFF], at.units, other=error)
            return self._scaled(paths, answer)

        return max(
            min(self._timeline.ask([time], question, f"the distribution of {self._label}")[0], 1), 0
        )

    def _below(self, time: Number) -> Number:
        return self._at(self._read_time(time), _ended)

    def _above(self, time: Number) -> Number:
        return self._at(self._read_time(time), self._still_waiting)

    def _read_time(self, value: Number) -> Number:
        time = read_time(value) if not isinstance(value, gmpy2.mpfr) else value
        return gmpy2.mpq(math.floor(time)) if self._instance.declared.slotted else time

    def sf(self, t: Any) -> Number:
        """P(T > t), summed from its own terms, so that a tiny value keeps its digits."""
        return for_each(lambda time: self._precision.export(self._above(time)), t)

    def pmf(self, t: Any) -> Number:
        """P(T = t), in discrete time."""
        if not self._instance.declared.slotted:
            raise ModelError("in continuous time there is no mass function.\nUse cdf.")

        def ending(paths: Paths, at: Snapshot) -> tuple[Number, Number]:
            return self._timeline.course(paths).ending(at.vector), 0

        def one(value: Number) -> Number:
            time = read_time(value)
            if not time or time != int(time):
                return self._precision.export(0 if time else self._below(0))
            return self._precision.export(self._at(time - 1, ending))

        return for_each(one, t)

    def _time_of(self, level: Number, guess: Number, last_try: bool = False) -> Number:
        """The least t with P(T <= t) >= `level`, for a level that is passed at a positive time."""
        precision = self._precision

        def gap(time: Number) -> Number:
            """Rises through zero at the quantile. The smaller of the two tails is used."""
            if level <= 0.5:
                ratio = gmpy2.mpfr(self._below(time)) / level
            else:
                ratio = (1 - level) / gmpy2.mpfr(self._above(time))
            return max(min(gmpy2.log(ratio), 1000), -1000)

        with precision.backend.context():
            if self._instance.declared.slotted:
                return least_whole(lambda time: gap(time) >= -precision.tol, int(guess))
            time = rising_root(gap, gmpy2.mpfr(guess), precision.tol)
            slope = abs(gap(time * 1.01) - gap(time / 1.01)) * 50
        if slope > 0.02 or (last_try and slope > 100 * precision.tol):
            return time
        if last_try:
            raise AccuracyError("The distribution is too flat there to place the quantile.")
        # Where the distribution is flat, an error in it is a much larger one in the time.
        lost = int(-gmpy2.log10(slope)) + 2 if slope > 100 * precision.tol else 60
        return self._finer(Precision((precision.digits or 11) + lost))._time_of(level, time, True)


def _ended(paths: Paths, at: Snapshot) -> tuple[Number, Number]:
    return at.vector[DONE], at.errors[DONE]
