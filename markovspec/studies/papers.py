"""The tables of four papers, computed again from the rules of the example models."""

import csv
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from markovspec.analyses.certify import certify
from markovspec.analyses.max_level import MaxLevel, max_level
from markovspec.analyses.stationary import stationary
from markovspec.errors import AccuracyError, ModelError, unknown
from markovspec.gallery import example, folder
from markovspec.language.model import Model
from markovspec.support.display import spell, text_table
from markovspec.support.questions import DISTRIBUTION, ask

Inputs = dict[str, str]


@dataclass(frozen=True)
class Cell:
    """A printed result and ours: a float, an integer, or a list of modes."""

    paper: str
    table: str
    inputs: Inputs
    quantity: str
    printed: str
    value: Any
    proved_wrong: bool = False

    @property
    def differs(self) -> bool:
        """By more than one unit of the last printed digit, or two of a sixth decimal."""
        if not isinstance(self.value, float):
            return _spell(self.value) != self.printed
        return abs(Fraction(self.value) - Fraction(self.printed)) > self.tolerance

    @property
    def tolerance(self) -> Fraction:
        places = -int(Decimal(self.printed).as_tuple().exponent)
        return (1 if places < 6 else 2) * Fraction(10) ** -places


class Problem(NamedTuple):
    """With `of`, the results are about the maximum of that in a busy period."""

    model: Model
    values: dict[str, Any]
    of: str | None = None


def _variant(name: str, **changes: dict[str, str]) -> Model:
    """An example with some keys of its rules replaced."""
    model = example(name)
    rules = {rule: keys | changes.get(rule, {}) for rule, keys in model.rules.items()}
    return Model(model.parameters, model.variables, model.measures, rules=rules)


def _batches(rate: str, law: str, parameter: str) -> dict[str, str]:
    if law == "deterministic":
        return {"each": f"k in {parameter}..{parameter}", "rate": rate}
    return {"rate": f"{rate} * {law}(k, {parameter})"}


def _batch_negative(row: Inputs) -> Problem:
    model = _variant(
        "batch_negative",
        arrive=_batches("lambda", row["arrival_law"], row["arrival_parameter"]),
        remove=_batches("delta", row["removal_law"], row["removal_parameter"]),
    )
    return Problem(model, _pick(row, "c lambda mu theta delta"), of="n")


def _parallel(alpha: Callable[[int], Fraction], rate: Callable[[int], Fraction]) -> str:
    """Five exponential phases side by side. What `alpha` lacks of 1 is an atom at zero."""
    phases = range(1, 6)
    matrix = [[str(-rate(i) * (i == j)) for j in phases] for i in phases]
    return f"phase_type({[str(alpha(j)) for j in phases]}, {matrix})".replace("'", "")


_SERVICES = {
    "S1": "exponential(1)",
    "S2": "erlang(2, 2)",
    "S3": "erlang(5, 5)",
    "S4": "hyperexponential([0.8, 0.2], [1.6, 0.4])",
    "S5": _parallel(lambda j: Fraction(1, 5), lambda j: Fraction(3, j)),
    "S6": _parallel(lambda j: Fraction(4, 5 * 2**j), lambda j: Fraction(4, 2**j)),
}


def _mg1_retrial(row: Inputs) -> Problem:
    model = _variant("mg1_retrial", serve={"after": _SERVICES.get(row["service"], row["service"])})
    return Problem(model, _pick(row, "lambda theta"), of="n")


def _finite_retrial(row: Inputs) -> Problem:
    return Problem(example("finite_retrial"), _pick(row, "h"))


def _mmck_retrial(row: Inputs) -> Problem:
    return Problem(example("mmck_retrial"), _pick(row, "rho gamma K") | {"c": 25})


def _pick(row: Inputs, names: str) -> dict[str, Any]:
    return {name: row[name] for name in names.split()}


