"""A root of a polynomial, and formulas in it brought to their lowest degree."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy

from markovspec.symbolic.algebra.rational_functions import (
    Equation,
    Field,
    Ratio,
    add_term,
    solve_linear,
)


def roots_of(polynomial: sympy.Expr, x: sympy.Expr) -> list[sympy.Expr] | None:
    """The roots of an irreducible polynomial that may be real; None if they have no formula."""
    *rest, b, c = (own := sympy.Poly(polynomial, x)).all_coeffs()
    if not rest:
        return [-c / b]
    if len(rest) > 1:
        return own.real_roots() if own.domain.is_ZZ or own.domain.is_QQ else None
    field = Field([polynomial])
    inside, factors = field.factors(field(b**2 - 4 * rest[0] * c).top)
    outside = sympy.Mul(*(factor ** (power // 2) for factor, power in factors))
    inside *= sympy.Mul(*(factor ** (power % 2) for factor, power in factors))
    return [(sign * outside * sympy.sqrt(inside) - b) / (2 * rest[0]) for sign in (1, -1)]


@dataclass(frozen=True)
class Root:
    symbol: sympy.Expr
    polynomial: sympy.Expr
    value: sympy.Expr

    def put_in(self, expr: sympy.Expr, point: Any) -> sympy.Expr:
        """A rational function of the symbol at the root, as a polynomial in it of least degree."""
        x, field = self.symbol, Field([expr, self.polynomial, self.value], 1, point)
        modulus, given = field(self.polynomial).coefficients(x), field(expr)
        order = max(modulus)

        def reduced(value: Ratio) -> dict[int, Ratio]:
            terms = value.coefficients(x)
            for power in range(max(terms, default=0), order - 1, -1):
                lead = terms.pop(power, field.zero) / modulus[order]
                for own in modulus.keys() - {order}:
                    place = power - order + own
                    terms[place] = terms.get(place, field.zero) - lead * modulus[own]
            return terms

        # The coefficients u solve: bottom * (u[0] + u[1] x + ...) = top.
        top, bottom = (Ratio(field, part, field.unit) for part in (given.top, given.bottom))
        equations: list[Equation] = [{} for _ in range(order)]
        for unknown, part in [(None, -top), *((i, bottom * x**i) for i in range(order))]:
            for power, coefficient in reduced(part).items():
                add_term(equations[power], unknown, coefficient)
        found = solve_linear(equations, field)
        if found is None:
            return given.formula().xreplace({x: self.value})
        total = field.zero
        for power in reversed(range(order)):
            total = total * self.value + found.get(power, field.zero)
        return total.formula()
