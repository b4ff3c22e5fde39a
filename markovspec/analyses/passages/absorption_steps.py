"""The distribution of a time to absorption T at many times, from one pass over the steps.

In discrete time the chain is stepped slot by slot. After each step only a few numbers are recorded:
the mass that has just entered each absorbing state, and the mass that is still on its way. They
give P(T = t), P(T <= t) and P(T > t) for all t so far. In continuous time the steps are those of
Jensen's uniformization at the rate q, and each time t mixes the records with Poisson(q t) weights.
All sums have positive terms, so each probability keeps its own relative accuracy.

The *nodes* (states with the phases of their clocks) are numbered by their distance from the start,
and a step covers only the range of them that holds mass. Through a long chain, that range is a
narrow wave. Entries below a threshold are dropped and their sum is recorded, which bounds the
error. If that bound matters to an answer, the pass is repeated with the least threshold
that floats allow.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from markovspec.analyses.paths.paths import BASE_ROUNDING, CUT_OFF, DONE, FAILED, OUTSIDE, Paths
from markovspec.compiler.levels.truncated_chain import SINKS
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.instants import past_instants
from markovspec.solvers.graphs.search import by_row, visit_order
from markovspec.solvers.method import Cost, Unsuitable
from markovspec.solvers.transient.uniformization import LEAST_FLOAT, RATE_MARGIN, poisson_weights
from markovspec.support.limits import limits, require
from markovspec.support.precision import Precision
from markovspec.support.progress import report
from markovspec_backends import Array, Number, wide_kernel

# The columns of a record: what has just entered each of the four sinks comes last.
WAITING, DROPPED = range(2)
COLUMNS = 2 + SINKS
FIRST_THRESHOLD = 1e-40  # in floats; it serves probabilities down to about 1e-22
SPARE = 1 / 64  # the share of the tolerance that the dropped mass may take
STEP_OVERHEAD = 30  # operations, beside those for the edges
TIME_OVERHEAD = 1e6  # operations for finding the whole distribution at one more time,
PASSES_PER_TIME = 100  # and the passes over the edges for that
DENSE_SPEED = 20  # times faster than a loop are the products of dense matrices
RECORDS_MEMORY = 1 / 4  # of the limit
STEPS_AT_ONCE = 2000  # between two reports of progress
TASK = "Following the chain step by step"


@wide_kernel
def _take_steps(
    first: Array,
    target: Array,
    chance: Array,
    lowest: Array,
    highest: Array,
    weight: Array,
    steps: int,
    zero: Number,
    least: Number,
    now: Array,
    following: Array,
    records: Array,
) -> int:
    """Move the distribution `now` on, and fill in a record for each step.

    Node i has the edges from first[i] to first[i + 1], which reach the nodes from lowest[i] to
    highest[i], and perhaps sinks. Returns the number of nodes that were visited.
    """
    size = len(lowest)
    low = 0
    high = size - 1
    visited = 0
    for step in range(steps):
        row = step * COLUMNS
        next_low = size
        next_high = -1
        for node in range(low, high + 1):
            mass = now[node]
            if mass > least:
                for edge in range(first[node], first[node + 1]):
                    following[target[edge]] += mass * chance[edge]
                if lowest[node] < next_low:
                    next_low = lowest[node]
                if highest[node] > next_high:
                    next_high = highest[node]
            else:
                records[row + DROPPED] += mass
            now[node] = zero
            visited += 1
        low = next_low
        high = next_high
        waiting = zero
        for node in range(low, high + 1):
            waiting += following[node] * weight[node]
            now[node] = following[node]
            following[node] = zero
        records[row + WAITING] = waiting
        for sink in range(SINKS):
            records[row + COLUMNS - SINKS + sink] = following[size + sink]
            following[size + sink] = zero
    return visited


class Reading(NamedTuple):
    """Probabilities at several times, with the absolute errors of each."""

    values: Array
    outside: Array  # from paths that left the truncated states
    cut_off: Array  # from batches that were too long to be written out
    dropped: Array  # from entries below the threshold
    units: float  # the relative rounding error, in units of the working precision


def _timed_chain(paths: Paths) -> tuple[Graph, Array, Array]:
    """The edges between the nodes that are reached and take time, the start, and those nodes."""
    graph = paths.graph.only(paths.used[paths.graph.source])
    start = paths.start
    is_instant = ~paths.timed & (np.bincount(graph.source, minlength=graph.size) > 0)
    if is_instant.any():
        graph, start = past_instants(graph, start, ~is_instant, is_instant, paths.backend)
        graph = graph.only(~is_instant[graph.source])
    nearest_first = visit_order(graph.size, graph.source, graph.target, np.flatnonzero(start))
    nodes = nearest_first[nearest_first < graph.size - SINKS]
    kept = np.append(nodes, graph.size + np.arange(-SINKS, 0))
    number = np.full(graph.size, -1)
    number[kept] = np.arange(len(kept))
    graph = graph.only(number[graph.source] >= 0)
    renumbered = Graph(len(kept), number[graph.source], number[graph.target], graph.rate)
    return renumbered, start[kept], kept


class AbsorptionSteps:
    """The records of `paths`. P(T > t) counts each node and sink with its entry of `weights`."""

    def __init__(self, paths: Paths, weights: Array) -> None:
        self.backend = backend = paths.backend
        self.is_discrete = paths.instance.time.is_discrete
        graph, self._start, kept = _timed_chain(paths)
        self.size = graph.size - SINKS
        self._weights = weights[kept]
        if not self.is_discrete:
            graph = graph.only(graph.source != graph.target)
        leaving = backend.sum_by(graph.source, graph.rate, self.size)
        self.rate = backend.one
        if not self.is_discrete and len(graph.rate):
            self.rate = leaving.max() * RATE_MARGIN
        # In discrete time the loops are among the edges already, but for nodes that have no edges.
        staying = np.flatnonzero(leaving == 0) if self.is_discrete else np.arange(self.size)
        graph = graph.plus(staying, staying, self.rate - leaving[staying])
        self.edge_count = len(graph.rate)
        # If each node has one way on, nothing is rounded but where two parts of the start meet.
        is_certain = self.edge_count == self.size
        self._most_roundings = int(np.count_nonzero(self._start)) if is_certain else math.inf

        first, order = by_row(graph.source, self.size)
        inner = graph.only(graph.target < self.size)
        lowest = np.full(self.size, self.size)
        highest = np.full(self.size, -1)
        np.minimum.at(lowest, inner.source, inner.target)
        np.maximum.at(highest, inner.source, inner.target)
        self._rows = [first, graph.target[order], graph.rate[order] / self.rate, lowest, highest]
        self._begin(FIRST_THRESHOLD if backend.bounded_range else 0.0)

    def _begin(self, threshold: float) -> None:
        self._threshold = threshold
        self._now = self._start[:DONE].copy()
        self._records = self.backend.zeros((1, COLUMNS))
        self._records[0, WAITING] = np.sum(self._now * self._weights[:DONE])
        self._records[0, DONE:] = self._start[DONE:]
        self._totals = self._records  # the sums of the records so far
        self._work = 0.0

    def _extend(self, last: int) -> None:
        """Record the steps up to `last`, or until no mass is left."""
        backend = self.backend
        parts = [self._records]
        recorded = len(self._records)
        while recorded <= last and self._now.any():
            report(TASK, recorded / last)
            steps = min(last + 1 - recorded, STEPS_AT_ONCE)
            least = backend.number(self._threshold)
            inputs = [*self._rows, self._weights, steps, backend.zero, least]
            records = backend.zeros(steps * COLUMNS)
            now = self._now.copy()
            outputs = [now, backend.zeros(self.size + SINKS), records]
            work = steps * (self.edge_count + STEP_OVERHEAD)
            visited = backend.run(_take_steps, work, inputs, outputs)
            done_now = visited * (3 + self.edge_count / self.size) * backend.cost
            self._work += done_now
            # Until the mass begins to be absorbed, the steps to come will cost at least as much.
            steps_ahead = 0 if now.sum() < 0.5 else last - recorded - steps
            require("work", self._work + done_now * min(steps_ahead, self.size) / steps, TASK)
            self._now = now
            parts.append(records.reshape(steps, COLUMNS))
            recorded += steps
        if len(parts) > 1:
            self._records = np.vstack(parts)
            self._totals = np.cumsum(self._records, axis=0)

    def cost(self, horizon: Number) -> Cost:
        """Of a pass up to this time, at most: the mass may spread over all nodes."""
        count = self._last_step(horizon)
        work = count * (self.edge_count + self.size + STEP_OVERHEAD) * self.backend.cost
        return Cost(work, 4 * count * COLUMNS * self.backend.itemsize)

    def require_cheaper(self, times: Sequence[Number], precision: Precision) -> None:
        """Raise `Unsuitable` if the whole distribution at each of these times costs less.

        That reaches a long time by squaring a small matrix, or in continuous time by Krylov spaces,
        and so with fewer roundings too.
        """
        horizon = max(times)
        cost = self.cost(horizon)
        for_each_time = TIME_OVERHEAD + PASSES_PER_TIME * self.edge_count * self.backend.cost
        squaring = self.size**3 * math.log2(self._last_step(horizon) + 2) / DENSE_SPEED
        has_short_cut = not self.is_discrete or squaring < cost.work
        rounding = min(self._last_step(horizon), self._most_roundings) * self.backend.eps
        if cost.memory > RECORDS_MEMORY * limits.memory or (
            has_short_cut and (cost.work > len(times) * for_each_time or rounding > precision.tol)
        ):
            raise Unsuitable("the time is too long for single steps")
        if not self._threshold:  # nothing is dropped, so the mass spreads over all that it reaches
            require("work", self.cost(min(horizon, self.size / self.rate)).work / 2, TASK)

    def _last_step(self, time: Number) -> float:
        """About the last step that matters at a time."""
        mean = float(min(time * self.rate, 1e100))
        if self.is_discrete:
            return mean
        log_odds = -self.backend.log2(self._least_weight) * math.log(2)
        return mean + math.sqrt(2 * mean * log_odds) + log_odds / 4

    @property
    def _least_weight(self) -> Number:
        """Of a Poisson distribution. What is left out counts as dropped."""
        return self._threshold or self.backend.eps**4

    def _by_step(self, side: str, steps: Array) -> Array:
        """For each of `steps`, a row: the probability on that `side`, and its three errors."""
        is_recorded = steps < len(self._records)  # later on, nothing is left to move
        steps = np.minimum(steps, len(self._records) - 1)
        totals = self._totals[steps]
        if side == "le":
            values = totals[:, DONE]
        elif side == "eq":
            values = self._records[steps, DONE] * is_recorded
        else:
            values = self._records[steps, WAITING] + totals[:, FAILED] * self._weights[FAILED]
        return np.column_stack([values, totals[:, [OUTSIDE, CUT_OFF, DROPPED]]])

    def _read(self, times: Sequence[Number], side: str) -> Reading:
        backend = self.backend
        if self.is_discrete:
            steps = np.array([int(time) for time in times])
            last = int(steps.max())
            self._extend(last)
            table = self._by_step(side, steps)
        else:
            means = [backend.number(time) * self.rate for time in times]
            last = len(poisson_weights(max(means) + 1, self._least_weight, backend)) + 1
            self._extend(last)
            by_step = self._by_step(side, np.arange(last + 1))
            table = np.array([self._mixed(by_step, mean) for mean in means])
        values, outside, cut_off, dropped = table.T
        units = BASE_ROUNDING + min(last, len(self._records), self._most_roundings)
        return Reading(values, outside, cut_off, dropped, units)

    def _mixed(self, by_step: Array, mean: Number) -> Array:
        """The mean row after a Poisson number of steps."""
        if not mean:
            return by_step[0]
        weights = poisson_weights(mean, self._least_weight, self.backend)
        row = weights @ by_step[: len(weights)]
        row[-1] += self._least_weight * len(weights)
        return row

    def read(self, times: Sequence[Number], side: str, tol: Number, floor: Number) -> Reading:
        """The probability that T compares to each time by `side`: "eq", "le" or "gt".

        The dropped mass is well within `tol` of each probability, or of `floor` if that is larger.
        """
        reading = self._read(times, side)
        if self._threshold > LEAST_FLOAT:
            allowed = float(SPARE * tol) * np.maximum(reading.values, floor)
            if (reading.dropped > np.maximum(allowed, reading.outside)).any():
                self._begin(LEAST_FLOAT)
                reading = self._read(times, side)
        if self._threshold == LEAST_FLOAT:  # floats are not promised to hold less
            return reading._replace(dropped=0 * reading.dropped)
        if not self._threshold and (reading.dropped > SPARE * tol * reading.values).any():
            raise Unsuitable("a probability is smaller than the Poisson weights that were kept")
        return reading
