"""Sparse elimination without subtraction, after Grassmann, Taksar and Heyman (GTH).

The chain has *sinks*, in which a path ends, and its other nodes are censored one after another.
When its turn comes, node i has rates L[i, k] into earlier nodes k, a total rate `pivot[i]` towards
later nodes and sinks, and probabilities U[i, j] of going to each of those. The pivot is the sum of
those rates, never a difference, so every number keeps its relative accuracy. This is an LU
factorization of minus the generator. In level order it is the recursion
C_n = A_n + B_n (-C_{n-1})^-1 D_{n-1} of Artalejo, Rajagopalan and Sivasamy, one row at a time and
only where the entries are not zero.

The cost is one operation for each pair of an entry of L and an entry in its row of U. The loops are
in `row_kernels`. This file gives them their arrays, which grow as the factors fill in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.support.limits import require
from markovspec.support.progress import report
from markovspec_backends import Array, Backend

from .factors import Factors, with_sinks_last
from .row_kernels import (
    ROW_STEPS,
    SCALE,
    SCALE_BITS,
    Triangles,
    eliminate_rows,
    flows_through_upper,
    gains_through_both,
    times_through_lower,
)

__all__ = [
    "SCALE",
    "SCALE_BITS",
    "SMALLEST_PIVOT",
    "Elimination",
    "RowFactors",
    "Underflow",
    "rescaled",
]

SMALLEST_PIVOT = 1e-280  # in floats; the terms of a smaller one may have underflowed
# What a row may have lost to underflow, in units of the least float. With one sink a loss only
# matters once it is no longer small beside 1. With several, a tiny chance of one must stay right.
_MOST_LOSS_ONE_SINK = 1e290
_MOST_LOSS_MANY_SINKS = 1e35
_STEPS_A_CALL = 3e8  # short calls leave room for Ctrl-C, and for a change to compiled code
_LARGEST_CHUNK_BITS = 4  # compiled code scans a row in chunks of 16 columns, interpreted code of 2


def rescaled(values: Array, bits: Array) -> Array:
    """Floats times 2**bits. Beyond 4000 bits, every float has overflowed or vanished anyway."""
    return np.ldexp(values, np.minimum(np.maximum(bits, -4000), 4000).astype(np.int32))


class Underflow(RangeError):
    """The rates of leaving `node` for later nodes are too small for floats."""

    node = -1


@dataclass(frozen=True)
class RowFactors(Factors):
    """The factors L and U as sparse rows. Vectors are in the numbering of the chain's nodes."""

    name = "elimination by levels"

    backend: Backend
    steps: float
    order: Array  # the eliminated nodes, and then the sinks
    place: Array  # the inverse of `order`
    triangles: Triangles

    def _run(
        self,
        routine: Callable[..., None],
        vector: Array,
        *options: bool,
        extra: tuple[Array, ...] = (),
    ) -> Array:
        """Apply a kernel to a vector, which it takes in the order of the elimination."""
        in_order = vector[self.order]
        steps = len(self.triangles.upper) + len(self.triangles.lower) + 10 * len(in_order)
        self.backend.run(routine, steps, [self.triangles, *options], [in_order, *extra])
        return in_order[self.place]

    def records(self, start: Array) -> Array:
        """For each node, the probability of visiting it before any later node or sink."""
        return self._run(flows_through_upper, start)

    def next_is(self, sink: int) -> Array:
        """For each node, the probability of going on to `sink` before any later node."""
        triangles = self.triangles
        offset = self.place[sink] - triangles.run_column  # of the sink's column in each run
        runs = np.flatnonzero((offset >= 0) & (offset < np.diff(triangles.run_start)))
        rows = np.searchsorted(triangles.first_run, runs, side="right") - 1
        chance = self.backend.zeros(len(self.order))
        chance[rows] = triangles.upper[triangles.run_start[runs] + offset[runs]]
        return chance[self.place]

    def absorbed(self, start: Array) -> Array:
        return self.records(start)

    def times(self, start: Array) -> Array:
        if start.ndim == 2:
            return np.column_stack([self.times(column) for column in start.T])
        unused_powers = np.zeros_like(self.order)
        return self._run(times_through_lower, self.records(start), False, extra=(unused_powers,))

    def scaled_times(self, start: Array) -> tuple[Array, Array]:
        power = np.zeros(len(start), dtype=np.int64)
        rescale = self.backend.bounded_range
        time = self._run(times_through_lower, self.records(start), rescale, extra=(power,))
        return time, power[self.place]

    def gains(self, reward: Array) -> Array:
        return self._run(gains_through_both, reward)


