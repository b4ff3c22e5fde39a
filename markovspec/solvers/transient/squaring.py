"""exp(T t) and its integrals for a banded subgenerator T, by scaling and squaring.

They give the embedded chain of a model with a fixed or uniform time: T holds the rates of what
happens while that clock runs. With E(t) = exp(T t), W(t) the integral of E from 0 to t (the mean
times in the states), and V(t) the integral of W,

    E(2t) = E E,    W(2t) = W + E W,    V(2t) = V + t W + E V.

They start from a time so short that uniformization needs few terms, so the cost grows with the
logarithm of the fastest rate. Nothing is subtracted. Each row of E is scaled so that it sums to 1
with the probability of an exit, which keeps rounding errors from doubling with each step.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number

from .uniformization import LEAST_FLOAT, RATE_MARGIN, poisson_weights

SHORT = 1 / 8  # the mean number of uniformized events in the first time
NEAR_DIAGONAL = 8  # entries this near are kept however small, so that the chain stays connected


@dataclass
class Banded:
    """A banded matrix of square tiles. `bands[d][i]` is the tile in row i and column i + d."""

    bands: dict[int, Array]

    @classmethod
    def of(cls, graph: Graph, tile: int, backend: Backend) -> Banded:
        """The matrix of a graph's rates, in tiles of this size."""
        tiles = math.ceil(graph.size / tile)
        offsets = graph.target // tile - graph.source // tile
        bands = {}
        for offset in np.unique(offsets).tolist():
            edges = graph.only(offsets == offset)
            cells = edges.source * tile + edges.target % tile
            entries = backend.sum_by(cells, edges.rate, tiles * tile**2)
            bands[offset] = entries.reshape(tiles, tile, tile)
        return cls(bands)

    def __matmul__(self, other: Banded) -> Banded:
        product: dict[int, Array] = {}
        for (d, left), (e, right) in itertools.product(self.bands.items(), other.bands.items()):
            # The rows i for which both i + d and i + d + e lie within the matrix.
            low = max(0, -d, -d - e)
            high = len(left) - max(0, d, d + e)
            if low < high:
                if d + e not in product:
                    product[d + e] = 0 * left
                product[d + e][low:high] += left[low:high] @ right[low + d : high + d]
        return Banded(product)

    def __add__(self, other: Banded) -> Banded:
        shared = self.bands.keys() & other.bands.keys()
        sums = {offset: self.bands[offset] + other.bands[offset] for offset in shared}
        return Banded(self.bands | other.bands | sums)

    def __mul__(self, factor: Number) -> Banded:
        """By a number, or by a column with a factor for each row."""
        return Banded({offset: band * factor for offset, band in self.bands.items()})

    def trimmed(self, least: Number) -> Banded:
        """Without the bands, beyond the nearest, whose entries are all below `least`."""
        return Banded(
            {d: band for d, band in self.bands.items() if abs(d) <= 1 or band.max() >= least}
        )

    def apply(self, column: Array) -> Array:
        """The product with a column, both of shape (tiles, tile, 1)."""
        parts = [band @ np.roll(column, -offset, axis=0) for offset, band in self.bands.items()]
        return np.sum(parts, axis=0)

    def graph(self, size: int, least: Number) -> Graph:
        """The entries of the first `size` rows as edges, without far ones below `least`."""
        parts = []
        for offset, band in self.bands.items():
            tile = band.shape[1]
            number, row, column = np.nonzero(band)
            source = number * tile + row
            target = (number + offset) * tile + column
            rate = band[number, row, column]
            kept = (source < size) & ((rate >= least) | (np.abs(source - target) < NEAR_DIAGONAL))
            parts.append((source[kept], target[kept], rate[kept]))
        return Graph(size, *map(np.concatenate, zip(*parts, strict=True)))


class MatrixExponential:
    """Of the subgenerator T that has the rates of `graph`, and for each state a rate of `exits`.

    Entries that are below `negligible` after all squarings may be dropped.
    """

    def __init__(
        self, graph: Graph, exits: Array, tile: int, negligible: Number, backend: Backend
    ) -> None:
        self._backend = backend
        self._negligible = negligible
        size = math.ceil(graph.size / tile) * tile  # idle states fill up the last tile
        states = np.arange(size)
        graph = replace(graph.only(graph.source != graph.target), size=size)
        exits = np.append(exits, backend.zeros(size - len(exits)))
        leaving = backend.sum_by(graph.source, graph.rate, size) + exits
        self.rate = leaving.max() * RATE_MARGIN  # of the uniformization
        with_loops = graph.plus(states, states, self.rate - leaving)
        self._step = Banded.of(with_loops, tile, backend) * (1 / self.rate)
        self._identity = Banded.of(Graph(size, states, states, backend.ones(size)), tile, backend)
        self._exits = exits.reshape(-1, tile, 1)

    def at(self, time: Number, integrals: int) -> list[Banded]:
        """E and W at a time, and with 2 `integrals` also V."""
        backend = self._backend
        time = backend.number(time)
        doublings = max(math.ceil(backend.log2(time * self.rate / SHORT)), 0) if time else 0
        time = time / 2**doublings
        least = backend.number(self._negligible) / 2**doublings
        least = max(least, LEAST_FLOAT * backend.bounded_range)
        matrices = self._by_uniformization(time, integrals, least)
        for done in range(doublings):
            report("Squaring the matrix of a clock's time", done / doublings)
            matrices = self._doubled(matrices, time, least)
            time = 2 * time
            least = 2 * least
        return matrices

    def _by_uniformization(self, time: Number, integrals: int, least: Number) -> list[Banded]:
        """The matrices of a short time, as sums of the powers of one step."""
        backend = self._backend
        weights = [poisson_weights(time * self.rate, least, backend) if time else backend.ones(1)]
        for _ in range(integrals):  # an integral has the tail sums of the weights before it
            tail_sums = np.cumsum(weights[-1][:0:-1])[::-1]
            weights.append(np.append(tail_sums, backend.zero) / self.rate)
        power = self._identity
        totals = [power * series[0] for series in weights]
        for k in range(1, len(weights[0])):
            power = power @ self._step
            totals = [t + power * series[k] for t, series in zip(totals, weights, strict=True)]
        return totals

    def _doubled(self, matrices: list[Banded], time: Number, least: Number) -> list[Banded]:
        """From the matrices of `time` to those of twice that."""
        exponential, *integrals = matrices
        exponential = exponential.trimmed(least)
        staying = exponential.apply(0 * self._exits + 1)
        exited = integrals[0].apply(self._exits)
        exponential = exponential * (1 / (staying + exited))
        integrals = [each.trimmed(least * time**k) for k, each in enumerate(integrals, 1)]
        doubled = [exponential @ exponential, *(each + exponential @ each for each in integrals)]
        if len(integrals) == 2:
            doubled[2] += integrals[0] * time
        return doubled
