"""Sets of phases that linear bounds describe, such as 0 <= j <= c - 1."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

import sympy

from markovspec.support.limits import require
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.signs import feasible

from .asymptotic_tests import Split
from .high_level import HighLevel, Phase

Result = TypeVar("Result")
Bounds = list[sympy.Expr]  # none of them is negative
Pins = dict[sympy.Symbol, sympy.Expr]
THICKEST = 12  # a slab of up to this many layers is taken layer by layer


def cases(
    high: HighLevel, bounds: Bounds, task: Callable[[], Result]
) -> list[tuple[Bounds, Result]]:
    """The result of `task` in each part of a region in which it needs no further distinction."""
    pending, found = [bounds], []
    for count in itertools.count():
        if not pending:
            break
        require("symbolic_states", 3 * count, "The number of cases")
        high.region = bounds = pending.pop()
        try:
            found.append((bounds, task()))
        except Split as split:
            pending += [[*bounds, split.fact], [*bounds, -split.fact - 1]]
        finally:
            high.region = []
    return found


def layers(high: HighLevel, bounds: Bounds) -> Iterator[Bounds]:
    """The layers of a region between two bounds a fixed distance apart; or else the region."""
    pairs = [(a + b, a) for a, b in itertools.combinations(bounds, 2) if (a + b).is_Integer]
    width, bound = min(pairs, key=lambda pair: pair[0], default=(0, sympy.S.Zero))
    if not 0 < width < THICKEST:
        yield bounds
        return
    for step in range(int(width) + 1):
        if feasible(high.facts + (layer := [*bounds, bound - step, step - bound])):
            yield layer


def pins(high: HighLevel, bounds: Bounds, parameters: bool = False) -> Pins:
    """Values of the variables, and of `parameters` too, that the bounds leave no choice about."""
    found: Pins = {}
    for bound in [*bounds, *(high.facts if parameters else ())]:
        if not high.is_whole(bound) or feasible([*high.facts, *bounds, bound - 1]):
            continue
        bound = sympy.expand(bound.xreplace(found))
        symbols = sorted(bound.free_symbols, key=lambda s: (s not in high.cases, s.name))
        for x in symbols:
            if (parameters or x in high.cases) and abs(bound.coeff(x)) == 1:
                value = sympy.expand(x - bound / bound.coeff(x))
                found = {key: known.xreplace({x: value}) for key, known in found.items()}
                found[x] = value
                break
    return found


def pinned(exprs: Bounds | Phase, values: Pins) -> Bounds:
    return [sympy.expand(expr.xreplace(values)) for expr in exprs]


def spell_region(high: HighLevel, phase: Phase, bounds: Bounds) -> str:
    """As "v = 1, 0 <= j <= c - 1"."""
    needed = [bound for bound in dict.fromkeys(bounds) if bound.free_symbols & high.cases]
    for bound in list(needed):
        others = [other for other in needed if other != bound]
        if not feasible([*high.facts, *others, -bound - 1]):
            needed = others
    parts = []
    for place, (name, value) in enumerate(zip(high.names, phase, strict=False)):
        if place == high.place:
            parts += [f"{name} % {high.period} = {value}"] * (high.period > 1)
        elif value != sympy.Symbol(name):
            parts.append(f"{name} = {spell(value)}")
    parts += [f"stage {stage} of the clock" for stage in phase[len(high.names) :]]
    sums: dict[sympy.Expr, list[str]] = {}
    for bound in needed:
        rest, own = bound.as_independent(*high.cases, as_Add=True)
        upper = own.could_extract_minus_sign()
        ends = sums.setdefault(-own if upper else own, ["", ""])
        ends[upper] += f" <= {spell(rest)}" if upper else f"{spell(-rest)} <= "
    parts += [low + spell(own) + top for own, (low, top) in sums.items()]
    return ", ".join(parts) or "all"
