"""Expressions multiplied out, so that terms which cancel do so exactly.

Expression trees are kept as written. But a reduction that forms 1 - (w + (1 - w)) must see that it
is zero for every w, and one that forms 1 - (1 - r**n) must keep r**n, which no working precision
can do for all n. So an expression is written here as a polynomial with rational coefficients in its
*atoms*: its largest parts that are not sums or products, such as names, powers and minima.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable

from gmpy2 import mpq

from markovspec.language.expressions import Expr, Number, tree

Monomial = tuple[Expr, ...]  # atoms in a fixed order, each as often as its power
Polynomial = dict[Monomial, Number]  # without zero coefficients

MOST_TERMS = 500  # a longer polynomial would cost more to evaluate than it can gain


class TooManyTerms(Exception):
    """Multiplying out would give more than `MOST_TERMS` terms."""


def multiplied_out(expr: Expr) -> Polynomial:
    """`expr` as a polynomial in its atoms. Raises `TooManyTerms`."""
    if expr.op == "num":
        return {(): expr.value} if expr.value else {}
    if expr.op == "neg":
        return _product({(): mpq(-1)}, multiplied_out(expr.args[0]))
    if expr.op == "add":
        return _collected([term for arg in expr.args for term in multiplied_out(arg).items()])
    if expr.op == "mul":
        product: Polynomial = {(): mpq(1)}
        for factor in expr.args:
            product = _product(product, multiplied_out(factor))
        return product
    if expr.op == "div" and expr.args[0] != tree.ONE:
        reciprocal = tree.divide(tree.ONE, expr.args[1])
        return _product(multiplied_out(expr.args[0]), multiplied_out(reciprocal))
    return {(expr,): mpq(1)}


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > MOST_TERMS:
        raise TooManyTerms
    pairs = itertools.product(left.items(), right.items())
    return _collected([(tuple(sorted(a + b, key=str)), c * d) for (a, c), (b, d) in pairs])


def _collected(terms: list[tuple[Monomial, Number]]) -> Polynomial:
    sums: Polynomial = defaultdict(mpq)
    for monomial, coefficient in terms:
        sums[monomial] += coefficient
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient}


def is_always_zero(expr: Expr) -> bool:
    """Do all terms cancel? If so, `expr` is zero for all values of its names."""
    try:
        return not multiplied_out(expr)
    except TooManyTerms:
        return False


def grouped(expr: Expr, is_varying: Callable[[Expr], bool]) -> Expr:
    """`expr` as a sum with one term for each product of the atoms for which `is_varying` holds.

    The other atoms form the coefficients. Where those are parameters, each coefficient is folded
    into one exact number when values are bound, so no cancellation is left to the evaluation.
    """
    coefficients: dict[Monomial, list[Expr]] = defaultdict(list)
    for monomial, number in multiplied_out(expr).items():
        varying = tuple(atom for atom in monomial if is_varying(atom))
        constant = (atom for atom in monomial if not is_varying(atom))
        coefficients[varying].append(tree.times(tree.num(number), *constant))
    terms = [tree.times(tree.join("add", parts), *atoms) for atoms, parts in coefficients.items()]
    return tree.join("add", terms)
