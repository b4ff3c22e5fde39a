"""The resolvent s (s I - Q)^-1 in floats, as an elimination of the chain killed at rate s."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from markovspec.errors import LimitError, RangeError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.elimination import Elimination
from markovspec.solvers.gth.factorization import ByDissection
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.gth.multifrontal import FrontalFactors
from markovspec.solvers.gth.ordering import ascending
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import limits
from markovspec_backends import Array, Float64

from .shift_invert import MOST_VECTORS

SPARSE = 600  # steps for each node, up to which sparse rows beat dense fronts
LIKELY_VECTORS = 40  # in a Krylov space


class Resolvent:
    """`stretch_work` is the work of one Krylov space of it; infinite if that does not fit."""

    def __init__(self, graph: Graph, points: Array) -> None:
        nodes, self._factors = np.arange(graph.size), dict[float, Factors]()
        self.edges, self.stretch_work, floats = len(graph.rate), math.inf, Float64()
        self.killed = graph.plus(nodes, 0 * nodes + graph.size, np.ones(graph.size), graph.size + 1)
        with contextlib.suppress(LimitError, RangeError):
            self.order, self.analysis = ascending(graph, points), None
            rows = Elimination(self.killed, self.order, floats, room=12 * graph.size)
            if rows.advance(SPARSE * graph.size):
                work, entries = 2.0 * rows.steps, 2 * rows.entries
            else:
                fronts = ByDissection(self.killed, nodes, floats, np.vstack([points, points[:1]]))
                self.analysis = fronts.analysis
                work, entries = self.analysis.work, self.analysis.entries
            self.room = entries // 2
            if 8 * (3 * entries + MOST_VECTORS * graph.size) < limits.memory:
                self.stretch_work = 2 * work + LIKELY_VECTORS * (entries + 30 * graph.size) + 2e7

    def apply(self, vector: Array, shift: float) -> Array:
        """The row `vector` times the resolvent. Raises `Unsuitable` if floats do not do."""
        if shift not in self._factors:
            rate = np.append(self.killed.rate[: self.edges], np.full(len(vector), shift))
            self._factors = dict(list(self._factors.items())[-2:]) | {shift: self._factor(rate)}
        return shift * self._factors[shift].times(np.append(vector, 0))[:-1]

    def _factor(self, rate: Array) -> Factors:
        if self.analysis is not None:
            return FrontalFactors(self.analysis, rate)
        try:
            return Elimination(
                replace(self.killed, rate=rate), self.order, Float64(), room=self.room
            ).finish()
        except RangeError:
            raise Unsuitable("floats run out of range") from None
