"""Interval arithmetic: bounds on an expression while one index runs over a range of integers.

The simulator samples a rule with very many members, such as all batch sizes k, by thinning. That
needs an upper bound on the rate for all k in a block, which is derived here from the rate's
expression, one operator at a time. A part that is linear in k has sharp bounds, from its two ends.
A mass function is bounded by its mode and its ends. A condition is the interval 0..0, 1..1 or 0..1.

The ends are mpmath numbers, whose exponents have no limit, so `m**k / factorial(k)` can be bounded
at any k. They are rounded to nearest, and then moved outward by far more than that error. None
stands for "unknown, or perhaps undefined".
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import mpmath

from markovspec.language.expressions import Expr, Number, evaluate, is_integer, is_rational, tree

Wide = Any  # a number of the context `wide`
Interval = tuple[Wide, Wide]  # the least and the greatest value

wide = mpmath.MPContext()
wide.prec = 320  # bits: twice those of the largest argument, so that half of them stay right
wide_lock = threading.Lock()  # mpmath's functions change the precision while they run
_HUGE = wide.mpf(2) ** 150  # beyond this, an exponent or the argument of a factorial is not tried
_ROUNDING = 1 / _HUGE  # the relative margin on each end
_LEAST_FACTORIAL = wide.mpf(0.88)  # x! dips to 0.8856 between 0 and 1
_ZERO = wide.zero
_ONE = wide.one
NO = (_ZERO, _ZERO)
YES = (_ONE, _ONE)
MAYBE = (_ZERO, _ONE)


class _Line(NamedTuple):
    intercept: Number
    slope: Number


class _MassFunction(NamedTuple):
    at: Callable[[Wide], Wide]
    mode: Wide


def to_wide(value: Number) -> Wide:
    """An exact value of the model language as a wide number."""
    if is_rational(value):
        return wide.mpf(int(value.numerator)) / int(value.denominator)
    return wide.mpf(tuple(map(int, value.as_mantissa_exp())))


def truth(value: Interval) -> Interval:
    """NO, YES or MAYBE, for a number that is read as a condition."""
    if value == NO:
        return NO
    low, high = value
    return MAYBE if low <= 0 <= high else YES


class Bounds:
    """Bounds as the name `index` varies, with all other names fixed by `scope`."""

    def __init__(self, scope: Mapping[str, int], index: str) -> None:
        self._scope = scope
        self._index = index
        self._lines: dict[Expr, _Line | None] = {}
        self._known: dict[tuple[Expr, int, int], Interval | None] = {}

    def of(self, expr: Expr, first: int, last: int) -> Interval | None:
        """Bounds on `expr` for first <= index <= last."""
        if (expr, first, last) not in self._known:
            self._known[expr, first, last] = self._compute(expr, first, last)
        return self._known[expr, first, last]

    def _line(self, expr: Expr) -> _Line | None:
        """The expression as a linear function of the index, if it is one and is defined."""
        if expr not in self._lines:
            self._lines[expr] = None
            if self._is_linear(expr):
                at_zero = evaluate(expr, {**self._scope, self._index: 0})
                at_one = evaluate(expr, {**self._scope, self._index: 1})
                if at_zero == at_zero:
                    self._lines[expr] = _Line(at_zero, at_one - at_zero)
        return self._lines[expr]

    def _is_linear(self, expr: Expr) -> bool:
        varying = [arg for arg in expr.args if self._index in arg.names]
        if expr.op == "mul" or (expr.op == "div" and self._index not in expr.args[1].names):
            return len(varying) <= 1 and all(map(self._is_linear, varying))
        return not varying or (expr.op in ("add", "neg") and all(map(self._is_linear, varying)))

    def _is_whole(self, expr: Expr) -> bool:
        """Is it plainly an integer for each value of the index?"""
        line = self._line(expr)
        return line is not None and is_integer(line.intercept) and is_integer(line.slope)

    def _compute(self, expr: Expr, first: int, last: int) -> Interval | None:
        line = self._line(expr)
        if line is not None:
            ends = (first, last) if line.slope else (0,)
            return _hull(*(to_wide(line.intercept + line.slope * k) for k in ends))
        if self._index not in expr.names:  # a constant that is no line is undefined
            return None
        if expr.op == "if":
            return self._choice(expr, first, last)
        if expr.op in ("and", "or"):
            return self._junction(expr, first, last)
        if expr.op in tree.MASSES:
            return self._mass(expr, first, last)
        return self._operator(expr, first, last)

    def _operator(self, expr: Expr, first: int, last: int) -> Interval | None:
        """From the bounds on all arguments."""
        op = expr.op
        args = expr.args
        if op in tree.COMPARISONS:
            args = (tree.minus(*args),)
        elif op == "choose":
            top, k = args
            args = (k, tree.minus(top, k), top)
        bounds = [self.of(arg, first, last) for arg in args]
        known = [each for each in bounds if each is not None]
        if len(known) < len(bounds):
            return None
        if op == "choose":
            return _choose(*known, whole=self._is_whole(args[0]) and self._is_whole(args[1]))
        if op == "table":
            return _entries(expr.value, known)
        if op in _EXACT:
            return _EXACT[op](*known)
        rounded = _ROUNDED[op](*known)
        return rounded and _widen(rounded)

    def _choice(self, expr: Expr, first: int, last: int) -> Interval | None:
        """For `yes if test else no`: the hull of the sides that can be taken."""
        test, yes, no = expr.args
        test_bounds = self.of(test, first, last)
        if test_bounds is None:
            return None
        ends: list[Wide] = []
        for side in {YES: [yes], NO: [no], MAYBE: [yes, no]}[truth(test_bounds)]:
            bounds = self.of(side, first, last)
            if bounds is None:
                return None
            ends += bounds
        return _hull(*ends)

    def _junction(self, expr: Expr, first: int, last: int) -> Interval | None:
        """For `and` and `or`. The operands after one that decides need not be defined."""
        decisive, result = (NO, YES) if expr.op == "and" else (YES, NO)
        for arg in expr.args:
            bounds = self.of(arg, first, last)
            if bounds is None:
                return None
            if truth(bounds) == decisive:
                return decisive
            if truth(bounds) == MAYBE:
                result = MAYBE
        return result

    def _mass(self, expr: Expr, first: int, last: int) -> Interval | None:
        """For a mass function. Each rises to its mode, and falls after it."""
        point, *parameters = expr.args
        in_support = self.of(tree.mass_support(expr), first, last)
        points = self.of(point, first, last)
        if in_support is None or points is None:
            return None
        if in_support == NO:
            return NO
        if any(self._index in parameter.names for parameter in parameters):
            formula = self.of(tree.mass_formula(expr), first, last)
            return _ZERO, min(formula[1], _ONE) if formula else _ONE
        at_one = evaluate(expr.with_args([tree.ONE, *parameters]), self._scope)
        if at_one != at_one:  # its parameters are out of range
            return None
        if max(map(abs, points)) > _HUGE:
            return MAYBE
        values = [to_wide(evaluate(parameter, self._scope)) for parameter in parameters]
        mass = _mass_function(expr.op, *values)
        low = wide.ceil(points[0])
        high = wide.floor(points[1])
        least = min(mass.at(low), mass.at(high)) if self._is_whole(point) else _ZERO
        return _widen((least, mass.at(min(max(mass.mode, low), high))))


def _mass_function(kind: str, *parameters: Wide) -> _MassFunction:
    """One of the language's mass functions, by its name."""
    if kind == "geometric":
        (p,) = parameters
        return _MassFunction(lambda k: p * (1 - p) ** (k - 1) if k >= 1 else _ZERO, _ONE)
    if kind == "binomial":
        n, p = parameters
        return _MassFunction(
            lambda k: wide.binomial(n, k) * p**k * (1 - p) ** (n - k) if 0 <= k <= n else _ZERO,
            min(wide.floor((n + 1) * p), n),
        )
    (mean,) = parameters
    least = _ZERO if kind == "poisson" else _ONE  # the other kind is conditioned on being positive
    total = wide.exp(mean) if kind == "poisson" else wide.expm1(mean)
    return _MassFunction(
        lambda k: mean**k / wide.factorial(k) / total if k >= least else _ZERO,
        max(wide.floor(mean), least),
    )


