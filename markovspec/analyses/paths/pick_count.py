"""The distribution of the number N of times that counted rules pick a waiting customer.

With the retrials counted, N is the number of retrials that a customer makes. The customer's wait is
the lifetime of an absorbing chain, in which the *picking* transitions have the rates R, and the
others form the subgenerator A. With the initial distribution alpha and Q = A + R:

    P(N > k) = alpha ((-A)^-1 R)^(k+1) 1,
    E[N] = alpha (-Q)^-1 R 1,        E[N (N - 1)] = 2 alpha ((-Q)^-1 R)^2 1.

If only the waits that one rule ends are asked about, the vector 1 is the probability of that end.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from markovspec.analyses.results.distribution import Distribution
from markovspec.errors import ModelError
from markovspec.solvers.method import Unsuitable
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

from .customer_paths import CustomerPaths
from .paths import DONE, Sum

# Gives a sum over the customer's chain to its accuracy, from the sum, its name and its solves.
Ask = Callable[[Callable[[CustomerPaths], Sum], str, int], Number]
UNSEEN_TAIL = 1e-9  # the mass that a picture leaves out


class PickCount(Distribution):
    """The distribution of N."""

    def __init__(self, ask: Ask, precision: Precision) -> None:
        self._ask = ask
        self._precision = precision
        self._label = "count"

    def _mass(self, k: int, side: str) -> Number:
        if k < 0:
            return int(side == "gt")

        def mass(paths: CustomerPaths) -> Sum:
            picks = paths.picks(k)  # fewer than k + 1 entries if N is always less than k
            if side == "eq":
                return Sum.of_positive(picks[-1].exactly * (len(picks) > k))
            if side == "le":
                return Sum.of_positive(sum(each.exactly for each in picks))
            return Sum.of_positive(picks[-1].more)

        return min(self._ask(mass, "the count", 1), 1)

    def _masses(self, points: list[int], side: str) -> Iterable[Number]:
        counts = np.array([k for k in points if k >= 0], dtype=object)
        if not len(counts):
            raise Unsuitable("no count is negative")

        def masses(paths: CustomerPaths) -> Sum:
            exactly, more = map(paths.backend.array, zip(*paths.picks(points[-1]), strict=True))
            # The list ends early if N is always less than the last point.
            last = np.minimum(counts, len(exactly) - 1).astype(np.int64)
            if side == "eq":
                return Sum.of_positive(exactly[last] * (last == counts))
            return Sum.of_positive((np.cumsum(exactly) if side == "le" else more)[last])

        of_negatives = [int(side == "gt")] * (len(points) - len(counts))
        return [*of_negatives, *np.minimum(self._ask(masses, "the count", 1), 1)]

    def _moments(self, central: bool) -> Number:
        def moment(paths: CustomerPaths) -> Sum:
            after_a_pick = paths.picked(paths.times())
            mean = after_a_pick @ paths.chances
            if not central:
                return Sum.of_positive(mean)
            pairs = paths.picked(paths.occupation.times(after_a_pick)) @ paths.chances
            square = 2 * pairs + mean
            return Sum(max(square - mean**2 / paths.ends[DONE], 0), square)

        return self._ask(moment, "a moment of the count", 2)

    def _support(self) -> tuple[Array, Array]:
        values = np.arange(self._search(1 - UNSEEN_TAIL, 0) + 1)
        return values, np.array(list(self._masses(values.tolist(), "eq")))

    def _quantile(self, q: Number) -> int:
        if q in (0, 1):
            raise ModelError("q must lie strictly between 0 and 1.")
        return self._search(q, 0)
