"""Stationary means to a given accuracy, by the method that suits the model."""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import replace

import numpy as np

from markovspec.analyses.methods.generalized_truncation import GeneralizedTruncation
from markovspec.analyses.methods.matrix_analytic import MatrixAnalytic
from markovspec.analyses.methods.plain_truncation import PlainTruncation, SparseElimination
from markovspec.analyses.methods.stationary_method import StationaryMethod
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import SHARE, Controller, Question
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.driver import in_single_steps
from markovspec.ergodicity.drift.ergodicity import Verdict, last_drift_reversal
from markovspec.ergodicity.drift.faces import last_rise
from markovspec.ergodicity.drift.heavy_tails import infinite_mean
from markovspec.errors import AccuracyError, LimitError, MarkovSpecError, ModelError, RangeError
from markovspec.solvers.method import Unsuitable, first_success, ranked
from markovspec.support.limits import limits
from markovspec.support.precision import Precision
from markovspec_backends import Array, Backend, Number

from .quantities import MASS, Quantity
from .solution import Solution

AUTOMATIC: list[type[StationaryMethod]] = [MatrixAnalytic, GeneralizedTruncation, PlainTruncation]
METHODS = {method.name: method for method in AUTOMATIC} | {"sparse": SparseElimination}
MASS_STRICTER = 4  # the error of the total probability enters that of every mean


