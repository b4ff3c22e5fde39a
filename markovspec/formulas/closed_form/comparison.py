"""A printed formula against the derived one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import sympy

from markovspec.errors import LimitError, MarkovSpecError, ModelError, unknown
from markovspec.language.declaration import Declaration
from markovspec.language.expressions import is_sympy, parse, to_expr
from markovspec.symbolic.algebra.budget import bounded
from markovspec.symbolic.algebra.open_laws import moment_symbol, transform_function
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy
from markovspec.symbolic.algebra.witness import MOST_MOMENTS, Witness

POINTS = 6


@dataclass(frozen=True)
class Comparison:
    """`identical` is None if the two agree wherever they were tried, but no proof was found.

    If they differ: `values` and `laws` say where, and `derived` and `printed` what they are there.
    """

    identical: bool | None
    values: dict[str, Fraction] = field(default_factory=dict)
    laws: dict[str, str] = field(default_factory=dict)
    derived: float | None = None
    printed: float | None = None

    def __bool__(self) -> bool:
        return bool(self.identical)

    def __repr__(self) -> str:
        if self.identical is None:
            return "Undecided: the formulas agree at all points tried, but were not proved equal."
        if self.identical:
            return "The formula is identical to the derived one."
        where = [f"{name} = {float(x):.12g}" for name, x in self.values.items()]
        where += [f'{law} for "{name}"' for name, law in self.laws.items()]
        place = f"With {', '.join(where)}, it" if where else "It"
        return f"The formula differs. {place} gives {self.printed:.10g}, not {self.derived:.10g}."


def read_formula(
    value: Any, setting: Setting, names: Mapping[sympy.Symbol, sympy.Expr]
) -> sympy.Expr:
    """Text or sympy, in the parameters, the open laws, and further `names` with their meanings."""
    declared: Declaration = setting.declared
    rules = [rule for rule in declared.rules if rule.name in declared.arbitrary]
    functions = [transform_function(rule).name for rule in rules]
    if isinstance(value, str):
        expr = to_sympy(setting.bound(parse(value, functions=functions)))
    else:
        expr = value if is_sympy(value) else to_sympy(to_expr(value))
        expr = expr.xreplace({s: to_sympy(setting.bound(to_expr(s))) for s in expr.free_symbols})
    for name in reversed(names):
        expr = expr.xreplace(names) if name != names[name] else expr
    known = {
        *setting.point,
        *names,
        *(moment_symbol(r.name, k) for r in rules for k in range(1, MOST_MOMENTS)),
    }
    for symbol in expr.free_symbols - known:
        raise ModelError(unknown("name", symbol.name, sorted(map(str, known))))
    return expr


def compare(
    derived: sympy.Expr,
    printed: sympy.Expr,
    witnesses: Iterable[Witness],
    roots: Callable[[Witness], Mapping[sympy.Symbol, Any]],
) -> Comparison:
    if _is_zero(derived - printed):
        return Comparison(True)
    slack = 1e-7 if (derived + printed).has(sympy.Integral) else 1e-14
    for witness in itertools.islice(witnesses, POINTS):
        try:
            ours, theirs = (witness.value(x, roots(witness)) for x in (derived, printed))
        except MarkovSpecError:
            continue
        if not abs(ours - theirs) <= slack * abs(ours):
            used = derived.free_symbols | printed.free_symbols
            exact = {s: witness.concrete(s).xreplace(witness.values) for s in sorted(used, key=str)}
            values = {
                s.name: Fraction(int(x.p), int(x.q)) for s, x in exact.items() if x.is_Rational
            }
            return Comparison(
                False,
                values,
                {k: str(v) for k, v in witness.laws.items()},
                float(ours),
                float(theirs),
            )
    return Comparison(None)


def _is_zero(gap: sympy.Expr) -> bool:
    def expanded(expr: sympy.Expr) -> sympy.Expr:
        return expr.replace(
            lambda x: x.is_Function,
            lambda x: x.func(*map(sympy.cancel, x.args)) if len(x.args) == 1 else x,
        )

    for form in (expanded, sympy.expand, sympy.simplify):
        try:
            own = bounded(lambda form=form: form(gap), 0.3)  # type: ignore[misc]
            if not Field([own], 10)(own):
                return True
        except (LimitError, ZeroDivisionError):
            continue
        if own.is_rational_function():
            break
    return False
