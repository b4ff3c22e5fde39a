"""From weighted sums to the region of stability, as signs that some drifts must have.

There are three arguments, tried in this order.

- One sum with positive weights has the same drift wherever any variable is large.
- Each variable has a sum whose drift is constant where that variable is large, as the work that is
  bound for a station of a network. If a sum cannot be the largest while its variable is small, the
  largest is a Lyapunov function.
- With two variables, the drifts inside the quadrant and along its axes decide (Fayolle, Malyshev
  and Menshikov, Topics in the Constructive Theory of Countable Markov Chains, Theorem 3.3.1;
  with phases, Ozawa, Queueing Systems 74, 2013).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph, from_matrix

from .cells import Cell, Cells, NotCovered
from .sums import Sums, WeightedSum


class Sign(NamedTuple):
    """That a drift is negative, or that it is not. `of` is None if no sum gives the drift along the
    axis of `variable`."""

    variable: int
    of: WeightedSum | None
    negative: bool = True


@dataclass(frozen=True)
class Criterion:
    """The model is stable if all the signs of some region hold."""

    kind: Literal["common", "network", "quadrant"]
    regions: list[list[Sign]]
    necessary: bool  # is it also known to be unstable otherwise?


def criterion(sums: Sums) -> Criterion:
    common = sums.common()
    if common and all(sums.sign(weight, assume=True) == 1 for weight in common.weights):
        return Criterion("common", [[Sign(0, common)]], True)
    faces = [sums.face(i) for i in range(sums.count)]
    necessary, two = _grows_freely(sums.cells), sums.count == 2
    signs = _network(sums, faces, assume=False) if two else []
    # A variable that settles by itself leaves only the axis of the other to be looked at.
    is_open = not signs or (len(signs) == 1 and faces[1 - signs[0].variable])
    if two and is_open and (regions := _quadrant(sums, faces)):
        return Criterion("quadrant", regions, necessary)
    signs = _network(sums, faces, assume=True)
    if not signs:
        raise NotCovered(
            "no weighted sum of the unbounded variables has one drift where they are large"
        )
    rest = sorted(set(range(sums.count)) - {sign.variable for sign in signs})
    return Criterion("network", [[*signs, *(Sign(i, None) for i in rest)]], necessary)


def _network(sums: Sums, faces: list[WeightedSum | None], assume: bool) -> list[Sign]:
    """The variables that their own sums decide, each after those that its sum holds."""
    uses = np.array(
        [[not face or bool(face.weights[j]) for j in range(sums.count)] for face in faces]
    )
    graph = from_matrix(uses)
    needs = [set(np.flatnonzero(graph.reached(np.array([i]))).tolist()) for i in range(sums.count)]
    signs: list[Sign] = []
    for i in sorted(range(sums.count), key=lambda i: len(needs[i])):
        block, done = sorted(j for j in needs[i] if i in needs[j]), {s.variable for s in signs}
        own = [face for j in block if (face := faces[j])]
        if (
            i == block[0]
            and len(own) == len(block)
            and needs[i] <= done.union(block)
            and (_are_one(sums, own, block, assume) or _take_turns(sums, own, block, assume))
        ):
            signs += map(Sign, block, own)
    return signs


def _are_one(sums: Sums, faces: list[WeightedSum], block: list[int], assume: bool) -> bool:
    """Are these sums multiples of one, with positive weights?"""
    first = faces[0]
    for i, face in zip(block[1:], faces[1:], strict=True):
        pairs = zip((*first.weights, first.drift), (*face.weights, face.drift), strict=True)
        if any(a is None or b is None or a - b * first.weights[i] for a, b in pairs):
            return False
    return all(sums.sign(first.weights[i], assume) == 1 for i in block)


def _take_turns(sums: Sums, faces: list[WeightedSum], block: list[int], assume: bool) -> bool:
    """Do the weights have an M-matrix as their inverse? Then a sum whose own variable is zero is
    less than a mean of the others, if all are scaled to be equal at x = (1, ..., 1)."""
    if any(sums.sign(face.weights[j], assume) not in (0, 1) for face in faces for j in block):
        return False
    for k in block:
        column = sums.solve(
            {j: face.weights[j] for j in block} | {None: -sums.one if i == k else sums.zero}
            for i, face in zip(block, faces, strict=True)
        )
        if column is None or any(
            sums.sign(column.get(j, sums.zero), assume) not in (0, -1) for j in block if j != k
        ):
            return False
    return True


def _quadrant(sums: Sums, faces: list[WeightedSum | None]) -> list[list[Sign]]:
    """An axis matters if the other variable falls inside the quadrant, and so stays near it."""
    inside = [sums.interior(i) for i in range(2)]
    if None in inside or not all(_leads_inside(sums.cells, i) for i in range(2)):
        return []
    falls, along = ([Sign(i, own[i]) for i in range(2)] for own in (inside, faces))
    if all(face and sums.sign(face.weights[1 - i]) in (0, 1) for i, face in enumerate(faces)):
        # With such weights, both sums fall wherever both variables do.
        return [[falls[1 - i], along[i]] for i in range(2)]
    one = [[falls[1 - i], falls[i]._replace(negative=False), along[i]] for i in range(2)]
    return [[*falls, *along], *one]


def _closed_classes(cells: Cells, region: list[Cell]) -> list[list[Cell]]:
    number = {cell: k for k, cell in enumerate(region)}
    edges = [(number[c], number[move.target]) for c in region for move in cells.moves[c]]
    source, target = np.array(edges, dtype=np.int64).reshape(-1, 2).T
    labels = Graph(len(region), source, target, np.ones(len(edges))).closed_classes()
    return [list(itertools.compress(region, labels == k)) for k in range(labels.max() + 1)]


def _leads_inside(cells: Cells, variable: int) -> bool:
    """Can the other variable always become high while this one is?"""
    classes = _closed_classes(cells, cells.face(variable))
    return all(len(cells.high(members[0])) == 2 for members in classes)


def _grows_freely(cells: Cells) -> bool:
    """Can each variable be raised alone, again and again, from a state in which all are large?

    Then the chain can get far in any direction, and so to where an outward drift takes it away.
    """
    window, places = cells.space.window, list(cells.places)
    interior = cells.face(*range(len(places)))
    if window is None or not interior:
        return False
    inner = (window.states[:, places] - cells.flat).min(axis=1) >= 0
    graph, states = window.graph.among(inner), window.states[inner]
    for members in _closed_classes(cells, interior):
        alike = np.delete(states == members[0], places, axis=1).all(axis=1)
        nearest = np.argsort(np.abs(states[:, places] - cells.top).sum(axis=1), kind="stable")
        for row in nearest[alike[nearest]][:3]:
            steps = (states - states[row])[alike & graph.reached(np.array([row]))][:, places]
            if (steps[(steps != 0).sum(axis=1) == 1] > 0).any(axis=0).all():
                return True
    return False
