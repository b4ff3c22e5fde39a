"""What each way of deriving closed forms must deliver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import sympy

from markovspec.language.expressions import Expr
from markovspec.symbolic.algebra.setting import Setting

from .refusal import refusal


class Formulas(ABC):
    """Expressions have the symbols of `setting` in them, and no measures' names."""

    setting: Setting

    @abstractmethod
    def mean(self, expr: Expr) -> sympy.Expr: ...

    @abstractmethod
    def variance(self, expr: Expr) -> sympy.Expr: ...

    @abstractmethod
    def throughput(self, rule: str) -> sympy.Expr: ...

    def pgf(self, of: Expr, where: Expr, z: sympy.Symbol) -> sympy.Expr:
        raise refusal("this method gives no generating functions")

    @abstractmethod
    def explain(self) -> list[str]:
        """The derivation, in paragraphs."""

    def roots(self) -> tuple[dict[sympy.Symbol, Any], list[sympy.Basic]]:
        """The values at the witness of the roots that have no formula, and what defines them."""
        return {}, []
