"""From a model to its stability condition, in the form that a paper would print."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import sympy

from ..compiler.drift import judge
from ..errors import LimitError
from ..language.tree import Expr
from .algebra import Field, Ratio
from .counted import prove_counted
from .high_level import GiveUp, HighLevel, NeedsValues, inequality
from .listed import prove_listed
from .proof import Proof
from .setting import Setting
from .signs import Signs
from .translate import Translator


@dataclass(frozen=True)
class Derivation:
    """`condition` is None if the method does not apply; `reason` then says why."""

    condition: Any
    assumptions: list[Any]
    reason: str
    proof: Proof | None = None


def derive(setting: Setting, effort: float = 1.0) -> Derivation:
    """`effort` scales the limits on symbolic work."""
    space, verdict = setting.space, judge(setting.space)
    if not space.open:
        slow = [
            law for rule in setting.rules if (law := setting.law(rule)) and law.kind == "pareto"
        ]
        shapes = [law.arguments[0] > 1 for law in slow if law.arguments[0].free_symbols]
        if shapes and not all(shape.xreplace(setting.point) for shape in shapes):
            return derive(setting.fixing(s.name for shape in shapes for s in shape.free_symbols))
        return Derivation(
            sympy.S(bool(verdict.stable)), setting.equations() + shapes, verdict.reason
        )
    if space.tail is None:
        return Derivation(None, [], space.reason)
    try:
        proof = _prove(setting, effort)
        high = proof.high
        parts = [_is_negative(lead, high.signs) for lead in proof.leads]
    except (GiveUp, LimitError) as failure:
        reason = str(failure).partition("\n")[0].rstrip(".")
        if setting.free or verdict.stable is None:
            return Derivation(None, [], reason[0].lower() + reason[1:])
        return Derivation(sympy.S(verdict.stable), [], verdict.reason)
    condition = sympy.And(*(_filled(part, high) for part in parts))
    assumptions = high.setting.equations() + high.assumed + _declared(high)
    if verdict.stable is None or truth(condition, high.setting.point) != verdict.stable:
        reason = (
            verdict.reason
            if verdict.stable is None
            else "the formula disagrees with the numeric drift"
        )
        return Derivation(None, [], reason)
    return Derivation(condition, list(dict.fromkeys(assumptions)), verdict.reason, proof)


def truth(condition: Any, point: dict[Any, Any]) -> bool:
    """Does the condition hold at these numbers?"""
    if not condition.is_Relational:
        return (
            all(truth(part, point) for part in condition.args)
            if condition.args
            else bool(condition)
        )
    gap = (condition.lhs - condition.rhs).xreplace(point)
    return bool(condition.func(gap if gap.is_Rational else gap.evalf(30), 0))


def _filled(relation: Any, high: HighLevel) -> Any:
    if not relation.is_Relational:
        return relation
    left, right = (side.xreplace(high.atoms) for side in relation.args)
    return (
        sympy.Lt(left, right, evaluate=False)
        if (left - right).free_symbols
        else sympy.S(truth(sympy.Lt(left, right, evaluate=False), {}))
    )


def _declared(high: HighLevel) -> list[Any]:
    """The model's own assumptions, and the bounds that its rates put on its parameters."""
    setting, names = high.setting, set(high.setting.point)
    stated = [
        Translator().condition(setting.bound(condition), {})
        for condition in setting.declared.assume
    ]
    gaps = {
        sympy.expand(s.lhs - s.rhs) * sign for s in stated if s.is_Relational for sign in (1, -1)
    }
    bounds = [
        inequality(-fact, "<")
        for fact in high.signs.facts
        if fact.free_symbols <= names and sympy.expand(fact) not in gaps
    ]
    known = {sympy.expand(a.lhs - a.rhs) * sign for a in high.assumed for sign in (1, -1)}
    return [s for s in stated if s is not sympy.true] + [
        b for b in bounds if b.is_Relational and sympy.expand(b.lhs - b.rhs) not in known
    ]


