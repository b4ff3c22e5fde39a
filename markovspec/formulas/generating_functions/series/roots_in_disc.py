"""The real zeros of a denominator inside the unit disc.

A generating function has no pole in the unit disc. So where its denominator vanishes there, its
numerator must vanish too, which is an equation for the unknown constants in it. The best known
such zero is that of the GI/M/1 queue: sigma = A*(mu - mu sigma).

The zeros are located numerically at the *sample point*, one stable choice of the parameters. The
zero of a factor that is linear in z has a formula. Any other becomes a new symbol, defined by its
equation and by its interval, (0, 1) or (-1, 0). If that equation is at most quadratic once the
transforms are written out, the symbol is replaced by a formula at the end.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import sympy

from markovspec.formulas.common.evaluation import Real, zeros_between
from markovspec.formulas.common.method import ImplicitRoot
from markovspec.formulas.common.polynomial_roots import PolynomialRoot, root_formulas
from markovspec.symbolic.algebra.printing import unused
from markovspec.symbolic.algebra.rational_functions import Field, Polynomial, Ratio, factorization

from .laurent_series import FunctionsOfZ, Point
from .transform_field import EFFORT

SAME_ROOT = 1e-25  # two numbers with 60 digits that are this close are one root
ROOT_NAMES = "sigma xi zeta eta"


@dataclass(frozen=True)
class Root:
    """A zero at `point`. At the sample point it has the value `number`."""

    point: Point
    number: Real
    # For a zero with a formula r: 1 - r and 1 + r, which are positive while it lies in the disc.
    margins: tuple[sympy.Expr, ...] = ()


@dataclass(frozen=True, eq=False)
class _NamedRoot:
    """A zero that is a symbol. `equation` is a constant that vanishes because of it."""

    root: Root
    symbol: sympy.Symbol
    equation: Ratio
    rank: int  # the number of zeros of the same equation between it and 0

    @property
    def end(self) -> int:
        """The end of its interval that is not 0."""
        return 1 if self.root.number > 0 else -1


class RootsInDisc:
    """The zeros that one derivation has met. Their symbols avoid the names in `taken_names`."""

    def __init__(self, field: FunctionsOfZ, taken_names: Iterable[str]) -> None:
        self.field = field
        self.taken_names = set(taken_names)
        self._named: list[_NamedRoot] = []
        self._of_factor: dict[str, list[Root]] = {}
        self._formulas: dict[_NamedRoot, PolynomialRoot | None] = {}

    def of(self, polynomials: Iterable[Polynomial]) -> list[Root]:
        """The zeros between -1 and 1, other than 0, of these polynomials, in rising order."""
        roots: dict[Root, None] = {}
        for polynomial in polynomials:
            for factor, _ in factorization(polynomial).factors:
                if str(factor) not in self._of_factor:
                    self._of_factor[str(factor)] = self._search(self.field.of_polynomial(factor))
                roots |= dict.fromkeys(self._of_factor[str(factor)])
        return sorted(roots, key=lambda root: root.number)

    def _search(self, factor: Ratio) -> list[Root]:
        """The zeros of one irreducible factor."""
        field = self.field
        if not field.varies(factor):
            return []
        function = functools.partial(field.number, field.expression(factor.top))
        return [
            self._root_at(factor, number, rank)
            for end in (1, -1)
            for rank, number in enumerate(zeros_between(function, 0, end))
        ]

    def _root_at(self, factor: Ratio, number: Real, rank: int) -> Root:
        """The zero of a factor that has this value: a known one, a formula, or a new symbol."""
        field = self.field
        for named in self._named:
            if abs(named.root.number - number) < SAME_ROOT:
                return named.root
        by_power = factor.coefficients(field.variable)
        if max(by_power) == 1 and not any(map(field.varies, by_power.values())):
            value = -by_power.get(0, field.zero) / by_power[1]
            return Root(Point(value), number, (field.margin(1 - value), field.margin(1 + value)))
        symbol = sympy.Symbol(unused(ROOT_NAMES, self.taken_names))
        self.taken_names.add(symbol.name)
        field.root_values[symbol] = number
        equation = field.coefficient(factor, Point(field(symbol)), 0)
        root = Root(Point(field(symbol), is_implicit_root=True), number)
        self._named.append(_NamedRoot(root, symbol, equation, rank))
        return root

    def simplified(self, value: Ratio) -> Ratio:
        """A constant without the transform at a root, where the root's equation tells its value.

        So A*(mu - mu sigma) becomes sigma.
        """
        field = self.field
        for named in self._named:
            for atom in field.atoms_in(named.equation):
                transform_value = field.transform_values.get(atom)
                if transform_value is None:
                    continue
                by_power = named.equation.coefficients(atom)
                if max(by_power) == 1 and named.symbol in field.atoms_in(transform_value.argument):
                    value = value.put(atom, -by_power.get(0, field.zero) / by_power[1])
                    break
        return value

    def explicit(self) -> list[PolynomialRoot]:
        """The named roots whose equations turn out to be linear or quadratic."""
        formulas = map(self._formula_of, self._named)
        return [formula for formula in formulas if formula is not None]

    def _formula_of(self, named: _NamedRoot) -> PolynomialRoot | None:
        if named not in self._formulas:
            self._formulas[named] = self._find_formula(named)
        return self._formulas[named]

    def _find_formula(self, named: _NamedRoot) -> PolynomialRoot | None:
        equation = self.field.formula(named.equation)
        symbol = named.symbol
        if not equation.is_rational_function(symbol):
            return None
        plain = Field([equation], EFFORT)
        for factor, _ in plain.factors(plain(equation).top).factors:
            if not 0 < sympy.degree(factor, symbol) <= 2:
                continue
            for formula in root_formulas(factor, symbol) or ():
                if abs(self.field.number(formula) - named.root.number) < SAME_ROOT:
                    return PolynomialRoot(symbol, factor, formula)
        return None

    def implicit(self) -> list[ImplicitRoot]:
        """The named roots that have no formula."""
        return [
            ImplicitRoot(
                named.symbol,
                self.field.formula(named.equation),
                named.end,
                named.rank,
                self._definition(named),
            )
            for named in self._named
            if self._formula_of(named) is None
        ]

    def _definition(self, named: _NamedRoot) -> tuple[sympy.Basic, ...]:
        """The root's equation, as a fixed point if it can be; its interval; and its rank."""
        field = self.field
        symbol = named.symbol
        by_power = named.equation.coefficients(symbol)
        if max(by_power) == 1 and 0 in by_power:
            equation = sympy.Eq(symbol, field.formula(-by_power[0] / by_power[1]), evaluate=False)
        else:
            equation = sympy.Eq(field.formula(named.equation), 0, evaluate=False)
        low, high = sorted((0, named.end))
        conditions = [equation, symbol > low, symbol < high]
        if named.rank > 0:
            nearer = self._named[self._named.index(named) - 1].symbol
            conditions.append(symbol > nearer if named.end > 0 else symbol < nearer)
        return tuple(conditions)
