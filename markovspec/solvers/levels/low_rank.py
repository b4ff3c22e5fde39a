"""Linear level reduction for many phases, of which few are entered from the level below.

The level rises by one at a time, and may fall by any number. Levels are censored from the top down
(Gaver, Jacobs and Latouche). A *rise* is a phase that is entered from below. A path that goes up
comes back as the row of its rise says, so censoring adds a term of low rank to the sparse local
block. That term is never added, since it would make the block dense. Each local block is factored
by itself, and the repeated returns are summed in a small dense matrix on the rises. This is the
identity of Sherman, Morrison and Woodbury, here without subtraction.

A level costs one sparse factorization, and two sparse solves for each rise. Nodes are numbered
level by level, after the sinks.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import sojourns
from markovspec.solvers.gth.factorization import Factorization
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.method import Cost, Unsuitable
from markovspec.support.progress import report
from markovspec_backends import Array, Float64, add_multiple, kernel

from .level_layout import LevelLayout


class _Landing(NamedTuple):
    """Where a path first is below a level: a row for each of `nodes`, a column for each rise."""

    chances: Array
    nodes: Array  # in rising order


class _Level(NamedTuple):
    """One level, with all above it censored."""

    nodes: slice
    local: Factors  # with one sink for all ways out of the level
    up: Graph  # the edges into the next level, with targets by their place in `rises`
    rises: Array  # of the next level
    down: Graph  # the edges into lower levels and sinks, with targets by their place in `below`
    below: Array
    back: Array  # for each of `rises`, the probability of coming back in each node of this level
    past: Array  # and that of falling past this level, into each of `below`
    repeats: Array  # from a jump into each of `rises`, the mean number of jumps into each

    def times(self, flow: Array) -> tuple[Array, Array]:
        """From a flow into this level, until a lower one is reached: the times in its nodes, and
        the numbers of jumps into `rises`."""
        until_left = self._local_times(flow)
        jumps_up = _flows(until_left, self.up) @ self.repeats
        return until_left + self._local_times(jumps_up @ self.back), jumps_up

    def gains(self, reward: Array, above: Array) -> Array:
        """The reward until a lower level is reached, if each rise brings one of `above`."""
        until_left = self._local_gains(reward + self.reward_rates(self.up, above))
        after_returns = self.reward_rates(self.up, self.repeats @ (self.back @ until_left))
        return until_left + self._local_gains(after_returns) if after_returns.any() else until_left

    def reward_rates(self, edges: Graph, rewards: Array) -> Array:
        """For each node, the reward in a unit of time if each jump brings that of its target."""
        return np.bincount(edges.source, edges.rate * rewards[edges.target], self.back.shape[1])

    def _local_times(self, flow: Array) -> Array:
        return self.local.times(np.append(flow, 0))[:-1]

    def _local_gains(self, reward: Array) -> Array:
        return self.local.gains(np.append(reward, 0))[:-1]


class LowRankFactors(Factors):
    name = "level reduction with returns of low rank"

    def __init__(self, levels: list[_Level], order: Array, steps: float) -> None:
        """`levels` are listed from the top. `order` has the chain's nodes in their numbering."""
        self.levels = levels
        self.order = order
        self.steps = steps
        self.backend = Float64()

    def times(self, start: Array) -> Array:
        vector = start[self.order]  # of flows, which turn into times level by level
        for level in self.levels:  # what each level gets before any path has risen from below it
            if vector[level.nodes].any():
                time, jumps_up = level.times(vector[level.nodes])
                vector[level.below] += _flows(time, level.down) + jumps_up @ level.past
        for level in reversed(self.levels):
            vector[level.nodes], jumps_up = level.times(vector[level.nodes])
            vector[level.rises] += jumps_up
        return self._in_given_order(vector)

    def gains(self, reward: Array) -> Array:
        reward = reward[self.order]
        gain = reward.copy()
        for level in self.levels:  # first, the reward until a lower level is reached
            gain[level.nodes] = level.gains(reward[level.nodes], gain[level.rises])
        for level in reversed(self.levels):  # then with the totals from there
            lower = gain[level.below]
            with_falls = reward[level.nodes] + level.reward_rates(level.down, lower)
            gain[level.nodes] = level.gains(with_falls, gain[level.rises] + level.past @ lower)
        return self._in_given_order(gain)

    def _in_given_order(self, vector: Array) -> Array:
        result = np.empty(len(vector))
        result[self.order] = vector
        return result


