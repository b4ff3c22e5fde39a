"""Which way of deriving closed forms to try, and in which order."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import sympy

from markovspec.ergodicity.conditions.derivation import Derivation, derive
from markovspec.errors import LimitError, ModelError
from markovspec.formulas.pgf.formulas import ByGeneratingFunctions
from markovspec.language.declaration import Declaration
from markovspec.language.expressions import Values
from markovspec.symbolic.algebra.open_laws import moment_symbol, opened, transform_function
from markovspec.symbolic.algebra.setting import Setting, plain_setting
from markovspec.symbolic.algebra.translate import to_sympy
from markovspec.symbolic.algebra.witness import Witness

from .formulas import Formulas
from .matrix_geometric import ByBlocks

Way = tuple[Callable[[], Setting], Callable[[Setting, Witness], Formulas]]


def ways(declared: Declaration, values: Values) -> Iterator[Way]:
    """For each way: its setting, and how to derive in it. Those that keep more symbols come
    first."""
    plain = functools.partial(plain_setting, declared, values)
    clocks = frozenset(r.name for r in declared.rules if r.after is not None and r.copies is None)
    if clocks - declared.whole:
        whole = replace(declared, whole=clocks | declared.whole)
        yield functools.partial(plain_setting, whole, values), ByGeneratingFunctions
    if not declared.arbitrary:
        yield plain, lambda setting, _: ByBlocks(setting)
    yield plain, ByGeneratingFunctions
    if clocks and not declared.arbitrary:
        yield lambda: _in_phases(plain()), ByGeneratingFunctions


def _in_phases(setting: Setting) -> Setting:
    return replace(setting.with_whole_orders().in_phases(), defaults=setting.defaults)


def most_general_derivation(declared: Declaration, values: Values, plain: Setting) -> Derivation:
    """The stability condition. Where the reductions have given values to the shapes of laws, it is
    derived for open laws, and the declared ones are put in afterwards."""
    clocks = {
        r.name: r
        for r in declared.rules
        if r.after is not None and r.name not in declared.arbitrary
    }
    if not any(
        plain.declared.shaping & getattr(rule.after, "names", set()) for rule in clocks.values()
    ):
        return derive(plain)
    try:
        whole = plain_setting(replace(declared, whole=declared.whole | clocks.keys()), values)
        found = derive(plain_setting(opened(declared, list(clocks), values), values))
    except (ModelError, LimitError):
        return derive(plain)
    if found.condition is None or any(
        rule.after.names & set(declared.names) for rule in clocks.values()
    ):
        return derive(plain)
    condition, s = found.condition, sympy.Dummy()
    for rule in clocks.values():
        law = whole.law(rule)
        condition = condition.replace(
            transform_function(rule), sympy.Lambda(s, law.transform(s, to_sympy))
        )
        condition = condition.xreplace({moment_symbol(rule.name, 1): law.mean_in(to_sympy)})
    return replace(found, condition=condition)
