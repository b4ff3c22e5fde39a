"""`optimize`: the best values of some parameters, such as the fewest servers that meet a target.

The problem is to minimize cost(x) over parameters x, subject to conditions such as
"blocking < 0.01" and to the model being stable at x. The cost and the conditions are expressions in
parameters and stationary measures, so each trial of an x is a solve of the model. A maximum is the
minimum of the negated objective.

Parameters with listed values, such as a number of servers, are taken in all combinations. For each
combination, the real parameters are searched within their ranges by `search.Search`. The expression
of the cost gives each combination a lower bound without a solve (`cost_bounds.py`). They are tried
in the order of those bounds, until no bound is below the best feasible cost.
"""

from __future__ import annotations

import functools
import math
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from markovspec.language.binding import bind, with_values
from markovspec.language.declaration import Declaration, declaration_of
from markovspec.language.discipline import Wait, read_wait
from markovspec.language.expressions import Expr, Formula, Values, evaluate, to_float, tree
from markovspec.language.expressions.convert import (
    is_array,
    is_sympy,
    items,
    to_declared,
    to_rational,
)
from markovspec.language.model import Model
from markovspec.language.reading import read_mapping
from markovspec.support.display import Rows, Tabular, spell
from markovspec.support.guards import within_memory
from markovspec.support.precision import real_number
from markovspec.support.progress import DELAY, progress_bar
from markovspec.support.questions import OF_WAIT, WAIT, ask, read_question

from .cost_bounds import least_value
from .grid import Point, axis_length, combinations, require_points
from .search import EDGE, Search, Trial

UserFunction = Callable[[Model, Point], Any]
Term = Expr | UserFunction  # the objective, or one condition

_INEQUALITIES = ("lt", "le", "gt", "ge")


@within_memory
def optimize(
    model: Model,
    values: Values = None,
    *,
    minimize: Formula | UserFunction | None = None,
    maximize: Formula | UserFunction | None = None,
    over: Mapping[str, Iterable[Formula]],
    subject_to: Formula | UserFunction | Sequence[Formula | UserFunction] = (),
    wait: Wait | None = None,
) -> Optimum:
    """Find the values of some parameters that are best among the stable and feasible ones.

    The search over real parameters refines the best points of a scan, so it can miss a narrow
    optimum.

    Parameters
    ----------
    model : Model
    values : dict, optional
        Values of other parameters, in place of their defaults.
    minimize, maximize : expression or function
        The objective; give one of the two. It is an expression in parameters and measures, or a
        function of `(model, values)`.
    over : dict
        For each parameter to vary: a tuple `(low, high)` if it is real, or a range or a list of
        the values to try.
    subject_to : condition or list of conditions, optional
        Expressions such as "blocking < 0.01", or functions that return True or False.
    wait : expression or dict, optional
        The keywords of `waiting_time`, or its `of` alone. The objective and the conditions may
        then use results of the wait, as in "wait.cdf(1/3) >= 0.8".

    Returns
    -------
    Optimum
        With the best `values`, the `objective` there, and the `measures` there.

    Raises
    ------
    ModelError
        If the problem is wrongly stated, or no feasible point is found.
    UnstableError
        If no point is stable, or the objective still improves at the edge of the stable region.
    AccuracyError, LimitError
        If a point cannot be solved, since the optimum might be there.

    Examples
    --------
    The fewest servers with which under 20% of the customers of an M/M/c queue must wait:

    >>> import markovspec as ms
    >>> desk = ms.example("mmc")
    >>> ms.optimize(desk, minimize="c", over={"c": range(1, 30)}, subject_to="waits < 0.2").values
    {'c': 13}
    """
    if (minimize is None) == (maximize is None):
        raise ModelError("pass either minimize= or maximize=.")
    declared = declaration_of(model)
    fixed = read_mapping(values, "values")
    domain = _read_domain(with_values(declared, fixed), over, fixed)
    waits = _WaitResults(wait)
    goal = minimize if maximize is None else maximize
    problem = _Problem(
        model,
        fixed,
        sign=1 if maximize is None else -1,
        objective=_read_term(declared, goal, "the objective", waits),
        conditions=_read_conditions(declared, subject_to, domain, waits),
        waits=waits,
    )
    best = _best_of(_trials(problem, domain))
    return Optimum(model, fixed, best.values, problem.sign * best.cost)


