"""The rates of high levels, as rational functions of the level n and of positive symbols.

The drift arguments compute in rational functions. Two things bring a rate into that form.

- A part that is free of the level but not rational, such as the transform exp(-lambda*d), or the
  mean of a law, is *abbreviated* by a new positive symbol. It is put back in the final condition.
- A rate that is not rational in the level is replaced by its leading term. If that is bounded, the
  rate is taken at its limit. If it grows, as sqrt(n) does, n stands for it. This is sound only
  while all rates that grow have the same order, and no leading terms cancel. The first is checked
  here; for the second a proof must look at `is_rational`.
"""

from __future__ import annotations

from collections.abc import Iterable

import sympy

from markovspec import large_levels
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.assumptions import Assumptions
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import Setting

from .comparisons import Comparisons
from .failures import GiveUp


class RationalRates(Comparisons):
    """Keeps track of what was abbreviated or replaced in the rates of one derivation."""

    def __init__(
        self, setting: Setting, assumed: Assumptions, level: sympy.Symbol, assumes_thresholds: bool
    ) -> None:
        super().__init__(setting, assumed, level, assumes_thresholds)
        self.abbreviations: dict[sympy.Symbol, sympy.Expr] = {}
        self.replacements: list[str] = []  # a sentence on each rate that is not rational
        self.keeps_exact_rates = False  # for a proof that needs no rational functions
        self.some_rate_vanishes = False  # has one been left out because it tends to zero?
        self._growth: large_levels.Scale | None = None  # what n in a rate stands for
        self._growing_factors: set[sympy.Expr] = set()

    @property
    def is_rational(self) -> bool:
        """Are the rates exact, and not only right in their leading terms?"""
        return not self.replacements

    @property
    def growing_rates_cancel_exactly(self) -> bool:
        """Are all rates that grow multiples of one function, which grows no faster than n? Then
        what is left when they cancel is known, and decides as it does for multiples of n."""
        is_slow = self._growth is None or not self._growth > self.power_of_level(1)
        return len(self._growing_factors) <= 1 and is_slow

    def field(self, parts: Iterable[sympy.Expr], effort: float) -> Field:
        """The rational functions in the level and in all that `parts` are made of."""
        return Field([self.level, *parts], effort, self.setting.point)

    def abbreviate(self, formula: sympy.Expr, below_one: bool = False) -> sympy.Expr:
        """A symbol for a positive formula; or that itself, if it is a plain product."""
        formula = sympy.factor_terms(formula)
        is_plain = not below_one and not formula.has(sympy.Add, sympy.Function, sympy.Sum)
        if formula.is_Rational or is_plain:
            return formula
        for symbol, meaning in self.abbreviations.items():
            if meaning == formula:
                return symbol
        symbol = sympy.Dummy()
        self.abbreviations[symbol] = formula
        if below_one:
            self.signs.learn(1 - symbol)
        return symbol

    def in_full(self, expr: sympy.Basic) -> sympy.Basic:
        """`expr` with the formula for each abbreviation."""
        return expr.xreplace(self.abbreviations)

    def rational_rate(self, rate: sympy.Expr) -> sympy.Expr:
        """A rate as a rational function of the level. Each factor of its leading coefficient that
        holds only parameters, as 1 - p does, is assumed to keep its sign."""
        if self.keeps_exact_rates:
            return rate
        if not rate.is_rational_function(self.level):
            rate = self._by_leading_term(rate)
        elif rate.has(self.level):
            self._grows_like(self.level, self.power_of_level(1))
        for factor in self._leading_factors(rate):
            if factor.free_symbols and factor.free_symbols <= self.setting.point.keys():
                self.assumed.nonzero_sign(factor)
        return rate

    def _by_leading_term(self, rate: sympy.Expr) -> sympy.Expr:
        """A constant, or a constant times the level, for a rate that is not rational in it."""
        constant, curve = rate.as_independent(self.level, as_Add=False)
        term = self.leading_term(curve, self.level)
        if term is None or term.scale.direction() < 0:
            self.some_rate_vanishes = True
            replacement = sympy.S.Zero
        elif term.scale.direction() == 0:
            replacement = term.coefficient
        elif term.scale.ratio() == 1:
            self._grows_like(curve, term.scale)
            replacement = term.coefficient * self.level
        else:
            raise GiveUp(f"the rate {spell(rate)} grows faster than any power of the level")
        sentence = (
            f"{spell(curve)} grows without bound; below, {self.level.name} in a rate stands for it."
            if replacement.has(self.level)
            else f"{spell(curve)} is taken at its limit, {spell(replacement)}."
        )
        if sentence not in self.replacements:
            self.replacements.append(sentence)
        return constant * replacement

    def _grows_like(self, factor: sympy.Expr, scale: large_levels.Scale) -> None:
        self._growing_factors.add(factor)
        if self._growth is not None and self._growth != scale:
            raise GiveUp("the rates grow with the level in ways that cannot be compared")
        self._growth = scale

    def order(self, rate: sympy.Expr) -> int:
        """The degree in the level of a rational function."""
        if not rate.has(self.level):
            return 0
        numerator, denominator = self._polynomials(rate)
        return 0 if numerator.is_zero else int(numerator.degree() - denominator.degree())

    def leading_coefficient(self, rate: sympy.Expr) -> sympy.Expr:
        """The coefficient of the highest power of the level in a rational function."""
        if not rate.has(self.level):
            return rate
        numerator, denominator = self._polynomials(rate)
        return numerator.LC() / denominator.LC()

    def leading_term_is_zero(self, rate: sympy.Expr) -> bool:
        """Is the leading term of a rate, such as (c - j) * n, zero throughout the region?"""
        return any(
            factor.free_symbols & self.counted and self.is_whole(factor) and self.is_zero(factor)
            for factor in self._leading_factors(rate)
        )

    def _polynomials(self, rate: sympy.Expr) -> list[sympy.Poly]:
        parts = sympy.fraction(sympy.together(rate))
        return [sympy.Poly(budget.expandable(part), self.level) for part in parts]

    def _leading_factors(self, rate: sympy.Expr) -> list[sympy.Expr]:
        lead = self.leading_coefficient(rate)
        lead = budget.factor(lead) if lead.is_rational_function() else sympy.factor_terms(lead)
        return [factor.as_base_exp()[0] for factor in sympy.Mul.make_args(lead)]
