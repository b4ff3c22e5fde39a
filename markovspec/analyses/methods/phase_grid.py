"""The stationary distribution of a chain whose levels repeat, and have thousands of phases.

The standard case is the BMAP/PH/c retrial queue: a phase counts the busy servers in each stage of
their service, and batches raise the level by several at once. The blocks between levels are sparse,
but any elimination fills them in. So the chain is cut off at a truncation level, its *top*, and is
solved by an iteration that needs the transitions of only one level, and whose error is checked.

This file lays the chain out as a grid of phases by levels, finds the top
from rough solutions, and turns the solver's vector into probabilities of states. A *node* is a
state together with the stage of its clock. The grid has a row for each node of a repeating level,
and further rows for the nodes that only the low, irregular levels have.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from markovspec.analyses.results.geometric_tail import grid_columns
from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.analyses.truncation.distortion import Change, Distortion
from markovspec.analyses.truncation.tail_error import stretch
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.levels.extent import Extent
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import unique_states
from markovspec.compiler.states.transitions import columns_of
from markovspec.solvers.levels.grid_iteration import BASIS, GridIteration
from markovspec.solvers.levels.level_grid import LevelGrid, Runs
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import limits, require
from markovspec_backends import Array, Number

MOST_GROUPS = 40  # of phases in the aggregated chain, whose solve must cost less than a sweep
TRIAL_LEVELS = 16  # above the boundary, in which the recurrent nodes are looked for
VECTORS = 14  # of the size of the grid, that the iteration holds at once beside its basis
RESPONSE_GAINS = (1e4, 1e9)  # to which the distortion by the top is worked out, in turn
MARGIN = 300  # by which the first top aims lower, for the distortion and for later questions
TRUSTED = 150  # levels from which the need is taken to be at least half of the prediction
STRIDE = 4  # the most by which one rough solution multiplies the levels of the next


class PhaseGrid:
    """The chain of `generator`, whose high levels repeat, on any number of levels.

    The grid's level is the chain's own, plus the variables at the positions `counted`, if any.
    """

    def __init__(
        self, generator: BlockGenerator, cut: TruncationSettings, counted: Sequence[int] = ()
    ) -> None:
        tail = generator.tail
        if tail is None or tail.high_level.slope.any() or tail.high_level.blurred:
            raise Unsuitable("its high levels have no common pattern of short jumps")
        self.pattern = pattern = tail.pattern(cut, FLOATS)
        if pattern.function[pattern.chain.fires].any():
            raise Unsuitable("the outcome of a clock varies with the level")
        longest_fall = max(-int(pattern.jump.min()), 1)
        top = tail.settled + longest_fall - 1 + bool(tail.instance.clocks)
        self.boundary = boundary = generator.blocks(pattern, pattern.chain, -1, top)
        self.first = boundary.top + 1  # of the repeating levels
        high = boundary.high.points()[: boundary.width].copy()
        low = boundary.nodes.points()[: boundary.size].copy()
        high[:, tail.position] -= tail.reference * tail.period
        low[:, tail.position] -= boundary.level * tail.period
        # Rows are sorted by the variables, so that a sweep follows the jumps that raise them.
        self.points, row = unique_states(np.vstack([high, low]))
        self.high_row = row[: boundary.width]  # of each node of a repeating level
        self.low_row = row[boundary.width :]  # of each node of the boundary
        self.offset = self.points[:, list(counted)].sum(axis=1)  # of each row's level
        self._last: GridIteration | None = None

    @functools.cached_property
    def _group(self) -> Array:
        """The group of each row: the values of as many of the first variables as are allowed."""
        group = np.zeros(len(self.points), dtype=np.int64)
        for column in self.points.T:
            finer = unique_states(np.column_stack([group, column]))[1]
            if finer.max() < MOST_GROUPS:
                group = finer
        return group

    def _runs(self, levels: int) -> Runs:
        """The transitions out of the states of so many levels."""
        boundary, pattern = self.boundary, self.pattern
        row = np.append(self.low_row, np.tile(self.high_row, boundary.height))
        above = np.repeat(np.arange(boundary.height) + self.first, boundary.width)
        level = np.append(boundary.level, above)
        edges = boundary.graph
        begin = level[edges.source]
        jump = level[edges.target] - begin
        low = Runs(
            row[edges.source], row[edges.target], jump, 0 * jump, edges.rate, begin, begin + 1
        )
        edges = boundary.high.graph
        high = Runs(
            self.high_row[edges.source],
            self.high_row[edges.target],
            boundary.high.inherited(pattern.jump),
            boundary.high.inherited(pattern.function),
            edges.rate,
            np.full(len(edges.rate), self.first),
            np.full(len(edges.rate), levels),
        )
        return low.plus(high)

    def _unshifted(self, levels: int) -> LevelGrid:
        """So many of the chain's own levels, with the jumps that leave them."""
        functions = self.pattern.table(np.arange(self.first, levels)).T
        table = np.hstack([np.ones((len(functions), self.first)), functions])
        return LevelGrid(self._runs(levels), len(self.points), table)

    @functools.cached_property
    def _recurrent(self) -> Array:
        """A mask of the closed class in a chain of few levels."""
        levels = self.first + TRIAL_LEVELS
        graph = self._unshifted(levels).truncated(levels).graph()
        classes = graph.closed_classes()
        classes[np.bincount(graph.source, minlength=graph.size) == 0] = -1  # these are no nodes
        if len(np.unique(classes[classes >= 0])) != 1:
            raise Unsuitable("its low levels do not form one class")
        return (classes >= 0).reshape(levels, -1).T

    def _guess(self, levels: int) -> Array:
        """A first vector, from the last one if there is any.

        It is zero in the nodes that are transient in a short chain, and at the last levels, where
        the top may make some so. The iteration fills in those that it can reach.
        """
        level = np.arange(levels)
        own_level = level - self.offset[:, None]
        in_short = np.clip(own_level, 0, self.first + TRIAL_LEVELS // 2)
        is_recurrent = np.take_along_axis(self._recurrent, in_short, axis=1) & (own_level >= 0)
        is_recurrent[:, -TRIAL_LEVELS // 2 :] = False
        if self._last is None:
            return np.ascontiguousarray(is_recurrent, dtype=float)
        sound, log_ratio = self._decay(self._last)
        beyond = np.maximum(level - sound, 0)
        falls = np.exp(np.maximum(min(log_ratio, 0) * beyond, -100))
        guess = self._last.vector[:, level - beyond] * falls * is_recurrent
        return np.ascontiguousarray(guess)

    def _decay(self, iteration: GridIteration) -> tuple[int, float]:
        """The last level that the top hardly distorts, and the logarithm of the ratio by which the
        mass falls from level to level there."""
        mass = iteration.vector.sum(axis=0)
        length = stretch(len(mass))
        sound = len(mass) - 1 - 2 * length
        if not mass[sound] > 0:
            raise Unsuitable("floats run out of range")
        return sound, math.log(mass[sound] / mass[sound - length]) / length

    def _memory(self, levels: float) -> float:
        """The bytes that the iteration takes on so many levels."""
        timed_rows = int(self.boundary.high.timed.sum())
        return 8 * levels * (VECTORS * len(self.points) + (BASIS + 6) * timed_rows)

    def settled(self, levels: int) -> GridIteration:
        """The iteration on so many levels, with a rough solution."""
        levels = max(levels, self.first + TRIAL_LEVELS)
        if self._last is None or self._last.grid.levels != levels:
            require("levels", levels, "The truncated chain")
            require("memory", self._memory(levels), "The truncated chain")
            guess = self._guess(levels)
            self._last = None
            grid = self._unshifted(levels).shifted(self.offset).truncated(levels)
            iteration = GridIteration(grid.without_dead_ends(), self._group, guess)
            iteration.settle()
            self._last = iteration
        return self._last

    def levels_for(self, levels: int, tol: Number) -> int:
        """At least `levels`, and enough that the mean level is probably right to `tol`."""
        while True:
            iteration = self.settled(levels)
            mass = iteration.vector.sum(axis=0)
            sound, log_ratio = self._decay(iteration)
            needed = math.inf
            if log_ratio < 0:
                mean = 1 + mass @ np.arange(len(mass)) / mass.sum()
                beyond = mass[sound] / mass.sum() / -math.expm1(log_ratio)
                needed = sound + math.log(tol / MARGIN / beyond) / log_ratio
                needed += math.log(max(needed / mean, 1)) / -log_ratio
                needed = needed * 16 / 15 + 4  # errors are judged from the last sixteenth
            if needed <= 3 * levels:
                return max(int(needed), levels)
            if levels > TRUSTED and limits.memory < self._memory(needed / 2) < math.inf:
                return int(needed)  # which is then refused at once
            levels = int(min(needed / 2, STRIDE * levels))

    def extent(self, iteration: GridIteration, tops: Tops) -> Extent:
        """The size of the chain that ends at `tops`, and how its batches and stages were cut."""
        low, high = self.boundary.nodes, self.boundary.high
        return Extent(
            tops,
            states=low.chain.inside + (iteration.grid.levels - self.first) * high.chain.inside,
            edges=iteration.grid.entries,
            approximate=low.rough or high.rough,
            long_clock=low.long_clock or high.long_clock,
            lumped=max(low.chain.lumped(FLOATS), high.chain.lumped(FLOATS)),
            reached=int(np.count_nonzero(iteration.vector)),
        )

    def solution(self, levels: int) -> Solution:
        """The normalized solution on at least so many levels, if no variable is `counted`."""
        iteration = self.settled(levels)
        iteration.solve()
        levels = iteration.grid.levels
        high, tail = self.boundary.high, self.pattern.tail
        solution = Solution(
            tail.instance,
            FLOATS,
            self.pattern.cut,
            method=f"plain truncation, {iteration.name}",
            tables=self.tables(iteration.vector),
            residual=functools.partial(iteration.grid.unbalanced_share, iteration.vector),
            levels=levels,
            extent=self.extent(iteration, {tail.position: tail.first_value(levels) - 1}),
            tail=tail,
            stages=int(high.stage.max()) + 1,
            repeating=tail,
        ).normalized()
        changes = [
            functools.partial(self._change, iteration, solution.factor, gain)
            for gain in RESPONSE_GAINS
        ]
        solution.distortions = {tail.position: [Distortion(changes)]}
        return solution

    def tables(self, vector: Array) -> list[StateProbabilities]:
        """The weights of the boundary's states, and those of the repeating levels, by the chain's
        own levels. States that lie beyond the grid get zero."""
        if self.offset.any():
            level = np.arange(vector.shape[1]) + self.offset[:, None]
            is_inside = level < vector.shape[1]
            vector = np.take_along_axis(vector, level * is_inside, axis=1) * is_inside
        boundary, backend = self.boundary, self.pattern.backend
        chain = boundary.nodes.chain
        low_columns = columns_of(chain.instance, chain.states[: chain.inside])
        low = boundary.nodes.by_state(vector[self.low_row, boundary.level], backend)
        times = np.ascontiguousarray(vector[self.high_row, self.first :].T)
        high_columns = grid_columns(self.pattern.tail, self.first, len(times))
        return [
            StateProbabilities(low_columns, *low),
            StateProbabilities(high_columns, *boundary.high.by_state(times, backend)),
        ]

    def _change(self, iteration: GridIteration, factor: Number, gain: float) -> Change:
        """How the solution would change if the chain ended a stretch sooner. `factor` normalizes
        the iteration's vector."""
        grid, vector = iteration.grid, iteration.vector
        levels = grid.levels - stretch(grid.levels - self.first)
        moved = grid.moved_flow(vector, levels)
        change, unresolved = iteration.response(moved, gain)
        gained = factor * sum(table.time.sum() for table in self.tables(change))
        low, high = self.tables(np.abs(change - gained * vector) * factor)
        in_boundary = max(low.weights(False).sum(), low.weights(True).sum())
        return Change(high, 2 * unresolved * factor + in_boundary)
