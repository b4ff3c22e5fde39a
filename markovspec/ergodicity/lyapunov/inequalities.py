"""From "this drift is negative" to an inequality as a paper would print it.

A drift is a rational function of positive symbols, such as mu*(lambda - c*mu)/(lambda + theta).
Factors whose sign is known are dropped. The remaining polynomial is split into two positive sides,
with the *load* on the left, which is what raises the level: lambda < c*mu. Of the possible splits
the shortest is taken. All of this only changes the spelling, never the set of solutions.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set

import sympy

from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.rational_functions import Field, Ratio
from markovspec.symbolic.algebra.signs import Signs
from markovspec.symbolic.algebra.sums import written_out

# Trying all splits of a longer polynomial, or all groupings of a longer sum, is slow, and the
# result would be unreadable anyway.
MOST_TERMS_TO_SPLIT = 40
MOST_TERMS_TO_GROUP = 13
GROUPING_DEPTH = 2  # brackets within brackets
# A short difference that may have either sign is as hard to read as so many more operations.
PRICE_OF_A_DIFFERENCE = 3

Sides = tuple[sympy.Expr, sympy.Expr]


def is_negative(value: Ratio, signs: Signs, loads: Iterable[sympy.Expr]) -> sympy.Basic:
    """The condition `value` < 0. `loads` are the symbols that belong on its left side."""
    field = value.field
    known_sign = 1
    unknown_factors = []  # each with 1 if it is in the numerator, and -1 in the denominator
    for polynomial, side in ((value.top, 1), (value.bottom, -1)):
        number, factors = field.factors(polynomial)
        known_sign *= int(sympy.sign(number))
        for factor, power in factors:
            sign = signs.sign(factor)
            if sign is not None:
                known_sign *= sign**power
            elif power % 2:
                unknown_factors.append((factor, side))
    if not unknown_factors or not known_sign:
        return sympy.S(known_sign < 0)
    if len(unknown_factors) > 1:
        product = sympy.Mul(known_sign, *(factor**side for factor, side in unknown_factors))
        return sympy.Lt(field(product).formula(), 0, evaluate=False)
    polynomial = known_sign * unknown_factors[0][0]
    sides = _best_sides(polynomial, field, signs, set(loads))
    return sympy.Lt(*_in_loads(*sides), evaluate=False)


def _best_sides(
    polynomial: sympy.Expr, field: Field, signs: Signs, loads: Set[sympy.Expr]
) -> Sides:
    """Two positive sides whose difference is the polynomial."""
    terms = sympy.Add.make_args(polynomial)
    positive_terms = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    left_sides = [positive_terms]
    if len(terms) <= MOST_TERMS_TO_SPLIT:
        symbols = sorted(polynomial.free_symbols, key=sympy.default_sort_key)
        for group in [*({symbol} for symbol in symbols), loads]:
            with_group = sympy.Add(*(term for term in terms if term.free_symbols & group))
            left_sides += [with_group, polynomial - with_group]
    splits = []
    for left in dict.fromkeys(left_sides):
        right = left - polynomial
        if left is positive_terms or signs.sign(left) == signs.sign(right) == 1:
            splits.append((shortest(left, field, signs), shortest(right, field, signs)))

    def cost(sides: Sides) -> tuple[bool, int]:
        left, right = sides
        only_on_the_left = loads & (left.free_symbols - right.free_symbols)
        has_load_as_factor = any(left.xreplace({load: 0}) == 0 for load in only_on_the_left)
        return not has_load_as_factor, _length(left, signs) + _length(right, signs)

    return min(splits, key=cost)


def _in_loads(left: sympy.Expr, right: sympy.Expr) -> Sides:
    """Both sides divided by each factor of the right one that cancels in half the terms of a sum.

    So a*m2 + b*m1 < m1*m2 becomes a/m1 + b/m2 < 1. A sum of rates, as lambda + nu, is kept.
    """
    for divisor in sympy.Mul.make_args(right):
        if not divisor.is_Symbol:
            continue
        factors = sympy.Mul.make_args(left)
        for total in (factor for factor in factors if factor.is_Add):
            terms = [term / divisor for term in total.args]
            cancels_in_half = 2 * sum(term.has(divisor) for term in terms) <= len(terms)
            if cancels_in_half and not any(term.is_number for term in terms):
                left = sympy.Mul(*(sympy.Add(*terms) if x is total else x for x in factors))
                right /= divisor
                break
    return left, right


def shortest(
    polynomial: sympy.Expr, field: Field, signs: Signs, depth: int = GROUPING_DEPTH
) -> sympy.Expr:
    """The polynomial factored, and in each factor with the terms gathered that share a symbol."""
    factors = []
    for factor in sympy.Mul.make_args(field(polynomial).formula()):
        base, power = factor.as_base_exp()
        if base.is_Add and depth and 2 < len(base.args) <= MOST_TERMS_TO_GROUP:
            spellings = [base]
            for symbol in sorted(base.free_symbols, key=sympy.default_sort_key):
                without, with_symbol = base.as_independent(symbol, as_Add=True)
                if without != 0 and with_symbol.is_Add:
                    groups = (with_symbol, without)
                    spellings.append(sum(shortest(x, field, signs, depth - 1) for x in groups))
            factor = min(reversed(spellings), key=lambda x: _length(x, signs)) ** power
        factors.append(factor)
    return sympy.Mul(*factors)


def _length(expr: sympy.Expr, signs: Signs) -> int:
    short_sums = (part for part in expr.atoms(sympy.Add) if len(part.args) <= 3)
    differences = sum(signs.sign(part) is None for part in short_sums)
    return int(sympy.count_ops(expr)) + PRICE_OF_A_DIFFERENCE * differences


def pruned(condition: sympy.Basic, signs: Signs) -> sympy.Basic:
    """An `And` or an `Or` without the inequalities that one of the others makes needless."""
    if isinstance(condition, sympy.Or):  # by De Morgan's law, and apart from equality
        by_negation = {sympy.Lt(x.gts, x.lts, evaluate=False): x for x in condition.args}
        negations = pruned(sympy.And(*by_negation), signs)
        if negations is sympy.false:
            return condition
        return sympy.Or(*(by_negation[x] for x in sympy.And.make_args(negations)))
    parts = list(sympy.And.make_args(condition))
    for premise in tuple(parts):
        if premise in parts and isinstance(premise, sympy.Lt):
            given = signs.knowing(premise.rhs - premise.lhs)
            others = [part for part in parts if part != premise and part.is_Relational]
            margins = {part: given.sign(part.gts - part.lts) for part in others}
            if -1 in margins.values():
                return sympy.false
            parts = [part for part in parts if margins.get(part) != 1]
    return sympy.And(*parts)


@exclusive()
def holds_at(
    condition: sympy.Basic, point: Mapping[sympy.Symbol, sympy.Expr], digits: int = 20
) -> bool:
    """Does the condition hold at these numbers? Irrational sides are compared to so many digits."""
    if isinstance(condition, sympy.And | sympy.Or):
        combine = all if isinstance(condition, sympy.And) else any
        return combine(holds_at(part, point, digits) for part in condition.args)
    if not condition.is_Relational:
        return bool(condition.xreplace(point))
    gap = written_out(condition.lhs - condition.rhs, point)
    if not gap.is_Rational:
        gap = gap.evalf(digits)
    return bool(gap.is_comparable and condition.func(gap, 0))
