"""Sums over the index of a family of rules, as formulas.

A batch arrival is a family such as `rate = "lambda * geometric(k, p)"`, `do = "n += k"`, over
k = 1, 2, .... Its total rate and its mean jump are sums over k. For the language's named mass
functions these are known (`mass_moments`). Other terms are summed by `summed`: a geometric series
directly, and the rest by sympy. `written_out` evaluates a formula that still holds a finite sum.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import sympy

from markovspec.language.expressions import Expr, tree

from . import budget
from .translate import State, Translator

# On longer terms sympy's summation is slow, and seldom finds anything.
MOST_OPERATIONS = 20


class Moments(NamedTuple):
    """A probability law of an index: the ends of its support, and its mean."""

    first: int
    last: sympy.Expr  # may be infinite
    mean: sympy.Expr


def mass_moments(mass: Expr, index: str, translator: Translator, state: State) -> Moments | None:
    """The law of `index`, if `mass` is a named mass function of that index plus a whole number,
    as in poisson(k - 1, g). Otherwise None."""
    if mass.op not in tree.MASSES or any(index in arg.names for arg in mass.args[1:]):
        return None
    k = sympy.Dummy()
    shift = translator.value(mass.args[0], {**state, index: k}) - k
    if not shift.is_Integer:
        return None
    parameter = translator.value(mass.args[-1], state)
    if mass.op == "geometric":
        law = Moments(1, sympy.oo, 1 / parameter)
    elif mass.op == "poisson":
        law = Moments(0, sympy.oo, parameter)
    elif mass.op == "positive_poisson":
        law = Moments(1, sympy.oo, parameter / (1 - sympy.exp(-parameter)))
    else:
        trials = translator.value(mass.args[1], state)
        law = Moments(0, trials, trials * parameter)
    return Moments(int(law.first - shift), law.last - shift, law.mean - shift)


def term_ratio(term: sympy.Expr, k: sympy.Symbol) -> sympy.Expr:
    """The ratio of the term at k + 1 to that at k."""
    ratio = sympy.powsimp(sympy.expand_power_exp(term.subs(k, k + 1) / term), force=True)
    return (
        sympy.combsimp(budget.short(ratio)) if ratio.has(sympy.factorial, sympy.binomial) else ratio
    )


@functools.lru_cache(maxsize=256)
def summed(term: sympy.Expr, k: sympy.Symbol, low: sympy.Expr, high: sympy.Expr) -> sympy.Expr:
    """The sum of `term` for k from `low` to `high`; it holds a `Sum` if no formula is found.

    The formula of an infinite series is right only where that converges. The caller sees to this.
    """
    constant, term = term.as_independent(k, as_Add=False)
    if not constant or not term:
        return sympy.S.Zero
    unsummed = constant * sympy.Sum(term, (k, low, high))
    if sympy.count_ops(term) > MOST_OPERATIONS or term.has(sympy.Piecewise, sympy.floor, sympy.Mod):
        return unsummed
    ratio = term_ratio(term, k)
    if high is sympy.oo and not ratio.has(k):
        return constant * term.subs(k, low) / (1 - ratio)
    total = sympy.summation(
        sympy.powsimp(sympy.expand_power_exp(budget.short(term))), (k, low, high)
    )
    if high is sympy.oo:  # sympy lists the case of convergence first
        total = total.replace(lambda part: part.is_Piecewise, lambda part: part.args[0].expr)
    return unsummed if total.has(sympy.Sum, sympy.Piecewise) else constant * total


def written_out(expr: sympy.Expr, point: Mapping[sympy.Symbol, sympy.Expr]) -> sympy.Expr:
    """`expr` at these values of its symbols, with each finite sum and product taken term by
    term."""
    if not expr.has(sympy.Sum, sympy.Product, sympy.factorial):
        return expr.xreplace(point)
    if not isinstance(expr, sympy.Sum | sympy.Product):
        return expr.func(*(written_out(arg, point) for arg in expr.args))
    k, *ends = expr.limits[0]
    low, high = (end.xreplace(point) for end in ends)
    if len(expr.limits) > 1 or not (low.is_Integer and high.is_Integer and high >= low - 1):
        return expr.xreplace(point)
    budget.spend(int(high - low + 1) * budget.STEPS_PER_TERM)
    values = map(sympy.Integer, range(low, high + 1))
    terms = [written_out(expr.function, {**point, k: value}) for value in values]
    return sympy.Add(*terms) if isinstance(expr, sympy.Sum) else sympy.Mul(*terms)
