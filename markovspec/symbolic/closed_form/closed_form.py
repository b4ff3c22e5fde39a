"""`closed_form`: stationary measures as formulas in the parameters."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from markovspec._display import Rows, Tabular
from markovspec._limits import require
from markovspec._pickling import Result, reproducible
from markovspec.compiler.evaluation.breakpoints import Breakpoints, degree
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError, UnstableError
from markovspec.language import notation
from markovspec.language.expressions import Expr, Formula, Values, to_expr, tree
from markovspec.language.instance import bind
from markovspec.language.model import Model, declaration_of
from markovspec.symbolic.algebra.budget import bounded
from markovspec.symbolic.algebra.printing import latex, spell
from markovspec.symbolic.algebra.rational_functions import Field, Ratio
from markovspec.symbolic.algebra.setting import plain_setting
from markovspec.symbolic.algebra.translate import Translator
from markovspec.symbolic.generator.blocks import SymbolicBlocks
from markovspec.symbolic.generator.transitions import AtPoint, state_of, timed_chain
from markovspec.symbolic.stability.assumptions import assumptions
from markovspec.symbolic.stability.derivation import derive
from markovspec_backends import Array

from .stationary_weights import EXACT, StationaryWeights, refusal

EFFORT = 3  # a formula is the whole answer here, so it may take longer than a condition


@reproducible
def closed_form(model: Model, values: Values = None) -> ClosedForm:
    """The stationary distribution as formulas in the parameters that are not in `values`.

    Parameters that shape the chain keep their defaults; `.assumptions` lists them.
    """
    return ClosedForm(SymbolicBlocks(plain_setting(declaration_of(model), values)))


class ClosedForm(Tabular, Result):
    """Each answer is a sympy expression, which holds under `assumptions`."""

    def __init__(self, blocks: SymbolicBlocks) -> None:
        self._setting, self._instance = blocks.setting, blocks.instance
        found = derive(blocks.original)
        if found.condition is sympy.false:
            raise UnstableError(f"The model is not stable: {found.reason}.")
        self._explicit = bounded(lambda: StationaryWeights(blocks), EFFORT)
        if found.condition is None:
            raise refusal(f"its stability is undecided, as {found.reason}")
        conditions = [
            *self._setting.equations(),
            *assumptions(found, recheck=False),
            found.condition,
        ]
        self.assumptions = [c for c in dict.fromkeys(conditions) if c is not sympy.true]

    def _read(self, value: Any, what: str, condition: bool = False) -> Expr:
        self._explicit.blocks.original.space.instance.read(value, what, condition=condition)
        return self._setting.bound(self._instance.declared.question(value, condition=condition))

    def _terms(
        self, expr: Expr, rule: str | None, states: Array, far: sympy.Expr | None = None
    ) -> list[sympy.Expr]:
        """For each of `states`: `expr`, times the rate of `rule` if one is given."""
        setting, place = self._setting, self._explicit.blocks.place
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
                node.names & self._setting.free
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

    def _average(self, expr: Expr, rule: str | None = None, centred: bool = False) -> sympy.Expr:
        def task() -> sympy.Expr:
            total = self._sum(expr, rule)
            if centred:
                total = self._sum(Expr("mul", expr, expr)) - total**2 / self._total
            if total.has(sympy.nan, sympy.zoo):
                raise ModelError("the expression is undefined in some state.")
            total, point = total / self._total, self._setting.point
            if root := self._explicit.root:
                return root.put_in(total, point)
            return Field([total], 1, point)(total).formula()

        return bounded(task, EFFORT)

    def mean(self, expr: Formula) -> sympy.Expr:
        """The mean of an expression or a measure; of a condition, its probability."""
        return self._average(self._read(expr, "mean"))

    def variance(self, expr: Formula) -> sympy.Expr:
        return self._average(self._read(expr, "variance"), centred=True)

    def probability(self, condition: Formula) -> sympy.Expr:
        return self._average(self._read(condition, "probability", condition=True))

    def throughput(self, rule: str) -> sympy.Expr:
        """How often `rule` fires in a unit of time."""
        self._explicit.blocks.original.space.instance.rules_named(rule)
        if self._instance.declared.slotted:
            raise refusal("throughputs in discrete time are not derived here")
        return self._average(tree.ONE, rule)

    @reproducible
    def distribution(self, expr: Formula) -> _Formulas:
        """The distribution of an integer expression, with `pmf`, `cdf`, `sf`, `mean` and `std`."""
        return _Formulas(self, expr)

    @functools.cached_property
    def measures(self) -> dict[str, sympy.Expr]:
        return {name: self.mean(expr) for name, expr in self._setting.declared.measures.items()}

    def _repr_latex_(self) -> str | None:
        rows = [f"{notation.escape(k)} &= {latex(v)}" for k, v in self.measures.items()]
        if not rows or max(map(len, rows)) > 2000:
            return None
        given = r",\; ".join(map(latex, self.assumptions))
        body = r" \\ ".join([*rows, *[rf"&\text{{assuming }} {given}"] * bool(given)])
        return rf"$\displaystyle \begin{{aligned}} {body} \end{{aligned}}$"

    def _repr_html_(self) -> Any:
        return None if self._repr_latex_() else super()._repr_html_()

    def _table(self) -> tuple[Sequence[str], Rows, str]:
        note = f"Assumed: {', '.join(map(spell, self.assumptions))}." if self.assumptions else ""
        return (
            ("measure", "mean"),
            [(name, spell(value)) for name, value in self.measures.items()],
            note,
        )


class _Formulas(Result):
    def __init__(self, owner: ClosedForm, expr: sympy.Expr) -> None:
        self._owner, self._given, self._expr = owner, expr, owner._read(expr, "distribution")

    def _mass(self, side: str, k: Any) -> sympy.Expr:
        if (point := to_expr(k)).names:
            raise ModelError(f"k must be a number, not {k}.")
        return self._owner._average(Expr(side, self._expr, point))

    def pmf(self, k: Formula) -> sympy.Expr:
        return self._mass("eq", k)

    def cdf(self, k: Formula) -> sympy.Expr:
        return self._mass("le", k)

    def sf(self, k: Formula) -> sympy.Expr:
        return self._mass("gt", k)

    def mean(self) -> sympy.Expr:
        return self._owner.mean(self._given)

    def std(self) -> sympy.Expr:
        return sympy.sqrt(self._owner.variance(self._given))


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
