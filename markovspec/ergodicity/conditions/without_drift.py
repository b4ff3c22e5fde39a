"""The stability condition where no drift is needed. At the default values the chain is then

- finite, and so positive recurrent, unless it waits for a clock whose mean is infinite;
- or it waits for such a clock, or no rule lowers a high level, and it is not.

What remains is to find for which other values that is so. A chain with an unbounded variable is
finite for all values only if invariants of its rules bound that variable, as n <= K does where
arrivals need n < K. In all other cases the symbols that shape the transition graph get their
values.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import sympy
from gmpy2 import mpq

from markovspec.compiler.driver import compile_rules
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.phase_process.regions import MOST_LISTED_VALUES
from markovspec.ergodicity.reachability.invariants import Invariants
from markovspec.ergodicity.reachability.shaping import shaping_symbols
from markovspec.errors import LimitError
from markovspec.language.expressions import tree
from markovspec.symbolic.algebra.assumptions import Assumptions, NeedsValues
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy

from .finite_means import assume_means_of_clocks
from .record import Derivation, Premises, numeric_verdict

# In a finite chain it only matters on which side of 1 a Pareto shape lies. These stand for the
# sides.
_SHAPE_WITH_A_MEAN = tree.num(2)
_SHAPE_WITHOUT_A_MEAN = tree.num(mpq(1, 2))


def derive_without_drift(setting: Setting, reason: str) -> Derivation:
    """The condition, with the `reason` for the numeric verdict. May raise `NeedsValues`."""
    assumed = setting.new_assumptions()
    is_stable = bool(numeric_verdict(setting).stable)
    indices = [to_sympy(law.tail_index) for law in setting.laws if law.tail_index is not None]
    shapes = list(dict.fromkeys(index for index in indices if index.free_symbols))
    all_means_are_finite = all(assumed.signs.sign(index - 1) == 1 for index in indices)
    only_finiteness_matters = is_stable and all_means_are_finite
    if setting.space.instance.unbounded or not only_finiteness_matters:
        shaping = shaping_symbols(setting, assumed)
        if shaping and not (only_finiteness_matters and is_always_finite(setting, assumed)):
            raise NeedsValues(*map(sympy.Symbol, shaping))
    condition = sympy.S(is_stable)
    if setting.space.open or not all(shape.is_Symbol for shape in shapes):
        assume_means_of_clocks(setting, assumed)
    elif shapes and _is_stable_with(setting, shapes, infinite=None):
        needed = [shape for shape in shapes if not _is_stable_with(setting, shapes, shape)]
        condition = sympy.And(*(shape > 1 for shape in needed))
    return Derivation(condition, reason, Premises(setting, assumed))


def is_always_finite(setting: Setting, assumed: Assumptions) -> bool:
    """Is it proved that the variables without an upper end are bounded, for all values?"""
    instance = setting.space.instance
    counted = []
    for place, variable in enumerate(setting.model.variables):
        high = instance.high[place]
        has_symbols = any(setting.bound(end).names for end in variable.ends)
        if has_symbols or high is None or high - instance.low[place] >= MOST_LISTED_VALUES:
            counted.append(place)
    with contextlib.suppress(LimitError):
        invariants = Invariants(setting, assumed, counted)
        return all(invariants.stays_bounded(instance.names[place]) for place in instance.unbounded)
    return False


def _is_stable_with(
    setting: Setting, shapes: list[sympy.Symbol], infinite: sympy.Symbol | None
) -> bool:
    """The verdict if just the laws with the shape `infinite` have no mean."""
    values = {
        x.name: _SHAPE_WITHOUT_A_MEAN if x == infinite else _SHAPE_WITH_A_MEAN for x in shapes
    }
    return bool(check_ergodicity(compile_rules(replace(setting.model, assume=()), values)).stable)
