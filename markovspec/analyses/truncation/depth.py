"""The error from cutting short the unbounded batches of a model, and the stages of its clocks.

A batch of any size is written out up to some size, and the longer ones are lumped into one jump.
A general clock counts the events that happen while it runs in stages, of which the last stands for
all later ones. One whole number, the *depth*, says where both end. Its error is judged by
comparing the answers at two neighbouring depths.
"""

from collections.abc import Sequence

import numpy as np
from gmpy2 import mpfr

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.stages import LEAST_HAZARD
from markovspec.compiler.levels.extent import Extent
from markovspec.errors import RangeError
from markovspec.support.precision import SMALLEST_FLOAT, Precision
from markovspec_backends import Number

from .answer import Answer

FIRST_TERMS = 128  # sizes of a batch, or stages of a clock, that are allowed at depth 0
EXACT_TERMS = 2048  # with exact numbers, where nothing may be neglected
HAZARD_MARGIN = 1e30  # an answer this close to the least rate of a firing may depend on that rate


def settings_at(depth: int, precision: Precision) -> TruncationSettings:
    """With each depth, twice as many terms are allowed, and far less mass may be neglected."""
    if not precision.backend.eps:
        return TruncationSettings(negligible=0, most=EXACT_TERMS)
    spare_digits = 3 + 4 * depth**2 + (2 if precision.digits else 0)
    negligible = precision.tol * mpfr(10) ** -spare_digits
    if precision.backend.bounded_range:
        negligible = max(negligible, mpfr(1e-300))
    terms = max(FIRST_TERMS, 8 * (precision.digits or 0))
    return TruncationSettings(negligible, terms << depth)


def still_to_come(changes: Sequence[Number]) -> Number:
    """The relative error of the last depth, if the `changes` between depths go on falling alike."""
    if len(changes) < 2 or not changes[-2]:
        return mpfr(1)
    ratio = changes[-1] / changes[-2]
    if ratio >= 0.99:
        return mpfr(1)
    return changes[-1] * max(1, ratio / (1 - ratio) / 2)


def lost_by_both(
    answer: Answer, extent: Extent, coarser: Extent, depth: int, precision: Precision
) -> Number:
    """The relative error that the longest batches may cause, although two depths agree.

    `extent` describes the chain at `depth`, and `coarser` that at the depth before.
    """
    lumped = extent.lumped
    if not lumped:
        return mpfr(0)
    reaches_more = extent.reached != coarser.reached
    has_more_states = reaches_more or extent.states != coarser.states
    is_negligible = lumped <= settings_at(depth, precision).negligible
    sizes = np.atleast_1d(answer.scale)
    has_zero = not sizes.all()
    if (reaches_more and is_negligible) or (has_more_states and has_zero):
        # Only long batches reach some states, so they count until floats could not tell.
        return mpfr(lumped) / SMALLEST_FLOAT * precision.tol
    if has_zero and lumped > 1e-9 and depth < 4:
        return mpfr(1)  # a zero is doubted for a few depths, while much is still lumped
    error = lumped * min(answer.largest or 1, 1)
    return max((precision.relative(error, size) for size in sizes if size), default=mpfr(0))


def check_hazard_range(answer: Answer) -> None:
    """For a chain with stages, in floats: raise `RangeError` if the answer is so small or so
    large that the least rate which floats give to a clock's firing may matter to it."""
    sizes = np.abs(np.atleast_1d(answer.scale))
    too_large = sizes > 1 / (HAZARD_MARGIN * LEAST_HAZARD)
    too_small = (sizes > 0) & (sizes < HAZARD_MARGIN * LEAST_HAZARD)
    if (too_large | too_small).any():
        raise RangeError
