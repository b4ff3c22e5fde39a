"""The transitions out of a phase at a level beyond all bounds, with parameters as symbols."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from markovspec.compiler.batches.families import mass_of
from markovspec.language.declaration import Rule
from markovspec.language.expressions import tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.printing import spell, unused
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.sums import mass_moments, summed, term_ratio
from markovspec.symbolic.algebra.translate import to_sympy
from markovspec_backends import Array

from .asymptotic_tests import STEPS, AsymptoticTests, GiveUp, NeedsValues, Periodic, Split

Phase = tuple[sympy.Expr, ...]  # a state; in the level's place, its remainder in the period


@dataclass(frozen=True)
class Edge:
    """For a rule with a clock, `rate` is a weight.

    `target` is None if the level falls by a share of itself; `jump` is -n if it falls all the way.
    """

    source: Phase
    target: Phase | None
    rate: sympy.Expr
    jump: sympy.Expr  # the mean change of the level
    rule: Rule

    def step(self, place: int) -> sympy.Expr:
        assert self.target is not None
        return self.target[place] - self.source[place]


class HighLevel(AsymptoticTests):
    def __init__(self, setting: Setting, period: int, wide: bool) -> None:
        self.period, self.names, self.place = period, setting.declared.names, setting.space.open[0]
        taken = {*self.names, *setting.declared.parameters}
        level = sympy.Symbol(self.names[self.place])
        if period > 1:
            level = sympy.Dummy(unused("l level", taken), integer=True)
        super().__init__(setting, level, wide)
        self.h = sympy.Dummy(unused("h g f u", taken))
        self.epsilon = sympy.Dummy(unused("ε η", taken))
        self.atoms: dict[sympy.Expr, sympy.Expr] = {}  # a stand-in symbol -> its formula
        self.notes: dict[str, None] = {}
        self.loads: set[sympy.Expr] = set()  # the symbols in the rates of upward jumps
        self.faded = False  # has a rate been left out because it tends to zero?
        self._growing: set[sympy.Expr] = set()
        for node in (node for rule in setting.rules for node in rule.rate.walk()):
            names = node.args[-1].names if node.op in ("geometric", "binomial") else None
            if names and names <= setting.free:
                self.settle(chance := to_sympy(node.args[-1]))
                self.settle(1 - chance)

    def seeds(self) -> Array:
        """The phases of high levels at the numeric point."""
        tail = self.setting.space.tail
        assert tail is not None
        phases = tail.phases.copy()
        phases[:, self.place] %= self.period
        return np.unique(phases, axis=0)

    def field(self, parts: Iterable[sympy.Expr], effort: float) -> Field:
        return Field([self.level, *parts], effort, self.setting.point)

    def atom(self, formula: sympy.Expr, below_one: bool = False) -> sympy.Expr:
        """A positive symbol that stands for `formula`, unless that is a plain product."""
        formula = sympy.factor_terms(formula)
        if formula.is_Rational or not (
            below_one or formula.has(sympy.Add, sympy.Function, sympy.Sum)
        ):
            return formula
        if formula not in self.atoms.values():
            self.atoms[symbol := sympy.Dummy()] = formula
            if below_one:
                self.signs.learn(1 - symbol)
        return next(symbol for symbol, known in self.atoms.items() if known == formula)

    def _factors(self, rate: sympy.Expr) -> list[sympy.Expr]:
        lead = self.leading(rate)
        lead = sympy.factor(lead) if lead.is_rational_function() else sympy.factor_terms(lead)
        return [factor.as_base_exp()[0] for factor in sympy.Mul.make_args(lead)]

    def vanishes(self, rate: sympy.Expr) -> bool:
        """Is the leading term of a rate, such as (c - j) * n, zero throughout the region?"""
        factors = [f for f in self._factors(rate) if f.free_symbols & self.cases]
        return any(self.is_whole(factor) and self.is_zero(factor) for factor in factors)

    def _settled(self, rate: sympy.Expr) -> sympy.Expr:
        """A rate as a rational function of the level, whose leading term is assumed not to be 0."""
        level = self.level
        if rate.is_rational_function(level):
            self._growing |= {level} if rate.has(level) else set()
        else:
            constant, curve = rate.as_independent(level, as_Add=False)
            limit, text = self.limit(curve), spell(curve)
            if limit.is_infinite and self.limit(curve.subs(level, level + 1) / curve) == 1:
                note = f"{text} grows without bound; below, {level.name} in a rate stands for it."
                self._growing.add(curve)
                rate = constant * level
            elif limit.is_infinite:
                raise GiveUp(f"the rate {spell(rate)} grows faster than any power of the level")
            else:
                note, rate = f"{text} is taken at its limit, {spell(limit)}.", constant * limit
                self.faded |= limit == 0
            self.notes[note] = None
        if len(self._growing) > 1:
            raise GiveUp("the rates grow with the level in ways that cannot be compared")
        for factor in self._factors(rate):
            if factor.free_symbols and factor.free_symbols <= self.setting.point.keys():
                self.settle(factor)
        return rate

    @property
    def is_rational(self) -> bool:
        return self._growing <= {self.level} and not self.notes

    def state(self, phase: Phase) -> dict[str, Any]:
        state = dict(zip(self.names, phase, strict=True))
        state[self.names[self.place]] += self.period * self.level
        return state

    def edges(self, phase: Phase, rules: list[Rule] | None = None) -> list[Edge]:
        found: list[Edge] = []
        for rule in self.setting.rules if rules is None else rules:
            found += self._family(phase, rule, self.state(phase), 0)
            require("symbolic_states", len(found) / 4, "The rules of one phase")
        for edge in found:
            if edge.jump != 0 and not edge.jump.could_extract_minus_sign():
                self.loads |= edge.rate.free_symbols - {self.level}
        return found

    def _family(
        self, phase: Phase, rule: Rule, state: dict[str, Any], depth: int
    ) -> Iterator[Edge]:
        later = {index.name for index in rule.each[depth:]}
        if not self.condition(tree.split(rule.when, "and", later)[0], state):
            return
        if not later:
            if sympy.expand(rate := self.value(rule.rate, state)) != 0:
                yield self._edge(phase, rule, state, rate)
            return
        index = rule.each[depth]
        low = self.value(index.low, state)
        high = self.value(index.high, state) if index.high else sympy.oo
        if high.has(self.level):
            high = sympy.oo  # the survey has found that its masses are summable
        if high is sympy.oo and len(later) == 1:
            named = mass_moments(mass_of(rule, frozenset(self.names))[1], index.name, self, state)
            high = named.last if named else high
        for step in range(10**9):
            require("symbolic_states", step, f'The family of rule "{rule.name}"')
            if not (high - low).is_Integer:
                if len(later) > 1:
                    raise NeedsValues(high - low, *self.region)
                if high is not sympy.oo and not self.at_least_zero(high - low - step, False):
                    return
                try:
                    yield from self._remainder(phase, rule, state, low + step, high)
                    return
                except Split as split:
                    if len(split.fact.free_symbols) > 1:
                        raise NeedsValues(split.fact, high, *self.region) from None
                    if split.fact.free_symbols <= self.cases:
                        raise
            elif step > high - low:
                return
            yield from self._family(phase, rule, state | {index.name: low + step}, depth + 1)

    def _edge(self, phase: Phase, rule: Rule, state: dict[str, Any], rate: sympy.Expr) -> Edge:
        after = state | {name: sympy.expand(self.value(value, state)) for name, value in rule.do}
        name, level = self.names[self.place], self.level
        jump = sympy.expand(after[name] - state[name])
        if not after[name].has(level):
            return Edge(phase, None, self._settled(rate), -level, rule)
        smooth = sympy.expand(jump.replace(sympy.floor, sympy.Id).replace(sympy.ceiling, sympy.Id))
        if (share := smooth.diff(level) / self.period).is_Rational and -1 < share < 0:
            return Edge(phase, None, self._settled(rate), share * level, rule)
        if any(step.has(level) for step in jump.atoms(*STEPS) | rate.atoms(*STEPS)):
            raise Periodic
        after[name] = sympy.Mod(after[name], self.period) if self.period > 1 else sympy.S.Zero
        target = tuple(after[name] for name in self.names)
        if any(value.has(level) for value in target):
            raise Periodic
        if jump.has(level):
            raise GiveUp(f'the jumps of rule "{rule.name}" grow with the level')
        jump = (jump + phase[self.place] - target[self.place]) / self.period
        return Edge(phase, target, self._settled(rate), jump, rule)

    def _remainder(
        self, phase: Phase, rule: Rule, state: dict[str, Any], low: sympy.Expr, high: sympy.Expr
    ) -> list[Edge]:
        """One edge for the indices from `low` to `high`, if they all lead to one phase."""
        name, region = rule.each[-1].name, self.region
        k = sympy.Dummy(name, integer=True)
        self.cases.add(k)
        self.region = [*region, k - low] + [high - k] * (high is not sympy.oo)
        try:
            inside = state | {name: k}
            if not self.condition(rule.when, inside):
                return []
            term = self.value(rule.rate, inside)
            edge = self._edge(phase, rule, inside, sympy.S.One)
        finally:
            self.cases.remove(k)
            self.region = region
        if term == 0:
            return []
        if any(value.has(k) for value in edge.target or ()):
            if high.free_symbols:
                raise NeedsValues(high, *region)
            raise GiveUp("the phase after a batch depends on its size")
        factor, mass = tree.split(rule.rate, "mul", {name})
        named, slope = mass_moments(mass, name, self, state), edge.jump.diff(k)
        if named and high == named.last and low.is_Integer and not slope.has(k):
            masses = {i: self.value(mass, state | {name: i}) for i in range(named.first, int(low))}
            share = sympy.S.One - sum(masses.values())
            size = self.atom(named.mean) - sum(i * value for i, value in masses.items())
            rate = self._settled(self.value(factor, state)) * share
            jump = edge.jump.subs(k, 0) + slope * size / share
        else:
            for series in (term, term * edge.jump) if high is sympy.oo else ():
                self._converges(series.as_independent(k, as_Add=False)[1], k, rule)
            rate, jump = self._sum(term, k, low, high), edge.jump
            if jump.has(k) and rate:
                jump = self._sum(term * edge.jump, k, low, high) / rate
            if jump.has(sympy.oo, sympy.zoo, sympy.nan):
                raise GiveUp(f'the jumps of rule "{rule.name}" have an infinite mean')
            special = rate.is_rational_function() and not jump.is_rational_function()
            if special and self.sign(sympy.factor(jump)) == 1:
                jump = self.atom(jump)
            rate = self._settled(rate)
        return [Edge(phase, edge.target, rate, jump, rule)] if rate else []

    def _sum(
        self, term: sympy.Expr, k: sympy.Symbol, low: sympy.Expr, high: sympy.Expr
    ) -> sympy.Expr:
        total = summed(term, k, low, high)
        for series in total.atoms(sympy.Sum):
            sign = self.signs.sign(series.function)
            if not sign or not low.is_nonnegative or series.has(self.level, *self.cases):
                raise GiveUp(f"the sum {spell(series)} has no formula")
            total = total.xreplace({series: sign * self.atom(sign * series)})
        return total

    def _converges(self, term: sympy.Expr, k: sympy.Symbol, rule: Rule) -> None:
        """Assume what makes the series converge, by the ratio test or by that of Raabe."""
        if term.free_symbols <= {k}:
            return
        if term.has(*STEPS):
            raise NeedsValues(term)
        ratio = term_ratio(term, k)
        margin = 1 - self.limit(ratio, k)
        if margin == 0:
            margin = self.limit(-k * sympy.log(term).diff(k), k) - 1
        if margin.free_symbols:
            self.settle(margin)
        if self.signs.sign(margin) != 1:
            raise GiveUp(f'the jumps of rule "{rule.name}" have an infinite mean')
