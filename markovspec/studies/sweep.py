"""`sweep`: solves a model at every point of a grid of parameters, and tabulates the results.

A typical use is the mean orbit size against the arrival rate, for several numbers of servers. The
steps are:

1. Read the points, and the *question* that is asked at each: stationary means, statistics of the
   maximum in a busy period, results of a waiting time, or a function of the user's.
2. Take from the checkpoint file, if there is one, the rows that an earlier run has finished.
3. Solve the other points, perhaps in other processes, and save each row as it comes.
4. Make a pandas DataFrame. A point that is unstable, or fails, keeps its row, with a reason.
"""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovspec.analyses.max_level import max_level as solve_max_level
from markovspec.analyses.stationary import stationary
from markovspec.analyses.waiting_time import long_run_of, waiting_time
from markovspec.errors import MarkovSpecError, ModelError, UnstableError
from markovspec.language.binding import with_values
from markovspec.language.declaration import Declaration, declaration_of
from markovspec.language.discipline import Wait, read_wait
from markovspec.language.expressions import (
    Expr,
    Formula,
    Real,
    Table,
    Values,
    evaluate,
    is_integer,
    is_sympy,
    to_float,
    to_value,
)
from markovspec.language.model import Model
from markovspec.language.reading import read_mapping
from markovspec.support.guards import within_memory
from markovspec.support.precision import Precision, whole_number
from markovspec.support.progress import DELAY, progress_bar
from markovspec.support.questions import OF_WAIT, WAIT, ask, read_question
from markovspec_backends import lazy_import

from . import workers
from .checkpoint import Checkpoint, Row, Sweep
from .grid import Point, read_grid

if TYPE_CHECKING:
    import distributed
    import pandas

UserFunction = Callable[[Model, Point], Any]
Answers = dict[str, Callable[[], Any]]  # for each column, the call that gives its value

_QUANTILES = ("0.5", "0.9", "0.99")  # those that describe a maximum or a wait by default


@within_memory
def sweep(
    model: Model,
    grid: Mapping[str, Iterable[Formula]] | Sequence[Mapping[str, Formula]],
    values: Values = None,
    *,
    of: Formula | Iterable[Formula] | Mapping[str, Formula] | UserFunction | None = None,
    max_level: Formula | None = None,
    wait: Wait | None = None,
    digits: int | None = None,
    tol: Real | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    client: distributed.Client | None = None,
) -> pandas.DataFrame:
    """Solve a model at each point of a grid of parameters, and return a table of the results.

    Parameters
    ----------
    model : Model
    grid : dict or list of dict
        The values of each swept parameter, of which all combinations are taken: a list, or text
        such as "1..10" or "0.1:2:20" (20 even steps). Or a list of points.
    values : dict, optional
        Values of other parameters, in place of their defaults.
    of : expression, list or dict of expressions, or function, optional
        Whose stationary means to take; by default the model's measures. A function is called as
        `of(model, values)`, and returns one value or a dict of columns.
    max_level : expression, optional
        Give the mean, standard deviation and quantiles of its largest value in a busy period.
    wait : expression or dict, optional
        The keywords of `waiting_time`, or its `of` alone. `of` may then name results of the wait,
        as in "wait.cdf(1/3)".
    digits, tol : optional
        The accuracy, as in `stationary`.
    checkpoint : path, optional
        A file to which finished rows are saved. The same call resumes from it.
    jobs : int, default 1
        The number of processes; -1 takes all cores.
    client : distributed.Client, optional
        Use the workers of this Dask client.

    Returns
    -------
    pandas.DataFrame
        A row for each point, with its parameters, its results and a `reason`. Where a point is
        unstable or fails, its results are NaN and the reason is the error.

    Raises
    ------
    ModelError
        If the grid or the question is wrong, or the checkpoint is from another sweep.
    LimitError
        If the grid is too large, or a worker dies.
    KeyboardInterrupt
        After Ctrl-C. Its attribute `table` holds the rows so far.

    Examples
    --------
    The mean length of an M/M/1 queue is rho / (1 - rho):

    >>> import markovspec as ms
    >>> table = ms.sweep(ms.example("mmc"), {"lambda": [0.5, 0.75, 1]}, {"c": 1})
    >>> table["size"].round(8).tolist()
    [1.0, 3.0, nan]
    >>> table["reason"][2].split(":")[0]
    'UnstableError'
    """
    declared = declaration_of(model)
    fixed = read_mapping(values, "values")
    with_values(declared, fixed)  # refuses an unknown name or an unreadable value
    points = read_grid(declared, grid, fixed)
    question = _read_question(model, fixed, of, max_level, wait, digits, tol)
    jobs = _read_jobs(jobs, client)
    saved = None if checkpoint is None else Checkpoint(checkpoint, question.identity())
    rows = {} if saved is None else _finished_rows(saved, points, question)
    unsolved = {number: point for number, point in enumerate(points) if number not in rows}
    try:
        with (
            progress_bar(total=len(points), initial=len(rows), unit="point", delay=DELAY) as bar,
            contextlib.closing(workers.run(question, unsolved, jobs, client)) as finished,
        ):
            for number, outcome in finished:
                rows[number] = outcome.row
                if saved is not None and outcome.is_final:
                    saved.add(_point_text(points[number]), outcome.row)
                bar.update()
    except KeyboardInterrupt as interrupt:
        interrupt.table = _table(points, rows, question.columns)  # type: ignore[attr-defined]
        raise
    return _table(points, rows, question.columns)


