"""`waiting_time`: how long a typical customer waits, how that ends, and after how many retrials."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import gmpy2
import numpy as np

from markovspec._pickling import reproducible
from markovspec.analyses.methods.rare_tag_moments import Moments, moments_by_rare_tag
from markovspec.analyses.paths.customer_paths import CustomerPaths
from markovspec.analyses.paths.paths import DONE, OUTSIDE
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.results.averages import equilibrium_of
from markovspec.analyses.results.distribution import Distribution, for_each, read_probability
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.results.random_time import RandomTime
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.controller import Controller
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.driver import compile_model
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.discipline import Discipline, read_discipline
from markovspec.language.expressions import Formula, Real, Values
from markovspec.language.model import Model
from markovspec.solvers.method import Unsuitable
from markovspec.solvers.transient.evolution import Snapshot
from markovspec.support.display import Rows, spell
from markovspec.support.limits import require
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Array, Backend, Number, lazy_import

from .report import Report
from .stationary import Stationary, solve_stationary

NEGLIGIBLE = 1e-5  # of the tolerance: the mass beyond the first truncation, whose waits are long
LITTLE = 20  # tolerances by which the two sides of Little's law may differ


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

    `of` counts the customers there. A jump that raises it brings some, behind the rest. One that
    lowers it takes the oldest ("fifo"), the newest ("lifo") or any ("random"); `order` may map
    rules to these words. The customers are all who join, or else those whom the rules `arrivals`
    bring: a firing that does not raise `of` is then one customer who waits 0. `count` names rules,
    such as retrials, and `.count` tells how often they pick this customer.
    """
    precision, generator = Precision(digits, tol), compile_model(model, values)
    discipline = read_discipline(generator.instance, of, order, arrivals, count)
    result = WaitingTime(
        generator, discipline, solve_stationary(generator, Precision(digits, tol)), precision
    )
    result._check_little()
    return result


