"""How fast an expression that is averaged grows with an unbounded variable n.

The terms p(n) f(n) of a mean may fall for a long time and only then rise, if a part of f that
starts small grows fast, as in 1 + 1e-100 * 3**n. No finite part of the chain shows that. So the
order of growth of f is derived from its asymptotic expansion, as the q and the p for which

    f(n + 1) / f(n)  is about  q (1 + p / n).

It may differ between the values of the other variables. The fastest growth is reported, with the
condition on those variables under which f has it.
"""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import Columns
from markovspec.large_levels import FARTHEST, Breakpoints, Scale, Unknown, degree, expansions

MOST_EXPANSIONS = 64  # for one expression, since each takes a good part of a millisecond
CHOICES = frozenset({"if", "min", "max", "abs"})

State = tuple[tuple[str, int], ...]  # the names and values of the other variables


class MeasureGrowth(NamedTuple):
    ratio: float  # q, which is infinite for a growth beyond every exponential
    power: float  # p
    phases: Expr  # the condition on the bounded variables under which it grows so
    state: State = ()  # in which it does, unless it is a polynomial
    is_exponential: bool = False  # does it outgrow every power of n?


def may_outgrow_powers(formula: Expr, name: str) -> bool:
    """A quick test by its operators alone: if this is false, it grows at most as a power."""
    for node in formula.walk():
        if node.op == "pow" and name in node.args[1].names:
            return True
        if (
            node.op in ("exp", "factorial", "choose") or node.op in tree.MASSES
        ) and name in node.names:
            return True
    return False


def growth_of(
    formula: Expr, name: str, rows: Columns, unbounded: Collection[str] = ()
) -> MeasureGrowth | None:
    """The fastest growth of `formula` in `name`, with the other variables as in one of `rows`.

    Of those, the `unbounded` ones do not enter the condition. None if the formula ends as zero or
    has no known expansion.
    """
    power = _polynomial_degree(formula, name, rows)
    if power is not None:
        return MeasureGrowth(1, power, tree.TRUE)
    others = sorted(formula.names - {name})
    states = [()] if not others else _selection(others, rows)
    scales = {state: _scale(formula, name, state) for state in states}
    known = {state: scale for state, scale in scales.items() if scale is not None}
    if not known:
        return None
    fastest_state = max(known, key=known.__getitem__)
    fastest = known[fastest_state]
    cases = [
        tree.both(*(Expr("eq", tree.name(k), tree.num(v)) for k, v in state if k not in unbounded))
        for state, scale in known.items()
        if scale == fastest
    ]
    ratio = fastest.ratio()
    return MeasureGrowth(
        ratio=math.inf if ratio > 1e300 else float(ratio),
        power=float(fastest.power),
        phases=tree.join("or", list(dict.fromkeys(cases))),
        state=fastest_state,
        is_exponential=fastest.is_exponential and fastest.direction() > 0,
    )


def _polynomial_degree(formula: Expr, name: str, rows: Columns) -> int | None:
    """The degree, if the formula plainly ends as a polynomial. This takes all rows at once."""
    if formula.op == "name":
        return 1
    if may_outgrow_powers(formula, name):  # even if it ends as one, it cannot be evaluated far out
        return None
    has_choices = any(node.op in CHOICES for node in formula.walk())
    if has_choices and Breakpoints(name, rows).add(formula).far():
        return None
    beyond_breakpoints = {**rows, name: np.full(len(rows[name]), float(FARTHEST))}
    return degree(formula, name, beyond_breakpoints, 1)


def _selection(names: list[str], rows: Columns) -> list[State]:
    """The values of these variables in all rows; of many, in evenly spaced ones with both ends."""
    count = len(rows[names[0]])
    chosen = np.linspace(0, count - 1, min(count, MOST_EXPANSIONS)).round().astype(int)
    return [tuple((name, int(rows[name][row])) for name in names) for row in chosen]


@functools.lru_cache(maxsize=1024)
def _scale(formula: Expr, name: str, state: State) -> Scale | None:
    """The order of growth in one state: the largest over the residues of a period, or None."""
    try:
        forms = expansions(formula, name, dict(state))
    except Unknown:
        return None
    return max((form.scale for form in forms if not form.is_zero), default=None)
