"""Initial distributions over the nodes of a truncated chain.

A *node* is a state of the model together with the stage (phase, or discretized age) of each of its
clocks. A distribution over the nodes comes in one of two ways:

- `Listed`: given states with their probabilities. Each clock starts afresh, so its stage is drawn
  from its entry probabilities.
- `LongRun`: the stationary distribution of a model with the same variables, in which the clocks
  keep their stages. It is the time average, or the distribution just before or just after the
  firings of a rule, which weights each node by its rate of firing (a Palm distribution).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.expansion import StageExpandedChain, expand
from markovspec.compiler.clocks.stages import Stages
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.search import explore
from markovspec.solvers.graphs.graph import runs
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec_backends import Array, Backend, Number

from .state_space import StateSpace
from .structure import choose_level, whole_values


class Initial(ABC):
    """A distribution at time 0."""

    @property
    def missing(self) -> Number:
        """A bound on the probability that truncating this distribution has left out or moved."""
        return 0

    def extended_to(self, tops: Mapping[int, int]) -> Initial | None:
        """The distribution truncated at these higher levels; None if that would not add to it."""
        return None

    def chains(self, cut: TruncationSettings, backend: Backend) -> list[Chain]:
        """The chains that it is the stationary distribution of. The stages of the clocks must be
        fit for them too."""
        return []

    @abstractmethod
    def over(
        self,
        nodes: StageExpandedChain,
        chains: list[Chain],
        stages: Mapping[int, Stages],
        backend: Backend,
    ) -> Array:
        """The probability of each of `nodes`, whose clocks have these `stages`."""


@dataclass(frozen=True)
class Listed(Initial):
    """States, as rows, and their probabilities. Each clock is fresh."""

    states: Array
    chances: Array

    def over(
        self,
        nodes: StageExpandedChain,
        chains: list[Chain],
        stages: Mapping[int, Stages],
        backend: Backend,
    ) -> Array:
        rows = Index(nodes.chain.states).find(self.states)
        listed, stage = runs(np.diff(nodes.first)[rows])
        node = nodes.first[rows[listed]] + stage
        chances = backend.array(self.chances)[listed] * nodes.entry[node]
        return backend.sum_by(node, chances, nodes.graph.size)


def long_run(space: StateSpace, nodes: StageExpandedChain, backend: Backend) -> Array:
    """The stationary weights of a finite chain's nodes. Those in which time passes sum to 1."""
    chain = nodes.chain
    recurrent = nodes.recurrent(nodes.graph)
    levels = whole_values(chain.instance, choose_level(space, chain), chain.states, "level")
    weights = backend.zeros(len(recurrent))
    weights[recurrent] = level_vector(
        nodes.graph.among(recurrent),
        levels[nodes.state][recurrent],
        backend,
        nodes.points()[recurrent],
    )
    return weights / weights[nodes.timed].sum()


@dataclass(frozen=True)
class LongRun(Initial):
    """The stationary distribution of the model `space`, truncated at the levels `tops`."""

    space: StateSpace
    tops: dict[int, int]  # by the numbers of the unbounded variables
    rules: list[int] | None  # at whose firings it holds; None for the time average
    after: bool  # does it hold just after those, or just before?
    mass_from: Callable[[int, int], Number]  # the probability that a variable has at least a value

    @property
    def missing(self) -> Number:
        # Once for the mass beyond a top, and once for where the truncation puts it instead.
        return sum(2 * self.mass_from(variable, top) for variable, top in self.tops.items())

    def extended_to(self, tops: Mapping[int, int]) -> LongRun | None:
        if not self.tops or not self.tops.keys() <= tops.keys():
            return None
        return replace(self, tops={variable: tops[variable] for variable in self.tops})

    def chains(self, cut: TruncationSettings, backend: Backend) -> list[Chain]:
        within = replace(cut, caps=self.space.capped(self.tops))
        chain = explore(self.space.instance, within, backend)
        return [chain.truncated(self.space.recurrent_state())[0] if self.tops else chain]

    def over(
        self,
        nodes: StageExpandedChain,
        chains: list[Chain],
        stages: Mapping[int, Stages],
        backend: Backend,
    ) -> Array:
        (chain,) = chains
        earlier = expand(chain, stages if chain.instance.clocks else {}, backend)
        weights = self._weights(earlier, backend)
        if not chain.instance.clocks:  # any clocks of the later model start afresh
            return Listed(chain.states, weights).over(nodes, [], {}, backend)
        same_state = Index(nodes.chain.states).find(chain.states)[earlier.state]
        return backend.sum_by(nodes.first[same_state] + earlier.stage, weights, nodes.graph.size)

    def _weights(self, nodes: StageExpandedChain, backend: Backend) -> Array:
        """The distribution over the nodes of its own model."""
        weights = long_run(self.space, nodes, backend)
        size = len(weights)
        if self.rules is None:
            weights = weights * nodes.timed
        else:
            firings = nodes.graph.only(nodes.inherited(np.isin(nodes.chain.rule, self.rules)))
            ends = firings.target if self.after else firings.source
            weights = backend.sum_by(ends, weights[firings.source] * firings.rate, size)
        # A stage that counts events has the right age only just after one, and looking is one.
        if nodes.counts is not None and not self.after:
            weights = backend.sum_by(np.arange(size) + nodes.counts, weights, size)
        return weights / weights.sum()
