"""Elimination of a Markov chain's nodes in dense fronts, in floats and without subtraction.

The arithmetic is that of Grassmann, Taksar and Heyman: a censored node's pivot is the sum of its
rates to later nodes and sinks, its row becomes the probabilities U of those, and each rate L into
it is led on by them. The organisation is the multifrontal one of Duff and Reid. A *front* is a
dense matrix of rates on some consecutive pivots, followed by the later nodes that they touch. It is
assembled from the chain's edges and from what earlier fronts have left on a stack, and reduced.

Of a front of `width` nodes, the factors keep the whole rows of its pivots, and then of each other
row the columns of the pivots. Rows are updated by four pivots at a time, in loops that the
processor vectorizes.

Each `kernel` is a plain loop over flat arrays. `add_multiple(x, i, y, j, n, c)` adds
c * y[j : j + n] to x[i : i + n]. `max(offset, 0)` changes nothing, but tells the compiler that an
index is not negative, which saves a test for each entry.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from markovspec.solvers.method import Unsuitable
from markovspec.support.progress import report
from markovspec_backends import Array, Float64, add_four, add_multiple, kernel

from .elimination import SMALLEST_PIVOT
from .factors import Factors
from .fronts import Analysis, Fronts

ROWS = 16  # that are updated together, so that they share the pivots' rows in the cache
_FLOPS_A_CALL = 5e8  # short calls leave room for Ctrl-C


class FrontalFactors(Factors):
    """The factors for these rates of a graph's edges, given the `analysis` of its fronts."""

    name = "multifrontal elimination"

    def __init__(self, analysis: Analysis, rate: Array) -> None:
        self.analysis = analysis
        self.backend = Float64()
        self.steps = float(analysis.flops.sum())
        self.factors = np.zeros(analysis.entries)
        self.pivot = np.zeros(analysis.fronts.first_pivot[-1])
        size = len(analysis.order)
        outputs = [
            self.factors,
            self.pivot,
            np.empty(analysis.widest**2),
            np.empty(analysis.stack),
            *(np.zeros(length, dtype=np.int64) for length in (size, size + analysis.widest, 2)),
        ]
        rate = rate[analysis.edges]
        call_of_front = np.cumsum(analysis.flops) // _FLOPS_A_CALL
        ends = np.flatnonzero(np.diff(call_of_front, append=np.inf)) + 1
        for low, high in itertools.pairwise([0, *ends.tolist()]):
            inputs = [analysis.fronts, rate, low, high]
            if not self.backend.run(_factor_fronts, self.steps, inputs, outputs):
                raise Unsuitable("floats run out of range")
            report(f"Eliminating {size:,} states", analysis.flops[:high].sum() / self.steps)

    def times(self, start: Array) -> Array:
        if start.ndim == 1:
            return self._run(_times, start, scratch=np.zeros(self.analysis.widest))
        return self._run(_many_times, start, start.shape[1])

    def gains(self, reward: Array) -> Array:
        return self._run(_gains, reward, scratch=np.zeros(self.analysis.widest))

    def _run(
        self,
        routine: Callable[..., None],
        vectors: Array,
        *options: int,
        scratch: Array | None = None,
    ) -> Array:
        """Apply a kernel to vectors, which it takes in the order of the elimination."""
        in_order = vectors[self.analysis.order]
        inputs = [self.analysis.fronts, self.factors, self.pivot, *options]
        outputs = [in_order.reshape(-1)] if scratch is None else [in_order.reshape(-1), scratch]
        self.backend.run(routine, len(self.factors) * in_order[0].size, inputs, outputs)
        return in_order[self.analysis.place]


