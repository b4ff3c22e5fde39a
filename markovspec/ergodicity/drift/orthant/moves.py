"""The transitions out of one cell of a model with several unbounded variables.

A cell is a state in which each unbounded variable has either a small value or its `top`. A variable
at its top is *high*, and stands for all values from there on. So one cell stands for infinitely
many states, and its transitions, the moves, are derived with the high variables left open. Each
move must have a constant jump, and a rate that is linear in the high variables, as the service rate
mu of a single server or the retrial rate theta * n of an orbit is.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from gmpy2 import mpq

from markovspec.compiler.reductions.reduction import formula
from markovspec.compiler.states.moves import IndexValues, Member, MoveLister
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range
from markovspec.large_levels.several_variables import LargeVariables, Value

Cell = tuple[int, ...]  # the values of all variables

# The laws of a batch whose long members can be taken together, and their means.
_MEANS = {"geometric": "1 / p", "poisson": "p", "positive_poisson": "p / (1 - exp(-p))"}


class NotCovered(Exception):
    """The methods for several unbounded variables do not apply. The argument says why."""


@dataclass(frozen=True, eq=False)
class Move:
    """A transition out of a cell. A clock moves at one over its mean.

    The long jumps of a batch are one move, with their mean. `rate` has the slope in each unbounded
    variable, and then the constant term. `jump` has the change of each unbounded variable.
    """

    source: Cell
    target: Cell  # if the high variables stay high
    rule: int
    member: CoreRule  # with the parameters as names, and with values for the indices of a family
    rate: tuple[mpq, ...]
    jump: tuple[mpq, ...]

    @property
    def grows(self) -> bool:
        """Does its rate grow with some variable?"""
        return any(self.rate[:-1])


@dataclass(frozen=True)
class CellFrame:
    """What the moves out of all cells have in common."""

    instance: CoreInstance
    tops: Mapping[str, int]  # of the unbounded variables, in their order
    large: LargeVariables  # the high variables, and the far indices of unbounded families
    bound: Callable[[Expr], Expr]  # puts in the values of the parameters
    clock_means: Mapping[int, mpq]  # by the number of the rule


class CellMoves(MoveLister[Value, Move]):
    """Lists the moves out of `cell`. The scope of a member lacks the high variables."""

    def __init__(self, frame: CellFrame, cell: Cell) -> None:
        self.frame = frame
        self.cell = cell

    def evaluate(self, expr: Expr, scope: Mapping[str, Value]) -> Value:
        return self.frame.large.value(self.frame.bound(expr), scope)

    def holds(self, test: Expr, scope: Mapping[str, Value]) -> bool:
        return self.frame.large.holds(self.frame.bound(test), scope)

    def firing_rate(self, member: Member[Value]) -> Value | None:
        rate = self.evaluate(member.rule.rate, member.scope)
        sign = self.frame.large.sign(rate)
        if sign < 0:
            raise NotCovered(f'rule "{member.rule.name}" has a negative rate in far states')
        return rate if sign else None

    def index_values(self, member: Member[Value], index: Range) -> IndexValues[Value, Move]:
        ends = [self.evaluate(end, member.scope) for end in index.ends]
        if not all(isinstance(end, mpq) for end in ends):
            raise NotCovered(f'the family of rule "{member.rule.name}" grows with the variables')
        first = int(ends[0])
        if index.high is not None:
            return IndexValues(range(first, int(ends[1]) + 1))
        first_long = max(self.frame.large.lowest[index.name], first)
        return IndexValues(
            range(first, first_long), self._long_jumps(member, index.name, first_long)
        )

    def move(self, member: Member[Value], rate: Value) -> Move:
        frame = self.frame
        rule = member.rule
        slopes = frame.large.linear(rate * (1 / frame.clock_means.get(member.number, mpq(1))))
        if slopes is None or (len(slopes) > 1 and rule.after is not None):
            raise NotCovered(f'the rate of rule "{rule.name}" is neither constant nor linear')
        target = list(self.cell)
        jump = dict.fromkeys(frame.tops, mpq(0))
        for name, value in rule.do:
            step = self._step(name, value, member.scope)
            if not isinstance(step, mpq):
                raise NotCovered(f'the jumps of rule "{rule.name}" grow with the variables')
            if name in jump:
                jump[name] = step
            if name in member.scope:  # it is not high
                place = frame.instance.names.index(name)
                target[place] = self._value_after(place, step, rule.name)
        rates = tuple(slopes.get(name, mpq(0)) for name in (*frame.tops, None))
        plain_rule = _plain_rule(member)
        return Move(
            self.cell, tuple(target), member.number, plain_rule, rates, tuple(jump.values())
        )

    def _step(self, name: str, value: Expr, scope: Mapping[str, Value]) -> Value:
        """By how much the assignment of `value` changes the variable `name`."""
        return self.evaluate(value, scope) - self.evaluate(tree.name(name), scope)

    def _value_after(self, place: int, step: mpq, rule_name: str) -> int:
        """The value in the target cell of a variable that is not high in this one."""
        instance = self.frame.instance
        name = instance.names[place]
        after = min(self.cell[place] + step, self.frame.tops.get(name, math.inf))
        high = instance.high[place]
        if (
            after != int(after)
            or after < instance.low[place]
            or (high is not None and after > high)
        ):
            raise NotCovered(f'rule "{rule_name}" may take "{name}" out of its range')
        return int(after)

    def _long_jumps(self, member: Member[Value], index: str, first: int) -> list[Move]:
        """The members of an unbounded family from `first` on, as one move with their mean index."""
        rule = _plain_rule(member)
        scope = member.scope
        if not self.holds(rule.when, scope):
            return []
        factor, mass = tree.split(rule.rate, "mul", {index})
        if mass.op not in _MEANS or mass.args[0] != tree.name(index) or index in mass.args[1].names:
            raise NotCovered(f'the masses of rule "{rule.name}" are not geometric or Poisson')
        self._require_one_target(rule, index, scope)
        least = 0 if mass.op == "poisson" else 1
        short = {k: mass.substitute({index: tree.num(k)}) for k in range(least, first)}
        long_share = tree.minus(tree.ONE, tree.join("add", list(short.values())))
        if not self.evaluate(long_share, scope):
            return []
        short_sum = tree.join("add", [tree.times(tree.num(k), term) for k, term in short.items()])
        long_sum = tree.minus(formula(_MEANS[mass.op], p=mass.args[1]), short_sum)
        at_mean = {index: tree.divide(long_sum, long_share)}
        lump = replace(
            rule,
            when=tree.TRUE,
            rate=tree.times(factor, long_share),
            do=tuple((name, value.substitute(at_mean)) for name, value in rule.do),
            each=(),
        )
        lumped = Member(member.number, lump, scope)
        rate = self.firing_rate(lumped)
        return [] if rate is None else [self.move(lumped, rate)]

    def _require_one_target(self, rule: CoreRule, index: str, scope: Mapping[str, Value]) -> None:
        """All long members must end in one cell: what grows with their index must become high."""
        large = self.frame.large
        for name, value in rule.do:
            step = self._step(name, value, scope)
            slopes = large.linear(step)
            if slopes is not None and index not in slopes:
                continue
            if slopes is None or slopes[index] < 0 or name not in self.frame.tops:
                raise NotCovered(f'the long jumps of rule "{rule.name}" are not simply upward')
            top = self.frame.tops[name]
            # This raises the first long index, by `Unsettled`, until that one reaches the top.
            large.sign(step + (scope.get(name, top) - top), weak=True)


def _plain_rule(member: Member[Value]) -> CoreRule:
    """The member's rule, with values for the indices that have them."""
    if not member.rule.each:
        return member.rule
    names = [index.name for index in member.rule.each if index.name in member.scope]
    return _with_indices(member.rule, tuple((name, member.scope[name]) for name in names))


@functools.lru_cache(maxsize=4096)
def _with_indices(rule: CoreRule, values: tuple[tuple[str, int], ...]) -> CoreRule:
    numbers = {name: tree.num(value) for name, value in values}
    return replace(rule, each=rule.each[len(values) :]).mapped(lambda e: e.substitute(numbers))
