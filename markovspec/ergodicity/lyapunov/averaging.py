"""The stability condition as a mean over the phases, where the phase is one variable x in 0..c.

The end c stays a symbol. The level n is the unbounded variable. At high levels x is a finite Markov
chain with some stationary law pi, and the model is stable if the mean drift of the level,

    sum over x of pi(x) * (rise(x) - fall(x)),

is negative (Neuts's condition). The range of x is cut into intervals in which the rules have one
form. Then there are two ways to get the sign of that sum.

- If rise - fall is everywhere a non-negative multiple of one expression, pi need not be known.
- If x moves by single steps, it is a birth-death chain, and pi is a product. With a constant
  retrial rate this gives Erlang's loss formula.

Rates may grow with n only in the lowest phases, which they leave upward at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import sympy

from markovspec.ergodicity.phase_process.clock_rates import by_means, general_clocks
from markovspec.ergodicity.phase_process.failures import GiveUp, Split
from markovspec.ergodicity.phase_process.high_level import Edge, HighLevel, Phase
from markovspec.ergodicity.phase_process.phase_sets import PhaseSet
from markovspec.support.limits import require
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.signs import product_of_signs, sign_of_power
from markovspec.symbolic.algebra.translate import to_sympy

from .birth_death import BirthDeath, Interval, value_at
from .inequalities import is_negative
from .proof import Proof, Row

Result = TypeVar("Result")
STATES_PER_INTERVAL = 5  # an interval costs about as much as so many listed phases

SAME_SIGN_REMARK = (
    "The drift shown is that of the level itself. It is a positive multiple of one expression, or "
    "zero in phases that lead to the others. So its mean over the phases has the sign of that "
    "expression, whatever their distribution. With h from Poisson's equation for the phases, V has "
    "that mean as its drift in every phase."
)
BIRTH_DEATH_REMARK = (
    "The drift shown is that of the level itself. At high levels {x} is a birth-death chain, whose "
    "stationary law is in proportion to the weights; they were checked against its balance "
    "equations. With h from Poisson's equation for that chain, V has the mean drift in every phase."
)
_SEVERAL_CLASSES = "the phases may have several closed classes"
_SEVERAL_VARIABLES = "more than one variable changes at high levels"


@dataclass(frozen=True)
class _Phases(Interval):
    """An interval of x with its edges. `rise` and `fall` are rates of the level times its jumps."""

    edges: list[Edge]
    rise: sympy.Expr
    fall: sympy.Expr

    def single(self, x: sympy.Symbol, value: sympy.Expr) -> _Phases:
        """The one phase x = value."""
        up, down, rise, fall = (
            r.subs(x, value) for r in (self.up, self.down, self.rise, self.fall)
        )
        return _Phases(value, value, up, down, self.edges, rise, fall)


def averaged_proof(high: HighLevel, phases: PhaseSet, effort: float) -> Proof:
    """The proof for phases that differ only in their one counted variable."""
    averaging = _Averaging(high, phases, effort)
    return averaging.by_common_sign() or averaging.by_weights()


class _Averaging:
    def __init__(self, high: HighLevel, phases: PhaseSet, effort: float) -> None:
        self.high = high
        self.effort = effort
        self.n = high.level
        ((self.place, self.x),) = phases.counted.items()
        setting = high.setting
        ends = [to_sympy(setting.bound(end)) for end in setting.model.variables[self.place].ends]
        if len(ends) < 2 or general_clocks(setting.rules) or high.period > 1:
            raise GiveUp("the phases are not one bounded variable")
        modes = phases.modes()
        if len(modes) != 1:
            raise GiveUp(_SEVERAL_VARIABLES)
        self._other_values = modes[0]
        high.counted.add(self.x)
        self.intervals = list(self._cut(ends[0], ends[1], self._read_interval))

    def _phase(self, value: sympy.Expr) -> Phase:
        """The phase with x = value."""
        return tuple(value if x == self.x else x for x in self._other_values)

    def _typical_phase(self, low: sympy.Expr, top: sympy.Expr) -> Phase:
        """The phase that stands for all of an interval."""
        return self._phase(low if low == top else self.x)

    def _cut(
        self, first: sympy.Expr, last: sympy.Expr, task: Callable[[sympy.Expr, sympy.Expr], Result]
    ) -> Iterator[Result]:
        """The results of `task` for the ends of intervals that need no further cut, lowest
        first."""
        high, x = self.high, self.x
        pending = [(first, last)]
        attempts = 0
        while pending:
            require("symbolic_states", STATES_PER_INTERVAL * attempts, "The number of cases")
            attempts += 1
            low, top = pending.pop()
            try:
                with high.within([] if low == top else [x - low, top - x]):
                    result = task(low, top)
            except Split as split:
                cut = self._first_value_after_change(split.gap)
                is_inside = high.at_least_zero(cut - low) and high.at_least_zero(top + 1 - cut)
                # If it is not, that has now been assumed, and will decide the test.
                pending += [(cut, top), (low, cut - 1)] if is_inside else [(low, top)]
            else:
                yield result

    def _first_value_after_change(self, gap: sympy.Expr) -> sympy.Expr:
        """The least x at which the test `gap` >= 0 has the outcome that it has for large x."""
        slope = gap.coeff(self.x)
        if abs(slope) != 1:
            raise GiveUp(f"a test of {self.x} has no whole threshold")
        zero = budget.expand(self.x - gap / slope)
        return zero if slope == 1 else zero + 1

    def _read_interval(self, low: sympy.Expr, top: sympy.Expr) -> _Phases:
        high = self.high
        phase = self._typical_phase(low, top)
        edges = [e for e in by_means(high, high.edges(phase)) if e.target != phase or e.jump]
        only_x_changes = all(
            e.target and e.target == self._phase(e.target[self.place]) for e in edges
        )
        if not (high.is_rational and only_x_changes):
            raise GiveUp(_SEVERAL_VARIABLES)
        directions = {edge: high.sign(edge.jump) for edge in edges}
        if None in directions.values():
            raise GiveUp("a jump of the level has no clear sign")
        totals = [
            sympy.Add(*(edge.rate for edge in edges if edge.step(self.place) == 1)),
            sympy.Add(*(edge.rate for edge in edges if edge.step(self.place) == -1)),
            sympy.Add(*(edge.rate * edge.jump for edge in edges if directions[edge] == 1)),
            sympy.Add(*(edge.rate * -edge.jump for edge in edges if directions[edge] == -1)),
        ]
        field = high.field(totals, self.effort)
        up, down, rise, fall = (field(total).formula() for total in totals)
        return _Phases(low, top, up, down, edges, rise, fall)

    def _is_positive(self, value: sympy.Expr, low: sympy.Expr, top: sympy.Expr) -> bool:
        """Is a factored formula positive for all x from `low` to `top`? A factor that is linear in
        x is assumed to keep its signs at the two ends."""
        signs = []
        for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(value)):
            with self.high.within([self.x - low, top - self.x]):
                sign = self.high.sign(base)
            if sign is None and not base.diff(self.x).has(self.x):
                ends = (budget.expand(base.subs(self.x, end)) for end in (low, top))
                end_signs = {
                    self.high.sign(end) or self.high.assumed.nonzero_sign(end) for end in ends
                }
                sign = end_signs.pop() if len(end_signs) == 1 else None
            signs.append(sign_of_power(sign, power))
        return product_of_signs(signs) == 1

    def _rows(self, intervals: list[_Phases], weights: Iterable[sympy.Expr]) -> list[Row]:
        rows = []
        for interval, weight in zip(intervals, weights, strict=False):
            label = f"{spell(interval.low)} <= {self.x} <= {spell(interval.high)}"
            if interval.is_point:
                label = f"{self.x} = {spell(interval.low)}"
                weight = value_at(weight, self.x, interval.low)
            rows.append(Row(label, weight, interval.rise - interval.fall))
        return rows

    def _has_growing_rates(self, intervals: list[_Phases]) -> bool:
        return any(edge.rate.has(self.n) for interval in intervals for edge in interval.edges)

    # Without the law of x

    def by_common_sign(self) -> Proof | None:
        """The proof if the level's drift is share(x) * factor, with share >= 0; otherwise None."""
        high = self.high
        drifts = [budget.factor(interval.rise - interval.fall) for interval in self.intervals]
        if not any(drifts) or self._has_growing_rates(self.intervals):
            return None
        factor = next(filter(None, drifts)).as_independent(self.x, as_Add=False)[0]
        shares = [budget.factor(drift / factor) for drift in drifts]
        sums = {part for share in shares for part in share.atoms(sympy.Add)}
        if any(high.signs.sign(part) is None and not high.is_whole(part) for part in sums):
            return None
        for interval, share in zip(self.intervals, shares, strict=True):
            if share:
                is_sound = self._is_positive(share, interval.low, interval.high)
            else:
                is_sound = all(self._cut(interval.low, interval.high, self._leads_to_a_drift))
            if not is_sound:
                return None
        lead = high.field([factor], self.effort)(factor)
        return Proof(
            high,
            is_negative(lead, high.signs, high.loads),
            self.n + high.h,
            self._rows(self.intervals, itertools.repeat(sympy.S.One)),
            remarks=(SAME_SIGN_REMARK,),
            is_homogeneous=True,
            headings=("", f"drift of {self.n}"),
        )

    def _leads_to_a_drift(self, low: sympy.Expr, top: sympy.Expr) -> bool:
        """Does some jump lead from each of these phases to one in which the level has a drift?"""
        high = self.high
        level_rules = [rule for rule in high.setting.rules if self.n.name in dict(rule.do)]
        for edge in high.edges(self._typical_phase(low, top)):
            if edge.target is not None and high.sign(budget.factor(edge.rate)) == 1:
                onward = by_means(high, high.edges(edge.target, level_rules))
                if budget.expand(sympy.Add(*(e.rate * e.jump for e in onward))) != 0:
                    return True
        return False

    # By the law of a birth-death chain

    def by_weights(self) -> Proof:
        high, x = self.high, self.x
        intervals = self._recurrent_intervals()
        self._check_irreducible(intervals)
        taken = {*high.names, *high.setting.model.parameters}
        chain = BirthDeath(intervals, x, high.setting.point, high.is_whole, taken)
        if not chain.is_balanced():
            raise GiveUp("the weights of the phases have failed their check")
        rise = chain.total([interval.rise for interval in intervals])
        fall = chain.total([interval.fall for interval in intervals])
        drift = (rise - fall) / chain.total([sympy.S.One] * len(intervals))
        if not (rise and fall):
            condition = sympy.S(bool(fall))
        elif (rise - fall).is_rational_function():
            excess = high.field([rise, fall], self.effort)(rise - fall)
            condition = is_negative(excess, high.signs, high.loads)
        else:
            condition = sympy.Lt(rise, fall, evaluate=False)
        return Proof(
            high,
            condition,
            self.n + high.h,
            self._rows(intervals, chain.weights),
            drifts=(drift,),
            limiting_drift=drift,
            remarks=(BIRTH_DEATH_REMARK.format(x=x),),
            is_homogeneous=not self._has_growing_rates(self.intervals),
            headings=("weight", f"drift of {self.n}"),
        )

    def _recurrent_intervals(self) -> list[_Phases]:
        """The intervals in which time is spent in the long run.

        The lowest ones are passed through: at once, if the rate up grows with n, or else for good,
        if nothing leads down into them.
        """
        place, n = self.place, self.n
        if any(e.step(place) not in (-1, 0, 1) for part in self.intervals for e in part.edges):
            raise GiveUp("the phases are not a birth-death chain")
        passed = list(itertools.takewhile(lambda part: part.up.has(n), self.intervals))
        fast_edges = [edge for part in passed for edge in part.edges if edge.rate.has(n)]
        fast_kinds = {(edge.step(place), edge.jump) for edge in fast_edges}
        rest = self.intervals[len(passed) :]
        if len(fast_kinds) > 1 or not rest or self._has_growing_rates(rest):
            raise GiveUp("rates grow with the level in phases in which time is spent")
        if any(self.high.order(part.up) <= 0 for part in passed):
            raise GiveUp("rates change with the level in phases in which time is spent")
        while len(rest) > 1 and not rest[0].down and not rest[1].down:
            passed.append(rest.pop(0))
        lowest = rest[0]
        if not lowest.down and not lowest.is_point:
            passed.append(replace(lowest, high=lowest.high - 1))
            rest[0] = lowest.single(self.x, lowest.high)
        for part in passed:
            up = budget.factor(self.high.leading_coefficient(part.up))
            if not self._is_positive(up, part.low, part.high):
                raise GiveUp(_SEVERAL_CLASSES)
        if fast_edges and lowest.down:
            rest[:1] = self._with_steps_down_undone(lowest, fast_edges[0].jump)
        return rest

    def _with_steps_down_undone(self, lowest: _Phases, jump: sympy.Expr) -> list[_Phases]:
        """The lowest interval, where a step down out of it is undone at once by a fast rule that
        changes the level by `jump`."""
        if not jump.is_nonpositive or not self.high.at_least_zero(lowest.high - lowest.low):
            raise GiveUp("the fast rules raise the level")
        first = lowest.single(self.x, lowest.low)
        first = replace(first, fall=first.fall - first.down * jump)
        return [first] if lowest.is_point else [first, replace(lowest, low=lowest.low + 1)]

    def _check_irreducible(self, intervals: list[_Phases]) -> None:
        """All rates between neighbouring phases must be positive."""
        first, last = intervals[0].low, intervals[-1].high
        for part in intervals:
            last_to_go_up = part.high - int(part.high == last)
            first_to_go_down = part.low + int(part.low == first)
            for rate, low, top in (
                (part.up, part.low, last_to_go_up),
                (part.down, first_to_go_down, part.high),
            ):
                is_empty = top - low == -1
                if not is_empty and not self._is_positive(rate, low, top):
                    raise GiveUp(_SEVERAL_CLASSES)
