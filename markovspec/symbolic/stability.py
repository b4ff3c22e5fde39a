"""`stability`: the condition for positive recurrence."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import mpmath
import sympy

from .._display import spell as spell_number
from .._precision import Precision
from ..compiler.drift import judge
from ..compiler.space import Space, compile_declared
from ..errors import AccuracyError, MarkovSpecError, ModelError, unknown
from ..language.declaration import Declaration, name_of, read_mapping
from ..language.instance import with_values
from ..language.model import Model, declaration_of
from .condition import Derivation, derive, truth
from .explanation import explain, headline, spell
from .setting import Setting, free_names, generic_setting


def stability(model: Model, values: Mapping[Any, Any] | None = None) -> Stability:
    """The stability condition. Parameters stay symbols, except arrays and those in `values`."""
    return Stability(declaration_of(model), read_mapping(values, "values"))


class Stability:
    def __init__(self, declared: Declaration, values: dict[str, Any]) -> None:
        self._declared, self._values = declared, values
        self._setting = generic_setting(declared, values)

    @functools.cached_property
    def _found(self) -> Derivation:
        return derive(self._setting)

    @property
    def condition(self) -> Any:
        """A sympy inequality, `true` or `false`; None if the method does not apply."""
        return self._found.condition

    @property
    def assumptions(self) -> list[Any]:
        """What the condition rests on, beside positive symbols, as sympy conditions."""
        return list(self._found.assumptions)

    @property
    def reason(self) -> str:
        """Why `condition` is None; otherwise empty."""
        return self._found.reason if self.condition is None else ""

    def explain(self) -> str:
        """The argument: the drift, the criterion, the Lyapunov function and what is necessary."""
        return explain(self._found)

    def latex(self) -> str:
        """The condition as LaTeX for math mode."""
        return r"\text{undecided}" if self.condition is None else str(sympy.latex(self.condition))

    def holds(self, values: Mapping[Any, Any] | None = None) -> bool:
        """Is the model stable at these values, and at its defaults for the rest?

        This is the very decision that `stationary` takes. Where that is undecided, it raises.
        """
        verdict = judge(
            compile_declared(self._declared, self._values | read_mapping(values, "values"))
        )
        if verdict.stable is None:
            raise AccuracyError(f"Stability is undecided: {verdict.reason}.")
        return verdict.stable

    def critical(
        self, name: Any, values: Mapping[Any, Any] | None = None, *, digits: int | None = None
    ) -> Any:
        """The value of one parameter at the boundary; of several, the one nearest its own."""
        precision, name = Precision(digits), name_of(name)
        declared = with_values(self._declared, self._values | read_mapping(values, "values"))
        if name not in declared.parameters:
            raise ModelError(unknown("parameter", name, declared.parameters))
        if name not in free_names(declared, None):
            declared = with_values(
                declared, {name: compile_declared(declared).instance.constants[name]}
            )
        others = {
            key: declared.parameters[key] for key in free_names(declared, None) if key != name
        }
        if missing := [key for key, value in others.items() if value is None]:
            raise ModelError(f'parameter "{missing[0]}" has no value.\nPass one.')
        found = derive(setting := generic_setting(declared, others))
        if found.condition is None:
            raise AccuracyError(f"Stability is undecided: {found.reason}.")
        symbol = sympy.Symbol(name)
        roots = _boundaries(found, symbol, (digits or 15) + 15) if symbol in setting.point else []
        if not roots:
            raise ModelError(
                f'"{name}" has no value at the boundary of stability. {explain(found).partition(chr(10))[0]}'
            )
        nearest = min(roots, key=lambda root: abs(root - setting.point[symbol]))
        with precision.backend.context():
            exact = sympy.Rational(nearest)
            return precision.export(precision.backend.number(exact.p) / exact.q)

    def __repr__(self) -> str:
        given = f" Assumed: {', '.join(map(spell, self.assumptions))}." if self.assumptions else ""
        return headline(self._found) + given

    def _repr_latex_(self) -> str | None:
        if self.condition is None:
            return None
        given = r",\; ".join(map(sympy.latex, self.assumptions))
        return rf"$\displaystyle {self.latex()}" + (rf"\qquad ({given})" if given else "") + "$"


def _boundaries(found: Derivation, symbol: sympy.Symbol, digits: int) -> list[Any]:
    """The positive values of the one symbol at which the condition changes."""
    roots = []
    for relation in sympy.And.make_args(found.condition) if found.condition.free_symbols else ():
        gap = sympy.numer(sympy.together(relation.lhs - relation.rhs))
        if (
            gap.is_polynomial(symbol)
            and sympy.Poly(gap, symbol).domain.is_Numerical
            and not gap.has(sympy.Function)
        ):
            roots += [
                root if root.is_Rational else root.evalf(digits)
                for root in sympy.Poly(gap, symbol).real_roots()
            ]
        else:
            roots += _scan(relation.lhs - relation.rhs, symbol, digits)

    def changes(root: Any) -> bool:
        sides = [
            {symbol: sympy.Rational(root) * (1 + sympy.Rational(sign, 10**12))} for sign in (-1, 1)
        ]
        allowed = all(truth(assumption, side) for assumption in found.assumptions for side in sides)
        return allowed and truth(found.condition, sides[0]) != truth(found.condition, sides[1])

    return [root for root in roots if root > 0 and changes(root)]


def _scan(gap: sympy.Expr, symbol: sympy.Symbol, digits: int) -> list[Any]:
    context = mpmath.mp.clone()
    context.dps = digits

    def value(x: Any) -> Any:
        found = gap.xreplace({symbol: sympy.Float(x, digits)}).evalf(digits)
        return (
            context.mpf(found._mpf_) if found.is_Float else context.nan if found else context.zero
        )

    grid = [context.mpf(2) ** (power / 2) * 1.001 for power in range(-40, 41)]
    signs = list(map(value, grid))
    brackets = [(grid[i], grid[i + 1]) for i in range(len(grid) - 1) if signs[i] * signs[i + 1] < 0]
    return [
        sympy.Float(context.findroot(value, pair, solver="anderson", verify=False), digits)
        for pair in brackets
    ]


def quote(space: Space) -> str:
    """For the message about an unstable model: its condition, with the numbers that break it."""
    declared = space.instance.declared
    setting = Setting(declared, free_names(declared, None), space)
    setting = setting.fixing(symbol.name for symbol, value in setting.point.items() if value <= 0)
    try:
        condition = derive(setting, effort=0.1).condition
    except MarkovSpecError:
        return ""
    for part in (
        sympy.And.make_args(condition) if condition is not None and condition.free_symbols else ()
    ):
        if not truth(part, setting.point) and len(str(part)) < 400:
            numbers = ", ".join(
                f"{s} = {_number(setting.point[s])}" for s in sorted(part.free_symbols, key=str)
            )
            left, right = (_number(side.xreplace(setting.point)) for side in part.args)
            return f"\nIt needs {part}, but {numbers} give {left} against {right}."
    return ""


def _number(value: sympy.Expr) -> str:
    return spell_number(float(value.evalf(20)))
