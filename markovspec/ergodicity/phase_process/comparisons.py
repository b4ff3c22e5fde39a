"""Deciding the tests in the rules for all large levels n, with the parameters as symbols.

Each comparison is about the sign of a *gap*, the difference of its two sides. A gap can depend on
three kinds of symbol, and each is dealt with in its own way.

- The level. The sign is that of the leading term of the gap's expansion in n (`large_levels`).
- A *counted variable*, such as the number j of busy servers in 0..c, which stands for all values in
  the current *region*, such as 0 <= j <= c - 1. If the sign differs within it, `Split` is raised.
- A parameter. The sign follows from what is known. Failing that it is taken at the default values,
  and recorded as an assumption.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping

import sympy
from gmpy2 import mpq

from markovspec import large_levels
from markovspec.language.expressions import Expr, to_expr, tree
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.assumptions import Assumptions, NeedsValues
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.signs import product_of_signs, sign_of_power
from markovspec.symbolic.algebra.translate import Deciding, State, rational

from .failures import GiveUp, Periodic, Split


class Comparisons(Deciding):
    """Translates expressions to sympy, with every test decided at large `level`.

    A test of the state against a parameter, such as 2 < G in the phase j = 2, is assumed only with
    `assumes_thresholds`. Otherwise it asks for that parameter's value, since a proof that lists all
    phases would assume it in each of them.
    """

    def __init__(
        self, setting: Setting, assumed: Assumptions, level: sympy.Symbol, assumes_thresholds: bool
    ) -> None:
        self.setting = setting
        self.assumed = assumed
        self.signs = assumed.signs
        self.level = level
        self.assumes_thresholds = assumes_thresholds
        self.counted: set[sympy.Symbol] = set()
        self.region: list[sympy.Expr] = []  # expressions in the counted variables, all >= 0
        self._coefficients = _Coefficients(self)
        self._eventual_signs: dict[sympy.Expr, int] = {}

    @contextlib.contextmanager
    def within(self, region: Iterable[sympy.Expr]) -> Iterator[None]:
        """A context in which the counted variables lie in this region."""
        outer = self.region
        self.region = list(region)
        try:
            yield
        finally:
            self.region = outer

    def is_whole(self, expr: sympy.Expr) -> bool:
        """Is this linear, with whole coefficients, in the counts and the counted variables?"""
        return self.assumed.is_whole(expr, self.counted)

    # What follows without a further assumption

    def sign(self, expr: sympy.Expr) -> int | None:
        """The sign throughout the region of a formula without the level; None if not known."""
        if expr.is_Mul:
            return product_of_signs([self.sign(factor) for factor in expr.args])
        if expr.is_Pow and expr.exp.is_Integer:
            return sign_of_power(self.sign(expr.base), expr.exp)
        if expr.free_symbols and self.is_whole(expr):
            for sign in (1, -1):
                if self.known(sign * expr - 1):
                    return sign
        return None if expr.free_symbols & self.counted else self.signs.sign(expr)

    def known(self, gap: sympy.Expr) -> bool | None:
        """True if `gap` >= 0 throughout the region, False if it is negative throughout; or None."""
        if gap.has(self.level):
            return self.eventual_sign(gap) >= 0
        if gap.is_number:
            return bool(gap >= 0)
        if self.is_whole(gap):
            if not self.assumed.allows(*self.region, -gap - 1):
                return True
            return None if self.assumed.allows(*self.region, gap) else False
        sign = None if gap.free_symbols & self.counted else self.signs.sign(gap)
        return None if sign is None else sign >= 0

    # Decisions, which may split the region or add an assumption

    def at_least_zero(self, gap: sympy.Expr, is_threshold: bool = True) -> bool:
        """Is `gap` >= 0? `is_threshold` says that it compares the state with a parameter."""
        known = self.known(gap)
        if known is not None:
            return known
        gap = budget.expand(gap)
        if gap.free_symbols & self.counted:
            raise Split(gap) if self.is_whole(gap) else NeedsValues(gap, *self.region)
        value = self.assumed.value_at_point(gap)
        if is_threshold and not self.assumes_thresholds:
            raise NeedsValues(gap)
        if value == 0 and not self.is_whole(gap):
            raise NeedsValues(gap)
        if value == 0:  # to take the gap as positive would exclude the point itself
            self.assumed.assume(gap + 1)
        else:
            self.assumed.assume(gap if value > 0 else -gap, weak=bool(value > 0))
        return bool(value >= 0)

    def is_zero(self, gap: sympy.Expr, is_threshold: bool = True) -> bool:
        """Is `gap` = 0? An equality of parameters is never assumed: they get their values."""
        sides = [self.known(gap), self.known(-gap)]
        if False in sides or all(sides):
            return all(sides)
        if gap.xreplace(self.setting.point) == 0:
            raise NeedsValues(gap)
        return self.at_least_zero(gap, is_threshold) and self.at_least_zero(-gap, is_threshold)

    def decided_sign(self, expr: sympy.Expr) -> int:
        """The sign, -1, 0 or 1, of a formula without the level, such as a leading coefficient."""
        sign = self.sign(expr)
        if sign is not None:
            return sign
        expr = budget.factor(expr) if expr.is_rational_function() else sympy.factor_terms(expr)
        if expr.is_Mul:
            return product_of_signs(list(map(self.decided_sign, expr.args))) or 0
        if expr.is_Pow and expr.exp.is_Integer:
            return sign_of_power(self.decided_sign(expr.base), expr.exp) or 0
        if isinstance(expr, sympy.log):
            return self.decided_sign(expr.args[0] - 1)
        if not expr.free_symbols & self.counted:
            return self.assumed.nonzero_sign(expr)
        if not self.at_least_zero(expr):
            return -1
        return 0 if self.at_least_zero(-expr) else 1

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        gap = left - right
        is_threshold = bool(expr.names - self.setting.free)
        if expr.op in ("eq", "ne"):
            return sympy.S(self.is_zero(gap, is_threshold) == (expr.op == "eq"))
        # A strict comparison is the negation of a weak one.
        weak_form_holds = self.at_least_zero(gap if expr.op in ("ge", "lt") else -gap, is_threshold)
        return sympy.S(weak_form_holds == (expr.op in ("ge", "le")))

    def extreme(self, test: Expr, state: State) -> Expr:
        # At a tie either side will do, so a weak fact such as K >= c decides min(K, c).
        left, right = (self.value(arg, state) for arg in test.args)
        right_will_do = self.known(left - right if test.op == "le" else right - left)
        return test.args[1] if right_will_do else super().extreme(test, state)

    def entry(self, expr: Expr, indices: list[sympy.Expr], state: State) -> sympy.Expr:
        if any(index.has(self.level) for index in indices):
            raise Periodic
        if not all(index.is_Integer for index in indices):
            raise NeedsValues(*indices, *self.region)
        return super().entry(expr, indices, state)

    # Large levels

    def eventual_sign(self, gap: sympy.Expr) -> int:
        """The sign that `gap` has at all large levels."""
        if gap in self._eventual_signs:
            return self._eventual_signs[gap]
        with self._expanding(gap):
            signs = {expansion.sign() for expansion in self._expansions(gap, self.level)}
        if len(signs) > 1:
            raise Periodic
        sign = signs.pop()
        if not gap.free_symbols & self.counted:
            self._eventual_signs[gap] = sign
        return sign

    def leading_term(self, formula: sympy.Expr, variable: sympy.Symbol) -> large_levels.Term | None:
        """The leading term as `variable` grows, with a formula for its coefficient; None if the
        formula ends as zero."""
        with self._expanding(formula):
            first, *others = (
                None if expansion.is_zero else expansion.leading()
                for expansion in self._expansions(formula, variable)
            )
        if any(term != first for term in others):
            raise Periodic
        return first

    def first_term_of_sum(
        self, summands: Iterable[sympy.Expr], variable: sympy.Symbol
    ) -> large_levels.Term | None:
        """As `leading_term` for a sum, but the sign of the coefficient is left open. Where that is
        zero for some values, the next term leads."""
        expansions = []
        for summand in summands:
            with self._expanding(summand):
                expansion, *others = self._expansions(summand, variable)
            if others:
                raise Periodic
            if not expansion.is_zero:
                expansions.append(expansion)
        if not expansions:
            return None
        # To order the later terms as well would take needless assumptions about exponents.
        leading = [expansion.leading() for expansion in expansions]
        largest = max(term.scale for term in leading)
        coefficient = sympy.Add(*(term.coefficient for term in leading if term.scale == largest))
        if budget.cancel(coefficient) != 0:
            return large_levels.Term(coefficient, largest)
        with self._expanding(variable):
            first_terms = sum(expansions[1:], expansions[0]).terms(1)
        return first_terms[0] if first_terms else None

    def is_summable(self, term: sympy.Expr, index: sympy.Symbol) -> bool:
        """Does the series with this term converge?"""
        with self._expanding(term):
            return all(expansion.is_summable() for expansion in self._expansions(term, index))

    def power_of_level(self, power: int) -> large_levels.Scale:
        """The order of growth n**power, to compare with that of a `leading_term`."""
        return large_levels.power_of_level(power, self._coefficients)

    def _expansions(
        self, formula: sympy.Expr, variable: sympy.Symbol
    ) -> list[large_levels.Expansion]:
        """The expansions in `variable`, one for each residue class that floors and remainders
        tell apart."""
        # Trees know symbols only by name, and two dummies may have the same one.
        symbols = sorted(formula.free_symbols | {variable}, key=sympy.default_sort_key)
        names = {symbol: f"x{number}" for number, symbol in enumerate(symbols)}
        expr = to_expr(formula.xreplace({s: sympy.Symbol(name) for s, name in names.items()}))
        others = {name: symbol for symbol, name in names.items() if symbol != variable}
        return large_levels.expansions(expr, names[variable], others, self._coefficients)

    @contextlib.contextmanager
    def _expanding(self, formula: sympy.Expr) -> Iterator[None]:
        """A context in which an expansion that is not known ends the attempt."""
        try:
            yield
        except large_levels.Unknown:
            if formula.free_symbols & {*self.setting.point, *self.counted}:
                raise NeedsValues(formula, *self.region) from None
            raise GiveUp(f"what {spell(formula)} does at high levels is not known") from None


class _Coefficients(large_levels.Constants):
    """Formulas in the parameters and the counted variables, as the constants of an expansion."""

    def __init__(self, comparisons: Comparisons) -> None:
        self.comparisons = comparisons
        super().__init__()

    def number(self, value: mpq) -> sympy.Expr:
        return rational(value)

    def value(self, expr: Expr, state: Mapping[str, sympy.Expr]) -> sympy.Expr:
        return self.comparisons.value(expr, state)

    def sign(self, constant: sympy.Expr) -> int:
        return self.comparisons.decided_sign(constant)

    def rational(self, constant: sympy.Expr) -> mpq | None:
        return mpq(constant.p, constant.q) if constant.is_Rational else None

    def apply(self, op: str, *constants: sympy.Expr) -> sympy.Expr:
        if op == "abs":  # only bounds on remainders have it, and they need no assumption
            return sympy.Abs(*constants)
        arguments = {f"x{number}": constant for number, constant in enumerate(constants)}
        return self.comparisons.value(Expr(op, *map(tree.name, arguments)), arguments)

    def add(self, left: sympy.Expr, right: sympy.Expr) -> sympy.Expr:
        total = left + right
        is_plain = total.is_number or not total.is_Add
        return sympy.S.Zero if not is_plain and budget.cancel(total) == 0 else total
