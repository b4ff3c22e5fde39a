"""Which methods of deriving formulas are tried for a model, and in which order.

A method works in a *setting*: the compiled model, with a record of which parameters are symbols and
which had to keep their defaults. Those that keep more symbols come first.

1. Generating functions, with each general time (a *clock*) left whole. Its law enters by its
   transform, so even the shape of a gamma law stays a symbol.
2. The blocks of the generator, with phase-type clocks written as phases.
3. Generating functions, for the model as the compiler reduces it by default.
4. Generating functions, with all clocks written as phases. That helps where the other rules move in
   a circle while a clock runs.

A law that the user has left arbitrary has no phases, which rules out the second and the fourth.
An exponential clock is just a rate, so a model with no other clocks needs only those two.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from markovspec.core.source import Source
from markovspec.errors import LimitError, ModelError
from markovspec.language.expressions import Values
from markovspec.symbolic.algebra.setting import Setting, plain_setting, with_fixed_edges

from .common.break_points import check_has_one_level
from .common.method import Method
from .common.sample_points import SamplePoints
from .generating_functions.means import ByGeneratingFunctions
from .matrix_geometric.means import ByBlocks


class Attempt(NamedTuple):
    """One thing to try. Both steps are deferred, and either may raise `ModelError`."""

    make_setting: Callable[[], Setting]
    make_method: Callable[[SamplePoints], Method]


def attempts(source: Source, values: Values, plain: Setting) -> list[Attempt]:
    """What to try for a model at these values. `plain` is its setting by default."""
    in_phases = functools.cache(lambda: with_fixed_edges(plain.with_whole_orders().in_phases()))
    with_whole_clocks = source.with_whole_clocks(source.single_clocks)
    instance = plain.space.instance
    all_exponential = not (instance.user.aging_rules or instance.time.is_discrete)
    if all_exponential and not source.arbitrary and _keeps_all_symbols(in_phases, plain):
        return [Attempt(in_phases, _by_blocks), Attempt(in_phases, _by_generating_functions)]
    order = []
    if with_whole_clocks != source:
        whole_setting = functools.partial(plain_setting, with_whole_clocks, values)
        order.append(Attempt(whole_setting, _by_generating_functions))
    if not source.arbitrary:
        order.append(Attempt(in_phases, _by_blocks))
    order.append(Attempt(lambda: plain, _by_generating_functions))
    if source.single_clocks and not source.arbitrary:
        order.append(Attempt(in_phases, _by_generating_functions))
    return order


def _keeps_all_symbols(make_setting: Callable[[], Setting], plain: Setting) -> bool:
    try:
        return make_setting().free == plain.free
    except (ModelError, LimitError):
        return False


def _by_generating_functions(points: SamplePoints) -> Method:
    check_has_one_level(points.setting)  # a better reason than that no stable point was found
    return ByGeneratingFunctions(points.reference)


def _by_blocks(points: SamplePoints) -> Method:
    check_has_one_level(points.setting)
    return ByBlocks(points.reference.setting)
