"""The moments of a passage through a very long chain, in floats, with a sharp bound on their error.

The usual bound on the rounding error of an elimination grows with the number of steps along the
chain. From some ten thousand steps on it would call for wider numbers, which are a hundred times
slower. But the error can be measured and removed. The moments m_k from each node solve

    b_i + sum_j q_ij (m_j - m_i) = 0,        with b = k m_(k-1),

and in this form the residual of a computed m is itself accurate: its rounding error is a few units
of  v_i = b_i + sum_j q_ij |m_j - m_i|.  One more solve with the residual corrects m (iterative
refinement). What is left is at most a few units of (-Q)^-1 v, the mean total variation of m along a
path. That also bounds the effect of having rounded the rates q_ij. If paths move on steadily, as
when no state is visited twice, it is about m itself, however long the chain is.

A *node* is a state with the stages of its clocks; `paths/paths.py` describes the chain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovspec.analyses.paths.paths import BASE_ROUNDING, Paths, signed_stirling
from markovspec.solvers.gth.dense import finite
from markovspec_backends import Array

RATE_ROUNDING = 8  # units of the working precision, in a rate and in its term of the residual


class Refined(NamedTuple):
    value: float
    units: float  # its relative error, in units of the working precision


class _Bounded(NamedTuple):
    """A moment from each node, and its absolute error in units of the working precision."""

    values: Array
    errors: Array


class RefinedMoments:
    """The moments of the time until `paths`, which must be in floats, end in `DONE`."""

    def __init__(self, paths: Paths) -> None:
        self._paths = paths
        self._graph = paths.graph.only(paths.used[paths.graph.source])
        self._degree = np.bincount(self._graph.source, minlength=self._graph.size)
        nothing = np.zeros(self._graph.size)
        self._known = [self._corrected(paths.chances, _Bounded(nothing, nothing))]

    def _gains(self, reward: Array) -> Array:
        return finite(self._paths.occupation.factors.gains(reward), self._paths.backend)

    def _corrected(self, rough: Array, reward: _Bounded) -> _Bounded:
        """The `rough` solution for this `reward` b, after one step of refinement."""
        graph = self._graph
        changes = graph.rate * (rough[graph.target] - rough[graph.source])
        residual = reward.values + np.bincount(graph.source, changes, graph.size)
        variation = reward.values + np.bincount(graph.source, np.abs(changes), graph.size)
        too_low = self._gains(np.maximum(residual, 0))
        too_high = self._gains(np.maximum(-residual, 0))
        values = rough + (too_low - too_high)
        of_residual = self._gains((RATE_ROUNDING + self._degree) * variation + reward.errors)
        return _Bounded(values, values + of_residual + self._paths.units * (too_low + too_high))

    def _from_each_node(self, order: int) -> _Bounded:
        paths = self._paths
        while len(self._known) <= order:
            factor = len(self._known) * (paths.timed & (self._degree > 0))
            reward = _Bounded(*(factor * part[paths.later] for part in self._known[-1]))
            self._known.append(self._corrected(self._gains(reward.values), reward))
        return self._known[order]

    def moment(self, order: int) -> Refined:
        """The mean of T**order over the paths that succeed, as `Paths.moment` defines it."""
        paths = self._paths
        coefficients = [0] * order + [1]
        if paths.instance.time.is_discrete:
            coefficients = signed_stirling(order)
        value = error = 0.0
        for power, coefficient in enumerate(coefficients):
            values, errors = self._from_each_node(power)
            value += coefficient * (paths.start @ values)
            error += abs(coefficient) * (paths.start @ (errors + BASE_ROUNDING * values))
        return Refined(value, error / abs(value) if value else np.inf)
