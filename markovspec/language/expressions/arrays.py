"""Expressions evaluated over whole arrays of states.

Floats do the work. Wherever they might be off (overflow, underflow, cancellation, a comparison
that is nearly a tie) the entry is marked, and worked out again exactly. So conditions and integers
are always right, and other values are right to rounding. NaN stands for an undefined value.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from markovspec_backends import Array, Backend, Number, lazy_import

from . import tree
from .exact import evaluate, is_integer, to_float
from .tree import Expr, Table

Columns = Mapping[str, Array]  # name -> integers held as floats; the arrays broadcast together
_TINY, _HUGE, _EXACT, _TIE = 1e-290, 1e290, 2.0**53, 1e-9
_COMPARE = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}


def values(expr: Expr, columns: Columns) -> Array:
    """The values as floats, in the shape of the columns that `expr` uses."""
    run = _Run(columns)
    with np.errstate(all="ignore"):
        result = np.asarray(run.visit(expr), dtype=float)
    if run.doubt is False:
        return result
    used = {name: columns[name] for name in expr.names}
    shape = np.broadcast_shapes(*(np.shape(column) for column in used.values()))
    doubt, result = np.broadcast_to(run.doubt, shape), np.array(np.broadcast_to(result, shape))
    for mass, vanishes in run.vanishing.items():
        # Most terms of a long binomial law are far below any float, and slow to work out.
        factors = tree.parts(expr, "mul")
        if factors.count(mass) == 1:
            factors.remove(mass)
            rest = values(tree.join("mul", factors), columns)
            settled = np.broadcast_to(vanishes & (np.abs(rest) < _HUGE), shape)
            result, doubt = np.where(settled, np.sign(rest) * 5e-324, result), doubt & ~settled
    doubted = {name: np.broadcast_to(column, shape)[doubt] for name, column in used.items()}
    result[doubt] = _one_by_one(expr, doubted, to_float, float)
    return result


def spread(expr: Expr, columns: Columns, count: int) -> Array:
    """One value for each of `count` rows."""
    result = values(expr, columns)
    return result if result.ndim else np.full(count, result)


def integers(expr: Expr, columns: Columns, count: int) -> Array:
    """As `spread`, but NaN where the value is not an integer."""
    if not is_whole(expr):
        floor = Expr("floor", expr)
        expr = Expr("if", Expr("eq", floor, expr), floor, tree.UNDEFINED)
    return spread(expr, columns, count)


def numbers(expr: Expr, columns: Columns, backend: Backend) -> Array:
    """The values in the numbers of `backend`."""
    if backend.bounded_range:
        return values(expr, columns)
    factors = sorted(tree.parts(expr, "mul"), key=lambda factor: len(factor.names))
    arrays = (_one_by_one(factor, columns, backend.number, object) for factor in factors)
    return np.asarray(functools.reduce(np.multiply, arrays), dtype=object)


def distinct(columns: list[Array]) -> tuple[Array, Array]:
    """For flat columns: one row of each distinct combination, and each row's combination."""
    key = columns[0]
    for column in columns[1:]:
        ranks = [np.unique(part, return_inverse=True)[1] for part in (key, column)]
        key = ranks[0] * len(column) + ranks[1]
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return first, group


def _one_by_one(expr: Expr, columns: Columns, convert: Callable[[Any], Any], dtype: type) -> Array:
    names = sorted(expr.names)
    if not names:
        return np.array(convert(evaluate(expr)), dtype=dtype)
    arrays = np.broadcast_arrays(*(columns[name] for name in names))
    flat = [array.ravel() for array in arrays]
    first, group = distinct(flat)
    rows = zip(*(map(int, array[first].tolist()) for array in flat), strict=True)
    if expr.op == "name":
        results = (convert(row[0]) for row in rows)
    else:
        results = (convert(evaluate(expr, dict(zip(names, row, strict=True)))) for row in rows)
    return np.fromiter(results, dtype, len(first))[group].reshape(arrays[0].shape)


@functools.lru_cache(maxsize=4096)
def is_whole(expr: Expr) -> bool:
    """Is the value an integer in every state, by its form?"""
    if expr.op == "num":
        return is_integer(expr.value)
    if expr.op == "table":
        return all(not entry.names and is_whole(entry) for entry in expr.value.entries)
    if expr.op in ("add", "mul", "neg", "min", "max", "abs", "mod", "if"):
        return all(map(is_whole, expr.args[expr.op == "if" :]))
    if expr.op == "pow":
        power = expr.args[1]
        return power.op == "num" and power.value >= 0 and all(map(is_whole, expr.args))
    return expr.op in tree.CONDITIONS or expr.op in ("name", "floor", "ceil", "floordiv")


@functools.lru_cache(maxsize=64)
def _floats(table: Table) -> Array:
    return np.array([*(to_float(evaluate(entry)) for entry in table.entries), np.nan])


