"""How far to raise the truncation levels, for few solves of which none is far too large."""

import math
from dataclasses import replace

from markovspec_backends import Number

from .answer import Answer
from .tail_error import SAFETY, TailError

OVERSHOOT = 1.1  # at most, on a predicted distance, since one more solve costs far more
PATH_OVERSHOOT = 1.25  # the loss of paths often falls more slowly later on
LATER_QUESTIONS = 1000  # for lost paths the aim is this much lower, as a mean weighs them more
AGREEMENT = 1 / 8  # two predictions that differ by less are trusted, however far they lead
LEAST_STEP = 1 / 6  # as a share of the levels so far


class Growth:
    """Remembers how the error fell along each truncated variable."""

    def __init__(self) -> None:
        self._last: dict[int, tuple[int, Number, float]] = {}  # size, error, predicted size
        self._fall: dict[int, TailError] = {}

    def steps(
        self,
        sizes: dict[int, int],
        errors: dict[int, Number],
        tol: Number,
        answer: Answer,
        stride: float,
        is_first: bool,
    ) -> dict[int, int]:
        """For the variables with these numbers of levels and relative errors: the levels to add.

        `is_first` says that the errors are those of a new question.
        """
        steps = {}
        for place, size in sizes.items():
            error, tail = errors[place], answer.tails.get(place)
            before, earlier, predicted = (
                (size, 0, 0) if is_first else self._last.get(place, (size, 0, 0))
            )
            falls = before < size and error < min(earlier / 10, 1)
            if falls:
                self._fall[place] = TailError(1, error / earlier, size - before)
            # The fall between two solves is the safer guide: the edge distorts that within one.
            trend = (
                self._fall[place].distance if falls or (is_first and place in self._fall) else None
            )
            most, distance, margin = stride, math.inf, 1.0
            if tail is not None:
                tail = replace(tail, error=error)
                farther = min(1 + tail.distance(tol) / size, 1e3)  # a mean weighs those levels more
                distance = tail.distance(tol / farther)
                if trend and len(answer.tails) > 1:
                    distance = max(distance, trend(tol / SAFETY / error))
                doubt = abs(predicted / (size + distance) - 1)
                most = math.inf if doubt < AGREEMENT and (error < 1 or size >= 64) else most
                margin = min(OVERSHOOT, 1.01 + doubt)
                most = max(most, 3) if falls else most
            elif len(sizes) > 1:
                most = min(stride, 1.5)
            elif answer.reach > size:
                most = max(stride, min(answer.reach / size, 8))
            elif trend and not answer.compare:
                distance, most = (
                    PATH_OVERSHOOT * trend(tol / LATER_QUESTIONS / error),
                    3 * stride if stride >= 2 else stride,
                )
            self._last[place] = size, error, size + distance
            steps[place] = int(
                min(
                    max(margin * distance + (tail.length if tail else 0), LEAST_STEP * size),
                    (most - 1) * size,
                )
            ) + bool(tail)
        return steps
