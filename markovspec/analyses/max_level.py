"""`max_level`: the largest value of an expression in a busy period."""

from __future__ import annotations

import functools
import math

import numpy as np
from gmpy2 import mpq

from markovspec._pickling import reproducible
from markovspec.analyses.methods.busy_period import BusyPeriods
from markovspec.analyses.results.distribution import Distribution
from markovspec.analyses.results.quantities import Quantity, is_state
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import PILED_UP, SAFETY, stretch, tail_error
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.structure import choose_level
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError, UnstableError
from markovspec.language.expressions import Expr, Formula, Real, Values
from markovspec.language.instance import bind, instantiate
from markovspec.language.model import Model, declaration_of
from markovspec.support.display import spell
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

from .report import Report
from .start import Start, compile_from


@reproducible
def max_level(
    model: Model,
    values: Values = None,
    *,
    of: Formula | None = None,
    idle: Formula | None = None,
    start: Start = None,
    digits: int | None = None,
    tol: Real | None = None,
) -> MaxLevel:
    """The distribution of the largest value of `of`, by default the level, in a busy period.

    A busy period lasts from leaving the states where `idle` holds until the first return to them.
    By default the model's start is the one idle state. Among several, periods begin as they do in
    the long run, unless the chain is run from `start`, which may itself be busy.
    """
    precision = Precision(digits, tol)
    generator = compile_from(model, values, start, precision)
    instance = generator.instance
    if idle is None:
        home = instance.start if start is None else instantiate(declaration_of(model), values).start
        resting = is_state(instance, home[: len(instance.declared.shown)])
    else:
        resting = instance.read(idle, "idle", condition=True)
    expr = None if of is None else instance.read(of, "of")
    return MaxLevel(generator, precision, expr, resting, idle is not None and start is None)


