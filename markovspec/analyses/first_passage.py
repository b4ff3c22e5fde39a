"""`first_passage`: whether and when a set of states is reached."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import gmpy2
import numpy as np

from markovspec._pickling import reproducible
from markovspec.analyses.paths.model_paths import StoppedChain
from markovspec.analyses.paths.paths import DONE
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.results.distribution import for_each, read_probability
from markovspec.analyses.results.quantities import read_reward
from markovspec.analyses.results.random_time import RandomTime
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import SAFETY
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, Real, Values, tree
from markovspec.language.model import Model
from markovspec.support.display import Rows, spell
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Number

from .report import Report
from .start import Start, compile_from


@reproducible
def first_passage(
    model: Model,
    values: Values = None,
    *,
    to: Formula,
    start: Start = None,
    avoid: Formula | None = None,
    digits: int | None = None,
    tol: Real | None = None,
) -> FirstPassage:
    """The time T until `to` first holds, from `start` or else from the model's own start.

    T is 0 if `to` holds at the start. It is infinite if `avoid` holds sooner, or `to` never does.
    `start` is a state, a list of (probability, state), or a stationary result.
    """
    precision = Precision(digits, tol)
    generator = compile_from(model, values, start, precision)
    target = generator.instance.read(to, "to", condition=True)
    taboo = tree.FALSE if avoid is None else generator.instance.read(avoid, "avoid", condition=True)
    return FirstPassage(generator, precision, target, taboo)


class FirstPassage(RandomTime):
    """With `conditional=True`, an answer is about the paths that do reach the target."""

    def __init__(
        self, generator: BlockGenerator, precision: Precision, to: Expr, avoid: Expr
    ) -> None:
        self._generator, self._precision, self._to, self._avoid = generator, precision, to, avoid
        self._instance, self._label = generator.instance, f'the passage to "{to}"'
        self._controller = self._truncation(true_law=False)
        self._controller.current()

    def _truncation(self, true_law: bool) -> AbsorbingTruncation[StoppedChain]:
        controller = AbsorbingTruncation(
            self._generator,
            self._precision,
            lambda w: StoppedChain(w, self._to, self._avoid),
            true_law,
            lambda _: True,
        )
        controller.cover(self._to, self._avoid)
        return controller

    @functools.cached_property
    def _true_law(self) -> AbsorbingTruncation[StoppedChain]:
        """Chains whose stages have the right times, and not only the right means."""
        same = not self._instance.clocks and not self._instance.has_batches
        return self._controller if same else self._truncation(true_law=True)

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._true_law)

    def _finer(self, precision: Precision) -> FirstPassage:
        return FirstPassage(self._generator, precision, self._to, self._avoid)

    @functools.cached_property
    def _is_remote(self) -> bool:
        """Is the target confined to low levels, from which an unstable chain may stay away?"""
        tail = self._generator.tail
        if tail is None or self._controller.ergodicity.stable is not False:
            return False
        far = tail.states(range(64 * tail.reference, 64 * tail.reference + 12))
        return not spread(self._to, columns_of(tail.instance, far), len(far)).any()

    def _answer(
        self, found: StoppedChain, controller: AbsorbingTruncation[StoppedChain], order: int
    ) -> Answer:
        """The moment over the paths that reach the target; of order 0, their probability."""
        done, _, outside, cut_off = found.ends
        value, size = found.moment(order)
        if (
            found.escapes
            and (order or self._is_remote)
            and found.window.size < 1.25 * controller.turn
        ):
            return Answer(value, 1, size=1, reach=2 * controller.turn)
        per_path = value / done if done else 1
        # What an unstable chain loses to the outside does not shrink, so two tops must agree.
        lost = outside * per_path * (not (found.escapes and self._is_remote))
        if order and cut_off:  # a long jump leads to where the passage takes longest
            if found.window.misses_states:
                return Answer(value, cut_off=1, size=1)
            cut_off = cut_off * SAFETY * (order + 1) * found.longest(order)
        units = found.units * (1 + order) * (float(size / abs(value)) if value else 1)
        return Answer(value, lost, cut_off, units, compare=found.escapes, power=order)

    def _is_sure(self) -> bool:
        found = self._controller.current()
        if found.fails or not found.escapes:
            return not found.fails
        verdict = self._controller.ergodicity
        return bool(verdict.stable or verdict.critical) and bool(found.used[found.window.done])

    @functools.cached_property
    def _probability(self) -> Number:
        if self._is_sure():
            return 1
        return min(
            self._controller.ask(
                lambda found: self._answer(found, self._controller, 0), self._label
            ),
            1,
        )

    @property
    def probability(self) -> Number:
        """The probability that `to` is reached, before `avoid`."""
        return self._precision.export(self._probability)

    @functools.cached_property
    def _wider(self) -> FirstPassage | None:
        """The passage in wider numbers, if success is too rare to condition on in floats."""
        found = self._controller.current()
        if (
            self._precision.digits
            or self._probability > 1e-250
            or not found.used[found.window.done]
        ):
            return None
        return self._finer(Precision(12))

    def _given_success(self, value: Number, conditional: bool) -> Number:
        if conditional:
            never = f'"{self._to}" is never reached, so there is nothing to condition on'
            self._precision.check_divisor(self._probability, never)
        with self._precision.backend.context():
            return value / self._probability if conditional else value

    def moment(self, k: int, *, conditional: bool = False) -> Number:
        """The mean of T**k. It is infinite unless the target is reached for sure."""
        order, export = whole_number(k, "k"), self._precision.export
        require("digits", order, "The order of the moment")
        if conditional and self._wider:
            return float(self._wider.moment(k, conditional=True))
        if order == 0:
            return export(1)
        sure, found = self._is_sure(), self._controller.current()
        if found.stalls:
            return export(math.inf)
        remote = found.escapes and self._is_remote
        if (not conditional and (found.fails or remote)) or (
            remote and self._controller.ergodicity.critical
        ):
            return export(math.inf)
        controller = (
            self._controller
            if not self._instance.clocks or (order == 1 and (sure or not conditional))
            else self._true_law
        )
        value = controller.ask(
            lambda found: self._answer(found, controller, order), f"a moment of {self._label}"
        )
        if not conditional and controller.current().fails:
            return export(math.inf)
        return export(self._given_success(value, conditional))

    def mean(self, *, conditional: bool = False) -> Number:
        return self.moment(1, conditional=conditional)

    def accumulated(self, expr: Formula, *, conditional: bool = False) -> Number:
        """The mean of the integral of `expr` up to the passage. With "throughput(RULE)", the mean
        number of firings of a rule, including one that ends the passage."""
        quantity, controller = read_reward(self._instance, expr), self._true_law
        if conditional and self._wider:
            return float(self._wider.accumulated(expr, conditional=True))
        if self.mean(conditional=conditional) == math.inf:
            raise ModelError(
                f"{self._label} may take for ever, or has an infinite mean.\n"
                "Pass conditional=True for the paths that get there, or widen the target."
            )

        def question(found: StoppedChain) -> Answer:
            rates, largest = found.rewards(quantity)
            terms = found.successful(quantity, rates) if conditional else found.times() * rates
            timing = self._answer(found, controller, 1)
            lost = SAFETY * largest * timing.outside, largest * timing.cut_off
            return Answer(
                terms.sum(), *lost, timing.units, np.abs(terms).sum(), timing.compare, timing.reach
            )

        controller.cover(quantity.expr)
        return self._precision.export(
            self._given_success(controller.ask(question, quantity.label), conditional)
        )

    def cdf(self, t: Any, *, conditional: bool = False) -> Number:
        """P(T <= t), for a time or a sequence of times."""

        def one(time: Number) -> Number:
            if conditional and self._wider:
                return float(self._wider.cdf(time, conditional=True))
            value = self._given_success(self._below(time), conditional)
            return self._precision.export(min(value, 1))

        return for_each(one, t)

    def quantile(self, q: Number, *, conditional: bool = False) -> Number:
        """The least t with P(T <= t) >= q."""
        return for_each(
            lambda one: self._precision.export(self._quantile(read_probability(one), conditional)),
            q,
        )

    def _quantile(self, q: Number, conditional: bool) -> Number:
        if conditional and self._wider:
            return self._wider._quantile(q, True)
        with self._precision.backend.context():
            self._given_success(1, conditional)
            level = q * gmpy2.mpq(self._probability if conditional else 1)
            if self._below(0) >= level:
                return 0
            if level >= self._probability:
                raise ModelError(
                    f'the quantile {spell(float(q))} is never reached: "{self._to}" is reached '
                    f"with probability {spell(float(self._probability))}, and at no fixed time for "
                    "sure."
                )
            found = self._true_law.current()
            guess = (
                found.moment(1)[0] / found.ends[DONE]
                if found.ends[DONE] and not found.escapes
                else 1
            )
        return self._time_of(level, guess)

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far."""
        residual = self._controller.ask(
            lambda found: Answer(abs(found.ends.sum() - 1)), self._label
        )
        report = self._controller.report(
            self._controller.current().window,
            self._controller.current().occupation.method,
            residual,
        )
        other = vars(self).get("_true_law", self._controller)
        return replace(report, error=max(report.error, float(other.error)))

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        digits, sure = self._precision.digits, self._probability == 1
        rows = [
            ("probability", spell(self.probability, digits)),
            ("mean time", spell(self.mean(), digits)),
        ]
        if self._probability and not sure:
            rows.append(("mean time if reached", spell(self.mean(conditional=True), digits)))
        return (f"passage to {self._to}", ""), rows, self.report.summary()


def stopped_chain(passage: FirstPassage) -> StoppedChain:
    """The truncated chain behind the answers given so far."""
    return passage._controller.current()


def passage_generator(passage: FirstPassage) -> BlockGenerator:
    return passage._generator
