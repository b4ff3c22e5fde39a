"""All levels at which an expression that is not a rational function changes its sign.

Examples are sqrt(n) - 10**9, 1 - 0.7**n and log(n) - 40. First a level N is found from which the
sign provably stays: by interval arithmetic on [N, infinity), or else from an expansion with an
explicit remainder. Below N, intervals are halved until the sign is known on each, and the lowest
levels are simply all evaluated. So no change is missed, however narrow or far out it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import gmpy2
import numpy as np

from markovspec.errors import LimitError, shorten
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.language.expressions.arrays import Columns, values
from markovspec.large_levels.asymptotics.functions import Residue
from markovspec.large_levels.asymptotics.level import STEP_FUNCTIONS, LargeLevel, for_each_residue
from markovspec.large_levels.asymptotics.settling import STARTS, sign_settles_from
from markovspec.large_levels.unknown import Undefined, Unknown

from .ranges import INFINITY, NowhereDefined, Range, RangeArithmetic

LISTED_LEVELS = (16, 256)  # up to such a level, evaluating all is faster than halving intervals
MOST_INTERVALS = 4000  # under a second of work; one change near 2**k takes about 2 k intervals
_GUARD_BITS = 128  # beside those that the level itself takes
_NO_VALUE = 2  # stands for the sign of what is undefined
_POLYNOMIAL_OPS = frozenset({"name", "add", "neg", "mul"})


class SignChanges(NamedTuple):
    """For each row, the levels n at which the sign is not the one at n - `period`."""

    levels: list[list[int]]
    period: int


def sign_changes(expr: Expr, name: str, rows: Columns, count: int, low: int) -> SignChanges:
    """The changes from the level `low` on, for `count` rows of values of the other variables.

    Raises `Unknown` if they cannot all be found.
    """
    box = {key: Range(int(column.min()), int(column.max())) for key, column in rows.items()}
    for start in LISTED_LEVELS:
        if _sign_between(expr, name, box, start, INFINITY) is not None:
            return SignChanges(_listed_changes(expr, name, rows, count, range(low, start + 1)), 1)
    levels = []
    period = 1
    for row in range(count):
        state = {key: int(column[row]) for key, column in rows.items()}
        by_residue = for_each_residue(_Search(expr, name, state, low).changes)
        levels.append(sorted(level for changes in by_residue for level in changes))
        period = math.lcm(period, len(by_residue))
    return SignChanges(levels, period)


def _sign_between(
    expr: Expr, name: str, box: Mapping[str, Range], first: int, last: int | gmpy2.mpfr
) -> int | None:
    """The one sign at all levels from `first` to `last`; None if interval arithmetic shows none."""
    bits = _GUARD_BITS + (first if last is INFINITY else last).bit_length()
    try:
        return RangeArithmetic({**box, name: Range(first, last)}, bits).sign(expr)
    except NowhereDefined:
        return _NO_VALUE


def _listed_changes(
    expr: Expr, name: str, rows: Columns, count: int, levels: range
) -> list[list[int]]:
    """For each row, those of `levels` at which the sign is not that at the one before."""
    columns = {key: column[:, None] for key, column in rows.items()}
    columns[name] = np.array(levels, dtype=float)[None, :]
    try:
        signs = np.nan_to_num(np.sign(values(expr, columns)), nan=_NO_VALUE)
    except LimitError:
        raise Unknown(f'"{shorten(str(expr))}" grows too fast to be evaluated') from None
    changed = np.diff(np.broadcast_to(signs, (count, len(levels))), axis=1) != 0
    return [[levels[place + 1] for place in np.flatnonzero(row)] for row in changed]


class _Search:
    """The changes of sign in one state of the other variables."""

    def __init__(self, expr: Expr, name: str, state: dict[str, int], low: int) -> None:
        self.expr = expr.substitute({key: tree.num(value) for key, value in state.items()})
        self.name = name
        self.low = low

    def changes(self, residue: Residue) -> list[int]:
        """The levels of a residue class at which the sign is not that at its member before."""
        expr = self.expr
        if residue.period > 1:
            in_class = LargeLevel(self.name, residue=residue.remainder, period=residue.period)
            expr = self._without_steps(expr, in_class)
        settled = self._settled_level(expr, residue)
        first = self.low + (residue.remainder - self.low) % residue.period
        listed_up_to = max(min(settled, LISTED_LEVELS[-1]), first) + residue.period
        listed = range(first, listed_up_to, residue.period)
        changes = _listed_changes(expr, self.name, {}, 1, listed)[0]
        if settled > listed[-1]:
            changes += self._changes_by_halving(expr, listed[-1], settled, residue.period)
        return changes

    def _settled_level(self, expr: Expr, residue: Residue) -> int:
        """A level from which the sign stays the same in the residue class."""
        if _sign_between(expr, self.name, {}, STARTS[-1], INFINITY) is None:
            try:
                return sign_settles_from(expr, self.name, {}, residue)
            except Undefined as error:
                raise Unknown(f'"{shorten(str(expr))}" is undefined: {error}') from None
        for start in STARTS[:-1]:
            if _sign_between(expr, self.name, {}, start, INFINITY) is not None:
                return start
        return STARTS[-1]

    def _without_steps(self, expr: Expr, level: LargeLevel) -> Expr:
        """`expr` in a residue class, where a floor or remainder of a polynomial is a polynomial."""
        if self.name not in expr.names or not expr.args:
            return expr
        expr = expr.with_args([self._without_steps(arg, level) for arg in expr.args])
        if expr.op in STEP_FUNCTIONS and self._is_polynomial(expr.args[0]):
            has_fixed_divisor = all(self.name not in arg.names for arg in expr.args[1:])
            return level.final_form(expr) if has_fixed_divisor else expr
        return expr

    def _is_polynomial(self, expr: Expr) -> bool:
        if self.name not in expr.names:
            return True
        if expr.op == "div":
            return self._is_polynomial(expr.args[0]) and self.name not in expr.args[1].names
        return expr.op in _POLYNOMIAL_OPS and all(map(self._is_polynomial, expr.args))

    def _changes_by_halving(self, expr: Expr, first: int, last: int, step: int) -> list[int]:
        """The changes among the levels first, first + step, ..., up to one that is >= last."""
        pending = [(0, -((first - last) // step))]  # intervals, counted in steps from `first`
        changes: list[int] = []
        previous_sign = None
        for _ in range(MOST_INTERVALS):
            if not pending:
                return changes
            begin, end = pending.pop()
            level = first + begin * step
            if begin == end:
                sign: int | None = self._sign_at(expr, level)
            else:
                sign = _sign_between(expr, self.name, {}, level, first + end * step)
            if sign is None:
                # A wide interval is halved on a logarithmic scale.
                middle = (
                    math.isqrt((begin + 1) * end) if end > 4 * begin + 4 else (begin + end) // 2
                )
                pending += [(middle + 1, end), (begin, middle)]
                continue
            if previous_sign is not None and sign != previous_sign:
                changes.append(level)
            previous_sign = sign
        raise Unknown(f'the changes of sign of "{shorten(str(expr))}" could not be located')

    def _sign_at(self, expr: Expr, level: int) -> int:
        try:
            with gmpy2.context(precision=_GUARD_BITS + level.bit_length()):
                value = evaluate(expr, {self.name: level})
        except LimitError:
            raise Unknown(f'"{shorten(str(expr))}" grows too fast to be evaluated') from None
        return int(gmpy2.sign(value)) if value == value else _NO_VALUE
