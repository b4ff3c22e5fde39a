"""`stability`: the condition on a model's parameters under which its chain is positive recurrent.

The condition is derived from the rules, by a Lyapunov function for Foster's criterion, with the
parameters as symbols. This file has the public call and its result, which derives lazily, and the
sentence with which an error about an unstable model quotes the condition.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace

import mpmath
import sympy
from gmpy2 import mpq

from markovspec._pickling import Result, reproducible
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_rules
from markovspec.compiler.reductions.for_analyses.stand_in_laws import opened
from markovspec.core.source import Source
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.ergodicity.lyapunov.inequalities import holds_at
from markovspec.errors import AccuracyError, MarkovSpecError, ModelError, unknown
from markovspec.language.expressions import Formula, Table, Values
from markovspec.language.model import Model
from markovspec.language.reading import name_of, read_mapping
from markovspec.support.display import spell as spell_number
from markovspec.support.precision import Precision
from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.printing import Usual, latex, spell
from markovspec.symbolic.algebra.setting import free_names, generic_setting, own_setting
from markovspec.symbolic.algebra.sums import written_out

from .assumptions import assumptions
from .critical_value import critical_value
from .derivation import SIDE_EFFORT, derive
from .explanation import explain, headline, with_named_parts
from .record import Derivation

LONGEST_QUOTED_CONDITION = 400  # characters; a longer one would bury the message


@reproducible
def stability(
    model: Model, values: Values = None, *, arbitrary: bool | Iterable[str] = False
) -> Stability:
    """Derive the condition under which a model is stable (positive recurrent).

    Parameters
    ----------
    model : Model
    values : mapping, optional
        Numbers for some parameters. The others stay symbols, except arrays and those that are
        defined by other parameters. Symbols stand for positive numbers, and those that count
        states for whole ones. To switch a rule off, pass the 0.
    arbitrary : bool or iterable of str, default False
        True leaves the laws of all clocks open; or list the rules whose laws are. For a rule
        `serve`, the mean is then the symbol `serve_1`, and the Laplace-Stieltjes transform the
        function `serve_lst`.

    Returns
    -------
    Stability
        With the `condition`, the `assumptions` that it rests on, and `explain()` for its proof.

    Raises
    ------
    ModelError
        If the model is not valid near its defaults, or a name is unknown.

    Examples
    --------
    >>> import markovspec as ms
    >>> found = ms.stability(ms.example("mmc_retrial"))
    >>> found.condition
    lambda < c*mu
    >>> found.holds({"lambda": 4, "c": 3, "mu": 1})
    False
    """
    return Stability(Source.of(model), read_mapping(values, "values"), arbitrary)


class Stability(Result):
    """The condition for positive recurrence, what it rests on, and its proof."""

    def __init__(
        self, source: Source, values: Mapping[str, Formula], arbitrary: bool | Iterable[str]
    ) -> None:
        self._source = source
        self._values = dict(values)
        self._with_open_laws = opened(source, arbitrary, values)
        self._setting = generic_setting(self._with_open_laws, values)

    @functools.cached_property
    def _derivation(self) -> Derivation:
        return derive(self._setting)

    @functools.cached_property
    def _assumptions(self) -> list[sympy.Basic]:
        return assumptions(self._derivation)

    @functools.cached_property
    def _on_the_defaults(self) -> str:
        """If the defaults break the assumptions, as h = 0 does: the condition that holds there."""
        premises = self._derivation.premises
        if premises is None or self.condition is None:
            return ""
        try:
            space = compile_rules(self._with_open_laws, self._values)
            setting = own_setting(space, free_names(self._with_open_laws, self._values))
            symbols = premises.setting.free & space.instance.constants.keys()
            point = {sympy.Symbol(name): setting.number(name) for name in symbols}
            checked = (x for x in self._assumptions if x.free_symbols <= point.keys())
            if all(value > 0 for value in point.values()) and all(
                holds_at(x, point) for x in checked
            ):
                return ""
            special = derive(setting, SIDE_EFFORT)
        except MarkovSpecError:
            return ""
        if special.condition == self.condition:
            return ""
        given = ", ".join(map(spell, assumptions(special, recheck=False) or setting.equations()))
        case = f"a special case ({given})" if given else "a special case"
        return f"The defaults are {case}. {headline(special)}"

    @property
    def condition(self) -> sympy.Basic | None:
        """A sympy inequality, several joined by `And` and `Or`, `true` or `false`; None if no
        condition that is both sufficient and necessary was found."""
        return self._derivation.condition

    @property
    def sufficient(self) -> sympy.Basic | None:
        """A condition under which the model is stable, or None. It is `condition`, if there is
        one."""
        return self._derivation.sufficient if self.condition is None else self.condition

    @property
    def necessary(self) -> sympy.Basic | None:
        """A condition without which it is not, or None. It is `condition`, if there is one."""
        return self._derivation.necessary if self.condition is None else self.condition

    @property
    def assumptions(self) -> list[sympy.Basic]:
        """What the condition rests on, beside positive symbols, as sympy conditions."""
        return list(self._assumptions)

    @property
    def reason(self) -> str:
        """Why `condition` is None; otherwise empty."""
        return self._derivation.reason if self.condition is None else ""

    def explain(self) -> str:
        """Give the argument for the condition.

        Returns
        -------
        str
            The drift, the criterion, the Lyapunov function with its drift in each phase, and what
            is known about necessity and equality.
        """
        return explain(self._derivation, self._assumptions, self._on_the_defaults)

    def latex(self) -> str:
        """Write the condition as LaTeX.

        Returns
        -------
        str
            For math mode. A long part that is repeated gets a name, which is defined after it.
        """
        words = {None: "undecided", sympy.true: "always stable", sympy.false: "never stable"}
        if self.condition in words:
            return rf"\text{{{words[self.condition]}}}"
        notation = Usual(self._with_open_laws)
        condition, meanings = with_named_parts(self._derivation, self.condition)
        definitions = (f"{latex(name)} = {latex(x, notation)}" for name, x in meanings.items())
        return r", \quad ".join([latex(condition, notation), *definitions])

    def holds(self, values: Values = None) -> bool:
        """Decide whether the model is stable at given values, with its laws as they are declared.

        This does not put the values into `condition`, so it also covers equality and values outside
        the assumptions. It is the decision that `stationary` takes; where that is undecided, the
        derivation is tried at these values.

        Parameters
        ----------
        values : mapping, optional
            Numbers for some parameters. The others have those given to `stability`, or their
            defaults.

        Returns
        -------
        bool

        Raises
        ------
        AccuracyError
            If stability is undecided at these values.
        """
        space = self._compiled(values)
        verdict = check_ergodicity(space)
        if verdict.stable is None:
            verdict = _with_exact_derivation(verdict, space)
        if verdict.stable is None:
            raise AccuracyError(f"Stability is undecided: {verdict.reason}.")
        return verdict.stable

    def verdict(self, values: Values = None) -> str:
        """Give the decision of `holds` in words.

        Parameters
        ----------
        values : mapping, optional
            As for `holds`.

        Returns
        -------
        str
            "stable", "not stable" or "undecided", and the reason. A decision is labelled as proved
            (in exact arithmetic) or as estimated (in rounded numbers).
        """
        space = self._compiled(values)
        verdict = check_ergodicity(space)
        if not verdict.proved and not verdict.critical:
            verdict = _with_exact_derivation(verdict, space)
        return str(verdict)

    def _compiled(self, values: Values) -> BlockGenerator:
        return compile_rules(self._source, self._values | read_mapping(values, "values"))

    def critical(
        self, name: Formula, values: Values = None, *, digits: int | None = None
    ) -> float | mpmath.mpf:
        """Find the value of one parameter at the boundary of stability.

        Parameters
        ----------
        name : str or sympy.Symbol
            The parameter. For a count, such as a number of servers, the result need not be whole.
        values : mapping, optional
            Numbers for the other parameters, as for `holds`.
        digits : int, optional
            The number of correct digits. Without a formula for the condition, at most 15.

        Returns
        -------
        float, or mpmath.mpf with `digits`
            Of several critical values, the one nearest to the parameter's present value.

        Raises
        ------
        ModelError
            If the parameter is unknown, is an array, or has no critical value.
        AccuracyError
            If stability is undecided near the boundary.
        """
        precision = Precision(digits)
        parameter = name_of(name)
        source = self._source.with_values(self._values | read_mapping(values, "values"))
        if parameter not in source.parameters:
            raise ModelError(unknown("parameter", parameter, source.parameters))
        if isinstance(source.parameters[parameter], Table):
            raise ModelError(f'"{parameter}" is an array, and a critical value is one number.')
        value = critical_value(source, parameter, precision.digits)
        with precision.backend.context():
            return precision.export(precision.backend.number(mpq(value.p, value.q)))

    def __repr__(self) -> str:
        text = headline(self._derivation)
        if self._assumptions:
            text += f" Assumed: {', '.join(map(spell, self._assumptions))}."
        return f"{text}\n{self._on_the_defaults}" if self._on_the_defaults else text

    def _repr_latex_(self) -> str | None:
        if self.condition is None or self._on_the_defaults:
            return None
        given = r",\; ".join(map(latex, self._assumptions))
        return rf"$\displaystyle {self.latex()}" + (rf"\qquad ({given})" if given else "") + "$"


def _with_exact_derivation(verdict: Verdict, space: BlockGenerator) -> Verdict:
    """The numeric verdict on a chain, replaced by a proved one if a Lyapunov function is found."""
    with contextlib.suppress(MarkovSpecError):
        exact = derive(own_setting(space, frozenset()), SIDE_EFFORT)
        if exact.proof is not None and exact.condition is not None:
            if verdict.stable is None:
                return Verdict(bool(exact.condition), exact.reason, proved=True)
            return replace(verdict, proved=True)
    return verdict


@exclusive()
def quote(space: BlockGenerator) -> str:
    """For the message about an unstable chain: its condition, with the numbers that break it.

    Empty unless the condition is short and quickly derived.
    """
    try:
        setting = own_setting(space, free_names(space.instance.user.source, None))
        condition = derive(setting, SIDE_EFFORT).condition
    except MarkovSpecError:
        return ""
    if condition is None or not condition.free_symbols:
        return ""
    for part in sympy.And.make_args(condition):
        text = spell(part)
        if len(text) >= LONGEST_QUOTED_CONDITION or holds_at(part, setting.point):
            continue
        if not part.is_Relational:  # a union of regions
            return f"\nIt needs {text}."
        symbols = sorted(part.free_symbols, key=str)
        numbers = ", ".join(f"{symbol} = {_number(setting.point[symbol])}" for symbol in symbols)
        left, right = (_number(written_out(side, setting.point)) for side in part.args)
        return f"\nIt needs {text}, but with {numbers} that reads {left} {part.rel_op} {right}."
    return ""


def _number(value: sympy.Expr) -> str:
    return spell_number(float(value.evalf(20)))
