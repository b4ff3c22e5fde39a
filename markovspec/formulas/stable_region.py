"""The stability condition under which a model's stationary formulas hold.

The condition is derived in `markovspec.ergodicity`. There is one complication. To compile a model,
a law may have to be written as phases, which gives its shape a value: gamma(r, nu) with r = 2. The
formulas may keep r as a symbol all the same, and then the condition should too. So it is derived
for arbitrary laws, in their means and transforms, and the declared laws are put in afterwards.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from markovspec.compiler.reductions.for_analyses.stand_in_laws import opened
from markovspec.core.source import Source
from markovspec.ergodicity.conditions.assumptions import assumptions
from markovspec.ergodicity.conditions.derivation import derive
from markovspec.errors import LimitError, ModelError
from markovspec.language.expressions import Values
from markovspec.symbolic.algebra.law_formulas import laplace_transform
from markovspec.symbolic.algebra.open_laws import moment_symbol, transform_function
from markovspec.symbolic.algebra.setting import Setting, plain_setting
from markovspec.symbolic.algebra.translate import to_sympy


class StableRegion(NamedTuple):
    """Where `assumptions` hold, the model is stable just if `condition` does."""

    condition: sympy.Basic | None  # None if it was not found
    assumptions: list[sympy.Basic]
    reason: str  # for the verdict at the defaults


def stable_region(source: Source, values: Values, plain: Setting) -> StableRegion:
    """The region in the parameters that are not in `values`. `plain` is the compiled model."""
    declared_laws = {
        name: law for name, law in source.clock_laws.items() if name not in source.arbitrary
    }
    names_in_laws = {name for law in declared_laws.values() for name in getattr(law, "names", ())}
    shapes_have_values = names_in_laws & plain.space.instance.model.shaping
    laws_read_the_state = names_in_laws & set(source.names)
    if shapes_have_values and not laws_read_the_state:
        try:
            region = _through_arbitrary_laws(source, values, list(declared_laws))
        except (ModelError, LimitError):
            region = None
        if region is not None:
            return region
    return _derived(plain)


def _derived(setting: Setting) -> StableRegion:
    derivation = derive(setting)
    premises = assumptions(derivation, recheck=False)
    return StableRegion(derivation.condition, premises, derivation.reason)


def _through_arbitrary_laws(
    source: Source, values: Values, rules: list[str]
) -> StableRegion | None:
    """The region for any laws of these rules, with the declared ones put in; if it is found."""
    whole = plain_setting(source.with_whole_clocks(rules), values)
    general = _derived(plain_setting(opened(source, rules, values), values))
    if general.condition is None:
        return None
    conditions = [general.condition, *general.assumptions]
    s = sympy.Dummy()
    for rule in whole.rules:
        if rule.name not in rules or rule.after is None:
            continue
        law = whole.law(rule)
        transform = laplace_transform(law, s)
        unknown = transform_function(rule)
        mean = {moment_symbol(rule.name, 1): law.mean_in(to_sympy)}
        if transform is not None:
            conditions = [c.replace(unknown, sympy.Lambda(s, transform)) for c in conditions]
        elif any(condition.has(unknown) for condition in conditions):
            return None
        conditions = [condition.xreplace(mean) for condition in conditions]
        if law.tail_index is not None:  # the formula of the mean holds only where that is finite
            conditions.append(to_sympy(law.tail_index) > 1)
    condition, *premises = conditions
    if sympy.false in premises:
        return None
    return StableRegion(condition, premises, general.reason)
