"""Orders of growth, and the terms of an asymptotic expansion in the level n.

A scale is a positive function of the form

    exp(a_1 s_1(n) + a_2 s_2(n) + ...) * n**p_0 * log(n)**p_1 * log(log(n))**p_2 * ...

in which s_1, s_2, ... are scales that grow faster than log(n). Examples are 1, n**(3/2),
2**n = exp(log(2) n), and exp(n log(n) - n) * n**(1/2), which is the scale of n!. Products and
quotients of scales are scales, and each scale either tends to 0, is 1, or tends to infinity. So
scales are totally ordered by their growth (Hardy, Orders of Infinity).

A term is a constant times a scale.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from .constants import NUMBERS, Constant, Constants


class Term(NamedTuple):
    coefficient: Constant
    scale: Scale

    def times(self, other: Term) -> Term:
        coefficient = self.scale.constants.multiply(self.coefficient, other.coefficient)
        return Term(coefficient, self.scale * other.scale)

    def over(self, other: Term) -> Term:
        coefficient = self.scale.constants.divide(self.coefficient, other.coefficient)
        return Term(coefficient, self.scale / other.scale)

    def scaled(self, factor: Constant) -> Term:
        return Term(self.scale.constants.multiply(self.coefficient, factor), self.scale)

    def negated(self) -> Term:
        return Term(self.scale.constants.negate(self.coefficient), self.scale)


@functools.total_ordering
class Scale:
    """`powers` are p_0, p_1, ... without final zeros. `exponent` has the terms a_i s_i in the
    exponential, the largest first. `a < b` means that a / b tends to 0."""

    __slots__ = ("constants", "exponent", "powers")

    def __init__(
        self, constants: Constants, powers: Iterable[Constant] = (), exponent: Iterable[Term] = ()
    ) -> None:
        self.constants = constants
        self.exponent = tuple(exponent)
        self.powers = tuple(powers)
        while self.powers and constants.is_zero(self.powers[-1]):
            self.powers = self.powers[:-1]

    @staticmethod
    def iterated_log(constants: Constants, depth: int) -> Scale:
        """n for the depth 0, log(n) for 1, log(log(n)) for 2, and so on."""
        return Scale(constants, [*[constants.zero] * depth, constants.one])

    @property
    def power(self) -> Constant:
        """The exponent of n."""
        return self.powers[0] if self.powers else self.constants.zero

    @property
    def log_power(self) -> Constant:
        """The exponent of log(n)."""
        return self.powers[1] if len(self.powers) > 1 else self.constants.zero

    @property
    def is_one(self) -> bool:
        return not self.powers and not self.exponent

    @property
    def is_power(self) -> bool:
        """Is it n**p, for any p?"""
        return len(self.powers) < 2 and not self.exponent

    @property
    def is_exponential(self) -> bool:
        """Does it grow or vanish faster than every power of n?"""
        return bool(self.exponent)

    @property
    def is_geometric(self) -> bool:
        """Is it q**n, for any q > 0?"""
        level = Scale.iterated_log(self.constants, 0)
        return not self.powers and all(term.scale == level for term in self.exponent)

    def ratio(self) -> Constant:
        """The limit of s(n + 1) / s(n), which may be `math.inf`."""
        constants = self.constants
        if not self.exponent:
            return constants.one
        leading = self.exponent[0]
        against_level = leading.scale.compare(Scale.iterated_log(constants, 0))
        if against_level < 0:
            return constants.one
        if against_level == 0:
            return constants.apply("exp", leading.coefficient)
        return math.inf if constants.sign(leading.coefficient) > 0 else constants.zero

    def is_summable(self) -> bool:
        """Does the sum over n converge? The border is 1 / (n log(n) log(log(n)) ...) (Bertrand)."""
        minus_one = self.constants.negate(self.constants.one)
        return self < Scale(self.constants, [minus_one] * (len(self.powers) + 1))

    def direction(self) -> int:
        """-1 if it tends to 0, 0 if it is 1, and 1 if it tends to infinity."""
        return self.compare(Scale(self.constants))

    def compare(self, other: Scale) -> int:
        """The direction of self / other."""
        constants = self.constants
        if self.exponent or other.exponent:
            for term in collect([*self.exponent, *map(Term.negated, other.exponent)]):
                if sign := constants.sign(term.coefficient):
                    return sign
        pairs = itertools.zip_longest(self.powers, other.powers, fillvalue=constants.zero)
        for power, other_power in pairs:
            if sign := constants.compare(power, other_power):
                return sign
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scale) and self.compare(other) == 0

    def __lt__(self, other: Scale) -> bool:
        return self.compare(other) < 0

    def __gt__(self, other: Scale) -> bool:
        return self.compare(other) > 0

    __hash__ = None  # type: ignore[assignment]  # equal scales may hold different roundings

    def __mul__(self, other: Scale) -> Scale:
        if other.is_one:
            return self
        if self.is_one:
            return other
        constants = self.constants
        pairs = itertools.zip_longest(self.powers, other.powers, fillvalue=constants.zero)
        exponent = self.exponent + other.exponent
        return Scale(constants, itertools.starmap(constants.add, pairs), collect(exponent))

    def __truediv__(self, other: Scale) -> Scale:
        if other.is_one:
            return self
        powers = map(self.constants.negate, other.powers)
        return self * Scale(self.constants, powers, map(Term.negated, other.exponent))

    def raised(self, power: Constant) -> Scale:
        constants = self.constants
        powers = [constants.multiply(old_power, power) for old_power in self.powers]
        return Scale(constants, powers, collect(term.scaled(power) for term in self.exponent))

    def logarithm(self) -> list[Term]:
        """The terms of its logarithm, the largest first."""
        logs = [
            Term(power, Scale.iterated_log(self.constants, depth + 1))
            for depth, power in enumerate(self.powers)
            if not self.constants.is_zero(power)
        ]
        return [*self.exponent, *logs]

    def __repr__(self) -> str:
        factors = [f"exp({spell_terms(self.exponent)})"] if self.exponent else []
        base = "n"
        for power in self.powers:
            if not self.constants.is_zero(power):
                factors.append(base if power == 1 else f"{base}**({power})")
            base = f"log({base})"
        return " * ".join(factors) or "1"


def power_of_level(power: int, constants: Constants = NUMBERS) -> Scale:
    """The scale n**power."""
    return Scale(constants, [constants.number(power)])


def _largest_first(left: Term, right: Term) -> int:
    return right.scale.compare(left.scale)


_by_growth = functools.cmp_to_key(_largest_first)


def collect(terms: Iterable[Term]) -> list[Term]:
    """The same sum with one term for each scale, the largest first, and none that is zero."""
    collected: list[Term] = []
    for term in sorted(terms, key=_by_growth):
        if collected and collected[-1].scale.compare(term.scale) == 0:
            total = term.scale.constants.add(collected[-1].coefficient, term.coefficient)
            collected[-1] = Term(total, term.scale)
        else:
            collected.append(term)
    return [term for term in collected if not term.scale.constants.is_zero(term.coefficient)]


def spell_terms(terms: Iterable[Term]) -> str:
    return " + ".join(f"{term.coefficient} * {term.scale}" for term in terms) or "0"
