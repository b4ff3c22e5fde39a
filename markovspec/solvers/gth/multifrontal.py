"""Elimination without subtraction in dense fronts, in floats.

The arithmetic is that of Grassmann, Taksar and Heyman, as in `elimination`. But the rows of a front
are updated by four pivots at a time, in loops that the processor vectorizes.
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

ROWS = 16  # that are updated together


@kernel
def _four_pivots(front: Array, width: int, i: int, k: int) -> None:
    """Lead row i's rates into the nodes k to k + 3 on, by those nodes' rows."""
    own, p = max(i * width + k, 0), max(k * width + k, 0)
    a, q, r = front[own], p + width, p + 2 * width
    b = front[own + 1] + a * front[p + 1]
    c = front[own + 2] + a * front[p + 2] + b * front[q + 2]
    d = front[own + 3] + a * front[p + 3] + b * front[q + 3] + c * front[r + 3]
    front[own + 1], front[own + 2], front[own + 3] = b, c, d
    if a or b or c or d:
        add_four(front, own + 4, p + 4, width, width - k - 4, a, b, c, d)


@kernel
def _reduce(front: Array, width: int, pivots: int, pivot: Array, begin: int) -> bool:
    """Censor the first nodes of a dense matrix of rates. False if one of them is never left."""
    for i in range(width):
        own, last, done = i * width, min(i, pivots), min(i - i % ROWS, pivots) // 4 * 4
        for k in range(0, done * (i % ROWS == 0), 4):  # the rows of a group share them in the cache
            for row in range(i, min(i + ROWS, width)):
                _four_pivots(front, width, row, k)
        k = last // 4 * 4
        for four in range(done, k, 4):
            _four_pivots(front, width, i, four)
        for rest in range(k, last):
            if front[own + rest]:
                start, value = rest * width + rest + 1, front[own + rest]
                add_multiple(front, own + rest + 1, front, start, width - rest - 1, value)
        if i < pivots:
            total = 0.0
            for j in range(own + i + 1, own + width):
                total += front[j]
            if not SMALLEST_PIVOT < total < math.inf:
                return False
            pivot[begin + i], inverse = total, 1 / total
            for j in range(own + i + 1, own + width):
                front[j] *= inverse
    return True


@kernel
def _factor(
    f: Fronts,
    rate: Array,
    low: int,
    high: int,
    factors: Array,
    pivot: Array,
    front: Array,
    stack: Array,
    waiting: Array,
    where: Array,
    state: Array,
) -> bool:
    """Work off the fronts from `low` to `high`. `state` holds the two heights of the stack."""
    depth, top, index = state[0], state[1], f.node
    for own in range(low, high):
        begin, at = f.first_pivot[own], f.first_index[own]
        pivots, width = f.first_pivot[own + 1] - begin, f.first_index[own + 1] - at
        for j in range(width):
            where[index[at + j]] = j
        for j in range(width * width):
            front[j] = 0.0
        for edge in range(f.first_edge[begin], f.first_edge[begin + pivots]):
            front[where[f.source[edge]] * width + where[f.target[edge]]] += rate[edge]
        for _ in range(f.children[own]):
            depth -= 1
            child = waiting[depth]
            first = f.first_index[child] + f.first_pivot[child + 1] - f.first_pivot[child]
            size = f.first_index[child + 1] - first
            top -= size * size
            places = len(where) - size
            for j in range(size):
                where[places + j] = where[index[first + j]]
            for i in range(size):
                row, theirs = max(where[places + i] * width, 0), max(top + i * size, 0)
                for j in range(size):
                    front[row + max(where[max(places, 0) + j], 0)] += stack[theirs + j]
        if not _reduce(front, width, pivots, pivot, begin):
            return False
        entry, rest, least = f.first_entry[own], width - pivots, len(pivot)
        add_multiple(factors, entry, front, 0, pivots * width, 1.0)
        for i in range(pivots, width):
            add_multiple(factors, entry + pivots * (rest + i), front, i * width, pivots, 1.0)
            least = min(least, index[at + i])
        if least < len(pivot):
            for i in range(pivots, width):
                into, theirs = max(top, 0), max(i * width + pivots, 0)
                for j in range(rest):
                    stack[into + j] = front[theirs + j]
                top += rest
            waiting[depth] = own
            depth += 1
    state[0], state[1] = depth, top
    return True


@kernel
def _times(f: Fronts, factors: Array, pivot: Array, x: Array, local: Array) -> None:
    """Turn flows into the nodes into the times spent there."""
    for own in range(len(f.children)):
        at, entry = f.first_index[own], f.first_entry[own]
        pivots, width = f.first_pivot[own + 1] - f.first_pivot[own], f.first_index[own + 1] - at
        for j in range(width):
            local[j] = x[f.node[at + j]]
        for k in range(pivots):
            if local[k]:
                add_multiple(
                    local, k + 1, factors, entry + k * width + k + 1, width - k - 1, local[k]
                )
        for j in range(width):
            x[f.node[at + j]] = local[j]
    for own in range(len(f.children) - 1, -1, -1):
        begin, at, entry = f.first_pivot[own], f.first_index[own], f.first_entry[own]
        pivots, width = f.first_pivot[own + 1] - begin, f.first_index[own + 1] - at
        for i in range(width - 1, -1, -1):
            node = f.node[at + i]
            if i < pivots:
                x[node] /= pivot[node]
            row = i * width if i < pivots else pivots * (width - pivots + i)
            add_multiple(x, begin, factors, entry + row, min(i, pivots), x[node])


@kernel
def _many_times(f: Fronts, factors: Array, pivot: Array, count: int, x: Array) -> None:
    """As `_times`, where each node has `count` flows side by side."""
    for own in range(len(f.children)):
        begin, at, entry = f.first_pivot[own], f.first_index[own], f.first_entry[own]
        width = f.first_index[own + 1] - at
        for k in range(f.first_pivot[own + 1] - begin):
            for j in range(k + 1, width):
                chance = factors[entry + k * width + j]
                if chance:
                    add_multiple(x, f.node[at + j] * count, x, (begin + k) * count, count, chance)
    for own in range(len(f.children) - 1, -1, -1):
        begin, at, entry = f.first_pivot[own], f.first_index[own], f.first_entry[own]
        pivots, width = f.first_pivot[own + 1] - begin, f.first_index[own + 1] - at
        for i in range(width - 1, -1, -1):
            node = f.node[at + i]
            if i < pivots:
                inverse, own_row = 1 / pivot[node], max(node * count, 0)
                for j in range(count):
                    x[own_row + j] *= inverse
            row = entry + (i * width if i < pivots else pivots * (width - pivots + i))
            for k in range(min(i, pivots)):
                rate = factors[row + k]
                if rate:
                    add_multiple(x, (begin + k) * count, x, node * count, count, rate)


@kernel
def _gains(f: Fronts, factors: Array, pivot: Array, x: Array) -> None:
    """Turn rewards into their totals until a sink."""
    for own in range(len(f.children)):
        begin, at, entry = f.first_pivot[own], f.first_index[own], f.first_entry[own]
        pivots, width = f.first_pivot[own + 1] - begin, f.first_index[own + 1] - at
        for i in range(width):
            node, total = f.node[at + i], 0.0
            row = entry + (i * width if i < pivots else pivots * (width - pivots + i))
            for k in range(min(i, pivots)):
                total += factors[row + k] * x[begin + k]
            x[node] = (x[node] + total) / pivot[node] if i < pivots else x[node] + total
    for own in range(len(f.children) - 1, -1, -1):
        begin, at, entry = f.first_pivot[own], f.first_index[own], f.first_entry[own]
        width = f.first_index[own + 1] - at
        for k in range(f.first_pivot[own + 1] - begin - 1, -1, -1):
            total = 0.0
            for j in range(k + 1, width):
                total += factors[entry + k * width + j] * x[f.node[at + j]]
            x[begin + k] += total


class FrontalFactors(Factors):
    """The factors for these rates of the edges of an analysed graph."""

    name = "multifrontal elimination"

    def __init__(self, analysis: Analysis, rate: Array) -> None:
        self.analysis, fronts, self.backend = analysis, analysis.fronts, Float64()
        self.steps, size = float(analysis.flops.sum()), len(analysis.order)
        self.factors, self.pivot = np.zeros(analysis.entries), np.zeros(fronts.first_pivot[-1])
        scratch = [np.empty(analysis.widest**2), np.empty(analysis.stack)]
        scratch += [np.zeros(n, dtype=np.int64) for n in (size, size + analysis.widest, 2)]
        # Short calls leave room for Ctrl-C.
        ends = np.flatnonzero(np.diff(np.cumsum(analysis.flops) // 5e8, append=np.inf)) + 1
        rate, outputs = rate[analysis.edges], [self.factors, self.pivot, *scratch]
        for low, high in itertools.pairwise([0, *ends.tolist()]):
            if not self.backend.run(_factor, self.steps, [fronts, rate, low, high], outputs):
                raise Unsuitable("floats run out of range")
            report(f"Eliminating {size:,} states", analysis.flops[:high].sum() / self.steps)

    def _run(self, routine: Callable[..., None], x: Array, *options: int, spare: int = 0) -> Array:
        analysis = self.analysis
        work, inputs = x[analysis.order], [analysis.fronts, self.factors, self.pivot, *options]
        outputs = [work.reshape(-1)] + [np.zeros(spare)] * bool(spare)
        self.backend.run(routine, len(self.factors) * work[0].size, inputs, outputs)
        return work[analysis.place]

    def times(self, start: Array) -> Array:
        if start.ndim == 1:
            return self._run(_times, start, spare=self.analysis.widest)
        return self._run(_many_times, start, start.shape[1])

    def gains(self, reward: Array) -> Array:
        return self._run(_gains, reward)
