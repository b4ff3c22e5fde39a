"""`stationary`: the long-run distribution of a model, and the questions that it answers.

The call compiles the model's rules into a generator Q, checks by the mean drift that the chain is
positive recurrent, and returns an object for the solution of p Q = 0. That object solves a
truncated chain, or an infinite one in matrix-geometric form, and enlarges it whenever a question
needs more. Besides time averages it gives throughputs, and the distributions just before and just
after a rule fires (Palm distributions), such as the one that arrivals see.
"""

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

from .report import Report

SURE = 1 - 1e-9  # a computed probability from here on may be 1
LEAST_FLOAT_ERROR = 1e-300  # a smaller error is reported in wide numbers, so that it is not 0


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
    """The stationary distribution of a model, after a check that there is one.

    An infinite chain is truncated, or solved in matrix-geometric form. The truncation deepens
    until each answer that is asked for has its own relative accuracy, however small it is.

    Parameters
    ----------
    model : Model
        The model.
    values : dict, optional
        Values of parameters, in place of their defaults.
    digits : int, optional
        Give all answers to this many digits, as `mpmath.mpf`. By default they are floats.
    tol : float, optional
        The relative error allowed in each mean. By default 1e-11, or all `digits`.
    method : str, default "auto"
        "matrix-analytic", "generalized-truncation", "truncation" or "sparse", in place of the
        cheapest method that fits.
    levels : int, optional
        Truncate each unbounded variable this far above its low end, whatever the error then is.
    exact : bool, default False
        Give sympy rationals. The model must be finite, with rational rates.

    Returns
    -------
    Stationary
        Has `mean`, `variance`, `probability`, `distribution`, `throughput`, `before`, `after`,
        `measures` and `report`.

    Raises
    ------
    UnstableError
        If the model has no stationary distribution.
    ModelError
        If the model or an option is faulty, or the chain has several closed classes.
    AccuracyError
        If the accuracy is out of reach. A later question may raise this too.
    LimitError
        If the work would pass one of `markovspec.limits`.

    Examples
    --------
    An M/M/1 queue at the load 3/4:

    >>> import markovspec as ms
    >>> result = ms.stationary(ms.example("mmc"), {"c": 1, "lambda": 3, "mu": 4})
    >>> round(result.mean("n"), 9)
    3.0
    >>> round(result.probability("n >= 2"), 9)
    0.5625
    """
    precision = Precision(digits, tol, exact)
    method = method or "auto"
    if method not in ("auto", *METHODS):
        raise ModelError(unknown("method", method, ("auto", *METHODS)))
    if levels is not None:
        levels = whole_number(levels, "levels", 1)
    return solve_stationary(compile_model(model, values), precision, method, levels)


def solve_stationary(
    generator: BlockGenerator, precision: Precision, method: str = "auto", levels: int | None = None
) -> Stationary:
    """As `stationary`, for a model that has been compiled and options that have been checked."""
    is_exact = not precision.backend.eps
    if is_exact and generator.open:
        raise ModelError("exact=True needs a finite model.\nUse closed_form, or pass digits=50.")
    verdict = require_stable(generator)
    if verdict.stable is None and levels is None:
        _require_settling(generator)
    return Stationary(Equilibrium(generator, verdict, precision, method, levels))


def require_stable(generator: BlockGenerator) -> Verdict:
    """The verdict of the drift: stable or undecided. Raises `UnstableError` for the rest."""
    verdict = check_ergodicity(generator)
    if verdict.stable is False:
        with lazy_import:  # only this message needs sympy, for the condition as a formula
            from markovspec.ergodicity.conditions.stability import quote

        place = generator.instance.model.place("the model")
        raise UnstableError(
            f"{place} is not stable: {verdict.reason}{verdict.label}.{quote(generator)}"
        )
    return verdict


def _require_settling(generator: BlockGenerator) -> None:
    """Where the drift does not decide, refuse a model that escapes far out, or from its start."""
    instance, low_states = generator.instance, generator.window
    assert low_states is not None
    recurrent = generator.recurrent_state()
    if generator.tail is None:
        last_rise(generator, low_states.states, list(generator.open))  # raises if it never ends
    start_row, recurrent_row = Index(low_states.states).find(np.array([instance.start, recurrent]))
    if min(start_row, recurrent_row) >= 0 and low_states.graph.class_of(recurrent_row)[start_row]:
        return
    with lazy_import:  # few solves come here, and the analysis of paths takes time to load
        from .first_passage import FirstPassage

    passage = FirstPassage(generator, Precision(), is_state(instance, recurrent), tree.FALSE)
    if passage.probability < SURE:
        raise UnstableError(
            f"From its start the model may never settle: it reaches {instance.spell(recurrent)} "
            f"with probability {passage.probability:.4g}."
        )


class Stationary(Averages):
    """The distribution of the state at an arbitrary time in the long run.

    In discrete time it is that at the end of a slot. `stationary` returns one.
    """

    def __init__(self, equilibrium: Equilibrium) -> None:
        super().__init__(equilibrium)
        equilibrium.prepare([Quantity(expr) for expr in self._instance.measures().values()])

    def throughput(self, rule: str) -> Number:
        """How often a rule fires in a unit of time, or in a slot.

        Parameters
        ----------
        rule : str
            The name of a rule. A batch counts as one firing.

        Returns
        -------
        float
            Or the kind of number that `digits` or `exact` asks for.

        Raises
        ------
        ModelError
            If the model has no such rule.
        """
        firings = Quantity.at_firings(self._instance, rule)
        return self._precision.export(self._equilibrium.mean(firings))

    @reproducible
    def before(self, rule: str) -> Averages:
        """The distribution of the state just before a rule fires, such as what arrivals find.

        Parameters
        ----------
        rule : str
            The name of a rule.

        Returns
        -------
        Averages
            Its `mean`, `variance`, `probability` and `distribution` average over the firings.

        Raises
        ------
        ModelError
            If the model has no such rule. A question raises it if the rule never fires.
        """
        return Averages(self._equilibrium, Quantity.at_firings(self._instance, rule))

    @reproducible
    def after(self, rule: str) -> Averages:
        """The distribution of the state just after a rule fires, such as what departures leave.

        Parameters
        ----------
        rule : str
            The name of a rule.

        Returns
        -------
        Averages
            Its `mean`, `variance`, `probability` and `distribution` average over the firings.

        Raises
        ------
        ModelError
            If the model has no such rule. A question raises it if the rule never fires.
        """
        instance, equilibrium = self._instance, self._equilibrium
        if any(instance.rules[number].endless for number in instance.rules_named(rule)):
            equilibrium = equilibrium.with_whole_batches  # the state after the whole batch counts
        return Averages(equilibrium, Quantity.at_firings(instance, rule, after=True))

    @property
    def report(self) -> Report:
        """What was done. Its error covers the model's measures and all answers given so far."""
        equilibrium, precision = self._equilibrium, self._precision
        for expr in self._instance.measures().values():
            with contextlib.suppress(AccuracyError, LimitError):  # it says so when it is asked for
                self._mean(expr)
        with precision.backend.context():
            solution = equilibrium.solution
            error = equilibrium.error
            return Report(
                method=solution.method,
                structure=equilibrium.structure(),
                levels=solution.levels,
                states=solution.states,
                residual=solution.residual(),
                error=precision.export(error) if 0 < error < LEAST_FLOAT_ERROR else float(error),
                numbers=precision.backend.name,
                stability=str(equilibrium.verdict),
            )

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        header, rows, _ = super()._table()
        return header, rows, self.report.summary()
