"""The distributions that `after` takes: their spelling, their valid arguments and their means."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from gmpy2 import mpq

from markovspec.errors import ModelError, describe
from markovspec.language.expressions import tree
from markovspec.language.expressions.convert import is_array, is_sympy, items, to_expr, to_value
from markovspec.language.expressions.exact import Number, evaluate, is_integer, show
from markovspec.language.expressions.parser import parse
from markovspec.language.expressions.tree import Expr, Table

# Name -> its arguments, each with its number of indices.
SIGNATURES: dict[str, dict[str, int]] = {
    "exponential": {"rate": 0},
    "deterministic": {"d": 0},
    "erlang": {"r": 0, "rate": 0},
    "gamma": {"shape": 0, "rate": 0},
    "uniform": {"a": 0, "b": 0},
    "hyperexponential": {"weights": 1, "rates": 1},
    "phase_type": {"alpha": 1, "S": 2},
    "lognormal": {"m": 0, "s": 0},
    "weibull": {"shape": 0, "scale": 0},
    "pareto": {"shape": 0, "scale": 0},
    "discrete": {"times": 1, "probabilities": 1},
}
# In the names of SIGNATURES. Laws with array arguments have theirs in code.
MEANS = {
    "exponential": "1 / rate",
    "deterministic": "d",
    "erlang": "r / rate",
    "gamma": "shape / rate",
    "uniform": "(a + b) / 2",
    "lognormal": "exp(m + s**2 / 2)",
    "weibull": "scale * factorial(1 / shape)",
    "pareto": "shape * scale / (shape - 1)",
}
# Probabilities computed in floats, such as three times 1/3, may miss 1 by this much.
SUM_TOLERANCE = mpq(1, 10**12)


def read_after(value: Any) -> Any:
    """A `call` tree for a distribution, or the frozen scipy distribution itself."""
    if hasattr(value, "xk") and hasattr(value, "pk"):
        value = (value.xk, value.pk)
    if hasattr(value, "dist") and hasattr(value, "sf"):
        if not hasattr(value, "pdf"):
            raise ModelError("give a discrete law as a mapping of times to their probabilities.")
        lowest = value.support()[0]
        if is_array(lowest) or not lowest >= 0:
            raise ModelError("the scipy distribution must be one valid law with no negative times.")
        return value
    if isinstance(value, Mapping) or is_array(value):
        times, chances = _times_and_chances(value)
        lists = [Expr("list", *map(to_expr, column)) for column in (times, chances)]
        return Expr("call", *lists, value="discrete")
    if not isinstance(value, str) and not is_sympy(value):
        raise ModelError(
            f'{describe(value)} is not a distribution.\nFor a fixed time write: "deterministic(d)"'
        )
    if isinstance(value, str) or not value.is_Function:
        call = parse(str(value), calls=SIGNATURES)
    else:
        name = parse(f"{type(value).__name__}()", calls=SIGNATURES).value
        call = Expr("call", *map(_sympy_argument, value.args), value=name)
    signature = SIGNATURES[call.value]
    if len(call.args) != len(signature):
        raise ModelError(f"write {call.value}({', '.join(signature)}).")
    return call


def _sympy_argument(value: Any) -> Expr:
    is_list = isinstance(value, Iterable) and not getattr(value, "is_Symbol", False)
    return Expr("list", *map(_sympy_argument, value)) if is_list else to_expr(value)


def _times_and_chances(value: Any) -> tuple[list[Any], list[Any]]:
    if isinstance(value, Mapping):
        return list(value), list(value.values())
    rows = items(value)
    if not any(map(is_array, rows)):
        return rows, [mpq(1, len(rows)) for _ in rows]
    readings = []
    if all(map(is_array, rows)):
        if len(rows) == 2:
            readings.append((items(rows[0]), items(rows[1])))
        if all(len(row) == 2 for row in rows):
            readings.append(([row[0] for row in rows], [row[1] for row in rows]))
    if len(readings) == 2:
        totals = [tree.join("add", list(map(to_expr, chances))) for _, chances in readings]
        fits = [not t.names and abs(evaluate(t) - 1) <= SUM_TOLERANCE for t in totals]
        readings = [reading for reading, fit in zip(readings, fits, strict=True) if fit]
    if len(readings) != 1:
        raise ModelError("give the times as a mapping, {time: probability}, whose values sum to 1.")
    return readings[0]


@dataclass(frozen=True)
class Law:
    """A distribution whose arguments are constants. `kind` is a key of SIGNATURES, or "scipy"."""

    kind: str
    arguments: tuple[Any, ...]

    def numbers(self) -> list[Any]:
        """The arguments at the current precision; arrays as nested lists."""
        return [
            arg.nested(list(map(evaluate, arg.entries)))
            if isinstance(arg, Table)
            else evaluate(arg)
            for arg in self.arguments
        ]

    def atoms(self) -> tuple[list[Number], list[Number]] | None:
        """Times and probabilities, if the law takes finitely many values."""
        if self.kind == "discrete":
            times, chances = self.numbers()
            total = sum(chances)
            return times, [chance / total for chance in chances]
        if self.kind == "deterministic" or (
            self.kind == "uniform" and len(set(self.numbers())) == 1
        ):
            return self.numbers()[:1], [mpq(1)]
        return None

    @property
    def order(self) -> int | None:
        """The number of phases, if the law is of phase type."""
        if self.kind in ("hyperexponential", "phase_type"):
            return int(self.arguments[0].shape[0])
        if self.kind in ("erlang", "gamma") and is_integer(shape := self.numbers()[0]):
            return int(shape)
        return 1 if self.kind == "exponential" else None

    def phases(self) -> tuple[list[Number], list[tuple[int, int, Number]]]:
        """The entry probabilities and the moves (from, to, rate) of a phase-type law.

        Phase number `order` is the end. Its entry probability is the atom at zero.
        """
        order, numbers = self.order or 0, self.numbers()
        if self.kind == "hyperexponential":
            total = sum(numbers[0])
            entry = [weight / total for weight in numbers[0]] + [mpq(0)]
            return entry, [(i, order, rate) for i, rate in enumerate(numbers[1])]
        if self.kind != "phase_type":
            return [mpq(1)] + [mpq(0)] * order, [(i, i + 1, numbers[-1]) for i in range(order)]
        alpha, matrix = numbers
        total = max(sum(alpha), mpq(1))
        moves = [
            (i, j, rate) for i, row in enumerate(matrix) for j, rate in enumerate(row) if rate > 0
        ]
        moves += [(i, order, -sum(row)) for i, row in enumerate(matrix) if sum(row) < 0]
        return [chance / total for chance in alpha] + [1 - sum(alpha) / total], moves

    def mean(self) -> Number:
        """The mean, which may be `math.inf`."""
        if self.kind == "scipy":
            mean = float(self.arguments[0].mean())
            return mpq(mean) if math.isfinite(mean) else math.inf
        if self.kind == "pareto" and self.numbers()[0] <= 1:
            return math.inf
        if self.kind in MEANS:
            names = dict(zip(SIGNATURES[self.kind], self.arguments, strict=True))
            return evaluate(parse(MEANS[self.kind]).substitute(names))
        if atoms := self.atoms():
            return sum(time * chance for time, chance in zip(*atoms, strict=True))
        return phase_mean(*self.phases())


def phase_mean(entry: list[Any], moves: list[tuple[int, int, Any]]) -> Any:
    """The mean of a phase-type law, by removing one phase after another."""
    order = len(entry) - 1
    rows: list[dict[int, Any]] = [{} for _ in range(order)] + [dict(enumerate(entry))]
    for source, target, rate in moves:
        rows[source][target] = rate
    time: list[Any] = [1] * order + [0]
    for phase in range(order):
        rows[phase].pop(phase, None)
        leave = sum(rows[phase].values())
        if leave == 0:
            return math.inf
        for other in range(phase + 1, order + 1):
            share = rows[other].pop(phase, 0) / leave
            if share != 0:
                time[other] += share * time[phase]
                for target, rate in rows[phase].items():
                    rows[other][target] = rows[other].get(target, 0) + share * rate
    return time[order]


def make_law(kind: str, arguments: list[Expr | Table]) -> Law:
    """The law with these constant arguments, which are checked."""
    law = Law(kind, tuple(map(to_value, arguments)))
    named = dict(zip(SIGNATURES[kind], law.arguments, strict=True))
    for label, argument in named.items():
        rank = SIGNATURES[kind][label]
        if (len(argument.shape) if isinstance(argument, Table) else 0) != rank:
            raise ModelError(
                f"{kind} needs {('a number', 'a list', 'a matrix')[rank]} for {label}."
            )
        for entry in argument.entries if rank else (argument,):
            value = evaluate(entry)
            if label in ("m", "S"):
                fine, need = value == value, "a number"
            elif label in ("d", "a", "b", "weights", "alpha", "times", "probabilities"):
                fine, need = value >= 0, "at least 0"
            else:
                fine, need = value > 0 and (label != "r" or is_integer(value)), "positive"
            if not fine:
                need = "a positive integer" if label == "r" else need
                raise ModelError(f"{kind} needs {label} to be {need}, but it is {show(value)}.")
    lengths = {n for arg in law.arguments if isinstance(arg, Table) for n in arg.shape}
    if len(lengths) > 1:
        raise ModelError(f"the sizes of {' and '.join(named)} in {kind} do not agree.")
    _check_together(law, dict(zip(named, law.numbers(), strict=True)))
    return law


def _check_together(law: Law, values: dict[str, Any]) -> None:
    if law.kind == "uniform" and values["a"] > values["b"]:
        raise ModelError("uniform(a, b) needs a <= b.")
    for label in ("weights", "probabilities", "alpha"):
        excess = sum(values.get(label, [1])) - 1
        if excess > SUM_TOLERANCE or (excess < -SUM_TOLERANCE and label != "alpha"):
            raise ModelError(f"in {law.kind}, the sum of {label} is {show(excess + 1)} and not 1.")
    for i, row in enumerate(values.get("S", [])):
        if (
            row[i] >= 0
            or min([0, *row[:i], *row[i + 1 :]]) < 0
            or sum(row) > -SUM_TOLERANCE * row[i]
        ):
            raise ModelError(
                f"S in phase_type is not a subgenerator: row {i} needs a negative diagonal, "
                "no other negative entry, and a sum of at most 0."
            )
    if law.kind == "phase_type" and law.mean() == math.inf:
        raise ModelError(
            "S in phase_type is not a subgenerator: from some phase the time never ends."
        )