def _read_jobs(jobs: int, client: object) -> int:
    """The number of processes."""
    count = workers.available_cores() if jobs == -1 else whole_number(jobs, "jobs", 1)
    if client is not None:
        workers.check_client(client)
        if count != 1:
            raise ModelError("pass jobs= or client=, not both.")
    return count


def _point_text(point: Point) -> str:
    """The key of a point in a checkpoint, as in "c=5, lambda=0.25"."""
    return ", ".join(f"{name}={to_value(point[name])}" for name in sorted(point))


def _finished_rows(saved: Checkpoint, points: list[Point], question: _Question) -> dict[int, Row]:
    """The rows that the checkpoint holds, by the number of their point."""
    keys = list(map(_point_text, points))
    rows = {number: saved.rows[key] for number, key in enumerate(keys) if key in saved.rows}
    solved = [number for number, row in rows.items() if row.results]
    if solved and not saved.is_confirmed:
        for number in {solved[0], solved[len(solved) // 2], solved[-1]}:
            saved.confirm(keys[number], question(points[number]).row)
    return rows


class _Outcome(NamedTuple):
    row: Row
    is_final: bool  # solved or unstable. Any other failure is tried again when a sweep resumes.


@dataclass(frozen=True)
class _Question:
    """What is done at each point, perhaps in another process. Calling it solves one point."""

    model: Model
    fixed: Point
    digits: int | None
    tol: Real | None
    # A function; or for each column, an expression to average or a question to the wait as text.
    of: dict[str, Expr | str] | UserFunction = field(default_factory=dict)
    maximum: Expr | None = None  # whose largest value in a busy period is described instead
    wait: dict[str, Any] | None = None  # the keywords of `waiting_time`

    @property
    def columns(self) -> list[str]:
        """The names of the results, as far as they are known before a solve."""
        if self.maximum is not None:
            return ["mean", "std", *(f"quantile {q}" for q in _QUANTILES)]
        return [] if callable(self.of) else list(self.of)

    def identity(self) -> Sweep:
        """What a checkpoint must have been written for. Stored digests depend on this layout."""
        asked: list[object] = [self.of, self.maximum]
        if self.wait:
            asked.append(self.wait)
        return Sweep(
            model=self.model,
            values={name: to_value(self.fixed[name]) for name in sorted(self.fixed)},
            question=asked,
            accuracy=(self.digits, str(Precision(self.digits, self.tol).tol)),
        )

    def __call__(self, point: Point) -> _Outcome:
        results: dict[str, Any] = {}
        reasons: list[str] = []
        errors: list[Exception] = []
        # A user's function may fail in any way. Any other error of ours is a bug, and is raised.
        expected = Exception if callable(self.of) else MarkovSpecError
        try:
            for column, answer in self._answers(self.fixed | point).items():
                try:
                    results[column] = answer()
                except MarkovSpecError as error:  # such as a mean that does not converge
                    errors.append(error)
                    reasons.append(f"{column}: {_reason(error)}")
        except expected as error:
            errors.append(error)
            reasons.append(_reason(error))
        is_final = all(isinstance(error, UnstableError) for error in errors)
        return _Outcome(Row(results, " ".join(reasons)), is_final)

    def _answers(self, values: Point) -> Answers:
        """Solve the model. The columns are left as calls, since each may fail by itself."""
        if callable(self.of):
            returned = self.of(self.model, values)
            named = returned.items() if hasattr(returned, "items") else [("value", returned)]
            return {str(name): functools.partial(_without_numpy, value) for name, value in named}
        accuracy: dict[str, Any] = {"digits": self.digits, "tol": self.tol}
        if self.maximum is not None:
            law = solve_max_level(self.model, values, of=self.maximum, **accuracy)
            quantiles = [functools.partial(law.quantile, q) for q in _QUANTILES]
            return dict(zip(self.columns, [law.mean, law.std, *quantiles], strict=True))
        if self.wait is None:
            result = stationary(self.model, values, **accuracy)
            return {name: functools.partial(result.mean, expr) for name, expr in self.of.items()}
        wait = waiting_time(self.model, values, **self.wait, **accuracy)
        answers: Answers = {}
        for name, asked in self.of.items():
            if isinstance(asked, str):
                answers[name] = functools.partial(ask, wait, asked, WAIT)
            else:
                answers[name] = functools.partial(long_run_of(wait).mean, asked)
        return answers


def _without_numpy(value: object) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _reason(error: Exception) -> str:
    """The error on one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def _read_question(
    model: Model, fixed: Point, of: Any, maximum: Any, wait: Any, digits: Any, tol: Any
) -> _Question:
    """The user's keywords, checked once for all points."""
    declared = declaration_of(model)
    Precision(digits, tol)  # refuses an accuracy that cannot be had
    is_function = callable(of) and not is_sympy(of)
    if wait is not None and (maximum is not None or is_function):
        raise ModelError("wait= goes neither with max_level= nor with a function.")
    if maximum is not None:
        if of is not None:
            raise ModelError("pass of= or max_level=, not both.")
        level = read_measure(declared, maximum, "max_level")
        return _Question(model, fixed, digits, tol, maximum=level)
    if is_function:
        if digits is not None or tol is not None:
            raise ModelError("digits= and tol= do not reach a function.\nPass them inside it.")
        return _Question(model, fixed, None, None, of)
    has_wait = wait is not None
    columns = {
        str(name): _read_column(declared, asked, has_wait)
        for name, asked in _named_columns(declared, of, has_wait).items()
    }
    return _Question(model, fixed, digits, tol, columns, wait=read_wait(wait) if has_wait else None)


def _named_columns(declared: Declaration, of: Any, has_wait: bool) -> Mapping[Any, object]:
    """`of` as a mapping from the name of each column to what is asked there."""
    if of is None and has_wait:
        of = ["wait.mean", "wait.std", *(f"wait.quantile({q})" for q in _QUANTILES)]
    elif of is None:
        of = declared.measures or {name: name for name in declared.names}
    if not isinstance(of, Mapping):
        is_list = isinstance(of, Iterable) and not isinstance(of, str)
        of = {str(asked): asked for asked in (of if is_list else [of])}
    if not of:
        raise ModelError("of= is empty.\nName a measure, or leave it out for all of them.")
    return of


def _read_column(declared: Declaration, asked: object, has_wait: bool) -> Expr | str:
    """An expression to average; or from "wait.cdf(1)" the question to the wait, "cdf(1)"."""
    about_wait = OF_WAIT.fullmatch(asked.strip()) if has_wait and isinstance(asked, str) else None
    if about_wait:
        read_question(about_wait[1], WAIT)
        return about_wait[1]
    return read_measure(declared, asked, "of")


def read_measure(declared: Declaration, value: object, what: str) -> Expr:
    """The name of a measure, or an expression in the state, given for the keyword `what`."""
    if isinstance(value, str) and value in declared.measures and value not in declared.names:
        return declared.measures[value]
    with declared.at(what):
        return declared.question(value)


def _table(points: list[Point], rows: Mapping[int, Row], known: list[str]) -> pandas.DataFrame:
    """The parameters, the results and the reasons. `known` results are there even if all failed."""
    with lazy_import:
        import pandas

    ordered = [rows.get(number, Row({}, "interrupted")) for number in range(len(points))]
    columns = {name: [_parameter_cell(point[name]) for point in points] for name in points[0]}

    def add_column(name: str, cells: list[Any]) -> None:
        while name in columns:  # a measure may be called like a parameter
            name += "_"
        columns[name] = cells

    for name in dict.fromkeys([*known, *(name for row in ordered for name in row.results)]):
        add_column(name, [row.results.get(name, math.nan) for row in ordered])
    add_column("reason", [row.reason for row in ordered])
    return pandas.DataFrame(columns)


def _parameter_cell(value: object) -> int | float | str:
    """A parameter in the table: a number if it is one, and otherwise its text."""
    expr = to_value(value)
    if isinstance(expr, Table) or expr.names:
        return str(expr)
    number = evaluate(expr)
    if number != number:
        return math.nan
    return int(number) if is_integer(number) and not isinstance(value, float) else to_float(number)
