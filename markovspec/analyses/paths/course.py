"""The distribution of a truncated chain as time passes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from markovspec.analyses.truncation.answer import Answer
from markovspec.compiler.states.index import Index
from markovspec.solvers.transient.evolution import Evolution, Snapshot
from markovspec.support.precision import Precision
from markovspec_backends import Array, Number

from .paths import CUT_OFF, DONE, Paths


class Course:
    """For a chain whose clocks are all of phase type.

    An `earlier` course, with a lower truncation level, is taken over for as long as it had lost a
    negligible mass. That mass is counted as cut off.
    """

    def __init__(self, paths: Paths, earlier: Course | None) -> None:
        self.backend, self.cut, self.size = paths.backend, paths.cut, paths.size
        self.used = paths.used.copy()
        self.used[DONE:] = True
        self.evolution = Evolution(
            paths.graph.among(self.used),
            paths.start[self.used],
            paths.timed[self.used][:DONE],
            paths.coordinates()[1][self.used],
            self.cut.negligible,
            self.backend,
            paths.instance.declared.slotted,
        )
        if earlier is not None and earlier.backend is self.backend:
            self.evolution.power = earlier.evolution.power
            same = earlier.cut.negligible == self.cut.negligible and self.evolution.power < 1
            if same and earlier.size < self.size and paths.extends:
                self._take_over(earlier)

    def _take_over(self, earlier: Course) -> None:
        ours, backend = self.evolution, self.backend
        rows = np.append(
            Index(ours.points[:-4]).find(earlier.evolution.points[:-4]), [-4, -3, -1, -1]
        )
        size, found = len(ours.points), rows[:-4] >= 0
        for time, (vector, units, errors) in earlier.evolution.known.items():
            if (
                time
                and vector[-2] + errors[-2] <= self.cut.negligible
                and not vector[:-4][~found].any()
            ):
                moved = (backend.sum_by(rows % size, x, size) for x in (vector, errors))
                ours.known[time] = Snapshot(next(moved), units, next(moved))
                ours.method = earlier.evolution.method if errors.any() else ours.method

    def at(self, time: Number) -> Snapshot:
        """Over all nodes and sinks. The paths that are not followed are counted as cut off."""
        (vector, units, errors), backend = self.evolution.at(time), self.backend
        full, bounds = backend.zeros(len(self.used)), backend.zeros(len(self.used))
        full[self.used], bounds[self.used] = vector, errors
        full[CUT_OFF] += self.evolution.neglected if time else 0
        return Snapshot(full, units, bounds)

    def ending(self, vector: Array) -> Number:
        """The flow from a distribution into `DONE`."""
        graph = self.evolution.graph
        edges = graph.only(graph.target == graph.size + DONE)
        return vector[self.used][edges.source] @ edges.rate if len(edges.rate) else vector[0] * 0

    @property
    def reach(self) -> int:
        """For `Answer`. At short times the loss falls ever faster with the truncation level, so
        one that is just higher will probably do."""
        return (self.size + 1) * ("Krylov" not in self.evolution.method)

    def accurately(self, question: Callable[[], Answer], precision: Precision) -> Answer:
        """The answer, by a stricter method if the error of a quick one is what spoils it."""
        while True:
            answer = question()
            error = answer.relative(answer.other, precision)
            lost = answer.relative(answer.outside + answer.cut_off, precision)
            allowed = precision.tol * (precision.rounding if self.evolution.power == 1 else 0.5)
            if error <= allowed or error < lost / 100 or not self.evolution.power:
                return answer
            self.evolution.be_stricter()
