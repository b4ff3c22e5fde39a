"""Finitely many states, and the edges out of them."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.evaluation.arrays import spread
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.binding import bind
from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend, Float64, Number

from .index import Index
from .transitions import columns_of

FLOATS = Float64()


@dataclass(frozen=True)
class Chain:
    """States, and an edge for each way of leaving the first `inside` of them.

    The other states are those just outside. The rate of an edge of a clock is its weight.
    """

    instance: CoreInstance
    states: Array
    inside: int
    graph: Graph
    rule: Array  # of each edge
    lossy: Array  # of each edge: does it also stand for longer jumps, of negligible rate?

    @property
    def is_whole(self) -> bool:
        return self.inside == len(self.states)

    @functools.cached_property
    def fires(self) -> Array:
        """For each edge: is it the firing of a clock?"""
        return np.array([rule.after is not None for rule in self.instance.rules], bool)[self.rule]

    @functools.cached_property
    def holds(self) -> Array:
        """For each edge: the rule whose clock it shows to be paused, or -1 if it is a real one."""
        held = [-1 if rule.holds is None else rule.holds for rule in self.instance.rules]
        return np.array(held, dtype=np.int32)[self.rule]

    @functools.cached_property
    def instant(self) -> Array:
        """For each state: does no time pass there, not even on a clock?"""
        return is_instant(self.instance, self.states)

    def lumped(self, backend: Backend) -> Number:
        """The largest share of a rule's rate that a lossy edge has."""
        if not self.lossy.any():
            return backend.zero
        graph, count = self.graph, len(self.instance.rules)
        group = graph.source * count + self.rule
        totals = backend.sum_by(group, graph.rate, graph.size * count)
        return (graph.rate[self.lossy] / totals[group[self.lossy]]).max()

    def with_rates(self, instance: CoreInstance, rate: Array) -> Chain:
        graph = Graph(self.graph.size, self.graph.source, self.graph.target, rate)
        return Chain(instance, self.states, self.inside, graph, self.rule, self.lossy)

    def only(self, edges: Array) -> Chain:
        graph = self.graph.only(edges)
        return replace(self, graph=graph, rule=self.rule[edges], lossy=self.lossy[edges])

    def reflected(self, kept: Array | None = None) -> tuple[Chain, Array]:
        """The chain on the states inside, or on a mask of them; and a mask of the edges undone.

        A jump out of the box around these states stops at its side. If there is no such state,
        the jump is undone: it becomes a loop.
        """
        kept = np.arange(len(self.states)) < self.inside if kept is None else kept
        number, states = np.cumsum(kept) - 1, self.states[kept]
        chain = self if kept[: self.inside].all() else self.only(kept[self.graph.source])
        source = number[chain.graph.source]
        number[~kept] = Index(states).nearest(self.states[~kept])
        target = number[chain.graph.target]
        graph = Graph(len(states), source, np.where(target < 0, source, target), chain.graph.rate)
        return replace(chain, states=states, inside=len(states), graph=graph), target < 0

    def truncated(self, recurrent: Array) -> tuple[Chain, Array]:
        """As `reflected`, on the class of the state `recurrent`. Jumps out of it are undone."""
        chain, undone = self.reflected()
        graph = chain.graph
        kept = graph.class_of(int(np.argmax((chain.states == recurrent).all(axis=1))))
        if kept.all():
            return chain, undone
        undone, edges = undone | ~kept[graph.target], kept[graph.source]
        graph = replace(graph, target=np.where(undone, graph.source, graph.target)).among(kept)
        chain = replace(
            chain.only(edges), states=chain.states[kept], inside=graph.size, graph=graph
        )
        return chain, undone[edges]


def is_instant(instance: CoreInstance, states: Array) -> Array:
    if instance.model.instant is None:
        return np.zeros(len(states), dtype=bool)
    condition = bind(instance.model.instant, instance.constants)
    return spread(condition, columns_of(instance, states), len(states)) != 0


def closed_class(chain: Chain, graph: Graph | None = None, state: Array | None = None) -> Array:
    """A mask of the one closed class of a whole chain, or of its nodes `graph` in `state`."""
    classes = (graph or chain.graph).closed_classes()
    if classes.max() > 0:
        nodes = [int(np.argmax(classes == label)) for label in (0, 1)]
        raise two_classes(chain, nodes if state is None else state[nodes].tolist())
    return classes == 0


def two_classes(chain: Chain, rows: list[int]) -> ModelError:
    first, second = (chain.instance.spell(chain.states[row]) for row in rows)
    place = chain.instance.model.place("the chain")
    return ModelError(
        f"{place} has more than one closed class, so no single stationary distribution: "
        f"state {first} is in one, and state {second} in another.\n"
        "Add a rule that joins them, or start in one of them. For the chance of ending in each, "
        "use first_passage (the command passage)."
    )
