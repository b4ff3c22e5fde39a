"""Closed forms from the blocks: of finite chains, and of those with a simple tail."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import sympy

from markovspec.compiler.evaluation.breakpoints import Breakpoints, degree
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import bind
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Field, Ratio
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.translate import Translator
from markovspec.symbolic.generator.blocks import SymbolicBlocks
from markovspec.symbolic.generator.transitions import AtPoint, state_of, timed_chain
from markovspec_backends import Array

from .formulas import Formulas
from .refusal import refusal
from .stationary_weights import EXACT, StationaryWeights


class ByBlocks(Formulas):
    def __init__(self, setting: Setting) -> None:
        blocks = SymbolicBlocks(setting)
        self.setting, self._instance = blocks.setting, blocks.instance
        self._explicit = StationaryWeights(blocks)

    def _terms(
        self, expr: Expr, rule: str | None, states: Array, far: sympy.Expr | None = None
    ) -> list[sympy.Expr]:
        """For each of `states`: `expr`, times the rate of `rule` if one is given."""
        setting, place = self.setting, self._explicit.blocks.place
        level = None if far is None or place is None else (place, far)
        chain, values = timed_chain(setting, states, EXACT, level), []
        for row in states:
            state, translator = dict(state_of(setting, row)), Translator()
            if level is not None:
                name = setting.declared.names[level[0]]
                translator, state[name] = (
                    AtPoint(setting.point | {far: sympy.Integer(state[name])}),
                    far,
                )
            values.append(translator.value(expr, state))
        if rule is None:
            return values
        own = chain.graph.only(np.isin(chain.rule, self._instance.rules_named(rule)))
        rates = [sympy.S.Zero] * len(values)
        for source, rate in zip(own.source, own.rate, strict=True):
            rates[source] += rate
        return [term * rate for term, rate in zip(values, rates, strict=True)]

    def _sum(self, expr: Expr, rule: str | None = None) -> sympy.Expr:
        explicit, tail = self._explicit, self._explicit.tail
        chain = explicit.chain
        pairs: list[tuple[Any, Any]] = list(
            zip(
                explicit.weights, self._terms(expr, rule, chain.states[: chain.inside]), strict=True
            )
        )
        if tail is not None:
            if any(
                node.names & self.setting.free
                for node in expr.walk()
                if node.op in (*tree.COMPARISONS, "min", "max") and tail.name in node.names
            ):
                raise refusal(f'"{expr}" compares the level with a symbol; give that a value')
            numeric, k, blocks = bind(expr, self._instance.constants), explicit.k, explicit.blocks
            with FLOATS.context():
                marks = (
                    Breakpoints(tail.name, columns_of(self._instance, tail.phases))
                    .add(numeric)
                    .breakpoints()
                )
                begin = max(int(marks.max(initial=0)) - explicit.top, 0)
                require("symbolic_states", begin, f'The irregular part of "{expr}"')
                far = blocks.states(explicit.top + begin + 1)
                polynomial = (
                    degree(numeric, tail.name, columns_of(self._instance, far), 1) is not None
                )
            high = self._terms(expr, rule, far, k)
            if not polynomial or not all(term.is_polynomial(k) for term in high):
                raise refusal(f'"{expr}" is not a polynomial in the level at high levels')
            levels, moments = explicit.level_sums(
                begin, max(int(max(sympy.degree(t, k), 0)) for t in high)
            )
            for step, weights in enumerate(levels, explicit.top + 1):
                pairs += zip(weights, self._terms(expr, rule, blocks.states(step)), strict=True)
            for weights in moments:
                pairs += zip(
                    weights, (term.subs(k, explicit.top + begin + 1) for term in high), strict=True
                )
                high = [sympy.expand(term.subs(k, k + 1) - term) for term in high]
        return _dot(pairs)

    @functools.cached_property
    def _total(self) -> sympy.Expr:
        return self._sum(tree.ONE)

    def _average(self, total: sympy.Expr) -> sympy.Expr:
        if total.has(sympy.nan, sympy.zoo):
            raise ModelError("the expression is undefined in some state.")
        total, point = total / self._total, self.setting.point
        if root := self._explicit.root:
            return root.put_in(total, point)
        return Field([total], 1, point)(total).formula()

    def mean(self, expr: Expr) -> sympy.Expr:
        return self._average(self._sum(expr))

    def variance(self, expr: Expr) -> sympy.Expr:
        return self._average(
            self._sum(Expr("mul", expr, expr)) - self._sum(expr) ** 2 / self._total
        )

    def throughput(self, rule: str) -> sympy.Expr:
        if self._instance.declared.slotted:
            raise refusal("the blocks of a slot do not show its rules")
        return self._average(self._sum(tree.ONE, rule))

    def explain(self) -> list[str]:
        tail = " Above them, each level follows from the one below." * bool(self._explicit.tail)
        return [f"The balance equations of {self._explicit.chain.inside} states are solved.{tail}"]


def _dot(pairs: list[tuple[Any, sympy.Expr]]) -> sympy.Expr:
    """The sum of products. Weights with the same factor are added before they become formulas."""
    groups: dict[sympy.Expr, Ratio] = {}
    others = []
    for weight, term in pairs:
        if not isinstance(weight, Ratio):
            others.append(weight * term)
        elif weight and term != 0:
            number, rest = sympy.S(term).as_coeff_Mul()
            groups[rest] = weight * number + groups.get(rest, 0)
    return sympy.Add(*others, *(rest * total.formula() for rest, total in groups.items()))
