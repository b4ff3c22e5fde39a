"""Means that are infinite because of a heavy tail, however little weight that tail has.

A truncation cannot see this, so it is derived from the rules. The level is the unbounded variable.
As in the M/G/1 queue, whose mean length needs the second moment of the service time:

- a level that drifts upward while a clock runs has one finite moment fewer than the clock's time;
- a level that falls at a bounded speed has one finite moment fewer than its upward jumps.

For the same reason a batch of infinite mean leaves no stationary distribution at all, even if it
can arrive only while the queue is empty: the mean time to work it off is infinite.

A family is a rule with an unbounded index, such as a batch size, and its masses are the law of that
index. A `pattern` lists the transitions (edges) out of one high level, in which all long members of
a family are lumped into one edge.
"""

from collections.abc import Iterator

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.batches.rows import LOSSY, TruncationSettings
from markovspec.compiler.batches.series import Series
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.clocks.actions import KEEP, clock_actions, clock_table, during
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.levels.tail import RepeatingBlocks, Tail
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.transitions import Transitions, columns_of
from markovspec.language.expressions import Expr, to_float, tree
from markovspec.large_levels import (
    NUMBERS,
    Breakpoints,
    Scale,
    Unknown,
    degree,
    expansions,
    power_of_level,
)
from markovspec_backends import Array

from .verdict import Verdict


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


def after_long_jumps(space: StateSpace, verdict: Verdict) -> Verdict:
    """A verdict "stable" from the drift, checked against the longest jumps from the low states.

    Foster's criterion also needs the way back from the end of such a jump to have a finite mean.
    """
    power = verdict.descent_power
    if power is None or not space.instance.has_batches:
        return verdict
    descent = Scale(NUMBERS, [mpq(power), mpq(0 if power else 1)])
    try:
        with FLOATS.context():
            for rule, masses, is_recurrent in _heavy_rises(space):
                if all((scale * descent).is_summable() for scale in _scales(masses)):
                    continue
                has_steady_drift = verdict.rates is not None and verdict.rates[0] < verdict.rates[1]
                if is_recurrent and has_steady_drift:
                    reason = f'the upward jumps of rule "{rule}" have an infinite mean'
                    returns = not _fires_at_high_levels(space, rule)
                    return Verdict(False, f"{verdict.reason}, but {reason}", critical=returns)
                reason = f'the way back from a jump of rule "{rule}" may have an infinite mean'
                return Verdict(None, f"{verdict.reason}, but {reason}")
    except Unknown as reason:
        return Verdict(None, f"{verdict.reason}, but {reason}")
    return verdict


def _fires_at_high_levels(space: StateSpace, rule_name: str) -> bool:
    if space.tail is None:
        return True
    numbers = np.unique(space.tail.high_level.chain.rule)
    return any(space.instance.rules[number].name == rule_name for number in numbers)


def _heavy_rises(space: StateSpace) -> Iterator[tuple[str, Series, bool]]:
    """The unbounded families of upward jumps out of the explored states, but for plainly light
    ones: each with its rule's name, its masses, and whether it fires in a recurrent state."""
    instance = space.instance
    window = space.window
    assert window is not None
    states = window.states[: window.inside]
    for number, rule in enumerate(instance.rules):
        if not rule.endless or mass_of(rule, frozenset(instance.names)).mass.op in tree.MASSES:
            continue
        short_cut = TruncationSettings(sketch=1)
        (firing,) = Transitions(instance.only_rules([number]), states, short_cut, FLOATS).firings
        lumps = firing.rows.take(firing.kind == LOSSY)
        if not len(lumps):
            continue
        next_members = lumps.at(rule.endless.name, lumps.columns[rule.endless.name] + 1)
        rises = np.zeros(len(lumps), dtype=bool)
        for name, value in rule.do:
            if instance.names.index(name) in space.open:
                rises |= next_members.values(value) > lumps.values(value)
        if rises.any():
            recurrent = Index(states).find(space.recurrent_state()[None, :])[0]
            in_class = window.graph.class_of(recurrent)[lumps.source] & (recurrent >= 0)
            for masses in set(lumps.extra["series"][rises]):
                is_recurrent = (in_class & rises & (lumps.extra["series"] == masses)).any()
                yield rule.name, masses, bool(is_recurrent)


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
