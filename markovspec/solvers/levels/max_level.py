"""The distribution of the highest level that a path reaches before it ends, for all levels at once.

An example is the largest orbit during a busy period. Order the nodes by their level. The last
*record* of a path is the latest node in that order which it visits. That is node i with probability

    P(i is visited before any later node) * P(from i, the path ends before any later node).

Both factors come from one elimination of the nodes in that order, since the factors for the levels
up to k are the leading part of those for k + 1 (Artalejo and Chakravarthy). Nothing is subtracted.
Where that elimination would fill in, one of two other ways is chosen by its cost.
"""

import functools
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import sojourns
from markovspec.solvers.gth.factorization import ByRows, cheap_work, factorize
from markovspec.solvers.method import Cost, Method, Unsuitable, first_success, ranked
from markovspec_backends import Array, Backend

from .finite_qbd import Occupation
from .level_layout import LevelLayout

NO_LEVEL = -(2**60)  # of a node that does not count for the maximum, such as an idle state
_STEPS_AN_EDGE = 400  # a rough guess for one sparse solve in a good order


class MaxLevelSolver:
    """Paths begin with the distribution `start`, move among `nodes`, and end in one of `sinks`.

    All nodes of the graph have a `level`, and `points` as coordinates if the chain may be large.
    `order` lists `nodes` by level, and `ends` says where in it each level ends.
    """

    def __init__(
        self,
        graph: Graph,
        start: Array,
        nodes: Array,
        level: Array,
        sinks: list[int],
        backend: Backend,
        points: Array | None = None,
    ) -> None:
        self.graph = graph
        self.start = start
        self.level = level
        self.sinks = sinks
        self.backend = backend
        self.points = points
        # Within a level, nodes that many edges enter come last, which keeps the fill small.
        entering = np.bincount(graph.target, minlength=graph.size)[nodes]
        is_hub = entering > 4 * np.median(entering) + 8
        self.order = nodes[np.argsort(2 * level[nodes] + is_hub, kind="stable")]
        self.ends = np.flatnonzero(np.diff(level[self.order], append=2**62)) + 1

    def last_records(self) -> list[Array]:
        """For each sink, and each node in `order`: the probability of ending in that sink with that
        node as the last record. Only the sums over whole levels have a meaning."""
        methods: list[_RecordMethod] = [_AllAtOnce(self)]
        if self.points is not None:
            methods += [_ByFirstRises(self), _LevelByLevel(self)]
        cheapest_first = ranked(methods, "The maximum level", cheap_work(self.graph, self.backend))
        return first_success(cheapest_first, lambda method: method.solve())


@dataclass
class _RecordMethod(Method):
    problem: MaxLevelSolver

    @abstractmethod
    def solve(self) -> list[Array]:
        """The result of `MaxLevelSolver.last_records`."""


class _AllAtOnce(_RecordMethod):
    """One elimination in the order of the levels."""

    @functools.cached_property
    def _rows(self) -> ByRows:
        problem = self.problem
        points = problem.level[:, None]
        return ByRows(problem.graph, problem.order, problem.backend, points, lower=False)

    def cost(self) -> Cost:
        return self._rows.cost()

    def solve(self) -> list[Array]:
        problem = self.problem
        factors = self._rows.factors()
        is_record = factors.records(problem.start)
        return [(is_record * factors.next_is(sink))[problem.order] for sink in problem.sinks]


class _LevelByLevel(_RecordMethod):
    """One solve for each level k, on the nodes up to k in any order.

    It follows the paths that first leave the lower levels for level k. Each either ends, with the
    maximum k, or goes higher, and is followed further by a later solve.
    """

    def cost(self) -> Cost:
        problem = self.problem
        steps = _STEPS_AN_EDGE * len(problem.ends) * len(problem.graph.rate)
        return Cost(steps * problem.backend.cost, is_guess=True)

    def solve(self) -> list[Array]:
        problem = self.problem
        backend = problem.backend
        size = problem.graph.size
        assert problem.points is not None
        lowest = problem.level[problem.level > NO_LEVEL].min()
        levels = np.maximum(problem.level, lowest - 1)
        records = backend.zeros((len(problem.sinks), len(problem.order)))
        entering = problem.start.copy()  # where the paths are that are still to be followed
        for end in problem.ends.tolist():
            nodes = problem.order[:end]
            is_inside = np.zeros(size, dtype=bool)
            is_inside[nodes] = True
            edges = problem.graph.only(is_inside[problem.graph.source])
            number = np.full(size, end)  # all other nodes become one sink
            number[nodes] = np.arange(end)
            stopped = Graph(end + 1, number[edges.source], number[edges.target], edges.rate)
            kept = np.append(nodes, problem.sinks[0])
            occupation = Occupation(
                stopped, np.arange(end), levels[kept], backend, problem.points[kept]
            )
            time = backend.zeros(size)
            time[nodes] = occupation.times((entering * is_inside)[kept])[:-1]
            leaving = edges.only(~is_inside[edges.target])
            arriving = backend.sum_by(leaving.target, time[leaving.source] * leaving.rate, size)
            records[:, end - 1] = arriving[problem.sinks]
            entering = entering * ~is_inside + arriving
        return list(records)


