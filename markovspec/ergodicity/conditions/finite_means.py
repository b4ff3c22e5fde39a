"""The means that must be finite for stability, also where the drift at high levels never sees them.

Foster's criterion allows any drift in finitely many states, provided that it is finite. A setup
time or a batch that occurs only in an empty system can have an infinite mean, and the chain is then
not positive recurrent. Whether it has may depend on a symbol, as for pareto(a, 1) or for batch
sizes with the masses k**-a. The side on which the default lies is then recorded as an assumption.
"""

from __future__ import annotations

from collections.abc import Collection

import sympy

from markovspec.core.model import CoreRule
from markovspec.ergodicity.phase_process.comparisons import Comparisons
from markovspec.ergodicity.phase_process.failures import GiveUp, Periodic, Split
from markovspec.language.expressions import Expr, tree
from markovspec.symbolic.algebra.assumptions import Assumptions, NeedsValues
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import to_sympy


def assume_means_of_clocks(setting: Setting, assumed: Assumptions) -> None:
    """Record, for each law with a heavy tail, whether its mean is finite at the defaults."""
    for law in setting.laws:
        if law.tail_index is not None:
            assumed.is_positive(to_sympy(law.tail_index) - 1)


def assume_means_of_batches(
    setting: Setting, assumed: Assumptions, known_finite: Collection[CoreRule] = ()
) -> None:
    """Record what gives a finite mean to each unbounded family that moves an unbounded variable.

    Gives up if there is one with an infinite mean. Those in `known_finite` are passed over.
    """
    instance = setting.space.instance
    unbounded = {instance.names[place] for place in setting.space.open}
    for rule in setting.rules:
        if rule.endless is None or rule in known_finite:
            continue
        index = rule.endless.name
        mass = tree.split(rule.rate, "mul", {index})[1]
        if mass.op in tree.MASSES or not any(_adds(index, x) for v, x in rule.do if v in unbounded):
            continue
        has_mean = _has_mean(setting, assumed, mass, index)
        symbols = mass.names & setting.free
        if symbols and not has_mean:
            raise NeedsValues(*map(sympy.Symbol, symbols))
        if has_mean is False:
            raise GiveUp(f'the jumps of rule "{rule.name}" have an infinite mean')


def _adds(index: str, value: Expr) -> bool:
    """May an assigned value grow without bound with the index? n - k and min(n + k, K) do not."""
    if value.op == "min":
        return all(_adds(index, part) for part in value.args)
    if value.op in ("add", "max"):
        return any(_adds(index, part) for part in value.args)
    return index in value.names and value != tree.negate(tree.name(index))


def _has_mean(setting: Setting, assumed: Assumptions, mass: Expr, index: str) -> bool | None:
    """Does the sum of k * mass(k) converge? None if that is not known, or depends on the state."""
    if not mass.names <= {index, *setting.free}:
        return None
    k = sympy.Dummy(index)
    large_index = Comparisons(setting, assumed, k, assumes_thresholds=True)
    try:
        return large_index.is_summable(k * large_index.value(mass, {index: k}), k)
    except (GiveUp, Periodic, Split):
        return None
