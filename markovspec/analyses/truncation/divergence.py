"""Whether the stationary mean of a function that outgrows every power of the level is infinite.

Such a mean may look settled on any chain that can be solved: the terms of exp(n*n/1000) in an M/M/1
queue fall for hundreds of levels before they rise. So it is judged from the rules themselves.

Let f grow by the factor z from one high level to the next, and let A_k hold the rates of the jumps
by k levels, between the phases. Weighted by f, the chain moves by the tilted generator

    A(z) = sum over k of A_k z**k.

If its largest eigenvalue is positive, the weighted mass grows with the level, and the mean is
infinite; that is so if a pivot of the elimination of -A(z) is negative. If all pivots are positive,
-A(z) is an M-matrix and the terms fall in the end. The rates and z are functions of the level, so
the elimination is done on their asymptotic expansions, and decides for all large levels at once.

A mean of ordinary exponential growth that is not decided here is left to the numbers, which compare
its growth with the fall of the mass at the truncation level. Faster growth is then refused.
"""

import math

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.expansion import expand_stages
from markovspec.compiler.clocks.stages import has_own_phases
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import lowered
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import AccuracyError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import distinct, spread
from markovspec.large_levels import Expansion, LargeLevel, Unknown

from .measure_growth import MeasureGrowth, growth_of, may_outgrow_powers

MOST_PHASES = 30  # the elimination takes about a second for so many
TERMS = 8  # of each expansion; leading terms cancel where fast rates are eliminated
MARGIN = mpq(1, 10**6)  # z - 1 is lessened by this share, so that rounded rates decide no tie


def require_convergence(space: StateSpace, formula: Expr, label: str) -> None:
    """Raise `AccuracyError` if the mean of `formula` is infinite for its fast growth, or may be."""
    instance = space.instance
    names = [instance.names[place] for place in space.open]
    names = [name for name in names if may_outgrow_powers(formula, name)]
    if not names or space.window is None:
        return
    states = space.tail.phases if space.tail else lowered(instance, space.window.states, space.open)
    columns = columns_of(instance, states)
    # Several variables grow one at a time, and all together.
    together = formula.substitute(dict.fromkeys(names, tree.name(names[0])))
    for name, expr in dict.fromkeys([*((name, formula) for name in names), (names[0], together)]):
        others = [columns[other] for other in sorted(expr.names - {name})]
        rows = distinct(others)[0] if others else [0]
        growth = growth_of(expr, name, {key: column[rows] for key, column in columns.items()})
        if growth is None or not growth.is_exponential:
            continue
        diverges = _diverges(space.tail, expr, growth) if space.tail else None
        if diverges:
            raise AccuracyError(
                f"{label} is infinite: at high values of {name} the expression grows faster than "
                "the probabilities fall."
            )
        if diverges is None and growth.ratio == math.inf:
            raise AccuracyError(
                f"{label} is probably infinite: the expression outgrows every exponential in "
                f"{name}, and the probabilities are not known to fall that fast.\n"
                f'Bound it, as with "... if {name} < 100 else 0".'
            )


def _diverges(tail: Tail, formula: Expr, growth: MeasureGrowth) -> bool | None:
    """Has the tilted generator a positive eigenvalue at all high levels? None if undecided."""
    pattern, instance = tail.high_level, tail.instance
    has_phases = all(has_own_phases(clock.law) for clock in instance.clocks)
    moves_by_steps = ((pattern.slope == 0) | pattern.reset).all()
    if not has_phases or not moves_by_steps or pattern.function[pattern.chain.fires].any():
        return None
    with FLOATS.context():
        nodes = expand_stages(pattern.chain, TruncationSettings(), FLOATS)
        grows = spread(growth.phases, columns_of(instance, tail.phases), len(tail.phases)) != 0
    # Only the phases matter from which those with the fast growth can be reached.
    matters = nodes.graph.reached(np.flatnonzero(grows[nodes.state[: nodes.inside]]), backward=True)
    if not 0 < matters.sum() <= MOST_PHASES:
        return None
    level = LargeLevel(tail.name, terms=TERMS)
    try:
        z = _factor_per_level(level, tail, formula, growth)
        functions = _rate_functions(level, pattern)
        if any(function.scale.is_exponential for function in functions):
            return None  # the rates of neighbouring levels are not alike
        rows: dict[int, dict[int, Expansion]] = {
            node: {node: z.like(0)} for node in np.flatnonzero(matters).tolist()
        }
        graph = nodes.graph
        edges = zip(
            graph.source.tolist(),
            graph.target.tolist(),
            graph.rate.tolist(),
            nodes.inherited(pattern.function).tolist(),
            nodes.inherited(pattern.jump).tolist(),
            strict=True,
        )
        for source, target, factor, function, jump in edges:
            if source in rows:
                rate = functions[function] * mpq(factor)
                rows[source][source] += rate
                if target in rows:
                    rows[source][target] = rows[source].get(target, 0) - rate * _power(z, jump)
        sign = _first_pivot_that_is_not_positive(rows)
    except Unknown:
        return None
    if sign is None:  # long batches were cut short, which may have hidden a divergence
        return None if instance.has_batches else False
    return True if sign < 0 else None


def _factor_per_level(
    level: LargeLevel, tail: Tail, formula: Expr, growth: MeasureGrowth
) -> Expansion:
    """z, by which the formula grows from one level to the next, made a little smaller."""
    if 1 < growth.ratio < math.inf:
        z = level.expand(tree.num(mpq(growth.ratio) ** tail.period))
    else:
        in_state = formula.substitute({name: tree.num(value) for name, value in growth.state})
        here, above = (_at_level(in_state, tail, offset) for offset in (0, tail.period))
        z = level.expand(tree.divide(above, here))
    return 1 + (z - 1) * (1 - MARGIN)


def _at_level(expr: Expr, tail: Tail, offset: int) -> Expr:
    """`expr` with the variable's name standing for its level, so many values above the first."""
    value = Expr("add", tree.times(tree.num(tail.period), tree.name(tail.name)), tree.num(offset))
    return expr.substitute({tail.name: value})


def _rate_functions(level: LargeLevel, pattern: RepeatingBlocks) -> list[Expansion]:
    """The functions of the level by which rates are multiplied, as `pattern` numbers them."""
    tail, functions = pattern.tail, [level.expand(tree.ONE)]
    for factor in pattern.factors:
        for point in zip(*(column.tolist() for column in factor.columns.values()), strict=True):
            state = dict(zip(factor.columns, map(int, point), strict=True))
            offset = state.pop(tail.name)
            rate = factor.formula.substitute({name: tree.num(x) for name, x in state.items()})
            functions.append(level.expand(_at_level(rate, tail, offset)))
    return functions


def _power(base: Expansion, exponent: int) -> Expansion:
    result = base.like(1)
    for _ in range(abs(exponent)):
        result = result * base if exponent > 0 else result / base
    return result


def _first_pivot_that_is_not_positive(rows: dict[int, dict[int, Expansion]]) -> int | None:
    """Eliminate a sparse matrix in place. Returns that pivot's sign, or None if there is none."""
    while rows:
        node, row = rows.popitem()
        pivot = row.pop(node)
        if pivot.sign() <= 0:
            return pivot.sign()
        for other in rows.values():
            if node in other:
                multiple = other.pop(node) / pivot
                for column, entry in row.items():
                    # As one series, since exact quotients would double in length at each step.
                    other[column] = Expansion((other.get(column, 0) - multiple * entry).series())
    return None
