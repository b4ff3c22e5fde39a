"""Computes the numerical tables of four papers on retrial queues again, and marks what differs.

| authors | model | what their tables hold |
| --- | --- | --- |
| Artalejo and Chakravarthy | M[X]/M/c, negative arrivals | the largest orbit in a busy period |
| Lopez-Herrero and Neuts | M/G/1 | the same |
| Artalejo, Rajagopalan and Sivasamy | finite, with balking | stationary means |
| Shin and Moon | M/M/c/K | stationary means |

Each printed number is a row of a CSV file in `examples/tables/`, with its inputs. For each row,
this file sets up an example model with those inputs and solves it by the ordinary public calls.
Where the result differs from print, it tries to prove the printed number wrong with `certify`.
The command `markovspec examples --tables` shows the outcome.
"""

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from markovspec.analyses.max_level import max_level
from markovspec.analyses.stationary import stationary
from markovspec.certification.certify import certify
from markovspec.errors import AccuracyError, ModelError, unknown
from markovspec.gallery import example, folder
from markovspec.language.model import Model
from markovspec.support.display import spell, text_table
from markovspec.support.questions import DISTRIBUTION, ask

Inputs = dict[str, str]  # the columns of a row that set up its model, as in {"lambda": "1.5"}

_NOT_INPUTS = ("table", "quantity", "printed", "recomputed", "agrees")
_PROVED_DIGITS = 6  # enough to tell each misprint from the truth


@dataclass(frozen=True)
class Cell:
    """A result as a paper prints it, and as it is computed here."""

    paper: str
    table: str
    inputs: Inputs
    quantity: str  # a measure; or of a maximum "mean", "cv", "quantile q", "pmf k" or "modes"
    printed: str
    value: Any  # a float, an integer, or a list of modes
    proved_wrong: bool = False

    @property
    def differs(self) -> bool:
        """Is the printed number off by more than `tolerance`? Integers must be equal."""
        if not isinstance(self.value, float):
            return _value_text(self.value) != self.printed
        return abs(Fraction(self.value) - Fraction(self.printed)) > self.tolerance

    @property
    def tolerance(self) -> Fraction:
        """One unit of the last printed digit, or two units if that is a sixth decimal or later."""
        decimals = -int(Decimal(self.printed).as_tuple().exponent)
        return (1 if decimals < 6 else 2) * Fraction(10) ** -decimals


class Problem(NamedTuple):
    """What to solve for a row."""

    model: Model
    values: dict[str, Any]
    maximum_of: str | None = None  # whose maximum in a busy period; None for the stationary law


def _variant(name: str, **changes: dict[str, str]) -> Model:
    """An example model in which some rules have some of their keys replaced."""
    model = example(name)
    rules = {rule: keys | changes.get(rule, {}) for rule, keys in model.rules.items()}
    return Model(model.parameters, model.variables, model.measures, rules=rules)


def _batch_rule(rate: str, size_law: str, parameter: str) -> dict[str, str]:
    """The keys of a rule for batches that come at this rate, and whose size k has this law."""
    if size_law == "deterministic":
        return {"each": f"k in {parameter}..{parameter}", "rate": rate}
    return {"rate": f"{rate} * {size_law}(k, {parameter})"}


def _batch_negative(row: Inputs) -> Problem:
    model = _variant(
        "batch_negative",
        arrive=_batch_rule("lambda", row["arrival_law"], row["arrival_parameter"]),
        remove=_batch_rule("delta", row["removal_law"], row["removal_parameter"]),
    )
    return Problem(model, _pick(row, "c lambda mu theta delta"), maximum_of="n")


def _five_parallel_phases(
    weight: Callable[[int], Fraction], rate: Callable[[int], Fraction]
) -> str:
    """The law that is exponential with rate(j) with probability weight(j), for j = 1, ..., 5.

    What the weights lack of 1 is an atom at zero.
    """
    phases = range(1, 6)
    initial = [str(weight(j)) for j in phases]
    subgenerator = [[str(-rate(i) if i == j else 0) for j in phases] for i in phases]
    return f"phase_type({initial}, {subgenerator})".replace("'", "")


# The service times that Lopez-Herrero and Neuts name in their Table 5.
_SERVICES = {
    "S1": "exponential(1)",
    "S2": "erlang(2, 2)",
    "S3": "erlang(5, 5)",
    "S4": "hyperexponential([0.8, 0.2], [1.6, 0.4])",
    "S5": _five_parallel_phases(lambda j: Fraction(1, 5), lambda j: Fraction(3, j)),
    "S6": _five_parallel_phases(lambda j: Fraction(4, 5 * 2**j), lambda j: Fraction(4, 2**j)),
}


def _mg1_retrial(row: Inputs) -> Problem:
    service = _SERVICES.get(row["service"], row["service"])
    model = _variant("mg1_retrial", serve={"after": service})
    return Problem(model, _pick(row, "lambda theta"), maximum_of="n")


def _finite_retrial(row: Inputs) -> Problem:
    return Problem(example("finite_retrial"), _pick(row, "h"))


def _mmck_retrial(row: Inputs) -> Problem:
    return Problem(example("mmck_retrial"), _pick(row, "rho gamma K") | {"c": 25})


