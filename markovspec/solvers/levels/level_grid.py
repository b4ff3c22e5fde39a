"""A generator on a grid of phases by levels, which is multiplied by vectors but never written out.

If all levels have the same transitions between their phases, a chain of millions of states is
described by those of one level. A vector is then a matrix with a row for each phase and a column
for each level, and one transition adds a multiple of a row, shifted by its jump, to another row.
That loop runs in vector instructions and needs no indices, so it is several times faster than a
sparse product, and the memory is that of the vectors alone.

A *run* is one such transition over a range of levels. An irregular transition, as at the lowest
levels or at the truncation, is a run of length one.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph, runs
from markovspec.solvers.graphs.search import by_row
from markovspec_backends import Array, Float64, kernel

FLOATS = Float64()
SPLITTER = 2.0**27 + 1  # a product with it splits a float into halves whose products are exact


class Runs(NamedTuple):
    """From the phase `source` at each level l with `begin` <= l < `end`, to the phase `target` at
    level l + `jump`. The rate is `rate` times function number `function` of l."""

    source: Array
    target: Array
    jump: Array
    function: Array
    rate: Array
    begin: Array
    end: Array

    def only(self, chosen: Array) -> Runs:
        return Runs(*(column[chosen] for column in self))

    def plus(self, other: Runs) -> Runs:
        return Runs(*map(np.concatenate, zip(self, other, strict=True)))

    def merged(self) -> Runs:
        """The same, with one run for all that differ only in their rates."""
        keys = [self.source, self.target, self.jump, self.function, self.begin, self.end]
        order = np.lexsort(keys)
        is_new = np.zeros(len(order), dtype=bool)
        is_new[:1] = True
        for key in keys:
            is_new[1:] |= np.diff(key[order]) != 0
        first = np.flatnonzero(is_new)
        return self.only(order[first])._replace(rate=np.add.reduceat(self.rate[order], first))


class _Packed(NamedTuple):
    """Runs as the kernels read them: those into row i are `first[i]` up to `first[i + 1]`.

    All positions are unsigned, which spares compiled loops the test for a negative index.
    """

    first: Array
    source: Array  # the position of the first entry that is read, in the flat vector
    level: Array  # of the first entry that is written
    length: Array
    function: Array  # the position of its first value in the flat table; 0 if it is constant
    rate: Array
    row_start: Array  # of each row in the flat result, and then its end


@dataclass(frozen=True)
class LevelGrid:
    """A linear map from vectors on a grid to vectors with `rows` rows, on the same levels.

    `table` has a row for each function and a column for each level. Its row 0 is all ones.
    """

    runs: Runs
    rows: int
    table: Array

    @property
    def levels(self) -> int:
        return self.table.shape[1]

    @functools.cached_property
    def entries(self) -> int:
        """The number of transitions between states."""
        return int((self.runs.end - self.runs.begin).sum())

    @functools.cached_property
    def _packed(self) -> _Packed:
        first, order = by_row(self.runs.target, self.rows)
        by_target = self.runs.only(order)
        begin = by_target.begin
        function = np.where(by_target.function > 0, by_target.function * self.levels + begin, 0)
        source = by_target.source * self.levels + begin
        positions = [first, source, begin + by_target.jump, by_target.end - begin, function]
        row_start = np.arange(self.rows + 1, dtype=np.uint32) * np.uint32(self.levels)
        return _Packed._make([*(p.astype(np.uint32) for p in positions), by_target.rate, row_start])

    def inflow(self, vector: Array) -> Array:
        """The flow into each entry."""
        result = np.zeros((self.rows, self.levels))
        inputs = [self._packed, self.table.ravel(), vector.ravel()]
        FLOATS.run(_add_inflows, self.entries, inputs, [result.ravel()])
        return result

    def sweep(self, vector: Array, rows: Array, mean_stay: Array, source: Array | None) -> None:
        """One Gauss–Seidel step for each of `rows` in turn: the row becomes its inflow, plus its
        `source`, times its `mean_stay`."""
        given = np.zeros(0) if source is None else source.ravel()
        inputs = [self._packed, self.table.ravel(), rows, mean_stay.ravel(), given]
        FLOATS.run(_gauss_seidel, self.entries, inputs, [np.zeros(self.levels), vector.ravel()])

    def imbalance(self, high: Array, low: Array) -> Array:
        """The inflow less the outflow of each state under the vector `high` + `low`, with twice
        the digits of floats in all that cancels."""
        total = np.zeros_like(high)
        error = np.zeros_like(high)
        inputs = [self._packed, self.table.ravel(), high.ravel(), low.ravel()]
        scratch = [np.zeros(self.levels), np.zeros(self.levels)]
        FLOATS.run(_imbalance, 20 * self.entries, inputs, [*scratch, total.ravel(), error.ravel()])
        total += error
        return total

    def exits(self) -> Array:
        """The total rate out of each state."""
        own = self.runs._replace(target=self.runs.source, jump=0 * self.runs.jump)
        return replace(self, runs=own.merged()).inflow(np.ones((self.rows, self.levels)))

    def graph(self) -> Graph:
        """All transitions, written out. Phase i at level l is the node l * `rows` + i."""
        run, step = runs(self.runs.end - self.runs.begin)
        listed = self.runs.only(run)
        level = listed.begin + step
        source = level * self.rows + listed.source
        target = (level + listed.jump) * self.rows + listed.target
        rate = listed.rate * self.table[listed.function, level]
        return Graph(self.rows * self.levels, source, target, rate)

    def unbalanced_share(self, vector: Array) -> float:
        """The share of the flow that does not balance."""
        inflow = self.inflow(vector)
        return float(np.abs(inflow - vector * self.exits()).sum() / inflow.sum())

    def moved_flow(self, vector: Array, levels: int) -> Array:
        """The flow that rises beyond so many levels: plus where it lands, and minus where it would
        stop if the chain ended there."""
        rising = self.runs.only(self.runs.jump > 0)
        begin = np.maximum(rising.begin, levels - rising.jump)
        crossing = rising._replace(begin=begin, end=np.minimum(rising.end, levels))
        moved = replace(self, runs=crossing.only(crossing.begin < crossing.end)).inflow(vector)
        moved[:, levels - 1] -= moved.sum(axis=1)
        return moved

    def without_dead_ends(self) -> LevelGrid:
        """The chain without those jumps that the truncation has stopped where there is no state."""
        old = self.runs
        is_state = self.exits()[:, -1] > 0
        is_stopped = (old.end - old.begin == 1) & (old.begin + old.jump == self.levels - 1)
        return replace(self, runs=old.only(~is_stopped | is_state[old.target]))

    def shifted(self, offset: Array) -> LevelGrid:
        """The chain with each row moved up by its `offset`, in levels. It must be `truncated`."""
        if not offset.any():
            return self
        old = self.runs
        shift = offset[old.source]
        span = int(offset.max()) + 1
        pairs = np.append(0, np.where(old.function > 0, old.function * span + shift, 0))
        pairs, function = np.unique(pairs, return_inverse=True)
        old_level = np.maximum(np.arange(self.levels) - pairs[:, None] % span, 0)
        new = old._replace(
            jump=old.jump + offset[old.target] - shift,
            function=function[1:],
            begin=old.begin + shift,
            end=old.end + shift,
        )
        return LevelGrid(new, self.rows, self.table[pairs[:, None] // span, old_level])

    def truncated(self, levels: int) -> LevelGrid:
        """The chain on so many levels. A jump beyond them stops at the last, in its own phase."""
        kept = self.runs._replace(end=np.minimum(self.runs.end, levels))
        kept = kept.only(kept.begin < kept.end)
        inner_end = np.clip(levels - kept.jump, kept.begin, kept.end)
        run, step = runs(np.maximum(kept.end - inner_end, 0))
        level = inner_end[run] + step
        stopped = kept.only(run)._replace(jump=levels - 1 - level, begin=level, end=level + 1)
        every = kept._replace(end=inner_end).plus(stopped)
        is_move = (every.source != every.target) | (every.jump != 0)
        every = every.only(is_move & (every.begin < every.end))
        return LevelGrid(every, self.rows, np.ascontiguousarray(self.table[:, :levels]))


@kernel
def _add_runs(
    packed: _Packed, row: int, table: Array, vector: Array, result: Array, start: int
) -> None:
    """Add the flow into one row to `result`, from the position `start` on."""
    for run in range(packed.first[row], packed.first[row + 1]):
        source = packed.source[run]
        target = start + packed.level[run]
        function = packed.function[run]
        rate = packed.rate[run]
        if function:
            for step in range(packed.length[run]):
                result[target + step] += rate * table[function + step] * vector[source + step]
        else:
            for step in range(packed.length[run]):
                result[target + step] += rate * vector[source + step]


@kernel
def _add_inflows(packed: _Packed, table: Array, vector: Array, result: Array) -> None:
    for row in range(len(packed.row_start) - 1):
        _add_runs(packed, row, table, vector, result, packed.row_start[row])


@kernel
def _gauss_seidel(
    packed: _Packed,
    table: Array,
    rows: Array,
    mean_stay: Array,
    source: Array,
    inflow: Array,
    vector: Array,
) -> None:
    """`inflow` is room for one row, and holds zeros."""
    zero = packed.row_start[0]  # as an unsigned number
    levels = packed.row_start[1]
    for row in rows:
        start = packed.row_start[row]
        _add_runs(packed, row, table, vector, inflow, zero)
        if len(source):
            for level in range(levels):
                inflow[level] += source[start + level]
        for level in range(levels):
            vector[start + level] = inflow[level] * mean_stay[start + level]
            inflow[level] = 0.0


@kernel
def _imbalance(
    packed: _Packed,
    table: Array,
    high: Array,
    low: Array,
    flow: Array,
    rest: Array,
    total: Array,
    error: Array,
) -> None:
    """Each product and each sum is done with its rounding error (Dekker; Knuth).

    `flow` + `rest` is the flow along one run, and `total` + `error` the result.
    """
    for row in range(len(packed.row_start) - 1):
        for run in range(packed.first[row], packed.first[row + 1]):
            source = packed.source[run]
            function = packed.function[run]
            length = packed.length[run]
            constant = packed.rate[run]
            for step in range(length):
                x = high[source + step]
                rate = constant * table[function + step]
                x_top = SPLITTER * x
                x_top -= x_top - x
                rate_top = SPLITTER * rate
                rate_top -= rate_top - rate
                x_end = x - x_top
                rate_end = rate - rate_top
                product = x * rate
                flow[step] = product
                rounding = (x_top * rate_top - product) + x_top * rate_end + x_end * rate_top
                rest[step] = rounding + x_end * rate_end + low[source + step] * rate
            target = packed.row_start[row] + packed.level[run]
            _add_exactly(flow, rest, length, 1.0, total, error, target)
            _add_exactly(flow, rest, length, -1.0, total, error, source)


@kernel
def _add_exactly(
    flow: Array, rest: Array, length: int, sign: float, total: Array, error: Array, start: int
) -> None:
    for step in range(length):
        term = sign * flow[step]
        old = total[start + step]
        new = old + term
        total[start + step] = new
        added = new - old
        error[start + step] += (old - (new - added)) + (term - added) + sign * rest[step]
