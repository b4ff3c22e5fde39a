"""The few functions that are left when all others have been eliminated, and their equations.

Each kind gives linear relations between the coefficients of its series, and a formula.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import sympy

from markovspec.formulas.closed_form.refusal import refusal
from markovspec.symbolic.algebra.printing import unused
from markovspec.symbolic.algebra.rational_functions import Field, Ratio

from .balance import SCALED, SLOPE, Balance, Coefficient, Unknown, coefficient
from .functions import Point
from .linear import Form, combined
from .roots import Roots

Known = Callable[[Form], Form]  # puts in what is known of the constants


class Carriers:
    """No function is left: all are rational in z and in the transforms."""

    def __init__(
        self, balance: Balance, solved: dict[Any, Form], functions: list[Unknown], roots: Roots
    ) -> None:
        self.balance, self.field, self.solved = balance, balance.field, solved
        self.functions, self.roots = functions, roots

    def local(self, point: Point, order: int) -> Iterator[Form]:
        """The equations that tie the coefficients of this order at a point to lower ones."""
        yield from ()

    def connections(self, known: Known) -> Iterator[tuple[str, Form]]:
        """Equations between constants at different points, each with its reason."""
        field, forms = self.field, list(self.solved.values())
        for root in self.roots.of(x.bottom for form in forms for x in known(form).values()):
            reason = f"the functions have no pole at z = {field.formula(root.point.value)}"
            yield from ((reason, form) for form in poles(self, map(known, forms), root.point))

    def formulas(self, value: Callable[[Form], Ratio]) -> dict[Unknown, sympy.Expr]:
        return {}

    def dummy(self, options: str) -> sympy.Symbol:
        return sympy.Symbol(unused(options, self.roots.taken))


def poles(carriers: Carriers, forms: Any, point: Point) -> Iterator[Form]:
    """The coefficients of the negative powers at a point, which must vanish."""
    field = carriers.field
    for form in forms:
        lowest = min((field.lowest_power(x, point) for x in form.values()), default=0)
        yield from (coefficient(field, form, point, order) for order in range(lowest, 0))


class Differential(Carriers):
    """Each function has a derivative that is linear in the functions."""

    def local(self, point: Point, order: int) -> Iterator[Form]:
        for function in self.functions:
            slope = Unknown(function.node, SLOPE)
            equation = combined(({slope: self.field.one}, 1), (self.solved[slope], -1))
            yield from (
                poles(self, [equation], point)
                if not order
                else [coefficient(self.field, equation, point, order - 1)]
            )


class FirstOrder(Differential):
    """Y' = f Y + g. Where f has a pole with a negative residue, only one solution is regular."""

    @functools.cached_property
    def _parts(self) -> tuple[Ratio, Form]:
        rest = dict(self.solved[Unknown(self.functions[0].node, SLOPE)])
        return rest.pop(self.functions[0], self.field.zero), rest

    @functools.cached_property
    def _residues(self) -> dict[Point, Ratio]:
        """At 0, at the poles of f between, and at 1."""
        field, f = self.field, self._parts[0]
        points = [
            field.origin,
            *(r.point for r in self.roots.of([f.bottom]) if r.number > 0),
            field.unity,
        ]
        if f and any(field.lowest_power(f, point) < -1 for point in points):
            raise refusal("its differential equation has an irregular singular point")
        found = {point: self.roots.simplified(field.coefficient(f, point, -1)) for point in points}
        if any(x and field.value(x) > 0 for x in found.values()):
            raise refusal(
                "its differential equation has a singular point at which all solutions are bounded"
            )
        return {point: x for point, x in found.items() if x or point in (field.origin, field.unity)}

    def _growth(self, low: sympy.Expr, high: sympy.Expr) -> sympy.Expr:
        """The exponential of the integral of f, between two points with no pole between them."""
        field, f, z, v = self.field, self._parts[0], self.field.variable, self.dummy("v w y")
        if (
            closed := _partial_fractions(field.formula(f), z, low, high, field.is_negative)
        ) is not None:
            return closed
        rest, factors = field.formula(f), []
        for point, residue in self._residues.items():
            place, size = field.formula(point.value), field.formula(residue)
            rest -= size / (z - place)
            factors.append(((low - place) / (high - place)) ** -size if residue else 1)
        return sympy.Mul(*factors) * sympy.exp(
            sympy.Integral(rest.xreplace({z: v}), (v, low, high))
        )

    def _forced(
        self, source: Ratio, low: sympy.Expr, high: sympy.Expr, at: sympy.Expr
    ) -> sympy.Expr:
        u, field = self.dummy("u t x"), self.field
        return sympy.Integral(
            field.formula(source).xreplace({field.variable: u}) * self._growth(u, at),
            (u, low, high),
        )

    def connections(self, known: Known) -> Iterator[tuple[str, Form]]:
        field, function = self.field, self.functions[0]
        for first, last in reversed(list(itertools.pairwise(self._residues))):
            low, high = field.formula(first.value), field.formula(last.value)
            at = (
                high
                if not self._residues[last]
                else low
                if not self._residues[first]
                else (low + high) / 2
            )
            ends = {
                Coefficient(function, point, 0): sign
                * field(self._growth(place, at) if place != at else 1)
                for point, place, sign in ((first, low, 1), (last, high, -1))
                if not self._residues[point]
            }
            forced = {
                k: field(self._forced(x, low, high, at)) for k, x in known(self._parts[1]).items()
            }
            yield (
                f"the differential equation holds from z = {low} to z = {high}",
                combined((ends, 1), (forced, 1)),
            )

    def formulas(self, value: Callable[[Form], Ratio]) -> dict[Unknown, sympy.Expr]:
        field, function, z = self.field, self.functions[0], self.field.variable
        source, singular = (
            value(self._parts[1]),
            [p for p, residue in self._residues.items() if residue],
        )
        begin = field.formula(singular[-1].value) if singular else sympy.S.One
        free = (
            0
            if singular
            else field.formula(value({Coefficient(function, field.unity, 0): field.one}))
        )
        return {
            function: (free * self._growth(begin, z) if free else 0)
            + (self._forced(source, begin, z, z) if source else 0)
        }


