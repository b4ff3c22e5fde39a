"""Formulas as text and as LaTeX, with the user's names, and with positive terms first."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from markovspec.language import notation


def _positive_first(expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
    return sorted(expr.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())


class _Text(StrPrinter):
    _as_ordered_terms = staticmethod(_positive_first)

    def _print_Dummy(self, symbol: sympy.Dummy) -> str:
        return str(symbol.name)

    def _print_Equality(self, equation: sympy.Eq) -> str:
        return f"{self._print(equation.lhs)} = {self._print(equation.rhs)}"

    def _print_And(self, condition: sympy.And) -> str:
        return " and ".join(map(self._print, condition.args))


class _Latex(LatexPrinter):
    _as_ordered_terms = staticmethod(_positive_first)

    def _print_Symbol(self, symbol: sympy.Symbol, style: str = "plain") -> str:
        return notation.symbol(symbol.name)


def spell(expr: sympy.Basic) -> str:
    return str(_Text().doprint(expr))


def latex(expr: sympy.Basic) -> str:
    return str(_Latex().doprint(expr))


def unused(options: str, taken: Collection[str]) -> str:
    """The first of these names that the model has not taken."""
    names = options.split()
    while all(name in taken for name in names):
        names = [names[0] + "_"]
    return next(name for name in names if name not in taken)
