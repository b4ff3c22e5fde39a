"""Deciding tests at a level beyond all bounds, with parameters as symbols.

A test on the level is decided by its leading term. A test on parameters is decided from what is
known of them; failing that it is decided at the numeric point, and becomes an assumption.
"""

from __future__ import annotations

import sympy

from markovspec.language.expressions import Expr, tree
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.signs import Signs, feasible, linear
from markovspec.symbolic.algebra.translate import Deciding, State, to_sympy

STEPS = (sympy.floor, sympy.Mod, sympy.ceiling)


class GiveUp(Exception):
    """The method does not apply. The argument says why."""


class Periodic(Exception):
    """The rules repeat only after several values of the variable."""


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


class AsymptoticTests(Deciding):
    """`region` lists non-negative expressions that confine the variables in `cases`.

    Unless `wide`, a test of the state against a parameter needs that parameter's value.
    """

    def __init__(self, setting: Setting, level: sympy.Symbol, wide: bool) -> None:
        self.setting, self.level, self.wide = setting, level, wide
        self.signs = Signs()
        self.assumed: dict[sympy.Expr, bool] = {}  # what is taken as positive: could it be 0?
        self.cases: set[sympy.Symbol] = set()
        self.region: list[sympy.Expr] = []
        self.facts = [symbol - int(symbol in setting.integers) for symbol in setting.point]
        for part in setting.stated():
            if part.op in ("lt", "le", "gt", "ge"):
                gap = to_sympy(tree.minus(*part.args[:: 1 if part.op in ("gt", "ge") else -1]))
                self.assume(gap, weak=part.op in ("le", "ge"))
        for variable in setting.declared.variables:
            if variable.high is not None:
                self.facts.append(to_sympy(setting.bound(tree.minus(variable.high, variable.low))))

    def assume(self, gap: sympy.Expr, weak: bool) -> None:
        self.facts.append(gap - int(not weak and self.is_whole(gap)))
        if self.signs.sign(gap) is None:
            self.signs.learn(gap)
            self.assumed[gap] = weak

    def settle(self, factor: sympy.Expr) -> None:
        """Assume that an expression in the parameters keeps the sign that it has at the point."""
        if self.signs.sign(factor) is None:
            value = factor.xreplace(self.setting.point)
            if not value.is_comparable or value == 0:
                raise NeedsValues(factor)
            self.assume(factor if value > 0 else -factor, weak=True)

    def is_whole(self, expr: sympy.Expr) -> bool:
        terms = linear(expr)
        whole = self.setting.integers | self.cases | {sympy.S.One}
        return terms is not None and all(
            key in whole and c.denominator == 1 for key, c in terms.items()
        )

    def sign(self, expr: sympy.Expr) -> int | None:
        """The sign throughout the region, or None if it is not known."""
        if expr.is_Mul:
            signs = [self.sign(factor) for factor in expr.args]
            return None if None in signs else (-1) ** signs.count(-1)
        if expr.is_Pow and expr.exp.is_Integer:
            return (base := self.sign(expr.base)) and base ** (int(expr.exp) % 2)
        if expr.free_symbols and self.is_whole(expr):
            for sign in (1, -1):
                if self.known(sign * expr - 1):
                    return sign
        return None if expr.free_symbols & self.cases else self.signs.sign(expr)

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        gap, about_state = left - right, bool(expr.names - self.setting.free)
        if expr.op in ("eq", "ne"):
            return sympy.S((self.is_zero(gap, about_state)) == (expr.op == "eq"))
        holds = self.at_least_zero(gap if expr.op in ("ge", "lt") else -gap, about_state)
        return sympy.S(holds == (expr.op in ("ge", "le")))

    def is_zero(self, gap: sympy.Expr, about_state: bool = True) -> bool:
        known = [self.known(side) for side in (gap, -gap)]
        if False in known or all(known):
            return all(known)
        if self.leading(gap).xreplace(self.setting.point) == 0:
            raise NeedsValues(gap)
        return self.at_least_zero(gap, about_state) and self.at_least_zero(-gap, about_state)

    def extreme(self, test: Expr, state: State) -> Expr:
        # At a tie either will do, so a fact such as K >= c decides min(K, c).
        left, right = (self.value(arg, state) for arg in test.args)
        other_way = self.known(left - right if test.op == "le" else right - left)
        return test.args[1] if other_way else super().extreme(test, state)

    def order(self, expr: sympy.Expr) -> int:
        """The degree of a rational function of the level."""
        if not expr.has(self.level):
            return 0
        top, bottom = (sympy.degree(x, self.level) for x in sympy.fraction(sympy.together(expr)))
        return int(top - bottom) if top.is_finite else 0

    def leading(self, gap: sympy.Expr) -> sympy.Expr:
        """An expression with the sign that `gap` ends with."""
        if not gap.has(self.level):
            return gap
        if not gap.is_rational_function(self.level):
            limit = self.limit(gap)
            if not limit:
                raise GiveUp(f"the sign of {spell(gap)} at high levels is not clear")
            return sympy.sign(limit) if limit.is_infinite else limit
        top, bottom = (
            sympy.Poly(part, self.level).LC() for part in sympy.fraction(sympy.together(gap))
        )
        return top / bottom

    def known(self, gap: sympy.Expr) -> bool | None:
        """Is `gap` non-negative throughout the region? None if it does not follow either way."""
        gap = self.leading(gap)
        if gap.is_number:
            return bool(gap >= 0)
        if self.is_whole(gap):
            facts = self.facts + self.region
            if not feasible([*facts, -gap - 1]):
                return True
            return None if feasible([*facts, gap]) else False
        sign = None if gap.free_symbols & self.cases else self.signs.sign(gap)
        return None if sign is None else sign >= 0

    def at_least_zero(self, gap: sympy.Expr, about_state: bool) -> bool:
        if (known := self.known(gap)) is not None:
            return known
        gap = sympy.expand(self.leading(gap))
        if gap.free_symbols & self.cases:
            raise Split(gap) if self.is_whole(gap) else NeedsValues(gap, *self.region)
        value = gap.xreplace(self.setting.point)
        if (about_state and not self.wide) or (value == 0 and not self.is_whole(gap)):
            raise NeedsValues(gap)
        self.assume(gap if value >= 0 else -gap, weak=bool(value >= 0))
        return bool(value >= 0)

    def entry(self, expr: Expr, indices: list[sympy.Expr], state: State) -> sympy.Expr:
        if not all(index.is_Integer for index in indices):
            raise NeedsValues(*indices, *self.region)
        return super().entry(expr, indices, state)

    def limit(self, expr: sympy.Expr, variable: sympy.Symbol | None = None) -> sympy.Expr:
        """The limit as the level, or `variable`, grows."""
        variable = variable or self.level
        if any(step.has(variable) for step in expr.atoms(sympy.Mod)):
            raise Periodic
        if expr.free_symbols & self.cases - {variable}:
            raise NeedsValues(expr, *self.region)
        own, rates = expr, set()
        for power in expr.atoms(sympy.Pow):
            base = power.base
            if power.exp.has(variable) and base.free_symbols and not base.has(variable):
                self.settle(base)
                self.settle(base - 1)
                rates.add(rate := sympy.Dummy())
                sign = self.signs.sign(base - 1)
                own = own.xreplace({power: sympy.exp(sign * rate * power.exp)})
        positive = {s: sympy.Dummy(positive=True) for s in own.free_symbols | {variable}}
        try:
            found = sympy.limit(own.xreplace(positive), positive[variable], sympy.oo)
        except (NotImplementedError, ValueError, TypeError, sympy.PoleError):
            found = sympy.nan
        found = found.xreplace({new: old for old, new in positive.items()})
        unclear = found.has(sympy.Limit, sympy.AccumBounds, sympy.nan, sympy.zoo, *rates)
        if unclear or (found.free_symbols and found.has(sympy.oo, -sympy.oo)):
            if expr.free_symbols - {variable}:
                raise NeedsValues(expr)
            raise GiveUp(f"the limit of {spell(expr)} was not found")
        return found
