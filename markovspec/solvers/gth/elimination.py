"""Sparse elimination without subtraction, after Grassmann, Taksar and Heyman.

Nodes are censored one after another. When its turn comes, node i has rates L[i, k] into earlier
nodes k, a total rate `pivot[i]` towards later nodes and sinks, and probabilities U[i, j] of going
to each of those. The pivot is the sum of those rates, never a difference, so every number keeps
its relative accuracy. In level order this is the recursion C_n = A_n + B_n (-C_{n-1})^-1 D_{n-1}
of Artalejo, Rajagopalan and Sivasamy, one row at a time and only where the entries are not zero.

The cost is one operation for each pair of an entry of L and an entry in its row of U.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.support.limits import require
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number, add_multiple, kernel

from .factors import Factors, with_sinks_last

SMALLEST_PIVOT = 1e-280
SCALE_BITS = 200  # floats are rescaled by powers of 2**200, which is exact
SCALE = 2.0**SCALE_BITS
_ROW_STEPS = 60  # the work of a row beside its arithmetic


def rescaled(values: Array, bits: Array) -> Array:
    """Floats times 2**bits, for any number of bits."""
    return np.ldexp(values, np.minimum(np.maximum(bits, -4000), 4000).astype(np.int32))


class Triangles(NamedTuple):
    """U by rows, each as runs of consecutive columns; and L by rows."""

    first_run: Array
    run_column: Array
    run_start: Array
    upper: Array
    first_lower: Array
    lower_column: Array
    lower: Array
    pivot: Array


class Underflow(RangeError):
    """The rates of leaving `node` for later nodes are too small for floats."""

    node = -1


@kernel
def _push(heap: Array, length: int, item: int) -> None:
    place = length
    while place > 0 and heap[(place - 1) >> 1] > item:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = item


@kernel
def _pop(heap: Array, length: int) -> int:
    least, item, place, child = heap[0], heap[length - 1], 0, 1
    while child < length - 1:
        if child + 2 < length and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= item:
            break
        heap[place] = heap[child]
        place, child = child, 2 * child + 1
    heap[place] = item
    return least


@kernel
def _eliminate(
    budget: int,
    shift: int,
    keep_lower: bool,
    floor: float,
    most_dust: float,
    zero: Number,
    first: Array,
    column: Array,
    rate: Array,
    first_run: Array,
    run_column: Array,
    run_start: Array,
    upper: Array,
    first_lower: Array,
    lower_column: Array,
    lower: Array,
    pivot: Array,
    row: Array,
    waiting: Array,
    heap: Array,
    least: Array,
    dust: Array,
    progress: Array,
) -> bool:
    """Work until the budget or the room is used up; False if a row fails for want of range.

    `progress` holds the next row and the steps taken.

    `row` is scanned in chunks of 2**shift columns; a heap holds the chunks that are not empty.
    A gap shorter than a chunk is filled with zeros, as one long run costs less than two short ones.

    What underflows in one row can be magnified by later ones, as behind a high barrier. `dust`
    bounds that loss for each row of U, in units of the least float; `least` is its smallest entry.
    """
    steps, room, gap = 0, len(row) + 1, (1 << shift) - 2
    for i in range(progress[0], len(pivot)):
        runs, lowers = first_run[i], first_lower[i]
        uppers = run_start[runs]
        full = uppers + room > len(upper) or runs + room > min(len(run_column), len(run_start))
        if full or lowers + room > len(lower) or steps > budget:
            return True
        length, total, previous = 0, zero, -2 - gap
        lost, smallest = 0.0, math.inf
        for entry in range(first[i], first[i + 1]):
            row[column[entry]] += rate[entry]
            chunk = column[entry] >> shift
            if waiting[chunk] == 0:
                waiting[chunk] = 1
                _push(heap, length, chunk)
                length += 1
        while length > 0:
            current = _pop(heap, length)
            length -= 1
            for k in range(current << shift, (current + 1) << shift):
                value = row[k]
                if not value:
                    continue
                row[k] = zero
                if k > i:
                    if k > previous + 1 + gap:
                        run_column[runs], run_start[runs] = k, uppers
                        runs += 1
                    else:
                        for _ in range(previous + 1, k):
                            upper[uppers] = zero
                            uppers += 1
                    upper[uppers] = value
                    uppers += 1
                    total += value
                    previous = k
                    if floor > 0 and value < smallest:
                        smallest = value
                elif k < i:
                    if floor > 0:
                        lost += value * dust[k] + (value * least[k] < 1e-305)
                    if keep_lower:
                        lower_column[lowers], lower[lowers] = k, value
                        lowers += 1
                    for run in range(first_run[k], first_run[k + 1]):
                        left, start = run_column[run], run_start[run]
                        width = run_start[run + 1] - start
                        add_multiple(row, left, upper, start, width, value)
                        steps += width + 8
                        for chunk in range(left >> shift, ((left + width - 1) >> shift) + 1):
                            if waiting[chunk] == 0:
                                waiting[chunk] = 1
                                _push(heap, length, chunk)
                                length += 1
            waiting[current] = 0
        if not total or (floor > 0 and not floor < total < math.inf):
            return False
        if floor > 0:
            least[i], dust[i] = smallest / total, lost / total
            if dust[i] > most_dust:
                return False
        for entry in range(run_start[first_run[i]], uppers):
            upper[entry] /= total
        pivot[i], run_start[runs] = total, uppers
        first_run[i + 1], first_lower[i + 1] = runs, lowers
        steps += _ROW_STEPS
        progress[0], progress[1] = i + 1, steps
    return True


@kernel
def _forward(t: Triangles, flow: Array) -> None:
    for k in range(len(t.pivot)):
        value = flow[k]
        if value:
            for run in range(t.first_run[k], t.first_run[k + 1]):
                start = t.run_start[run]
                width = t.run_start[run + 1] - start
                add_multiple(flow, t.run_column[run], t.upper, start, width, value)


@kernel
def _backward(t: Triangles, scaled: bool, time: Array, power: Array) -> None:
    """Entry k stands for time[k] * SCALE**power[k], so that floats do not run out of range."""
    for i in range(len(t.pivot) - 1, -1, -1):
        value, own = time[i], power[i]
        if not value:
            continue
        while scaled and value < 1 / SCALE:
            value, own = value * SCALE, own - 1
        value /= t.pivot[i]
        while scaled and SCALE < value < math.inf:
            value, own = value / SCALE, own + 1
        time[i], power[i] = value, own
        for entry in range(t.first_lower[i], t.first_lower[i + 1]):
            k, term = t.lower_column[entry], value * t.lower[entry]
            if power[k] == own:
                time[k] += term
            elif not time[k] or power[k] < own:
                time[k] = term + time[k] * SCALE ** float(min(power[k] - own, 0))
                power[k] = own
            else:
                time[k] += term * SCALE ** float(own - power[k])


@kernel
def _rightward(t: Triangles, gain: Array) -> None:
    for i in range(len(t.pivot)):
        value = gain[i]
        for entry in range(t.first_lower[i], t.first_lower[i + 1]):
            value += t.lower[entry] * gain[t.lower_column[entry]]
        gain[i] = value / t.pivot[i]
    for i in range(len(t.pivot) - 1, -1, -1):
        value = gain[i]
        for run in range(t.first_run[i], t.first_run[i + 1]):
            offset = t.run_column[run] - t.run_start[run]
            for entry in range(t.run_start[run], t.run_start[run + 1]):
                value += t.upper[entry] * gain[offset + entry]
        gain[i] = value


@dataclass(frozen=True)
class RowFactors(Factors):
    name = "elimination by levels"

    backend: Backend
    steps: float
    order: Array  # the eliminated nodes, and then the sinks
    place: Array  # the inverse of `order`
    triangles: Triangles

    def _run(
        self, routine: Any, vector: Array, *options: Any, extra: tuple[Array, ...] = ()
    ) -> Array:
        t, work = self.triangles, vector[self.order]
        steps = len(t.upper) + len(t.lower) + 10 * len(work)
        self.backend.run(routine, steps, [t, *options], [work, *extra])
        return work[self.place]

    def records(self, start: Array) -> Array:
        """For each node, the probability of visiting it before any later node or sink."""
        return self._run(_forward, start)

    def next_is(self, sink: int) -> Array:
        """For each node, the probability of going on to `sink` before any later node."""
        t, column = self.triangles, self.place[sink]
        offset = column - t.run_column
        hits = np.flatnonzero((offset >= 0) & (offset < np.diff(t.run_start)))
        result = self.backend.zeros(len(self.order))
        rows = np.searchsorted(t.first_run, hits, side="right") - 1
        result[rows] = t.upper[t.run_start[hits] + offset[hits]]
        return result[self.place]

    def absorbed(self, start: Array) -> Array:
        return self.records(start)

    def times(self, start: Array) -> Array:
        if start.ndim == 2:
            return np.column_stack([self.times(column) for column in start.T])
        return self._run(_backward, self.records(start), False, extra=(np.zeros_like(self.order),))

    def scaled_times(self, start: Array) -> tuple[Array, Array]:
        power = np.zeros(len(start), dtype=np.int64)
        time = self._run(_backward, self.records(start), self.backend.bounded_range, extra=(power,))
        return time, power[self.place]

    def gains(self, reward: Array) -> Array:
        return self._run(_rightward, reward)


class Elimination:
    """An elimination in progress, which can be given up if another order looks cheaper."""

    def __init__(
        self, graph: Graph, nodes: Array, backend: Backend, *, lower: bool = True, room: int = 0
    ) -> None:
        """Prepare to eliminate `nodes` in this order. All other nodes are sinks.

        `room` is the number of entries that the factors are expected to have.
        """
        # With one sink, what is lost can only matter once it is no longer small beside 1.
        self.most_dust = 1e35 if graph.size > len(nodes) + 1 else 1e290
        self.backend, self.keep_lower, self.count = backend, lower, len(nodes)
        self.done = self.steps = 0
        self.order, self.place = with_sinks_last(graph.size, nodes)
        rows = self.place[graph.source]
        first, edges = by_row(rows, graph.size)
        self.rows = [first, self.place[graph.target[edges]], graph.rate[edges]]
        self.guess = 4 * max(len(rows), 2 * room) + _ROW_STEPS * self.count
        room = max(room, len(rows)) + 2 * graph.size + 40
        require("memory", room * (32 + 2 * backend.itemsize), "The elimination")
        count, index = self.count, np.int64
        self.buffers = [
            *(np.zeros(size, dtype=index) for size in (count + 1, room, room + 1)),
            backend.zeros(room),
            *(np.zeros(size, dtype=index) for size in (count + 1, room)),
            *(backend.zeros(size) for size in (room, count)),
        ]
        self.scratch = [backend.zeros(graph.size + 16)]
        self.scratch += [np.zeros(graph.size // 2 + 16, dtype=index) for _ in range(2)]
        self.scratch += list(np.zeros((2, count * backend.bounded_range)))

    def advance(self, allowed: float = math.inf) -> bool:
        """Go on until about `allowed` steps are spent in all. Is the elimination complete?"""
        backend = self.backend
        floor = SMALLEST_PIVOT if backend.bounded_range else 0.0
        while self.done < self.count:
            if self.steps > allowed:
                return False
            require("work", self.steps * backend.cost, "The elimination")
            self._make_room()
            report(f"Eliminating {self.count:,} states", self.done / self.count)
            expected = max(self.guess, self.steps)
            compiled = backend.bounded_range and backend.is_compiled(expected)
            # Short calls leave room for Ctrl-C, and for a change to compiled code.
            budget = min(3e8 / backend.cost, expected + 1e5, allowed - self.steps)
            options = [
                int(budget),
                4 if compiled else 1,
                self.keep_lower,
                floor,
                self.most_dust,
                backend.zero,
            ]
            progress = np.array([self.done, 0])
            outputs = [*self.buffers, *self.scratch, progress]
            sound = backend.run(_eliminate, expected, [*options, *self.rows], outputs)
            self.done, self.steps = int(progress[0]), self.steps + int(progress[1])
            if not sound:
                error = Underflow()
                error.node = int(self.order[self.done])
                raise error
        return True

    @property
    def entries(self) -> int:
        """The numbers in the factors so far."""
        return self._used()[3] + self._used()[6]

    def _used(self) -> dict[int, int]:
        """How much of each growing buffer is filled."""
        t = Triangles(*self.buffers)
        runs, lowers = int(t.first_run[self.done]), int(t.first_lower[self.done])
        return {1: runs, 2: runs + 1, 3: int(t.run_start[runs]), 5: lowers, 6: lowers}

    def _make_room(self) -> None:
        for which, used in self._used().items():
            old = self.buffers[which]
            if used + len(self.scratch[0]) + 1 > len(old):
                size = 3 * used + len(self.scratch[0]) + 2
                require("memory", 2 * size * self.backend.itemsize, "The elimination")
                new = self.backend.zeros(size) if which in (3, 6) else np.zeros(size, old.dtype)
                new[:used] = old[:used]
                self.buffers[which] = new

    def finish(self) -> RowFactors:
        self.advance()
        used = self._used()
        arrays = [array[: used.get(which)] for which, array in enumerate(self.buffers)]
        return RowFactors(self.backend, self.steps, self.order, self.place, Triangles(*arrays))
