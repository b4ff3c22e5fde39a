"""The functions in which laws enter a derivation, with their derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy
from sympy.functions.combinatorial.numbers import stirling

from markovspec.errors import ModelError
from markovspec.language.declaration import Rule
from markovspec.symbolic.algebra.open_laws import moment_symbol, transform_function
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy

_X = sympy.Dummy("s")


@dataclass(frozen=True, eq=False)
class Transform:
    """A function f, given as `formula` in one variable. At `rest`, its derivatives are moments."""

    formula: sympy.Expr
    rest: int
    at_rest: Callable[[int], sympy.Expr]

    def derivative(self, order: int, argument: sympy.Expr) -> sympy.Expr:
        return self.formula.diff(_X, order).subs(_X, argument)


EXPONENTIAL = Transform(sympy.exp(_X), 0, lambda _: sympy.S.One)


def _falling(moment: Callable[[int], sympy.Expr], order: int, shift: int) -> sympy.Expr:
    """The mean of (N - shift) (N - shift - 1) ... with `order` factors, for a shift of 0 or 1."""
    terms = (
        stirling(order + shift, k + shift, kind=1, signed=True) * moment(k)
        for k in range(order + 1)
    )
    return sympy.Add(*terms)


def _open_moment(rule: Rule) -> Callable[[int], sympy.Expr]:
    return lambda order: moment_symbol(rule.name, order) if order else sympy.S.One


def batch_transform(rule: Rule) -> Transform:
    """The generating function of an open batch."""
    return Transform(transform_function(rule)(_X), 1, lambda k: _falling(_open_moment(rule), k, 0))


def clock_transform(setting: Setting, rule: Rule) -> Transform:
    """E[exp(-s T)] for a time T; and E[(1 - s)^(N - 1)] for a number of slots N."""
    law = setting.law(rule)
    if rule.name in setting.declared.arbitrary:
        lst, moment = transform_function(rule)(_X), _open_moment(rule)
    else:
        lst = law.transform(_X, to_sympy)

        def moment(order: int) -> sympy.Expr:
            return law.moment(order, to_sympy) if order else sympy.S.One

    if lst is None:
        raise ModelError(
            f'no closed form: the law of rule "{rule.name}" has no formula.\nPass arbitrary=True.'
        )
    if not rule.slotted:
        return Transform(lst, 0, lambda order: (-1) ** order * moment(order))
    pgf = lst.replace(sympy.exp, lambda power: (1 - _X) ** (-power / _X))
    pgf = pgf.replace(transform_function(rule), lambda _: lst.func(-sympy.log(1 - _X)))
    return Transform(pgf / (1 - _X), 0, lambda order: (-1) ** order * _falling(moment, order, 1))
