"""Deepens the truncation of an infinite chain until an answer has its accuracy.

Two things are truncated. The unbounded variables end at their `tops`. Unbounded batches and the
stages of clocks end where the settings of a `depth` say. The first error is judged from the answer
itself, and the second by comparing two depths.
"""

import contextlib
import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.clocks.stages import LEAST_HAZARD
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.states.chain import FLOATS
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import (
    AccuracyError,
    LimitError,
    MarkovSpecError,
    ModelError,
    RangeError,
    share_allowed,
)
from markovspec.support.limits import require
from markovspec.support.precision import SMALLEST_FLOAT, Precision
from markovspec_backends import Backend, Number

from .answer import Answer
from .giving_up import Attempt, check_depth, check_levels, is_stuck, out_of_reach, remedy
from .growth import Growth
from .tail_error import PILED_UP, SAFETY

SHARE = 4  # each of the two errors may take 1 / SHARE of the tolerance
MARGIN = 4  # a difference between two truncations is multiplied by this, for slow convergence
DEEPEST_ALIKE = 9  # two depths may give one chain if a batch law has gaps; until here, go on
FIRST_LEVELS = {1: 48, 2: 16}  # by the number of truncated variables; with more, 8
LOOK_EARLY = 20_000  # levels from which looking ahead costs less than one more solve
SMALLEST_PILOT = 1e-250  # the least tolerance for which floats can find the truncation level


class Solved(Protocol):
    @property
    def extent(self) -> Extent: ...


Result = TypeVar("Result", bound=Solved)
Question = Callable[[Result], Answer]


def settings_at(depth: int, precision: Precision) -> TruncationSettings:
    """With each depth, twice as many terms are allowed, and far less mass may be neglected."""
    if not precision.backend.eps:
        return TruncationSettings(negligible=0, most=2048)
    negligible = precision.tol * mpfr(10) ** -int(3 + 4 * depth**2 + 2 * bool(precision.digits))
    if precision.backend.bounded_range:
        negligible = max(negligible, mpfr(1e-300))
    return TruncationSettings(negligible, max(128, 8 * (precision.digits or 0)) << depth)