def _hull(*values: Wide) -> Interval:
    return min(values), max(values)


def _widen(value: Interval) -> Interval:
    """The interval with a margin for the rounding of its ends."""
    return value[0] - abs(value[0]) * _ROUNDING, value[1] + abs(value[1]) * _ROUNDING


def _entries(table: tree.Table, indices: list[Interval]) -> Interval | None:
    """The hull of an array's entries within these bounds on its indices."""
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
        logarithm = _log(base)
        return logarithm and _exp(_product(logarithm, exponent))
    if size[0] == 0 and exponent[0] < 0:
        return None
    result = _hull(*(b**e for b in size for e in exponent))
    is_even = exponent[0] == exponent[1] and exponent[0] % 2 == 0
    if base[0] >= 0 or is_even:
        return result
    return -result[1], result[1]


def _factorial(x: Interval) -> Interval | None:
    if x[0] < 0 or x[1] > _HUGE:
        return None
    low, high = _hull(wide.factorial(x[0]), wide.factorial(x[1]))
    return _LEAST_FACTORIAL if x[0] < 1 else low, high


def _choose(k: Interval, rest: Interval, top: Interval, *, whole: bool) -> Interval | None:
    """choose(top, k), where rest = top - k. If both are `whole`, it is 0 outside 0 <= k <= top."""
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
    if always:
        return YES
    return NO if never else MAYBE


def _not(x: Interval) -> Interval:
    return _decided(truth(x) == NO, truth(x) == YES)


# Operators whose bounds need no margin. A comparison gets the difference of its sides.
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
# Operators whose results are rounded.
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
