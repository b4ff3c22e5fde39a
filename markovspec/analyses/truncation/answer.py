"""A value worked out on a truncated Markov chain, with what is known about its errors.

An analysis (a stationary mean, a passage time, a transient probability) solves a chain that ends
at a truncation level, and hands an `Answer` to the controller of the truncation. The controller
compares the errors with the tolerance, and either accepts the value or solves a larger chain.

There are two kinds of truncation. An *absorbing* one loses the paths that leave the chain, and
bounds what they would add in `outside`. A *reflecting* one, as for a stationary distribution,
keeps them at the boundary, and estimates the error for each truncated variable in `tails`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from gmpy2 import mpfr

from markovspec.support.precision import Precision
from markovspec_backends import Number

from .tail_error import TailError


@dataclass(frozen=True)
class Answer:
    """Errors are absolute. `value`, `size`, `outside` and `cut_off` may be arrays."""

    value: Number
    outside: Number = 0  # a bound on what paths that left the truncated chain would add
    cut_off: Number = 0  # the same for paths with a batch that was too long to be written out
    units: float = 64  # the rounding error, in units of the working precision
    size: Number = None  # to which the errors are relative; by default the value
    compare: bool = False  # must a lower truncation level give the same value?
    reach: int = 0  # a number of levels that would probably do
    power: int = 0  # the value of a lost path may grow as this power of the number of levels
    tails: Mapping[int, TailError] = field(default_factory=dict)  # by the variable's position
    other: Number = 0  # an error that was dealt with elsewhere, and is only reported
    largest: Number = 0  # the largest value that is averaged, for the error of shortened batches
    mass_falls: bool = False  # is it a mean under a distribution whose own tail is light?
    # The error by which the truncation distorts the states inside, for each variable. It is dear,
    # so it is asked for last, with the error that is allowed: below that, a rough bound will do.
    distortion: Callable[[Number], Mapping[int, TailError]] | None = None

    @property
    def scale(self) -> Number:
        """What the errors are relative to."""
        return self.value if self.size is None else self.size

    def relative(self, error: Number, precision: Precision) -> Number:
        """An error as a share of the answer; of arrays, the largest share."""
        if not isinstance(error, np.ndarray) and not isinstance(self.scale, np.ndarray):
            return precision.relative(error, self.scale)
        pairs = np.broadcast(error, self.scale)
        return max((precision.relative(*pair) for pair in pairs), default=mpfr(0))

    def with_distortion(self, tol: Number) -> Answer:
        """The same, with the distortion in `tails` wherever it is the larger error.

        The two are not added, since both count the terms next to the truncation level.
        """
        if self.distortion is None:
            return self
        tails = dict(self.tails)
        for place, distorted in self.distortion(tol * self.scale).items():
            if distorted.error > tails[place].error:
                tails[place] = distorted
        return replace(self, tails=tails, distortion=None)
