"""Which clocks run or are paused in each state of a chain, and what each edge does to them."""

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.transitions import Transitions
from markovspec.errors import ModelError
from markovspec.language.binding import Clock
from markovspec_backends import Array

# What an edge does to the clock that runs in its source. Unless it keeps it running or pauses it, a
# clock that runs in its target starts afresh, or goes on after a pause.
NO_CLOCK, KEEP, FIRE, DROP, PAUSE = range(5)


def clock_table(chain: Chain) -> Array:
    """A row for each state, of the numbers of rules with clocks, or -1: first the one whose clock
    runs there, and then those whose clocks are paused."""
    instance, own = chain.instance, chain.fires | (chain.holds >= 0)
    rows, rules = [chain.graph.source[own]], [chain.rule[own]]
    if instance.clocks and not chain.is_whole:
        outside = chain.states[chain.inside :]
        firings = Transitions(instance, outside, TruncationSettings(sketch=1), FLOATS).firings
        for number, (each, firing) in enumerate(zip(instance.rules, firings, strict=True)):
            if each.after is not None or each.holds is not None:
                rows.append(chain.inside + firing.rows.source)
                rules.append(np.full(len(firing.rate), number))
    row, rule = np.concatenate(rows), np.concatenate(rules)
    held = np.array([-1 if own.holds is None else own.holds for own in instance.rules], int)[rule]
    paused, clock = np.divmod(
        np.unique((row * len(instance.rules) + held)[held >= 0]), len(instance.rules) or 1
    )
    column = 1 + np.arange(len(paused)) - np.searchsorted(paused, paused)
    table = np.full((len(chain.states), 1 + column.max(initial=0)), -1)
    table[row[held < 0], 0], table[paused, column] = rule[held < 0], clock
    for edge in np.flatnonzero((held < 0) & (table[row, 0] != rule))[:1]:
        first, second = (instance.rules[k].name for k in (rule[edge], table[row[edge], 0]))
        raise ModelError(
            f'the clocks of the rules "{first}" and "{second}" run together, first in a far state, '
            f"{instance.spell(chain.states[row[edge]])}.\nMake their guards exclude each other."
        )
    return table


def running(chain: Chain) -> Array:
    """For each state, the number of the rule whose clock runs there, or -1."""
    return clock_table(chain)[:, 0]


def active_states(chain: Chain, rule: int) -> Array:
    """A mask of the states inside in which the clock of this rule runs or is paused."""
    own = (chain.rule == rule) | (chain.holds == rule)
    return np.bincount(chain.graph.source[own], minlength=len(chain.states)) > 0


def resets(chain: Chain, clock: Array) -> Array:
    """For each edge: does its rule end the time of the clock that is given for that edge?"""
    count = len(chain.instance.rules)
    table = np.zeros((count + 1, count), dtype=bool)
    for own in chain.instance.clocks:
        table[own.rule, list(own.reset_by)] = True
    return table[clock, chain.rule]


def clock_actions(chain: Chain, table: Array) -> Array:
    """The action of each edge, given the `clock_table`."""
    own = table[chain.graph.source, 0]
    stays = (table[chain.graph.target] == own[:, None]) & ~resets(chain, own)[:, None]
    tests = [own < 0, chain.fires, stays[:, 0], stays.any(axis=1)]
    return np.select(tests, [NO_CLOCK, FIRE, KEEP, PAUSE], DROP)


def during(chain: Chain, clock: Clock) -> Array:
    """A mask of the edges that compete with a clock: those of other rules, while it runs."""
    own, runs = chain.rule == clock.rule, np.zeros(chain.graph.size, dtype=bool)
    runs[chain.graph.source[own]] = True
    return runs[chain.graph.source] & ~own & (chain.holds < 0)
