"""The transforms through which laws enter the generating functions.

| law of | transform f | its derivatives give the moments at |
| a time T | f(s) = E[exp(-s T)], the Laplace-Stieltjes transform | s = 0 |
| a number of slots N | f(s) = E[(1 - s)^(N - 1)] | s = 0 |
| a batch size X | f(z) = E[z^X] | z = 1 |

The second is what replaces the first in discrete time: a clock of N slots sees N - 1 slots go by
before the one in which it fires. A law that the user has left *open*, or arbitrary, has an unknown
function for its transform, and symbols for its moments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy
from sympy.functions.combinatorial.numbers import stirling

from markovspec.core.model import CoreRule
from markovspec.errors import ModelError
from markovspec.symbolic.algebra.law_formulas import laplace_transform, law_moment
from markovspec.symbolic.algebra.open_laws import moment_symbol, transform_function
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy

_ARGUMENT = sympy.Dummy("s")
Moments = Callable[[int], sympy.Expr]  # order -> the moment of that order


@dataclass(frozen=True, eq=False)
class Transform:
    """A function f of one variable.

    At `center` its `formula` may read 0/0, so its derivatives there are given separately, by order.
    """

    formula: sympy.Expr
    center: int
    derivative_at_center: Callable[[int], sympy.Expr]

    def derivative(self, order: int, argument: sympy.Expr) -> sympy.Expr:
        """The derivative of this order, at any other argument."""
        return self.formula.diff(_ARGUMENT, order).subs(_ARGUMENT, argument)


EXPONENTIAL = Transform(sympy.exp(_ARGUMENT), 0, lambda _: sympy.S.One)


class PossiblyInfiniteMoment(sympy.Dummy):
    """A symbol for a moment of a heavy-tailed law, such as Pareto's.

    The moment is `formula` where `margin` is positive, and infinite elsewhere. It stays a symbol to
    the end of a derivation, so that one sees which moments a result really needs.
    """

    formula: sympy.Expr
    margin: sympy.Expr


def _factorial_moment(moments: Moments, order: int, shift: int) -> sympy.Expr:
    """The mean of (N - shift) (N - shift - 1) ... with `order` factors, for a shift of 0 or 1."""
    terms = (
        stirling(order + shift, k + shift, kind=1, signed=True) * moments(k)
        for k in range(order + 1)
    )
    return sympy.Add(*terms)


def _open_moments(rule: CoreRule) -> Moments:
    return lambda order: moment_symbol(rule.name, order) if order else sympy.S.One


def _declared_moments(setting: Setting, rule: CoreRule) -> Moments:
    """The moments of a clock's declared law: formulas, or symbols if they may be infinite."""
    law = setting.law(rule)
    known = {0: sympy.S.One}

    def moment(order: int) -> sympy.Expr:
        if order not in known:
            known[order] = law_moment(law, order)
            if law.tail_index is not None:
                symbol = PossiblyInfiniteMoment(moment_symbol(rule.name, order).name)
                symbol.formula = known[order]
                symbol.margin = to_sympy(law.tail_index) - order
                known[order] = symbol
        return known[order]

    return moment


def with_moments_written_out(expr: sympy.Expr) -> sympy.Expr:
    """`expr` with the formula of each moment that may be infinite, in place of its symbol."""
    return expr.xreplace({m: m.formula for m in expr.atoms(PossiblyInfiniteMoment)})


def batch_transform(rule: CoreRule) -> Transform:
    """The generating function of a rule's open batch size."""
    moments = _open_moments(rule)
    formula = transform_function(rule)(_ARGUMENT)
    return Transform(formula, 1, lambda order: _factorial_moment(moments, order, shift=0))


def clock_transform(setting: Setting, rule: CoreRule) -> Transform:
    """The transform of the time, or of the number of slots, that a rule's clock takes."""
    s = _ARGUMENT
    if rule.name in setting.space.instance.model.arbitrary:
        laplace = transform_function(rule)(s)
        moments = _open_moments(rule)
    else:
        laplace = laplace_transform(setting.law(rule), s)
        moments = _declared_moments(setting, rule)
    if laplace is None:
        raise ModelError(
            f'no closed form: the law of rule "{rule.name}" has no formula.\nPass arbitrary=True.'
        )
    if not rule.counts_slots:
        return Transform(laplace, 0, lambda order: (-1) ** order * moments(order))
    # E[(1 - s)^N] is the Laplace-Stieltjes transform with 1 - s in the place of exp(-s).
    in_slots = laplace.replace(sympy.exp, lambda exponent: (1 - s) ** (-exponent / s))
    unknown = transform_function(rule)
    in_slots = in_slots.replace(unknown, lambda _: unknown(-sympy.log(1 - s)))
    return Transform(
        in_slots / (1 - s),
        0,
        lambda order: (-1) ** order * _factorial_moment(moments, order, shift=1),
    )
