"""Phase-type laws: the time T until a finite Markov chain is absorbed.

The chain starts in phase i with probability alpha[i], moves among the phases at the rates of the
subgenerator S, and is absorbed from phase i at the rate that row i of S lacks of the sum 0. What
alpha lacks of the sum 1 is the atom P(T = 0). With 1 for a column of ones,

    E[T] = alpha (-S)^-1 1,        E[exp(-s T)] = 1 - s alpha (s I - S)^-1 1.

See Neuts, Matrix-Geometric Solutions in Stochastic Models. A hyperexponential law has a diagonal S.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from gmpy2 import mpq

from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Number, Table, evaluate, is_sympy, to_float, tree
from markovspec.support.limits import require
from markovspec_backends import Array, lazy_import

from .base import NON_NEGATIVE, POSITIVE, REAL, SUM_TOLERANCE, Law, Phases, ToSympy, Value

if TYPE_CHECKING:
    import sympy

# Entry probabilities that fall short of 1 by no more than this were rounded to floats, as in
# [1 / 3] * 3, and mean no atom at zero. It is some tens of units in the last place.
ROUNDING_OF_FLOATS = mpq(1, 10**14)
# What one step of all sampled paths costs in float operations: at least, and per path and phase.
_STEP_COST = 30_000
_PHASE_COST = 5


class PhaseType(Law):
    """`phase_type(alpha, S)`."""

    name = "phase_type"
    signature: ClassVar = {"alpha": NON_NEGATIVE._replace(rank=1), "S": REAL._replace(rank=2)}
    may_have_atom: ClassVar[bool] = True

    @property
    def probabilities(self) -> tuple[Expr, ...]:
        return tree.entries(self.arguments[0])

    @property
    def order(self) -> Expr:
        return tree.num(len(self.probabilities))

    def _rows(self) -> list[list[Expr]]:
        """The rows of S."""
        matrix = self.arguments[1]
        return matrix.nested(list(matrix.entries)) if isinstance(matrix, Table) else []

    def _entry(self) -> list[Expr]:
        """alpha, followed by the atom at zero. Numbers that miss 1 by rounding are scaled to it."""
        alpha = list(self.probabilities)
        if all(chance.op == "num" for chance in alpha):
            total = sum(chance.value for chance in alpha)
            if total > 0 and (total >= 1 - ROUNDING_OF_FLOATS or not self.may_have_atom):
                return [*(tree.num(chance.value / total) for chance in alpha), tree.ZERO]
        if not self.may_have_atom:
            return [*alpha, tree.ZERO]
        return [*alpha, tree.minus(tree.ONE, tree.join("add", alpha))]

    def phase_formulas(self) -> Phases[Expr]:
        moves = []
        for source, row in enumerate(self._rows()):
            for target, rate in enumerate(row):
                if target != source and rate != tree.ZERO:
                    moves.append((source, target, rate))
            absorption = tree.negate(tree.join("add", row))
            moves.append((source, len(row), absorption))
        return Phases(self._entry(), moves)

    def check(self) -> None:
        super().check()
        self.check_sum(next(iter(self.signature)), defective=self.may_have_atom)
        for phase, formulas in enumerate(self._rows()):
            row = list(map(evaluate, formulas))
            diagonal = row[phase]
            least_other = min([0, *row[:phase], *row[phase + 1 :]])
            if diagonal >= 0 or least_other < 0 or sum(row) > -SUM_TOLERANCE * diagonal:
                raise ModelError(
                    f"S in phase_type is not a subgenerator: row {phase} needs a negative "
                    "diagonal, no other negative entry, and a sum of at most 0."
                )
        if self.mean() == math.inf:
            raise ModelError(
                "S in phase_type is not a subgenerator: from some phase the time never ends."
            )

    def mean(self) -> Number:
        return _mean_time_to_absorption(self.phases())

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        entry, moves = self.phase_formulas()
        converted = [(source, target, convert(rate)) for source, target, rate in moves]
        mean = _mean_time_to_absorption(Phases(list(map(convert, entry)), converted))
        return mean.factor() if is_sympy(mean) else mean

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        with lazy_import:
            import sympy

        alpha = sympy.Matrix(list(map(convert, self._entry()[:-1])))
        subgenerator = sympy.Matrix([list(map(convert, row)) for row in self._rows()])
        shifted = s * sympy.eye(len(alpha)) - subgenerator
        return 1 - s * sympy.factor(alpha.dot(shifted.LUsolve(sympy.ones(len(alpha), 1))))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Follows `count` paths of the chain side by side."""
        entry, moves = self.phases()
        absorbed = len(entry) - 1
        rates = np.zeros((absorbed, absorbed + 1))
        for source, target, rate in moves:
            rates[source, target] = to_float(rate)
        cumulative_rates = rates.cumsum(axis=1)
        times = np.zeros(count)
        phase = rng.choice(absorbed + 1, count, p=list(map(to_float, entry)))
        running = np.flatnonzero(phase < absorbed)
        work = 0
        while running.size:
            work += _STEP_COST + _PHASE_COST * running.size * absorbed
            require("work", work, "Drawing phase-type times")
            rows = cumulative_rates[phase[running]]
            times[running] += rng.standard_exponential(running.size) / rows[:, -1]
            phase[running] = (rows <= rng.random((running.size, 1)) * rows[:, -1:]).sum(axis=1)
            running = np.flatnonzero(phase < absorbed)
        return times


