"""The transitions out of given states, with their rates as formulas in the parameters.

The compiler lists the transitions, at the numeric point of a `Setting`: a model in which some
parameters are symbols. This file only puts a formula on each edge. That is right for all values of
the symbols if they do not decide which edges there are, as in a setting from `plain_setting`.

The result is a `Chain`, the compiler's graph of states, whose rates are sympy expressions. It gives
the blocks of the generator for printing, and the balance equations for closed forms.

A batch of unbounded size is listed only so far. Its last edge, the *lump*, stands for all larger
sizes, and its formula is the sum of their rates.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import sympy

from markovspec.compiler.batches.rows import PLAIN, TruncationSettings
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.search import assemble
from markovspec.compiler.states.transitions import Firing, Transitions
from markovspec.core.model import CoreRule
from markovspec.errors import ModelError
from markovspec.language.binding import bind
from markovspec.language.expressions import Expr, tree
from markovspec.large_levels import Breakpoints
from markovspec.solvers.graphs.graph import Graph
from markovspec.support.limits import require
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.assumptions import Point
from markovspec.symbolic.algebra.setting import Setting
from markovspec.symbolic.algebra.sums import mass_moments, summed
from markovspec.symbolic.algebra.translate import Deciding, State, Translator
from markovspec_backends import Array

# The place of the level among the variables, and the formula that stands for it, such as n + 1.
SymbolicLevel = tuple[int, sympy.Expr]

EDGES_PER_TERM = 10  # the edges that are allowed for each term that a formula may have
_ARITHMETIC = ("name", "add", "neg", "mul", "div", "pow", "sqrt", "exp", "log")
_INDEX = sympy.Dummy("k", integer=True)  # always the same, so that sums over it are cached


class AtPoint(Deciding):
    """Takes the branches that hold when the symbols have these values.

    It records nothing. So it is only for tests that go the same way at all values that matter, such
    as those of the level beyond its last break point. For others see `AssumingTranslator`.
    """

    def __init__(self, point: Point) -> None:
        self.point = point

    def compare(self, expr: Expr, left: sympy.Expr, right: sympy.Expr) -> sympy.Basic:
        return super().compare(expr, left.xreplace(self.point), right.xreplace(self.point))


def is_smooth(expr: Expr, name: str) -> bool:
    """Does `name` enter only by arithmetic, so that one formula holds for all its values?"""
    return all(node.op in _ARITHMETIC for node in expr.walk() if name in node.names)


def state_of(setting: Setting, row: Array) -> State:
    """A state's values by the names of the variables."""
    return dict(zip(setting.model.names, row.tolist(), strict=True))


def symbolic_chain(
    setting: Setting, states: Array, cut: TruncationSettings, level: SymbolicLevel | None = None
) -> Chain:
    """The edges out of `states`, with formulas for their rates. `cut` says where batches end.

    With `level`, the rates hold that formula for the level, on the branches that `states` take.
    """
    instance = setting.space.instance
    with FLOATS.context():
        transitions = Transitions(instance, states, cut, FLOATS)
        transitions.check()
        edges = sum(len(firing.rate) for firing in transitions.firings)
        require("symbolic_terms", edges / EDGES_PER_TERM, "The block")
        rates = [
            _rate_formulas(setting, rule, firing, level)
            for rule, firing in zip(setting.rules, transitions.firings, strict=True)
        ]
    return assemble(instance, states, transitions.firings, rates)


class _Path(NamedTuple):
    """A transition, followed through states in which no time passes as far as `state`."""

    source: int  # its row among the given states
    state: tuple[int, ...]
    rule: int  # that of its first edge
    is_lossy: bool  # does it take a lump that stands for batches with other targets?


def timed_chain(
    setting: Setting, states: Array, cut: TruncationSettings, level: SymbolicLevel | None = None
) -> Chain:
    """As `symbolic_chain`, with each edge led on through the states in which no time passes.

    The rates out of such an instant state are probabilities, by which the edge's rate is
    multiplied.
    """
    chain = symbolic_chain(setting, states, cut, level)
    instance = setting.space.instance
    if instance.instant is None:
        return chain
    unfinished: dict[_Path, sympy.Expr] = collections.defaultdict(int)
    finished: dict[_Path, sympy.Expr] = collections.defaultdict(int)

    def add_edge(edges: Chain, edge: int, before: _Path, rate: sympy.Expr) -> None:
        target = edges.graph.target[edge]
        state = tuple(edges.states[target].tolist())
        path = before._replace(state=state, is_lossy=before.is_lossy or edges.lossy[edge])
        paths = unfinished if edges.instant[target] else finished
        paths[path] += rate * edges.graph.rate[edge]

    for edge, source in enumerate(chain.graph.source):
        add_edge(chain, edge, _Path(source, (), chain.rule[edge], False), sympy.S.One)
    edges_from: dict[tuple[int, ...], Chain] = {}
    while unfinished:
        require("symbolic_terms", len(unfinished) + len(finished) / EDGES_PER_TERM, "The block")
        current = dict(unfinished)
        unfinished.clear()
        for path, rate in current.items():
            if path.state not in edges_from:
                there = _shifted(level, states[0], path.state)
                edges_from[path.state] = symbolic_chain(setting, np.array([path.state]), cut, there)
            for edge in range(len(edges_from[path.state].rule)):
                add_edge(edges_from[path.state], edge, path, rate)
    row_of = {tuple(state): row for row, state in enumerate(states.tolist())}
    sources, end_states, rules, are_lossy = zip(*finished, strict=True)
    targets = np.array([row_of.setdefault(state, len(row_of)) for state in end_states])
    rates = np.array(list(finished.values()), object)
    graph = Graph(len(row_of), np.array(sources), targets, rates)
    all_states = np.array(list(row_of))
    return Chain(instance, all_states, len(states), graph, np.array(rules), np.array(are_lossy))


