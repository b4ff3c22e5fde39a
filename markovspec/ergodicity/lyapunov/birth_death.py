"""The stationary weights of a birth-death chain whose range ends at a symbol, and sums over them.

The state x moves by single steps, up at the rate up(x) and down at the rate down(x). By detailed
balance its stationary law is in proportion to the weights

    w(x) = product over i <= x of up(i - 1) / down(i),    with w = 1 in the lowest state.

The range is given as consecutive intervals, such as 0..c and c+1..K, in each of which the rates are
one formula in x. The products are written with powers and factorials where the rates are linear, as
in a**x / x! for Erlang's loss system. Sums over the states stay sympy `Sum`s.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.printing import unused
from markovspec.symbolic.algebra.sums import written_out

LARGEST_FACTORIAL_SHOWN = 5  # 120 is easier to read than 5!, but 20! than its 19 digits
CHECK_DIGITS = 30
CHECK_TOLERANCE = 1e-25


@dataclass(frozen=True)
class Interval:
    """The states from `low` to `high`, with the rates of steps up and down as formulas in x."""

    low: sympy.Expr
    high: sympy.Expr
    up: sympy.Expr
    down: sympy.Expr

    @property
    def is_point(self) -> bool:
        return bool(self.low == self.high)


class _Segment(NamedTuple):
    """A formula in x that holds from `low` to `high`."""

    low: sympy.Expr
    high: sympy.Expr
    formula: sympy.Expr
    intervals: tuple[int, ...] = ()  # the numbers of those whose weights end in this segment


def value_at(formula: sympy.Expr, x: sympy.Symbol, value: sympy.Expr) -> sympy.Expr:
    """The formula at x = value, in which a large factorial is not multiplied out."""
    replacements = {x: value}
    for factorial in formula.atoms(sympy.factorial):
        size = factorial.args[0].xreplace({x: value})
        if size.is_Integer and size > LARGEST_FACTORIAL_SHOWN:
            replacements[factorial] = sympy.factorial(size, evaluate=False)
    return formula.xreplace(replacements)


class BirthDeath:
    """`weights` has a formula in `x` for each interval.

    `point` gives the symbols typical values, which only guide the spelling and serve the check.
    `is_whole` tells whether an expression is a whole number. No new index gets a name in `taken`.
    """

    def __init__(
        self,
        intervals: Sequence[Interval],
        x: sympy.Symbol,
        point: Mapping[sympy.Symbol, sympy.Expr],
        is_whole: Callable[[sympy.Expr], bool],
        taken: Collection[str],
    ) -> None:
        self.intervals = intervals
        self.x = x
        self.point = point
        self._is_whole = is_whole
        self._sum_index = sympy.Symbol(unused("k m", taken))
        self._product_index = sympy.Symbol(unused("i l", taken))
        self.weights = self._weights()

    def _ratios(self) -> list[_Segment]:
        """w(x) / w(x - 1), for the first state of each interval and for its other states."""
        x = self.x
        ratios = []
        for number, interval in enumerate(self.intervals):
            if number:
                below = self.intervals[number - 1]
                ratio = below.up.subs(x, below.high) / interval.down.subs(x, interval.low)
                # The lowest state alone has no ratio, but a later formula may give its weight too.
                owners = (0, 1) if number == 1 and below.is_point else (number,)
                ratios.append(_Segment(interval.low, interval.low, budget.factor(ratio), owners))
            if not interval.is_point:
                ratio = budget.factor(interval.up.subs(x, x - 1) / interval.down)
                ratios.append(_Segment(interval.low + 1, interval.high, ratio, (number,)))
        return ratios

    def _weights(self) -> list[sympy.Expr]:
        weights = [sympy.S.One] * len(self.intervals)
        weight_below = sympy.S.One
        for ratios in self._merged(self._ratios()):
            is_single = ratios.low == ratios.high
            weight = weight_below * (ratios.formula if is_single else self._product(ratios))
            weight_below = value_at(weight, self.x, ratios.high)
            for number in ratios.intervals:
                interval = self.intervals[number]
                is_lowest_state = interval.is_point and interval.low == ratios.low - 1
                weights[number] = sympy.S.One if is_lowest_state and is_single else weight
        return weights

    def _merged(self, segments: list[_Segment]) -> list[_Segment]:
        """With neighbours joined where one formula holds for both."""
        merged: list[_Segment] = []
        for segment in segments:
            while merged and merged[-1].high + 1 == segment.low:
                below = merged[-1]
                # The formula of the other must also hold in the one that is tested.
                tested, other = (below, segment) if below.low == below.high else (segment, below)
                gap = tested.formula - other.formula
                if tested.low == tested.high:
                    gap = gap.xreplace({self.x: tested.low})
                if budget.factor(gap) != 0:
                    break
                merged.pop()
                owners = below.intervals + segment.intervals
                segment = _Segment(below.low, segment.high, other.formula, owners)
            merged.append(segment)
        return merged

    def _product(self, ratios: _Segment) -> sympy.Expr:
        """The product of the ratios from the segment's first state up to x."""
        x, low = self.x, ratios.low
        constant, varying = ratios.formula.as_independent(x, as_Add=False)
        factorials = sympy.S.One
        others = sympy.S.One
        for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(varying)):
            if base.xreplace({x: low}).xreplace(self.point).is_negative:  # x - c, for c - x
                base = -base
                constant *= (-1) ** power
            shift = base.subs(x, 0)
            first = base.subs(x, low)
            if base - shift == x and self._is_whole(shift):
                factorials *= (sympy.factorial(base) / sympy.factorial(first - 1)) ** power
            elif base - shift == -x and self._is_whole(shift):
                factorials *= (sympy.factorial(first) / sympy.factorial(base - 1)) ** power
            else:
                others *= base**power
        if others != 1:
            i = self._product_index
            factorials *= sympy.Product(others.subs(x, i), (i, low, x))
        return constant ** (x - low + 1) * factorials

    def total(self, values: list[sympy.Expr]) -> sympy.Expr:
        """The sum over all states of the weight times a value, which is given for each interval."""
        x, k = self.x, self._sum_index
        summands = [
            _Segment(interval.low, interval.high, weight * value)
            for interval, weight, value in zip(self.intervals, self.weights, values, strict=True)
        ]
        terms = []
        for low, high, formula, _ in self._merged(summands):
            constant, varying = formula.as_independent(x, as_Add=False)
            if low == high or not formula:
                terms.append(value_at(formula, x, low))
            elif not varying.has(x):
                terms.append(formula * (high - low + 1))
            else:
                terms.append(constant * sympy.Sum(varying.xreplace({x: k}), (k, low, high)))
        return sympy.Add(*terms)

    def is_balanced(self) -> bool:
        """A check of the weights: at the typical values, does detailed balance hold in the first
        three and the last two states of each interval?"""
        flows_up = {}
        flows_down = {}
        for interval, weight in zip(self.intervals, self.weights, strict=True):
            low, high = (int(end.xreplace(self.point)) for end in (interval.low, interval.high))
            states = range(low, high + 1)
            for state in itertools.chain(states[:3], states[-2:]):
                here = {**self.point, self.x: sympy.Integer(state)}
                flows_up[state] = written_out(weight * interval.up, here)
                flows_down[state] = written_out(weight * interval.down, here)
        return all(
            abs((flow / flows_down[state + 1] - 1).evalf(CHECK_DIGITS)) < CHECK_TOLERANCE
            for state, flow in flows_up.items()
            if state + 1 in flows_down
        )
