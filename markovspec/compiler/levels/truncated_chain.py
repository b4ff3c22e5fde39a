"""A finite part of a model's chain, from which paths can be lost: the *window* of an analysis.

It holds the states that can be reached from the start without passing the truncation levels `tops`,
and those one jump beyond. Each is split into *nodes* by the stages (phases) of its clocks, which
makes an ordinary continuous-time Markov chain. Four absorbing states, the *sinks*, come last.

Only one sink is entered here: `cut_off`, by a batch that is too long to be written out. An analysis
of transients, passages or maxima redirects further transitions into the others: `done` for its
target, `failed` for a taboo, and `outside` for the states beyond the truncation levels.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.expansion import StageExpandedChain, expand
from markovspec.compiler.clocks.stages import choose_stages, ring_stages
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import explore
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr
from markovspec.language.expressions.arrays import spread
from markovspec.solvers.graphs.graph import Graph
from markovspec.support.precision import SMALLEST_FLOAT
from markovspec_backends import Array, Backend, Number

from .extent import Extent
from .initial import Initial, Listed
from .state_space import StateSpace

SINKS = 4
COARSER = 1e6  # by this factor more of a batch is cut off, to see whether states depend on the cut


class TruncatedChain:
    """The window of `space` up to `tops`, which are by the numbers of the unbounded variables.

    `cut` says how far batches and stages are written out. With `true_law`, the stages must give all
    moments of a clock's time, and not only its mean. With a rate of `ticks`, they also count the
    events of an independent Poisson process, by which general clocks are followed in time.
    If a `chain` is given, the window holds its states in place of all up to `tops`.
    With `rings`, a general clock has no ages, but only one tick for the end of its time.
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
        chain: Chain | None = None,
        rings: bool = False,
    ) -> None:
        self.space = space
        self.instance = space.instance
        self.backend = backend
        self.tops = tops
        self.cut = replace(cut, caps=space.capped(tops))
        self._given_initial = initial or Listed(self.instance.starts[:1], np.ones(1))
        # If what the initial distribution leaves out matters, it is extended to these tops.
        extended = None
        if self._given_initial.missing > cut.negligible:
            extended = self._given_initial.extended_to(tops)
        self._is_extended = extended is not None
        self._initial = extended or self._given_initial
        self._earlier_chains = self._initial.chains(cut, backend)
        if self._is_extended:
            starts = tuple(map(tuple, self._earlier_chains[0].states.tolist()))
            self.instance = replace(self.instance, other_starts=starts)

        self.chain = chain or explore(self.instance, self.cut, backend)
        clocked = [self.chain, *(chain for chain in self._earlier_chains if chain.instance.clocks)]
        given = ring_stages(self.instance, backend) if rings else None
        self._stages = choose_stages(
            clocked, self.cut, backend, true_law=true_law, ticks=ticks, given=given
        )
        self.nodes: StageExpandedChain = expand(self.chain, self._stages, backend)
        graph = self.nodes.graph
        self.done, self.failed, self.outside, self.cut_off = range(graph.size, graph.size + SINKS)
        target = np.where(self.nodes.inherited(self.chain.lossy), self.cut_off, graph.target)
        self.graph = Graph(graph.size + SINKS, graph.source, target, graph.rate)

    @functools.cached_property
    def extent(self) -> Extent:
        """What was truncated, and how large the chain is."""
        nodes = self.nodes
        highest = self.chain.states.max(axis=0)
        leaving = tuple(variable for variable, top in self.tops.items() if highest[variable] > top)
        return Extent(
            self.tops,
            self.chain.inside,
            len(nodes.graph.rate),
            nodes.approximate,
            nodes.long_clock,
            leaving=leaving,
        )

    @property
    def size(self) -> int:
        """The largest number of values of a truncated variable."""
        low = self.instance.low
        return max((top - low[variable] for variable, top in self.tops.items()), default=0)

    @functools.cached_property
    def start(self) -> Array:
        """The distribution over the nodes and the sinks at time 0."""
        inside = self._initial.over(self.nodes, self._earlier_chains, self._stages, self.backend)
        vector = np.append(inside, self.backend.zeros(SINKS))
        # What is left out lessens with higher levels if it was extended, else with a finer cut.
        sink = self.outside if self._is_extended else self.cut_off
        vector[sink] = self.backend.number(self._initial.missing)
        return vector

    def with_ticks(self, rate: Number) -> TruncatedChain:
        """The same window, with stages that count ticks of this rate."""
        return TruncatedChain(
            self.space, self.tops, self.cut, self.backend, True, self._given_initial, rate
        )

    @functools.cached_property
    def misses_states(self) -> bool:
        """May there be states in the window that only the batches which were cut off lead to?"""
        if not SMALLEST_FLOAT < self.chain.lumped(self.backend) <= self.cut.negligible:
            return False
        with FLOATS.context():
            coarser = replace(self.cut, negligible=self.cut.negligible * COARSER)
            return explore(self.instance, coarser).inside != self.chain.inside

    def holds(self, condition: Expr, what: str) -> Array:
        """A mask of the nodes, without the sinks, in which `condition` holds.

        It holds in none that takes no time, such as the middle of a batch or of a slot. `what`
        names the condition in a message.
        """
        states = self.chain.states
        truth = spread(condition, columns_of(self.instance, states), len(states))
        truth = np.where(self.chain.instant, 0, truth)
        if np.isnan(truth).any():
            state = self.instance.spell(states[np.argmax(np.isnan(truth))])
            raise ModelError(f'{what}: "{condition}" is undefined in state {state}.')
        return (truth != 0)[self.nodes.state]

    def points(self) -> Array:
        """Coordinates of the nodes, and of the sinks, for choosing an order of elimination."""
        points = self.nodes.points()
        return np.vstack([points, points[[0] * SINKS]])

    def spell(self, node: int) -> str:
        """The user's variables in a node."""
        return self.instance.spell(self.chain.states[self.nodes.state[node]])

    @property
    def span(self) -> float:
        """About the most steps between two nodes, with which rounding errors grow."""
        return float(np.ptp(self.chain.states, axis=0).sum() + self.nodes.stage.max())
