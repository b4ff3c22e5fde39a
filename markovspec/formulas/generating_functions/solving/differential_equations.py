"""Linear differential equations Y' = A(z) Y + g(z) for generating functions, near z = 1.

They arise from rates in proportion to the level, as of retrials from an orbit. Y is a vector of one
or two partial generating functions. Comparing Taylor coefficients on both sides gives each
coefficient of Y from the lower ones. At z = 1 these are the binomial moments of the level, so
moments need no solution of the equation.

That recursion gives numbers even where the moments are infinite. If A has a simple pole at z = 1,
whose residue has the eigenvalue rho, then some solution behaves like (1 - z)^rho. For rho < 0 it is
unbounded, and so no part of a generating function. For rho > 0 it is, and the tail falls like a
power: the moments from the order rho on are infinite. So the moment of order k is finite just if 1
- k / rho > 0 for each rho that is not zero. With births at the rate lambda n, deaths at mu n and
disasters at x, for example, rho = x / (lambda - mu).
"""

from __future__ import annotations

import sympy

from markovspec.formulas.common.method import refusal
from markovspec.formulas.generating_functions.equations.jumps import LEVEL
from markovspec.formulas.generating_functions.equations.linear_forms import (
    Form,
    Kind,
    principal_part,
    series_coefficient,
)
from markovspec.formulas.generating_functions.series.laurent_series import Point
from markovspec.solvers.exact_elimination import linear_combination
from markovspec.symbolic.algebra.rational_functions import Ratio

from .reduced_equations import ReducedEquations


class DifferentialEquations(ReducedEquations):
    """The derivative of each remaining function is solved for, in terms of those functions."""

    def matrix(self) -> list[list[Ratio]]:
        """A(z), with a row for the derivative of each remaining function."""
        rows = (self.solved[function.as_kind(Kind.DERIVATIVE)] for function in self.remaining)
        return [[row.get(function, self.field.zero) for function in self.remaining] for row in rows]

    def series_equations(self, point: Point, power: int) -> list[Form]:
        """The coefficient of one power less in Y' - A Y - g; for the power 0, its poles."""
        equations = []
        for function in self.remaining:
            derivative = function.as_kind(Kind.DERIVATIVE)
            difference = linear_combination(
                ({derivative: self.field.one}, 1), (self.solved[derivative], -1)
            )
            if power == 0:
                equations += principal_part(self.field, difference, point)
            else:
                equations.append(series_coefficient(self.field, difference, point, power - 1))
        return equations

    def moment_margins(self, order: int) -> list[sympy.Expr]:
        """The numbers 1 - order / rho; for two eigenvalues, the product and the sum of those."""
        if order == 0:
            return []
        field = self.field
        matrix = self.matrix()
        entries = [entry for row in matrix for entry in row if entry]
        if any(field.lowest_power(entry, field.unity) < -1 for entry in entries):
            if self._rises_ever_faster():
                raise refusal("it is not known for which parameters its moments are finite")
            return []  # the level rises at a bounded rate, so its tail is light
        residue = [[field.coefficient(entry, field.unity, -1) for entry in row] for row in matrix]
        trace = sum((residue[i][i] for i in range(len(residue))), field.zero)
        determinant = field.zero
        if len(residue) == 2:
            determinant = residue[0][0] * residue[1][1] - residue[0][1] * residue[1][0]
        if determinant:
            sum_of_reciprocals = trace / determinant
            margins = [
                1 - order * sum_of_reciprocals + order**2 / determinant,
                2 - order * sum_of_reciprocals,
            ]
        else:
            margins = [1 - order / trace] if trace else []
        return [field.formula(margin) for margin in margins]

    def _rises_ever_faster(self) -> bool:
        """Can a jump whose rate grows with the level raise the level?"""
        field = self.field
        for transitions in self.balance.transitions.values():
            for jump in (transition.jump for transition in transitions):
                is_batch = field.varies(jump.step / field.z_to(jump.least_change))
                may_rise = not jump.resets and (jump.least_change > 0 or is_batch)
                if may_rise and jump.rate.has(LEVEL):
                    return True
        return False
