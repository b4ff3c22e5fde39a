"""`transient`: the means, probabilities and accumulated rewards of a model at given times.

The distribution p(t) = p(0) exp(Q t) is found on a *window* of states, up to a truncation level in
each unbounded variable. A path that leaves the window is lost (the finite state projection of
Munsky and Khammash). So a mean is

    sum over the window of p(t, x) f(x),   with the error   P(lost by t) * (the largest |f|),

where the largest value also counts what f and the rates do beyond the window. The window grows
until that error is within the tolerance, for each question by itself. The model need not be stable.

If the state space is large from the start, or the mass drifts out of every window, a window that
moves along with the mass is tried first (`paths/moving_mass.py`). It hands back what it cannot do.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gmpy2 import mpq

from markovspec._pickling import Result, reproducible
from markovspec.analyses.paths.model_paths import ModelPaths, Rewarded, with_losses
from markovspec.analyses.paths.paths import DONE, FAILED, OUTSIDE
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.results.distribution import Distribution, Distributions
from markovspec.analyses.results.masses_at_a_time import accurate_masses
from markovspec.analyses.results.quantities import Quantity, read_reward
from markovspec.analyses.results.random_time import Times
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.clocks.stages import is_markovian
from markovspec.compiler.levels.initial import Listed
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, Real, Values, is_array, items, tree
from markovspec.language.expressions.arrays import is_whole, spread
from markovspec.language.model import Model
from markovspec.solvers.method import Unsuitable
from markovspec.solvers.transient.evolution import Snapshot, read_time
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number, lazy_import

from .report import Report
from .start import Start, compile_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from markovspec.analyses.paths.moving_mass import MovingMass

LONG_WAY = 100  # values of one variable, from which a moving window may pay
VERY_LONG_WAY = 700  # levels; mass that passes them is followed whatever its drift
LARGE_BOX = 10_000  # states in a fixed window, from which a moving one is tried first
MUCH_MASS = 1e-3  # a loss which shows that a fixed window is still far too small
VISIBLE = 10  # tolerances: a state with less probability is left out of a picture


@reproducible
def transient(
    model: Model,
    values: Values = None,
    *,
    times: Times,
    start: Start = None,
    digits: int | None = None,
    tol: Real | None = None,
) -> Transient:
    """The model at given times. It need not be stable.

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Values of parameters, in place of their defaults.
    times : number or sequence of numbers
        In any order. In discrete time they count slots.
    start : mapping, list of (probability, state), or stationary result, optional
        The state or the distribution at time 0; by default the model's own start.
    digits : int, optional
        The number of correct digits. By default the work is in floats, with ten.
    tol : float, optional
        The relative error that is allowed.

    Returns
    -------
    Transient
        Its methods `mean`, `probability`, `accumulated` and `distribution` answer for all times.

    Raises
    ------
    ModelError
        If a time is negative, or the model or the start is faulty.
    AccuracyError, LimitError
        If the accuracy is out of reach, as it is for a model that explodes.

    Examples
    --------
    >>> import markovspec as ms
    >>> rules = {"come": {"rate": 3, "do": "n += 1"}, "go": {"rate": "n", "do": "n -= 1"}}
    >>> course = ms.transient(ms.Model(variables={"n": "0.."}, rules=rules), times=[1, 50])
    >>> course.mean("n").round(4).tolist()  # 3 (1 - exp(-t))
    [1.8964, 3.0]
    """
    precision = Precision(digits, tol)
    generator = compile_from(model, values, start, precision)
    given = items(times) if is_array(times) else [times]
    exact_times = [read_time(time, generator.instance.time.is_discrete) for time in given]
    if not exact_times:
        raise ModelError("times must hold at least one time.")
    return Transient(generator, precision, exact_times)


class _Solved(NamedTuple):
    """What is behind the last answer."""

    window: TruncatedChain  # of moving ones, the largest
    method: str | None  # None if it is that of the fixed window
    states: Array  # at the last of the times that were asked about
    probabilities: Array  # of these
    residual: Number  # how far the probabilities, with the loss, are from the sum 1
    errors: Array  # of each probability, from the method
    lost: Number  # the probability of the paths that were not followed


class _MassMoves(Exception):
    """Much of the mass has left a fixed window of some size, and drifts on."""


def _can_move(generator: BlockGenerator) -> bool:
    """Can a moving window follow this model? It must be a Markov chain, with listed starts."""
    instance = generator.instance
    has_listed_start = generator.initial is None or isinstance(generator.initial, Listed)
    return is_markovian(instance) and has_listed_start and instance.model.memory is None


def _starts_large(generator: BlockGenerator) -> bool:
    """Would even the first fixed window be large, with a long way for the mass to go?"""
    instance = generator.instance
    ranges = zip(instance.low, instance.high, generator.caps, strict=True)
    sides = [(cap if high is None else high) - low + 1 for low, high, cap in ranges]
    return max(sides) >= LONG_WAY and math.prod(sides) >= LARGE_BOX


class Transient(Tabular, Result):
    """A model at given times. Each answer is an array with one value for each of `times`."""

    _last: _Solved

    def __init__(
        self, generator: BlockGenerator, precision: Precision, times: list[Number]
    ) -> None:
        self._generator = generator
        self._instance = generator.instance
        self._precision = precision
        self._times = times
        self._truncation = AbsorbingTruncation(generator, precision, ModelPaths, true_law=True)
        self._timeline = Timeline(self._truncation, horizon=float(max(times)))
        self._moving: MovingMass | None = None
        if _starts_large(generator) and _can_move(generator):
            self._start_moving()
        self._mean(tree.ONE)  # a fault of the model shows at once

    @property
    def times(self) -> Array:
        """The times, in the order in which they were given."""
        return self._export(self._times)

    def _export(self, values: Sequence[Number] | Array) -> Array:
        return np.array([self._precision.export(value) for value in values])

    def _start_moving(self) -> None:
        """From now on, try a window that moves with the mass first."""
        with lazy_import:
            from markovspec.analyses.paths.moving_mass import MovingMass

        self._moving = MovingMass(self._truncation, self._times)

    def _mean(self, expr: Expr, times: list[Number] | None = None) -> Array:
        """The means in the working numbers, at these times or else at all."""
        quantity = Quantity(expr)
        times = times or self._times
        if self._moving is None:
            try:
                return self._mean_on_fixed_window(quantity, times)
            except _MassMoves:
                self._start_moving()
        with contextlib.suppress(Unsuitable):
            return self._mean_on_moving_window(quantity, times)
        return self._mean_on_fixed_window(quantity, times)

    def _mean_on_moving_window(self, quantity: Quantity, times: list[Number]) -> Array:
        assert self._moving is not None
        means = self._moving.mean(quantity, times)
        course = self._moving.course
        assert course is not None
        last = course.held[times[-1]]
        residual = self._precision.run(lambda: abs(last.probabilities.sum() + last.lost - 1))
        method = self._moving.method
        self._last = _Solved(
            course.largest,
            method,
            last.states,
            last.probabilities,
            residual,
            0 * last.probabilities,
            last.lost,
        )
        return means

    def _drifts_away(self, paths: ModelPaths, lost: Number) -> bool:
        """Is a moving window worth a try, after a fixed one has lost this probability?"""
        is_large = paths.size >= LONG_WAY or paths.extent.states >= LARGE_BOX / 4
        if self._moving or lost < MUCH_MASS or not is_large or not _can_move(self._generator):
            return False
        has_tail = self._generator.tail is not None  # or else nothing is known of the drift
        if lost > 1 / 2 and (paths.size >= VERY_LONG_WAY or not has_tail):
            return True
        if not has_tail:
            return False
        return not self._truncation.ergodicity.stable or self._truncation.turn > paths.size

    def _mean_on_fixed_window(self, quantity: Quantity, times: list[Number]) -> Array:
        def question(paths: ModelPaths, snapshots: list[Snapshot]) -> Answer:
            probabilities = paths.by_state(np.array([at.vector for at in snapshots]))
            errors = paths.by_state(np.array([at.errors for at in snapshots]))
            if self._drifts_away(paths, probabilities[:, OUTSIDE].max()):
                raise _MassMoves
            inside = probabilities[:, :DONE]
            residual = np.abs(probabilities.sum(axis=1) - 1).max()
            lost = probabilities + errors
            self._last = _Solved(
                paths.window,
                None,
                paths.window.chain.states,
                inside[-1],
                residual,
                errors[-1, :DONE],
                lost[-1, OUTSIDE:].sum(),
            )
            values = paths.values(quantity, np.abs(inside).sum(axis=0))
            answer = Answer(
                inside @ values.inside,
                units=max(at.units for at in snapshots),
                size=inside @ np.abs(values.inside),
                other=errors[:, :DONE] @ np.abs(values.inside),
            )
            return with_losses(answer, self._truncation, paths.beyond, values, lost, quantity.label)

        return self._timeline.ask(times, question, quantity.label)

    def accumulated(self, expr: Formula) -> Array:
        """The mean of the integral of an expression, from 0 up to each time.

        Parameters
        ----------
        expr : str or sympy expression
            An expression in the state, or a measure. In discrete time it is summed over the slots,
            as each begins. With "throughput(RULE)", the firings of a rule are counted.

        Returns
        -------
        numpy.ndarray
            A value for each time.
        """
        quantity = read_reward(self._instance, expr)
        if self._moving is not None:
            with contextlib.suppress(Unsuitable):
                return self._export(self._moving.accumulated(quantity))
        horizon = max(self._times)
        rewarded = functools.partial(
            Rewarded, quantity=quantity, horizon=horizon, tol=self._precision.tol
        )
        truncation = AbsorbingTruncation(self._generator, self._precision, rewarded, true_law=True)

        def question(paths: Rewarded, snapshots: list[Snapshot]) -> Answer:
            sinks = np.array([at.vector[DONE:] for at in snapshots])
            errors = np.array([at.errors[DONE:] for at in snapshots])
            gain = sinks[:, DONE] / paths.sink_unit
            loss = sinks[:, FAILED] / paths.sink_unit
            answer = Answer(
                gain - loss,
                units=max(at.units for at in snapshots),
                size=gain + loss,
                other=(errors[:, DONE] + errors[:, FAILED]) / paths.sink_unit,
            )
            # A lost path may earn for all of the time, unless it is by a rule that never fires.
            can_earn = paths.used[DONE] or paths.used[FAILED] or bool(quantity.expr.names)
            durations = np.array([[at.time * int(can_earn)] for at in snapshots])
            lost = (sinks + errors) * durations
            return with_losses(answer, truncation, paths.beyond, paths.reward, lost, quantity.label)

        totals = Timeline(truncation, float(horizon)).ask(self._times, question, quantity.label)
        self._truncation.error = max(self._truncation.error, truncation.error)  # for the report
        return self._export(totals)

    @reproducible
    def distribution(self, expr: Formula) -> Distributions:
        """The distribution of an integer expression at each time.

        Returns
        -------
        Distributions
            A sequence, whose own methods such as `pmf` and `quantile` answer for all times.
        """
        bound = self._instance.read(expr, "distribution")
        return Distributions(
            [_AtTime(self, bound, f"{expr} at {spell(float(time))}", time) for time in self._times]
        )

    def mean(self, expr: Formula) -> Array:
        """The mean of an expression or a measure at each time; of a condition, its probability."""
        return self._export(self._mean(self._instance.read(expr, "mean")))

    def probability(self, condition: Formula) -> Array:
        """The probability of a condition at each time. A tiny one keeps its digits."""
        expr = self._instance.read(condition, "probability", condition=True)
        return self._export(np.minimum(self._mean(expr), 1))

    @property
    def measures(self) -> dict[str, Array]:
        """The means of the model's measures at each time, by name."""
        measures = self._instance.measures()
        return {name: self._export(self._mean(expr)) for name, expr in measures.items()}

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far."""
        last = self._last
        method = last.method or self._timeline.method
        return self._truncation.report(last.window, method, last.residual)

    def _curves(self) -> dict[str, Array]:
        """The measures; or the means of the variables, if the model has none."""
        return self.measures or {name: self.mean(name) for name in self._instance.user.variables}

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the measures against time, on `ax` or on new axes, and return the axes."""
        with lazy_import:
            from markovspec.support.drawing import draw_curves

        curves = {name: (self.times, curve) for name, curve in self._curves().items()}
        return draw_curves(curves, "time", "", ax)

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        curves = self._curves()
        rows = [
            [spell(float(time)), *(spell(value, self._precision.digits) for value in values)]
            for time, *values in zip(self._times, *curves.values(), strict=True)
        ]
        return ["time", *curves], rows, self.report.summary()


