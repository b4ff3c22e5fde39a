"""Stationary means that are infinite because of a heavy tail, however little weight that tail has.

A truncation cannot see this, so it is derived from the rules. The model has one unbounded variable,
the level. As in the M/G/1 queue, whose mean length needs the second moment of the service time:

- a level that drifts upward while a clock runs has one finite moment fewer than the clock's time;
- a level that falls at a bounded speed has one finite moment fewer than its upward jumps.
"""

import numpy as np

from markovspec.compiler.batches.series import Series
from markovspec.compiler.clocks.actions import KEEP, clock_actions, clock_table, during
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.language.expressions import Expr, to_float
from markovspec.large_levels import (
    Breakpoints,
    Scale,
    Unknown,
    degree,
    expansions,
    power_of_level,
)
from markovspec_backends import Array


def infinite_mean(tail: Tail, expr: Expr) -> str:
    """Why the stationary mean of `expr` is infinite; or nothing, if that is not known."""
    instance = tail.instance
    if tail.name not in expr.names or not (instance.clocks or instance.has_batches):
        return ""
    with FLOATS.context():
        columns = columns_of(instance, tail.states([tail.reference]))
        changes = Breakpoints(tail.name, columns).add(expr)
        if changes.far() or tail.far_breakpoints:
            return ""
        last_change = int(changes.beyond(columns[tail.name]).max())
        beyond = tail.states([(last_change - tail.first_value(0)) // tail.period + 1])
        order = degree(expr, tail.name, columns_of(instance, beyond), tail.period)
        if not order:
            return ""
        try:
            return _heavy_clock(tail.high_level, order) or _heavy_family(tail.high_level, order)
        except Unknown:
            return ""


def has_heavy_jumps(pattern: RepeatingBlocks) -> bool:
    """May some upward jumps lack a moment? That is so unless their masses fall exponentially."""
    try:
        return not all(
            scale.is_exponential
            for masses in _rising_families(pattern)
            for scale in _scales(masses)
        )
    except Unknown:
        return True


def _rising_families(pattern: RepeatingBlocks) -> set[Series]:
    return {lump.masses for lump in pattern.lumps() if lump.step > 0}


def _scales(masses: Series) -> list[Scale]:
    """How the masses of a family fall with its index, in each residue class that has any."""
    return [mass.scale for mass in expansions(masses.mass, masses.index) if not mass.is_zero]


def _has_moment(masses: Series, order: int) -> bool:
    return all((scale * power_of_level(order)).is_summable() for scale in _scales(masses))


def _growth(pattern: RepeatingBlocks) -> Array:
    """For each edge: -1 if its rate tends to 0, 1 if it tends to infinity, and else 0."""
    return np.array([term.scale.direction() for term in pattern.function_terms])[pattern.function]


def _heavy_clock(pattern: RepeatingBlocks, order: int) -> str:
    """Why a clock leaves the level without a moment of this order; or nothing."""
    chain = pattern.chain
    for clock in pattern.tail.instance.clocks:
        if clock.law.has_moment(order + 1):
            continue
        edges = during(chain, clock)
        keeps_clock = clock_actions(chain, clock_table(chain)) == KEEP
        if not (keeps_clock & (pattern.slope == 0) & (_growth(pattern) == 0))[edges].all():
            continue
        limits = np.array([to_float(term.coefficient) for term in pattern.function_terms])
        gain = (chain.graph.rate * limits[pattern.function] * pattern.mean_jumps())[edges]
        sources = chain.graph.source[edges]
        drifts = np.bincount(sources, gain)[sources]
        if drifts.min(initial=0) >= 0 < drifts.sum():
            return f'the time of rule "{clock.name}" has no finite moment of order {order + 1}'
    return ""


def _heavy_family(pattern: RepeatingBlocks, order: int) -> str:
    """Why a family of jumps leaves the level without a moment of this order; or nothing."""
    lumps = [lump for lump in pattern.lumps() if lump.step > 0]
    if not lumps:
        return ""
    growth = _growth(pattern)
    has_bounded_speed = (growth <= 0).all() and not pattern.slope.any()
    needed = order + bool(has_bounded_speed and np.isfinite(pattern.mean_jumps()).all())
    lasting = {lump.masses: lump.edge for lump in lumps if growth[lump.edge] >= 0}
    for masses, edge in lasting.items():
        if not _has_moment(masses, needed):
            rule = pattern.tail.instance.rules[pattern.chain.rule[edge]]
            return f'the jumps of rule "{rule.name}" have no finite moment of order {needed}'
    return ""
