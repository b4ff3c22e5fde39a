"""The stationary distribution of a finite chain, or of an infinite one within a window."""

import numpy as np

from markovspec._limits import limits
from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.analyses.truncation.tail_error import TruncationBoundary, stretch
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.clocks.expansion import expand_stages
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import Chain, unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import UnstableError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.ordering import dissection
from markovspec.solvers.gth.stationary import imbalance, stationary_vector
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec.solvers.method import Cost
from markovspec_backends import Array, Backend

from .stationary_method import LIKELY_LEVELS, StationaryMethod


class PlainTruncation(StationaryMethod):
    name = "truncation"

    def cost(self) -> Cost:
        """Twenty times that of a level recursion, and more for each level that a jump skips."""
        tail, cost = self.generator.tail, 100 * LIKELY_LEVELS * self.backend.cost
        return Cost(min(cost * (len(tail.sketch.jump) + 20 if tail else 1), limits.work))

    def _vector(self, graph: Graph, levels: Array, points: Array) -> tuple[Array, str]:
        return level_vector(graph, levels, self.backend, points), "elimination by levels"

    def solve(self, tops: Tops) -> Solution:
        generator, cut, backend, instance = (
            self.generator,
            self.cut,
            self.backend,
            self.generator.instance,
        )
        chain, undone = generator.reflecting(tops, cut, backend)
        levels, nodes = generator.levels(chain), expand_stages(chain, cut, backend)
        plain = nodes.graph is chain.graph
        kept = np.ones(chain.inside, bool) if tops and plain else nodes.recurrent(nodes.graph)
        graph, vector = nodes.graph.among(kept), backend.zeros(len(kept))
        vector[kept], how = self._vector(graph, levels[nodes.state][kept], nodes.points()[kept])
        time, fired = nodes.by_state(vector, backend)
        if not time.any():
            raise UnstableError("Clocks of length zero fire for ever, so that no time passes.")
        used = np.flatnonzero(np.logical_or.reduceat(kept, nodes.first[:-1]))
        columns, sizes = (
            columns_of(instance, chain.states[used]),
            (len(used), len(nodes.graph.rate)),
        )
        solution = Solution(
            instance,
            backend,
            cut,
            f"plain truncation, {how}" if tops else how,
            [StateProbabilities(columns, time[used], None if fired is None else fired[used])],
            lambda: imbalance(graph, vector[kept], backend),
            len(np.unique(levels)),
            Extent(tops, *sizes, nodes.rough, nodes.long_clock, chain.lumped(backend), len(used)),
            _boundaries(generator, chain, used, tops, undone, backend) if tops else (),
            stages=int(nodes.stage.max()) + 1,
            chain=chain,
        )
        return solution.normalized()


class SparseElimination(PlainTruncation):
    """The same chain, solved without regard to its levels."""

    name = "sparse"

    def _vector(self, graph: Graph, levels: Array, points: Array) -> tuple[Array, str]:
        order = dissection(graph, points)
        return stationary_vector(graph, order, self.backend, points), "sparse elimination"


def _boundaries(
    space: StateSpace,
    chain: Chain,
    used: Array,
    tops: dict[int, int],
    undone: Array,
    backend: Backend,
) -> tuple[TruncationBoundary, ...]:
    graph, states = chain.graph, chain.states[used]
    lost = graph.only(undone)
    share = backend.sum_by(lost.source, lost.rate, graph.size)
    if undone.any():
        sources = np.unique(lost.source)
        share[sources] /= backend.sum_by(graph.source, graph.rate, graph.size)[sources]
    bounded = states.copy()
    bounded[:, list(tops)] = 0
    phase, boundaries = unique_states(bounded)[1], []
    for place, top in tops.items():
        length = stretch(top - space.instance.low[place], space.tail.period if space.tail else 1)
        number = (top - states[:, place]) // length
        rows = np.flatnonzero(number == 1), np.flatnonzero(number == 0)
        boundaries.append(TruncationBoundary(place, length, rows, phase, share[used]))
    return tuple(boundaries)
