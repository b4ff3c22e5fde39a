"""From which level on the rules, and the quantity that a user asks about, have one form.

A mean is a sum over infinitely many levels of an expression such as max(n - 3, 0). The methods add
the levels up to its last break point one by one, and all higher ones at once, as the moments of a
polynomial. The break points come from the exact analysis in `markovspec.large_levels`.
"""

from __future__ import annotations

from markovspec.language.binding import bind
from markovspec.language.expressions import Expr
from markovspec.large_levels import Breakpoints
from markovspec.symbolic.algebra.setting import Setting
from markovspec_backends import Array

from .method import NoClosedForm, refusal


def not_a_polynomial(expr: object) -> NoClosedForm:
    """The refusal of a quantity whose sum over the high levels has no formula here."""
    return refusal(f'"{expr}" is not a polynomial in the level at high levels')


def last_break_point(setting: Setting, expr: Expr, level: str, phases: dict[str, Array]) -> int:
    """A value of the variable `level` above which no test in `expr` changes its outcome.

    `phases` has a column for each other variable, with a row for each phase. No test may hold a
    symbol, since the symbols are given their defaults here.
    """
    numeric = bind(expr, setting.space.instance.constants)
    changes = Breakpoints(level, phases).add(numeric)
    if changes.unknown or changes.far():
        reason = changes.unknown or "some lie too far out"
        raise refusal(f'the levels at which "{expr}" changes its form cannot be listed: {reason}')
    if changes.period != 1:
        raise not_a_polynomial(expr)
    return int(changes.breakpoints().max(initial=0))


def check_has_one_level(setting: Setting) -> None:
    """Refuse an infinite model unless it has one unbounded variable, and its rules have one form
    from some value of that on, which is low enough to be listed."""
    space = setting.space
    tail = space.tail
    if space.open and (tail is None or tail.period > 1):
        raise refusal(space.reason or "its rules repeat only after several levels")
    if tail is not None and tail.far_breakpoints:
        raise refusal("its rules change their form too far out for its levels to be listed")
