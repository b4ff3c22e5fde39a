"""How an expression behaves as one name grows: where it changes form, and what form it ends in.

Between two breakpoints no comparison, `min`, `max` or sum in it changes sign. They are the roots of
the rational functions that its parts can equal, on any branch. For parts that are not rational,
such as `sqrt(n) > 10`, changes of sign are searched for on a fine geometric grid.
"""

from __future__ import annotations

import itertools
import math
from fractions import Fraction

import numpy as np

from markovspec.errors import LimitError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import Columns, distinct, spread, values
from markovspec_backends import Array

FARTHEST = 2.0**44  # no state beyond this is ever visited
Polynomial = list[Array]  # coefficients from the constant on, each a number or one for each row
Forms = list[tuple[Polynomial, Polynomial]] | None  # None: not rational
_ONE: Polynomial = [np.array(1.0)]


def _times(a: Polynomial, b: Polynomial) -> Polynomial:
    if a is _ONE or b is _ONE:
        return b if a is _ONE else a
    product = [np.array(0.0)] * (len(a) + len(b) - 1)
    for (i, x), (j, y) in itertools.product(enumerate(a), enumerate(b)):
        product[i + j] = product[i + j] + x * y
    return product


def _plus(a: Polynomial, b: Polynomial) -> Polynomial:
    sums = [
        np.where(np.abs(x + y) < 1e-14 * np.abs(x), 0, x + y) for x, y in zip(a, b, strict=False)
    ]
    return sums + a[len(b) :] + b[len(a) :]


def _combine(op: str, left: Forms, right: Forms) -> Forms:
    if left is None or right is None or len(left) * len(right) > 32:
        return None
    forms = [
        (_plus(_times(a, d), _times(c, b)) if op == "add" else _times(a, c), _times(b, d))
        for (a, b), (c, d) in itertools.product(left, right)
    ]
    return forms if all(len(a) + len(b) < 24 for a, b in forms) else None


def _constant(*numbers: float | Array) -> Forms:
    return [([np.asarray(number, dtype=float)], _ONE) for number in numbers]


