"""A value from a truncated chain, with what is known about its errors."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from gmpy2 import mpfr

from markovspec.support.precision import Precision
from markovspec_backends import Number

from .tail_error import TailError


@dataclass(frozen=True)
class Answer:
    """Errors are absolute. The value, its `size` and the two bounds may be arrays."""

    value: Number
    outside: Number = 0  # a bound on what paths that left the truncated chain would add
    cut_off: Number = 0  # the same for paths with a batch that was too long to be written out
    units: float = 64  # the rounding error, in units of the working precision
    size: Number = None  # to which the errors are relative; by default the value
    compare: bool = False  # must a lower truncation level give the same value?
    reach: int = 0  # a number of levels that would probably do
    power: int = 0  # of the number of levels, with which the value of a lost path may grow
    tails: Mapping[int, TailError] = field(default_factory=dict)  # by truncated variable
    other: Number = 0  # an error that was dealt with elsewhere, and is only reported
    largest: Number = 0  # of the terms, for the error of batches that were shortened
    mass_falls: bool = False  # is it a mean under a distribution whose own tail is light?

    def relative(self, error: Number, precision: Precision) -> Number:
        """An error as a share of the answer; of arrays, the largest share."""
        size = self.value if self.size is None else self.size
        if not isinstance(error, np.ndarray) and not isinstance(size, np.ndarray):
            return precision.relative(error, size)
        pairs = np.broadcast(error, size)
        return max((precision.relative(*pair) for pair in pairs), default=mpfr(0))
