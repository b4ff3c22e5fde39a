"""The whole language reduced to its core, which is all that the rest of the compiler knows.

In the core, time is continuous, laws are constant, and at most one clock runs in a state. Any
number of clocks may be paused there.
"""

from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.stages import has_own_phases
from markovspec.compiler.levels.state_space import StateSpace, survey
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.search import explore
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance, instantiate

from .copies import count_copies
from .phase_type import check_guard, expand_clocks, is_expandable
from .reduction import Reduction, with_holds
from .slots import take_turns
from .state_laws import split_laws

FIRST_REACH = 16  # the values of an unbounded variable that get a law before any truncation is set


def reduce_to_core(instance: Instance, reach: int = FIRST_REACH) -> Instance:
    """`reach` only matters to a law that keeps changing with an unbounded variable."""
    declared = instance.declared
    if declared.original is None:
        _check_outcomes(instance)
        if any(clock.law.names for clock in instance.clocks):
            split_laws(reduction := Reduction(instance), reach)
            instance = instantiate(reduction.result())
        if any(rule.copies is not None for rule in instance.rules):
            count_copies(reduction := Reduction(instance))
            instance = instantiate(reduction.result())
        if declared.slotted:
            take_turns(reduction := Reduction(instance))
            return _with_pauses(instantiate(reduction.result()))
        if places := _in_the_way(instance):
            expand_clocks(reduction := Reduction(instance), places)
            instance = instantiate(reduction.result())
    return _with_pauses(instance)


def _with_pauses(instance: Instance) -> Instance:
    declared = with_holds(instance.declared)
    if declared is instance.declared:
        return instance
    instance = instantiate(declared)
    return replace(instance, rules=tuple(rule.unpaused() for rule in instance.rules))


def _skeleton(instance: Instance) -> tuple[StateSpace, list[Chain]]:
    """The edges of the low states and of a high level, with any number of clocks running."""
    space = survey(_with_pauses(instance))
    window = space.window or explore(space.instance, TruncationSettings(caps=space.caps))
    return space, [window, *([space.tail.sketch.chain] if space.tail else [])]


def _check_outcomes(instance: Instance) -> None:
    """Look at the outcomes of clocks while they still are the user's, unless they are plain."""
    declared = instance.declared
    rewritten = [
        clock.rule
        for clock in instance.clocks
        if (clock.law.names or instance.rules[clock.rule].copies is not None)
        and (instance.rules[clock.rule].each or instance.rules[clock.rule].rate != tree.ONE)
    ]
    if rewritten and not declared.slotted:
        rules = (
            rule
            if rule.copies is None
            else replace(rule, when=tree.both(Expr("gt", rule.copies, tree.ZERO), rule.when))
            for rule in declared.rules
        )
        space = _skeleton(instantiate(replace(declared, rules=tuple(rules))))[0]
        for number in rewritten:
            check_guard(space, Reduction(space.instance), number)


def _in_the_way(instance: Instance) -> list[int]:
    """The places, among all clocks, of those that are to be written as variables and rates."""
    clocks = instance.clocks
    paused = [instance.rules[clock.rule].pause is not None for clock in clocks]
    if len({clock.name for clock in clocks}) < 2 and not any(paused):
        return []
    (space, chains), reduction, memory = (
        _skeleton(instance),
        Reduction(instance),
        instance.declared.memory,
    )
    fixed = [
        not is_expandable(c.law)
        or c.name in instance.declared.whole
        or memory in instance.rules[c.rule].when.names
        for c in clocks
    ]
    running = [np.full(len(chain.states), -1) for chain in chains]
    chosen = []
    # Of the clocks that run together, the one with the most phases stays.
    for place in sorted(
        range(len(clocks)), key=lambda k: (not fixed[k], -(clocks[k].law.phase_count or 0))
    ):
        clock = clocks[place]
        rows = [chain.graph.source[chain.rule == clock.rule] for chain in chains]
        met = [
            (chain.states[row], taken[row])
            for chain, taken, own in zip(chains, running, rows, strict=True)
            for row in own[taken[own] >= 0][:1]
        ]
        if met and fixed[place]:
            raise reduction.refusal(
                instance.rules[clock.rule],
                f"from state {instance.spell(met[0][0])}, its clock runs together with that of "
                f'rule "{clocks[met[0][1]].name}".\nAll but one of the clocks that run at once '
                "must be "
                "of phase type, without an atom at zero. An Erlang law of high order is nearly "
                "deterministic. simulate takes any laws.",
            )
        if met or (paused[place] and not fixed[place] and has_own_phases(clock.law)):
            check_guard(space, reduction, clock.rule)
            chosen.append(place)
        else:
            for taken, own in zip(running, rows, strict=True):
                taken[own] = place
    return chosen
