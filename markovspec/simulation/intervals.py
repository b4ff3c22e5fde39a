"""Interval arithmetic: bounds on an expression while one index runs over a stretch of integers.

The ends are mpmath numbers, whose exponents have no limit, so `m**k / factorial(k)` can be
bounded at any k. None stands for "unknown, or perhaps undefined".
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any

import mpmath

from markovspec.language.expressions import Expr, Number, evaluate, is_integer, is_rational, tree

Interval = tuple[Any, Any]

wide = mpmath.MPContext()
wide.prec = 320
wide_lock = threading.Lock()  # mpmath's functions change the precision while they run
_ROUNDING = wide.mpf(2) ** -150
_HUGE = wide.mpf(2) ** 150
_ZERO, _ONE = wide.zero, wide.one
NO, YES, MAYBE = (_ZERO, _ZERO), (_ONE, _ONE), (_ZERO, _ONE)


def to_wide(value: Number) -> Any:
    if is_rational(value):
        return wide.mpf(int(value.numerator)) / int(value.denominator)
    return wide.mpf(tuple(map(int, value.as_mantissa_exp())))


def truth(value: Interval) -> Interval:
    return NO if value == NO else MAYBE if value[0] <= 0 <= value[1] else YES


class Bounds:
    """Bounds as `index` varies, with all other names fixed by `scope`."""

    def __init__(self, scope: Mapping[str, int], index: str) -> None:
        self.scope, self.index = scope, index
        self.lines: dict[Expr, tuple[Number, Number] | None] = {}
        self.known: dict[tuple[Expr, int, int], Interval | None] = {}

    def line(self, expr: Expr) -> tuple[Number, Number] | None:
        """Intercept and slope, if `expr` is linear in the index. Then its bounds are sharp."""
        if expr not in self.lines:
            self.lines[expr] = None
            if self._linear(expr):
                first, second = (evaluate(expr, {**self.scope, self.index: k}) for k in (0, 1))
                if first == first:
                    self.lines[expr] = first, second - first
        return self.lines[expr]

    def _linear(self, expr: Expr) -> bool:
        varying = [arg for arg in expr.args if self.index in arg.names]
        if expr.op == "mul" or (expr.op == "div" and self.index not in expr.args[1].names):
            return len(varying) <= 1 and all(map(self._linear, varying))
        return not varying or (expr.op in ("add", "neg") and all(map(self._linear, varying)))

    def _whole(self, expr: Expr) -> bool:
        line = self.line(expr)
        return line is not None and all(map(is_integer, line))

    def of(self, expr: Expr, first: int, last: int) -> Interval | None:
        """Bounds on `expr` for first <= index <= last."""
        if (expr, first, last) not in self.known:
            self.known[expr, first, last] = self._compute(expr, first, last)
        return self.known[expr, first, last]

    def _compute(self, expr: Expr, first: int, last: int) -> Interval | None:
        if line := self.line(expr):
            if not line[1]:
                return (to_wide(line[0]),) * 2
            return _hull(*(to_wide(line[0] + line[1] * k) for k in (first, last)))
        op, args = expr.op, expr.args
        if self.index not in expr.names:
            return None
        if op in ("and", "or", "if"):
            return self._logic(expr, first, last)
        if op in tree.MASSES:
            return self._mass(expr, first, last)
        if op in tree.COMPARISONS:
            args = (tree.minus(*args),)
        elif op == "choose":
            args = (args[1], tree.minus(*args), args[0])
        values: list[Any] = [self.of(arg, first, last) for arg in args]
        if None in values:
            return None
        if op == "choose":
            return _choose(*values, whole=self._whole(args[0]) and self._whole(args[1]))
        if op == "table":
            return _entries(expr.value, values)
        if op in _EXACT:
            return _EXACT[op](*values)
        result = _ROUNDED[op](*values)
        return result and _widen(result)

    def _logic(self, expr: Expr, first: int, last: int) -> Interval | None:
        if expr.op == "if":
            test = self.of(expr.args[0], first, last)
            if test is None:
                return None
            taken = {YES: expr.args[1:2], NO: expr.args[2:], MAYBE: expr.args[1:]}[truth(test)]
            sides: list[Any] = [self.of(side, first, last) for side in taken]
            return None if None in sides else _hull(*sides[0], *sides[-1])
        decisive, result = (NO, YES) if expr.op == "and" else (YES, NO)
        for arg in expr.args:
            value = self.of(arg, first, last)
            if value is None:
                return None
            if truth(value) == decisive:
                return decisive
            result = MAYBE if truth(value) == MAYBE else result
        return result

    def _mass(self, expr: Expr, first: int, last: int) -> Interval | None:
        """Each mass function rises to its mode and falls after it."""
        inside = self.of(tree.mass_support(expr), first, last)
        points = self.of(expr.args[0], first, last)
        if inside is None or points is None:
            return None
        if inside == NO:
            return NO
        if any(self.index in arg.names for arg in expr.args[1:]):
            formula = self.of(tree.mass_formula(expr), first, last)
            return _ZERO, min(formula[1], _ONE) if formula else _ONE
        given = [evaluate(arg, self.scope) for arg in expr.args[1:]]
        probe = evaluate(expr.with_args([tree.ONE, *expr.args[1:]]), self.scope)
        if probe != probe:
            return None
        if max(map(abs, points)) > _HUGE:
            return MAYBE
        mass, mode = _mass_function(expr.op, *map(to_wide, given))
        low, high = wide.ceil(points[0]), wide.floor(points[1])
        least = min(mass(low), mass(high)) if self._whole(expr.args[0]) else _ZERO
        return _widen((least, mass(min(max(mode, low), high))))


def _mass_function(kind: str, *given: Any) -> tuple[Callable[[Any], Any], Any]:
    """A mass function and its mode."""
    p = given[-1]
    if kind == "geometric":
        return lambda k: p * (1 - p) ** (k - 1) if k >= 1 else _ZERO, _ONE
    if kind == "binomial":
        n = given[0]
        return (
            lambda k: wide.binomial(n, k) * p**k * (1 - p) ** (n - k) if 0 <= k <= n else _ZERO,
            min(wide.floor((n + 1) * p), n),
        )
    least, scale = (_ZERO, wide.exp(p)) if kind == "poisson" else (_ONE, wide.expm1(p))
    return (
        lambda k: p**k / wide.factorial(k) / scale if k >= least else _ZERO,
        max(wide.floor(p), least),
    )


def _hull(*values: Any) -> Interval:
    return min(values), max(values)


def _widen(value: Interval) -> Interval:
    return value[0] - abs(value[0]) * _ROUNDING, value[1] + abs(value[1]) * _ROUNDING


def _entries(table: tree.Table, indices: list[Interval]) -> Interval | None:
    positions = [0]
    for (low, high), length in zip(indices, table.shape, strict=True):
        if low <= -1 or high >= length:
            return None
        span = range(int(wide.ceil(low)), int(wide.floor(high)) + 1)
        positions = [position * length + i for position in positions for i in span]
    values = [evaluate(table.entries[position]) for position in positions]
    return _widen((to_wide(min(values)), to_wide(max(values)))) if values else None


def _product(*factors: Interval) -> Interval:
    result = factors[0]
    for factor in factors[1:]:
        result = _hull(*(a * b for a in result for b in factor))
    return result


def _quotient(top: Interval, bottom: Interval) -> Interval | None:
    return _hull(*(a / b for a in top for b in bottom)) if truth(bottom) == YES else None


def _exp(x: Interval) -> Interval | None:
    if x[1] > _HUGE:
        return None
    return _ZERO if x[0] < -_HUGE else wide.exp(x[0]), wide.exp(max(x[1], -_HUGE))


def _log(x: Interval) -> Interval | None:
    return (wide.log(x[0]), wide.log(x[1])) if x[0] > 0 else None


def _abs(x: Interval) -> Interval:
    return max(x[0], -x[1], _ZERO), max(x[1], -x[0])


def _power(base: Interval, exponent: Interval) -> Interval | None:
    size = _abs(base)
    if max(_abs(exponent)) > _HUGE:
        return _exp(_product(logs, exponent)) if (logs := _log(base)) else None
    if size[0] == 0 and exponent[0] < 0:
        return None
    result = _hull(*(b**e for b in size for e in exponent))
    if base[0] >= 0 or (exponent[0] == exponent[1] and exponent[0] % 2 == 0):
        return result
    return -result[1], result[1]


def _factorial(x: Interval) -> Interval | None:
    if x[0] < 0 or x[1] > _HUGE:
        return None
    low, high = _hull(wide.factorial(x[0]), wide.factorial(x[1]))
    return wide.mpf(0.88) if x[0] < 1 else low, high  # it dips to 0.8856 between 0 and 1


def _choose(k: Interval, rest: Interval, top: Interval, *, whole: bool) -> Interval | None:
    """choose(top, k), where rest = top - k."""
    if max(_abs(k)[1], _abs(rest)[1]) > _HUGE:
        return None
    if whole and top[0] >= 0 and min(k[0], rest[0]) < 0:
        most = _ZERO if min(k[1], rest[1]) < 0 else wide.binomial(k[1] + rest[1], k[1])
        return _widen((_ZERO, most))
    if k[0] < 0 or rest[0] <= -1:
        return None
    # It grows with rest. It grows with k if rest is positive, and falls otherwise.
    return _widen(_hull(*(wide.binomial(a + b, a) for a in k for b in rest)))


def _floor(x: Interval) -> Interval:
    return wide.floor(x[0]), wide.floor(x[1])


def _floor_quotient(top: Interval, bottom: Interval) -> Interval | None:
    quotient = _quotient(top, bottom)
    return quotient and _floor(_widen(quotient))


def _decided(always: bool, never: bool) -> Interval:
    return YES if always else NO if never else MAYBE


def _not(x: Interval) -> Interval:
    return _decided(truth(x) == NO, truth(x) == YES)


# A comparison gets the difference of its sides.
_EXACT: dict[str, Callable[..., Interval | None]] = {
    "neg": lambda x: (-x[1], -x[0]),
    "abs": _abs,
    "min": lambda *xs: (min(x[0] for x in xs), min(x[1] for x in xs)),
    "max": lambda *xs: (max(x[0] for x in xs), max(x[1] for x in xs)),
    "floor": _floor,
    "ceil": lambda x: (wide.ceil(x[0]), wide.ceil(x[1])),
    "floordiv": _floor_quotient,
    "mod": lambda x, y: _hull(_ZERO, *y) if truth(y) == YES else None,
    "not": _not,
    "eq": _not,
    "ne": truth,
    "lt": lambda d: _decided(d[1] < 0, d[0] >= 0),
    "le": lambda d: _decided(d[1] <= 0, d[0] > 0),
    "gt": lambda d: _decided(d[0] > 0, d[1] <= 0),
    "ge": lambda d: _decided(d[0] >= 0, d[1] < 0),
}
_ROUNDED: dict[str, Callable[..., Interval | None]] = {
    "add": lambda *xs: (sum(x[0] for x in xs), sum(x[1] for x in xs)),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "exp": _exp,
    "log": _log,
    "sqrt": lambda x: (wide.sqrt(x[0]), wide.sqrt(x[1])) if x[0] >= 0 else None,
    "factorial": _factorial,
}
