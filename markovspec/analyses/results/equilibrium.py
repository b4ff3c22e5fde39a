"""Stationary means of one model, each to a given accuracy, by the method that suits the model.

This joins three things. The *methods* solve the chain at one truncation: matrix-analytic if all
high levels are alike, by a level recursion for a level-dependent QBD, by iteration if the levels
have thousands of phases, and by plain truncation otherwise.
The cheapest that accepts the model is used. The *controller* raises the truncation
levels (the *tops*) until a mean has its accuracy. And the drift is examined above those levels,
since probability may gather beyond a deep valley that no truncated chain would show.

Nothing is solved until a mean is asked for, and a later mean reuses the chain, or enlarges it.
"""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import replace

import numpy as np

from markovspec.analyses.methods.generalized_truncation import GeneralizedTruncation
from markovspec.analyses.methods.many_phases import ManyPhases
from markovspec.analyses.methods.matrix_analytic import MatrixAnalytic
from markovspec.analyses.methods.one_as_level import OneAsLevel
from markovspec.analyses.methods.plain_truncation import PlainTruncation, SparseElimination
from markovspec.analyses.methods.stationary_method import StationaryMethod
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import SHARE, Controller, Question
from markovspec.analyses.truncation.divergence import require_convergence
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.driver import in_single_steps
from markovspec.ergodicity.drift.drift_reversal import last_drift_reversal
from markovspec.ergodicity.drift.faces import last_rise
from markovspec.ergodicity.drift.heavy_tails import infinite_mean
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import AccuracyError, LimitError, MarkovSpecError, ModelError, RangeError
from markovspec.solvers.method import Unsuitable, first_success, ranked
from markovspec.support.limits import limits
from markovspec.support.precision import Precision
from markovspec_backends import Array, Backend, Number

from .quantities import MASS, Quantity
from .solution import Listing, Solution

TRUNCATING: list[type[StationaryMethod]] = [GeneralizedTruncation, PlainTruncation]
AUTOMATIC: list[type[StationaryMethod]] = [
    MatrixAnalytic,
    ManyPhases,
    GeneralizedTruncation,
    OneAsLevel,
]
BY_NAME: list[type[StationaryMethod]] = [MatrixAnalytic, *TRUNCATING, SparseElimination]
METHODS = {method.name: method for method in BY_NAME}
MASS_STRICTER = 4  # the error of the total probability enters that of every mean
USUAL_OVERSHOOT = 2  # a predicted truncation leaves an error that is at least so much too small
FARTHEST_AIM = 1e4  # a measure with more times the error of the mass must wait until it is asked


