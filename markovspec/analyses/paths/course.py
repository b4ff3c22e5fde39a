"""The transient distribution p(t) = p(0) exp(Q t) of a truncated model with phase-type clocks.

The chain has transient *nodes* (states with the phases of their clocks) and four absorbing *sinks*,
two of which collect the paths that the truncation loses. The numerical work is done by
`solvers/transient/evolution.py`. This file gives it the nodes that can be reached, and adds three
things:

- Before a long course, a preview shows which nodes will hardly be visited. They are left out, and
  the paths that do get there count as lost.
- When the truncation level is raised, the work is not begun again. The distributions of the smaller
  chain are taken over, for all times at which it had lost only a negligible mass.
- The quick Krylov methods can be too rough for a tiny probability. The work is then repeated by a
  stricter method, and at last by uniformization. It is also repeated if the mass that was given up
  for speed matters, as it does to the mean of a quantity with huge values.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import gmpy2
import numpy as np

from markovspec.analyses.truncation.answer import Answer
from markovspec.compiler.states.index import Index
from markovspec.solvers.transient.evolution import Evolution, Preview, Snapshot, Strictness
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

from .paths import CUT_OFF, DONE, FAILED, OUTSIDE, Paths

# If the truncation's error is this many times that of the method, a higher level comes first.
TRUNCATION_FIRST = 100
RARE = 1e-2  # of the negligible mass: the visits to a node, below which it is left out
WORTH_THINNING = 0.3  # the share of the nodes that must be rare, to build the chain anew
SPARE = 1 / 8  # the share of the tolerance that the mass given up for speed may cost


class Course:
    """The distribution of `paths` over time. `earlier` is that at a lower truncation level, and
    `horizon` the last time that will be asked about, if that is known."""

    def __init__(self, paths: Paths, earlier: Course | None, horizon: float = 0) -> None:
        self.backend = paths.backend
        self.cut = paths.cut
        self.size = paths.size
        self.sink_unit = paths.sink_unit
        self._horizon = horizon
        self._graph = paths.graph
        self._start = paths.start
        self._timed = paths.timed
        self._points = paths.coordinates().points
        self._is_discrete = paths.instance.time.is_discrete
        self._reached = paths.used.copy()
        self._reached[DONE:] = True
        if earlier is not None and earlier.backend is not self.backend:
            earlier = None
        same_cut = earlier is not None and earlier.cut.negligible == self.cut.negligible
        # The mass that may be given up for speed. An answer that is sensitive to it lowers it.
        self.negligible: Number = (
            earlier.negligible if earlier and same_cut else self.cut.negligible
        )
        self._begin_among(self._reached)
        self._may_thin: bool = earlier is None or earlier._may_thin
        self._inherited_loss: Number = 0  # the most that a smaller chain had lost
        self._largest_cut_off: Number = 0  # of all distributions that were asked for
        if earlier is None:
            return
        self.evolution.strictness = earlier.evolution.strictness
        is_strict = self.evolution.strictness is Strictness.TINY_ENTRIES
        if paths.extends and same_cut and earlier.size < self.size and not is_strict:
            self._take_over(earlier)

    def _begin_among(self, used: Array) -> None:
        """Follow the nodes in this mask from time 0. A path to any other is cut off."""
        self.used = used
        graph = self._graph
        if used is not self._reached:
            cut_off = graph.size + CUT_OFF
            graph = replace(graph, target=np.where(used[graph.target], graph.target, cut_off))
        self.evolution = Evolution(
            graph.among(used),
            self._start[used],
            self._timed[used][:DONE],
            self._points[used],
            self.negligible,
            self.backend,
            self._is_discrete,
        )
        self.evolution.horizon = self._horizon

    @functools.cached_property
    def _preview(self) -> Preview | None:
        return self.evolution.preview() if self._horizon else None

    def rough_half_way(self) -> Snapshot | None:
        """Roughly the distribution at half the horizon, if that is cheap beside the whole course.
        It may show that the truncation level is far too low."""
        if self._preview is None:
            return None
        vector = self.backend.zeros(len(self._reached))
        vector[self._reached] = self._preview.half_way
        return Snapshot(self._horizon / 2, vector, 0, 0 * vector)

    def _thin_out(self) -> None:
        """Leave out the nodes that will hardly be visited, such as those with a long queue and
        many idle servers, if they are many."""
        is_thinned = self.used is not self._reached
        if is_thinned or not self._may_thin or self._preview is None:
            return
        visits = self._preview.visits[:DONE]
        is_rare = visits < RARE * self.negligible
        is_rare &= (self._timed & (self._start == 0))[self._reached][:DONE]
        if is_rare.mean() < WORTH_THINNING:
            return
        used = self._reached.copy()
        used[np.flatnonzero(used)[:DONE][is_rare]] = False
        known = self.evolution.known
        kept = used[self._reached]
        self._begin_among(used)
        for time, at in known.items():  # which may have been taken over
            thinned = at._replace(vector=at.vector[kept], errors=at.errors[kept])
            thinned.vector[CUT_OFF] += at.vector[~kept].sum()
            thinned.errors[CUT_OFF] += at.errors[~kept].sum()
            self.evolution.known[time] = thinned

    def prepare_for_larger(self) -> None:
        """Work out the early times, before any path is lost, for a larger chain to take over."""
        self.evolution.begin_by_steps(OUTSIDE, self.negligible)

    def _take_over(self, earlier: Course) -> None:
        """Copy the distributions of the smaller chain. What it had lost counts as cut off."""
        evolution = self.evolution
        size = len(evolution.points)
        nodes = Index(evolution.points[:DONE]).find(earlier.evolution.points[:DONE])
        new_row = np.append(nodes, [DONE, FAILED, CUT_OFF, CUT_OFF]) % size

        def carried(vector: Array) -> Array:
            moved = self.backend.sum_by(new_row, vector, size)
            moved[DONE:OUTSIDE] *= self.sink_unit / earlier.sink_unit
            return moved

        for time, snapshot in earlier.evolution.known.items():
            lost = snapshot.vector[OUTSIDE] + snapshot.errors[OUTSIDE]
            if not time or lost > self.negligible or snapshot.vector[:DONE][nodes < 0].any():
                continue
            self._inherited_loss = max(self._inherited_loss, earlier._inherited_loss + lost)
            evolution.known[time] = snapshot._replace(
                vector=carried(snapshot.vector), errors=carried(snapshot.errors)
            )
            if snapshot.errors.any():
                evolution.method = earlier.evolution.method

    def at(self, time: Number) -> Snapshot:
        """The distribution over all nodes and sinks. Paths with too many steps to be followed
        count as cut off."""
        snapshot = self.evolution.at(time)
        vector = self.backend.zeros(len(self.used))
        errors = self.backend.zeros(len(self.used))
        vector[self.used] = snapshot.vector
        errors[self.used] = snapshot.errors
        if time:
            vector[CUT_OFF] += self.evolution.neglected
        self._largest_cut_off = max(self._largest_cut_off, vector[CUT_OFF])
        return snapshot._replace(vector=vector, errors=errors)

    def ending(self, vector: Array) -> Number:
        """The flow from a distribution into `DONE`: in discrete time, the mass of the next slot."""
        graph = self.evolution.graph
        edges = graph.only(graph.target == graph.size + DONE)
        if not len(edges.rate):
            return self.backend.zero
        return vector[self.used][edges.source] @ edges.rate

    @property
    def reach(self) -> int:
        """A number of levels that will probably do, or 0 if there is no guess. Within the short
        times that uniformization covers, the loss falls ever faster as the level rises."""
        return 0 if "Krylov" in self.evolution.method else self.size + 1

    def _give_up_less(self, answer: Answer, precision: Precision) -> bool:
        """Begin again if the mass that was given up here is what spoils an answer. Says whether."""
        error = answer.relative(answer.cut_off, precision)
        if error <= SPARE * precision.tol or error < answer.relative(answer.outside, precision):
            return False
        if self.used is not self._reached:  # the nodes that were left out matter after all
            self._may_thin = False
            self._begin_again()
            return True
        given_up = self._inherited_loss
        if self.evolution.can_neglect_less:
            given_up += self.evolution.neglected
        if not given_up or 2 * given_up < self._largest_cut_off:  # it is mostly from long batches
            return False
        # A value of zero so far has an infinite relative error, and says nothing of what is needed.
        factor = precision.tol * SPARE**4 / error if gmpy2.is_finite(error) else self.negligible
        self.negligible = min(self.negligible, gmpy2.mpfr(given_up)) * factor
        self._begin_again()
        return True

    def _begin_again(self) -> None:
        """Forget all distributions, and follow all nodes that can be reached."""
        strictness = self.evolution.strictness
        self._begin_among(self._reached)
        self.evolution.strictness = strictness
        self._inherited_loss = self._largest_cut_off = 0

    def accurately(self, question: Callable[[], Answer], precision: Precision) -> Answer:
        """The answer, worked out again if a short cut that was taken here is what spoils it."""
        self._thin_out()
        answer = self._by_fit_method(question, precision)
        for _ in range(2):  # once for the nodes that were left out, and once for the rest
            if not self._give_up_less(answer, precision):
                break
            answer = self._by_fit_method(question, precision)
        return answer

    def _by_fit_method(self, question: Callable[[], Answer], precision: Precision) -> Answer:
        answer = question()
        while self._needs_stricter_method(answer, precision):
            self.evolution.be_stricter()
            answer = question()
        return answer

    def _needs_stricter_method(self, answer: Answer, precision: Precision) -> bool:
        strictness = self.evolution.strictness
        if strictness is Strictness.UNIFORMIZATION:
            return False
        of_method = answer.relative(answer.other, precision)
        of_truncation = answer.relative(answer.outside + answer.cut_off, precision)
        # What is left after the strict Krylov method is rounding, which may take its own share.
        share = precision.rounding if strictness is Strictness.TINY_ENTRIES else 0.5
        return of_method > share * precision.tol and of_method >= of_truncation / TRUNCATION_FIRST
