"""Stationary means as formulas, for a finite chain or a quasi-birth-death process.

Given weights x(s) in proportion to the stationary probabilities, the mean of f is the sum of
x(s) f(s), over the sum of x(s). The throughput of a rule is the mean of its rate.

In an infinite chain, f must be a polynomial p in the level from some level L on. The levels below L
are added one by one. For the rest, Newton's series p(L + i) = sum over r of choose(i, r) D^r p(L),
with the forward difference D, turns the sum into one over the binomial moments of the tail.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.formulas.common.break_points import last_break_point, not_a_polynomial
from markovspec.formulas.common.method import Answer, Method, refusal
from markovspec.language.expressions import Expr, tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.budget import expand, expandable
from markovspec.symbolic.algebra.rational_functions import Field, Ratio
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import Translator
from markovspec.symbolic.generator.blocks import SymbolicBlocks
from markovspec.symbolic.generator.transitions import AtPoint, state_of, timed_chain
from markovspec_backends import Array

from .stationary_weights import LEVEL, WHOLE_FAMILIES, StationaryWeights


class _Term(NamedTuple):
    """One term of a sum over the states: a weight, or a moment of weights, times a value."""

    weight: Ratio | sympy.Expr
    value: sympy.Expr


class ByBlocks(Method):
    """Formulas from the blocks of the generator. Clocks must be of phase type."""

    def __init__(self, setting: Setting) -> None:
        self._blocks = SymbolicBlocks(setting)
        self.setting = self._blocks.setting
        self._solution = StationaryWeights(self._blocks)
        self.keeps_cases = self._solution.tail is None

    def mean(self, expr: Expr) -> Answer:
        return self._normalized(self._weighted_sum(expr))

    def variance(self, expr: Expr) -> Answer:
        squares = self._weighted_sum(Expr("mul", expr, expr))
        return self._normalized(squares - self._weighted_sum(expr) ** 2 / self._total_weight)

    def throughput(self, rule: str) -> Answer:
        if self._blocks.instance.time.is_discrete:
            raise refusal("the blocks of a slot do not show its rules")
        return self._normalized(self._weighted_sum(tree.ONE, rule))

    def explain(self) -> list[str]:
        text = f"The balance equations of {len(self._solution.states)} states are solved."
        if self._solution.tail is not None:
            text += " Above them, each level follows from the one below."
        return [text]

    @functools.cached_property
    def _total_weight(self) -> sympy.Expr:
        return self._weighted_sum(tree.ONE)

    def _normalized(self, weighted_sum: sympy.Expr) -> Answer:
        """A weighted sum over the total weight, in lowest terms."""
        if weighted_sum.has(sympy.nan, sympy.zoo):
            raise ModelError("the expression is undefined in some state.")
        quotient = weighted_sum / self._total_weight
        tail = self._solution.tail
        point = self.setting.point
        if tail is not None and tail.root is not None:
            formula = tail.root.put_into(quotient, point)
        else:
            formula = Field([quotient], point=point)(quotient).formula()
        return Answer(formula, tuple(tail.margins()) if tail else ())

    def _weighted_sum(self, expr: Expr, rule: str | None = None) -> sympy.Expr:
        """The sum over all states of weight * expr, times the rate of `rule` if one is given."""
        values = self._values(expr, rule, self._solution.states)
        terms = list(map(_Term, self._solution.weights, values))
        terms += self._terms_of_tail(expr, rule)
        return _added(terms)

    def _terms_of_tail(self, expr: Expr, rule: str | None) -> Iterator[_Term]:
        """The terms for the levels above those whose balance equations were solved."""
        solution = self._solution
        levels = self._blocks.space.tail
        if solution.tail is None or levels is None:
            return
        with FLOATS.context():
            phases = columns_of(self._blocks.instance, levels.phases)
            irregular = last_break_point(self.setting, expr, levels.name, phases) - solution.top
        irregular = max(irregular, 0)
        require("symbolic_states", irregular, f'The irregular part of "{expr}"')
        first_regular = solution.top + irregular + 1
        polynomials = self._values(expr, rule, self._blocks.states(first_regular), in_level=True)
        if not all(polynomial.is_polynomial(LEVEL) for polynomial in polynomials):
            raise not_a_polynomial(expr)
        vectors = solution.tail.levels(solution.top_weights, irregular)
        for level, weights in enumerate(vectors, solution.top + 1):
            yield from map(_Term, weights, self._values(expr, rule, self._blocks.states(level)))
        degree = max(int(max(sympy.degree(expandable(p), LEVEL), 0)) for p in polynomials)
        differences = polynomials
        for moments in solution.tail.binomial_moments(solution.top_weights, irregular, degree):
            yield from map(_Term, moments, (d.subs(LEVEL, first_regular) for d in differences))
            differences = [expand(d.subs(LEVEL, LEVEL + 1) - d) for d in differences]

    def _values(
        self, expr: Expr, rule: str | None, states: Array, in_level: bool = False
    ) -> list[sympy.Expr]:
        """For each of `states`: `expr`, times the rate of `rule` if one is given.

        With `in_level` they are formulas in `LEVEL`, on the branches that hold in these states.
        """
        setting = self.setting
        instance = self._blocks.instance
        place = self._blocks.place if in_level else None
        values = []
        for row in states:
            state = dict(state_of(setting, row))
            translator = Translator()
            if place is not None:
                translator = AtPoint(setting.point | {LEVEL: sympy.Integer(row[place])})
                state[instance.names[place]] = LEVEL
            values.append(translator.value(expr, state))
        if rule is None:
            return values
        symbolic_level = None if place is None else (place, LEVEL)
        chain = timed_chain(setting, states, WHOLE_FAMILIES, symbolic_level)
        firings = chain.graph.only(np.isin(chain.rule, instance.rules_named(rule)))
        rates = [sympy.S.Zero] * len(values)
        for source, rate in zip(firings.source, firings.rate, strict=True):
            rates[source] += rate
        return [value * rate for value, rate in zip(values, rates, strict=True)]


def _added(terms: list[_Term]) -> sympy.Expr:
    """The sum of the terms.

    Weights whose values differ only by a number are added as rational functions first, since that
    is much quicker than adding them as sympy expressions.
    """
    weight_of: dict[sympy.Expr, Ratio] = {}
    products = []
    for weight, value in terms:
        if not isinstance(weight, Ratio):
            products.append(weight * value)
        elif weight and value != 0:
            number, rest = sympy.S(value).as_coeff_Mul()
            weight_of[rest] = weight * number + weight_of.get(rest, 0)
    products += [value * weight.formula() for value, weight in weight_of.items()]
    return sympy.Add(*products)