class Controller(Generic[Result]):
    """`solve` works on one truncated chain, and any number of questions are put to its result.

    `stride` is the factor by which the number of levels grows while nothing better is known.
    `look_ahead` may name higher tops than an answer's own error calls for. With `fixed`, the tops
    stay, and their error is only reported. `error` covers all answers given so far.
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
        self.generator, self.precision, self.solve = generator, precision, solve
        self.verdict, self.stride, self.look_ahead = verdict, stride, look_ahead
        for clock in generator.instance.clocks if precision.digits else ():
            if clock.law.accuracy:
                raise ModelError(
                    f'rule "{clock.name}": a {clock.law.name} law works in floats only.\n'
                    'For more digits use a built-in one, such as "weibull(shape, scale)".'
                )
        self.low, first = generator.instance.low, first or FIRST_LEVELS.get(len(generator.open), 8)
        self.tops = {p: max(int(generator.caps[p]), self.low[p] + first) for p in generator.open}
        self.smaller, self.fixed, self.depth, self.error = self.tops, False, 1, mpfr(0)
        self._solved: dict[tuple[int, ...], Result] = {}
        self._growth = {place: Growth() for place in self.tops}
        self._backend, self._compares = precision.backend, False
        self._pilot: Controller[Result] | None = None

    @property
    def size(self) -> int:
        return max((top - self.low[place] for place, top in self.tops.items()), default=0)

    def current(self) -> Result:
        return self.precision.run(self._at)

    def ask(self, question: Question[Result], label: str) -> Number:
        """The value, once it has its accuracy."""
        return self.precision.run(lambda: self._ask(question, label))

    def settle(self, question: Question[Result], label: str, stricter: float) -> None:
        """Only find the truncation level for an answer, with a tolerance that is `stricter`."""
        tol = self.precision.tol / SHARE / stricter
        self.precision.run(lambda: self._settle_levels(question, label, tol))

    def _at(self, tops: Tops | None = None, coarser: int = 0) -> Result:
        if self._backend is not self.precision.backend:  # the numbers were widened
            self._backend, self._solved = self.precision.backend, {}
        depth, chosen = self.depth - coarser, self.tops if tops is None else tops
        if (key := (depth, *chosen.values())) not in self._solved:
            wanted = {(d, *self.tops.values()) for d in (self.depth, self.depth - 1)}
            wanted |= {(self.depth, *self.smaller.values())} if self._compares else set()
            for old in self._solved.keys() - wanted:
                del self._solved[old]
            found = self.solve(chosen, settings_at(depth, self.precision), self.precision.backend)
            if tops is None and not coarser:  # a method may have gone farther than it was asked to
                self.tops = self.tops | found.extent.tops
                key = (depth, *self.tops.values())
            self._solved[key] = found
        return self._solved[key]

    def _ask(self, question: Question[Result], label: str) -> Number:
        precision, changes, tol = self.precision, list[Number](), self.precision.tol / SHARE
        self.consult_pilot(question, tol)
        while True:
            answer, error = self._settle_levels(question, label, tol)
            extent = self._at().extent
            change = self._depth_error(question, answer) if error <= tol or answer.tails else None
            if change is not None and (
                (extent.approximate and extent.has_long_tail(settings_at(self.depth, precision)))
                or self.depth > DEEPEST_ALIKE + 1
            ):
                changes.append(change)
                if change > 64 * answer.units * precision.backend.eps:
                    change = _still_to_come(changes)
                if change > tol:
                    check_depth(label, changes, tol, self.depth)
            if change is not None and change <= tol:
                break
            self._deepen(label, min([change or 1, *changes[-1:]]))
        if (
            extent.approximate
            and self.generator.instance.clocks
            and precision.backend.bounded_range
        ):
            sizes = np.abs(np.atleast_1d(answer.value if answer.size is None else answer.size))
            if (
                (sizes > 1e-30 / LEAST_HAZARD) | ((sizes > 0) & (sizes < 1e30 * LEAST_HAZARD))
            ).any():
                raise RangeError  # the least rate that floats give to a clock's firing may matter
        error += change + answer.relative(answer.other, precision)
        self.error = max(self.error, error + precision.check_rounding(answer.units))
        return answer.value

    def _settle_levels(
        self, question: Question[Result], label: str, tol: Number, pilot: bool = False
    ) -> tuple[Answer, Number]:
        """The answer once the tops are high enough, and their error.

        If paths are lost mainly by long batches, it returns early, so that those are seen to first.
        """
        attempts: list[Attempt] = []
        while True:
            solved = self._at()
            answer, extent = question(solved), solved.extent
            errors = {p: answer.relative(t.error, self.precision) for p, t in answer.tails.items()}
            lost, share = answer.relative(answer.outside, self.precision), tol / max(len(errors), 1)
            self._compares |= answer.compare
            if answer.compare and lost <= tol and extent.leaving and not pilot:
                lost += self._comparison_error(question, answer)
            error, growing = lost + sum(errors.values()), [p for p in errors if errors[p] > share]
            if self.fixed or tol < lost < answer.relative(answer.cut_off, self.precision):
                return answer, error
            if lost > tol:
                growing = list(extent.leaving or self.tops)
            elif not growing:
                if not (higher := self.look_ahead(solved)):
                    return answer, error
                self.tops = self.tops | {p: max(top, self.tops[p]) for p, top in higher.items()}
                continue
            ratio = max((answer.tails[p].ratio for p in growing if p in errors), default=0)
            work = extent.edges * (1 + self.precision.backend.cost / 20)
            attempts.append(Attempt(self.size, work, error, ratio, answer.mass_falls))
            self._check_trend(label, attempts, extent, answer)
            self.smaller, self.tops, is_first = self.tops, dict(self.tops), len(attempts) == 1
            sizes = {place: self.tops[place] - self.low[place] for place in growing}
            for place, size in sizes.items():
                growth, stride = self._growth[place], self.stride
                if place in errors:
                    tail = replace(answer.tails[place], error=errors[place])
                    steps = growth.for_tail(size, tail, share, stride, is_first, len(errors) == 1)
                elif len(sizes) == 1:
                    steps = growth.for_paths(size, lost, share, stride, is_first, answer)
                else:
                    steps = size // 2
                self.tops[place] += steps
            if attempts[-1].size > LOOK_EARLY:
                self.tops |= {p: max(x, self.tops[p]) for p, x in self.look_ahead(solved).items()}
            try:
                if not growing or self.size > 2**40:
                    raise LimitError(f"{label} needs a truncation level that cannot be reached.")
                require("levels", self.size, label)
                self._at()
            except LimitError as limit:
                # What fits within the limit is guessed with room to spare for the overshoot.
                fits = 0.6 * share_allowed(limit) ** (1 / len(self.tops or [0]))
                spare = {p: max(fits * (self.tops[p] - self.low[p]) - sizes[p], 0) for p in growing}
                if errors and all(answer.tails[p].ratio < 1 for p in growing):
                    tails = answer.tails
                    error = sum(
                        errors[p] * tails[p].ratio ** (spare[p] / tails[p].length) for p in growing
                    )
                self.tops = self.smaller
                raise LimitError(f"{limit}{remedy(error)}") from None

    def _comparison_error(self, question: Question[Result], answer: Answer) -> Number:
        """The error by the change from the last lower truncation level."""
        if self.smaller == self.tops:
            return mpfr(1)
        earlier, precision = question(self._at(self.smaller)), self.precision
        error = self._change(answer, earlier)
        error *= error > 8 * answer.units * precision.backend.eps
        if answer.power and answer.outside > SMALLEST_FLOAT * precision.backend.bounded_range:
            ratio = mpfr(answer.outside) / mpfr(earlier.outside) if earlier.outside else 1
            # A stable chain loses less and less, once all of its mass is below the top.
            error += bool(ratio > 0.9 and self.verdict().stable)
            gap = max(1 - 2**answer.power * ratio, 1 / PILED_UP)
            error += answer.relative(answer.outside, precision) / gap
        return error

    def _change(self, answer: Answer, other: Answer) -> Number:
        if np.shape(other.value) != np.shape(answer.value):
            return mpfr(1)
        return answer.relative(MARGIN * abs(answer.value - other.value), self.precision)

    def _check_trend(
        self, label: str, attempts: list[Attempt], extent: Extent, answer: Answer
    ) -> None:
        check_levels(label, attempts, self.precision.tol, len(self.tops))
        doubtful = answer.tails or len(self.tops) > 1
        if not (doubtful and answer.reach <= self.size and is_stuck(attempts)):
            return
        unsettled, verdict = (
            f"{label} has not settled within {extent.states} states",
            self.verdict(),
        )
        if verdict.stable is None:
            raise AccuracyError(
                f"{unsettled}, and whether the model is stable is undecided: {verdict.reason}."
            )
        if len(self.tops) > 1:
            raise AccuracyError(
                f"{unsettled}. The model is {verdict.word}, and its mass lies too far out in "
                "several variables at once."
            )

    def _depth_error(self, question: Question[Result], answer: Answer) -> Number | None:
        """The error from batches and stages; None if the next coarser depth cannot tell."""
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
        return bound + max(change, self._unseen(answer, extent, coarser.extent))

    def _unseen(self, answer: Answer, extent: Extent, coarser: Extent) -> Number:
        """What the longest batches may add to a mean, although both depths have lost it alike."""
        lumped, size = extent.lumped, answer.value if answer.size is None else answer.size
        if not lumped:
            return mpfr(0)
        negligible = settings_at(self.depth, self.precision).negligible
        differ = extent.reached != coarser.reached
        if (differ and lumped <= negligible) or (
            not size and (differ or extent.states != coarser.states)
        ):
            return mpfr(lumped) / SMALLEST_FLOAT * self.precision.tol  # only they reach some states
        if not size:
            return mpfr(int(lumped > 1e-9 and self.depth < 4))
        return answer.relative(lumped * min(answer.largest or 1, 1), self.precision)

    def _deepen(self, label: str, error: Number) -> None:
        self.depth += 1
        try:
            require("levels", 128 << self.depth, label)
            self._at()
        except LimitError:
            self.depth -= 1
            raise out_of_reach(label, error) from None

    def consult_pilot(self, question: Question[Result], tol: Number) -> None:
        """Before a solve in wide numbers, find the truncation level cheaply in floats."""
        if (
            self.precision.backend.bounded_range
            or self.fixed
            or len(self.tops) != 1
            or tol < SMALLEST_PILOT
        ):
            return
        if self._pilot is None:
            self._pilot = copy.copy(self)
            vars(self._pilot).update(
                precision=Precision(), depth=1, _solved={}, _growth=copy.deepcopy(self._growth)
            )
        pilot, ((place, top),) = self._pilot, self.tops.items()
        with FLOATS.context(), contextlib.suppress(MarkovSpecError):
            if not pilot.current().extent.tops:
                return
            pilot.stride = self.stride if question(pilot.current()).tails else min(self.stride, 1.2)
            answer = pilot._settle_levels(question, "", tol, pilot=True)[0]
            needed = pilot.tops[place]
            if tail := answer.tails.get(place):  # it has overshot, by a distance that it can tell
                spare = tail.distance(tol * (answer.size or answer.value) / SAFETY)
                needed += int(max(min(spare, 0), (self.low[place] - needed) / 2))
            if needed > top:
                self.smaller = {place: needed} if answer.compare else self.tops
                self.tops = {place: needed + (needed - self.low[place]) // 8 * answer.compare}


def _still_to_come(changes: list[Number]) -> Number:
    """The error of the last depth, if the changes between depths go on falling alike."""
    ratio = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] else 1
    return changes[-1] * max(1, ratio / (1 - ratio) / 2) if ratio < 0.99 else mpfr(1)
