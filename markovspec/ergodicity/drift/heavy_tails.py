"""Means that are infinite because of a heavy tail, however little weight that tail has."""

import numpy as np

from markovspec.compiler.batches.families import LOSSY
from markovspec.compiler.batches.series import Series
from markovspec.compiler.clocks.actions import KEEP, clock_actions, clock_table, during
from markovspec.compiler.evaluation.breakpoints import degree
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import LimitError
from markovspec.language.expressions import Expr


def _sums_moment(masses: Series, order: int) -> bool:
    try:
        near, far = masses.term(2**40), masses.term(2**41)
    except LimitError:  # a factorial: the masses fall faster than any power
        return True
    return not (near > 1e-300 and far * 2 ** (order + 1) >= 0.9999 * near)


def _heavy_clock(pattern: RepeatingBlocks, degree: int) -> str:
    """A level that drifts upward while a clock runs has one finite moment fewer than its time."""
    chain, instance, level = pattern.chain, pattern.tail.instance, pattern.tail.reference
    for clock in instance.clocks:
        if clock.law.has_moment(degree + 1):
            continue
        edges, action = during(chain, clock), clock_actions(chain, clock_table(chain))
        near, far = (pattern.rates(times * level)[edges] for times in (1, 64))
        steady = ((action == KEEP) & (pattern.slope == 0))[edges].all()
        sources, drift = chain.graph.source[edges], far * pattern.mean_jumps()[edges]
        drifts = np.bincount(sources, drift)[sources]
        if steady and np.allclose(near, far, 0.01, 0) and drifts.min(initial=0) >= 0 < drifts.sum():
            return f'the time of rule "{clock.name}" has no finite moment of order {degree + 1}'
    return ""


def _heavy_family(pattern: RepeatingBlocks, degree: int) -> str:
    """If the level only comes down at a bounded speed, it has one moment fewer than its jumps."""
    jumps, begin = pattern.mean_jumps(), 0
    far, near = (pattern.rates(times * pattern.tail.reference) for times in (64, 1))
    lumped = pattern.chain.lossy & (jumps != pattern.jump)
    slow = (far <= 1.01 * near).all() and not pattern.slope.any() and np.isfinite(jumps).all()
    for rule, firing in zip(pattern.tail.instance.rules, pattern.firings, strict=True):
        own = slice(begin, begin := begin + len(firing.rate))
        rising = (firing.kind == LOSSY) & (lumped & (jumps > 0) & (far >= 0.99 * near))[own]
        for masses in set(firing.rows.extra["series"][rising]) if rising.any() else ():
            if not _sums_moment(masses, order := degree + bool(slow)):
                return f'the jumps of rule "{rule.name}" have no finite moment of order {order}'
    return ""


def infinite_mean(tail: Tail, expr: Expr) -> str:
    """Why the stationary mean of `expr` is infinite; or nothing, if that is not known."""
    instance = tail.instance
    if tail.name not in expr.names or not (instance.clocks or instance.has_batches):
        return ""
    with FLOATS.context():
        far = columns_of(instance, tail.states([tail.reference * 64]))
        if order := degree(expr, tail.name, far, tail.period):
            return _heavy_clock(tail.sketch, order) or _heavy_family(tail.sketch, order)
    return ""