class Breakpoints:
    """The breakpoints and the period of expressions in `name`, for each row of `columns`."""

    def __init__(self, name: str, columns: Columns) -> None:
        self.name, self.columns = name, columns
        self.roots: list[Array] = []  # NaN or infinite where a row has no such root
        self.period: int | None = 1  # None if the expression varies for ever without a period
        self.rational = True
        self._seen: dict[Expr, Forms] = {}

    def add(self, *exprs: Expr) -> Breakpoints:
        with np.errstate(all="ignore"):
            for expr in exprs:
                if self.name in expr.names and self._forms(expr) is None:
                    self.rational = False
        return self

    def breakpoints(self) -> Array:
        """The integers next to the roots of any row, in order."""
        if not self.roots:
            return np.zeros(0, dtype=np.int64)
        roots = np.concatenate([np.ravel(root) for root in self.roots])
        roots = np.unique(np.floor(roots[np.abs(roots) < FARTHEST] + 1e-9)).astype(np.int64)
        return np.unique(roots[:, None] + np.arange(-1, 2))

    def beyond(self, low: Array, below: float = FARTHEST) -> Array:
        """For each row, the first integer from `low` on that lies past all its roots."""
        for root in self.roots:
            low = np.maximum(low, np.where(np.abs(root) < below, np.floor(root + 1e-9) + 1, low))
        return low

    def _forms(self, expr: Expr) -> Forms:
        if expr not in self._seen:
            self._seen[expr] = self._find(expr)
        return self._seen[expr]

    def _find(self, expr: Expr) -> Forms:
        op, args = expr.op, expr.args
        if self.name not in expr.names:
            return _constant(values(expr, self.columns))
        if op == "name":
            return [([np.array(0.0), np.array(1.0)], _ONE)]
        forms = [self._forms(arg) for arg in args]
        if op in ("add", "mul"):
            result = forms[0]
            for other in forms[1:]:
                result = _combine(op, result, other)
            if op == "add":
                self._mark(expr, result)
            return result
        if op == "neg":
            return _combine("mul", forms[0], _constant(-1))
        if op == "div":
            self._mark(args[1], forms[1])
            return _combine("mul", forms[0], forms[1] and [(b, a) for a, b in forms[1]])
        if op in tree.COMPARISONS or op in ("min", "max"):
            for a, b in itertools.combinations(args, 2):
                self._forms(tree.minus(a, b))
        if op in tree.CONDITIONS:
            return _constant(0, 1)
        if op in ("min", "max", "if", "abs"):
            options = forms[op == "if" :] + [self._forms(tree.negate(args[0]))] * (op == "abs")
            return None if None in options else [form for part in options for form in part or ()]
        if op in ("floor", "ceil", "floordiv", "mod"):
            return self._stepped(expr)
        return self._special(expr, forms)

    def _special(self, expr: Expr, forms: list[Forms]) -> Forms:
        op, args = expr.op, expr.args
        if op == "pow" and args[1].op == "num" and args[1].value in range(-12, 13):
            result = _constant(1)
            for _ in range(abs(int(args[1].value))):
                result = _combine("mul", result, forms[0])
            return result if args[1].value >= 0 else result and [(b, a) for a, b in result]
        if op == "pow" and self.name not in args[0].names:
            if (values(args[0], self.columns) < 0).any():
                self._stepped(Expr("mod", args[1], tree.num(2)))
        elif op == "table":
            for arg, length in zip(args, expr.value.shape, strict=True):
                for index in range(length + 1) if self.name in arg.names else ():
                    self._forms(tree.minus(arg, tree.num(index)))
        elif op in tree.MASSES:
            self._forms(tree.mass_support(expr))
            self._forms(tree.minus(args[0], args[1]))
            if self.name in args[0].names:
                self._stepped(Expr("floor", args[0]))
        elif op == "choose":
            self._forms(tree.minus(*args))
        elif op == "log":
            self._forms(tree.minus(args[0], tree.ONE))
        return None

    def _stepped(self, expr: Expr) -> Forms:
        ratio = expr.args[0] if len(expr.args) == 1 else tree.divide(*expr.args)
        forms = self._forms(ratio)
        linear = forms is not None and all(len(a) <= 2 and len(b) == 1 for a, b in forms)
        for a, b in forms if forms and linear else ():
            for slope in np.unique(a[1] / b[0]) if len(a) == 2 else ():
                fraction = Fraction(slope if np.isfinite(slope) else 0).limit_denominator(10**6)
                linear = linear and not abs(fraction - slope) > 1e-15 * abs(slope)
                self.period = self.period and math.lcm(self.period, fraction.denominator)
        if expr.op != "mod":
            result = _combine("add", forms, _constant(0, 1 if expr.op == "ceil" else -1))
            self._mark(expr, result)
            return result
        self.period = self.period if linear else None
        return _combine("mul", self._forms(expr.args[1]), _constant(0, 1))

    def _mark(self, expr: Expr, forms: Forms) -> None:
        """Note where `expr` changes sign."""
        if forms is None:
            self._search(expr)
        for polynomial, _ in forms or ():
            if len(polynomial) == 2:
                self.roots.append(-polynomial[0] / polynomial[1])
            elif len(polynomial) > 2:
                table = np.array(np.broadcast_arrays(*map(np.atleast_1d, polynomial)))
                first, group = distinct(list(table))
                roots = np.full((len(first), len(polynomial)), np.nan)
                for row, coefficients in zip(roots, table[::-1, first].T, strict=True):
                    if np.isfinite(coefficients).all():
                        found = np.roots(coefficients).real  # a complex pair marks a dip
                        row[: len(found)] = found
                self.roots += list(roots[group].T)

    def _search(self, expr: Expr) -> None:
        others = sorted(expr.names - {self.name})
        first, group = distinct([self.columns[name] for name in others] or [np.zeros(1)])
        rows = {name: self.columns[name][first] for name in others}

        def sign(points: Array, which: Array) -> Array:
            columns = {name: column[which] for name, column in rows.items()} | {self.name: points}
            return np.nan_to_num(np.sign(values(expr, columns)), nan=2)

        grid = np.unique(np.floor(2 ** np.arange(-1, 44, 0.25)))
        every = np.arange(len(first))[:, None]
        try:
            signs = sign(grid[None, :], every)
        except LimitError:  # a power or a factorial outgrows all numbers
            grid = grid[grid < 2**22]
            signs = sign(grid[None, :], every)
        which, step = np.nonzero(np.diff(signs, axis=1))
        low, high = grid[step], grid[step + 1]
        while (high - low > 1).any():
            middle = np.floor((low + high) / 2)
            same = sign(middle, which) == signs[which, step]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        turn = np.arange(len(which)) - np.searchsorted(which, which)
        for count in range(turn.max(initial=-1) + 1):
            roots = np.full(len(first), np.nan)
            roots[which[turn == count]] = high[turn == count]
            self.roots.append(roots[group])


def degree(expr: Expr, name: str, far: Columns, stride: int) -> int | None:
    """The degree of `expr` as a polynomial in `name`, along steps of `stride`; None if it is none.

    `far` holds rows that lie beyond all breakpoints. The degree is the largest of any row.
    """
    op, args = expr.op, expr.args
    if name not in expr.names:
        return 0
    if op == "name":
        return 1
    if op in tree.CONDITIONS:
        return 0 if stride % (Breakpoints(name, far).add(expr).period or stride + 1) == 0 else None
    if op in ("if", "min", "max"):
        count, own = len(far[name]), []
        if op == "if":
            test = spread(args[0], far, count) != 0
            branches = [(args[1], test), (args[2], ~test)]
            own = [degree(Expr("ne", args[0], tree.ZERO), name, far, stride)]
        else:
            branches = [(arg, spread(Expr("eq", arg, expr), far, count) == 1) for arg in args]
        for arg, rows in branches:
            if rows.any():
                own.append(degree(arg, name, {k: v[rows] for k, v in far.items()}, stride))
        return None if None in own else max((d or 0 for d in own), default=0)
    found = [degree(arg, name, far, stride) for arg in args]
    inner = [d for d in found if d is not None]
    if len(inner) < len(found):
        return None
    if not any(inner) or op in ("add", "neg", "abs"):
        return max(inner)
    if op == "mul" or (op == "div" and inner[1] == 0):
        return sum(inner)
    if op in ("pow", "choose") and args[1].op == "num" and args[1].value in range(200):
        return inner[0] * int(args[1].value)
    if op in ("floor", "ceil", "floordiv", "mod") and inner[0] == 1 and not any(inner[1:]):
        period = Breakpoints(name, far).add(Expr("mod", args[0], (*args, tree.ONE)[1])).period
        return int(op != "mod") if period and stride % period == 0 else None
    return None