class Optimum(Tabular):
    """The result of `optimize`.

    Attributes
    ----------
    values : dict
        The fixed values and the best ones together, ready for another call.
    objective : float
        The value of the objective there.
    measures : dict
        The stationary means of the model's measures there.
    """

    def __init__(self, model: Model, fixed: Point, chosen: Point, objective: float) -> None:
        self._chosen = chosen
        self.values = fixed | chosen
        self.objective = objective
        self.measures: dict[str, float] = stationary(model, self.values).measures

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        rows = [*self._chosen.items(), ("objective", self.objective), *self.measures.items()]
        return ("optimum", ""), [(name, spell(value)) for name, value in rows], ""


def _trials(problem: _Problem, domain: _Domain) -> list[Trial]:
    """The best trial for each combination of listed values that may win, in the order listed."""
    points = combinations(domain.listed)
    floors = [problem.least_cost(point, domain.ranges) for point in points]

    def trial_at(point: Point, reals: tuple[float, ...]) -> Trial:
        return problem.trial(point | dict(zip(domain.ranges, reals, strict=True)))

    trials: dict[int, Trial] = {}
    best = (math.inf, len(points))  # the least feasible cost and its place: the earlier wins a tie
    with progress_bar(total=len(points), initial=0, unit="point", delay=DELAY) as bar:
        for place in sorted(range(len(points)), key=floors.__getitem__):
            if (floors[place], place) > best:
                break
            if domain.ranges:
                solve = functools.partial(trial_at, points[place])
                trials[place] = Search(solve, list(domain.ranges.values())).run()
            else:
                trials[place] = problem.trial(points[place])
            bar.update()
            if not trials[place].fault:
                best = min(best, (trials[place].cost, place))
    return [trials[place] for place in sorted(trials)]


def _best_of(trials: list[Trial]) -> Trial:
    """The feasible trial of least cost. Raises an error if that is no optimum, or there is none."""
    best = min(trials, key=lambda trial: (trial.feasible_cost, trial.violation))
    if best.fault:
        error = UnstableError if all(trial.is_unstable for trial in trials) else ModelError
        raise error(
            f"no feasible point was found. At {_point_text(best.values)}: {best.fault}\n"
            "Change the ranges in over=, or relax subject_to=."
        )
    if best.is_on_edge:
        raise UnstableError(
            f"The objective still improves at {_point_text(best.values)}, within {EDGE:g} of the "
            "edge of the stable region.\nAdd a constraint that bounds a measure."
        )
    return best


def _point_text(point: Point) -> str:
    return ", ".join(f"{name} = {spell(value)}" for name, value in point.items())


class _Domain(NamedTuple):
    """The parameters that are varied."""

    ranges: dict[str, tuple[float, float]]  # the ends of each real one
    listed: dict[str, list[Any]]  # the values to try of each other one


def _read_domain(declared: Declaration, over: object, fixed: Point) -> _Domain:
    domain = _Domain({}, {})
    for name, given in read_mapping(over, "over").items():
        if name in fixed:
            raise ModelError(f'"{name}" is both varied and given one value.\nDrop one of the two.')
        if isinstance(given, tuple) and len(given) == 2:
            domain.ranges[name] = _read_range(declared, name, given)
        elif is_array(given) and axis_length(given):
            require_points(axis_length(given))
            domain.listed[name] = items(given)
            for value in domain.listed[name]:
                with_values(declared, {name: value})  # refuses a wrong name or value
        else:
            raise ModelError(
                f'cannot vary "{name}" over {describe(given)}.\n'
                "Pass (low, high) for a real parameter, or a range or a list of values."
            )
    if not domain.ranges and not domain.listed:
        raise ModelError('over= names no parameter.\nPass one, as in over={"c": range(1, 20)}.')
    require_points(math.prod(map(len, domain.listed.values())))
    return domain


