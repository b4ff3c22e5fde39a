"""From a model to its stability condition: which proof to try, and with which symbols."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import sympy

from markovspec.compiler.levels.state_space import StateSpace
from markovspec.drift.ergodicity import Verdict
from markovspec.errors import LimitError, ModelError
from markovspec.language.expressions import tree
from markovspec.language.laws.gamma import Gamma
from markovspec.symbolic.algebra.budget import bounded, exclusive
from markovspec.symbolic.algebra.open_laws import with_stand_ins
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.lyapunov.asymptotic_tests import (
    AsymptoticTests,
    GiveUp,
    NeedsValues,
    Periodic,
)
from markovspec.symbolic.lyapunov.clock_rates import WholeLawMatters
from markovspec.symbolic.lyapunov.high_level import HighLevel
from markovspec.symbolic.lyapunov.piecewise_linear_lyapunov import piecewise_linear_lyapunov
from markovspec.symbolic.lyapunov.poisson_lyapunov import poisson_lyapunov
from markovspec.symbolic.lyapunov.proof import Proof
from markovspec.symbolic.lyapunov.regions import THICKEST

from .inequalities import is_negative
from .without_drift import finite_condition

_TESTS = (*tree.COMPARISONS, "min", "max")
Places = tuple[int, ...] | None  # the variables that a proof keeps as symbols; None lists all


@dataclass(frozen=True)
class Derivation:
    """`condition` is None if the method does not apply; `reason` then says why."""

    condition: Any
    reason: str
    facts: AsymptoticTests | None = None  # what it rests on
    proof: Proof | None = None


@exclusive()
def derive(setting: Setting, effort: float = 1.0) -> Derivation:
    """`effort` scales the limits on symbolic work."""
    verdict, failure = setting.verdict, ""
    if verdict.stable is None and setting.space.tail is None:
        return Derivation(None, verdict.reason)
    for names, places in _plans(setting):
        share = effort / (4 if places else 1)
        try:
            return _attempt(setting.fixing(names), places, share)
        except GiveUp as error:
            failure = str(error)
            if isinstance(error, WholeLawMatters) and (found := _in_phases(setting, effort)):
                return found
        except LimitError as error:
            failure = str(error).partition("\n")[0].rstrip(".")
            failure = f"{failure[0].lower()}{failure[1:]}; give values to more parameters"
    if setting.free or setting.declared.arbitrary or verdict.stable is None:
        return Derivation(None, failure)
    return Derivation(sympy.S(verdict.stable), verdict.reason)


def _in_phases(setting: Setting, effort: float) -> Derivation | None:
    """The derivation with the clocks written as phases, if they are of phase type."""
    if any(type(law) is Gamma and law.order.names for law in setting.laws):
        return None  # a condition for one shape alone is not what was asked for
    try:
        found = derive(setting.with_whole_orders().in_phases(), effort)
    except (ModelError, LimitError):
        return None
    return None if found.condition is None else found


def _plans(setting: Setting) -> Iterator[tuple[frozenset[str], Places]]:
    """The parameters to fix and the variables to keep as symbols, from the most general on."""
    space, ranges, long = setting.space, {}, []
    if space.tail is None:
        yield frozenset(), None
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
            yield others | fixed, tuple(sorted({*group, *(p for p in long if p not in ranges)}))
    if long:
        yield every, tuple(long)
    if not space.tail.sketch.is_homogeneous or space.tail.sketch.reset.any():
        yield every, ()
    yield every, None


def _attempt(setting: Setting, places: Places, effort: float) -> Derivation:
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
            task = functools.partial(_prove, setting, period, places, effort)
            condition, proof, holds = bounded(task, effort)
        except NeedsValues as need:
            setting, before = setting.fixing(need.names), setting
            counted = {setting.declared.names[place] for place in places or ()}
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
    if verdict.rates is None or len(proof.leads) != 1 or not high.is_rational:
        return True
    if proof.drifts[0].has(high.level) or any(x.has(sympy.Integral) for x in high.atoms.values()):
        return True
    up, down = (rate * period / high.period for rate in verdict.rates)
    drift = with_stand_ins(proof.leads[0].formula().xreplace(high.atoms), high.setting.declared)
    drift = drift.xreplace(high.setting.point)
    return bool(abs(drift.evalf(15) - (up - down)) <= 1e-4 * (up + down))


def _never_falls(space: StateSpace) -> bool:
    sketch = space.tail and space.tail.sketch
    return bool(sketch and not sketch.slope.any() and (sketch.mean_jumps() >= 0).all())


def _prove(setting: Setting, period: int, places: Places, effort: float) -> tuple[Any, Proof, bool]:
    """The condition, its proof, and whether it holds at the numeric point."""
    high = HighLevel(setting, period, wide=bool(places))
    try:
        proof = (
            poisson_lyapunov(high, effort)
            if places is None
            else piecewise_linear_lyapunov(high, places, effort)
        )
    except ZeroDivisionError:
        raise GiveUp("a formula is undefined for some values") from None
    parts = [is_negative(lead, high.signs, high.loads) for lead in proof.leads]
    condition = sympy.And(*(_filled(part, high) for part in parts))
    return condition, proof, truth(with_stand_ins(condition, setting.declared), setting.point)


@exclusive()
def truth(condition: sympy.Basic, point: dict[Any, Any], digits: int = 20) -> bool:
    """Does the condition hold at these numbers?"""
    if isinstance(condition, sympy.And):
        return all(truth(part, point, digits) for part in condition.args)
    if not condition.is_Relational:
        return bool(condition.xreplace(point))
    gap = (condition.lhs - condition.rhs).xreplace(point)
    gap = gap if gap.is_Rational else gap.evalf(digits)
    return bool(gap.is_comparable and condition.func(gap, 0))


def _filled(relation: sympy.Basic, high: HighLevel) -> sympy.Basic:
    if not relation.is_Relational:
        return relation
    relation = sympy.Lt(*(side.xreplace(high.atoms) for side in relation.args), evaluate=False)
    return relation if relation.free_symbols else sympy.S(truth(relation, {}))


def _divisors(setting: Setting) -> set[str]:
    steps = (node for node in setting.nodes() if node.op in ("mod", "floordiv", "floor", "ceil"))
    return {name for step in steps for name in step.names}
