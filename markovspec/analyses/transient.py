"""`transient`: measures at given times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from markovspec._display import Rows, Tabular, spell
from markovspec._pickling import Result, reproducible
from markovspec._precision import Precision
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
from markovspec.language.model import Model
from markovspec.solvers.transient.evolution import Evolution, read_time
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
    moments = [read_time(time) for time in (items(times) if is_array(times) else [times])]
    if not moments:
        raise ModelError("times must hold at least one time.")
    return Transient(compile_model(model, values, start), Precision(digits, tol), moments)


class _Snapshots:
    def __init__(self, window: TruncatedChain, times: list[Any]) -> None:
        self.window, backend, nodes = window, window.backend, window.nodes
        self.extent = window.extent
        beyond = (window.graph.target >= nodes.inside) & (window.graph.target < window.done)
        graph = replace(window.graph, target=np.where(beyond, window.outside, window.graph.target))
        evolution = Evolution(graph, window.start, nodes.timed, window.cut.negligible, backend)
        found = {time: evolution.at(time) for time in sorted(times)}
        vectors = np.array([found[time][0] for time in times])
        self.outside, self.cut_off = vectors[:, window.outside], vectors[:, window.cut_off]
        self.cut_off[[time > 0 for time in times]] += evolution.neglected
        self.units = max(units for _, units in found.values())
        self.residual = np.abs(vectors.sum(axis=1) - 1).max()
        self.weights = np.add.reduceat(vectors[:, : nodes.graph.size], nodes.first[:-1], axis=1)


class Transient(Tabular, Result):
    """Each answer is an array with one value for each of `times`."""

    def __init__(self, generator: BlockGenerator, precision: Precision, times: list[Any]) -> None:
        self._instance, self._precision, self._times = generator.instance, precision, times
        self._controller = AbsorbingTruncation(
            generator, precision, lambda window: _Snapshots(window, times), phases=True
        )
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
            table = StateProbabilities(columns_of(instance, states), found.weights.sum(axis=0))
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
            outside, cut_off = (SAFETY * largest * part for part in (found.outside, found.cut_off))
            size = found.weights @ np.abs(own)
            return Answer(found.weights @ own, outside, cut_off, found.units, size)

        return self._controller.ask(question, quantity.label)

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
        return self._controller.report(found.window, "uniformization", found.residual)

    def _shown(self) -> dict[str, Array]:
        return self.measures or {name: self.mean(name) for name in self._instance.names}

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
