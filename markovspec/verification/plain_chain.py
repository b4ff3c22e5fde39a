"""A second Markov chain of a model, in floats, that owes nothing to the compiler.

The compiler rewrites discrete time, and clocks that have copies, pause, read the state or run
together, into simpler rules. A fault there is repeated at every precision and by every solver. So
`verify` also builds the chain from the checker of proofs, which reads the user's rules by itself,
one state at a time. That covers clocks of phase type, discrete time, and bounded or geometric
batches.

Each unbounded variable is cut at a top. The chain is solved by elimination without subtraction
(Grassmann, Taksar and Heyman), and each answer comes with the mass that the cut may have misplaced.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from flint import arb

from markovspec.compiler.states.chain import FLOATS
from markovspec.proof.binding import BoundModel, balls_of
from markovspec.proof.rules import LOST, WON, Rules, Stop, timed
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.graphs.search import components
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.gth.ordering import dissection
from markovspec.solvers.gth.stationary import cycle_times, unscale
from markovspec_backends import Array

MOST_STATES = 60_000  # that are listed, in a few seconds
BITS = 128  # of irrational rates, before they are rounded to floats
# The numbers of the states in which a path has won, has lost or has passed a top, and of the start.
WON_ROW, LOST_ROW, BEYOND_ROW, START_ROW = range(4)
OUTER_PART = 0.75  # the mass above this share of a top stands for that beyond the top


class TooLarge(Exception):
    """The chain has more than `MOST_STATES` states."""


class LongRun(NamedTuple):
    """A stationary law on the user's variables."""

    points: Array  # the values of the variables, as rows; a row may stand several times
    probabilities: Array
    throughputs: Array  # of each rule
    doubt: float  # about the probability that the tops have misplaced


class Absorption(NamedTuple):
    """How the paths from the start end."""

    probability: float  # of reaching the target
    mean: float  # the mean time until a path ends, or can no longer reach the target
    doubt: float  # the probability of passing a top first


class PlainChain:
    """The states that the start leads to, up to `tops`, which are given by the places of variables.

    With `stop`, a path ends at a target or at a state to avoid.
    """

    def __init__(
        self, model: BoundModel, tops: Mapping[int, int], stop: Stop | None = None
    ) -> None:
        self._model = model
        self._tops = tops
        with balls_of(BITS):
            rules = Rules(model, None, stop)
            self._states = [WON, LOST, ("beyond",), rules.start]
            self._search(rules)
        listed = [rules.start] * START_ROW + self._states[START_ROW:]
        self._points = np.array([state[:-1] for state in listed])
        self._timed = np.fromiter(map(timed, self._states), bool)
        # For the order of elimination, what else a state holds is numbered too.
        extras: dict[object, int] = {}
        numbers = [extras.setdefault(state[-1], len(extras)) for state in listed]
        self._coordinates = np.column_stack([self._points, numbers])

    @property
    def size(self) -> int:
        return len(self._states) - START_ROW

    def _search(self, rules: Rules) -> None:
        row_of = {state: row for row, state in enumerate(self._states)}
        edges = []
        source = START_ROW
        while source < len(self._states):
            if source > MOST_STATES:
                raise TooLarge
            for rate, target, rule in rules.moves(self._states[source]):
                if target not in row_of:
                    if any(target[place] > top for place, top in self._tops.items()):
                        row_of[target] = BEYOND_ROW
                    else:
                        row_of[target] = len(self._states)
                        self._states.append(target)
                edges.append((source, row_of[target], rule, float(arb(rate))))
            source += 1
        sources, targets, fired, rates = map(np.array, zip(*edges, strict=True))
        self._graph = Graph(len(self._states), sources, targets, rates).only(rates > 0)
        self._fired = fired[rates > 0]

    def long_run(self, likely_point: tuple[int, ...]) -> LongRun | None:
        """The stationary law of the largest class of communicating states in which the variables
        can have these values. None if they cannot have them."""
        graph = self._graph
        candidates = np.flatnonzero((self._points == likely_point).all(axis=1) & self._timed)
        if not len(candidates):
            return None
        labels = components(graph.size, graph.source, graph.target)[1]
        root = candidates[np.argmax(np.bincount(labels)[labels[candidates]])]
        in_class = labels == labels[root]
        inner = graph.only(in_class[graph.source] & in_class[graph.target])
        inner = inner.only(inner.source != inner.target)
        time = np.zeros(graph.size)
        time[root] = 1
        if in_class.sum() > 1:
            order = dissection(inner, self._coordinates)
            factors = factorize(inner, order[in_class[order] & (order != root)], FLOATS)
            time = unscale(*cycle_times(inner, factors, np.array([root])), FLOATS) * in_class
        time /= time[self._timed].sum()
        flow = time[graph.source] * graph.rate
        counted = self._fired >= 0
        throughputs = np.bincount(self._fired[counted], flow[counted], len(self._model.rules))
        leaving = flow[~in_class[graph.target]].sum() / (flow.sum() or 1)
        doubt = leaving + time[self._is_outer()].sum()
        return LongRun(self._points[self._timed], time[self._timed], throughputs, doubt)

    def _is_outer(self) -> Array:
        """A mask of the states in which some variable is near its top."""
        is_outer = np.zeros(len(self._states), dtype=bool)
        for place, top in self._tops.items():
            low = self._model.low[place]
            is_outer |= self._points[:, place] - low > OUTER_PART * (top - low)
        return is_outer

    def absorption(self) -> Absorption:
        """For a chain that is stopped."""
        graph = self._graph.only(self._graph.source != self._graph.target)
        moving = graph.reached(np.array([WON_ROW, BEYOND_ROW]), backward=True)
        moving[:START_ROW] = False
        if not moving[START_ROW]:
            return Absorption(0.0, 0.0, 0.0)
        graph = graph.only(moving[graph.source])
        order = dissection(graph, self._coordinates)
        start = np.zeros(graph.size)
        start[START_ROW] = 1
        time = factorize(graph, order[moving[order]], FLOATS).times(start) * moving
        inflow = np.bincount(graph.target, time[graph.source] * graph.rate, graph.size)
        return Absorption(inflow[WON_ROW], time[self._timed].sum(), inflow[BEYOND_ROW])
