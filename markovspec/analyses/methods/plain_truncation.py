"""The stationary distribution of a finite chain, or of an infinite one within a window."""

import functools
from dataclasses import replace

import numpy as np

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.analyses.truncation.tail_error import TruncationBoundary, stretch
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import UnstableError
from markovspec.language.expressions import tree
from markovspec.language.expressions.tree import Expr
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import ByDissection
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.gth.ordering import likely_node
from markovspec.solvers.gth.stationary import cycle_times, factorize_closed, unscale
from markovspec.solvers.levels.finite_qbd import solve_levels
from markovspec.solvers.method import Cost, first_success, ranked
from markovspec_backends import Array, Backend, Number

from .embedded_chain import AtStarts, ByStages
from .stationary_method import LIKELY_LEVELS, StationaryMethod


class PlainTruncation(StationaryMethod):
    name = "truncation"

    def cost(self) -> Cost:
        """In wide numbers, most of the work is done in floats and then refined."""
        tail, each = (
            self.generator.tail,
            100 if self.backend.bounded_range else 40 * self.backend.cost,
        )
        return Cost(
            each * LIKELY_LEVELS * (len(tail.sketch.jump) + 20 if tail else 1), is_guess=True
        )

    def _vector(self, graph: Graph, levels: Array, points: Array) -> tuple[Array, str]:
        solved = solve_levels(graph, levels, self.backend, points)
        return solved.distribution(self.backend), solved.method

    def solve(self, tops: Tops) -> Solution:
        retired, mass = self._retirement(tops)
        solution = self._solve(tops, retired)
        if retired is not None:
            lumped = max(solution.extent.lumped, mass)
            solution.extent = replace(solution.extent, approximate=True, lumped=lumped, reached=0)
        return solution

    def _solve(self, tops: Tops, retired: Expr | None) -> Solution:
        generator, backend, instance = self.generator, self.backend, self.generator.instance
        chain, undone = generator.reflecting(tops, replace(self.cut, retired=retired), backend)
        levels = generator.levels(chain)
        methods = [
            kind(chain, levels, self.cut, backend, self._vector, bool(tops))
            for kind in (ByStages, AtStarts)
        ]
        found = first_success(ranked(methods, "The truncated chain"), lambda method: method.solve())
        if not found.time.any():
            raise UnstableError("Clocks of length zero fire for ever, so that no time passes.")
        used = np.flatnonzero(found.used)
        fired = None if found.fired is None else found.fired[used]
        solution = Solution(
            instance,
            backend,
            self.cut,
            f"plain truncation, {found.method}" if tops else found.method,
            [StateProbabilities(columns_of(instance, chain.states[used]), found.time[used], fired)],
            found.residual,
            len(np.unique(levels)),
            replace(found.extent, tops=tops, states=len(used)),
            _boundaries(generator, chain, used, tops, undone, backend) if tops else (),
            stages=found.stages,
            chain=chain,
        )
        return solution.normalized()

    def _retirement(self, tops: Tops) -> tuple[Expr | None, Number]:
        """High states to leave out, and about how much mass that loses.

        A family that grows with the level makes the cost quadratic. But the phases in which it
        fires often have no mass left long before the others, which lower truncations show.
        """
        if self.fixed or len(tops) != 1 or self.generator.tail or not self.backend.eps:
            return None, 0
        ((place, top),), instance = tops.items(), self.generator.instance
        name, low = instance.names[place], instance.low[place]
        growing = [
            r for r in instance.rules if any(name in x.names for k in r.each for x in k.ends)
        ]
        fires = tree.join("or", [tree.split(r.when, "and", r.indices)[0] for r in growing])
        size = max(int(self.generator.caps[place]) - low, 64)
        while growing and fires.names and low + 2 * size <= top:
            if size not in self._masses:
                table, upper = self._solve({place: low + size}, None).tables[0], low + 3 * size // 4
                holds, high = (
                    spread(fires, table.columns, len(table.time)) != 0,
                    table.columns[name] > upper,
                )
                self._masses[size] = [table.time[high & side].sum() for side in (holds, ~holds)]
            own, others = self._masses[size]
            if own < self.cut.negligible * others:
                return Expr("and", Expr("gt", tree.name(name), tree.num(low + size)), fires), own
            size += size // 2
        return None, 0

    @functools.cached_property
    def _masses(self) -> dict[int, list[Number]]:
        return {}


class SparseElimination(PlainTruncation):
    """The same chain, solved without regard to its levels."""

    name = "sparse"

    def _vector(self, graph: Graph, levels: Array, points: Array) -> tuple[Array, str]:
        def factor(nodes: Array) -> Factors:
            method = ByDissection(graph, nodes, self.backend, points)
            return next(ranked([method], "The elimination")).factors()

        if graph.size == 1:
            return self.backend.ones(1), "sparse elimination"
        root = likely_node(graph, 0) if self.backend.bounded_range else 0
        factors, root = factorize_closed(
            np.append(np.delete(np.arange(graph.size), root), root), factor
        )
        vector = unscale(*cycle_times(graph, factors, np.array([root])), self.backend)
        return vector / vector.sum(), "sparse elimination"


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
