"""`max_level`: the distribution of the largest value of an expression in a busy period.

`BusyPeriods` gives that distribution within a *window*, the states up to a truncation level, by one
elimination in the order of the value (Artalejo and Chakravarthy). This file asks it the user's
questions, and says for each what the paths that leave the window could change. The window grows
until that is within the tolerance.

A probability such as P(max > k) is exact once no path can be lost below k. A moment needs the tail,
which is taken to go on falling as a power of the level, at the pace that it last showed. In an
unstable model a period may never end, and the distribution is defective.
"""

from __future__ import annotations

import enum
import functools
import math

import numpy as np
from gmpy2 import mpq

from markovspec._pickling import reproducible
from markovspec.analyses.methods.busy_period import BusyPeriods
from markovspec.analyses.paths.beyond_window import (
    GENTLE,
    BeyondWindow,
    limits_at_infinity,
    loss_weight,
)
from markovspec.analyses.paths.paths import BASE_ROUNDING, ROUNDING_PER_STEP
from markovspec.analyses.results.distribution import Distribution
from markovspec.analyses.results.quantities import Quantity, is_state
from markovspec.analyses.truncation.absorbing import PAST_THE_TURN, AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import PILED_UP, SAFETY, stretch, tail_error
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.levels.structure import choose_level
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.reductions.core import reduce_to_core
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.source import Source
from markovspec.errors import ModelError, UnstableError
from markovspec.language.expressions import Expr, Formula, Real, Values
from markovspec.language.expressions.arrays import spread
from markovspec.language.model import Model
from markovspec.support.display import spell
from markovspec.support.precision import SMALLEST_FLOAT, Precision
from markovspec_backends import Array, Number

from .report import Report
from .start import Start, compile_from

LARGEST_INDEX = 2**61  # a k beyond this is clipped, to fit an array of integers
FARTHEST_REACH = 2**40  # a cap on the number of levels that is asked of the truncation
TIE = 1e-11  # a probability this near to q, relatively, counts as reaching that quantile
FEWEST_FOR_TREND = 32  # values, from which the fall of the distribution is extrapolated
# For a picture or the modes:
UNSEEN_TAIL = 1e-12  # the mass that may be left out
LONG_FALL = 4000  # levels, over half of which a steady fall is taken to go on
FEWER_DIGITS = 1e8  # the paths that are lost weigh this many tolerances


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
    """The distribution of the largest value of an expression in a busy period.

    A busy period lasts from leaving the idle states until the first return to them.

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Values of parameters, in place of their defaults.
    of : str or sympy expression, optional
        An integer expression in the state; by default the level.
    idle : str or sympy expression, optional
        The condition for an idle state. By default the model's start is the only one. Among
        several, periods begin as they do in the long run, unless `start` is given.
    start : mapping, list of (probability, state), or stationary result, optional
        The chain is run from here, which may be a busy state.
    digits : int, optional
        The number of correct digits. By default the work is in floats, with ten.
    tol : float, optional
        The relative error that is allowed.

    Returns
    -------
    MaxLevel
        With `pmf`, `cdf`, `sf`, `quantile`, `mean`, `variance`, `modes` and `plot`.

    Raises
    ------
    ModelError
        If `of` is not an integer, or no busy period begins, or one can never end.
    UnstableError
        If an unstable model has several idle states, and no `start` is given.

    Examples
    --------
    >>> import markovspec as ms
    >>> peak = ms.max_level(ms.example("mmc"), {"c": 1, "lambda": 1, "mu": 2}, of="n")
    >>> round(1 / peak.sf(4), 6)  # 2**5 - 1, as in the gambler's ruin
    31.0
    """
    precision = Precision(digits, tol)
    generator = compile_from(model, values, start, precision)
    instance = generator.instance
    if idle is not None:
        is_idle = instance.read(idle, "idle", condition=True)
    else:
        as_declared = instance
        if start is not None:
            as_declared = reduce_to_core(Source.of(model).with_values(values))
        is_idle = is_state(instance, as_declared.start[: len(instance.user.variables)])
    expr = None if of is None else instance.read(of, "of")
    in_equilibrium = idle is not None and start is None
    return MaxLevel(generator, precision, expr, is_idle, in_equilibrium)