def _partial_fractions(
    f: sympy.Expr, z: sympy.Symbol, low: sympy.Expr, high: sympy.Expr, is_negative: Any
) -> sympy.Expr | None:
    """The exponential of the integral, if f is rational with simple poles that are rational."""
    if not f.is_rational_function(z):
        return None
    field = Field([f, z], 10)
    rest, factors = field(f), []
    for factor, order in field.factors(rest.bottom)[1]:
        if factor.has(z):
            if order > 1 or sympy.degree(factor, z) > 1:
                return None
            factor = -factor if is_negative(factor) else factor
            distance = field(factor) / field(factor).derivative(z)
            size = (rest * distance).put(z, field(z) - distance)
            rest = rest - size / distance
            factors.append((factor.subs(z, high) / factor.subs(z, low)) ** size.formula())
    terms = (
        x.formula() * (high ** (k + 1) - low ** (k + 1)) / (k + 1)
        for k, x in rest.coefficients(z).items()
    )
    return sympy.Mul(*factors) * sympy.exp(sympy.Add(*terms))


class Hypergeometric(Differential):
    """Two functions, of which one has a series whose terms have a rational ratio."""

    @functools.cached_property
    def _series(self) -> tuple[Unknown, Unknown, sympy.Expr]:
        for first, second in itertools.permutations(self.functions):
            if (found := self._sum(first, second)) is not None:
                return first, second, found
        raise refusal("its differential equation of the second order is not hypergeometric")

    def _sum(self, first: Unknown, second: Unknown) -> sympy.Expr | None:
        field, z = self.field, self.field.variable
        rows = [self.solved[Unknown(function.node, SLOPE)] for function in (first, second)]
        (a, b), (c, d) = (
            [row.get(function, field.zero) for function in (first, second)] for row in rows
        )
        transcendental = any(atom in field.applied for x in (a, b, c, d) for atom in field.used(x))
        if transcendental or not b or any(row.keys() - {first, second} for row in rows):
            return None
        shared = b.derivative(z) / b + d
        factors = [a * shared - a.derivative(z) - b * c, -a - shared, field.one]  # of Y, Y' and Y''
        for place in (0, 1):
            factors = [x * Ratio(field, factors[place].bottom, field.unit) for x in factors]
        k, terms = sympy.Dummy(), dict[int, sympy.Expr]()
        for order, factor in enumerate(factors):
            for degree, part in factor.coefficients(z).items():
                terms[degree - order] = terms.get(degree - order, 0) + part.formula() * sympy.ff(
                    k, order
                ).expand(func=True)
        if len(terms) != 2 or max(terms) != min(terms) + 1:
            return None
        top, bottom = sympy.fraction(
            sympy.cancel(-terms[max(terms)] * (k + 1) / terms[min(terms)].subs(k, k + 1))
        )
        tops, bottoms = (
            [-x for x in sympy.roots(sympy.Poly(part, k), multiple=True)] for part in (top, bottom)
        )
        if terms[min(terms)].subs(k, 0) != 0 or len(tops) + len(bottoms) < sympy.degree(
            top * bottom, k
        ):
            return None
        return sympy.hyper(tops, bottoms, sympy.factor(sympy.LC(top, k) / sympy.LC(bottom, k)) * z)

    def _derivative(self, order: int) -> sympy.Expr:
        return self._series[2].diff(self.field.variable, order)

    def connections(self, known: Known) -> Iterator[tuple[str, Form]]:
        field, first = self.field, self._series[0]

        def at(point: int, order: int) -> Ratio:
            return field(self._derivative(order).subs(field.variable, point))

        base = Coefficient(first, field.unity, 0)
        reason = "the solution that is regular at z = 0 is a hypergeometric series"
        yield reason, {Coefficient(first, field.unity, 1): at(1, 0), base: -at(1, 1)}
        yield reason, {Coefficient(first, field.origin, 0): at(1, 0), base: -field.one}

    def formulas(self, value: Callable[[Form], Ratio]) -> dict[Unknown, sympy.Expr]:
        (first, second, series), field = self._series, self.field
        row = self.solved[Unknown(first.node, SLOPE)]
        scale = field.formula(value({Coefficient(first, field.origin, 0): field.one}))
        factors = (
            field.formula(1 / row[second]),
            field.formula(row.get(first, field.zero) / row[second]),
        )
        return {
            first: scale * series,
            second: scale * (factors[0] * self._derivative(1) - factors[1] * series),
        }


