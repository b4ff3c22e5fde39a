"""How far to raise the truncation levels, for few solves of which none is far too large."""

import math
from dataclasses import replace

from gmpy2 import mpfr

from markovspec_backends import Number

from .answer import Answer
from .tail_error import SAFETY, TailError

OVERSHOOT = 1.1  # at most, on a predicted distance, since one more solve costs far more
PATH_OVERSHOOT = 1.25  # the loss of paths often falls more slowly later on
LATER_QUESTIONS = 1000  # for lost paths the aim is this much lower, as a mean weighs them more
AGREEMENT = 1 / 8  # two predictions that differ by less are trusted, however far they lead
SETTLED = 64  # levels from which that holds even while most of the mass may lie beyond them
LEAST_STEP = 1 / 6  # as a share of the levels so far


class Growth:
    """Remembers how the error fell along one truncated variable."""

    def __init__(self) -> None:
        self._size, self._error, self._predicted = 0, mpfr(0), 0.0
        self._fall: TailError | None = None  # between the last two solves that showed one

    def _trend(self, size: int, error: Number, is_first: bool) -> TailError | None:
        """The error with its fall from solve to solve. A new question inherits the last one's."""
        falls = not is_first and self._size < size and error < min(self._error / 10, 1)
        if falls:
            self._fall = TailError(1, error / self._error, size - self._size)
        self._size, self._error = size, error
        return replace(self._fall, error=error) if self._fall and (falls or is_first) else None

    def for_tail(
        self, size: int, tail: TailError, tol: Number, stride: float, is_first: bool, is_alone: bool
    ) -> int:
        """The levels to add for a sum whose `tail` has a relative error.

        Unless the variable `is_alone` in being truncated, the others' ends distort its tail.
        """
        trend = self._trend(size, tail.error, is_first)
        farther = min(1 + tail.distance(tol) / size, 1e3)  # a mean weighs those levels more
        distance = tail.distance(tol / farther)
        if trend and not is_alone:
            distance = max(distance, trend.distance(tol / SAFETY))
        doubt = 1 if is_first else abs(self._predicted / (size + distance) - 1)
        self._predicted = size + distance
        if doubt < AGREEMENT and (tail.error < 1 or size >= SETTLED):
            stride = math.inf
        elif trend and not is_first:
            stride = max(stride, 3)
        return _bounded(min(OVERSHOOT, 1.01 + doubt) * distance + tail.length, size, stride) + 1

    def for_paths(
        self, size: int, lost: Number, tol: Number, stride: float, is_first: bool, answer: Answer
    ) -> int:
        """The levels to add for an answer with this relative error from paths that were lost."""
        trend = self._trend(size, lost, is_first)
        if answer.reach > size:
            return _bounded(math.inf, size, max(stride, min(answer.reach / size, 8)))
        if trend is None or answer.compare:
            return _bounded(math.inf, size, stride)
        distance = PATH_OVERSHOOT * trend.distance(tol / LATER_QUESTIONS)
        return _bounded(distance, size, 3 * stride if stride >= 2 else stride)


def _bounded(distance: float, size: int, stride: float) -> int:
    return int(min(max(distance, LEAST_STEP * size), (stride - 1) * size))
