"""A level-dependent QBD whose levels share one pattern, after Shin and Moon.

Going down, N_n = (-(local_n + up_n G_(n+1)))^-1 and G_n = N_n down_n. Going up again,
x_n = x_(n-1) up_(n-1) N_n. Only the rows of N_n for phases that are entered from below are needed,
or else the columns of G_n for phases that are entered from above, whichever are fewer. With few of
either and a sparse local block, a level costs O(phases). Nothing is subtracted.

In generalized truncation the levels above the top have the top's rates. Their G is the limit of
repeating the top level, and they form a geometric tail. In plain truncation, moves above the top
stay in it.

In the kernels, max(offset, 0) tells the compiler that an index is not negative, which saves a test.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.gth.elimination import SCALE, SMALLEST_PIVOT
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, kernel, wide_kernel

from .level_plan import LevelPlan


class Rates(NamedTuple):
    """At level n, edge e has the rate factor[e] * table[n * width + function[e]].

    The plan's flat edges of constant rate are summed into `steady`. The others are listed.
    """

    factor: Array
    function: Array
    table: Array
    width: int
    zero: Any
    floor: float
    steady: Array
    varying_slot: Array
    varying_factor: Array
    varying_function: Array


def _rates(
    plan: LevelPlan, factor: Array, function: Array, table: Array, backend: Backend
) -> Rates:
    factor, function = np.ascontiguousarray(factor), function.astype(np.uint32)
    varies = function[plan.flat_edge] > 0
    steady = backend.sum_by(plan.flat_slot[~varies], factor[plan.flat_edge[~varies]], plan.slots)
    floor, edges = SMALLEST_PIVOT if backend.bounded_range else 0.0, plan.flat_edge[varies]
    listed = plan.flat_slot[varies], factor[edges], function[edges]
    return Rates(
        factor, function, table.ravel(), table.shape[1], backend.zero, floor, steady, *listed
    )


@kernel
def _factor(
    p: LevelPlan, r: Rates, level: int, top: bool, g: Array, at: int, slot: Array, stay: Array
) -> bool:
    """Eliminate one level, given the G above it at g[at:]. `stay` gets the inverse pivots."""
    factor, function, table, row = r.factor, r.function, r.table, max(level * r.width, 0)
    first_upper, first_update = p.first_upper, p.first_update
    into, left, right, returns, falls = p.into, p.left, p.right, p.up_returns, len(p.falls)
    steady, slots, factors, functions = (
        r.steady,
        r.varying_slot,
        r.varying_factor,
        r.varying_function,
    )
    for s in range(len(steady)):
        slot[s] = steady[s]
    for i in range(len(slots)):
        slot[slots[i]] += factors[i] * table[row + functions[i]]
    for i in range(len(p.up_edge)):
        rate = factor[p.up_edge[i]] * table[row + function[p.up_edge[i]]]
        if top:
            slot[p.up_slot[i]] += rate
        else:
            own, theirs = max(i * falls, 0), max(at + p.up_rise[i] * falls, 0)
            for c in range(falls):
                slot[returns[own + c]] += rate * g[theirs + c]
    for k in range(len(stay)):
        begin, end = first_upper[k], first_upper[k + 1]
        pivot = slot[begin]
        for s in range(begin + 1, end):
            pivot += slot[s]
        if not pivot > r.floor:
            return False
        stay[k] = inverse = 1 / pivot
        for s in range(begin, end):
            slot[s] *= inverse
        for u in range(first_update[k], first_update[k + 1]):
            slot[into[u]] += slot[left[u]] * slot[right[u]]
    return True


@kernel
def _spend(p: LevelPlan, slot: Array, stay: Array, first: int, time: Array, at: int) -> None:
    """Turn the flow into the phases from `first` on, at time[at:], into the times spent."""
    first_upper, column, first_lower = p.first_upper, p.column, p.first_lower
    lower_row, lower_slot, at = p.lower_row, p.lower_slot, max(at, 0)
    for k in range(first, len(stay)):
        value = time[at + k]
        if value:
            for s in range(first_upper[k] + 1, first_upper[k + 1]):
                time[at + column[s]] += value * slot[s]
    for k in range(len(stay) - 1, -1, -1):
        value = time[at + k]
        for i in range(first_lower[k], first_lower[k + 1]):
            value += time[at + lower_row[i]] * slot[lower_slot[i]]
        time[at + k] = value * stay[k]


@wide_kernel
def _descend_rows(
    p: LevelPlan,
    r: Rates,
    high: int,
    low: int,
    top: bool,
    g: Array,
    slot: Array,
    stay: Array,
    kept: Array,
) -> bool:
    """From level `high` down to `low`: keep rows of N, and leave the lowest G in `g`."""
    size, rises, falls = len(stay), len(p.rises), len(p.falls)
    factor, function, table = r.factor, r.function, r.table
    down_edge, down_fall, down_phase = p.down_edge, p.down_fall, p.down_phase
    for level in range(high, low - 1, -1):
        if not _factor(p, r, level, top and level == high, g, 0, slot, stay):
            return False
        for i in range(len(g)):
            g[i] = r.zero
        row = max(level * r.width, 0)
        for t in range(rises):
            at, own = max(((level - low) * rises + t) * size, 0), max(t * falls, 0)
            kept[at + p.rises[t]] += 1
            _spend(p, slot, stay, p.rises[t], kept, at)
            for i in range(len(down_edge)):
                e = down_edge[i]
                rate = factor[e] * table[row + function[e]]
                g[own + down_fall[i]] += kept[at + down_phase[i]] * rate
    return True


@wide_kernel
def _descend_columns(
    p: LevelPlan,
    r: Rates,
    high: int,
    low: int,
    top: bool,
    slot: Array,
    stay: Array,
    gain: Array,
    kept: Array,
) -> bool:
    """From level `high` down to `low`: keep each G. The one above `high` must be there."""
    size, rises, falls = len(stay), len(p.rises), len(p.falls)
    for level in range(high, low - 1, -1):
        at = (level - low) * rises * falls
        if not _factor(p, r, level, top and level == high, kept, at + rises * falls, slot, stay):
            return False
        for c in range(falls):
            for k in range(size):
                gain[k] = r.zero
            for i in range(len(p.down_edge)):
                if p.down_fall[i] == c:
                    e = p.down_edge[i]
                    gain[p.down_phase[i]] += r.factor[e] * r.table[level * r.width + r.function[e]]
            for k in range(size):
                gain[k] *= stay[k]
                for i in range(p.first_lower[k], p.first_lower[k + 1]):
                    gain[p.lower_row[i]] += slot[p.lower_slot[i]] * gain[k]
            for k in range(size - 1, -1, -1):
                for s in range(p.first_upper[k] + 1, p.first_upper[k + 1]):
                    gain[k] += slot[s] * gain[p.column[s]]
            for t in range(rises):
                kept[at + t * falls + c] = gain[p.rises[t]]
    return True


@wide_kernel
def _ascend(
    p: LevelPlan,
    r: Rates,
    low: int,
    high: int,
    top: int,
    kept: Array,
    flow: Array,
    entered: Array,
    slot: Array,
    stay: Array,
    time: Array,
    power: Array,
) -> None:
    """From the flow into level `low`, the times in the levels up to `high`, each with a scale."""
    size, rises = len(stay), len(p.rises)
    for level in range(low, high + 1):
        at, total = (level - low) * size, r.zero
        for t in range(rises):
            total += flow[t]
        scale = 1.0
        while r.floor > 0 and 0 < total * scale < 1 / SCALE and scale < 1e200:
            scale, power[level] = scale * SCALE, power[level] - 1
        while r.floor > 0 and SCALE < total * scale < math.inf:
            scale, power[level] = scale / SCALE, power[level] + 1
        power[level + 1] = power[level]
        for t in range(rises):
            entered[t] = value = flow[t] if scale == 1 else flow[t] * scale
            flow[t] = r.zero
            if p.by_rows:
                theirs = ((level - low) * rises + t) * size
                for k in range(size):
                    time[at + k] += value * kept[theirs + k]
            else:
                time[at + p.rises[t]] = value
        if not p.by_rows:
            above = (level - low + 1) * rises * len(p.falls)
            _factor(p, r, level, level == top, kept, above, slot, stay)
            _spend(p, slot, stay, 0, time, at)
        for i in range(len(p.up_edge)):
            rate = r.factor[p.up_edge[i]] * r.table[level * r.width + r.function[p.up_edge[i]]]
            flow[p.up_rise[i]] += time[at + p.up_phase[i]] * rate


class LevelRecursion:
    """The levels 0 to top of a QBD, censored from above. Phases are named by `plan.place`.

    `table` has a row for each level, and ones in its first column. `passage` is G of level 0, from
    `plan.rises` to `plan.falls`.
    """

    def __init__(
        self,
        plan: LevelPlan,
        factor: Array,
        function: Array,
        table: Array,
        backend: Backend,
        repeats: int,
    ) -> None:
        """Repeat the top level at most `repeats` times, until G settles; 0 truncates plainly."""
        self.plan, self.backend, self.count = plan, backend, len(table)
        self.size, rises, falls = len(plan.place), len(plan.rises), len(plan.falls)
        self.width = rises * (self.size if plan.by_rows else falls)
        needed = self.count * (self.width + 3 * self.size) * backend.itemsize
        require("memory", needed, "The truncated chain")
        require("work", self.count * plan.steps * backend.cost, "The truncated chain")
        self.rates = _rates(plan, factor, function, table, backend)
        self.scratch = [backend.zeros(plan.slots), backend.zeros(self.size)]
        self.work = self.count * plan.steps
        self.kept = backend.storage((self.count + 1) * self.width, self.work)
        self.stride = 1 + int(1e8 // plan.steps)  # levels between two chances for Ctrl-C
        g = backend.zeros(rises * falls)
        self.frozen = plan.by_rows and repeats > 0
        self.unsettled = self._freeze(table[-1], g, repeats) if self.frozen else 0.0
        for high in range(self.count - 1, -1, -self.stride):
            low = max(high - self.stride + 1, 0)
            span = [plan, self.rates, high, low, high == self.count - 1 and not self.frozen]
            kept = self.kept[low * self.width : (high + 2) * self.width]
            if plan.by_rows:
                self._run(_descend_rows, high - low + 1, span, [g, *self.scratch, kept])
            else:
                outputs = [*self.scratch, backend.zeros(self.size), kept]
                self._run(_descend_columns, high - low + 1, span, outputs)
        self.passage = (g if plan.by_rows else backend.fetch(self.kept[: self.width])).reshape(
            rises, falls
        )

    def _run(self, routine: Any, levels: int, inputs: list[Any], outputs: list[Array]) -> None:
        if not self.backend.run(routine, levels * self.plan.steps, inputs, outputs):
            raise RangeError

    def _freeze(self, row: Array, g: Array, repeats: int) -> float:
        """Put the G of the frozen levels into `g`, and return by how much it last changed."""
        batch, change = min(repeats, 32), math.inf
        rates = self.rates._replace(table=np.tile(row, batch))
        for done in range(0, repeats, batch):
            old, kept = g.copy(), self.backend.storage(batch * self.width, self.work)
            span = [self.plan, rates, batch - 1, 0, done == 0]
            self._run(_descend_rows, batch, span, [g, *self.scratch, kept])
            change = float(np.abs(g - old).max())
            if change <= 4 * self.backend.eps:
                break
        return change

    def spread(self, flow: Array) -> tuple[Array, Array, Array]:
        """From the flow into `plan.rises` of level 0: each level's times, in the back end's
        storage; its power of SCALE; and the flow into the top, on the top's scale."""
        backend, size, flow, entered = self.backend, self.size, flow.copy(), flow.copy()
        time, power = (
            backend.storage(self.count * size, self.work),
            np.zeros(self.count + 1, dtype=np.int64),
        )
        top = -1 if self.frozen else self.count - 1
        for low in range(0, self.count, self.stride):
            high = min(low + self.stride, self.count) - 1
            kept = self.kept[low * self.width : (high + 2) * self.width]
            outputs = [flow, entered, *self.scratch, time[low * size : (high + 1) * size], power]
            steps = self.width if self.plan.by_rows else self.plan.steps
            span = [self.plan, self.rates, low, high, top, kept]
            backend.run(_ascend, (high - low + 1) * (steps + 20), span, outputs)
        return time.reshape(-1, size), power[:-1], entered

    def frozen_level(self) -> tuple[Array, Array]:
        """For a unit of flow into each of `plan.rises` in a frozen level: the times there, and
        the flow into the level above."""
        plan, r, last = self.plan, self.rates, self.count - 1
        stored = self.kept[last * self.width : self.count * self.width]
        times = self.backend.fetch(stored).reshape(-1, self.size)
        rate = r.factor[plan.up_edge] * r.table[last * r.width + r.function[plan.up_edge]]
        flows = times[:, plan.up_phase] * rate
        return times, np.array([self.backend.sum_by(plan.up_rise, f, len(times)) for f in flows])
