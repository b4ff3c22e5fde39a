"""Expressions of the model language, evaluated over whole arrays of states.

Floats do the work, one numpy operation for each node of the tree. Wherever they might be off
(overflow, underflow, cancellation, a comparison that is nearly a tie) the entry is marked as
doubtful, and is worked out again by the exact evaluator. So conditions and integers are always
right, and other values are right to rounding. NaN stands for an undefined value, such as 1/0, and
conditions are 0 or 1.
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
Floats = Any  # an array of floats, or one float that holds for all states

# Outside these sizes, a float is near the end of its range and may have lost digits.
_TINY = 1e-290
_HUGE = 1e290
_EXACT_INTEGERS = 2.0**53  # all integers below this are floats
_PLAIN_CONSTANTS = (1e-200, 1e15)  # a constant between these sizes needs no check of its range
_LEAST_FLOAT = 5e-324  # stands for a positive value that is too small for a float
_TIE = 1e-9  # rounded numbers that differ by less than this share may be in either order
# An operation is doubted if it magnifies the rounding errors of its arguments more than this.
_MOST_CANCELLATION = 16
_LARGEST_EXPONENT = 64
_NEAR_ONE = 0.1  # a logarithm closer to 0 than about this cancels too
_MANY_MASSES = 1000  # of a binomial law, from which on scipy is worth its import
_LOG_OF_VANISHING = -1500  # a mass below this, times any float below `_HUGE`, underflows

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
    if run.doubtful is False:
        return result
    used = {name: columns[name] for name in expr.names}
    shape = np.broadcast_shapes(*(np.shape(column) for column in used.values()))
    doubtful = np.broadcast_to(run.doubtful, shape)
    result = np.array(np.broadcast_to(result, shape))
    for mass, vanishes in run.vanishing.items():
        # Most terms of a long binomial law are far below any float, and slow to work out.
        factors = tree.parts(expr, "mul")
        if factors.count(mass) == 1:
            factors.remove(mass)
            other_factors = values(tree.join("mul", factors), columns)
            underflows = np.broadcast_to(vanishes & (np.abs(other_factors) < _HUGE), shape)
            result = np.where(underflows, np.sign(other_factors) * _LEAST_FLOAT, result)
            doubtful = doubtful & ~underflows
    in_doubt = {name: np.broadcast_to(column, shape)[doubtful] for name, column in used.items()}
    result[doubtful] = _one_by_one(expr, in_doubt, to_float, float)
    return result


def spread(expr: Expr, columns: Columns, count: int) -> Array:
    """One value for each of `count` rows, even if `expr` is a constant."""
    result = values(expr, columns)
    return result if result.ndim else np.full(count, result)


def integers(expr: Expr, columns: Columns, count: int) -> Array:
    """As `spread`, but NaN where the value is not an integer."""
    if not is_whole(expr):
        floor = Expr("floor", expr)
        expr = Expr("if", Expr("eq", floor, expr), floor, tree.UNDEFINED)
    return spread(expr, columns, count)


def numbers(expr: Expr, columns: Columns, backend: Backend) -> Array:
    """The values in the numbers of `backend`, which may have any precision."""
    if backend.bounded_range:
        return values(expr, columns)
    # A factor with fewer variables has fewer distinct values, so each is evaluated by itself.
    factors = sorted(tree.parts(expr, "mul"), key=lambda factor: len(factor.names))
    arrays = (_one_by_one(factor, columns, backend.number, object) for factor in factors)
    return np.asarray(functools.reduce(np.multiply, arrays), dtype=object)


def distinct(columns: list[Array]) -> tuple[Array, Array]:
    """For flat columns: the number of one row for each distinct combination of values, and for
    each row the number of its combination."""
    key = columns[0]
    for column in columns[1:]:
        key_rank = np.unique(key, return_inverse=True)[1]
        column_rank = np.unique(column, return_inverse=True)[1]
        key = key_rank * len(column) + column_rank
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    return first, group


def _one_by_one(expr: Expr, columns: Columns, convert: Callable[[Any], Any], dtype: type) -> Array:
    """The exact values, each passed through `convert`. Equal rows are evaluated only once."""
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
    """Is the value an integer in every state, by its form? Then floats hold it without rounding."""
    if expr.op == "num":
        return is_integer(expr.value)
    if expr.op == "table":
        return all(not entry.names and is_whole(entry) for entry in expr.value.entries)
    if expr.op == "if":
        return all(map(is_whole, expr.args[1:]))
    if expr.op in ("add", "mul", "neg", "min", "max", "abs", "mod"):
        return all(map(is_whole, expr.args))
    if expr.op == "pow":
        power = expr.args[1]
        return power.op == "num" and power.value >= 0 and all(map(is_whole, expr.args))
    return expr.op in tree.CONDITIONS or expr.op in ("name", "floor", "ceil", "floordiv")


@functools.lru_cache(maxsize=64)
def _floats(table: Table) -> Array:
    """The entries of an array parameter, and then NaN for an index outside it."""
    return np.array([*(to_float(evaluate(entry)) for entry in table.entries), np.nan])


def _unless_undefined(result: Floats, left: Floats, right: Floats) -> Floats:
    """`result`, but NaN where an argument is. A comparison or a choice would hide that."""
    return result + 0 * left * right


def _truth(value: Floats) -> Floats:
    """1 where it is not zero, 0 where it is, and NaN where it is undefined."""
    return np.abs(np.sign(value))


class _Run:
    """One evaluation in floats. The method `_add` does the operator "add", and so on: each gets
    the node and the values of its arguments."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.doubtful: Any = False  # or a mask of the states whose value may be off
        self.vanishing: dict[Expr, Array] = {}  # by binomial mass: where it is far below any float

    def visit(self, expr: Expr) -> Floats:
        op = expr.op
        if op == "name":
            return self.columns[expr.value]
        if not expr.names:
            value: Floats = np.float64(to_float(evaluate(expr)))
            is_plain = not value or _PLAIN_CONSTANTS[0] < abs(value) < _PLAIN_CONSTANTS[1]
            return value if is_plain else self.in_range(expr, value, value)
        if op in tree.MASSES or op in ("factorial", "choose"):
            value = self.special_function(expr)
            return self.in_range(expr, value, value)
        args = [self.visit(arg) for arg in expr.args]
        if op in _COMPARE:
            left, right = args
            if not all(map(is_whole, expr.args)):
                self.doubt(np.abs(left - right) < _TIE * np.abs(left))
            return _unless_undefined(_COMPARE[op](left, right), left, right)
        return getattr(self, f"_{op}")(expr, *args)

    def doubt(self, mask: Array) -> None:
        if np.count_nonzero(mask):
            self.doubtful = self.doubtful | mask

    def in_range(self, expr: Expr, value: Number, *sources: Floats) -> Floats:
        """The value of `expr`, which is doubted where it is too large, or is tiny although none of
        the `sources` is zero."""
        size = np.abs(value)
        if is_whole(expr):
            self.doubt(size >= _EXACT_INTEGERS)
            return value
        self.doubt(size >= _HUGE)
        is_tiny = size < _TINY
        if np.count_nonzero(is_tiny):
            self.doubt(functools.reduce(np.logical_and, (s != 0 for s in sources), is_tiny))
        return value

    def special_function(self, expr: Expr) -> Array:
        """A mass function, a factorial or a binomial coefficient, mostly from exact values."""
        count = max(np.size(self.columns[name]) for name in expr.names)
        if expr.op == "binomial" and count > _MANY_MASSES and all(map(is_whole, expr.args[:2])):
            k, trials, success = (values(arg, self.columns) for arg in expr.args)
            failure = values(tree.minus(tree.ONE, expr.args[2]), self.columns)
            if ((success > _TINY) & (failure > _TINY)).all():
                # The rarer outcome is counted, since its probability has all its digits.
                k = np.where(success < failure, k, trials - k)
                return self.binomial_masses(expr, k, trials, np.minimum(success, failure))
        return _one_by_one(expr, self.columns, to_float, float)

    def binomial_masses(self, expr: Expr, k: Array, trials: Array, chance: Array) -> Array:
        with lazy_import:
            from scipy.stats import binom

        is_possible = (k >= 0) & (k <= trials)
        self.vanishing[expr] = is_possible & (binom.logpmf(k, trials, chance) < _LOG_OF_VANISHING)
        return is_possible * _LEAST_FLOAT + binom.pmf(k, trials, chance)

    def _add(self, expr: Expr, *terms: Floats) -> Floats:
        total = functools.reduce(np.add, terms)
        if not is_whole(expr):
            largest_term = functools.reduce(np.maximum, map(np.abs, terms))
            self.doubt(_MOST_CANCELLATION * np.abs(total) < largest_term)
        return self.in_range(expr, total, total)

    def _mul(self, expr: Expr, product: Floats, *factors: Floats) -> Floats:
        for factor in factors:
            product = self.in_range(expr, product * factor, product, factor)
        return product

    def _div(self, expr: Expr, top: Floats, bottom: Floats) -> Floats:
        return self.in_range(expr, top / np.where(bottom == 0, np.nan, bottom), top)

    def _pow(self, expr: Expr, base: Floats, power: Floats) -> Floats:
        if not is_whole(expr.args[0]):
            self.doubt(np.abs(power) > _LARGEST_EXPONENT)
        if not is_whole(expr.args[1]):
            self.doubt(base < 0)  # it is defined only if the power is exactly an integer
        result = np.where((base == 0) & (power < 0), np.nan, np.power(base, power))
        return self.in_range(expr, _unless_undefined(result, base, power), base)

    def _floor(self, expr: Expr, value: Floats) -> Floats:
        """Also the floor in a `ceil`, or that of the quotient in a // b or a % b."""
        is_rounded = len(expr.args) > 1 or not is_whole(expr.args[0])
        if is_rounded:
            self.doubt(np.abs(value - np.rint(value)) < _TIE * np.abs(value))
        return np.floor(value)

    def _ceil(self, expr: Expr, value: Floats) -> Floats:
        return -self._floor(expr, -value)

    def _floordiv(self, expr: Expr, top: Floats, bottom: Floats) -> Floats:
        bottom = np.where(bottom == 0, np.nan, bottom)
        return top // bottom if all(map(is_whole, expr.args)) else self._floor(expr, top / bottom)

    def _mod(self, expr: Expr, top: Floats, bottom: Floats) -> Floats:
        return self._add(expr, top, -bottom * self._floordiv(expr, top, bottom))

    def _exp(self, expr: Expr, value: Floats) -> Floats:
        self.doubt(np.abs(value) > _LARGEST_EXPONENT)
        return np.exp(value)

    def _log(self, expr: Expr, value: Floats) -> Floats:
        if not is_whole(expr.args[0]):
            self.doubt(np.abs(value - 1) < _NEAR_ONE)
        return np.log(np.where(value > 0, value, np.nan))

    def _sqrt(self, expr: Expr, value: Floats) -> Floats:
        return np.sqrt(value)

    def _neg(self, expr: Expr, value: Floats) -> Floats:
        return -value

    def _abs(self, expr: Expr, value: Floats) -> Floats:
        return np.abs(value)

    def _min(self, expr: Expr, *args: Floats) -> Floats:
        return functools.reduce(np.minimum, args)

    def _max(self, expr: Expr, *args: Floats) -> Floats:
        return functools.reduce(np.maximum, args)

    def _not(self, expr: Expr, value: Floats) -> Floats:
        return 1 - _truth(value)

    def _if(self, expr: Expr, test: Floats, if_true: Floats, if_false: Floats) -> Floats:
        return np.where(test != 0, if_true, if_false) + 0 * test  # NaN where the test is

    def _and(self, expr: Expr, *args: Floats) -> Floats:
        """Also `or`. An argument counts only where those before it have not decided."""
        undecided = 1.0 if expr.op == "and" else 0.0
        result = _truth(args[0])
        for arg in args[1:]:
            result = np.where(result == undecided, _truth(arg), result)
        return result

    _or = _and

    def _table(self, expr: Expr, *indices: Floats) -> Floats:
        position = 0
        is_inside = True
        for arg, index, length in zip(expr.args, indices, expr.value.shape, strict=True):
            if not is_whole(arg):
                self.doubt(~np.isnan(index))  # only the exact value tells if it is an integer
            position = position * length + index
            is_inside = is_inside & (index >= 0) & (index < length)
        entries = _floats(expr.value)[np.where(is_inside, position, -1).astype(int)]
        return self.in_range(expr, entries, entries)