class Hyperexponential(PhaseType):
    """`hyperexponential(weights, rates)`: the rate is `rates[i]` with the chance `weights[i]`."""

    name = "hyperexponential"
    signature: ClassVar = {
        "weights": NON_NEGATIVE._replace(rank=1),
        "rates": POSITIVE._replace(rank=1),
    }
    may_have_atom = False

    def _rows(self) -> list[list[Expr]]:
        """No matrix is given, so there are no rows to check."""
        return []

    def _branches(self) -> list[tuple[Expr, Expr]]:
        """The weight and the rate of each exponential time."""
        return list(zip(self._entry()[:-1], tree.entries(self.arguments[1]), strict=True))

    def phase_formulas(self) -> Phases[Expr]:
        rates = tree.entries(self.arguments[1])
        moves = [(phase, len(rates), rate) for phase, rate in enumerate(rates)]
        return Phases(self._entry(), moves)

    def mean_in(self, convert: Callable[[Expr], Value]) -> Value:
        terms = [Expr("div", weight, rate) for weight, rate in self._branches()]
        return convert(tree.join("add", terms))

    def transform(self, s: sympy.Expr, convert: ToSympy) -> sympy.Expr:
        branches = [(convert(weight), convert(rate)) for weight, rate in self._branches()]
        return sum(weight * rate / (rate + s) for weight, rate in branches)


def _mean_time_to_absorption(phases: Phases[Any]) -> Any:
    """alpha (-S)^-1 1, in numbers or formulas; infinite if absorption is not certain.

    The means m_i from each phase solve (sum_j q_ij) m_i = cost_i + sum_j q_ij m_j with the rates q
    and all costs 1. One phase after another is eliminated from these equations. Each pivot is a
    sum of rates, so nothing is subtracted. A last row holds alpha, and collects the answer.
    """
    order = len(phases.entry) - 1
    rows: list[dict[int, Any]] = [{} for _ in range(order)] + [dict(enumerate(phases.entry))]
    for source, target, rate in phases.moves:
        rows[source][target] = rate
    cost: list[Any] = [1] * order + [0]
    for phase in range(order):
        rows[phase].pop(phase, None)
        leaving_rate = sum(rows[phase].values())
        if leaving_rate == 0:
            return math.inf
        for other in range(phase + 1, order + 1):
            share = rows[other].pop(phase, 0) / leaving_rate
            if share != 0:
                cost[other] += share * cost[phase]
                for target, rate in rows[phase].items():
                    rows[other][target] = rows[other].get(target, 0) + share * rate
    return cost[order]
