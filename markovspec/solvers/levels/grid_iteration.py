"""The stationary vector of a chain with thousands of phases in each level, by iteration.

An elimination costs about the cube of the phases for each level, while a Gauss–Seidel sweep costs
only the transitions. Sweeps settle the phases of a level quickly, but take very long to move mass
between levels. So each is followed by an aggregation (Takahashi; Koury, McAllister and Stewart):
the phases of a level are lumped into a few *groups*, weighted by the present vector, and that small
chain is solved exactly. GMRES (Saad and Schultz) accelerates this *cycle*.

Nothing is taken from the iteration on trust. Let A be minus the generator without one likely state,
the *root*, and r the residual of x, worked out with twice the digits of floats. The inverse of A is
not negative, so any y with y A >= |r| bounds the error of x entry by entry. Such a y is a multiple
of a rough solution of y A = (the flow out of each state), which is checked by substitution. The
vector is corrected until that bound is at the level of rounding. All norms are taken relative to
the vector itself, so a tiny probability gets the same relative accuracy as a large one.

Vectors have a row for each phase and a column for each level.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from markovspec.errors import AccuracyError
from markovspec.solvers.graphs.graph import Graph
from markovspec.solvers.gth.factorization import factorize
from markovspec.solvers.gth.response import Response
from markovspec.solvers.gth.stationary import cycle_times, unscale
from markovspec.solvers.method import Unsuitable
from markovspec.support.progress import report
from markovspec_backends import Array

from .level_grid import FLOATS, LevelGrid

ACCURACY = 32 * FLOATS.eps  # the relative error of each entry that is proved
BASIS = 20  # vectors of GMRES, before it restarts
MOST_CYCLES = 1500  # of one solve, after which the iteration is taken not to converge
MOST_ROUGH_CYCLES = 300
SETTLED = 0.05  # the largest relative change in a cycle, at which a vector serves as the weights
LARGE = 1e120  # the largest entry is kept at this, so that small ones have room
LEAST = 1e-200  # beside it, an entry below this is out of the range of floats, and counts as zero
ROUNDS = 12  # of corrections, each from an exact residual
LARGEST_GAIN = 1e10  # by which one solve in floats can lower a residual


class Aggregation:
    """The chain on the groups of phases at each level. `group` has the number of each phase's."""

    def __init__(self, grid: LevelGrid, group: Array) -> None:
        self.group = group
        self.count = int(group.max()) + 1
        self.levels = grid.levels
        runs = grid.runs
        runs = runs.only((group[runs.source] != group[runs.target]) | (runs.jump != 0))
        # One *link* stands for all transitions from one group to another by one jump.
        span = 2 * self.levels
        key = (group[runs.source] * self.count + group[runs.target]) * span + runs.jump + span // 2
        links, link = np.unique(key, return_inverse=True)
        by_link = runs._replace(target=link, jump=0 * link).merged()
        self._link_flows = LevelGrid(by_link, len(links), grid.table)
        level = np.arange(self.levels)
        source_group, target_group = np.divmod(links // span, self.count)
        target_level = np.clip(level + (links % span - span // 2)[:, None], 0, self.levels - 1)
        self._source = (level * self.count + source_group[:, None]).ravel()
        self._target = (target_level * self.count + target_group[:, None]).ravel()
        self._members = 1.0 * (group == np.arange(self.count)[:, None])

    def totals(self, vector: Array) -> Array:
        """The sum over each group at each level, level by level."""
        return (self._members @ vector).T.ravel()

    def spread(self, values: Array) -> Array:
        """For each state, the value of its group at its level."""
        return values.reshape(self.levels, self.count).T[self.group]

    def imbalance(self, vector: Array) -> Array:
        """The inflow less the outflow of each group."""
        flow = self._link_flows.inflow(vector).ravel()
        size = self.levels * self.count
        return np.bincount(self._target, flow, size) - np.bincount(self._source, flow, size)

    def weigh(self, weights: Array) -> None:
        """Factor the small chain, in which the states of a group have these relative weights."""
        self._mass = self.totals(weights)
        flow = self._link_flows.inflow(weights).ravel()
        graph = Graph(len(self._mass), self._source, self._target, flow).only(flow > 0)
        self._graph = Graph(
            graph.size, graph.source, graph.target, graph.rate / self._mass[graph.source]
        )
        self._root = int(self._mass.argmax())
        nodes = np.flatnonzero(self._mass > 0)[::-1]
        self._mass[self._mass == 0] = np.inf  # such a group gets no correction
        try:
            self._factors = factorize(self._graph, nodes[nodes != self._root], FLOATS)
        except AccuracyError:
            raise Unsuitable("the aggregated chain falls apart") from None

    def stationary_ratios(self) -> Array:
        """By how much to multiply the weights of each group, so that the groups balance."""
        marginal = unscale(*cycle_times(self._graph, self._factors, np.array([self._root])), FLOATS)
        return marginal * (LARGE / marginal.max()) / self._mass

    def ratios(self, source: Array) -> Array:
        """The multiples of the weights of each group that balance the flow `source` into it."""
        times = self._factors.times(source)
        times[self._root] = 0
        return times / self._mass


class GridIteration:
    """For a `grid` with one closed class. `guess` is zero outside that class.

    Raises `Unsuitable` wherever it does not converge, or floats run out of range.
    """

    name = "aggregation and GMRES with a checked error"

    def __init__(self, grid: LevelGrid, group: Array, guess: Array) -> None:
        self.grid = grid
        self.vector = guess
        self.cycles = 0
        self._exits = grid.exits()
        self._mean_stay = _reciprocal(self._exits)
        self._aggregation = Aggregation(grid, group)
        # A cycle begins with a forward sweep, which overwrites all rows but these before it reads
        # them. So only these count as its input.
        backward = grid.runs.only(grid.runs.source >= grid.runs.target)
        self._carried = np.unique(backward.source)
        forward = np.arange(grid.rows)
        self._order = np.concatenate([forward, np.unique(backward.target)[::-1], forward])

    def settle(self) -> None:
        """Improve `vector` by cycles without subtraction, until each entry is roughly right."""
        aggregation = self._aggregation
        for _ in range(MOST_ROUGH_CYCLES):
            self.cycles += 1
            before = self.vector[self._carried]
            self.grid.sweep(self.vector, self._order, self._mean_stay, None)
            np.maximum(self.vector, LEAST, out=self.vector, where=self.vector > 0)
            aggregation.weigh(self.vector)
            self.vector *= aggregation.spread(aggregation.stationary_ratios())
            after = self.vector[self._carried]
            if not np.isfinite(after.sum()):
                raise Unsuitable("floats run out of range")
            if (np.abs(after - before) <= SETTLED * after + 1e10 * LEAST).all():
                return
        raise Unsuitable("the iteration does not converge")

    def solve(self) -> None:
        """Correct the settled `vector`, until its error is proved to be below `ACCURACY`."""
        low = np.zeros_like(self.vector)
        for _ in range(ROUNDS):  # first to weights that need no further change
            self._take_weights()
            change = self._solved(self.grid.imbalance(self.vector, low), gain=100)
            self.vector = np.maximum(self.vector + change, self.vector / 10)
            if np.abs(change * self._inverse_weights).max() < 0.5:
                break
        self._take_weights()
        inverse_flow = self._inverse_weights * self._mean_stay
        self._steps_to_root = self._magnification(inverse_flow)
        enough = ACCURACY / 2 / self._steps_to_root
        high = self.vector
        last_size = np.inf
        for _ in range(ROUNDS):
            residual = self.grid.imbalance(high, low)
            size = np.abs(residual * inverse_flow).max()
            if not size < last_size / 2:
                break
            last_size = size
            if size <= enough:
                if (self._weights > 2 * np.maximum(high, LEAST)).any():
                    break  # the bound is relative to the weights
                self.vector = high * (high > LEAST)
                return
            report(f"Iterating on {high.size:,} states", min(math.log(size, enough), 1))
            low += self._solved(residual, min(8 * size / enough, LARGEST_GAIN))
            total = high + low
            low -= total - high
            high = total
        raise Unsuitable("the iteration does not converge")

    def _take_weights(self) -> None:
        """From now on, corrections are measured against the present vector."""
        self._weights = np.maximum(self.vector, LEAST) * (self._exits > 0)
        self._inverse_weights = _reciprocal(self._weights)
        self._aggregation.weigh(self._weights)
        self._root = int((self._weights * self._exits).argmax())  # a rare root magnifies errors

    def _magnification(self, inverse_flow: Array) -> float:
        """A bound on the relative error, for each unit of relative residual.

        It is the largest mean number of steps that the reversed chain takes to reach the root.
        """
        root = self._root
        wanted = self._weights * self._exits
        wanted.flat[root] -= wanted.sum()
        y = np.zeros_like(wanted)
        missing = wanted
        for attempt in range(ROUNDS):
            y += self._solved(missing, gain=100 if attempt else 1e4)
            y -= self._weights * (y.flat[root] / self._weights.flat[root])
            y.flat[root] = 0
            missing = wanted + self.grid.imbalance(y, np.zeros_like(y))
            share = missing * inverse_flow
            share.flat[root] = 0
            if share.max() < 0.75:  # then y A >= (1 - that) * wanted
                return float((y * self._inverse_weights).max() / (1 - share.max()))
        raise Unsuitable("no bound on the error of the iteration was found")

    def _cycle(self, carried: Array, source: Array | None, group_source: Array | float) -> Array:
        """One cycle toward a solution d of d Q = -`source`, from these rows of d."""
        self.cycles += 1
        aggregation = self._aggregation
        change = self._scratch
        change[self._carried] = carried
        self.grid.sweep(change, self._order, self._mean_stay, source)
        ratios = aggregation.ratios(aggregation.imbalance(change) + group_source)
        by_group = ratios.reshape(self.grid.levels, -1).T
        result = by_group[aggregation.group[self._carried]]
        result *= self._carried_weights
        result += change[self._carried]
        return result

    @functools.cached_property
    def _scratch(self) -> Array:
        return np.zeros_like(self.vector)

    def _solved(self, source: Array, gain: float, is_relative: bool = True) -> Array:
        """A solution d of d Q = -`source`, whose error is about `gain` times less than that of 0.

        Errors count relative to the weights, or else as they are.
        """
        size = float(np.abs(source * self._inverse_weights if is_relative else source).max())
        if not size:
            return source
        source = source / size
        weights = self._carried_weights = self._weights[self._carried]
        unit = weights if is_relative else np.ones_like(weights)
        inverse = _reciprocal(unit)

        def product(scaled: Array) -> Array:
            image = self._cycle(scaled.reshape(unit.shape) * unit, None, 0.0)
            image *= inverse
            return scaled - image.ravel()

        first = self._cycle(0 * unit, source, self._aggregation.totals(source))
        scaled = _gmres(product, (first * inverse).ravel(), gain)
        change = np.zeros_like(source)
        change[self._carried] = scaled.reshape(unit.shape) * unit
        self.grid.sweep(change, self._order, self._mean_stay, source)
        change *= size
        return change

    def response(self, source: Array, gain: float) -> Response:
        """Once it is solved: roughly how `vector` changes if the states get the flow `source`.

        Flow that is left unbalanced lasts until the root is reached. For that time, the bound on
        the number of steps from the root stands in, with each step at the slowest rate.
        """
        change = self._solved(source, gain, is_relative=False)
        unbalanced = np.abs(source + self.grid.imbalance(change, np.zeros_like(change))).sum()
        if not np.isfinite(unbalanced):
            raise Unsuitable("the iteration does not converge")
        return Response(change, float(unbalanced * self._steps_to_root * self._mean_stay.max()))


def _reciprocal(values: Array) -> Array:
    """One over each value, and 0 for 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


def _gmres(product: Callable[[Array], Array], right: Array, gain: float) -> Array:
    """A u for which `product`(u) misses `right` by `gain` times less than 0 does."""
    solution = np.zeros_like(right)
    basis = np.empty((BASIS + 1, len(right)))
    residual = right
    aim = np.linalg.norm(right) / gain
    for _ in range(MOST_CYCLES // BASIS):
        wanted = np.zeros(BASIS + 1)
        wanted[0] = np.linalg.norm(residual)
        if wanted[0] <= aim:
            return solution
        basis[0] = residual / wanted[0]
        hessenberg = np.zeros((BASIS + 1, BASIS))
        for count in range(1, BASIS + 1):
            image = product(basis[count - 1])
            hessenberg[:count, count - 1] = basis[:count] @ image
            image -= hessenberg[:count, count - 1] @ basis[:count]
            hessenberg[count, count - 1] = length = np.linalg.norm(image)
            if not np.isfinite(length):
                raise Unsuitable("floats run out of range")
            np.divide(image, length or 1, out=basis[count])
            known = hessenberg[: count + 1, :count]
            shares = np.linalg.lstsq(known, wanted[: count + 1], rcond=None)[0]
            missed = wanted[: count + 1] - known @ shares
            if np.linalg.norm(missed) <= aim:
                break
        solution += shares @ basis[:count]
        residual = missed @ basis[: count + 1]
    raise Unsuitable("the iteration converges too slowly")
