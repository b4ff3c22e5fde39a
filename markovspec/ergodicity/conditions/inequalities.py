"""A sign condition as a paper would print it: factored, with the load on the left."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy

from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.rational_functions import Field, Ratio
from markovspec.symbolic.algebra.signs import Signs
from markovspec.symbolic.algebra.sums import written_out

MOST_TERMS = 40  # a longer polynomial is only factored


def is_negative(value: Ratio, signs: Signs, loads: Iterable[sympy.Expr]) -> sympy.Basic:
    """`value < 0`, without the factors whose sign is known. `loads` raise the level."""
    field, sign, unknown = value.field, 1, []
    for polynomial, side in ((value.top, 1), (value.bottom, -1)):
        number, factors = field.factors(polynomial)
        sign *= int(sympy.sign(number))
        for factor, power in factors:
            known = signs.sign(factor)
            if known is not None:
                sign *= known**power
            elif power % 2:
                unknown.append((factor, side))
    if not unknown or not sign:
        return sympy.S(sign < 0)
    if len(unknown) > 1:
        product = sympy.Mul(sign, *(factor**side for factor, side in unknown))
        return sympy.Lt(field(product).formula(), 0, evaluate=False)
    return _balanced(sign * unknown[0][0], field, signs, set(loads))


def _balanced(
    polynomial: sympy.Expr, field: Field, signs: Signs, loads: set[sympy.Expr]
) -> sympy.Basic:
    """`polynomial < 0` as one positive side below another."""
    terms = sympy.Add.make_args(polynomial)
    plain = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    lefts = [plain]
    if len(terms) <= MOST_TERMS:
        symbols = sorted(polynomial.free_symbols, key=sympy.default_sort_key)
        for group in [*({symbol} for symbol in symbols), loads]:
            own = sympy.Add(*(term for term in terms if term.free_symbols & group))
            lefts += [own, polynomial - own]
    options = []
    for left in dict.fromkeys(lefts):
        sides = (left, left - polynomial)
        if left is plain or all(signs.sign(side) == 1 for side in sides):
            options.append([shortest(side, field, signs) for side in sides])

    def cost(sides: list[sympy.Expr]) -> tuple[bool, int]:
        apart = loads & sides[0].free_symbols - sides[1].free_symbols
        alone = any(sides[0].xreplace({load: 0}) == 0 for load in apart)
        return not alone, sum(_length(side, signs) for side in sides)

    return sympy.Lt(*_as_load(*min(options, key=cost)), evaluate=False)


def _as_load(left: sympy.Expr, right: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """Both sides divided by each symbol on the right that cancels in half the terms of a sum.

    Times and loads then stand where there were rates. A sum of rates, as lambda + nu, is kept.
    """
    for symbol in sympy.Mul.make_args(right):
        factors = sympy.Mul.make_args(left)
        for part in (part for part in factors if part.is_Add and symbol.is_Symbol):
            terms = [term / symbol for term in part.args]
            if 2 * sum(term.has(symbol) for term in terms) <= len(terms) and not any(
                t.is_number for t in terms
            ):
                left = sympy.Mul(*(sympy.Add(*terms) if x is part else x for x in factors))
                right /= symbol
                break
    return left, right


def pruned(condition: sympy.Basic, signs: Signs) -> sympy.Basic:
    """An `And` or an `Or` without the inequalities that one of the others makes needless."""
    if isinstance(condition, sympy.Or):
        opposite = {sympy.Lt(x.gts, x.lts, evaluate=False): x for x in condition.args}
        kept = pruned(sympy.And(*opposite), signs)
        return (
            condition
            if kept is sympy.false
            else sympy.Or(*map(opposite.get, sympy.And.make_args(kept)))
        )
    parts = list(sympy.And.make_args(condition))
    for part in [part for part in parts if isinstance(part, sympy.Lt)]:
        if part in parts:
            given = signs.knowing(part.rhs - part.lhs)
            known = {p: given.sign(p.gts - p.lts) for p in parts if p != part and p.is_Relational}
            if -1 in known.values():
                return sympy.false
            parts = [other for other in parts if known.get(other) != 1]
    return sympy.And(*parts)


def _length(expr: sympy.Expr, signs: Signs) -> int:
    """A difference that may have either sign is harder to read."""
    sums = (part for part in expr.atoms(sympy.Add) if len(part.args) <= 3)
    return int(sympy.count_ops(expr)) + 3 * sum(signs.sign(part) is None for part in sums)


def shortest(polynomial: sympy.Expr, field: Field, signs: Signs, depth: int = 2) -> sympy.Expr:
    """Factored, and in each factor with the terms gathered that share a symbol."""
    parts = []
    for part in sympy.Mul.make_args(field(polynomial).formula()):
        base, power = part.as_base_exp()
        if base.is_Add and depth and 2 < len(base.args) <= MOST_TERMS // 3:
            options = [base]
            for symbol in sorted(base.free_symbols, key=sympy.default_sort_key):
                rest, own = base.as_independent(symbol, as_Add=True)
                if rest != 0 and own.is_Add:
                    options.append(sum(shortest(x, field, signs, depth - 1) for x in (own, rest)))
            part = min(options[::-1], key=lambda option: _length(option, signs)) ** power
        parts.append(part)
    return sympy.Mul(*parts)


def inequality(gap: sympy.Expr, strict: bool) -> sympy.Basic:
    """That `gap` is positive, or not negative, with a positive side on the left and the right."""
    terms = sympy.Add.make_args(sympy.expand(gap))
    large = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    small = sympy.expand(large - gap)
    if large.is_number:
        return sympy.Rel(small, large, "<" if strict else "<=", evaluate=False)
    return sympy.Rel(large, small, ">" if strict else ">=", evaluate=False)


@exclusive()
def truth(condition: sympy.Basic, point: dict[Any, Any], digits: int = 20) -> bool:
    """Does the condition hold at these numbers?"""
    if isinstance(condition, sympy.And | sympy.Or):
        combine = all if isinstance(condition, sympy.And) else any
        return combine(truth(part, point, digits) for part in condition.args)
    if not condition.is_Relational:
        return bool(condition.xreplace(point))
    gap = written_out(condition.lhs - condition.rhs, point)
    gap = gap if gap.is_Rational else gap.evalf(digits)
    return bool(gap.is_comparable and condition.func(gap, 0))
