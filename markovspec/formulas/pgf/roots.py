"""Real roots inside the unit disc, as symbols that an equation defines."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np
import sympy

from markovspec.formulas.closed_form.roots import roots_of
from markovspec.symbolic.algebra.numeric import NEAR_ENDS
from markovspec.symbolic.algebra.printing import unused
from markovspec.symbolic.algebra.rational_functions import Ratio

from .functions import Functions, Point

_HALF = np.array([1e-6, 1e-3, *np.linspace(0.04, 0.96, 24), 0.99, 1 - 1e-3, 1 - 1e-6])


@dataclass(frozen=True)
class Root:
    symbol: sympy.Symbol
    point: Point
    number: Any  # at the witness
    equation: Ratio  # a constant that vanishes


class Roots:
    def __init__(self, field: Functions, taken: Iterable[str]) -> None:
        self.field, self.taken, self.found = field, set(taken), list[Root]()
        self._searched: dict[str, list[Root]] = {}

    def of(self, polynomials: Iterable[Any]) -> list[Root]:
        """The roots between -1 and 1, other than 0, of any factor of these polynomials."""
        factors = {str(f): f for polynomial in polynomials for f, _ in polynomial.factor()[1]}
        for key, factor in factors.items():
            if key not in self._searched:
                self._searched[key] = self._search(Ratio(self.field, factor, self.field.unit))
        return sorted(
            {root: None for key in factors for root in self._searched[key]}, key=lambda r: r.number
        )

    def _search(self, factor: Ratio) -> list[Root]:
        field, expr, found = self.field, self.field.expression(factor.top), []
        for grid in (_HALF, -_HALF) if field.varies(factor) else ():
            signs = np.sign([float(field.number(expr, z)) for z in grid])
            for k in np.flatnonzero(signs[:-1] * signs[1:] < 0):
                with mpmath.workdps(NEAR_ENDS):  # since it may be the end of an integral
                    number = mpmath.findroot(
                        lambda z: field.number(expr, z),
                        tuple(grid[k : k + 2]),
                        solver="anderson",
                        verify=False,
                    )
                found.append(
                    next((r for r in self.found if abs(r.number - number) < 1e-25), None)
                    or self._new(factor, number)
                )
        return found

    def _new(self, factor: Ratio, number: Any) -> Root:
        field, parts = self.field, factor.coefficients(self.field.variable)
        symbol = sympy.Symbol(unused("sigma xi zeta eta", self.taken))
        if max(parts) == 1 and not any(map(field.varies, parts.values())):
            return Root(symbol, Point(-parts.get(0, field.zero) / parts[1]), number, field.zero)
        self.taken.add(symbol.name)
        field.numbers[symbol], point = number, Point(field(symbol))
        equation = field.coefficient(factor, point, 0)
        self.found.append(root := Root(symbol, Point(field(symbol), root=True), number, equation))
        return root

    def simplified(self, value: Ratio) -> Ratio:
        """Without a transform at a root, where the root's equation tells its value."""
        field = self.field
        for root in self.found:
            for atom in (atom for atom in field.used(root.equation) if atom in field.applied):
                parts = root.equation.coefficients(atom)
                if max(parts) == 1 and root.symbol in field.used(field.applied[atom].argument):
                    value = value.put(atom, -parts.get(0, field.zero) / parts[1])
                    break
        return value

    def explicit(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Formulas for the roots whose equations turn out to be linear or quadratic."""
        found = {}
        for root in self.found:
            equation = sympy.together(self.field.formula(root.equation)).as_numer_denom()[0]
            if equation.is_polynomial(root.symbol):
                for factor, _ in sympy.factor_list(equation)[1]:
                    options = (
                        roots_of(factor, root.symbol)
                        if 0 < sympy.degree(factor, root.symbol) <= 2
                        else None
                    )
                    for value in options or ():
                        if abs(self.field.number(value) - root.number) < 1e-25:
                            found[root.symbol] = value
        return found

    def definitions(self) -> list[sympy.Basic]:
        """What singles out each root that has no formula."""
        explicit, found = self.explicit(), []
        for root in (root for root in self.found if root.symbol not in explicit):
            parts = root.equation.coefficients(root.symbol)
            if max(parts) == 1 and 0 in parts:
                found.append(
                    sympy.Eq(root.symbol, self.field.formula(-parts[0] / parts[1]), evaluate=False)
                )
            else:
                found.append(sympy.Eq(self.field.formula(root.equation), 0, evaluate=False))
            low = 0 if root.number > 0 else -1
            found += [root.symbol > low, root.symbol < low + 1]
        return found
