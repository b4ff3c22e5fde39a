"""`transient`: measures at given times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gmpy2 import mpq

from markovspec._pickling import Result, reproducible
from markovspec.analyses.paths.model_paths import ModelPaths, Rewarded
from markovspec.analyses.paths.paths import DONE, FAILED, OUTSIDE, Paths
from markovspec.analyses.paths.timeline import Timeline
from markovspec.analyses.results.distribution import Distribution
from markovspec.analyses.results.quantities import Quantity, read_reward
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import SAFETY
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.evaluation.arrays import is_whole
from markovspec.compiler.levels.structure import whole_values
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, Real, Values, is_array, items, tree
from markovspec.language.model import Model, declaration_of
from markovspec.solvers.transient.evolution import Snapshot, read_time
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number, lazy_import

from .report import Report
from .start import Start, compile_from


@reproducible
def transient(
    model: Model,
    values: Values = None,
    *,
    times: Any,
    start: Start = None,
    digits: int | None = None,
    tol: Real | None = None,
) -> Transient:
    """The model at each of `times`, from `start` or else from its own start.

    `start` is a state, a list of (probability, state), or a stationary result.
    """
    slotted = declaration_of(model).slotted
    moments = [read_time(time, slotted) for time in (items(times) if is_array(times) else [times])]
    if not moments:
        raise ModelError("times must hold at least one time.")
    precision = Precision(digits, tol)
    return Transient(compile_from(model, values, start, precision), precision, moments)


class Transient(Tabular, Result):
    """Each answer is an array with one value for each of `times`."""

    def __init__(self, generator: BlockGenerator, precision: Precision, times: list[Any]) -> None:
        self._generator, self._instance, self._precision, self._times = (
            generator,
            generator.instance,
            precision,
            times,
        )
        self._timeline = self._follow(ModelPaths)
        self._mean(tree.ONE)

    def _follow(self, paths: Callable[[TruncatedChain], Paths]) -> Timeline:
        timeline = Timeline(
            AbsorbingTruncation(self._generator, self._precision, paths, true_law=True)
        )
        timeline.horizon = float(max(self._times))
        return timeline

    @property
    def times(self) -> Array:
        return self._export(self._times)

    def _export(self, values: Number) -> Array:
        return np.array([self._precision.export(value) for value in values])

    def _mean(self, expr: Expr, times: list[Number] | None = None) -> Array:
        quantity = Quantity(expr)

        def question(paths: ModelPaths, snapshots: list[Snapshot]) -> Answer:
            vectors, units, bounds = zip(*snapshots, strict=True)
            weights, errors = (paths.by_state(np.array(x)) for x in (vectors, bounds))
            own, largest = paths.values(quantity, np.abs(weights[:, :DONE]).sum(axis=0))
            outside, cut_off = SAFETY * largest * (weights + errors)[:, OUTSIDE:].T
            size, other = (x[:, :DONE] @ np.abs(own) for x in (weights, errors))
            self._last = paths, weights
            return Answer(weights[:, :DONE] @ own, outside, cut_off, max(units), size, other=other)

        return self._timeline.ask(times or self._times, question, quantity.label)

    def accumulated(self, expr: Formula) -> Array:
        """The mean of the integral of `expr` up to each time. With "throughput(RULE)", the mean
        number of firings of a rule."""
        quantity, horizon = read_reward(self._instance, expr), max(self._times)
        timeline = self._follow(
            lambda window: Rewarded(window, quantity, horizon, self._precision.tol)
        )

        def question(paths: Rewarded, snapshots: list[Snapshot]) -> Answer:
            vectors, errors = (
                np.array([x[DONE:] for x in part]).T
                for part in list(zip(*snapshots, strict=True))[::2]
            )
            gain, loss = vectors[:OUTSIDE] / paths.scale
            lost = (
                SAFETY
                * paths.largest
                * paths.backend.number(horizon)
                * (vectors + errors)[OUTSIDE:]
                * (paths.used[DONE] | paths.used[FAILED] | bool(quantity.expr.names))
            )
            other = errors[:OUTSIDE].sum(axis=0) / paths.scale
            return Answer(
                gain - loss,
                lost[0],
                lost[1],
                max(at.units for at in snapshots),
                gain + loss,
                other=other,
            )

        found = timeline.ask(self._times, question, quantity.label)
        own = self._timeline.controller
        own.error = max(own.error, timeline.controller.error)
        return self._export(found)

    @reproducible
    def distribution(self, expr: Formula) -> Distributions:
        """The distribution of an integer expression at each time."""
        read = self._instance.read(expr, "distribution")
        return Distributions(
            [_AtTime(self, read, f"{expr} at {spell(float(t))}", t) for t in self._times]
        )

    def mean(self, expr: Formula) -> Array:
        """The mean of an expression or a measure; of a condition, its probability."""
        return self._export(self._mean(self._instance.read(expr, "mean")))

    def probability(self, condition: Formula) -> Array:
        expr = self._instance.read(condition, "probability", condition=True)
        return self._export(np.minimum(self._mean(expr), 1))

    @property
    def measures(self) -> dict[str, Array]:
        return {k: self._export(self._mean(v)) for k, v in self._instance.measures().items()}

    @property
    def report(self) -> Report:
        """What was done. Its error covers all answers given so far."""
        paths, weights = self._last
        residual = self._precision.run(lambda: np.abs(weights.sum(axis=1) - 1).max())
        controller = self._timeline.controller
        assert isinstance(controller, AbsorbingTruncation)
        return controller.report(paths.window, self._timeline.method, residual)

    def _shown(self) -> dict[str, Array]:
        return self.measures or {name: self.mean(name) for name in self._instance.declared.shown}

    def plot(self, ax: Any = None) -> Any:
        """Draw the measures against time, and return the matplotlib axes."""
        with lazy_import:
            from markovspec.support.drawing import draw_curves

        return draw_curves(
            {name: (self.times, curve) for name, curve in self._shown().items()}, "time", "", ax
        )

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        found, digits = self._shown(), self._precision.digits
        rows = [
            [spell(float(time)), *(spell(value, digits) for value in row)]
            for time, *row in zip(self._times, *found.values(), strict=True)
        ]
        return ["time", *found], rows, self.report.summary()


class _AtTime(Distribution):
    def __init__(self, owner: Transient, expr: Expr, label: str, time: Number) -> None:
        self._owner, self._expr, self._label, self._time = owner, expr, label, time
        self._precision = owner._precision
        if not is_whole(expr):
            self._support()

    def _mean(self, expr: Expr) -> Number:
        return self._owner._mean(expr, [self._time])[0]

    def _mass(self, k: int, side: str) -> Number:
        return max(min(self._mean(Expr(side, self._expr, tree.num(k))), 1), 0)

    def _moments(self, central: bool) -> Number:
        mean = self._mean(self._expr)
        deviation = tree.minus(self._expr, tree.num(mpq(mean)))
        return self._mean(Expr("pow", deviation, tree.num(2))) if central else mean

    def _support(self) -> tuple[Array, Array]:
        self._mean(tree.ONE)
        paths, (weights,) = self._owner._last
        states = paths.window.chain.states[weights[:DONE] > 10 * self._precision.tol]
        found = np.unique(whole_values(paths.instance, self._expr, states, "distribution"))
        return found, np.array([self._mass(int(k), "eq") for k in found])

    def _quantile(self, q: Number) -> int:
        if q in (0, 1):
            raise ModelError("q must lie strictly between 0 and 1.")
        return self._search(q, int(self._mean(self._expr)))


class Distributions(Sequence[Distribution], Result):
    """One distribution for each time. Its own methods give arrays, with a row for each time."""

    def __init__(self, members: Sequence[Distribution]) -> None:
        self._members = members

    def __len__(self) -> int:
        return len(self._members)

    @reproducible
    def __getitem__(self, place: Any) -> Any:
        member = self._members[place]
        return Distributions(member) if isinstance(place, slice) else member

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self))

    def pmf(self, k: Number) -> Array:
        return np.array([member.pmf(k) for member in self])

    def cdf(self, k: Number) -> Array:
        return np.array([member.cdf(k) for member in self])

    def sf(self, k: Number) -> Array:
        return np.array([member.sf(k) for member in self])

    def quantile(self, q: Number) -> Array:
        return np.array([member.quantile(q) for member in self])

    def mean(self) -> Array:
        return np.array([member.mean() for member in self])

    def variance(self) -> Array:
        return np.array([member.variance() for member in self])

    def std(self) -> Array:
        return np.array([member.std() for member in self])
