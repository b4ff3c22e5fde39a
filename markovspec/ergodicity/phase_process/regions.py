"""Sets of phases that linear bounds describe, such as 0 <= j <= c - 1.

A *region* is a list of expressions that are all at least 0: here [j, c - 1 - j]. They are linear,
with whole coefficients, in the *counted* variables such as j, which stay symbols, and in the
parameters that count states, such as c. This file cuts regions up, simplifies and prints them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import sympy

from markovspec.support.limits import require
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.printing import spell

from .failures import Split
from .high_level import HighLevel, Phase

Result = TypeVar("Result")
Region = list[sympy.Expr]

# A variable with up to this many values is taken value by value; one with more stays a symbol.
MOST_LISTED_VALUES = 12
STATES_PER_CASE = 3  # reading the rules in a case costs about as much as in so many listed phases


def split_into_cases(
    high: HighLevel, region: Region, task: Callable[[], Result]
) -> list[tuple[Region, Result]]:
    """Parts of a region, each with the result of `task`, in which every test goes one way."""
    pending = [region]
    cases = []
    attempts = 0
    while pending:
        require("symbolic_states", STATES_PER_CASE * attempts, "The number of cases")
        attempts += 1
        part = pending.pop()
        try:
            with high.within(part):
                cases.append((part, task()))
        except Split as split:
            pending += [[*part, split.gap], [*part, -split.gap - 1]]
    return cases


def layers(high: HighLevel, region: Region) -> list[Region]:
    """A region that lies between two bounds a small fixed distance apart, as c - 2 <= j <= c does,
    cut into its single layers. Any other region is returned whole."""
    slabs = [
        (int(lower + upper), lower)
        for lower, upper in itertools.combinations(region, 2)
        if (lower + upper).is_Integer
    ]
    width, lower = min(slabs, key=lambda slab: slab[0], default=(0, sympy.S.Zero))
    if not 0 < width < MOST_LISTED_VALUES:
        return [region]
    candidates = ([*region, lower - step, step - lower] for step in range(width + 1))
    return [layer for layer in candidates if high.assumed.allows(*layer)]


def forced_values(
    high: HighLevel, region: Region, of_parameters: bool = False
) -> dict[sympy.Symbol, sympy.Expr]:
    """The values that a region leaves no choice about, such as j = c in c <= j <= c.

    These are values of counted variables, and with `of_parameters` also of parameters.
    """
    values: dict[sympy.Symbol, sympy.Expr] = {}
    bounds = [*region, *high.assumed.nonnegative] if of_parameters else region
    for bound in bounds:
        if not high.is_whole(bound) or high.assumed.allows(*region, bound - 1):
            continue
        zero = budget.expand(bound.xreplace(values))
        variables_first = sorted(zero.free_symbols, key=lambda s: (s not in high.counted, s.name))
        for symbol in variables_first:
            if (of_parameters or symbol in high.counted) and abs(zero.coeff(symbol)) == 1:
                value = budget.expand(symbol - zero / zero.coeff(symbol))
                values = {key: old.xreplace({symbol: value}) for key, old in values.items()}
                values[symbol] = value
                break
    return values


def substituted(exprs: Iterable[sympy.Expr], values: Mapping[sympy.Symbol, sympy.Expr]) -> Region:
    """The expressions at these values, multiplied out."""
    return [budget.expand(expr.xreplace(values)) for expr in exprs]


def spell_region(high: HighLevel, phase: Phase, region: Region) -> str:
    """A set of phases as text, such as "v = 1, 0 <= j <= c - 1"."""
    parts = []
    for place, (name, value) in enumerate(zip(high.names, phase, strict=True)):
        if place == high.place:
            if high.period > 1:
                parts.append(f"{name} % {high.period} = {value}")
        elif value != sympy.Symbol(name):
            parts.append(f"{name} = {spell(value)}")
    lower_ends: dict[sympy.Expr, str] = {}  # by the sum of counted variables that they bound
    upper_ends: dict[sympy.Expr, str] = {}
    sums = []
    for bound in _needed_bounds(high, region):
        rest, variables = bound.as_independent(*high.counted, as_Add=True)
        if variables.could_extract_minus_sign():
            variables = -variables
            upper_ends[variables] = upper_ends.get(variables, "") + f" <= {spell(rest)}"
        else:
            lower_ends[variables] = lower_ends.get(variables, "") + f"{spell(-rest)} <= "
        sums.append(variables)
    for total in dict.fromkeys(sums):
        parts.append(lower_ends.get(total, "") + spell(total) + upper_ends.get(total, ""))
    return ", ".join(parts) or "all"


def _needed_bounds(high: HighLevel, region: Region) -> Region:
    """The bounds on counted variables, without those that follow from the others."""
    needed = [bound for bound in dict.fromkeys(region) if bound.free_symbols & high.counted]
    for bound in list(needed):
        others = [other for other in needed if other != bound]
        if not high.assumed.allows(*others, -bound - 1):
            needed = others
    return needed
