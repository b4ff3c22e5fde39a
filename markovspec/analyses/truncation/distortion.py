"""By how much a truncation distorts the stationary probabilities of the states that it keeps.

A truncated chain sends each jump x -> y across the cut to a state r on the cut instead. If h solves
Poisson's equation Q h = (mean of f) - f, the mean of f is then wrong by exactly

    sum over those jumps of  p(x) q(x, y) (h(y) - h(r)).

This can be large although there is next to no mass at the cut: the far tail of the second queue in
a tandem is reached by way of a long first queue. Beyond the cut h is not known. So the formula is
applied to a cut that lies a *stretch*, a sixteenth of the levels, below the true one. There y is
still a state of the chain. That error is the larger one, and is extrapolated to the true cut.

Nor is Poisson's equation solved for each f. Its adjoint d Q = -s, where s is the flow across the
lower cut at each y less that at each r, gives the change d of every probability at once. The
estimate for any f is then the sum of |d(x)| |f(x)|.

A method may know d only roughly, with a bound on the rest. Where that bound is too large for a
question, finer values of d are asked for, and at last the chain is solved again with the lower cut.
"""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.compiler.states.index import Index
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.method import Unsuitable
from markovspec_backends import Array, Backend, Number

from .tail_error import PILED_UP, SAFETY, STRETCHES, TailError

UNRESOLVED_SHARE = 0.25  # of the allowed error, which the bound on the unknown rest may take


class Change(NamedTuple):
    """The sizes |d| of the changes that a lower cut makes to the weights of states.

    `sizes` covers the last states, or levels, of the solution. All further changes together are at
    most `unresolved`.
    """

    sizes: StateProbabilities
    unresolved: Number = 0


class Distortion:
    """One way to estimate the distortion by a cut.

    Each of `refinements` works out a finer `Change` than the one before, or raises `Unsuitable`.
    They are not called before a question needs them.

    With `overstates`, the changes may be far too large, and can only show that an error is small.
    """

    def __init__(
        self, refinements: Iterable[Callable[[], Change]], overstates: bool = False
    ) -> None:
        self.overstates = overstates
        self._waiting = list(refinements)
        self._change: Change | None = None

    def error(
        self, values: Array, clocked: bool, largest: Number, allowed: Number
    ) -> Number | None:
        """The change in the mean of `values`; None if even the finest `Change` cannot tell.

        `values` belong to the states of the solution's last table, and `largest` is the largest
        size of a value in any state. An error that is surely below `allowed` is not refined.
        """
        while True:
            if self._change is not None:
                sizes, unresolved = self._change
                covered = values[-sizes.shape[0] :] if values.ndim else values
                known = mpfr(sizes.sums(covered, clocked).size)
                unknown = mpfr(unresolved) * largest
                if unknown <= max(UNRESOLVED_SHARE * allowed, known):
                    return known + unknown
            if not self._waiting:
                return None
            with contextlib.suppress(Unsuitable):
                self._change = self._waiting[0]()
            del self._waiting[0]


def error_of_cut(change: Number, size: Number, mass: TailError) -> TailError:
    """The error in a mean of this `size`, which a cut one stretch lower would `change` so much.

    If each further stretch changes it r times as much as the one before, the error is r / (1 - r)
    times that. For r take the ratio of the `mass`, or else the mean ratio by which the change has
    fallen from the size of the mean itself, if that is slower.
    """
    fallen = (change / size) ** (1 / STRETCHES) if change < size else 1
    ratio = max(mass.ratio, min(fallen, 0.5))
    error = change * SAFETY * min(ratio, 1) / max(1 - ratio, 1 / PILED_UP)
    return TailError(error, mass.ratio, mass.length)


def moved_flow(
    graph: Graph,
    flow_of: Callable[[Array], Array],
    points: Array,
    cuts: Mapping[int, int],
    backend: Backend,
) -> Array:
    """The vector s over the nodes of `graph`; for several cuts, the sum of their vectors.

    `points` has the coordinates of each node, and `cuts` the last value kept of some of its
    columns. `flow_of` gives the stationary flow along a list of edges. A jump across a cut would
    stop at the node with the same other coordinates, or be undone if there is none.
    """
    moved = backend.zeros(graph.size)
    for column, cut in cuts.items():
        height = points[:, column]
        is_above = height > cut
        crossing = np.flatnonzero(is_above[graph.target] & ~is_above[graph.source])
        targets = graph.target[crossing]
        stops = graph.source[crossing]
        on_cut = np.flatnonzero(height == cut)
        if len(on_cut) and len(crossing):
            stopped = points[targets]
            stopped[:, column] = cut
            row = Index(points[on_cut]).find(stopped)
            stops = np.where(row >= 0, on_cut[row], stops)
        flow = flow_of(crossing)
        moved += backend.sum_by(targets, flow, graph.size) - backend.sum_by(stops, flow, graph.size)
    return moved
