"""A level-dependent QBD whose levels share one sparse pattern, after Shin and Moon.

A quasi-birth-and-death process (QBD) has the blocks down_n, local_n and up_n at level n. Going
down, N_n = (-(local_n + up_n G_(n+1)))^-1 and G_n = N_n down_n. Going up again, the stationary
vector is x_n = x_(n-1) up_(n-1) N_n. Only the rows of N_n for the *rises* are needed, the phases
that are entered from below; or else the columns of G_n for the *falls*, which are entered from
above. With few of either and a sparse local block, as in the M/M/c retrial queue, a level costs
O(phases). Nothing is subtracted.

In generalized truncation the levels above the top are *frozen*: they have the top's rates. Their G
is the limit of repeating the top level, and they form a geometric tail. In plain truncation, a move
above the top stays in it.
"""

import math
from collections.abc import Callable

import numpy as np

from markovspec.errors import RangeError
from markovspec.solvers.gth.elimination import SMALLEST_PIVOT
from markovspec.support.limits import require
from markovspec_backends import Array, Backend

from .level_kernels import Rates, ascend, descend_by_columns, descend_by_rows
from .level_plan import LevelPlan

_STEPS_A_CALL = 1e8  # short calls leave room for Ctrl-C
_FROZEN_BATCH = 32  # frozen levels between two tests of whether their G has settled


class LevelRecursion:
    """The levels 0 to top of a QBD, censored from above. Phases are named by `plan.place`.

    At level n, edge e has the rate `factor[e] * table[n, function[e]]`, and the first column of
    `table` is 1. `passage` is G of level 0, from `plan.rises` to `plan.falls`. `unsettled` is by
    how much the G of the frozen levels last changed.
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
        self.plan = plan
        self.backend = backend
        self.count = len(table)  # of the levels
        self.size = len(plan.place)  # of a level
        rises = len(plan.rises)
        falls = len(plan.falls)
        self.width = rises * (self.size if plan.by_rows else falls)  # numbers kept for each level
        self.work = self.count * plan.steps
        memory = self.count * (self.width + 3 * self.size) * backend.itemsize
        require("memory", memory, "The truncated chain")
        require("work", self.work * backend.cost, "The truncated chain")
        self.rates = _rates(plan, factor, function, table, backend)
        self.kept = backend.storage((self.count + 1) * self.width, self.work)
        self._scratch = [backend.zeros(plan.slots), backend.zeros(self.size)]
        self._levels_a_call = 1 + int(_STEPS_A_CALL // plan.steps)

        g = backend.zeros(rises * falls)
        self.frozen = plan.by_rows and repeats > 0
        self.unsettled = self._settle_frozen_levels(table[-1], g, repeats) if self.frozen else 0.0
        self._descend(g)
        if not plan.by_rows:
            g = backend.fetch(self.kept[: self.width])
        self.passage = g.reshape(rises, falls)

    def _kept_of(self, low: int, high: int) -> Array:
        """What is kept of the levels from `low` to `high`, and of the one above."""
        return self.kept[low * self.width : (high + 2) * self.width]

    def _descend(self, g: Array) -> None:
        top = self.count - 1
        for high in range(top, -1, -self._levels_a_call):
            low = max(high - self._levels_a_call + 1, 0)
            inputs = [self.plan, self.rates, high, low, high == top and not self.frozen]
            kept = self._kept_of(low, high)
            if self.plan.by_rows:
                self._run(descend_by_rows, high - low + 1, inputs, [g, *self._scratch, kept])
            else:
                outputs = [*self._scratch, self.backend.zeros(self.size), kept]
                self._run(descend_by_columns, high - low + 1, inputs, outputs)

    def _run(
        self, routine: Callable[..., bool], levels: int, inputs: list, outputs: list[Array]
    ) -> None:
        if not self.backend.run(routine, levels * self.plan.steps, inputs, outputs):
            raise RangeError

    def _settle_frozen_levels(self, top_row: Array, g: Array, repeats: int) -> float:
        """Put the G of the frozen levels into `g`, and return by how much it last changed."""
        batch = min(repeats, _FROZEN_BATCH)
        rates = self.rates._replace(table=np.tile(top_row, batch))
        change = math.inf
        for done in range(0, repeats, batch):
            old = g.copy()
            kept = self.backend.storage(batch * self.width, self.work)
            inputs = [self.plan, rates, batch - 1, 0, done == 0]
            self._run(descend_by_rows, batch, inputs, [g, *self._scratch, kept])
            change = float(np.abs(g - old).max())
            if change <= 4 * self.backend.eps:
                break
        return change

    def spread(self, flow: Array) -> tuple[Array, Array, Array]:
        """The times in all levels, from the flow into `plan.rises` of level 0.

        The results are a row of times for each level, in the back end's storage; the power of
        2**200 by which each row is to be multiplied; and the flow into the top, on the top's scale.
        """
        size = self.size
        flow = flow.copy()
        entered = flow.copy()
        time = self.backend.storage(self.count * size, self.work)
        power = np.zeros(self.count + 1, dtype=np.int64)
        top = -1 if self.frozen else self.count - 1  # the level that reflects, if one does
        steps_a_level = 20 + (self.width if self.plan.by_rows else self.plan.steps)
        for low in range(0, self.count, self._levels_a_call):
            high = min(low + self._levels_a_call, self.count) - 1
            inputs = [self.plan, self.rates, low, high, top, self._kept_of(low, high)]
            outputs = [flow, entered, *self._scratch, time[low * size : (high + 1) * size], power]
            self.backend.run(ascend, (high - low + 1) * steps_a_level, inputs, outputs)
        return time.reshape(-1, size), power[:-1], entered

    def frozen_level(self) -> tuple[Array, Array]:
        """For a unit of flow into each of `plan.rises` in a frozen level: the times there, and
        the flow into the rises of the level above."""
        plan = self.plan
        rates = self.rates
        top = self.count - 1
        stored = self.kept[top * self.width : self.count * self.width]
        times = self.backend.fetch(stored).reshape(-1, self.size)
        varying = rates.table[top * rates.width + rates.function[plan.up_edge]]
        flows = times[:, plan.up_phase] * (rates.factor[plan.up_edge] * varying)
        onward = [self.backend.sum_by(plan.up_rise, row, len(times)) for row in flows]
        return times, np.array(onward)


def _rates(
    plan: LevelPlan, factor: Array, function: Array, table: Array, backend: Backend
) -> Rates:
    factor = np.ascontiguousarray(factor)
    function = function.astype(np.uint32)
    varies = function[plan.flat_edge] > 0
    varying_edges = plan.flat_edge[varies]
    return Rates(
        factor,
        function,
        table.ravel(),
        width=table.shape[1],
        zero=backend.zero,
        least_pivot=SMALLEST_PIVOT if backend.bounded_range else 0.0,
        steady=backend.sum_by(plan.flat_slot[~varies], factor[plan.flat_edge[~varies]], plan.slots),
        varying_slot=plan.flat_slot[varies],
        varying_factor=factor[varying_edges],
        varying_function=function[varying_edges],
    )
