"""The rational functions of the level that an expression can equal, for many states at once.

An expression with tests, `min` or `max` equals one of several ratios of polynomials at each level:
min(n, c) / (n + 1) is n / (n + 1) or c / (n + 1). These are its branches. Wherever the expression
changes its sign, a test inside it changes or one of the branches has a root or a pole.

A floor or a remainder is not a branch, but lies between two: x - 1 <= floor(x) <= x.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpq

from markovspec.language.expressions import Expr, Number, evaluate, is_rational, tree
from markovspec.language.expressions.arrays import Columns, distinct, is_whole, values
from markovspec.large_levels.asymptotics.level import STEP_FUNCTIONS

from . import polynomials
from .polynomials import Polynomial

# Beyond these sizes, interval arithmetic on the expression is cheaper than listing its branches.
MOST_BRANCHES = 32
MOST_COEFFICIENTS = 24
HIGHEST_POWER = 12

_ROUNDED_BITS = 256  # of an irrational constant; its root is then off by less than one level
_LARGEST_EXPONENT = 10**5  # a rounded number beyond 2 to this power is too long as a fraction
_EXACT_FLOATS = 2.0**53  # the integers below this are floats


class Ratio(NamedTuple):
    """A ratio of polynomials. In a state in which it is undefined, both are zero."""

    top: Polynomial
    bottom: Polynomial


class Branches(NamedTuple):
    ratios: list[Ratio]
    only_bounds: bool = False  # the expression may lie between the ratios
    rounded: bool = False  # an irrational constant was rounded to a fraction


def _whole_numbers(*numbers: int) -> Branches:
    return Branches([Ratio([number], [1]) for number in numbers])


def _combined(op: str, left: Branches | None, right: Branches | None) -> Branches | None:
    """The sums or the products of all pairs of branches."""
    if left is None or right is None or len(left.ratios) * len(right.ratios) > MOST_BRANCHES:
        return None
    ratios = []
    for first, second in itertools.product(left.ratios, right.ratios):
        if op == "mul":
            top = polynomials.times(first.top, second.top)
        else:
            top = polynomials.plus(
                polynomials.times(first.top, second.bottom),
                polynomials.times(second.top, first.bottom),
            )
        bottom = polynomials.times(first.bottom, second.bottom)
        if len(top) + len(bottom) >= MOST_COEFFICIENTS:
            return None
        ratios.append(Ratio(top, bottom))
    return Branches(ratios, left.only_bounds or right.only_bounds, left.rounded or right.rounded)


def _inverse(branches: Branches | None) -> Branches | None:
    if branches is None or branches.only_bounds:  # a pole may lie between two bounds
        return None
    return branches._replace(ratios=[Ratio(bottom, top) for top, bottom in branches.ratios])


def _union(options: list[Branches | None]) -> Branches | None:
    known = [option for option in options if option is not None]
    if len(known) < len(options):
        return None
    return Branches(
        [ratio for option in known for ratio in option.ratios],
        any(option.only_bounds for option in known),
        any(option.rounded for option in known),
    )


def step_argument(expr: Expr) -> Expr:
    """The x whose floor a step function takes: a / b for a // b and for a % b."""
    return expr.args[0] if len(expr.args) == 1 else tree.divide(*expr.args)


