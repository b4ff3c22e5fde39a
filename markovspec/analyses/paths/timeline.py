"""Answers about a model at given times, with the truncation and the time steps both controlled.

A *question* turns the distribution of a truncated chain at some times into a value with its errors.
A `Controller` raises the truncation level until these are small enough. The distributions come in
one of three ways.

If all clocks are of phase type, the model is a Markov chain, and its `Course` is solved directly.

If the other clocks start only at time 0 or as one of them fires, a `ScheduledCourse` follows the
Markov chain from one firing to the next.

Otherwise the time t is replaced by the k-th *tick* of an independent Poisson process of rate s,
with k = s t (Erlangization; Asmussen, Avram and Usabel). Up to a tick the model can be solved as an
absorbing chain, whatever the laws of its clocks. The error is a power series in 1 / s, so the
values at rising rates are extrapolated to s = infinity. If fixed or uniform times lie on a common
grid, each step of the grid has a whole number of ticks, which keeps their jumps and kinks exact.
"""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import Controller
from markovspec.analyses.truncation.giving_up import remedy
from markovspec.compiler.clocks.stages import common_step, is_markovian
from markovspec.compiler.levels.initial import Listed
from markovspec.errors import AccuracyError, LimitError
from markovspec.solvers.method import Unsuitable
from markovspec.solvers.transient.erlangization import Erlangized, extrapolate
from markovspec.solvers.transient.evolution import Snapshot
from markovspec.support.display import spell
from markovspec.support.limits import limits
from markovspec_backends import Array, Number, lazy_import

from .course import Course
from .model_paths import ModelPaths
from .paths import BASE_ROUNDING, DONE, OUTSIDE, Paths

if TYPE_CHECKING:
    from .scheduled_course import ScheduledCourse

# From a kind of `Paths` and its distribution at each time, to an answer with an entry for each.
Question = Callable[[Any, list[Snapshot]], Answer]
CLEAR_LOSS = 1e-6  # in a preview; it shows that the truncation level is too low
FEWEST_TICKS = 8  # up to the time that is asked about
SETTING_UP = 150  # ticks that take as long as building and eliminating their chain
PATIENCE = 1 / 20  # the share of limits.work that the ticks at one rate may take
DEGREE_PER_BIT = 0.27  # of the polynomial between ticks: about one degree for each digit
SAMPLE_SIZE = 400  # enough for the quartiles of a law, which are needed only roughly
RESOLUTION = 4  # the variance of the ticks must be this much below that of a nearly fixed time


class _Ticking:
    """A truncated chain at the ticks of one rate."""

    def __init__(self, paths: Paths, rate: Number) -> None:
        self.paths = paths = paths.with_ticks(rate)
        self.used = used = paths.used.copy()
        used[DONE:] = True
        levels, points = paths.coordinates()
        self.chain = Erlangized(
            paths.graph.among(used),
            paths.ticks[used[paths.graph.source]],
            paths.timed[used],
            paths.start[used],
            rate,
            levels[used],
            points[used],
            paths.backend,
        )

    def ask(self, question: Question, time: Number, distribution: Array) -> Answer:
        """The answer for a distribution of `chain`, which stands for that at `time`."""
        backend = self.paths.backend
        vector = backend.zeros(len(self.used))
        vector[self.used] = distribution
        no_errors = backend.zeros(len(self.used))
        return question(
            self.paths, [Snapshot(backend.number(time), vector, BASE_ROUNDING, no_errors)]
        )


@dataclass
class _Work:
    """What has been worked out for one truncated chain."""

    course: Course | None = None
    scheduled: ScheduledCourse | None = None
    by_rate: dict[Number, _Ticking] = field(default_factory=dict)


class _Limit(NamedTuple):
    value: Number
    near_from: Number  # the least rate from which the values at the ticks are of its size


