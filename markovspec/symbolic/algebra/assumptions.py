"""The record of all that a symbolic derivation takes from the default values of its symbols.

A derivation treats parameters as positive symbols, and has one numeric *point*, at or near their
defaults. Sooner or later it needs a sign that differs from value to value: is K above c, which
branch of min(a, b) holds, has pareto(a, 1) a mean? It then asks `Assumptions`. If the sign follows
from what is known, that is the answer. Otherwise the answer is the sign at the point, and the
inequality is recorded. So a result is right for all values that satisfy the recorded conditions,
and no other code may decide anything by looking at the point.

A *gap* is the difference of the two sides of a comparison, such as K - c.
"""

from __future__ import annotations

from collections.abc import Mapping, Set

import sympy

from markovspec.language.expressions import Expr

from .signs import Signs, feasible, linear
from .translate import Deciding

Point = Mapping[sympy.Symbol, sympy.Expr]


class NeedsValues(Exception):
    """The derivation can go on only if the symbols in these formulas are replaced by numbers."""

    def __init__(self, *formulas: sympy.Basic) -> None:
        super().__init__()
        self.names = {symbol.name for formula in formulas for symbol in formula.free_symbols}


class Assumptions:
    """What is known about the symbols, and which part of that had to be assumed.

    `point` gives each symbol its value. Those in `integers` stand for whole numbers.
    """

    def __init__(self, point: Point, integers: Set[sympy.Symbol]) -> None:
        self.point = point
        self.integers = integers
        # The signs that follow for polynomials. Each assumed gap counts as strictly positive here.
        self.signs = Signs()
        # Expressions that are not negative, for reasoning about linear ones in whole numbers.
        self.nonnegative = [symbol - int(symbol in integers) for symbol in point]
        # Each gap that is assumed positive, and whether its test would also have passed at zero.
        self.gaps: dict[sympy.Expr, bool] = {}
        # Assumptions that are no inequalities, such as Eq(a, b).
        self.others: list[sympy.Basic] = []

    def assume(self, gap: sympy.Expr, weak: bool = False) -> None:
        """Record that `gap` is positive. With `weak`, the caller only needs it to be at least 0."""
        at_least_one = not weak and self.is_whole(gap)
        self.nonnegative.append(gap - int(at_least_one))
        if self.signs.sign(gap) is None:
            self.signs.learn(gap)
            self.gaps[gap] = weak

    def require(self, condition: sympy.Basic) -> None:
        """Record any sympy condition that a result needs, whether or not it holds at the point."""
        if isinstance(condition, sympy.Lt | sympy.Gt):
            self.assume(condition.gts - condition.lts)
        elif condition is not sympy.true and condition not in self.others:
            self.others.append(condition)

    def sign(self, gap: sympy.Expr) -> int:
        """The sign, -1, 0 or 1, of an expression in the symbols: derived, or else assumed."""
        derived = self.signs.sign(gap)
        if derived is not None:
            return derived
        value = self.value_at_point(gap)
        if value == 0:
            self.require(sympy.Eq(*_positive_sides(gap)))
            return 0
        self.assume(gap if value > 0 else -gap, weak=True)
        return 1 if value > 0 else -1

    def nonzero_sign(self, gap: sympy.Expr) -> int:
        """As `sign`, but a tie at the point raises `NeedsValues` and is not assumed."""
        if self.signs.sign(gap) is None and self.value_at_point(gap) == 0:
            raise NeedsValues(gap)
        return self.sign(gap)

    def is_positive(self, gap: sympy.Expr) -> bool:
        """Is `gap` above 0, where 0 itself goes with the negative values? Derived, or assumed."""
        derived = self.signs.sign(gap)
        if derived is not None:
            return derived > 0
        value = self.value_at_point(gap)
        if value == 0:
            raise NeedsValues(gap)
        self.assume(gap if value > 0 else -gap, weak=bool(value < 0))
        return bool(value > 0)

    def value_at_point(self, gap: sympy.Expr) -> sympy.Expr:
        """A real number. Whoever draws a conclusion from it must record that with `assume`."""
        value = gap.xreplace(self.point)
        if not value.is_comparable:
            raise NeedsValues(gap)
        return value

    def is_whole(self, expr: sympy.Expr, variables: Set[sympy.Symbol] = frozenset()) -> bool:
        """Is this linear, with whole coefficients, in the whole symbols and in `variables`?"""
        terms = linear(expr)
        if terms is None:
            return False
        whole = {*self.integers, *variables, sympy.S.One}
        return all(term in whole and factor.denominator == 1 for term, factor in terms.items())

    def allows(self, *gaps: sympy.Expr) -> bool:
        """Can these linear gaps all be at least zero, beside what is known? True if in doubt."""
        return feasible([*self.nonnegative, *gaps])

    def needed_gaps(self) -> list[sympy.Expr]:
        """The assumed gaps, but of x - 1 and x - 2 only the second."""
        return [
            gap
            for gap in self.gaps
            if not any(sympy.expand(gap - other).is_positive for other in self.gaps)
        ]

    def conditions(self) -> list[sympy.Basic]:
        """All that was assumed, with each bound as a strict one."""
        return [*(inequality(gap, strict=True) for gap in self.needed_gaps()), *self.others]


class AssumingTranslator(Deciding):
    """Translates expressions to sympy, and asks `assumed` which way each test, min, max and abs
    goes. All variables must have numbers for their values."""

    def __init__(self, assumed: Assumptions) -> None:
        self.assumed = assumed

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        sign = self.assumed.sign(sympy.expand(left - right))
        return super().compare(expr, sympy.Integer(sign), sympy.S.Zero)


def inequality(gap: sympy.Expr, strict: bool) -> sympy.Basic:
    """That `gap` is positive, or not negative, as a paper writes it: K > c, or p < 1."""
    larger, smaller = _positive_sides(gap)
    if larger.is_number:
        return sympy.Rel(smaller, larger, "<" if strict else "<=", evaluate=False)
    return sympy.Rel(larger, smaller, ">" if strict else ">=", evaluate=False)


def _positive_sides(gap: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """Two sums without minus signs, whose difference is `gap`."""
    terms = sympy.Add.make_args(sympy.expand(gap))
    plus = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    return plus, sympy.expand(plus - gap)
