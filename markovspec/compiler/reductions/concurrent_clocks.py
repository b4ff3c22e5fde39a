"""Choosing which clocks to write as phases, so that at most one clock runs in any state.

With a single running clock the model is Markov regenerative, and the solvers take any law for it.
Clocks that run at the same time, as in an E2/G/1 queue, must be of phase type but for one. Which
clocks meet is read off the reachable states: the low ones, and those of a high level.
"""

from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.stages import has_own_phases
from markovspec.compiler.levels.state_space import StateSpace, survey
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.search import explore
from markovspec.core.model import CoreInstance
from markovspec.language.binding import Clock
from markovspec.language.expressions import Expr, tree
from markovspec_backends import Array

from .phase_type import check_guard, expand_clocks, is_expandable
from .reduction import DraftRule, Reduction
from .state_laws import reads_state


def expand_concurrent_clocks(reduction: Reduction) -> None:
    """Write as phases the clocks that run beside another, and the small ones that are paused."""
    clock_rules = [rule for rule in reduction.rules if rule.after is not None]
    has_pause = any(rule.pause is not None for rule in clock_rules)
    if len({rule.name for rule in clock_rules}) < 2 and not has_pause:
        return
    instance = reduction.instance()
    space = survey(instance)
    running = _RunningClocks(_typical_chains(space))
    must_stay = [_must_stay(instance, clock) for clock in instance.clocks]

    def priority(place: int) -> tuple[bool, int]:
        """Of the clocks that run together, one that must stay does, or that with most phases."""
        return not must_stay[place], -(instance.clocks[place].law.phase_count or 0)

    expanded = []
    for place in sorted(range(len(instance.clocks)), key=priority):
        clock = instance.clocks[place]
        meeting = running.first_meeting(clock)
        if meeting is not None and must_stay[place]:
            state, other_rule = meeting
            raise reduction.refusal(
                clock_rules[place],
                f"from state {instance.spell(state)}, its clock runs together with that of rule "
                f'"{instance.rules[other_rule].name}".\nAll but one of the clocks that run at once '
                "must be of phase type, without an atom at zero. An Erlang law of high order is "
                "nearly deterministic. simulate takes any laws.",
            )
        is_paused = clock_rules[place].pause is not None
        if meeting is not None or (
            is_paused and not must_stay[place] and has_own_phases(clock.law)
        ):
            check_guard(space, reduction, clock.rule)
            expanded.append(place)
        else:
            running.add(clock)
    expand_clocks(reduction, expanded)


def _must_stay(instance: CoreInstance, clock: Clock) -> bool:
    """Must a clock stay one: for its law, on request, or as one of infinitely many laws?"""
    return (
        not is_expandable(clock.law)
        or clock.name in instance.user.source.whole
        or instance.model.memory in instance.rules[clock.rule].when.names
    )


def _typical_chains(space: StateSpace) -> list[Chain]:
    """The edges out of the low states and, if the levels repeat, out of those of a high level."""
    low = space.window or explore(space.instance, TruncationSettings(caps=space.caps))
    return [low] if space.tail is None else [low, space.tail.high_level.chain]


class _RunningClocks:
    """For each state of some chains, the rule whose clock runs there and stays a clock, or -1."""

    def __init__(self, chains: list[Chain]) -> None:
        self._chains = chains
        self._rules = [np.full(len(chain.states), -1) for chain in chains]

    def add(self, clock: Clock) -> None:
        for chain, rules in zip(self._chains, self._rules, strict=True):
            rules[_running_states(chain, clock)] = clock.rule

    def first_meeting(self, clock: Clock) -> tuple[Array, int] | None:
        """A state in which `clock` runs beside one that was added, and that one's rule; or None."""
        for chain, rules in zip(self._chains, self._rules, strict=True):
            states = _running_states(chain, clock)
            shared = states[rules[states] >= 0]
            if len(shared):
                return chain.states[shared[0]], int(rules[shared[0]])
        return None


def _running_states(chain: Chain, clock: Clock) -> Array:
    return chain.graph.source[chain.rule == clock.rule]


def check_outcomes(reduction: Reduction) -> None:
    """Check the weights and guards of the clocks that are about to lose their form as clocks.

    That is those with copies or with a law that reads the state. Once they are rewritten, weights
    that do not sum to 1 would pass for rates. In discrete time, the turns check this themselves.
    """
    numbers = [
        number
        for number, rule in enumerate(reduction.rules)
        if (rule.copies is not None or reads_state(reduction, rule))
        and (rule.each or reduction.bound(rule.rate) != tree.ONE)
    ]
    if not numbers or reduction.model.time.is_discrete:
        return
    trial = Reduction(reduction.model.user.source)
    trial.rules = [_as_single_clock(rule) for rule in trial.rules]
    space = survey(trial.instance())
    _typical_chains(space)  # listing the edges checks the weights
    for number in numbers:
        check_guard(space, trial, number)


def _as_single_clock(rule: DraftRule) -> DraftRule:
    """The rule with one clock wherever it has any copies. It has the same edges."""
    if rule.copies is None:
        return rule
    return replace(rule, when=tree.both(Expr("gt", rule.copies, tree.ZERO), rule.when), copies=None)