class Timeline:
    """Puts questions about given times to a `controller` that solves for `Paths`.

    `horizon` is the last time that will be asked about, if that is known.
    """

    def __init__(self, controller: Controller[Any], horizon: float = 0.0) -> None:
        self.controller = controller
        self.precision = controller.precision
        self.instance = controller.generator.instance
        self.horizon = horizon
        self._latest: Course | None = None
        self._work: weakref.WeakKeyDictionary[Paths, _Work] = weakref.WeakKeyDictionary()
        self._has_ticked = False
        self._may_have_timetable = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_work": None}  # weak references cannot be pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _work=weakref.WeakKeyDictionary())

    @property
    def method(self) -> str:
        """The name of the method that was used last."""
        if self._may_have_timetable and not is_markovian(self.instance):
            return "uniformization between the firings of clocks"
        if self._has_ticked or self._latest is None:
            return "Erlangization with extrapolation"
        return self._latest.evolution.method

    def course(self, paths: Paths) -> Course:
        """The distribution over time of a chain whose clocks are of phase type."""
        work = self._work.setdefault(paths, _Work())
        if work.course is None:
            work.course = Course(paths, self._latest, self.horizon)
        self._latest = work.course
        return work.course

    def _ticking(self, paths: Paths, rate: Number) -> _Ticking:
        by_rate = self._work.setdefault(paths, _Work()).by_rate
        if rate not in by_rate:
            by_rate[rate] = _Ticking(paths, rate)
            self._has_ticked = True
        return by_rate[rate]

    def ask(self, times: Sequence[Number], question: Question, label: str) -> Array:
        """The question's value, with an entry for each time. `label` names it in messages."""
        if is_markovian(self.instance):
            return self._directly(times, question, label)
        if self._may_have_timetable:
            try:
                return self._by_timetable(times, question, label)
            except Unsuitable:
                self._may_have_timetable = False
        values = {}
        for time in sorted(times, reverse=True):  # the last time needs the highest truncation
            if time:
                values[time] = self._by_ticks(mpq(time), question, label)
            else:
                values[time] = self._directly([time], question, label)[0]
        return np.array([values[time] for time in times], dtype=self.precision.backend.dtype)

    def _directly(self, times: Sequence[Number], question: Question, label: str) -> Array:
        def on_truncated_chain(paths: Paths) -> Answer:
            course = self.course(paths)
            rough = course.rough_half_way()
            # In an unstable model, the tail at a random time is far longer than at a fixed one.
            if (
                rough
                and rough.vector[OUTSIDE] > CLEAR_LOSS
                and self.controller.verdict().stable
                and max(times) >= rough.time
            ):
                answer = question(paths, [rough] * len(times))
                if answer.relative(answer.outside, self.precision) > self.precision.tol:
                    course.prepare_for_larger()
                    return answer  # which only serves to raise the truncation level

            def attempt() -> Answer:
                snapshots = {time: course.at(time) for time in sorted(times)}
                answer = question(paths, [snapshots[time] for time in times])
                return replace(answer, reach=course.reach)

            return course.accurately(attempt, self.precision)

        return self.controller.ask(on_truncated_chain, label)

    @functools.cached_property
    def _with_rings(self) -> Controller[Any]:
        """A controller whose chains have no ages of clocks. Raises `Unsuitable`."""
        with lazy_import:
            from .scheduled_course import has_usable_laws

        initial = self.controller.generator.initial
        are_clocks_fresh = initial is None or isinstance(initial, Listed)
        is_plain = isinstance(self.controller, AbsorbingTruncation) and are_clocks_fresh
        if not (is_plain and has_usable_laws(self.instance)):
            raise Unsuitable("the times of the clocks are not known ahead")
        assert isinstance(self.controller, AbsorbingTruncation)
        return self.controller.with_rings()

    def _by_timetable(self, times: Sequence[Number], question: Question, label: str) -> Array:
        with lazy_import:
            from .scheduled_course import ScheduledCourse

        def on_truncated_chain(paths: ModelPaths) -> Answer:
            work = self._work.setdefault(paths, _Work())
            if work.scheduled is None:
                work.scheduled = ScheduledCourse(paths)
            answer = work.scheduled.answer(
                times, functools.partial(question, paths), self.precision
            )
            return replace(answer, reach=paths.size + 1)

        values = self._with_rings.ask(on_truncated_chain, label)
        self.controller.error = max(self.controller.error, self._with_rings.error)
        return values

    def _rates(self, time: Number) -> Iterator[Number]:
        """Rising rates of ticks, without end, which give each step of the grid whole ticks."""
        step = common_step(self.instance)
        unit = step or 1
        # A denser sequence amplifies rounding errors more, which only wide numbers can afford.
        factors = (4, 6) if self.precision.backend.bounded_range else (4, 5, 6, 7)
        first_power = math.floor(math.log2(FEWEST_TICKS * unit / time)) - 3
        for power in itertools.count(first_power):
            for factor in factors:
                ticks_per_unit = factor * mpq(2) ** power
                fits_grid = not step or ticks_per_unit == int(ticks_per_unit)
                if fits_grid and ticks_per_unit * time >= FEWEST_TICKS * unit:
                    yield ticks_per_unit / unit

    def _by_ticks(self, time: Number, question: Question, label: str) -> Number:
        """The value at one time. The truncation is judged at a low rate, which is cheap; and again
        at a higher one if the value there proves to be far from the limit."""
        rate = next(self._rates(time))

        def roughly(paths: Paths) -> Answer:
            ticking = self._ticking(paths, rate)
            answer = ticking.ask(question, time, ticking.chain.after(math.floor(time * rate)))
            return replace(answer, reach=paths.size + 1)

        self.controller.ask(roughly, label)
        while True:
            paths = self.controller.current()
            limit = self.precision.run(functools.partial(self._limit, time, question, label))
            if limit.near_from <= rate:
                return limit.value
            rate = limit.near_from
            self.controller.ask(roughly, label)
            if self.controller.current() is paths:
                return limit.value

    @functools.cached_property
    def _rhythms(self) -> list[tuple[float, float]]:
        """The median and the interquartile range of each clock's time that is not on the grid."""
        step = common_step(self.instance)
        generator = np.random.default_rng(0)
        rhythms = []
        for clock in self.instance.clocks:
            if not (step and clock.law.pieces()):
                times = clock.law.sample(generator, SAMPLE_SIZE)
                lower, median, upper = np.quantile(times, [0.25, 0.5, 0.75])
                if median:
                    rhythms.append((median, upper - lower))
        return rhythms

    def _least_rate(self, time: Number) -> float:
        """Slower ticks would blur the waves that a nearly fixed time makes, and yet seem to
        converge. They must resolve its period, unless its own spread has damped the waves."""
        needed = [
            RESOLUTION * min(float(time) / median**2, median / (spread**2 + 1e-300))
            for median, spread in self._rhythms
        ]
        return max(needed, default=0)

    def _smooth_ticks(self, time: Number, rate: Number) -> range:
        """The ticks between the two grid points around `time`, where the course is smooth."""
        step = common_step(self.instance)
        if not step:
            return range(2**62)
        first = int(time // step * step * rate)
        return range(first, first + int(step * rate))

    def _limit(self, time: Number, question: Question, label: str) -> _Limit:
        """The value at `time`, extrapolated from as many rates as its accuracy needs."""
        precision = self.precision
        paths = self.controller.current()
        degree = int(-DEGREE_PER_BIT * precision.backend.log2(precision.tol))
        least_rate = self._least_rate(time)
        rates: list[Number] = []
        values: list[Number] = []
        last_work = 0.0
        error = 1
        for rate in self._rates(time):
            try:
                ticking = self._ticking(paths, rate)
            except LimitError:
                if error >= 1:
                    raise
                break
            distribution = ticking.chain.between(
                time * rate, self._smooth_ticks(time, rate), degree
            )
            answer = ticking.ask(question, time, distribution)
            rates.append(rate)
            values.append(answer.value[0])
            limit, change = extrapolate(rates, values)
            size = abs(limit) if answer.size is None else max(answer.size[0], abs(limit))
            error = precision.relative(change, size)
            if error <= precision.tol * precision.rounding and rate >= least_rate:
                self.controller.error = max(self.controller.error, error)
                far = [r for r, v in zip(rates, values, strict=True) if abs(v - limit) > size / 2]
                near_from = min((r for r in rates if r > max(far, default=0)), default=rate)
                return _Limit(precision.backend.number(limit), near_from)
            work = float(time * rate + SETTING_UP) * ticking.chain.work
            next_work = work * work / (last_work or work)
            if next_work > PATIENCE * limits.work:
                break
            last_work = work
        error = min(error, 1)
        advice = remedy(error / 16) if rate >= least_rate else ""
        raise AccuracyError(
            f"{label} converges too slowly at the time {spell(float(time))}, as it does near a "
            "jump or a kink of the distribution. Its relative error is about "
            f"{spell(float(error), 1)}.{advice}"
        )
