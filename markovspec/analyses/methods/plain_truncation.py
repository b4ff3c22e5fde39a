"""The stationary distribution of a finite chain, or of an infinite one that is cut off.

Each unbounded variable ends at its truncation level, or *top*, and a jump beyond that stops there.
All states up to the tops are written out, clocks are turned into stages or into an embedded chain,
and the finite chain is solved by the cheapest elimination or iteration. This serves every model,
whatever its structure.

With the distribution come the means to judge the truncation: the states next to each top, from
which the tail is extrapolated, and the change that a slightly lower top would make to all states.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.analyses.truncation.distortion import Change, Distortion
from markovspec.analyses.truncation.tail_error import TruncationBoundary, stretch
from markovspec.compiler.block_generator import Tops
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import UnstableError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import spread
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import ByDissection
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.gth.ordering import likely_node
from markovspec.solvers.levels.finite_qbd import Solved, solve_by, solve_levels
from markovspec.solvers.method import Cost, first_success, ranked
from markovspec_backends import Array, Backend, Number

from .embedded_chain import AtStarts, ByStages, StateTimes
from .stationary_method import LIKELY_LEVELS, StationaryMethod

EDGE_WORK = 100  # operations to write out and eliminate one edge, in floats
WIDE_EDGE_WORK = 40  # the same in wide numbers, of which most are saved by refining from floats
LEAST_KEPT = 32  # levels in which the phases of a growing family are always kept
TOP_QUARTERS = "top quarters"  # the key of their masses, among the findings


class _Retirement(NamedTuple):
    """High states that are left out although they lie below the top, and about their mass."""

    condition: Expr
    mass: Number


class PlainTruncation(StationaryMethod):
    name = "truncation"

    def cost(self) -> Cost:
        backend, tail = self.backend, self.generator.tail
        edge_work = EDGE_WORK if backend.bounded_range else WIDE_EDGE_WORK * backend.cost
        level_edges = (
            len(tail.high_level.jump) + 20 if tail else 1
        )  # with an overhead for each level
        return Cost(edge_work * LIKELY_LEVELS * level_edges, is_guess=True)

    def _solve_nodes(self, graph: Graph, levels: Array, points: Array) -> Solved:
        return solve_levels(graph, levels, self.backend, points)

    def solve(self, tops: Tops) -> Solution:
        retirement = self._retirement(tops)
        if retirement is None:
            solution = self._solve(tops, None)
            if self._growing_fires.names:
                self._note_masses(solution)
            return solution
        solution = self._solve(tops, retirement.condition)
        lumped = max(solution.extent.lumped, retirement.mass)
        solution.extent = replace(solution.extent, approximate=True, lumped=lumped, reached=0)
        return solution

    def _solve(self, tops: Tops, retired: Expr | None) -> Solution:
        """The solution on the states up to `tops`, without those in which `retired` holds."""
        generator, backend, instance = self.generator, self.backend, self.generator.instance
        chain, undone = generator.reflecting(tops, replace(self.cut, retired=retired), backend)
        levels = generator.levels(chain)
        ways = [
            kind(chain, levels, self.cut, backend, self._solve_nodes, bool(tops))
            for kind in (ByStages, AtStarts)
        ]
        times = first_success(ranked(ways, "The truncated chain"), lambda way: way.solve())
        if not times.time.any():
            raise UnstableError("Clocks of length zero fire for ever, so that no time passes.")
        used = np.flatnonzero(times.used)
        fired = None if times.fired is None else times.fired[used]
        states = chain.states if len(used) == len(chain.states) else chain.states[used]
        table = StateProbabilities(columns_of(instance, states), times.time[used], fired)
        boundaries = _boundaries(generator, chain, used, tops, undone, backend) if tops else ()
        lower_tops = {end.place: tops[end.place] - end.length for end in boundaries}
        solution = Solution(
            instance,
            backend,
            self.cut,
            method=f"plain truncation, {times.method}" if tops else times.method,
            tables=[table],
            residual=times.residual,
            levels=len(np.unique(levels)),
            extent=replace(times.extent, tops=tops, states=len(used)),
            boundaries=boundaries,
            stages=times.stages,
            chain=chain,
            distortions=_distortions(times, lower_tops),
            solve_again=self.solve,
            repeating=generator.tail,
        )
        return solution.normalized()

    def _retirement(self, tops: Tops) -> _Retirement | None:
        """High states to leave out, if that saves much and loses a negligible mass.

        A family of jumps that grows with the level, as "k in 1..n" does, makes the cost quadratic.
        But the phases in which it fires often have no mass left long before the others, which
        lower truncations show.
        """
        if not self._growing_fires.names:
            return None
        ((place, top),) = tops.items()
        instance = self.generator.instance
        name, low = instance.names[place], instance.low[place]
        least = max(int(self.generator.caps[place]) - low, LEAST_KEPT)
        while True:
            where_it_fires, elsewhere = self.findings.get(TOP_QUARTERS, np.zeros((2, 0)))
            is_negligible = where_it_fires <= self.cut.negligible * elsewhere
            failures = np.flatnonzero(~is_negligible.astype(bool))
            size = max(least, int(failures.max(initial=0)) + 1)
            if low + 2 * size > top:
                return None
            if size < len(elsewhere):
                is_high = Expr("gt", tree.name(name), tree.num(low + size))
                return _Retirement(Expr("and", is_high, self._growing_fires), where_it_fires[size])
            self._note_masses(self._solve({place: low + size + size // 2}, None))

    @functools.cached_property
    def _growing_fires(self) -> Expr:
        """Where a family that grows with the only unbounded variable fires, if that may matter."""
        generator = self.generator
        if self.fixed or len(generator.open) != 1 or generator.tail or not self.backend.eps:
            return tree.FALSE
        name = generator.instance.names[generator.open[0]]
        guards = [
            tree.split(rule.when, "and", rule.indices)[0]
            for rule in generator.instance.rules
            if any(name in end.names for index in rule.each for end in index.ends)
        ]
        return tree.join("or", guards)

    def _note_masses(self, solution: Solution) -> None:
        """For each number of levels up to those of `solution`, note the mass in their top quarter:
        where a growing family fires, and where none does."""
        instance, table = self.generator.instance, solution.tables[0]
        ((place, top),) = solution.extent.tops.items()
        count = top - instance.low[place] + 1
        if count <= self.findings.get(TOP_QUARTERS, np.zeros((2, 0))).shape[1]:
            return
        height = table.columns[instance.names[place]].astype(np.int64) - instance.low[place]
        is_elsewhere = spread(self._growing_fires, table.columns, len(height)) == 0
        masses = self.backend.sum_by(2 * height + is_elsewhere, table.time, 2 * count)
        sizes = np.arange(count)
        # Each pair of these bounds a quarter. Differences of running sums would cancel.
        ends = np.column_stack([3 * sizes // 4, sizes + 1]).ravel()[:-1]
        self.findings[TOP_QUARTERS] = np.add.reduceat(masses.reshape(count, 2), ends)[::2].T


class SparseElimination(PlainTruncation):
    """The same chain, always solved by nested dissection, without regard to its levels."""

    name = "sparse"

    def _solve_nodes(self, graph: Graph, levels: Array, points: Array) -> Solved:
        def factor(nodes: Array) -> Factors:
            method = ByDissection(graph, nodes, self.backend, points)
            return next(ranked([method], "The elimination")).factors()

        if graph.size == 1:  # there is nothing to dissect
            solved = super()._solve_nodes(graph, levels, points)
        else:
            root = likely_node(graph, 0) if self.backend.bounded_range else 0
            solved = solve_by(
                factor, graph, np.append(np.delete(np.arange(graph.size), root), root)
            )
        return solved._replace(method="sparse elimination")


def _distortions(times: StateTimes, lower_tops: Tops) -> dict[int, list[Distortion]]:
    """For each truncated variable, the ways to see what its top distorts, the cheapest first.

    With three or more, each solve is an iteration. So all are first lowered at once, and are told
    apart only if that changes too much.
    """

    def lowering(tops: Tops, overstates: bool) -> Distortion:
        return Distortion([functools.partial(_change, times, tops)], overstates)

    together = [lowering(lower_tops, True)] if len(lower_tops) > 2 else []
    return {place: [*together, lowering({place: top}, False)] for place, top in lower_tops.items()}


def _change(times: StateTimes, lower_tops: Tops) -> Change:
    """How the normalized solution would change if some variables ended at `lower_tops`."""
    change = times.lower_cut(lower_tops)
    total = times.time.sum()
    gained = change.time.sum() / total  # which normalizing takes from all states alike

    def size(signed: Array, weights: Array) -> Array:
        return np.abs(signed - gained * weights)[times.used] / total

    fired = None
    if change.fired is not None and times.fired is not None:
        fired = size(change.fired, times.fired)
    sizes = StateProbabilities({}, size(change.time, times.time), fired)
    return Change(sizes, 2 * change.unresolved / total)


def _boundaries(
    space: StateSpace,
    chain: Chain,
    used: Array,
    tops: Tops,
    undone: Array,
    backend: Backend,
) -> tuple[TruncationBoundary, ...]:
    """For each truncated variable, those of the `used` states that lie next to its top.

    `undone` is a mask of the edges that leave the chain and have no state to stop in.
    """
    graph = chain.graph
    states = chain.states if len(used) == len(chain.states) else chain.states[used]
    lost = graph.only(undone)
    lost_share = backend.sum_by(lost.source, lost.rate, graph.size)
    if undone.any():
        sources = np.unique(lost.source)
        lost_share[sources] /= backend.sum_by(graph.source, graph.rate, graph.size)[sources]
    phase = np.zeros(len(states), dtype=np.int64)
    if len(tops) < states.shape[1]:
        phase = unique_states(np.delete(states, list(tops), axis=1))[1]
    period = space.tail.period if space.tail else 1
    boundaries = []
    for place, top in tops.items():
        length = stretch(top - space.instance.low[place], period)
        stretches_below = (top - states[:, place]) // length
        rows = np.flatnonzero(stretches_below == 1), np.flatnonzero(stretches_below == 0)
        boundaries.append(TruncationBoundary(place, length, rows, phase, lost_share[used]))
    return tuple(boundaries)
