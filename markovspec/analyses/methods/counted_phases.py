"""The stationary distribution where one unbounded variable is a total, and the others its parts.

In a retrial queue with phase-type retrial times, the orbit has n customers, of whom x_2, ..., x_m
are in the later phases of their clocks. The states form a wedge, since the x_i sum to at most n.
But in terms of the rest, x_1 = n - x_2 - ... - x_m, they fill a box. So with the x_i cut off at
their truncation levels, or *tops*, the compiler finds levels of x_1 that repeat.

That chain is laid out on a grid whose levels are again those of n. The total changes slowly, while
its parts mix fast, so aggregating by n is what makes the iteration on that grid converge.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from markovspec.analyses.results.probabilities import StateProbabilities
from markovspec.analyses.results.solution import Solution
from markovspec.analyses.truncation.distortion import Change, Distortion
from markovspec.analyses.truncation.tail_error import stretch
from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.block_generator import BlockGenerator, Tops
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreInstance, CoreRule
from markovspec.language.expressions import Expr, tree
from markovspec.solvers.levels.grid_iteration import GridIteration
from markovspec.solvers.method import Unsuitable
from markovspec.support.limits import require
from markovspec_backends import Array, Number

from .bounded_variables import compiled, last_stretches, require_known_states, with_ends
from .phase_grid import RESPONSE_GAINS, PhaseGrid

SURVEY_BYTES = 600  # for each transition of the low levels, which are explored for their pattern
MOST_RAISES = 6  # of the tops by rough solutions; the controller of the error does the rest
STRIDE = 3  # the most by which one of them multiplies a top
NEAR = 1.8  # a top that has grown by less than this factor is trusted
MARGIN = 100  # by which the tops aim lower, since a mean weighs the last states more


def solve_with_counts(
    generator: BlockGenerator, cut: TruncationSettings, total: int, tops: Tops, aim: Number
) -> Solution:
    """The solution up to `tops`, where the variable at position `total` is at least the sum of the
    other unbounded ones. Raises `Unsuitable`, or `ModelError` if it is not.

    Unless `aim` is 0, rough solutions first raise the tops until they will probably meet it.
    """
    parts = [place for place in tops if place != total]
    layout = _layout(generator, cut, total, tops)
    for _ in range(MOST_RAISES if aim else 0):
        iteration = layout.settled(tops[total] + 1)
        level_masses = iteration.vector.sum(axis=0)
        row_masses = iteration.vector.sum(axis=1)
        masses = {place: np.bincount(layout.points[:, place], row_masses) for place in parts}
        masses[total] = level_masses
        higher = {place: max(top, _top_for(masses[place], aim)) for place, top in tops.items()}
        if any(higher[place] > tops[place] for place in parts):
            layout = _layout(generator, cut, total, higher)
        is_near = all(higher[place] <= NEAR * top for place, top in tops.items())
        tops = higher
        if is_near:
            break
    iteration = layout.settled(tops[total] + 1)
    iteration.solve()
    tops = tops | {total: iteration.grid.levels - 1}
    listing = _Listing(layout, iteration, total, parts)
    require_known_states(generator, listing.states)
    solution = Solution(
        generator.instance,
        FLOATS,
        cut,
        method=f"plain truncation, {iteration.name}",
        tables=[
            StateProbabilities(
                columns_of(generator.instance, listing.states), *listing.weights(iteration.vector)
            )
        ],
        residual=functools.partial(iteration.grid.unbalanced_share, iteration.vector),
        levels=iteration.grid.levels,
        extent=replace(layout.extent(iteration, tops), states=len(listing.states)),
        boundaries=last_stretches(layout.pattern.tail, listing.states, tops),
        stages=int(layout.boundary.high.stage.max()) + 1,
    ).normalized()

    def distortion(place: int, lower_top: int) -> list[Distortion]:
        change = functools.partial(listing.change, place, lower_top, solution.factor)
        return [Distortion([functools.partial(change, gain) for gain in RESPONSE_GAINS])]

    solution.distortions = {
        end.place: distortion(end.place, tops[end.place] - end.length)
        for end in solution.boundaries
    }
    return solution


def _layout(
    generator: BlockGenerator, cut: TruncationSettings, total: int, tops: Tops
) -> PhaseGrid:
    """The grid on which the parts end at their `tops`."""
    ends = {place: top for place, top in tops.items() if place != total}
    window = generator.window
    assert window is not None
    growth = math.prod((top + 1) / (generator.caps[place] + 1) for place, top in ends.items())
    require("memory", SURVEY_BYTES * len(window.rule) * growth, "The low levels of the chain")
    by_rest = compiled(_with_rest(with_ends(generator.instance, ends), total, list(ends)))
    if by_rest.tail is None or by_rest.tail.period > 1:
        raise Unsuitable("its high levels do not repeat one by one")
    return PhaseGrid(by_rest, cut, list(ends))


def _top_for(masses: Array, aim: Number) -> int:
    """The top for a variable whose values have these `masses`, at most `STRIDE` times the last.

    The masses are continued geometrically from two thirds of the way, where no top distorts them.
    """
    masses = masses[: np.flatnonzero(masses)[-1] + 1]
    sound = 2 * len(masses) // 3
    length = min(stretch(len(masses)), sound)
    if not 0 < masses[sound] < masses[sound - length]:
        return STRIDE * len(masses)
    fall = math.log(masses[sound - length] / masses[sound]) / length
    beyond = masses[sound] / masses.sum() / -math.expm1(-fall)
    needed = sound + math.log(MARGIN * beyond / aim) / fall
    return int(min(needed * 16 / 15 + 2, STRIDE * len(masses)))


def _with_rest(instance: CoreInstance, total: int, parts: list[int]) -> CoreInstance:
    """The model in which the variable at position `total` holds only what the `parts` leave."""
    name = instance.names[total]
    if instance.instant is not None and name in instance.instant.names:
        raise Unsuitable("the total decides whether time passes")
    part_names = [instance.names[place] for place in parts]
    whole = {name: Expr("add", tree.name(name), *map(tree.name, part_names))}

    def rewritten(rule: CoreRule) -> CoreRule:
        rule = rule.mapped(lambda expr: expr.substitute(whole))
        jump = dict(rule.do)
        if jump.keys().isdisjoint([name, *part_names]):
            return rule
        parts_after = [jump.get(part, tree.name(part)) for part in part_names]
        jump[name] = Expr("add", jump.get(name, whole[name]), *map(tree.negate, parts_after))
        return replace(rule, do=tuple(jump.items()))

    start = list(instance.start)
    start[total] -= sum(start[place] for place in parts)
    return replace(instance, start=tuple(start), rules=tuple(map(rewritten, instance.rules)))


class _Listing:
    """The `states` that a solved grid holds, in the model's own variables."""

    def __init__(
        self, layout: PhaseGrid, iteration: GridIteration, total: int, parts: list[int]
    ) -> None:
        self._layout = layout
        self._iteration = iteration
        self._total = total
        levels = iteration.grid.levels
        low = layout.boundary.nodes.chain
        high_states = layout.pattern.tail.states(range(layout.first, levels))
        states = np.vstack([low.states[: low.inside], high_states])
        states[:, total] += states[:, parts].sum(axis=1)
        self._is_listed = states[:, total] < levels
        self.states = states[self._is_listed]

    def weights(self, vector: Array) -> tuple[Array, Array | None]:
        """The time in each state and the firings of its clock, from a vector on the grid."""
        low, high = self._layout.tables(vector)
        time = np.append(low.time, high.time)[self._is_listed]
        if high.fired is None:
            return time, None
        return time, np.append(low.weights(True), high.fired)[self._is_listed]

    def change(self, place: int, lower_top: int, factor: float, gain: float) -> Change:
        """How the solution would change if the variable at `place` ended at `lower_top`.

        `factor` normalizes the iteration's vector, and `gain` is how well this is worked out.
        """
        iteration = self._iteration
        if place == self._total:
            moved = iteration.grid.moved_flow(iteration.vector, lower_top + 1)
        else:
            moved = self._moved_between_rows(place, lower_top)
        change, unresolved = iteration.response(moved, gain)
        gained = factor * self.weights(change)[0].sum()  # which normalizing takes from all alike
        sizes = self.weights(np.abs(change - gained * iteration.vector) * factor)
        return Change(StateProbabilities({}, *sizes), 2 * unresolved * factor)

    def _moved_between_rows(self, place: int, lower_top: int) -> Array:
        """The flow that takes a part above `lower_top`: plus where it lands, and minus where it
        would stop."""
        grid, points = self._iteration.grid, self._layout.points
        is_above = points[:, place] > lower_top
        crossing = grid.runs.only(is_above[grid.runs.target] & ~is_above[grid.runs.source])
        stopped = points[crossing.target]
        stopped[:, place] = lower_top
        row = Index(points).find(stopped)
        stops = crossing._replace(
            target=np.where(row < 0, crossing.source, row),
            jump=crossing.jump * (row >= 0),
            rate=-crossing.rate,
        )
        return replace(grid, runs=crossing.plus(stops)).inflow(self._iteration.vector)
