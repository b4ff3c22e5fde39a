"""From a model to its stability condition: which proof to try, and with which symbols."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.reductions.mean_jumps import with_mean_jumps
from markovspec.compiler.states.chain import FLOATS
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.ergodicity.lyapunov.asymptotic_tests import (
    AsymptoticTests,
    GiveUp,
    NeedsValues,
    Periodic,
)
from markovspec.ergodicity.lyapunov.averaging import averaged_lyapunov
from markovspec.ergodicity.lyapunov.clock_rates import WholeLawMatters
from markovspec.ergodicity.lyapunov.high_level import HighLevel
from markovspec.ergodicity.lyapunov.orthant import OrthantProof, orthant_lyapunov
from markovspec.ergodicity.lyapunov.piecewise_linear_lyapunov import piecewise_linear_lyapunov
from markovspec.ergodicity.lyapunov.poisson_lyapunov import poisson_lyapunov
from markovspec.ergodicity.lyapunov.proof import Proof
from markovspec.ergodicity.lyapunov.regions import THICKEST
from markovspec.errors import LimitError, ModelError
from markovspec.language.expressions import tree
from markovspec.language.laws.gamma import Gamma
from markovspec.symbolic.algebra.budget import bounded, exclusive
from markovspec.symbolic.algebra.open_laws import with_stand_ins
from markovspec.symbolic.algebra.setting import Setting, with_fixed_edges
from markovspec.symbolic.algebra.shortening import length
from markovspec.symbolic.algebra.sums import written_out

from .inequalities import is_negative, truth
from .without_drift import finite_condition

_TESTS = (*tree.COMPARISONS, "min", "max")
LONG = 25  # operations in a condition, from which a sum may say it in fewer
MEAN_JUMPS = (
    "A family that grows with the level enters through its mean jump, and with the phase that its "
    "typical members lead to. Where V is concave in the level, its true drift is no larger."
)


class Plan(NamedTuple):
    """One way to try. The variables in `places` stay symbols; None lists all phases."""

    fixed: frozenset[str]  # parameters that get their values
    places: tuple[int, ...] | None
    averaged: bool = False  # by the law of the one variable in `places`


@dataclass(frozen=True)
class Derivation:
    """`condition` is None if the method does not apply; `reason` then says why."""

    condition: Any
    reason: str
    facts: AsymptoticTests | None = None  # what it rests on
    proof: Proof | OrthantProof | None = None
    bounds: tuple[Any, Any] = (None, None)  # in its place, a sufficient and a necessary condition
    remark: str = ""


@exclusive()
def derive(setting: Setting, effort: float = 1.0) -> Derivation:
    """`effort` scales the limits on symbolic work."""
    space, verdict = setting.space, setting.verdict
    if verdict.stalls or not space.open or space.tail is not None:
        found = _with_one_level(setting, effort)
    elif len(space.open) > 1:
        found = _with_several_levels(setting, effort)
    else:
        found = _with_growing_families(setting, effort)
    has_symbols = setting.free or setting.declared.arbitrary
    if found.condition is not None or has_symbols or verdict.stable is None:
        return found
    return Derivation(sympy.S(verdict.stable), verdict.reason + verdict.label)


def _why(error: GiveUp | LimitError) -> str:
    if isinstance(error, GiveUp):
        return str(error)
    failure = str(error).partition("\n")[0].rstrip(".")
    return f"{failure[0].lower()}{failure[1:]}; give values to more parameters"


def _with_one_level(setting: Setting, effort: float) -> Derivation:
    failure = ""
    for plan in _plans(setting):
        try:
            found = _attempt(setting.fixing(plan.fixed), plan, effort / (4 if plan.places else 1))
        except (GiveUp, LimitError) as error:
            failure = _why(error)
            if isinstance(error, WholeLawMatters) and (phased := _in_phases(setting, effort)):
                return phased
            continue
        if (
            not plan.places
            and length(found.condition) > LONG
            and len(moving := _moving(setting)) == 1
        ):
            with contextlib.suppress(GiveUp, LimitError):
                other = _attempt(
                    setting.fixing(plan.fixed), Plan(plan.fixed, moving, True), effort / 4
                )
                return min(found, other, key=lambda own: length(own.condition))
        return found
    return Derivation(None, failure)


def _with_growing_families(setting: Setting, effort: float) -> Derivation:
    """The condition is also necessary if it does not change with the size of the growing jumps."""
    with FLOATS.context():
        reduced = with_mean_jumps(setting.space)
    if reduced is None:
        return Derivation(None, setting.verdict.reason)
    own, stronger = (setting.rewritten(reduced.declared, {reduced.strength: x}) for x in (1, 2))
    if own.space.tail is None or (found := _with_one_level(own, effort)).condition is None:
        return Derivation(None, setting.space.reason if own.space.tail is None else found.reason)
    found = replace(found, remark=MEAN_JUMPS)
    if found.condition is sympy.true or (
        setting.verdict.stable is not None
        and found.condition == _with_one_level(stronger, effort).condition
    ):
        return found
    reason = f"{setting.space.reason}, and its mean jump only gives a sufficient condition"
    return replace(found, condition=None, reason=reason, bounds=(found.condition, None))


def _with_several_levels(setting: Setting, effort: float) -> Derivation:
    own, found = with_fixed_edges(setting), None
    try:
        while found is None:
            try:
                found = bounded(functools.partial(_prove_in_orthant, own, effort), effort)
            except NeedsValues as need:
                if (own := (before := own).fixing(need.names)).free == before.free:
                    raise GiveUp("the rules far out cannot be written as formulas") from None
    except (GiveUp, LimitError) as error:
        found = Derivation(None, _why(error))
    if found.condition is None and setting.space.instance.clocks:
        return _in_phases(setting, effort) or found
    return found


def _prove_in_orthant(setting: Setting, effort: float) -> Derivation:
    proof, verdict = orthant_lyapunov(setting, effort), setting.verdict
    high = proof.sums.high
    enough, needed = (_filled(bound, high) for bound in (proof.sufficient, proof.necessary))
    holds = [truth(with_stand_ins(x, setting.declared), setting.point) for x in (enough, needed)]
    if (holds[0] and not verdict.stable) or (verdict.stable and not holds[1]):
        raise GiveUp("the condition and the numeric verdict disagree")
    if enough == needed and (enough.free_symbols or verdict.stable is not None):
        return Derivation(enough, verdict.reason, high, proof)
    reason = "the drift along an axis has no formula"
    if not proof.criterion.necessary:
        reason = "it is not known that the chain can get far in every direction"
    bounds = None if enough is sympy.false else enough, None if needed is sympy.true else needed
    return (
        Derivation(None, reason, high, proof, bounds)
        if bounds != (None, None)
        else Derivation(None, reason)
    )


def _in_phases(setting: Setting, effort: float) -> Derivation | None:
    """The derivation with the clocks written as phases, if they are of phase type."""
    if any(type(law) is Gamma and law.order.names for law in setting.laws):
        return None  # a condition for one shape alone is not what was asked for
    try:
        found = derive(setting.with_whole_orders().in_phases(), effort)
    except (ModelError, LimitError):
        return None
    return None if found.condition is None else found


def _moving(setting: Setting) -> tuple[int, ...]:
    """The places of the variables that tell the phases of a high level apart."""
    tail = setting.space.tail
    if tail is None:
        return ()
    return tuple(np.flatnonzero((tail.phases != tail.phases[0]).any(axis=0)).tolist())


def _plans(setting: Setting) -> Iterator[Plan]:
    """From the most general on."""
    space, ranges, long = setting.space, {}, []
    if space.tail is None:
        yield Plan(frozenset(), None)
        return
    whole = {symbol.name for symbol in setting.integers}
    tests = [node for node in setting.nodes() if node.op in _TESTS]

    def thresholds(place: int) -> frozenset[str]:
        name = setting.declared.names[place]
        return frozenset(x for test in tests if name in test.names for x in test.names & whole)

    for place, variable in enumerate(setting.declared.variables):
        names = frozenset().union(*(setting.bound(end).names for end in variable.ends))
        if place != space.tail.position:
            if names := thresholds(place) if variable.high is None else names:
                ranges[place] = names
            if len(set(space.tail.phases[:, place].tolist())) > THICKEST:
                long.append(place)
    every, groups = frozenset().union(*ranges.values()), [tuple(ranges)]
    groups += [(place,) for place in ranges] if len(ranges) > 1 else []
    for group in filter(None, groups):
        others = frozenset().union(*(ranges[p] for p in ranges if p not in group))
        if any(ranges[place] <= others for place in group):
            continue
        spare = frozenset().union(*map(thresholds, group)) - every
        singles = [frozenset({name}) for name in sorted(spare)[:3]]
        for fixed in dict.fromkeys([frozenset(), *singles, spare]):
            places = tuple(sorted({*group, *(p for p in long if p not in ranges)}))
            yield Plan(others | fixed, places)
            if len(places) == 1 and set(_moving(setting)) <= set(places):
                yield Plan(others | fixed, places, averaged=True)
    if long:
        yield Plan(every, tuple(long))
        if len(long) == len(_moving(setting)) == 1:
            yield Plan(every, tuple(long), averaged=True)
    if not space.tail.sketch.is_homogeneous or space.tail.sketch.reset.any():
        yield Plan(every, ())
    yield Plan(every, None)


def _attempt(setting: Setting, plan: Plan, effort: float) -> Derivation:
    """Try one proof, and give parameters their values for as long as that is asked for."""
    period, symbols = 1, setting.integers
    while True:
        space, verdict = setting.space, setting.verdict
        try:
            if verdict.stable is False and _never_falls(space):
                verdict = replace(verdict, stalls=True, reason="no rule lowers a high level")
            if not space.open or verdict.stalls:
                condition, facts = bounded(functools.partial(finite_condition, setting), effort)
                return Derivation(condition, verdict.reason, facts)
            if space.tail is None:
                raise GiveUp(space.reason)
            task = functools.partial(_prove, setting, period, plan, effort)
            condition, proof, holds = bounded(task, effort)
        except NeedsValues as need:
            setting, before = setting.fixing(need.names), setting
            counted = {setting.declared.names[place] for place in plan.places or ()}
            if setting.free == before.free or (need.names & counted and symbols):
                raise GiveUp("the rules at high levels cannot be written as formulas") from None
        except Periodic:
            if space.tail is None or period == space.tail.period:
                raise GiveUp("the rules at high levels do not repeat from level to level") from None
            setting, period = setting.fixing(_divisors(setting)), space.tail.period
        else:
            if verdict.stable is None:
                raise GiveUp(verdict.reason)
            if holds != verdict.stable or not _same_drift(proof, verdict, space.tail.period):
                raise GiveUp("the leading term of the drift and its numeric value disagree")
            return Derivation(condition, verdict.reason, proof.high, proof)


def _same_drift(proof: Proof, verdict: Verdict, period: int) -> bool:
    """Does the formula for the drift have the numeric value, where the two can be compared?"""
    high = proof.high
    if verdict.rates is None or len(proof.drifts) != 1 or not high.is_rational:
        return True
    if proof.drifts[0].has(high.level) or any(x.has(sympy.Integral) for x in high.atoms.values()):
        return True
    up, down = (rate * period / high.period for rate in verdict.rates)
    drift = proof.leads[0].formula() if proof.leads else proof.drifts[0]
    drift = with_stand_ins(drift.xreplace(high.atoms), high.setting.declared)
    drift = written_out(drift, high.setting.point)
    return bool(abs(drift.evalf(15) - (up - down)) <= 1e-4 * (up + down))


def _never_falls(space: StateSpace) -> bool:
    sketch = space.tail and space.tail.sketch
    return bool(sketch and not sketch.slope.any() and (sketch.mean_jumps() >= 0).all())


def _prove(setting: Setting, period: int, plan: Plan, effort: float) -> tuple[Any, Proof, bool]:
    """The condition, its proof, and whether it holds at the numeric point."""
    high = HighLevel(setting, period, wide=bool(plan.places))
    try:
        if plan.places is None:
            proof = poisson_lyapunov(high, effort)
        elif plan.averaged:
            proof = averaged_lyapunov(high, plan.places[0], effort)
        else:
            proof = piecewise_linear_lyapunov(high, plan.places, effort)
    except ZeroDivisionError:
        raise GiveUp("a formula is undefined for some values") from None
    parts = [is_negative(lead, high.signs, high.loads) for lead in proof.leads]
    condition = _filled(sympy.And(*parts) if proof.condition is None else proof.condition, high)
    return condition, proof, truth(with_stand_ins(condition, setting.declared), setting.point)


def _filled(condition: sympy.Basic, high: HighLevel) -> sympy.Basic:
    """With the formulas that the atoms stand for."""
    if isinstance(condition, sympy.And | sympy.Or):
        return condition.func(*(_filled(part, high) for part in condition.args))
    if not condition.is_Relational:
        return condition
    sides = (side.xreplace(high.atoms) for side in condition.args)
    relation = condition.func(*sides, evaluate=False)
    return relation if relation.free_symbols else sympy.S(truth(relation, {}))


def _divisors(setting: Setting) -> set[str]:
    steps = (node for node in setting.nodes() if node.op in ("mod", "floordiv", "floor", "ceil"))
    return {name for step in steps for name in step.names}
