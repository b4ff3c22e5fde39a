"""The leading terms of one expression at large levels, in thousands of states at once.

A queue with 5000 servers has a rate such as min(n, c - j) * mu in each of 5000 phases j. Where the
expression is made of rational functions and tests on them, all states are worked out together in
exact integer arrays: a test is decided by the sign of a leading coefficient, and picks one ratio
of polynomials for each state. Any other expression is expanded state by state.
"""

from __future__ import annotations

import functools
import operator

import numpy as np
from gmpy2 import mpq

from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import Columns
from markovspec_backends import Array

from .asymptotics.level import STEP_FUNCTIONS, expand
from .asymptotics.scales import Term, power_of_level
from .changes import polynomials
from .changes.branches import Branches, BranchFinder, Ratio
from .changes.polynomials import Polynomial

_FEW_STATES = 3  # up to here, expanding one by one is as fast as the arrays


class _NeedsExpansion(Exception):
    """Some part is not a ratio of polynomials with rational coefficients in every state."""


def leading_terms(expr: Expr, name: str, columns: Columns, count: int) -> list[Term]:
    """The term to which `expr` is asymptotic as `name` grows, in each of `count` states.

    `columns` has the other variables. A coefficient of 0 means that `expr` ends as zero.
    Raises `Unknown` as `expand` does.
    """
    if count > _FEW_STATES:
        try:
            return _terms_of_ratio(_FinalBranch(name, columns).ratio(expr), count)
        except _NeedsExpansion:
            pass
    names = sorted(expr.names - {name})
    states = [tuple((key, int(columns[key][row])) for key in names) for row in range(count)]
    return [_leading_term(expr, name, state) for state in states]


@functools.lru_cache(maxsize=4096)
def _leading_term(expr: Expr, name: str, state: tuple[tuple[str, int], ...]) -> Term:
    return expand(expr, name, dict(state)).leading()


def _highest(polynomial: Polynomial, count: int) -> tuple[Array, Array]:
    """The leading coefficient and the degree in each state; 0 and 0 for the zero polynomial."""
    leading = np.zeros(count, dtype=object)
    degree = np.zeros(count, dtype=np.int64)
    for power, coefficient in enumerate(polynomial):
        column = np.broadcast_to(np.asarray(coefficient, dtype=object), count)
        leading[column != 0] = column[column != 0]
        degree[column != 0] = power
    return leading, degree


def _terms_of_ratio(ratio: Ratio, count: int) -> list[Term]:
    tops, top_degrees = _highest(ratio.top, count)
    bottoms, bottom_degrees = _highest(ratio.bottom, count)
    powers = np.where(tops == 0, 0, top_degrees - bottom_degrees).tolist()
    scales = {power: power_of_level(power) for power in set(powers)}
    rows = zip(tops.tolist(), bottoms.tolist(), powers, strict=True)
    return [Term(mpq(top, bottom), scales[power]) for top, bottom, power in rows]


def _choose(mask: Array, where_true: Ratio, where_false: Ratio) -> Ratio:
    """In each state, one of two ratios."""

    def chosen(first: Polynomial, second: Polynomial) -> Polynomial:
        weight = np.asarray(mask, dtype=np.int64)
        weights = (weight, 1 - weight) if weight.ndim else (int(weight), 1 - int(weight))
        return polynomials.plus(
            polynomials.times(first, [weights[0]]), polynomials.times(second, [weights[1]])
        )

    return Ratio(*map(chosen, where_true, where_false))


class _FinalBranch(BranchFinder):
    """Keeps only the branch that each state takes at all large levels."""

    def ratio(self, expr: Expr) -> Ratio:
        branches = self.of(expr)
        if branches is None or branches.rounded:
            raise _NeedsExpansion
        (ratio,) = branches.ratios
        if not polynomials.final_sign(ratio.bottom).all():  # undefined, if only in an unused branch
            raise _NeedsExpansion
        return ratio

    def _sign(self, expr: Expr) -> Array:
        top, bottom = self.ratio(expr)
        return polynomials.final_sign(top) * polynomials.final_sign(bottom)

    def _holds(self, test: Expr) -> Array:
        if test.op in tree.COMPARISONS:
            return getattr(operator, test.op)(self._sign(tree.minus(*test.args)), 0)
        truths = [self._sign(arg) != 0 for arg in test.args]
        if test.op == "not":
            return ~truths[0]
        return functools.reduce(operator.and_ if test.op == "and" else operator.or_, truths)

    def _find(self, expr: Expr) -> Branches | None:
        op, args = expr.op, expr.args
        if self.name not in expr.names:
            return super()._find(expr)
        if op in tree.CONDITIONS:
            return Branches([_choose(self._holds(expr), Ratio([1], [1]), Ratio([0], [1]))])
        if op == "if":
            return Branches([_choose(self._sign(args[0]) != 0, *map(self.ratio, args[1:]))])
        if op == "abs":
            return self.of(Expr("max", args[0], tree.negate(args[0])))
        if op in ("min", "max"):
            others = args[1] if len(args) == 2 else Expr(op, *args[1:])
            first_wins = Expr("le" if op == "min" else "ge", args[0], others)
            return self.of(Expr("if", first_wins, args[0], others))
        return None if op in STEP_FUNCTIONS else super()._find(expr)
