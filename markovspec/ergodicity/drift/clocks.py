"""Stability of a model with one unbounded variable and clocks that are not exponential.

A clock is a time with a general law, such as a deterministic service. Often only its mean matters
for the drift, as in the M/G/1 queue, where the condition is lambda * E(S) < 1. If the clock can be
interrupted, or the phase moves while it runs, its whole law may matter. So the drift is first found
with Erlang laws of the same mean and of three orders. If those disagree, it is found with stages
that count the events during the clock, which is exact up to a cut in the count.

A clock of infinite mean, or of length zero, can also leave a model without a stationary
distribution whatever the drift.

The level is the unbounded variable, the phase is the rest of the state, and a `Tail` describes the
high levels, which all have the same transitions.
"""

import functools
import math
from dataclasses import replace

import numpy as np
from gmpy2 import mpq

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.actions import clock_table, resets
from markovspec.compiler.clocks.stages import Stages, choose_stages, erlang_stages, has_own_phases
from markovspec.compiler.levels.state_space import ROUGH, StateSpace
from markovspec.compiler.levels.tail import Tail
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import explore
from markovspec.large_levels import Term
from markovspec_backends import Backend

from .mean_drift import MeanDrift
from .one_variable import LEVEL, ONE, DriftTest
from .phase_process import same_mean
from .second_order import Walk
from .verdict import Verdict

_ERLANG_ORDERS = (1, 2, 5)  # with the squared coefficients of variation 1, 1/2 and 1/5
_SAME_DRIFT = 1e-12  # two drifts that differ by this share of the mean rates are rounded apart
# The count of events is cut at a negligible probability, or else at each of two lengths.
_NEGLIGIBLE_COUNT = 1e-30
_LONGEST_COUNTS = (500, 1000)


def tail_verdict(tail: Tail) -> Verdict:
    """The verdict from the drift at high levels, whatever clocks run there."""
    with FLOATS.context():
        rules_in_use = tail.high_level.chain.rule
    laws = [clock.law for clock in tail.instance.clocks if (rules_in_use == clock.rule).any()]
    if all(map(has_own_phases, laws)):
        return DriftTest(tail, same_mean(1)).verdict()
    if all(law.mean() < math.inf for law in laws):
        if verdict := _by_means(tail):
            return verdict
    elif _keeps_being_reset(tail):
        reason = f"at high levels {tail.name} drops to a fixed level at a steady rate"
        return Verdict(True, reason, descent_power=None)
    return _by_counting_events(tail)


def _by_means(tail: Tail) -> Verdict | None:
    """The verdict if only the means of the clocks matter; else None."""
    first, *others = (DriftTest(tail, same_mean(order)) for order in _ERLANG_ORDERS)
    for other in others:
        if len(other.drifts) != len(first.drifts):
            return None
        if not all(map(_same_conclusion, first.drifts, other.drifts)):
            return None
    verdict = first.verdict()
    if not first.walks:
        return verdict
    # At a tie the variance of the level matters, and that rests on the clocks' second moments.
    verdicts = [verdict, *(other.verdict() for other in others)]
    walks = [walk for test in (first, *others) for walk in test.walks]
    if all(v.stable is False for v in verdicts) and all(map(_is_unstable_at_any_variance, walks)):
        return replace(verdict, critical=all(map(_has_no_drift, walks)))
    return Verdict(None, "the mean rates at high levels are equal, and a clock's whole law matters")


def _has_no_drift(walk: Walk) -> bool:
    ratio = (walk.drift / walk.variance).series()
    return not ratio or ratio.bounding_scale().is_summable()


def _is_unstable_at_any_variance(walk: Walk) -> bool:
    """Without a drift downward, only a variance that outgrows the level can make it stable."""
    return walk.variance.scale <= LEVEL and (_has_no_drift(walk) or walk.drift.sign() > 0)


def _same_conclusion(drift: MeanDrift, other: MeanDrift) -> bool:
    """Is the drift the same, or else decided by its order of magnitude alone?"""
    pairs = [(drift.up, other.up), (drift.down, other.down), (drift.resets, other.resets)]
    if any((a and a.scale) != (b and b.scale) for a, b in pairs):
        return False
    if drift.resets and drift.resets.scale >= ONE:
        return True
    if drift.up is None or drift.down is None or drift.up.scale != drift.down.scale:
        return True
    change = _net(drift.up, drift.down) - _net(other.up, other.down)
    return bool(abs(change) <= _SAME_DRIFT * (drift.up.coefficient + drift.down.coefficient))


def _net(up: Term | None, down: Term | None) -> float:
    return (up.coefficient if up else 0) - (down.coefficient if down else 0)


def _keeps_being_reset(tail: Tail) -> bool:
    """Do jumps to a fixed level keep coming? That does not depend on how long the clocks run."""
    clocks = tail.instance.clocks
    pattern = tail.high_level
    if not pattern.reset.any() or not pattern.is_homogeneous:
        return False
    if not all(clock.law.mean() for clock in clocks):
        return False

    def exponential(chain: Chain, backend: Backend) -> dict[int, Stages]:
        return {clock.rule: erlang_stages(1, mpq(1), backend) for clock in clocks}

    return all(drift.resets for drift in DriftTest(tail, exponential).drifts)


def _counting_stages(longest: int, chain: Chain, backend: Backend) -> dict[int, Stages]:
    cut = TruncationSettings(negligible=_NEGLIGIBLE_COUNT, most=longest)
    return dict(choose_stages([chain], cut, backend))


def _by_counting_events(tail: Tail) -> Verdict:
    pattern = tail.high_level
    source = pattern.chain.graph.source
    has_clock = np.isin(source, source[pattern.chain.fires])
    if (has_clock & pattern.varies).any():
        return Verdict(
            None, "rates that vary with the level run against a clock whose whole law matters"
        )
    shorter, longer = (
        DriftTest(tail, functools.partial(_counting_stages, longest)).verdict()
        for longest in _LONGEST_COUNTS
    )
    if shorter.stable != longer.stable:
        return Verdict(None, f"{longer.reason}, which is too close for a clock with a long tail")
    return longer


def stall(space: StateSpace) -> str:
    """Why the clocks leave no stationary distribution, whatever the drift; or nothing."""
    instance = space.instance
    endless = [clock.rule for clock in instance.clocks if clock.law.mean() == math.inf]
    immediate = [clock.rule for clock in instance.clocks if clock.law.mean() == 0]
    if not (endless or immediate) or (space.open and space.tail is None):
        return ""
    with FLOATS.context():
        chain = explore(instance, replace(ROUGH, caps=space.caps))
        if space.open:
            chain = chain.truncated(space.recurrent_state())[0]
        clocks = clock_table(chain)
    graph = chain.graph
    running = clocks[:, 0]
    recurrent = graph.closed_classes() >= 0
    if np.isin(running[recurrent & ~chain.instant], immediate).all():
        return "clocks of length zero fire for ever, so that no time passes"
    for rule in endless:
        # Can another event end the wait for this clock, at once or after further events?
        is_active = (clocks == rule).any(axis=1)
        events = is_active[graph.source] & (chain.rule != rule)
        keeps = events & is_active[graph.target] & ~resets(chain, np.full(len(events), rule))
        escapes = graph.only(keeps).reached(graph.source[events & ~keeps], backward=True)
        stuck = np.flatnonzero(recurrent & (running == rule) & ~escapes)
        if len(stuck):
            return (
                f"in state {instance.spell(chain.states[stuck[0]])} it waits for the clock of rule "
                f'"{instance.rules[rule].name}", whose mean is infinite'
            )
    return ""
