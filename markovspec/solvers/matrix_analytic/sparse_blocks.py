"""A chain of M/G/1 type whose blocks are large and sparse, and whose level falls into few phases.

Let D hold the rates of falling by one level, into the r phases that such jumps reach, and U_k those
of rising by k. N holds the mean times in the phases until the level is left; it is only applied,
through sparse factors. Neuts's matrix G, the phase in which the next lower level is first reached,
then has only r columns. With [M] for the rows of M in those r phases,

    W = sum over k of U_k G [G]**(k - 1)        the rates of rising and coming back,
    G = N D + N W (I - [N W])^-1 [N D].

The second equation is iterated from a stochastic matrix, which converges even in heavy traffic, and
at once if r = 1. If r is not small, G comes from the dense blocks. A level's vector follows from
the flow f into it, as in Ramaswami's recursion:

    x = (f + y) N,    where y = f N W (I - [N W])^-1 is the flow that comes back from above.

So a level costs one sparse solve, and nothing is subtracted. All of this is in floats.
"""

from collections.abc import Iterator

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.dense import sojourns
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Float64

from .g_matrix import g_blocks

FLOATS = Float64()
MOST_ITERATED = 64  # columns of G, each of which takes a sparse solve in each iteration
MOST_DENSE = 500  # phases, up to which cyclic reduction takes less than about a second
MOST_ITERATIONS = 2000
ACCURACY = 256 * FLOATS.eps  # of each entry of G, relative to itself
LEAST_ENTRY = 1e-250  # of G; a smaller one may have lost digits


class SparseBlocks:
    """`edges` lead between the phases of a stable chain, and each changes the level by its `jump`,
    which is at least -1. `points` are coordinates of the phases.

    `landings` are the phases into which the level falls, and `passage` has their columns of G.
    """

    def __init__(self, edges: Graph, jump: Array, points: Array) -> None:
        self.width = width = edges.size
        self.landings = np.unique(edges.target[jump < 0])
        rank = len(self.landings)
        if not rank or (rank > MOST_ITERATED and width > MOST_DENSE):
            raise Unsuitable("its level falls into many phases")
        self._rises = [edges.only(jump == step) for step in range(1, int(jump.max()) + 1)]
        # In the local chain, one more node stands for all other levels.
        local = Graph(width + 1, edges.source, np.where(jump == 0, edges.target, width), edges.rate)
        local = local.only(local.source != local.target)
        self._local = factorize(
            local, np.arange(width)[::-1], FLOATS, np.vstack([points, points[:1]])
        )
        falls = edges.only(jump < 0)
        cell = falls.source * rank + np.searchsorted(self.landings, falls.target)
        self._direct = self._until_left(np.bincount(cell, falls.rate, width * rank))
        if rank > MOST_ITERATED:
            self.passage = _dense_passage(edges, jump)[:, self.landings]
        else:
            self.passage = self._iterated_passage()
        self._returns = self._repeated_returns(self.passage)

    def _until_left(self, rates: Array) -> Array:
        """N times the matrix `rates`, which has a row for each phase."""
        columns = rates.reshape(self.width, -1).T
        return np.column_stack([self._local.gains(np.append(c, 0))[:-1] for c in columns])

    def _repeated_returns(self, passage: Array) -> Array:
        """N W (I - [N W])^-1, if G is `passage`."""
        rank = len(self.landings)
        rates = np.zeros(self.width * rank)
        back = passage  # from so many levels higher as the rise is long
        for rises in self._rises:
            cells = rises.source[:, None] * rank + np.arange(rank)
            flows = rises.rate[:, None] * back[rises.target]
            rates += np.bincount(cells.ravel(), flows.ravel(), len(rates))
            back = back @ passage[self.landings]
        once = self._until_left(rates)
        falls = self._direct[self.landings].sum(axis=1)
        return once @ sojourns(once[self.landings], falls, FLOATS)

    def _iterated_passage(self) -> Array:
        """G. Its error is judged from the last change, and the ratio by which the changes fall."""
        passage = _stochastic(self._direct)
        changes = [1.0]
        for _ in range(MOST_ITERATIONS):
            previous = passage
            returns = self._repeated_returns(passage)
            passage = _stochastic(self._direct + returns @ self._direct[self.landings])
            changes.append((np.abs(passage - previous) / np.maximum(passage, LEAST_ENTRY)).max())
            steps = max(len(changes) // 4, 1)  # over which rounding does not hide the fall
            ratio = (changes[-1] / changes[-1 - steps]) ** (1 / steps)
            if changes[-1] <= ACCURACY * (1 - ratio) and passage.any(axis=1).all():
                return passage
            if not changes[-1]:
                break
        raise Unsuitable("G does not converge")

    def levels(self, inflows: Array) -> Iterator[Array]:
        """The times in the phases of one level after another, without end.

        The first levels get the rows of `inflows` from below, with all that falls back into them
        after a longer jump from there.
        """
        coming = list(inflows)
        while True:
            flow = np.append(coming.pop(0), 0)
            flow[self.landings] += flow[:-1] @ self._returns
            times = self._local.times(flow)[:-1]
            yield times
            while len(coming) < max(len(self._rises), 1):
                coming.append(np.zeros(self.width))
            falling = np.zeros(len(self.landings))
            for step, rises in reversed(list(enumerate(self._rises))):
                arriving = FLOATS.sum_by(rises.target, times[rises.source] * rises.rate, self.width)
                arriving[self.landings] += falling
                coming[step] = coming[step] + arriving
                if step:
                    falling = arriving @ self.passage


def _stochastic(matrix: Array) -> Array:
    """The matrix with each row divided by its sum, unless that is 0."""
    sums = matrix.sum(axis=1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def _dense_passage(edges: Graph, jump: Array) -> Array:
    """G, from dense blocks."""
    width = edges.size
    count = max(int(jump.max()), 1) + 2
    cell = ((jump + 1) * width + edges.source) * width + edges.target
    blocks = np.bincount(cell, edges.rate, count * width**2).reshape(count, width, width)
    return g_blocks(blocks, FLOATS)[0]