class WaitingTime(RandomTime):
    def __init__(
        self,
        generator: BlockGenerator,
        discipline: Discipline,
        long_run: Stationary,
        precision: Precision,
        ending: str | None = None,
        solved: dict[Any, CustomerPaths] | None = None,
    ) -> None:
        self._generator, self._discipline, self._long_run = generator, discipline, long_run
        self._instance, self._precision, self._ending = generator.instance, precision, ending
        self._label = f'the wait in "{discipline.of}"' + f' that "{ending}" ends' * bool(ending)
        self._solved, self._endings = {} if solved is None else solved, dict[str, WaitingTime]()
        self._quick: Moments | None = None

    @functools.cached_property
    def _controller(self) -> Controller[CustomerPaths]:
        generator, precision, equilibrium = (
            self._generator,
            self._precision,
            equilibrium_of(self._long_run),
        )
        controller = Controller(
            generator, precision, self._solve, lambda: equilibrium.verdict, stride=1.5
        )
        if generator.open:
            controller.smaller = equilibrium.covering(precision.tol * NEGLIGIBLE)
            controller.tops = {
                p: top + (top - controller.low[p]) // 12 + 2
                for p, top in controller.smaller.items()
            }
        return controller

    def _solve(self, tops: Tops, cut: TruncationSettings, backend: Backend) -> CustomerPaths:
        if (key := (*tops.values(), cut, backend)) not in self._solved:
            for old in list(self._solved)[:-2]:
                del self._solved[old]
            chain = self._generator.reflecting(tops, cut, backend)[0]
            self._solved[key] = CustomerPaths(
                self._generator, self._discipline, chain, tops, cut, backend
            )
        paths = self._solved[key]
        if paths.always_waiting and "lifo" in self._discipline.orders.values():
            raise ModelError(
                f'of: "{self._discipline.of}" never falls to 0, so some customers wait for ever.'
            )
        return paths.ended_by(self._ending)

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._controller)

    def _finer(self, precision: Precision) -> WaitingTime:
        return WaitingTime(
            self._generator, self._discipline, self._long_run, precision, self._ending
        )

    def _scaled(self, paths: CustomerPaths, answer: Answer) -> Answer:
        """A truncation changes the start too, so its error shows only against another one."""
        share = paths.ends[DONE] if self._ending else 1
        value, size, other = (
            None if x is None else x / share for x in (answer.value, answer.size, answer.other)
        )
        return replace(
            answer,
            value=value,
            size=size,
            other=other,
            units=answer.units + paths.units,
            outside=answer.outside / share,
            compare=bool(self._generator.open),
        )

    def _still_waiting(self, paths: CustomerPaths, at: Snapshot) -> tuple[Number, Number]:
        weights = (
            paths.chances[:DONE] if self._ending else paths.backend.ones(paths.graph.size + DONE)
        )
        value, error = at.vector[:DONE] @ weights, at.errors[:DONE] @ weights
        if (
            not value and paths.used[:DONE].any()
        ):  # the waits that long may all begin beyond the top
            at.vector[OUTSIDE] = max(at.vector[OUTSIDE], paths.at_top)
        return value, error

    def _ask(
        self, value: Callable[[CustomerPaths], tuple[Number, Number]], label: str, solves: int = 1
    ) -> Number:
        """`value` gives a mean over the paths that are done, and the size of its terms."""

        def question(paths: CustomerPaths) -> Answer:
            found, size = value(paths)
            units = paths.units * solves * (float(size / abs(found)) if found else 1)
            return self._scaled(paths, Answer(found, units=units))

        return self._controller.ask(question, label)

    def _check_little(self) -> None:
        with contextlib.suppress(Unsuitable):
            own = copy.copy(self._precision)
            self._quick = moments_by_rare_tag(equilibrium_of(self._long_run), self._discipline, own)
        label = f"the mean of {self._label}"
        waiting = (
            self._quick.waiting
            if self._quick
            else self._ask(lambda paths: (paths.mean_waiting(),) * 2, label)
        )
        true = equilibrium_of(self._long_run).mean(Quantity(self._discipline.of))
        with self._precision.backend.context():
            self._little = self._precision.relative(abs(gmpy2.mpfr(waiting) - true), true)
        if self._little > LITTLE * self._precision.tol:
            raise AccuracyError(
                f"The mean of {self._label} fails Little's law: it implies {spell(float(waiting))} "
                f"customers there, but the stationary mean is {spell(float(true))}."
            )

    def _moment(self, order: int) -> Number:
        if self._quick and order <= 2:
            return self._quick[order]
        return self._ask(lambda paths: paths.moment(order), f"a moment of {self._label}", order)

    def moment(self, k: int) -> Number:
        """The mean of W**k."""
        require("digits", order := whole_number(k, "k"), "The order of the moment")
        return self._precision.export(self._moment(order) if order else 1)

    def mean(self) -> Number:
        return self.moment(1)

    def _variance(self) -> Number:
        if (
            self._quick
            and 2 * (spread := self._quick.second - self._quick.first**2) > 0.9 * self._quick.second
        ):
            return spread

        def central(paths: CustomerPaths) -> tuple[Number, Number]:
            second, size = paths.moment(2)
            return max(second - paths.moment(1)[0] ** 2 / paths.ends[DONE], 0), size

        return self._ask(central, f"the variance of {self._label}", 2)

    def variance(self) -> Number:
        return self._precision.export(self._variance())

    def std(self) -> Number:
        variance = self._variance()
        with self._precision.backend.context():
            return self._precision.export(gmpy2.sqrt(variance))

    def cdf(self, t: Any) -> Number:
        """P(W <= t), for a time or a sequence of times."""
        return for_each(lambda time: self._precision.export(self._below(time)), t)

    def quantile(self, q: Number) -> Number:
        """The least t with P(W <= t) >= q."""

        def one(given: Number) -> Number:
            if (level := read_probability(given)) <= self._below(0):
                return self._precision.export(0)
            if level == 1:
                raise ModelError("a quantile of a wait needs q below 1.")
            return self._precision.export(self._time_of(level, self._moment(1) / self._above(0)))

        return for_each(one, q)

    def _ended_by(self, rule: str) -> WaitingTime:
        self._instance.rules_named(rule)
        if self._ending:
            raise ModelError(f'this wait is already one that "{self._ending}" ends.')
        if rule not in self._endings:
            given = self._generator, self._discipline, self._long_run, self._precision
            self._endings[rule] = WaitingTime(*given, rule, self._solved)
        return self._endings[rule]

    def _probability(self, rule: str) -> Number:
        def question(paths: CustomerPaths) -> Answer:
            return Answer(
                paths.ends[DONE], units=2 * paths.units, compare=bool(self._generator.open)
            )

        return min(self._ended_by(rule)._controller.ask(question, f'the share of "{rule}"'), 1)

    def probability(self, rule: str) -> Number:
        """That this rule ends the wait. A wait of 0 is ended by the rule that brings the
        customer."""
        return self._precision.export(self._probability(rule))

    @reproducible
    def given(self, rule: str) -> WaitingTime:
        """The wait of the customers whose wait this rule ends."""
        self._precision.check_divisor(self._probability(rule), f'rule "{rule}" never ends a wait')
        return self._ended_by(rule)

    @property
    def count(self) -> Distribution:
        """How often the rules in `count` pick this customer."""
        return self._picks()

    @reproducible
    def _picks(self) -> _Picks:
        if self._discipline.counted is None:
            raise ModelError('no rule is counted.\nPass some, as in count=["retry"].')
        return _Picks(self)

    def plot(self, ax: Any = None) -> Any:
        """Draw P(W <= t) until it is near 1, and return the matplotlib axes."""
        with lazy_import:
            from markovspec.support.drawing import draw_curves

        rough = self._finer(Precision(tol=1e-3))  # a picture needs no more, also near a kink
        end = float(rough.quantile(1 - 0.02 * float(self._above(0))))
        times = (
            np.unique(np.ceil(np.linspace(0, end, 61)))
            if self._instance.declared.slotted
            else np.linspace(0, end, 61)
        )
        return draw_curves(
            {"P(wait <= time)": (times, rough.cdf(times[::-1])[::-1])}, "time", "", ax
        )

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far. Its residual is that of
        Little's law, for all who join."""
        errors = [
            x._controller.error for x in (self, *self._endings.values()) if "_controller" in vars(x)
        ]
        whole = replace(
            self._long_run.report,
            residual=float(vars(self).get("_little", 0)),
            error=float(max([*errors, self._quick.solved.error if self._quick else 0])),
        )
        if self._quick and "_controller" not in vars(self):
            solution = self._quick.solved.solution
            return replace(
                whole,
                method=f"a rare tag, {solution.method}",
                levels=solution.levels,
                states=solution.states,
            )
        paths = self._controller.current()
        method = f"a tagged customer, {self._precision.run(lambda: paths.occupation.method)}"
        levels, numbers = (
            paths.size + 1 if paths.size else whole.levels,
            self._precision.backend.name,
        )
        return replace(
            whole, method=method, levels=levels, states=paths.customer.size, numbers=numbers
        )

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        found = {"mean": self.mean(), "std": self.std(), "P(wait > 0)": self.sf(0)}
        if self._discipline.counted:
            found["mean count"] = self.count.mean()
        rows = [(name, spell(value, self._precision.digits)) for name, value in found.items()]
        return (self._label.removeprefix("the "), ""), rows, self.report.summary()