class Equilibrium:
    """The long run of the chain of `generator`, of which `verdict` does not say it is unstable.

    `method` is "auto" or a key of `METHODS`. `levels` fixes the truncation; then errors are
    reported, and not removed. Geometric batches are taken one customer at a time, which is
    cheaper, unless `whole_batches` is set or the user has chosen the method or the levels.
    `drifts_like` is a simpler generator with the same levels and the same drift, if one is known.
    """

    def __init__(
        self,
        generator: BlockGenerator,
        verdict: Verdict,
        precision: Precision,
        method: str = "auto",
        levels: int | None = None,
        whole_batches: bool = False,
        drifts_like: BlockGenerator | None = None,
    ) -> None:
        self.generator = generator
        self._drifts_like = drifts_like or generator
        self.instance = generator.instance
        self.verdict = verdict
        self.precision = precision
        self._asked_method = method
        is_automatic = method == "auto" and levels is None and not whole_batches
        self._solved_generator = in_single_steps(generator) if is_automatic else generator
        self.controller = Controller(
            self._solved_generator,
            precision,
            self._solve,
            lambda: verdict,
            stride=4 if generator.tail else 2,  # a solve is cheap if the levels repeat
            look_ahead=self._look_ahead,
        )
        self._set_first_tops(levels)
        self._kinds = AUTOMATIC if levels is None else TRUNCATING  # that may still be tried
        if method != "auto":
            self._kinds = [METHODS[method]]
        self._methods: dict[tuple[TruncationSettings, Backend], StationaryMethod] = {}
        self._findings: dict[Backend, dict[str, Array]] = {}
        self._has_looked_ahead = False
        if generator.tail and generator.tail.far_breakpoints and levels is None:
            self._past_last_rise(self.controller.tops)  # a rise that far out is refused at once

    def _set_first_tops(self, levels: int | None) -> None:
        """The first chain must hold the start, and a recurrent state."""
        controller, instance = self.controller, self.instance
        if levels is not None:
            controller.tops = {place: instance.low[place] + levels for place in self.generator.open}
            controller.fixed = True
        for place, top in controller.tops.items():
            needed = max(int(self.generator.recurrent_state()[place]), instance.start[place])
            if needed > top and controller.fixed:
                raise ModelError(
                    f"levels={levels} ends below the states that matter.\nPass more levels."
                )
            if needed > top:
                controller.tops[place] = 2 * needed - instance.low[place]

    @property
    def error(self) -> Number:
        """The largest estimated relative error of the means so far."""
        twin = vars(self).get("with_whole_batches", self)  # if it has been made
        return max(self.controller.error, twin.controller.error)

    @property
    def solution(self) -> Solution:
        """The distribution at the present truncation."""
        return self.controller.current()

    def _solve(self, tops: Tops, cut: TruncationSettings, backend: Backend) -> Solution:
        """The solution by the cheapest method that does not hand over to the next."""
        known = self._methods.get((cut, backend))  # it keeps what does not depend on the tops
        methods = [
            known
            if known is not None and type(known) is kind
            else kind(self._solved_generator, cut, backend, self.controller.fixed)
            for kind in self._kinds
        ]
        try:
            by_cost = ranked(methods, "The stationary distribution")
            return first_success(by_cost, lambda method: self._solve_by(method, tops))
        except Unsuitable as reason:
            raise ModelError(
                f'method "{self._asked_method}" does not fit this model: {str(reason).rstrip(".")}.'
            ) from None

    def _solve_by(self, method: StationaryMethod, tops: Tops) -> Solution:
        """Raises `Unsuitable` if the method hands over, and then it is not asked again."""
        is_first_solve = not self._methods
        method.findings = self._findings.setdefault(method.backend, {})
        try:
            if is_first_solve and method.backend.bounded_range and not method.fixed:
                with contextlib.suppress(MarkovSpecError):
                    tops = method.forecast(tops, self.precision.tol / SHARE / MASS_STRICTER)
            try:
                solution = method.solve(tops)
            except RangeError:
                if method.widens or len(self._kinds) == 1:
                    raise
                raise Unsuitable("floats run out of range") from None
        except Unsuitable:
            self._kinds = [kind for kind in self._kinds if kind is not type(method)] or self._kinds
            raise
        # Two settings for batches and stages are compared, so their methods must not differ.
        self._kinds = self._kinds[self._kinds.index(type(method)) :]
        recent = dict(list(self._methods.items())[-2:])
        self._methods = recent | {(method.cut, method.backend): method}
        return solution

    @functools.cached_property
    def with_whole_batches(self) -> Equilibrium:
        """The same, but solved with each batch as one jump, so that where it ends is covered."""
        if self._solved_generator is self.generator:
            return self
        whole = Equilibrium(self.generator, self.verdict, self.precision, whole_batches=True)
        whole.prepare([])
        return whole

    def listed(self, negligible: float, most: float = math.inf) -> Listing:
        """States with their times and clock firings: all but a negligible mass, or about `most`.

        States in the middle of a batch, which have a further variable set, are left out.
        """
        states, time, fired = self.solution.listed(negligible, most)
        variables = len(self.instance.names)
        kept = ~states[:, variables:].any(axis=1)
        return Listing(states[kept, :variables], time[kept], fired[kept])

    def covering(self, negligible: Number) -> Tops:
        """Tops beyond which there is probably less than a `negligible` mass.

        The levels that the tail takes to fall from 1e-7 to 1e-10 are extrapolated geometrically.
        """
        backend, generator = self.precision.backend, self.generator
        tops = {}
        with backend.context():
            states, time, _ = self.listed(1e-11)
            decades_to_go = max(-backend.log2(negligible) * math.log10(2) - 10, 0)
            for place in generator.open:
                low = self.instance.low[place]
                height = states[:, place] - low
                tail_masses = np.cumsum(backend.sum_by(height, time, height.max() + 1)[::-1])
                near = np.count_nonzero(tail_masses > 1e-7)
                far = np.count_nonzero(tail_masses > 1e-10)
                levels_per_decade = (far - near + 1) / 3
                least = max(generator.caps[place], generator.recurrent_state()[place])
                tops[place] = int(max(low + far + levels_per_decade * decades_to_go, least))
        return tops

    def structure(self) -> str:
        """The name of the block structure of the model as it was declared, such as "LDQBD"."""
        is_as_declared = self._solved_generator is self.generator
        chain = self.solution.chain if is_as_declared else self.generator.window
        if chain is None and self.generator.tail is None:
            chain = self.generator.window
        return self.generator.structure(chain)

    def _question(self, quantity: Quantity) -> Question[Solution]:
        return lambda solution: solution.estimate(quantity, self.precision.tol / 2)

    def prepare(self, measures: list[Quantity]) -> None:
        """Find the truncation for the total probability, with an eye on the model's `measures`."""
        if not self.precision.backend.eps:
            self.mean(MASS)
            return
        tol = self.precision.tol / SHARE / MASS_STRICTER
        for quantity in (MASS, *measures):
            self.controller.consult_pilot(self._question(quantity), tol)
        question = functools.partial(self._mass_for_measures, measures, tol)
        self.controller.settle(question, MASS.label, MASS_STRICTER)

    def _mass_for_measures(
        self, measures: list[Quantity], tol: Number, solution: Solution
    ) -> Answer:
        """The total probability. If a dear solve must be repeated anyway, its errors are raised
        to those of the `measures`, so that the next solve will probably serve them too."""
        answer = solution.estimate(MASS, tol)
        is_cheap = solution.chain is None and not solution.boundaries
        mass_error = sum(tail.error for tail in answer.tails.values())
        if is_cheap or mass_error <= tol / 4:
            return answer
        tails = dict(answer.tails)
        for measure in measures:
            with contextlib.suppress(MarkovSpecError):
                for place, error in self._aims(solution, measure, tol, mass_error).items():
                    if tails[place].error < error < FARTHEST_AIM * answer.tails[place].error:
                        tails[place] = replace(tails[place], error=error)
        return replace(answer, tails=tails)

    def _aims(
        self, solution: Solution, measure: Quantity, tol: Number, mass_error: Number
    ) -> dict[int, Number]:
        """For each variable, a measure's relative error on the scale of that of the mass."""
        mean = solution.estimate(measure, tol)
        errors = {place: tail.error for place, tail in mean.tails.items()}
        if mean.distortion is not None and mass_error < 1:
            rough = FARTHEST_AIM * mass_error * mean.scale
            for place, distorted in mean.distortion(rough).items():
                errors[place] = max(errors[place], distorted.error / USUAL_OVERSHOOT)
        return {p: mean.relative(e, self.precision) / MASS_STRICTER for p, e in errors.items()}

    def mean(self, quantity: Quantity) -> Number:
        """The mean, in the numbers in use. Raises `AccuracyError` if it is infinite."""
        tail = self.generator.tail
        reason = infinite_mean(tail, quantity.expr) if tail else ""
        if reason:
            raise AccuracyError(f"{quantity.label} is infinite: {reason}.")
        require_convergence(self.generator, quantity.expr, quantity.label)
        means = [self._mean_of_part(part) for part in quantity.parts(self.instance)]
        with self.precision.backend.context():
            return sum(means, self.precision.backend.zero)

    def _mean_of_part(self, quantity: Quantity) -> Number:
        if self.precision.backend.eps:
            return self.controller.ask(self._question(quantity), quantity.label)
        if self.solution.extent.approximate:
            raise LimitError(
                "A family of rules is too long for an exact answer.\nPass digits=50 instead."
            )
        return self.precision.run(lambda: self.solution.estimate(quantity, 0).value)

    def _look_ahead(self, solution: Solution) -> Tops:
        """Tops beyond any higher level at which the chain drifts upward, where mass may gather."""
        if self._has_looked_ahead or not solution.extent.tops:
            return {}
        higher = self._past_last_rise(solution.extent.tops)
        self._has_looked_ahead = not higher
        return higher

    def _past_last_rise(self, tops: Tops) -> Tops:
        tail = self._drifts_like.tail
        if tail is None:  # each variable is tried alone, and then all together
            groups = [[place] for place in tops] + ([list(tops)] if len(tops) > 1 else [])
            states = self.listed(0).states
            for places in groups:
                value = last_rise(self.generator, states, places)
                if value:
                    return dict.fromkeys(places, 8 * value)  # the next value tried, where it falls
            return {}
        top_level = (tops[tail.position] - tail.first_value(0)) // tail.period
        level = last_drift_reversal(tail, top_level + 1)
        if level > limits.levels:
            raise LimitError(
                f"The chain still drifts upward at {tail.name}={tail.first_value(level)}, so "
                f"probability may gather there, above the limit levels = {limits.levels:.3g}."
            )
        return {tail.position: tail.first_value(level + level // 4 + 8)} if level else {}
