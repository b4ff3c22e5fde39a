"""What a method of deriving stationary formulas must deliver, and how it declines a model.

A method is built for one model, whose parameters are sympy symbols. It answers with the stationary
mean E[f(X)] of a function of the state, its variance, the long-run rate at which a rule fires, or
the generating function E[z^f(X)]. Each answer is a formula, together with the inequalities that the
formula needs beyond the model's stability.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import sympy

from markovspec.errors import ModelError
from markovspec.language.expressions import Expr
from markovspec.symbolic.algebra.setting import Setting


class NoClosedForm(ModelError):
    """One method does not apply. Another may."""


def refusal(reason: str) -> NoClosedForm:
    """The error that says why a method gives no formula."""
    return NoClosedForm(f"no closed form: {reason}.\nUse stationary.")


@dataclass(frozen=True)
class Answer:
    """A formula that holds where the model is stable and each of `margins` is positive.

    A margin is an expression in the parameters: a - 2, say, if the formula uses the second moment
    of a Pareto law of shape a.
    """

    formula: sympy.Expr
    margins: tuple[sympy.Expr, ...] = ()


@dataclass(frozen=True)
class ImplicitRoot:
    """A number that has no formula, and stands in formulas as `symbol`.

    It is a zero of `equation`, an expression in `symbol`, strictly between 0 and `end`, which is 1
    or -1. If there are several, `rank` counts those that are nearer to 0.
    """

    symbol: sympy.Symbol
    equation: sympy.Expr
    end: int
    rank: int
    definition: tuple[sympy.Basic, ...]  # the same, as conditions for the reader


class Method(ABC):
    """The stationary distribution of one model, as formulas.

    `setting` is the model, with the record of which parameters are symbols. The expressions that
    are asked about hold the state variables and those symbols, and no other names.
    """

    setting: Setting
    # May a symbol stand in a test, as x does in abs(n - x)? The formula then has all the cases.
    keeps_cases = False

    @abstractmethod
    def mean(self, expr: Expr) -> Answer:
        """The stationary mean of an expression in the state."""

    @abstractmethod
    def variance(self, expr: Expr) -> Answer:
        """Its stationary variance."""

    @abstractmethod
    def throughput(self, rule: str) -> Answer:
        """How often a rule fires in a unit of time."""

    def pgf(self, of: Expr, where: Expr, z: sympy.Symbol) -> Answer:
        """The mean of z**of over the states in which `where` holds, for |z| <= 1."""
        raise refusal("this method gives no generating functions")

    @abstractmethod
    def explain(self) -> list[str]:
        """The derivation, in paragraphs."""

    def implicit_roots(self) -> list[ImplicitRoot]:
        """The roots without a formula that the answers so far may hold."""
        return []

    def light_tail_margins(self) -> list[sympy.Expr]:
        """Expressions that are positive where the distribution's tail is light enough for a numeric
        solver to cut it off soon."""
        return []
