"""The queueing discipline of a waiting time: who waits, and in which order they leave.

A model's rules only count customers; they do not say which customer a jump takes. To ask for a
waiting time, the user adds that: an expression for the number who wait, and for each rule whether
it takes the oldest, the newest or a random one. This file reads and checks those options, for the
numeric analysis and for the simulator alike.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from markovspec.errors import ModelError, describe, unknown

from .expressions import Expr, Formula
from .jumps import GuardedJump
from .reading import read_mapping
from .scope import Scope

ORDERS = ("random", "fifo", "lifo")
KEYWORDS = ("of", "order", "arrivals", "count")
# The keywords of `waiting_time`, as other calls take them; or `of` alone.
Wait: TypeAlias = Formula | Mapping[str, Formula | Collection[str] | Mapping[str, str] | None]


class BoundModel(Protocol):
    """A model at given values: as the user declared it, or reduced to the core."""

    @property
    def scope(self) -> Scope: ...

    @property
    def rules(self) -> Sequence[GuardedJump]: ...

    def read(self, value: object, what: str) -> Expr: ...

    def rules_named(self, name: object) -> list[int]: ...


@dataclass(frozen=True)
class Discipline:
    """Rules are known by their names."""

    of: Expr  # the number of customers who wait
    orders: Mapping[str, str]  # which customer each rule takes, as one of ORDERS
    arrivals: frozenset[str] | None  # the rules whose customers are asked about; None for all
    counted: frozenset[str] | None  # the rules whose firings are counted during the wait

    def order(self, rule: str) -> str:
        return self.orders.get(rule, "random")


def read_discipline(
    model: BoundModel,
    of: object,
    order: object = "random",
    arrivals: object = None,
    count: object = None,
) -> Discipline:
    """The keywords of `waiting_time`, checked. `order` is one word, or a word for some rules."""
    if isinstance(order, str):
        orders = {rule.name: order for rule in model.rules}
    else:
        orders = read_mapping(order, "order")
        _read_rules(model, list(orders) or None, "order")
    for word in orders.values():
        if word not in ORDERS:
            raise ModelError(unknown("order", word, ORDERS))
    return Discipline(
        model.read(of, "of"),
        orders,
        _read_rules(model, arrivals, "arrivals"),
        _read_rules(model, count, "count"),
    )


def _read_rules(model: BoundModel, given: object, what: str) -> frozenset[str] | None:
    """The name of one rule or a collection of names, all of which the model must have."""
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set | frozenset) or not names:
        raise ModelError(f"{what} must name at least one rule, but is {describe(given)}.")
    with model.scope.at(what):
        for name in names:
            model.rules_named(name)
    return frozenset(names)


def read_wait(wait: object) -> dict[str, Any]:
    """The keywords of `waiting_time`, from a mapping of them or from `of` alone."""
    options = dict(wait) if isinstance(wait, Mapping) else {"of": wait}
    for key in options:
        if key not in KEYWORDS:
            raise ModelError(f"wait has the {unknown('key', key, KEYWORDS)}")
    if "of" not in options:
        raise ModelError('wait must say who waits, as in {"of": "n"}.')
    return options