@dataclass
class ByLevels(Factorization):
    """`levels` are given for all nodes. With their negatives, rises and falls change places."""

    levels: Array

    @functools.cached_property
    def _layout(self) -> LevelLayout:
        return LevelLayout(self.graph, self.nodes, self.levels, self.points, self.backend)

    def cost(self) -> Cost:
        return self._layout.cost

    def factors(self) -> Factors:
        layout = self._layout
        levels = []
        rises_above = np.zeros(0, dtype=np.int64)
        landing = _Landing(np.zeros((0, 0)), rises_above)
        try:
            for number in range(layout.top, 0, -1):
                report(f"Reducing {layout.top:,} levels", 1 - number / layout.top)
                rises = np.flatnonzero(layout.is_rise[layout.nodes_of(number)])
                level, landing = self._reduce(number, rises, rises_above, landing)
                levels.append(level)
                rises_above = rises + layout.first[number]
        except AccuracyError:
            raise Unsuitable("floats run out of range") from None
        return self.in_range(LowRankFactors(levels, layout.order, layout.sparse_work))

    def _reduce(
        self, number: int, rises: Array, rises_above: Array, from_above: _Landing
    ) -> tuple[_Level, _Landing]:
        """One level, given where paths land from the rises of the next; and the same for its own.

        `rises` are numbered within the level.
        """
        layout = self._layout
        edges, local = layout.edges_of(number)
        factors = layout.local_factors(number, local)
        begin = layout.first[number]
        width = edges.size
        rank = len(rises_above)
        lands_lower = int((from_above.nodes < begin).sum())  # such nodes come first
        below = _distinct(
            np.append(edges.target[edges.target < 0] + begin, from_above.nodes[:lands_lower])
        )

        def edges_into(targets: Array, chosen: Array) -> Graph:
            part = edges.only(chosen)
            position = np.searchsorted(targets, part.target + begin)
            return Graph(len(targets), part.source, position, part.rate)

        up = edges_into(rises_above, edges.target >= width)
        down = edges_into(below, edges.target < 0)
        back = np.zeros((width + 1, rank))
        back[from_above.nodes[lands_lower:] - begin] = from_above.chances[lands_lower:]
        past = np.zeros((len(below), rank))
        past[np.searchsorted(below, from_above.nodes[:lands_lower])] = from_above.chances[
            :lands_lower
        ]

        # Follow paths until they leave the level. The first columns begin with a return from each
        # rise above, and the others in each rise of this level.
        starts = np.hstack([back, np.zeros((width + 1, len(rises)))])
        starts[rises, rank + np.arange(len(rises))] = 1
        times = factors.times(starts)[:-1] if starts.size else starts[:-1]
        going_up = _flows(times, up)
        going_down = _flows(times, down)
        going_down[:, :rank] += past
        ends = going_down[:, :rank].sum(axis=0)
        repeats = sojourns(going_up[:, :rank].T.copy(), ends, self.backend)
        landed = going_down[:, rank:] + going_down[:, :rank] @ (repeats.T @ going_up[:, rank:])
        nodes = layout.nodes_of(number)
        level = _Level(nodes, factors, up, rises_above, down, below, back[:-1].T, past.T, repeats)
        is_reached = landed.any(axis=1)
        return level, _Landing(landed[is_reached], below[is_reached])


def _flows(times: Array, edges: Graph) -> Array:
    """The flow into each of the `edges.size` targets, for each column of `times`."""
    if times.ndim == 1:
        return np.bincount(edges.target, times[edges.source] * edges.rate, edges.size)
    columns = times.shape[1]
    flows = np.zeros((edges.size, columns))
    inputs = [edges.source, edges.target, edges.rate, columns, times.reshape(-1)]
    Float64().run(_add_flows, len(edges.rate) * (columns + 8), inputs, [flows.reshape(-1)])
    return flows


@kernel
def _add_flows(
    source: Array, target: Array, rate: Array, columns: int, times: Array, flows: Array
) -> None:
    for edge in range(len(rate)):
        add_multiple(
            flows, target[edge] * columns, times, source[edge] * columns, columns, rate[edge]
        )


def _distinct(nodes: Array) -> Array:
    """As `np.unique`, which is slower on short arrays."""
    nodes = np.sort(nodes)
    return nodes[np.diff(nodes, prepend=-1) > 0]