class _AtTime(Distribution):
    """The distribution of an integer expression at one time. Each probability is a mean."""

    def __init__(self, course: Transient, expr: Expr, label: str, time: Number) -> None:
        self._course = course
        self._expr = expr
        self._label = label
        self._time = time
        self._precision = course._precision
        if not is_whole(expr):
            self._support()  # raises if a value is not an integer

    def _mean(self, expr: Expr) -> Number:
        return self._course._mean(expr, [self._time])[0]

    def _mass(self, k: int, side: str) -> Number:
        return max(min(self._mean(Expr(side, self._expr, tree.num(k))), 1), 0)

    def _masses(self, points: list[int], side: str) -> list[Number]:
        course = self._course
        last = course._last  # of the question about the last point
        instance = last.window.instance
        if not is_markovian(course._generator.instance) or max(map(abs, points)) > 2**53:
            raise Unsuitable("each is extrapolated by itself, or floats cannot hold the points")
        values = spread(self._expr, columns_of(instance, last.states), len(last.states))
        known = accurate_masses(
            values, last.probabilities, last.errors, last.lost, points, side, self._precision
        )
        truncation = course._truncation
        truncation.error = max([truncation.error, *(mass.error for mass in known.values())])
        return [known[k].value if k in known else self._mass(k, side) for k in points]

    def _moments(self, central: bool) -> Number:
        mean = self._mean(self._expr)
        if not central:
            return mean
        deviation = tree.minus(self._expr, tree.num(mpq(mean)))
        return self._mean(Expr("pow", deviation, tree.num(2)))

    def _support(self) -> tuple[Array, Array]:
        self._mean(tree.ONE)
        last = self._course._last
        states = last.states[last.probabilities > VISIBLE * self._precision.tol]
        values = np.unique(whole_values(last.window.instance, self._expr, states, "distribution"))
        return values, np.array([self._mass(int(k), "eq") for k in values])

    def _quantile(self, q: Number) -> int:
        if q in (0, 1):
            raise ModelError("q must lie strictly between 0 and 1.")
        return self._search(q, int(self._mean(self._expr)))
