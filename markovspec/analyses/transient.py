"""`transient`: measures at given times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from markovspec._display import Rows, Tabular, spell
from markovspec._pickling import Result, reproducible
from markovspec._precision import Precision
from markovspec.analyses.results.course import Course
from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.quantities import Quantity
from markovspec.analyses.truncation.absorbing import AbsorbingTruncation
from markovspec.analyses.truncation.answer import Answer
from markovspec.analyses.truncation.tail_error import SAFETY
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_model
from markovspec.compiler.levels.truncated_chain import TruncatedChain
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Formula, Real, Values, is_array, items, tree
from markovspec.language.model import Model, declaration_of
from markovspec.solvers.transient.evolution import read_time
from markovspec_backends import Array, Number, lazy_import

from .report import Report


@reproducible
def transient(
    model: Model,
    values: Values = None,
    *,
    times: Any,
    start: Values = None,
    digits: int | None = None,
    tol: Real | None = None,
) -> Transient:
    """The model at each of `times`, from `start` or else from its own start."""
    slotted = declaration_of(model).slotted
    moments = [read_time(time, slotted) for time in (items(times) if is_array(times) else [times])]
    if not moments:
        raise ModelError("times must hold at least one time.")
    return Transient(compile_model(model, values, start), Precision(digits, tol), moments)


class _Snapshots:
    """A truncated chain at the times that were asked for."""

    def __init__(self, window: TruncatedChain, times: list[Number], earlier: Course | None) -> None:
        self.window, self.extent, self.times = window, window.extent, times
        beyond = (window.graph.target >= window.nodes.inside) & (window.graph.target < window.done)
        graph = replace(window.graph, target=np.where(beyond, window.outside, window.graph.target))
        self.course = Course(window, graph, window.start, earlier)
        self.course.evolution.horizon = float(max(times))

    def by_state(self) -> tuple[Array, Array, float]:
        """For each time, the probabilities of the states and the four sinks; their errors; and the
        units of rounding."""
        found = {time: self.course.at(time) for time in sorted(self.times)}
        vectors, units, errors = zip(*map(found.__getitem__, self.times), strict=True)
        first = np.append(self.window.nodes.first, self.window.done + np.arange(1, 4))
        weights, bounds = (np.add.reduceat(np.array(x), first, axis=1) for x in (vectors, errors))
        return weights, bounds, max(units)


class Transient(Tabular, Result):
    """Each answer is an array with one value for each of `times`."""

    def __init__(self, generator: BlockGenerator, precision: Precision, times: list[Any]) -> None:
        self._instance, self._precision, self._times = generator.instance, precision, times
        latest: list[Course | None] = [None]

        def follow(window: TruncatedChain) -> _Snapshots:
            found = _Snapshots(window, times, latest[0])
            latest[0] = found.course
            return found

        self._controller = AbsorbingTruncation(generator, precision, follow, phases=True)
        self._mean(tree.ONE)

    @property
    def times(self) -> Array:
        return self._export(self._times)

    def _export(self, values: Number) -> Array:
        return np.array([self._precision.export(value) for value in values])

    def _mean(self, expr: Expr) -> Array:
        quantity, instance = Quantity(expr), self._instance

        def question(found: _Snapshots) -> Answer:
            window, states = found.window, found.window.chain.states
            weights, errors, units = found.by_state()
            table = StateProbabilities(columns_of(instance, states), weights[:, :-4].sum(axis=0))
            own = quantity.values(instance, table.columns, window.cut, window.backend)
            own = np.broadcast_to(
                table.checked(own, False, quantity.label, window.backend), len(states)
            )
            largest = np.abs(own).max()
            joint = quantity.is_joint(instance, window.tops)
            for place, top in window.tops.items():
                if joint or quantity.period(instance, place, states[-1:]) != 1:
                    largest = max(largest, 1)  # it may be zero all through the window
                if (marks := quantity.breakpoints(instance, place, states[-1:])).max(
                    initial=top
                ) > top:
                    far = {**table.columns, instance.names[place]: np.array(marks[-1] + 1.0)}
                    beyond = quantity.values(instance, far, window.cut, window.backend)
                    largest = max(largest, np.abs(np.where(beyond == beyond, beyond, 0)).max(), 1)
            outside, cut_off = SAFETY * largest * (weights + errors)[:, -2:].T
            size, other = (x[:, :-4] @ np.abs(own) for x in (weights, errors))
            return Answer(
                weights[:, :-4] @ own,
                outside,
                cut_off,
                units,
                size,
                reach=found.course.reach,
                other=other,
            )

        def checked(found: _Snapshots) -> Answer:
            return found.course.accurately(lambda: question(found), self._precision)

        return self._controller.ask(checked, quantity.label)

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
        found = self._controller.current()
        residual = self._precision.run(lambda: np.abs(found.by_state()[0].sum(axis=1) - 1).max())
        return self._controller.report(found.window, found.course.evolution.method, residual)

    def _shown(self) -> dict[str, Array]:
        return self.measures or {name: self.mean(name) for name in self._instance.declared.shown}

    def plot(self, ax: Any = None) -> Any:
        """Draw the measures against time, and return the matplotlib axes."""
        with lazy_import:
            from markovspec._drawing import draw_curves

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
