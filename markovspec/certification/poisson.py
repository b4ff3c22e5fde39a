"""Solves Poisson's equation Qd = constant - r approximately, for the prover's iterative refinement.

Q is the generator of a chain on the *near* states, those that a proof lists one by one, and r is a
residual that the checker computed in integers. The correction d is 0 in all other states, and in
one likely state, the *root*. So d(x) is the mean total of r, less its stationary mean, from x until
the chain comes to the root or leaves the near states. A chain that is stopped at a target has no
root, and nothing is taken away from r.

One elimination serves for all corrections. Each gains the digits that its numbers have beyond those
of the mean number of jumps until such an exit. So floats do, unless the chain has a deep valley.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np
from flint import arb, fmpq
from gmpy2 import mpfr, mpq

from markovspec.compiler.states.chain import FLOATS
from markovspec.errors import RangeError
from markovspec.proof.states import START, StateSpace
from markovspec.proof.values import NotProved, Value, binary_fraction
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import ByDissection, ByRows, cheap_work
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.iterative.rough_factors import ByIteration
from markovspec.solvers.levels.low_rank import ByLevels
from markovspec.solvers.method import first_success, ranked
from markovspec_backends import Array, Backend, Multiprecision

LEAST_GAIN = 1e-4  # a correction must shrink the residual by this factor, or numbers are widened
SPARE_DIGITS = 20  # of wide numbers, beyond those that a correction loses
MOST_DIGITS = 3000
GUARD_BITS = 40  # of a residual that are kept beyond the precision of the solver

_integers = np.frompyfunc(int, 1, 1)


def _rational(rate: Value) -> mpq:
    """A rate of the checker's. For a ball it is the upper end, which is never 0."""
    exact = binary_fraction(rate.abs_upper()) if isinstance(rate, arb) else fmpq(rate)
    return mpq(int(exact.p), int(exact.q))


class Poisson:
    """The factors of Q on the near states without the root.

    `digits` are those that a correction loses. If `is_stiff`, that is judged as if all states were
    left at the fastest rate: the rounding of a large d in fast states also feeds the slow ones.
    """

    def __init__(self, space: StateSpace, root: int | None, is_stiff: bool = False) -> None:
        self.space = space
        self._is_stiff = is_stiff
        self.root = root
        self._coordinates = _coordinates(space)
        self._level_place = space.rules.level
        if self._level_place is None:  # take the variable with the widest range
            self._level_place = int(np.ptp(space.points, axis=0).argmax())
        falling_levels = -self._coordinates[:, self._level_place]
        order = np.lexsort((*self._coordinates.T[::-1], falling_levels))
        self._unknowns = order[space.near[order] & (order != root)]
        self.backend: Backend = FLOATS
        self.digits = 0.0
        while not self._factorize():
            if self.digits + SPARE_DIGITS > MOST_DIGITS:
                raise NotProved("some states are left too rarely")
            self.backend = Multiprecision(int(self.digits + SPARE_DIGITS))

    def _factorize(self) -> bool:
        """Eliminate in the numbers of `backend`. Returns False if those are too short."""
        space = self.space
        backend = self.backend
        with backend.context(), contextlib.suppress(RangeError):
            rates = backend.array(list(map(_rational, space.rates)))[space.rate]
            graph = Graph(len(space.states), space.source, space.target, rates)
            graph = graph.only((space.source != space.target) & space.near[space.source])
            self._factors: Factors = self._cheapest_factors(graph)
            total_rates = backend.sum_by(graph.source, graph.rate, graph.size)
            if self._is_stiff:
                total_rates[:] = total_rates.max()
            most_jumps = mpfr(self._mean_totals(total_rates).max()) + 1
            if self.root is not None:
                self._law = self._stationary_law(graph, self.root)
            if most_jumps < math.inf:
                self.digits = backend.log2(most_jumps) * math.log10(2)
                return bool(most_jumps * backend.eps < LEAST_GAIN)
        return False

    def _cheapest_factors(self, graph: Graph) -> Factors:
        problem = graph, self._unknowns, self.backend, self._coordinates
        methods = [
            ByRows(*problem),
            ByLevels(*problem, self._coordinates[:, self._level_place]),
            ByIteration(*problem),
            ByDissection(*problem),
        ]
        chosen = ranked(methods, "The elimination", cheap_work(graph, self.backend))
        return first_success(chosen, lambda method: method.factors())

    def _stationary_law(self, graph: Graph, root: int) -> Array:
        """On the near states, from the mean times in them between two visits to the root."""
        from_root = graph.only(graph.source == root)
        inflow = self.backend.sum_by(from_root.target, from_root.rate, graph.size)
        times = self._factors.times(inflow)
        times[root] = self.backend.one
        return times[self.space.near] / times[self.space.near].sum()

    def _mean_totals(self, reward: Array) -> Array:
        """From each state, the mean total of a reward rate until the root or an exit."""
        inside = self.backend.zeros(len(reward))
        inside[self._unknowns] = reward[self._unknowns]
        return self._factors.gains(inside)

    def correction(self, residual: Array, unit: int) -> Array:
        """For integers in the near states, integers d there with `residual` + unit * Qd about
        constant; without a root, about 0."""
        backend = self.backend
        near = self.space.near
        if self.root is not None:  # most of the constant is taken away exactly
            residual = residual - residual[near[: self.root].sum()]
        size = int(max(residual.max(initial=0), -residual.min(initial=0)))
        if not size:
            return residual
        with backend.context():
            # The integers may be far too long for the solver, so powers of 2 are set aside.
            kept_bits = -int(backend.log2(backend.eps)) + GUARD_BITS
            dropped_bits = max(size.bit_length() - kept_bits, 0)
            leading = residual >> dropped_bits
            reward = backend.zeros(len(near))
            reward[near] = leading.astype(float) if backend is FLOATS else backend.array(leading)
            if self.root is not None:
                reward[near] -= self._law @ reward[near]
            unit_mantissa = backend.number(mpq(unit, 1 << unit.bit_length()))
            totals = self._mean_totals(reward)[near] / unit_mantissa
            change = _integers(totals * backend.number(1 << kept_bits))
        shift = dropped_bits - unit.bit_length() - kept_bits
        return change << shift if shift >= 0 else change >> -shift


def _coordinates(space: StateSpace) -> Array:
    """A row of integers for each state, by which the solvers order them: its variables, and a
    number for the rest of it, such as the phases of its clocks."""
    numbers: dict[object, int] = {}
    rests = np.array([numbers.setdefault(state[-1], len(numbers)) for state in space.states])
    return np.column_stack([space.points, np.maximum(rests - START, 0)])
