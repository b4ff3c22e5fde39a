"""The resolvent R = s (s I - Q)^-1 of a finite Markov chain, in floats.

A distribution times R is the distribution after an exponential time of rate s. It is s times the
mean times spent in the states by the chain that is killed at the rate s. So it comes from the
elimination without subtraction of an absorbing chain, and tiny entries keep their digits.

The order of elimination is found once, and serves every shift s: by sparse rows if that stays
cheap, as it does for narrow levels, and otherwise by nested dissection with dense fronts.
"""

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

SPARSE_STEPS = 600  # for each state, up to which sparse rows beat dense fronts
FIRST_ROOM = 12  # entries for each state that the trial by sparse rows begins with
KEPT_SHIFTS = 3  # factorizations: a Krylov space uses two, and shares one with the next
LIKELY_VECTORS = 40  # in a Krylov space
VECTOR_WORK = 30  # operations for each state, to orthogonalize a vector
SMALL_MATRIX_WORK = 2e7  # operations that a Krylov space takes whatever the size of the chain
FLOAT_BYTES = 8


class Resolvent:
    """Of the chain `graph`, whose states have the coordinates `points`.

    `span_work` is the operations for one Krylov space of it; infinite if that would not fit.
    """

    def __init__(self, graph: Graph, points: Array) -> None:
        self._size = size = graph.size
        self._edge_count = len(graph.rate)
        # One more state absorbs the killed paths. The rates into it are set for each shift.
        self._killed = graph.plus(np.arange(size), np.full(size, size), np.ones(size), size + 1)
        self._factors: dict[float, Factors] = {}  # by shift
        self.span_work = math.inf
        with contextlib.suppress(LimitError, RangeError):
            work, entries = self._choose_order(graph, points)
            if FLOAT_BYTES * (KEPT_SHIFTS * entries + MOST_VECTORS * size) < limits.memory:
                solves = LIKELY_VECTORS * (entries + VECTOR_WORK * size)
                self.span_work = 2 * work + solves + SMALL_MATRIX_WORK

    def _choose_order(self, graph: Graph, points: Array) -> tuple[float, float]:
        """Returns the operations of one factorization, and the numbers that it stores."""
        self._order = ascending(graph, points)
        self._fronts = None
        rows = Elimination(self._killed, self._order, Float64(), room=FIRST_ROOM * graph.size)
        if rows.advance(SPARSE_STEPS * graph.size):
            self._room = rows.entries
            return 2.0 * rows.steps, 2 * rows.entries  # each entry has an index too
        with_sink = np.vstack([points, points[:1]])
        dissection = ByDissection(self._killed, np.arange(graph.size), Float64(), with_sink)
        self._fronts = dissection.analysis
        return self._fronts.work, self._fronts.entries

    def apply(self, vector: Array, shift: float) -> Array:
        """The row `vector` times the resolvent. Raises `Unsuitable` if floats do not suffice."""
        if shift not in self._factors:
            recent = list(self._factors.items())[1 - KEPT_SHIFTS :]
            self._factors = dict(recent) | {shift: self._factorize(shift)}
        return shift * self._factors[shift].times(np.append(vector, 0))[:-1]

    def _factorize(self, shift: float) -> Factors:
        rates = np.append(self._killed.rate[: self._edge_count], np.full(self._size, shift))
        if self._fronts is not None:
            return FrontalFactors(self._fronts, rates)
        killed = replace(self._killed, rate=rates)
        try:
            return Elimination(killed, self._order, Float64(), room=self._room).finish()
        except RangeError:
            raise Unsuitable("floats run out of range") from None
