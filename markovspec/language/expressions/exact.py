"""What an expression means: its value in one state. Every faster evaluator must agree with this.

Values are exact rationals (gmpy2's mpq) wherever they can be. An irrational value, such as sqrt(2),
or one with too many digits, such as 0.3**100000, is a binary floating-point number (mpfr) with
more bits than the caller's precision. Conditions are 0 or 1. An undefined value, such as 1/0, is
NaN: it is an error only where it is used, so `mu / n if n > 0 else 0` is sound.

A sum of rounded numbers may cancel. If it loses more bits than were added, the whole evaluation is
tried again with more. Each tree is turned into nested Python functions once, which are kept on it.
"""

import functools
import math
from collections.abc import Callable, Mapping

import gmpy2
from gmpy2 import mpfr, mpq

from markovspec.errors import LimitError, shorten

from . import tree
from .arithmetic import (
    NAN,
    ONE,
    OPERATIONS,
    ZERO,
    Attempt,
    Cancelled,
    Number,
    is_integer,
    is_rational,
)
from .tree import Expr

__all__ = ["NAN", "Number", "evaluate", "is_integer", "is_rational", "show", "to_float"]

State = Mapping[str, Number]
Compiled = Callable[[State, Attempt], Number]

_EXTRA_BITS = (64, 512, 4096)  # of each attempt, beyond the precision that is wanted
_LEAST_FLOAT = 5e-324
_LONGEST_SHOWN = 18  # characters of an exact number in a message


def evaluate(expr: Expr, state: State | None = None) -> Number:
    """The value of `expr`: exact, or right to the precision of the current gmpy2 context."""
    if expr.op == "num":
        return expr.value
    function = _compiled(expr)
    wanted = max(gmpy2.get_context().precision, 64)
    for extra in _EXTRA_BITS:
        with gmpy2.context(precision=wanted + extra):
            try:
                return function(state or {}, Attempt(wanted, extra, extra == _EXTRA_BITS[-1]))
            except Cancelled:
                continue
    raise LimitError(f'"{shorten(str(expr))}" involves a number that is too large.')


def to_float(value: Number) -> float:
    """The nearest float, but never zero for a value that is not zero."""
    try:
        nearest = float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
    if nearest or value == 0:
        return nearest or 0.0
    return _LEAST_FLOAT if value > 0 else -_LEAST_FLOAT


def show(value: Number) -> str:
    """A value as it appears in a message: exact if that is short, and else to ten digits."""
    if value != value:
        return "undefined"
    if is_rational(value):
        text = tree.spell_number(mpq(value))
        if len(text) <= _LONGEST_SHOWN:
            return text
    return format(mpfr(value), ".10g")


def _compiled(expr: Expr) -> Compiled:
    """The function that evaluates `expr`."""
    if expr.compiled is None:
        expr.compiled = _build(expr)
    return expr.compiled


def _build(expr: Expr) -> Compiled:
    op = expr.op
    leaf = NAN if op == "undefined" else expr.value
    if op in ("num", "bool", "undefined"):
        return lambda state, attempt: leaf
    if op == "name":
        return lambda state, attempt: ONE * state[leaf]
    args = list(map(_compiled, expr.args))
    if op == "if":
        test, if_true, if_false = args
        return functools.partial(_choose_branch, test, if_true, if_false)
    if op in ("and", "or"):
        return functools.partial(_short_circuit, op == "or", args)

    def strict_operation(state: State, attempt: Attempt) -> Number:
        """All arguments are evaluated, and an undefined one makes the result undefined."""
        values = [arg(state, attempt) for arg in args]
        for value in values:
            if value != value:
                return NAN
        if op == "table":
            return _compiled(leaf.at(values))(state, attempt)
        if op in tree.MASSES:
            return _mass(attempt, op, values)
        return OPERATIONS[op](attempt, *values)

    return strict_operation


def _choose_branch(
    test: Compiled, if_true: Compiled, if_false: Compiled, state: State, attempt: Attempt
) -> Number:
    holds = test(state, attempt)
    if holds != holds:
        return NAN
    return if_true(state, attempt) if holds else if_false(state, attempt)


def _short_circuit(deciding: bool, args: list[Compiled], state: State, attempt: Attempt) -> Number:
    """`or` if the `deciding` truth value is true, and `and` if it is false."""
    for arg in args:
        value = arg(state, attempt)
        if value != value:
            return NAN
        if bool(value) == deciding:
            return mpq(int(deciding))
    return mpq(int(not deciding))


def _mass(attempt: Attempt, op: str, values: list[Number]) -> Number:
    """A mass function such as poisson(k, m): 0 off its support, and NaN for invalid parameters."""
    if not _has_valid_parameters(op, values):
        return NAN
    support, formula = _mass_parts(op, len(values))
    arguments = dict(zip("xyz", values, strict=False))
    if is_integer(values[0]) and support(arguments, attempt):
        return formula(arguments, attempt)
    return ZERO


@functools.cache
def _mass_parts(op: str, count: int) -> tuple[Compiled, Compiled]:
    """The support and the formula of a mass function, in arguments called x, y and z."""
    call = Expr(op, *map(tree.name, "xyz"[:count]))
    return _compiled(tree.mass_support(call)), _compiled(tree.mass_formula(call))


def _has_valid_parameters(op: str, values: list[Number]) -> bool:
    if op == "binomial":
        _, trials, chance = values
        return 0 <= chance <= 1 and trials >= 0 and is_integer(trials)
    parameter = values[1]
    return bool(0 < parameter <= 1 if op == "geometric" else parameter >= 0)
