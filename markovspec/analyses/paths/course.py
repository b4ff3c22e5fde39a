"""The transient distribution p(t) = p(0) exp(Q t) of a truncated model with phase-type clocks.

The chain has transient *nodes* (states with the phases of their clocks) and four absorbing *sinks*,
two of which collect the paths that the truncation loses. The numerical work is done by
`solvers/transient/evolution.py`. This file gives it the nodes that can be reached, and adds two
things:

- When the truncation level is raised, the work is not begun again. The distributions of the smaller
  chain are taken over, for all times at which it had lost only a negligible mass.
- The quick Krylov methods can be too rough for a tiny probability. The work is then repeated by a
  stricter method, and at last by uniformization. It is also repeated if the mass that was given up
  for speed matters, as it does to the mean of a quantity with huge values.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import gmpy2
import numpy as np

from markovspec.analyses.truncation.answer import Answer
from markovspec.compiler.states.index import Index
from markovspec.solvers.transient.evolution import Evolution, Snapshot, Strictness
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

from .paths import CUT_OFF, DONE, FAILED, OUTSIDE, Paths

# If the truncation's error is this many times that of the method, a higher level comes first.
TRUNCATION_FIRST = 100
SPARE = 1 / 8  # the share of the tolerance that the mass given up for speed may cost


class Course:
    """The distribution of `paths` over time. `earlier` is that at a lower truncation level."""

    def __init__(self, paths: Paths, earlier: Course | None) -> None:
        self.backend = paths.backend
        self.cut = paths.cut
        self.size = paths.size
        self.sink_unit = paths.sink_unit
        self.used = paths.used.copy()
        self.used[DONE:] = True
        self._new_evolution = functools.partial(
            Evolution,
            paths.graph.among(self.used),
            paths.start[self.used],
            paths.timed[self.used][:DONE],
            paths.coordinates().points[self.used],
            backend=self.backend,
            is_discrete=paths.instance.time.is_discrete,
        )
        if earlier is not None and earlier.backend is not self.backend:
            earlier = None
        same_cut = earlier is not None and earlier.cut.negligible == self.cut.negligible
        # The mass that may be given up for speed. An answer that is sensitive to it lowers it.
        self.negligible: Number = (
            earlier.negligible if earlier and same_cut else self.cut.negligible
        )
        self.evolution = self._new_evolution(self.negligible)
        self._inherited_loss: Number = 0  # the most that a smaller chain had lost
        self._largest_cut_off: Number = 0  # of all distributions that were asked for
        if earlier is None:
            return
        self.evolution.strictness = earlier.evolution.strictness
        is_strict = self.evolution.strictness is Strictness.TINY_ENTRIES
        if paths.extends and same_cut and earlier.size < self.size and not is_strict:
            self._take_over(earlier)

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
        given_up = self._inherited_loss
        if self.evolution.can_neglect_less:
            given_up += self.evolution.neglected
        if not given_up or 2 * given_up < self._largest_cut_off:  # it is mostly from long batches
            return False
        # A value of zero so far has an infinite relative error, and says nothing of what is needed.
        factor = precision.tol * SPARE**4 / error if gmpy2.is_finite(error) else self.negligible
        self.negligible = min(self.negligible, gmpy2.mpfr(given_up)) * factor
        earlier = self.evolution
        self.evolution = self._new_evolution(self.negligible)
        self.evolution.strictness = earlier.strictness
        self.evolution.horizon = earlier.horizon
        self._inherited_loss = self._largest_cut_off = 0
        return True

    def accurately(self, question: Callable[[], Answer], precision: Precision) -> Answer:
        """The answer, worked out again if a short cut that was taken here is what spoils it."""
        answer = self._by_fit_method(question, precision)
        if self._give_up_less(answer, precision):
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
