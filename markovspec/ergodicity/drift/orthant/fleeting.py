"""The cells in which no time is spent, in the limit, while one unbounded variable is large.

A cell is a set of far states in which the rules have one form, and a move is a transition out of
it. A variable is high in a cell if the cell holds all its large values.

A cell is *fleeting* if a move whose rate grows with the large variable leaves it, as an idle server
is taken at once by a large orbit. It must be entered only at bounded rates, or from other fleeting
cells, and never in a cycle of fast moves. Its share of the time then tends to zero, so the drift in
it need not agree with that in the other cells.
"""

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import components

from .cells import Cell, Cells, Move


def fleeting(cells: Cells, variable: int) -> set[Cell]:
    """The fleeting cells among those in which this variable is high."""
    if cells.is_constant:
        return set()
    face = cells.face(variable)
    number = {cell: k for k, cell in enumerate(face)}
    left_at_once = set()
    fast_edges = []  # as numbers of cells
    for cell in face:
        fast_moves = [move for move in cells.moves[cell] if move.grows]
        large = _large_variables(cells, cell, fast_moves, variable)
        for move in fast_moves:
            if move.target != cell and any(move.rate[i] for i in large):
                left_at_once.add(cell)
            others = [target for target in cells.targets(move, large) if target != cell]
            fast_edges += [(number[cell], number[target]) for target in others]
    if not fast_edges:
        return left_at_once
    source, target = np.array(fast_edges).T
    labels = components(len(face), source, target)[1]
    on_cycle = np.bincount(labels)[labels] > 1
    takes_time = on_cycle | np.array([cell not in left_at_once for cell in face])
    # Whatever a fast move leads to from such a cell is entered at a rate that is not bounded.
    fast_graph = Graph(len(face), source, target, np.ones(len(source)))
    is_lasting = fast_graph.reached(np.flatnonzero(takes_time))
    return {cell for cell in face if not is_lasting[number[cell]]}


def _large_variables(cells: Cells, cell: Cell, fast_moves: list[Move], variable: int) -> set[int]:
    """The variable, and the high ones that it fills at once, as one stage of an orbit the next."""
    large = {variable}
    while True:
        driven = [move for move in fast_moves if any(move.rate[i] for i in large)]
        filled = {
            i
            for i in set(cells.high(cell)) - large
            if any(move.jump[i] > 0 and move.target == cell for move in driven)
            and all(move.jump[i] >= 0 for move in driven)
        }
        if not filled:
            return large
        large |= filled
