"""Long-run reward rates of a finite Markov chain whose rates grow or vanish with a parameter n.

Each rate is given by its leading term: a coefficient, and an order of growth such as n or 2**-n.
Stationary probabilities are ratios of sums of products of rates, without subtraction, so their
leading terms follow from those of the rates alone. They are found by aggregation, as in the
hierarchy of cycles of Freidlin and Wentzell:

1. In the limit, a node is left only by its exits of the highest order.
2. A closed class of these dominant exits mixes long before it is left. Its stationary vector
   follows from the coefficients, and it is merged into one node.
3. That is repeated until one closed class is left, and the nodes outside it cannot contribute.

In a retrial queue with c servers and an orbit of size n, retrials dominate wherever a server is
free. The one closed class is {c - 1 busy, c busy}, and a single round gives the mean drift.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from markovspec.errors import RangeError
from markovspec.large_levels import Scale, power_of_level
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend, Number

from .phase_process import stationary_shares

# Orders are added when terms are multiplied. The integer k stands for n**k.
Order = Any  # an int, or a _GeneralOrder

TIME = "time"  # the reward that accrues at the rate 1; unless it is given, in every node
_NEGLIGIBLE_ORDER = 2  # over all levels, a relative rate of 1 / n**2 adds up to a finite amount
_SAFE_FLOAT = 1e100  # between this and its inverse, no product loses a term that matters


@functools.total_ordering
@dataclass(frozen=True, eq=False)
class _GeneralOrder:
    """Any scale, with the arithmetic of an exponent."""

    scale: Scale

    def __add__(self, other: Order) -> _GeneralOrder:
        return _GeneralOrder(self.scale * scale_of(other))

    def __sub__(self, other: Order) -> _GeneralOrder:
        return _GeneralOrder(self.scale / scale_of(other))

    def __rsub__(self, other: Order) -> _GeneralOrder:
        return _GeneralOrder(scale_of(other) / self.scale)

    def __eq__(self, other: object) -> bool:
        return self.scale == scale_of(other)

    def __lt__(self, other: Order) -> bool:
        return self.scale < scale_of(other)

    __radd__ = __add__


_power_of_level = functools.lru_cache(maxsize=256)(power_of_level)


def scale_of(order: Order) -> Scale:
    return order.scale if isinstance(order, _GeneralOrder) else _power_of_level(int(order))


def orders_of(scales: Sequence[Scale]) -> Array:
    """The scales as an array of orders: of machine integers if all are whole powers of n."""

    def order_of(scale: Scale) -> Order:
        power = scale.constants.rational(scale.power) if scale.is_power else None
        is_whole = power is not None and power.denominator == 1 and abs(power) < 2**20
        return int(scale.power) if is_whole else _GeneralOrder(scale)

    by_identity = {id(scale): scale for scale in scales}  # most of them are the same few objects
    known = {key: order_of(scale) for key, scale in by_identity.items()}
    are_integers = all(isinstance(order, int) for order in known.values())
    return np.array([known[id(scale)] for scale in scales], np.int64 if are_integers else object)


class Terms(NamedTuple):
    """Positive leading terms, each attached to a node. A node may have none, or several."""

    node: Array
    coefficient: Array
    order: Array

    def only(self, which: Array) -> Terms:
        return Terms(self.node[which], self.coefficient[which], self.order[which])


class Leading(NamedTuple):
    """One positive leading term."""

    coefficient: Number
    order: Order


class RewardRoles(NamedTuple):
    """Which rewards, by name, play a part in the aggregation itself."""

    main: tuple[str, ...]  # a reward below the largest of these over n**2 is negligible
    watched: tuple[str, ...]  # their sum is bounded in `LongRun.before_mixing`
    anchor: tuple[str, ...]  # the fixed node of that bound is one that gathers most of these
    may_underflow: tuple[str, ...] = ()  # of these, it is enough to know that they are tiny


class LongRun(NamedTuple):
    """The reward `rates` per unit of time, and the order of `before_mixing`.

    A reward that is zero or negligible has no entry. `before_mixing` bounds the watched reward that
    accrues, from any start, until `fixed_node` is reached; it is None if none accrues.
    """

    rates: dict[str, Leading]
    before_mixing: Order | None
    fixed_node: int


def long_run_rates(
    exits: Terms,
    targets: Array,
    size: int,
    rewards: Mapping[str, Terms],
    backend: Backend,
    roles: RewardRoles,
) -> LongRun:
    """The long-run rates of `rewards`, which are rates in each node, for a chain on `size` nodes.

    The chain has the edges `exits` to `targets`, and one closed class. In floats, `RangeError` is
    raised if a coefficient that matters is very large or very small.
    """
    hierarchy = _Hierarchy(exits, targets, size, rewards, backend, roles)
    while True:
        hierarchy.merge_dominant_classes()
        if (rates := hierarchy.settled_rates()) is not None:
            return LongRun(rates, hierarchy.before_mixing(), int(hierarchy.fixed_nodes[0]))


def highest_orders(groups: Array, orders: Array, count: int) -> Array:
    """The highest order in each of `count` groups; 0 in one that is empty."""
    highest = np.zeros(count, dtype=orders.dtype)
    highest[groups] = orders
    np.maximum.at(highest, groups, orders)
    return highest


class _Hierarchy:
    """A chain whose nodes stand for merged classes of the given one."""

    def __init__(
        self,
        exits: Terms,
        targets: Array,
        size: int,
        rewards: Mapping[str, Terms],
        backend: Backend,
        roles: RewardRoles,
    ) -> None:
        leaves = exits.node != targets
        self.exits = exits.only(leaves)
        self.targets = targets[leaves]
        self.size = size
        self.backend = backend
        self.roles = roles
        time = Terms(np.arange(size), backend.ones(size), np.zeros(size, dtype=np.int64))
        self.rewards = {name: terms for name, terms in rewards.items() if len(terms.node)}
        self.rewards.setdefault(TIME, time)
        self.root: int | None = None  # the last merged class, if it was the only closed one
        self.fixed_nodes = np.arange(size)  # for each node, one of the given ones that it holds
        self._is_merged = False
        self._passed: list[Order] = []  # the watched reward per visit, of nodes that were merged

    @property
    def pace(self) -> Array:
        """The order of the rate at which each node is left."""
        return highest_orders(self.exits.node, self.exits.order, self.size)

    def merge_dominant_classes(self) -> None:
        pace = self.pace
        is_dominant = np.asarray(self.exits.order == pace[self.exits.node], dtype=bool)
        dominant = Graph(self.size, self.exits.node, self.targets, self.exits.coefficient)
        dominant = dominant.only(is_dominant)
        classes = dominant.closed_classes()
        count = int(classes.max()) + 1
        is_merged = classes >= 0

        # The time in a node, for each visit to its class, is its share over its pace.
        weight = self.backend.ones(self.size)
        within = dominant.among(is_merged)
        if len(within.rate):
            if self._is_merged:  # then the rates hold shares, which may have underflowed
                self._require_range(within.rate)
            weight[is_merged] = stationary_shares(within, classes[is_merged], self.backend)
        weight_order = np.where(is_merged, 0 - pace, 0)
        anchors = self._anchors(classes, count, pace)
        self._note_passed_nodes(is_merged, anchors, pace)
        self.fixed_nodes = np.append(self.fixed_nodes[anchors], self.fixed_nodes[~is_merged])

        new_node = np.where(is_merged, classes, count - 1 + np.cumsum(~is_merged))

        def weighted(terms: Terms) -> Terms:
            coefficient = terms.coefficient * weight[terms.node]
            return Terms(new_node[terms.node], coefficient, terms.order + weight_order[terms.node])

        leaves = new_node[self.exits.node] != new_node[self.targets]
        self.exits = weighted(self.exits.only(leaves))
        self.targets = new_node[self.targets[leaves]]
        self.rewards = {name: weighted(terms) for name, terms in self.rewards.items()}
        self.size = int(new_node.max()) + 1
        self.root = 0 if count == 1 else None
        self._is_merged = True

    def _per_visit(self, names: Sequence[str], pace: Array) -> tuple[Array, Array]:
        """The nodes of the terms of these rewards, and the orders that they gather in one visit."""
        present = [self.rewards[name] for name in names if name in self.rewards]
        if not present:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        nodes = np.concatenate([terms.node for terms in present])
        return nodes, np.concatenate([terms.order for terms in present]) - pace[nodes]

    def _anchors(self, classes: Array, count: int, pace: Array) -> Array:
        """In each class, a node that gathers the most of the anchor rewards in one visit."""
        anchors = np.zeros(count, dtype=np.int64)
        anchors[classes[classes >= 0]] = np.flatnonzero(classes >= 0)
        nodes, gathered = self._per_visit(self.roles.anchor, pace)
        gathered = gathered[classes[nodes] >= 0]
        nodes = nodes[classes[nodes] >= 0]
        most = highest_orders(classes[nodes], gathered, count)
        best = nodes[np.asarray(gathered == most[classes[nodes]], dtype=bool)]
        anchors[classes[best]] = best
        return anchors

    def _note_passed_nodes(self, is_merged: Array, anchors: Array, pace: Array) -> None:
        """Note the watched reward of a visit to those nodes that lie on the way to an anchor."""
        is_passed = is_merged.copy()
        is_passed[anchors] = False
        nodes, gathered = self._per_visit(self.roles.watched, pace)
        if is_passed[nodes].any():
            self._passed.append(gathered[is_passed[nodes]].max())

    def before_mixing(self) -> Order | None:
        nodes, gathered = self._per_visit(self.roles.watched, self.pace)
        outside = gathered[nodes != self.root]
        return max([*self._passed, *([outside.max()] if len(outside) else [])], default=None)

    def settled_rates(self) -> dict[str, Leading] | None:
        """The rates, if the nodes outside the root can change none of their leading terms."""
        if self.root is None:
            return None
        inside = {name: self._in_root(terms) for name, terms in self.rewards.items()}
        totals = {name: total for name, total in inside.items() if total is not None}
        main_orders = [totals[name].order for name in self.roles.main if name in totals]
        for name, outside in self._bounds_outside().items():
            if name in totals and outside < totals[name].order:
                continue
            is_negligible = bool(main_orders) and outside < max(main_orders) - _NEGLIGIBLE_ORDER
            if name == TIME or not is_negligible:
                return None
            totals.pop(name, None)
        self._require_accuracy(totals)
        time = totals.pop(TIME)
        return {
            name: Leading(total.coefficient / time.coefficient, total.order - time.order)
            for name, total in totals.items()
        }

    def _bounds_outside(self) -> dict[str, Order]:
        """For each reward that accrues outside the root, the order of a bound on that part.

        Each exit from the root is followed by a bounded number of visits to the other nodes.
        """
        exit_flow = self._in_root(self.exits)
        if exit_flow is None:
            return {}
        pace = self.pace
        bounds = {}
        for name in self.rewards:
            nodes, gathered = self._per_visit([name], pace)
            if (nodes != self.root).any():
                bounds[name] = exit_flow.order + gathered[nodes != self.root].max()
        return bounds

    def _in_root(self, terms: Terms) -> Leading | None:
        """The leading term of the sum of the root's terms; None if it has none."""
        terms = terms.only(terms.node == self.root)
        if not len(terms.node):
            return None
        order = terms.order.max()
        return Leading(terms.coefficient[np.asarray(terms.order == order, dtype=bool)].sum(), order)

    def _require_accuracy(self, totals: Mapping[str, Leading]) -> None:
        """In floats, a total may underflow only if it is then known not to matter: if it is lost
        beside a main reward whose order is at least as high."""
        if not self.backend.bounded_range:
            return
        main = [totals[name] for name in self.roles.main if name in totals]
        largest = max(main, key=lambda total: (total.order, total.coefficient), default=None)
        for name, total in totals.items():
            is_outweighed = name in self.roles.main and total is not largest
            if (
                not (is_outweighed or name in self.roles.may_underflow)
                or not total.coefficient >= 0
            ):
                self._require_range(np.array([total.coefficient]))

    def _require_range(self, coefficients: Array) -> None:
        if not self.backend.bounded_range:
            return
        if not 1 / _SAFE_FLOAT < coefficients.min() <= coefficients.max() < _SAFE_FLOAT:
            raise RangeError
