"""The absorbing Markov chain of a tagged customer, derived from the chain of the model.

The time until this chain is absorbed is the customer's wait (the tagged-customer method, as in
Falin and Templeton for retrial queues). Its states are pairs of a *node* of the model in which
somebody waits (a state, with the stages of its clocks) and the customer's position in the line.

Each transition of the model that takes r of the w waiting customers is split by what it means for
the tagged one, at position p:

- from the front, it leaves if p <= r, and otherwise moves to p - r;
- from the back, it leaves if p > w - r, and otherwise stays at p;
- at random, it leaves with probability r / w, and otherwise moves up by a hypergeometric number.

A transition of a counted rule, such as a retrial that fails, *picks* one customer in the same way,
who stays. Under random order the position does not matter, and is left out. Under one fixed order
the queue's length, and other variables, are left out where `lumping.py` finds that they do not
matter.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import gmpy2
import numpy as np

from markovspec.compiler.clocks.expansion import StageExpandedChain
from markovspec.compiler.levels.truncated_chain import SINKS
from markovspec.compiler.states.index import unique_states
from markovspec.language.discipline import Discipline
from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.support.limits import require
from markovspec_backends import Array, Backend

from .lumping import Groups, bystanders, lumped_nodes, single_nodes
from .transitions import BACK, FRONT, RANDOM, Edges, labelled_edges, numbers_waiting

# The places of two of the absorbing states, which come after all others.
LEFT = 0
BEYOND_TRUNCATION = 2
BYTES_PER_EDGE = 200  # of the index arrays while the chain is built
TASK = "The chain of a waiting customer"  # in messages about limits


class Joining(NamedTuple):
    """The stationary flow of arriving customers."""

    by_state: Array  # the rate at which they begin to wait in each state of the customer's chain
    without_wait: Array  # by rule, the rate of those who do not wait


class _Lines(NamedTuple):
    """Some edges that take or pick customers, each with the line that it acts on."""

    rows: Array  # the edges
    taken: Array  # the number of customers
    length: Array  # of the line
    position: Array  # of the tagged customer


class _Outcome(NamedTuple):
    """One thing that some edges of the model can mean for the tagged customer."""

    rows: Array  # the edges
    chance: Array | int
    position: Array  # afterwards; 0 if the customer has left
    is_chosen: Array | bool  # is the customer among those who are taken or picked?


class TaggedCustomer:
    """The chain of a customer who is told from the others only by the position in line.

    `unbounded` are the numbers of the model's variables that were truncated.
    """

    graph: Graph  # on `size` states, and then the sinks
    rule: Array  # of each edge
    picked: Array  # of each edge: does a counted rule take or pick this customer?
    node: Array  # of each state: a node of the model
    position: Array  # of each state, from 1
    later: Array  # of each state: the one after an event that the running clock counts

    def __init__(
        self,
        nodes: StageExpandedChain,
        discipline: Discipline,
        unbounded: tuple[int, ...],
        backend: Backend,
    ) -> None:
        self._nodes = nodes
        self._backend = backend
        self._counts = numbers_waiting(nodes.chain, discipline)[nodes.state]
        self._model_edges = labelled_edges(nodes, discipline, self._counts)
        edges = self._model_edges.take(self._counts[self._model_edges.source] > 0)
        # The order of an edge matters only if it leaves somebody behind.
        orders = np.unique(edges.order[edges.acts & (self._counts[edges.target] > 0)])
        fixed_orders = orders[orders != RANDOM]
        self.has_positions = len(fixed_orders) > 0
        self._groups = self._find_groups(edges, discipline, fixed_orders, unbounded)

        require("states", self._groups.positions.sum(), TASK)
        self._first_state = np.append(0, np.cumsum(self._groups.positions))  # of each group
        group, ahead = runs(self._groups.positions)
        self.size = len(group)
        self.node = self._groups.member[group]
        self.position = ahead + 1
        self.later = np.arange(self.size)
        if nodes.counts is not None:
            self.later = self._state(self.node + nodes.counts[self.node], self.position)
        self._connect()

    def _find_groups(
        self, edges: Edges, discipline: Discipline, fixed_orders: Array, unbounded: tuple[int, ...]
    ) -> Groups:
        """The nodes merged along a variable of the count, and along those that have no bearing on
        the wait, as far as that is exact; else each by itself."""
        if len(fixed_orders) != 1:
            return single_nodes(edges, self._counts, self.has_positions)
        newest_first = fixed_orders[0] == BACK
        for variable, name in enumerate(self._nodes.chain.instance.names):
            if name not in discipline.of.names:
                continue
            others = bystanders(self._nodes, edges, discipline.of, variable, newest_first)
            choices = [[variable, *others], [variable]] if others else [[variable]]
            for merged in choices:
                groups = lumped_nodes(
                    self._nodes,
                    edges,
                    self._counts,
                    merged,
                    is_truncated=variable in unbounded,
                    newest_first=newest_first,
                    backend=self._backend,
                )
                if groups is not None:
                    return groups
        return single_nodes(edges, self._counts, self.has_positions)

    def _state(self, node: Array, position: Array) -> Array:
        """The customer's states for these nodes and positions."""
        return self._first_state[self._groups.of_node[node]] + position - 1

    def _connect(self) -> None:
        """Set `graph`, `rule` and `picked`, from each edge of a group at each position."""
        groups = self._groups
        positions = groups.positions[groups.of_node[groups.edges.source]]
        require("memory", positions.sum() * (BYTES_PER_EDGE + 2 * self._backend.itemsize), TASK)
        edge, ahead = runs(positions)
        edges = groups.edges.take(edge) if self.has_positions else groups.edges
        position = ahead + 1
        if groups.lumped:  # the customer is the last of those who matter
            count = position
            edges = edges._replace(rate=edges.rate * np.where(edges.order == RANDOM, count, 1))
        else:
            count = self._counts[edges.source]

        parts = []
        for rows, chance, new_position, is_chosen in self._outcomes(edges, count, position):
            target = self._state(edges.target[rows], new_position)
            is_beyond = new_position > groups.positions[groups.of_node[edges.target[rows]]]
            target = np.where(is_beyond, self.size + BEYOND_TRUNCATION, target)
            target = np.where(new_position > 0, target, self.size + LEFT)
            source = self._state(edges.source[rows], position[rows])
            picked = edges.is_counted[rows] & is_chosen
            parts.append((source, target, edges.rate[rows] * chance, edges.rule[rows], picked))
        source, target, rate, self.rule, self.picked = map(np.concatenate, zip(*parts, strict=True))
        self.graph = Graph(self.size + SINKS, source, target, rate)

    def _outcomes(self, edges: Edges, count: Array, position: Array) -> Iterator[_Outcome]:
        """What the edges do to a customer at `position` among `count`, case by case."""
        picks = edges.picks
        acts = edges.acts
        taken = np.where(picks, 1, np.minimum(-edges.change, count))
        is_drawn = (edges.order == RANDOM) & (taken < count)

        def lines(mask: Array) -> _Lines:
            rows = np.flatnonzero(mask)
            return _Lines(rows, taken[rows], count[rows], position[rows])

        # Nobody is taken. Newcomers push the customer back if the newest are in front.
        rows = np.flatnonzero(~acts)
        pushed_back = edges.change[rows] * self._groups.newest_first
        yield _Outcome(rows, 1, position[rows] + pushed_back, False)

        # The position decides who is taken.
        line = lines(acts & ~is_drawn)
        from_front = edges.order[line.rows] == FRONT
        place_in_order = np.where(from_front, line.position, line.length + 1 - line.position)
        is_chosen = place_in_order <= line.taken
        after_taking = np.where(is_chosen, 0, line.position - line.taken * from_front)
        yield _Outcome(
            line.rows, 1, np.where(picks[line.rows], line.position, after_taking), is_chosen
        )

        # Chance decides: the customer is drawn, or is spared and keeps the position, or moves up.
        line = lines(acts & is_drawn)
        drawn = self._backend.array(line.taken) / line.length
        yield _Outcome(line.rows, drawn, line.position * picks[line.rows], True)
        keeps_position = picks | (not self.has_positions)
        line = lines(acts & is_drawn & keeps_position)
        spared = self._backend.array(line.length - line.taken) / line.length
        yield _Outcome(line.rows, spared, line.position, False)
        yield self._moving_up(lines(acts & is_drawn & ~keeps_position))

    def _moving_up(self, line: _Lines) -> _Outcome:
        """Others are taken at random: an outcome for each number of them that stood ahead."""
        fewest_ahead = np.maximum(line.taken - (line.length - line.position), 0)
        ways = np.minimum(line.taken, line.position - 1) - fewest_ahead + 1
        require("memory", ways.sum() * 2 * BYTES_PER_EDGE, TASK)
        repeated, more = runs(ways)
        ahead = fewest_ahead[repeated] + more
        line = _Lines(*(column[repeated] for column in line))
        # If one is taken, it is one of those ahead, or one of those behind.
        candidates = np.where(ahead, line.position - 1, line.length - line.position)
        chance = self._backend.array(candidates) / line.length
        several = np.flatnonzero(line.taken > 1)
        arguments = np.column_stack([ahead, line.taken, line.position, line.length])
        cases, case = unique_states(arguments[several])
        chance[several] = self._backend.array([_hypergeometric(*c) for c in cases.tolist()])[case]
        return _Outcome(line.rows, chance, line.position - ahead, False)

    def joining(self, weights: Array, rules: Sequence[int] | None) -> Joining:
        """The flow of customers if the model's nodes have the stationary `weights`.

        With `rules`, the customers are those whom these rules bring; otherwise all who join.
        """
        backend = self._backend
        edges = self._model_edges
        brings = edges.change > 0 if rules is None else np.isin(edges.rule, rules)
        edges = edges.take(brings & (weights != 0)[edges.source])
        flow = weights[edges.source] * edges.rate
        joins = edges.change > 0
        rule_count = len(self._nodes.chain.instance.rules)
        without_wait = backend.sum_by(edges.rule[~joins], flow[~joins], rule_count)

        batches, batch = unique_states(np.column_stack([edges.target, edges.change])[joins])
        target, batch_size = batches.T
        flow = backend.sum_by(batch, flow[joins], len(batches))
        if not self.has_positions:
            state = self._groups.of_node[target]
            return Joining(backend.sum_by(state, flow * batch_size, self.graph.size), without_wait)
        row, newer = runs(batch_size)  # each member, with the number of members that come after it
        position = newer + 1 if self._groups.newest_first else self._counts[target[row]] - newer
        state = self._state(target[row], position)
        return Joining(backend.sum_by(state, flow[row], self.graph.size), without_wait)


def _hypergeometric(ahead: int, taken: int, position: int, count: int) -> gmpy2.mpq:
    """The probability that a random choice spares one customer, and takes so many ahead."""
    ways = gmpy2.comb(position - 1, ahead) * gmpy2.comb(count - position, taken - ahead)
    return gmpy2.mpq(ways, gmpy2.comb(count, taken))
