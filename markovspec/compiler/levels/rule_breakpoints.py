"""The values of one variable at which the rules of a model change their form.

These are the break points of all guards, rates, ranges and jumps: the values at which a test, a
`min` or a `max` in them switches. In an M/M/c queue with the service rate min(n, c) * mu, n = c is
one. Between two of them the blocks of the generator have the same pattern of entries.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.families import guard_of, write_out
from markovspec.compiler.batches.rows import Rows, TruncationSettings
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, tree
from markovspec.large_levels import Breakpoints
from markovspec_backends import Array

# Of a family with an unbounded index, only one member beyond those that differ in form.
SHORTEST = TruncationSettings(sketch=1)


def rule_breakpoints(
    instance: CoreInstance, states: Array, name: str, cut: TruncationSettings = SHORTEST
) -> list[Breakpoints]:
    """The break points in the variable `name`, with the other variables as in `states`.

    There is an entry for each rule that reads `name`, and that can fire at some value of it.
    """
    low = min(instance.low[instance.names.index(name)], 0)
    breakpoints = []
    for rule in instance.rules:
        parts = _parts(rule, name)
        if any(name in part.names for part in parts):
            for rows in _possible_firings(instance, rule, states, name, cut):
                breakpoints.append(Breakpoints(name, rows.columns, low).add(*parts))
    return breakpoints


def merged_breakpoints(breakpoints: list[Breakpoints], low: int) -> Array:
    """`low`, and all the break points above it that a state can hold, in order."""
    values = np.unique(np.concatenate([[low], *(entry.breakpoints() for entry in breakpoints)]))
    return values[values >= low]


def far_values(breakpoints: list[Breakpoints]) -> list[int]:
    """All the break points that are too large for a state to hold, in order."""
    return sorted({value for entry in breakpoints for value in entry.far()})


def raised_by(instance: CoreInstance, distances: Mapping[str, int]) -> CoreInstance:
    """The instance whose guards and rates read these variables as that much higher.

    That is how transitions are listed at values too large for a state. Jumps stay as they are.
    """
    higher = {
        name: Expr("add", tree.name(name), tree.num(distance))
        for name, distance in distances.items()
    }
    rules = tuple(
        replace(rule, when=rule.when.substitute(higher), rate=rule.rate.substitute(higher))
        for rule in instance.rules
    )
    return replace(instance, rules=rules)


def is_step(value: Expr, name: str) -> bool:
    """Is the assignment of `value` to `name` of the form name += x, with x free of `name`?"""
    return tree.split(value, "add", {name})[1] == tree.name(name)


def _parts(rule: CoreRule, name: str) -> list[Expr]:
    """The expressions of a rule whose form matters. A plain step of `name` has only one form."""
    ends = [end for index in rule.each for end in index.ends]
    targets = [value for variable, value in rule.do if variable != name or not is_step(value, name)]
    return [rule.when, rule.rate, *ends, *targets]


def _possible_firings(
    instance: CoreInstance, rule: CoreRule, states: Array, name: str, cut: TruncationSettings
) -> list[Rows]:
    """Tables of the states and indices in which the rule can fire, whatever the value of `name`."""
    at_any_level = replace(
        rule,
        when=tree.split(rule.when, "and", {name})[0],
        rate=rule.rate if rule.endless else tree.split(rule.rate, "mul", {name})[0],
    )
    sources = Rows(np.arange(len(states)), columns_of(instance, states), rule.rate)
    members = write_out(instance, at_any_level, sources, cut, FLOATS, lambda *_: None)
    guard = guard_of(at_any_level, frozenset(instance.names))
    # The witnesses of an unbounded family are members with far indices.
    tables = [rows for rows in (members, members.witnesses) if rows]
    firing = [rows.take(rows.values(guard) != 0) for rows in tables]
    return [rows for rows in firing if rows]
