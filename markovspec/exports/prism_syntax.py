"""Names and expressions in the PRISM language.

PRISM has 32-bit integers, doubles and conditions, and few functions. What it would compute
differently, such as `0.1 * n <= 0.3`, or not at all, is written as a case distinction over the
states in which the value is needed.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping

import numpy as np

from markovspec.compiler.evaluation.arrays import spread
from markovspec.language.expressions import Expr, tree
from markovspec_backends import Array

_RESERVED = re.compile(
    "[ACEFGIPRSTUWX]|[PRT]?(min|max){1,2}|LRA|bool|ceil|clock|const|ct?mc|ctmdp|double|dtmc|false|"
    "filter|floor|formula|func|global|int|label|log|logarithm|ma|mdp|mod|multi|nondeterministic|of|"
    "pomdp|popta|pow|prob|probabilistic|pta|quantile|rate|round|smg|stochastic|true|deadlock|"
    "(end)?(init|invariant|module|observables?|player|rewards|system)"
)
_RELATIONS = tree.COMPARISONS | {"eq": "="}
_LARGEST = 2**31 - 1
SMALLEST = 2e-15  # PRISM's default engine cannot tell a number under 1e-15 from zero


class Names:
    """Distinct PRISM identifiers. A name that is valid as it stands is kept."""

    def __init__(self) -> None:
        self.taken: set[str] = set()

    def add(self, *names: str) -> dict[str, str]:
        given = {}
        for name in sorted(names, key=lambda name: _ascii(name) != name):
            word = _ascii(name)
            while word in self.taken:
                word += "_"
            self.taken.add(word)
            given[name] = word
        return {name: given[name] for name in names}


def _ascii(name: str) -> str:
    def letter(sign: str) -> str:
        if sign.isascii():
            return sign if sign.isalnum() else "_"
        title = unicodedata.name(sign, "").lower()
        if title.startswith("greek"):
            return title.split()[-1].replace("lamda", "lambda")
        return "" if unicodedata.combining(sign) else f"u{ord(sign):x}"

    word = "".join(map(letter, unicodedata.normalize("NFKD", name)))
    word = word if word[:1].isalpha() else "x" + word
    return word + "_" if _RESERVED.fullmatch(word) else word


def real(value: float) -> str:
    text = repr(float(value)) if np.isfinite(value) else "0.0"  # an undefined value is never used
    text = text if "." in text else text.replace("e", ".0e")
    return f"({text})" if text[0] == "-" else text


def whole(value: float) -> str:
    number = int(value) if abs(value) <= _LARGEST else 0
    return f"({number})" if number < 0 else str(number)


def truth(value: float) -> str:
    return "true" if value == 1 else "false"


class Writer:
    """Texts that are right in the states whose variables are `columns`."""

    def __init__(self, names: Mapping[str, str], columns: Mapping[str, Array]) -> None:
        self.names, self.columns = names, dict(columns)
        self.count = len(next(iter(columns.values())))

    def among(self, rows: Array) -> Writer:
        return Writer(self.names, {name: column[rows] for name, column in self.columns.items()})

    def values(self, expr: Expr) -> Array:
        return spread(expr, self.columns, self.count)

    def condition(self, expr: Expr) -> str:
        op, args = expr.op, expr.args
        if op in ("and", "or"):
            return "(" + (" & " if op == "and" else " | ").join(map(self.condition, args)) + ")"
        if op == "not":
            return f"(!{self.condition(args[0])})"
        if op in _RELATIONS and None not in (sides := list(map(self._integer, args))):
            return f"({sides[0]} {_RELATIONS[op]} {sides[1]})"
        test = expr if op in tree.CONDITIONS else Expr("ne", expr, tree.ZERO)
        return self._table(expr, truth) if test is expr else self.condition(test)

    def integer(self, expr: Expr) -> str:
        return self._integer(expr) or self._table(expr, whole)

    def _integer(self, expr: Expr) -> str | None:
        """The text in integer arithmetic, if there is one that cannot overflow."""
        op, args = expr.op, expr.args
        if op == "name":
            return self.names[expr.value]
        if op in tree.CONDITIONS:
            return f"({self.condition(expr)} ? 1 : 0)"
        if op == "num":
            fits = expr.value.denominator == 1 and abs(expr.value) <= _LARGEST
            return whole(float(expr.value)) if fits else None
        texts = [self._integer(arg) for arg in args[op == "if" :]]
        parts = [text for text in texts if text is not None]
        steps = [expr]
        if op in ("add", "mul"):  # from the left, so each partial result must fit too
            steps += [Expr(op, *args[:end]) for end in range(2, len(args))]
        if len(parts) < len(texts) or not np.abs(list(map(self.values, steps))).max() <= _LARGEST:
            return None
        if op in ("floordiv", "mod"):
            if self.values(args[0]).min() >= 0 and self.values(args[1]).min() > 0 and op == "mod":
                return f"mod({parts[0]}, {parts[1]})"
            quotient = f"floor(1.0 * {parts[0]} / {parts[1]})"
            return quotient if op == "floordiv" else f"({parts[0]} - {parts[1]} * {quotient})"
        return self._common(expr, parts)

    def number(self, expr: Expr) -> str:
        op, args = expr.op, expr.args
        if text := self._integer(expr):
            return text
        if not expr.names:
            return self._table(expr, real)
        if any(0 < size < SMALLEST for arg in args for size in self._least(arg)):
            return self._table(expr, real)
        if op in ("div", "pow"):
            first, second = map(self._double, args)
            return f"({first} / {second})" if op == "div" else f"pow({first}, {second})"
        if op in ("add", "mul", "neg", "abs", "min", "max", "if") and not self._cancels(expr):
            head, *others = args[op == "if" :]
            return self._common(expr, [self._double(head), *map(self.number, others)]) or ""
        return self._table(expr, real)

    def _least(self, expr: Expr) -> Array:
        """The smallest size that is not zero, if there is one."""
        sizes = np.abs(self.values(expr))
        return np.sort(sizes[sizes > 0])[:1]

    def _double(self, expr: Expr) -> str:
        text = self._integer(expr)
        if text is None:
            return self.number(expr)
        return real(float(expr.value)) if expr.op == "num" else f"(1.0 * {text})"

    def _cancels(self, expr: Expr) -> bool:
        """Would doubles overflow in the parts, or lose digits in their sum?"""
        sizes = np.abs([self.values(arg) for arg in expr.args]).max(axis=0)
        lossy = expr.op == "add" and (np.abs(self.values(expr)) < 1e-3 * sizes).any()
        return bool(lossy or np.isinf(sizes).any())

    def _common(self, expr: Expr, parts: list[str]) -> str | None:
        """The operations that integers and doubles share."""
        op = expr.op
        if op in ("add", "mul"):
            text = (" + " if op == "add" else " * ").join(parts)
            return "(" + re.sub(r" \+ \(-(\w+)\)", r" - \1", text) + ")"
        if op in ("min", "max"):
            return f"{op}({', '.join(parts)})"
        if op == "if":
            return f"({self.condition(expr.args[0])} ? {parts[0]} : {parts[1]})"
        if op in ("neg", "abs"):
            return f"(-{parts[0]})" if op == "neg" else f"max({parts[0]}, -{parts[0]})"
        return None

    def _table(self, expr: Expr, spell: Callable[[float], str]) -> str:
        return self.cases(self.values(expr), spell, sorted(expr.names))

    def cases(self, values: Array, spell: Callable[[float], str], names: list[str]) -> str:
        """`values`, one for each state, as a function of the variables `names`."""
        values = np.nan_to_num(values.astype(float), nan=0, posinf=0, neginf=0)
        for name in list(names):  # drop each variable that the values do not depend on
            others = [self.columns[other] for other in names if other != name]
            keys = np.column_stack([0 * values, *others])
            if len(np.unique(keys, axis=0)) == len(np.unique(np.c_[keys, values], axis=0)):
                names = [other for other in names if other != name]
        return self._split(values, spell, names, np.arange(self.count))

    def membership(self, names: list[str], rows: Array | None = None) -> str:
        """A condition that holds in these states and in no others, whatever the variables hold."""
        rows = np.arange(self.count) if rows is None else rows
        if not names:
            return "true"
        rows = rows[np.argsort(self.columns[names[0]][rows], kind="stable")]
        points, first = np.unique(self.columns[names[0]][rows], return_index=True)
        runs = [(points[0] - 1, "false")]
        for point, part in zip(points, np.split(rows, first[1:]), strict=True):
            runs += [(point, self.membership(names[1:], part)), (point + 1, "false")]
        cases = sorted(dict(runs).items())  # a value that follows at once replaces the gap
        changes = [case for i, case in enumerate(cases) if not i or case[1] != cases[i - 1][1]]
        return self._bisect(self.names[names[0]], changes)

    def _split(
        self, values: Array, spell: Callable[[float], str], names: list[str], rows: Array
    ) -> str:
        if not names or (values[rows] == values[rows[0]]).all():
            return spell(values[rows[0]])
        rows = rows[np.argsort(self.columns[names[0]][rows])]
        points, first = np.unique(self.columns[names[0]][rows], return_index=True)
        texts = [self._split(values, spell, names[1:], part) for part in np.split(rows, first[1:])]
        runs = [(points[i], text) for i, text in enumerate(texts) if not i or text != texts[i - 1]]
        return self._bisect(self.names[names[0]], runs)

    def _bisect(self, name: str, runs: list[tuple[float, str]]) -> str:
        """Balanced, since parsers recurse on a long chain of alternatives."""
        if len(runs) == 1:
            return runs[0][1]
        half = len(runs) // 2
        below, above = self._bisect(name, runs[:half]), self._bisect(name, runs[half:])
        if {below, above} == {"true", "false"}:
            return f"({name} {'<' if below == 'true' else '>='} {whole(runs[half][0])})"
        return f"({name} < {whole(runs[half][0])} ? {below} : {above})"


def bare(text: str) -> str:
    """`text` without the brackets around all of it."""
    depth = np.cumsum([(sign == "(") - (sign == ")") for sign in text])
    return text[1:-1] if text[0] == "(" and depth[:-1].all() else text