def _read_range(declared: Declaration, name: str, ends: tuple[Any, ...]) -> tuple[float, float]:
    low, high = (to_float(real_number(end, f'an end for "{name}"')) for end in ends)
    if not -math.inf < low < high < math.inf:
        raise ModelError(f'the range of "{name}" needs finite ends, the lower one first.')
    with_values(declared, {name: low})
    if any(name in end.names for variable in declared.variables for end in variable.ends):
        raise ModelError(
            f'"{name}" bounds a variable, so it is an integer.\n'
            f"Pass range({math.ceil(low)}, {math.floor(high) + 1}) for it."
        )
    return low, high


class _WaitResults:
    """The results of a waiting time that a problem uses.

    "wait.cdf(1/3)" is not an expression of the language, so a plain name is put in its place.
    """

    def __init__(self, wait: object) -> None:
        self.options = None if wait is None else read_wait(wait)  # keywords of `waiting_time`
        self.questions: dict[str, str] = {}  # by the name that stands for each

    def with_names(self, text: str) -> str:
        """The text with a name for each result of the wait."""
        return OF_WAIT.sub(self._new_name, text)

    def _new_name(self, match: re.Match[str]) -> str:
        if self.options is None:
            raise ModelError(f'"{match[0]}" needs to know who waits.\nPass wait={{"of": "n"}}.')
        name = f"wait_{read_question(match[1], WAIT).name}_{len(self.questions) + 1}"
        self.questions[name] = match[1]
        return name

    def solve(self, model: Model, values: Point) -> dict[str, Expr]:
        """The number for each name, at these values of the parameters."""
        if not self.options or not self.questions:
            return {}
        wait = waiting_time(model, values, **self.options)
        return {name: _constant(ask(wait, text, WAIT)) for name, text in self.questions.items()}


def _constant(number: object) -> Expr:
    return tree.num(to_rational(number))


def _read_term(declared: Declaration, value: Any, what: str, waits: _WaitResults) -> Term:
    """A function, or an expression in parameters and measures. A measure stands for its mean."""
    if callable(value) and not is_sympy(value):
        return value
    with declared.at(what):
        if not isinstance(value, str):
            expr = to_declared(value)
        elif value in declared.measures:  # its name may have spaces or signs in it
            expr = tree.name(value)
        else:
            expr = to_declared(waits.with_names(value))
        for name in sorted(expr.names):
            if name in declared.measures and name in declared.parameters:
                raise ModelError(f'"{name}" is both a measure and a parameter.\nRename one.')
            if name in declared.names and name not in declared.measures:
                raise ModelError(
                    f'"{name}" is a variable.\nAdd a measure for its mean, and use that name.'
                )
        declared.check(expr, {*declared.measures, *waits.questions})
        if tree.is_condition(expr) != (what == "subject_to"):
            kind = 'a condition such as "blocking < 0.01"' if what == "subject_to" else "a number"
            raise ModelError(f'expected {kind}, but got "{shorten(str(expr))}".')
    return expr


def _read_conditions(
    declared: Declaration, subject_to: object, domain: _Domain, waits: _WaitResults
) -> list[Term]:
    """The constraints. "a and b" makes two, so that the search sees the margin of each."""
    conditions: list[Term] = []
    for given in subject_to if isinstance(subject_to, list | tuple) else [subject_to]:
        if given is not None:
            term = _read_term(declared, given, "subject_to", waits)
            conditions += tree.parts(term, "and") if isinstance(term, Expr) else [term]
    varying = {*domain.ranges, *declared.measures} if domain.ranges else set()
    for condition in conditions:
        if isinstance(condition, Expr) and condition.op == "eq" and condition.names & varying:
            raise ModelError(
                f'a search over real values cannot meet "{condition}" exactly.\n'
                "Use <= or >=, or define one parameter through the others in values."
            )
    return conditions


