"""The distribution of a time to absorption T, such as a passage time or a wait.

T is the time at which a truncated absorbing chain reaches its state `DONE`. So P(T <= t) is the
probability of that state at the time t, and P(T > t) is the sum over the others. Each is summed
from its own terms, and neither is 1 less the other, so that both tails keep their digits. The paths
that the truncation has lost by the time t bound the error of both.

Many times at once, and the slots of a long chain, come from one pass that records only these sums
(`passages/absorption_steps.py`). Otherwise the whole distribution is found at each time.

A quantile is a root of the logarithm of the smaller tail, which is nearly linear in t.
"""

from __future__ import annotations

import contextlib
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import gmpy2
import numpy as np

from markovspec._pickling import Result
from markovspec.analyses.paths.paths import CUT_OFF, DONE, FAILED, OUTSIDE, Paths
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.truncation.answer import Answer
from markovspec.compiler.clocks.stages import is_markovian
from markovspec.core.model import CoreInstance
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.expressions import Real
from markovspec.solvers.method import Unsuitable
from markovspec.solvers.transient.evolution import Snapshot, read_time
from markovspec.solvers.transient.quantile import least_whole, rising_root
from markovspec.support.display import Tabular
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number, lazy_import

from .distribution import MANY_POINTS, for_all

if TYPE_CHECKING:
    from markovspec.analyses.passages.absorption_steps import AbsorptionSteps

Times = Real | Sequence[Real] | Array
LONG_CHAIN = 1000  # nodes from which even one time in slots is found by recording the steps
KEPT_CHAINS = 3  # two truncation levels, and a coarser cut of the batches
NEAR_AIM = 1e-3  # a tail below this share of its aim only steers the search for a quantile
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

    def _waiting_weights(self, paths: Any) -> Array:
        """For each node and sink, the share of its mass that counts for P(T > t)."""
        weights = paths.backend.ones(paths.graph.size)
        weights[[DONE, OUTSIDE, CUT_OFF]] = paths.backend.zero
        return weights

    def _unseen_share(self, paths: Any) -> Number:
        """What P(T > t) may be where the truncated chain makes it 0, beside the paths it loses."""
        return 0

    @functools.cached_property
    def _recorded(self) -> dict[Paths, AbsorptionSteps]:
        """The steps of the last few truncated chains."""
        return {}

    def _steps_of(self, paths: Paths) -> AbsorptionSteps:
        with lazy_import:
            from markovspec.analyses.passages.absorption_steps import AbsorptionSteps

        recorded = self._recorded
        if paths not in recorded:
            for old in list(recorded)[: 1 - KEPT_CHAINS]:
                del recorded[old]
            recorded[paths] = AbsorptionSteps(paths, self._waiting_weights(paths))
        return recorded[paths]

    def _in_one_pass(self, times: list[Number], side: str, floor: Number) -> Array:
        """As `_probabilities`, from one pass over the steps of the chain. Raises `Unsuitable`
        unless that is cheaper than finding the whole distribution at each time."""
        controller = self._timeline.controller
        if not is_markovian(self._instance):
            raise Unsuitable("some clock is not of phase type")
        if len(times) < MANY_POINTS and not self._instance.time.is_discrete:
            raise Unsuitable("there are few times")

        def question(paths: Paths) -> Answer:
            if len(times) < MANY_POINTS and paths.graph.size < LONG_CHAIN:
                raise Unsuitable("there are few times, and the chain is small")
            steps = self._steps_of(paths)
            steps.require_cheaper(times, self._precision)
            least = paths.backend.number(floor)
            reading = steps.read(times, side, self._precision.tol, least)
            values, outside, cut_off, dropped, units = reading
            if side == "gt":
                outside = np.maximum(outside, (values == 0) * self._unseen_share(paths))
            elif not (paths.used[DONE] or paths.used[OUTSIDE]):  # no path can end
                outside = cut_off = dropped = paths.backend.zeros(len(times))
            answer = Answer(
                values,
                outside=outside,
                cut_off=cut_off,
                units=units,
                size=np.maximum(values, least),
                reach=paths.size + 1,
                other=dropped,
            )
            return self._scaled(paths, answer)

        return np.clip(controller.ask(question, f"the distribution of {self._label}"), 0, 1)

    def _by_itself(self, time: Number, side: str) -> Number:
        """One of `_probabilities`, from the whole distribution at that time."""

        def ending_next(paths: Paths, at: Snapshot) -> Share:
            return Share.at(at, self._timeline.course(paths).ending(at.vector), 0)

        if side == "eq" and time:
            return self._probability_at(time - 1, ending_next)
        return self._probability_at(time, self._still_waiting if side == "gt" else self._ended)

    def _probabilities(self, times: list[Number], side: str, floor: Number = 0) -> Iterable[Number]:
        """The probability that T compares to each time by `side`: "eq", "le" or "gt".

        One that is below `floor` need only be as accurate as one of that size.
        """
        with contextlib.suppress(Unsuitable):
            return self._in_one_pass(times, side, floor)
        return [self._by_itself(time, side) for time in times]

    def _at_times(self, given: list[Number], side: str) -> Iterable[Number]:
        """`_probabilities` at a user's times."""
        return self._probabilities([self._read_time(time) for time in given], side)

    def _below(self, time: Number) -> Number:
        (value,) = self._at_times([time], "le")
        return value

    def _above(self, time: Number) -> Number:
        (value,) = self._at_times([time], "gt")
        return value

    def _read_time(self, value: Number) -> Number:
        """A user's time, or one from the search for a quantile. Slots are rounded down."""
        time = value if isinstance(value, gmpy2.mpfr) else read_time(value)
        return gmpy2.mpq(math.floor(time)) if self._instance.time.is_discrete else time

    def sf(self, t: Times) -> Number:
        """P(T > t), for a time or a sequence of times. A tiny value keeps its digits."""
        return for_all(lambda times: map(self._precision.export, self._at_times(times, "gt")), t)

    def pmf(self, t: Times) -> Number:
        """P(T = t) in discrete time, for a number of slots or a sequence of them.

        Raises
        ------
        ModelError
            If time is continuous.
        """
        if not self._instance.time.is_discrete:
            raise ModelError("in continuous time there is no mass function.\nUse cdf.")

        def masses(given: list[Number]) -> list[Number]:
            times = [read_time(time) for time in given]
            slots = [time for time in times if time == int(time)]
            by_slot = dict(zip(slots, slots and self._probabilities(slots, "eq"), strict=True))
            return [self._precision.export(by_slot.get(time, 0)) for time in times]

        return for_all(masses, t)

    def _time_of(self, level: Number, guess: Number, is_last_try: bool = False) -> Number:
        """The least t with P(T <= t) >= `level`, for a level that is passed at a positive time."""
        precision = self._precision

        def excess(time: Number) -> Number:
            """The log of the smaller tail over its aim. It rises through 0 at the quantile."""
            side, aim = ("le", level) if level <= 0.5 else ("gt", 1 - level)
            (tail,) = self._probabilities([self._read_time(time)], side, floor=aim * NEAR_AIM)
            ratio = gmpy2.mpfr(tail) / aim if side == "le" else aim / gmpy2.mpfr(tail)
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
