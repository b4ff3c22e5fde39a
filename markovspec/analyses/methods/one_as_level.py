"""Several unbounded variables, of which one serves as the level and needs no truncation.

With two priority classes, the rules do not depend on how long the lower queue is, once it is not
empty. If the other unbounded variables are cut off at their truncation levels, or *tops*, they
become part of the phase, and the chain is of M/G/1 type in that queue (Miller; Neuts). Its matrix G
closes the low levels, the *boundary*, and the higher ones follow one by one. No transitions but
those of the low levels are ever written out, and each level costs one sparse solve.

The result has the form that plain truncation gives: a list of the states up to the tops. So the
error of the other variables' tops is judged in the same way, and the level's top only ends the
list.

If instead the other variables count parts of one, as the customers of an orbit in each phase of
their retrial times do, `counted_phases.py` iterates. Where the chain has neither form, or is small,
plain truncation does the work.

A *node* is a state together with the stage of its clock.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.levels.boundary import Boundary
from markovspec.compiler.levels.structure import steady_level
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.transitions import columns_of
from markovspec.ergodicity.drift.phase_process import mean_flows, stationary_shares
from markovspec.errors import LimitError, MarkovSpecError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.stationary import unscale
from markovspec.solvers.matrix_analytic.sparse_blocks import MOST_DENSE, SparseBlocks
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import require
from markovspec.support.progress import report
from markovspec_backends import Array, Number, lazy_import

from .boundary_solution import BoundarySolution, level_imbalance
from .bounded_variables import compiled, last_stretches, require_known_states, with_ends
from .plain_truncation import PlainTruncation

LEAST_STATES = 4000  # of a truncated chain, below which writing it out is as quick
LEAST_ITERATED = 30_000  # states, from which an iteration on a grid is worth compiling
ITERATION_WORK = 1e8  # that it then takes at least
MOST_WRITTEN_OUT = 3e5  # states, above which plain truncation gains nothing if that is refused
LONG = 2.5  # levels for each phase, from which dense blocks beat nested dissection
NEGLIGIBLE_TAIL = 1e-15  # levels are listed unasked until less mass is left, as they cost little
MOST_UNASKED = 2e6  # but only up to so many states
BYTES_A_VALUE = 40  # for each variable of each listed state, with the copies that a question makes


class OneAsLevel(PlainTruncation):
    """Plain truncation, which takes this shorter way where it can."""

    _aim: Number = 0  # the tolerance for which the next iteration raises its own tops, if any

    def forecast(self, tops: Tops, tol: Number) -> Tops:
        """The same tops. An iteration looks ahead later, once the chain has proved to be large."""
        self._aim = tol
        return tops

    def solve(self, tops: Tops) -> Solution:
        for place in self._candidates(tops):
            try:
                return self._solve_along(place, tops)
            except (Unsuitable, MarkovSpecError):  # a true fault shows in plain truncation too
                self._failed.add(place)
        if self._total is not None and self._states(tops) >= LEAST_ITERATED and self._is_compiled:
            with lazy_import:
                from .counted_phases import solve_with_counts

            try:
                solution = solve_with_counts(self.generator, self.cut, self._total, tops, self._aim)
                self._aim = 0
                solution.solve_again = self.solve
                return solution
            except (Unsuitable, MarkovSpecError) as failure:
                if isinstance(failure, LimitError) and self._states(tops) > MOST_WRITTEN_OUT:
                    raise
                self._total = None
        return super().solve(tops)

    @functools.cached_property
    def _total(self) -> int | None:
        """The position of an unbounded variable of which all the others seem to count parts."""
        generator, window = self.generator, self.generator.window
        if (
            not self._may_apply
            or window is None
            or any(generator.instance.low[p] for p in generator.open)
        ):
            return None
        counts = window.states[:, generator.open]
        is_total = (2 * counts >= counts.sum(axis=1, keepdims=True)).all(axis=0)
        return generator.open[int(is_total.argmax())] if is_total.any() else None

    @property
    def _is_compiled(self) -> bool:
        return self.backend.is_compiled(ITERATION_WORK)

    @property
    def _may_apply(self) -> bool:
        instance = self.generator.instance
        is_plain = not instance.has_batches and not instance.model.memory
        return len(self.generator.open) > 1 and self.backend.bounded_range and is_plain

    def _states(self, tops: Tops) -> float:
        """About how many states there are up to `tops`, if they lie as densely as the low ones."""
        generator, low = self.generator, self.generator.instance.low
        assert generator.window is not None
        ratios = [(top - low[p] + 1) / (generator.caps[p] - low[p] + 1) for p, top in tops.items()]
        return generator.window.inside * math.prod(ratios)

    @functools.cached_property
    def _failed(self) -> set[int]:
        """The positions of the variables that have been tried as the level in vain."""
        return set()

    def _candidates(self, tops: Tops) -> list[int]:
        """The positions of the variables that look fit to be the level, the cheapest first.

        This is a guess from the low states that the compiler has explored, its *window*.
        """
        generator, window = self.generator, self.generator.window
        if window is None or not self._may_apply or self._states(tops) < LEAST_STATES:
            return []
        costs = {}
        for place in tops.keys() - self._failed:
            if _looks_homogeneous(window, place, int(generator.caps[place])):
                levels = tops[place] - generator.instance.low[place] + 1
                width = self._states(tops) / levels
                has_many_landings = _falls_everywhere(generator, window, place)
                if not has_many_landings or width <= min(MOST_DENSE, levels / LONG):
                    costs[place] = (has_many_landings, width)
        return sorted(costs, key=costs.__getitem__)

    def _solve_along(self, place: int, tops: Tops) -> Solution:
        """The solution with the variable at `place` as the level. Raises `Unsuitable`."""
        others = {other: top for other, top in tops.items() if other != place}
        bounded = compiled(with_ends(self.generator.instance, others))
        tail = bounded.tail
        if tail is None or not tail.high_level.is_homogeneous or tail.high_level.slope.any():
            raise Unsuitable("its high levels are not all alike")
        pattern = tail.pattern(self.cut, FLOATS)
        if pattern.jump.min() != -1:
            raise Unsuitable("its level does not fall by one at a time")
        top = steady_level(tail.high_level) + 1
        boundary = bounded.blocks(pattern, pattern.at(tail.reference), -1, top)
        require_known_states(self.generator, boundary.nodes.chain.states)
        level = boundary.high
        jump = level.inherited(pattern.jump)
        _require_downward_drift(level.graph, jump)
        blocks = SparseBlocks(level.graph, jump, level.points())

        # From each level that the boundary jumps into, G leads to the one below.
        above = np.arange(boundary.size, boundary.graph.size).reshape(-1, boundary.width)
        one_lower = np.vstack([boundary.at(boundary.top), above[:-1]])[:, blocks.landings]
        low = BoundarySolution(
            boundary, boundary.graph.with_block(above, one_lower, blocks.passage)
        )
        vector = unscale(low.values, low.powers, FLOATS)
        asked = (tops[place] - tail.first_value(0)) // tail.period - boundary.top
        time, fired, first_levels = _higher_levels(boundary, blocks, vector, asked)

        def residual() -> float:
            middle = max(int(jump.max()), 1)
            rates = level.graph.rate
            in_level = level_imbalance(level.graph, jump, rates, first_levels, middle, FLOATS)
            return max(low.residual(), in_level)

        chain = boundary.nodes.chain
        numbers = boundary.top + 1 + np.arange(len(time))
        states = np.vstack([chain.states[: chain.inside], tail.states(numbers)])
        lowest = low.probabilities(vector[: boundary.size])
        table = StateProbabilities(
            columns_of(tail.instance, states),
            np.append(lowest.time, time),
            None if fired is None else np.append(lowest.weights(True), fired),
        )
        tops = tops | {place: tail.first_value(int(numbers[-1]) + 1) - 1}
        return Solution(
            self.generator.instance,
            FLOATS,
            self.cut,
            method=f"G matrix in {tail.name}, plain truncation of the rest",
            tables=[table],
            residual=residual,
            levels=int(numbers[-1]) + 1,
            extent=replace(low.extent(tops, len(time)), edges=low.extent(tops, 1).edges),
            boundaries=last_stretches(tail, states, tops),
            stages=int(level.stage.max()) + 1,
            distortions={other: [] for other in others},  # found by solving with a lower top
            solve_again=self.solve,
        ).normalized()


def _looks_homogeneous(window: Chain, place: int, cap: int) -> bool:
    """Does a variable fall by one at most, and are the rates alike at two values near its `cap`?"""
    graph = window.graph
    height = window.states[graph.source, place]
    if (window.states[graph.target, place] - height).min() != -1:
        return False
    lower, higher = (np.sort(graph.rate[height == cap - below]) for below in (3, 2))
    return np.array_equal(lower, higher)


def _falls_everywhere(generator: BlockGenerator, window: Chain, place: int) -> bool:
    """Does the variable at `place` fall also where another unbounded one is high?"""
    sources = window.states[window.graph.source]
    targets = window.states[window.graph.target]
    landings = targets[targets[:, place] < sources[:, place]]
    others = [other for other in generator.open if other != place]
    return bool((landings[:, others] >= np.array(generator.caps)[others]).any())


def _require_downward_drift(edges: Graph, jump: Array) -> None:
    """Raise `Unsuitable` unless the level falls on average: a truncation may change that."""
    classes = edges.closed_classes()
    shares = stationary_shares(edges, classes, FLOATS)
    if not (mean_flows(edges, classes, shares, jump, FLOATS) < 0).all():
        raise Unsuitable("its truncation is not stable")


def _higher_levels(
    boundary: Boundary, blocks: SparseBlocks, vector: Array, asked: int
) -> tuple[Array, Array | None, Array]:
    """The weights of at least `asked` levels above the boundary, from the boundary's `vector`.

    Returns the time in each state and the firings of its clock, with a row for each level; and the
    vectors over the nodes of the first levels.
    """
    phases, variables = boundary.tail.phases.shape
    levels = blocks.levels(vector[boundary.size :].reshape(-1, boundary.width))
    total = vector[: boundary.size].sum()
    times = []
    firings = []
    first_levels = None
    count = 0
    more = max(asked, boundary.height + 2, 16)
    while more:
        require("levels", count + more, "The truncated chain")
        size = (count + more) * phases * (variables + 2) * BYTES_A_VALUE
        require("memory", size, "The truncated chain")
        batch = min(more, max(count // 16, boundary.height + 2, 16))
        nodes = np.array([next(levels) for _ in range(batch)])
        first_levels = nodes if first_levels is None else first_levels
        time, fired = boundary.high.by_state(nodes, FLOATS)
        times.append(time)
        if fired is not None:
            firings.append(fired)
        count += batch
        more -= batch
        total += nodes.sum()
        report(f"Listed {count:,} levels")
        if not np.isfinite(total):
            raise Unsuitable("floats run out of range")
        if not more and count * phases < MOST_UNASKED:
            more = max(count // 16, 16) * bool(nodes.sum() > NEGLIGIBLE_TAIL * total)
    assert first_levels is not None
    return np.vstack(times), np.vstack(firings) if firings else None, first_levels
