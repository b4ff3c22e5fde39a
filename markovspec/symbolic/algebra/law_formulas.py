"""The Laplace-Stieltjes transform and the moments of a declared law, within the limits on algebra.

Most laws state these as short formulas. A phase-type law (alpha, S) needs a linear system solved:

    E[exp(-s T)] = 1 - s alpha (s I - S)^-1 1,        E[T^k] = k! alpha (-S)^-k 1     (Neuts).

sympy's matrices can take any time over that, so it is done here by exact elimination in rational
functions, where each step is sized first.
"""

from __future__ import annotations

import math

import sympy

from markovspec.language.laws import Law
from markovspec.language.laws.phase_type import PhaseType
from markovspec.solvers.exact_elimination import add_term

from .rational_functions import Equation, Field, Ratio, solve_linear
from .translate import to_sympy

# The variable of each transform that is an integral, so that equal formulas compare as equal.
_TIME = sympy.Dummy("t")


def laplace_transform(law: Law, s: sympy.Symbol) -> sympy.Expr | None:
    """E[exp(-s T)]; None if it has no formula."""
    if isinstance(law, PhaseType):
        return 1 - s * _PhaseChain(law, s).resolvent_power(1).formula()
    transform = law.transform(s, to_sympy)
    if isinstance(transform, sympy.Integral):
        return transform.xreplace(dict.fromkeys(transform.variables, _TIME))
    return transform


def law_moment(law: Law, order: int) -> sympy.Expr:
    """E[T^order], where it is finite."""
    if not isinstance(law, PhaseType):
        return law.moment(order, to_sympy)
    return math.factorial(order) * _PhaseChain(law, sympy.S.Zero).resolvent_power(order).formula()


class _PhaseChain:
    """The phases of a law, with the matrix s I - S. The last phase, the end, has no unknown."""

    def __init__(self, law: PhaseType, s: sympy.Expr) -> None:
        entry, moves = law.phase_formulas()
        alpha = [to_sympy(chance) for chance in entry[:-1]]
        rates = [to_sympy(rate) for _, _, rate in moves]
        self._field = Field([s, *alpha, *rates])
        self._alpha = list(map(self._field, alpha))
        self._rows: list[Equation] = [{} for _ in alpha]
        for phase, row in enumerate(self._rows):
            add_term(row, phase, self._field(s))
        for (source, target, _), rate in zip(moves, rates, strict=True):
            add_term(self._rows[source], source, self._field(rate))
            if target < len(alpha):
                add_term(self._rows[source], target, -self._field(rate))

    def resolvent_power(self, power: int) -> Ratio:
        """alpha (s I - S)^-power 1."""
        field = self._field
        column = [field.one] * len(self._rows)
        for _ in range(power):
            equations = (row | {None: -x} for row, x in zip(self._rows, column, strict=True))
            solution = solve_linear(equations, field)
            if solution is None:
                raise ZeroDivisionError
            column = [solution.get(phase, field.zero) for phase in range(len(column))]
        return sum((a * x for a, x in zip(self._alpha, column, strict=True)), field.zero)
