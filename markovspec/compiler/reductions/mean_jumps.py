"""Families that grow with the level, such as binomial catastrophes, replaced by their mean jumps.

Above the levels that have been explored, such a family becomes two rules. One changes the phase as
a typical member does. The other lowers the level one by one, at the rate of the family times its
mean jump. A function that is linear in the level has the same drift as before, up to terms that
vanish, and a concave one had a lower drift before. So the new model serves to decide stability,
and for nothing else.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.index import lowered
from markovspec.compiler.states.transitions import columns_of
from markovspec.language.declaration import Declaration, Range, Rule
from markovspec.language.expressions import Expr, tree

from .reduction import Reduction, formula

_HIGH = 2**40


class MeanJumps(NamedTuple):
    declared: Declaration
    strength: str  # a new parameter, 1 by default, that scales the jumps that grow


def with_mean_jumps(space: StateSpace) -> MeanJumps | None:
    """None unless some families grow, each binomial or uniform, with a typical effect."""
    if len(space.open) != 1 or space.tail is not None or space.window is None:
        return None
    reduction, rules = Reduction(space.instance), []
    name, strength = space.instance.names[space.open[0]], reduction.name("strength")
    cap = tree.num(int(space.caps[space.open[0]]))
    below = Expr("le", tree.name(name), cap)
    for rule, bound in zip(reduction.rules, space.instance.rules, strict=False):
        if not any(name in end.names for index in bound.each for end in index.ends):
            rules.append(rule)
            continue
        if (above := _typical(reduction, space, rule, tree.name(strength))) is None:
            return None
        index = rule.each[-1]
        short = Range(
            index.name,
            index.low,
            index.ends[-1].substitute({name: formula("min(n, c)", n=tree.name(name), c=cap)}),
        )
        rules.append(replace(rule, when=tree.both(below, rule.when), each=(*rule.each[:-1], short)))
        rules += [replace(own, when=tree.both(Expr("not", below), own.when)) for own in above]
    if rules == reduction.rules:
        return None
    reduction.rules, declared = rules, reduction.declared
    reduction.declared = replace(declared, parameters={**declared.parameters, strength: tree.ONE})
    return MeanJumps(reduction.result(), strength)


def _typical(
    reduction: Reduction, space: StateSpace, rule: Rule, strength: Expr
) -> list[Rule] | None:
    """The rules that stand for a family at high levels."""
    instance, index, place = space.instance, rule.each[-1], space.open[0]
    name, k, last = instance.names[place], index.name, index.ends[-1]
    factor, mass = tree.split(rule.rate, "mul", {k})
    if len(rule.each) > 1 or rule.after is not None or name in index.low.names:
        return None
    if mass == tree.ONE:
        size, mean = last, formula("(a + b) / 2", a=index.low, b=last)
        factor = formula("f * (b - a + 1)", f=factor, a=index.low, b=last)
    elif (
        mass.op == "binomial"
        and mass.args[0] == tree.name(k)
        and not {k, name} & mass.args[2].names
    ):
        size, mean = mass.args[1], tree.times(*mass.args[1:])
    else:
        return None
    assert space.window is not None
    states = lowered(instance, space.window.states, space.open)
    states[:, place] = _HIGH

    def at(expr: Expr, share: float = 0.5, states: np.ndarray = states) -> np.ndarray:
        member = expr.substitute({k: formula("x * s", x=size, s=tree.num(share))})
        return spread(reduction.bound(member), columns_of(instance, states), len(states))

    states = states[at(tree.split(rule.when, "and", {k})[0]) != 0]
    level, shares = dict(rule.do).get(name, tree.name(name)), (2.0**-20, 0.5, 1 - 2.0**-20)
    phases = tuple((variable, value) for variable, value in rule.do if variable != name)
    jumps = np.array([at(level, share, states) - _HIGH for share in shares])
    chance = at(mean, 0.5, states) / at(size, 0.5, states)
    checks = [
        at(size, 0.5, states) > _HIGH / 1000,
        np.abs(at(tree.minus(last, size), 0.5, states)) < 1000,
        (chance > 1e-9) & (chance < 1 - 1e-9),
        np.abs(jumps[0] + jumps[2] - 2 * jumps[1]) < 1,  # the jump is linear in the index
    ]
    for expr in (rule.when, *dict(phases).values()):
        checks += [at(expr, share, states) == at(expr, 0.5, states) for share in shares]
    if not all(check.all() for check in checks) or (jumps > 1000).any():
        return None
    half = {k: formula("x / 2", x=size)}
    member = replace(rule, rate=factor, each=()).mapped(lambda expr: expr.substitute(half))
    if (jumps == jumps[1]).all() and (jumps > -1000).all():
        return [member]
    fall = formula("max(n - x, 0)", n=tree.name(name), x=level.substitute({k: mean}))
    down = ((name, formula("n - 1", n=tree.name(name))),)
    return [
        replace(member, do=tuple((v, value) for v, value in member.do if v != name)),
        replace(member, rate=tree.times(factor, strength, fall), do=down),
    ]
