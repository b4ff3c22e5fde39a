"""Compiles a model together with its initial distribution, the option `start=`.

A start is one of three things:

- A state, as a mapping from variables to values. All clocks are fresh.
- A list of (probability, state). All clocks are fresh.
- A stationary result, in time or at the firings of a rule, perhaps of a model with other rates. The
  clocks keep their ages, so both models need the same variables and laws. Its distribution is cut
  where the rest is negligible, and that rest is counted in the error of each answer.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from gmpy2 import mpq

from markovspec.analyses.results.averages import Averages, equilibrium_of, firings_of
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.clocks.stages import has_own_phases
from markovspec.compiler.driver import compile_model
from markovspec.compiler.levels.initial import Initial, Listed, LongRun
from markovspec.compiler.levels.state_space import survey
from markovspec.compiler.reductions.core import reduce_to_core
from markovspec.compiler.states.chain import FLOATS
from markovspec.core.model import CoreInstance
from markovspec.core.source import Source
from markovspec.errors import ModelError, describe
from markovspec.language.expressions import Expr, Real, Values, tree
from markovspec.language.laws import SUM_TOLERANCE, Law
from markovspec.language.model import Model
from markovspec.support.precision import Precision, real_number
from markovspec_backends import Array, Number

Start = Values | Averages | list[tuple[Real, Values]]
NEGLIGIBLE = 1e-9  # of the tolerance: the mass of a stationary start that is left out at first


def compile_from(
    model: Model, values: Values, start: Start, precision: Precision
) -> BlockGenerator:
    """The generator of the states that can be reached from `start`, with their distribution."""
    with FLOATS.context():
        if isinstance(start, Averages):
            return _from_long_run(compile_model(model, values).instance, start, precision)
        if isinstance(start, list | tuple):
            return _from_list(Source.of(model).with_values(values), start)
    return compile_model(model, values, start)


def _generator(instance: CoreInstance, states: Array, initial: Initial) -> BlockGenerator:
    starts = tuple(map(tuple, states.tolist()))
    return BlockGenerator(**vars(survey(replace(instance, other_starts=starts))), initial=initial)


def _from_list(source: Source, pairs: Sequence[tuple[Real, Values]]) -> BlockGenerator:
    instances = []
    chances = []
    for pair in pairs:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or hasattr(pair[0], "keys"):
            raise ModelError(f'start: {describe(pair)} is not a pair such as (0.5, {{"n": 1}}).')
        from_this_state = source.with_start(pair[1])
        chance = mpq(real_number(pair[0], "start: a probability"))
        if chance < 0:
            raise ModelError(f"start: the probability {pair[0]} is negative.")
        if chance:
            instances.append(reduce_to_core(from_this_state))  # which adds the phases of clocks
            chances.append(chance)
    total = sum(chances)
    if abs(total - 1) > SUM_TOLERANCE:
        raise ModelError(f"start: the probabilities sum to {float(total):.13g}, and not to 1.")
    if any(other.rules != instances[0].rules for other in instances):
        raise ModelError(
            "start: the clocks differ between these states.\nStart from each by itself."
        )
    states = np.array([instance.start for instance in instances])
    return _generator(instances[0], states, Listed(states, np.array(chances, dtype=object) / total))


def _meaning_of_age(law: Law) -> object:
    """Clocks that agree in this can take over each other's ages."""
    return (law.phase_count, law.can_be_zero()) if has_own_phases(law) else law


def _require_same_clocks(before: CoreInstance, after: CoreInstance) -> None:
    """Refuse unless each state of the model `before` time 0 means the same `after` it."""

    def clocks(instance: CoreInstance) -> list[object]:
        return [(clock.rule, clock.name, _meaning_of_age(clock.law)) for clock in instance.clocks]

    ages_differ = before.clocks and clocks(before) != clocks(after)
    if before.names != after.names or ages_differ or before.model.memory:
        raise ModelError(
            "start: the stationary result must have the same variables, and clocks with the same "
            "fixed laws, so that their ages carry over.\nPass a list of (probability, state)."
        )


def _mass_from(result: Averages, variable: int, value: int) -> Number:
    """The probability that one variable has at least this value."""
    name = equilibrium_of(result).instance.names[variable]
    condition = Expr("ge", tree.name(name), tree.num(value))
    return real_number(result._mean(condition), "start")


def _past_last_change(generator: BlockGenerator, top: int) -> int | None:
    """The value of the one unbounded variable after its last break point up to about `top`."""
    tail = generator.tail
    if tail is None:
        return None
    values = [tail.first_value(int(level)) for level in tail.breakpoints]
    passed = [value for value in values if value <= top + tail.period]
    return max(passed) + tail.period if passed else None


def _from_long_run(
    instance: CoreInstance, result: Averages, precision: Precision
) -> BlockGenerator:
    equilibrium = equilibrium_of(result)
    earlier = equilibrium.instance
    rule, is_after = firings_of(result)
    _require_same_clocks(earlier, instance)
    if not is_after and rule in earlier.user.aging_rules:
        raise ModelError(
            f'start: just before "{rule}" fires, its clock has no time left.\nUse after("{rule}").'
        )
    result.probability("1 == 1")  # raises if the rule never fires

    mass_from = functools.partial(_mass_from, result)
    negligible = precision.tol * NEGLIGIBLE
    tops = equilibrium.covering(negligible)
    for variable in tops:
        # Beside a slow state, levels with next to no mass still decide the phase in which it is
        # entered. So the cut must be negligible beside the mass past the last change of the rules.
        first_alike = _past_last_change(equilibrium.generator, tops[variable])
        share = 1 if first_alike is None else mass_from(variable, first_alike)
        while mass_from(variable, tops[variable]) > negligible * share:
            tops[variable] += (tops[variable] - earlier.low[variable]) // 3 + 1
    rules = None if rule is None else earlier.rules_named(rule)
    initial = LongRun(equilibrium.generator, tops, rules, is_after, mass_from)

    states = initial.chains(TruncationSettings(negligible=0), FLOATS)[0].states
    high = [np.inf if end is None else end for end in instance.high]
    is_outside = ((states < instance.low) | (states > high)).any(axis=1)
    if is_outside.any():
        state = earlier.spell(states[np.argmax(is_outside)])
        raise ModelError(f"start: the state {state} is outside the ranges of this model.")
    return _generator(instance, states, initial)
