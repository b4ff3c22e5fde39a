"""G of a level-independent QBD by cyclic reduction (Bini and Meini), without subtraction.

Each step censors every second level. With N the sojourn times within one level,

    local += up N down + down N up,   first += up N down,   up = up N up,   down = down N down,

and G = (-first)^-1 down_0 in the limit. Diagonals are never formed: they follow from the other
rates of their rows, as in Nguyen and Poloni's componentwise accurate version. A step costs about
14 m^3 operations, and the error is squared by each.

In a recurrent chain the rows of `down` become multiples of one row g long before `up` vanishes.
Whatever goes up then returns with the phase distribution g, which ends the reduction early.
"""

import math

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.gth.dense import sojourns
from markovspec_backends import Array, Backend


def _common_row(down: Array, backend: Backend) -> Array | None:
    """The distribution of which all rows are multiples, entry by entry; if there is one."""
    totals, row = down.sum(axis=1), down.sum(axis=0)
    if not row.any():
        return None
    row = row / row.sum()
    for rows in (slice(1), slice(None)):  # the first row usually tells
        expected = np.outer(totals[rows], row)
        if not (np.abs(down[rows] - expected) <= 128 * backend.eps * expected).all():
            return None
    return row


def reduce_cyclically(
    down: Array, local: Array, up: Array, recurrent: bool, backend: Backend
) -> Array:
    """G for the rates of a conservative QBD. `recurrent` says that G is stochastic."""
    times, eps = backend.matmul, backend.eps
    lowest, first, exits = down, local, down.sum(axis=1)
    quiet = 0  # steps in a row that added nothing to `first`

    def finish(row: Array, rising: Array) -> Array:
        return times(sojourns(first + np.outer(rising, row), exits, backend), lowest)

    if recurrent and (row := _common_row(down, backend)) is not None:
        return finish(row, up.sum(axis=1))
    for _ in range(200 - 2 * math.floor(backend.log2(eps))):
        rising = up.sum(axis=1)
        within = sojourns(local, down.sum(axis=1) + rising, backend)
        falls = times(within, down)
        returns, lower = times(up, falls), times(down, falls)
        first = first + returns
        if recurrent and (row := _common_row(lower, backend)) is not None:
            return finish(row, up @ (within @ rising))
        rises = times(within, up)
        local, down, up = local + returns + times(down, rises), lower, times(up, rises)
        quiet = quiet + 1 if (returns <= eps * first).all() or not up.any() else 0
        if quiet >= (1 if recurrent else 3):
            escapes = up.sum(axis=1)
            within = sojourns(first, exits + escapes, backend)
            if not recurrent or (within @ escapes).max() <= eps:
                return times(within, lowest)
    raise AccuracyError("Cyclic reduction has not converged.")
