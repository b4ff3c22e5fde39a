"""The drift and the variance of the level where its mean rates up and down have one leading term.

The level n is the one unbounded variable, and the phase i is the rest of the state. Let h(n, i) be
the mean change of the level, with the rates frozen at n, until the phase reaches a fixed root:

    sum over the edges e out of i of  rate_e(n) * (jump_e + h(n, target) - h(n, i)) = 0

in every phase but the root, where h = 0. That is Poisson's equation. If h is bounded, n + h moves
like a walk without phases. With pi(n) the stationary vector of the phases, it has

    drift(n)    = sum over e of  pi_source * rate_e * jump_e * (1 + h'(n, target)) + ...
    variance(n) = sum over e of  pi_source * rate_e * (jump_e + h(n, target) - h(n, source))**2.

The term in h' is there because a jump also changes the n in h. All is computed in asymptotic
series in n, so terms that cancel do so exactly. `lamperti.classify` then tells the recurrence.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from markovspec.compiler.levels.tail import RepeatingBlocks
from markovspec.large_levels import (
    Expansion,
    Numbers,
    Scale,
    Series,
    SeriesRing,
    Term,
    Unknown,
    expand,
)
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.elimination import Elimination
from markovspec.solvers.gth.factors import Factors
from markovspec.solvers.gth.stationary import cycle_times
from markovspec_backends import Array, Backend

from .phase_process import Staging, phase_process

# The elimination may take this many steps, and this many more for each node: a few seconds.
_MOST_STEPS = 50_000
_STEPS_FOR_A_NODE = 120


class Walk(NamedTuple):
    """The drift and the variance per unit of time, as functions of the level."""

    drift: Expansion
    variance: Expansion


class _SeriesNumbers(Backend):
    """Asymptotic series as a number system, so that the usual elimination can work with them."""

    name = "asymptotic series"
    eps = 0

    def __init__(self, ring: SeriesRing) -> None:
        self.ring = ring
        self.zero = ring.series([])
        self.one = ring.constant(ring.constants.one)

    def number(self, value: Any) -> Series:
        return self.ring.constant(value)

    def export(self, value: Series) -> Series:
        return value

    def total(self, series: Array) -> Series:
        return sum(series.tolist(), self.zero)


class _Edges(NamedTuple):
    """One closed class of the phase process. All numbers are series."""

    graph: Graph
    jump: Array  # the mean, in levels
    jump_variance: Array
    timed: Array  # of each node: does time pass in it?
    root: int


def averaged_walk(
    pattern: RepeatingBlocks, staging: Staging, root: int, constants: Numbers, length: int
) -> Walk:
    """The walk of n + h in the closed class of the node `root`, in series of `length` terms.

    Raises `Unknown` if h is not bounded, or if the class is too large for these series.
    """
    numbers = _SeriesNumbers(SeriesRing(constants, length))
    graph, jump, jump_variance, timed, root = _edges(pattern, staging, root, numbers)
    factors = _factors(graph, root, numbers)
    times = cycle_times(graph, factors, np.array([root]))[0]
    total_time = numbers.total(times[timed])
    flow = times[graph.source] * graph.rate  # of each edge, in a time of `total_time`

    def until_root(change: Array) -> Array:
        """From each node, the mean sum of the changes of the edges until the root is reached."""
        reward = numbers.sum_by(graph.source, graph.rate * change, graph.size)
        reward[root] = numbers.zero
        return factors.gains(reward)

    h = until_root(jump)
    if any(scale.direction() > 0 for scale in _scales(h)):
        raise Unknown("the level can drift far before the other variables have mixed")
    step = jump + h[graph.target] - h[graph.source]
    variance = numbers.total(flow * (step * step + jump_variance))

    h_slope = _increments(h)
    correction = jump * h_slope[graph.target]
    drift = numbers.total(flow * jump) + numbers.total(flow * correction)

    # What is left out is at most of the size of the correction. If that could matter, it is bounded
    # more closely: by the curvature of h, and by the averaging that the correction needs in turn.
    activity = max(_scales(flow[jump.astype(bool)]))
    left_out = _scales(h_slope)
    if left_out and not (activity * max(left_out) / Expansion(variance).scale).is_summable():
        left_out = _scales(_increments(h_slope)) + _scales(_increments(until_root(correction)))
    if left_out:
        drift += numbers.ring.series([], [Term(constants.one, activity * max(left_out))])
    return Walk(Expansion(drift / total_time), Expansion(variance / total_time))


def _scales(series: Array) -> list[Scale]:
    """A scale that bounds each series that is not zero."""
    return [entry.bounding_scale() for entry in series.tolist() if entry]


def _increments(series: Array) -> Array:
    return np.fromiter((entry.increment() for entry in series.tolist()), dtype=object)


def _edges(
    pattern: RepeatingBlocks, staging: Staging, root: int, numbers: _SeriesNumbers
) -> _Edges:
    process = phase_process(pattern, pattern.chain.graph.rate, staging)
    members = process.graph.class_of(root)
    in_class = members[process.graph.source]
    graph = process.graph.among(members)

    def of_edges(values: Array) -> Array:
        return process.inherited(values)[in_class]

    if of_edges(pattern.slope).any():
        raise Unknown("some jumps grow with the level")
    second_moments = of_edges(pattern.excess_moments(2))
    if (second_moments == np.inf).any():
        raise Unknown("some jumps have an infinite variance")
    jump_variance = second_moments - of_edges(pattern.excess_moments(1)) ** 2
    rate = numbers.array(graph.rate) * _functions(pattern, numbers)[of_edges(pattern.function)]
    return _Edges(
        Graph(graph.size, graph.source, graph.target, rate),
        numbers.array(of_edges(pattern.mean_jumps())),
        numbers.array(jump_variance),
        process.timed[members],
        int(members[:root].sum()),
    )


def _functions(pattern: RepeatingBlocks, numbers: _SeriesNumbers) -> Array:
    """The series of each function of the level that the rates hold."""
    ring = numbers.ring
    functions = [numbers.one]
    for factor in pattern.factors:
        formula, columns = factor.in_levels()
        for row in range(len(factor)):
            state = {name: int(column[row]) for name, column in columns.items()}
            series = expand(formula, factor.name, state, ring.constants, terms=ring.length).series()
            functions.append(ring.series(series.terms, series.errors))
    return np.fromiter(functions, dtype=object)


def _factors(graph: Graph, root: int, numbers: _SeriesNumbers) -> Factors:
    """The elimination of all nodes but the root."""
    others = np.delete(np.arange(graph.size), root)
    elimination = Elimination(graph, others, numbers)
    if not elimination.advance(_MOST_STEPS + _STEPS_FOR_A_NODE * graph.size):
        raise Unknown("the phases are too many for an expansion of the drift")
    return elimination.finish()
