"""`first_passage`: whether and when a set of states is reached.

With the chain stopped at the target, the mean times x_0 in the states solve -x_0 Q = (the start),
and x_k solves -x_k Q = k x_(k-1). The flow from x_k into the target is the mean of T^k over the
paths that get there. One elimination serves them all. By levels it is the C_n recursions (4.6) and
(4.7) of Artalejo, Rajagopalan and Sivasamy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gmpy2
import numpy as np

from markovspec._display import Rows, Tabular, spell
from markovspec._limits import require
from markovspec._pickling import Result, reproducible
from markovspec._precision import Precision, whole_number
from markovspec.analyses.results.course import Course
from markovspec.analyses.results.distribution import for_each, read_probability
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import SAFETY
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_model
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.compiler.levels.structure import choose_level, whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import AccuracyError, ModelError
from markovspec.language.expressions import Expr, Formula, Real, Values, tree
from markovspec.language.model import Model
from markovspec.solvers.gth.dense import finite
from markovspec.solvers.levels.finite_qbd import Occupation
from markovspec.solvers.transient.evolution import Snapshot, read_time
from markovspec.solvers.transient.quantile import least_whole, rising_root
from markovspec_backends import Array, Number

from .report import Report


@reproducible
def first_passage(
    model: Model,
    values: Values = None,
    *,
    to: Formula,
    start: Values = None,
    avoid: Formula | None = None,
    digits: int | None = None,
    tol: Real | None = None,
) -> FirstPassage:
    """The time T until `to` first holds, from `start` or else from the model's own start.

    T is 0 if `to` holds at the start. It is infinite if `avoid` holds sooner, or `to` never does.
    """
    precision, generator = Precision(digits, tol), compile_model(model, values, start)
    target = generator.instance.read(to, "to", condition=True)
    taboo = tree.FALSE if avoid is None else generator.instance.read(avoid, "avoid", condition=True)
    return FirstPassage(generator, precision, target, taboo)


class StoppedChain:
    """A window whose paths stop at the target, or where they can no longer reach it."""

    def __init__(self, window: TruncatedChain, to: Expr, avoid: Expr) -> None:
        self.window, nodes, backend, graph = window, window.nodes, window.backend, window.graph
        instance, every = window.instance, np.arange(graph.size)
        stop = every.copy()
        stop[nodes.inside : window.done] = window.outside
        judged = slice(window.done if _lumps_are_alike(window, to, avoid) else nodes.inside)
        stop[judged][window.holds(avoid, "avoid")[judged]] = window.failed
        stop[judged][window.holds(to, "to")[judged]] = window.done
        graph = graph.only(stop[graph.source] == graph.source)
        graph = replace(graph, target=stop[graph.target])
        hopeless = (
            ~graph.reached(np.array([window.done]), backward=True)
            & (stop == every)
            & (every < window.done)
        )
        # Near the edge of the window, the way to the target may lead through the outside.
        middle = (np.array(window.cut.caps) + instance.low) / 2
        near = np.append((window.chain.states > middle).any(axis=1)[nodes.state], np.zeros(4, bool))
        open_ended = graph.reached(np.array([window.outside]), backward=True)
        again = np.where(
            hopeless, np.where(near & open_ended, window.outside, window.failed), every
        )
        self.graph = replace(graph, target=again[graph.target]).only(~hopeless[graph.source])
        self.start = backend.sum_by(again[stop], window.start, graph.size)
        self.used = self.graph.reached(np.flatnonzero(self.start))
        self.fails, self.escapes = bool(self.used[window.failed]), bool(self.used[window.outside])
        self.stalls = (
            bool(instance.clocks) and (nodes.stalled((stop != every)[:-4]) & self.used[:-4]).any()
        )
        self.units, self.extent = 64 + 4 * window.span, window.extent
        self._moments: list[Array] = []
        self.course: Course | None = None

    @functools.cached_property
    def occupation(self) -> Occupation:
        window, nodes = self.window, self.window.nodes
        moving = np.flatnonzero(self.used[: nodes.inside])
        level, levels = (
            choose_level(window.space, window.chain),
            np.zeros(self.graph.size, np.int64),
        )
        states = window.chain.states[nodes.state[moving]]
        levels[moving] = whole_values(window.instance, level, states, "level")
        return Occupation(
            self.graph.only(self.used[self.graph.source]),
            moving,
            levels,
            window.backend,
            window.points(),
        )

    @functools.cached_property
    def ends(self) -> Array:
        """The probabilities of the four sinks."""
        return self.occupation.absorbed(self.start)[self.window.done :]

    @property
    def _timed(self) -> Array:
        return np.append(self.window.nodes.timed, np.zeros(4, bool)) & self.used

    def moment(self, order: int) -> Number:
        """The mean of T**order over the paths that reach the target."""
        while len(self._moments) <= order:
            flow = (
                len(self._moments) * self._moments[-1] * self._timed
                if self._moments
                else self.start
            )
            self._moments.append(self.occupation.times(flow))
        return self._moments[order][self.window.done]

    def slot_moment(self, order: int) -> tuple[Number, Number]:
        """As `moment`, for the number N of timed steps; and the sum of the sizes of its terms.

        A sum of N unit exponentials has the moments N (N + 1) ... (N + k - 1).
        """
        stirling = [1]
        for _ in range(order):
            pairs = enumerate(zip([*stirling, 0], [0, *stirling], strict=True))
            stirling = [lower - k * same for k, (same, lower) in pairs]
        terms = [count * self.moment(k) for k, count in enumerate(stirling)]
        return sum(terms), sum(map(abs, terms))

    def longest(self, order: int) -> Number:
        """The largest such moment from any node, given that the target is reached."""
        backend, factors = self.window.backend, self.occupation.factors
        reward = backend.zeros(self.graph.size)
        reward[self.window.done] = backend.one
        chance = moment = factors.gains(reward)
        for k in range(1, order + 1):
            moment = finite(factors.gains(k * moment * self._timed), backend)
        return (moment[chance > 1e-200] / chance[chance > 1e-200]).max()


def _lumps_are_alike(window: TruncatedChain, *conditions: Expr) -> bool:
    """Does a state just outside stand for the farther ones that were lumped into it?"""
    instance = window.instance
    if not instance.has_batches:
        return True
    columns = columns_of(instance, window.chain.states[window.chain.inside :])
    shapes = [Breakpoints(instance.names[place], columns).add(*conditions) for place in window.tops]
    return len(shapes) == 1 and shapes[0].period == 1


class FirstPassage(Tabular, Result):
    """With `conditional=True`, an answer is about the paths that do reach the target."""

    def __init__(
        self, generator: BlockGenerator, precision: Precision, to: Expr, avoid: Expr
    ) -> None:
        self._generator, self._precision, self._to, self._avoid = generator, precision, to, avoid
        self._instance, self._label = generator.instance, f'the passage to "{to}"'
        self._controller, self._latest = self._truncation(phases=False), list[Course]()
        self._controller.current()

    def _truncation(self, phases: bool) -> AbsorbingTruncation[StoppedChain]:
        controller = AbsorbingTruncation(
            self._generator,
            self._precision,
            lambda w: StoppedChain(w, self._to, self._avoid),
            phases,
            lambda _: True,
        )
        controller.cover(self._to, self._avoid)
        return controller

    @functools.cached_property
    def _in_phases(self) -> AbsorbingTruncation[StoppedChain]:
        """Chains whose stages have the right times, and not only the right means."""
        same = not self._instance.clocks and not self._instance.has_batches
        return self._controller if same else self._truncation(phases=True)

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
        value = size = found.moment(order) if order else done
        if order > 1 and self._instance.declared.slotted:
            value, size = found.slot_moment(order)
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
        return FirstPassage(self._generator, Precision(12), self._to, self._avoid)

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
            else self._in_phases
        )
        value = controller.ask(
            lambda found: self._answer(found, controller, order), f"a moment of {self._label}"
        )
        if not conditional and controller.current().fails:
            return export(math.inf)
        return export(self._given_success(value, conditional))

    def mean(self, *, conditional: bool = False) -> Number:
        return self.moment(1, conditional=conditional)

    def _state_at(self, time: Number, both_tails: bool = False) -> tuple[Any, Any]:
        """P(T <= time) and P(T > time). The second is only accurate with `both_tails`."""
        rest: list[Any] = []

        def question(found: StoppedChain, at: Snapshot) -> Answer:
            window, (vector, units, errors) = found.window, at
            rest[:] = [vector[: window.done].sum() + vector[window.failed :].sum()]
            if not time or not (found.used[window.done] or found.escapes):
                return Answer(vector[window.done])
            outside, cut_off = (vector + errors)[window.outside :]
            error = errors[window.done]
            if both_tails and rest[0] < 0.5:
                error = max(error, (errors.sum() - error) / (rest[0] or 1e-300))
            return Answer(vector[window.done], outside, cut_off, units, other=error)

        return self._ask_at(time, question), rest[0]

    def _ask_at(self, time: Number, question: Callable[[StoppedChain, Snapshot], Answer]) -> Number:
        """An answer about the distribution of the stopped chain at a time."""

        def checked(found: StoppedChain) -> Answer:
            earlier = next(iter(self._latest), None)
            course = found.course = found.course or Course(
                found.window, found.graph, found.start, earlier
            )
            self._latest[:] = [course]
            return course.accurately(lambda: question(found, course.at(time)), self._precision)

        return self._in_phases.ask(checked, f"the distribution of {self._label}")

    def cdf(self, t: Any, *, conditional: bool = False) -> Number:
        """P(T <= t), for a time or a sequence of times."""

        def one(time: Number) -> Number:
            if conditional and self._wider:
                return float(self._wider.cdf(time, conditional=True))
            value = self._given_success(self._state_at(self._read_time(time))[0], conditional)
            return self._precision.export(min(value, 1))

        return for_each(one, t)

    def _read_time(self, value: Number) -> Number:
        time = read_time(value)
        return gmpy2.mpq(math.floor(time)) if self._instance.declared.slotted else time

    def sf(self, t: Any) -> Number:
        """P(T > t), summed from its own terms, so that a tiny value keeps its digits."""

        def rest(found: StoppedChain, at: Snapshot) -> Answer:
            done, lost = found.window.done, (at.vector + at.errors)[found.window.outside :]
            kept = np.arange(found.window.outside) != done
            value, error = (part[: len(kept)][kept].sum() for part in (at.vector, at.errors))
            return Answer(value, lost[0], lost[1], at.units, other=error)

        return for_each(lambda x: self._precision.export(self._ask_at(self._read_time(x), rest)), t)

    def pmf(self, t: Any) -> Number:
        """P(T = t), in discrete time."""
        if not self._instance.declared.slotted:
            raise ModelError("in continuous time a passage has no mass function.\nUse cdf.")

        def arriving(found: StoppedChain, at: Snapshot) -> Answer:
            assert found.course is not None
            flow, lost = (
                found.course.entering(at.vector, found.window.done),
                at.vector[found.window.outside :],
            )
            return Answer(flow, lost[0], lost[1], at.units)

        def one(value: Number) -> Number:
            time = read_time(value)
            if not time or time != int(time):
                return self._precision.export(0 if time else self._state_at(0)[0])
            return self._precision.export(self._ask_at(time - 1, arriving))

        return for_each(one, t)

    def quantile(self, q: Number, *, conditional: bool = False) -> Number:
        """The least t with P(T <= t) >= q."""
        return for_each(
            lambda one: self._precision.export(self._quantile(read_probability(one), conditional)),
            q,
        )

    def _quantile(self, q: Number, conditional: bool, last_try: bool = False) -> Number:
        if conditional and self._wider:
            return self._wider._quantile(q, True)
        precision = self._precision
        with precision.backend.context():
            self._given_success(1, conditional)
            level = q * gmpy2.mpq(self._probability if conditional else 1)
            if self._state_at(0)[0] >= level:
                return 0
            if level >= self._probability:
                raise ModelError(
                    f'the quantile {spell(float(q))} is never reached: "{self._to}" is reached '
                    f"with probability {spell(float(self._probability))}, and at no fixed time for "
                    "sure."
                )

            def gap(time: Number) -> Number:
                """Rises through zero at the quantile. The smaller of the two tails is used."""
                below, above = self._state_at(time, both_tails=True)
                ratio = (
                    gmpy2.mpfr(below) / level if level <= 0.5 else (1 - level) / gmpy2.mpfr(above)
                )
                return max(min(gmpy2.log(ratio), 1000), -1000)

            found = self._in_phases.current()
            guess = found.moment(1) / found.ends[0] if found.ends[0] and not found.escapes else 1
            if self._instance.declared.slotted:
                return least_whole(lambda time: gap(time) >= -precision.tol, int(guess))
            time = rising_root(gap, gmpy2.mpfr(guess), precision.tol)
            slope = abs(gap(time * 1.01) - gap(time / 1.01)) * 50
        if slope > 0.02:
            return time
        # Where the distribution is flat, an error in it is a much larger one in the time.
        lost = int(-gmpy2.log10(slope)) + 2 if slope > 100 * precision.tol else 60
        if last_try and lost == 60:
            raise AccuracyError("The distribution is too flat there to place the quantile.")
        if last_try:
            return time
        finer = Precision((precision.digits or 11) + lost)
        return FirstPassage(self._generator, finer, self._to, self._avoid)._quantile(
            q, conditional, True
        )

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
        other = vars(self).get("_in_phases", self._controller)
        return replace(report, error=max(report.error, float(other.error)))

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        digits, sure = self._precision.digits, self._probability == 1
        rows = [
            ("probability", spell(self.probability, digits)),
            ("mean time", spell(self.mean(), digits)),
        ]
        counted = self._controller.current().window.nodes.approximate
        if self._probability and not sure and not counted:
            rows.append(("mean time if reached", spell(self.mean(conditional=True), digits)))
        return (f"passage to {self._to}", ""), rows, self.report.summary()


def stopped_chain(passage: FirstPassage) -> StoppedChain:
    """The truncated chain behind the answers given so far."""
    return passage._controller.current()


def passage_generator(passage: FirstPassage) -> BlockGenerator:
    return passage._generator
