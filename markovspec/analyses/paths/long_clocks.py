"""Finds the moments of a time to absorption that a heavy-tailed clock makes infinite.

A truncated chain cuts the tail of every clock, so all its moments are finite. But suppose that a
path can reach a state from which nothing ends the path or the clock, other than the clock's own
firing. The time T to absorption then includes the rest of that clock's time S, so

    E[S^k] = infinity    implies    E[T^k] = infinity.

That is a property of the transition graph alone. A clock that a failure or an abandonment can
interrupt has no such state.
"""

import numpy as np

from markovspec.compiler.clocks.actions import clock_table
from markovspec.compiler.states.chain import Chain
from markovspec_backends import Array

from .paths import OUTSIDE, SINKS, Paths


def must_wait_out(paths: Paths, chain: Chain, state: Array, rule: Array, order: int) -> Array:
    """A mask of the reachable nodes in which a path must wait for a clock whose moment of this
    order is infinite.

    `state` gives the row in the model's `chain` of each node, and `rule` the rule of each edge.
    """
    graph = paths.graph
    is_stuck = np.zeros(graph.size, bool)
    for clock in chain.instance.clocks:
        if clock.law.has_moment(order):
            continue
        by_state = (clock_table(chain) == clock.rule).any(axis=1)  # running or paused
        has_clock = np.append(by_state[state], np.zeros(SINKS, bool))
        # A path that the truncation has lost is not thereby rid of the clock.
        goes_on = (rule != clock.rule) & (graph.target < graph.size + OUTSIDE)
        interrupts = goes_on & (np.isin(rule, list(clock.reset_by)) | ~has_clock[graph.target])
        can_be_freed = graph.only(goes_on).reached(graph.source[interrupts], backward=True)
        is_stuck |= has_clock & ~can_be_freed
    if is_stuck.any():  # near the truncation level, the way out may only have been cut off
        for variable, top in paths.extent.tops.items():
            middle = (chain.instance.low[variable] + top) / 2
            is_stuck[:-SINKS] &= chain.states[state, variable] <= middle
    return is_stuck & paths.used
