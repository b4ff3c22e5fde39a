"""Expression trees: the guards, rates and jumps of a model, and their spelling as text.

A tree is kept as it was written. Nothing is simplified, so `n / n` stays undefined at n = 0, and a
numeric solve never has to import sympy. Numbers are exact rationals. The functions here build trees
and take them apart, as when a rate is split into a constant and a factor that depends on the level.

Stored pickles of models name `_rebuild` and `Table` in this module.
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

_LONGEST_FOLDED = 10_000  # digits; a longer chain of divisions must not cost time to read
_LONG_NUMBER = 25  # digits, from which a number is spelled with an exponent if it ends in zeros


class Expr:
    """An immutable node: an operator, its arguments, and for a leaf its value.

    Leaves are `num`, `bool`, `name` and `undefined`. An `index` node holds the name of an array
    parameter, and a `table` node the array itself once values are bound. `names` are all names in
    the tree, and `size` is its number of nodes. An evaluator may keep its work in `compiled`.
    """

    __slots__ = ("_hash", "args", "compiled", "depth", "names", "op", "size", "value")

    def __init__(self, op: str, *args: Expr, value: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        names = frozenset((value,)) if op in ("name", "index") else frozenset()
        size = 1
        depth = 0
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
        """This node and all below it, each before its arguments."""
        yield self
        for arg in self.args:
            yield from arg.walk()

    def with_args(self, args: list[Expr]) -> Expr:
        """The same operator on other arguments."""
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
        return hash((self.shape, self.entries[:8]))  # a few suffice, and a table may be long

    def nested(self, entries: list[Any]) -> list[Any]:
        """`entries`, one for each of the table's own, as nested lists of the table's shape."""
        for width in self.shape[:0:-1]:
            entries = [entries[i : i + width] for i in range(0, len(entries), width)]
        return entries

    def at(self, indices: list[Any]) -> Expr:
        """The entry at these indices, counted from 0; `UNDEFINED` if there is none."""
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
    if value is None:
        return ()
    return value.entries if isinstance(value, Table) else (value,)


def num(value: object) -> Expr:
    """The leaf for an exact number."""
    return Expr("num", value=mpq(value))


def name(text: str) -> Expr:
    """The leaf for a parameter, a variable or an index."""
    return Expr("name", value=text)


ZERO = num(0)
ONE = num(1)
TRUE = Expr("bool", value=mpq(1))
FALSE = Expr("bool", value=mpq(0))
UNDEFINED = Expr("undefined")


def negate(expr: Expr) -> Expr:
    return num(-expr.value) if expr.op == "num" else Expr("neg", expr)


def minus(left: Expr, right: Expr) -> Expr:
    return Expr("add", left, negate(right))


def digits(value: Any) -> float:
    """About how many decimal digits the longer part of a rational number has."""
    return float(max(value.numerator.bit_length(), value.denominator.bit_length()) * math.log10(2))


def divide(top: Expr, bottom: Expr) -> Expr:
    """The quotient. That of two numbers is one number, so that "1/3" is a leaf."""
    if top.op == bottom.op == "num" and bottom.value != 0 and digits(top.value) < _LONGEST_FOLDED:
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
    """Is its value 0 or 1 by its form?"""
    if expr.op == "if":
        return is_condition(expr.args[1]) and is_condition(expr.args[2])
    return expr.op in CONDITIONS


def parts(expr: Expr, op: str) -> list[Expr]:
    """The terms, factors or conjuncts of `expr`, for the operator "add", "mul" or "and".

    A divisor d gives the factor 1 / d.
    """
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
    """The formula of a mass function such as poisson(k, m), which holds on its support."""
    if expr.op == "geometric":
        k, p = expr.args
        return Expr("mul", p, Expr("pow", minus(ONE, p), minus(k, ONE)))
    if expr.op == "binomial":
        k, trials, p = expr.args
        failures = Expr("pow", minus(ONE, p), minus(trials, k))
        return Expr("mul", Expr("choose", trials, k), Expr("pow", p, k), failures)
    k, mean = expr.args
    total = Expr("exp", mean) if expr.op == "poisson" else minus(Expr("exp", mean), ONE)
    return Expr("div", Expr("pow", mean, k), Expr("mul", Expr("factorial", k), total))


def mass_support(expr: Expr) -> Expr:
    """The condition under which `mass_formula` holds; elsewhere the mass is zero."""
    k = expr.args[0]
    low = Expr("ge", k, ONE if expr.op in ("geometric", "positive_poisson") else ZERO)
    return Expr("and", low, Expr("le", k, expr.args[1])) if expr.op == "binomial" else low


def spell_number(value: Any) -> str:
    """An exact spelling of a rational: an integer, a decimal where that is short, or a fraction."""
    top = value.numerator
    bottom = value.denominator
    if max(abs(top), bottom) >= 10**_LONG_NUMBER:
        places = max(remove(bottom, 2)[1], remove(bottom, 5)[1])  # if the decimal ends
        scaled = value * mpq(10) ** places
        mantissa, zeros = remove(scaled.numerator, 10)
        if scaled.denominator == 1 and abs(zeros - places) >= _LONG_NUMBER:
            return f"{mantissa}e{zeros - places}"
    if bottom == 1:
        return str(top)
    if bottom.bit_length() < 1000 and abs(top) < 10**17:  # within the range and digits of a float
        decimal = repr(float(value))
        if mpq(decimal) == value:
            return decimal
    return f"{top}/{bottom}"


_CHOICE = OPERATORS["if"].binding
_PRODUCT = OPERATORS["mul"].binding
_SIGN = OPERATORS["neg"].binding
_POWER = OPERATORS["pow"].binding
_LEAF = Operator("leaf", 0)


def _spell(expr: Expr, context: int) -> str:
    """Text that parses back to `expr`, in brackets if it binds less tightly than `context`."""
    operator = OPERATORS.get(expr.op, _LEAF)
    binding = operator.binding
    if expr.op == "num":
        text = spell_number(expr.value)
        if "/" in text:
            binding = _PRODUCT
        elif expr.value < 0:
            binding = _SIGN
    else:
        text = _spell_node(expr, operator)
    return f"({text})" if binding < context else text


def _spell_node(expr: Expr, operator: Operator) -> str:
    op = expr.op
    args = expr.args
    if op == "bool":
        return str(bool(expr.value))
    if op == "name":
        return expr.value
    if op == "undefined":
        return "(0 / 0)"
    if op == "add":
        return _spell(args[0], _PRODUCT) + "".join(map(_spell_signed, args[1:]))
    if operator.sign:
        # a / b * c needs no brackets on the left. But (a * b) * c must not read back as one node.
        groups_left = operator.binding == _PRODUCT and not (op == args[0].op == "mul")
        first = _spell(args[0], operator.binding if groups_left else operator.binding + 1)
        others = [_spell(arg, operator.binding + 1) for arg in args[1:]]
        return f" {operator.sign} ".join([first, *others])
    if op == "pow":
        return f"{_spell(args[0], _POWER + 1)}**{_spell(args[1], _POWER)}"
    if op in ("neg", "not"):
        return ("-" if op == "neg" else "not ") + _spell(args[0], operator.binding)
    if op == "if":
        test, if_true = (_spell(arg, _CHOICE + 1) for arg in args[:2])
        return f"{if_true} if {test} else {_spell(args[2], _CHOICE)}"
    inside = ", ".join(_spell(arg, 0) for arg in args)
    if op in ("index", "table", "list"):
        return f"{expr.value or ''}[{inside}]"
    return f"{expr.value if op == 'call' else op}({inside})"


def _spell_signed(term: Expr) -> str:
    """A term of a sum after the first, with its plus or minus sign."""
    if term.op == "neg":
        return " - " + _spell(term.args[0], _PRODUCT)
    if term.op == "num" and term.value < 0:
        return " - " + _spell(negate(term), _PRODUCT)
    return " + " + _spell(term, _PRODUCT)
