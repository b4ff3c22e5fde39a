"""The stationary vector of a level-dependent QBD, by generalized truncation (Neuts and Rao).

Above a top level the rates are frozen, so that the rest is a level-independent QBD with a
geometric tail. The levels between the boundary and the top share one pattern of edges, and are
censored by the recursion of `level_recursion`. That leaves a finite chain on the boundary.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovspec.errors import AccuracyError, RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.elimination import SCALE, SCALE_BITS, rescaled
from markovspec.solvers.gth.stationary import unscale
from markovspec.solvers.matrix_analytic.ramaswami import Recurrence
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Backend, Float64

from .level_plan import LevelPlan, plan_level
from .level_recursion import LevelRecursion

# The frozen level is repeated this often to find its G: for a start, and to all digits.
FEW_REPEATS, MANY_REPEATS = 32, 200_000


class LowerCut(NamedTuple):
    """What a lower top does to some levels, and to the flow that returns from them.

    `change` has the size of the change in the time of each level and phase. `returns` is the flow
    through them, by the phase that it rises into and the phase that it falls back into.
    `misplaced` is the size of the change in that.
    """

    change: Array
    returns: Array
    misplaced: Array


@dataclass(frozen=True)
class LevelDependentQBD:
    """`boundary` has its own nodes, and after them those of the first repeating level.

    `below` are the boundary's nodes that this level falls to, by phase. At a repeating level, edge
    e of `pattern` changes the level by jump[e]. Its rate is multiplied by entry function[e] of the
    level's row in a table, whose first column holds ones.
    """

    boundary: Graph
    below: Array
    pattern: Graph
    jump: Array
    function: Array
    backend: Backend

    @functools.cached_property
    def plan(self) -> LevelPlan:
        plan = plan_level(len(self.below), self.pattern.source, self.pattern.target, self.jump)
        if plan is None:
            raise Unsuitable("its blocks are dense")
        return plan

    @functools.cached_property
    def phase(self) -> Array:
        """The phase in each place of the plan's order."""
        return np.argsort(self.plan.place)

    def recursion(self, table: Array, repeats: int) -> LevelRecursion:
        return LevelRecursion(
            self.plan, self.pattern.rate, self.function, table, self.backend, repeats
        )

    def decay(self, levels: Array, table: Array) -> Array:
        """Estimates of the logarithm of the mass at all but the first and the last two `levels`.

        The levels are solved as if they were neighbours. The ratio between the flows out of two of
        them is then taken to hold for each level in between.
        """
        times, powers, _ = self.recursion(table, 0).spread(self.backend.ones(len(self.plan.rises)))
        flows = np.log(times[:, self.plan.up_phase].sum(axis=1)) + powers * math.log(SCALE)
        return np.cumsum(np.diff(flows) * np.diff(levels))[:-2]

    def lower_cut(self, table: Array, below: Array, dropped: int) -> LowerCut:
        """The effect on the top levels of a plain truncation that ends `dropped` levels sooner.

        It is worked out in floats. `table` has a row for the level below them and one for each of
        them. `below` holds the times in that level, which stay as they are.
        """
        plan, floats = self.plan, Float64()
        rate = self.pattern.rate.astype(float)
        up = plan.up_edge
        rising = below[self.pattern.source[up]] * rate[up] * table[0, self.function[up]]
        inflow = floats.sum_by(plan.up_rise, rising, len(plan.rises))

        def solved(rows: Array) -> tuple[Array, Array]:
            levels = LevelRecursion(plan, rate, self.function, rows, floats, 0)
            times, powers, _ = levels.spread(inflow)
            if powers.any():
                times = rescaled(times, powers[:, None] * SCALE_BITS)
            return times, inflow[:, None] * levels.passage

        change, returns = solved(table[1:])
        lower_times, lower_returns = solved(table[1:-dropped])
        change[:-dropped] -= lower_times
        return LowerCut(np.abs(change)[:, plan.place], returns, np.abs(returns - lower_returns))


class Censored:
    """A QBD up to the level of the last row of `table`, as a finite `graph` on its boundary."""

    def __init__(self, qbd: LevelDependentQBD, table: Array, with_tail: bool) -> None:
        plan, self.qbd, self.backend = qbd.plan, qbd, qbd.backend
        if with_tail and not plan.by_rows:
            raise Unsuitable("too many phases are entered from below to freeze a level")
        self.levels = qbd.recursion(table, MANY_REPEATS if with_tail else FEW_REPEATS)
        self.size = qbd.boundary.size - len(qbd.below)
        self.rises, falls = self.size + qbd.phase[plan.rises], qbd.below[qbd.phase[plan.falls]]
        self.graph = qbd.boundary.with_block(self.rises, falls, self.levels.passage)

    def vectors(self, values: Array, powers: Array) -> tuple[Array, Array, Array]:
        """From the boundary's vector, as values and powers of SCALE: that vector, a row for each
        repeating level, and the flow into the top, all on one scale. In floats they sum to 1."""
        backend, place = self.backend, self.qbd.plan.place
        out = self.qbd.boundary.only(self.qbd.boundary.target >= self.size)
        weights, own = values[out.source], powers[out.source]
        base = int(own[weights > 0].max()) if weights.any() else 0
        if backend.bounded_range:
            weights = rescaled(weights, (own - base) * SCALE_BITS)
        flow = backend.sum_by(out.target, weights * out.rate, out.size)[self.rises]
        times, scales, into_top = self.levels.spread(flow)
        vector, times, last = self._joined(values, powers, times, scales + base)
        in_order = (place == np.arange(len(place))).all()
        return vector, times if in_order else times[:, place], into_top * last

    def _joined(
        self, values: Array, powers: Array, times: Array, scales: Array
    ) -> tuple[Array, Array, Array]:
        """The boundary and the levels on one scale, and the factor that the top level took."""
        if not self.backend.bounded_range:
            return values, times, self.backend.one
        totals = times @ np.ones(times.shape[1])
        joined = unscale(np.append(values, totals), np.append(powers, scales), self.backend)
        joined /= joined.sum()
        totals[totals == 0] = 1
        shares = joined[len(values) :]
        if (shares / totals).min() > 1e-300:
            times *= (shares / totals)[:, None]
        else:  # the quotient would underflow before the product does
            times *= (1 / totals)[:, None]
            times *= shares[:, None]
        return joined[: len(values)], times, joined[-1] / totals[-1]

    def frozen_tail(self, into_top: Array) -> tuple[Recurrence, Array]:
        """The flows into the levels above the top, and the matrix that turns one into a vector."""
        backend, (times, onward) = self.backend, self.levels.frozen_level()
        recurrence = Recurrence(onward[None], into_top[None], backend)
        try:
            if (
                self.levels.unsettled > 64 * backend.eps
                or recurrence.condition > 0.01 / backend.eps
            ):
                raise AccuracyError
        except RangeError:
            raise
        except AccuracyError:
            raise Unsuitable("the tail that is frozen at this level is not stable") from None
        return recurrence, times[:, self.qbd.plan.place]
