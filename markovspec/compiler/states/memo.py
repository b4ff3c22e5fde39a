"""What is left of a model when the sizes of its rates are ignored.

Parameter values with the same skeleton have the same states, edges and faults, so the work of
finding those is done once for all of them.
"""

import threading
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, Table, tree
from markovspec.support.limits import limits

Found = TypeVar("Found")


def _is_scale(expr: Expr) -> bool:
    if expr.op == "div" and expr.args[0] == tree.ONE:
        return _is_scale(expr.args[1])
    return expr.op == "num" and 1e-30 < expr.value < 1e30


def _unscaled(rate: Expr, tables: bool) -> Expr:
    factors = []
    for factor in tree.parts(rate, "mul"):
        if factor.op == "table" and tables:
            signs = tuple(tree.ONE if _is_scale(e) else e for e in factor.value.entries)
            factors.append(Expr("table", *factor.args, value=Table(factor.value.shape, signs)))
        elif not _is_scale(factor):
            factors.append(factor)
    return tree.join("mul", factors)


def rule_skeleton(rule: CoreRule) -> CoreRule:
    """The rule without its law, or without the positive constant factors of its rate."""
    if rule.after is not None:
        return replace(rule, after=tree.TRUE)
    return replace(rule, rate=_unscaled(rule.rate, tables=not rule.endless))


def skeleton(instance: CoreInstance) -> Hashable:
    """A key for the instance. It holds the limits too, since they decide what may be explored."""
    bounds = tuple(getattr(limits, name) for name in limits.__slots__)
    rules = tuple(map(rule_skeleton, instance.rules))
    return instance.names, instance.low, instance.high, instance.starts.tobytes(), rules, bounds


class Memo(Generic[Found]):
    """The latest results, up to a total weight of 1. One that weighs more than half is not kept."""

    def __init__(self, weigh: Callable[[Found], float]) -> None:
        self._weigh, self._total, self._lock = weigh, 0.0, threading.Lock()
        self._found: dict[Any, tuple[Found, float]] = {}

    def get(self, key: Hashable, find: Callable[[], Found]) -> Found:
        with self._lock:
            if known := self._found.pop(key, None):
                self._found[key] = known
                return known[0]
        weight = self._weigh(found := find())
        with self._lock:
            if weight <= 0.5 and key not in self._found:
                self._found[key], self._total = (found, weight), self._total + weight
                while self._total > 1:
                    self._total -= self._found.pop(next(iter(self._found)))[1]
        return found
