"""What `start=` may be: a state, a list of states with probabilities, or a stationary result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from gmpy2 import mpq

from markovspec.analyses.results.averages import Averages, equilibrium_of, firings_of
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.clocks.stages import has_own_phases
from markovspec.compiler.driver import compile_model
from markovspec.compiler.levels.initial import Initial, Listed, LongRun
from markovspec.compiler.levels.state_space import survey
from markovspec.compiler.reductions.core import reduce_to_core
from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import ModelError, describe
from markovspec.language.expressions import Values
from markovspec.language.instance import Instance, instantiate
from markovspec.language.laws import SUM_TOLERANCE, Law
from markovspec.language.model import Model, declaration_of, read_state
from markovspec.support.precision import Precision, real_number
from markovspec_backends import Array

Start = Values | Averages | list[tuple[Any, Values]]
NEGLIGIBLE = 1e-9  # of the tolerance: the mass of a stationary start that may be left out


def compile_from(
    model: Model, values: Values, start: Start, precision: Precision
) -> BlockGenerator:
    with FLOATS.context():
        if isinstance(start, Averages):
            return _from_long_run(compile_model(model, values).instance, start, precision)
        if isinstance(start, list | tuple):
            return _from_list(model, values, start)
    return compile_model(model, values, start)


def _generator(instance: Instance, states: Array, initial: Initial) -> BlockGenerator:
    starts = tuple(map(tuple, states.tolist()))
    return BlockGenerator(**vars(survey(replace(instance, other_starts=starts))), initial=initial)


def _from_list(model: Model, values: Values, pairs: Any) -> BlockGenerator:
    declared, instances, chances = declaration_of(model), [], []
    for pair in pairs:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or hasattr(pair[0], "keys"):
            raise ModelError(f'start: {describe(pair)} is not a pair such as (0.5, {{"n": 1}}).')
        own = replace(declared, start={**declared.start, **read_state(declared, pair[1])})
        if (chance := mpq(real_number(pair[0], "start: a probability"))) < 0:
            raise ModelError(f"start: the probability {pair[0]} is negative.")
        if chance:
            instances.append(reduce_to_core(instantiate(own, values)))
            chances.append(chance)
    if abs((total := sum(chances)) - 1) > SUM_TOLERANCE:
        raise ModelError(f"start: the probabilities sum to {float(total):.13g}, and not to 1.")
    if any(other.rules != instances[0].rules for other in instances):
        raise ModelError(
            "start: the clocks differ between these states.\nStart from each by itself."
        )
    states = np.array([instance.start for instance in instances])
    return _generator(instances[0], states, Listed(states, np.array(chances, dtype=object) / total))


def _ages(law: Law) -> object:
    """Clocks that agree in this can take over each other's ages."""
    return (law.phase_count, law.can_be_zero()) if has_own_phases(law) else law


def _from_long_run(instance: Instance, result: Averages, precision: Precision) -> BlockGenerator:
    equilibrium, (rule, after) = equilibrium_of(result), firings_of(result)
    source = equilibrium.instance
    theirs, ours = ([(c.rule, c.name, _ages(c.law)) for c in x.clocks] for x in (source, instance))
    if source.names != instance.names or (theirs and theirs != ours) or source.declared.memory:
        raise ModelError(
            "start: the stationary result must have the same variables, and clocks with the same "
            "fixed laws, so that their ages carry over.\nPass a list of (probability, state)."
        )
    declared = (source.declared.original or source.declared).rules
    if (
        not after
        and not source.declared.slotted
        and any(
            r.name == rule
            and r.after is not None
            and getattr(r.after, "value", "") != "exponential"
            for r in declared
        )
    ):
        raise ModelError(
            f'start: just before "{rule}" fires, its clock has no time left.\nUse after("{rule}").'
        )
    result.probability("1 == 1")  # the rule must fire at all
    tops, missing = equilibrium.covering(precision.tol * NEGLIGIBLE), 0
    for place in tops:
        while (
            mass := result.probability(f"{source.names[place]} >= {tops[place]}")
        ) > precision.tol * NEGLIGIBLE:
            tops[place] += (tops[place] - source.low[place]) // 3 + 1
        missing += 2 * real_number(mass, "")
    rules = None if rule is None else source.rules_named(rule)
    initial = LongRun(equilibrium.generator, tops, rules, after, missing)
    states = initial.chains(TruncationSettings(negligible=0), FLOATS)[0].states
    high = [np.inf if end is None else end for end in instance.high]
    for state in states[((states < instance.low) | (states > high)).any(axis=1)][:1]:
        raise ModelError(
            f"start: the state {source.spell(state)} is outside the ranges of this model."
        )
    return _generator(instance, states, initial)
