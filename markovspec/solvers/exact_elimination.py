"""Gaussian elimination for sparse linear equations over an exact field.

The field may be the rationals, or the rational functions in a model's parameters: anything with
+, -, *, / whose zero, and nothing else, is false. There is no rounding, so any coefficient that is
not zero can be a pivot, and pivots are chosen only to keep the work small.

A *linear form* a_0 + a_1 x_1 + ... + a_m x_m is a dict from each unknown to its coefficient, with
the constant a_0 under the key None. An unknown is any hashable label, such as a state. An
*equation* is a form that must be zero. The equations may be too few, or redundant.

`solve_linear` solves a whole system. `Elimination` takes equations one at a time, and expresses
the unknowns that it has solved for in those that are still free.

The default order of pivots is that of Markowitz (1957): first the one with the least fill-in.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Generic, TypeVar

Element = TypeVar("Element", bound=Any)  # of the field


def add_term(form: dict[Any, Element], unknown: Hashable, coefficient: Element) -> None:
    """Add coefficient * unknown to a form, in place. A term that cancels is removed."""
    total = form.pop(unknown) + coefficient if unknown in form else coefficient
    if total:
        form[unknown] = total


def add_multiple(form: dict[Any, Element], other: Mapping[Any, Element], factor: Any) -> None:
    """Add factor * other to a form, in place."""
    for unknown, coefficient in other.items():
        add_term(form, unknown, coefficient * factor)


def linear_combination(*parts: tuple[Mapping[Any, Element], Any]) -> dict[Any, Element]:
    """The sum of factor * form, over the pairs (form, factor)."""
    total: dict[Any, Element] = {}
    for form, factor in parts:
        add_multiple(total, form, factor)
    return total


class Elimination(Generic[Element]):
    """A system of equations in triangular form, which grows by one equation at a time.

    `solved` maps each unknown that was eliminated to a form that equals it. That form holds only
    unknowns that are free or were eliminated later; after `back_substitute`, only free ones.
    """

    def __init__(self) -> None:
        self.solved: dict[Any, dict[Any, Element]] = {}
        self._pivots: list[Hashable] = []  # the eliminated unknowns, in order
        self._position: dict[Hashable, int] = {}  # of each in that list

    def reduced(self, form: Mapping[Any, Element]) -> dict[Any, Element]:
        """A form that equals this one wherever the equations hold, in the free unknowns alone."""
        result = {unknown: value for unknown, value in form.items() if value}
        # The earliest pivot goes first, since its row can bring in only later ones.
        pending = [self._position[unknown] for unknown in result if unknown in self._position]
        heapq.heapify(pending)
        while pending:
            pivot = self._pivots[heapq.heappop(pending)]
            if pivot not in result:  # it has cancelled
                continue
            row = self.solved[pivot]
            for unknown in row:
                if unknown in self._position and unknown not in result:
                    heapq.heappush(pending, self._position[unknown])
            add_multiple(result, row, result.pop(pivot))
        return result

    def solve_for(self, unknown: Hashable, equation: Mapping[Any, Element]) -> None:
        """Eliminate an unknown by an equation that holds it, and that came from `reduced`."""
        divisor = -equation[unknown]
        self.solved[unknown] = {
            other: value / divisor for other, value in equation.items() if other != unknown
        }
        self._position[unknown] = len(self._pivots)
        self._pivots.append(unknown)

    def solve_in_order(
        self, equations: Iterable[Mapping[Any, Element]], priority: Callable[[Any], Any]
    ) -> bool:
        """Solve each equation in turn, for its unknown with the least `priority`.

        Returns False, and reads no further, at an equation that contradicts the earlier ones.
        """
        for equation in equations:
            row = self.reduced(equation)
            unknowns = [unknown for unknown in row if unknown is not None]
            if unknowns:
                self.solve_for(min(unknowns, key=priority), row)
            elif row:
                return False
        return True

    def solve_sparsest_first(
        self,
        equations: Iterable[Mapping[Any, Element]],
        size: Callable[[Element], int] = lambda _: 0,
        may_eliminate: Callable[[Any], bool] = lambda _: True,
    ) -> bool:
        """Solve the equations in Markowitz's order. Ties go to the pivot of least `size`.

        Only unknowns for which `may_eliminate` holds are solved for. Returns False if an equation
        is left that has none of them, and is not 0 = 0.
        """
        rows = [self.reduced(equation) for equation in equations]
        rows = [row for row in rows if row]
        while rows:
            choice = _sparsest_pivot(rows, size, may_eliminate)
            if choice is None:
                return False
            row_number, pivot = choice
            self.solve_for(pivot, rows.pop(row_number))
            for row in rows:
                if pivot in row:
                    add_multiple(row, self.solved[pivot], row.pop(pivot))
            rows = [row for row in rows if row]
        return True

    def back_substitute(self) -> None:
        """Rewrite every form of `solved` in the free unknowns alone."""
        for pivot in reversed(self._pivots):
            self.solved[pivot] = self.reduced(self.solved[pivot])

    def particular_solution(self, one: Element) -> dict[Any, Element]:
        """The values of the eliminated unknowns, if every free unknown is zero.

        `one` is the field's unit. It stands in the result under the key None.
        """
        zero = one - one
        values: dict[Any, Element] = {None: one}
        for pivot in reversed(self._pivots):
            row = self.solved[pivot]
            terms = (row[unknown] * values[unknown] for unknown in row if unknown in values)
            values[pivot] = sum(terms, zero)
        return values


def _sparsest_pivot(
    rows: list[dict[Any, Element]],
    size: Callable[[Element], int],
    may_eliminate: Callable[[Any], bool],
) -> tuple[int, Hashable] | None:
    """The row number and the unknown of the best pivot; None if some row offers no pivot.

    Markowitz's count is (other entries in the row) * (other entries in the column).
    """
    column_length = Counter(unknown for row in rows for unknown in row)
    best = None
    least_cost = None
    for row_number, row in enumerate(rows):
        candidates = [unknown for unknown in row if unknown is not None and may_eliminate(unknown)]
        if not candidates:
            return None
        for unknown in candidates:
            fill_in = (len(row) - 1) * (column_length[unknown] - 1)
            cost = (fill_in, size(row[unknown]))
            if least_cost is None or cost < least_cost:
                best = (row_number, unknown)
                least_cost = cost
    return best


def solve_linear(
    equations: Iterable[Mapping[Any, Element]],
    one: Element,
    *,
    priority: Callable[[Any], Any] | None = None,
    size: Callable[[Element], int] = lambda _: 0,
) -> dict[Any, Element] | None:
    """A solution, as a dict from unknown to value; or None if the equations contradict each other.

    An unknown that the equations leave free is absent, and counts as zero. `one` is the field's
    unit, and stands in the result under the key None.

    With `priority`, the equations are used in their order, each for its unknown with the least
    priority, so that unknowns of high priority stay free if they can. Otherwise the order is
    Markowitz's, and ties go to the pivot of least `size`.
    """
    elimination = Elimination[Element]()
    if priority is None:
        consistent = elimination.solve_sparsest_first(equations, size)
    else:
        consistent = elimination.solve_in_order(equations, priority)
    return elimination.particular_solution(one) if consistent else None
