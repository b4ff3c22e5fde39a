"""From a model to its condition for positive recurrence: which kind of proof to try.

The choice is by the number of unbounded variables. Three kinds of model are first rewritten:

- A clock for each of unboundedly many customers, such as Erlang retrial times, is made exponential.
  The condition stands if it shows that the law does not matter.
- A family of jumps that grows with the level, such as a binomial catastrophe, is replaced by its
  mean jump.
- A phase-type clock whose whole law matters is written as phases.

A `Setting` is the model with some parameters as symbols, and a numeric point near their defaults.
"""

from __future__ import annotations

from dataclasses import replace

import sympy

from markovspec.compiler.driver import compile_rules
from markovspec.compiler.reductions.for_analyses.exponential_copies import with_exponential_copies
from markovspec.compiler.reductions.mean_jumps import with_mean_jumps
from markovspec.compiler.states.chain import FLOATS
from markovspec.ergodicity.lyapunov.orthant import OrthantProof
from markovspec.errors import LimitError, ModelError
from markovspec.language.expressions import tree
from markovspec.language.laws.gamma import Gamma
from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.setting import Setting, own_setting

from .one_variable import derive_for_one_variable
from .record import Derivation, numeric_verdict
from .several_variables import derive_for_several_variables

__all__ = ["Derivation", "derive"]

# The effort for a derivation that nobody has asked for by itself, such as one for a message.
SIDE_EFFORT = 0.3

MEAN_JUMPS_REMARK = (
    "A family that grows with the level enters through its mean jump, and with the phase that its "
    "typical members lead to. Where V is concave in the level, its true drift is no larger."
)
COPIES_REMARK = (
    'The copies of the clock of rule "{rule}" are shown as exponential ones at the rate {rate}. '
    "Whatever their phase-type law and their ages, many copies fire ever more often, and no more "
    "is used: the condition does not depend on {rate}."
)


@exclusive()
def derive(setting: Setting, effort: float = 1.0) -> Derivation:
    """The stability condition, or why there is none. `effort` scales the limits on symbolic
    work."""
    derivation = _by_exponential_copies(setting, effort) or _by_unbounded_variables(setting, effort)
    has_symbols = setting.free or setting.model.arbitrary
    if derivation.condition is not None or has_symbols:
        return derivation
    verdict = numeric_verdict(setting)
    if verdict.stable is None:
        return derivation
    return Derivation(sympy.S(verdict.stable), verdict.reason + verdict.label)


def _by_unbounded_variables(setting: Setting, effort: float) -> Derivation:
    space = setting.space
    if not space.open or space.tail is not None or numeric_verdict(setting).stalls:
        derivation = derive_for_one_variable(setting, effort)
        phases_may_help = derivation.whole_law_matters
    elif len(space.open) > 1:
        derivation = derive_for_several_variables(setting, effort)
        phases_may_help = derivation.condition is None and bool(space.instance.clocks)
    else:
        return _by_mean_jumps(setting, effort)
    if phases_may_help:
        return _by_phases_of_clocks(setting, effort) or derivation
    return derivation


def _by_phases_of_clocks(setting: Setting, effort: float) -> Derivation | None:
    """The condition with the clocks written as phases; None if there is none that way."""
    if any(type(law) is Gamma and law.order.names for law in setting.laws):
        return None  # a condition for one whole shape alone is not what was asked for
    try:
        derivation = _by_unbounded_variables(setting.with_whole_orders().in_phases(), effort)
    except (ModelError, LimitError):
        return None
    return None if derivation.condition is None else derivation


def _by_mean_jumps(setting: Setting, effort: float) -> Derivation:
    """Short jumps down with the same mean do less than one long jump, so this gives a sufficient
    condition. It is also necessary if it stays the same when those jumps are twice as many."""
    setting = setting.fixing(_names_beside_indices(setting))
    verdict = numeric_verdict(setting)
    with FLOATS.context():
        reduced = with_mean_jumps(setting.space)
    if reduced is None:
        return Derivation(None, verdict.reason)
    same_mean = setting.rewritten(reduced.model, {reduced.strength: 1})
    if same_mean.space.tail is None:
        return Derivation(None, setting.space.reason)
    derivation = derive_for_one_variable(same_mean, effort)
    if derivation.condition is None:
        return Derivation(None, derivation.reason)
    derivation = replace(derivation, remarks=(MEAN_JUMPS_REMARK,))
    if derivation.condition is sympy.true:
        return derivation
    if verdict.stable is not None:
        twice_the_mean = setting.rewritten(reduced.model, {reduced.strength: 2})
        if derivation.condition == derive_for_one_variable(twice_the_mean, effort).condition:
            return derivation
    reason = f"{setting.space.reason}, and its mean jump only gives a sufficient condition"
    return replace(derivation, condition=None, reason=reason, sufficient=derivation.condition)


def _names_beside_indices(setting: Setting) -> set[str]:
    """The names that share a range, a test or a jump with the index of a family that grows. That
    its typical members act alike is shown only at the values of these."""
    level = setting.model.names[setting.space.open[0]]
    names: set[str] = set()
    for rule in setting.rules:
        ends = [end for index in rule.each for end in index.ends]
        if any(level in end.names for end in ends):
            parts = [*tree.parts(rule.when, "and"), *dict(rule.do).values()]
            with_index = [part for part in parts if part.names & rule.indices]
            names.update(*(part.names for part in (*ends, *with_index)))
    return names


def _by_exponential_copies(setting: Setting, effort: float) -> Derivation | None:
    """The condition with exponential times for unboundedly many clocks, if it holds for any law."""
    simpler = with_exponential_copies(setting.defaults) if len(setting.space.open) > 1 else None
    if simpler is None:
        return None
    point = {name: setting.model.parameters[name] for name in setting.defaults.parameters}
    free = setting.free.union(setting.fixed, simpler.rates.values())
    try:
        exponential = own_setting(compile_rules(simpler.source, point), free)
    except (ModelError, LimitError):
        return None
    # The order of an Erlang law, which had to be a number, need not be one now.
    still_fixed = set(setting.fixed) - setting.model.shaping
    exponential = replace(exponential, defaults=setting.defaults).fixing(still_fixed)
    derivation = _by_unbounded_variables(exponential, effort)
    if not _holds_for_any_law(derivation, set(map(sympy.Symbol, simpler.rates.values()))):
        return None
    remarks = (COPIES_REMARK.format(rule=rule, rate=rate) for rule, rate in simpler.rates.items())
    return replace(derivation, remarks=(*derivation.remarks, *remarks))


def _holds_for_any_law(derivation: Derivation, rates: set[sympy.Symbol]) -> bool:
    """Does a derivation use no more of the `rates` of the copies than that they are positive?

    With another law, n copies fire at an intensity that varies with their ages, but still grows
    without bound. That changes nothing if the drift is free of the rates. Nor does it if the model
    is always stable and its level rises at bounded rates only.
    """
    condition, proof, premises = derivation.condition, derivation.proof, derivation.premises
    if condition is None or proof is None or premises is None:
        return False
    stated = [condition, *premises.assumed.gaps, *premises.setting.equations()]
    if any(formula.has(*rates) for formula in stated):
        return False
    if condition is sympy.true and not proof.high.rises_at_growing_rate:
        return True
    if isinstance(proof, OrthantProof):
        drifts = [total.drift.formula() for total in proof.weighted_sums if total.drift]
        if proof.high.rises_at_growing_rate:
            return False
    elif proof.limiting_drift is None:
        return False
    else:
        drifts = [proof.limiting_drift]
    return not any(proof.high.in_full(drift).has(*rates) for drift in drifts)
