"""The stability condition of a model with at most one unbounded variable, the level n.

A Lyapunov function gives a condition under which the drift at high levels is negative. For that to
be the stability condition, whatever the values of the symbols, three more things are needed.

1. The proof covers every phase that can occur at high levels, and each level is finite.
2. Where the drift is positive, the chain does get to high levels, and to phases with that drift.
3. Clocks and batches that occur only at low levels have finite means.

If no symbol shapes the transition graph, the compiler has shown the first two at the numeric point.
Otherwise `reachability` must prove them. If it cannot, those symbols get their default values, and
that is listed as an assumption. Last, the result is compared with the numeric verdict at the point.
"""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace

import sympy

from markovspec.ergodicity.lyapunov.averaging import averaged_proof
from markovspec.ergodicity.lyapunov.piecewise_linear import piecewise_linear_proof
from markovspec.ergodicity.lyapunov.poisson import poisson_proof
from markovspec.ergodicity.lyapunov.proof import Proof
from markovspec.ergodicity.lyapunov.single_phase import single_phase_proof
from markovspec.ergodicity.phase_process.failures import GiveUp, Periodic, WholeLawMatters
from markovspec.ergodicity.phase_process.high_level import HighLevel
from markovspec.ergodicity.phase_process.phase_sets import ExploredPhases, PhaseSet, PossiblePhases
from markovspec.ergodicity.reachability.climbing import climbs_without_bound
from markovspec.ergodicity.reachability.invariants import Invariants
from markovspec.ergodicity.reachability.shaping import shaping_symbols
from markovspec.errors import LimitError
from markovspec.symbolic.algebra.assumptions import NeedsValues
from markovspec.symbolic.algebra.budget import bounded
from markovspec.symbolic.algebra.open_laws import with_stand_ins
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.shortening import length
from markovspec.symbolic.algebra.sums import written_out

from .finite_means import assume_means_of_batches, assume_means_of_clocks
from .plans import Method, Plan, plans, varying_places
from .record import (
    Derivation,
    Premises,
    holds_at_point,
    in_the_users_symbols,
    numeric_verdict,
    undecided,
)
from .without_drift import derive_without_drift, is_always_finite

LONG_CONDITION = 25  # operations, from which a sum over the phases may say it in fewer
COUNTING_SHARE = 1 / 4  # of the effort, for a plan with counted variables: several may be tried
# The numeric drift may come from a general clock whose events are counted only to a few digits.
DRIFT_TOLERANCE = 1e-4
_PROOFS = {
    Method.PIECEWISE_LINEAR: piecewise_linear_proof,
    Method.AVERAGING: averaged_proof,
    Method.POISSON: poisson_proof,
    Method.SINGLE_PHASE: single_phase_proof,
}


class _ReachabilityInDoubt(GiveUp):
    """The attempt has failed on states that may be reachable, or may not, as `symbols` change."""

    def __init__(self, symbols: frozenset[str]) -> None:
        super().__init__("it is not known which states can be reached")
        self.symbols = symbols


def derive_for_one_variable(setting: Setting, effort: float) -> Derivation:
    """The result of the first plan that succeeds; or undecided, with the reason of the last."""
    in_doubt: set[str] = set()
    for plan in plans(setting):
        share = COUNTING_SHARE if plan.counted else 1
        try:
            derivation = _attempt(setting.fixing(plan.fixed), plan, effort * share)
        except WholeLawMatters as error:
            failure = replace(undecided(error), whole_law_matters=True)
        except (GiveUp, LimitError) as error:
            failure = undecided(error)
            if isinstance(error, _ReachabilityInDoubt):
                in_doubt |= error.symbols
        else:
            return derivation if plan.counted else _or_shorter(derivation, setting, plan, effort)
    if in_doubt:
        return derive_for_one_variable(setting.fixing(in_doubt), effort)
    return failure


def _or_shorter(listed: Derivation, setting: Setting, plan: Plan, effort: float) -> Derivation:
    """The same condition as a sum over the phases, if that is shorter than the `listed` one."""
    varying = varying_places(setting)
    if length(listed.condition) <= LONG_CONDITION or len(varying) != 1:
        return listed
    with contextlib.suppress(GiveUp, LimitError):
        averaging = Plan(Method.AVERAGING, plan.fixed, varying)
        summed = _attempt(setting.fixing(plan.fixed), averaging, effort * COUNTING_SHARE)
        return min(listed, summed, key=lambda derivation: length(derivation.condition))
    return listed


def _attempt(setting: Setting, plan: Plan, effort: float) -> Derivation:
    """Follow one plan. Begin again whenever it asks for values of symbols, or for a longer
    period."""
    period = 1
    counted_names = {setting.model.names[place] for place in plan.counted}
    has_counts = bool(setting.integers)
    while True:
        try:
            return bounded(functools.partial(_derive, setting, plan, period, effort), effort)
        except NeedsValues as need:
            # If a counted variable needs a value, a later plan that lists it will do better.
            if need.names.isdisjoint(setting.free) or (need.names & counted_names and has_counts):
                raise GiveUp("the rules at high levels cannot be written as formulas") from None
            setting = setting.fixing(need.names)
        except Periodic:
            setting = setting.fixing(_names_in_step_functions(setting))
            if setting.space.tail is None or period == setting.space.tail.period:
                raise GiveUp("the rules at high levels do not repeat from level to level") from None
            period = setting.space.tail.period


