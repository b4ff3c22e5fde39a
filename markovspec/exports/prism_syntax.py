"""Expressions in the language of the model checkers PRISM and Storm.

That language has 32-bit integers, doubles and conditions, and few functions, while a model's
expressions are exact. So an expression is translated operator by operator only where the result is
sure to be the same in all states in which it is needed. What PRISM would compute differently, such
as `0.1 * n <= 0.3`, or not at all, such as `poisson(n, 2)`, is evaluated here for each of those
states, and written as a case distinction on the variables.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

import numpy as np

from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import spread
from markovspec_backends import Array

LARGEST = 2**31 - 1  # of PRISM's integers
SMALLEST = 2e-15  # PRISM's default engine cannot tell a number under 1e-15 from zero
_CANCELLATION = 1e-3  # a sum below this share of its terms loses too many digits in doubles
_RELATIONS = tree.COMPARISONS | {"eq": "="}

Spelling = Callable[[float], str]  # of one value: `real`, `whole` or `truth`
Case = tuple[float, str]  # the least value of a variable for which a text applies, and that text


def real(value: float) -> str:
    """A double. An undefined value is never used, and is written as 0."""
    text = repr(float(value)) if np.isfinite(value) else "0.0"
    if "." not in text:
        text = text.replace("e", ".0e")
    return f"({text})" if text[0] == "-" else text


def whole(value: float) -> str:
    """An integer. One that is undefined or too large is never used, and is written as 0."""
    number = int(value) if abs(value) <= LARGEST else 0
    return f"({number})" if number < 0 else str(number)


def truth(value: float) -> str:
    return "true" if value == 1 else "false"


def bare(text: str) -> str:
    """`text` without the brackets around all of it."""
    depth = np.cumsum([(sign == "(") - (sign == ")") for sign in text])
    return text[1:-1] if text[0] == "(" and depth[:-1].all() else text


class Writer:
    """Writes texts that are right in some states.

    `columns` has the values of each variable in those states, and `names` its identifier.
    """

    def __init__(self, names: Mapping[str, str], columns: Mapping[str, Array]) -> None:
        self.names = names
        self.columns = dict(columns)
        self.count = len(next(iter(columns.values())))

    def among(self, rows: Array) -> Writer:
        """The writer for some of the states."""
        return Writer(self.names, {name: column[rows] for name, column in self.columns.items()})

    def values(self, expr: Expr) -> Array:
        return spread(expr, self.columns, self.count)

    def condition(self, expr: Expr) -> str:
        """`expr` as a truth value."""
        op = expr.op
        if op in ("and", "or"):
            sign = " & " if op == "and" else " | "
            return f"({sign.join(map(self.condition, expr.args))})"
        if op == "not":
            return f"(!{self.condition(expr.args[0])})"
        if op not in tree.CONDITIONS:
            return self.condition(Expr("ne", expr, tree.ZERO))
        if op in _RELATIONS:  # only integers are compared by PRISM
            left, right = map(self._in_integers, expr.args)
            if left is not None and right is not None:
                return f"({left} {_RELATIONS[op]} {right})"
        return self._by_cases(expr, truth)

    def integer(self, expr: Expr) -> str:
        """`expr` as an integer, such as the value of a variable after a jump."""
        return self._in_integers(expr) or self._by_cases(expr, whole)

    def number(self, expr: Expr) -> str:
        """`expr` as a rate or a reward: an integer if it is one, and else a double."""
        op = expr.op
        if text := self._in_integers(expr):
            return text
        if not expr.names or any(map(self._can_be_tiny, expr.args)):
            return self._by_cases(expr, real)
        if op in ("div", "pow"):
            first, second = map(self._double, expr.args)
            return f"({first} / {second})" if op == "div" else f"pow({first}, {second})"
        if op in ("add", "mul", "neg", "abs", "min", "max", "if") and not self._loses_digits(expr):
            first_operand, *others = _operands(expr)  # one double makes the whole a double
            texts = [self._double(first_operand), *map(self.number, others)]
            return self._operation(expr, texts) or ""
        return self._by_cases(expr, real)

    def _in_integers(self, expr: Expr) -> str | None:
        """The text in integer arithmetic, if there is one that cannot overflow."""
        op = expr.op
        if op == "name":
            return self.names[expr.value]
        if op in tree.CONDITIONS:
            return f"({self.condition(expr)} ? 1 : 0)"
        if op == "num":
            fits = expr.value.denominator == 1 and abs(expr.value) <= LARGEST
            return whole(float(expr.value)) if fits else None
        texts = [text for text in map(self._in_integers, _operands(expr)) if text is not None]
        if len(texts) < len(_operands(expr)) or self._overflows(expr):
            return None
        if op not in ("floordiv", "mod"):
            return self._operation(expr, texts)
        top, bottom = texts
        quotient = f"floor(1.0 * {top} / {bottom})"
        if op == "floordiv":
            return quotient
        # The two programs do not agree on the remainder of a negative number.
        if self.values(expr.args[0]).min() >= 0 and self.values(expr.args[1]).min() > 0:
            return f"mod({top}, {bottom})"
        return f"({top} - {bottom} * {quotient})"

    def _overflows(self, expr: Expr) -> bool:
        """Does the value pass 32 bits, or a partial result of a sum or product from the left?"""
        steps = [expr]
        if expr.op in ("add", "mul"):
            steps += [Expr(expr.op, *expr.args[:end]) for end in range(2, len(expr.args))]
        return not np.abs(list(map(self.values, steps))).max() <= LARGEST

    def _can_be_tiny(self, expr: Expr) -> bool:
        sizes = np.abs(self.values(expr))
        return bool(((sizes > 0) & (sizes < SMALLEST)).any())

    def _loses_digits(self, expr: Expr) -> bool:
        """Would doubles overflow in the operands, or cancel in their sum?"""
        sizes = np.abs([self.values(arg) for arg in expr.args]).max(axis=0)
        cancels = expr.op == "add" and (np.abs(self.values(expr)) < _CANCELLATION * sizes).any()
        return bool(cancels or np.isinf(sizes).any())

    def _double(self, expr: Expr) -> str:
        """`expr` as a double, even if it is an integer."""
        text = self._in_integers(expr)
        if text is None:
            return self.number(expr)
        return real(float(expr.value)) if expr.op == "num" else f"(1.0 * {text})"

    def _operation(self, expr: Expr, operands: list[str]) -> str | None:
        """An operation that integers and doubles share, on these texts; None for any other."""
        op = expr.op
        if op in ("add", "mul"):
            text = (" + " if op == "add" else " * ").join(operands)
            return "(" + re.sub(r" \+ \(-(\w+)\)", r" - \1", text) + ")"
        if op in ("min", "max"):
            return f"{op}({', '.join(operands)})"
        if op == "if":
            return f"({self.condition(expr.args[0])} ? {operands[0]} : {operands[1]})"
        if op == "neg":
            return f"(-{operands[0]})"
        if op == "abs":
            return f"max({operands[0]}, -{operands[0]})"
        return None

    # Case distinctions

    def _by_cases(self, expr: Expr, spell: Spelling) -> str:
        return self.cases(self.values(expr), spell, sorted(expr.names))

    def cases(self, values: Array, spell: Spelling, names: list[str]) -> str:
        """`values`, one for each state, as a function of the variables `names`."""
        values = np.nan_to_num(values.astype(float), nan=0, posinf=0, neginf=0)
        for name in list(names):  # drop each variable that the values do not depend on
            others = [other for other in names if other != name]
            keys = np.column_stack([0 * values, *(self.columns[other] for other in others)])
            if len(np.unique(keys, axis=0)) == len(np.unique(np.c_[keys, values], axis=0)):
                names = others
        return self._cases_among(values, spell, names, np.arange(self.count))

    def _cases_among(self, values: Array, spell: Spelling, names: list[str], rows: Array) -> str:
        if not names or (values[rows] == values[rows[0]]).all():
            return spell(values[rows[0]])
        cases = [
            (value, self._cases_among(values, spell, names[1:], group))
            for value, group in self._grouped(names[0], rows)
        ]
        return self._choice(names[0], cases)

    def membership(self, names: list[str], rows: Array | None = None) -> str:
        """A condition that holds in these states and in no others, whatever the variables hold."""
        if not names:
            return "true"
        groups = self._grouped(names[0], np.arange(self.count) if rows is None else rows)
        cases = {groups[0][0] - 1: "false"}
        for value, group in groups:
            cases[value] = self.membership(names[1:], group)
            cases[value + 1] = "false"  # unless the next value replaces this gap
        return self._choice(names[0], sorted(cases.items()))

    def _grouped(self, name: str, rows: Array) -> list[tuple[float, Array]]:
        """Each value that a variable has in these rows, in rising order, with its rows."""
        rows = rows[np.argsort(self.columns[name][rows], kind="stable")]
        values, first = np.unique(self.columns[name][rows], return_index=True)
        return list(zip(values, np.split(rows, first[1:]), strict=True))

    def _choice(self, name: str, cases: list[Case]) -> str:
        """The text that picks among cases by a variable. Equal neighbours are joined."""
        changes = [case for i, case in enumerate(cases) if not i or case[1] != cases[i - 1][1]]
        return _bisection(self.names[name], changes)


def _operands(expr: Expr) -> tuple[Expr, ...]:
    """The arguments that are numbers: all but the test of a choice."""
    return expr.args[1:] if expr.op == "if" else expr.args


def _bisection(variable: str, cases: list[Case]) -> str:
    """Nested choices, balanced since a parser recurses on a long chain of alternatives."""
    if len(cases) == 1:
        return cases[0][1]
    half = len(cases) // 2
    border = whole(cases[half][0])
    below = _bisection(variable, cases[:half])
    above = _bisection(variable, cases[half:])
    if {below, above} == {"true", "false"}:
        return f"({variable} {'<' if below == 'true' else '>='} {border})"
    return f"({variable} < {border} ? {below} : {above})"
