"""Sums over the index of a family of rules, as formulas."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import sympy

from markovspec.language.expressions import Expr, tree

from .translate import State, Translator


class Moments(NamedTuple):
    first: int  # index
    last: sympy.Expr
    mean: sympy.Expr


def mass_moments(mass: Expr, index: str, translator: Translator, state: State) -> Moments | None:
    """If `mass` is a named mass function of the index plus a number: its range and its mean."""
    if mass.op not in tree.MASSES or any(index in arg.names for arg in mass.args[1:]):
        return None
    k = sympy.Dummy()
    shift = translator.value(mass.args[0], {**state, index: k}) - k
    if not shift.is_Integer:
        return None
    size, p = (translator.value(mass.args[place], state) for place in (1, -1))
    first, last, mean = {
        "geometric": (1, sympy.oo, 1 / p),
        "poisson": (0, sympy.oo, p),
        "positive_poisson": (1, sympy.oo, p / (1 - sympy.exp(-p))),
        "binomial": (0, size, size * p),
    }[mass.op]
    return Moments(int(first - shift), last - shift, mean - shift)


def term_ratio(term: sympy.Expr, k: sympy.Symbol) -> sympy.Expr:
    """The ratio of the term at k + 1 to that at k."""
    ratio = sympy.powsimp(sympy.expand_power_exp(term.subs(k, k + 1) / term), force=True)
    return sympy.combsimp(ratio) if ratio.has(sympy.factorial, sympy.binomial) else ratio


@functools.lru_cache(maxsize=256)
def summed(term: sympy.Expr, k: sympy.Symbol, low: sympy.Expr, high: sympy.Expr) -> sympy.Expr:
    """The sum, where it converges; as a `Sum` if no formula is found."""
    constant, term = term.as_independent(k, as_Add=False)
    if not constant or not term:
        return sympy.S.Zero
    found = sympy.Sum(term, (k, low, high))
    if sympy.count_ops(term) <= 20 and not term.has(sympy.Piecewise, sympy.floor, sympy.Mod):
        ratio = term_ratio(term, k)
        if high is sympy.oo and not ratio.has(k):
            return constant * term.subs(k, low) / (1 - ratio)
        result = sympy.summation(sympy.powsimp(sympy.expand_power_exp(term)), (k, low, high))
        if high is sympy.oo:  # the first case is that of convergence
            result = result.replace(lambda e: e.is_Piecewise, lambda e: e.args[0].expr)
        found = found if result.has(sympy.Sum, sympy.Piecewise) else result
    return constant * found


def written_out(expr: sympy.Expr, point: dict[Any, Any]) -> sympy.Expr:
    """`expr` at these values, with each finite sum and product taken term by term."""
    if not expr.has(sympy.Sum, sympy.Product, sympy.factorial):
        return expr.xreplace(point)
    if isinstance(expr, sympy.Sum | sympy.Product):
        k, low, high = (
            part.xreplace(point) if i else part for i, part in enumerate(expr.limits[0])
        )
        if len(expr.limits) > 1 or not (low.is_Integer and high.is_Integer and high >= low - 1):
            return expr.xreplace(point)
        terms = (
            written_out(expr.function, point | {k: sympy.Integer(i)}) for i in range(low, high + 1)
        )
        return (sympy.Add if isinstance(expr, sympy.Sum) else sympy.Mul)(*terms)
    return expr.func(*(written_out(arg, point) for arg in expr.args))
