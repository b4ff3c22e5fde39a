"""When a chain with one unbounded variable is solved by iteration, in place of an elimination.

Let each level have m phases, of which r are entered from below. Level reduction fills in the blocks
between levels, and costs at least m * r operations times the fill of a row, for each level. An
iteration costs a few hundred passes over the transitions. That is less if the phases are many and
form a lattice of three or more dimensions, as the counts of busy servers in each stage do.

`phase_grid.py` does the work, and is imported only if this method is chosen.
"""

import functools
from typing import TYPE_CHECKING

import numpy as np

from markovspec.analyses.results.solution import Solution
from markovspec.compiler.block_generator import Tops
from markovspec.errors import LimitError
from markovspec.solvers.method import Cost, Unsuitable
from markovspec_backends import Number, lazy_import

from .stationary_method import StationaryMethod

if TYPE_CHECKING:
    from .phase_grid import PhaseGrid

LEAST_PHASES = 300  # below which any elimination is quick
LEAST_ALIKE_PHASES = 1200  # if all levels are alike, dense blocks up to this size need no top
LEAST_DIMENSIONS = 3  # of the phases; with fewer, a level's block hardly fills in
WORK_AN_EDGE = 100_000  # some hundred passes in vector instructions, over about 1,000 levels


class ManyPhases(StationaryMethod):
    name = "many-phases"
    widens = False

    def cost(self) -> Cost:
        tail = self.generator.tail
        if tail is None or len(tail.phases) < LEAST_PHASES or not self.backend.bounded_range:
            raise Unsuitable("it needs floats, and high levels with many phases in common")
        pattern = tail.high_level
        if pattern.is_homogeneous and len(tail.phases) < LEAST_ALIKE_PHASES:
            raise Unsuitable("its blocks are alike, and small enough to be dense")
        if np.count_nonzero(np.ptp(tail.phases, axis=0) > 2) < LEAST_DIMENSIONS:
            raise Unsuitable("its phases have few dimensions")
        if not self._is_compiled:
            raise Unsuitable("it needs compiled loops")
        return Cost(WORK_AN_EDGE * len(pattern.jump), is_guess=True)

    @property
    def _is_compiled(self) -> bool:
        return self.backend.is_compiled(WORK_AN_EDGE * LEAST_PHASES)

    @functools.cached_property
    def _grid(self) -> "PhaseGrid":
        with lazy_import:
            from .phase_grid import PhaseGrid

        return PhaseGrid(self.generator, self.cut)

    def _levels(self, tops: Tops) -> int:
        tail = self._grid.pattern.tail
        return (tops[tail.position] - tail.first_value(0)) // tail.period + 1

    def forecast(self, tops: Tops, tol: Number) -> Tops:
        tail = self._grid.pattern.tail
        levels = self._grid.levels_for(self._levels(tops), tol)
        return {tail.position: tail.first_value(levels) - 1}

    def solve(self, tops: Tops) -> Solution:
        """Past a size limit it hands over, if another method may need less memory."""
        try:
            solution = self._grid.solution(self._levels(tops))
        except LimitError:
            pattern = self._grid.pattern
            if pattern.is_homogeneous or np.abs(pattern.jump).max() <= 1:
                raise Unsuitable("it has too many levels") from None
            raise
        solution.solve_again = self.solve
        return solution
