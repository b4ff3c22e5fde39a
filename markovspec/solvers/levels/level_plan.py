"""The schedule for eliminating one level of a QBD whose levels all have the same sparse pattern.

In a quasi-birth-and-death process (QBD), an edge leads to the level above, the same level or the
level below. Once the levels above are censored, a jump up comes back in one of the phases that are
entered from above. The phases of the level are then eliminated one by one, without subtraction.

In a retrial queue, thousands of levels differ only in their rates. So the steps of that elimination
are worked out once, from the pattern alone: an order of the phases that keeps the fill small
(Markowitz), a numbered *slot* for each rate and each fill-in, and the list of updates between
slots. Each level then only fills the slots and runs through the list.
"""

import functools
import heapq
from typing import NamedTuple

import numpy as np

from markovspec.solvers.graphs.search import row_starts
from markovspec_backends import Array

_DOWN = -1  # the column that stands for all phases of the level below


class LevelPlan(NamedTuple):
    """Phases are named by their place in the order. Slot 0 collects what is thrown away.

    An array `first_...` says where the items of each pivot begin, and where those of the last end.
    """

    by_rows: bool  # are few phases entered from below, compared with those entered from above?
    slots: int
    place: Array  # of each of the caller's phases
    rises: Array  # the phases that are entered from below
    falls: Array  # the phases that are entered from above
    # The edges that stay in the level or go down.
    flat_edge: Array
    flat_slot: Array
    # The edges that go up.
    up_edge: Array
    up_phase: Array  # the source
    up_rise: Array  # the target, by its place in `rises`
    up_slot: Array  # the slot in the top level, where the jump changes the phase alone
    up_returns: Array  # for each edge in turn, the slots of its returns into each of `falls`
    # The edges that go down.
    down_edge: Array
    down_phase: Array  # the source
    down_fall: Array  # the target, by its place in `falls`
    # The slots of each pivot's row. The first is for going down, the others for later phases.
    first_upper: Array
    column: Array  # of each such slot
    # The entries of each pivot's column, below the diagonal.
    first_lower: Array
    lower_row: Array
    lower_slot: Array
    # The updates by each pivot: slot[into] += slot[left] * slot[right].
    first_update: Array
    into: Array
    left: Array
    right: Array

    @property
    def steps(self) -> int:
        """The work of one level: its elimination, and the solves with its factors."""
        solves = len(self.rises) if self.by_rows else len(self.falls) + 2
        return len(self.into) + len(self.up_returns) + (3 + solves) * self.slots


class _Pivot(NamedTuple):
    phase: int
    row: list[int]  # the later phases that it leads to
    column: list[int]  # the later phases that lead to it


def plan_level(size: int, source: Array, target: Array, jump: Array) -> LevelPlan | None:
    """The plan for `size` phases, with edges between them that change the level by `jump`.

    None if the level fills in too much to be worth a plan.
    """
    return _plan(size, np.array([source, target, jump], dtype=np.int64).tobytes())


@functools.lru_cache(maxsize=16)
def _plan(size: int, edges: bytes) -> LevelPlan | None:
    source, target, jump = np.frombuffer(edges, dtype=np.int64).reshape(3, -1)
    up = np.flatnonzero(jump > 0)
    down = np.flatnonzero(jump < 0)
    flat = np.flatnonzero(jump <= 0)
    rises, up_rise = np.unique(target[up], return_inverse=True)
    falls, down_fall = np.unique(target[down], return_inverse=True)
    most_updates = 300_000 + 200 * size  # the plan is made by interpreted code
    if not len(up) or not len(down) or len(up) * len(falls) > most_updates:
        return None
    successors: list[set[int]] = [set() for _ in range(size)]
    for phase, other in zip(source[jump >= 0].tolist(), target[jump >= 0].tolist(), strict=True):
        successors[phase].add(other)
    for phase in set(source[up].tolist()):
        successors[phase].update(falls.tolist())
    pivots = _markowitz_order(successors, most_updates)
    if pivots is None:
        return None

    place = np.empty(size, dtype=np.int64)
    place[[pivot.phase for pivot in pivots]] = np.arange(size)
    uppers = [(k, j) for k, row, _ in pivots for j in (_DOWN, *row)]
    lowers = [(i, k) for k, _, column in pivots for i in column]
    slot = {entry: number for number, entry in enumerate(uppers + lowers, 1)}
    updates = [
        (place[k], slot[i, j], slot[i, k], slot[k, j])
        for k, row, column in pivots
        for i in column
        for j in (_DOWN, *row)
        if i != j  # a return to the same phase is dropped
    ]
    upper_row, upper_column = _columns(uppers, 2)
    lower_row, lower_column = _columns(lowers, 2)
    update_pivot, into, left, right = _columns(updates, 4)

    def slots(rows: Array, columns: Array) -> Array:
        entries = zip(rows.tolist(), columns.tolist(), strict=True)
        return np.array([slot.get(entry, 0) for entry in entries], dtype=np.int64)

    arrays = {
        "rises": place[rises],
        "falls": place[falls],
        "flat_edge": flat,
        "flat_slot": slots(source[flat], np.where(jump[flat] < 0, _DOWN, target[flat])),
        "up_edge": up,
        "up_phase": place[source[up]],
        "up_rise": up_rise,
        "up_slot": slots(source[up], target[up]),
        "up_returns": slots(np.repeat(source[up], len(falls)), np.tile(falls, len(up))),
        "down_edge": down,
        "down_phase": place[source[down]],
        "down_fall": down_fall,
        "first_upper": row_starts(place[upper_row], size) + 1,
        "column": np.append(0, place[upper_column]),
        "first_lower": row_starts(place[lower_column], size),
        "lower_row": place[lower_row],
        "lower_slot": np.arange(len(lowers)) + len(uppers) + 1,
        "first_update": row_starts(update_pivot, size),
        "into": into,
        "left": left,
        "right": right,
    }
    # Compiled code tests a signed index for being negative, which takes much of its time.
    unsigned = {name: np.ascontiguousarray(array, np.uint32) for name, array in arrays.items()}
    by_rows = len(rises) <= 2 * len(falls)  # by columns, each level is eliminated twice
    return LevelPlan(by_rows, len(slot) + 1, place, **unsigned)


def _columns(rows: list, width: int) -> Array:
    return np.array(rows, dtype=np.int64).reshape(-1, width).T


def _markowitz_order(successors: list[set[int]], most_updates: int) -> list[_Pivot] | None:
    """The pivots, each the phase that causes the fewest updates; None if those get too many.

    `successors` is used up.
    """
    predecessors: list[set[int]] = [set() for _ in successors]
    for phase, row in enumerate(successors):
        row.discard(phase)
        for other in row:
            predecessors[other].add(phase)

    def updates(phase: int) -> int:
        return (len(successors[phase]) + 1) * len(predecessors[phase])

    heap = [(updates(phase), phase) for phase in range(len(successors))]
    heapq.heapify(heap)
    pivots = []
    done = set()
    while heap:
        count, phase = heapq.heappop(heap)
        if phase in done or count != updates(phase):  # the entry is out of date
            continue
        done.add(phase)
        most_updates -= count
        if most_updates < 0:
            return None
        row = successors[phase]
        column = predecessors[phase]
        pivots.append(_Pivot(phase, sorted(row), sorted(column)))
        for other in column:
            successors[other] |= row
            successors[other] -= {other, phase}
        for other in row:
            predecessors[other] |= column
            predecessors[other] -= {other, phase}
        for changed in row | column:
            heapq.heappush(heap, (updates(changed), changed))
    return pivots
