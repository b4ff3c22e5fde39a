"""The inner loops for a level-dependent QBD whose levels share one sparse pattern.

A quasi-birth-and-death process (QBD) has the blocks down_n, local_n and up_n at level n. From the
top level down, N_n = (-(local_n + up_n G_(n+1)))^-1 holds the mean times in level n before a fall,
and G_n = N_n down_n the phase in which the fall ends. From level 0 up, the stationary vector is
x_n = x_(n-1) up_(n-1) N_n.

No dense N_n is formed. The phases of a level are eliminated without subtraction, by a `LevelPlan`:
each rate of the level has a numbered slot, and the plan lists the updates between slots. Its
`rises` are the phases that are entered from below, and its `falls` those entered from above. G is
only needed from the rises to the falls, and is stored by rows.

Each function is a kernel: plain loops over flat arrays, which can be compiled. `max(offset, 0)`
changes nothing, but tells the compiler that an index is not negative, which saves a test.
"""

import math
from typing import NamedTuple

from markovspec.solvers.gth.row_kernels import SCALE
from markovspec_backends import Array, Number, kernel, wide_kernel

from .level_plan import LevelPlan


class Rates(NamedTuple):
    """At level n, edge e has the rate factor[e] * table[n * width + function[e]].

    Of the edges that do not go up, those of constant rate are summed into the slots `steady`, and
    the others are listed once more with their slots.
    """

    factor: Array
    function: Array
    table: Array
    width: int
    zero: Number
    least_pivot: float  # positive in floats, and 0 in numbers of unbounded range
    steady: Array
    varying_slot: Array
    varying_factor: Array
    varying_function: Array


@kernel
def _eliminate_level(
    plan: LevelPlan,
    rates: Rates,
    level: int,
    is_top: bool,
    g: Array,
    g_begin: int,
    slot: Array,
    stay: Array,
) -> bool:
    """Fill the slots of a level and eliminate its phases. False if a pivot is too small.

    The G of the level above stands in `g` from `g_begin` on. In the top level, a jump up changes
    the phase alone. `stay` gets the reciprocals of the pivots.
    """
    # Interpreted code is faster with local names.
    factor = rates.factor
    function = rates.function
    table = rates.table
    steady = rates.steady
    varying_slot = rates.varying_slot
    varying_factor = rates.varying_factor
    varying_function = rates.varying_function
    first_upper = plan.first_upper
    first_update = plan.first_update
    into = plan.into
    left = plan.left
    right = plan.right
    up_returns = plan.up_returns

    row = max(level * rates.width, 0)
    falls = len(plan.falls)
    for number in range(len(steady)):
        slot[number] = steady[number]
    for i in range(len(varying_slot)):
        slot[varying_slot[i]] += varying_factor[i] * table[row + varying_function[i]]
    for i in range(len(plan.up_edge)):
        rate = factor[plan.up_edge[i]] * table[row + function[plan.up_edge[i]]]
        if is_top:
            slot[plan.up_slot[i]] += rate
        else:
            returns = max(i * falls, 0)
            g_row = max(g_begin + plan.up_rise[i] * falls, 0)
            for fall in range(falls):
                slot[up_returns[returns + fall]] += rate * g[g_row + fall]
    for phase in range(len(stay)):
        begin = first_upper[phase]
        end = first_upper[phase + 1]
        pivot = slot[begin]
        for number in range(begin + 1, end):
            pivot += slot[number]
        if not pivot > rates.least_pivot:
            return False
        stay[phase] = inverse = 1 / pivot
        for number in range(begin, end):
            slot[number] *= inverse
        for update in range(first_update[phase], first_update[phase + 1]):
            slot[into[update]] += slot[left[update]] * slot[right[update]]
    return True


@kernel
def _flows_to_times(
    plan: LevelPlan, slot: Array, stay: Array, first_phase: int, time: Array, begin: int
) -> None:
    """Multiply the vector at time[begin:] by N. It is zero before `first_phase`."""
    first_upper = plan.first_upper
    column = plan.column
    first_lower = plan.first_lower
    lower_row = plan.lower_row
    lower_slot = plan.lower_slot
    begin = max(begin, 0)
    for phase in range(first_phase, len(stay)):
        value = time[begin + phase]
        if value:
            for number in range(first_upper[phase] + 1, first_upper[phase + 1]):
                time[begin + column[number]] += value * slot[number]
    for phase in range(len(stay) - 1, -1, -1):
        value = time[begin + phase]
        for i in range(first_lower[phase], first_lower[phase + 1]):
            value += time[begin + lower_row[i]] * slot[lower_slot[i]]
        time[begin + phase] = value * stay[phase]


