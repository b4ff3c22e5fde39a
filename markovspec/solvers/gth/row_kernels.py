"""The inner loops of sparse elimination without subtraction (Grassmann, Taksar and Heyman).

The nodes of a Markov chain are numbered in the order in which they are censored, with the sinks
last. Row i is reduced by leading each of its rates into an earlier node k on through that node's
row of U. This leaves:

    L[i, k]   the rate at which node i enters the earlier node k, once those before k are censored;
    pivot[i]  the total rate of leaving i for later nodes and sinks, as the sum of those rates;
    U[i, j]   the probability that it is the later node j.

Then three substitutions, of positive terms only, give flows, mean times and accumulated rewards.

Each function is a `kernel`: plain loops over flat arrays, which run compiled on floats, and
interpreted on any numbers. `add_multiple(x, i, y, j, n, c)` adds c * y[j : j + n] to x[i : i + n].
"""

import math
from typing import NamedTuple

from markovspec_backends import Array, Number, add_multiple, kernel

SCALE_BITS = 200  # floats are rescaled by powers of 2**200, which is exact
SCALE = 2.0**SCALE_BITS
ROW_STEPS = 60  # the work of a row beside its arithmetic
_RUN_STEPS = 8  # and that of a run of entries
_UNDERFLOW = 1e-305  # a product below this may have lost digits


class Triangles(NamedTuple):
    """The factors. A row of U is stored as runs of consecutive columns, which add up quickly."""

    first_run: Array  # the runs of row i are first_run[i] up to first_run[i + 1]
    run_column: Array  # the first column of each run
    run_start: Array  # where its entries begin in `upper`
    upper: Array
    first_lower: Array  # the entries of row i of L are first_lower[i] up to first_lower[i + 1]
    lower_column: Array
    lower: Array
    pivot: Array


@kernel
def _push(heap: Array, length: int, item: int) -> None:
    """Add an item to a binary heap of this length."""
    place = length
    while place > 0 and heap[(place - 1) >> 1] > item:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = item


@kernel
def _pop(heap: Array, length: int) -> int:
    """Remove and return the least item of a binary heap of this length."""
    least = heap[0]
    last = heap[length - 1]
    place = 0
    child = 1
    while child < length - 1:
        if child + 2 < length and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= last:
            break
        heap[place] = heap[child]
        place = child
        child = 2 * child + 1
    heap[place] = last
    return least


@kernel
def eliminate_rows(
    budget: int,
    chunk_bits: int,
    keep_lower: bool,
    least_pivot: float,
    most_loss: float,
    zero: Number,
    first: Array,
    column: Array,
    rate: Array,
    first_run: Array,
    run_column: Array,
    run_start: Array,
    upper: Array,
    first_lower: Array,
    lower_column: Array,
    lower: Array,
    pivot: Array,
    row: Array,
    in_heap: Array,
    heap: Array,
    least_entry: Array,
    loss: Array,
    progress: Array,
) -> bool:
    """Reduce rows until `budget` steps or the arrays are used up. False if floats do not suffice.

    The chain's rates are `first`, `column` and `rate`, by rows. The arrays from `first_run` to
    `pivot` are the `Triangles`. `progress` holds the next row, and the steps that this call took.

    The row in work is spread out in the dense array `row`. It is scanned from left to right in
    chunks of 2**chunk_bits columns, and `heap` holds the chunks that are not empty.

    `least_pivot` is positive in floats, and 0 in numbers of unbounded range. What underflows in one
    row can be magnified by later ones, as behind a high barrier. So for each row of U, `loss`
    bounds what it has lost, in units of the least float, and `least_entry` is its smallest entry.
    """
    steps = 0
    full_row = len(row) + 1
    in_floats = least_pivot > 0
    longest_gap = (1 << chunk_bits) - 2  # one long run with zeros costs less than two short ones
    for i in range(progress[0], len(pivot)):
        runs = first_run[i]
        lowers = first_lower[i]
        uppers = run_start[runs]
        if (
            steps > budget
            or uppers + full_row > len(upper)
            or lowers + full_row > len(lower)
            or runs + full_row > min(len(run_column), len(run_start))
        ):
            return True
        heap_length = 0
        for entry in range(first[i], first[i + 1]):
            row[column[entry]] += rate[entry]
            chunk = column[entry] >> chunk_bits
            if in_heap[chunk] == 0:
                in_heap[chunk] = 1
                _push(heap, heap_length, chunk)
                heap_length += 1
        total = zero
        last_column = -2 - longest_gap
        row_loss = 0.0
        smallest = math.inf
        while heap_length > 0:
            current = _pop(heap, heap_length)
            heap_length -= 1
            for k in range(current << chunk_bits, (current + 1) << chunk_bits):
                value = row[k]
                if not value:
                    continue
                row[k] = zero
                if k > i:  # an entry of U
                    if k > last_column + 1 + longest_gap:
                        run_column[runs] = k
                        run_start[runs] = uppers
                        runs += 1
                    else:
                        for _ in range(last_column + 1, k):
                            upper[uppers] = zero
                            uppers += 1
                    upper[uppers] = value
                    uppers += 1
                    total += value
                    last_column = k
                    if in_floats and value < smallest:
                        smallest = value
                elif k < i:  # an entry of L, which is led on; a return to i itself is dropped
                    if in_floats:
                        row_loss += value * loss[k] + (value * least_entry[k] < _UNDERFLOW)
                    if keep_lower:
                        lower_column[lowers] = k
                        lower[lowers] = value
                        lowers += 1
                    for run in range(first_run[k], first_run[k + 1]):
                        left = run_column[run]
                        start = run_start[run]
                        width = run_start[run + 1] - start
                        add_multiple(row, left, upper, start, width, value)
                        steps += width + _RUN_STEPS
                        last_chunk = (left + width - 1) >> chunk_bits
                        for chunk in range(left >> chunk_bits, last_chunk + 1):
                            if in_heap[chunk] == 0:
                                in_heap[chunk] = 1
                                _push(heap, heap_length, chunk)
                                heap_length += 1
            in_heap[current] = 0
        if not total or (in_floats and not least_pivot < total < math.inf):
            return False
        if in_floats:
            least_entry[i] = smallest / total
            loss[i] = row_loss / total
            if loss[i] > most_loss:
                return False
        for entry in range(run_start[first_run[i]], uppers):
            upper[entry] /= total
        pivot[i] = total
        run_start[runs] = uppers
        first_run[i + 1] = runs
        first_lower[i + 1] = lowers
        steps += ROW_STEPS
        progress[0] = i + 1
        progress[1] = steps
    return True


