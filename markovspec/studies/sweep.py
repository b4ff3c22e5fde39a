"""`sweep`: one question at every point of a grid of parameters."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from markovspec.analyses.max_level import max_level as solve_max_level
from markovspec.analyses.stationary import stationary
from markovspec.analyses.waiting_time import long_run_of, waiting_time
from markovspec.errors import MarkovSpecError, ModelError, UnstableError, describe
from markovspec.language.declaration import Declaration, read_mapping
from markovspec.language.discipline import read_wait
from markovspec.language.expressions import (
    Expr,
    Formula,
    Real,
    Table,
    Values,
    evaluate,
    is_array,
    is_integer,
    is_sympy,
    items,
    to_float,
    to_value,
)
from markovspec.language.instance import with_values
from markovspec.language.model import Model, declaration_of
from markovspec.support.precision import Precision, whole_number
from markovspec.support.progress import DELAY, progress_bar
from markovspec.support.questions import OF_WAIT, WAIT, ask, read_question
from markovspec_backends import lazy_import

from . import workers
from .checkpoint import Checkpoint, Row
from .tables import parse_axis, require_points

if TYPE_CHECKING:
    import pandas

Point = dict[str, Any]
_QUANTILES = ("0.5", "0.9", "0.99")


def sweep(
    model: Model,
    grid: object,
    values: Values = None,
    *,
    of: Formula | None = None,
    max_level: object = None,
    wait: object = None,
    digits: int | None = None,
    tol: Real | None = None,
    checkpoint: object = None,
    jobs: int = 1,
    client: object = None,
) -> pandas.DataFrame:
    """A table with a row for each point: its parameters, its results, and a `reason` for any gap.

    `grid` maps parameters to their values, of which all combinations are taken; or it lists points.
    The results are the stationary means of the model's measures, or of the expressions in `of`, or
    whatever the function `of(model, values)` returns. With `max_level`, they are statistics of that
    expression's largest value in a busy period. `wait` holds the keywords of `waiting_time`, and
    `of` may then name its results, as in "wait.cdf(1/3)".

    Finished rows go to the file `checkpoint`, and the same call resumes from it. The work is shared
    among `jobs` processes (-1 for all cores), or the workers of a Dask `client`. After Ctrl-C,
    the `table` attribute of the `KeyboardInterrupt` holds the rows so far.
    """
    declared, fixed = declaration_of(model), read_mapping(values, "values")
    with_values(declared, fixed)
    points = _read_grid(declared, grid, fixed)
    question = _read_question(model, fixed, of, max_level, wait, digits, tol)
    jobs = workers.available_cores() if jobs == -1 else whole_number(jobs, "jobs", 1)
    if client is not None:
        workers.check_client(client)
        if jobs != 1:
            raise ModelError("pass jobs= or client=, not both.")
    keys = [", ".join(f"{k}={to_value(point[k])}" for k in sorted(point)) for point in points]
    saved, rows = None, {}
    if checkpoint is not None:
        saved = Checkpoint(
            checkpoint,
            model=model,
            values={name: to_value(fixed[name]) for name in sorted(fixed)},
            question=(question.of, question.maximum, *([question.wait] if question.wait else [])),
            accuracy=(digits, str(Precision(digits, tol).tol)),
        )
        rows = {number: saved.rows[key] for number, key in enumerate(keys) if key in saved.rows}
        solved = [] if saved.is_confirmed else [number for number in rows if rows[number][0]]
        for number in {*solved[:1], *solved[len(solved) // 2 :][:1], *solved[-1:]}:
            saved.confirm(keys[number], question(points[number])[0])
    left = {number: point for number, point in enumerate(points) if number not in rows}
    try:
        with (
            progress_bar(total=len(points), initial=len(rows), unit="point", delay=DELAY) as bar,
            contextlib.closing(workers.run(question, left, jobs, client)) as finished,
        ):
            for number, (row, final) in finished:
                rows[number] = row
                if saved is not None and final:
                    saved.add(keys[number], row)
                bar.update()
    except KeyboardInterrupt as interrupt:
        interrupt.table = _table(points, rows, question.columns)  # type: ignore[attr-defined]
        raise
    return _table(points, rows, question.columns)


def _read_grid(declared: Declaration, grid: object, fixed: Point) -> list[Point]:
    if isinstance(grid, list | tuple) and all(isinstance(point, Mapping) for point in grid):
        points = [read_mapping(point, "a point") for point in grid]
        if any(point.keys() != points[0].keys() for point in points):
            raise ModelError("every point of the grid must name the same parameters.")
        for point in points:
            with_values(declared, point)
    else:
        axes = {name: _read_axis(name, axis) for name, axis in read_mapping(grid, "grid").items()}
        require_points(math.prod(map(len, axes.values())))
        for name, axis in axes.items():
            for value in axis:
                with_values(declared, {name: value})
        points = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    if not points or not points[0]:
        raise ModelError('the grid has no points.\nPass one such as {"lambda": [1, 2, 3]}.')
    if twice := [name for name in points[0] if name in fixed]:
        raise ModelError(f'"{twice[0]}" is both swept and given one value.\nDrop one of the two.')
    return points


def _read_axis(name: str, axis: Any) -> list[Any]:
    if isinstance(axis, str):
        return parse_axis(axis)
    if not is_array(axis):
        raise ModelError(
            f'the grid needs a list of values for "{name}", not {describe(axis)}.\n'
            "Put a single value in brackets."
        )
    require_points(len(axis[: 2**62] if isinstance(axis, range) else axis))
    return items(axis)


def read_measure(declared: Declaration, value: object, what: str) -> Expr:
    """The name of a measure, or an expression in the state."""
    if isinstance(value, str) and value in declared.measures and value not in declared.names:
        return declared.measures[value]
    with declared.at(what):
        return declared.question(value)


@dataclass(frozen=True)
class _Question:
    """What is done at each point, perhaps in another process."""

    model: Model
    fixed: Point
    of: dict[str, Expr | str] | Callable[[Model, Point], Any]
    maximum: Expr | None
    digits: int | None
    tol: Any
    wait: dict[str, Any] | None = None  # a text in `of` is a question to it

    @property
    def columns(self) -> list[str]:
        if self.maximum is not None:
            return ["mean", "std", *(f"quantile {q}" for q in _QUANTILES)]
        return [] if callable(self.of) else list(self.of)

    def __call__(self, point: Point) -> tuple[Row, bool]:
        """The row, and whether it is final: a failure is tried again when a sweep resumes."""
        results: dict[str, Any] = {}
        failures: list[tuple[str, Exception]] = []
        caught = Exception if callable(self.of) else MarkovSpecError
        try:
            for name, answer in self._answers(self.fixed | point).items():
                try:
                    results[name] = answer()
                except MarkovSpecError as error:
                    failures.append((f"{name}: ", error))
        except caught as error:
            failures.append(("", error))
        reason = " ".join(place + _reason(error) for place, error in failures)
        return (results, reason), all(isinstance(error, UnstableError) for _, error in failures)

    def _answers(self, values: Point) -> dict[str, Callable[[], Any]]:
        if callable(self.of):
            found = self.of(self.model, values)
            named = found.items() if hasattr(found, "items") else [("value", found)]
            return {str(name): functools.partial(_plain, value) for name, value in named}
        if self.wait is not None:
            wait = waiting_time(self.model, values, **self.wait, digits=self.digits, tol=self.tol)
            return {
                name: functools.partial(ask, wait, x, WAIT)
                if isinstance(x, str)
                else functools.partial(long_run_of(wait).mean, x)
                for name, x in self.of.items()
            }
        if self.maximum is None:
            result = stationary(self.model, values, digits=self.digits, tol=self.tol)
            return {name: functools.partial(result.mean, expr) for name, expr in self.of.items()}
        top = solve_max_level(self.model, values, of=self.maximum, digits=self.digits, tol=self.tol)
        quantiles = [functools.partial(top.quantile, q) for q in _QUANTILES]
        return dict(zip(self.columns, [top.mean, top.std, *quantiles], strict=True))


def _plain(value: object) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _reason(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def _read_question(
    model: Model, fixed: Point, of: Any, maximum: Any, wait: Any, digits: Any, tol: Any
) -> _Question:
    declared = declaration_of(model)
    Precision(digits, tol)
    if wait is not None and (maximum is not None or (callable(of) and not is_sympy(of))):
        raise ModelError("wait= goes neither with max_level= nor with a function.")
    if maximum is not None:
        if of is not None:
            raise ModelError("pass of= or max_level=, not both.")
        return _Question(
            model, fixed, {}, read_measure(declared, maximum, "max_level"), digits, tol
        )
    if callable(of) and not hasattr(of, "free_symbols"):
        if digits is not None or tol is not None:
            raise ModelError("digits= and tol= do not reach a function.\nPass them inside it.")
        return _Question(model, fixed, of, None, None, None)
    if of is None and wait is not None:
        of = ["wait.mean", "wait.std", *(f"wait.quantile({q})" for q in _QUANTILES)]
    if of is None:
        of = declared.measures or {name: name for name in declared.names}
    if not isinstance(of, Mapping):
        listed = isinstance(of, Iterable) and not isinstance(of, str)
        of = {str(item): item for item in (of if listed else [of])}
    if not of:
        raise ModelError("of= is empty.\nName a measure, or leave it out for all of them.")

    def read(item: object) -> Expr | str:
        if (
            wait is not None
            and isinstance(item, str)
            and (found := OF_WAIT.fullmatch(item.strip()))
        ):
            read_question(found[1], WAIT)
            return found[1]
        return read_measure(declared, item, "of")

    exprs = {str(name): read(item) for name, item in of.items()}
    return _Question(
        model, fixed, exprs, None, digits, tol, None if wait is None else read_wait(wait)
    )


def _shown(value: object) -> Any:
    """A parameter in the table: a number if it is one, and otherwise its text."""
    expr = to_value(value)
    if isinstance(expr, Table) or expr.names:
        return str(expr)
    number = evaluate(expr)
    if number != number:
        return math.nan
    return int(number) if is_integer(number) and not isinstance(value, float) else to_float(number)


def _table(points: list[Point], rows: Mapping[int, Row], known: list[str]) -> pandas.DataFrame:
    with lazy_import:
        import pandas

    ordered = [rows.get(number, ({}, "interrupted")) for number in range(len(points))]
    columns = {name: [_shown(point[name]) for point in points] for name in points[0]}

    def add(name: str, cells: list[Any]) -> None:
        while name in columns:  # a measure may be called like a parameter
            name += "_"
        columns[name] = cells

    for name in dict.fromkeys([*known, *(name for results, _ in ordered for name in results)]):
        add(name, [results.get(name, math.nan) for results, _ in ordered])
    add("reason", [reason for _, reason in ordered])
    return pandas.DataFrame(columns)
