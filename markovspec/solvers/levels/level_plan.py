"""The schedule for eliminating one level of a QBD whose levels all have the same pattern.

It is worked out once, from the pattern alone: an order of the phases that keeps the fill small
(Markowitz), a slot for each rate and each fill-in, and the list of updates between slots.
"""

import functools
import heapq
from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.search import row_starts
from markovspec_backends import Array


class LevelPlan(NamedTuple):
    """Phases are named by their place in the order. Slot 0 collects what is thrown away."""

    by_rows: bool  # are there fewer phases entered from below than from above?
    slots: int
    place: Array  # of each of the caller's phases
    rises: Array  # the phases that are entered from below
    falls: Array  # the phases that are entered from above
    flat_edge: Array  # edges that stay in the level or go down, and their slots
    flat_slot: Array
    up_edge: Array  # edges that go up: their phase, their place in `rises`, their slot at the top
    up_phase: Array
    up_rise: Array
    up_slot: Array
    up_returns: Array  # for each of them, the slots of the returns into each of `falls`
    down_edge: Array
    down_phase: Array
    down_fall: Array
    first_upper: Array  # row k has the slots from here to the next; the first is for going down
    column: Array  # of each such slot
    first_lower: Array  # by column: the rows below the diagonal, and their slots
    lower_row: Array
    lower_slot: Array
    first_update: Array  # slot[into] += slot[left] * slot[right]
    into: Array
    left: Array
    right: Array

    @property
    def steps(self) -> int:
        """The work of one level."""
        solves = len(self.rises) if self.by_rows else len(self.falls) + 2
        return len(self.into) + len(self.up_returns) + (3 + solves) * self.slots


def plan_level(size: int, source: Array, target: Array, jump: Array) -> LevelPlan | None:
    """The plan for these edges, or None if the level fills in too much to be worth one."""
    return _plan(size, np.array([source, target, jump], dtype=np.int64).tobytes())


def _markowitz(rows: list[set[int]], budget: int) -> list[tuple[int, list[int], list[int]]] | None:
    """Each pivot, with the later phases in its row and in its column."""
    columns: list[set[int]] = [set() for _ in rows]
    for i, row in enumerate(rows):
        row.discard(i)
        for j in row:
            columns[j].add(i)

    def cost(k: int) -> int:
        return (len(rows[k]) + 1) * len(columns[k])

    heap = [(cost(k), k) for k in range(len(rows))]
    heapq.heapify(heap)
    pivots, done = [], set()
    while heap:
        known, k = heapq.heappop(heap)
        if k in done or known != cost(k):
            continue
        done.add(k)
        budget -= known
        if budget < 0:
            return None
        row, column = rows[k], columns[k]
        pivots.append((k, sorted(row), sorted(column)))
        for i in column:
            rows[i] |= row
            rows[i] -= {i, k}
        for j in row:
            columns[j] |= column
            columns[j] -= {j, k}
        for changed in row | column:
            heapq.heappush(heap, (cost(changed), changed))
    return pivots


@functools.lru_cache(maxsize=16)
def _plan(size: int, edges: bytes) -> LevelPlan | None:
    source, target, jump = np.frombuffer(edges, dtype=np.int64).reshape(3, -1)
    up, down, flat = (np.flatnonzero(mask) for mask in (jump > 0, jump < 0, jump <= 0))
    rises, up_rise = np.unique(target[up], return_inverse=True)
    falls, down_fall = np.unique(target[down], return_inverse=True)
    budget = 300_000 + 200 * size
    if not len(up) or not len(down) or len(up) * len(falls) > budget:
        return None
    rows: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(source[jump >= 0].tolist(), target[jump >= 0].tolist(), strict=True):
        rows[i].add(j)
    for i in set(source[up].tolist()):
        rows[i].update(falls.tolist())
    pivots = _markowitz(rows, budget)
    if pivots is None:
        return None
    place = np.empty(size, dtype=np.int64)
    place[[k for k, _, _ in pivots]] = np.arange(size)
    uppers = [(k, j) for k, row, _ in pivots for j in (-1, *row)]  # -1 stands for going down
    lowers = [(i, k) for k, _, column in pivots for i in column]
    slot = {pair: number for number, pair in enumerate(uppers + lowers, 1)}
    updates = [
        (place[k], slot[i, j], slot[i, k], slot[k, j])
        for k, row, column in pivots
        for i in column
        for j in (-1, *row)
        if i != j
    ]
    upper, lower, update = (
        np.array(items, dtype=np.int64).reshape(-1, width).T
        for items, width in ((uppers, 2), (lowers, 2), (updates, 4))
    )

    def slots(begin: Array, end: Array) -> Array:
        pairs = zip(begin.tolist(), end.tolist(), strict=True)
        return np.array([slot.get(pair, 0) for pair in pairs], dtype=np.int64)

    plan = LevelPlan(
        by_rows=len(rises) <= 2 * len(falls),
        slots=len(slot) + 1,
        place=place,
        rises=place[rises],
        falls=place[falls],
        flat_edge=flat,
        flat_slot=slots(source[flat], np.where(jump[flat] < 0, -1, target[flat])),
        up_edge=up,
        up_phase=place[source[up]],
        up_rise=up_rise,
        up_slot=slots(source[up], target[up]),
        up_returns=slots(np.repeat(source[up], len(falls)), np.tile(falls, len(up))),
        down_edge=down,
        down_phase=place[source[down]],
        down_fall=down_fall,
        first_upper=row_starts(place[upper[0]], size) + 1,
        column=np.append(0, place[upper[1]]),
        first_lower=row_starts(place[lower[1]], size),
        lower_row=place[lower[0]],
        lower_slot=np.arange(len(lowers)) + len(uppers) + 1,
        first_update=row_starts(update[0], size),
        into=update[1],
        left=update[2],
        right=update[3],
    )
    # Compiled code tests a signed index for being negative, which takes much of its time.
    return LevelPlan(*plan[:3], *(np.ascontiguousarray(part, np.uint32) for part in plan[3:]))
