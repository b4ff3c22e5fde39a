"""The chain of one waiting customer, derived from the chain of the model.

Its nodes are those of the model in which someone waits, each with the customer's position. Every
edge that takes or picks customers is split by what it means for this one. Under random order the
position does not matter, and is left out.

Under one fixed order, those who will leave later often make no difference: those behind under
"fifo", and those ahead under "lifo". Where the edges show that, the number waiting is left out
instead. That keeps the chain linear in the truncation level.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import gmpy2
import numpy as np

from markovspec.compiler.clocks.expansion import TICK, StageExpandedChain
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.discipline import ORDERS, Discipline
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.support.limits import require
from markovspec_backends import Array, Backend

RANDOM, FRONT, BACK = range(3)  # whom an edge takes; as in ORDERS, while the oldest is in front
EVERYONE = -(2**40)  # the change of an edge that empties the place, however many wait


class Edges(NamedTuple):
    source: Array
    target: Array
    rate: Array
    rule: Array  # or the origin of a change of stage, which is negative
    change: Array  # of the number waiting
    order: Array
    picks: Array  # does it pick one customer, who stays?

    def take(self, which: Array) -> Edges:
        which = np.flatnonzero(which) if which.dtype == bool else which
        return Edges(*(column[which] for column in self))

    @property
    def acts(self) -> Array:
        """Does it take or pick someone?"""
        return (self.change < 0) | self.picks


@dataclass(frozen=True)
class _Groups:
    """Nodes of the model that the customer cannot tell apart, and the edges between the groups."""

    of_node: Array  # -1 where nobody waits
    member: Array  # a node of each group
    width: Array  # the positions in each
    edges: Edges
    lumped: bool = False  # are those who will leave later left out?
    newest_first: bool = False


def numbers_waiting(chain: Chain, discipline: Discipline) -> Array:
    counts = spread(discipline.of, columns_of(chain.instance, chain.states), len(chain.states))
    for row in np.flatnonzero(~(counts >= 0) | (counts != np.floor(counts)))[:1]:
        raise ModelError(
            f'of: "{discipline.of}" must count customers, but is {counts[row]:g} in state '
            f"{chain.instance.spell(chain.states[row])}."
        )
    return counts.astype(np.int64)


class TaggedCustomer:
    """`graph` ends with four sinks, of which the first is for leaving and the third for positions
    beyond the truncation. `unbounded` are the places of the variables that were truncated."""

    def __init__(
        self,
        nodes: StageExpandedChain,
        discipline: Discipline,
        unbounded: tuple[int, ...],
        backend: Backend,
    ) -> None:
        self.nodes, self.backend, self.counts = (
            nodes,
            backend,
            numbers_waiting(nodes.chain, discipline)[nodes.state],
        )
        graph, instance = nodes.graph, nodes.chain.instance
        names = [rule.name for rule in instance.rules] + [""] * 2
        rule = np.where(nodes.origin < 0, nodes.origin, nodes.inherited(nodes.chain.rule))
        counted = np.array([name in (discipline.counted or ()) for name in names])[rule]
        order = np.array([ORDERS.index(discipline.order(name)) for name in names], np.int8)[rule]
        change = self.counts[graph.target] - self.counts[graph.source]
        self.model = Edges(
            graph.source, graph.target, graph.rate, rule, change, order, counted & (change == 0)
        )
        edges = self.model.take(self.counts[graph.source] > 0)
        fixed = np.unique(edges.order[edges.acts & (self.counts[edges.target] > 0)])
        self.has_positions, fixed = bool(fixed.any()), fixed[fixed != RANDOM]
        places = [place for place, name in enumerate(instance.names) if name in discipline.of.names]
        lumps = (
            self._lumped(edges, place, place in unbounded, fixed[0] == BACK)
            for place in places
            if len(fixed) == 1
        )
        self.groups = groups = next(filter(None, lumps), None) or self._single(edges)
        require("states", groups.width.sum(), "The chain of a waiting customer")
        self.first, (group, self.position) = (
            np.append(0, np.cumsum(groups.width)),
            runs(groups.width),
        )
        self.node, self.position, self.size = groups.member[group], self.position + 1, len(group)
        self.later = np.arange(self.size)
        if nodes.counts is not None:
            self.later = (
                self.first[groups.of_node[self.node + nodes.counts[self.node]]] + self.position - 1
            )
        self._connect(
            counted_rules=np.array([name in (discipline.counted or ()) for name in names])
        )

    def _single(self, edges: Edges) -> _Groups:
        member = np.flatnonzero(self.counts)
        of_node = np.where(self.counts > 0, np.cumsum(self.counts > 0) - 1, -1)
        width = self.counts[member] if self.has_positions else np.ones(len(member), np.int64)
        return _Groups(of_node, member, width, edges)

    def _lumped(
        self, edges: Edges, place: int, is_truncated: bool, newest_first: bool
    ) -> _Groups | None:
        """The groups of nodes that differ in one variable only, if all in a group act alike."""
        counts, backend, waiting = self.counts, self.backend, np.flatnonzero(self.counts)
        waiting = waiting[np.argsort(counts[waiting], kind="stable")]
        points, of_node = self.nodes.points()[waiting], np.full(len(counts), -1)
        points[:, place] = 0
        of_node[waiting] = unique_states(points)[1]
        lowest, highest = (
            own[np.unique(of_node[own], return_index=True)[1]] for own in (waiting, waiting[::-1])
        )
        group, width = of_node[edges.source], counts[highest]
        usual = edges.take(edges.source == np.where(edges.acts, highest[group], lowest[group]))
        usual = usual.take(np.argsort(of_node[usual.source], kind="stable"))
        empties = of_node[usual.target] < 0
        each = usual.acts & (usual.order == RANDOM) & ~empties  # its rate is in proportion to them
        if (each & ((usual.change < -1) | (of_node[usual.target] != of_node[usual.source]))).any():
            return None
        rate = usual.rate / backend.array(np.where(each, counts[usual.source], 1))
        usual = usual._replace(
            rate=rate,
            change=np.where(empties, EVERYONE, usual.change),
            order=np.where(each, RANDOM, FRONT),
        )
        many = np.bincount(of_node[usual.source], minlength=len(width))
        owner, number = runs(many[of_node[waiting]])
        node, which = waiting[owner], (np.cumsum(many) - many)[of_node[waiting[owner]]] + number
        expected = usual.take(which)._replace(
            source=node, rate=rate[which] * np.where(each[which], counts[node], 1)
        )

        def signature(own: Edges) -> tuple[Array, Array]:
            count, target = counts[own.source], of_node[own.target]
            room = width[target] - count if is_truncated else own.change
            change = np.where(
                own.acts,
                np.maximum(own.change, -count),
                np.minimum(own.change, room) * newest_first,
            )
            seen = own.acts | (change != 0) | (target != of_node[own.source])
            rule = np.where(own.acts | (own.rule == TICK), own.rule, -1)
            return np.column_stack(
                [own.source, rule, change, np.where(change == -count, -1, target)]
            )[seen], own.rate[seen]

        (keys, rates), (other_keys, other_rates) = signature(edges), signature(expected)
        kinds, kind = unique_states(np.vstack([keys, other_keys]))
        ours, theirs = (
            backend.sum_by(k, x, len(kinds))
            for k, x in ((kind[: len(keys)], rates), (kind[len(keys) :], other_rates))
        )
        if (np.abs(ours - theirs) > 64 * backend.eps * ours).any():
            return None
        return _Groups(of_node, lowest, width, usual, True, newest_first)

    def _connect(self, counted_rules: Array) -> None:
        groups, backend, edges = self.groups, self.backend, self.groups.edges
        widths = groups.width[groups.of_node[edges.source]]
        require(
            "memory", widths.sum() * (200 + 2 * backend.itemsize), "The chain of a waiting customer"
        )
        owner, before = runs(widths)
        edges, position = edges.take(owner) if self.has_positions else edges, before + 1
        count = position if groups.lumped else self.counts[edges.source]
        if groups.lumped:
            edges = edges._replace(rate=edges.rate * np.where(edges.order == RANDOM, count, 1))
        group, target, parts = groups.of_node[edges.source], groups.of_node[edges.target], []
        for rows, chance, moved, chosen in self._outcomes(edges, count, position):
            node = np.where(
                moved > groups.width[target[rows]],
                self.size + 2,
                self.first[target[rows]] + moved - 1,
            )
            picked = counted_rules[edges.rule[rows]] & chosen
            parts.append(
                (
                    self.first[group[rows]] + before[rows],
                    np.where(moved > 0, node, self.size),
                    edges.rate[rows] * chance,
                    edges.rule[rows],
                    picked,
                )
            )
        source, target, rate, self.rule, self.picked = map(np.concatenate, zip(*parts, strict=True))
        self.graph = Graph(self.size + 4, source, target, rate)

    def _outcomes(
        self, edges: Edges, count: Array, position: Array
    ) -> Iterator[tuple[Array, Array | int, Array, Array | bool]]:
        """Rows of `edges`, a probability, the new position or 0 for leaving, and whether the
        customer is among those taken or picked."""
        rows = np.flatnonzero(~edges.acts)
        yield rows, 1, position[rows] + edges.change[rows] * self.groups.newest_first, False
        taken, stays = np.where(edges.picks, 1, np.minimum(-edges.change, count)), edges.picks
        drawn = (edges.order == RANDOM) & (taken < count)
        rows = np.flatnonzero(edges.acts & ~drawn)
        r, p, front = taken[rows], position[rows], edges.order[rows] == FRONT
        chosen = (r == count[rows]) | np.where(front, p <= r, p > count[rows] - r)
        yield rows, 1, np.where(stays[rows], p, np.where(chosen, 0, p - r * front)), chosen
        rows = np.flatnonzero(edges.acts & drawn)
        r, p, w, array = taken[rows], position[rows], count[rows], self.backend.array
        yield rows, array(r) / w, p * stays[rows], True
        moves = ~stays[rows] & self.has_positions
        yield rows[~moves], array((w - r)[~moves]) / w[~moves], p[~moves], False
        rows, r, p, w = (x[moves] for x in (rows, r, p, w))
        least = np.maximum(r - (w - p), 0)  # of those ahead who are taken
        ways = np.minimum(r, p - 1) - least + 1
        require("memory", ways.sum() * 400, "The chain of a waiting customer")
        owner, more = runs(ways)
        ahead, r, p, w = least[owner] + more, r[owner], p[owner], w[owner]
        chance = array(np.where(ahead, p - 1, w - p)) / w
        several = np.flatnonzero(r > 1)
        cases, case = unique_states(np.column_stack([ahead, r, p, w])[several])
        chance[several] = array([_hypergeometric(*row) for row in cases.tolist()])[case]
        yield rows[owner], chance, p - ahead, False

    def joining(self, weights: Array, rules: Array | None) -> tuple[Array, Array]:
        """The rate at which customers begin in each node, if the model's nodes have these weights;
        and by rule, the rate of those who do not wait. Only `rules` count, if they are given."""
        backend, groups, model = self.backend, self.groups, self.model
        own = model.take(
            (model.change > 0 if rules is None else np.isin(model.rule, rules))
            & (weights != 0)[model.source]
        )
        flow, joins = weights[own.source] * own.rate, own.change > 0
        served = backend.sum_by(
            own.rule[~joins], flow[~joins], len(self.nodes.chain.instance.rules)
        )
        pairs, pair = unique_states(np.column_stack([own.target, own.change])[joins])
        (target, size), flow = pairs.T, backend.sum_by(pair, flow[joins], len(pairs))
        if not self.has_positions:
            return backend.sum_by(groups.of_node[target], flow * size, self.graph.size), served
        owner, newer = runs(size)
        before = newer if groups.newest_first else self.counts[target[owner]] - 1 - newer
        return backend.sum_by(
            self.first[groups.of_node[target[owner]]] + before, flow[owner], self.graph.size
        ), served


def _hypergeometric(ahead: int, taken: int, position: int, count: int) -> gmpy2.mpq:
    """The probability that a random choice spares one customer, and takes so many ahead."""
    ways = gmpy2.comb(position - 1, ahead) * gmpy2.comb(count - position, taken - ahead)
    return gmpy2.mpq(ways, gmpy2.comb(count, taken))
