"""A search for upward drift far from the origin, in a model whose stability is undecided.

Some unbounded variables are frozen at high values: that is a face of the state space. If the other
variables then settle within the states that are listed, and the frozen ones would rise on average,
probability escapes along that face (Malyshev and Menshikov). This is tried at heights that grow
geometrically, and between and beyond the far break points of the rules.

The search can only find a reason to refuse a model, or to move its truncation outward. It cannot
show that the model is stable, and no verdict rests on it.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.compiler.clocks.expansion import expand
from markovspec.compiler.levels.rule_breakpoints import far_values, raised_by, rule_breakpoints
from markovspec.compiler.levels.state_space import ROUGH, StateSpace
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.index import unique_states
from markovspec.compiler.states.search import connect
from markovspec.core.model import CoreInstance
from markovspec.errors import AccuracyError, MarkovSpecError
from markovspec.solvers.levels.finite_qbd import level_vector
from markovspec_backends import Array

from .phase_process import mean_flows, same_mean

_HEIGHT_RATIO = 8  # between two heights that are tried
_GREATEST_HEIGHT = 2**26  # above any truncation that fits into memory
_MOST_EDGES = 200_000  # the search ends after a face of this size
_MOST_CLASSES = 8  # closed classes that are looked at on one face
_MOST_FAR_HEIGHTS = 12
_SETTLED = 1e-6  # the other variables count as settled if their edge has less probability
# A variable rises if its drift exceeds this share of its speed. The mean stands in for the law of
# a clock, so a close call proves nothing there.
_MARGIN = 1e-4
_MARGIN_WITH_CLOCKS = 0.2
_CUT = replace(ROUGH, negligible=1e-12)


class FrozenDrift(NamedTuple):
    """One closed class of the variables that are not frozen."""

    edge_probability: float  # of the states from which they can leave those that are listed
    drift: Array  # of each frozen variable
    speed: Array  # the same with all jumps counted as positive


def frozen_drifts(chain: Chain, frozen: list[int], others: list[int]) -> Iterator[FrozenDrift]:
    """The drifts in each closed class of the states inside `chain`.

    The variables in the positions `frozen` have one value in all those states, and are held there.
    `others` are the positions of the remaining unbounded variables.
    """
    targets = chain.states[chain.graph.target]
    states = chain.states[: chain.inside]
    chain, undone = chain.reflected()
    leaves = undone | (targets[:, others] > states[:, others].max(axis=0)).any(axis=1)
    nodes = expand(chain, same_mean(1)(chain, FLOATS), FLOATS)
    graph = nodes.graph
    on_edge = np.unique(graph.source[nodes.inherited(leaves)])
    jumps = [nodes.inherited(targets[:, place] - states[0, place]) for place in frozen]
    classes = graph.closed_classes()
    points = nodes.points()
    for label in range(classes.max() + 1):
        members = classes == label
        levels = points[members][:, others].sum(axis=1)
        share = np.zeros(graph.size)
        share[members] = level_vector(graph.among(members), levels, FLOATS, points[members])
        drift = [mean_flows(graph, classes, share, jump, FLOATS)[label] for jump in jumps]
        speed = [mean_flows(graph, classes, share, abs(jump), FLOATS)[label] for jump in jumps]
        yield FrozenDrift(share[on_edge].sum(), np.array(drift), np.array(speed))


def last_rise(space: StateSpace, states: Array, places: list[int]) -> int:
    """The highest value tried beyond `states` at which the variables in `places` all rise, or 0.

    Raises `AccuracyError` if that is the highest value that was tried at all.
    """
    with FLOATS.context():
        face = _Face(space, states, places)
        outcomes = [*face.near_outcomes(), *face.far_outcomes()]
    highest_rise = max((value for value, rises in outcomes if rises), default=0)
    if outcomes and outcomes[-1].rises:
        names = " and ".join(space.instance.names[place] for place in places)
        raise AccuracyError(
            f"Stability is undecided, and {names} would still rise on average near {highest_rise}, "
            "the highest value tried.\nUse first_passage for the time to get far, or bound the "
            "variables."
        )
    return highest_rise


class _Outcome(NamedTuple):
    value: int
    rises: bool


class _Face:
    """The variables in `places` are frozen. The others are as in the upper half of `states`."""

    def __init__(self, space: StateSpace, states: Array, places: list[int]) -> None:
        self.instance = space.instance
        self.places = places
        self.names = [self.instance.names[place] for place in places]
        self.others = [place for place in space.open if place not in places]
        self.low = np.array(self.instance.low)[places]
        heights = states[:, places] - self.low
        self.window_height = max(int(heights.max()), 1)
        upper_half = states[(heights >= heights.max(axis=0) // 2).all(axis=1)]
        upper_half[:, places] = 0
        self.phases = unique_states(upper_half)[0]
        ends = [end for rule in self.instance.rules for index in rule.each for end in index.ends]
        self.has_growing_family = any(not end.names.isdisjoint(self.names) for end in ends)
        self._edge_count = 0  # of the last face that was solved

    def near_outcomes(self) -> Iterator[_Outcome]:
        height = _HEIGHT_RATIO * self.window_height
        while len(self.phases) and height < _GREATEST_HEIGHT:
            try:
                yield _Outcome(
                    int(self.low.max()) + height, self._rises(self.instance, height, _SETTLED)
                )
            except MarkovSpecError:  # these states need not be reachable, nor fit for floats
                return
            # A family that grows has about a member for each unit of height, and is slow to list.
            members = 400 * len(self.phases) * height if self.has_growing_family else 0
            if max(self._edge_count, members) >= _MOST_EDGES:
                return
            height *= _HEIGHT_RATIO

    def far_outcomes(self) -> Iterator[_Outcome]:
        """Between and beyond the break points that are too high for an array of states.

        The window was not made for the rules out there, so the others need not settle within it.
        """
        height = _HEIGHT_RATIO * self.window_height
        states = self._states(height, np.ones(len(self.places)))
        changes = [c for name in self.names for c in rule_breakpoints(self.instance, states, name)]
        values = far_values(changes)
        if not values:
            return
        if self.has_growing_family:
            raise AccuracyError(
                f"Stability is undecided, and the rules still change near {values[-1]}."
            )
        gaps = [(low, high) for low, high in itertools.pairwise(values) if high - low > 4 * height]
        tried = [(low + high) // 2 for low, high in gaps[-_MOST_FAR_HEIGHTS:]] + [2 * values[-1]]
        for value in tried:
            try:
                raised = raised_by(self.instance, dict.fromkeys(self.names, value))
                yield _Outcome(value, self._rises(raised, height, edge_limit=np.inf))
            except MarkovSpecError:
                return

    def _states(self, height: int, slant: Array) -> Array:
        states = self.phases.copy()
        states[:, self.places] = self.low + height * slant
        return states

    def _rises(self, instance: CoreInstance, height: int, edge_limit: float) -> bool:
        """Do the frozen variables all rise at this height, in some class of the others?

        A class counts if the probability of its edge is below `edge_limit`.
        Guards often change where two variables are equal, so both sides of that are tried.
        """
        slant = 1 + np.arange(len(self.places)) / 4
        margin = _MARGIN_WITH_CLOCKS if instance.clocks else _MARGIN
        answers = []
        for side in [slant, slant[::-1]][: len(self.places)]:
            chain = connect(instance, self._states(height, side), _CUT, FLOATS)
            self._edge_count = len(chain.rule)
            drifts = itertools.islice(frozen_drifts(chain, self.places, self.others), _MOST_CLASSES)
            answers.append(
                any(
                    edge < edge_limit and (drift > margin * speed).all()
                    for edge, drift, speed in drifts
                )
            )
        return all(answers)
