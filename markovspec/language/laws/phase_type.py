"""The time until a finite Markov chain is absorbed (Neuts)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Number, Table, evaluate, is_sympy, to_float, tree
from markovspec.support.limits import require
from markovspec_backends import Array, lazy_import

from .base import NON_NEGATIVE, POSITIVE, REAL, SUM_TOLERANCE, Law, Phases, ToSympy, Value

if TYPE_CHECKING:
    import sympy


class PhaseType(Law):
    name = "phase_type"
    signature: ClassVar = {"alpha": NON_NEGATIVE._replace(rank=1), "S": REAL._replace(rank=2)}

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        return tree.entries(self.arguments[0])

    @property
    def order(self) -> Expr:
        return tree.num(len(self.probabilities))

    def _rows(self) -> list[list[Expr]]:
        matrix = self.arguments[1]
        return matrix.nested(list(matrix.entries)) if isinstance(matrix, Table) else []

    def phase_formulas(self) -> Phases[Expr]:
        alpha, moves = list(self.probabilities), []
        for i, row in enumerate(self._rows()):
            moves += [(i, j, rate) for j, rate in enumerate(row) if j != i and rate != tree.ZERO]
            moves.append((i, len(row), tree.negate(tree.join("add", row))))
        return Phases([*alpha, tree.minus(tree.ONE, tree.join("add", alpha))], moves)

    def check(self) -> None:
        super().check()
        self.check_sum(next(iter(self.signature)), self.phase_formulas().entry[-1] != tree.ZERO)
        for i, row in enumerate([*map(evaluate, row)] for row in self._rows()):
            others = min([0, *row[:i], *row[i + 1 :]])
            if row[i] >= 0 or others < 0 or sum(row) > -SUM_TOLERANCE * row[i]:
                raise ModelError(
                    f"S in phase_type is not a subgenerator: row {i} needs a negative diagonal, "
                    "no other negative entry, and a sum of at most 0."
                )
        if self.mean() == math.inf:
            raise ModelError(
                "S in phase_type is not a subgenerator: from some phase the time never ends."
            )

    def mean(self) -> Number:
        return _mean(self.phases())

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        entry, moves = self.phase_formulas()
        mean = _mean(Phases([*map(convert, entry)], [(i, j, convert(x)) for i, j, x in moves]))
        return mean.factor() if is_sympy(mean) else mean

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        alpha = sympy.Matrix(list(map(convert, self.probabilities)))
        matrix = s * sympy.eye(len(alpha)) - sympy.Matrix(
            [[*map(convert, r)] for r in self._rows()]
        )
        return 1 - s * sympy.factor(alpha.dot(matrix.LUsolve(sympy.ones(len(alpha), 1))))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        entry, moves = self.phases()
        end = len(entry) - 1
        rates = np.zeros((end, end + 1))
        for source, target, rate in moves:
            rates[source, target] = to_float(rate)
        sums, total = rates.cumsum(axis=1), np.zeros(count)
        phase, steps = rng.choice(end + 1, count, p=list(map(to_float, entry))), 0
        while (running := np.flatnonzero(phase < end)).size:
            steps += _ROUND_COST + 5 * running.size * end
            require("work", steps, "Drawing phase-type times")
            rows = sums[phase[running]]
            total[running] += rng.standard_exponential(running.size) / rows[:, -1]
            phase[running] = (rows <= rng.random((running.size, 1)) * rows[:, -1:]).sum(axis=1)
        return total


class Hyperexponential(PhaseType):
    name = "hyperexponential"
    signature: ClassVar = {
        "weights": NON_NEGATIVE._replace(rank=1),
        "rates": POSITIVE._replace(rank=1),
    }

    def _rows(self) -> list[list[Expr]]:
        return []

    def phase_formulas(self) -> Phases[Expr]:
        rates = tree.entries(self.arguments[1])
        moves = [(i, len(rates), rate) for i, rate in enumerate(rates)]
        return Phases([*self.probabilities, tree.ZERO], moves)

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        entry, moves = self.phase_formulas()
        return convert(tree.join("add", [Expr("div", entry[i], rate) for i, _, rate in moves]))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        entry, moves = self.phase_formulas()
        return sum(convert(entry[i]) * convert(x) / (convert(x) + s) for i, _, x in moves)


_ROUND_COST = 30_000  # one step of all paths, in float operations


def _mean(phases: Phases[Any]) -> Any:
    """The mean time, by removing one phase after another."""
    entry, moves = phases
    order = len(entry) - 1
    rows: list[dict[int, Any]] = [{} for _ in range(order)] + [dict(enumerate(entry))]
    for source, target, rate in moves:
        rows[source][target] = rate
    time: list[Any] = [1] * order + [0]
    for phase in range(order):
        rows[phase].pop(phase, None)
        leave = sum(rows[phase].values())
        if leave == 0:
            return math.inf
        for other in range(phase + 1, order + 1):
            share = rows[other].pop(phase, 0) / leave
            if share != 0:
                time[other] += share * time[phase]
                for target, rate in rows[phase].items():
                    rows[other][target] = rows[other].get(target, 0) + share * rate
    return time[order]
