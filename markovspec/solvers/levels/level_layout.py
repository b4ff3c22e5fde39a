"""The nodes of a large chain sorted into levels, and the factorization of one level at a time.

Methods that work level by level need the *local chain* of each: its own nodes, with one sink for
all ways out of the level. Its factors give the mean times in the level until it is left. The levels
of a queueing model mostly share one pattern, so one typical level decides how all are factored, and
the analysis of a pattern is reused for the next level.
"""

from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.solvers.gth.elimination import Elimination
from markovspec.solvers.gth.factorization import ByDissection, ByRows
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.gth.multifrontal import FrontalFactors
from markovspec.solvers.gth.ordering import hubs_last
from markovspec.solvers.method import Cost, Unsuitable
from markovspec_backends import Array, Backend

# Work in operations on floats.
LEVEL_OVERHEAD = 5e5  # the interpreter's, for one level
CALL_OVERHEAD = 3e4  # and for one sparse solve
_SMALLEST_CHAIN = 2000  # nodes, below which that overhead outweighs any gain
_NARROWEST = 20  # nodes in a level on average, likewise


class _LocalMethods(NamedTuple):
    pattern: Graph
    rows: ByRows
    fronts: ByDissection


class LevelLayout:
    """The `nodes` of `graph` by their `levels`, which rise by at most one at a time.

    Here the sinks are level 0, and the lowest level of the nodes is 1. `order` lists all nodes
    level by level, `place` is its inverse, and level k begins at `first[k]`. `is_rise` marks, in
    that order, the nodes that are entered from below. Raises `Unsuitable` unless those are few.
    """

    def __init__(
        self, graph: Graph, nodes: Array, levels: Array, points: Array, backend: Backend
    ) -> None:
        if not backend.bounded_range or len(nodes) < _SMALLEST_CHAIN:
            raise Unsuitable("it works in floats, and on large chains")
        self.graph = graph
        self._points = points
        self._backend = backend
        is_inner = np.zeros(graph.size, dtype=bool)
        is_inner[nodes] = True
        level = np.where(is_inner, levels - levels[nodes].min() + 1, 0)
        self.top = int(level.max())
        is_move = is_inner[graph.source] & (graph.source != graph.target)
        jump = (level[graph.target] - level[graph.source]) * is_move
        if jump.max() > 1 or self.top > len(nodes) / _NARROWEST:
            raise Unsuitable("its levels are narrow, or rise by more than one")
        self.first, self.order = by_row(level, self.top + 1)
        self.place = np.empty_like(self.order)
        self.place[self.order] = np.arange(graph.size)
        self._widths = np.diff(self.first)[1:]
        is_rise = np.bincount(graph.target[jump > 0], minlength=graph.size) > 0
        self.is_rise = is_rise[self.order]
        self._rise_counts = np.bincount(level[is_rise], minlength=self.top + 2)  # by level
        if not self._widths.all() or 4 * self._rise_counts.sum() > len(nodes):
            raise Unsuitable("most phases are entered from below")
        self._first_edge, self._edges = by_row(level[graph.source] * is_move, self.top + 1)
        self._last_methods: _LocalMethods | None = None
        self._try_typical_level()

    def nodes_of(self, level: int) -> slice:
        """The places of a level's nodes in `order`. Above the top there are none."""
        return slice(self.first[min(level, self.top + 1)], self.first[min(level + 1, self.top + 1)])

    def edges_of(self, level: int) -> tuple[Graph, Graph]:
        """The edges out of a level, and its local chain.

        In both, the level's own nodes are numbered from 0. So in the first a negative target lies
        below the level, and one from its size on lies above.
        """
        edges = self.graph.only(self._edges[self._first_edge[level] : self._first_edge[level + 1]])
        begin = self.first[level]
        width = int(self._widths[level - 1])
        source = self.place[edges.source] - begin
        target = self.place[edges.target] - begin
        local = np.where((target >= 0) & (target < width), target, width)
        return Graph(width, source, target, edges.rate), Graph(width + 1, source, local, edges.rate)

    def local_factors(self, level: int, local: Graph) -> Factors:
        """The factors of the local chain of a level."""
        methods = self._last_methods
        if methods is None or not _have_one_pattern(methods.pattern, local):
            methods = self._last_methods = self._methods(level, local)
        if not self._in_rows:
            return FrontalFactors(methods.fronts.analysis, local.rate)
        return Elimination(local, methods.rows.nodes, self._backend, room=self._room).finish()

    def _methods(self, level: int, local: Graph) -> _LocalMethods:
        points = self._points[self.order[self.nodes_of(level)]]
        points = np.vstack([points, points[:1]])  # the sink needs coordinates too
        nodes = np.arange(local.size - 1)
        rows = ByRows(local, hubs_last(local, nodes[::-1]), self._backend, points)
        return _LocalMethods(local, rows, ByDissection(local, nodes, self._backend, points))

    def _try_typical_level(self) -> None:
        """From one of the widest levels, choose sparse rows or dense fronts, and set `cost`.

        The cost is that of factoring each level, and solving about twice for each of its rises.
        """
        widths = self._widths
        widest = np.flatnonzero(widths == widths.max())
        level = 1 + widest[len(widest) // 2]
        _, rows, fronts = self._methods(level, self.edges_of(level)[1])
        solves = 2 * self._rise_counts.max() + 6
        entries = fronts.analysis.entries
        work = fronts.cost().work + solves * entries / 3
        # Rows do not suffer from a pattern that is far from symmetric, as that of stages is.
        trial = Elimination(rows.graph, rows.nodes, self._backend)
        is_done = trial.advance(work)
        work_in_rows = trial.steps + 2 * solves * (trial.entries + CALL_OVERHEAD)
        self._in_rows = is_done and work_in_rows < work
        self._room = trial.entries
        if self._in_rows:
            entries = 2 * trial.entries  # each with its column
            work = work_in_rows
        full_levels = widths.sum() / widths.max()
        edges = len(self._edges)
        dense_entries = float(self._rise_counts[2:] @ widths)
        self.sparse_work = full_levels * work + self.top * LEVEL_OVERHEAD + 60 * edges
        memory = 8 * (full_levels * entries + dense_entries + 4 * edges)
        self.cost = Cost(self.sparse_work + 10 * dense_entries, memory)


def _have_one_pattern(graph: Graph, other: Graph) -> bool:
    return np.array_equal(graph.source, other.source) and np.array_equal(graph.target, other.target)