class Elimination:
    """An elimination in progress, which can be given up if another order looks cheaper.

    `done` nodes are eliminated so far, in `steps` steps.
    """

    def __init__(
        self, graph: Graph, nodes: Array, backend: Backend, *, lower: bool = True, room: int = 0
    ) -> None:
        """Prepare to eliminate `nodes` in this order. All other nodes are sinks.

        Without `lower`, L is not kept. `room` is the number of entries that U is expected to have.
        """
        self.backend = backend
        self.count = count = len(nodes)
        self.done = 0
        self.steps = 0
        self.order, self.place = with_sinks_last(graph.size, nodes)
        self._keep_lower = lower
        has_one_sink = graph.size <= count + 1
        self._most_loss = _MOST_LOSS_ONE_SINK if has_one_sink else _MOST_LOSS_MANY_SINKS
        first, edges = by_row(self.place[graph.source], graph.size)
        self._rows = [first, self.place[graph.target[edges]], graph.rate[edges]]
        self._least_steps = 4 * max(len(edges), 2 * room) + ROW_STEPS * count
        self._row_length = graph.size + (1 << _LARGEST_CHUNK_BITS)  # whole chunks
        room = max(room, len(edges)) + 2 * graph.size + 40
        require("memory", room * (32 + 2 * backend.itemsize), "The elimination")

        def integers(size: int) -> Array:
            return np.zeros(size, dtype=np.int64)

        self._triangles = Triangles(
            first_run=integers(count + 1),
            run_column=integers(room),
            run_start=integers(room + 1),
            upper=backend.zeros(room),
            first_lower=integers(count + 1),
            lower_column=integers(room),
            lower=backend.zeros(room),
            pivot=backend.zeros(count),
        )
        chunks = graph.size // 2 + 16
        losses = np.zeros((2, count if backend.bounded_range else 0))
        self._scratch = [
            backend.zeros(self._row_length),
            integers(chunks),
            integers(chunks),
            *losses,
        ]

    def advance(self, allowed: float = math.inf) -> bool:
        """Go on until about `allowed` steps are spent in all. Is the elimination complete?"""
        backend = self.backend
        while self.done < self.count:
            if self.steps > allowed:
                return False
            require("work", self.steps * backend.cost, "The elimination")
            self._make_room()
            report(f"Eliminating {self.count:,} states", self.done / self.count)
            expected = max(self._least_steps, self.steps)
            is_compiled = backend.bounded_range and backend.is_compiled(expected)
            budget = min(_STEPS_A_CALL / backend.cost, expected + 1e5, allowed - self.steps)
            options = [
                int(budget),
                _LARGEST_CHUNK_BITS if is_compiled else 1,
                self._keep_lower,
                SMALLEST_PIVOT if backend.bounded_range else 0.0,
                self._most_loss,
                backend.zero,
            ]
            progress = np.array([self.done, 0])
            outputs = [*self._triangles, *self._scratch, progress]
            in_range = backend.run(eliminate_rows, expected, [*options, *self._rows], outputs)
            self.done = int(progress[0])
            self.steps += int(progress[1])
            if not in_range:
                error = Underflow()
                error.node = int(self.order[self.done])
                raise error
        return True

    @property
    def entries(self) -> int:
        """The numbers in the factors so far."""
        filled = self._filled()
        return filled["upper"] + filled["lower"]

    def _filled(self) -> dict[str, int]:
        """How much is filled of each of the arrays that grow."""
        runs = int(self._triangles.first_run[self.done])
        lowers = int(self._triangles.first_lower[self.done])
        return {
            "run_column": runs,
            "run_start": runs + 1,
            "upper": int(self._triangles.run_start[runs]),
            "lower_column": lowers,
            "lower": lowers,
        }

    def _make_room(self) -> None:
        """Enlarge each array that could not hold one more full row."""
        for name, filled in self._filled().items():
            old = getattr(self._triangles, name)
            if filled + self._row_length + 1 > len(old):
                size = 3 * filled + self._row_length + 2
                require("memory", 2 * size * self.backend.itemsize, "The elimination")
                holds_rates = name in ("upper", "lower")
                new = self.backend.zeros(size) if holds_rates else np.zeros(size, old.dtype)
                new[:filled] = old[:filled]
                self._triangles = self._triangles._replace(**{name: new})

    def finish(self) -> RowFactors:
        """Eliminate the remaining nodes, and return the factors."""
        self.advance()
        trimmed = {
            name: getattr(self._triangles, name)[:end] for name, end in self._filled().items()
        }
        triangles = self._triangles._replace(**trimmed)
        return RowFactors(self.backend, self.steps, self.order, self.place, triangles)
