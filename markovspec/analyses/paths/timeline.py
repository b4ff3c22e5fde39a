"""Answers about a chain at given times, with both the truncation and the time steps controlled."""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import Controller
from markovspec.analyses.truncation.giving_up import remedy
from markovspec.compiler.clocks.stages import common_step, is_markovian
from markovspec.errors import AccuracyError, LimitError
from markovspec.solvers.transient.erlangization import Erlangized, extrapolate
from markovspec.solvers.transient.evolution import Snapshot
from markovspec.support.display import spell
from markovspec.support.limits import limits
from markovspec_backends import Array, Number

from .course import Course
from .paths import DONE, Paths

Question = Callable[[Any, list[Snapshot]], Answer]  # of paths, at each of the times
FEWEST_TICKS = 8  # up to a time
SETTING_UP = 150  # ticks that take as long as building and eliminating their chain
PATIENCE = 1 / 20  # of limits.work, for the ticks at one rate


class _Ticking:
    """Paths at the ticks of one rate."""

    def __init__(self, paths: Paths, rate: Number) -> None:
        self.paths = own = paths.with_ticks(rate)
        self.used = used = own.used | (np.arange(own.graph.size) >= own.graph.size + DONE)
        ticks, (levels, points) = own.ticks[used[own.graph.source]], own.coordinates()
        by_node = own.timed[used], own.start[used], rate, levels[used], points[used]
        self.chain = Erlangized(own.graph.among(used), ticks, *by_node, own.backend)

    def ask(self, question: Question, vector: Array) -> Answer:
        full, zeros = (self.paths.backend.zeros(len(self.used)) for _ in range(2))
        full[self.used] = vector
        return question(self.paths, [Snapshot(full, 64, zeros)])


class Timeline:
    """`controller` solves for `Paths`."""

    def __init__(self, controller: Controller[Any]) -> None:
        self.controller, self.precision = controller, controller.precision
        self.instance, self.horizon = controller.generator.instance, 0.0
        self._latest: Course | None = None
        self._known: weakref.WeakKeyDictionary[Paths, dict[Any, Any]] = weakref.WeakKeyDictionary()
        self._has_ticked = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _known=weakref.WeakKeyDictionary())

    @property
    def method(self) -> str:
        if self._has_ticked or self._latest is None:
            return "Erlangization with extrapolation"
        return self._latest.evolution.method

    def course(self, paths: Paths) -> Course:
        if None not in (known := self._known.setdefault(paths, {})):
            known[None] = Course(paths, self._latest)
        self._latest = known[None]
        known[None].evolution.horizon = self.horizon
        return known[None]

    def _ticking(self, paths: Paths, rate: Number) -> _Ticking:
        if rate not in (known := self._known.setdefault(paths, {})):
            known[rate], self._has_ticked = _Ticking(paths, rate), True
        return known[rate]

    def ask(self, times: Sequence[Number], question: Question, label: str) -> Array:
        """The question's value, which is an array with an entry for each time."""
        if is_markovian(self.instance):
            return self._exactly(times, question, label)
        found = {
            time: self._by_ticks(mpq(time), question, label)
            if time
            else self._exactly([time], question, label)[0]
            for time in sorted(times, reverse=True)
        }
        return np.array([found[time] for time in times], dtype=self.precision.backend.dtype)

    def _exactly(self, times: Sequence[Number], question: Question, label: str) -> Array:
        def checked(paths: Paths) -> Answer:
            course = self.course(paths)

            def once() -> Answer:
                found = {time: course.at(time) for time in sorted(times)}
                return replace(question(paths, [found[time] for time in times]), reach=course.reach)

            return course.accurately(once, self.precision)

        return self.controller.ask(checked, label)

    def _rates(self, time: Number) -> Iterator[Number]:
        """Rising rates of ticks. Wide numbers can afford the rounding of a denser sequence."""
        step, dense = common_step(self.instance), not self.precision.backend.bounded_range
        for power in itertools.count(math.floor(math.log2(FEWEST_TICKS * (step or 1) / time)) - 3):
            for factor in (4, 5, 6, 7) if dense else (4, 6):
                count = factor * mpq(2) ** power
                if count * time >= FEWEST_TICKS * (step or 1) and (not step or count == int(count)):
                    yield count / (step or 1)

    def _by_ticks(self, time: Number, question: Question, label: str) -> Number:
        """The truncation is judged at a low rate, whose value is of the size of the limit."""
        rate, value, settled = next(self._rates(time)), None, None

        def roughly(paths: Paths) -> Answer:
            ticking = self._ticking(paths, rate)
            answer = ticking.ask(question, ticking.chain.after(math.floor(time * rate)))
            return replace(answer, reach=paths.size + 1)

        while True:
            self.controller.ask(roughly, label)
            if (paths := self.controller.current()) is settled:
                return value
            value, close = self.precision.run(functools.partial(self._limit, time, question, label))
            if close <= rate:
                return value
            rate, settled = close, paths

    @functools.cached_property
    def _rhythms(self) -> list[tuple[float, float]]:
        """The typical length and spread of each time that is not on the grid."""
        step, rng = common_step(self.instance), np.random.default_rng(0)
        laws = (c.law for c in self.instance.clocks if not (step and c.law.pieces()))
        quartiles = (np.quantile(law.sample(rng, 400), [0.25, 0.5, 0.75]) for law in laws)
        return [(middle, high - low) for low, middle, high in quartiles if middle]

    def _limit(self, time: Number, question: Question, label: str) -> tuple[Number, Number]:
        """The value, and the least rate from which the values at the ticks are near it."""
        precision, paths, step = (
            self.precision,
            self.controller.current(),
            common_step(self.instance),
        )
        order, rates, values = int(-0.27 * precision.backend.log2(precision.tol)), [], []
        # Slow ticks would blur the waves of a nearly fixed time, and yet seem to converge.
        least = max(
            (
                min(4 * float(time) / mean**2, 4 * mean / (spread**2 + 1e-300))
                for mean, spread in self._rhythms
            ),
            default=0,
        )
        work, error = 0.0, 1
        for rate in self._rates(time):
            try:
                ticking, counts = self._ticking(paths, rate), range(2**62)
            except LimitError:
                if error >= 1:
                    raise
                break
            if step:  # the course is smooth only between the points of the grid
                counts = range(first := int(time // step * step * rate), first + int(step * rate))
            answer = ticking.ask(question, ticking.chain.between(time * rate, counts, order))
            rates.append(rate)
            values.append(answer.value[0])
            value, error = extrapolate(rates, values)
            size = abs(value) if answer.size is None else max(answer.size[0], abs(value))
            error = precision.relative(error, size)
            if error <= precision.tol * precision.rounding and rate >= least:
                self.controller.error = max(self.controller.error, error)
                far = [r for r, x in zip(rates, values, strict=True) if abs(x - value) > size / 2]
                return precision.backend.number(value), next(
                    (r for r in rates if r > max(far, default=0)), rate
                )
            before, work = work, float(time * rate + SETTING_UP) * ticking.chain.work
            if work * work / (before or work) > PATIENCE * limits.work:
                break
        raise AccuracyError(
            f"{label} converges too slowly at the time {spell(float(time))}, as it does near a "
            "jump or a kink of the distribution. Its relative error is about "
            f"{spell(float(error := min(error, 1)), 1)}.{remedy(error / 16) * (rate >= least)}"
        )
