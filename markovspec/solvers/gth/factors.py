"""What any elimination of a Markov chain with sinks can answer.

A *sink* is a node in which a path ends. Let T be the generator on the other nodes, so that
N = (-T)^-1 holds the mean time in node j before the end, from node i. A factorization of -T gives
products with N from both sides: start * N are the mean times, and N * reward the mean totals.
Stationary distributions, passage times and their moments all come from these two.
"""

from abc import ABC, abstractmethod

import numpy as np

from markovspec_backends import Array, Backend


class Factors(ABC):
    """A factorization of minus the generator on the nodes that are no sinks.

    Vectors have an entry for each node of the chain. For non-negative ones nothing is subtracted.
    """

    name: str  # of the method
    backend: Backend
    steps: float  # the arithmetic that the factorization took

    @abstractmethod
    def times(self, start: Array) -> Array:
        """The mean time in each node, for each column of `start`. Sinks get their inflow."""

    @abstractmethod
    def gains(self, reward: Array) -> Array:
        """From each node, the mean of the reward rates accrued, plus the reward of the sink."""

    def scaled_times(self, start: Array) -> tuple[Array, Array]:
        """The times as values and powers of 2**200, which may reach beyond the range of floats."""
        return self.times(start), np.zeros(len(start), dtype=np.int64)

    def absorbed(self, start: Array) -> Array:
        """A vector that holds, for each sink, the probability of ending there."""
        return self.times(start)


def with_sinks_last(size: int, nodes: Array) -> tuple[Array, Array]:
    """An order of all nodes that begins with `nodes`, and each node's place in it."""
    is_sink = np.ones(size, dtype=bool)
    is_sink[nodes] = False
    order = np.concatenate([nodes, np.flatnonzero(is_sink)])
    place = np.empty(size, dtype=np.int64)
    place[order] = np.arange(size)
    return order, place