def _range_names(setting: Setting) -> dict[int, frozenset[str]]:
    """For each bounded variable with a symbolic range, the symbols in it."""
    found = {}
    for place, variable in enumerate(setting.declared.variables):
        names = frozenset().union(*(setting.bound(end).names for end in variable.ends))
        if names and variable.high is not None:
            found[place] = names
    return found


def _prove(setting: Setting, effort: float) -> Proof:
    ranges = _range_names(setting)
    for place, names in ranges.items():
        others = frozenset().union(*(own for p, own in ranges.items() if p != place))
        # Thresholds that are measured against the variable may have to be numbers.
        spare = sorted(
            symbol.name for symbol in setting.integers if symbol.name not in names | others
        )
        choices = [
            fixed
            for size in range(min(len(spare), 3) + 1)
            for fixed in itertools.combinations(spare, size)
        ]
        for fixed in choices[:8] if names - others else ():
            try:
                return _attempt(setting.fixing(others | set(fixed)), place, effort)
            except (GiveUp, LimitError):
                continue
    return _attempt(setting.fixing(frozenset().union(*ranges.values())), None, effort)


def _attempt(setting: Setting, place: int | None, effort: float) -> Proof:
    """Try, and give parameters their values for as long as that is asked for."""
    period, tail = 1, setting.space.tail
    assert tail is not None
    while True:
        high = HighLevel(setting, period, wide=place is not None)
        try:
            return (
                prove_listed(high, effort) if place is None else prove_counted(high, place, effort)
            )
        except NeedsValues as need:
            setting, before = setting.fixing(need.names), setting
            if setting.free == before.free or (
                place is not None and place not in _range_names(setting)
            ):
                raise GiveUp("the rules at high levels cannot be written as formulas") from None
        except GiveUp as failure:
            if failure.args != ("period",):
                raise
            if period == tail.period:
                raise GiveUp("the rules at high levels do not repeat from level to level") from None
            steps = (
                n
                for r in setting.rules
                for e in (r.when, r.rate, *dict(r.do).values())
                for n in e.walk()
            )
            setting, period = setting.fixing(_divisors(steps)), tail.period


def _divisors(nodes: Any) -> set[str]:
    stepped: list[Expr] = [
        node for node in nodes if node.op in ("mod", "floordiv", "floor", "ceil")
    ]
    return {name for node in stepped for name in node.names}


def _is_negative(value: Ratio, signs: Signs) -> Any:
    """`value < 0`, without the factors whose sign is known, and with the load on the left."""
    field, sign, unknown = value.field, 1, []
    for polynomial, side in ((value.top, 1), (value.bottom, -1)):
        number, factors = field.factors(polynomial)
        sign *= int(sympy.sign(number))
        for factor, power in factors:
            known = signs.sign(factor)
            if known is not None:
                sign *= known**power
            elif power % 2:
                unknown.append(factor**side)
    if not unknown or not sign:
        return sympy.S(sign < 0)
    if len(unknown) > 1:
        return sympy.Lt(sign * sympy.Mul(*unknown), 0, evaluate=False)
    polynomial = sympy.expand(
        sign * (unknown[0] if unknown[0].is_Add or not unknown[0].is_Pow else 1 / unknown[0])
    )
    return min(
        _arrangements(polynomial, field, signs),
        key=lambda relation: sympy.count_ops(relation.lhs) + sympy.count_ops(relation.rhs),
    )


def _arrangements(polynomial: sympy.Expr, field: Field, signs: Signs) -> list[Any]:
    """Ways to write `polynomial < 0` as one positive side below another."""
    terms = sympy.Add.make_args(polynomial)
    lefts = [sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))]
    for symbol in sorted(polynomial.free_symbols, key=str) if len(terms) <= 40 else ():
        own = sympy.Add(*(term for term in terms if term.has(symbol)))
        lefts += [own, polynomial - own]
    found = []
    for left in lefts:
        sides = [field(side).formula() for side in (left, left - polynomial)]
        if not found or all(signs.sign(side) == 1 for side in sides):
            found.append(sympy.Lt(*sides, evaluate=False))
    return found
