"""`waiting_time`: how long a typical customer waits, how that ends, and after how many retrials.

This is the tagged-customer method. The stationary distribution gives the state in which a typical
customer begins to wait. From the model's own transitions and the queue discipline, an absorbing
chain is derived that follows this customer until it leaves. The time to absorption is the wait W.

An infinite model is truncated where its stationary mass is negligible, and each answer must agree
between two truncation levels. Every call also checks Little's law: the rate of those who join,
times their mean wait, must be the stationary mean number waiting.

Under random order with large levels, the first two moments come more quickly from one stationary
solve, of the model with a rarely tagged customer.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import gmpy2
import numpy as np

from markovspec._pickling import reproducible
from markovspec.analyses.methods.rare_tag_moments import Moments, moments_by_rare_tag
from markovspec.analyses.paths.customer_paths import CustomerPaths
from markovspec.analyses.paths.customer_truncation import CustomerTruncations
from markovspec.analyses.paths.paths import DONE, Sum
from markovspec.analyses.paths.pick_count import PickCount
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.results.averages import equilibrium_of
from markovspec.analyses.results.distribution import (
    Distribution,
    for_all,
    for_each,
    read_probability,
)
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.results.random_time import RandomTime, Share, Times
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import Controller
from markovspec.compiler.driver import compile_model
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.discipline import read_discipline
from markovspec.language.expressions import Formula, Real, Values
from markovspec.language.model import Model
from markovspec.solvers.method import Unsuitable
from markovspec.solvers.transient.evolution import Snapshot
from markovspec.support.display import Rows, spell
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Array, Number, lazy_import

from .report import Report
from .stationary import Stationary, solve_stationary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LITTLE = 20  # tolerances by which the two sides of Little's law may differ
LITTLE_CANCELLATION = 0.45  # a variance of this share of E[W^2] loses only about a bit
# A picture ends where this share of those who wait still do. It needs few points and few digits.
PLOTTED_TAIL = 0.02
PLOTTED_POINTS = 61
PLOTTED_TOLERANCE = 1e-3


@reproducible
def waiting_time(
    model: Model,
    values: Values = None,
    *,
    of: Formula,
    order: str | Mapping[str, str] = "random",
    arrivals: str | Iterable[str] | None = None,
    count: str | Iterable[str] | None = None,
    digits: int | None = None,
    tol: Real | None = None,
) -> WaitingTime:
    """The time that a typical customer spends in a waiting place, in the long run.

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Values of parameters, in place of their defaults.
    of : str or sympy expression
        The number of waiting customers: "n" for an orbit, "max(n - c, 0)" for the queue of an M/M/c
        system. A jump that raises it brings customers, behind the rest.
    order : {"random", "fifo", "lifo"} or mapping from rules to these
        Whom a jump that lowers `of` takes: any, the oldest or the newest. Rules that a mapping
        leaves out take at random. A rule with a clock for each customer takes the one whose clock
        has fired.
    arrivals : rule or list of rules, optional
        The customers are those whom these rules bring; a firing that does not raise `of` is then
        one customer who waits 0. By default they are all who join.
    count : rule or list of rules, optional
        Rules, such as retrials, for which `.count` tells how often they pick the customer.
    digits : int, optional
        The number of correct digits. By default the work is in floats, with ten.
    tol : float, optional
        The relative error that is allowed.

    Returns
    -------
    WaitingTime
        With `mean`, `moment`, `cdf`, `sf`, `quantile`, `probability`, `given` and `count`.

    Raises
    ------
    UnstableError
        If the model has no long run.
    ModelError
        If `of` does not count customers; or if each of them has a clock that is not exponential,
        and they are taken in a fixed order. `simulate` answers that.

    Examples
    --------
    >>> import markovspec as ms
    >>> queue = {"c": 1, "lambda": 1, "mu": 2}
    >>> line = {"of": "max(n - c, 0)", "order": "fifo", "arrivals": "arrive"}
    >>> wait = ms.waiting_time(ms.example("mmc"), queue, **line)
    >>> round(wait.sf(1), 6)  # rho exp(-(mu - lambda) t)
    0.18394
    """
    precision = Precision(digits, tol)
    generator = compile_model(model, values)
    discipline = read_discipline(generator.instance, of, order, arrivals, count)
    long_run = solve_stationary(generator, Precision(digits, tol))
    truncations = CustomerTruncations(equilibrium_of(long_run), discipline, precision)
    wait = WaitingTime(truncations, long_run)
    wait._check_little()
    return wait


class WaitingTime(RandomTime):
    """The wait W of a typical customer; with an `ending`, of one whose wait that rule ends."""

    def __init__(
        self, truncations: CustomerTruncations, long_run: Stationary, ending: str | None = None
    ) -> None:
        self._truncations = truncations
        self._discipline = truncations.discipline
        self._precision = truncations.precision
        self._instance = truncations.equilibrium.instance
        self._long_run = long_run
        self._ending = ending
        self._label = f'the wait in "{self._discipline.of}"'
        if ending:
            self._label += f' that "{ending}" ends'
        self._by_ending: dict[str, WaitingTime] = {}
        self._quick: Moments | None = None  # the first two moments, if a rare tag has given them
        self._little: Number = 0  # the relative gap between the two sides of Little's law

    @functools.cached_property
    def _controller(self) -> Controller[CustomerPaths]:
        return self._truncations.controller(self._ending)

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._controller)

    def _finer(self, precision: Precision) -> WaitingTime:
        return WaitingTime(self._truncations.at(precision), self._long_run, self._ending)

    def _scaled(self, paths: CustomerPaths, answer: Answer, order: int = 1) -> Answer:
        """An answer over all customers, as one among those with this ending.

        A truncation changes the start too, so its error shows only against another one. That misses
        a slow state beyond both, which is charged for in the power `order`.
        """
        share = paths.ends[DONE] if self._ending else 1
        hidden = paths.hidden_share(order, self._precision.tol)
        if hidden:
            hidden *= max(np.max(np.abs(answer.value)), 1)
        return replace(
            answer,
            value=answer.value / share,
            size=None if answer.size is None else answer.size / share,
            other=answer.other / share,
            units=answer.units + paths.units,
            outside=(answer.outside + hidden) / share,
            compare=bool(paths.tops),
        )

    def _waiting_weights(self, paths: CustomerPaths) -> Array:
        weights = paths.backend.zeros(paths.graph.size)
        weights[:DONE] = paths.chances[:DONE] if self._ending else paths.backend.one
        return weights

    def _unseen_share(self, paths: CustomerPaths) -> Number:
        return paths.at_top if paths.used[:DONE].any() else 0  # long waits may begin beyond the top

    def _still_waiting(self, paths: CustomerPaths, at: Snapshot) -> Share:
        weights = self._waiting_weights(paths)[:DONE]
        share = Share.at(at, at.vector[:DONE] @ weights, at.errors[:DONE] @ weights)
        if not share.value:
            return share._replace(outside=max(share.outside, self._unseen_share(paths)))
        return share

    def _ask(self, total: Callable[[CustomerPaths], Sum], label: str, order: int = 1) -> Number:
        """The mean among this wait's customers of what `total` sums over them. It takes `order`
        solves, and grows as that power of a time."""

        def question(paths: CustomerPaths) -> Answer:
            value, size = total(paths)
            cancellation = float(size / abs(value)) if size is not value and value else 1
            answer = Answer(value, units=paths.units * order * cancellation)
            return self._scaled(paths, answer, order)

        return self._controller.ask(question, label)

    def _check_little(self) -> None:
        """Work out the mean, and raise `AccuracyError` unless it obeys Little's law."""
        equilibrium = self._truncations.equilibrium
        precision = self._precision
        stationary = equilibrium.mean(Quantity(self._discipline.of))  # raises if it is infinite
        if not self._truncations.own_clocks.ageing:
            with contextlib.suppress(Unsuitable):
                # It may widen its numbers, which need not slow down the other answers.
                self._quick = moments_by_rare_tag(
                    equilibrium, self._discipline, copy.copy(precision)
                )
        if self._quick:
            implied = self._quick.waiting
        else:
            label = f"the mean of {self._label}"
            implied = self._ask(lambda paths: Sum.of_positive(paths.mean_waiting()), label)
        with precision.backend.context():
            self._little = precision.relative(abs(gmpy2.mpfr(implied) - stationary), stationary)
        if self._little > LITTLE * precision.tol:
            raise AccuracyError(
                f"The mean of {self._label} fails Little's law: it implies {spell(float(implied))} "
                f"customers there, but the stationary mean is {spell(float(stationary))}."
            )

    def _is_infinite(self, order: int) -> bool:
        """Does a heavy-tailed clock make the mean of W**order infinite?"""
        if self._ending or all(clock.law.has_moment(order) for clock in self._instance.clocks):
            return False
        return self._controller.current().lacks_moment(order)

    def _moment(self, order: int) -> Number:
        if self._is_infinite(order):
            return math.inf
        if self._quick and order <= 2:
            return self._quick.first if order == 1 else self._quick.second
        return self._ask(lambda paths: paths.moment(order), f"a moment of {self._label}", order)

    def moment(self, k: int) -> Number:
        """The mean of W**k, for a whole number k."""
        order = whole_number(k, "k")
        require("digits", order, "The order of the moment")
        return self._precision.export(self._moment(order) if order else 1)

    def mean(self) -> Number:
        """The mean wait."""
        return self.moment(1)

    def _variance(self) -> Number:
        if self._is_infinite(2):
            return math.inf
        if self._quick:
            variance = self._quick.second - self._quick.first**2
            if variance > LITTLE_CANCELLATION * self._quick.second:
                return variance

        def central(paths: CustomerPaths) -> Sum:
            second = paths.moment(2)
            squared_mean = paths.moment(1).value ** 2 / paths.ends[DONE]
            return Sum(max(second.value - squared_mean, 0), second.size)

        return self._ask(central, f"the variance of {self._label}", 2)

    def variance(self) -> Number:
        """The variance of the wait."""
        return self._precision.export(self._variance())

    def std(self) -> Number:
        """The standard deviation of the wait."""
        variance = self._variance()
        with self._precision.backend.context():
            return self._precision.export(gmpy2.sqrt(variance))

    def cdf(self, t: Times) -> Number:
        """P(W <= t), for a time or a sequence of times."""
        return for_all(lambda times: map(self._precision.export, self._at_times(times, "le")), t)

    def quantile(self, q: Number) -> Number:
        """The least t with P(W <= t) >= q, for a number below 1 or a sequence of them."""

        def at(given: Number) -> Number:
            level = read_probability(given)
            if level <= self._below(0):
                return self._precision.export(0)
            if level == 1:
                raise ModelError("a quantile of a wait needs q below 1.")
            mean_if_waiting = self._moment(1) / self._above(0)
            return self._precision.export(self._time_of(level, guess=mean_if_waiting))

        return for_each(at, q)

    def _ended_by(self, rule: str) -> WaitingTime:
        self._instance.rules_named(rule)  # raises if there is no such rule
        if self._ending:
            raise ModelError(f'this wait is already one that "{self._ending}" ends.')
        if rule not in self._by_ending:
            self._by_ending[rule] = WaitingTime(self._truncations, self._long_run, rule)
        return self._by_ending[rule]

    def _probability(self, rule: str) -> Number:
        def question(paths: CustomerPaths) -> Answer:
            return Answer(
                paths.ends[DONE],
                outside=paths.hidden_share(1, self._precision.tol) if paths.used[DONE] else 0,
                units=2 * paths.units,
                compare=bool(paths.tops),
            )

        return min(self._ended_by(rule)._controller.ask(question, f'the share of "{rule}"'), 1)

    def probability(self, rule: str) -> Number:
        """The probability that this rule ends the wait, such as the share who abandon.

        A wait of 0 is ended by the rule that brings the customer.
        """
        return self._precision.export(self._probability(rule))

    @reproducible
    def given(self, rule: str) -> WaitingTime:
        """The wait, and the count, of the customers whose wait this rule ends.

        Raises
        ------
        ModelError
            If the rule never ends a wait.
        """
        self._precision.check_divisor(self._probability(rule), f'rule "{rule}" never ends a wait')
        return self._ended_by(rule)

    @property
    def count(self) -> Distribution:
        """The distribution of how often the rules in `count` pick this customer."""
        return self._picks()

    @reproducible
    def _picks(self) -> PickCount:  # stored pickles name this method
        if self._discipline.counted is None:
            raise ModelError('no rule is counted.\nPass some, as in count=["retry"].')
        return PickCount(self._ask, self._precision)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw P(W <= t) until it is near 1, on `ax` or on new axes, and return the axes."""
        with lazy_import:
            from markovspec.support.drawing import draw_curves

        rough = self._finer(Precision(tol=PLOTTED_TOLERANCE))
        end = float(rough.quantile(1 - PLOTTED_TAIL * float(self._above(0))))
        times = np.linspace(0, end, PLOTTED_POINTS)
        if self._instance.time.is_discrete:
            times = np.unique(np.ceil(times))
        below = rough.cdf(times[::-1])[::-1]  # the last time settles the truncation for all
        return draw_curves({"P(wait <= time)": (times, below)}, "time", "", ax)

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far. Its residual is that of
        Little's law, for all who join."""
        waits = [wait for wait in (self, *self._by_ending.values()) if "_controller" in vars(wait)]
        errors = [wait._controller.error for wait in waits]
        if self._quick:
            errors.append(self._quick.solved.error)
        report = replace(
            self._long_run.report, residual=float(self._little), error=float(max(errors, default=0))
        )
        if self._quick and "_controller" not in vars(self):
            solution = self._quick.solved.solution
            method = f"a rare tag, {solution.method}"
            return replace(report, method=method, levels=solution.levels, states=solution.states)
        paths = self._controller.current()
        return replace(
            report,
            method=f"a tagged customer, {self._precision.run(lambda: paths.occupation.method)}",
            levels=paths.size + 1 if paths.size else report.levels,
            states=paths.customer.size,
            numbers=self._precision.backend.name,
        )

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        summary = {"mean": self.mean(), "std": self.std(), "P(wait > 0)": self.sf(0)}
        if self._discipline.counted:
            summary["mean count"] = self.count.mean()
        rows = [(name, spell(value, self._precision.digits)) for name, value in summary.items()]
        return (self._label.removeprefix("the "), ""), rows, self.report.summary()


def customer_paths(wait: WaitingTime) -> CustomerPaths:
    """The truncated chain behind the answers given so far, for `verify`."""
    return wait._controller.current()


def long_run_of(wait: WaitingTime) -> Stationary:
    """The stationary distribution that the wait was derived from."""
    return wait._long_run
