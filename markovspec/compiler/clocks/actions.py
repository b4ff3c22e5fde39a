"""Which clock runs in each state of a chain, and what each edge does to it."""

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.transitions import Transitions
from markovspec.language.instance import Clock
from markovspec_backends import Array

# What an edge does to the clock that runs in its source. Unless it keeps it, a clock that runs in
# its target starts afresh.
NO_CLOCK, KEEP, FIRE, DROP = range(4)


def running(chain: Chain) -> Array:
    """For each state, the number of the rule whose clock runs there, or -1."""
    instance, clock = chain.instance, np.full(len(chain.states), -1)
    clock[chain.graph.source[chain.fires]] = chain.rule[chain.fires]
    if instance.clocks and not chain.is_whole:
        outside = chain.states[chain.inside :]
        firings = Transitions(instance, outside, TruncationSettings(sketch=1), FLOATS).firings
        for own in instance.clocks:
            clock[chain.inside + firings[own.rule].rows.source] = own.rule
    return clock


def clock_actions(chain: Chain, clock: Array) -> Array:
    """The action of each edge, given the `clock` that runs in each state."""
    own = clock[chain.graph.source]
    keeps = own == clock[chain.graph.target]
    for each in chain.instance.clocks:
        keeps &= (own != each.rule) | ~np.isin(chain.rule, each.reset_by)
    return np.select([own < 0, chain.fires, keeps], [NO_CLOCK, FIRE, KEEP], DROP)


def during(chain: Chain, clock: Clock) -> Array:
    """A mask of the edges that compete with a clock: those of other rules, while it runs."""
    own, runs = chain.rule == clock.rule, np.zeros(chain.graph.size, dtype=bool)
    runs[chain.graph.source[own]] = True
    return runs[chain.graph.source] & ~own