class BranchFinder:
    """Branches in the level `name`. `columns` has the other variables, a row for each state."""

    def __init__(self, name: str, columns: Columns) -> None:
        self.name = name
        self.columns = columns
        self._known: dict[Expr, Branches | None] = {}

    def of(self, expr: Expr) -> Branches | None:
        """None if they are not rational functions, or are too many."""
        if expr not in self._known:
            self._known[expr] = self._find(expr)
        return self._known[expr]

    def period_of_fraction(self, expr: Expr) -> int | None:
        """A period of the fractional part of `expr`; None unless it is piecewise a polynomial
        with rational coefficients."""
        branches = self.of(expr)
        if branches is None or branches.rounded:
            return None
        period = 1
        for top, bottom in branches.ratios:
            if len(bottom) > 1:
                return None
            for coefficient in top[1:]:
                period = math.lcm(period, *polynomials.denominators(coefficient, bottom[0]))
        if branches.only_bounds:
            # It is a polynomial only within a residue class of the steps inside it.
            for node in expr.walk():
                if node.op in STEP_FUNCTIONS and self.name in node.names:
                    period *= self.period_of_fraction(step_argument(node)) or 1
        return period

    def _find(self, expr: Expr) -> Branches | None:
        op, args = expr.op, expr.args
        is_arithmetic = op in ("add", "mul", "neg", "div") and expr.names and not is_whole(expr)
        if self.name not in expr.names and not is_arithmetic:
            return self._constant(expr)
        if op == "name":
            return Branches([Ratio([0, 1], [1])])
        if op in tree.CONDITIONS:
            return _whole_numbers(0, 1)
        if op in ("add", "mul"):
            total = self.of(args[0])
            for arg in args[1:]:
                total = _combined(op, total, self.of(arg))
            return total
        if op == "neg":
            return _combined("mul", self.of(args[0]), _whole_numbers(-1))
        if op == "div":
            return _combined("mul", self.of(args[0]), _inverse(self.of(args[1])))
        if op in ("min", "max", "if"):
            return _union([self.of(arg) for arg in (args[1:] if op == "if" else args)])
        if op == "abs":
            return _union([self.of(args[0]), self.of(tree.negate(args[0]))])
        if op in STEP_FUNCTIONS:
            return self._bounds_of_step(expr)
        if op == "pow" and args[1].op == "num":
            return self._power(args[0], args[1].value)
        return None

    def _power(self, base: Expr, exponent: mpq) -> Branches | None:
        if exponent.denominator != 1 or abs(exponent) > HIGHEST_POWER:
            return None
        product: Branches | None = _whole_numbers(1)
        for _ in range(abs(int(exponent))):
            product = _combined("mul", product, self.of(base))
        return product if exponent >= 0 else _inverse(product)

    def _bounds_of_step(self, expr: Expr) -> Branches | None:
        argument = step_argument(expr)
        if self.period_of_fraction(argument) is None:
            return None
        if expr.op == "mod":
            bounds = _combined("mul", self.of(expr.args[1]), _whole_numbers(0, 1))
        else:
            offsets = _whole_numbers(0, 1 if expr.op == "ceil" else -1)
            bounds = _combined("add", self.of(argument), offsets)
        return bounds and bounds._replace(only_bounds=True)

    def _constant(self, expr: Expr) -> Branches | None:
        """An expression that is free of the level, as a fraction in each state."""
        if expr.names and is_whole(expr):
            whole = values(expr, self.columns)
            if (np.abs(whole) < _EXACT_FLOATS).all():
                return Branches([Ratio([whole.astype(np.int64)], [1])])
        names = sorted(expr.names)
        with gmpy2.context(precision=_ROUNDED_BITS):
            if not names:
                return _fractions([evaluate(expr)], None)
            columns = np.broadcast_arrays(*(self.columns[name] for name in names))
            first, group = distinct([column.ravel() for column in columns])
            rows = zip(*(column.ravel()[first].tolist() for column in columns), strict=True)
            numbers = [evaluate(expr, dict(zip(names, map(int, row), strict=True))) for row in rows]
        return _fractions(numbers, group.reshape(columns[0].shape))


def _fractions(numbers: list[Number], group: np.ndarray | None) -> Branches | None:
    """The constant that is numbers[group[s]] in the state s; without groups, the only number."""
    rounded = [number for number in numbers if not is_rational(number) and number == number]
    if any(abs(gmpy2.get_exp(number)) > _LARGEST_EXPONENT for number in rounded):
        return None
    pairs = [number.as_integer_ratio() if number == number else (0, 0) for number in numbers]
    tops = [int(top) for top, _ in pairs]
    bottoms = [int(bottom) for _, bottom in pairs]
    if group is None:
        return Branches([Ratio(tops, bottoms)], rounded=bool(rounded))
    top, bottom = (np.array(part, dtype=object)[group] for part in (tops, bottoms))
    return Branches([Ratio([top], [bottom])], rounded=bool(rounded))
