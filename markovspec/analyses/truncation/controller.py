"""Enlarges a window, and deepens its cut, until what is lost does not matter to an answer."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import gmpy2
import numpy as np
from gmpy2 import mpfr

from markovspec._limits import require
from markovspec._precision import SMALLEST_FLOAT, Precision
from markovspec.analyses.report import Report
from markovspec.analyses.results.probabilities import PILED_UP
from markovspec.analyses.results.quantities import Quantity
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.structure import choose_level, kind_of_chain, whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.chain import FLOATS, lowered
from markovspec.compiler.states.transitions import columns_of
from markovspec.drift.ergodicity import Verdict, check_ergodicity, last_drift_reversal
from markovspec.errors import AccuracyError, LimitError, MarkovSpecError
from markovspec.language.expressions.tree import Expr

from .depth import check_laws, check_progress, check_range, cut_at, out_of_reach
from .tail_error import far_states

Solved = TypeVar("Solved")


@dataclass(frozen=True)
class Answer:
    """A value, and bounds on what the window and the cut have taken from it."""

    value: Any
    outside: Any = 0
    cut_off: Any = 0
    units: float = 64  # of rounding
    size: Any = None  # to which the errors are relative; by default the value
    compare: bool = False  # must a smaller window give the same value?
    reach: int = 0  # a size of the window that would probably do
    power: int = 0  # of the window's size, with which the value of a lost path may grow

    def relative(self, error: Any, precision: Precision) -> Any:
        """An error as a share of the answer; of arrays, the largest share."""
        size = self.value if self.size is None else self.size
        if not isinstance(error, np.ndarray) and not isinstance(size, np.ndarray):
            return precision.relative(error, size)
        pairs = np.broadcast(error, size)
        return max((precision.relative(*pair) for pair in pairs), default=mpfr(0))


class Refinement(Generic[Solved]):
    """`solve` works on a window once, and any number of questions are put to its result."""

    def __init__(
        self,
        space: StateSpace,
        precision: Precision,
        solve: Callable[[TruncatedChain], Solved],
        phases: bool = False,
    ) -> None:
        self.space, self.precision, self._solve, self.phases = space, precision, solve, phases
        check_laws(space.instance, precision)
        lows, first = (
            space.instance.low,
            48 if len(space.open) == 1 and not space.instance.clocks else 12,
        )
        self.tops = {p: max(int(space.caps[p]), lows[p] + first) for p in space.open}
        self.depth, self.error, self._smaller = 1, mpfr(0), self.tops
        self._solved: dict[tuple[Any, ...], tuple[TruncatedChain, Solved]] = {}

    @functools.cached_property
    def verdict(self) -> Verdict:
        return check_ergodicity(self.space)

    @functools.cached_property
    def turn(self) -> int:
        """The last value of the unbounded variable at which the drift is not what it ends as."""
        tail = self.space.tail
        if tail is None or self.verdict.stable is None:
            return 0
        with self.precision.backend.context():
            level = last_drift_reversal(tail, 8, upward=self.verdict.stable)
        return 0 if self.verdict.critical and level > 4 * tail.horizon else level * tail.period

    @property
    def size(self) -> int:
        return max((top - self.space.instance.low[p] for p, top in self.tops.items()), default=0)

    def cover(self, *exprs: Expr) -> None:
        """Make the window reach past all places where these expressions change their form."""
        if self.space.window is None:
            return
        instance, tops = self.space.instance, dict(self.tops)
        corner = lowered(instance, self.space.window.states, self.space.open)
        for quantity in map(Quantity, exprs):
            for place, top in tops.items():
                low, period = instance.low[place], quantity.period(instance, place, corner) or 1000
                mark = int(quantity.breakpoints(instance, place, corner).max(initial=low))
                tops[place] = max(top, mark + 2 if period == 1 else mark + 3 * period)
            if quantity.is_joint(instance, tops):
                far = far_states(quantity, instance, tops, corner)
                holds = spread(quantity.expr, columns_of(instance, far), len(far)) > 0
                if holds.any():
                    nearest = far[holds][far[holds][:, list(tops)].max(axis=1).argmin()]
                    tops = {p: max(top, int(nearest[p]) + 2) for p, top in tops.items()}
            self.tops = tops
            require("levels", self.size, f'Reaching "{quantity.expr}"')
        self._smaller = self.tops

    def _at(self, tops: dict[int, int], depth: int) -> tuple[TruncatedChain, Solved]:
        key = (depth, *tops.values())
        if key not in self._solved:
            window = TruncatedChain(
                self.space, tops, cut_at(depth, self.precision), self.precision.backend, self.phases
            )
            self._solved = dict(list(self._solved.items())[-2:]) | {
                key: (window, self._solve(window))
            }
        return self._solved[key]

    def current(self) -> tuple[TruncatedChain, Solved]:
        return self.precision.run(lambda: self._at(self.tops, self.depth), self._forget)

    def _forget(self) -> None:
        self._solved = {}

    def ask(self, question: Callable[[Solved], Answer], label: str) -> Any:
        """The value, once it has its accuracy. Values and errors may be arrays."""
        return self.precision.run(lambda: self._ask(question, label), self._forget)

    def _ask(self, question: Callable[[Solved], Answer], label: str) -> Any:
        precision, tol = self.precision, self.precision.tol / 4
        by_window: list[Any] = []
        by_cut: list[Any] = []
        piloted = precision.backend.bounded_range or tol < 1e-250 or len(self.tops) != 1
        while True:
            window, solved = self._at(self.tops, self.depth)
            answer = question(solved)

            def change(tops: dict[int, int], depth: int, answer: Answer = answer) -> Any:
                other = question(self._at(tops, depth)[1]).value
                same = np.shape(other) == np.shape(answer.value)
                found = (
                    answer.relative(4 * abs(answer.value - other), precision) if same else mpfr(1)
                )
                return found if found > 8 * answer.units * precision.backend.eps else mpfr(0)

            outside = answer.relative(answer.outside, precision)
            cut_off = answer.relative(answer.cut_off, precision)
            if answer.compare and outside <= tol and not window.chain.is_whole:
                outside += change(self._smaller, self.depth) if self._smaller != self.tops else 1
                if (
                    answer.power
                    and answer.outside > SMALLEST_FLOAT * precision.backend.bounded_range
                ):
                    earlier = question(self._at(self._smaller, self.depth)[1]).outside
                    ratio = mpfr(answer.outside) / mpfr(earlier) if earlier else 1
                    # A stable chain loses less and less, once the window holds all of its mass.
                    outside += bool(ratio > 0.9 and self.verdict.stable)
                    outside += answer.relative(answer.outside, precision) / max(
                        1 - 2**answer.power * ratio, 1 / PILED_UP
                    )
            if outside <= tol and cut_off <= tol and window.nodes.counted:
                coarser = self._at(self.tops, self.depth - 1)[0]
                alike = coarser.graph.size == window.graph.size and self.depth < 9
                cut_off += 1 if alike else change(self.tops, self.depth - 1)
            if outside <= tol and cut_off <= tol:
                if window.nodes.counted:
                    check_range(answer.value, precision)
                self.error = max(
                    self.error, outside + cut_off + precision.check_rounding(answer.units)
                )
                return answer.value
            if cut_off > tol and (outside <= tol or cut_off > outside):
                if (window.nodes.long_clock or self.depth > 10) and cut_off < 1:
                    by_cut.append(cut_off)
                    check_progress(label, by_cut, tol, self.depth)
                self.depth += 1
                require("levels", 128 << self.depth, label)
            elif not piloted:
                piloted = True
                with FLOATS.context(), contextlib.suppress(MarkovSpecError):
                    self._consult_pilot(question, answer.reach, tol / 4)
            else:
                by_window.append(outside)
                self._grow(window, answer.reach, by_window, label)

    def _consult_pilot(self, question: Callable[[Solved], Answer], reach: int, tol: Any) -> None:
        """Find the window in floats, in small steps, since trying is cheap there."""
        ((place, top),), floats = self.tops.items(), Precision()
        low, before, enough = self.space.instance.low[place], self.tops, False
        top = max(top, low + min(reach, 8 * self.size))
        try:
            while not enough:
                self.tops = {place: (top := top + (top - low) // 5)}
                window = TruncatedChain(
                    self.space, self.tops, cut_at(1, floats), FLOATS, self.phases
                )
                if len(window.graph.rate) > 200_000 or self.size > 8 * (before[place] - low) + 1000:
                    return
                answer = question(self._solve(window))
                enough = answer.relative(answer.outside, floats) <= tol
        finally:
            found, self.tops = self.tops, before
        self._smaller = found if answer.compare else before
        self.tops = {place: top + (top - low) // 8 * answer.compare}

    def _grow(self, window: TruncatedChain, reach: int, errors: list[Any], label: str) -> None:
        work = len(window.graph.rate) * (1 + self.precision.backend.cost / 20)
        if len(errors) > 3 and work > 3e5 and errors[-1] < errors[-2] < errors[-3] < 1:
            gain, earlier = (float(gmpy2.log(errors[i - 1] / errors[i])) for i in (-1, -2))
            doublings = float(gmpy2.log(errors[-1] / self.precision.tol)) / gain
            if gain < 1.15 * earlier and math.log2(work) + doublings > 25:
                raise out_of_reach(label, errors[-1], gain > 0.05)
        if len(errors) > 3 and errors[-1] > errors[-3] / 2 and reach <= self.size:
            self._check_escape(window, work, label)
        lows, states = self.space.instance.low, window.chain.states
        leaving = [p for p, top in self.tops.items() if states[:, p].max() > top]
        if not leaving:
            leaving = list(self.tops)
        if not leaving or self.size > 2**40:
            raise LimitError(f"{label} needs a window that cannot be built.")
        factor = min(max(reach / self.size, 2), 8) if len(leaving) == 1 and not self.phases else 1.5
        self._smaller = self.tops
        self.tops = self.tops | {
            p: lows[p] + int(factor * (self.tops[p] - lows[p])) for p in leaving
        }
        require("levels", self.size, label)

    def _check_escape(self, window: TruncatedChain, work: float, label: str) -> None:
        """Give up if larger windows lose as much as smaller ones, and may do so for ever."""
        if self.verdict.stable is None and len(self.tops) > 1 and work > 1e6:
            raise AccuracyError(
                f"{label} has not settled within {window.chain.inside} states, so the model is "
                f"probably unstable. Its drift does not decide that: {self.verdict.reason}."
            )
        if self.phases and self.size > 300 and self.verdict.stable is False and self.space.tail:
            pattern, level = self.space.tail.sketch, self.space.tail.reference
            with FLOATS.context():
                near, far = (
                    pattern.rates(k * level)[pattern.jump > 0].max(initial=0) for k in (1, 4)
                )
            if far > 5 * near:
                raise AccuracyError(
                    f"{label} does not settle: the model probably explodes, which is to say "
                    f"that it passes all levels in a finite time, since {self.verdict.reason}."
                )

    def report(self, method: str, residual: Any) -> Report:
        window = self.current()[0]
        with self.precision.backend.context():
            level = choose_level(self.space, window.chain)
            levels = whole_values(window.instance, level, window.chain.states, "level")
            structure = kind_of_chain(self.space, window.chain, levels)
        verdict = {True: "stable", False: "not stable", None: "undecided"}[self.verdict.stable]
        return Report(
            method,
            structure,
            len(np.unique(levels[: window.chain.inside])),
            window.chain.inside,
            float(residual),
            float(self.error),
            self.precision.backend.name,
            f"{verdict}: {self.verdict.reason}",
        )