class Product(Carriers):
    """Y(z) = G(z) Y(r z), so Y(r z) is in proportion to the product of G(r^k z) over k >= 1."""

    @functools.cached_property
    def _factor(self) -> sympy.Expr:
        form = self.solved[Unknown(self.functions[0].node)]
        if list(form) != self.functions:
            raise refusal("its equation between z and r z has terms from low levels")
        return self.field.formula(form[self.functions[0]])

    def _at(self, z: sympy.Expr) -> tuple[sympy.Expr, Any]:
        k = self.dummy("k i m")
        return self._factor.xreplace({self.field.variable: self.balance.ratio**k * z}), (
            k,
            1,
            sympy.oo,
        )

    def local(self, point: Point, order: int) -> Iterator[Form]:
        field, function, z = self.field, self.functions[0], self.field.variable
        if not order:
            return
        if point is field.origin:
            plain = coefficient(field, self.solved[Unknown(function.node)], point, order)
            yield combined(
                ({Coefficient(function, point, order): field.one}, 1),
                (plain, -field(sympy.Pow(self.balance.ratio, order))),
            )
            return
        # The derivative is the function times the sum of the derivatives of the logarithms.
        equation: Form = {Coefficient(function, point, order): field(-order)}
        for k in range(1, order + 1):
            index, ratio = self._at(z)[1], self.balance.ratio
            slope = sympy.Add(*(x.diff(z) / x for x in sympy.Mul.make_args(self._factor)))
            term = slope.diff(z, k - 1).subs(z, ratio ** index[0])
            total = sympy.Sum(ratio ** (k * index[0]) * term, index)
            equation[Coefficient(function, point, order - k)] = field(total) / sympy.factorial(
                k - 1
            )
        yield equation

    def connections(self, known: Known) -> Iterator[tuple[str, Form]]:
        field, function = self.field, self.functions[0]
        whole = field(sympy.Product(*self._at(sympy.S.One)))
        ends = {
            Coefficient(function, field.origin, 0): whole,
            Coefficient(function, field.unity, 0): -field.one,
        }
        yield "the equation between z and r z is repeated without end", ends

    def formulas(self, value: Callable[[Form], Ratio]) -> dict[Unknown, sympy.Expr]:
        field, function = self.field, self.functions[0]
        (top, index), bottom = self._at(field.variable), self._at(sympy.S.One)[0]
        scale = field.formula(value({Coefficient(function, field.unity, 0): field.one}))
        return {function: scale * sympy.Product(top / bottom, index)}


def kind_of(unknowns: set[Unknown]) -> tuple[type[Carriers], list[Unknown]]:
    """The kind of carriers that equations in these unknowns have, and the carriers themselves."""
    slopes, scaled = (
        [x for x in sorted(unknowns, key=str) if x.kind == kind] for kind in (SLOPE, SCALED)
    )
    if len(slopes) + 2 * len(scaled) > 2:
        raise refusal(f"it has rates that vary with the level in {len(slopes + scaled)} phases")
    if scaled:
        return Product, scaled
    return (Carriers, FirstOrder, Hypergeometric)[len(slopes)], [Unknown(x.node) for x in slopes]
