"""A sign condition as a paper would print it: factored, with the load on the left."""

from __future__ import annotations

from collections.abc import Iterable

import sympy

from markovspec.symbolic.algebra.rational_functions import Field, Ratio
from markovspec.symbolic.algebra.signs import Signs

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

    return sympy.Lt(*min(options, key=cost), evaluate=False)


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
