"""The distribution of the highest level that a path reaches before it ends, for all levels at once.

Nodes are eliminated in the order of their levels. The path's last record is node i with
probability P(i is visited before any later node) * P(from i, the path ends before any later node).
Both factors come from the one elimination, since the factors for the levels up to k are the
leading part of those for k + 1 (Artalejo and Chakravarthy). Nothing is subtracted.

Where those factors would fill in, one of two other ways is chosen by its cost.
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
from .low_rank import ByLevels

NO_LEVEL = -(2**60)  # of a node that does not count for the maximum


class MaxLevelSolver:
    """Paths begin with the distribution `start`, move among `nodes`, and end in one of `sinks`.

    All nodes of the graph have a `level`, and `points` as coordinates if the chain may be large.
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
        self.graph, self.start, self.level, self.points = graph, start, level, points
        self.sinks, self.backend = sinks, backend
        # Within a level, nodes that many edges enter come last, which keeps the fill small.
        entries = np.bincount(graph.target, minlength=graph.size)[nodes]
        hubs = entries > 4 * np.median(entries) + 8
        self.order = nodes[np.argsort(2 * level[nodes] + hubs, kind="stable")]
        self.ends = np.flatnonzero(np.diff(level[self.order], append=2**62)) + 1  # of each level

    def last_records(self) -> list[Array]:
        """For each sink, and each node in `order`: the probability of ending there with that node
        as the last record. Only the sums over whole levels have a meaning."""
        methods = [kind(self) for kind in (_AllAtOnce, _ByFirstRises, _LevelByLevel)]
        chosen = ranked(
            methods[: 1 if self.points is None else 3],
            "The maximum level",
            cheap_work(self.graph, self.backend),
        )
        return first_success(chosen, lambda method: method.solve())


@dataclass
class _Records(Method):
    problem: MaxLevelSolver

    @abstractmethod
    def solve(self) -> list[Array]: ...


class _AllAtOnce(_Records):
    @functools.cached_property
    def rows(self) -> ByRows:
        p = self.problem
        return ByRows(p.graph, p.order, p.backend, p.level[:, None], lower=False)

    def cost(self) -> Cost:
        return self.rows.cost()

    def solve(self) -> list[Array]:
        p, factors = self.problem, self.rows.factors()
        records = factors.records(p.start)
        return [(records * factors.next_is(sink))[p.order] for sink in p.sinks]


class _LevelByLevel(_Records):
    """One solve for each level, in any order of the nodes. What first passes the lower levels at
    this one either ends, or passes it too."""

    def cost(self) -> Cost:
        p = self.problem
        return Cost(400 * len(p.ends) * len(p.graph.rate) * p.backend.cost, is_guess=True)

    def solve(self) -> list[Array]:
        p, backend, entering = self.problem, self.problem.backend, self.problem.start.copy()
        assert p.points is not None
        ends, levels = (
            backend.zeros((len(p.sinks), len(p.order))),
            np.maximum(p.level, p.level[p.level > NO_LEVEL].min() - 1),
        )
        for end in p.ends.tolist():
            nodes, inside = p.order[:end], np.zeros(p.graph.size, dtype=bool)
            inside[nodes] = True
            graph = p.graph.only(inside[p.graph.source])
            kept = np.append(nodes, p.sinks[0])
            place = np.full(graph.size, end)
            place[nodes] = np.arange(end)
            stopped = Graph(end + 1, place[graph.source], place[graph.target], graph.rate)
            time = backend.zeros(graph.size)
            occupation = Occupation(stopped, np.arange(end), levels[kept], backend, p.points[kept])
            time[nodes] = occupation.times((entering * inside)[kept])[:-1]
            out = graph.only(~inside[graph.target])
            passed = backend.sum_by(out.target, time[out.source] * out.rate, graph.size)
            ends[:, end - 1], entering = passed[p.sinks], entering * ~inside + passed
        return list(ends)


class _ByFirstRises(_Records):
    """For a QBD with few phases that are entered from below. H holds, for each node of a level,
    the probabilities of first rising into each of those, and of ending in each sink before."""

    def cost(self) -> Cost:
        p, level = self.problem, self.problem.level
        assert p.points is not None
        self.unranked, nodes = np.split(p.order, [np.count_nonzero(level[p.order] == NO_LEVEL)])
        inner = np.isin(np.arange(p.graph.size), nodes)
        self.graph = graph = p.graph.only(inner[p.graph.source])
        if (
            not len(nodes)
            or (np.abs(level[graph.target] - level[graph.source]) > 1)[inner[graph.target]].any()
        ):
            raise Unsuitable("it is no QBD")
        self.levels = ByLevels(graph, nodes, p.backend, p.points, level)
        work, memory, _ = self.levels.cost()
        return Cost(3 * work, memory / len(p.ends))

    def _through_unranked(self) -> tuple[Array, Array]:
        """The start, and each node's chance of each sink, with the nodes of no level passed."""
        p = self.problem
        factors = factorize(p.graph, self.unranked, p.backend)
        start, chances = factors.absorbed(p.start), np.zeros((p.graph.size, len(p.sinks)))
        start[self.unranked], chances[p.sinks] = 0, np.eye(len(p.sinks))
        chances = np.column_stack([factors.gains(column) for column in chances.T])
        entered = np.intersect1d(self.graph.target, self.unranked)
        if (chances[entered].sum(axis=1) < 1 - 1e-14).any():
            raise Unsuitable("paths come back from nodes that have no level")
        return start, chances

    def solve(self) -> list[Array]:
        p, levels, count = self.problem, self.levels, len(self.problem.sinks)
        start, outcome = (x[levels.order] for x in self._through_unranked())
        ends, first, below = np.zeros((count, len(p.order))), levels.first, np.zeros((0, count))
        rises = np.zeros(0, dtype=np.int64)
        for number, last in enumerate(p.ends[bool(len(self.unranked)) :].tolist(), 1):
            edges, local = levels.edges_of(number)
            own, width, factors = (
                slice(*first[number : number + 2]),
                edges.size,
                levels.local_factors(number, local),
            )
            higher = np.flatnonzero(levels.risen[own.stop : first[min(number + 2, len(first) - 1)]])
            # The columns are the sinks, the rises out of this level, and those into it.
            onward, target = count + len(higher), edges.target + own.start
            rates = np.zeros((width + 1, onward + len(rises)))
            up, out, down = (
                target >= own.stop,
                target < first[1],
                (target >= first[1]) & (edges.target < 0),
            )
            np.add.at(
                rates,
                (edges.source[up], count + np.searchsorted(higher, target[up] - own.stop)),
                edges.rate[up],
            )
            np.add.at(
                rates[:, :count], edges.source[out], edges.rate[out, None] * outcome[target[out]]
            )
            falls = edges.rate[down, None] * below[target[down] - first[number - 1]]
            np.add.at(
                rates, (edges.source[down, None], np.r_[:count, onward : rates.shape[1]]), falls
            )
            direct = np.column_stack([factors.gains(x) if x.any() else x for x in rates.T])[:-1]
            leaves, again = direct[:, :onward], direct[:, onward:]
            below = leaves + again @ (
                sojourns(again[rises], leaves[rises].sum(axis=1), p.backend) @ leaves[rises]
            )
            passed, rises = start[own] @ below, higher
            if not (below.sum(axis=1) > 1 - 1e-9).all() or 0 < passed[count:].sum() < 1e-250:
                raise Unsuitable("floats run out of range")
            ends[:, last - 1] = passed[:count]
            start[own.stop + higher] += passed[count:]
        ends[:, 0] += start[levels.place[p.sinks]]
        return list(ends)
