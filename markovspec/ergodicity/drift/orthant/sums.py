"""Weighted sums of the unbounded variables that have one drift throughout a region.

A sum is W = w . x + h, where h depends on the cell and is bounded. That its drift is the same
number in each cell in which time is spent is a set of linear equations in w, h and that number.
They are solved exactly, in rationals or in rational functions of the parameters.
"""

from __future__ import annotations

import functools
import heapq
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from gmpy2 import mpq

from .cells import Cell, Cells, Move, NotCovered
from .fleeting import fleeting

Exact = Any  # a rational, or a rational function
Equation = dict[Hashable, Exact]  # unknown -> coefficient, None -> constant; the sum is zero


@dataclass(frozen=True)
class WeightedSum:
    """`drift` is None if the sum falls at a rate that grows with the variable of its face."""

    large: tuple[int, ...]  # it holds where these variables are all large; if none, where any is
    weights: tuple[Exact, ...]
    h: dict[Cell, Exact]  # by the cell levelled off; zero if absent
    drift: Exact | None
    lasting: list[Cell]
    fleeting: list[Cell]


class Sums:
    """The sums of a model, in rationals. A subclass may compute with formulas instead."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.count = cells, len(cells.places)
        self.zero: Exact = mpq(0)
        self.one: Exact = mpq(1)
        self._fleeting = functools.cache(functools.partial(fleeting, cells))
        self._found: dict[Hashable, WeightedSum | None] = {}

    def terms(self, move: Move) -> tuple[tuple[Exact, ...], tuple[Exact, ...]]:
        """The `rate` and the `jump` of a move."""
        return move.rate, move.jump

    def sign(self, value: Exact, assume: bool = False) -> int | None:
        """None if it is not known. With `assume`, a formula is taken to keep its present sign."""
        return (value > 0) - (value < 0)

    def common(self) -> WeightedSum | None:
        """A sum with one drift wherever any variable is large."""
        return self.find((), 0, False)

    def face(self, variable: int) -> WeightedSum | None:
        """A sum with one drift wherever this variable is large."""
        return self.find((variable,), variable, False)

    def interior(self, variable: int) -> WeightedSum | None:
        """The variable alone, if it has one drift where all are large."""
        return self.find(tuple(range(self.count)), variable, True)

    def find(self, large: tuple[int, ...], unit: int, alone: bool) -> WeightedSum | None:
        """The variable `unit` has the weight 1, and if it is `alone` the others have none."""
        if (key := (large, unit, alone)) not in self._found:
            self._found[key] = self._find(*key)
        return self._found[key]

    def _find(self, large: tuple[int, ...], unit: int, alone: bool) -> WeightedSum | None:
        cells, region = self.cells, self.cells.face(*large)
        brief = [c for c in region if all(c in self._fleeting(i) for i in large or cells.high(c))]
        lasting = sorted(set(region) - set(brief))
        given: list[Equation] = [{unit: self.one, None: -self.one}]
        given += [{i: self.one} for i in range(self.count) if alone and i != unit]
        if not lasting:
            return None
        found = self.solve([*given, *self._equations(region, set(brief))])
        if found is not None:
            h = {key: value for key, value in found.items() if isinstance(key, tuple) and value}
            drift = found.get("drift", self.zero)
            result = WeightedSum(large, self._weights(found), h, drift, lasting, brief)
            self._check(result, drift)
            return result
        if len(large) != 1 or cells.is_constant:
            return None
        # The rules that grow with another variable may be harmless, or must be weighed out.
        slopes = [self._change(c, j, False) for c in lasting for j in cells.high(c) if j != unit]
        for found in filter(None, (self.solve(given), self.solve([*given, *slopes]))):
            result = WeightedSum(large, self._weights(found), {}, None, lasting, brief)
            if self._falls(result, unit):
                return result
        return None

    def _weights(self, found: Equation) -> tuple[Exact, ...]:
        return tuple(found.get(i, self.zero) for i in range(self.count))

    def _gain(self, move: Move, with_h: bool = True) -> Equation:
        gain: Equation = {i: step for i, step in enumerate(self.terms(move)[1]) if step}
        before, after = map(self.cells.level_off, (move.source, move.target))
        return gain | {after: self.one, before: -self.one} if with_h and before != after else gain

    def _change(
        self, cell: Cell, term: int, with_h: bool = True, rule: int | None = None
    ) -> Equation:
        """One term of the drift in a cell: the slope in a variable, or for -1 the constant."""
        total: Equation = {}
        for move in self.cells.moves[cell]:
            if move.rate[term] and rule in (None, move.rule):
                _add(total, self._gain(move, with_h), self.terms(move)[0][term])
        return total

    def _equations(self, region: list[Cell], brief: set[Cell]) -> Iterable[Equation]:
        for cell in region:
            moves = self.cells.moves[cell]
            if cell in brief:
                yield from (self._change(cell, i) for i in self.cells.high(cell))
            else:
                yield from (self._gain(move) for move in moves if move.grows)
                yield self._change(cell, -1) | {"drift": -self.one}
            # The law of a clock does not matter if its firing always has the same effect.
            for rule in self.cells.general & {move.rule for move in moves}:
                yield self._change(cell, -1, rule=rule) | {f"firing {rule}": -self.one}

    def drift_in(self, found: WeightedSum, cell: Cell, term: int = -1) -> Exact:
        """The sum put into the rules: in a cell, the slope of its drift in a variable, or for -1
        the constant term."""
        total, level_off = self.zero, self.cells.level_off
        for move in self.cells.moves[cell]:
            rate, jump = self.terms(move)
            after, before = (found.h.get(level_off(c)) or self.zero for c in (move.target, cell))
            steps = (weight * step for weight, step in zip(found.weights, jump, strict=True))
            total += rate[term] * sum(steps, after - before) if move.rate[term] else self.zero
        return total

    def _check(self, found: WeightedSum, drift: Exact) -> None:
        region = [*found.lasting, *found.fleeting]
        if any(self.drift_in(found, cell) - drift for cell in found.lasting) or any(
            self.drift_in(found, cell, i) for cell in region for i in self.cells.high(cell)
        ):
            raise NotCovered("the weighted sum has failed its check")

    def _falls(self, found: WeightedSum, unit: int) -> bool:
        """Does the drift fall in proportion to `unit` where time is spent, and nowhere rise?"""
        return all(
            self.sign(self.drift_in(found, cell, unit), assume=True) == -1 for cell in found.lasting
        ) and all(
            self.sign(self.drift_in(found, cell, i), assume=True) in (0, -1)
            for cell in (*found.lasting, *found.fleeting)
            for i in self.cells.high(cell)
        )

    def solve(self, equations: Iterable[Equation]) -> Equation | None:
        """A solution, or None. Free unknowns are zero, and weights are left free if they can be."""
        pivots: list[tuple[Hashable, Equation]] = []
        turn: dict[Hashable, int] = {}
        for equation in equations:
            row = {key: value for key, value in equation.items() if value}
            heapq.heapify(pending := [turn[key] for key in row if key in turn])
            while pending:
                unknown, value = pivots[heapq.heappop(pending)]
                if unknown in row:
                    for key in value.keys() & turn.keys() - row.keys():
                        heapq.heappush(pending, turn[key])
                    _add(row, value, row.pop(unknown))
            if list(row) == [None]:
                return None
            if row:
                unknown = min(row, key=_priority)
                factor, turn[unknown] = -row.pop(unknown), len(pivots)
                pivots.append((unknown, {key: value / factor for key, value in row.items()}))
        found: Equation = {None: self.one}
        for unknown, row in reversed(pivots):
            found[unknown] = sum(
                (x * found[key] for key, x in row.items() if key in found), self.zero
            )
        return found


def _priority(unknown: Hashable) -> tuple[int, Any]:
    """Values of h are eliminated first, from the highest cell down, and weights last."""
    if isinstance(unknown, tuple):
        return 0, [-value for value in unknown]
    return (1 if isinstance(unknown, str) else 3 if unknown is None else 2), unknown


def _add(total: Equation, terms: Equation, factor: Exact) -> None:
    for key, value in terms.items():
        if value := value * factor + total.pop(key) if key in total else value * factor:
            total[key] = value
