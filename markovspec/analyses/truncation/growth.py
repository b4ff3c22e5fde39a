"""By how many levels to enlarge a truncated chain whose error is still too large.

The aim is few solves, of which none is far larger than needed. The error of a truncation mostly
falls geometrically with the level. So the number of further levels is predicted as

    log(tolerance / error) / log(the ratio by which the error falls with each level).

That ratio comes from the last terms of a sum, or from the errors of the last two solves. A
prediction from a small chain is unreliable, so a step may at most multiply the number of levels by
a factor, the *stride*, until two predictions agree. Only time depends on these choices: each
answer is judged by its own error.
"""

import math
from dataclasses import replace

from gmpy2 import mpfr

from markovspec_backends import Number

from .answer import Answer
from .tail_error import SAFETY, TailError

OVERSHOOT = 1.1  # at most, on a predicted distance, since one more solve costs far more
LEAST_OVERSHOOT = 1.01
PATH_OVERSHOOT = 1.25  # the loss of paths often falls more slowly later on
LATER_QUESTIONS = 1000  # for lost paths the aim is this much lower, as a mean weighs them more
AGREEMENT = 1 / 8  # two predictions that differ by less are trusted, however far they lead
SETTLED = 64  # levels from which that holds even while most of the mass may lie beyond them
LEAST_STEP = 1 / 6  # as a share of the levels so far
DEAR_SIZE = 100  # levels from which a solve with several truncated variables is worth saving
HALF_WAY = 0.4  # the size of a solve on the way to a predicted size, as a share of that
TREND_STRIDE = 3  # that is allowed once the error has been seen to fall from solve to solve
REACH_STRIDE = 8  # that is allowed toward a level which the answer itself has named


class Growth:
    """Remembers how the error fell along one truncated variable.

    In each method, the chain has `size` levels, errors are relative, and `tol` is the error aimed
    at. `is_first` says that this is the first failure of a new question, whose error cannot be
    compared with the last one.
    """

    def __init__(self) -> None:
        self._size = 0  # of the last solve
        self._error = mpfr(0)
        self._predicted_size = 0.0
        self._fall: TailError | None = None  # between the last two solves that showed one

    def _trend(self, size: int, error: Number, is_first: bool) -> TailError | None:
        """The error with its fall from solve to solve. A new question inherits the last one's."""
        has_fallen = not is_first and self._size < size and error < min(self._error / 10, 1)
        if has_fallen:
            self._fall = TailError(1, error / self._error, size - self._size)
        self._size = size
        self._error = error
        if self._fall is None or not (has_fallen or is_first):
            return None
        return replace(self._fall, error=error)

    def for_tail(
        self, size: int, tail: TailError, tol: Number, stride: float, is_first: bool, is_alone: bool
    ) -> int:
        """The levels to add for a stationary mean, whose terms beyond the end come to `tail`.

        Unless the variable `is_alone` in being truncated, the others' ends distort its tail, and
        the fall from solve to solve is heeded too.
        """
        trend = self._trend(size, tail.error, is_first)
        heavier = min(1 + tail.distance(tol) / size, 1e3)  # a mean weighs the new levels more
        distance = tail.distance(tol / heavier)
        if trend and not is_alone:
            distance = max(distance, trend.distance(tol / SAFETY))
        disagreement = 1 if is_first else abs(self._predicted_size / (size + distance) - 1)
        self._predicted_size = size + distance
        if disagreement < AGREEMENT and (tail.error < 1 or size >= SETTLED):
            stride = math.inf
        elif trend and not is_first:
            stride = max(stride, TREND_STRIDE)
        overshoot = min(OVERSHOOT, LEAST_OVERSHOOT + disagreement)
        step = overshoot * distance + tail.length
        if not is_alone and size >= DEAR_SIZE and size + step > stride * size:
            # The next solve will not be the last, so it should cost little beside the last.
            step = max(HALF_WAY * (size + step) - size, size / 2)
        return _bounded(step, size, stride) + 1

    def for_paths(
        self, size: int, lost: Number, tol: Number, stride: float, is_first: bool, answer: Answer
    ) -> int:
        """The levels to add for an answer that has the error `lost` from paths that left."""
        trend = self._trend(size, lost, is_first)
        if answer.reach > size:
            return _bounded(math.inf, size, max(stride, min(answer.reach / size, REACH_STRIDE)))
        if trend is None or answer.compare:
            return _bounded(math.inf, size, stride)
        distance = PATH_OVERSHOOT * trend.distance(tol / LATER_QUESTIONS)
        is_cautious = stride < 2  # the caller wants short steps
        return _bounded(distance, size, stride if is_cautious else TREND_STRIDE * stride)


def _bounded(distance: float, size: int, stride: float) -> int:
    """`distance`, but not so short as to be useless, nor longer than the `stride` allows."""
    return int(min(max(distance, LEAST_STEP * size), (stride - 1) * size))
