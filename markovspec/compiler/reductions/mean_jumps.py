"""Families that grow with the level, such as binomial catastrophes, replaced by their mean jumps.

The level n is the one unbounded variable. A family is a rule with an index, as in "each of the n
customers leaves with the probability p": k in 0..n at the rate z * binomial(k, n, p), with n -= k.
Its members get more with n, so no two levels are alike, and the drift criterion does not apply.

Above the levels that have been explored, such a family becomes two rules. One changes the other
variables as a typical member does. The other lowers the level one by one, at the rate of the family
times its mean jump. A function that is linear in the level has the same drift as before, up to
terms that vanish, and a concave one had a lower drift before. So the new model serves to decide
stability, and for nothing else.

A member is typical if both k and the number of members above it are large. Under a binomial or a
uniform law nearly all are. That they all act alike is derived from the expressions.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from markovspec.compiler.levels.state_space import StateSpace
from markovspec.core.model import CoreModel
from markovspec.language.expressions import Expr, Number, evaluate, is_rational, tree
from markovspec.large_levels import Unknown, expansions
from markovspec_backends import lazy_import

from .reduction import DraftRule, Reduction, formula

# What the typical members of a family do to the level in one state of the other variables.
Effect = Literal["none", "short fall", "short rise", "long fall"]

_MOST_RAISES = 30  # of the least k that counts as large; each settles one more test


class MeanJumps(NamedTuple):
    model: CoreModel
    strength: str  # a new parameter, 1 by default, that scales the jumps that grow


class _Size(NamedTuple):
    """The size of a family at high levels n is constant + slope * n."""

    constant: Number
    slope: Number


class _IndexLaw(NamedTuple):
    """The law of the index k of a family, which runs up to about `size`."""

    total_rate: Expr
    size: Expr
    mean: Expr
    chance: Expr | None  # the p of a binomial law; None for a uniform one


def with_mean_jumps(space: StateSpace) -> MeanJumps | None:
    """None unless some families grow, each binomial or uniform, with a typical effect."""
    if len(space.open) != 1 or space.tail is not None or space.window is None:
        return None
    reduction = Reduction(space.instance)
    name = space.instance.names[space.open[0]]
    strength = reduction.parameter("strength", tree.ONE)
    last_explored = tree.num(int(space.caps[space.open[0]]))
    is_explored = Expr("le", tree.name(name), last_explored)
    rules = []
    for rule, bound_rule in zip(reduction.rules, space.instance.rules, strict=False):
        if not any(name in end.names for index in bound_rule.each for end in index.ends):
            rules.append(rule)
            continue
        stand_ins = _stand_ins(reduction, space, rule, tree.name(strength))
        if stand_ins is None:
            return None
        index = rule.each[-1]
        capped_level = Expr("min", tree.name(name), last_explored)
        capped_index = replace(index, high=index.ends[-1].substitute({name: capped_level}))
        rules.append(replace(rule, when=tree.both(is_explored, rule.when), each=(capped_index,)))
        for stand_in in stand_ins:
            rules.append(replace(stand_in, when=tree.both(Expr("not", is_explored), stand_in.when)))
    if rules == reduction.rules:
        return None
    reduction.rules = rules
    return MeanJumps(reduction.result(), strength)


def _stand_ins(
    reduction: Reduction, space: StateSpace, rule: DraftRule, strength: Expr
) -> list[DraftRule] | None:
    """The rules that stand for a family at high levels; None if it has no typical effect."""
    name = space.instance.names[space.open[0]]
    law = _index_law(rule, name)
    if law is None:
        return None
    k = rule.each[0].name
    first, last = rule.each[0].ends
    if law.chance is not None and reduction.bound(law.chance) in (tree.ZERO, tree.ONE):
        reduction.pin(law.chance.names)  # the family has one member, whose index is its mean
        only = {k: tree.times(law.size, reduction.bound(law.chance))}
        in_range = [Expr("le", *pair) for pair in itertools.pairwise([first, tree.name(k), last])]
        single = replace(rule, when=tree.both(*in_range, rule.when), rate=law.total_rate, each=())
        return [single.mapped(lambda expr: expr.substitute(only))]
    try:
        effects = {
            _typical_effect(reduction, rule, name, state, size)
            for state in _phases(reduction, space, rule)
            for size in _sizes(reduction, rule, law, name, state)
        }
    except Unknown:
        return None
    middle = {k: formula("size / 2", size=law.size)}
    member = replace(rule, rate=law.total_rate, each=()).mapped(lambda e: e.substitute(middle))
    if "long fall" not in effects:
        return [member]
    if "short rise" in effects:
        return None
    level = tree.name(name)
    mean_target = dict(rule.do)[name].substitute({k: law.mean})
    mean_fall = formula("max(n - target, 0)", n=level, target=mean_target)
    return [
        replace(member, do=tuple(jump for jump in member.do if jump[0] != name)),
        replace(
            member,
            rate=tree.times(law.total_rate, strength, mean_fall),
            do=((name, formula("n - 1", n=level)),),
        ),
    ]


def _index_law(rule: DraftRule, name: str) -> _IndexLaw | None:
    """None unless the rule has one index, whose law is uniform, or binomial with a fixed p."""
    index = rule.each[-1]
    if len(rule.each) > 1 or rule.after is not None or name in index.low.names:
        return None
    factor, mass = tree.split(rule.rate, "mul", {index.name})
    first, last = index.low, index.ends[-1]
    if mass == tree.ONE:
        total_rate = formula("rate * (last - first + 1)", rate=factor, first=first, last=last)
        return _IndexLaw(total_rate, last, formula("(a + b) / 2", a=first, b=last), None)
    if mass.op != "binomial" or mass.args[0] != tree.name(index.name):
        return None
    _, size, chance = mass.args
    if index.name in size.names or {index.name, name} & chance.names:
        return None
    return _IndexLaw(factor, size, tree.times(size, chance), chance)


def _phases(reduction: Reduction, space: StateSpace, rule: DraftRule) -> list[dict[str, int]]:
    """The values of the other variables that the rule reads, in the states explored so far."""
    assert space.window is not None
    parts = [rule.when, rule.rate, *rule.each[0].ends, *(value for _, value in rule.do)]
    used = frozenset().union(*(reduction.bound(part).names for part in parts))
    names = space.instance.names
    places = [p for p, name in enumerate(names) if name in used and p != space.open[0]]
    rows = np.unique(space.window.states[:, places], axis=0).tolist() if places else [[]]
    return [{names[place]: value for place, value in zip(places, row, strict=True)} for row in rows]


def _sizes(
    reduction: Reduction, rule: DraftRule, law: _IndexLaw, name: str, state: dict[str, int]
) -> set[_Size]:
    """The size of the family in each residue class of the level; none if it does not fire.

    Raises `Unknown` unless nearly all its mass lies far from both ends of its range.
    """
    bound = reduction.bound
    index = rule.each[0]
    common_guard, _ = tree.split(bound(rule.when), "and", {index.name})
    if all(guard.is_zero for guard in expansions(common_guard, name, state)):
        return set()
    excess_range = bound(tree.minus(index.ends[-1], law.size))
    if any(excess.constant() is None for excess in expansions(excess_range, name, state)):
        raise Unknown("the range of the index is not that of its law")
    if law.chance is not None and not 0 < evaluate(bound(law.chance), state) < 1:
        raise Unknown("the index is at one end of its range")
    sizes = set()
    for expansion in expansions(bound(law.size), name, state):
        size = expansion.polynomial()
        if size is None or len(size) != 2 or size[1] < 0 or not all(map(is_rational, size)):
            raise Unknown("the number of members is not linear in the level")
        sizes.add(_Size(*size))
    return sizes


def _typical_effect(
    reduction: Reduction, rule: DraftRule, name: str, state: dict[str, int], size: _Size
) -> Effect:
    """What the typical members do at high levels. Raises `Unknown` if they may differ."""
    with lazy_import:
        from markovspec.large_levels.several_variables import LargeVariables, Quotient, Unsettled

    bound = reduction.bound
    index = rule.each[0]
    _, member_guard = tree.split(bound(rule.when), "and", {index.name})

    # The two large variables are k and size - k. The level follows from their sum.
    rest = f"members above {index.name}"
    lowest = {index.name: 1, rest: 1}
    level = tree.divide(
        Expr("add", tree.name(index.name), tree.name(rest), tree.num(-size.constant)),
        tree.num(size.slope),
    )
    jumps = {variable: bound(value) for variable, value in rule.do}
    change = tree.minus(jumps.pop(name, tree.name(name)), tree.name(name))
    for _ in range(_MOST_RAISES):
        large = LargeVariables(lowest)
        try:
            scope = {**state, name: large.value(level, {})}
            if not large.holds(member_guard, scope):
                return "none"
            for value in jumps.values():
                if index.name in value.names and isinstance(large.value(value, scope), Quotient):
                    raise Unknown("the members differ in their effect on the other variables")
            return _effect_of(large.linear(large.value(change, scope)))
        except Unsettled as unsettled:
            lowest |= unsettled.lowest
    raise Unknown("the tests of the family do not settle")


def _effect_of(jump: dict[str | None, Number] | None) -> Effect:
    """The kind of a jump that is given by its slopes and, under None, its constant."""
    if jump is None or any(slope > 0 for name, slope in jump.items() if name is not None):
        raise Unknown("the jump is not a fall that is linear in the index")
    if len(jump) > 1:
        return "long fall"
    return "short rise" if jump[None] > 0 else "short fall"
