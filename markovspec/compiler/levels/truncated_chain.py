"""A window of states in which a path that leaves is lost."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.expansion import StageExpandedChain, expand
from markovspec.compiler.clocks.stages import choose_stages
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import explore
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr
from markovspec.solvers.graphs.graph import Graph
from markovspec.support.precision import SMALLEST_FLOAT
from markovspec_backends import Array, Backend, Number

from .extent import Extent
from .initial import Initial, Listed
from .state_space import StateSpace


class TruncatedChain:
    """The nodes within `tops`, those just outside, and four sinks after them.

    `graph` sends a batch that is too long to be written out to the sink `cut_off`. The sinks
    `done`, `failed` and `outside` are for the analyses.
    """

    def __init__(
        self,
        space: StateSpace,
        tops: dict[int, int],
        cut: TruncationSettings,
        backend: Backend,
        true_law: bool,
        initial: Initial | None = None,
        ticks: Number = 0,
    ) -> None:
        self.space, self.instance, self.backend, self.tops = space, space.instance, backend, tops
        self.cut = replace(cut, caps=space.capped(tops))
        self.chain = explore(self.instance, self.cut, backend)
        self.initial = initial or Listed(self.instance.starts[:1], np.ones(1))
        self._others = self.initial.chains(cut, backend)
        clocked = [self.chain, *(chain for chain in self._others if chain.instance.clocks)]
        self._stages = choose_stages(clocked, self.cut, backend, true_law=true_law, ticks=ticks)
        self.nodes: StageExpandedChain = expand(self.chain, self._stages, backend)
        graph = self.nodes.graph
        self.done, self.failed, self.outside, self.cut_off = range(graph.size, graph.size + 4)
        target = np.where(self.nodes.inherited(self.chain.lossy), self.cut_off, graph.target)
        self.graph = Graph(graph.size + 4, graph.source, target, graph.rate)

    @functools.cached_property
    def extent(self) -> Extent:
        nodes, states = self.nodes, self.chain.states
        leaving = tuple(place for place, top in self.tops.items() if states[:, place].max() > top)
        sizes = self.chain.inside, len(nodes.graph.rate)
        return Extent(self.tops, *sizes, nodes.approximate, nodes.long_clock, leaving=leaving)

    @property
    def size(self) -> int:
        """The largest number of values of a truncated variable."""
        return max((top - self.instance.low[p] for p, top in self.tops.items()), default=0)

    @functools.cached_property
    def start(self) -> Array:
        """The distribution over the nodes and the sinks at the start."""
        found = self.initial.over(self.nodes, self._others, self._stages, self.backend)
        vector = np.append(found, self.backend.zeros(4))
        vector[self.cut_off] = self.backend.number(self.initial.missing)
        return vector

    def with_ticks(self, rate: Number) -> TruncatedChain:
        return TruncatedChain(
            self.space, self.tops, self.cut, self.backend, True, self.initial, rate
        )

    @functools.cached_property
    def misses_states(self) -> bool:
        """Are there states in the window that only the jumps which were cut off lead to?"""
        if not SMALLEST_FLOAT < self.chain.lumped(self.backend) <= self.cut.negligible:
            return False
        with FLOATS.context():
            coarser = replace(self.cut, negligible=self.cut.negligible * 1e6)
            return explore(self.instance, coarser).inside != self.chain.inside

    def holds(self, condition: Expr, what: str) -> Array:
        """A mask of the nodes, without the sinks, in which `condition` holds. In the middle of a
        batch, none does."""
        states = self.chain.states
        found = spread(condition, columns_of(self.instance, states), len(states))
        found = np.where(self.chain.instant, 0, found)
        if np.isnan(found).any():
            state = self.instance.spell(states[np.argmax(np.isnan(found))])
            raise ModelError(f'{what}: "{condition}" is undefined in state {state}.')
        return (found != 0)[self.nodes.state]

    def points(self) -> Array:
        """Coordinates of the nodes, and of the four sinks."""
        points = self.nodes.points()
        return np.vstack([points, points[[0] * 4]])

    def spell(self, node: int) -> str:
        return self.instance.spell(self.chain.states[self.nodes.state[node]])

    @property
    def span(self) -> float:
        return float(np.ptp(self.chain.states, axis=0).sum() + self.nodes.stage.max())
