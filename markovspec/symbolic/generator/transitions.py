"""The transitions out of given states, with rates as formulas.

Which transitions there are is taken from the numeric point. A `Setting` from `plain_setting` has
the same ones for all values of its symbols.
"""

from __future__ import annotations

import collections
from typing import Any

import numpy as np
import sympy

from markovspec.compiler.batches.families import PLAIN, TruncationSettings, mass_of
from markovspec.compiler.evaluation.breakpoints import Breakpoints
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import assemble
from markovspec.compiler.states.transitions import Firing, Transitions
from markovspec.errors import ModelError
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import bind
from markovspec.solvers.graphs.graph import Graph
from markovspec.support.limits import require
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.sums import mass_moments, summed
from markovspec.symbolic.algebra.translate import Deciding, State, Translator
from markovspec_backends import Array

_INDEX = sympy.Dummy("k", integer=True)


class AtPoint(Deciding):
    """Takes the branches that hold when the symbols have these values."""

    def __init__(self, point: dict[sympy.Symbol, Any]) -> None:
        self.point = point

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        return super().compare(expr, left.xreplace(self.point), right.xreplace(self.point))


def is_smooth(expr: Expr, name: str) -> bool:
    """Does `name` enter only by arithmetic, so that one formula holds for all its values?"""
    arithmetic = ("name", "add", "neg", "mul", "div", "pow", "sqrt", "exp", "log")
    return all(node.op in arithmetic for node in expr.walk() if name in node.names)


def symbolic_chain(
    setting: Setting,
    states: Array,
    cut: TruncationSettings,
    level: tuple[int, sympy.Expr] | None = None,
) -> Chain:
    """With `level`, the variable in that place is this symbol, on the branches of `states`."""
    instance = setting.space.instance
    with FLOATS.context():
        moves = Transitions(instance, states, cut, FLOATS)
        moves.check()
        require(
            "symbolic_terms", sum(len(firing.rate) for firing in moves.firings) / 10, "The block"
        )
        rates = [
            _rates(setting, rule, firing, level)
            for rule, firing in zip(setting.rules, moves.firings, strict=True)
        ]
    return assemble(instance, states, moves.firings, rates)


def timed_chain(
    setting: Setting,
    states: Array,
    cut: TruncationSettings,
    level: tuple[int, sympy.Expr] | None = None,
) -> Chain:
    """As `symbolic_chain`, with each edge led on through the states in which no time passes.

    The rates out of such a state are probabilities. An edge keeps the rule that began it.
    """
    chain, instance = symbolic_chain(setting, states, cut, level), setting.space.instance
    if instance.declared.instant is None:
        return chain
    Path = tuple[int, tuple[int, ...], int, bool]  # a source, where it is, the rule; is it lossy?
    pending: dict[Path, sympy.Expr] = collections.defaultdict(int)
    ended = pending.copy()
    for edge, (source, target) in enumerate(
        zip(chain.graph.source, chain.graph.target, strict=True)
    ):
        path = source, tuple(chain.states[target].tolist()), chain.rule[edge], chain.lossy[edge]
        (pending if chain.instant[target] else ended)[path] += chain.graph.rate[edge]
    onward: dict[tuple[int, ...], Chain] = {}
    while pending:
        require("symbolic_terms", len(pending) + len(ended) / 10, "The block")
        paths, pending = pending, collections.defaultdict(int)
        for (source, state, rule, lossy), rate in paths.items():
            if state not in onward:
                there = level and (level[0], level[1] + state[level[0]] - int(states[0, level[0]]))
                onward[state] = symbolic_chain(setting, np.array([state]), cut, there)
            step = onward[state]
            for target, chance, cut_off in zip(
                step.graph.target, step.graph.rate, step.lossy, strict=True
            ):
                path = source, tuple(step.states[target].tolist()), rule, lossy or cut_off
                (pending if step.instant[target] else ended)[path] += rate * chance
    number = {tuple(state): row for row, state in enumerate(states.tolist())}
    sources, targets, rules, lossy = zip(*ended, strict=True)
    target = np.array([number.setdefault(state, len(number)) for state in targets])
    graph = Graph(len(number), np.array(sources), target, np.array(list(ended.values()), object))
    return Chain(
        instance, np.array(list(number)), len(states), graph, np.array(rules), np.array(lossy)
    )


def _rates(
    setting: Setting, rule: Rule, firing: Firing, level: tuple[int, sympy.Expr] | None
) -> Array:
    rates, named = (
        np.empty(len(firing.rate), dtype=object),
        rule.rate.names & firing.rows.columns.keys(),
    )
    if level is not None and is_smooth(rule.rate, setting.model.names[level[0]]):
        named -= {setting.model.names[level[0]]}
    for row, kind in enumerate(firing.kind.tolist()):
        state: dict[str, Any] = {
            name: int(column[row]) for name, column in firing.rows.columns.items()
        }
        key = rule.rate, kind, level, *(state[name] for name in sorted(named))
        if kind == PLAIN and key in setting.memo:
            rates[row] = setting.memo[key]
            continue
        translator, point = Translator(), dict(setting.point)
        if level is not None:
            name, stand_in = setting.model.names[level[0]], sympy.Dummy()
            point[stand_in], state[name] = sympy.Integer(state[name]), stand_in
            translator = AtPoint(point)
        rate = (
            translator.value(rule.rate, state)
            if kind == PLAIN
            else _lump(setting, rule, state, point)
        )
        rates[row] = rate if level is None else rate.xreplace({stand_in: level[1]})
        setting.memo[key] = rates[row]
    return rates


def _lump(
    setting: Setting, rule: Rule, state: dict[str, Any], point: dict[sympy.Symbol, Any]
) -> sympy.Expr:
    """The sum of an unbounded family's rates, from the index in `state` on."""
    name = rule.each[-1].name if rule.each else ""
    factor, mass, _ = mass_of(rule, frozenset(setting.model.names))
    first, translator = state[name], AtPoint(point)

    def terms(low: int, high: int) -> sympy.Expr:
        return sympy.Add(*(translator.value(mass, state | {name: k}) for k in range(low, high)))

    if named := mass_moments(mass, name, translator, state):
        if mass.op == "geometric":
            rest = (1 - translator.value(mass.args[1], state)) ** max(first - named.first, 0)
        else:
            rest = 1 - terms(named.first, first)
        return translator.value(factor, state) * rest
    numbers = {
        key: tree.num(int(sympy.S(value).xreplace(point)))
        for key, value in state.items()
        if key != name
    }
    numeric = bind(mass.substitute(numbers), setting.space.instance.constants)
    shape, k = Breakpoints(name, {}).add(numeric), _INDEX
    if shape.period != 1:
        raise ModelError(
            f'the masses of rule "{rule.name}" are periodic, and their sum has no formula here.'
        )
    regular = int(np.max(shape.beyond(np.array(float(first)))))
    far = AtPoint(point | {k: sympy.Integer(regular)}).value(mass, state | {name: k})
    return translator.value(factor, state) * sympy.factor(
        terms(first, regular) + summed(far, k, regular, sympy.oo)
    )


def state_of(setting: Setting, row: Array) -> State:
    return dict(zip(setting.model.names, row.tolist(), strict=True))
