"""Who waits, and in which order they leave: the options of a waiting time, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from markovspec.errors import ModelError, describe, unknown

from .declaration import read_mapping
from .expressions import Expr
from .instance import Instance

ORDERS = ("random", "fifo", "lifo")
KEYWORDS = ("of", "order", "arrivals", "count")


@dataclass(frozen=True)
class Discipline:
    """`of` counts the customers in a waiting place. Rules are known by their names."""

    of: Expr
    orders: Mapping[str, str]
    arrivals: frozenset[str] | None  # None stands for all who join
    counted: frozenset[str] | None

    def order(self, rule: str) -> str:
        return self.orders.get(rule, "random")


def read_discipline(
    instance: Instance,
    of: object,
    order: object = "random",
    arrivals: object = None,
    count: object = None,
) -> Discipline:
    def rules(given: Any, what: str) -> frozenset[str] | None:
        if given is None:
            return None
        names = [given] if isinstance(given, str) else given
        if not isinstance(names, list | tuple | set | frozenset) or not names:
            raise ModelError(f"{what} must name at least one rule, but is {describe(given)}.")
        with instance.declared.at(what):
            for name in names:
                instance.rules_named(name)
        return frozenset(names)

    every = (rule.name for rule in instance.rules)
    orders = dict.fromkeys(every, order) if isinstance(order, str) else read_mapping(order, "order")
    if not isinstance(order, str):
        rules(list(orders) or None, "order")
    for word in orders.values():
        if word not in ORDERS:
            raise ModelError(unknown("order", word, ORDERS))
    return Discipline(
        instance.read(of, "of"), orders, rules(arrivals, "arrivals"), rules(count, "count")
    )


def read_wait(wait: object) -> dict[str, Any]:
    """The keywords of `waiting_time`, from a mapping of them or from `of` alone."""
    options = dict(wait) if isinstance(wait, Mapping) else {"of": wait}
    for key in options:
        if key not in KEYWORDS:
            raise ModelError(f"wait has the {unknown('key', key, KEYWORDS)}")
    if "of" not in options:
        raise ModelError('wait must say who waits, as in {"of": "n"}.')
    return options
