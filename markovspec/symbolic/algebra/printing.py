"""Formulas as text and as LaTeX, with the user's names, and with positive terms first."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from markovspec.language import notation
from markovspec.language.declaration import Declaration


def _positive_first(expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
    return sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())


def _applied(expr: sympy.Expr) -> tuple[str, int, sympy.Expr] | None:
    """Of an undefined function or a derivative of it: its name, the order, and the argument."""
    inner, point = (expr.expr, expr.point[0]) if isinstance(expr, sympy.Subs) else (expr, None)
    inner, order = (inner.expr, inner.derivative_count) if inner.is_Derivative else (inner, 0)
    if not isinstance(inner, AppliedUndef):
        return None
    return inner.name, int(order), inner.args[0] if point is None else point


class Usual:
    """The usual notation for open laws: a capital letter for each, as in E[S^2] and S*(s)."""

    def __init__(self, declared: Declaration, taken: Iterable[str] = ()) -> None:
        used = {*declared.parameters, *declared.names, *taken, "E"}
        self.letters: dict[str, str] = {}
        self.rules = {rule.name: rule for rule in declared.rules if rule.name in declared.arbitrary}
        for name, rule in self.rules.items():
            own = [x for x in name.upper() if "A" <= x <= "Z"] if rule.after is not None else []
            self.letters[name] = unused(" ".join([*own, "X Y Z W V U T"]), used)
            used.add(self.letters[name])

    def legend(self, words: Callable[[str], str], math: Callable[[str], str]) -> str:
        sentences = []
        for name, letter in self.letters.items():
            is_time, own = self.rules[name].after is not None, notation.symbol(letter)
            what = (
                ("time", "Laplace-Stieltjes transform")
                if is_time
                else ("batch size", "generating function")
            )
            sentences.append(
                math(own)
                + words(f" is the {what[0]} of the rule ")
                + math(notation.escape(name))
                + words(", and ")
                + math(own + ("^*(s)" if is_time else "(z)"))
                + words(f" its {what[1]}.")
            )
        return words(" ").join(sentences) if sentences else ""


class _Text(StrPrinter):
    _as_ordered_terms = staticmethod(_positive_first)

    def _print_Dummy(self, symbol: sympy.Dummy) -> str:
        return str(symbol.name)

    def _print_Equality(self, equation: sympy.Eq) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_Derivative(self, expr: sympy.Derivative) -> str:
        return self._primed(expr) or str(super()._print_Derivative(expr))

    def _print_Subs(self, expr: sympy.Subs) -> str:
        return self._primed(expr) or str(super()._print_Subs(expr))

    def _primed(self, expr: sympy.Expr) -> str:
        found = _applied(expr)
        return f"{found[0]}{chr(39) * found[1]}({self._print(found[2])})" if found else ""

    def _print_And(self, condition: sympy.And) -> str:
        return self._joined(condition, " and ")

    def _print_Or(self, condition: sympy.Or) -> str:
        return self._joined(condition, " or ")

    def _joined(self, condition: sympy.Basic, word: str) -> str:
        texts = {part: self._print(part) for part in condition.args}
        parts = (text if part.is_Relational else f"({text})" for part, text in texts.items())
        return word.join(sorted(parts, key=lambda text: (len(text), text)))


class _Latex(LatexPrinter):
    _as_ordered_terms = staticmethod(_positive_first)

    def __init__(self, usual: Usual | None) -> None:
        super().__init__()
        self.letters = usual.letters if usual else {}

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        rule, _, order = symbol.name.rpartition("_")
        if rule in self.letters and order.isdigit():
            power = f"^{{{order}}}" * (order != "1")
            return rf"\mathrm{{E}}[{notation.symbol(self.letters[rule])}{power}]"
        return notation.symbol(symbol.name)

    def _print(self, expr: Any, **settings: Any) -> str:
        found = _applied(expr) if isinstance(expr, sympy.Expr) else None
        rule, _, kind = found[0].rpartition("_") if found else ("", "", "")
        if found is None or rule not in self.letters:
            return str(super()._print(expr, **settings))
        marks = "*" * (kind == "lst") + (r"\prime" * found[1] if found[1] < 3 else f"({found[1]})")
        head = notation.symbol(self.letters[rule]) + f"^{{{marks}}}" * bool(marks)
        power = f"^{{{settings['exp']}}}" if settings.get("exp") else ""
        return rf"{head}\!\left({self._print(found[2])}\right){power}"


def spell(expr: sympy.Basic) -> str:
    return str(_Text().doprint(expr))


def latex(expr: sympy.Basic, usual: Usual | None = None) -> str:
    return str(_Latex(usual).doprint(expr))


def unused(options: str, taken: Collection[str]) -> str:
    """The first of these names that the model has not taken."""
    names = options.split()
    while all(name in taken for name in names):
        names = [names[0] + "_"]
    return next(name for name in names if name not in taken)
