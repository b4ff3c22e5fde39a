"""The order in which proofs are tried for a model with one unbounded variable, the level.

The other variables are the phase. A proof either *lists* the values of such a variable, or *counts*
it: keeps it as a symbol between bounds, as in 0 <= j <= c. Only a counted variable can have a
symbol for the end of its range. Counting gives the more general condition, but works less often. So
the plans go from counting all variables with symbolic ranges, over counting one, to listing all
phases.

The numeric point only guides this choice. Whichever plan succeeds, its proof stands by itself.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from markovspec.ergodicity.phase_process.regions import MOST_LISTED_VALUES
from markovspec.language.expressions import tree
from markovspec.symbolic.algebra.setting import Setting

# Thresholds such as G in j < c - G are given their values one at a time, but only this many.
MOST_SINGLE_THRESHOLDS = 3


class Method(enum.Enum):
    PIECEWISE_LINEAR = enum.auto()  # a Lyapunov function that is linear in the counted variables
    AVERAGING = enum.auto()  # a mean over the law of the one counted variable
    POISSON = enum.auto()  # Poisson's equation over the listed phases
    SINGLE_PHASE = enum.auto()  # drift and variance, from the expansions of the rates


class Plan(NamedTuple):
    method: Method
    fixed: frozenset[str]  # the parameters that get their default values
    counted: tuple[int, ...] = ()  # the places of the counted variables


def plans(setting: Setting) -> Iterator[Plan]:
    """The plans, from the most general on."""
    tail = setting.space.tail
    if tail is None:
        yield Plan(Method.POISSON, frozenset())
        return
    symbolic = _symbols_in_ranges(setting)
    every_end = frozenset().union(*symbolic.values())
    varying = varying_places(setting)
    long = [p for p in varying if len(np.unique(tail.phases[:, p])) > MOST_LISTED_VALUES]
    long = [place for place in long if place != tail.position]
    groups = [tuple(symbolic)] if symbolic else []
    if len(symbolic) > 1:
        groups += [(place,) for place in symbolic]
    for group in groups:
        other_ends = frozenset().union(*(symbolic[p] for p in symbolic if p not in group))
        if any(symbolic[place] <= other_ends for place in group):
            continue  # its range would get numbers anyway
        counted = tuple(sorted({*group, *(place for place in long if place not in symbolic)}))
        thresholds = frozenset().union(*(_thresholds(setting, p) for p in group)) - every_end
        singles = [frozenset({name}) for name in sorted(thresholds)[:MOST_SINGLE_THRESHOLDS]]
        for fixed in dict.fromkeys([frozenset(), *singles, thresholds]):
            yield Plan(Method.PIECEWISE_LINEAR, other_ends | fixed, counted)
            if len(counted) == 1 and set(varying) <= set(counted):
                yield Plan(Method.AVERAGING, other_ends | fixed, counted)
    if long:  # too many phases to list
        yield Plan(Method.PIECEWISE_LINEAR, every_end, tuple(long))
        if len(long) == len(varying) == 1:
            yield Plan(Method.AVERAGING, every_end, tuple(long))
    if not tail.high_level.is_homogeneous or tail.high_level.reset.any():
        # Where some rules are fast, this gives a simpler function than Poisson's equation does.
        yield Plan(Method.PIECEWISE_LINEAR, every_end)
    yield Plan(Method.POISSON, every_end)
    if (
        len(tail.phases) == 1
        and not tail.high_level.is_homogeneous
        and _has_irrational_rates(setting)
    ):
        yield Plan(Method.SINGLE_PHASE, every_end)


def _has_irrational_rates(setting: Setting) -> bool:
    """Does the level stand in a root, an exponential or another such function in some rate?"""
    level = setting.model.names[setting.space.open[0]]
    nodes = (node for rule in setting.rules for node in rule.rate.walk() if level in node.names)
    return any(node.op in ("pow", "sqrt", "exp", "log", "factorial") for node in nodes)


def varying_places(setting: Setting) -> tuple[int, ...]:
    """The places of the variables in which the phases of a high level differ, at the point."""
    tail = setting.space.tail
    if tail is None:
        return ()
    return tuple(np.flatnonzero((tail.phases != tail.phases[0]).any(axis=0)).tolist())


def _symbols_in_ranges(setting: Setting) -> dict[int, frozenset[str]]:
    """By place, for each phase variable that has any: the symbols on which its range depends. For
    one without an upper end these are all that it is compared with."""
    symbols = {}
    for place, variable in enumerate(setting.model.variables):
        if variable.high is None:
            names = _thresholds(setting, place)
        else:
            names = frozenset().union(*(setting.bound(end).names for end in variable.ends))
        if names and place != setting.space.open[0]:
            symbols[place] = names
    return symbols


def _thresholds(setting: Setting, place: int) -> frozenset[str]:
    """The whole symbols that a variable is compared with."""
    variable = setting.model.names[place]
    whole = {symbol.name for symbol in setting.integers}
    tests = (node for node in setting.nodes() if node.op in (*tree.COMPARISONS, "min", "max"))
    return frozenset(
        name for test in tests if variable in test.names for name in test.names & whole
    )
