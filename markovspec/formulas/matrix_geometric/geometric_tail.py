"""The matrix-geometric tail of a quasi-birth-death process (QBD), where it has a formula.

Above some level T the generator has the same blocks `down`, `local` and `up` at each level. Then
x(T + i) = x(T) R^i, where R is the least non-negative solution of up + R local + R^2 down = 0
(Neuts). In general R has no formula. It has one if a block has rank one (Latouche and Ramaswami):

- If down = d g, with a column d and a probability row g, every step down lands in the phase law g.
  So G = 1 g, and R = up (-local - up G)^-1.
- If up = u v, then R = u w, with the row w = v (-local - eta down)^-1. The number eta = w u is the
  one eigenvalue of R that is not zero, and so the only root in (0, 1) of eta = w(eta) u.

Entries are rational functions of the parameters and of eta. Matrices are lists of rows.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from markovspec.formulas.common.evaluation import value_at
from markovspec.formulas.common.method import refusal
from markovspec.formulas.common.polynomial_roots import PolynomialRoot, root_formulas
from markovspec.symbolic.algebra.rational_functions import Equation, Ratio, solve_linear

Row = list[Ratio]
Matrix = list[Row]
ETA = sympy.Dummy("eta")
REAL_ENOUGH = 1e-20  # an imaginary part below this is rounding, in 30 digits


class GeometricTail:
    """The tail of a QBD with these blocks. Their field must have `ETA` among its atoms.

    `rate_matrix` is R. `returns` is R down = up G: the rates at which the process leaves level T
    upward, by the phase in which it comes back. `root` is eta, if R holds it.
    """

    def __init__(self, down: Matrix, local: Matrix, up: Matrix) -> None:
        self._field = up[0][0].field
        self.root: PolynomialRoot | None = None
        falling = _as_rank_one(down)
        if falling is not None:
            self.returns = _outer_product(_row_sums(up), falling.row)
            staying = _negated_sum(local, self.returns, self._field.one)
            self.rate_matrix = [_divided(row, staying) for row in up]
            return
        rising = _as_rank_one(up)
        if rising is None:
            raise refusal("neither its up block nor its down block has rank one")
        eta = self._field(ETA)
        w = _divided(rising.row, _negated_sum(local, down, eta))
        self.root = self._root_in_unit_interval(_dot(w, rising.column) - eta)
        self.rate_matrix = _outer_product(rising.column, w)
        self.returns = [_times(row, down) for row in self.rate_matrix]

    def _root_in_unit_interval(self, equation: Ratio) -> PolynomialRoot:
        """The zero of a rational function of eta that lies in (0, 1) at the typical point."""
        point = self._field.point
        for factor, _ in self._field.factors(equation.top).factors:
            if not factor.has(ETA) or factor.subs(ETA, 1) == 0:
                continue
            formulas = root_formulas(factor, ETA)
            if formulas is None:
                degree = sympy.degree(factor, ETA)
                raise refusal(f"its rate of decay is a root of a polynomial of degree {degree}")
            for formula in formulas:
                value = complex(formula.xreplace(point).evalf(30))
                if 0 < value.real < 1 and abs(value.imag) < REAL_ENOUGH:
                    return PolynomialRoot(ETA, factor, formula)
        raise refusal("the right root can only be told at stable defaults")

    def margins(self) -> list[sympy.Expr]:
        """Expressions in the parameters that must be positive for these formulas to hold."""
        if self.root is None:
            return []
        return self.root.margins(lambda expr: bool(value_at(expr, self._field.point) < 0))

    def levels(self, top: Row, count: int) -> list[Row]:
        """The vectors x(T + 1), ..., x(T + count), for x(T) = `top`."""
        vectors = [top]
        for _ in range(count):
            vectors.append(_times(vectors[-1], self.rate_matrix))
        return vectors[1:]

    def binomial_moments(self, top: Row, skipped: int, degree: int) -> list[Row]:
        """For r = 0, ..., `degree`, the sum over i >= 0 of choose(i, r) x(T + skipped + 1 + i).

        That is x(T + skipped + 1) R^r (I - R)^-(r + 1).
        """
        complement = [
            [int(i == j) - entry for j, entry in enumerate(row)]
            for i, row in enumerate(self.rate_matrix)
        ]
        moments = [_divided(self.levels(top, skipped + 1)[-1], complement)]
        for _ in range(degree):
            moments.append(_divided(_times(moments[-1], self.rate_matrix), complement))
        return moments


class _RankOne(NamedTuple):
    """A matrix as a column times a row that sums to 1."""

    column: Row
    row: Row


def _as_rank_one(matrix: Matrix) -> _RankOne | None:
    """The factors of a matrix of rates that is not zero; None if its rank is higher."""
    sums = _row_sums(matrix)
    first = next(i for i, total in enumerate(sums) if total)
    shape = [entry / sums[first] for entry in matrix[first]]
    for row, total in zip(matrix, sums, strict=True):
        if any(entry - total * share for entry, share in zip(row, shape, strict=True)):
            return None
    return _RankOne(sums, shape)


def _row_sums(matrix: Matrix) -> Row:
    return [sum(row, row[0].field.zero) for row in matrix]


def _outer_product(column: Row, row: Row) -> Matrix:
    return [[left * right for right in row] for left in column]


def _negated_sum(first: Matrix, second: Matrix, factor: Ratio) -> Matrix:
    """-first - factor * second."""
    return [
        [-a - factor * b for a, b in zip(first_row, second_row, strict=True)]
        for first_row, second_row in zip(first, second, strict=True)
    ]


def _dot(left: Row, right: Row) -> Ratio:
    return sum((a * b for a, b in zip(left, right, strict=True)), left[0].field.zero)


def _times(row: Row, matrix: Matrix) -> Row:
    return [_dot(row, list(column)) for column in zip(*matrix, strict=True)]


def _divided(row: Row, matrix: Matrix) -> Row:
    """The row x with x matrix = row."""
    field = row[0].field
    equations: list[Equation] = []
    for target, column in zip(row, zip(*matrix, strict=True), strict=True):
        equation: Equation = {None: -target}
        equation.update(enumerate(column))
        equations.append(equation)
    solution = solve_linear(equations, field)
    if solution is None:
        raise refusal("a block is singular")
    return [solution.get(i, field.zero) for i in range(len(row))]