def _shifted(
    level: SymbolicLevel | None, origin: Array, state: tuple[int, ...]
) -> SymbolicLevel | None:
    """The formula for the level in `state`, if `level` is that in the state `origin`."""
    if level is None:
        return None
    place, formula = level
    return place, formula + state[place] - int(origin[place])


def _rate_formulas(
    setting: Setting, rule: CoreRule, firing: Firing, level: SymbolicLevel | None
) -> Array:
    """The formula for each row in which a rule fires."""
    columns = firing.rows.columns  # the variables and the indices
    read = rule.rate.names & columns.keys()
    if level is not None and is_smooth(rule.rate, setting.model.names[level[0]]):
        read -= {setting.model.names[level[0]]}
    formulas = np.empty(len(firing.rate), dtype=object)
    for row, kind in enumerate(firing.kind.tolist()):
        state = {name: int(column[row]) for name, column in columns.items()}
        if kind != PLAIN:
            formulas[row] = _rate_formula(setting, rule, state, level, is_lump=True)
            continue
        key = (rule.rate, level, *(state[name] for name in sorted(read)))
        if key not in setting.memo:
            setting.memo[key] = _rate_formula(setting, rule, state, level, is_lump=False)
        formulas[row] = setting.memo[key]
    return formulas


def _rate_formula(
    setting: Setting,
    rule: CoreRule,
    state: Mapping[str, int],
    level: SymbolicLevel | None,
    is_lump: bool,
) -> sympy.Expr:
    """The formula for the rate of one edge."""
    if level is None:
        if is_lump:
            return _lump(setting, rule, state, setting.point)
        return Translator().value(rule.rate, state)
    # The level is a symbol in the arithmetic, and has its number in the tests.
    place, level_formula = level
    name = setting.model.names[place]
    symbol = sympy.Dummy()
    point = {**setting.point, symbol: sympy.Integer(state[name])}
    scope = {**state, name: symbol}
    rate = _lump(setting, rule, scope, point) if is_lump else AtPoint(point).value(rule.rate, scope)
    return rate.xreplace({symbol: level_formula})


def _lump(setting: Setting, rule: CoreRule, state: State, point: Point) -> sympy.Expr:
    """The sum of the rates of an unbounded family, from the value of its index in `state` on."""
    index = rule.each[-1].name
    factor, mass, _ = mass_of(rule, frozenset(setting.model.names))
    first = int(state[index])
    translator = AtPoint(point)

    def masses(low: int, end: int) -> sympy.Expr:
        return sympy.Add(*(translator.value(mass, {**state, index: k}) for k in range(low, end)))

    law = mass_moments(mass, index, translator, state)
    if law and mass.op == "geometric":
        tail_mass = (1 - translator.value(mass.args[1], state)) ** max(first - law.first, 0)
    elif law:
        tail_mass = 1 - masses(law.first, first)
    else:
        settled = _first_index_of_one_form(setting, rule, mass, state, point)
        beyond = AtPoint({**point, _INDEX: sympy.Integer(settled)})
        term = beyond.value(mass, {**state, index: _INDEX})
        tail_mass = budget.factor(masses(first, settled) + summed(term, _INDEX, settled, sympy.oo))
    return translator.value(factor, state) * tail_mass


def _first_index_of_one_form(
    setting: Setting, rule: CoreRule, mass: Expr, state: State, point: Point
) -> int:
    """The index, not below that in `state`, from which the masses of a family are one formula."""
    index = rule.each[-1].name
    numbers = {
        name: tree.num(int(sympy.S(value).xreplace(point)))
        for name, value in state.items()
        if name != index
    }
    numeric_mass = bind(mass.substitute(numbers), setting.space.instance.constants)
    changes = Breakpoints(index, {}).add(numeric_mass)
    if changes.period != 1 or changes.far():
        raise ModelError(
            f'the masses of rule "{rule.name}" are periodic or keep changing their form, and their '
            "sum has no formula here."
        )
    return int(np.max(changes.beyond(np.array(float(state[index])))))