class _Check(NamedTuple):
    """One condition at one point."""

    margin: float  # by how much it holds; negative if it does not
    fault: str  # empty if it holds


@dataclass(frozen=True)
class _Problem:
    """The cost, which is `sign` times the objective, and the conditions."""

    model: Model
    fixed: Point
    sign: int
    objective: Term
    conditions: list[Term]
    waits: _WaitResults

    def least_cost(self, point: Point, ranges: Mapping[str, tuple[float, float]]) -> float:
        """A cost that no solve can beat, at these listed values and within the real `ranges`."""
        if not isinstance(self.objective, Expr):
            return -math.inf
        cost = self.objective if self.sign > 0 else Expr("neg", self.objective)
        declared = with_values(declaration_of(self.model), self.fixed | point)
        return least_value(cost, declared, ranges, self.waits.questions)

    def trial(self, point: Point) -> Trial:
        """Solve the model at this point, and judge the cost and the conditions there."""
        values = self.fixed | point
        try:
            known = self._solve(values)
        except (ModelError, UnstableError) as error:
            first_line = str(error).partition("\n")[0]
            return Trial(point, fault=first_line, is_unstable=isinstance(error, UnstableError))
        except (AccuracyError, LimitError) as error:  # the optimum might be here: do not skip it
            kind = LimitError if isinstance(error, LimitError) else AccuracyError
            raise kind(f"At {_point_text(point)}: {error}") from None
        if isinstance(self.objective, Expr):
            cost = self.sign * _value_of(self.objective, known)
        else:
            cost = self.sign * self._call(self.objective, values, is_condition=False)
        if not cost < math.inf:
            return Trial(point, fault="the objective is not a finite number.")
        checks = [self._check(place, values, known) for place in range(len(self.conditions))]
        first_fault = next((check.fault for check in checks if check.fault), "")
        return Trial(point, cost, tuple(check.margin for check in checks), first_fault)

    def _solve(self, values: Point) -> dict[str, Any]:
        """The value of each name in the terms. Raises `UnstableError` if the model is unstable."""
        generator = compile_model(self.model, values)
        known = dict(generator.instance.constants) | self.waits.solve(self.model, values)
        exprs = [term for term in (self.objective, *self.conditions) if isinstance(term, Expr)]
        measures = {name for expr in exprs for name in expr.names} - known.keys()
        # Near the edge of stability, a verdict is far cheaper than a solve.
        if measures or not check_ergodicity(generator).stable:
            result = stationary(self.model, values)
            for name in measures:
                known[name] = _constant(result.mean(declaration_of(self.model).measures[name]))
        return known

    def _check(self, place: int, values: Point, known: dict[str, Any]) -> _Check:
        """An inequality holds or fails by the gap between its sides, any other condition by 1."""
        condition = self.conditions[place]
        gap = 1.0
        if isinstance(condition, Expr):
            holds = _value_of(condition, known) == 1
            text = f'"{condition}"'
            if condition.op in _INEQUALITIES:
                left, right = (_value_of(side, known) for side in condition.args)
                gap = 1.0 if math.isnan(left - right) else abs(left - right)
                text += f" (it is {left:.6g} against {right:.6g})"
        else:
            holds = bool(self._call(condition, values, is_condition=True))
            text = f"condition {place + 1}"
        return _Check(gap, "") if holds else _Check(-gap, f"{text} does not hold.")

    def _call(self, function: UserFunction, values: Point, is_condition: bool) -> float:
        """What a user's function returns, checked to be a truth value or a number as it should."""
        returned = function(self.model, dict(values))
        is_truth = isinstance(returned, bool | np.bool_)
        if is_truth != is_condition or not (is_truth or isinstance(returned, numbers.Real)):
            role = "a condition must return True or False" if is_condition else "expected a number"
            raise ModelError(f"{role}, but the function returned {describe(returned)}.")
        return float(returned)


def _value_of(expr: Expr, known: Mapping[str, Any]) -> float:
    return to_float(evaluate(bind(expr, known)))
