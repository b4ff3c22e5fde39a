"""Linear level reduction for many phases, of which few are entered from the level below.

The level rises by one at a time, and may fall by any number. A path that rises comes back as one of
the few rows of a matrix E says, so censoring adds a term of low rank to the sparse local block. It
is never added: each local block is factored by itself, and the returns are summed in a small dense
matrix (the identity of Sherman, Morrison and Woodbury, here without subtraction). A level costs one
sparse factorization, and two sparse solves for each phase that is entered from below.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.solvers.gth.dense import sojourns
from markovspec.solvers.gth.elimination import Elimination
from markovspec.solvers.gth.factorization import ByDissection, ByRows, Factorization
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.gth.multifrontal import FrontalFactors
from markovspec.solvers.gth.ordering import hubs_last
from markovspec.solvers.method import Cost, Unsuitable
from markovspec.support.progress import report
from markovspec_backends import Array, Float64, add_multiple, kernel

LEVEL_OVERHEAD = 5e5  # the interpreter's work for one level
CALL_OVERHEAD = 3e4  # and for one sparse solve


@kernel
def _carry(source: Array, target: Array, rate: Array, count: int, x: Array, into: Array) -> None:
    for edge in range(len(rate)):
        add_multiple(into, target[edge] * count, x, source[edge] * count, count, rate[edge])


def _flows(times: Array, edges: Graph) -> Array:
    """The flow into each of the `edges.size` targets, for each column of `times`."""
    if times.ndim == 1:
        return np.bincount(edges.target, times[edges.source] * edges.rate, edges.size)
    flows = np.zeros((edges.size, times.shape[1]))
    inputs = [edges.source, edges.target, edges.rate, times.shape[1], times.reshape(-1)]
    Float64().run(_carry, len(edges.rate) * (times.shape[1] + 8), inputs, [flows.reshape(-1)])
    return flows


def _distinct(nodes: Array) -> Array:
    nodes = np.sort(nodes)
    return nodes[np.diff(nodes, prepend=-1) > 0]


class _Level(NamedTuple):
    """Nodes are numbered by level, after the sinks."""

    own: slice
    local: Factors  # with one sink for all ways out of the level
    up: Graph  # the rates into the phases `rises` of the next level
    rises: Array
    down: Graph  # the rates into the nodes `below`
    below: Array
    back: Array  # for each of `rises`, the probability of coming back in each node of this level
    past: Array  # and that of falling past it, into each of `below`
    repeats: Array  # from a rise into each of `rises`, the mean number of rises into each

    def times(self, flow: Array) -> tuple[Array, Array]:
        """The times in this level until a lower one is reached, and the numbers of rises."""
        direct = self.local.times(np.append(flow, 0))[:-1]
        rises = _flows(direct, self.up) @ self.repeats
        return direct + self.local.times(np.append(rises @ self.back, 0))[:-1], rises

    def gains(self, reward: Array, above: Array) -> Array:
        """The reward until a lower level is reached, if each rise brings one of `above`."""
        direct = self.local.gains(np.append(reward + self.rates(self.up, above), 0))[:-1]
        later = self.rates(self.up, self.repeats @ (self.back @ direct))
        return direct + self.local.gains(np.append(later, 0))[:-1] if later.any() else direct

    def rates(self, edges: Graph, rewards: Array) -> Array:
        """The reward in a unit of time, if each jump brings that of its target."""
        return np.bincount(edges.source, edges.rate * rewards[edges.target], self.back.shape[1])


class LowRankFactors(Factors):
    name = "level reduction with returns of low rank"

    def __init__(self, levels: list[_Level], order: Array, steps: float) -> None:
        """`levels` are listed from the top."""
        self.levels, self.order, self.steps, self.backend = levels, order, steps, Float64()

    def times(self, start: Array) -> Array:
        flow, result = start[self.order], np.empty(len(start))
        for level in self.levels:  # what each level gets before any path has risen from below it
            if flow[level.own].any():
                time, rises = level.times(flow[level.own])
                flow[level.below] += _flows(time, level.down) + rises @ level.past
        for level in reversed(self.levels):
            flow[level.own], rises = level.times(flow[level.own])
            flow[level.rises] += rises
        result[self.order] = flow
        return result

    def gains(self, reward: Array) -> Array:
        own, result = reward[self.order], np.empty(len(reward))
        gain = own.copy()
        for level in self.levels:
            gain[level.own] = level.gains(own[level.own], gain[level.rises])
        for level in reversed(self.levels):
            lower = gain[level.below]
            above = gain[level.rises] + level.past @ lower
            gain[level.own] = level.gains(own[level.own] + level.rates(level.down, lower), above)
        result[self.order] = gain
        return result


@dataclass
class ByLevels(Factorization):
    """`levels` are given for all nodes. With their negatives, rises and falls change places."""

    levels: Array

    def _sort(self) -> None:
        graph, inner = self.graph, np.zeros(self.graph.size, dtype=bool)
        inner[self.nodes] = True
        level = np.where(inner, self.levels - self.levels[self.nodes].min() + 1, 0)
        moving = inner[graph.source] & (graph.source != graph.target)
        jump = (level[graph.target] - level[graph.source]) * moving
        if jump.max() > 1 or level.max() > len(self.nodes) / 20:
            raise Unsuitable("its levels are narrow, or rise by more than one")
        self.first, self.order = by_row(level, level.max() + 1)
        self.place = np.empty_like(self.order)
        self.place[self.order] = np.arange(graph.size)
        risen = np.bincount(graph.target[jump > 0], minlength=graph.size) > 0
        self.rank = np.bincount(level[risen], minlength=level.max() + 2)
        self.widths, self.risen = np.diff(self.first), risen[self.order]
        if not self.widths[1:].all() or 4 * self.rank.sum() > len(self.nodes):
            raise Unsuitable("most phases are entered from below")
        self.first_edge, self.edges = by_row(level[graph.source] * moving, level.max() + 1)

    def edges_of(self, number: int) -> tuple[Graph, Graph]:
        """The edges out of a level, with its own nodes numbered from 0; and its local chain."""
        graph = self.graph.only(self.edges[self.first_edge[number] : self.first_edge[number + 1]])
        begin, width = self.first[number], int(self.widths[number])
        source, target = self.place[graph.source] - begin, self.place[graph.target] - begin
        local = np.where((target >= 0) & (target < width), target, width)
        return Graph(width, source, target, graph.rate), Graph(width + 1, source, local, graph.rate)

    def _local_methods(self, number: int, local: Graph) -> tuple[ByRows, ByDissection]:
        points = self.points[self.order[self.first[number] : self.first[number + 1]]]
        points, nodes = np.vstack([points, points[:1]]), np.arange(local.size - 1)
        rows = ByRows(local, hubs_last(local, nodes[::-1]), self.backend, points)
        return rows, ByDissection(local, nodes, self.backend, points)

    def cost(self) -> Cost:
        if not self.backend.bounded_range or len(self.nodes) < 2000:
            raise Unsuitable("it works in floats, and on large chains")
        self._sort()
        widths, count = self.widths[1:], len(self.widths) - 1
        typical = (
            1 + np.flatnonzero(widths == widths.max())[int((widths == widths.max()).sum()) // 2]
        )
        rows, fronts = self._local_methods(typical, self.edges_of(typical)[1])
        solves, copies = 2 * self.rank.max() + 6, widths.sum() / widths.max()
        entries, work = fronts.analysis.entries, fronts.cost().work
        work += solves * entries / 3
        # Rows do not suffer from a pattern that is far from symmetric, as that of stages is.
        trial = Elimination(rows.graph, rows.nodes, self.backend)
        self.in_rows = (
            trial.advance(work)
            and trial.steps + 2 * solves * (trial.entries + CALL_OVERHEAD) < work
        )
        if self.in_rows:
            entries, work = (
                2 * trial.entries,
                trial.steps + 2 * solves * (trial.entries + CALL_OVERHEAD),
            )
        self.room = trial.entries
        self.work = copies * work + count * LEVEL_OVERHEAD + 60 * len(self.edges)
        dense = float(self.rank[2:] @ widths)
        return Cost(self.work + 10 * dense, 8 * (copies * entries + dense + 4 * len(self.edges)))

    def local_factors(self, number: int, local: Graph) -> Factors:
        """Neighbouring levels mostly have one pattern, which is then analysed once."""
        known = vars(self).get("_known")
        if not known or not all(map(np.array_equal, known[0], (local.source, local.target))):
            known = self._known = (local.source, local.target), *self._local_methods(number, local)
        if not self.in_rows:
            return FrontalFactors(known[2].analysis, local.rate)
        return Elimination(local, known[1].nodes, self.backend, room=self.room).finish()

    def factors(self) -> Factors:
        levels, rises, count = list[_Level](), np.zeros(0, dtype=np.int64), len(self.widths) - 1
        landing = np.zeros((0, 0)), rises  # for each of `rises`: where paths next are below them
        try:
            for number in range(count, 0, -1):
                report(f"Reducing {count:,} levels", 1 - number / count)
                entered = np.flatnonzero(self.risen[self.first[number] : self.first[number + 1]])
                level, landing = self._reduce(number, rises, entered, *landing)
                levels.append(level)
                rises = entered + self.first[number]
        except AccuracyError:
            raise Unsuitable("floats run out of range") from None
        return self.in_range(LowRankFactors(levels, self.order, self.work))

    def _reduce(
        self, number: int, rises: Array, entered: Array, chances: Array, nodes: Array
    ) -> tuple[_Level, tuple[Array, Array]]:
        """One level, given where the paths from `rises` land; and the same for those `entered`."""
        (edges, local), begin, rank = self.edges_of(number), self.first[number], len(rises)
        width, up, down = (
            edges.size,
            edges.only(edges.target >= edges.size),
            edges.only(edges.target < 0),
        )
        below, factors = (
            _distinct(np.append(down.target + begin, nodes[nodes < begin])),
            self.local_factors(number, local),
        )
        ups, downs = (
            Graph(len(to), x.source, np.searchsorted(to, x.target + begin), x.rate)
            for x, to in ((up, rises), (down, below))
        )
        back, past, lower = (
            np.zeros((width + 1, rank)),
            np.zeros((len(below), rank)),
            int((nodes < begin).sum()),
        )
        back[nodes[lower:] - begin], past[np.searchsorted(below, nodes[:lower])] = (
            chances[lower:],
            chances[:lower],
        )
        flows = np.hstack([back, np.zeros((width + 1, len(entered)))])
        flows[entered, rank + np.arange(len(entered))] = 1
        times = factors.times(flows)[:-1] if flows.size else flows[:-1]
        again, falls = _flows(times, ups), _flows(times, downs)
        falls[:, :rank] += past
        repeats = sojourns(again[:, :rank].T.copy(), falls[:, :rank].sum(axis=0), self.backend)
        landed = falls[:, rank:] + falls[:, :rank] @ (repeats.T @ again[:, rank:])
        level = _Level(
            slice(begin, begin + width),
            factors,
            ups,
            rises,
            downs,
            below,
            back[:-1].T,
            past.T,
            repeats,
        )
        used = landed.any(axis=1)
        return level, (landed[used], below[used])
