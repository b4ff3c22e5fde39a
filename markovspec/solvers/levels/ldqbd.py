"""The stationary vector of a level-dependent quasi-birth-and-death process (QBD).

The method is generalized truncation (Neuts and Rao). Above a top level the rates are frozen, so
that the rest is a level-independent QBD with a geometric tail. With G_n the law of the phase in
which level n - 1 is first reached from level n, and N_n the times in level n until then,

    N_n = (-(local_n + up_n G_(n+1)))^-1,    G_n = N_n down_n,    x_n = x_(n-1) up_(n-1) N_n.

`LevelRecursion` does this arithmetic for the levels between the boundary and the top, which share
one pattern of edges. This file joins it to the boundary: the lowest G closes the boundary to a
finite chain, which the caller solves, and that vector is then carried up through the levels.

The recursion numbers the phases in its own order, that of its `plan`. Of them, the *rises* are
those that are entered from below, and the *falls* those that are entered from above. In floats a
level's vector comes with a power of SCALE, a large power of two, so that it cannot underflow.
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
FEW_REPEATS = 32
MANY_REPEATS = 200_000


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
    """The blocks. `boundary` has its own nodes, and after them those of the first repeating level.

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
        """The order in which the phases of any repeating level are eliminated."""
        plan = plan_level(len(self.below), self.pattern.source, self.pattern.target, self.jump)
        if plan is None:
            raise Unsuitable("its blocks are dense")
        return plan

    @functools.cached_property
    def phase(self) -> Array:
        """The phase in each place of the plan's order."""
        return np.argsort(self.plan.place)

    def recursion(self, table: Array, repeats: int) -> LevelRecursion:
        """The levels of `table`, censored. The top is repeated for its G; with 0, it is cut off."""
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


class Vectors(NamedTuple):
    """The stationary vector, all on one scale. In floats, the first two sum to 1."""

    boundary: Array
    levels: Array  # a row for each repeating level, in the back end's storage
    into_top: Array  # the flow into each of the rises of the top level


class Censored:
    """A QBD up to the level of the last row of `table`, as a finite `graph` on its boundary.

    With `with_tail`, the frozen levels above the top are solved to all digits, for `frozen_tail`.
    """

    def __init__(self, qbd: LevelDependentQBD, table: Array, with_tail: bool) -> None:
        plan = qbd.plan
        if with_tail and not plan.by_rows:
            raise Unsuitable("too many phases are entered from below to freeze a level")
        self.qbd = qbd
        self.backend = qbd.backend
        self.levels = qbd.recursion(table, MANY_REPEATS if with_tail else FEW_REPEATS)
        self.size = qbd.boundary.size - len(qbd.below)  # the boundary's own nodes
        self.rises = self.size + qbd.phase[plan.rises]
        falls = qbd.below[qbd.phase[plan.falls]]
        self.graph = qbd.boundary.with_block(self.rises, falls, self.levels.passage)

    def vectors(self, values: Array, powers: Array) -> Vectors:
        """The whole vector from that of the boundary, which is `values` times SCALE**`powers`."""
        backend, place = self.backend, self.qbd.plan.place
        rising = self.qbd.boundary.only(self.qbd.boundary.target >= self.size)
        weights = values[rising.source]
        weight_powers = powers[rising.source]
        base_power = int(weight_powers[weights > 0].max()) if weights.any() else 0
        if backend.bounded_range:
            weights = rescaled(weights, (weight_powers - base_power) * SCALE_BITS)
        inflow = backend.sum_by(rising.target, weights * rising.rate, rising.size)[self.rises]
        times, level_powers, into_top = self.levels.spread(inflow)
        if backend.bounded_range:
            values, top_factor = self._normalize(values, powers, times, level_powers + base_power)
            into_top = into_top * top_factor
        is_in_order = (place == np.arange(len(place))).all()
        return Vectors(values, times if is_in_order else times[:, place], into_top)

    def _normalize(
        self, values: Array, powers: Array, times: Array, level_powers: Array
    ) -> tuple[Array, float]:
        """Turn the floats `times` into probabilities, in place.

        Returns the probabilities of the boundary, and the factor that the top level took.
        """
        totals = times @ np.ones(times.shape[1])
        masses = unscale(np.append(values, totals), np.append(powers, level_powers), self.backend)
        masses /= masses.sum()
        level_masses = masses[len(values) :]
        totals[totals == 0] = 1
        factors = level_masses / totals
        if factors.min() > 1e-300:
            times *= factors[:, None]
        else:  # the quotient would underflow before the product does
            times *= (1 / totals)[:, None]
            times *= level_masses[:, None]
        return masses[: len(values)], factors[-1]

    def frozen_tail(self, into_top: Array) -> tuple[Recurrence, Array]:
        """The flows into the levels above the top, and the matrix that turns one into a vector.

        Raises `Unsuitable` if the frozen levels drift upward, or so nearly that no digit is left.
        """
        eps = self.backend.eps
        times, onward = self.levels.frozen_level()
        recurrence = Recurrence(onward[None], into_top[None], self.backend)
        try:
            is_stable = self.levels.unsettled <= 64 * eps and recurrence.condition <= 0.01 / eps
        except RangeError:
            raise
        except AccuracyError:  # the sum over the levels diverges
            is_stable = False
        if not is_stable:
            raise Unsuitable("the tail that is frozen at this level is not stable")
        return recurrence, times[:, self.qbd.plan.place]