# The name of a file in examples/tables -> the authors, and the problem for a row's inputs.
PAPERS: dict[str, tuple[str, Callable[[Inputs], Problem]]] = {
    "artalejo_chakravarthy": ("Artalejo and Chakravarthy", _batch_negative),
    "lopez_herrero_neuts": ("Lopez-Herrero and Neuts", _mg1_retrial),
    "artalejo_rajagopalan_sivasamy": ("Artalejo, Rajagopalan and Sivasamy", _finite_retrial),
    "shin_moon": ("Shin and Moon", _mmck_retrial),
}
_NOT_INPUTS = ("table", "quantity", "printed", "recomputed", "agrees")


def _answer(result: Any, quantity: str) -> Any:
    if not isinstance(result, MaxLevel):
        return result.mean(quantity)
    if quantity == "cv":
        return result.std() / result.mean()
    return ask(result, quantity, (*DISTRIBUTION, "modes"))


def reproduce(paper: str | None = None) -> Iterator[Cell]:
    """The cells of one of `PAPERS`, or of all, in the order of their files."""
    if paper is not None and paper not in PAPERS:
        raise ModelError(unknown("paper", paper, PAPERS))
    for name in PAPERS if paper is None else [paper]:
        with (folder() / "tables" / f"{name}.csv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
        inputs = [{k: v for k, v in row.items() if k not in _NOT_INPUTS} for row in rows]
        values: dict[int, Any] = {}
        for number, (row, given) in enumerate(zip(rows, inputs, strict=True)):
            if number not in values:
                model, numbers, of = PAPERS[name][1](given)
                result = max_level(model, numbers, of=of) if of else stationary(model, numbers)
                for other in range(number, len(rows)):
                    if inputs[other] == given:
                        values[other] = _answer(result, rows[other]["quantity"])
            table = row.get("table", "")
            cell = Cell(name, table, given, row["quantity"], row["printed"], values[number])
            yield replace(cell, proved_wrong=_is_proved_wrong(cell)) if cell.differs else cell


def _is_proved_wrong(cell: Cell) -> bool:
    """False also where `certify` has no proof, as for the mean of a maximum."""
    model, values, of = PAPERS[cell.paper][1](cell.inputs)
    name, _, argument = cell.quantity.partition(" ")
    if name in ("mean", "cv"):
        return False
    try:
        found = certify(model, values, 6, of=of)
        if name == "quantile":
            q, k = Fraction(argument), int(cell.printed)
            return bool(found.cdf(k).high < q or found.cdf(k - 1).low >= q)
        if name == "modes":  # the masses rise somewhere beyond the last printed mode
            k = max(cell.value)
            is_beyond = k > max(map(int, cell.printed.split()))
            return is_beyond and bool(found.pmf(k).low > found.pmf(k - 1).high)
        own, printed = found.interval(cell.quantity), Fraction(cell.printed)
        return not own.low - cell.tolerance <= printed <= own.high + cell.tolerance
    except AccuracyError:
        return False


def _spell(value: object) -> str:
    return " ".join(map(str, value)) if isinstance(value, list) else spell(value)


def format_cells(cells: Iterable[Cell]) -> str:
    """A text table for each printed table, with a star where the paper differs."""
    ordered, pieces = sorted(cells, key=lambda c: (list(PAPERS).index(c.paper), c.table)), []
    for (paper, table), group in itertools.groupby(ordered, lambda c: (c.paper, c.table)):
        part = list(group)
        first = part[0].inputs
        varied = [k for k in first if any(cell.inputs[k] != first[k] for cell in part)]
        title = PAPERS[paper][0] + (f", Table {table}" if table else "")
        fixed = ", ".join(f"{k} = {v}" for k, v in first.items() if k not in varied)
        rows = [
            [
                *(c.inputs[k] for k in varied),
                c.quantity,
                c.printed,
                _spell(c.value),
                "proved wrong " * c.proved_wrong + "*" * c.differs,
            ]
            for c in part
        ]
        body = text_table([*varied, "quantity", "printed", "computed", ""], rows)
        pieces.append("\n".join(filter(None, (title, fixed, body))))
    marked = sum(cell.differs for cell in ordered)
    proved = sum(cell.proved_wrong for cell in ordered)
    return "\n\n".join(
        [
            *pieces,
            f"Proved wrong: {proved}.\n* differs from print: {marked} of {len(ordered)} cells.",
        ]
    )
