"""exp(T t) and its integrals for a banded subgenerator T, by scaling and squaring.

With E(t) = exp(T t), W(t) the integral of E from 0 to t, and V(t) that of W:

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

from .uniformization import poisson_weights

SHORT = 1 / 8  # the mean number of uniformized events in the first time


@dataclass
class Banded:
    """A matrix of square tiles. `bands[d][i]` is the tile in row i and column i + d."""

    bands: dict[int, Array]

    @classmethod
    def of(cls, graph: Graph, tile: int, backend: Backend) -> Banded:
        count, offset, bands = (
            -(-graph.size // tile),
            graph.target // tile - graph.source // tile,
            {},
        )
        for d in np.unique(offset).tolist():
            own = graph.only(offset == d)
            cells = backend.sum_by(own.source * tile + own.target % tile, own.rate, count * tile**2)
            bands[d] = cells.reshape(count, tile, tile)
        return cls(bands)

    def __matmul__(self, other: Banded) -> Banded:
        result: dict[int, Array] = {}
        for (d, left), (e, right) in itertools.product(self.bands.items(), other.bands.items()):
            low, high = max(0, -d, -d - e), len(left) - max(0, d, d + e)
            if low < high:
                if d + e not in result:
                    result[d + e] = 0 * left
                result[d + e][low:high] += left[low:high] @ right[low + d : high + d]
        return Banded(result)

    def __add__(self, other: Banded) -> Banded:
        shared = self.bands.keys() & other.bands.keys()
        return Banded(
            self.bands | other.bands | {d: self.bands[d] + other.bands[d] for d in shared}
        )

    def __mul__(self, factor: Number) -> Banded:
        return Banded({d: band * factor for d, band in self.bands.items()})

    def trimmed(self, least: Number) -> Banded:
        """Without the bands, beyond the nearest, whose entries are all below `least`."""
        return Banded({d: x for d, x in self.bands.items() if abs(d) <= 1 or x.max() >= least})

    def apply(self, vector: Array) -> Array:
        """The product with a column, both of shape (tiles, tile, 1)."""
        return np.sum([x @ np.roll(vector, -d, axis=0) for d, x in self.bands.items()], axis=0)

    def graph(self, size: int, least: Number) -> Graph:
        """The entries as edges. Away from the diagonal, those below `least` are left out."""
        parts = []
        for d, band in self.bands.items():
            (i, row, column), tile = np.nonzero(band), band.shape[1]
            source, target, rate = i * tile + row, (i + d) * tile + column, band[i, row, column]
            kept = (source < size) & ((rate >= least) | (np.abs(source - target) < 8))
            parts.append((source[kept], target[kept], rate[kept]))
        return Graph(size, *map(np.concatenate, zip(*parts, strict=True)))


class MatrixExponential:
    """T has the rates of `graph`, and each node has a further rate of `exits`.

    Entries that are below `negligible` after all squarings may be dropped.
    """

    def __init__(
        self, graph: Graph, exits: Array, tile: int, negligible: Number, backend: Backend
    ) -> None:
        self.backend, self.negligible, size = backend, negligible, -(-graph.size // tile) * tile
        graph, nodes = replace(graph.only(graph.source != graph.target), size=size), np.arange(size)
        exits = np.append(exits, backend.zeros(size - len(exits)))
        leaving = backend.sum_by(graph.source, graph.rate, size) + exits
        self.rate = leaving.max() * 17 / 16  # the margin keeps the one subtraction from cancelling
        self.step = Banded.of(graph.plus(nodes, nodes, self.rate - leaving), tile, backend) * (
            1 / self.rate
        )
        self.identity = Banded.of(Graph(size, nodes, nodes, backend.ones(size)), tile, backend)
        self.exits = exits.reshape(-1, tile, 1)

    def at(self, time: Number, order: int) -> list[Banded]:
        """E and W, and for `order` 2 also V."""
        backend, time = self.backend, self.backend.number(time)
        doublings = max(math.ceil(backend.log2(time * self.rate / SHORT)), 0) if time else 0
        time, least = (
            time / 2**doublings,
            max(backend.number(self.negligible) / 2**doublings, 1e-305 * backend.bounded_range),
        )
        weights = [poisson_weights(time * self.rate, least, backend) if time else backend.ones(1)]
        for _ in range(order):  # an integral has the tail sums of the weights before it
            weights.append(np.append(np.cumsum(weights[-1][:0:-1])[::-1], backend.zero) / self.rate)
        power, found = self.identity, [self.identity * own[0] for own in weights]
        for m in range(1, len(weights[0])):
            power = power @ self.step
            found = [total + power * own[m] for total, own in zip(found, weights, strict=True)]
        for done in range(doublings):
            report("Squaring the matrix of a clock's time", done / doublings)
            now = found[0].trimmed(least)
            now = now * (1 / (now.apply(0 * self.exits + 1) + found[1].apply(self.exits)))
            kept = [total.trimmed(least * time**k) for k, total in enumerate(found[1:], 1)]
            found = [now @ now, *(total + now @ total for total in kept)]
            if order == 2:
                found[2] += kept[0] * time
            time, least = 2 * time, 2 * least
        return found
