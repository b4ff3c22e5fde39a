"""Weighted sums of the unbounded variables that have one drift throughout a region.

They are the Lyapunov functions for a model with several unbounded variables x. In a Jackson network
they are the amounts of work that are bound for each station. The far states are cut into finitely
many *cells*, in each of which the transitions, the moves, have constant jumps and rates that are
linear in x. A sum is

    W = w . x + h(cell),

with a bounded h. Its drift in a cell is the sum over the moves of rate * (w . jump + the change of
h). That this is the same number in each cell in which time is spent, and grows with x in none, is a
set of linear equations in w, h and that number. They are solved exactly, in rationals or in
rational functions of the parameters.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gmpy2 import mpq

from markovspec.solvers.exact_elimination import add_multiple, solve_linear

from .cells import Cell, Cells, Move, NotCovered
from .fleeting import fleeting

Exact = Any  # a rational, or a rational function
# A linear form, as a coefficient for each unknown and the constant under None. As an equation it
# is zero. The unknowns are a variable's number for its weight, a cell for its h, and named ones.
Equation = dict[Hashable, Exact]

CONSTANT = -1  # the place of the constant term in a rate, after its slopes
_DRIFT = "drift"  # the unknown that all the drifts equal


@dataclass(frozen=True)
class WeightedSum:
    """`drift` is None if the sum falls at a rate that grows with the variable that is large."""

    large: tuple[int, ...]  # it holds where these variables are all large; if none, where any is
    weights: tuple[Exact, ...]
    h: dict[Cell, Exact]  # by the cell with no variable above its flat value; zero if absent
    drift: Exact | None
    lasting: list[Cell]  # the cells of its region in which time is spent
    fleeting: list[Cell]  # the others, which a growing rate leaves at once


class Sums:
    """The sums of a model, in rationals. A subclass may compute with formulas instead."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.count = len(cells.places)  # of the unbounded variables
        self.zero: Exact = mpq(0)
        self.one: Exact = mpq(1)
        self._fleeting = functools.cache(functools.partial(fleeting, cells))
        self._known: dict[Hashable, WeightedSum | None] = {}

    def terms(self, move: Move) -> tuple[tuple[Exact, ...], tuple[Exact, ...]]:
        """The `rate` and the `jump` of a move."""
        return move.rate, move.jump

    def sign(self, value: Exact, assume: bool = False) -> int | None:
        """None if it is not known. With `assume`, a formula is taken to keep its present sign."""
        return (value > 0) - (value < 0)

    def common(self) -> WeightedSum | None:
        """A sum with one drift wherever any variable is large."""
        return self.find((), unit=0, alone=False)

    def face(self, variable: int) -> WeightedSum | None:
        """A sum with one drift wherever this variable is large."""
        return self.find((variable,), unit=variable, alone=False)

    def interior(self, variable: int) -> WeightedSum | None:
        """The variable alone, if it has one drift where all are large."""
        return self.find(tuple(range(self.count)), unit=variable, alone=True)

    def find(self, large: tuple[int, ...], unit: int, alone: bool) -> WeightedSum | None:
        """A sum for the region where the variables `large` are; None if there is none.

        The variable `unit` has the weight 1, and if it is `alone` the others have none.
        """
        key = (large, unit, alone)
        if key not in self._known:
            self._known[key] = self._find(large, unit, alone)
        return self._known[key]

    def drift_in(self, total: WeightedSum, cell: Cell, term: int = CONSTANT) -> Exact:
        """The sum put into the rules: one term of its drift in a cell, which is the constant or
        the slope in the variable of that number."""
        drift = self.zero
        h_before = total.h.get(self.cells.level_off(cell)) or self.zero
        for move in self.cells.moves[cell]:
            if move.rate[term]:
                rate, jump = self.terms(move)
                h_after = total.h.get(self.cells.level_off(move.target)) or self.zero
                steps = (weight * step for weight, step in zip(total.weights, jump, strict=True))
                drift += rate[term] * sum(steps, h_after - h_before)
        return drift

    def solve(self, equations: Iterable[Equation]) -> Equation | None:
        """A solution, or None. Free unknowns are zero, and weights are left free if they can be."""
        return solve_linear(equations, self.one, priority=_priority)

    def _find(self, large: tuple[int, ...], unit: int, alone: bool) -> WeightedSum | None:
        region = self.cells.face(*large)
        brief = [cell for cell in region if self._is_fleeting(cell, large)]
        lasting = sorted(set(region) - set(brief))
        if not lasting:
            return None
        fixed_weights: list[Equation] = [{unit: self.one, None: -self.one}]
        if alone:
            fixed_weights += [{i: self.one} for i in range(self.count) if i != unit]
        solution = self.solve([*fixed_weights, *self._equal_drifts(region, set(brief))])
        if solution is not None:
            h = {key: value for key, value in solution.items() if isinstance(key, tuple) and value}
            drift = solution.get(_DRIFT, self.zero)
            total = WeightedSum(large, self._weights(solution), h, drift, lasting, brief)
            self._check(total)
            return total
        if len(large) != 1 or self.cells.is_constant:
            return None
        for weights in self._weights_for_growing_rates(fixed_weights, lasting, unit):
            total = WeightedSum(large, weights, {}, None, lasting, brief)
            if self._falls_ever_faster(total, unit):
                return total
        return None

    def _is_fleeting(self, cell: Cell, large: tuple[int, ...]) -> bool:
        return all(cell in self._fleeting(i) for i in large or self.cells.high(cell))

    def _weights(self, solution: Equation) -> tuple[Exact, ...]:
        return tuple(solution.get(i, self.zero) for i in range(self.count))

    def _weights_for_growing_rates(
        self, fixed_weights: list[Equation], lasting: list[Cell], unit: int
    ) -> list[tuple[Exact, ...]]:
        """Two guesses. The rates that grow with another variable may be harmless, or else the
        weights must cancel them."""
        cancelling = [
            self._drift_term(cell, other, with_h=False)
            for cell in lasting
            for other in self.cells.high(cell)
            if other != unit
        ]
        solutions = (self.solve(fixed_weights), self.solve([*fixed_weights, *cancelling]))
        return [self._weights(solution) for solution in solutions if solution]

    def _gain(self, move: Move, with_h: bool = True) -> Equation:
        """The change of the sum in one move."""
        gain: Equation = {i: step for i, step in enumerate(self.terms(move)[1]) if step}
        before = self.cells.level_off(move.source)
        after = self.cells.level_off(move.target)
        if with_h and before != after:
            gain |= {after: self.one, before: -self.one}
        return gain

    def _drift_term(
        self, cell: Cell, term: int, with_h: bool = True, rule: int | None = None
    ) -> Equation:
        """As `drift_in`, but as a form in the unknowns. With `rule`, only the part of that rule."""
        form: Equation = {}
        for move in self.cells.moves[cell]:
            if move.rate[term] and rule in (None, move.rule):
                add_multiple(form, self._gain(move, with_h), self.terms(move)[0][term])
        return form

    def _equal_drifts(self, region: list[Cell], brief: set[Cell]) -> Iterator[Equation]:
        """The equations that give a sum one drift in a region. `brief` are its fleeting cells."""
        for cell in region:
            moves = self.cells.moves[cell]
            if cell in brief:
                yield from (self._drift_term(cell, i) for i in self.cells.high(cell))
            else:
                yield from (self._gain(move) for move in moves if move.grows)
                yield self._drift_term(cell, CONSTANT) | {_DRIFT: -self.one}
            # The law of a clock does not matter if its firing always has the same effect.
            for rule in self.cells.general & {move.rule for move in moves}:
                yield self._drift_term(cell, CONSTANT, rule=rule) | {f"firing {rule}": -self.one}

    def _slopes(self, total: WeightedSum) -> Iterator[Exact]:
        """The slopes of the drift in all the high variables, in all cells of the sum's region."""
        for cell in (*total.lasting, *total.fleeting):
            yield from (self.drift_in(total, cell, i) for i in self.cells.high(cell))

    def _check(self, total: WeightedSum) -> None:
        """Put the solution back into the rules."""
        deviations = (self.drift_in(total, cell) - total.drift for cell in total.lasting)
        if any(deviations) or any(self._slopes(total)):
            raise NotCovered("the weighted sum has failed its check")

    def _falls_ever_faster(self, total: WeightedSum, unit: int) -> bool:
        """Does the drift fall in proportion to `unit` where time is spent, and nowhere rise?"""
        in_unit = (self.drift_in(total, cell, unit) for cell in total.lasting)
        if not all(self.sign(slope, assume=True) == -1 for slope in in_unit):
            return False
        return all(self.sign(slope, assume=True) in (0, -1) for slope in self._slopes(total))


def _priority(unknown: Hashable) -> tuple[int, Any]:
    """Values of h are eliminated first, from the highest cell down, and weights last."""
    if isinstance(unknown, tuple):
        return 0, [-value for value in unknown]
    return (1 if isinstance(unknown, str) else 2), unknown