class _Run:
    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.doubt: Any = False
        self.vanishing: dict[Expr, Array] = {}

    def suspect(self, mask: Array) -> None:
        if np.count_nonzero(mask):
            self.doubt = self.doubt | mask

    def ranged(self, value: Array, whole: bool, *sources: Any) -> Array:
        """Doubt a value that is out of range, or that vanished though its sources did not."""
        size = np.abs(value)
        self.suspect(size >= (_EXACT if whole else _HUGE))
        if not whole and np.count_nonzero(tiny := size < _TINY):
            self.suspect(functools.reduce(np.logical_and, (s != 0 for s in sources), tiny))
        return value

    def visit(self, expr: Expr) -> Any:
        op = expr.op
        if op == "name":
            return self.columns[expr.value]
        if not expr.names:
            value = np.float64(to_float(evaluate(expr)))
            return value if not value or 1e-200 < abs(value) < 1e15 else self.exactly(expr, value)
        if op in tree.MASSES or op in ("factorial", "choose"):
            return self.exactly(expr, self.special(expr))
        args = [self.visit(arg) for arg in expr.args]
        if op in _COMPARE:
            a, b = args
            if not all(map(is_whole, expr.args)):
                self.suspect(np.abs(a - b) < _TIE * np.abs(a))
            return _COMPARE[op](a, b) + 0 * a * b
        return getattr(self, f"_{op}")(expr, *args)

    def exactly(self, expr: Expr, value: Number) -> Array:
        return self.ranged(value, is_whole(expr), value)

    def special(self, expr: Expr) -> Array:
        sizes = [np.size(self.columns[name]) for name in expr.names]
        if expr.op == "binomial" and max(sizes) > 1000:
            k, n, p = (values(arg, self.columns) for arg in expr.args)
            q = values(tree.minus(tree.ONE, expr.args[2]), self.columns)
            if all(map(is_whole, expr.args[:2])) and ((p > _TINY) & (q > _TINY)).all():
                with lazy_import:
                    from scipy.stats import binom

                k, p = np.where(p < q, k, n - k), np.minimum(p, q)
                possible = (k >= 0) & (k <= n)
                self.vanishing[expr] = possible & (binom.logpmf(k, n, p) < -1500)
                return possible * 5e-324 + binom.pmf(k, n, p)
        return _one_by_one(expr, self.columns, to_float, float)

    def _add(self, expr: Expr, *terms: Any) -> Array:
        total = functools.reduce(np.add, terms)
        if not is_whole(expr):
            self.suspect(16 * np.abs(total) < functools.reduce(np.maximum, map(np.abs, terms)))
        return self.ranged(total, is_whole(expr), total)

    def _mul(self, expr: Expr, product: Array, *factors: Any) -> Array:
        for factor in factors:
            product = self.ranged(product * factor, is_whole(expr), product, factor)
        return product

    def _div(self, expr: Expr, top: Array, bottom: Array) -> Array:
        return self.ranged(top / np.where(bottom == 0, np.nan, bottom), False, top)

    def _pow(self, expr: Expr, base: Array, power: Array) -> Array:
        if not is_whole(expr.args[0]):
            self.suspect(np.abs(power) > 64)
        if not is_whole(expr.args[1]):
            self.suspect(base < 0)
        result = np.where((base == 0) & (power < 0), np.nan, np.power(base, power))
        return self.ranged(result + 0 * base * power, is_whole(expr), base)

    def _floor(self, expr: Expr, value: Array) -> Array:
        if not is_whole(expr.args[0]) or len(expr.args) > 1:
            self.suspect(np.abs(value - np.rint(value)) < _TIE * np.abs(value))
        return np.floor(value)

    def _ceil(self, expr: Expr, value: Array) -> Array:
        return -self._floor(expr, -value)

    def _floordiv(self, expr: Expr, top: Array, bottom: Array) -> Array:
        bottom = np.where(bottom == 0, np.nan, bottom)
        return top // bottom if all(map(is_whole, expr.args)) else self._floor(expr, top / bottom)

    def _mod(self, expr: Expr, top: Array, bottom: Array) -> Array:
        return self._add(expr, top, -bottom * self._floordiv(expr, top, bottom))

    def _exp(self, expr: Expr, value: Array) -> Array:
        self.suspect(np.abs(value) > 64)
        return np.exp(value)

    def _log(self, expr: Expr, value: Array) -> Array:
        if not is_whole(expr.args[0]):
            self.suspect(np.abs(value - 1) < 0.1)
        return np.log(np.where(value > 0, value, np.nan))

    def _sqrt(self, expr: Expr, value: Array) -> Array:
        return np.sqrt(value)

    def _neg(self, expr: Expr, value: Array) -> Array:
        return -value

    def _abs(self, expr: Expr, value: Array) -> Array:
        return np.abs(value)

    def _min(self, expr: Expr, *args: Any) -> Array:
        return functools.reduce(np.minimum, args)

    def _max(self, expr: Expr, *args: Any) -> Array:
        return functools.reduce(np.maximum, args)

    def _not(self, expr: Expr, value: Array) -> Array:
        return 1 - np.abs(np.sign(value))

    def _if(self, expr: Expr, test: Array, yes: Array, no: Array) -> Array:
        return np.where(test != 0, yes, no) + 0 * test

    def _and(self, expr: Expr, *args: Any) -> Array:
        result = np.abs(np.sign(args[0]))
        for arg in args[1:]:
            result = np.where(result == float(expr.op == "and"), np.abs(np.sign(arg)), result)
        return result

    _or = _and

    def _table(self, expr: Expr, *indices: Any) -> Any:
        position, inside = 0, True
        for arg, index, length in zip(expr.args, indices, expr.value.shape, strict=True):
            if not is_whole(arg):
                self.suspect(index == index)
            position, inside = position * length + index, inside & (index >= 0) & (index < length)
        return self.exactly(expr, _floats(expr.value)[np.where(inside, position, -1).astype(int)])
