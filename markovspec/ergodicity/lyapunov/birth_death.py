"""The stationary weights of a birth-death chain with a symbolic range, and sums over them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy

from markovspec.symbolic.algebra.printing import unused
from markovspec.symbolic.algebra.sums import written_out


@dataclass(frozen=True)
class Stretch:
    """The states from `low` to `high`, with the rates of steps up and down as formulas."""

    low: sympy.Expr
    high: sympy.Expr
    up: sympy.Expr
    down: sympy.Expr

    @property
    def is_point(self) -> bool:
        return bool(self.low == self.high)


class _Run(NamedTuple):
    low: sympy.Expr
    high: sympy.Expr
    formula: sympy.Expr
    members: tuple[int, ...] = ()  # the stretches whose weights it gives


def at(formula: sympy.Expr, x: sympy.Symbol, value: sympy.Expr) -> sympy.Expr:
    """The formula at x = value, in which a factorial such as 20! is not multiplied out."""
    kept = {
        f: sympy.factorial(size, evaluate=False)
        for f in formula.atoms(sympy.factorial)
        if (size := f.args[0].xreplace({x: value})).is_Integer and size > 5
    }
    return formula.xreplace(kept | {x: value})


class BirthDeath:
    """`weights` has a formula in `x` for each stretch. `point` gives the symbols typical values."""

    def __init__(
        self,
        stretches: Sequence[Stretch],
        x: sympy.Symbol,
        point: dict[Any, Any],
        is_whole: Callable[[sympy.Expr], bool],
        taken: Collection[str],
    ) -> None:
        self.stretches, self.x, self.point, self._is_whole = stretches, x, point, is_whole
        self._k, self._i = (sympy.Symbol(unused(names, taken)) for names in ("k m", "i l"))
        steps = []  # the ratio of each weight to the one before
        for number, part in enumerate(stretches):
            if number:
                below = stretches[number - 1]
                ratio = below.up.subs(x, below.high) / part.down.subs(x, part.low)
                members = (0, 1) if number == 1 and below.is_point else (number,)
                steps.append(_Run(part.low, part.low, sympy.factor(ratio), members))
            if not part.is_point:
                ratio = sympy.factor(part.up.subs(x, x - 1) / part.down)
                steps.append(_Run(part.low + 1, part.high, ratio, (number,)))
        self.weights, start = [sympy.S.One] * len(stretches), sympy.S.One
        for run in self._merged(steps):
            weight = start * (run.formula if run.low == run.high else self._product(run))
            start = at(weight, x, run.high)
            for number in run.members:
                is_before = stretches[number].is_point and stretches[number].low == run.low - 1
                self.weights[number] = sympy.S.One if is_before and run.low == run.high else weight

    def _merged(self, runs: list[_Run]) -> list[_Run]:
        """With neighbours joined where one formula holds for both."""
        merged: list[_Run] = []
        for run in runs:
            while merged and merged[-1].high + 1 == run.low:
                last = merged[-1]
                one, other = (last, run) if last.low == last.high else (run, last)
                gap = one.formula - other.formula
                if (
                    sympy.factor(gap.xreplace({self.x: one.low}) if one.low == one.high else gap)
                    != 0
                ):
                    break
                run = _Run(last.low, run.high, other.formula, merged.pop().members + run.members)
            merged.append(run)
        return merged

    def _product(self, run: _Run) -> sympy.Expr:
        """The product of the ratios up to x, in powers and factorials as far as it can be."""
        x, low = self.x, run.low
        constant, rest = run.formula.as_independent(x, as_Add=False)
        total = others = sympy.S.One
        for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(rest)):
            if base.xreplace({x: low}).xreplace(self.point).is_negative:
                base, constant = -base, constant * (-1) ** power
            shift, first = base.subs(x, 0), base.subs(x, low)
            if base - shift == x and self._is_whole(shift):
                total *= (sympy.factorial(base) / sympy.factorial(first - 1)) ** power
            elif base - shift == -x and self._is_whole(shift):
                total *= (sympy.factorial(first) / sympy.factorial(base - 1)) ** power
            else:
                others *= base**power
        if others != 1:
            total *= sympy.Product(others.subs(x, self._i), (self._i, low, x))
        return constant ** (x - low + 1) * total

    def total(self, values: list[sympy.Expr]) -> sympy.Expr:
        """The sum over all states of the weight times a value, which is given by stretch."""
        x, k, terms = self.x, self._k, []
        triples = zip(self.stretches, self.weights, values, strict=True)
        for run in self._merged([_Run(s.low, s.high, weight * v) for s, weight, v in triples]):
            constant, term = run.formula.as_independent(x, as_Add=False)
            if run.low == run.high or not run.formula:
                terms.append(at(run.formula, x, run.low))
            elif not term.has(x):
                terms.append(run.formula * (run.high - run.low + 1))
            else:
                terms.append(constant * sympy.Sum(term.xreplace({x: k}), (k, run.low, run.high)))
        return sympy.Add(*terms)

    def is_balanced(self) -> bool:
        """At the typical values, does the flow up equal the flow back, near each end of a
        stretch?"""
        flows = []
        for part, weight in zip(self.stretches, self.weights, strict=True):
            states = range(
                int(part.low.xreplace(self.point)), int(part.high.xreplace(self.point)) + 1
            )
            for state in sorted({*states[:3], *states[-2:]}):
                here = self.point | {self.x: sympy.Integer(state)}
                flows.append(
                    (state, *(written_out(weight * r, here) for r in (part.up, part.down)))
                )
        return all(
            above != state + 1 or abs((up / down - 1).evalf(30)) < 1e-25
            for (state, up, _), (above, _, down) in itertools.pairwise(flows)
        )
