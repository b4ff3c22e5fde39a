"""What is known about the symbols, and the signs that follow from it.

Symbols are positive. Further facts say that an expression is positive. For polynomials, each
fact that is linear in some symbol is turned into a change of variables, such as p = x / (1 + x)
for p < 1; a polynomial is positive if its coefficients then are. Linear facts about integers are
decided by Fourier-Motzkin elimination.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable
from fractions import Fraction

import sympy

Linear = dict[sympy.Expr, Fraction]  # symbol or 1 -> coefficient


def _plain_sign(expr: sympy.Expr) -> int | None:
    """The sign, if it shows in the form of the expression."""
    if expr.is_number:
        return int(sympy.sign(expr)) if expr.is_comparable else None
    if expr.is_Symbol or isinstance(expr, sympy.exp | sympy.factorial):
        return 1
    if expr.is_Pow:
        base = _plain_sign(expr.base)
        return (
            base ** (int(expr.exp) % 2)
            if base and expr.exp.is_Integer
            else 1
            if base == 1
            else None
        )
    signs = [_plain_sign(arg) for arg in expr.args]
    if expr.is_Mul and None not in signs:
        return -1 if signs.count(-1) % 2 else 1
    return signs[0] if expr.is_Add and len(set(signs)) == 1 else None


class Signs:
    def __init__(self) -> None:
        self._changes: list[tuple[sympy.Expr, sympy.Expr]] = []
        self.facts: list[sympy.Expr] = []
        self._known: dict[tuple[sympy.Expr, int], int | None] = {}

    def _changed(self, expr: sympy.Expr) -> list[sympy.Expr]:
        """A numerator and a denominator of `expr`, in the new variables."""
        for symbol, value in self._changes:
            expr = expr.xreplace({symbol: value})
        return [sympy.expand(part) for part in sympy.fraction(sympy.together(expr))]

    def learn(self, expr: sympy.Expr) -> None:
        """Note that `expr` is positive."""
        if expr.is_number or expr in self.facts or self.sign(expr) is not None:
            return
        self.facts.append(expr)
        if sympy.count_ops(expr) > 40:
            return
        top, bottom = self._changed(expr)
        top = top * (_plain_sign(bottom) or sympy.nan)
        for symbol in (
            sorted(top.free_symbols, key=sympy.default_sort_key) if len(self._changes) < 12 else ()
        ):
            slope, new = sympy.expand(top.diff(symbol)), sympy.Dummy()
            if not slope.has(symbol) and (sign := _plain_sign(slope)):
                bound = sympy.expand(-top.subs(symbol, 0)) / slope
                if sign < 0 or _plain_sign(bound) == 1:
                    self._changes.append(
                        (symbol, bound + new if sign > 0 else bound * new / (1 + new))
                    )
                    return self.learn(bound)

    def knowing(self, expr: sympy.Expr) -> Signs:
        """A copy in which `expr` is positive too."""
        other = Signs()
        other._changes, other.facts = list(self._changes), list(self.facts)
        other.learn(expr)
        return other

    def sign(self, expr: sympy.Expr) -> int | None:
        """The sign, or None if it is not known."""
        key = (expr, len(self.facts) + len(self._changes))
        if key not in self._known:
            self._known[key] = self._find(expr)
        return self._known[key]

    def _find(self, expr: sympy.Expr) -> int | None:
        if (found := _plain_sign(expr)) is not None:
            return found
        if expr.is_Mul:
            signs = [self.sign(arg) for arg in expr.args]
            if None not in signs:
                return -1 if signs.count(-1) % 2 else 1
        number, rest = expr.as_coeff_Add()
        if number and isinstance(rest / -number, sympy.exp):
            own = self.sign((rest / -number).args[0])
            return own and (own if number < 0 else -own)
        if isinstance(expr, sympy.log):
            return self.sign(expr.args[0] - 1)
        if isinstance(expr, sympy.zeta) and self.sign(expr.args[0] - 1) == 1:
            return 1
        if expr.is_Pow and (base := self.sign(expr.base)) and (base == 1 or expr.exp.is_Integer):
            return base ** (int(expr.exp) % 2) if expr.exp.is_Integer else 1
        if sympy.count_ops(expr) > 150:
            return None
        for fact in self.facts:
            if sympy.expand(expr - fact) == 0 or sympy.expand(expr + fact) == 0:
                return 1 if sympy.expand(expr - fact) == 0 else -1
        if _degree(expr) > 12:
            return None
        top, bottom = map(_plain_sign, self._changed(expr))
        return None if top is None or not bottom else top * bottom


def _degree(expr: sympy.Expr) -> int:
    if expr.is_Pow and expr.exp.is_Integer:
        return abs(int(expr.exp)) * _degree(expr.base)
    degrees = list(map(_degree, expr.args))
    return sum(degrees) if expr.is_Mul else max(degrees, default=int(expr.is_Symbol))


@functools.lru_cache(maxsize=4096)
def linear(expr: sympy.Expr) -> Linear | None:
    terms = sympy.expand(expr).as_coefficients_dict()
    if all((term == 1 or term.is_Symbol) and c.is_Rational for term, c in terms.items()):
        return {term: Fraction(int(c.p), int(c.q)) for term, c in terms.items() if c}
    return None


def feasible(facts: Iterable[sympy.Expr]) -> bool:
    """Can all of these be non-negative at once? True also where that is not known."""
    return _feasible(frozenset(facts))


@functools.lru_cache(maxsize=4096)
def _feasible(facts: frozenset[sympy.Expr]) -> bool:
    rows = [row for fact in facts if (row := linear(fact)) is not None]
    while symbols := {key for row in rows for key in row if key.is_Symbol}:
        x = min(symbols, key=lambda s: (sum(s in row for row in rows), s.name))
        lower, upper = ([row for row in rows if sign * row.get(x, 0) > 0] for sign in (1, -1))
        rows = [row for row in rows if x not in row]
        if len(lower) * len(upper) > 2000:
            return True
        for a, b in itertools.product(lower, upper):
            joined = {
                key: a.get(key, 0) / a[x] - b.get(key, 0) / b[x] for key in a.keys() | b.keys()
            }
            rows.append({key: value for key, value in joined.items() if value})
    return all(row.get(sympy.S.One, 0) >= 0 for row in rows)
