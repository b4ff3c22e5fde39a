"""What users pass in Python (text, numbers, arrays, sympy expressions), as expression trees."""

from __future__ import annotations

import numbers
import sys
from decimal import Decimal
from typing import Any

import numpy as np
from gmpy2 import mpq

from .._limits import require
from ..errors import ModelError, shorten
from . import tree
from .parser import parse, read_decimal
from .tree import Expr, Table

_FROM_SYMPY = {
    "Add": "add",
    "Min": "min",
    "Max": "max",
    "Abs": "abs",
    "Mod": "mod",
    "Pow": "pow",
    "And": "and",
    "Or": "or",
    "Not": "not",
    "ITE": "if",
    "Pi": "pi",
    "ceiling": "ceil",
    "binomial": "choose",
    "Equality": "eq",
    "KroneckerDelta": "eq",
    "Unequality": "ne",
    "StrictLessThan": "lt",
    "LessThan": "le",
    "StrictGreaterThan": "gt",
    "GreaterThan": "ge",
    **{name: name for name in ("floor", "exp", "log", "factorial")},
}


def is_sympy(value: object) -> bool:
    sympy = sys.modules.get("sympy")
    return sympy is not None and isinstance(value, sympy.Basic)


def to_expr(value: Any) -> Expr:
    """The tree of a string, a number or a sympy expression."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool | np.bool_):
        raise ModelError(
            f"got the Python value {value}, which is what == and != make of sympy symbols.\n"
            'Write sympy.Eq(j, c), sympy.Ne(j, c) or the string "j == c".'
        )
    if is_sympy(value):
        expr = _from_sympy(value, 0)
        require("expression", expr.size, "An expression")
        return expr
    return tree.num(to_rational(value))


def to_rational(value: Any) -> mpq:
    """The exact value of a number. A float stands for the decimal that it prints as."""
    if isinstance(value, numbers.Rational):
        return mpq(int(value.numerator), int(value.denominator))
    if isinstance(value, float | np.floating | Decimal):
        if value.is_finite() if isinstance(value, Decimal) else np.isfinite(value):
            return read_decimal(str(value))
    elif hasattr(value, "_mpf_"):
        sign, mantissa, power, bits = value._mpf_
        if mantissa or not power:
            require("exponent", abs(power + bits) * 0.30103, "A number")
            return mpq(-int(mantissa) if sign else int(mantissa)) * mpq(2) ** int(power)
    raise ModelError(f"{shorten(repr(value))} is not a finite number or an expression.")


def is_array(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range) or len(getattr(value, "shape", ())) > 0


def to_value(value: Any) -> Expr | Table:
    """The value of a parameter: one expression, or a rectangular array of them."""
    if isinstance(value, Expr) and value.op == "list":
        value = list(value.args)
    if isinstance(value, Table):
        return value
    if isinstance(value, bool | np.bool_):
        return tree.num(int(value))
    if not is_array(value):
        return to_expr(value[()] if isinstance(value, np.ndarray) else value)
    return _to_table(value, 1)


def _to_table(value: Any, depth: int) -> Table:
    require("nesting", depth, "The depth of an array")
    if hasattr(value, "toarray"):
        value = value.toarray()
    items = value.tolist() if hasattr(value, "tolist") else list(value)
    rows = [_to_table(item, depth + 1) if is_array(item) else to_value(item) for item in items]
    shapes = {row.shape if isinstance(row, Table) else () for row in rows}
    if len(shapes) != 1:
        raise ModelError("an array must not be empty, and its rows must have one length.")
    entries = [e for row in rows for e in (row.entries if isinstance(row, Table) else (row,))]
    return Table((len(rows), *shapes.pop()), tuple(entries))


def _from_sympy(value: Any, depth: int) -> Expr:
    import sympy

    require("nesting", depth, "The depth of an expression")

    def inner(arg: Any) -> Expr:
        return _from_sympy(arg, depth + 1)

    kind = type(value).__name__
    if value.is_Rational:
        return tree.num(mpq(value.p, value.q))
    if value.is_Float:
        plain = value._prec <= 53 and 1e-300 < abs(value) < 1e300
        return tree.num(read_decimal(repr(float(value)) if plain else str(value)))
    if isinstance(value, sympy.Indexed):
        return Expr("index", *map(inner, value.indices), value=value.base.name)
    if value.is_Symbol:
        return tree.name(value.name)
    if value in (sympy.true, sympy.false):
        return tree.TRUE if value else tree.FALSE
    if value is sympy.E:
        return Expr("exp", tree.ONE)
    if kind == "Piecewise":
        result = tree.UNDEFINED
        for piece, test in reversed(value.args):
            result = (
                inner(piece)
                if test is sympy.true
                else Expr("if", inner(test), inner(piece), result)
            )
        return result
    if kind == "Mul":
        return Expr("mul", *map(inner, value.args))
    if kind in _FROM_SYMPY and (kind != "log" or len(value.args) == 1):
        return Expr(_FROM_SYMPY[kind], *map(inner, value.args))
    raise ModelError(f'"{shorten(str(value))}" is not part of the model language.')
