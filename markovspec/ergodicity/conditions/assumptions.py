"""What a derivation rests on, as conditions on the parameters.

A proof takes each bound, such as p <= 1, as strict: at equality a rule may drop out, and with it
the condition. The bound is listed as weak only after the derivation has been repeated at equality.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import sympy

from markovspec.ergodicity.lyapunov.asymptotic_tests import AsymptoticTests
from markovspec.errors import MarkovSpecError
from markovspec.language.expressions import Values
from markovspec.symbolic.algebra.budget import bounded, exclusive
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import generic_setting
from markovspec.symbolic.algebra.translate import Translator

from .derivation import Derivation, derive
from .inequalities import inequality

MOST_WEAK = 3  # each one doubles the number of derivations


@exclusive()
def assumptions(found: Derivation, recheck: bool = True) -> list[Any]:
    if (facts := found.facts) is None:
        return []
    weak: list[sympy.Expr] = []
    recheck &= found.condition is not None
    for gap in (gap for gap, closed in facts.assumed.items() if closed and recheck):
        groups = (g for size in range(len(weak) + 1) for g in itertools.combinations(weak, size))
        if len(weak) < MOST_WEAK and all(_holds_at(found, [gap, *group]) for group in groups):
            weak.append(gap)
    implied = [symbol - 1 for symbol in facts.setting.integers if symbol - 1 in weak]
    bounds = [
        inequality(gap, strict=gap not in weak) for gap in facts.assumed if gap not in implied
    ]
    others = [
        Translator().condition(part, {})
        for part in facts.setting.stated()
        if part.op not in ("lt", "le", "gt", "ge")
    ]
    conditions = [*facts.setting.equations(), *bounds, *others]
    return [condition for condition in dict.fromkeys(conditions) if condition is not sympy.true]


def _solved(gaps: list[sympy.Expr]) -> dict[sympy.Symbol, sympy.Expr] | None:
    """Values of some symbols that make all `gaps` zero."""
    values: dict[sympy.Symbol, sympy.Expr] = {}
    for gap in gaps:
        gap = sympy.expand(gap.xreplace(values))
        options = [s for s in sorted(gap.free_symbols, key=str) if gap.diff(s).is_Rational]
        if not options:
            return None
        x = max(options, key=lambda s: gap.diff(s) * (1 if gap.as_coeff_Add()[0] <= 0 else -1))
        value = sympy.expand(x - gap / gap.diff(x))
        values = {key: known.xreplace({x: value}) for key, known in values.items()} | {x: value}
    return values


def _holds_at(found: Derivation, gaps: list[sympy.Expr]) -> bool:
    """Is the condition still right where these gaps are zero?"""
    assert found.facts is not None
    setting, values = found.facts.setting, _solved(gaps)
    if values is None:
        return False
    constants = setting.space.instance.constants
    given: dict[str, Any] = {name: constants[name] for name in setting.fixed}
    given |= {name: setting.defaults.parameters[name] for name in setting.given}
    try:
        edge = generic_setting(setting.defaults, given | {s.name: x for s, x in values.items()})
        there = derive(edge, effort=0.3)
        rest = [gap.xreplace(values) for gap in found.facts.assumed if gap not in gaps]
        return bounded(functools.partial(_agree, found.condition, values, rest, there), 0.1)
    except MarkovSpecError:
        return False


def _agree(
    condition: sympy.Basic, values: Values, rest: list[sympy.Expr], there: Derivation
) -> bool:
    if there.condition is None or (there.facts and there.facts.setting.fixed):
        return False
    if there.facts is None:
        return bool(condition == there.condition)
    known = AsymptoticTests(there.facts.setting, there.facts.level, wide=True)
    for gap in rest:
        known.assume(gap, weak=True)
    if any(known.signs.sign(gap) != 1 for gap in there.facts.assumed):
        return False
    if not condition.is_Relational or isinstance(there.condition, sympy.And | sympy.Or):
        return bool(condition == there.condition)
    if condition == there.condition and not condition.free_symbols & set(values or ()):
        return True
    gap = (condition.gts - condition.lts).xreplace(values)
    if gap.has(sympy.zoo, sympy.nan):
        return False
    if not there.condition.is_Relational:
        sign = known.signs.sign(gap)
        return sign is not None and (sign == 1) == bool(there.condition)
    if gap.has(sympy.Sum, sympy.Product):
        return False
    ratio = gap / (there.condition.gts - there.condition.lts)
    return known.signs.sign(Field([ratio])(ratio).formula()) == 1