class MaxLevel(Distribution):
    """If the busy period may last for ever, the probabilities sum to less than 1."""

    def __init__(
        self,
        generator: BlockGenerator,
        precision: Precision,
        of: Expr | None,
        idle: Expr,
        in_equilibrium: bool,
    ) -> None:
        self._generator, self._precision, self._idle, self._in_equilibrium = (
            generator,
            precision,
            idle,
            in_equilibrium,
        )
        self._instance, self._given, self._steady = generator.instance, of, False
        self._controller = AbsorbingTruncation(
            generator, precision, self._solve, in_steps=self._allows_steps
        )
        self._controller.cover(idle, *filter(None, [of]))
        self._controller.current()
        self._label = f"max {self._of}"

    def _allows_steps(self, stepped: BlockGenerator) -> bool:
        """Can no state in the middle of a batch hold the maximum, or begin a busy period?"""
        if self._instance.declared.instant is not None:
            return False
        chain = stepped.window
        assert chain is not None
        columns, graph = columns_of(stepped.instance, chain.states), chain.graph
        of = self._given or stepped.level(chain)
        value, idle = (spread(x, columns, len(chain.states)) for x in (of, self._idle))
        change, batch = value[graph.target] - value[graph.source], chain.states[:, -1]
        for code in range(1, batch.max() + 1):
            steps, entering = batch[graph.source] == code, batch[graph.target] == code
            rises = (change[steps] >= 0).all() and not idle[graph.target[steps]].any()
            first = entering & (batch[graph.source] == 0)
            if not (
                rises
                or ((change[steps | entering] <= 0).all() and not idle[graph.source[first]].any())
            ):
                return False
        return True

    def _solve(self, window: TruncatedChain) -> BusyPeriods:
        self._of = self._given or choose_level(self._generator, window.chain)
        if self._in_equilibrium:
            resting = np.flatnonzero(window.holds(self._idle, "idle"))
            if not len(resting):
                raise ModelError(f'idle: "{self._idle}" holds in no state that can be reached.')
            if len(resting) == 1:
                window.start = window.backend.zeros(window.graph.size)
                window.start[resting] = window.backend.one
            elif self._controller.ergodicity.stable is False:
                raise UnstableError(
                    f"The model is not stable ({self._controller.ergodicity.reason}), so there is "
                    "no long-run share of the ways to leave the idle states.\nPass start=."
                )
            self._steady = len(resting) > 1
        unseen = self._instance.declared.instant
        unseen = unseen and bind(unseen, self._instance.constants)
        return BusyPeriods(window, self._of, self._idle, self._steady, self._growth == 0, unseen)

    @functools.cached_property
    def _growth(self) -> int | None:
        """1 if the value grows for ever with the level, 0 if it is bounded above, else None."""
        generator, tail = self._generator, self._generator.tail
        if not self._of.names & {generator.instance.names[place] for place in generator.open}:
            return 0
        if tail is None:
            return None
        far = [tail.states([tail.reference * times]) for times in (32, 64)]
        if Quantity(self._of).degree(generator.instance, tail.position, far[0], tail.period) == 0:
            return 0
        near, farther = (spread(self._of, columns_of(generator.instance, s), len(s)) for s in far)
        return 1 if (farther >= near + 1).all() else 0 if (farther <= near - 1).all() else None

    def _mass(self, k: int, side: str) -> Number:
        def question(r: BusyPeriods) -> Answer:
            end = int(r.values.searchsorted(min(max(k, -(2**61)), 2**61), side="right"))
            if side == "eq":
                value = r.ended[end - 1] if r.values[end - 1] == k else r.window.backend.zero
            else:
                value = (r.above if side == "gt" else r.below)[end]
            if self._growth == 0 and k >= r.values[-1] + (side == "eq") and side != "le":
                return Answer(value)
            if end == 0 and self._growth == 1:
                return Answer(value)
            outside, cut_off = (part[end] for part in r.lost)
            reach = min(k - int(r.values[0]) + 2, 2**40)
            return Answer(min(value, 1), outside, cut_off, 64 + 4 * end, None, self._steady, reach)

        return self._controller.ask(question, f"the distribution of {self._label} at {k}")

    def _moments(self, central: bool) -> Number:
        records = self._controller.current()
        if records.escapes and self._growth == 1 and self._controller.ergodicity.stable is False:
            return math.inf
        center, power = (mpq(self._moments(False)), 2) if central else (0, 1)

        def question(r: BusyPeriods) -> Answer:
            backend = r.window.backend
            deviation = backend.array(r.values) - backend.number(center)
            terms, largest = r.ended * deviation**power, np.abs(deviation).max()
            lost, size = r.outside.sum(), np.abs(terms).sum()
            # The tail is taken to go on falling as a power, at its pace over the last half.
            later = lost + r.ended[len(terms) // 2 :].sum()
            gap = (
                max(1 - 2**power * lost / later, 1 / PILED_UP) if lost and self._growth != 0 else 1
            )
            turn = self._controller.turn if lost and self._growth != 0 else 0
            outside = SAFETY * lost * max(largest, turn) ** power / gap
            cut_off = SAFETY * r.cut_off.sum() * largest**power
            units = 64 + 4 * float((np.abs(terms) * np.arange(len(terms))).sum() / (size or 1))
            total = terms.sum() - central * (r.ended @ deviation) ** 2  # the mean has an error too
            return Answer(total, outside, cut_off, units, size, self._steady)

        return self._controller.ask(
            question, f"the {'variance' if central else 'mean'} of {self._label}"
        )

    def _still_ending(self, r: BusyPeriods) -> Number:
        """An estimate of the probability that the period ends with a maximum beyond the window."""
        backend, lost = r.window.backend, r.outside.sum()
        sure = r.ended[: np.argmax(r.outside > 0)] if lost else r.ended
        if (
            not lost
            or self._controller.ergodicity.stable is not False
            or self._controller.ergodicity.critical
        ):
            return lost
        if len(sure) < 32 or r.window.size < 1.25 * self._controller.turn:
            return lost
        length = stretch(len(sure), self._generator.tail.period if self._generator.tail else 1)
        before, last = (backend.array([sure[-i * length :][:length].sum()]) for i in (2, 1))
        return min(lost, tail_error(before, last, length, backend).error)

    def _quantile(self, q: Number) -> int:
        slack = mpq(min(self._precision.tol, 1e-11))

        def question(r: BusyPeriods) -> Answer:
            low, high = (
                r.window.backend.number(x) for x in (q * (1 - slack), (1 - q) * (1 + slack))
            )
            reached = r.below[1:] >= low if q <= 0.5 else r.above[1:] <= high
            place = int(np.argmax(reached & (r.ended > 0)))
            outside, cut_off = (part[place + 1] for part in r.lost)
            if reached[place] and r.ended[place] and (q < 1 or not r.escapes or self._growth == 0):
                return Answer(
                    int(r.values[place]),
                    outside,
                    cut_off,
                    size=min(q, 1 - q) or r.ended[place],
                    compare=self._steady,
                )
            if q == 1:
                raise ModelError(f"{self._label} is unbounded, so q must be less than 1.")
            if r.ended.sum() + self._still_ending(r) + r.cut_off.sum() < low:
                raise UnstableError(
                    f"The quantile {spell(float(q))} is never reached: the model is not stable, "
                    "and a busy period ends only with a probability near "
                    f"{spell(float(r.ended.sum()), 4)}."
                )
            return Answer(0, 1, size=1)

        return int(self._controller.ask(question, f"a quantile of {self._label}"))

    def _support(self) -> tuple[Array, Array]:
        found: list[Array] = []

        def question(r: BusyPeriods) -> Answer:
            end = (
                int(np.argmax(r.outside > 0))
                if r.outside.any() and self._growth != 0
                else len(r.values)
            )
            ended, size, turn = (
                r.ended[:end],
                r.window.size,
                self._controller.turn if r.escapes else 0,
            )
            rest = self._still_ending(r)
            falling = size > 4000 and (np.diff(ended[end // 2 :]) <= 0).all()
            if (
                r.escapes
                and self._growth != 0
                and (size < 1.25 * turn + 8 or not (rest < 1e-12 or falling))
            ):
                return Answer(0, 1, size=1, reach=2 * turn)
            beyond = np.cumsum(ended[::-1])[::-1]
            kept = (ended > 0) & (
                (beyond > 1e-12) | (np.arange(end) <= 1.25 * turn + 4) | (not r.escapes)
            )
            if r.window.backend.bounded_range:
                kept &= ended > 1e-290
            found[:] = r.values[:end][kept], ended[kept]
            lost = (part[1 : end + 1][kept] * (self._precision.tol * 1e8) for part in r.lost)
            return Answer(ended[kept], *lost)

        self._controller.ask(question, f"the shape of the distribution of {self._label}")
        return found[0], found[1]

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far."""
        found = self._controller.current()
        return self._controller.report(
            found.window, "one elimination in the order of the value", found.residual
        )


def busy_periods(result: MaxLevel) -> BusyPeriods:
    """The truncated chain behind the answers given so far."""
    return result._controller.current()


def maximum_generator(result: MaxLevel) -> BlockGenerator:
    return result._generator