class _Trend(enum.Enum):
    """What the expression does as the unbounded variable grows."""

    BOUNDED = enum.auto()  # it gets no larger than within a window that holds its break points
    RISING = enum.auto()  # it tends to infinity
    UNKNOWN = enum.auto()


class MaxLevel(Distribution):
    """The distribution of a maximum. If the period may last for ever, it sums to less than 1."""

    _of: Expr

    def __init__(
        self,
        generator: BlockGenerator,
        precision: Precision,
        of: Expr | None,
        idle: Expr,
        in_equilibrium: bool,
    ) -> None:
        self._generator = generator
        self._instance = generator.instance
        self._precision = precision
        self._chosen = of  # if None, the level is chosen with the first window
        self._idle = idle
        self._in_equilibrium = in_equilibrium
        # Does the way in which periods begin depend on the window? Then two of them must agree.
        self._has_stationary_start = False
        self._controller = AbsorbingTruncation(
            generator, precision, self._solve, in_steps=self._allows_steps
        )
        self._controller.cover(idle, *([] if of is None else [of]))
        self._controller.current()
        self._label = f"max {self._of}"

    def _allows_steps(self, stepped: BlockGenerator) -> bool:
        """May geometric batches be taken one customer at a time, as they are in `stepped`? No state
        in the middle of a batch may then hold the maximum, or begin a busy period."""
        if self._instance.instant is not None:
            return False
        chain = stepped.window
        assert chain is not None
        source = chain.graph.source
        target = chain.graph.target
        columns = columns_of(stepped.instance, chain.states)
        value = spread(self._chosen or stepped.level(chain), columns, len(chain.states))
        is_idle = spread(self._idle, columns, len(chain.states))
        change = value[target] - value[source]
        batch_under_way = chain.states[:, -1]  # 0 for none
        for batch in range(1, batch_under_way.max() + 1):
            goes_on = batch_under_way[source] == batch
            enters = batch_under_way[target] == batch
            begins = enters & (batch_under_way[source] == 0)
            rises = (change[goes_on] >= 0).all() and not is_idle[target[goes_on]].any()
            falls = (change[goes_on | enters] <= 0).all() and not is_idle[source[begins]].any()
            if not (rises or falls):
                return False
        return True

    def _solve(self, window: TruncatedChain) -> BusyPeriods:
        self._of = self._chosen or choose_level(self._generator, window.chain)
        if self._in_equilibrium:
            self._begin_in_equilibrium(window)
        return BusyPeriods(
            window,
            self._of,
            self._idle,
            self._has_stationary_start,
            is_bounded=self._trend is _Trend.BOUNDED,
            unseen=self._instance.instant,
        )

    def _begin_in_equilibrium(self, window: TruncatedChain) -> None:
        """Start in the one idle node; or note that the stationary flow out of several is needed."""
        idle_nodes = np.flatnonzero(window.holds(self._idle, "idle"))
        if not len(idle_nodes):
            raise ModelError(f'idle: "{self._idle}" holds in no state that can be reached.')
        self._has_stationary_start = len(idle_nodes) > 1
        if not self._has_stationary_start:
            window.start = window.backend.zeros(window.graph.size)
            window.start[idle_nodes] = window.backend.one
        elif self._controller.ergodicity.stable is False:
            raise UnstableError(
                f"The model is not stable ({self._controller.ergodicity.reason}), so there is "
                "no long-run share of the ways to leave the idle states.\nPass start=."
            )

    @functools.cached_property
    def _trend(self) -> _Trend:
        instance = self._instance
        tail = self._generator.tail
        if self._of.names.isdisjoint(instance.names[variable] for variable in self._generator.open):
            return _Trend.BOUNDED
        if tail is None:
            return _Trend.UNKNOWN
        if self._of.op == "name":
            return _Trend.RISING
        limits = limits_at_infinity(self._of, tail.name, columns_of(instance, tail.phases))
        if limits == {math.inf}:
            return _Trend.RISING
        if limits == {-math.inf}:
            return _Trend.BOUNDED
        above = tail.states([self._controller.size // tail.period + 1])  # past its break points
        degree = Quantity(self._of).degree(instance, tail.position, above, tail.period)
        return _Trend.BOUNDED if degree == 0 else _Trend.UNKNOWN

    def _mass(self, k: int, side: str) -> Number:
        def question(periods: BusyPeriods) -> Answer:
            values = periods.values
            clipped = min(max(k, -LARGEST_INDEX), LARGEST_INDEX)
            count = int(values.searchsorted(clipped, side="right"))  # of the values up to k
            if side == "eq":
                is_value = values[count - 1] == k
                mass = periods.ended[count - 1] if is_value else periods.window.backend.zero
            else:
                mass = (periods.above if side == "gt" else periods.below)[count]
            # No lost path has a value above all of a bounded one, or below all of a rising one.
            is_above_all = side != "le" and k >= values[-1] + (side == "eq")
            if (is_above_all and self._trend is _Trend.BOUNDED) or (
                count == 0 and self._trend is _Trend.RISING
            ):
                return Answer(mass)
            return Answer(
                min(mass, 1),
                outside=periods.outside_below[count],
                cut_off=periods.cut_off_below[count],
                units=BASE_ROUNDING + ROUNDING_PER_STEP * count,
                compare=self._has_stationary_start,
                reach=min(k - int(values[0]) + 2, FARTHEST_REACH),
            )

        return self._controller.ask(question, f"the distribution of {self._label} at {k}")

    def _moments(self, central: bool) -> Number:
        escapes = self._controller.current().escapes
        if escapes and self._trend is _Trend.RISING and self._controller.ergodicity.stable is False:
            return math.inf
        center = mpq(self._moments(central=False)) if central else 0
        power = 2 if central else 1

        def question(periods: BusyPeriods) -> Answer:
            backend = periods.window.backend
            deviations = backend.array(periods.values) - backend.number(center)
            largest = np.abs(deviations).max()
            terms = periods.ended * deviations**power
            size = np.abs(terms).sum()
            total = terms.sum()
            if central:  # the center has an error too
                total -= (periods.ended @ deviations) ** 2
            mean_steps = float((np.abs(terms) * np.arange(len(terms))).sum() / (size or 1))
            return Answer(
                total,
                outside=self._moment_of_lost_paths(periods, largest, power, size),
                cut_off=SAFETY * periods.cut_off.sum() * largest**power,
                units=BASE_ROUNDING + ROUNDING_PER_STEP * mean_steps,
                size=size,
                compare=self._has_stationary_start,
            )

        name = "variance" if central else "mean"
        return self._controller.ask(question, f"the {name} of {self._label}")

    def _moment_of_lost_paths(
        self, periods: BusyPeriods, largest: Number, power: int, size: Number
    ) -> Number:
        """What the paths that leave the window may add to a moment whose terms sum to `size`.
        `largest` is the greatest deviation within the window."""
        lost = periods.outside.sum()
        if not lost or self._trend is _Trend.BOUNDED:
            return SAFETY * lost * largest**power
        window = periods.window
        beyond = BeyondWindow(self._generator, window.tops, window.backend)
        # Each doubling of the level multiplies the terms by 2**power, and the tail as the last did.
        tail_ratio = lost / (lost + periods.ended[len(periods.ended) // 2 :].sum())
        convergence = max(1 - 2**power * tail_ratio, 1 / PILED_UP)
        charge = SAFETY * max(largest, self._value_ahead(beyond)) ** power / convergence
        steepness = power * beyond.growth(self._of, window.chain.states).steepness
        if steepness > GENTLE:
            charge = max(charge, size * loss_weight(steepness, self._precision.tol))
        return lost * charge

    def _value_ahead(self, beyond: BeyondWindow) -> float:
        """The size of the value at the last level to which the rates may carry a lost path."""
        tail = self._generator.tail
        if tail is None:
            return 0
        level = self._controller.turn // tail.period
        if beyond.rate_changes.favour_climbing:
            level = max(level, tail.horizon)
        if not level:
            return 0
        states = tail.states([level])
        return np.nanmax(np.abs(spread(self._of, columns_of(self._instance, states), len(states))))

    def _ending_beyond(self, periods: BusyPeriods) -> Number:
        """An estimate of the probability that the period ends with a maximum beyond the window."""
        lost = periods.outside.sum()
        verdict = self._controller.ergodicity if lost else None
        if verdict is None or verdict.stable is not False or verdict.critical:
            return lost  # all lost paths may come back
        certain = periods.ended[: np.argmax(periods.outside > 0)]
        if len(certain) < FEWEST_FOR_TREND or not self._controller.is_past_the_turn(periods.window):
            return lost
        # A transient chain seldom comes back, so the fall of the last masses is continued.
        backend = periods.window.backend
        tail = self._generator.tail
        length = stretch(len(certain), tail.period if tail else 1)
        before = backend.array([certain[-2 * length : -length].sum()])
        last = backend.array([certain[-length:].sum()])
        return min(lost, tail_error(before, last, length, backend).error)

    def _quantile(self, q: Number) -> int:
        slack = mpq(min(self._precision.tol, TIE))

        def question(periods: BusyPeriods) -> Answer:
            backend = periods.window.backend
            level = backend.number(q * (1 - slack))
            if q <= 0.5:  # the smaller tail is the more accurate one
                is_reached = periods.below[1:] >= level
            else:
                is_reached = periods.above[1:] <= backend.number((1 - q) * (1 + slack))
            is_reached &= periods.ended > 0
            has_largest = not periods.escapes or self._trend is _Trend.BOUNDED
            if is_reached.any() and (q < 1 or has_largest):
                place = int(np.argmax(is_reached))
                return Answer(
                    int(periods.values[place]),
                    outside=periods.outside_below[place + 1],
                    cut_off=periods.cut_off_below[place + 1],
                    size=min(q, 1 - q) or periods.ended[place],
                    compare=self._has_stationary_start,
                )
            if q == 1:
                raise ModelError(f"{self._label} is unbounded, so q must be less than 1.")
            ending = periods.ended.sum()
            if ending + self._ending_beyond(periods) + periods.cut_off.sum() < level:
                raise UnstableError(
                    f"The quantile {spell(float(q))} is never reached: the model is not stable, "
                    "and a busy period ends only with a probability near "
                    f"{spell(float(ending), 4)}."
                )
            return Answer(0, outside=1, size=1)  # it lies beyond this window

        return int(self._controller.ask(question, f"a quantile of {self._label}"))

    def _support(self) -> tuple[Array, Array]:
        shown_values = np.zeros(0, dtype=np.int64)

        def question(periods: BusyPeriods) -> Answer:
            nonlocal shown_values
            is_open = periods.escapes and self._trend is not _Trend.BOUNDED
            count = len(periods.values)  # of the values whose masses no lost path changes
            if is_open and periods.outside.any():
                count = int(np.argmax(periods.outside > 0))
            masses = periods.ended[:count]
            turn = self._controller.turn if periods.escapes else 0
            if is_open and not self._shows_shape(periods, masses):
                return Answer(0, outside=1, size=1, reach=2 * turn)
            least = SMALLEST_FLOAT if periods.window.backend.bounded_range else 0
            is_shown = masses > least
            if periods.escapes:
                tails = np.cumsum(masses[::-1])[::-1]
                is_shown &= (tails > UNSEEN_TAIL) | (np.arange(count) <= PAST_THE_TURN * turn + 4)
            shown_values = periods.values[:count][is_shown]
            weight = self._precision.tol * FEWER_DIGITS
            return Answer(
                masses[is_shown],
                outside=periods.outside_below[1 : count + 1][is_shown] * weight,
                cut_off=periods.cut_off_below[1 : count + 1][is_shown] * weight,
            )

        masses = self._controller.ask(question, f"the shape of the distribution of {self._label}")
        return shown_values, masses

    def _shows_shape(self, periods: BusyPeriods, masses: Array) -> bool:
        """Is there no further mode beyond this window, and little mass unless the tail is long?"""
        if not self._controller.is_past_the_turn(periods.window, margin=8):
            return False
        if self._ending_beyond(periods) < UNSEEN_TAIL:
            return True
        is_falling = (np.diff(masses[len(masses) // 2 :]) <= 0).all()
        return bool(periods.window.size > LONG_FALL and is_falling)

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far."""
        periods = self._controller.current()
        method = "one elimination in the order of the value"
        return self._controller.report(periods.window, method, periods.residual)


def busy_periods(result: MaxLevel) -> BusyPeriods:
    """The truncated chain behind the answers given so far, for `verify`."""
    return result._controller.current()


def maximum_generator(result: MaxLevel) -> BlockGenerator:
    return result._generator
