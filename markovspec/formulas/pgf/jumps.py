"""What the rules do in a state, with the change of the level as a generating function."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from markovspec.compiler.batches.families import mass_of
from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.formulas.closed_form.refusal import refusal
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, evaluate, tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.sums import mass_moments, summed
from markovspec.symbolic.generator.transitions import AtPoint

from .functions import Functions
from .transforms import Transform, batch_transform

Phase = tuple[int, ...]  # a state, with the unbounded variable at its lower end
LEVEL = sympy.Dummy("n")  # how far that variable is above its lower end
LONGEST = 30  # members of an unbounded family that may differ in form from the rest


@dataclass(frozen=True, eq=False)
class Jump:
    """The level changes by an amount whose generating function is `step`, and by at least `least`.
    If it `resets`, that is the new level itself. For a clock, `rate` is the weight."""

    rule: int
    phase: Phase
    rate: sympy.Expr  # at high levels, in terms of LEVEL
    step: Ratio
    least: int
    resets: bool = False


def power(base: Ratio, exponent: int) -> Ratio:
    return base.field(base.field.expression(base.top) ** exponent)


class Jumps:
    """Reads the rules of a setting. In a finite model, every state is a phase of level 0."""

    def __init__(self, setting: Setting, field: Functions) -> None:
        self.setting, self.field, self.instance = setting, field, setting.space.instance
        self.tail = tail = setting.space.tail
        self.far = tail.reference if tail else 0
        self._open: dict[str, Transform] = {}

    def state(self, phase: Phase, level: int) -> dict[str, int]:
        state = dict(zip(self.instance.names, phase, strict=True))
        return state | ({self.tail.name: state[self.tail.name] + level} if self.tail else {})

    def value(self, expr: Expr, state: dict[str, int], high: bool) -> sympy.Expr:
        """The formula in a state; if that is `high`, for all high levels."""
        if not high or self.tail is None:
            return AtPoint(self.setting.point).value(expr, state)
        own = LEVEL + self.tail.first_value(0)
        return AtPoint(self.setting.point | {LEVEL: sympy.Integer(self.far)}).value(
            expr, state | {self.tail.name: own}
        )

    def out_of(self, phase: Phase, level: int | None) -> list[Jump]:
        """The jumps at a level, or with None at all high levels."""
        state, found = self.state(phase, self.far if level is None else level), list[Jump]()
        for number, rule in enumerate(self.setting.rules):
            if rule.holds is None:
                found += self._family(number, state, level is None, 0)
        return found

    def _bound(self, number: int) -> Rule:
        """The rule with numbers for all parameters."""
        return self.instance.rules[number]

    def _family(self, number: int, state: dict[str, int], high: bool, depth: int) -> Iterator[Jump]:
        rule = self._bound(number)
        later = {index.name for index in rule.each[depth:]}
        if not evaluate(tree.split(rule.when, "and", later)[0], state):
            return
        if not later:
            if evaluate(rule.rate, state):
                yield self._jump(
                    number, state, high, self.value(self.setting.rules[number].rate, state, high)
                )
            return
        index = rule.each[depth]
        low = int(evaluate(index.low, state))
        end = (
            self._regular(number, state, low)
            if index.high is None
            else int(evaluate(index.high, state)) + 1
        )
        if end - low > 10 * LONGEST:
            raise refusal(f'the family of rule "{rule.name}" is too long, or grows with the level')
        for k in range(low, end):
            yield from self._family(number, state | {index.name: k}, high, depth + 1)
        if index.high is None:
            yield from self._batch(number, state | {index.name: end}, high)

    def _target(self, number: int, state: dict[str, int]) -> tuple[Phase, int]:
        after = state | {
            name: int(evaluate(value, state)) for name, value in self._bound(number).do
        }
        level = after[self.tail.name] - self.tail.first_value(0) if self.tail else 0
        after |= {self.tail.name: self.tail.first_value(0)} if self.tail else {}
        return tuple(after[name] for name in self.instance.names), level

    def _jump(self, number: int, state: dict[str, int], high: bool, rate: sympy.Expr) -> Jump:
        (phase, level), tail = self._target(number, state), self.tail
        slope = (
            self._target(number, state | {tail.name: state[tail.name] + 6})[1] - level
            if tail and high
            else 6
        )
        if slope not in (0, 6):
            raise refusal(f'the jumps of rule "{self._bound(number).name}" grow with the level')
        least = level - (state[tail.name] - tail.first_value(0) if tail and slope else 0)
        require("symbolic_states", abs(least), "The length of a jump")
        return Jump(number, phase, rate, power(self.field.z, least), least, not slope)

    def _regular(self, number: int, state: dict[str, int], low: int) -> int:
        """The index from which all members of an unbounded family have one form."""
        rule, columns = self._bound(number), {k: np.array([float(v)]) for k, v in state.items()}
        name = rule.each[-1].name
        shape = Breakpoints(name, columns).add(rule.when, *(value for _, value in rule.do))
        first = int(shape.beyond(np.array([float(low)]))[0])
        if shape.period != 1 or first - low > LONGEST:
            raise refusal(f'the batches of rule "{rule.name}" do not simply add to the level')

        # A sum such as n + k - 1 changes its sign, but not its form.
        def form(k: int) -> Any:
            (phase, level), (later, higher) = (
                self._target(number, state | {name: i}) for i in (k, k + 1)
            )
            return phase, later, higher - level, evaluate(rule.when, state | {name: k})

        while first > low and form(first - 1) == form(first):
            first -= 1
        return first

    def _batch(self, number: int, state: dict[str, int], high: bool) -> Iterator[Jump]:
        """One jump for the members from the index in `state` on."""
        rule, field = self.setting.rules[number], self.field
        name, first = rule.each[-1].name, state[rule.each[-1].name]
        factor, mass, _ = mass_of(rule, frozenset(self.instance.names))
        if not evaluate(self._bound(number).when, state) or not (
            rate := self.value(factor, state, high)
        ):
            return
        jump, following = (
            self._jump(number, state | {name: k}, high, rate) for k in (first, first + 1)
        )
        if following.least - jump.least not in (0, 1) or following.phase != jump.phase:
            raise refusal(f'the batches of rule "{rule.name}" do not simply add to the level')
        if rule.name in self.setting.declared.arbitrary:
            pgf = field.apply(self._open.setdefault(rule.name, batch_transform(rule)), 0, field.z)
        else:
            pgf = field(self._masses(mass, name, state))
        total = field.coefficient(pgf, field.unity, 0)
        if total:
            step = (
                jump.step * pgf / total / power(field.z, first)
                if following.least > jump.least
                else jump.step
            )
            yield Jump(
                number, jump.phase, rate * field.formula(total), step, jump.least, jump.resets
            )

    def _masses(self, mass: Expr, name: str, state: dict[str, int]) -> sympy.Expr:
        """The sum of mass(k) z^k, from the index in `state` on."""
        translator, z, first = AtPoint(self.setting.point), self.field.variable, state[name]
        if (named := mass_moments(mass, name, translator, state)) is None:
            k = sympy.Dummy(integer=True)
            term = AtPoint(self.setting.point | {k: sympy.Integer(10**6)}).value(
                mass, state | {name: k}
            )
            total = summed(term * z**k, k, sympy.Integer(first), sympy.oo)
            if not total.is_rational_function(z):
                raise refusal(f'the masses "{mass}" have no generating function here')
            return total
        size, p = (translator.value(mass.args[place], state) for place in (1, -1))
        whole = {
            "geometric": p / (1 - (1 - p) * z),
            "poisson": sympy.exp(p * z) * sympy.exp(-p),
            "positive_poisson": (sympy.exp(p * z) - 1) / (sympy.exp(p) - 1) / z,
            "binomial": (1 - p + p * z) ** size,
        }[mass.op]
        skipped = (
            translator.value(mass, state | {name: k}) * z**k for k in range(named.first, first)
        )
        return whole * z**named.first - sum(skipped)
