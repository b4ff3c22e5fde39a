"""Steps of a discrete-time chain whose transition matrix lies mostly along diagonals, in floats.

If the states are numbered along a line, each rule leads from i to i + d for many i in a row. Such a
*piece* of a diagonal is multiplied without looking up any index, by the processor's vector
instructions, which is several times as fast as a general sparse product. The entries that lie on no
long piece, such as those into an absorbing state, are *listed* one by one.

A large chain would then wait for memory. But a *block* of states needs only the blocks near it from
the step before. So several steps sweep over the states together, each a few blocks behind the one
before, and find their data in the processor's cache (time skewing).
"""

from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec_backends import Array, Backend, kernel

BLOCK = 512  # states, which fit the nearest cache
CACHED_BLOCKS = 24  # that fit the next one, with their entries
STRIDE = 16  # a piece is filled up with zeros to a multiple of this, which the loop takes at once
STEPS_A_FLUSH = 4  # at most, between two that set tiny numbers to zero
FEWEST_ENTRIES = 8  # of a piece
WIDEST_SPREAD = 4  # the length of a piece, with its zeros, for each entry that is not zero
MOST_LISTED = 2 / 3  # the share of the entries off the pieces, above which nothing is gained
# A compiler that sees an index masked by this knows that it is not negative. Otherwise it tests for
# that, which rules out vector instructions.
NOT_NEGATIVE = 2**40 - 1


class Diagonals(NamedTuple):
    """A transition matrix. Each array `..._of_block` says where the items of each block begin."""

    # Piece k has the `entries` from first[k] to first[k + 1]. It begins in the row source[k] and
    # the column target[k], and its columns lie in one block, but for the filling.
    pieces_of_block: Array
    first: Array
    source: Array
    target: Array
    entries: Array
    # The listed entries, by their rows. Each leads to an *inlet*, which stands for its column.
    listed_of_block: Array
    listed_source: Array
    listed_inlet: Array
    listed_entries: Array
    inlets_of_block: Array
    inlet_state: Array
    lag: int  # the blocks by which a step must stay behind the one before
    together: int  # the steps in one sweep
    # The three middle diagonals, by columns. They are in neither the pieces nor the list.
    from_below: Array
    staying: Array
    from_above: Array


