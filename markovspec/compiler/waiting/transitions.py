"""The transitions of a model's chain, labelled with what they do to a waiting place.

A waiting place is an expression that counts customers, such as the size of an orbit. A transition
that raises the count by d brings d customers, and one that lowers it by d takes d of them: the
oldest, the newest or any, as the queue discipline says for its rule. A rule may also be *counted*,
as retrials are. If such a rule leaves the count as it is, it *picks* one customer, who stays.

The chain is given on *nodes*: pairs of a state and the stage (phase) of each running clock.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovspec.compiler.clocks.expansion import StageExpandedChain
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.discipline import ORDERS, Discipline
from markovspec.language.expressions.arrays import spread
from markovspec_backends import Array

# Whom a transition takes. These are the places of "random", "fifo" and "lifo" in `ORDERS`, for a
# line with the oldest customer in front.
RANDOM, FRONT, BACK = range(3)


class Edges(NamedTuple):
    """Transitions between nodes, as parallel arrays."""

    source: Array
    target: Array
    rate: Array
    rule: Array  # its number; negative if only the stage of a clock changes
    change: Array  # of the number waiting
    order: Array  # RANDOM, FRONT or BACK
    is_counted: Array  # is its rule one of those that are counted?

    def take(self, which: Array) -> Edges:
        """The edges in a mask, or with these numbers."""
        rows = np.flatnonzero(which) if which.dtype == bool else which
        return Edges(*(column[rows] for column in self))

    @property
    def picks(self) -> Array:
        """A mask of the edges that pick one customer, who stays."""
        return self.is_counted & (self.change == 0)

    @property
    def acts(self) -> Array:
        """A mask of the edges that take or pick someone."""
        return (self.change < 0) | self.picks


def numbers_waiting(chain: Chain, discipline: Discipline) -> Array:
    """The number of customers in the place, for each state. It must be a whole number from 0 on."""
    counts = spread(discipline.of, columns_of(chain.instance, chain.states), len(chain.states))
    is_wrong = ~(counts >= 0) | (counts != np.floor(counts))
    if is_wrong.any():
        row = np.argmax(is_wrong)
        raise ModelError(
            f'of: "{discipline.of}" must count customers, but is {counts[row]:g} in state '
            f"{chain.instance.spell(chain.states[row])}."
        )
    return counts.astype(np.int64)


def labelled_edges(nodes: StageExpandedChain, discipline: Discipline, counts: Array) -> Edges:
    """All edges of the chain, where `counts` is the number waiting in each node."""
    graph = nodes.graph
    rule = np.where(nodes.origin < 0, nodes.origin, nodes.inherited(nodes.chain.rule))
    # The two negative numbers, for changes of stage, index the two nameless entries at the end.
    names = [each.name for each in nodes.chain.instance.rules] + ["", ""]
    is_counted = np.array([name in (discipline.counted or ()) for name in names])
    order = np.array([ORDERS.index(discipline.order(name)) for name in names], np.int8)
    change = counts[graph.target] - counts[graph.source]
    return Edges(
        graph.source, graph.target, graph.rate, rule, change, order[rule], is_counted[rule]
    )
