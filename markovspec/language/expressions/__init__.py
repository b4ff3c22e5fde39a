"""Expressions: their trees, their text, and their exact values."""

from . import tree
from .convert import Formula, Real, Values, is_array, is_sympy, items, to_expr, to_value
from .exact import Number, evaluate, is_integer, is_rational, show, to_float
from .parser import parse
from .tree import Expr, Table

__all__ = [
    "Expr",
    "Formula",
    "Number",
    "Real",
    "Table",
    "Values",
    "evaluate",
    "is_array",
    "is_integer",
    "is_rational",
    "is_sympy",
    "items",
    "parse",
    "show",
    "to_expr",
    "to_float",
    "to_value",
    "tree",
]
