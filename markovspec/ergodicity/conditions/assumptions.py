"""What a stability condition rests on, as sympy conditions on the parameters.

A derivation records the values that it had to give to symbols, as Eq(c, 1), and each difference, or
*gap*, that it took to be positive, as K - c or 1 - p. It takes all of these as strict, since at
equality a rule may drop out, and with it the condition: if all blocked customers stay (H = 1), a
retrial queue with impatience is no longer always stable.

So a bound is listed as weak, K >= c, only if a second derivation at K = c gives the same condition.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator

import sympy

from markovspec.errors import MarkovSpecError
from markovspec.language.expressions import Expr, Table
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.assumptions import inequality
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import generic_setting

from .derivation import SIDE_EFFORT, derive
from .record import Derivation, Premises

MOST_WEAK_BOUNDS = 3  # each one doubles the number of derivations
COMPARISON_EFFORT = 0.1

Substitution = dict[sympy.Symbol, sympy.Expr]


@budget.exclusive()
def assumptions(derivation: Derivation, recheck: bool = True) -> list[sympy.Basic]:
    """The conditions under which the result holds. Without `recheck`, all bounds are strict."""
    if derivation.premises is None:
        return []
    setting, assumed = derivation.premises
    weak = _weak_gaps(derivation) if recheck and derivation.condition is not None else []
    # That a count is at least 1 goes without saying.
    implied = [count - 1 for count in setting.integers if count - 1 in weak]
    listed = [gap for gap in assumed.needed_gaps() if gap not in implied]
    bounds = []
    for gap in listed:
        if gap not in weak and assumed.is_whole(gap) and gap.as_coeff_Add()[0] == 1:
            bounds.append(inequality(gap - 1, strict=False))  # K >= c, for K + 1 > c
        else:
            bounds.append(inequality(gap, strict=gap not in weak))
    conditions = dict.fromkeys([*setting.equations(), *bounds, *assumed.others])
    return [condition for condition in conditions if condition is not sympy.true]


def _weak_gaps(derivation: Derivation) -> list[sympy.Expr]:
    """The gaps that may be zero, each alone and together with any of the others."""
    assert derivation.premises is not None
    weak: list[sympy.Expr] = []
    assumed = derivation.premises.assumed
    for gap in assumed.needed_gaps():
        was_weak_test = assumed.gaps[gap]
        if was_weak_test and len(weak) < MOST_WEAK_BOUNDS:
            groups = ([gap, *others] for others in _subsets(weak))
            if all(_holds_where_zero(derivation, derivation.premises, group) for group in groups):
                weak.append(gap)
    return weak


def _subsets(gaps: list[sympy.Expr]) -> Iterator[tuple[sympy.Expr, ...]]:
    for size in range(len(gaps) + 1):
        yield from itertools.combinations(gaps, size)


def _solved(gaps: list[sympy.Expr]) -> Substitution | None:
    """Values of some symbols that make all `gaps` zero; None unless each is linear in one."""
    values: Substitution = {}
    for gap in gaps:
        gap = budget.expand(gap.xreplace(values))
        slopes = {symbol: gap.diff(symbol) for symbol in sorted(gap.free_symbols, key=str)}
        linear = [symbol for symbol, slope in slopes.items() if slope.is_Rational]
        if not linear:
            return None
        # Solve for a symbol that comes out positive: K = c + 1, and not c = K - 1.
        choose = max if gap.as_coeff_Add()[0] <= 0 else min
        symbol = choose(linear, key=slopes.__getitem__)
        value = budget.expand(symbol - gap / slopes[symbol])
        values = {key: old.xreplace({symbol: value}) for key, old in values.items()}
        values[symbol] = value
    return values


def _holds_where_zero(derivation: Derivation, premises: Premises, gaps: list[sympy.Expr]) -> bool:
    """Is the condition still right where these gaps are zero?"""
    setting, assumed = premises
    values = _solved(gaps)
    if values is None:
        return False
    given: dict[str, Expr | Table | sympy.Expr | None] = {
        **{name: setting.space.instance.constants[name] for name in setting.fixed},
        **{name: setting.defaults.parameters[name] for name in setting.given},
        **{symbol.name: value for symbol, value in values.items()},
    }
    other_gaps = [gap.xreplace(values) for gap in assumed.needed_gaps() if gap not in gaps]
    try:
        at_zero = derive(generic_setting(setting.defaults, given), SIDE_EFFORT)
        compare = functools.partial(_agree, derivation.condition, values, other_gaps, at_zero)
        return budget.bounded(compare, COMPARISON_EFFORT)
    except MarkovSpecError:
        return False


def _agree(
    condition: sympy.Basic, values: Substitution, other_gaps: list[sympy.Expr], at_zero: Derivation
) -> bool:
    """Is `condition` at these values equivalent to that of the derivation `at_zero`, and does that
    assume no more than that the `other_gaps` are positive?"""
    if at_zero.condition is None:
        return False
    if at_zero.premises is None:
        return bool(condition == at_zero.condition)
    if at_zero.premises.setting.fixed:
        return False
    known = at_zero.premises.setting.new_assumptions()
    for gap in other_gaps:
        known.assume(gap, weak=True)
    if any(known.signs.sign(gap) != 1 for gap in at_zero.premises.assumed.gaps):
        return False
    is_same = bool(condition == at_zero.condition)
    if not condition.is_Relational or isinstance(at_zero.condition, sympy.And | sympy.Or):
        return is_same
    if is_same and condition.free_symbols.isdisjoint(values):
        return True
    margin = (condition.gts - condition.lts).xreplace(values)
    if margin.has(sympy.zoo, sympy.nan):
        return False
    if not at_zero.condition.is_Relational:
        sign = known.signs.sign(margin)
        return sign is not None and (sign == 1) == bool(at_zero.condition)
    if margin.has(sympy.Sum, sympy.Product):
        return False
    ratio = margin / (at_zero.condition.gts - at_zero.condition.lts)
    return known.signs.sign(Field([ratio])(ratio).formula()) == 1
