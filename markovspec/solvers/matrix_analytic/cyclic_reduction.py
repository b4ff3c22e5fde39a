"""The matrix G of a QBD, by cyclic reduction (Bini and Meini) without subtraction.

A quasi-birth-and-death process (QBD) has the same blocks of rates `down`, `local` and `up` at each
level. G[i, j] is the probability that the level first falls by one in phase j, from phase i.

Each step censors every second level. `first` is the local block of the lowest level, which has no
censored level below it. With N for the mean times within one level,

    local += up N down + down N up,   first += up N down,   up = up N up,   down = down N down,

and G = (-first)^-1 down_0 in the limit. Diagonals are never formed: they follow from the other
rates of their rows, as in Nguyen and Poloni's componentwise accurate version. A step costs about
14 m^3 operations for m phases, and the error is squared by each.

In a recurrent chain the rows of `down` become multiples of one row g long before `up` vanishes.
Whatever goes up then returns with the phase distribution g, which ends the reduction early.
"""

import math

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.gth.dense import sojourns
from markovspec_backends import Array, Backend

_ROUNDING = 128  # units of the last place, within which two rows count as proportional


def reduce_cyclically(
    down: Array, local: Array, up: Array, recurrent: bool, backend: Backend
) -> Array:
    """G for the rates of a conservative QBD. `recurrent` says that G is stochastic."""
    product = backend.matmul
    eps = backend.eps
    first_down = down
    first_exits = down.sum(axis=1)
    first = local

    def with_common_return(row: Array, rates_up: Array) -> Array:
        """G, if all that goes up at these rates comes back with the distribution `row`."""
        return product(sojourns(first + np.outer(rates_up, row), first_exits, backend), first_down)

    if recurrent and (row := _common_row(down, backend)) is not None:
        return with_common_return(row, up.sum(axis=1))
    quiet_steps = 0  # in a row, that added nothing to `first`
    # Near the critical case a step gains only one bit, and the rates may span many more.
    for _ in range(200 - 2 * math.floor(backend.log2(eps))):
        rates_up = up.sum(axis=1)
        within = sojourns(local, down.sum(axis=1) + rates_up, backend)
        leaves_down = product(within, down)
        returns_from_above = product(up, leaves_down)
        two_down = product(down, leaves_down)
        first = first + returns_from_above
        if recurrent and (row := _common_row(two_down, backend)) is not None:
            return with_common_return(row, up @ (within @ rates_up))
        leaves_up = product(within, up)
        local = local + returns_from_above + product(down, leaves_up)
        up = product(up, leaves_up)
        down = two_down
        is_quiet = (returns_from_above <= eps * first).all() or not up.any()
        quiet_steps = quiet_steps + 1 if is_quiet else 0
        # In a transient chain the escapes never vanish, so only patience shows the limit.
        if quiet_steps >= (1 if recurrent else 3):
            escapes = up.sum(axis=1)
            within = sojourns(first, first_exits + escapes, backend)
            if not recurrent or (within @ escapes).max() <= eps:
                return product(within, first_down)
    raise AccuracyError("Cyclic reduction has not converged.")


def _common_row(down: Array, backend: Backend) -> Array | None:
    """The distribution of which all rows are multiples, entry by entry; if there is one."""
    totals = down.sum(axis=1)
    row = down.sum(axis=0)
    if not row.any():
        return None
    row = row / row.sum()
    for rows in (slice(1), slice(None)):  # the first row usually tells
        expected = np.outer(totals[rows], row)
        if not (np.abs(down[rows] - expected) <= _ROUNDING * backend.eps * expected).all():
            return None
    return row