class _ByFirstRises(_RecordMethod):
    """For a chain that moves by one level at a time, and has few *rises* in each level.

    A rise is a phase that is entered from below. From the lowest level up, this finds for each node
    of a level the probabilities of first reaching each rise of the next, and of ending in each sink
    before that. The paths that fall are led on by those of the level below.
    """

    def cost(self) -> Cost:
        problem = self.problem
        level = problem.level
        assert problem.points is not None
        unranked_count = np.count_nonzero(level[problem.order] == NO_LEVEL)
        self._unranked, nodes = np.split(problem.order, [unranked_count])
        is_ranked = np.isin(np.arange(problem.graph.size), nodes)
        graph = problem.graph.only(is_ranked[problem.graph.source])
        jumps = (level[graph.target] - level[graph.source])[is_ranked[graph.target]]
        if not len(nodes) or (np.abs(jumps) > 1).any():
            raise Unsuitable("it is no QBD")
        self._layout = LevelLayout(graph, nodes, level, problem.points, problem.backend)
        # Its solves go column by column, and only one level is held at a time.
        return Cost(3 * self._layout.cost.work, self._layout.cost.memory / len(problem.ends))

    def solve(self) -> list[Array]:
        problem = self.problem
        layout = self._layout
        sinks = len(problem.sinks)
        start, sink_chances = (array[layout.order] for array in self._past_unranked())
        records = np.zeros((sinks, len(problem.order)))
        from_below = np.zeros((0, sinks))
        rises = np.zeros(0, dtype=np.int64)
        level_ends = problem.ends[1:] if len(self._unranked) else problem.ends
        for level, end in enumerate(level_ends.tolist(), 1):
            nodes = layout.nodes_of(level)
            next_rises = np.flatnonzero(layout.is_rise[layout.nodes_of(level + 1)])
            from_below = self._first_exits(level, rises, next_rises, from_below, sink_chances)
            exits = start[nodes] @ from_below
            has_lost_mass = not (from_below.sum(axis=1) > 1 - 1e-9).all()
            if has_lost_mass or 0 < exits[sinks:].sum() < 1e-250:
                raise Unsuitable("floats run out of range")
            records[:, end - 1] = exits[:sinks]
            start[nodes.stop + next_rises] += exits[sinks:]
            rises = next_rises
        records[:, 0] += start[layout.place[problem.sinks]]
        return list(records)

    def _past_unranked(self) -> tuple[Array, Array]:
        """The start, and each node's chance of each sink, once the nodes of no level are passed."""
        problem = self.problem
        factors = factorize(problem.graph, self._unranked, problem.backend)
        start = factors.absorbed(problem.start)
        start[self._unranked] = 0
        is_sink = np.zeros((problem.graph.size, len(problem.sinks)))
        is_sink[problem.sinks] = np.eye(len(problem.sinks))
        chances = np.column_stack([factors.gains(column) for column in is_sink.T])
        entered = np.intersect1d(self._layout.graph.target, self._unranked)
        if (chances[entered].sum(axis=1) < 1 - 1e-14).any():
            raise Unsuitable("paths come back from nodes that have no level")
        return start, chances

    def _first_exits(
        self, level: int, rises: Array, next_rises: Array, from_below: Array, sink_chances: Array
    ) -> Array:
        """For each node of a level: the chances of each sink, and then of each of `next_rises`.

        `from_below` is the same for the level below, whose last columns are this level's `rises`.
        """
        layout = self._layout
        nodes = layout.nodes_of(level)
        edges, local = layout.edges_of(level)
        sinks = sink_chances.shape[1]
        exits = sinks + len(next_rises)
        target = edges.target + nodes.start
        goes_up = target >= nodes.stop
        ends = target < layout.first[1]
        goes_down = ~ends & (edges.target < 0)
        # The rates of leaving the level, by what comes of it: an exit, or a return in a rise.
        rates = np.zeros((edges.size + 1, exits + len(rises)))
        column = sinks + np.searchsorted(next_rises, target[goes_up] - nodes.stop)
        np.add.at(rates, (edges.source[goes_up], column), edges.rate[goes_up])
        ending = edges.rate[ends, None] * sink_chances[target[ends]]
        np.add.at(rates[:, :sinks], edges.source[ends], ending)
        falling = (
            edges.rate[goes_down, None] * from_below[target[goes_down] - layout.first[level - 1]]
        )
        columns = np.r_[:sinks, exits : rates.shape[1]]
        np.add.at(rates, (edges.source[goes_down, None], columns), falling)

        factors = layout.local_factors(level, local)
        chances = np.column_stack([factors.gains(rate) if rate.any() else rate for rate in rates.T])
        direct = chances[:-1, :exits]
        returning = chances[:-1, exits:]
        returns = sojourns(returning[rises], direct[rises].sum(axis=1), self.problem.backend)
        return direct + returning @ (returns @ direct[rises])