def _names_in_step_functions(setting: Setting) -> set[str]:
    steps = (node for node in setting.nodes() if node.op in ("mod", "floordiv", "floor", "ceil"))
    return {name for step in steps for name in step.names}


def _derive(setting: Setting, plan: Plan, period: int, effort: float) -> Derivation:
    """One pass, with `period` values of the unbounded variable as one level."""
    space, verdict = setting.space, numeric_verdict(setting)
    if not space.open or verdict.stalls:
        return derive_without_drift(setting, verdict.reason)
    if space.tail is None:
        raise GiveUp(space.reason)
    # The compiler has not explored the states beyond a change at a level such as 10**18.
    changes_far_out = bool(space.tail.far_breakpoints)
    if changes_far_out and verdict.stable and is_always_finite(setting, setting.new_assumptions()):
        return derive_without_drift(setting, "the chain is finite")
    high = HighLevel(setting, setting.new_assumptions(), period, bool(plan.counted))
    shaping = shaping_symbols(setting, high.assumed)
    if shaping or changes_far_out:
        proof = _prove_for_all_graphs(high, plan, shaping, effort)
    elif _never_falls(setting):
        return derive_without_drift(setting, "no rule lowers a high level")
    else:
        proof = _prove(high, plan, ExploredPhases(high, plan.counted), effort)
    assume_means_of_clocks(setting, high.assumed)
    assume_means_of_batches(setting, high.assumed, high.summed_rules)
    condition = in_the_users_symbols(proof.condition, high)
    if verdict.stable is None:
        raise GiveUp(verdict.reason)
    if holds_at_point(condition, setting) != verdict.stable or not _has_the_numeric_drift(proof):
        if shaping:  # the proof may speak of phases that the point does not reach
            raise _ReachabilityInDoubt(shaping)
        raise GiveUp("the leading term of the drift and its numeric value disagree")
    return Derivation(condition, verdict.reason, Premises(setting, high.assumed), proof)


def _never_falls(setting: Setting) -> bool:
    """Is the chain at the point unstable simply because no edge lowers a high level?"""
    assert setting.space.tail is not None
    if numeric_verdict(setting).stable is not False:
        return False
    edges = setting.space.tail.high_level
    return not edges.slope.any() and bool((edges.mean_jumps() >= 0).all())


def _prove(high: HighLevel, plan: Plan, phases: PhaseSet, effort: float) -> Proof:
    try:
        return _PROOFS[plan.method](high, phases, effort)
    except ZeroDivisionError:
        raise GiveUp("a formula is undefined for some values") from None


def _prove_for_all_graphs(
    high: HighLevel, plan: Plan, shaping: frozenset[str], effort: float
) -> Proof:
    """The proof for all values of the symbols in `shaping`, with points 1 and 2 above."""
    setting, level = high.setting, high.names[high.place]
    try:
        invariants = Invariants(setting, high.assumed, {high.place, *plan.counted})
    except LimitError:
        raise _ReachabilityInDoubt(shaping) from None
    unbounded = set(plan.counted).intersection(setting.space.instance.unbounded)
    if not all(invariants.stays_bounded(high.names[place]) for place in unbounded):
        raise _ReachabilityInDoubt(shaping)
    phases = PossiblePhases(high, plan.counted, invariants)
    try:
        proof = _prove(high, plan, phases, effort)
    except (GiveUp, LimitError):
        # With values for the symbols there may be fewer phases, or no need of a proof.
        has_more_phases = phases.modes() != ExploredPhases(high, plan.counted).modes()
        if has_more_phases or _never_falls(setting):
            raise _ReachabilityInDoubt(shaping) from None
        raise
    if proof.condition is sympy.true:  # no instability is claimed
        return proof
    with contextlib.suppress(LimitError):
        if proof.has_one_drift and climbs_without_bound(invariants, level):
            return proof
    raise _ReachabilityInDoubt(shaping)


def _has_the_numeric_drift(proof: Proof) -> bool:
    """Does the formula for the drift have the numeric value, where the two can be compared?"""
    high, setting = proof.high, proof.high.setting
    rates = numeric_verdict(setting).rates
    if rates is None or proof.limiting_drift is None or not high.is_rational:
        return True
    if setting.model.instant is not None and not setting.model.time.is_discrete:
        return True  # the two may differ in whether they count time in instant states
    drift = high.in_full(proof.limiting_drift)
    if drift.has(sympy.Integral):
        return True
    assert setting.space.tail is not None
    # The numeric rates count levels of the compiler's period, which may be a longer one. In
    # discrete time they are per slot, and the formula is per turn of a rule.
    scale = setting.space.tail.period / high.period / setting.model.time.turns
    up, down = (rate * scale for rate in rates)
    value = written_out(with_stand_ins(drift, setting.model), setting.point).evalf()
    return bool(abs(value - (up - down)) <= DRIFT_TOLERANCE * (up + down))