def _pick(row: Inputs, names: str) -> dict[str, Any]:
    return {name: row[name] for name in names.split()}


class Paper(NamedTuple):
    authors: str
    problem: Callable[[Inputs], Problem]


# By the name of the file in examples/tables.
PAPERS = {
    "artalejo_chakravarthy": Paper("Artalejo and Chakravarthy", _batch_negative),
    "lopez_herrero_neuts": Paper("Lopez-Herrero and Neuts", _mg1_retrial),
    "artalejo_rajagopalan_sivasamy": Paper("Artalejo, Rajagopalan and Sivasamy", _finite_retrial),
    "shin_moon": Paper("Shin and Moon", _mmck_retrial),
}


def reproduce(paper: str | None = None) -> Iterator[Cell]:
    """The cells of one of `PAPERS`, or of all, in the order of their files."""
    if paper is not None and paper not in PAPERS:
        raise ModelError(unknown("paper", paper, PAPERS))
    for name in PAPERS if paper is None else [paper]:
        for cell in _computed_cells(name):
            yield replace(cell, proved_wrong=_is_proved_wrong(cell)) if cell.differs else cell


def _computed_cells(paper: str) -> Iterator[Cell]:
    """Each row of a paper with its computed value. Rows with the same inputs share one solve."""
    with (folder() / "tables" / f"{paper}.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    inputs = [{name: row[name] for name in row if name not in _NOT_INPUTS} for row in rows]
    values: dict[int, Any] = {}
    for number, row in enumerate(rows):
        if number not in values:
            alike = [other for other in range(number, len(rows)) if inputs[other] == inputs[number]]
            quantities = [rows[other]["quantity"] for other in alike]
            answers = _solve(PAPERS[paper].problem(inputs[number]), quantities)
            values.update(zip(alike, answers, strict=True))
        table = row.get("table", "")
        yield Cell(paper, table, inputs[number], row["quantity"], row["printed"], values[number])


def _solve(problem: Problem, quantities: list[str]) -> list[Any]:
    """The value of each quantity."""
    if problem.maximum_of is None:
        return list(map(stationary(problem.model, problem.values).mean, quantities))
    law = max_level(problem.model, problem.values, of=problem.maximum_of)
    return [
        law.std() / law.mean() if quantity == "cv" else ask(law, quantity, (*DISTRIBUTION, "modes"))
        for quantity in quantities
    ]


def _is_proved_wrong(cell: Cell) -> bool:
    """False also where `certify` has no proof, as for the mean of a maximum."""
    problem = PAPERS[cell.paper].problem(cell.inputs)
    kind, _, argument = cell.quantity.partition(" ")
    if kind in ("mean", "cv"):
        return False
    try:
        proved: Any = certify(problem.model, problem.values, _PROVED_DIGITS, of=problem.maximum_of)
        if kind == "quantile":  # k is the q-quantile if and only if F(k - 1) < q <= F(k)
            q = Fraction(argument)
            k = int(cell.printed)
            return bool(proved.cdf(k).high < q or proved.cdf(k - 1).low >= q)
        if kind == "modes":  # one is missing if the masses rise beyond the last printed mode
            last_mode = max(cell.value)
            if last_mode <= max(map(int, cell.printed.split())):
                return False
            return bool(proved.pmf(last_mode).low > proved.pmf(last_mode - 1).high)
        interval = proved.interval(cell.quantity)
        printed = Fraction(cell.printed)
        return not interval.low - cell.tolerance <= printed <= interval.high + cell.tolerance
    except AccuracyError:
        return False


def _value_text(value: object) -> str:
    return " ".join(map(str, value)) if isinstance(value, list) else spell(value)


def format_cells(cells: Iterable[Cell]) -> str:
    """A text table for each printed table, with a star where the paper differs."""
    ordered = sorted(cells, key=lambda cell: (list(PAPERS).index(cell.paper), cell.table))
    groups = itertools.groupby(ordered, lambda cell: (cell.paper, cell.table))
    tables = [_one_table(list(group)) for _, group in groups]
    starred = sum(cell.differs for cell in ordered)
    proved = sum(cell.proved_wrong for cell in ordered)
    totals = f"Proved wrong: {proved}.\n* differs from print: {starred} of {len(ordered)} cells."
    return "\n\n".join([*tables, totals])


def _one_table(cells: list[Cell]) -> str:
    """A title, the inputs that all cells share, and a row for each cell with its other inputs."""
    first = cells[0]
    title = PAPERS[first.paper].authors + (f", Table {first.table}" if first.table else "")
    varied = [name for name in first.inputs if len({cell.inputs[name] for cell in cells}) > 1]
    shared = [f"{name} = {value}" for name, value in first.inputs.items() if name not in varied]
    rows = []
    for cell in cells:
        mark = ("proved wrong " if cell.proved_wrong else "") + ("*" if cell.differs else "")
        inputs = [cell.inputs[name] for name in varied]
        rows.append([*inputs, cell.quantity, cell.printed, _value_text(cell.value), mark])
    body = text_table([*varied, "quantity", "printed", "computed", ""], rows)
    return "\n".join(part for part in (title, ", ".join(shared), body) if part)
