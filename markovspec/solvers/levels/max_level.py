"""The distribution of the highest level that a path reaches before it ends, for all levels at once.

Nodes are eliminated in the order of their levels. The path's last record is node i with
probability P(i is visited before any later node) * P(from i, the path ends before any later node).
Both factors come from the one elimination, since the factors for the levels up to k are the
leading part of those for k + 1 (Artalejo and Chakravarthy). Nothing is subtracted.
"""

from dataclasses import replace

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import finite
from markovspec.solvers.gth.elimination import SCALE_BITS, Elimination, rescaled
from markovspec_backends import Array, Backend

NO_LEVEL = -(2**60)  # of a node that does not count for the maximum


class MaxLevelSolver:
    """Paths begin with the distribution `start`, move among `nodes`, and end in one of `sinks`.

    `level` is given for each node.
    """

    def __init__(
        self,
        graph: Graph,
        start: Array,
        nodes: Array,
        level: Array,
        sinks: list[int],
        backend: Backend,
    ) -> None:
        self.graph, self.start, self.level = graph, start, level
        self.sinks, self.backend = sinks, backend
        # Within a level, nodes that many edges enter come last, which keeps the fill small.
        entries = np.bincount(graph.target, minlength=graph.size)[nodes]
        hubs = entries > 4 * np.median(entries) + 8
        self.order = nodes[np.argsort(2 * level[nodes] + hubs, kind="stable")]

    def last_records(self, stage: Array | None = None) -> list[Array]:
        """For each sink, and each node in `order`: the probability of ending there with that node
        as the last record. Only the sums over whole levels have a meaning.

        `stage` is each node's stage of a clock, if there are many.
        """
        if stage is not None and self._fills_in(stage):
            return self._level_by_level(stage)
        factors = Elimination(self.graph, self.order, self.backend, lower=False).finish()
        records = factors.records(self.start)
        return [(records * factors.next_is(sink))[self.order] for sink in self.sinks]

    def _fills_in(self, stage: Array) -> bool:
        """If the level can fall while a clock runs, each stage gets an edge to all later ones."""
        graph, level, size = self.graph, self.level, len(self.order)
        inner = graph.only((graph.source < len(stage)) & (graph.target < len(stage)))
        falls = (level[inner.target] < level[inner.source]) & (stage[inner.target] > 0)
        falls &= level[inner.target] > NO_LEVEL
        fresh, count = np.count_nonzero(stage[self.order] == 0), len(np.unique(level[self.order]))
        return bool(falls.any() and (size / count) ** 3 / 6 > size * (fresh + 300))

    def _level_by_level(self, stage: Array) -> list[Array]:
        """The same sums, from one elimination for each level, which may take the late stages first.

        What first passes the lower levels at this one either ends, or passes it too.
        """
        backend, order, sinks, entering = self.backend, self.order, self.sinks, self.start.copy()
        ends = backend.zeros((len(sinks), len(order)))
        for last in np.flatnonzero(np.diff(self.level[order], append=2**62)).tolist():
            nodes, inside = order[: last + 1], np.zeros(self.graph.size, dtype=bool)
            inside[nodes] = True
            graph, start = self.graph.only(inside[self.graph.source]), entering * inside
            stopped = replace(graph, target=np.where(inside[graph.target], graph.target, sinks[0]))
            late_first = nodes[np.argsort(stage[nodes], kind="stable")[::-1]]
            time, power = Elimination(stopped, late_first, backend).finish().times(start)
            if backend.bounded_range:
                time = finite(rescaled(time, power * SCALE_BITS), backend)
            out = graph.only(~inside[graph.target])
            passed = backend.sum_by(out.target, time[out.source] * out.rate, graph.size)
            ends[:, last], entering = passed[sinks], entering * ~inside + passed
        return list(ends)
