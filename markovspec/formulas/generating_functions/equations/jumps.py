"""What the rules do in a state, with the change of the level as a generating function.

The model has at most one unbounded variable. Its distance from its lower end is the *level*, and
the values of the other variables are the *phase*. In a finite model every state is a phase of level
0. A jump that changes the level by d is recorded with the factor z^d, by which it multiplies a
generating function. All batch sizes of a rule are one jump, whose factor is their generating
function.

Jumps are listed for one level, or for *all high levels* at once: those beyond the last at which a
rule changes its form. Guards are then read at one such level, and rates are formulas in `LEVEL`.
Which jumps there are is read at the default values of the parameters; every parameter on which that
depends has been given its value beforehand.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.states.moves import IndexValues, Member, MoveLister
from markovspec.formulas.common.break_points import last_break_point
from markovspec.formulas.common.method import NoClosedForm, refusal
from markovspec.formulas.generating_functions.series.laurent_series import FunctionsOfZ
from markovspec.formulas.generating_functions.series.transforms import batch_transform
from markovspec.language.expressions import Expr, evaluate
from markovspec.language.jumps import Range
from markovspec.large_levels import Breakpoints, Unknown, expand
from markovspec.support.limits import require
from markovspec.symbolic.algebra.open_laws import open_rules
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.sums import mass_moments, summed
from markovspec.symbolic.generator.transitions import AtPoint

Phase = tuple[int, ...]  # a state, with the unbounded variable at its lower end
Scope = Mapping[str, Any]  # the values of the variables, and of a family's indices
LEVEL = sympy.Dummy("n")
LONGEST_FAMILY = 300  # members that are listed one by one; more give formulas of no use
LONGEST_IRREGULAR_PART = 30  # members of an unbounded family that may differ in form from the rest


@dataclass(frozen=True, eq=False)
class Jump:
    """A firing of the rule with the number `rule`, which leads to `phase`.

    `step` is the generating function of the change of the level, which is at least `least_change`.
    If the jump `resets`, as a disaster does, both describe the new level itself. For a rule with a
    clock, `rate` is the probability of this outcome when the clock fires.
    """

    rule: int
    phase: Phase
    rate: sympy.Expr
    step: Ratio
    least_change: int
    resets: bool = False


class Jumps:
    """The jumps of the model in `setting`. `far_level` is a level that stands for the high ones."""

    def __init__(self, setting: Setting, field: FunctionsOfZ) -> None:
        self.setting = setting
        self.field = field
        self.instance = setting.space.instance
        self.tail = setting.space.tail  # what the compiler knows of the high levels, if any
        self.far_level = self.tail.reference if self.tail else 0
        self.open_batches = {
            rule.name: batch_transform(rule)
            for rule in open_rules(self.instance.model)
            if rule.after is None
        }

    def state(self, phase: Phase, level: int | None) -> dict[str, int]:
        """The values of the variables. Here and below, the level None means all high levels."""
        state = dict(zip(self.instance.names, phase, strict=True))
        if self.tail is not None:
            state[self.tail.name] += self.far_level if level is None else level
        return state

    def formula(self, expr: Expr, scope: Scope, at_high_levels: bool) -> sympy.Expr:
        """An expression in a state, with the parameters as symbols; at high levels, in `LEVEL`."""
        if not at_high_levels or self.tail is None:
            return AtPoint(self.setting.point).value(expr, scope)
        translator = AtPoint(self.setting.point | {LEVEL: sympy.Integer(self.far_level)})
        return translator.value(expr, {**scope, self.tail.name: LEVEL + self.tail.first_value(0)})

    def out_of(self, phase: Phase, level: int | None) -> list[Jump]:
        """The jumps out of a state, with those that change nothing."""
        lister = _JumpLister(self, at_high_levels=level is None)
        return list(lister.moves(self.instance.rules, self.state(phase, level)))


class _Target(NamedTuple):
    phase: Phase
    level: int


class _JumpLister(MoveLister[Any, Jump]):
    """Reads the rules with numbers for the parameters, and takes their rates from the same rules
    with symbols."""

    def __init__(self, jumps: Jumps, at_high_levels: bool) -> None:
        self._jumps = jumps
        self._field = jumps.field
        self._at_high_levels = at_high_levels
        self._symbolic_rules = jumps.setting.rules

    def evaluate(self, expr: Expr, scope: Scope) -> int:
        return int(evaluate(expr, scope))

    def holds(self, test: Expr, scope: Scope) -> bool:
        return bool(evaluate(test, scope))

    def firing_rate(self, member: Member[Any]) -> sympy.Expr | None:
        only_marks_a_pause = member.rule.holds is not None
        if only_marks_a_pause or not evaluate(member.rule.rate, member.scope):
            return None
        rate = self._symbolic_rules[member.number].rate
        return self._jumps.formula(rate, member.scope, self._at_high_levels)

    def index_values(self, member: Member[Any], index: Range) -> IndexValues[Any, Jump]:
        if member.rule.holds is not None:
            return IndexValues(())
        low = self.evaluate(index.low, member.scope)
        if index.high is None:
            first_regular = self._first_regular_index(member, index.name, low)
            batches = self._batches(member.at(index.name, first_regular), index.name)
            return IndexValues(range(low, first_regular), batches)
        high = self.evaluate(index.high, member.scope)
        if high - low >= LONGEST_FAMILY:
            raise refusal(
                f'the family of rule "{member.rule.name}" is too long, or grows with the level'
            )
        return IndexValues(range(low, high + 1))

    def move(self, member: Member[Any], rate: sympy.Expr) -> Jump:
        target = self._target(member)
        resets = self._resets(member)
        change = target.level if resets else target.level - self._level(member.scope)
        require("symbolic_states", abs(change), "The length of a jump")
        return Jump(member.number, target.phase, rate, self._field.z_to(change), change, resets)

    def _level(self, scope: Scope) -> int:
        tail = self._jumps.tail
        return 0 if tail is None else int(scope[tail.name] - tail.first_value(0))

    def _target(self, member: Member[Any]) -> _Target:
        after = self.after_jump(member)
        level = self._level(after)
        if self._jumps.tail is not None:
            after[self._jumps.tail.name] -= level
        return _Target(tuple(after[name] for name in self._jumps.instance.names), level)

    def _resets(self, member: Member[Any]) -> bool:
        """From high levels, does the jump lead to a fixed level, rather than add a constant?"""
        tail = self._jumps.tail
        assignments = dict(member.rule.do)
        if not self._at_high_levels or tail is None or tail.name not in assignments:
            return False
        others = {name: value for name, value in member.scope.items() if name != tail.name}
        try:
            coefficients = expand(assignments[tail.name], tail.name, others).polynomial()
        except Unknown:
            coefficients = None
        if coefficients is None or list(coefficients[1:]) not in ([], [1]):
            raise refusal(f'the jumps of rule "{member.rule.name}" grow with the level')
        return len(coefficients) <= 1

    def _first_regular_index(self, member: Member[Any], index: str, low: int) -> int:
        """The index from which all members of an unbounded family have one form."""
        rule = member.rule
        columns = {name: np.array([float(value)]) for name, value in member.scope.items()}
        changes = Breakpoints(index, columns).add(rule.when, *(value for _, value in rule.do))
        first = int(changes.beyond(np.array([float(low)]))[0])
        if changes.period != 1 or changes.far() or first - low > LONGEST_IRREGULAR_PART:
            raise _not_additive(rule.name)

        def form(k: int) -> tuple[Phase, Phase, int, bool]:
            here = self._target(member.at(index, k))
            following = self._target(member.at(index, k + 1))
            guard = self.holds(rule.when, member.at(index, k).scope)
            return here.phase, following.phase, following.level - here.level, guard

        # A break point need not matter: a sum such as n + k - 1 changes its sign, but not its form.
        while first > low and form(first - 1) == form(first):
            first -= 1
        return first

    def _batches(self, first: Member[Any], index: str) -> list[Jump]:
        """One jump for the members from `first` on; or none, if they do not fire."""
        field = self._field
        rule = self._symbolic_rules[first.number]
        size = first.scope[index]
        factor, mass, _ = mass_of(rule, frozenset(self._jumps.instance.names))
        if not self.holds(first.rule.when, first.scope):
            return []
        rate = self._jumps.formula(factor, first.scope, self._at_high_levels)
        if not rate:
            return []
        jump = self.move(first, rate)
        following = self.move(first.at(index, size + 1), rate)
        growth = following.least_change - jump.least_change
        tail = self._jumps.tail
        masses_vary = self._at_high_levels and tail is not None and tail.name in mass.names
        if growth not in (0, 1) or following.phase != jump.phase or masses_vary:
            raise _not_additive(rule.name)
        if rule.name in self._jumps.open_batches:
            sizes = self._open_masses(rule.name, size - self.evaluate(rule.each[-1].low, {}))
        else:
            sizes = field(self._masses_from(mass, index, first.scope))
        probability = field.at_one(sizes)
        if not probability:
            return []
        step = jump.step * sizes / probability / field.z_to(size) if growth else jump.step
        return [replace(jump, rate=rate * field.formula(probability), step=step)]

    def _open_masses(self, rule: str, listed: int) -> Ratio:
        """The generating function of an arbitrary batch size. It cannot leave out any size."""
        if listed:
            raise _not_additive(rule)
        return self._field.apply(self._jumps.open_batches[rule], 0, self._field.z)

    def _masses_from(self, mass: Expr, index: str, scope: Scope) -> sympy.Expr:
        """The sum of mass(k) z^k, over k from the index's value in `scope` on."""
        translator = AtPoint(self._jumps.setting.point)
        z = self._field.variable
        first = scope[index]
        support = mass_moments(mass, index, translator, scope)
        if support is None:
            return self._sum_of_unnamed_masses(mass, index, scope)
        trials = translator.value(mass.args[1], scope)
        p = translator.value(mass.args[-1], scope)
        # Each is that of the size minus its least value.
        generating_function = {
            "geometric": p / (1 - (1 - p) * z),
            "poisson": sympy.exp(p * z) * sympy.exp(-p),
            "positive_poisson": (sympy.exp(p * z) - 1) / (sympy.exp(p) - 1) / z,
            "binomial": (1 - p + p * z) ** trials,
        }[mass.op]
        smaller = range(support.first, first)
        left_out = sum(translator.value(mass, {**scope, index: k}) * z**k for k in smaller)
        return generating_function * z**support.first - left_out

    def _sum_of_unnamed_masses(self, mass: Expr, index: str, scope: Scope) -> sympy.Expr:
        """As `_masses_from`, for masses that the user has written as a formula."""
        setting = self._jumps.setting
        z = self._field.variable
        first = scope[index]
        columns = {name: np.array([float(v)]) for name, v in scope.items() if name != index}
        regular = max(first, last_break_point(setting, mass, index, columns) + 1)
        require("symbolic_states", regular - first, f'The irregular part of "{mass}"')
        k = sympy.Dummy(integer=True)
        term = AtPoint(setting.point | {k: sympy.Integer(regular)}).value(mass, {**scope, index: k})
        total = summed(term * z**k, k, sympy.Integer(regular), sympy.oo)
        if not total.is_rational_function(z):
            raise refusal(f'the masses "{mass}" have no generating function here')
        for size in range(first, regular):
            total += AtPoint(setting.point).value(mass, {**scope, index: size}) * z**size
        return total


def _not_additive(rule: str) -> NoClosedForm:
    return refusal(f'the batches of rule "{rule}" do not simply add to the level')
