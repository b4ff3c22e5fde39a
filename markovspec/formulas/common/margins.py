"""The inequalities that a formula needs, cut down to what does not follow from stability.

A derivation notes each thing that it takes for granted as a *margin*: an expression in the
parameters that must be positive. Most margins are positive anyway, since the parameters are, or
because the model is stable. A margin is therefore factored, and each factor whose sign is known is
dropped. Whatever is left becomes an assumption that the user sees.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import sympy

from markovspec.errors import LimitError
from markovspec.symbolic.algebra.rational_functions import Field, Ratio
from markovspec.symbolic.algebra.signs import Signs

EFFORT = 6  # as for the formulas that the margins come from


def undecided_part(value: Ratio, sign_of: Callable[[sympy.Expr], int | None]) -> sympy.Expr:
    """The product of the factors of unknown sign, negated if need be to have the sign of `value`.

    It is 1 or -1 if `sign_of` knows the sign of every factor that is not a square.
    """
    if not value:
        return sympy.S.Zero
    part = sympy.S.One
    for polynomial in (value.top, value.bottom):
        number, factors = value.field.factors(polynomial)
        part *= sympy.sign(number)
        for factor, power in factors:
            if power % 2:
                sign = sign_of(factor)
                part *= factor if sign is None else sign
    return part


class KnownSigns:
    """The signs that follow from `conditions`, and from all symbols being positive."""

    def __init__(self, conditions: Iterable[sympy.Basic]) -> None:
        self._signs = Signs()
        for condition in conditions:
            for part in sympy.And.make_args(condition):
                if isinstance(part, sympy.Lt | sympy.Le | sympy.Gt | sympy.Ge):
                    self._signs.learn(self.essential(part.gts - part.lts))

    def essential(self, margin: sympy.Expr) -> sympy.Expr:
        """A shorter margin with the same sign. It is a number if the sign is known."""
        try:
            field = Field([margin], EFFORT)
            part = undecided_part(field(margin), self._sign)
            sign = self._sign(part)
        except LimitError:
            return margin
        return part if sign is None else sympy.Integer(sign)

    def _sign(self, factor: sympy.Expr) -> int | None:
        if factor.is_Pow and not factor.exp.is_Integer:
            return 1  # a real root or power, such as a square root
        return self._signs.sign(factor)


def strongest(margins: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """The margins without those that exceed another by a constant: a - 2 goes beside a - 3."""
    distinct = list(dict.fromkeys(margins))

    def is_implied(margin: sympy.Expr) -> bool:
        differences = (margin - other for other in distinct)
        return any(difference.is_number and difference > 0 for difference in differences)

    return [margin for margin in distinct if not is_implied(margin)]