@kernel
def _factor_fronts(
    fronts: Fronts,
    rate: Array,
    low: int,
    high: int,
    factors: Array,
    pivot: Array,
    front: Array,
    stack: Array,
    on_stack: Array,
    position: Array,
    heights: Array,
) -> bool:
    """Work off the fronts from `low` to `high`. False if a pivot leaves the range of floats.

    `stack` holds the matrices that fronts have left, `on_stack` the numbers of those fronts, and
    `heights` the heights of both between calls. `position` is each node's in the present front.
    """
    depth = heights[0]
    top = heights[1]
    node = fronts.node
    for number in range(low, high):
        begin = fronts.first_pivot[number]
        pivots = fronts.first_pivot[number + 1] - begin
        nodes = fronts.first_index[number]
        width = fronts.first_index[number + 1] - nodes
        for j in range(width):
            position[node[nodes + j]] = j
        for j in range(width * width):
            front[j] = 0.0
        for edge in range(fronts.first_edge[begin], fronts.first_edge[begin + pivots]):
            front[position[fronts.source[edge]] * width + position[fronts.target[edge]]] += rate[
                edge
            ]

        for _ in range(fronts.children[number]):  # add in what they have left
            depth -= 1
            child = on_stack[depth]
            child_pivots = fronts.first_pivot[child + 1] - fronts.first_pivot[child]
            child_nodes = fronts.first_index[child] + child_pivots
            size = fronts.first_index[child + 1] - child_nodes
            top -= size * size
            listed = len(position) - size  # the end of `position` lists those of the child's nodes
            for j in range(size):
                position[listed + j] = position[node[child_nodes + j]]
            for i in range(size):
                row = max(position[listed + i] * width, 0)
                child_row = max(top + i * size, 0)
                for j in range(size):
                    front[row + max(position[max(listed, 0) + j], 0)] += stack[child_row + j]

        if not _reduce(front, width, pivots, pivot, begin):
            return False

        entry = fronts.first_entry[number]
        rest = width - pivots
        least_node = len(pivot)
        add_multiple(factors, entry, front, 0, pivots * width, 1.0)
        for i in range(pivots, width):
            add_multiple(factors, entry + pivots * (rest + i), front, i * width, pivots, 1.0)
            least_node = min(least_node, node[nodes + i])
        if least_node < len(pivot):  # it touches more than sinks, so the rest goes on the stack
            for i in range(pivots, width):
                stack_row = max(top, 0)
                row = max(i * width + pivots, 0)
                for j in range(rest):
                    stack[stack_row + j] = front[row + j]
                top += rest
            on_stack[depth] = number
            depth += 1
    heights[0] = depth
    heights[1] = top
    return True


@kernel
def _reduce(front: Array, width: int, pivots: int, pivot: Array, begin: int) -> bool:
    """Censor the first `pivots` nodes of a dense matrix of rates. False if one is never left."""
    for i in range(width):
        row = i * width
        needed = min(i, pivots)  # the pivots by which row i is reduced
        shared = (
            min(i - i % ROWS, pivots) // 4 * 4
        )  # those that its whole group of rows gets at once
        if i % ROWS == 0:
            for k in range(0, shared, 4):
                for member in range(i, min(i + ROWS, width)):
                    _four_pivots(front, width, member, k)
        in_fours = needed // 4 * 4
        for k in range(shared, in_fours, 4):
            _four_pivots(front, width, i, k)
        for k in range(in_fours, needed):
            into_pivot = front[row + k]
            if into_pivot:
                add_multiple(
                    front, row + k + 1, front, k * width + k + 1, width - k - 1, into_pivot
                )
        if i < pivots:
            total = 0.0
            for j in range(row + i + 1, row + width):
                total += front[j]
            if not SMALLEST_PIVOT < total < math.inf:
                return False
            pivot[begin + i] = total
            inverse = 1 / total
            for j in range(row + i + 1, row + width):
                front[j] *= inverse
    return True


@kernel
def _four_pivots(front: Array, width: int, i: int, k: int) -> None:
    """Lead row i's rates a, b, c, d into the nodes k to k + 3 on, by those nodes' rows."""
    row = max(i * width + k, 0)  # all offsets are those of column k
    first = max(k * width + k, 0)
    second = first + width
    third = first + 2 * width
    a = front[row]
    b = front[row + 1] + a * front[first + 1]
    c = front[row + 2] + a * front[first + 2] + b * front[second + 2]
    d = front[row + 3] + a * front[first + 3] + b * front[second + 3] + c * front[third + 3]
    front[row + 1] = b
    front[row + 2] = c
    front[row + 3] = d
    if a or b or c or d:
        add_four(front, row + 4, first + 4, width, width - k - 4, a, b, c, d)


@kernel
def _row_offset(i: int, pivots: int, width: int) -> int:
    """Where row i of a front begins among the front's factors."""
    return i * width if i < pivots else pivots * (width - pivots + i)


