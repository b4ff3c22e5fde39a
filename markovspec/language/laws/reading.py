"""The ways in which a user may write a law."""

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


def _times_and_chances(value: object) -> tuple[list[Any], list[Any]]:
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
