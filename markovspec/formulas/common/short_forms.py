"""A rational formula in the form that a paper would print.

A derivation ends with one long numerator over one denominator. The mean orbit of the M/G/1 retrial
queue is more readable as a sum of two factored terms, with the load rho named. So here a formula is
factored, and its longest factor is split into two parts wherever that lowers the number of
operations; the parts are then treated likewise. The search is greedy. The result always equals the
input, and each sum in it is positive at a typical point: 1 - rho, and not rho - 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import sympy

from markovspec.symbolic.algebra.budget import expand
from markovspec.symbolic.algebra.rational_functions import Field, Polynomial, Ratio, factorization
from markovspec.symbolic.algebra.shortening import length

from .polynomial_roots import IsNegative

EFFORT = 30  # the formula has been derived already, so its size is no reason to give up
MOST_TERMS_TO_SPLIT = 1500  # a longer polynomial is only factored
LONGEST_FOR_LOAD = 300  # operations in a formula that is rewritten in terms of the load
# In operations: the bonus of a form that has the factor 1 - rho, and the fine for naming rho
# without it. The name must earn its place.
WORTH_OF_LOAD = 3


class _Split(NamedTuple):
    """Two polynomials whose sum is a given one."""

    first: Ratio
    second: Ratio


def short_form(expr: sympy.Expr, is_negative: IsNegative) -> sympy.Expr:
    """An equal formula with few operations. `is_negative` gives signs at a typical point."""
    field = Field([expr], EFFORT)
    return _short_ratio(field(expr), is_negative)


def _operations(value: Ratio) -> int:
    """About the number of operations in the factored form: one for each variable in each term."""
    count = 0
    for polynomial in (value.top, value.bottom):
        for factor, _ in factorization(polynomial).factors:
            for exponents in factor.monoms():
                count += max(sum(1 for exponent in exponents if exponent), 1)
    return count


def _splits(field: Field, polynomial: Polynomial) -> Iterator[_Split]:
    """For each variable: the terms with it and the rest; those with its top power and the rest."""
    terms = polynomial.to_dict()
    for variable, degree in enumerate(map(int, polynomial.degrees())):
        if degree == 0:
            continue
        for least_power in {1, degree}:
            chosen = {powers: c for powers, c in terms.items() if powers[variable] >= least_power}
            part = field.context.from_dict(chosen)
            if part != polynomial:
                yield _Split(field.of_polynomial(part), field.of_polynomial(polynomial - part))


def _is_worth_splitting(polynomial: Polynomial) -> bool:
    return 2 < len(polynomial) <= MOST_TERMS_TO_SPLIT


def _short_ratio(value: Ratio, is_negative: IsNegative) -> sympy.Expr:
    """A rational function as a sum of two short ones if that is shorter, and else as a product."""
    field = value.field
    if not value:
        return sympy.S.Zero
    above = factorization(value.top)
    below = factorization(value.bottom)
    simple_factors = (factor for factor, power in above.factors if power == 1)
    longest = max(simple_factors, key=len, default=field.unit)
    summands = _as_two_fractions(value, longest) if _is_worth_splitting(longest) else None
    if summands is not None:
        return sympy.Add(*(_short_ratio(summand, is_negative) for summand in summands))
    number = above.number / below.number
    factors = []
    for polynomial, power in [*above.factors, *((f, -power) for f, power in below.factors)]:
        if len(polynomial) > 1 and is_negative(field.expression(polynomial)):
            polynomial = -polynomial
            number *= (-1) ** abs(power)
        factors.append(_short_polynomial(field, polynomial, is_negative) ** power)
    return sympy.Mul(number, *factors)


def _as_two_fractions(value: Ratio, factor: Polynomial) -> _Split | None:
    """For value = (a + b) * rest, the pair a * rest and b * rest, if cancellation makes it shorter.

    a + b is `factor`, a factor of the numerator, split in the best way.
    """
    rest = value / value.field.of_polynomial(factor)
    splits = list(_splits(value.field, factor))
    if not splits:
        return None
    as_product = min(sum(map(_operations, split)) for split in splits) + _operations(rest)
    fractions = [_Split(split.first * rest, split.second * rest) for split in splits]
    costs = [sum(map(_operations, pair)) for pair in fractions]
    return fractions[costs.index(min(costs))] if min(costs) < as_product else None


def _short_polynomial(field: Field, polynomial: Polynomial, is_negative: IsNegative) -> sympy.Expr:
    """An irreducible polynomial: as a sum of two products, or multiplied out if that is shorter."""
    multiplied_out = field.expression(polynomial)
    if not _is_worth_splitting(polynomial):
        return multiplied_out
    best = min(_splits(field, polynomial), key=lambda split: sum(map(_operations, split)))
    gathered = sympy.Add(*(_short_ratio(part, is_negative) for part in best))
    return min(gathered, multiplied_out, key=length)


def with_load(
    expr: sympy.Expr, load: sympy.Expr, name: sympy.Symbol, is_negative: IsNegative
) -> sympy.Expr:
    """The best form of `expr`, in which `name` may stand for `load`, as rho for lambda / mu.

    The equation name = load is solved for each parameter in which it is linear, and that parameter
    is replaced in `expr`.
    """

    def is_negative_with_name(part: sympy.Expr) -> bool:
        return is_negative(part.xreplace({name: load}))

    def score(form: sympy.Expr) -> int:
        if form.has(1 - name):
            return length(form) - WORTH_OF_LOAD
        return length(form) + WORTH_OF_LOAD * (form.has(name) and form != name)

    forms = [expr, expr.subs(load, name)]
    if length(expr) < LONGEST_FOR_LOAD and not expr.has(sympy.Integral, sympy.Sum, sympy.Product):
        equation, _ = sympy.together(load - name).as_numer_denom()
        functions = (expr + load).atoms(sympy.Function)
        in_functions = {symbol for function in functions for symbol in function.free_symbols}
        for symbol in sorted(load.free_symbols & expr.free_symbols - in_functions, key=str):
            slope = expand(equation.diff(symbol))
            if slope and not slope.has(symbol):
                solution = -equation.subs(symbol, 0) / slope
                forms.append(short_form(expr.xreplace({symbol: solution}), is_negative_with_name))
    return min(forms, key=score)