@kernel
def _times(fronts: Fronts, factors: Array, pivot: Array, vector: Array, local: Array) -> None:
    """Turn flows into the nodes into the mean times spent there: forward by U, then back by L."""
    for number in range(len(fronts.children)):
        nodes = fronts.first_index[number]
        width = fronts.first_index[number + 1] - nodes
        for j in range(width):
            local[j] = vector[fronts.node[nodes + j]]
        for k in range(fronts.first_pivot[number + 1] - fronts.first_pivot[number]):
            if local[k]:
                row = fronts.first_entry[number] + k * width
                add_multiple(local, k + 1, factors, row + k + 1, width - k - 1, local[k])
        for j in range(width):
            vector[fronts.node[nodes + j]] = local[j]
    for number in range(len(fronts.children) - 1, -1, -1):
        begin = fronts.first_pivot[number]
        pivots = fronts.first_pivot[number + 1] - begin
        nodes = fronts.first_index[number]
        width = fronts.first_index[number + 1] - nodes
        for i in range(width - 1, -1, -1):
            node = fronts.node[nodes + i]
            if i < pivots:
                vector[node] /= pivot[node]
            row = fronts.first_entry[number] + _row_offset(i, pivots, width)
            add_multiple(vector, begin, factors, row, min(i, pivots), vector[node])


@kernel
def _many_times(fronts: Fronts, factors: Array, pivot: Array, count: int, vectors: Array) -> None:
    """As `_times`, where each node has `count` flows side by side."""
    for number in range(len(fronts.children)):
        begin = fronts.first_pivot[number]
        nodes = fronts.first_index[number]
        width = fronts.first_index[number + 1] - nodes
        for k in range(fronts.first_pivot[number + 1] - begin):
            row = fronts.first_entry[number] + k * width
            for j in range(k + 1, width):
                chance = factors[row + j]
                if chance:
                    later = fronts.node[nodes + j] * count
                    add_multiple(vectors, later, vectors, (begin + k) * count, count, chance)
    for number in range(len(fronts.children) - 1, -1, -1):
        begin = fronts.first_pivot[number]
        pivots = fronts.first_pivot[number + 1] - begin
        nodes = fronts.first_index[number]
        width = fronts.first_index[number + 1] - nodes
        for i in range(width - 1, -1, -1):
            node = fronts.node[nodes + i]
            if i < pivots:
                inverse = 1 / pivot[node]
                times = max(node * count, 0)
                for j in range(count):
                    vectors[times + j] *= inverse
            row = fronts.first_entry[number] + _row_offset(i, pivots, width)
            for k in range(min(i, pivots)):
                rate = factors[row + k]
                if rate:
                    add_multiple(vectors, (begin + k) * count, vectors, node * count, count, rate)


@kernel
def _dot(left: Array, left_begin: int, right: Array, right_begin: int, count: int) -> float:
    """The inner product of two runs, in four sums that do not wait for each other."""
    first = second = third = fourth = 0.0
    for step in range(count // 4):
        i = max(left_begin + 4 * step, 0)
        j = max(right_begin + 4 * step, 0)
        first += left[i] * right[j]
        second += left[i + 1] * right[j + 1]
        third += left[i + 2] * right[j + 2]
        fourth += left[i + 3] * right[j + 3]
    for k in range(count - count % 4, count):
        first += left[left_begin + k] * right[right_begin + k]
    return (first + second) + (third + fourth)


@kernel
def _gains(fronts: Fronts, factors: Array, pivot: Array, gain: Array, local: Array) -> None:
    """Turn reward rates into their mean totals until a sink: forward by L, then back by U."""
    for number in range(len(fronts.children)):
        begin = fronts.first_pivot[number]
        pivots = fronts.first_pivot[number + 1] - begin
        nodes = fronts.first_index[number]
        width = fronts.first_index[number + 1] - nodes
        for i in range(width):
            node = fronts.node[nodes + i]
            row = fronts.first_entry[number] + _row_offset(i, pivots, width)
            gain[node] += _dot(factors, row, gain, begin, min(i, pivots))
            if i < pivots:
                gain[node] /= pivot[node]
    for number in range(len(fronts.children) - 1, -1, -1):
        begin = fronts.first_pivot[number]
        nodes = fronts.first_index[number]
        width = fronts.first_index[number + 1] - nodes
        for j in range(width):
            local[j] = gain[fronts.node[nodes + j]]
        for k in range(fronts.first_pivot[number + 1] - begin - 1, -1, -1):
            row = fronts.first_entry[number] + k * width
            local[k] += _dot(factors, row + k + 1, local, k + 1, width - k - 1)
            gain[begin + k] = local[k]