def by_diagonals(steps: Graph, staying: Array) -> Diagonals | None:
    """The matrix whose entries are the rates of `steps`, plus the main diagonal `staying`. None if
    too few lie on long pieces."""
    entry_count = len(steps.rate)
    is_up = steps.target == steps.source + 1
    is_down = steps.target == steps.source - 1
    from_below = np.bincount(steps.target, steps.rate * is_up, steps.size).astype(float)
    from_above = np.bincount(steps.target, steps.rate * is_down, steps.size).astype(float)
    steps = steps.only(~(is_up | is_down))
    offset = steps.target - steps.source + steps.size
    keys = (steps.target // BLOCK * 2 * steps.size + offset) * BLOCK
    order = np.argsort(keys + steps.target % BLOCK, kind="stable")
    steps = steps.only(order)
    begins = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.diff(begins, append=len(order))
    lengths = steps.target[begins + counts - 1] - steps.target[begins] + 1
    is_piece = (counts >= FEWEST_ENTRIES) & (lengths <= WIDEST_SPREAD * counts)
    on_piece = np.repeat(is_piece, counts)
    listed = steps.only(~on_piece)
    if len(listed.rate) > MOST_LISTED * entry_count:
        return None

    corners = steps.only(begins[is_piece])
    first = np.append(0, np.cumsum(np.ceil(lengths[is_piece] / STRIDE).astype(np.int64) * STRIDE))
    place = steps.target[on_piece] + np.repeat(first[:-1] - corners.target, counts[is_piece])
    listed = listed.only(np.argsort(listed.source, kind="stable"))
    inlet_state, listed_inlet = np.unique(listed.target, return_inverse=True)
    farthest = np.abs(corners.target - corners.source).max(initial=0)
    farthest = max(farthest, (listed.source - listed.target).max(initial=0))
    lag = int(farthest) // BLOCK + 1
    blocks = np.arange((steps.size - 1) // BLOCK + 2)
    return Diagonals(
        np.searchsorted(corners.target // BLOCK, blocks),
        first,
        corners.source,
        corners.target,
        np.bincount(place, steps.rate[on_piece], first[-1]).astype(float),
        np.searchsorted(listed.source // BLOCK, blocks),
        listed.source,
        listed_inlet,
        listed.rate,
        np.searchsorted(inlet_state // BLOCK, blocks),
        inlet_state,
        lag,
        together=max(CACHED_BLOCKS // lag, 1),
        from_below=from_below,
        staying=staying,
        from_above=from_above,
    )


@kernel
def _take_steps(
    matrix: Diagonals,
    weights: Array,
    done: int,
    least: float,
    vectors: Array,
    total: Array,
    inflow: Array,
) -> None:
    """For each weight in turn: multiply a vector by the matrix, set results below `least` to zero,
    and add that multiple of it to `total`. There have been `done` steps before."""
    pieces_of_block, first, source, target, entries = matrix[:5]
    listed_of_block, listed_source, listed_inlet, listed_entries = matrix[5:9]
    inlets_of_block, inlet_state, lag, together = matrix[9:13]
    from_below, staying, from_above = matrix[13:]
    size = len(total)
    blocks = len(pieces_of_block) - 1
    # A sweep has places for `together` steps at each of its fronts.
    for sweep in range(len(weights) // together + 1):
        for place in range((blocks + together * lag) * together):
            behind = place % together
            block = place // together - behind * lag
            term = sweep * together + behind
            if block < 0 or block >= blocks or term >= len(weights):
                continue
            step = done + term
            old = 1 + step % 2 * size
            new = 1 + (step + 1) % 2 * size
            begin = block * BLOCK & NOT_NEGATIVE
            before = (old + begin - 1) & NOT_NEGATIVE
            new_begin = (new + begin) & NOT_NEGATIVE
            width = min(BLOCK, size - begin)
            for j in range(width):
                vectors[new_begin + j] = (
                    vectors[before + j] * from_below[begin + j]
                    + vectors[before + j + 1] * staying[begin + j]
                    + vectors[before + j + 2] * from_above[begin + j]
                )

            for k in range(pieces_of_block[block], pieces_of_block[block + 1]):
                entry = first[k] & NOT_NEGATIVE
                row = (old + source[k]) & NOT_NEGATIVE
                column = (new + target[k]) & NOT_NEGATIVE
                for j in range(first[k + 1] - entry):
                    vectors[column + j] += vectors[row + j] * entries[entry + j]
            inlets = step % (together + 1) * len(inlet_state)
            for k in range(inlets_of_block[block], inlets_of_block[block + 1]):
                vectors[new + inlet_state[k]] += inflow[inlets + k]
                inflow[inlets + k] = 0.0

            weight = weights[term]
            if weight or step % STEPS_A_FLUSH == 0:
                for j in range(width):
                    value = vectors[new_begin + j] if vectors[new_begin + j] > least else 0.0
                    vectors[new_begin + j] = value
                    total[begin + j] += weight * value
            inlets = (step + 1) % (together + 1) * len(inlet_state)
            for k in range(listed_of_block[block], listed_of_block[block + 1]):
                flow = vectors[new + listed_source[k]] * listed_entries[k]
                inflow[inlets + listed_inlet[k]] += flow


class DiagonalSum:
    """The sum of weights[n] start P^n, with the weights given in parts, for the matrix P."""

    def __init__(self, matrix: Diagonals, start: Array, first_weight: float) -> None:
        self.total = first_weight * start
        self._matrix = matrix
        self._done = 0
        # Two vectors take turns in holding the last product. Entries of zero reach past their ends.
        self._vectors = np.concatenate([[0.0], start, start, np.zeros(STRIDE)])
        # The flow into each inlet, in each step of a sweep and in the step after it.
        flows = start[matrix.listed_source] * matrix.listed_entries
        room = (matrix.together + 1) * len(matrix.inlet_state)
        self._inflow = np.bincount(matrix.listed_inlet, flows, room).astype(float)

    def add(self, weights: Array, least: float, backend: Backend) -> None:
        """Add the next terms. A probability below `least` is set to zero."""
        work = len(weights) * (len(self._matrix.entries) + len(self._vectors))
        inputs = [self._matrix, weights, self._done, least]
        backend.run(_take_steps, work, inputs, [self._vectors, self.total, self._inflow])
        self._done += len(weights)
