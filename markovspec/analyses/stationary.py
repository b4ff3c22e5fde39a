"""`stationary`: the long-run distribution of a model."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from markovspec._pickling import reproducible
from markovspec.analyses.results.averages import Averages
from markovspec.analyses.results.equilibrium import METHODS, Equilibrium
from markovspec.analyses.results.quantities import Quantity, is_state
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_model
from markovspec.compiler.states.index import Index
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.drift.faces import last_rise
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import AccuracyError, LimitError, ModelError, UnstableError, unknown
from markovspec.language.expressions import Real, Values, tree
from markovspec.language.model import Model
from markovspec.support.display import Rows
from markovspec.support.precision import Precision, whole_number
from markovspec_backends import Number, lazy_import

from .first_passage import FirstPassage
from .report import Report


@reproducible
def stationary(
    model: Model,
    values: Values = None,
    *,
    digits: int | None = None,
    tol: Real | None = None,
    method: str | None = "auto",
    levels: int | None = None,
    exact: bool = False,
) -> Stationary:
    """The stationary distribution, after a check that there is one.

    Each mean that is asked for gets the relative accuracy `tol`: by default 1e-11 in floats, and
    all `digits` otherwise. `levels` fixes the truncation level, whatever the error then is.
    `exact` gives sympy rationals for a finite model. `method` overrides the choice of solver.
    """
    precision, method = Precision(digits, tol, exact), method or "auto"
    if method not in ("auto", *METHODS):
        raise ModelError(unknown("method", method, ("auto", *METHODS)))
    levels = None if levels is None else whole_number(levels, "levels", 1)
    return solve_stationary(compile_model(model, values), precision, method, levels)


def solve_stationary(
    generator: BlockGenerator, precision: Precision, method: str = "auto", levels: int | None = None
) -> Stationary:
    if not precision.backend.eps and generator.open:
        raise ModelError("exact=True needs a finite model.\nUse closed_form, or pass digits=50.")
    verdict = require_stable(generator)
    if verdict.stable is None and levels is None:
        _require_settling(generator)
    return Stationary(Equilibrium(generator, verdict, precision, method, levels))


def _require_settling(generator: BlockGenerator) -> None:
    """Where the drift does not decide, refuse a model that escapes far out, or from its start."""
    window, instance, recurrent = generator.window, generator.instance, generator.recurrent_state()
    assert window is not None
    if generator.tail is None:
        last_rise(generator, window.states, list(generator.open))
    rows = Index(window.states).find(np.array([instance.start, recurrent]))
    if rows.min() >= 0 and window.graph.class_of(rows[1])[rows[0]]:
        return
    passage = FirstPassage(generator, Precision(), is_state(instance, recurrent), tree.FALSE)
    if passage.probability < 1 - 1e-9:
        raise UnstableError(
            f"From its start the model may never settle: it reaches {instance.spell(recurrent)} "
            f"with probability {passage.probability:.4g}."
        )


def require_stable(generator: BlockGenerator) -> Verdict:
    verdict = check_ergodicity(generator)
    if verdict.stable is False:
        with lazy_import:
            from markovspec.ergodicity.conditions.stability import quote

        place = generator.instance.declared.place("the model")
        raise UnstableError(
            f"{place} is not stable: {verdict.reason}{verdict.label}.{quote(generator)}"
        )
    return verdict


class Stationary(Averages):
    """The distribution at an arbitrary time in the long run."""

    def __init__(self, equilibrium: Equilibrium) -> None:
        super().__init__(equilibrium)
        equilibrium.prepare(list(map(Quantity, self._instance.measures().values())))

    def throughput(self, rule: str) -> Number:
        """How often `rule` fires in a unit of time."""
        return self._precision.export(
            self._equilibrium.mean(Quantity.at_firings(self._instance, rule))
        )

    @reproducible
    def before(self, rule: str) -> Averages:
        """The distribution just before `rule` fires."""
        return Averages(self._equilibrium, Quantity.at_firings(self._instance, rule))

    @reproducible
    def after(self, rule: str) -> Averages:
        """The distribution just after `rule` fires."""
        instance, equilibrium = self._instance, self._equilibrium
        if any(instance.rules[number].endless for number in instance.rules_named(rule)):
            equilibrium = equilibrium.with_whole_batches
        return Averages(equilibrium, Quantity.at_firings(instance, rule, after=True))

    @property
    def report(self) -> Report:
        """What was done. Its error covers the model's measures and all answers given so far."""
        equilibrium, precision = self._equilibrium, self._precision
        for expr in self._instance.measures().values():
            with contextlib.suppress(AccuracyError, LimitError):
                self._mean(expr)
        with precision.backend.context():
            solution, error = equilibrium.solution, equilibrium.error
            residual, structure = (solution.residual(), equilibrium.structure())
        error = precision.export(error) if 0 < error < 1e-300 else float(error)
        sizes, verdict = (solution.levels, solution.states), str(equilibrium.verdict)
        return Report(
            solution.method, structure, *sizes, residual, error, precision.backend.name, verdict
        )

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        header, rows, _ = super()._table()
        return header, rows, self.report.summary()
