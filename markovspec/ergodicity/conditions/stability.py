"""`stability`: the condition for positive recurrence."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import sympy
from gmpy2 import mpq

from markovspec._pickling import Result, reproducible
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_declared
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.errors import AccuracyError, MarkovSpecError, ModelError, unknown
from markovspec.language.declaration import Declaration, name_of, read_mapping
from markovspec.language.expressions import Formula, Table, Values
from markovspec.language.instance import with_values
from markovspec.language.model import Model, declaration_of
from markovspec.support.display import spell as spell_number
from markovspec.support.precision import Precision
from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.open_laws import opened
from markovspec.symbolic.algebra.printing import Usual, latex, spell
from markovspec.symbolic.algebra.setting import free_names, generic_setting, own_setting
from markovspec.symbolic.algebra.sums import written_out

from .assumptions import assumptions
from .critical_value import boundary
from .derivation import Derivation, derive
from .explanation import explain, headline, with_named_parts
from .inequalities import truth


@reproducible
def stability(
    model: Model, values: Values = None, *, arbitrary: bool | Iterable[str] = False
) -> Stability:
    """The stability condition. Parameters stay symbols, except arrays and those in `values`.

    `arbitrary` is True to leave the laws of all clocks open, or lists rules. For a rule `serve`,
    the mean is then the symbol `serve_1`, and the Laplace-Stieltjes transform the function
    `serve_lst`.
    """
    return Stability(declaration_of(model), read_mapping(values, "values"), arbitrary)


class Stability(Result):
    """The condition for positive recurrence, what it rests on, and its proof."""

    def __init__(self, declared: Declaration, values: dict[str, Any], arbitrary: object) -> None:
        self._declared, self._values = declared, values
        self._open = opened(declared, arbitrary, values)
        self._setting = generic_setting(self._open, values)

    @functools.cached_property
    def _found(self) -> Derivation:
        return derive(self._setting)

    @functools.cached_property
    def _assumptions(self) -> list[Any]:
        return assumptions(self._found)

    @functools.cached_property
    def _aside(self) -> str:
        """If the defaults break the assumptions, as h = 0 does: the condition that holds there."""
        if self._found.facts is None or self.condition is None:
            return ""
        try:
            space = compile_declared(self._open, self._values)
            setting = own_setting(space, free_names(self._open, self._values))
            point = {s: setting.number(s.name) for s in self._found.facts.setting.point}
            if all(x > 0 for x in point.values()) and all(
                truth(c, point) for c in self._assumptions if c.free_symbols <= point.keys()
            ):
                return ""
            there = derive(setting, effort=0.3)
        except MarkovSpecError:
            return ""
        if there.condition == self.condition:
            return ""
        given = ", ".join(map(spell, assumptions(there, recheck=False) or setting.equations()))
        return f"The defaults are a special case ({given}). {headline(there)}"

    @property
    def condition(self) -> sympy.Basic:
        """A sympy inequality, several joined by `And` and `Or`, `true` or `false`; None if no
        condition that is both sufficient and necessary was found."""
        return self._found.condition

    @property
    def sufficient(self) -> sympy.Basic:
        """A condition under which the model is stable, or None. It is `condition`, if there is
        one."""
        return self._found.bounds[0] if self.condition is None else self.condition

    @property
    def necessary(self) -> sympy.Basic:
        """A condition without which it is not, or None. It is `condition`, if there is one."""
        return self._found.bounds[1] if self.condition is None else self.condition

    @property
    def assumptions(self) -> list[Any]:
        """What the condition rests on, beside positive symbols, as sympy conditions."""
        return list(self._assumptions)

    @property
    def reason(self) -> str:
        """Why `condition` is None; otherwise empty."""
        return self._found.reason if self.condition is None else ""

    def explain(self) -> str:
        """The argument: the drift, the criterion, the Lyapunov function and what is necessary."""
        return explain(self._found, self._assumptions, self._aside)

    def latex(self) -> str:
        """The condition as LaTeX for math mode."""
        words = {None: "undecided", sympy.true: "always stable", sympy.false: "never stable"}
        if self.condition in words:
            return rf"\text{{{words[self.condition]}}}"
        usual, (condition, names) = Usual(self._open), with_named_parts(self._found, self.condition)
        meanings = (f"{latex(name)} = {latex(part, usual)}" for name, part in names.items())
        return r", \quad ".join([latex(condition, usual), *meanings])

    def holds(self, values: Values = None) -> bool:
        """Is the model stable at these values, and at its defaults for the rest?

        This is the very decision that `stationary` takes, with the laws as they are declared.
        Where that is undecided, it raises.
        """
        verdict = check_ergodicity(self._at(values))
        if verdict.stable is None:
            raise AccuracyError(f"Stability is undecided: {verdict.reason}.")
        return verdict.stable

    def verdict(self, values: Values = None) -> str:
        """The decision of `holds` in words, with its reason, and labelled as proved or
        estimated."""
        space = self._at(values)
        verdict = check_ergodicity(space)
        if verdict.stable is not None and not verdict.proved and not verdict.critical:
            with contextlib.suppress(MarkovSpecError):
                exact = derive(own_setting(space, frozenset()), effort=0.3)
                verdict = replace(
                    verdict, proved=exact.proof is not None and exact.condition is not None
                )
        return str(verdict)

    def _at(self, values: Values) -> BlockGenerator:
        return compile_declared(self._declared, self._values | read_mapping(values, "values"))

    def critical(self, name: Formula, values: Values = None, *, digits: int | None = None) -> Any:
        """The value of one parameter at the boundary; of several, the one nearest its own."""
        precision, name = Precision(digits), name_of(name)
        declared = with_values(self._declared, self._values | read_mapping(values, "values"))
        if name not in declared.parameters:
            raise ModelError(unknown("parameter", name, declared.parameters))
        if isinstance(declared.parameters[name], Table):
            raise ModelError(f'"{name}" is an array, and a critical value is one number.')
        value = boundary(declared, name, precision.digits)
        with precision.backend.context():
            return precision.export(precision.backend.number(mpq(value.p, value.q)))

    def __repr__(self) -> str:
        given = f" Assumed: {', '.join(map(spell, self.assumptions))}." if self.assumptions else ""
        return headline(self._found) + given + f"\n{self._aside}" * bool(self._aside)

    def _repr_latex_(self) -> str | None:
        if self.condition is None or self._aside:
            return None
        given = r",\; ".join(map(latex, self.assumptions))
        return rf"$\displaystyle {self.latex()}" + (rf"\qquad ({given})" if given else "") + "$"


@exclusive()
def quote(space: BlockGenerator) -> str:
    """For the message about an unstable model: its condition, with the numbers that break it."""
    try:
        setting = own_setting(space, free_names(space.instance.declared, None))
        found = derive(setting, effort=0.3)
    except MarkovSpecError:
        return ""
    if found.condition is None or not found.condition.free_symbols:
        return ""
    if isinstance(found.condition, sympy.Or) and len(text := spell(found.condition)) < 400:
        return f"\nIt needs {text}."
    for part in sympy.And.make_args(found.condition):
        if not truth(part, setting.point) and len(text := spell(part)) < 400:
            symbols = sorted(part.free_symbols, key=str)
            numbers = ", ".join(f"{s} = {_number(setting.point[s])}" for s in symbols)
            left, right = (_number(written_out(side, setting.point)) for side in part.args)
            return f"\nIt needs {text}, but with {numbers} that reads {left} {part.rel_op} {right}."
    return ""


def _number(value: sympy.Expr) -> str:
    return spell_number(float(value.evalf(20)))
