"""The symbols for a law that the user has left open, or arbitrary.

For the time T of a rule `serve`, formulas hold its moments E[T^k] as `serve_1`, `serve_2`, ..., and
its Laplace-Stieltjes transform E[exp(-s T)] as the function `serve_lst`. For the size X of a batch
they hold the moments likewise, and the generating function E[z^X] as `serve_pgf`.

The compiler needs numbers, so in the compiled model an open time has a gamma law with the mean
`serve_1`: its *stand-in*. In discrete time that law is for the slots beyond the first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy

from markovspec.compiler.reductions.for_analyses.stand_in_laws import (
    GAMMA_SHAPE,
    moment_name,
    stand_in_mean,
)
from markovspec.core.model import CoreModel, CoreRule
from markovspec.language.expressions import Expr
from markovspec.language.laws.base import ToSympy, Value
from markovspec.language.laws.gamma import Gamma

from .translate import rational


def moment_symbol(rule: str, order: int) -> sympy.Symbol:
    """The symbol for E[T^order]."""
    return sympy.Symbol(moment_name(rule, order))


def transform_function(rule: CoreRule) -> sympy.FunctionClass:
    """The unknown function that is the transform of a rule's open law."""
    kind = "pgf" if rule.after is None else "lst"
    return sympy.Function(f"{rule.name}_{kind}")


def open_rules(model: CoreModel) -> list[CoreRule]:
    """For each open law, a rule that has it: one with a clock, or with an unbounded batch."""
    by_name: dict[str, CoreRule] = {}
    for rule in model.rules:
        if rule.name in model.arbitrary and (rule.after is not None or rule.endless):
            by_name.setdefault(rule.name, rule)
    return list(by_name.values())


@dataclass(frozen=True)
class Open(Gamma):
    """The open law of a rule's clock: the stand-in's arguments, with the general transform."""

    rule: CoreRule

    @property
    def order(self) -> None:  # type: ignore[override]
        """It has no phases."""
        return None

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        return convert(stand_in_mean(self.rule.name, self.rule.counts_slots))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        """E[exp(-s T)] for a time T; for a number of slots N, E[(1 - s)^(N - 1)]."""
        laplace = transform_function(self.rule)
        if self.rule.counts_slots:
            return laplace(-sympy.log(1 - s)) / (1 - s)
        return laplace(s)


def with_stand_ins(expr: sympy.Basic, model: CoreModel) -> sympy.Basic:
    """`expr` with the stand-in's transform for that of each open time, so that it has a value."""
    s = sympy.Dummy()
    shape = rational(GAMMA_SHAPE)
    for rule in open_rules(model):
        if rule.after is None:
            continue
        mean = moment_symbol(rule.name, 1)
        if rule.counts_slots:
            # One slot, and then a Poisson number of slots whose mean has the gamma law.
            laplace = sympy.exp(-s) * (1 + (1 - sympy.exp(-s)) * (mean - 1) / shape) ** -shape
        else:
            laplace = (1 + s * mean / shape) ** -shape
        expr = expr.replace(transform_function(rule), sympy.Lambda(s, laplace))
    return expr
