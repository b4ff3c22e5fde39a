"""What users pass in Python, as expression trees: text, numbers, arrays and sympy expressions.

Numbers become exact rationals. A float stands for the decimal that it prints as, so 0.1 is one
tenth, and a result at 50 digits is that of the model which the user meant. A number of mpmath keeps
its binary value. sympy, pandas and scipy are recognised without importing them.
"""

from __future__ import annotations

import math
import numbers
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import TYPE_CHECKING, Any, SupportsFloat, TypeAlias

import numpy as np
from gmpy2 import mpq

from markovspec.errors import ModelError, describe, shorten
from markovspec.support.limits import require
from markovspec_backends import lazy_import

from . import tree
from .parser import parse, read_decimal
from .tree import Expr, Table

if TYPE_CHECKING:
    from sympy import Symbol

_FROM_SYMPY = {  # the operator for each class of sympy that has one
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

# What users may pass. Each is checked when it is read.
Real = str | SupportsFloat  # a number of any library, or text such as "1/3"
Formula = Real | Expr  # also text or a sympy expression with names in it
Value: TypeAlias = Formula | Table | Iterable["Value"] | None  # also an array; None is no value yet
Values: TypeAlias = Mapping[str, Value] | Mapping["Symbol", Value] | None  # by name, or by symbol


def is_sympy(value: object) -> bool:
    """Told from the value's own class, since another thread may be importing sympy just now."""
    return any(kind.__module__ == "sympy.core.basic" for kind in type(value).__mro__)


def to_expr(value: object) -> Expr:
    """The tree of a string, a number or a sympy expression."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, str):
        return parse(value)
    if isinstance(value, bool | np.bool_):
        raise _decided_early(value)
    if is_sympy(value):
        expr = _from_sympy(value, 0)
        require("expression", expr.size, "An expression")
        return expr
    return tree.num(to_rational(value))


def to_declared(value: object) -> Expr:
    """As `to_expr`, but without sympy's true and false, which `(n > 0) & (j == c)` becomes."""
    expr = to_expr(value)
    if expr.op == "bool" and is_sympy(value):
        raise _decided_early(value)
    return expr


def _decided_early(value: object) -> ModelError:
    return ModelError(
        f"got the value {value}, which is what Python's == and != make of sympy symbols.\n"
        'Write sympy.Eq(j, c), sympy.Ne(j, c) or the string "j == c".'
    )


def to_rational(value: object) -> mpq:
    """The exact value of a number. A float stands for the decimal that it prints as."""
    if isinstance(value, numbers.Rational):
        exact = mpq(int(value.numerator), int(value.denominator))
        require("exponent", tree.digits(exact) - 1, "A number")
        return exact
    if isinstance(value, float | np.floating | Decimal):
        is_finite = value.is_finite() if isinstance(value, Decimal) else np.isfinite(value)
        if is_finite:
            return read_decimal(shortest_decimal(value))
    elif hasattr(value, "_mpf_"):
        sign, mantissa, power, bits = value._mpf_
        if mantissa or not power:  # mpmath marks infinities and NaN by a power without a mantissa
            require("exponent", abs(power + bits) * math.log10(2), "A number")
            return mpq(-int(mantissa) if sign else int(mantissa)) * mpq(2) ** int(power)
    raise ModelError(f"{describe(value)} is not a finite number or an expression.")


def shortest_decimal(value: float | np.floating | Decimal) -> str:
    """The shortest numeral that gives this number in its own type, whatever the print options."""
    if isinstance(value, Decimal):
        return format(value, "e")
    return repr(float(value)) if isinstance(value, float) else np.format_float_scientific(value)


def items(array: Any) -> list[Any]:
    """The entries of a sequence, an array or a pandas Series, or the rows of a matrix.

    A float32 becomes the float with the same decimals; widening it would add false ones.
    """
    for method in ("toarray", "to_numpy"):  # scipy's sparse arrays, and pandas
        if hasattr(array, method):
            array = getattr(array, method)()
    if not isinstance(array, np.ndarray):
        return array.tolist() if hasattr(array, "tolist") else list(array)
    if array.ndim > 1:
        return list(np.asarray(array))
    if array.dtype in (np.float16, np.float32):
        return [float(shortest_decimal(entry)) for entry in array]
    return array.tolist()


def is_array(value: object) -> bool:
    """Is it a list, a tuple, a range, or an array of any library with at least one dimension?"""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range) or len(getattr(value, "shape", ())) > 0


def to_value(value: object) -> Expr | Table:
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
    """A rectangular array, from nested sequences or from an array of any library."""
    require("nesting", depth, "The depth of an array")
    size = (
        math.prod(value.shape) if hasattr(value, "shape") else len(value[: 2**62])
    )  # of a range too
    require("file_size", 2 * size, "An array, written out,")
    rows = [_to_table(row, depth + 1) if is_array(row) else to_value(row) for row in items(value)]
    shapes = {row.shape if isinstance(row, Table) else () for row in rows}
    if len(shapes) != 1:
        raise ModelError("an array must not be empty, and its rows must have one length.")
    entries = [entry for row in rows for entry in tree.entries(row)]
    return Table((len(rows), *shapes.pop()), tuple(entries))


def _from_sympy(value: Any, depth: int) -> Expr:
    """The tree of a sympy expression, which stands at this depth in a larger one."""
    with lazy_import:
        import sympy
        from mpmath import libmp

    require("nesting", depth, "The depth of an expression")

    def inner(arg: object) -> Expr:
        return _from_sympy(arg, depth + 1)

    kind = type(value).__name__
    if value.is_Rational:
        return tree.num(to_rational(mpq(value.p, value.q)))
    if value.is_Float:
        if value._prec <= 53 and 1e-300 < abs(value) < 1e300:  # it came from a Python float
            return tree.num(to_rational(float(value)))
        digits = libmp.prec_to_dps(value._prec)
        return tree.num(read_decimal(libmp.to_str(value._mpf_, digits)))
    if isinstance(value, sympy.Indexed):
        return Expr("index", *map(inner, value.indices), value=value.base.name)
    if value.is_Symbol:
        return tree.name(unicodedata.normalize("NFC", value.name))
    if value in (sympy.true, sympy.false):
        return tree.TRUE if value else tree.FALSE
    if value is sympy.E:
        return Expr("exp", tree.ONE)
    if kind == "Piecewise":
        choice = Expr("div", tree.ZERO, tree.ZERO)  # undefined, where no piece applies
        for piece, test in reversed(value.args):
            if test is sympy.true:
                choice = inner(piece)
            else:
                choice = Expr("if", inner(test), inner(piece), choice)
        return choice
    if kind == "Mul":
        return Expr("mul", *map(inner, value.args))
    if kind in _FROM_SYMPY and (kind != "log" or len(value.args) == 1):
        return Expr(_FROM_SYMPY[kind], *map(inner, value.args))
    raise ModelError(f'"{shorten(str(value))}" is not part of the model language.')
