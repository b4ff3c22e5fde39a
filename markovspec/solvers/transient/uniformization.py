"""The distribution of a finite chain at a later time, by Jensen's uniformization.

Let q be at least the largest total rate out of a state, and P = I + Q / q. Then

    p(t) = sum over n of  Poisson(n; q t) p(0) P^n.

All terms are positive, so tiny probabilities keep their relative accuracy. The sum runs until the
weights that are left are negligible, and costs about q t passes over the edges.

For a small chain and a long time it is cheaper to square the transition matrix of the time 1 / q
again and again. Its rows are scaled to sum to 1 after each product, so that rounding errors only
add up and do not double.

In discrete time P is given, and p(t) = p(0) P^t.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import gmpy2
import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import by_row
from markovspec.support.limits import limits, require
from markovspec.support.progress import report
from markovspec_backends import Array, Backend, Number, wide_kernel

from .diagonals import Diagonals, DiagonalSum, by_diagonals

RATE_MARGIN = 17 / 16  # q over the largest rate: it keeps the diagonal of P from cancelling
LEAST_FLOAT = 1e-305  # the least weight in floats, just above the slow subnormal numbers
LEAST_ENTRY = 1e-302  # a smaller probability is set to zero, for the same reason
MOST_EVENTS = 1e200  # a cap on q t in estimates of cost, so that they fit floats
STEP_ROUNDING = 1e-11  # if single steps would round off more, squaring is preferred
LARGEST_DENSE = 1500  # states, up to which that preference is affordable
ROUNDING_PER_SQUARING = 8  # units of the working precision
SQUARES_MEMORY = 1 / 4  # of the limit: single steps need none, so squaring must not strain it
TERMS_PER_ROW = 1000  # about, in the Poisson sum for a row of the first matrix
WORK_PER_REPORT = 2e8  # operations between two reports of progress
SPEED_BY_COLUMNS = 2  # entries for each operation, in compiled code
SPEED_BY_DIAGONALS = 6
DIAGONAL_STEPS = 100  # from which it pays to sort the matrix by its diagonals
DIAGONAL_WORK = 2e7  # and the operations from which it pays to load the code for that
TASK = "Uniformization"


@wide_kernel
def _take_steps(
    first: Array,
    source: Array,
    chance: Array,
    weights: Array,
    zero: Number,
    least: float,
    now: Array,
    following: Array,
    total: Array,
) -> None:
    """For each weight in turn: add that multiple of `now` to `total`, and multiply `now` by P.

    Column j of P has the entries `chance` in the rows `source`, from first[j] to first[j + 1].
    """
    for weight in weights:
        for j in range(len(now)):
            value = zero
            for entry in range(first[j], first[j + 1]):
                value += now[source[entry]] * chance[entry]
            following[j] = value if value > least else zero
        for j in range(len(now)):
            if weight:
                total[j] += weight * now[j]
            now[j] = following[j]


def poisson_weights(mean: Number, negligible: Number, backend: Backend) -> Array:
    """The Poisson probabilities from 0 on, as far as they are not negligible.

    They are built outward from the mode by their ratios and then scaled, so nothing underflows.
    """
    log_odds = -backend.log2(negligible) * math.log(2) + 5
    mode = int(mean)
    deviation = math.sqrt(2 * float(mean) * log_odds)  # as in Bernstein's inequality
    above = backend.array(np.arange(mode + 1, mode + int(deviation + log_odds) + 2))
    below = backend.array(np.arange(mode, max(mode - int(deviation) - 2, 0), -1))
    rising = np.cumprod(below / mean)[::-1]
    falling = np.cumprod(mean / above)
    falling = falling[: 1 + np.count_nonzero(falling > negligible)]
    weights = np.concatenate([backend.zeros(mode - len(below)), rising, [backend.one], falling])
    return weights / weights.sum()


class Advanced(NamedTuple):
    vector: Array
    units: float  # a bound on the rounding error that was added, in units of the working precision


class Uniformized:
    """A chain that can be advanced in time. Poisson weights below `negligible` are dropped.

    If time `is_discrete`, the rates are probabilities, and each step takes one unit of time.
    """

    def __init__(
        self, graph: Graph, backend: Backend, negligible: Number, is_discrete: bool = False
    ) -> None:
        self.backend = backend
        self.negligible = negligible
        self.size = graph.size
        self._is_discrete = is_discrete
        is_loop = graph.source == graph.target
        if not is_discrete and is_loop.any():
            graph = graph.only(~is_loop)
        leaving = backend.sum_by(graph.source, graph.rate, graph.size)
        self.can_move = leaving > 0  # by state
        self.rate = (
            backend.one if is_discrete or not len(graph.rate) else leaving.max() * RATE_MARGIN
        )
        self._moves = replace(graph, rate=graph.rate / self.rate)
        # In discrete time the loops are among the edges already, but for absorbing states.
        self._stays = leaving == 0 if is_discrete else np.ones(self.size, bool)
        self._staying = (self.rate - leaving) / self.rate * self._stays
        self._entries = len(graph.rate) + int(self._stays.sum())
        self._step_work = self._entries + 3 * self.size
        self._squares: list[Array] = []  # the transition matrices of the times 2**k / rate

    @functools.cached_property
    def _columns(self) -> list[Array]:
        """P by columns, as `_take_steps` reads it."""
        loops = np.flatnonzero(self._stays)
        steps = self._moves.plus(loops, loops, self._staying[loops])
        first, order = by_row(steps.target, self.size)
        return [first, steps.source[order], steps.rate[order]]

    @functools.cached_property
    def _diagonals(self) -> Diagonals | None:
        return by_diagonals(self._moves, self._staying)

    def _diagonals_for(self, steps: float) -> Diagonals | None:
        """P by its diagonals, if so many steps are quicker that way."""
        is_long = steps >= DIAGONAL_STEPS and steps * self._step_work >= DIAGONAL_WORK
        is_sorted = "_diagonals" in vars(self)
        return self._diagonals if self.backend.bounded_range and (is_long or is_sorted) else None

    def stepping_cost(self, time: Number) -> float:
        """The operations for taking each step in this time."""
        steps = float(min(time * self.rate, MOST_EVENTS))
        speed = SPEED_BY_COLUMNS if self._diagonals_for(steps) is None else SPEED_BY_DIAGONALS
        return steps * self._step_work / speed

    def _squares_memory(self, count: int) -> float:
        """The bytes for so many squares, and for the products that make the next."""
        return (count + 4) * self.size**2 * self.backend.itemsize

    def _squaring_cost(self, time: Number) -> float:
        doublings = max(math.floor(self.backend.log2(time * self.rate + 1)) + 1, 0)
        if self._squares_memory(doublings) > SQUARES_MEMORY * limits.memory:
            return math.inf
        new_squares = max(doublings - len(self._squares), 0)
        work = new_squares * self.size**3 + doublings * self.size**2
        if not self._squares:
            work += TERMS_PER_ROW * self.size * self._entries
        speed_of_dense_products = 20 if self.backend.bounded_range else 2
        return work / speed_of_dense_products

    def cost(self, time: Number) -> float:
        """The operations that `advance` takes."""
        return min(self.stepping_cost(time), self._squaring_cost(time))

    def advance(self, vector: Array, time: Number) -> Advanced:
        """The distribution `time` later."""
        events = time * self.rate
        units = 0.0
        rounds_off = events * self.backend.eps > STEP_ROUNDING and self.size <= LARGEST_DENSE
        if events and (rounds_off or self._squaring_cost(time) < self.stepping_cost(time)):
            whole = int(gmpy2.floor(events))
            events -= whole
            for bit in range(whole.bit_length()):
                if whole >> bit & 1:
                    vector = vector @ self._square(bit)
            units = ROUNDING_PER_SQUARING * whole.bit_length()
        if not events:
            return Advanced(vector, units)
        vector, steps = self._poisson_sum(vector, events, self.negligible)
        return Advanced(vector, units + steps)

    def _poisson_sum(self, vector: Array, events: Number, negligible: Number) -> Advanced:
        """The distribution after a Poisson number of steps with the mean `events`; in discrete
        time, after just so many."""
        backend = self.backend
        require("work", 4 * float(min(events, MOST_EVENTS)) * self._step_work * backend.cost, TASK)
        require("memory", 3 * float(events) * backend.itemsize, TASK)
        if self._is_discrete:
            weights = np.append(backend.zeros(int(events)), backend.one)
        else:
            weights = poisson_weights(events, negligible, backend)
        diagonals = self._diagonals_for(len(weights))
        if diagonals is None:
            total = self._sum_by_columns(vector, weights)
        else:
            series = DiagonalSum(diagonals, vector, weights[0])
            for part in self._in_parts(weights[1:]):
                series.add(part, LEAST_ENTRY, backend)
            total = series.total
        return Advanced(total * (vector.sum() / total.sum()), len(weights))

    def _sum_by_columns(self, vector: Array, weights: Array) -> Array:
        """The sum of weights[n] vector P^n."""
        backend = self.backend
        outputs = [vector.copy(), backend.zeros(self.size), backend.zeros(self.size)]
        least = LEAST_ENTRY if backend.bounded_range else 0.0
        for part in self._in_parts(weights):
            inputs = [*self._columns, part, backend.zero, least]
            backend.run(_take_steps, len(part) * self._step_work, inputs, outputs)
        return outputs[-1]

    def _in_parts(self, weights: Array) -> Iterator[Array]:
        """The weights of the steps, with a report of progress before each part."""
        stride = 1 + int(WORK_PER_REPORT // self._step_work // min(self.backend.cost, 20))
        for begin in range(0, len(weights), stride):
            report(TASK, begin / len(weights))
            yield weights[begin : begin + stride]

    def _square(self, bit: int) -> Array:
        """The transition matrix for the time 2**bit / rate."""
        backend = self.backend
        require("memory", self._squares_memory(bit), TASK)
        require("work", (bit + 40) * self.size**3 * backend.cost / 10, TASK)
        while len(self._squares) <= bit:
            if self._squares:
                matrix = backend.matmul(self._squares[-1], self._squares[-1])
            else:
                # What is neglected here recurs in each of the many short times.
                least = max(self.negligible / MOST_EVENTS, LEAST_FLOAT * backend.bounded_range)
                rows = backend.identity(self.size)
                matrix = np.array([self._poisson_sum(r, backend.one, least).vector for r in rows])
            self._squares.append(matrix / matrix.sum(axis=1)[:, None])
        return self._squares[bit]
