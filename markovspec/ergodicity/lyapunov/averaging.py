"""The drift as a mean over the phases, when one variable such as j in 0..c keeps a symbolic range.

The range is cut into intervals in which the rules have one form. If the level has one drift in
all of them, or none, no distribution of the phases is needed. If the variable moves by single
steps, it is a birth-death chain, and its distribution is a product.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import sympy

from markovspec.ergodicity.conditions.inequalities import is_negative
from markovspec.support.limits import require
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.translate import to_sympy

from .asymptotic_tests import GiveUp, Split
from .birth_death import BirthDeath, Stretch, at
from .clock_rates import by_means, general_clocks
from .high_level import Edge, HighLevel, Phase
from .proof import Proof, Row

Result = TypeVar("Result")
SAME_SIGN = (
    "The drift shown is that of the level itself. It is a positive multiple of one expression, or "
    "zero in phases that lead to the others. So its mean over the phases has the sign of that "
    "expression, whatever their distribution. With h from Poisson's equation for the phases, V has "
    "that mean as its drift in every phase."
)
BIRTH_DEATH = (
    "The drift shown is that of the level itself. At high levels {x} is a birth-death chain, whose "
    "stationary law is in proportion to the weights; they were checked against its balance "
    "equations. With h from Poisson's equation for that chain, V has the mean drift in every phase."
)


@dataclass(frozen=True)
class _Interval(Stretch):
    edges: list[Edge]
    rise: sympy.Expr  # the rates of the level, times its jumps
    fall: sympy.Expr

    def at(self, x: sympy.Symbol, value: sympy.Expr) -> _Interval:
        up, down, rise, fall = (
            r.subs(x, value) for r in (self.up, self.down, self.rise, self.fall)
        )
        return _Interval(value, value, up, down, self.edges, rise, fall)


def averaged_lyapunov(high: HighLevel, place: int, effort: float) -> Proof:
    """The variable in this place is the only one that changes at high levels."""
    own = _Averaging(high, place, effort)
    return own.by_sign() or own.by_weights()


class _Averaging:
    def __init__(self, high: HighLevel, place: int, effort: float) -> None:
        self.high, self.place, self.effort, self.n = high, place, effort, high.level
        self.x = x = sympy.Symbol(high.names[place])
        setting, self.phase = high.setting, tuple(map(sympy.Integer, high.seeds()[0].tolist()))
        ends = [to_sympy(setting.bound(end)) for end in setting.declared.variables[place].ends]
        if len(ends) < 2 or general_clocks(setting.rules) or high.period > 1:
            raise GiveUp("the phases are not one bounded variable")
        high.cases.add(x)
        self.intervals = list(self._cut(ends[0], ends[1], self._interval))

    def _at(self, value: sympy.Expr) -> Phase:
        return (*self.phase[: self.place], value, *self.phase[self.place + 1 :])

    def _cut(
        self, first: sympy.Expr, last: sympy.Expr, task: Callable[..., Result]
    ) -> Iterator[Result]:
        """The results of `task` in intervals, from the lowest on, that need no further cut."""
        high, x, pending = self.high, self.x, [(first, last)]
        for count in itertools.count():
            if not pending:
                return
            require("symbolic_states", 5 * count, "The number of cases")
            low, top = pending.pop()
            high.region = [] if low == top else [x - low, top - x]
            try:
                found = task(low, top)
            except Split as split:
                high.region, slope = [], split.fact.coeff(x)
                if abs(slope) != 1:
                    raise GiveUp(f"a test of {x} has no whole threshold") from None
                cut = sympy.expand(x - split.fact / slope + int(slope == -1))
                inside = all(high.at_least_zero(gap, True) for gap in (cut - low, top + 1 - cut))
                pending += [(cut, top), (low, cut - 1)] if inside else [(low, top)]
            else:
                high.region = []
                yield found

    def _interval(self, low: sympy.Expr, top: sympy.Expr) -> _Interval:
        high, here = self.high, self._at(low if low == top else self.x)
        edges = [e for e in by_means(high, high.edges(here)) if e.target != here or e.jump]
        if high.notes or any(e.target != self._at((e.target or here)[self.place]) for e in edges):
            raise GiveUp("more than one variable changes at high levels")
        signs = {e: high.sign(e.jump) for e in edges}
        if None in signs.values():
            raise GiveUp("a jump of the level has no clear sign")
        steps = [sympy.Add(*(e.rate for e in edges if e.step(self.place) == s)) for s in (1, -1)]
        flows = [sympy.Add(*(e.rate * e.jump * s for e in edges if signs[e] == s)) for s in (1, -1)]
        field = high.field([*steps, *flows], self.effort)
        up, down, rise, fall = (field(rate).formula() for rate in (*steps, *flows))
        return _Interval(low, top, up, down, edges, rise, fall)

    def _sign(self, value: sympy.Expr, low: sympy.Expr, top: sympy.Expr) -> int | None:
        """The sign for all values from `low` to `top`. A factor that is constant or linear is
        assumed to keep the sign that it has at both ends, at the numeric point."""
        signs = []
        for base, power in (part.as_base_exp() for part in sympy.Mul.make_args(value)):
            self.high.region = [self.x - low, top - self.x]
            sign, self.high.region = self.high.sign(base), []
            if sign is None and not base.diff(self.x).has(self.x):
                ends = [sympy.expand(base.subs(self.x, end)) for end in (low, top)]
                for end in (end for end in ends if self.high.sign(end) is None):
                    self.high.settle(end)
                sign = self.high.sign(ends[0])
                sign = sign if sign == self.high.sign(ends[1]) else None
            if sign is None or not (power.is_Integer or sign == 1):
                return None
            signs.append(sign if sign == 1 else sign ** abs(int(power)))
        return math.prod(signs)

    def _rows(self, parts: list[_Interval], weights: Iterable[sympy.Expr]) -> list[Row]:
        rows = []
        for part, weight in zip(parts, weights, strict=False):
            low, top = spell(part.low), spell(part.high)
            label = f"{self.x} = {low}" if part.is_point else f"{low} <= {self.x} <= {top}"
            weight = at(weight, self.x, part.low) if part.is_point else weight
            rows.append(Row(label, weight, part.rise - part.fall))
        return rows

    def by_sign(self) -> Proof | None:
        high, parts = self.high, self.intervals
        drifts = [sympy.factor(part.rise - part.fall) for part in parts]
        if not any(drifts) or any(e.rate.has(self.n) for part in parts for e in part.edges):
            return None
        factor = next(filter(None, drifts)).as_independent(self.x, as_Add=False)[0]
        shares = [sympy.factor(drift / factor) for drift in drifts]
        sums = {part for share in shares for part in share.atoms(sympy.Add)}
        if any(high.signs.sign(part) is None and not high.is_whole(part) for part in sums):
            return None
        for part, share in zip(parts, shares, strict=True):
            if share and self._sign(share, part.low, part.high) != 1:
                return None
            if not share and not all(self._cut(part.low, part.high, self._leads_on)):
                return None
        lead = high.field([factor], self.effort)(factor)
        rows, columns = self._rows(parts, itertools.repeat(sympy.S.One)), ("", f"drift of {self.n}")
        return Proof(high, [lead], [], self.n + high.h, rows, True, [SAME_SIGN], columns)

    def _leads_on(self, low: sympy.Expr, top: sympy.Expr) -> bool:
        """Does a jump always lead from here to a phase in which the level has a drift?"""
        high = self.high
        for edge in high.edges(self._at(low if low == top else self.x)):
            if edge.target is not None and high.sign(sympy.factor(edge.rate)) == 1:
                moving = [rule for rule in high.setting.rules if self.n.name in dict(rule.do)]
                onward = by_means(high, high.edges(edge.target, moving))
                if sympy.expand(sum(e.rate * e.jump for e in onward)) != 0:
                    return True
        return False

    def _recurrent(self) -> list[_Interval]:
        """The intervals in which time is spent in the long run."""
        parts, place, n, x = list(self.intervals), self.place, self.n, self.x
        if any(e.step(place) not in (-1, 0, 1) for part in parts for e in part.edges):
            raise GiveUp("the phases are not a birth-death chain")
        passed = list(itertools.takewhile(lambda part: part.up.has(n), parts))
        fast = {(e.step(place), e.jump) for part in passed for e in part.edges if e.rate.has(n)}
        del parts[: len(passed)]
        if len(fast) > 1 or not parts or any(e.rate.has(n) for p in parts for e in p.edges):
            raise GiveUp("rates grow with the level in phases in which time is spent")
        while len(parts) > 1 and not parts[0].down and not parts[1].down:
            passed.append(parts.pop(0))
        if not (first := parts[0]).down and not first.is_point:
            passed.append(replace(first, high=first.high - 1))
            parts[0] = first.at(x, first.high)
        if any(
            self._sign(sympy.factor(self.high.leading(p.up)), p.low, p.high) != 1 for p in passed
        ):
            raise GiveUp("the phases may have several closed classes")
        if fast and first.down:  # a step down is undone at once, by a rule that moves the level
            jump, lowest = fast.pop()[1], first.at(x, first.low)
            if not jump.is_nonpositive or not self.high.at_least_zero(first.high - first.low, True):
                raise GiveUp("the fast rules raise the level")
            rest = [replace(first, low=first.low + 1)] * (not first.is_point)
            parts[:1] = [replace(lowest, fall=lowest.fall - lowest.down * jump), *rest]
        return parts

    def by_weights(self) -> Proof:
        high, x, parts = self.high, self.x, self._recurrent()
        first, last = parts[0].low, parts[-1].high
        for part in parts:
            ups = part.up, part.low, part.high - int(part.high == last)
            downs = part.down, part.low + int(part.low == first), part.high
            if any(
                top - low != -1 and self._sign(r, low, top) != 1 for r, low, top in (ups, downs)
            ):
                raise GiveUp("the phases may have several closed classes")
        taken = {*high.names, *high.setting.declared.parameters}
        chain = BirthDeath(parts, x, high.setting.point, high.is_whole, taken)
        if not chain.is_balanced():
            raise GiveUp("the weights of the phases have failed their check")
        rise, fall = chain.total([p.rise for p in parts]), chain.total([p.fall for p in parts])
        drift = (rise - fall) / chain.total([sympy.S.One] * len(parts))
        if not (rise and fall):
            condition = sympy.S(bool(fall))
        elif (rise - fall).is_rational_function():
            gap = high.field([rise, fall], self.effort)(rise - fall)
            condition = is_negative(gap, high.signs, high.loads)
        else:
            condition = sympy.Lt(rise, fall, evaluate=False)
        rows = self._rows(parts, chain.weights)
        steady = not any(edge.rate.has(self.n) for part in self.intervals for edge in part.edges)
        remarks, columns = [BIRTH_DEATH.format(x=x)], ("weight", f"drift of {self.n}")
        return Proof(high, [], [drift], self.n + high.h, rows, steady, remarks, columns, condition)
