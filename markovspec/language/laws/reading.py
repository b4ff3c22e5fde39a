"""Reads the value that a user gives for a rule's `after`, which is the law of a random time.

| the user writes | it becomes |
| --- | --- |
| text or a sympy function, such as `"erlang(3, mu)"` | the expression tree of that call |
| `{time: probability}`, pairs, or two columns | the tree of `discrete(times, probabilities)` |
| a list of measured times | the same, with equal probabilities |
| a frozen continuous distribution of `scipy.stats` | itself |

The arguments are only read here. They are checked once the parameters have values.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from gmpy2 import mpq

from markovspec.errors import ModelError, describe
from markovspec.language.expressions import (
    Expr,
    evaluate,
    is_array,
    is_sympy,
    items,
    parse,
    to_expr,
    tree,
)

from .base import LAWS, SUM_TOLERANCE

Columns = tuple[list[Any], list[Any]]  # times, and their probabilities


def read_after(value: Any) -> Any:
    """A `call` tree for a distribution, or the frozen scipy distribution itself."""
    if hasattr(value, "xk") and hasattr(value, "pk"):  # scipy.stats.rv_discrete(values=...)
        value = (value.xk, value.pk)
    if getattr(value, "numargs", None) == 0 and hasattr(value, "pdf"):  # such as rv_histogram
        value = value.freeze()
    if hasattr(value, "dist") and hasattr(value, "sf"):
        _check_scipy_distribution(value)
        return value
    if isinstance(value, Mapping) or is_array(value):
        lists = [Expr("list", *map(to_expr, column)) for column in _times_and_chances(value)]
        return Expr("call", *lists, value="discrete")
    if not isinstance(value, str) and not is_sympy(value):
        raise ModelError(
            f'{describe(value)} is not a distribution.\nFor a fixed time write: "deterministic(d)"'
        )
    return _named_law(value)


def _check_scipy_distribution(distribution: Any) -> None:
    if not hasattr(distribution, "pdf"):
        raise ModelError("give a discrete law as a mapping of times to their probabilities.")
    lowest = distribution.support()[0]
    if is_array(lowest) or not lowest >= 0:
        raise ModelError("the scipy distribution must be one valid law with no negative times.")


def _named_law(value: Any) -> Expr:
    """The `call` tree of a built-in law, from text or from a sympy function."""
    if isinstance(value, str) or not value.is_Function:
        call = parse(str(value), calls=LAWS)
    else:
        name = parse(f"{type(value).__name__}()", calls=LAWS).value
        call = Expr("call", *map(_sympy_argument, value.args), value=name)
    signature = LAWS[call.value].signature
    if len(call.args) != len(signature):
        raise ModelError(f"write {call.value}({', '.join(signature)}).")
    return call


def _sympy_argument(value: Any) -> Expr:
    is_list = isinstance(value, Iterable) and not getattr(value, "is_Symbol", False)
    return Expr("list", *map(_sympy_argument, value)) if is_list else to_expr(value)


def _times_and_chances(value: object) -> Columns:
    """The two columns of a mapping, of a sample, of two lists or of a list of pairs."""
    if isinstance(value, Mapping):
        return list(value), list(value.values())
    rows = items(value)
    if not any(map(is_array, rows)):
        return rows, [tree.num(mpq(1, len(rows) or 1))] * len(rows)
    readings = []
    if all(map(is_array, rows)):
        if len(rows) == 2:
            readings.append((items(rows[0]), items(rows[1])))
        if all(len(row) == 2 for row in rows):
            readings.append(([row[0] for row in rows], [row[1] for row in rows]))
    if len(readings) == 2:  # a 2 x 2 table can be read both ways
        readings = [(times, chances) for times, chances in readings if _sum_to_one(chances)]
    if len(readings) != 1:
        raise ModelError("give the times as a mapping, {time: probability}, whose values sum to 1.")
    return readings[0]


def _sum_to_one(chances: list[Any]) -> bool:
    total = tree.join("add", list(map(to_expr, chances)))
    return not total.names and abs(evaluate(total) - 1) <= SUM_TOLERANCE