class Equilibrium:
    """`levels` fixes the truncation; then errors are reported, and not removed."""

    def __init__(
        self,
        generator: BlockGenerator,
        verdict: Verdict,
        precision: Precision,
        method: str = "auto",
        levels: int | None = None,
        whole_batches: bool = False,
    ) -> None:
        self.generator, self.verdict, self.precision = generator, verdict, precision
        self.instance, self.asked = generator.instance, method
        # A chosen method or level is about the chain as it was declared.
        self._solved = (
            in_single_steps(generator)
            if method == "auto" and levels is None and not whole_batches
            else generator
        )
        self.controller = controller = Controller(
            self._solved,
            precision,
            self._solve,
            lambda: verdict,
            stride=4 if generator.tail else 2,  # a solve is cheap if the levels repeat
            look_ahead=self._look_ahead,
        )
        low, self._probed = self.instance.low, False
        if levels is not None:
            controller.tops, controller.fixed = {p: low[p] + levels for p in generator.open}, True
        for place, top in controller.tops.items():
            if (
                needed := max(int(generator.recurrent_state()[place]), self.instance.start[place])
            ) > top:
                if controller.fixed:
                    raise ModelError(
                        f"levels={levels} ends below the states that matter.\nPass more levels."
                    )
                controller.tops[place] = 2 * needed - low[place]
        self._kinds = [METHODS[method]] if method != "auto" else AUTOMATIC[controller.fixed :]
        self._methods: dict[tuple[TruncationSettings, Backend], StationaryMethod] = {}

    @property
    def error(self) -> Number:
        """The largest estimated relative error of the means so far."""
        return max(
            self.controller.error, vars(self).get("with_whole_batches", self).controller.error
        )

    @property
    def solution(self) -> Solution:
        return self.controller.current()

    def _solve(self, tops: Tops, cut: TruncationSettings, backend: Backend) -> Solution:
        """By the cheapest method. One that has handed over is not asked again."""
        fixed, known = self.controller.fixed, self._methods.get((cut, backend))
        methods = [
            known if known and type(known) is kind else kind(self._solved, cut, backend, fixed)
            for kind in self._kinds
        ]

        def run(method: StationaryMethod) -> Solution:
            higher, is_first = tops, not self._methods
            try:
                if is_first and backend.bounded_range and not fixed:
                    with contextlib.suppress(MarkovSpecError):
                        higher = method.forecast(tops, self.precision.tol / 16)
                try:
                    solution = method.solve(higher)
                except RangeError:
                    if method.widens or len(self._kinds) == 1:
                        raise
                    raise Unsuitable("floats run out of range") from None
            except Unsuitable:
                self._kinds = [
                    kind for kind in self._kinds if kind is not type(method)
                ] or self._kinds
                raise
            # Two depths are compared, so they must not differ in their methods.
            self._kinds = self._kinds[self._kinds.index(type(method)) :]
            self._methods = dict(list(self._methods.items())[-2:]) | {(cut, backend): method}
            return solution

        try:
            return first_success(ranked(methods, "The stationary distribution"), run)
        except Unsuitable as reason:
            raise ModelError(
                f'method "{self.asked}" does not fit this model: {str(reason).rstrip(".")}.'
            ) from None

    @functools.cached_property
    def with_whole_batches(self) -> Equilibrium:
        """The same, but solved with each batch as one jump, so that where it ends is covered."""
        if self._solved is self.generator:
            return self
        whole = Equilibrium(self.generator, self.verdict, self.precision, whole_batches=True)
        whole.prepare([])
        return whole

    def listed(self, negligible: float, most: float = math.inf) -> tuple[Array, Array, Array]:
        """States with their times and clock firings: all but a negligible mass, or about `most`."""
        states, time, fired = self.solution.listed(negligible, most)
        own = ~states[:, len(self.instance.names) :].any(axis=1)
        return states[own, : len(self.instance.names)], time[own], fired[own]

    def covering(self, negligible: Number) -> Tops:
        """Tops beyond which there is probably less than a `negligible` mass."""
        tops, backend = {}, self.precision.backend
        with backend.context():
            states, time, _ = self.listed(1e-11)
            for place in self.generator.open:
                value, low = states[:, place], self.instance.low[place]
                masses = backend.sum_by(value - low, time, value.max() - low + 1)
                near, far = (np.count_nonzero(np.cumsum(masses[::-1]) > x) for x in (1e-7, 1e-10))
                decades = max(-backend.log2(negligible) * math.log10(2) - 10, 0)
                least = max(self.generator.caps[place], self.generator.recurrent_state()[place])
                tops[place] = int(max(low + far + (far - near + 1) * decades / 3, least))
        return tops

    def structure(self) -> str:
        same = self._solved is self.generator
        return self.generator.structure(self.solution.chain if same else self.generator.window)

    def _question(self, quantity: Quantity) -> Question[Solution]:
        return lambda solution: solution.estimate(quantity, self.precision.tol / 2)

    def prepare(self, measures: list[Quantity]) -> None:
        """Find the truncation level for the total probability. Where a solve is costly, each step
        aims at the level that the model's `measures` will probably need."""
        tol = self.precision.tol / SHARE / MASS_STRICTER

        def question(solution: Solution) -> Answer:
            answer = solution.estimate(MASS, tol)
            if solution.chain is None or sum(x.error for x in answer.tails.values()) <= tol / 4:
                return answer
            tails = dict(answer.tails)
            for measure in measures:
                with contextlib.suppress(MarkovSpecError):
                    own = solution.estimate(measure, tol)
                    for place, tail in own.tails.items():
                        error = own.relative(tail.error, self.precision) / MASS_STRICTER
                        if tails[place].error < error < 1e4 * answer.tails[place].error:
                            tails[place] = replace(tails[place], error=error)
            return replace(answer, tails=tails)

        if self.precision.backend.eps:
            for quantity in (MASS, *measures):
                self.controller.consult_pilot(self._question(quantity), tol)
            self.controller.settle(question, MASS.label, MASS_STRICTER)
        else:
            self.mean(MASS)

    def mean(self, quantity: Quantity) -> Number:
        """The mean, in the numbers in use."""
        means = [self._mean_of_part(part) for part in quantity.parts(self.instance)]
        with self.precision.backend.context():
            return sum(means, self.precision.backend.zero)

    def _mean_of_part(self, quantity: Quantity) -> Number:
        if not self.precision.backend.eps:
            if self.solution.extent.approximate:
                raise LimitError(
                    "A family of rules is too long for an exact answer.\nPass digits=50 instead."
                )
            return self.precision.run(lambda: self.solution.estimate(quantity, 0).value)
        if self.generator.tail and (reason := infinite_mean(self.generator.tail, quantity.expr)):
            raise AccuracyError(f"{quantity.label} is infinite: {reason}.")
        return self.controller.ask(self._question(quantity), quantity.label)

    def _look_ahead(self, solution: Solution) -> Tops:
        """Tops beyond any higher level at which the chain drifts upward, where mass may gather."""
        tail, every = self.generator.tail, list(solution.extent.tops)
        if self._probed or not every:
            return {}
        if tail is not None and (
            level := last_drift_reversal(
                tail, (solution.extent.tops[tail.position] - tail.first_value(0)) // tail.period + 1
            )
        ):
            if level > limits.levels:
                raise LimitError(
                    f"The chain still drifts upward at {tail.name}={tail.first_value(level)}, so "
                    f"probability may gather there, above the limit levels = {limits.levels:.3g}."
                )
            return {tail.position: tail.first_value(level + level // 4 + 8)}
        if tail is None:
            for places in [[place] for place in every] + [every] * (len(every) > 1):
                if value := last_rise(self.generator, self.listed(0)[0], places):
                    return dict.fromkeys(places, 8 * value)
        self._probed = True
        return {}