@kernel
def flows_through_upper(factors: Triangles, flow: Array) -> None:
    """Turn a start distribution into the chance of visiting each node before any later one."""
    for k in range(len(factors.pivot)):
        value = flow[k]
        if value:
            for run in range(factors.first_run[k], factors.first_run[k + 1]):
                start = factors.run_start[run]
                width = factors.run_start[run + 1] - start
                add_multiple(flow, factors.run_column[run], factors.upper, start, width, value)


@kernel
def times_through_lower(factors: Triangles, rescale: bool, time: Array, power: Array) -> None:
    """Turn those chances into the mean time in each node, from the last node to the first.

    With `rescale`, entry k stands for time[k] * SCALE**power[k], so floats do not run out of range.
    """
    for i in range(len(factors.pivot) - 1, -1, -1):
        value = time[i]
        exponent = power[i]
        if not value:
            continue
        while rescale and value < 1 / SCALE:
            value *= SCALE
            exponent -= 1
        value /= factors.pivot[i]
        while rescale and SCALE < value < math.inf:
            value /= SCALE
            exponent += 1
        time[i] = value
        power[i] = exponent
        for entry in range(factors.first_lower[i], factors.first_lower[i + 1]):
            k = factors.lower_column[entry]
            term = value * factors.lower[entry]
            # A sum takes the larger of its terms' two exponents.
            if power[k] == exponent:
                time[k] += term
            elif not time[k] or power[k] < exponent:
                time[k] = term + time[k] * SCALE ** float(min(power[k] - exponent, 0))
                power[k] = exponent
            else:
                time[k] += term * SCALE ** float(exponent - power[k])


@kernel
def gains_through_both(factors: Triangles, gain: Array) -> None:
    """Turn the reward rates of the nodes, and the rewards of the sinks, into mean totals."""
    for i in range(len(factors.pivot)):  # the reward until a later node is reached
        value = gain[i]
        for entry in range(factors.first_lower[i], factors.first_lower[i + 1]):
            value += factors.lower[entry] * gain[factors.lower_column[entry]]
        gain[i] = value / factors.pivot[i]
    for i in range(len(factors.pivot) - 1, -1, -1):  # plus the total from there
        value = gain[i]
        for run in range(factors.first_run[i], factors.first_run[i + 1]):
            offset = factors.run_column[run] - factors.run_start[run]
            for entry in range(factors.run_start[run], factors.run_start[run + 1]):
                value += factors.upper[entry] * gain[offset + entry]
        gain[i] = value
