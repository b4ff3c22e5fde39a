"""The matrices G and R of Neuts, for a chain whose levels are all alike.

A chain of M/G/1 type has the blocks of rates [down, local, up_1, up_2, ...]. G[i, j] is the
probability that its level first falls by one in phase j, from phase i. From G follow the matrices
R_k of Ramaswami's recursion for the stationary vector, x_n = sum_k x_(n-k) R_k.

A chain of GI/M/1 type has the blocks [up, local, down_1, down_2, ...], and x_n = x_(n-1) R. Its R
is the G of the chain reversed in time.

Blocks are those of a conservative chain, and the diagonal of `local` is ignored. Errors are
estimates of the relative error of the entries, in units of the back end's `eps`.
"""

import contextlib

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import from_matrix
from markovspec.solvers.gth.dense import phase_vector, sojourns
from markovspec.support.limits import require
from markovspec_backends import Array, Backend, Float64, Number

from .cyclic_reduction import reduce_cyclically
from .g_iteration import ROUNDING, iterate_g, level_returns, with_sinks

__all__ = ["drift_sign", "g_blocks", "r_blocks", "ramaswami", "with_sinks"]

_CLEAR_MARGIN = 1e-9  # a relative drift whose sign floats are sure of
_FEW_PHASES = 8  # up to here, wide numbers are as quick as a trial in floats


def drift_sign(blocks: Array, backend: Backend) -> int:
    """The sign of the mean drift of the level in a chain of M/G/1 type (Neuts's condition).

    Of several closed classes of phases, the highest counts. One that never falls counts as 1.
    """
    if not backend.bounded_range and blocks.shape[1] > _FEW_PHASES:
        floats = Float64()
        rough = blocks.astype(float)
        is_in_range = (rough[blocks.astype(bool)] > 1e-100).all() and rough.max() < 1e100
        with floats.context(), contextlib.suppress(AccuracyError):
            if is_in_range and (sign := _drift_sign(rough, floats, _CLEAR_MARGIN)):
                return sign
    return _drift_sign(blocks, backend, 8 * backend.eps)


def _drift_sign(blocks: Array, backend: Backend, margin: Number) -> int:
    """As `drift_sign`. Flows up and down that differ by at most the share `margin` are equal."""
    phase_rates = blocks.sum(axis=0)
    rate_by_jump = blocks.sum(axis=2)
    levels_up = np.arange(len(blocks) - 1) @ rate_by_jump[1:]
    if phase_rates.all():
        classes = np.zeros(len(phase_rates), dtype=int)
    else:
        classes = from_matrix(phase_rates).closed_classes()
    sign = -1
    for label in range(classes.max() + 1):
        phases = np.flatnonzero(classes == label)
        weights = phase_vector(phase_rates[np.ix_(phases, phases)], backend)
        flow_down = weights @ rate_by_jump[0, phases]
        flow_up = weights @ levels_up[phases]
        if not flow_down or flow_up > flow_down * (1 + margin):
            return 1
        if flow_up >= flow_down * (1 - margin):
            sign = 0
    return sign


def g_blocks(blocks: Array, backend: Backend) -> tuple[Array, float]:
    """G of a chain of M/G/1 type, and its error."""
    size = blocks.shape[1]
    require("work", 5 * len(blocks) * size**3 * backend.cost, "The G matrix")
    recurrent = drift_sign(blocks, backend) <= 0
    if len(blocks) > 3:
        return iterate_g(blocks, recurrent, backend)
    up = blocks[2] if len(blocks) == 3 else backend.zeros((size, size))
    return reduce_cyclically(blocks[0], blocks[1], up, recurrent, backend), ROUNDING


def ramaswami(blocks: Array, passage: Array, backend: Backend) -> tuple[Array, Array]:
    """From G as `passage`: the mean times in a level before a fall, and R_1, R_2, ..."""
    within, landing = level_returns(blocks, passage, backend)
    return within, backend.matmul(landing.reshape(-1, len(within)), within).reshape(landing.shape)


def r_blocks(blocks: Array, losses: Array, backend: Backend) -> tuple[Array, float]:
    """R of a chain of GI/M/1 type, and its error. `losses` are each phase's rates of disaster.

    R is the transpose of G for the chain reversed in time (Asmussen and Ramaswami), which exists
    if the phase process is irreducible or if all phases lead to a loss.
    """
    phase_rates = blocks.sum(axis=0)
    size = len(losses)
    if losses.any():  # reverse against the times before a loss, from one start in each phase
        weights = sojourns(phase_rates, losses, backend).sum(axis=0)
        reversed_losses = (1 / weights)[:, None]
    elif (from_matrix(phase_rates).closed_classes() == 0).all():
        weights = phase_vector(phase_rates, backend)
        reversed_losses = backend.zeros((size, 0))
    else:
        raise AccuracyError("The R matrix needs a phase process that is irreducible.")
    ratio = weights[None, :] / weights[:, None]
    reversed_blocks = with_sinks(blocks.transpose(0, 2, 1) * ratio, reversed_losses, backend)
    passage, error = g_blocks(reversed_blocks, backend)
    return passage[:size, :size].T * ratio, error + ROUNDING / 2
