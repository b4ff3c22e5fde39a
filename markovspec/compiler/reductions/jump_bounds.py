"""Bounds on how much a rule's jump can change an expression, read from their form alone.

For example, `n += 1` changes `min(n, c)` by 0 or 1, whatever n and c are. The bounds hold in every
state and for all values of the parameters. Where the form shows nothing, they are infinite.
"""

import math
from typing import NamedTuple

from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import GuardedJump


class Bounds(NamedTuple):
    low: float
    high: float

    @property
    def is_zero(self) -> bool:
        return self.low == self.high == 0

    @property
    def is_within_one(self) -> bool:
        return -1 <= self.low <= self.high <= 1


_UNKNOWN = Bounds(-math.inf, math.inf)


def change_bounds(expr: Expr, rule: GuardedJump) -> Bounds:
    """Bounds on the value of `expr` after the rule's jump, less its value before."""
    jump = dict(rule.do)
    if expr.names.isdisjoint(jump):
        return Bounds(0, 0)
    if expr.op == "name":
        step, rest = tree.split(jump[expr.value], "add", {expr.value})
        return _value_bounds(step, rule) if rest == expr else _UNKNOWN
    if expr.op in tree.CONDITIONS:
        return Bounds(-1, 1)
    lows, highs = zip(*(change_bounds(arg, rule) for arg in expr.args), strict=True)
    if expr.op == "add":
        return Bounds(sum(lows), sum(highs))
    if expr.op == "neg":
        return Bounds(-highs[0], -lows[0])
    keeps_its_branch = expr.op == "if" and expr.args[0].names.isdisjoint(jump)
    if expr.op in ("min", "max") or keeps_its_branch:
        return Bounds(min(lows), max(highs))
    return _UNKNOWN


def _value_bounds(step: Expr, rule: GuardedJump) -> Bounds:
    """Bounds on a step that is made of numbers, conditions, the rule's indices, min and max."""
    if step.op == "num":
        return Bounds(float(step.value), float(step.value))
    if step.op == "neg":
        low, high = _value_bounds(step.args[0], rule)
        return Bounds(-high, -low)
    if step.op in ("min", "max"):
        lows, highs = zip(*(_value_bounds(arg, rule) for arg in step.args), strict=True)
        extreme = min if step.op == "min" else max
        return Bounds(extreme(lows), extreme(highs))
    for index in rule.each:
        if step == tree.name(index.name):
            high = math.inf if index.high is None else _value_bounds(index.high, rule).high
            return Bounds(_value_bounds(index.low, rule).low, high)
    return Bounds(0, 1) if tree.is_condition(step) else _UNKNOWN
