"""`first_passage`: whether and when a set of states is reached.

The target is made absorbing, and so are any taboo states. The probability of absorption in the
target and all moments of the passage time T then come from one elimination, and the distribution of
T from the transient solvers.

An infinite model is solved on a *window* of states up to a truncation level, and a path that leaves
it is lost. The loss bounds the error of a probability. For a moment it is weighted by the time that
a lost path may still take, and two windows must agree. Some answers do not need a window at all:

- A recurrent model that can reach the target, and has no way to fail, gets there for sure.
- If an unstable model's target lies at low levels only, it is called *remote* here. The mean of T
  is then infinite, and the loss never becomes small, since most lost paths do not come back.
- If all high levels are alike and paths often get there, the probability and the moments come from
  the matrix G (`passages/by_g_matrix.py`), at a cost that does not depend on the load.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import gmpy2
import numpy as np

from markovspec._pickling import reproducible
from markovspec.analyses.paths.beyond_window import GENTLE, holds_from, loss_weight
from markovspec.analyses.paths.paths import CUT_OFF, DONE, OUTSIDE
from markovspec.analyses.paths.stopped_chain import StoppedChain
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.results.distribution import for_all, for_each, read_probability
from markovspec.analyses.results.quantities import read_reward
from markovspec.analyses.results.random_time import RandomTime, Times
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import SAFETY
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, Real, Values, tree
from markovspec.language.model import Model
from markovspec.support.display import Rows, spell
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Number

from .passages.choice import BY_G, Moment, WithoutWindow
from .report import Report
from .start import Start, compile_from

Truncation = AbsorbingTruncation[StoppedChain]
RAREST_IN_FLOATS = 1e-250  # a success that is rarer is conditioned on in wider numbers
WIDER_DIGITS = 12  # of those: their exponents have no limit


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
    """The time T until a condition first holds. The model need not be stable.

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Values of parameters, in place of their defaults.
    to : str or sympy expression
        The target, a condition on the state. T is 0 if it holds at the start.
    start : mapping, list of (probability, state), or stationary result, optional
        The state or the distribution at time 0; by default the model's own start.
    avoid : str or sympy expression, optional
        A taboo. T is infinite on the paths on which it holds sooner than `to`.
    digits : int, optional
        The number of correct digits. By default the work is in floats, with ten.
    tol : float, optional
        The relative error that is allowed.

    Returns
    -------
    FirstPassage
        With `probability`, `mean`, `moment`, `cdf`, `sf`, `quantile` and `accumulated`.

    Raises
    ------
    ModelError
        If a condition, the model or the start is faulty.
    AccuracyError, LimitError
        If the accuracy is out of reach.

    Examples
    --------
    The busy period of an M/M/1 queue:

    >>> import markovspec as ms
    >>> queue = {"c": 1, "lambda": 1, "mu": 3}
    >>> busy = ms.first_passage(ms.example("mmc"), queue, to="n == 0", start={"n": 1})
    >>> round(busy.mean(), 9)  # 1 / (mu - lambda)
    0.5
    """
    precision = Precision(digits, tol)
    generator = compile_from(model, values, start, precision)
    target = generator.instance.read(to, "to", condition=True)
    taboo = tree.FALSE if avoid is None else generator.instance.read(avoid, "avoid", condition=True)
    return FirstPassage(generator, precision, target, taboo)


class FirstPassage(RandomTime):
    """A passage time T. With `conditional=True`, an answer is about the paths that succeed."""

    def __init__(
        self, generator: BlockGenerator, precision: Precision, to: Expr, avoid: Expr
    ) -> None:
        self._generator = generator
        self._instance = generator.instance
        self._precision = precision
        self._to = to
        self._avoid = avoid
        self._label = f'the passage to "{to}"'
        # Its clocks have only the right mean times, which is enough for probabilities and means.
        self._controller = self._truncation(true_law=False)
        self._controller.current()  # a fault of the model shows at once
        self._without_window = WithoutWindow(self._controller, to, avoid)

    def _truncation(self, true_law: bool) -> Truncation:
        truncation = AbsorbingTruncation(
            self._generator,
            self._precision,
            functools.partial(StoppedChain, to=self._to, avoid=self._avoid),
            true_law,
            in_steps=lambda _: True,
        )
        truncation.cover(self._to, self._avoid)
        return truncation

    @functools.cached_property
    def _true_law(self) -> Truncation:
        """Chains whose clocks have their whole laws, and whose batches come at once."""
        if self._instance.clocks or self._instance.has_batches:
            return self._truncation(true_law=True)
        return self._controller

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
        # The window reaches past the last break point of the target.
        above = tail.states([self._controller.size // tail.period + 1])
        return holds_from(Expr("not", self._to), self._instance, tail.position, above)

    def _answer(
        self, chain: StoppedChain, truncation: Truncation, order: int, careful: bool = False
    ) -> Answer:
        """The mean of T**order over the paths that succeed; of order 0, their probability.

        If `careful`, it is not left to a comparison of two windows to show the error.
        """
        value, units = chain.accurate_moment(order, self._precision.tol)
        is_remote = chain.escapes and self._is_remote
        if chain.escapes and (order or is_remote) and not truncation.is_past_the_turn(chain.window):
            return Answer(value, outside=1, size=1, reach=2 * truncation.turn)

        per_path = value / chain.ends[DONE] if chain.ends[DONE] else 1
        outside = 0 if is_remote else chain.ends[OUTSIDE] * per_path
        if order and chain.ends[OUTSIDE] and (careful or not chain.beyond.continues_trend):
            outside = self._moment_of_lost_paths(chain, order, per_path, is_remote)
        cut_off = chain.ends[CUT_OFF]
        if order and cut_off:  # a long jump may lead to where the passage takes longest
            if chain.window.misses_states:
                return Answer(value, cut_off=1, size=1)
            cut_off = cut_off * SAFETY * (order + 1) * chain.longest(order)
        steepness = order * chain.beyond.slowing if order and chain.escapes else 0
        return Answer(
            value,
            outside=outside,
            cut_off=cut_off,
            units=units,
            compare=chain.escapes,
            power=order,
            mass_falls=chain.beyond.is_in_far_tail(steepness, chain.ends[OUTSIDE]),
        )

    def _moment_of_lost_paths(
        self, chain: StoppedChain, order: int, per_path: Number, is_remote: bool
    ) -> Number:
        """What the lost paths may add to a moment: that from the edge of the window, with the
        delay that the rates beyond it can cause. `per_path` is the moment given success."""
        lost = chain.ends[OUTSIDE]
        remaining = per_path
        if is_remote:  # only those count that come back
            lost = lost * chain.chances[chain.at_edge].max(initial=0)
        if not chain.occupation.is_iterated:  # or else the backward equations would be costly
            remaining = max(remaining, chain.longest(order, among=chain.at_edge))
        remaining = remaining * chain.beyond.delay(order)
        steepness = order * chain.beyond.slowing
        if steepness > GENTLE:
            remaining = max(remaining, per_path * loss_weight(steepness, self._precision.tol))
        return lost * remaining

    def _moment(self, order: int, true_law: bool, label: str) -> Moment:
        """The mean of T**order over the paths that succeed, from G or else from windows."""
        if moment := self._without_window.moment(order, true_law, label):
            return moment
        truncation = self._true_law if true_law else self._controller
        value = truncation.ask(lambda chain: self._answer(chain, truncation, order), label)
        return Moment(value, truncation.current().fails)

    def _is_sure(self) -> bool:
        """Does the structure alone show that the target is reached with probability 1?"""
        chain = self._controller.current()
        if chain.fails or not chain.escapes:
            return not chain.fails
        verdict = self._controller.ergodicity
        return bool(verdict.stable or verdict.critical) and bool(chain.used[DONE])

    @functools.cached_property
    def _probability(self) -> Number:
        if self._is_sure():
            return 1
        return min(self._moment(0, true_law=False, label=self._label).value, 1)

    @property
    def probability(self) -> Number:
        """The probability that `to` is reached, before `avoid`."""
        return self._precision.export(self._probability)

    @functools.cached_property
    def _wider(self) -> FirstPassage | None:
        """The passage in wider numbers, if success is too rare to condition on in floats."""
        if self._precision.digits or self._probability > RAREST_IN_FLOATS:
            return None
        can_succeed = self._controller.current().used[DONE]
        return self._finer(Precision(WIDER_DIGITS)) if can_succeed else None

    def _given_success(self, value: Number, conditional: bool) -> Number:
        """A mean over the paths that succeed, divided by their probability if `conditional`."""
        if not conditional:
            return value
        never = f'"{self._to}" is never reached, so there is nothing to condition on'
        self._precision.check_divisor(self._probability, never)
        with self._precision.backend.context():
            return value / self._probability

    def _is_infinite(self, order: int, conditional: bool) -> bool:
        """Does the structure alone show that the mean of T**order is infinite?"""
        chain = self._controller.current()
        is_remote = chain.escapes and self._is_remote
        if chain.stalls or (is_remote and self._controller.ergodicity.critical):
            return True
        if not conditional and (chain.fails or is_remote):
            return True
        # Given a success that is not sure, a long time may be rare enough to have all moments.
        return chain.lacks_moment(order) and (not conditional or self._is_sure())

    def moment(self, k: int, *, conditional: bool = False) -> Number:
        """The mean of T**k.

        Parameters
        ----------
        k : int
            The order, from 0 on.
        conditional : bool
            Keep to the paths that reach the target.

        Returns
        -------
        float or mpmath.mpf
            It is infinite if the target may be missed, unless `conditional` is set.
        """
        order = whole_number(k, "k")
        require("digits", order, "The order of the moment")
        if conditional and self._wider:
            return float(self._wider.moment(k, conditional=True))
        if order == 0:
            return self._precision.export(1)
        if self._is_infinite(order, conditional):
            return self._precision.export(math.inf)
        # Given success, even the mean depends on how a clock's length and its outcome go together.
        means_suffice = order == 1 and (not conditional or self._is_sure())
        needs_laws = bool(self._instance.clocks) and not means_suffice
        value, fails = self._moment(order, needs_laws, f"a moment of {self._label}")
        if not conditional and fails:  # which only a larger window has shown
            return self._precision.export(math.inf)
        return self._precision.export(self._given_success(value, conditional))

    def mean(self, *, conditional: bool = False) -> Number:
        """The mean of T. It is infinite if the target may be missed, unless `conditional`."""
        return self.moment(1, conditional=conditional)

    def accumulated(self, expr: Formula, *, conditional: bool = False) -> Number:
        """The mean of the integral of an expression, from 0 up to the passage.

        Parameters
        ----------
        expr : str or sympy expression
            An expression in the state, or a measure. With "throughput(RULE)", the firings of a rule
            are counted, including one that ends the passage.
        conditional : bool
            Keep to the paths that reach the target.

        Raises
        ------
        ModelError
            If the mean of the passage time is infinite.
        """
        quantity = read_reward(self._instance, expr)
        if conditional and self._wider:
            return float(self._wider.accumulated(expr, conditional=True))
        if self.mean(conditional=conditional) == math.inf:
            raise ModelError(
                f"{self._label} may take for ever, or has an infinite mean.\n"
                "Pass conditional=True for the paths that get there, or widen the target."
            )
        by_g = self._without_window.reward(quantity)
        if by_g is not None:
            return self._precision.export(by_g)
        truncation = self._true_law

        def question(chain: StoppedChain) -> Answer:
            reward = chain.rewards(quantity)
            if conditional:
                terms = chain.successful(quantity, reward.inside)
            else:
                terms = chain.times() * reward.inside
            size = np.abs(terms).sum()
            # A lost path earns at most the largest reward, for the time that it still takes.
            timing = self._answer(chain, truncation, 1, careful=reward.grows_beyond)
            charge = SAFETY * reward.largest
            if reward.steepness > GENTLE and timing.value:
                mean_reward = size / timing.value
                weight = loss_weight(reward.steepness, self._precision.tol)
                charge = max(charge, mean_reward * weight)
            return Answer(
                terms.sum(),
                outside=charge * timing.outside,
                cut_off=reward.largest * timing.cut_off,
                units=timing.units,
                size=size,
                compare=timing.compare,
                reach=timing.reach,
                mass_falls=chain.beyond.is_in_far_tail(reward.steepness, chain.ends[OUTSIDE]),
            )

        total = truncation.ask(question, quantity.label)
        return self._precision.export(self._given_success(total, conditional))

    def cdf(self, t: Times, *, conditional: bool = False) -> Number:
        """P(T <= t), for a time or a sequence of times; if `conditional`, given success."""

        def at(times: list[Number]) -> list[Number]:
            if conditional and self._wider:
                return list(map(float, self._wider.cdf(times, conditional=True)))
            values = (self._given_success(p, conditional) for p in self._at_times(times, "le"))
            return [self._precision.export(min(value, 1)) for value in values]

        return for_all(at, t)

    def quantile(self, q: Number, *, conditional: bool = False) -> Number:
        """The least t with P(T <= t) >= q, for a number or a sequence.

        Raises
        ------
        ModelError
            If q is not below the probability of success, or with `conditional` not below 1.
        """

        def at(level: Number) -> Number:
            return self._precision.export(self._quantile(read_probability(level), conditional))

        return for_each(at, q)

    def _quantile(self, q: Number, conditional: bool) -> Number:
        if conditional and self._wider:
            return self._wider._quantile(q, conditional)
        with self._precision.backend.context():
            self._given_success(1, conditional)  # raises if there is no success to condition on
            level = q * gmpy2.mpq(self._probability if conditional else 1)
            if self._below(0) >= level:
                return 0
            if level >= self._probability:
                raise ModelError(
                    f'the quantile {spell(float(q))} is never reached: "{self._to}" is reached '
                    f"with probability {spell(float(self._probability))}, and at no fixed time for "
                    "sure."
                )
            chain = self._true_law.current()
            has_mean = chain.ends[DONE] and not chain.escapes
            guess = chain.moment(1).value / chain.ends[DONE] if has_mean else 1
        return self._time_of(level, guess)

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far."""
        truncation = self._controller
        residual = truncation.ask(lambda chain: Answer(abs(chain.ends.sum() - 1)), self._label)
        chain = truncation.current()
        report = truncation.report(chain.window, chain.occupation.method, residual)
        with_laws = vars(self).get("_true_law", truncation)  # if it has been needed
        errors_by_g = self._without_window.errors
        error = float(max(report.error, with_laws.error, *errors_by_g))
        return replace(report, error=error, method=BY_G if errors_by_g else report.method)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        digits = self._precision.digits
        rows = [
            ("probability", spell(self.probability, digits)),
            ("mean time", spell(self.mean(), digits)),
        ]
        if 0 < self._probability < 1:
            rows.append(("mean time if reached", spell(self.mean(conditional=True), digits)))
        return (f"passage to {self._to}", ""), rows, self.report.summary()


def stopped_chain(passage: FirstPassage) -> StoppedChain:
    """The truncated chain behind the answers given so far, for `verify`."""
    truncation = passage._controller
    if passage._without_window.errors:  # the check is then by a window that is large enough
        order = int(passage.mean() < math.inf)
        truncation.ask(lambda chain: passage._answer(chain, truncation, order), passage._label)
    return truncation.current()


def passage_generator(passage: FirstPassage) -> BlockGenerator:
    return passage._generator
