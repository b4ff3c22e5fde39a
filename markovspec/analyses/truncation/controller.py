"""Solves ever larger finite parts of an infinite Markov chain until an answer has its accuracy.

All numeric analyses share this controller. An analysis gives it a function that solves one
truncated chain. Each *question* is then a function that reads a value, with its estimated errors,
off that solution. The controller enlarges the chain until those errors are within the tolerance,
keeps the largest chain for the next question, and raises an error once the trend shows that the
tolerance is out of reach.

Two things are truncated:

- Each unbounded variable ends at its truncation level, or *top*. The answer itself estimates that
  error, and says how fast it falls, from which the next tops are predicted.
- Unbounded batches and the stages of general clocks end where a *depth* says. That error is judged
  by comparing two depths.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.states.chain import FLOATS
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import LimitError, MarkovSpecError, ModelError, RangeError, share_allowed
from markovspec.support.limits import require
from markovspec.support.precision import SMALLEST_FLOAT, Precision
from markovspec_backends import Backend, Number

from .answer import Answer
from .depth import FIRST_TERMS, check_hazard_range, lost_by_both, settings_at, still_to_come
from .giving_up import (
    Attempt,
    check_depth,
    check_levels,
    check_overflow,
    check_stuck,
    out_of_reach,
    remedy,
)
from .growth import Growth
from .tail_error import PILED_UP, SAFETY, TailError

SHARE = 4  # each of the two errors may take 1 / SHARE of the tolerance
MARGIN = 4  # a difference between two truncations is multiplied by this, for slow convergence
DEEPEST_ALIKE = 9  # two depths may give one chain if a batch law has gaps; until here, go on
FIRST_LEVELS = {1: 48, 2: 16}  # by the number of truncated variables
FIRST_LEVELS_OF_MANY = 8
LOOK_EARLY = 20_000  # levels from which looking ahead costs less than one more solve
SMALLEST_PILOT = 1e-250  # the least tolerance for which floats can find the truncation level


class Solved(Protocol):
    """What an analysis makes of one truncated chain."""

    @property
    def extent(self) -> Extent: ...


Result = TypeVar("Result", bound=Solved)
Question = Callable[[Result], Answer]


class _LevelErrors(NamedTuple):
    """The relative errors that the tops cause in an answer."""

    answer: Answer
    lost: Number  # by paths that leave an absorbing chain
    tails: dict[int, Number]  # by each variable's top in a reflecting chain
    share: Number  # of the tolerance, that each of those may take

    @property
    def total(self) -> Number:
        return self.lost + sum(self.tails.values())

    @property
    def too_low(self) -> list[int]:
        """The positions of the variables whose tails take more than their share."""
        return [place for place, error in self.tails.items() if error > self.share]


class Controller(Generic[Result]):
    """`solve` works on one truncated chain, and any number of questions are put to its result.

    `verdict` says whether the model is stable, for messages. `first` is the number of levels to
    begin with, and `stride` the factor by which that grows while nothing better is known.
    `look_ahead` may name higher tops than an answer's own error calls for.

    The caller may set `tops` and `smaller`, the tops before them. With `fixed` set the tops stay,
    and their error is only reported. `error` covers all answers given so far.
    """

    def __init__(
        self,
        generator: BlockGenerator,
        precision: Precision,
        solve: Callable[[Tops, TruncationSettings, Backend], Result],
        verdict: Callable[[], Verdict],
        *,
        first: int | None = None,
        stride: float = 2,
        look_ahead: Callable[[Result], Tops] = lambda _: {},
    ) -> None:
        if precision.digits:
            _require_wide_laws(generator)
        self.generator = generator
        self.precision = precision
        self.solve = solve
        self.verdict = verdict
        self.stride = stride
        self.look_ahead = look_ahead
        self.low = generator.instance.low
        first = first or FIRST_LEVELS.get(len(generator.open), FIRST_LEVELS_OF_MANY)
        self.tops = {p: max(int(generator.caps[p]), self.low[p] + first) for p in generator.open}
        self.smaller = self.tops
        self.fixed = False
        self.depth = 1
        self.error = mpfr(0)
        self._solved: dict[tuple[int, ...], Result] = {}  # by the depth and the tops
        self._growth = {place: Growth() for place in self.tops}
        self._backend = precision.backend  # of the results in `_solved`
        self._compares = False  # has an answer needed the result at the `smaller` tops?
        self._pilot: Controller[Result] | None = None

    @property
    def size(self) -> int:
        """The largest number of levels of any truncated variable."""
        return max((top - self.low[place] for place, top in self.tops.items()), default=0)

    def current(self) -> Result:
        """The result at the present tops and depth."""
        return self.precision.run(self._at)

    def ask(self, question: Question[Result], label: str) -> Number:
        """The value, once it has its accuracy. `label` names it in messages."""
        return self.precision.run(lambda: self._ask(question, label))

    def settle(self, question: Question[Result], label: str, stricter: float) -> None:
        """Only find the tops for an answer, with a tolerance that is so many times `stricter`."""
        tol = self.precision.tol / SHARE / stricter
        self.precision.run(lambda: self._settle_levels(question, label, tol))

    def _at(self, tops: Tops | None = None, coarser: int = 0) -> Result:
        """The result at `tops`, by default the present ones, and so many depths `coarser`."""
        if self._backend is not self.precision.backend:  # the numbers were widened
            self._backend = self.precision.backend
            self._solved = {}
        depth = self.depth - coarser
        chosen = self.tops if tops is None else tops
        key = (depth, *chosen.values())
        if key not in self._solved:
            self._forget_old_results()
            result = self.solve(chosen, settings_at(depth, self.precision), self.precision.backend)
            if tops is None and not coarser:  # a method may have gone farther than it was asked to
                self.tops = self.tops | result.extent.tops
                key = (depth, *self.tops.values())
            self._solved[key] = result
        return self._solved[key]

    def _forget_old_results(self) -> None:
        """Free the memory of all results but those that a comparison may still need."""
        needed = {(depth, *self.tops.values()) for depth in (self.depth, self.depth - 1)}
        if self._compares:
            needed.add((self.depth, *self.smaller.values()))
        for key in self._solved.keys() - needed:
            del self._solved[key]

    def _ask(self, question: Question[Result], label: str) -> Number:
        precision = self.precision
        tol = precision.tol / SHARE
        self.consult_pilot(question, tol)
        changes: list[Number] = []  # between depths, where these converge slowly
        while True:
            answer, level_error = self._settle_levels(question, label, tol)
            depth_error = None
            if level_error <= tol or answer.tails:
                depth_error = self._depth_error(question, answer)
            if depth_error is not None and self._converges_slowly():
                changes.append(depth_error)
                if depth_error > 64 * answer.units * precision.backend.eps:  # not mere rounding
                    depth_error = still_to_come(changes)
                if depth_error > tol:
                    check_depth(label, changes, tol, self.depth)
            if depth_error is not None and depth_error <= tol:
                break
            self._deepen(label, min([depth_error or 1, *changes[-1:]]))
        has_stages = self._at().extent.approximate and self.generator.instance.clocks
        if has_stages and precision.backend.bounded_range:
            check_hazard_range(answer)
        error = level_error + depth_error + answer.relative(answer.other, precision)
        self.error = max(self.error, error + precision.check_rounding(answer.units))
        return answer.value

    # The tops

    def _settle_levels(
        self, question: Question[Result], label: str, tol: Number, pilot: bool = False
    ) -> tuple[Answer, Number]:
        """The answer once the tops are high enough, and the relative error that they cause.

        If paths are lost mainly by long batches, it returns early, so that those are seen to first.
        """
        attempts: list[Attempt] = []
        while True:
            solved = self._at()
            try:
                errors = self._level_errors(question, solved, tol, pilot)
            except RangeError:
                if self.precision.backend.bounded_range:
                    check_overflow(label, attempts, len(self.tops))
                raise
            answer = errors.answer
            if self.fixed or tol < errors.lost < answer.relative(answer.cut_off, self.precision):
                return answer, errors.total
            growing = errors.too_low
            if errors.lost > tol:
                growing = list(solved.extent.leaving or self.tops)
            elif not growing:
                if not self._reach_ahead(solved):
                    return answer, errors.total
                continue
            attempts.append(self._attempt(errors, growing, solved.extent))
            self._check_trend(label, attempts, solved.extent, answer)
            self._raise_tops(growing, errors, is_first=len(attempts) == 1)
            if attempts[-1].size > LOOK_EARLY:
                self._reach_ahead(solved)
            # The old result may hold factors as large as the new ones will be.
            error, tails = errors.total, _relative_tails(errors, growing)
            del solved, errors, answer
            self._solve_within_limits(label, growing, tails, error)

    def _level_errors(
        self, question: Question[Result], solved: Result, tol: Number, pilot: bool
    ) -> _LevelErrors:
        """The dear estimates are made only once the cheap ones have found nothing to object to."""
        answer, precision = question(solved), self.precision
        share = tol / max(len(answer.tails), 1)
        lost = answer.relative(answer.outside, precision)
        self._compares |= answer.compare
        if answer.compare and lost <= tol and solved.extent.leaving and not pilot:
            lost += self._comparison_error(question, answer)

        def errors_of(judged: Answer) -> _LevelErrors:
            tails = {p: judged.relative(t.error, precision) for p, t in judged.tails.items()}
            return _LevelErrors(judged, lost, tails, share)

        errors = errors_of(answer)
        if answer.distortion is not None and (self.fixed or not errors.too_low):
            errors = errors_of(answer.with_distortion(max([share, *errors.tails.values()])))
        return errors

    def _attempt(self, errors: _LevelErrors, growing: list[int], extent: Extent) -> Attempt:
        answer = errors.answer
        tails = [answer.tails[place] for place in growing if place in answer.tails]
        ratio = max((tail.ratio for tail in tails), default=0)
        rise = max((tail.rise for tail in tails), default=0)
        work = extent.edges * (1 + self.precision.backend.cost / 20)  # wide numbers are refined
        return Attempt(self.size, work, errors.total, ratio, answer.mass_falls, rise)

    def _reach_ahead(self, solved: Result) -> bool:
        """Raise the tops to those that `look_ahead` names. Has it named any?"""
        higher = self.look_ahead(solved)
        self.tops = self.tops | {place: max(top, self.tops[place]) for place, top in higher.items()}
        return bool(higher)

    def _raise_tops(self, growing: list[int], errors: _LevelErrors, is_first: bool) -> None:
        """Raise the tops of the `growing` variables, each as far as its error seems to need."""
        self.smaller = self.tops
        self.tops = dict(self.tops)
        tails = _relative_tails(errors, growing)
        for place in growing:
            growth = self._growth[place]
            size = self.tops[place] - self.low[place]
            if place in tails:
                is_alone = len(errors.tails) == 1
                more = growth.for_tail(
                    size, tails[place], errors.share, self.stride, is_first, is_alone
                )
            elif len(growing) == 1:
                more = growth.for_paths(
                    size, errors.lost, errors.share, self.stride, is_first, errors.answer
                )
            else:
                more = size // 2
            self.tops[place] += more

    def _solve_within_limits(
        self, label: str, growing: list[int], tails: dict[int, TailError], error: Number
    ) -> None:
        """Solve at the raised tops. If a limit forbids that, go back to the `smaller` ones, whose
        `error` was made of these `tails`, and raise with a tolerance that could be met."""
        try:
            if not growing or self.size > 2**40:
                raise LimitError(f"{label} needs a truncation level that cannot be reached.")
            require("levels", self.size, label)
            self._at()
        except LimitError as limit:
            if tails and all(tail.ratio < 1 for tail in tails.values()):
                # What fits within the limit is guessed with room to spare for the overshoot.
                fitting_share = 0.6 * share_allowed(limit) ** (1 / len(self.tops))
                error = 0
                for place, tail in tails.items():
                    low = self.low[place]
                    spare = fitting_share * (self.tops[place] - low) - (self.smaller[place] - low)
                    error += tail.error * tail.ratio ** (max(spare, 0) / tail.length)
            self.tops = self.smaller
            raise LimitError(f"{limit}{remedy(error)}") from None

    def _comparison_error(self, question: Question[Result], answer: Answer) -> Number:
        """The relative error, judged by the change from the `smaller` tops."""
        if self.smaller == self.tops:
            return mpfr(1)
        precision = self.precision
        earlier = question(self._at(self.smaller))
        error = self._change(answer, earlier)
        if error <= 8 * answer.units * precision.backend.eps:  # mere rounding
            error = mpfr(0)
        if answer.power and answer.outside > SMALLEST_FLOAT * precision.backend.bounded_range:
            ratio = mpfr(answer.outside) / mpfr(earlier.outside) if earlier.outside else 1
            # A stable chain loses less and less, once all of its mass is below the top.
            if ratio > 0.9 and self.verdict().stable:
                error += 1
            # Each doubling loses `ratio` times as many paths, each worth 2**power times as much.
            gap = max(1 - 2**answer.power * ratio, 1 / PILED_UP)
            error += answer.relative(answer.outside, precision) / gap
        return error

    def _change(self, answer: Answer, other: Answer) -> Number:
        """The relative difference between two answers to one question, with a margin."""
        if np.shape(other.value) != np.shape(answer.value):
            return mpfr(1)
        return answer.relative(MARGIN * abs(answer.value - other.value), self.precision)

    def _check_trend(
        self, label: str, attempts: list[Attempt], extent: Extent, answer: Answer
    ) -> None:
        """Raise `AccuracyError` if the `attempts` so far show that higher tops will not help."""
        check_levels(label, attempts, self.precision.tol, len(self.tops))
        if (answer.tails or len(self.tops) > 1) and answer.reach <= self.size:
            check_stuck(label, attempts, extent.states, len(self.tops), self.verdict)

    # The depth

    def _converges_slowly(self) -> bool:
        """Is more than a negligible tail of a batch or a clock cut off at this depth?"""
        extent = self._at().extent
        is_long = extent.approximate and extent.has_long_tail(
            settings_at(self.depth, self.precision)
        )
        return is_long or self.depth > DEEPEST_ALIKE + 1

    def _depth_error(self, question: Question[Result], answer: Answer) -> Number | None:
        """The relative error from batches and stages; None if the depth before cannot tell."""
        precision, extent = self.precision, self._at().extent
        bound = answer.relative(answer.cut_off, precision)
        if not extent.approximate or bound > precision.tol / SHARE:
            return bound
        coarser = self._at(coarser=1)
        if coarser.extent.edges == extent.edges and self.depth < DEEPEST_ALIKE:
            return None
        change = self._change(answer, question(coarser))
        if precision.tol / SHARE < change < 16 * answer.units * precision.backend.eps:
            precision.check_rounding(32 * answer.units)  # widens the numbers, if the noise matters
            change = mpfr(0)
        unseen = lost_by_both(answer, extent, coarser.extent, self.depth, precision)
        return bound + max(change, unseen)

    def _deepen(self, label: str, error: Number) -> None:
        """Solve at the next depth. If a limit forbids that, raise with the `error` reached."""
        self.depth += 1
        try:
            require("levels", FIRST_TERMS << self.depth, label)
            self._at()
        except LimitError:
            self.depth -= 1
            raise out_of_reach(label, error) from None

    # A pilot run in floats

    def consult_pilot(self, question: Question[Result], tol: Number) -> None:
        """Before a solve in wide numbers, find the top of a single variable cheaply in floats."""
        in_floats = self.precision.backend.bounded_range
        if in_floats or self.fixed or len(self.tops) != 1 or tol < SMALLEST_PILOT:
            return
        if self._pilot is None:
            self._pilot = self._in_floats()
        pilot = self._pilot
        ((place, top),) = self.tops.items()
        with FLOATS.context(), contextlib.suppress(MarkovSpecError):
            if not pilot.current().extent.tops:  # the method truncates nothing
                return
            # Without a tail that says how far it has overshot, the pilot takes short steps.
            has_tail = bool(question(pilot.current()).tails)
            pilot.stride = self.stride if has_tail else min(self.stride, 1.2)
            answer = pilot._settle_levels(question, "", tol, pilot=True)[0]
            needed = pilot.tops[place]
            if place in answer.tails:
                allowed = tol * (answer.size or answer.value) / SAFETY
                overshoot = max(-answer.tails[place].distance(allowed), 0)
                needed -= int(min(overshoot, (needed - self.low[place]) / 2))
            if needed > top and answer.compare:
                self.smaller = {place: needed}
                self.tops = {place: needed + (needed - self.low[place]) // 8}
            elif needed > top:
                self.smaller = self.tops
                self.tops = {place: needed}

    def _in_floats(self) -> Controller[Result]:
        """A controller of the same chain that works in floats, and shares no results."""
        pilot = copy.copy(self)
        pilot.precision = Precision()
        pilot.depth = 1
        pilot._solved = {}
        pilot._growth = copy.deepcopy(self._growth)
        return pilot


def _relative_tails(errors: _LevelErrors, places: list[int]) -> dict[int, TailError]:
    """The answer's tails for these variables, with relative errors in place of absolute ones."""
    tails = errors.answer.tails
    return {p: replace(tails[p], error=errors.tails[p]) for p in places if p in tails}


def _require_wide_laws(generator: BlockGenerator) -> None:
    """Refuse a clock whose law is known only to the accuracy of floats."""
    for clock in generator.instance.clocks:
        if clock.law.accuracy:
            raise ModelError(
                f'rule "{clock.name}": a {clock.law.name} law works in floats only.\n'
                'For more digits use a built-in one, such as "weibull(shape, scale)".'
            )
