"""A family of rules written out: one row for each state and each value of its indices.

A rule with `each = "k in 0..n"` stands for one transition for each k. Bounded ranges are written
out in full, but for the far tails of a long binomial law, as in a catastrophe that each of n
customers survives with the probability p. An unbounded range ends in one row for all the rest.
"""

from collections.abc import Callable
from dataclasses import replace

import gmpy2
import numpy as np

from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range
from markovspec_backends import Array, Backend

from .rows import LOSSY, Rows, TruncationSettings
from .unbounded import UnboundedFamily, mass_of

LONG_FAMILY = 300  # members from which a binomial law is worth cutting to its band

# Takes note of a fault: rows, a mask of the faulty ones, and the message for one by its number.
Report = Callable[[Rows, Array, Callable[[int], str]], None]


def write_out(
    instance: CoreInstance,
    rule: CoreRule,
    rows: Rows,
    cut: TruncationSettings,
    backend: Backend,
    report: Report,
) -> Rows:
    """The rows of all members of `rule`, given one row for each state."""
    for index in rule.each:
        rows = _able_to_fire(rule, rows)
        rows, ends = _ends(rows, index, report)
        if index.high is None and len(rows):
            return UnboundedFamily(instance, rule, rows, ends[0]).write_out(cut, backend)
        first, last = ends[0], ends[-1]
        low, high = _band(rule, rows, first, last, cut) if index is rule.each[-1] else (first, last)
        rows, old_row = rows.repeated(index.name, low, np.maximum(high - low + 1, 0))
        if (low > first).any() or (high < last).any():
            k = rows.columns[index.name]
            cut_below = (k == low[old_row]) & (k > first[old_row])
            cut_above = (k == high[old_row]) & (k < last[old_row])
            rows = replace(rows, extra={"kind": (cut_below | cut_above) * LOSSY})
    return rows


def _able_to_fire(rule: CoreRule, rows: Rows) -> Rows:
    """Without the rows in which the guard fails or the rate is 0, whatever the indices to come."""
    to_come = rule.indices - rows.columns.keys()
    known_parts = [tree.split(rule.when, "and", to_come)[0]]
    if rule.after is None:  # a clock's weights must sum to 1, so that all being 0 is a fault
        known_parts.append(tree.split(rule.rate, "mul", to_come)[0])
    for known_part in known_parts:
        if known_part not in (tree.TRUE, tree.ONE):
            rows = rows.take(rows.values(known_part) != 0)
    return rows


def _ends(rows: Rows, index: Range, report: Report) -> tuple[Rows, list[Array]]:
    """The rows in which the ends of an index are integers, and those ends."""
    ends = [rows.integers(end) for end in index.ends]
    faulty = np.isnan(sum(ends))
    report(rows, faulty, lambda _: f'the range of "{index.name}" does not end at integers.')
    return rows.take(~faulty), [end[~faulty] for end in ends]


def binomial_of(rule: CoreRule) -> Expr | None:
    """The binomial mass of the last index, if nothing else in the rate depends on that index."""
    if not rule.each:
        return None
    index = rule.each[-1].name
    mass = tree.split(rule.rate, "mul", {index})[1]
    if mass.op != "binomial" or mass.args[0] != tree.name(index):
        return None
    return None if any(index in argument.names for argument in mass.args[1:]) else mass


def _band(
    rule: CoreRule, rows: Rows, first: Array, last: Array, cut: TruncationSettings
) -> tuple[Array, Array]:
    """The ends of the last index, without the negligible tails of a long binomial law.

    By Bernstein's inequality, the mass further than sqrt(2 d v) + 2 d / 3 from the mean is below
    exp(-d) on either side, where v is the variance.
    """
    mass = binomial_of(rule)
    if mass is None or not cut.negligible or cut.sketch or rule.each[-1].name in rule.when.names:
        return first, last
    trials = rows.values(mass.args[1])
    chance = rows.values(mass.args[2])
    mean = trials * chance
    depth = -float(gmpy2.log(cut.negligible))
    reach = np.sqrt(2 * depth * mean * (1 - chance)) + 2 * depth / 3 + 2
    banded = (trials > LONG_FAMILY) & (first <= mean + 1) & (mean <= last) & (reach > 0)
    low = np.where(banded, np.maximum(first, np.floor(mean - reach)), first)
    high = np.where(banded, np.minimum(last, np.ceil(mean + reach)), last)
    return low, high


def guard_of(rule: CoreRule, variables: frozenset[str]) -> Expr:
    """The guard to test on written rows.

    Tests of an unbounded index alone are left out: they are part of its masses, since the last row
    stands for many values of the index.
    """
    if not rule.endless:
        return rule.when
    without_index = tree.split(rule.when, "and", {rule.each[-1].name})[0]
    return Expr("and", without_index, mass_of(rule, variables).guard)
