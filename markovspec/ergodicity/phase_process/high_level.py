"""The transitions out of a phase at all high levels, with the parameters as symbols.

The level is the model's one unbounded variable n. If the rules repeat only after `period` values of
n, it is n // period instead. The phase is the rest of the state. Each transition becomes an `Edge`
between phases, with a rate that is a rational function of the level, and the change of the level.

A family of rules, such as a batch arrival over k = 1, 2, ..., gives one edge for each of its first
members. From some index on all members lead to one phase. They become a single edge, with

    rate = sum of rate(k),    jump = sum of rate(k) * jump(k) / rate,

since the drift of a function that is linear in the level depends on nothing else.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy

from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.states.moves import IndexValues, Member, MoveLister
from markovspec.core.model import CoreRule
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range
from markovspec.support.limits import require
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.assumptions import Assumptions, NeedsValues
from markovspec.symbolic.algebra.printing import spell, unused
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.sums import Moments, mass_moments, summed

from .failures import GiveUp, Periodic, Split
from .rates import RationalRates

Phase = tuple[sympy.Expr, ...]  # a state, with n % period in the place of n

EDGES_PER_STATE = 4  # the edges of a phase, for each state that symbolic work may list
_STEP_FUNCTIONS = (sympy.floor, sympy.Mod, sympy.ceiling)


@dataclass(frozen=True)
class Edge:
    """A transition at high levels. For a rule with a clock, `rate` is the weight of an outcome.

    `target` is None if the level falls by a share of itself, as in n = n // 2, or to a fixed value.
    In that last case `jump` is minus the level.
    """

    source: Phase
    target: Phase | None
    rate: sympy.Expr
    jump: sympy.Expr  # the change of the level; for a batch, its mean
    rule: CoreRule
    is_batch: bool = False

    def step(self, place: int) -> sympy.Expr:
        """The change of the phase variable in this place."""
        assert self.target is not None
        return self.target[place] - self.source[place]


class HighLevel(RationalRates, MoveLister[sympy.Expr, Edge]):
    """Lists the edges of phases. It also holds the symbols that a proof uses."""

    def __init__(
        self, setting: Setting, assumed: Assumptions, period: int, assumes_thresholds: bool
    ) -> None:
        self.period = period
        self.names = setting.model.names
        self.place = setting.space.open[0]  # of n among the variables
        taken = {*self.names, *setting.model.parameters}
        level = sympy.Symbol(self.names[self.place])
        if period > 1:
            level = sympy.Dummy(unused("l level", taken), integer=True)
        super().__init__(setting, assumed, level, assumes_thresholds)
        # The usual names in a Lyapunov function n + h + epsilon * g, unless the user has them.
        self.h = sympy.Dummy(unused("h g f u", taken))
        self.epsilon = sympy.Dummy(unused("ε η", taken))
        self.loads: set[sympy.Expr] = set()  # the symbols in the rates of upward jumps
        self.rises_at_growing_rate = False
        self.summed_rules: set[CoreRule] = set()  # the families whose mean jumps are known finite
        self._source: Phase = ()

    def edges(self, phase: Phase, rules: list[CoreRule] | None = None) -> list[Edge]:
        """The edges out of a phase, by these rules or by all."""
        state = self._state(phase)
        self._source = phase
        edges = []
        for edge in self.moves(self.setting.rules if rules is None else rules, state):
            edges.append(edge)
            require("symbolic_states", len(edges) / EDGES_PER_STATE, "The rules of one phase")
        for edge in edges:
            if edge.jump != 0 and not edge.jump.could_extract_minus_sign():
                self.loads |= edge.rate.free_symbols - {self.level}
                self.rises_at_growing_rate |= self.keeps_exact_rates or self.order(edge.rate) > 0
        return edges

    def is_instant(self, phase: Phase) -> bool:
        """Does no time pass in a phase? The compiler adds such states, to start or drop clocks."""
        instant = self.setting.model.instant
        return instant is not None and self.holds(self.setting.bound(instant), self._state(phase))

    def _state(self, phase: Phase) -> dict[str, sympy.Expr]:
        state = dict(zip(self.names, phase, strict=True))
        state[self.names[self.place]] += self.period * self.level
        return state

    # Single members

    def evaluate(self, expr: Expr, scope: Mapping[str, sympy.Expr]) -> sympy.Expr:
        return budget.expand(self.value(expr, scope))

    def holds(self, test: Expr, scope: Mapping[str, sympy.Expr]) -> bool:
        return bool(self.condition(test, scope))

    def firing_rate(self, member: Member[sympy.Expr]) -> sympy.Expr | None:
        rate = self.value(member.rule.rate, member.scope)
        return None if budget.expand(rate) == 0 else rate

    def move(self, member: Member[sympy.Expr], rate: sympy.Expr) -> Edge:
        name, level = self.names[self.place], self.level
        after = self.after_jump(member)
        if not after[name].has(level):
            return Edge(self._source, None, self.rational_rate(rate), -level, member.rule)
        change = budget.expand(after[name] - member.scope[name])
        unrounded = change.replace(sympy.floor, sympy.Id).replace(sympy.ceiling, sympy.Id)
        share = budget.expand(unrounded).diff(level) / self.period
        if share.is_Rational and -1 < share < 0:
            return Edge(self._source, None, self.rational_rate(rate), share * level, member.rule)
        if any(step.has(level) for step in change.atoms(*_STEP_FUNCTIONS)):
            raise Periodic
        after[name] = sympy.Mod(after[name], self.period) if self.period > 1 else sympy.S.Zero
        target = tuple(after[name] for name in self.names)
        if any(value.has(level) for value in target):
            raise Periodic
        if change.has(level):
            raise GiveUp(f'the jumps of rule "{member.rule.name}" grow with the level')
        jump = (change + self._source[self.place] - target[self.place]) / self.period
        return Edge(self._source, target, self.rational_rate(rate), jump, member.rule)

    # Families

    def index_values(
        self, member: Member[sympy.Expr], index: Range
    ) -> IndexValues[sympy.Expr, Edge]:
        """All values, if their number is known. Otherwise the fewest after which the rest are
        alike."""
        rule = member.rule
        low = self.value(index.low, member.scope)
        high = self._last_index(member, index)
        what = f'The family of rule "{rule.name}"'
        if (high - low).is_Integer:
            require("symbolic_states", int(high - low), what)
            return IndexValues([low + step for step in range(int(high - low) + 1)])
        if index is not rule.each[-1]:
            raise NeedsValues(high - low, *self.region)
        listed: list[sympy.Expr] = []
        while True:
            require("symbolic_states", len(listed), what)
            first = low + len(listed)
            if high is not sympy.oo and not self.at_least_zero(high - first, is_threshold=False):
                return IndexValues(listed)
            try:
                return IndexValues(listed, self._batch(member, first, high))
            except Split as split:
                if len(split.gap.free_symbols) > 1:  # the index is compared with another symbol
                    raise NeedsValues(split.gap, high, *self.region) from None
                if split.gap.free_symbols <= self.counted:  # it is not about the index
                    raise
            listed.append(first)

    def _last_index(self, member: Member[sympy.Expr], index: Range) -> sympy.Expr:
        """The last value of an index at which a member can fire; it may be infinite."""
        high = self.value(index.high, member.scope) if index.high else sympy.oo
        # The compiler allows a range such as 1..n here only if its masses are fixed and summable.
        if high is not sympy.oo and not high.has(self.level):
            return high
        if index is not member.rule.each[-1]:
            return sympy.oo
        mass = mass_of(member.rule, frozenset(self.names))[1]
        law = mass_moments(mass, index.name, self, member.scope)
        return law.last if law else sympy.oo

    def _batch(self, member: Member[sympy.Expr], low: sympy.Expr, high: sympy.Expr) -> list[Edge]:
        """One edge for the members from `low` to `high`, or none if they do not fire.

        Raises `Split` if they are not all alike.
        """
        rule = member.rule
        index = rule.each[-1].name
        k = sympy.Dummy(index, integer=True)
        typical = member.at(index, k)
        bounds = [k - low] if high is sympy.oo else [k - low, high - k]
        self.counted.add(k)
        try:
            with self.within([*self.region, *bounds]):
                if not self.holds(rule.when, typical.scope):
                    return []
                term = self.value(rule.rate, typical.scope)
                edge = self.move(typical, sympy.S.One)
        finally:
            self.counted.remove(k)
        if term == 0:
            return []
        if any(value.has(k) for value in edge.target or ()):
            if high.free_symbols:
                raise NeedsValues(high, *self.region)
            raise GiveUp("the phase after a batch depends on its size")
        law = mass_moments(tree.split(rule.rate, "mul", {index})[1], index, self, member.scope)
        if law and high == law.last and low.is_Integer and not edge.jump.diff(k).has(k):
            edge = self._by_moments(member, edge, k, int(low), law)
        else:
            edge = self._by_sums(replace(edge, rate=term), k, low, high)
        self.summed_rules.add(rule)
        return [replace(edge, is_batch=True)] if edge.rate else []

    def _by_moments(
        self, member: Member[sympy.Expr], typical: Edge, k: sympy.Symbol, low: int, law: Moments
    ) -> Edge:
        """The edge for the members from `low` on, if their index has a named law and the jump of a
        `typical` one is linear in its index k."""
        index = member.rule.each[-1].name
        factor, mass = tree.split(member.rule.rate, "mul", {index})
        earlier = {i: self.value(mass, {**member.scope, index: i}) for i in range(law.first, low)}
        share = sympy.S.One - sum(earlier.values())
        partial_mean = self.abbreviate(law.mean) - sum(i * chance for i, chance in earlier.items())
        rate = self.rational_rate(self.value(factor, member.scope)) * share
        jump = typical.jump.subs(k, 0) + typical.jump.diff(k) * partial_mean / share
        return replace(typical, rate=rate, jump=jump)

    def _by_sums(self, typical: Edge, k: sympy.Symbol, low: sympy.Expr, high: sympy.Expr) -> Edge:
        """The edge for the members from `low` to `high`, from that of a `typical` index k."""
        infinite_mean = GiveUp(f'the jumps of rule "{typical.rule.name}" have an infinite mean')
        flow = typical.rate * typical.jump
        if high is sympy.oo:
            for series in (flow, typical.rate):
                varying = series.as_independent(k, as_Add=False)[1]
                if series and not self.is_summable(varying, k):
                    raise infinite_mean
        rate = self._sum(typical.rate, k, low, high)
        jump = typical.jump
        if jump.has(k) and rate:
            jump = self._sum(flow, k, low, high) / rate
        if jump.has(sympy.oo, sympy.zoo, sympy.nan):
            raise infinite_mean
        has_special_functions = rate.is_rational_function() and not jump.is_rational_function()
        if has_special_functions and self.sign(budget.factor(jump)) == 1:
            jump = self.abbreviate(jump)
        return replace(typical, rate=self.rational_rate(rate), jump=jump)

    def _sum(
        self, term: sympy.Expr, k: sympy.Symbol, low: sympy.Expr, high: sympy.Expr
    ) -> sympy.Expr:
        """The sum of `term` over k. A part without a formula is abbreviated, if its sign is
        known."""
        total = summed(term, k, low, high)
        for series in total.atoms(sympy.Sum):
            sign = self.signs.sign(series.function)
            if not sign or not low.is_nonnegative or series.has(self.level, *self.counted):
                raise GiveUp(f"the sum {spell(series)} has no formula")
            total = total.xreplace({series: sign * self.abbreviate(sign * series)})
        return total
