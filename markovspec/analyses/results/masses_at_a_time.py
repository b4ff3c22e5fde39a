"""Many probabilities of an integer expression X at one time, from one pass over the states.

A transient distribution on a truncated chain is too low by at most the probability of the paths
that were lost, and each state may have a further error from the method. Summed over an event such
as X = k, these bound its error. Each probability whose bound is within the tolerance, relatively,
is taken from the pass. The others are left to be asked one by one, which refines the chain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

SHARE = 1 / 4  # of the tolerance, that the bound may take; the rest is for rounding


class Mass(NamedTuple):
    value: Number
    error: Number  # relative


def accurate_masses(
    values: Array,
    probabilities: Array,
    errors: Array,
    lost: Number,
    points: list[int],
    side: str,
    precision: Precision,
) -> dict[int, Mass]:
    """P(X = k), P(X <= k) or P(X > k), by `side`, for those of the rising `points` k at which it
    is accurate. The states have these `values` of X, `probabilities` and absolute `errors`."""
    backend = precision.backend
    ends = np.array(points, dtype=float)
    place = np.searchsorted(ends, values)  # of the first point that X does not pass
    is_at_point = np.append(ends, np.nan)[place] == values

    def sums(by_state: Array) -> Array:
        if side == "eq":
            return backend.sum_by(place, by_state * is_at_point, len(points) + 1)[:-1]
        between = backend.sum_by(place, by_state, len(points) + 1)
        return np.cumsum(between[:-1]) if side == "le" else np.cumsum(between[:0:-1])[::-1]

    with backend.context():
        masses = {
            point: Mass(max(min(total, 1), 0), precision.relative(error + lost, total))
            for point, total, error in zip(points, sums(probabilities), sums(errors), strict=True)
        }
    return {point: mass for point, mass in masses.items() if mass.error <= SHARE * precision.tol}
