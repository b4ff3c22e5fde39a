"""`optimize`: the best stable values of some parameters, under constraints on measures."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from markovspec.analyses.stationary import stationary
from markovspec.analyses.waiting_time import waiting_time
from markovspec.compiler.driver import compile_model
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.errors import (
    AccuracyError,
    LimitError,
    ModelError,
    UnstableError,
    describe,
    shorten,
)
from markovspec.language.declaration import Declaration, read_mapping
from markovspec.language.discipline import read_wait
from markovspec.language.expressions import Expr, Formula, Values, evaluate, to_float, tree
from markovspec.language.expressions.convert import (
    is_array,
    is_sympy,
    items,
    to_declared,
    to_rational,
)
from markovspec.language.instance import bind, resolve, with_values
from markovspec.language.model import Model, declaration_of
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.precision import real_number
from markovspec.support.progress import DELAY, progress_bar
from markovspec.support.questions import OF_WAIT, WAIT, ask, read_question

from .search import EDGE, Search, Trial
from .tables import require_points


def optimize(
    model: Model,
    values: Values = None,
    *,
    minimize: Formula | None = None,
    maximize: Formula | None = None,
    over: Mapping[Any, Any],
    subject_to: object = (),
    wait: object = None,
) -> Optimum:
    """The values of the parameters in `over` that are best among the stable and feasible ones.

    `over` gives a tuple (low, high) for a real parameter, and a range or a list for one whose
    values are all tried. The objective and the conditions in `subject_to` are expressions in
    parameters and measures, or functions of (model, values). `wait` holds the keywords of
    `waiting_time`, whose results they may then use, as in "wait.cdf(1/3) >= 0.8". The search over
    real parameters refines the best points of a scan, so it can miss a narrow optimum.
    """
    if (minimize is None) == (maximize is None):
        raise ModelError("pass either minimize= or maximize=.")
    declared, fixed = declaration_of(model), read_mapping(values, "values")
    box, choices = _read_over(with_values(declared, fixed), over, fixed)
    sign = 1 if maximize is None else -1
    waits = _Waits(wait)
    objective = _read_term(
        declared, minimize if maximize is None else maximize, "the objective", waits
    )
    listed = subject_to if isinstance(subject_to, list | tuple) else [subject_to]
    conditions = [_read_term(declared, c, "subject_to", waits) for c in listed if c is not None]
    problem = _Problem(model, fixed, sign, objective, _split(conditions, box, declared), waits)
    points = [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]
    # If the cost is known without a solve, the first feasible point in its order is the best.
    ordered = not box and isinstance(objective, Expr) and objective.names <= {*declared.parameters}
    if ordered:
        points.sort(key=problem.plain_cost)
    trials = []
    with progress_bar(total=len(points), initial=0, unit="point", delay=DELAY) as bar:
        for point in points:
            trial = functools.partial(problem.trial, point, list(box))
            trials.append(Search(trial, list(box.values())).run() if box else trial(()))
            bar.update()
            if ordered and not trials[-1].fault:
                break
    best = min(trials, key=lambda trial: (trial.rank, trial.violation))
    if best.fault:
        raise (UnstableError if all(trial.unstable for trial in trials) else ModelError)(
            f"no feasible point was found. At {_spell(best.values)}: {best.fault}\n"
            "Change the ranges in over=, or relax subject_to=."
        )
    if best.on_edge:
        raise UnstableError(
            f"The objective still improves at {_spell(best.values)}, within {EDGE:g} of the edge "
            "of the stable region.\nAdd a constraint that bounds a measure."
        )
    return Optimum(model, fixed, best.values, sign * best.cost)


class Optimum(Tabular):
    """`values` are the fixed values and the best ones together, ready for another call."""

    def __init__(
        self, model: Model, fixed: dict[str, Any], chosen: dict[str, Any], objective: float
    ) -> None:
        self._chosen = chosen
        self.values, self.objective = fixed | chosen, objective
        self.measures: dict[str, float] = stationary(model, self.values).measures

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [*self._chosen.items(), ("objective", self.objective), *self.measures.items()]
        return ("optimum", ""), [(name, spell(value)) for name, value in rows], ""


def _spell(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {spell(value)}" for name, value in values.items())


def _read_over(
    declared: Declaration, over: object, fixed: Mapping[str, Any]
) -> tuple[dict[str, tuple[float, float]], dict[str, list[Any]]]:
    box, choices = {}, {}
    for name, given in read_mapping(over, "over").items():
        if name in fixed:
            raise ModelError(f'"{name}" is both varied and given one value.\nDrop one of the two.')
        if isinstance(given, tuple) and len(given) == 2:
            low, high = (to_float(real_number(end, f'an end for "{name}"')) for end in given)
            if not -math.inf < low < high < math.inf:
                raise ModelError(f'the range of "{name}" needs finite ends, the lower one first.')
            with_values(declared, {name: low})
            if any(name in end.names for v in declared.variables for end in v.ends):
                raise ModelError(
                    f'"{name}" bounds a variable, so it is an integer.\n'
                    f"Pass range({math.ceil(low)}, {math.floor(high) + 1}) for it."
                )
            box[name] = low, high
        elif is_array(given) and len(given[: 2**62]):
            require_points(len(given[: 2**62]))
            choices[name] = items(given)
            for value in choices[name]:
                with_values(declared, {name: value})
        else:
            raise ModelError(
                f'cannot vary "{name}" over {describe(given)}.\n'
                "Pass (low, high) for a real parameter, or a range or a list of values."
            )
    if not box and not choices:
        raise ModelError('over= names no parameter.\nPass one, as in over={"c": range(1, 20)}.')
    require_points(math.prod(map(len, choices.values())))
    return box, choices


class _Waits:
    """The results of a waiting time that a problem uses, by the names that stand for them."""

    def __init__(self, wait: object) -> None:
        self.options, self.questions = None if wait is None else read_wait(wait), dict[str, str]()

    def name(self, found: re.Match[str]) -> str:
        if self.options is None:
            raise ModelError(f'"{found[0]}" needs to know who waits.\nPass wait={{"of": "n"}}.')
        call, _ = read_question(found[1], WAIT)
        self.questions[name := f"wait_{call}_{len(self.questions) + 1}"] = found[1]
        return name


def _read_term(declared: Declaration, value: Any, what: str, waits: _Waits) -> Any:
    """A function, or an expression in parameters and measures."""
    if callable(value) and not is_sympy(value):
        return value
    with declared.at(what):
        named = isinstance(value, str) and value in declared.measures
        expr = (
            tree.name(value)
            if named
            else to_declared(OF_WAIT.sub(waits.name, value) if isinstance(value, str) else value)
        )
        for name in sorted(expr.names):
            if name in declared.measures and name in declared.parameters:
                raise ModelError(f'"{name}" is both a measure and a parameter.\nRename one.')
            if name in declared.names and name not in declared.measures:
                raise ModelError(
                    f'"{name}" is a variable.\nAdd a measure for its mean, and use that name.'
                )
        declared.check(
            expr, {*declared.measures, *waits.questions}
        )  # here a measure's name stands for its mean
        if tree.is_condition(expr) != (what == "subject_to"):
            kind = 'a condition such as "blocking < 0.01"' if what == "subject_to" else "a number"
            raise ModelError(f'expected {kind}, but got "{shorten(str(expr))}".')
    return expr


def _split(conditions: list[Any], box: Mapping[str, Any], declared: Declaration) -> list[Any]:
    parts = [p for c in conditions for p in (tree.parts(c, "and") if isinstance(c, Expr) else [c])]
    for part in parts if box else ():
        if isinstance(part, Expr) and part.op == "eq" and part.names & {*box, *declared.measures}:
            raise ModelError(
                f'a search over real values cannot meet "{part}" exactly.\n'
                "Use <= or >=, or define one parameter through the others in values."
            )
    return parts


class _Problem:
    def __init__(
        self,
        model: Model,
        fixed: dict[str, Any],
        sign: int,
        objective: Any,
        conditions: list[Any],
        waits: _Waits,
    ) -> None:
        self.waits = waits
        self.model, self.declared, self.fixed = model, declaration_of(model), fixed
        self.sign, self.objective, self.conditions = sign, objective, conditions

    def plain_cost(self, point: dict[str, Any]) -> float:
        try:
            constants = resolve(with_values(self.declared, self.fixed | point))
        except ModelError:
            return math.inf
        cost = self.sign * to_float(evaluate(bind(self.objective, constants)))
        return math.inf if math.isnan(cost) else cost

    def _known(self, values: dict[str, Any]) -> dict[str, Any]:
        """The parameters and the measures that are used. Raises an error if it is not stable."""
        space = compile_model(self.model, values)
        known = dict(space.instance.constants)
        terms = [t for t in (self.objective, *self.conditions) if isinstance(t, Expr)]
        wanted = {name for term in terms for name in term.names} - known.keys()
        if self.waits.options and self.waits.questions:
            wait = waiting_time(self.model, values, **self.waits.options)
            known |= {
                k: tree.num(to_rational(ask(wait, x, WAIT)))
                for k, x in self.waits.questions.items()
            }
            wanted -= known.keys()
        if wanted or not check_ergodicity(space).stable:  # near the edge, a verdict is far cheaper
            result = stationary(self.model, values)
            for name in wanted:
                known[name] = tree.num(to_rational(result.mean(self.declared.measures[name])))
        return known

    def trial(self, point: dict[str, Any], names: list[str], reals: tuple[float, ...]) -> Trial:
        blank = Trial(point | dict(zip(names, reals, strict=True)))
        values = self.fixed | blank.values
        try:
            known = self._known(values)
        except (ModelError, UnstableError) as error:
            fault = str(error).partition("\n")[0]
            return replace(blank, fault=fault, unstable=isinstance(error, UnstableError))
        except (AccuracyError, LimitError) as error:  # the optimum might be here: do not skip it
            kind = LimitError if isinstance(error, LimitError) else AccuracyError
            raise kind(f"At {_spell(blank.values)}: {error}") from None

        def number(expr: Expr) -> float:
            return to_float(evaluate(bind(expr, known)))

        cost = self._call(self.objective, values) if callable(self.objective) else None
        cost = self.sign * (number(self.objective) if cost is None else cost)
        if not cost < math.inf:
            return replace(blank, fault="the objective is not a finite number.")
        margins, fault = [], ""
        for position, condition in enumerate(self.conditions, 1):
            if callable(condition):
                holds, text = bool(self._call(condition, values, True)), f"condition {position}"
            else:
                holds, text = number(condition) == 1, f'"{condition}"'
            margin = 1.0 if holds else -1.0
            if isinstance(condition, Expr) and condition.op in ("lt", "le", "gt", "ge"):
                left, right = map(number, condition.args)
                margin *= 1 if math.isnan(left - right) else abs(left - right)
                text += f" (it is {left:.6g} against {right:.6g})"
            margins.append(margin)
            fault = fault or ("" if holds else f"{text} does not hold.")
        return replace(blank, cost=cost, margins=tuple(margins), fault=fault)

    def _call(self, function: Any, values: dict[str, Any], condition: bool = False) -> float:
        found = function(self.model, dict(values))
        is_truth = isinstance(found, bool | np.bool_)
        if is_truth != condition or not (is_truth or isinstance(found, numbers.Real)):
            role = "a condition must return True or False" if condition else "expected a number"
            raise ModelError(f"{role}, but the function returned {describe(found)}.")
        return float(found)
