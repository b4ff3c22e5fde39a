"""Reusing the states and edges of a model for other values of its rates.

A sweep solves one model at many values of lambda. A positive constant factor of a rate changes
neither which states are reachable, nor which edges there are, nor where a rule has a fault. What is
left of a model without such factors is its *skeleton*, and the search for states is done once for
all values that have the same skeleton.
"""

import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Generic, TypeVar

from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, Table, tree
from markovspec.support.limits import limits

Value = TypeVar("Value")

# A factor beyond this or below its reciprocal might make a rate overflow or vanish in floats.
_LARGEST_SCALE = 1e30


def _is_scale(expr: Expr) -> bool:
    """Is `expr` a positive number of moderate size, or the reciprocal of one?"""
    if expr.op == "div" and expr.args[0] == tree.ONE:
        return _is_scale(expr.args[1])
    return expr.op == "num" and 1 / _LARGEST_SCALE < expr.value < _LARGEST_SCALE


def _unscaled(rate: Expr, also_in_arrays: bool) -> Expr:
    """A rate without its constant factors, and perhaps with 1 for arrays' positive entries."""
    factors = []
    for factor in tree.parts(rate, "mul"):
        if factor.op == "table" and also_in_arrays:
            signs = tuple(tree.ONE if _is_scale(entry) else entry for entry in factor.value.entries)
            factors.append(Expr("table", *factor.args, value=Table(factor.value.shape, signs)))
        elif not _is_scale(factor):
            factors.append(factor)
    return tree.join("mul", factors)


def rule_skeleton(rule: CoreRule) -> CoreRule:
    """The rule without its clock's law, or without the positive constant factors of its rate."""
    if rule.after is not None:
        return replace(rule, after=tree.TRUE)
    # Where an unbounded family is cut depends on the sizes of its masses.
    return replace(rule, rate=_unscaled(rule.rate, also_in_arrays=not rule.endless))


def skeleton(instance: CoreInstance) -> Hashable:
    """A key for the instance. It holds the size limits too, which decide what may be explored."""
    bounds = tuple(getattr(limits, name) for name in limits.__slots__)
    rules = tuple(map(rule_skeleton, instance.rules))
    return instance.names, instance.low, instance.high, instance.starts.tobytes(), rules, bounds


class Memo(Generic[Value]):
    """A cache that threads may share. It keeps the values used last, up to a total weight of 1.

    `weigh` gives a value's weight, in proportion to its memory. One above 1/2 is not kept.
    """

    def __init__(self, weigh: Callable[[Value], float]) -> None:
        self._weigh = weigh
        self._lock = threading.Lock()
        self._kept: dict[Hashable, tuple[Value, float]] = {}  # the one used last comes last
        self._total_weight = 0.0

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """The value that is kept under `key`, or else the one that `compute` returns."""
        with self._lock:
            if entry := self._kept.pop(key, None):
                self._kept[key] = entry
                return entry[0]
        value = compute()
        weight = self._weigh(value)
        with self._lock:
            if weight <= 0.5 and key not in self._kept:
                self._kept[key] = value, weight
                self._total_weight += weight
                while self._total_weight > 1:
                    oldest = next(iter(self._kept))
                    self._total_weight -= self._kept.pop(oldest)[1]
        return value
