"""A finite part of a model's Markov chain: its states, and an edge for each transition.

Each edge remembers the rule that it comes from, so parallel edges and loops are kept. For a rule
with a clock, the edge is an outcome of the firing and carries its probability instead of a rate.
An infinite model is cut to a box of states. The targets of the jumps that leave the box are listed
too, so that each analysis can decide what becomes of such a jump.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions.arrays import spread
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend, Float64, Number

from .index import Index
from .transitions import columns_of

FLOATS = Float64()
EDGE_BYTES = 90  # at the peak of writing out and solving a chain


@dataclass(frozen=True)
class Chain:
    """`states` has a row for each state. Only the first `inside` of them have edges out of them.

    The other states are those just outside the box.
    """

    instance: CoreInstance
    states: Array
    inside: int
    graph: Graph  # the edges, by the numbers of their source and target states
    rule: Array  # of each edge: the number of its rule
    lossy: Array  # of each edge: does it also stand for the longer jumps of a batch that was cut?

    @property
    def is_whole(self) -> bool:
        """Does no jump leave the states inside?"""
        return self.inside == len(self.states)

    @functools.cached_property
    def fires(self) -> Array:
        """For each edge: is it the firing of a clock?"""
        has_clock = [rule.after is not None for rule in self.instance.rules]
        return np.array(has_clock, dtype=bool)[self.rule]

    @functools.cached_property
    def holds(self) -> Array:
        """For each edge: -1 if it is a transition; or else it is a loop which only shows that a
        clock is paused in its state, and this is the number of that clock's rule."""
        held = [-1 if rule.holds is None else rule.holds for rule in self.instance.rules]
        return np.array(held, dtype=np.int32)[self.rule]

    @functools.cached_property
    def instant(self) -> Array:
        """For each state: does no time pass there, not even on a clock?"""
        return is_instant(self.instance, self.states)

    def lumped(self, backend: Backend) -> Number:
        """The largest share that a lossy edge has of its rule's total rate in its state."""
        if not self.lossy.any():
            return backend.zero
        graph = self.graph
        rule_count = len(self.instance.rules)
        state_and_rule = graph.source * rule_count + self.rule
        totals = backend.sum_by(state_and_rule, graph.rate, graph.size * rule_count)
        return (graph.rate[self.lossy] / totals[state_and_rule[self.lossy]]).max()

    def with_rates(self, instance: CoreInstance, rate: Array) -> Chain:
        """The same states and edges, with the rates of the model at other values."""
        graph = Graph(self.graph.size, self.graph.source, self.graph.target, rate)
        return Chain(instance, self.states, self.inside, graph, self.rule, self.lossy)

    def only(self, edges: Array) -> Chain:
        """The same states, with only the edges in a mask."""
        graph = self.graph.only(edges)
        return replace(self, graph=graph, rule=self.rule[edges], lossy=self.lossy[edges])

    def reflected(self, kept: Array | None = None) -> tuple[Chain, Array]:
        """A chain that no jump leaves, on the states inside or on the mask `kept` of them.

        A jump out of the box around these states stops at the side of the box. If there is no such
        state, the jump is undone: it becomes a loop. The second result masks those edges.
        """
        if kept is None:
            kept = np.arange(len(self.states)) < self.inside
            states = self.states[: self.inside]
        else:
            states = self.states[kept]
        chain = self if kept[: self.inside].all() else self.only(kept[self.graph.source])
        new_number = np.cumsum(kept) - 1
        source = new_number[chain.graph.source]
        new_number[~kept] = Index(states).nearest(self.states[~kept])
        target = new_number[chain.graph.target]
        undone = target < 0
        graph = Graph(len(states), source, np.where(undone, source, target), chain.graph.rate)
        return replace(chain, states=states, inside=len(states), graph=graph), undone

    def truncated(self, recurrent: Array) -> tuple[Chain, Array]:
        """As `reflected`, but irreducible: only the class of the state `recurrent` is kept.

        Jumps out of that class, which the cut may have caused, are undone too.
        """
        chain, undone = self.reflected()
        graph = chain.graph
        kept = graph.class_of(int(np.argmax((chain.states == recurrent).all(axis=1))))
        if kept.all():
            return chain, undone
        undone = undone | ~kept[graph.target]
        kept_edges = kept[graph.source]
        graph = replace(graph, target=np.where(undone, graph.source, graph.target)).among(kept)
        chain = chain.only(kept_edges)
        chain = replace(chain, states=chain.states[kept], inside=graph.size, graph=graph)
        return chain, undone[kept_edges]


def is_instant(instance: CoreInstance, states: Array) -> Array:
    """A mask of the states in which no time passes."""
    condition = instance.instant
    if condition is None:
        return np.zeros(len(states), dtype=bool)
    return spread(condition, columns_of(instance, states), len(states)) != 0


def closed_class(chain: Chain, graph: Graph | None = None, state: Array | None = None) -> Array:
    """A mask of the one closed class of a finite chain. If it has several, that is an error.

    With `graph`, the mask is of the nodes of that graph, whose states in `chain` are `state`.
    """
    classes = (graph or chain.graph).closed_classes()
    if classes.max() > 0:
        nodes = [int(np.argmax(classes == label)) for label in (0, 1)]
        raise two_classes(chain, nodes if state is None else state[nodes].tolist())
    return classes == 0


def two_classes(chain: Chain, rows: list[int]) -> ModelError:
    """The error for two states, given by their numbers, that lie in different closed classes."""
    first, second = (chain.instance.spell(chain.states[row]) for row in rows)
    place = chain.instance.model.place("the chain")
    return ModelError(
        f"{place} has more than one closed class, so no single stationary distribution: "
        f"state {first} is in one, and state {second} in another.\n"
        "Add a rule that joins them, or start in one of them. For the chance of ending in each, "
        "use first_passage (the command passage)."
    )
