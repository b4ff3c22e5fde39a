"""Initial distributions: a list of states, or the long run of a model with its clocks' ages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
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
    missing: Number = 0  # the probability of the states that were left out

    def chains(self, cut: TruncationSettings, backend: Backend) -> list[Chain]:
        """Chains that the stages of the clocks must be fit for, too."""
        return []

    @abstractmethod
    def over(
        self,
        nodes: StageExpandedChain,
        chains: list[Chain],
        stages: Mapping[int, Stages],
        backend: Backend,
    ) -> Array:
        """The probability of each node."""


@dataclass(frozen=True)
class Listed(Initial):
    """Each clock is fresh."""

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
        owner, stage = runs(np.diff(nodes.first)[rows])
        node = nodes.first[rows[owner]] + stage
        return backend.sum_by(
            node, backend.array(self.chances)[owner] * nodes.entry[node], nodes.graph.size
        )


def long_run(space: StateSpace, nodes: StageExpandedChain, backend: Backend) -> Array:
    """The stationary weights of the nodes of a finite chain. The timed ones sum to 1."""
    chain, kept = nodes.chain, nodes.recurrent(nodes.graph)
    levels = whole_values(chain.instance, choose_level(space, chain), chain.states, "level")
    weights = backend.zeros(len(kept))
    weights[kept] = level_vector(
        nodes.graph.among(kept), levels[nodes.state][kept], backend, nodes.points()[kept]
    )
    return weights / weights[nodes.timed].sum()


@dataclass(frozen=True)
class LongRun(Initial):
    """The stationary distribution of `space` up to `tops`: in time, or where a rule fires."""

    space: StateSpace
    tops: dict[int, int]
    rules: list[int] | None
    after: bool
    missing: Number = 0

    def chains(self, cut: TruncationSettings, backend: Backend) -> list[Chain]:
        chain = explore(
            self.space.instance, replace(cut, caps=self.space.capped(self.tops)), backend
        )
        return [chain.truncated(self.space.recurrent_state())[0] if self.tops else chain]

    def over(
        self,
        nodes: StageExpandedChain,
        chains: list[Chain],
        stages: Mapping[int, Stages],
        backend: Backend,
    ) -> Array:
        (chain,) = chains
        own = expand(chain, stages if chain.instance.clocks else {}, backend)
        weights = long_run(self.space, own, backend)
        if self.rules is None:
            weights = weights * own.timed
        else:
            edges = own.graph.only(own.inherited(np.isin(chain.rule, self.rules)))
            ends = edges.target if self.after else edges.source
            weights = backend.sum_by(ends, weights[edges.source] * edges.rate, len(weights))
        if own.counts is not None and not self.after:  # looking at a clock is one of its events
            weights = backend.sum_by(np.arange(len(weights)) + own.counts, weights, len(weights))
        if not chain.instance.clocks:
            return Listed(chain.states, weights / weights.sum()).over(nodes, [], {}, backend)
        node = nodes.first[Index(nodes.chain.states).find(chain.states)[own.state]] + own.stage
        return backend.sum_by(node, weights / weights.sum(), nodes.graph.size)
