"""Which clocks run or are paused in each state of a chain, and what each edge does to them.

A clock is a random time of any law, such as a service time, at whose end its rule fires. At most
one clock runs in a state, and any number may be paused there. A clock is known by the number of its
rule. All of this is read off the chain's edges: a running clock has edges for its outcomes, and a
paused one has a loop that is marked as holding it.
"""

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.transitions import Transitions
from markovspec.errors import ModelError
from markovspec.language.binding import Clock
from markovspec_backends import Array

# What an edge does to the clock that runs in its source.
NO_CLOCK = 0  # none runs there
KEEP = 1  # it runs on
FIRE = 2  # the edge is an outcome of its firing
DROP = 3  # its time is abandoned, though a new one may start
PAUSE = 4  # it stops, and keeps its age


def clock_table(chain: Chain) -> Array:
    """A row for each state: first the clock that runs there, then those that are paused.

    The rows are filled up with -1, which stands for no clock.
    """
    rules = chain.instance.rules
    state, rule = _clock_edges(chain)
    held = np.array([-1 if each.holds is None else each.holds for each in rules], dtype=int)[rule]
    runs = held < 0
    # The distinct pairs of a state and a clock that is paused in it, in order.
    pairs = np.unique(state[~runs] * len(rules) + held[~runs])
    paused_state, paused_clock = np.divmod(pairs, len(rules) or 1)
    column = 1 + np.arange(len(pairs)) - np.searchsorted(paused_state, paused_state)
    table = np.full((len(chain.states), 1 + column.max(initial=0)), -1)
    table[state[runs], 0] = rule[runs]
    table[paused_state, column] = paused_clock
    overwritten = np.flatnonzero(runs & (table[state, 0] != rule))
    if len(overwritten):
        edge = overwritten[0]
        first = rules[rule[edge]].name
        second = rules[table[state[edge], 0]].name
        raise ModelError(
            f'the clocks of the rules "{first}" and "{second}" run together, first in a far state, '
            f"{chain.instance.spell(chain.states[state[edge]])}.\n"
            "Make their guards exclude each other."
        )
    return table


def _clock_edges(chain: Chain) -> tuple[Array, Array]:
    """The source and the rule of each edge that fires or holds a clock.

    The states just outside a truncated chain have no edges in it, so theirs are listed here.
    """
    instance = chain.instance
    shows_clock = chain.fires | (chain.holds >= 0)
    states = [chain.graph.source[shows_clock]]
    rules = [chain.rule[shows_clock]]
    if instance.clocks and not chain.is_whole:
        outside = chain.states[chain.inside :]
        firings = Transitions(instance, outside, TruncationSettings(sketch=1), FLOATS).firings
        for number, (rule, firing) in enumerate(zip(instance.rules, firings, strict=True)):
            if rule.after is not None or rule.holds is not None:
                states.append(chain.inside + firing.rows.source)
                rules.append(np.full(len(firing.rate), number))
    return np.concatenate(states), np.concatenate(rules)


def running(chain: Chain) -> Array:
    """For each state, the clock that runs there, or -1."""
    return clock_table(chain)[:, 0]


def active_states(chain: Chain, rule: int) -> Array:
    """A mask of the states inside in which the clock of this rule runs or is paused."""
    shows_clock = (chain.rule == rule) | (chain.holds == rule)
    return np.bincount(chain.graph.source[shows_clock], minlength=len(chain.states)) > 0


def resets(chain: Chain, clock: Array) -> Array:
    """For each edge: does its rule end the time of the clock that is given for that edge?"""
    count = len(chain.instance.rules)
    is_reset_by = np.zeros((count + 1, count), dtype=bool)  # the last row is for -1, no clock
    for each in chain.instance.clocks:
        is_reset_by[each.rule, list(each.reset_by)] = True
    return is_reset_by[clock, chain.rule]


def clock_actions(chain: Chain, table: Array) -> Array:
    """What each edge does to the clock in its source, given the `clock_table` of the chain."""
    clock = table[chain.graph.source, 0]
    # For each edge and each column of its target's row: does the clock go on there?
    goes_on = (table[chain.graph.target] == clock[:, None]) & ~resets(chain, clock)[:, None]
    cases = [clock < 0, chain.fires, goes_on[:, 0], goes_on.any(axis=1)]
    return np.select(cases, [NO_CLOCK, FIRE, KEEP, PAUSE], DROP)


def during(chain: Chain, clock: Clock) -> Array:
    """A mask of the edges that compete with a clock: those of other rules, while it runs."""
    is_firing = chain.rule == clock.rule
    runs = np.zeros(chain.graph.size, dtype=bool)
    runs[chain.graph.source[is_firing]] = True
    return runs[chain.graph.source] & ~is_firing & (chain.holds < 0)
