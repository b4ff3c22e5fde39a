"""Means and accumulated rewards at given times, from a window of states that moves with the mass.

`MovingCourse` gives lower bounds p(t, x) on the probabilities, and the probability of the paths
that it has lost on the way. A lost path may be anywhere, also in states that no window has held. So

    |E f(X_t) - sum of p(t, x) f(x)|  <=  P(lost by t) * (the largest |f| in the whole state space),

where an unbounded variable is treated as for a fixed window (`beyond_window.py`). Each question is
judged by itself. If its error is too large, as for a tiny probability or a fast-growing f, the
course is worked out again with a finer threshold for what may be lost. If none will do, the
question is handed back to the method of a fixed window by raising `Unsuitable`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import SHARE
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import LimitError, RangeError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import values
from markovspec.large_levels.changes.ranges import Range, RangeArithmetic
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Number

from .beyond_window import BeyondWindow, Growth
from .model_paths import ModelPaths, Rewarded, StateValues, with_losses
from .moving_course import MovingCourse

FIRST_THRESHOLD = 1e-7  # of the tolerance: it leaves room for many windows, and for large values
FINEST_THRESHOLD = 1e-303  # in floats
SPARE = 1e-4  # a new threshold is this much finer than needed, for the questions that follow
MOST_REFINEMENTS = 4  # for one question
LARGEST_GRID = 4_000_000  # states in which an expression is evaluated, to find its largest value
BOUND_BITS = 64

Question = Callable[[MovingCourse], Answer]


class MovingMass:
    """Answers about the model of `truncation` at `times`. Their errors are booked there."""

    method = "uniformization on a moving window"
    course: MovingCourse | None  # behind the last mean

    def __init__(self, truncation: AbsorbingTruncation[ModelPaths], times: list[Number]) -> None:
        self._truncation = truncation
        self._generator = truncation.generator
        self._instance = truncation.generator.instance
        self._precision = truncation.precision
        self._times = times
        self._failed_threshold = mpfr(0)  # the coarsest at which a course has given up
        self.course = None

    def mean(self, quantity: Quantity, times: Sequence[Number]) -> Array:
        """The means at some of the times, in the working numbers."""

        def follow(threshold: Number) -> MovingCourse:
            self.course = MovingCourse(self._generator, self._precision, self._times, threshold)
            return self.course

        def question(course: MovingCourse) -> Answer:
            held = [course.held[time] for time in times]
            terms = (
                at.probabilities * self._values(quantity, at.states, at.probabilities, course)
                for at in held
            )
            totals, sizes = np.array([(each.sum(), np.abs(each).sum()) for each in terms]).T
            answer = Answer(totals, units=max(at.units for at in held), size=sizes)
            lost = np.array([at.lost for at in held])
            return self._with_losses(answer, course, [quantity.expr], [], lost, quantity.label)

        return self._ask(question, follow, self.course)

    def accumulated(self, quantity: Quantity) -> Array:
        """The mean of the integral of a reward up to each time, in the working numbers."""
        rewards: list[StateValues] = []  # the sizes of the reward in each window
        exprs = [quantity.expr]
        if quantity.rule is not None:
            rules = [self._instance.rules[k] for k in self._instance.rules_named(quantity.rule)]
            exprs = [rule.rate for rule in rules if not rule.each]

        def rewarded(window: TruncatedChain) -> Rewarded:
            paths = Rewarded(window, quantity, max(self._times), self._precision.tol)
            rewards.append(paths.reward._replace(inside=np.zeros(0)))
            return paths

        def follow(threshold: Number) -> MovingCourse:
            return MovingCourse(self._generator, self._precision, self._times, threshold, rewarded)

        def question(course: MovingCourse) -> Answer:
            held = [course.held[time] for time in self._times]
            gain, loss = np.array([at.rewards for at in held]).T
            answer = Answer(gain - loss, units=max(at.units for at in held), size=gain + loss)
            # A lost path may earn for all of the time.
            lost = np.array([at.lost for at in held]) * course.backend.array(self._times)
            return self._with_losses(answer, course, exprs, rewards, lost, quantity.label)

        return self._ask(question, follow, None)

    def _ask(
        self,
        question: Question,
        follow: Callable[[Number], MovingCourse],
        course: MovingCourse | None,
    ) -> Array:
        """The value, from `course` or from finer ones that `follow` gives for a threshold."""
        precision = self._precision

        def refined(course: MovingCourse | None) -> Array:
            if course is None or course.backend is not precision.backend:
                course = self._followed(follow, precision.tol * FIRST_THRESHOLD)
            for refinements in range(MOST_REFINEMENTS + 1):
                answer = question(course)
                error = answer.relative(answer.outside, precision)
                if error <= precision.tol / SHARE:
                    error += precision.check_rounding(answer.units)
                    self._truncation.error = max(self._truncation.error, error)
                    return answer.value
                if refinements < MOST_REFINEMENTS:
                    course = self._followed(follow, self._finer(course.negligible, error))
            raise Unsuitable("the paths that a moving window loses matter too much")

        def attempt() -> Array:
            try:
                return refined(course)
            except RangeError:
                raise Unsuitable("the numbers do not suffice for a moving window") from None

        return precision.run(attempt)

    def _followed(
        self, follow: Callable[[Number], MovingCourse], threshold: Number
    ) -> MovingCourse:
        """The course for a threshold, unless a coarser one has given up already."""
        if threshold <= self._failed_threshold:
            raise Unsuitable("a moving window has given up before")
        try:
            return follow(threshold)
        except (Unsuitable, LimitError) as reason:  # a fixed window may need less, or refuses too
            self._failed_threshold = threshold
            raise Unsuitable(str(reason)) from None

    def _finer(self, threshold: Number, error: Number) -> Number:
        """The next threshold, after one that left this relative error.

        Its exponent grows at least by half, so that a run of questions that go ever deeper into a
        tail needs few courses. It at most trebles, since a value that is mostly lost is far too
        small, and so overstates what is needed.
        """
        threshold = mpfr(threshold)
        needed = threshold * SPARE * self._precision.tol / error
        finer = max(min(needed, threshold * gmpy2.sqrt(threshold)), threshold**3)
        if not self._precision.backend.bounded_range:
            return finer
        if threshold <= FINEST_THRESHOLD:
            raise Unsuitable("floats cannot follow paths that are rarer still")
        return max(finer, mpfr(FINEST_THRESHOLD))

    def _values(
        self, quantity: Quantity, states: Array, weights: Array, course: MovingCourse
    ) -> Array:
        """An expression by state. It is an error if it is undefined in a state with weight."""
        table = StateProbabilities(columns_of(self._instance, states), weights)
        by_state = quantity.values(
            self._instance, table.columns, course.largest.cut, course.backend
        )
        return table.checked(by_state, False, quantity.label, course.backend)

    def _with_losses(
        self,
        answer: Answer,
        course: MovingCourse,
        exprs: list[Expr],
        seen: list[StateValues],
        lost: Array,
        label: str,
    ) -> Answer:
        """The answer with its error from paths of the weights `lost`. On them the quantity is at
        most the sum of `exprs`, or one of the sizes `seen` in the windows."""
        beyond = BeyondWindow(self._generator, course.tops, course.backend)
        growths = [beyond.growth(expr, course.largest.chain.states) for expr in exprs]
        growths += [Growth(each.largest, each.steepness) for each in seen]
        in_box = sum(self._largest_up_to(expr, course.tops) for expr in exprs)
        largest = max([in_box, *(each.largest for each in growths)])
        if course.backend.bounded_range and float(largest) == math.inf:
            raise RangeError
        steepness = max([0, *(each.steepness for each in growths)])
        sizes = StateValues(np.zeros(0), course.backend.number(largest), steepness, False)
        by_sink = np.column_stack([lost, 0 * lost])
        return with_losses(answer, self._truncation, beyond, sizes, by_sink, label)

    def _largest_up_to(self, expr: Expr, tops: dict[int, int]) -> Number:
        """A bound on |expr| over the range of each variable, with unbounded ones up to `tops`."""
        instance = self._instance
        ranges = {}
        for place, name in enumerate(instance.names):
            high = instance.high[place]
            if name in expr.names:
                top = tops.get(place, self._generator.caps[place]) if high is None else high
                ranges[name] = Range(instance.low[place], int(top))
        bounds = RangeArithmetic(ranges, BOUND_BITS).bounds(expr)
        if bounds is not None:
            return max(-bounds.low, bounds.high)
        if tree.is_condition(expr):
            return 1
        if math.prod(high - low + 1 for low, high in ranges.values()) > LARGEST_GRID:
            raise Unsuitable("the expression has no known bound")
        axes = [np.arange(low, high + 1.0) for low, high in ranges.values()]
        columns = dict(zip(ranges, np.meshgrid(*axes, sparse=True), strict=True))
        sizes = np.abs(values(expr, columns))
        return float(sizes.max(initial=0, where=~np.isnan(sizes)))
