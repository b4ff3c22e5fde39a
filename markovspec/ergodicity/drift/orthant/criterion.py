"""The region of stability of a model with several unbounded variables, as signs of drifts.

The drifts are those of weighted sums of the variables, plus a bounded term, each of which has one
drift throughout a region of far states. A *face* is the region in which one given variable is
large, and the *interior* the one in which all are. There are three arguments, tried in this order.

- Common: one sum with positive weights has the same drift wherever any variable is large. It is a
  Lyapunov function, and the model is stable if and only if that drift is negative.
- Network: each variable has a sum whose drift is constant on its face, as the work that is bound
  for a station of a network has. If a sum cannot be the largest while its variable is small, the
  largest is a Lyapunov function, so it is enough that all the drifts are negative.
- Quadrant: with two variables, the drifts inside the quadrant and along its axes decide (Fayolle,
  Malyshev and Menshikov, Topics in the Constructive Theory of Countable Markov Chains, Theorem
  3.3.1; with phases, Ozawa, Queueing Systems 74, 2013).

Far states are grouped into *cells*, in each of which the rules have one form.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from markovspec.solvers.graphs.graph import Graph, from_matrix

from .cells import Cell, Cells, NotCovered
from .sums import Sums, WeightedSum

_STARTS_TRIED = 3  # for each class of cells, the explored states from which to look for a way out


class Sign(NamedTuple):
    """That the drift `of` a sum is negative, or that it is not.

    `of` is None if no sum gives the drift along the axis of `variable`.
    """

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
    """The first argument that applies. Raises `NotCovered` if none does."""
    common = sums.common()
    if common and all(sums.sign(weight, assume=True) == 1 for weight in common.weights):
        return Criterion("common", [[Sign(0, common)]], True)
    faces = [sums.face(i) for i in range(sums.count)]
    necessary = _grows_freely(sums.cells)
    if sums.count == 2 and _needs_quadrant(sums, faces) and (regions := _quadrant(sums, faces)):
        return Criterion("quadrant", regions, necessary)
    signs = _network(sums, faces, assume=True)
    if not signs:
        raise NotCovered(
            "no weighted sum of the unbounded variables has one drift where they are large"
        )
    undecided = sorted(set(range(sums.count)) - {sign.variable for sign in signs})
    return Criterion("network", [[*signs, *(Sign(i, None) for i in undecided)]], necessary)


def _needs_quadrant(sums: Sums, faces: list[WeightedSum | None]) -> bool:
    """With two variables: can the argument for a quadrant say more than that for a network?

    Not if one variable settles by itself and the other has no sum: then just one axis is left.
    """
    signs = _network(sums, faces, assume=False)
    return not signs or (len(signs) == 1 and faces[1 - signs[0].variable] is not None)


def _network(sums: Sums, faces: list[WeightedSum | None], assume: bool) -> list[Sign]:
    """The variables that their own sums decide, each after the others that its sum holds.

    Variables whose sums hold each other, as in a network with feedback, form a block.
    """
    variables = range(sums.count)
    holds = np.array([[not face or bool(face.weights[j]) for j in variables] for face in faces])
    graph = from_matrix(holds)
    upstream = [set(np.flatnonzero(graph.reached(np.array([i]))).tolist()) for i in variables]
    signs: list[Sign] = []
    for i in sorted(variables, key=lambda i: len(upstream[i])):
        block = sorted(j for j in upstream[i] if i in upstream[j])
        block_sums = [face for face in (faces[j] for j in block) if face]
        decided = {sign.variable for sign in signs}
        if i != block[0] or len(block_sums) < len(block) or not upstream[i] <= decided.union(block):
            continue
        if _are_proportional(sums, block_sums, block, assume) or _inverse_is_m_matrix(
            sums, block_sums, block, assume
        ):
            signs += map(Sign, block, block_sums)
    return signs


def _are_proportional(sums: Sums, faces: list[WeightedSum], block: list[int], assume: bool) -> bool:
    """Are these sums multiples of one, with positive weights?"""
    first = faces[0]
    for variable, face in zip(block[1:], faces[1:], strict=True):
        ratio = first.weights[variable]  # since the weight of a face's own variable is 1
        pairs = zip((*first.weights, first.drift), (*face.weights, face.drift), strict=True)
        if any(a is None or b is None or a - b * ratio for a, b in pairs):
            return False
    return all(sums.sign(first.weights[variable], assume) == 1 for variable in block)


def _inverse_is_m_matrix(
    sums: Sums, faces: list[WeightedSum], block: list[int], assume: bool
) -> bool:
    """Are the weights non-negative, with an inverse that has no positive entry off its diagonal?

    Then a sum whose own variable is zero is less than a mean of the others, if all are scaled to be
    equal at x = (1, ..., 1). So it is not the largest.
    """
    if any(sums.sign(face.weights[j], assume) not in (0, 1) for face in faces for j in block):
        return False
    for k in block:
        column = sums.solve(
            {j: face.weights[j] for j in block} | {None: -sums.one if i == k else sums.zero}
            for i, face in zip(block, faces, strict=True)
        )
        if column is None:
            return False
        off_diagonal = (column.get(j, sums.zero) for j in block if j != k)
        if any(sums.sign(entry, assume) not in (0, -1) for entry in off_diagonal):
            return False
    return True


def _quadrant(sums: Sums, faces: list[WeightedSum | None]) -> list[list[Sign]]:
    """The regions of stability for two variables; none if the argument does not apply.

    An axis matters if the other variable falls inside the quadrant, and so stays near it. The chain
    must then fall along that axis.
    """
    inside = [sums.interior(i) for i in range(2)]
    if None in inside or not all(_leads_inside(sums.cells, i) for i in range(2)):
        return []
    falls_inside = [Sign(i, inside[i]) for i in range(2)]
    falls_along = [Sign(i, faces[i]) for i in range(2)]
    if all(face and sums.sign(face.weights[1 - i]) in (0, 1) for i, face in enumerate(faces)):
        # With such weights, both sums fall wherever both variables do.
        return [[falls_inside[1 - i], falls_along[i]] for i in range(2)]
    with_one_axis = [
        [falls_inside[1 - i], falls_inside[i]._replace(negative=False), falls_along[i]]
        for i in range(2)
    ]
    return [[*falls_inside, *falls_along], *with_one_axis]


def _closed_classes(cells: Cells, region: list[Cell]) -> list[list[Cell]]:
    """The closed classes of a region of cells, while its high variables stay high."""
    number = {cell: k for k, cell in enumerate(region)}
    edges = [(number[cell], number[move.target]) for cell in region for move in cells.moves[cell]]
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
    A path among the explored states counts if no variable on it is small enough to change a test,
    since it can then be repeated higher up.
    """
    window = cells.space.window
    places = list(cells.places)
    interior = cells.face(*range(len(places)))
    if window is None or not interior:
        return False
    is_inner = np.asarray((window.states[:, places] >= cells.flat).all(axis=1))
    graph = window.graph.among(is_inner)
    states = window.states[is_inner]
    by_distance = np.argsort(np.abs(states[:, places] - cells.top).sum(axis=1), kind="stable")
    for members in _closed_classes(cells, interior):
        same_phase = np.delete(states == members[0], places, axis=1).all(axis=1)
        for start in by_distance[same_phase[by_distance]][:_STARTS_TRIED]:
            is_end = same_phase & graph.reached(np.array([start]))
            changes = (states - states[start])[is_end][:, places]
            of_one_variable = changes[(changes != 0).sum(axis=1) == 1]
            if (of_one_variable > 0).any(axis=0).all():
                return True
    return False