@wide_kernel
def descend_by_rows(
    plan: LevelPlan,
    rates: Rates,
    high: int,
    low: int,
    high_is_top: bool,
    g: Array,
    slot: Array,
    stay: Array,
    kept: Array,
) -> bool:
    """From level `high` down to `low`, keep each level's rows of N for the rises.

    `g` comes as the G above `high`, and is left as that of `low`. False if a pivot is too small.
    """
    size = len(stay)
    rises = len(plan.rises)
    falls = len(plan.falls)
    factor = rates.factor
    function = rates.function
    table = rates.table
    down_edge = plan.down_edge
    down_fall = plan.down_fall
    down_phase = plan.down_phase
    for level in range(high, low - 1, -1):
        if not _eliminate_level(
            plan, rates, level, high_is_top and level == high, g, 0, slot, stay
        ):
            return False
        for i in range(len(g)):
            g[i] = rates.zero
        row = max(level * rates.width, 0)
        for rise in range(rises):
            times = max(((level - low) * rises + rise) * size, 0)
            g_row = max(rise * falls, 0)
            kept[times + plan.rises[rise]] += 1
            _flows_to_times(plan, slot, stay, plan.rises[rise], kept, times)
            for i in range(len(down_edge)):
                edge = down_edge[i]
                rate = factor[edge] * table[row + function[edge]]
                g[g_row + down_fall[i]] += kept[times + down_phase[i]] * rate
    return True


@wide_kernel
def descend_by_columns(
    plan: LevelPlan,
    rates: Rates,
    high: int,
    low: int,
    high_is_top: bool,
    slot: Array,
    stay: Array,
    chance: Array,
    kept: Array,
) -> bool:
    """From level `high` down to `low`, keep each level's G, found column by column.

    The G above `high` must be in `kept` already. False if a pivot is too small.
    """
    size = len(stay)
    rises = len(plan.rises)
    falls = len(plan.falls)
    for level in range(high, low - 1, -1):
        g_begin = (level - low) * rises * falls
        is_top = high_is_top and level == high
        if not _eliminate_level(
            plan, rates, level, is_top, kept, g_begin + rises * falls, slot, stay
        ):
            return False
        for fall in range(falls):
            for phase in range(size):
                chance[phase] = rates.zero
            for i in range(len(plan.down_edge)):
                if plan.down_fall[i] == fall:
                    edge = plan.down_edge[i]
                    varying = rates.table[level * rates.width + rates.function[edge]]
                    chance[plan.down_phase[i]] += rates.factor[edge] * varying
            for phase in range(size):  # N times that column of rates: forward, then back
                chance[phase] *= stay[phase]
                for i in range(plan.first_lower[phase], plan.first_lower[phase + 1]):
                    chance[plan.lower_row[i]] += slot[plan.lower_slot[i]] * chance[phase]
            for phase in range(size - 1, -1, -1):
                for number in range(plan.first_upper[phase] + 1, plan.first_upper[phase + 1]):
                    chance[phase] += slot[number] * chance[plan.column[number]]
            for rise in range(rises):
                kept[g_begin + rise * falls + fall] = chance[plan.rises[rise]]
    return True


@wide_kernel
def ascend(
    plan: LevelPlan,
    rates: Rates,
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
    """From the `flow` into the rises of level `low`, the times in the levels up to `high`.

    `flow` is left as that into the next level, and `entered` as that into `high`. In floats, the
    times of a level are to be multiplied by SCALE**power[level], so that they stay in range.
    """
    size = len(stay)
    rises = len(plan.rises)
    in_floats = rates.least_pivot > 0
    for level in range(low, high + 1):
        begin = (level - low) * size
        total = rates.zero
        for rise in range(rises):
            total += flow[rise]
        scale = 1.0
        while in_floats and 0 < total * scale < 1 / SCALE and scale < 1e200:  # short of overflow
            scale *= SCALE
            power[level] -= 1
        while in_floats and SCALE < total * scale < math.inf:
            scale /= SCALE
            power[level] += 1
        power[level + 1] = power[level]
        for rise in range(rises):
            entered[rise] = value = flow[rise] if scale == 1 else flow[rise] * scale
            flow[rise] = rates.zero
            if plan.by_rows:
                row_of_n = ((level - low) * rises + rise) * size
                for phase in range(size):
                    time[begin + phase] += value * kept[row_of_n + phase]
            else:
                time[begin + plan.rises[rise]] = value
        if not plan.by_rows:  # only G was kept, so the level is eliminated once more
            g_above = (level - low + 1) * rises * len(plan.falls)
            _eliminate_level(plan, rates, level, level == top, kept, g_above, slot, stay)
            _flows_to_times(plan, slot, stay, 0, time, begin)
        for i in range(len(plan.up_edge)):
            edge = plan.up_edge[i]
            rate = rates.factor[edge] * rates.table[level * rates.width + rates.function[edge]]
            flow[plan.up_rise[i]] += time[begin + plan.up_phase[i]] * rate
