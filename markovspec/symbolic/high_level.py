"""The rules at a level beyond all bounds, with parameters as symbols.

A test on the level is decided by its leading term. A test on parameters is decided from what is
known of them; failing that it is decided at the numeric point, and becomes an assumption.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import sympy

from .._limits import require
from ..compiler.families import mass_of
from ..language import tree
from ..language.declaration import Rule
from ..language.tree import Expr
from .algebra import is_small
from .setting import Setting
from .signs import Signs, feasible, linear
from .sums import mass_moments, summed
from .translate import Deciding, State, Translator, to_sympy

Phase = tuple[sympy.Expr, ...]  # a state; in the level's place, its remainder in the period


class GiveUp(Exception):
    """The method does not apply. The argument says why."""


class NeedsValues(Exception):
    """The derivation can go on only if these symbols get their default values."""

    def __init__(self, *exprs: sympy.Expr) -> None:
        super().__init__()
        self.names = {symbol.name for expr in exprs for symbol in expr.free_symbols}


class Split(Exception):
    """Whether `fact` is non-negative depends on a variable that stands for many values."""

    def __init__(self, fact: sympy.Expr) -> None:
        super().__init__()
        self.fact = fact


@dataclass(frozen=True)
class Edge:
    """For a rule with a clock, `rate` is a weight. `target` is None for a jump to a fixed level."""

    source: Phase
    target: Phase | None
    rate: sympy.Expr
    jump: sympy.Expr  # the mean change of the level
    rule: Rule


class HighLevel(Deciding):
    """`region` lists non-negative expressions that confine the variables in `cases`."""

    def __init__(self, setting: Setting, period: int, wide: bool) -> None:
        self.setting, self.period, self.wide = setting, period, wide
        self.names, self.place = setting.declared.names, setting.space.open[0]
        name = self.names[self.place]
        self.level = sympy.Symbol(name) if period == 1 else sympy.Dummy("level", integer=True)
        self.signs, self.assumed = Signs(), list[Any]()
        self.atoms: dict[sympy.Expr, sympy.Expr] = {}  # a stand-in symbol -> its formula
        self.notes: dict[str, None] = {}
        self.cases: set[sympy.Symbol] = set()
        self.region: list[sympy.Expr] = []
        self._growing: set[sympy.Expr] = set()
        self.facts = [symbol - int(symbol in setting.integers) for symbol in setting.point]
        for condition in setting.declared.assume:
            for part in tree.parts(setting.bound(condition), "and"):
                if part.op in ("lt", "le", "gt", "ge"):
                    gap = to_sympy(
                        tree.minus(*(part.args if part.op in ("gt", "ge") else part.args[::-1]))
                    )
                    self._learn(gap - int(part.op in ("lt", "gt") and self._is_whole(gap)), gap)
        for variable in setting.declared.variables:
            if variable.high is not None:
                self.facts.append(to_sympy(setting.bound(tree.minus(variable.high, variable.low))))
        for node in (node for rule in setting.rules for node in rule.rate.walk()):
            if node.op in ("geometric", "binomial") and node.args[-1].names <= setting.free:
                for gap in (to_sympy(node.args[-1]), 1 - to_sympy(node.args[-1])):
                    self.signs.learn(gap)

    def _learn(self, fact: sympy.Expr, gap: sympy.Expr) -> None:
        self.facts.append(fact)
        self.signs.learn(gap)

    def _is_whole(self, expr: sympy.Expr) -> bool:
        terms = linear(expr)
        whole = self.setting.integers | self.cases | {sympy.S.One}
        return terms is not None and all(
            key in whole and c.denominator == 1 for key, c in terms.items()
        )

    def atom(self, formula: sympy.Expr, below_one: bool = False) -> sympy.Expr:
        """A positive symbol that stands for `formula`, unless that is a plain product."""
        if formula.is_Rational or not (
            below_one or formula.has(sympy.Add, sympy.Function, sympy.Sum)
        ):
            return formula
        if formula not in self.atoms.values():
            self.atoms[symbol := sympy.Dummy()] = formula
            if below_one:
                self.signs.learn(1 - symbol)
        return next(symbol for symbol, known in self.atoms.items() if known == formula)

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> Any:
        gap, about_state = left - right, bool(expr.names - self.setting.free)
        if expr.op in ("eq", "ne"):
            return sympy.S((self.is_zero(gap, about_state)) == (expr.op == "eq"))
        holds = self.at_least_zero(gap if expr.op in ("ge", "lt") else -gap, about_state)
        return sympy.S(holds == (expr.op in ("ge", "le")))

    def is_zero(self, gap: sympy.Expr, about_state: bool = True) -> bool:
        if any(self._known(side) is False for side in (gap, -gap)):
            return False
        return self.at_least_zero(gap, about_state) and self.at_least_zero(-gap, about_state)

    def extreme(self, test: Expr, state: State) -> Expr:
        # At a tie either will do, so a fact such as K >= c decides min(K, c).
        left, right = (self.value(arg, state) for arg in test.args)
        other_way = self._known(left - right if test.op == "le" else right - left)
        return test.args[1] if other_way else super().extreme(test, state)

    def _leading(self, gap: sympy.Expr) -> sympy.Expr:
        """An expression with the sign that `gap` ends with."""
        if not gap.has(self.level):
            return gap
        if not gap.is_rational_function(self.level):
            limit = self._limit(gap)
            if not limit:
                raise GiveUp(f"the sign of {gap} at high levels is not clear")
            return sympy.sign(limit) if limit.is_infinite else limit
        top, bottom = (
            sympy.Poly(part, self.level).LC() for part in sympy.fraction(sympy.together(gap))
        )
        return top / bottom

    def _known(self, gap: sympy.Expr) -> bool | None:
        gap = self._leading(gap)
        if gap.is_number:
            return bool(gap >= 0)
        if self._is_whole(gap):
            facts = self.facts + self.region
            return (
                True
                if not feasible([*facts, -gap - 1])
                else None
                if feasible([*facts, gap])
                else False
            )
        sign = None if gap.free_symbols & self.cases else self.signs.sign(gap)
        return None if sign is None else sign >= 0

    def at_least_zero(self, gap: sympy.Expr, about_state: bool) -> bool:
        if (known := self._known(gap)) is not None:
            return known
        gap = self._leading(gap)
        if gap.free_symbols & self.cases:
            raise Split(gap) if self._is_whole(gap) else NeedsValues(gap, *self.region)
        if about_state and not self.wide:
            raise NeedsValues(gap)
        holds = bool(gap.xreplace(self.setting.point) >= 0)
        self._learn(gap if holds else -gap - int(self._is_whole(gap)), gap if holds else -gap)
        self.assumed.append(inequality(gap, ">=" if holds else "<"))
        return holds

    def entry(self, expr: Expr, indices: list[sympy.Expr], state: State) -> sympy.Expr:
        if not all(index.is_Integer for index in indices):
            raise NeedsValues(*indices, *self.region)
        return super().entry(expr, indices, state)

    def _limit(self, expr: sympy.Expr) -> sympy.Expr:
        positive = {s: sympy.Dummy(positive=True) for s in expr.free_symbols}
        try:
            found = (
                sympy.limit(expr.xreplace(positive), positive[self.level], sympy.oo)
                if is_small(expr)
                else None
            )
        except (NotImplementedError, ValueError, TypeError, sympy.PoleError):
            found = None
        if found is None or found.has(sympy.Limit, sympy.AccumBounds, sympy.nan):
            if expr.free_symbols - {self.level}:
                raise NeedsValues(expr)
            raise GiveUp(f"the limit of {expr} at high levels was not found")
        return found.xreplace({new: old for old, new in positive.items()})

    def _settled(self, rate: sympy.Expr) -> sympy.Expr:
        """A rate that is not rational in the level, as its limit or as one that grows in step."""
        level = self.level
        if rate.is_rational_function(level):
            self._growing |= {level} if rate.has(level) else set()
        else:
            constant, curve = rate.as_independent(level, as_Add=False)
            limit = self._limit(curve)
            if limit.is_infinite and self._limit(curve.subs(level, level + 1) / curve) == 1:
                self.notes[
                    f"{curve} grows without bound; below, {level} in a rate stands for it."
                ] = None
                self._growing.add(curve)
                rate = constant * level
            elif limit.is_finite is not False and limit != 0:
                self.notes[f"{curve} is taken at its limit, {limit}."] = None
                rate = constant * limit
            else:
                raise GiveUp(f"the rate {rate} is not of the size of a power of the level")
        if len(self._growing) > 1:
            raise GiveUp("the rates grow with the level in ways that cannot be compared")
        return rate

    @property
    def is_rational(self) -> bool:
        return self._growing <= {self.level}

    def state(self, phase: Phase) -> dict[str, Any]:
        state = dict(zip(self.names, phase, strict=True))
        state[self.names[self.place]] += self.period * self.level
        return state

    def edges(self, phase: Phase, rules: list[Rule] | None = None) -> list[Edge]:
        found = []
        for rule in self.setting.rules if rules is None else rules:
            found += self._family(phase, rule, self.state(phase), 0)
            require("symbolic_states", len(found) / 4, "The rules of one phase")
        return found

    def _family(
        self, phase: Phase, rule: Rule, state: dict[str, Any], depth: int
    ) -> Iterator[Edge]:
        later = {index.name for index in rule.each[depth:]}
        if not self.condition(tree.split(rule.when, "and", later)[0], state):
            return
        if not later:
            if (rate := self.value(rule.rate, state)) != 0:
                yield self._edge(phase, rule, state, rate)
            return
        index = rule.each[depth]
        low, high = (
            self.value(index.low, state),
            self.value(index.high, state) if index.high else sympy.oo,
        )
        if high.has(self.level):
            high = sympy.oo  # the survey has found that its masses are summable
        for step in range(10**9):
            require("symbolic_states", step, f'The family of rule "{rule.name}"')
            if not (high - low).is_Integer:
                if len(later) > 1:
                    raise NeedsValues(high - low, *self.region)
                try:
                    yield from self._remainder(phase, rule, state, low + step, high)
                    return
                except Split as split:
                    if high is not sympy.oo or len(split.fact.free_symbols) > 1:
                        raise NeedsValues(split.fact, high, *self.region) from None
            elif step > high - low:
                return
            yield from self._family(phase, rule, state | {index.name: low + step}, depth + 1)

    def _edge(self, phase: Phase, rule: Rule, state: dict[str, Any], rate: sympy.Expr) -> Edge:
        after = state | {name: sympy.expand(self.value(value, state)) for name, value in rule.do}
        name, level = self.names[self.place], self.level
        jump = sympy.expand(after[name] - state[name])
        if rate.has(sympy.floor, sympy.Mod, sympy.ceiling) or jump.has(
            sympy.floor, sympy.Mod, sympy.ceiling
        ):
            if (rate + jump).has(level):
                raise GiveUp("period")
        if not after[name].has(level):
            return Edge(phase, None, self._settled(rate), sympy.S.Zero, rule)
        after[name] = sympy.Mod(after[name], self.period) if self.period > 1 else sympy.S.Zero
        target = tuple(after[name] for name in self.names)
        if any(value.has(level) for value in target):
            raise GiveUp("period")
        if jump.has(level):
            raise GiveUp(f'the jumps of rule "{rule.name}" grow with the level')
        return Edge(
            phase,
            target,
            self._settled(rate),
            (jump + phase[self.place] - target[self.place]) / self.period,
            rule,
        )

    def _remainder(
        self, phase: Phase, rule: Rule, state: dict[str, Any], low: Any, high: Any
    ) -> list[Edge]:
        """One edge for the indices from `low` to `high`, if they all lead to one phase."""
        name, k, region = rule.each[-1].name, sympy.Dummy("k", integer=True), self.region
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
        if any(value.has(k) for value in edge.target or ()):
            raise (
                NeedsValues(high, *region)
                if high.free_symbols
                else GiveUp("the phase after a batch depends on its size")
            )
        factor, mass, _ = mass_of(rule, frozenset(self.names))
        named, slope = mass_moments(mass, name, self, state), edge.jump.diff(k)
        if named and high is sympy.oo and low.is_Integer and not slope.has(k):
            masses = {
                i: Translator().value(mass, state | {name: i}) for i in range(named[0], int(low))
            }
            share = 1 - sum(masses.values())
            size = self.atom(named[1]) - sum(i * value for i, value in masses.items())
            rate, jump = (
                self.value(factor, state) * share,
                edge.jump.subs(k, 0) + slope * size / share,
            )
        else:
            rate = summed(term, k, low, high)
            jump = (
                summed(term * edge.jump, k, low, high) / rate
                if edge.jump.has(k) and rate
                else edge.jump
            )
            if jump.has(sympy.oo, sympy.zoo, sympy.nan):
                raise GiveUp(f'the jumps of rule "{rule.name}" have an infinite mean')
        return [Edge(phase, edge.target, self._settled(rate), jump, rule)] if rate else []

    def note_rates(self, edges: list[Edge]) -> None:
        """Declared rates are not negative, which bounds the parameters in them."""
        for rate in {edge.rate for edge in edges}:
            constant = sympy.factor_terms(rate).as_independent(
                self.level, *self.cases, as_Add=False
            )
            unknown = [f for f in sympy.Mul.make_args(constant[0]) if self.signs.sign(f) is None]
            plain = self.signs.sign(constant[1]) == 1
            if len(unknown) == 1 and plain and self.signs.sign(constant[0] / unknown[0]) == 1:
                self.signs.learn(unknown[0])


def inequality(gap: sympy.Expr, sign: str) -> Any:
    """`gap sign 0`, with the negative terms moved to the right."""
    terms = sympy.Add.make_args(sympy.expand(gap))
    left = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    return sympy.Rel(left, sympy.expand(left - gap), sign)
