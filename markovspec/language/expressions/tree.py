"""Expression trees, and their spelling in the model language.

Trees are kept as written. Nothing is simplified, so `n / n` stays undefined at n = 0, and a
numeric solve never has to import sympy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from gmpy2 import mpq, remove

from .operators import OPERATORS, Operator, of_kind

COMPARISONS = {name: operator.sign for name, operator in of_kind("comparison").items()}
CONDITIONS = frozenset({*of_kind("comparison", "logic"), "bool"})
MASSES = frozenset(of_kind("mass"))
FUNCTIONS = {name: operator.arity for name, operator in of_kind("function", "mass").items()}


class Expr:
    """An immutable node: an operator, its arguments, and for a leaf its value.

    Leaves are `num`, `bool`, `name` and `undefined`. An `index` node holds the name of an array
    parameter, and a `table` node the array itself once values are bound.
    """

    __slots__ = ("_hash", "args", "compiled", "depth", "names", "op", "size", "value")

    def __init__(self, op: str, *args: Expr, value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        names = frozenset((value,)) if op in ("name", "index") else frozenset()
        size, depth = 1, 0
        for arg in args:
            names |= arg.names
            if op != "list" or arg.op != "num":  # data, such as a measured sample, do not count
                size += arg.size
            depth = max(depth, arg.depth)
        self.names: frozenset[str] = names
        self.size: int = size
        self.depth: int = depth + 1
        self.compiled: Any = None
        self._hash = hash((op, args, value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Expr)
            and self._hash == other._hash
            and (self.op, self.value, self.args) == (other.op, other.value, other.args)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.op, self.args, self.value)

    def __str__(self) -> str:
        return _spell(self, 0)

    __repr__ = __str__

    def walk(self) -> Iterator[Expr]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    def with_args(self, args: list[Expr]) -> Expr:
        return Expr(self.op, *args, value=self.value)

    def substitute(self, replacements: Mapping[str, Expr]) -> Expr:
        """Replace names, all at once."""
        if self.names.isdisjoint(replacements):
            return self
        if self.op == "name":
            return replacements[self.value]
        return self.with_args([arg.substitute(replacements) for arg in self.args])


def _rebuild(op: str, args: tuple[Expr, ...], value: object) -> Expr:
    return Expr(op, *args, value=value)


@dataclass(frozen=True)
class Table:
    """An array parameter: its shape and its entries in row order."""

    shape: tuple[int, ...]
    entries: tuple[Expr, ...]

    def __hash__(self) -> int:
        return hash((self.shape, self.entries[:8]))

    def nested(self, entries: list[Any]) -> list[Any]:
        """`entries`, one for each of the table's own, as nested lists of the table's shape."""
        for width in self.shape[:0:-1]:
            entries = [entries[i : i + width] for i in range(0, len(entries), width)]
        return entries

    def at(self, indices: list[Any]) -> Expr:
        position = 0
        for index, length in zip(indices, self.shape, strict=True):
            if not 0 <= index < length or index != math.floor(index):
                return UNDEFINED
            position = position * length + int(index)
        return self.entries[position]

    def __str__(self) -> str:
        return str(self.nested(list(self.entries)))


def entries(value: Expr | Table | None) -> tuple[Expr, ...]:
    """The entries of an array, or the one expression, or nothing."""
    return () if value is None else value.entries if isinstance(value, Table) else (value,)


def num(value: object) -> Expr:
    return Expr("num", value=mpq(value))


def name(text: str) -> Expr:
    return Expr("name", value=text)


ZERO, ONE = num(0), num(1)
TRUE, FALSE = Expr("bool", value=mpq(1)), Expr("bool", value=mpq(0))
UNDEFINED = Expr("undefined")


def negate(expr: Expr) -> Expr:
    return num(-expr.value) if expr.op == "num" else Expr("neg", expr)


def minus(left: Expr, right: Expr) -> Expr:
    return Expr("add", left, negate(right))


def digits(value: Any) -> float:
    """About how many decimal digits the longer part of a rational number has."""
    return float(max(value.numerator.bit_length(), value.denominator.bit_length()) * 0.30103)


def divide(top: Expr, bottom: Expr) -> Expr:
    if top.op == bottom.op == "num" and bottom.value != 0 and digits(top.value) < 10_000:
        return num(top.value / bottom.value)
    return Expr("div", top, bottom)


def join(op: str, parts: list[Expr]) -> Expr:
    """The sum, product or conjunction of any number of parts."""
    if not parts:
        return {"add": ZERO, "mul": ONE, "and": TRUE, "or": FALSE}[op]
    return parts[0] if len(parts) == 1 else Expr(op, *parts)


def both(*conditions: Expr) -> Expr:
    """The conjunction, without the conditions that are plainly true."""
    return join("and", [part for part in conditions if part != TRUE])


def times(*factors: Expr) -> Expr:
    """The product, without the factors that are plainly 1."""
    return join("mul", [part for part in factors if part != ONE])


def is_condition(expr: Expr) -> bool:
    if expr.op == "if":
        return is_condition(expr.args[1]) and is_condition(expr.args[2])
    return expr.op in CONDITIONS


def parts(expr: Expr, op: str) -> list[Expr]:
    """The terms, factors or conjuncts of `expr`."""
    if expr.op == op:
        return [part for arg in expr.args for part in parts(arg, op)]
    if op == "mul" and expr.op == "div":
        top, bottom = expr.args
        return parts(top, op) + [Expr("div", ONE, part) for part in parts(bottom, op)]
    return [expr]


def split(expr: Expr, op: str, names: frozenset[str] | set[str]) -> tuple[Expr, Expr]:
    """Split a sum, product or conjunction into the part free of `names`, and the rest."""
    pieces = parts(expr, op)
    return (
        join(op, [piece for piece in pieces if piece.names.isdisjoint(names)]),
        join(op, [piece for piece in pieces if not piece.names.isdisjoint(names)]),
    )


def mass_formula(expr: Expr) -> Expr:
    """The formula of a mass function, which holds on its support."""
    k, first = expr.args[:2]
    if expr.op == "geometric":
        return Expr("mul", first, Expr("pow", minus(ONE, first), minus(k, ONE)))
    if expr.op == "binomial":
        p = expr.args[2]
        failures = Expr("pow", minus(ONE, p), minus(first, k))
        return Expr("mul", Expr("choose", first, k), Expr("pow", p, k), failures)
    scale = Expr("exp", first) if expr.op == "poisson" else minus(Expr("exp", first), ONE)
    return Expr("div", Expr("pow", first, k), Expr("mul", Expr("factorial", k), scale))


def mass_support(expr: Expr) -> Expr:
    """The condition under which `mass_formula` holds; elsewhere the mass is zero."""
    k = expr.args[0]
    low = Expr("ge", k, ONE if expr.op in ("geometric", "positive_poisson") else ZERO)
    return Expr("and", low, Expr("le", k, expr.args[1])) if expr.op == "binomial" else low


def spell_number(value: Any) -> str:
    """An exact spelling: an integer, a decimal where that is short, or a fraction."""
    top, bottom = value.numerator, value.denominator
    if max(abs(top), bottom) >= 10**25:
        places = max(remove(bottom, 2)[1], remove(bottom, 5)[1])
        scaled = value * mpq(10) ** places
        mantissa, zeros = remove(scaled.numerator, 10)
        if scaled.denominator == 1 and abs(zeros - places) >= 25:
            return f"{mantissa}e{zeros - places}"
    if bottom == 1:
        return str(top)
    if bottom.bit_length() < 1000 and abs(top) < 10**17:
        decimal = repr(float(value))
        if mpq(decimal) == value:
            return decimal
    return f"{top}/{bottom}"


def _spell(expr: Expr, context: int) -> str:
    """Text that parses back to `expr`, in brackets if it binds less tightly than `context`."""
    op, args = expr.op, expr.args
    _, _, sign, binding = OPERATORS.get(op, Operator("leaf", 0))
    if op == "num":
        text = spell_number(expr.value)
        binding = 7 if "/" in text else 8 if expr.value < 0 else 10
    elif op == "bool":
        text = str(bool(expr.value))
    elif op in ("name", "undefined"):
        text = expr.value or "(0 / 0)"
    elif op == "add":
        text = _spell(args[0], 7)
        for arg in args[1:]:
            if arg.op == "neg" or (arg.op == "num" and arg.value < 0):
                text += " - " + _spell(arg.args[0] if arg.args else negate(arg), 7)
            else:
                text += " + " + _spell(arg, 7)
    elif sign:
        chains = binding == 7 and not (op == args[0].op == "mul")
        pieces = [_spell(args[0], binding + (not chains))]
        pieces += [_spell(arg, binding + 1) for arg in args[1:]]
        text = f" {sign} ".join(pieces)
    elif op == "pow":
        text = f"{_spell(args[0], 10)}**{_spell(args[1], 9)}"
    elif op in ("neg", "not"):
        text = ("-" if op == "neg" else "not ") + _spell(args[0], binding)
    elif op == "if":
        text = f"{_spell(args[1], 2)} if {_spell(args[0], 2)} else {_spell(args[2], 1)}"
    else:
        inside = ", ".join(_spell(arg, 0) for arg in args)
        if op in ("index", "table", "list"):
            text = f"{expr.value or ''}[{inside}]"
        else:
            text = f"{expr.value if op == 'call' else op}({inside})"
    return f"({text})" if binding < context else text
