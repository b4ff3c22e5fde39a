"""The cells in which no time is spent, in the limit, while one variable is large.

Such a cell is left by a move whose rate grows with that variable, as an idle server is taken by a
large orbit. It is entered only at bounded rates, or from other such cells, and never in a cycle.
"""

import numpy as np

from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import components

from .cells import Cell, Cells, Move


def fleeting(cells: Cells, variable: int) -> set[Cell]:
    if cells.is_constant:
        return set()
    face, found, fast = cells.face(variable), set(), []
    number = {cell: k for k, cell in enumerate(face)}
    for cell in face:
        moves = [move for move in cells.moves[cell] if move.grows]
        large = _large(cells, cell, moves, variable)
        if any(move.target != cell and any(move.rate[i] for i in large) for move in moves):
            found.add(cell)
        fast += [(cell, t) for move in moves for t in cells.targets(move, large) if t != cell]
    if not fast:
        return found
    source, target = (np.array([number[edge[end]] for edge in fast]) for end in (0, 1))
    labels = components(len(face), source, target)[1]
    on_cycle = np.bincount(labels)[labels] > 1
    lasting = on_cycle | np.array([cell not in found for cell in face])
    graph = Graph(len(face), source, target, np.ones(len(source)))
    lasting = graph.reached(np.flatnonzero(lasting))
    return {cell for cell in face if not lasting[number[cell]]}


def _large(cells: Cells, cell: Cell, moves: list[Move], variable: int) -> set[int]:
    """The variable, and the high ones that it fills at once, as one stage of an orbit the next."""
    large = {variable}
    while True:
        driven = [move for move in moves if any(move.rate[i] for i in large)]
        filled = {
            i
            for i in set(cells.high(cell)) - large
            if any(move.jump[i] > 0 and move.target == cell for move in driven)
            and all(move.jump[i] >= 0 for move in driven)
        }
        if not filled:
            return large
        large |= filled