def customer_paths(wait: WaitingTime) -> CustomerPaths:
    """The truncated chain behind the answers given so far."""
    return wait._controller.current()


def long_run_of(wait: WaitingTime) -> Stationary:
    return wait._long_run


class _Picks(Distribution):
    def __init__(self, wait: WaitingTime) -> None:
        self._wait, self._precision, self._label = wait, wait._precision, "count"

    def _mass(self, k: int, side: str) -> Number:
        def mass(paths: CustomerPaths) -> tuple[Number, Number]:
            rounds = paths.picks(k)
            value = {
                "eq": rounds[-1][0] * (len(rounds) > k),
                "le": sum(x for x, _ in rounds),
                "gt": rounds[-1][1],
            }[side]
            return value, value

        return int(side == "gt") if k < 0 else min(self._wait._ask(mass, "the count"), 1)

    def _moments(self, central: bool) -> Number:
        def moment(paths: CustomerPaths) -> tuple[Number, Number]:
            mean = (flow := paths.picked(paths.times())) @ paths.chances
            if not central:
                return mean, mean
            square = 2 * paths.picked(paths.occupation.times(flow)) @ paths.chances + mean
            return max(square - mean**2 / paths.ends[DONE], 0), square

        return self._wait._ask(moment, "a moment of the count", 2)

    def _support(self) -> tuple[Array, Array]:
        values = np.arange(self._search(1 - 1e-9, 0) + 1)
        return values, np.array([self._mass(int(k), "eq") for k in values])

    def _quantile(self, q: Number) -> int:
        if q in (0, 1):
            raise ModelError("q must lie strictly between 0 and 1.")
        return self._search(q, 0)
