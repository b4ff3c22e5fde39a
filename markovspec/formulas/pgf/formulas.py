"""Means and generating functions of expressions, from those of the nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy.functions.combinatorial.numbers import stirling

from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.errors import ModelError
from markovspec.formulas.closed_form.formulas import Formulas
from markovspec.formulas.closed_form.refusal import refusal
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import bind
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.shortening import length, short
from markovspec.symbolic.algebra.witness import Witness

from .balance import coefficient, split_level
from .functions import Functions
from .jumps import LEVEL, Jumps, power
from .linear import Form, combined
from .nodes import Node, Nodes
from .solutions import solve

ByLevel = Callable[[int | None], sympy.Expr]  # at a level, or with None at all high levels


class ByGeneratingFunctions(Formulas):
    def __init__(self, setting: Setting, witness: Witness) -> None:
        self.setting, self.field = setting, Functions(witness)
        self.jumps = Jumps(setting, self.field)
        self.nodes = Nodes(self.jumps)
        self.solution = solve(self.nodes)

    def _finished(self, formula: sympy.Expr) -> sympy.Expr:
        """Concrete transforms and roots may have turned out rational."""
        formula = formula.xreplace(self.solution.roots.explicit())
        if length(formula) > 1000 or formula.has(sympy.Integral, sympy.Product):
            return formula
        return min(formula, short(formula, self.field.is_negative), key=length)

    def _reader(self, expr: Expr, node: Node) -> ByLevel:
        def read(level: int | None) -> sympy.Expr:
            state = self.jumps.state(node.phase, self.jumps.far if level is None else level)
            if (found := self.jumps.value(expr, state, level is None)).has(sympy.nan, sympy.zoo):
                raise ModelError(f'"{expr}" is undefined in some state.')
            return found

        return read

    def _irregular(self, node: Node, *exprs: Expr) -> list[int]:
        """The levels of a high node at which these expressions may not have their last form."""
        tail, last = self.jumps.tail, self.nodes.top
        assert tail is not None
        columns = {k: np.array([float(v)]) for k, v in self.jumps.state(node.phase, 0).items()}
        for expr in exprs:
            tests = (x for x in expr.walk() if x.op in (*tree.COMPARISONS, "min", "max", "abs"))
            if any(x.names & self.setting.free and x.names - self.setting.free for x in tests):
                raise refusal(f'"{expr}" compares the state with a symbol; give that a value')
            shape = Breakpoints(tail.name, columns).add(bind(expr, self.jumps.instance.constants))
            if shape.period != 1:
                raise refusal(f'"{expr}" is not a polynomial in the level at high levels')
            last = max(last, int(shape.breakpoints().max(initial=0)) - tail.first_value(0))
        require("symbolic_states", 4 * last, "The number of levels that differ")
        return [
            k
            for k in range(node.level, last + 1)
            if k > self.nodes.top or (node.phase, k) in self.nodes.status
        ]

    def _sum(self, node: Node, weight: Form, value: ByLevel, *exprs: Expr) -> Form:
        """The sum over the levels of a node, of a weight times a value."""
        field = self.field
        if not node.high:
            return combined((coefficient(field, weight, field.unity, 0), field(value(node.level))))
        high, levels = value(None), self._irregular(node, *exprs)
        parts = split_level(high)
        scaled = self.solution.scaled(node, parts[2]) if parts and parts[2] is not None else {}
        if parts is None or scaled is None:
            raise refusal(
                f'"{exprs[0] if exprs else high}" is not a polynomial in the level at high levels'
            )
        terms = [(scaled, field(parts[1]))]
        for order in range(len(parts[0])):  # the series at 1 has the binomial moments
            factor = sympy.factorial(order) * sum(
                stirling(k, order) * x for k, x in enumerate(parts[0])
            )
            terms += (
                [(coefficient(field, weight, field.unity, order), field(factor))] if factor else []
            )
        for level in levels:
            if excess := field(value(level) - high.subs(LEVEL, level)):
                terms.append((coefficient(field, weight, field.origin, level), excess))
        return combined(*terms)

    def _mean(self, expr: Expr) -> Ratio:
        weights = ((node, self.solution.observed(node)) for node in self.nodes.every())
        sums = (
            self._sum(node, weight, self._reader(expr, node), expr)
            for node, weight in weights
            if weight
        )
        return self.solution.value(combined(*((form, 1) for form in sums)))

    def mean(self, expr: Expr) -> sympy.Expr:
        return self._finished(self.field.formula(self._mean(expr)))

    def variance(self, expr: Expr) -> sympy.Expr:
        mean = self._mean(expr)
        return self._finished(self.field.formula(self._mean(Expr("mul", expr, expr)) - mean * mean))

    def throughput(self, rule: str) -> sympy.Expr:
        numbers, sums = self.jumps.instance.rules_named(rule), []
        for (node, fired), weight in self.solution.weights.items():

            def rate(level: int | None, node: Node = node, fired: bool = fired) -> sympy.Expr:
                jumps = self.jumps.out_of(node.phase, level)
                return sympy.Add(
                    *(
                        x.rate
                        for x in jumps
                        if x.rule in numbers and (x.rule == node.running) == fired
                    )
                )

            sums.append((self._sum(node, weight, rate), 1))
        return self._finished(self.field.formula(self.solution.value(combined(*sums))))

    def pgf(self, of: Expr, where: Expr, z: sympy.Symbol) -> sympy.Expr:
        field, terms = self.field, list[tuple[Form, Any]]()

        def term(exponent: sympy.Expr, holds: sympy.Expr) -> Ratio:
            if holds and not exponent.is_Integer:
                raise refusal(
                    f'"{of}" must be an integer that rises with the level by 1, or not at all'
                )
            return power(field.z, int(exponent)) if holds else field.zero

        for node in self.nodes.every():
            if not (weight := self.solution.observed(node)):
                continue
            exponent, holds = self._reader(of, node), self._reader(where, node)
            last = None if node.high else node.level
            rises = int(exponent(last).has(LEVEL))
            usual = term(sympy.expand(exponent(last) - rises * LEVEL), holds(last))
            terms.append((weight if rises else coefficient(field, weight, field.unity, 0), usual))
            for level in self._irregular(node, of, where) if node.high else ():
                if excess := term(exponent(level), holds(level)) - usual * power(
                    field.z, rises * level
                ):
                    terms.append((coefficient(field, weight, field.origin, level), excess))
        return self._finished(self.solution.formula(combined(*terms))).xreplace({field.variable: z})

    def explain(self) -> list[str]:
        return self.solution.explain()

    def roots(self) -> tuple[dict[sympy.Symbol, Any], list[sympy.Basic]]:
        return dict(self.field.numbers), self.solution.roots.definitions()
