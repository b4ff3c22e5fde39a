"""Leaves out of a waiting customer's chain those customers who will leave later.

In general the chain of a tagged customer holds the model's state and the customer's position, so
its size is quadratic in the truncation level. But under first come, first served, those behind
often make no difference, nor do those ahead under last come, first served. Then the states that
differ only in the variable that counts the queue can be merged into one *group*, and the chain is
linear in the truncation level. This is lumpability in the sense of Kemeny and Snell.

Other variables may not matter either. In a call centre, those who will redial only ever join behind
the tagged caller. If no rule that moves the line reads a variable, even by way of other variables,
the groups also merge its values. The customer's chain can then be as small as the line is long.

Nothing is assumed. The transitions of one member of each group are taken as its pattern, the
transitions that the pattern predicts are written out for all members, and they are compared with
the true ones. The rate of a transition that takes a customer at random, such as an abandonment,
must be in proportion to the number waiting.

A *node* is a state of the model together with the stages (phases) of its clocks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from markovspec.compiler.clocks.expansion import TICK, StageExpandedChain
from markovspec.compiler.states.index import unique_states
from markovspec.language.expressions import Expr
from markovspec.solvers.graphs.graph import runs
from markovspec_backends import Array, Backend

from .transitions import FRONT, RANDOM, Edges

EVERYONE = -(2**40)  # the change of an edge that empties the place: more than can ever wait
ROUNDING_UNITS = 64  # by which two sums of the same rates may differ


@dataclass(frozen=True)
class Groups:
    """Sets of nodes that the tagged customer cannot tell apart, and the edges out of them."""

    of_node: Array  # the group of each node; -1 where nobody waits
    member: Array  # one node of each group
    positions: Array  # the number of positions that the customer can have in each group
    edges: Edges  # out of one member of each group
    lumped: bool = False  # are those who will leave later left out?
    newest_first: bool = False  # is position 1 that of the newest customer?


def single_nodes(edges: Edges, counts: Array, has_positions: bool) -> Groups:
    """A group for each node in which somebody waits. `counts` is the number waiting by node."""
    member = np.flatnonzero(counts)
    of_node = np.where(counts > 0, np.cumsum(counts > 0) - 1, -1)
    positions = counts[member] if has_positions else np.ones(len(member), np.int64)
    return Groups(of_node, member, positions, edges)


def bystanders(
    nodes: StageExpandedChain, edges: Edges, of: Expr, variable: int, newest_first: bool
) -> list[int]:
    """The variables that, by the text of the rules, have no bearing on a wait that has begun.

    `variable` is the one of the count `of` that is merged anyway. The rules that bear on the wait
    are those that move the line, those with clocks, and those that set what any of these reads.
    """
    instance = nodes.chain.instance
    moves_line = edges.acts | ((edges.change > 0) & newest_first)
    bearing = set(np.unique(edges.rule[moves_line]).tolist())
    bearing |= {clock.rule for clock in instance.clocks}
    merged_name = instance.names[variable]
    read = set(of.names)
    while True:
        known = len(read)
        for number, rule in enumerate(instance.rules):
            assigned = {name: value for name, value in rule.do if name in read}
            if number in bearing or assigned.keys() - {merged_name}:
                read = read.union(rule.when.names, rule.rate.names)
                read = read.union(*(value.names for value in assigned.values()))
        if len(read) == known:
            return [place for place, name in enumerate(instance.names) if name not in read]


def lumped_nodes(
    nodes: StageExpandedChain,
    edges: Edges,
    counts: Array,
    merged: list[int],
    is_truncated: bool,
    newest_first: bool,
    backend: Backend,
) -> Groups | None:
    """The groups of nodes that differ only in the `merged` variables; None unless their members
    act alike.

    `edges` are those out of nodes where somebody waits, and `counts` the number waiting by node.
    In the result, the rate of an edge that takes at random is the rate for each customer.
    """
    waiting = np.flatnonzero(counts)
    waiting = waiting[np.argsort(counts[waiting], kind="stable")]
    other_coordinates = nodes.points()[waiting]
    other_coordinates[:, merged] = 0
    of_node = np.full(len(counts), -1)
    of_node[waiting] = unique_states(other_coordinates)[1]
    shortest = _first_of_each_group(waiting, of_node)
    longest = _first_of_each_group(waiting[::-1], of_node)
    if (nodes.timed[waiting] != nodes.timed[shortest[of_node[waiting]]]).any():
        return None

    # Departures show in full where the line is longest, and arrivals where it is shortest.
    group = of_node[edges.source]
    pattern = edges.take(edges.source == np.where(edges.acts, longest[group], shortest[group]))
    pattern = pattern.take(np.argsort(of_node[pattern.source], kind="stable"))
    empties = of_node[pattern.target] < 0
    per_customer = pattern.acts & (pattern.order == RANDOM) & ~empties
    changes_group = of_node[pattern.target] != of_node[pattern.source]
    if (per_customer & ((pattern.change < -1) | changes_group)).any():
        return None
    pattern = pattern._replace(
        rate=pattern.rate / backend.array(np.where(per_customer, counts[pattern.source], 1)),
        change=np.where(empties, EVERYONE, pattern.change),
        order=np.where(per_customer, RANDOM, FRONT),
    )
    groups = Groups(of_node, shortest, counts[longest], pattern, True, newest_first)
    predicted = _predicted_edges(groups, waiting, counts)
    return groups if _look_alike(edges, predicted, groups, counts, is_truncated, backend) else None


def _first_of_each_group(nodes: Array, of_node: Array) -> Array:
    return nodes[np.unique(of_node[nodes], return_index=True)[1]]


def _predicted_edges(groups: Groups, nodes: Array, counts: Array) -> Edges:
    """The edges that `nodes` would have if each followed the pattern of its group."""
    pattern = groups.edges
    edge_count = np.bincount(groups.of_node[pattern.source], minlength=len(groups.member))
    first_edge = np.cumsum(edge_count) - edge_count
    row, offset = runs(edge_count[groups.of_node[nodes]])
    source = nodes[row]
    edges = pattern.take(first_edge[groups.of_node[source]] + offset)
    customers = np.where(edges.order == RANDOM, counts[source], 1)
    return edges._replace(source=source, rate=edges.rate * customers)


def _look_alike(
    actual: Edges,
    predicted: Edges,
    groups: Groups,
    counts: Array,
    is_truncated: bool,
    backend: Backend,
) -> bool:
    """Do both lists give the same total rate to each effect that the tagged customer can see?"""

    def effects(edges: Edges) -> tuple[Array, Array]:
        """A row that describes each visible edge, and its rate."""
        count = counts[edges.source]
        target = groups.of_node[edges.target]
        # An arrival moves the customer only if it goes in front, and stops at the truncation level.
        room = groups.positions[target] - count if is_truncated else edges.change
        put_in_front = np.minimum(edges.change, room) * groups.newest_first
        change = np.where(edges.acts, np.maximum(edges.change, -count), put_in_front)
        is_visible = edges.acts | (change != 0) | (target != groups.of_node[edges.source])
        rule = np.where(edges.acts | (edges.rule == TICK), edges.rule, -1)
        rows = np.column_stack([edges.source, rule, change, np.where(change == -count, -1, target)])
        return rows[is_visible], edges.rate[is_visible]

    actual_rows, actual_rates = effects(actual)
    predicted_rows, predicted_rates = effects(predicted)
    distinct, effect = unique_states(np.vstack([actual_rows, predicted_rows]))
    actual_totals = backend.sum_by(effect[: len(actual_rows)], actual_rates, len(distinct))
    predicted_totals = backend.sum_by(effect[len(actual_rows) :], predicted_rates, len(distinct))
    allowed = ROUNDING_UNITS * backend.eps * actual_totals
    return not (np.abs(actual_totals - predicted_totals) > allowed).any()
