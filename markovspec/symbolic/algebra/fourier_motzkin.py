"""Linear inequalities with exact coefficients, and whether a system of them has a solution.

The test is Fourier-Motzkin elimination. To remove an unknown x, each lower bound on x is paired
with each upper bound, which gives an inequality without x. When no unknown is left, the system has
a real solution if and only if all the remaining constants are non-negative.

A system without a real solution has no whole one either. So "no solution" is a proof also about
integers, and callers conclude only from that answer.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from gmpy2 import mpq

from . import budget

# Each elimination can square the number of inequalities. Beyond this many pairs the test stops,
# with the answer that proves nothing.
MOST_PAIRS = 2000
_CONSTANT = ""  # in a row, the key of the constant term
_Row = dict[str, mpq]


@dataclass(frozen=True)
class Linear:
    """The expression `constant` + sum of coefficient * unknown. In a system it stands for ">=
    0"."""

    terms: tuple[tuple[str, mpq], ...] = ()  # names in order, with coefficients that are not zero
    constant: mpq = mpq(0)  # noqa: RUF009

    @staticmethod
    def of(coefficients: Mapping[str, mpq | int], constant: mpq | int = 0) -> Linear:
        """The expression with these coefficients, by name."""
        terms = sorted((name, mpq(factor)) for name, factor in coefficients.items() if factor)
        return Linear(tuple(terms), mpq(constant))

    @property
    def names(self) -> set[str]:
        return {name for name, _ in self.terms}

    def __add__(self, other: Linear | int) -> Linear:
        if not isinstance(other, Linear):
            return Linear(self.terms, self.constant + other)
        coefficients = dict(self.terms)
        for name, factor in other.terms:
            coefficients[name] = coefficients.get(name, 0) + factor
        return Linear.of(coefficients, self.constant + other.constant)

    def __mul__(self, factor: mpq | int) -> Linear:
        terms = tuple((name, old * factor) for name, old in self.terms if factor)
        return Linear(terms, self.constant * factor)

    def __neg__(self) -> Linear:
        return self * -1

    def __sub__(self, other: Linear | int) -> Linear:
        return self + -other

    def substitute(self, values: Mapping[str, Linear]) -> Linear:
        """The expression with these in the places of some unknowns, all at once."""
        kept = tuple(term for term in self.terms if term[0] not in values)
        total = Linear(kept, self.constant)
        for name, factor in self.terms:
            if name in values:
                total += values[name] * factor
        return total

    def whole(self) -> Linear:
        """The positive multiple without fractions. For whole unknowns, "> 0" is then ">= 1"."""
        numbers = [self.constant, *(factor for _, factor in self.terms)]
        multiple = math.lcm(*(int(number.denominator) for number in numbers))
        return self if multiple == 1 else self * multiple


@functools.lru_cache(maxsize=16384)
def is_solvable(system: frozenset[Linear]) -> bool:
    """Can all these expressions be non-negative at once? True also where that is not known."""
    rows = [{**dict(form.terms), _CONSTANT: form.constant} for form in system]
    unknowns = {name for row in rows for name in row} - {_CONSTANT}
    while unknowns:
        rarest = min(unknowns, key=lambda name: (sum([name in row for row in rows]), name))
        unknowns.remove(rarest)
        lower_bounds = [row for row in rows if row.get(rarest, 0) > 0]
        upper_bounds = [row for row in rows if row.get(rarest, 0) < 0]
        if len(lower_bounds) * len(upper_bounds) > MOST_PAIRS:
            return True
        budget.spend(1 + len(lower_bounds) * len(upper_bounds) / 2)
        rows = [row for row in rows if rarest not in row]
        pairs = itertools.product(lower_bounds, upper_bounds)
        rows += [_without(rarest, lower, upper) for lower, upper in pairs]
    return all(row.get(_CONSTANT, 0) >= 0 for row in rows)


def _without(unknown: str, lower: _Row, upper: _Row) -> _Row:
    """The combination of two inequalities, with positive factors, in which `unknown` cancels."""
    combined = {
        name: lower.get(name, 0) / lower[unknown] - upper.get(name, 0) / upper[unknown]
        for name in lower.keys() | upper.keys()
    }
    return {name: factor for name, factor in combined.items() if factor}


def implies(system: frozenset[Linear], form: Linear) -> bool:
    """Does it follow from the system that `form` >= 0, if all unknowns are integers?

    False only means that it was not shown.
    """
    if not form.terms:
        return bool(form.constant >= 0) or not is_solvable(system)
    return form in system or not is_solvable(system | {-form.whole() - 1})


def is_bounded_above(system: Iterable[Linear], form: Linear, fixed: Collection[str]) -> bool:
    """Is `form` bounded above on the solutions of the system, for any values of the `fixed` names?

    It is unbounded only if it grows along some direction in which no inequality gets tighter. A
    direction can be stretched, so it may as well grow by 1. False means that no bound was shown.
    """

    def along_direction(full: Linear) -> Linear:
        return Linear(tuple(term for term in full.terms if term[0] not in fixed))

    return not is_solvable(frozenset([*map(along_direction, system), along_direction(form) - 1]))
