"""The blocks of a generator as a fast numeric function of two levels and of the parameters.

Each rate is a formula in the parameters and the level. It is turned into a Python function once, by
sympy's `lambdify` for the number system that is wanted, and then evaluated for any values. So a
user can feed the blocks to a solver of their own. `verify` uses them as a second way to the rates,
which does not pass through the compiler's own evaluator.

A parameter that shapes the chain, such as a number of servers, is no symbol in those formulas. For
a new value of such a one, the symbolic work is done again.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import Index
from markovspec.core.source import Source
from markovspec.errors import ModelError, describe
from markovspec.language.binding import Constants, bind
from markovspec.language.expressions import Values, evaluate, tree
from markovspec.support.precision import Precision
from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.setting import plain_setting
from markovspec_backends import Array, Backend, Number

from .blocks import REACH, SymbolicBlocks
from .transitions import is_smooth

_LEVEL = sympy.Dummy("level")
_REMEMBERED = 16  # sets of values for which the binding is kept

Function = Callable[[list[Number]], list[Number]]  # from the level and the symbols, to some rates


class _LevelEdges(NamedTuple):
    """The edges out of one level."""

    chain: Chain
    levels: Array  # of the chain's states
    formula: Array  # of each edge: the number of its rate's formula


class _RateFunctions:
    """The rates of one chain. Each formula is lambdified once, when a level first needs it."""

    def __init__(self, blocks: SymbolicBlocks, backend: Backend) -> None:
        blocks.check_clocks()
        self.blocks = blocks
        self.symbol_names = sorted(blocks.setting.free)
        self._backend = backend
        # Where the level only enters by arithmetic, all levels share their formulas.
        is_shared = blocks.place is not None and all(
            is_smooth(rule.rate, blocks.level.value) for rule in blocks.setting.rules
        )
        self._level_symbol = _LEVEL if is_shared else None
        self._numbers: dict[sympy.Expr, int] = {}  # of each formula
        self._functions: list[tuple[Function, int]] = []  # of each, with its place in the result
        self._edges: dict[tuple[int, int], _LevelEdges] = {}

    def fits(self, constants: Constants) -> bool:
        """Are all parameters that are no symbols here at the values that they were written for?"""
        symbols = {name: constants[name] for name in self.symbol_names}
        return all(
            [evaluate(bind(entry, symbols)) for entry in tree.entries(written)]
            == [evaluate(entry) for entry in tree.entries(constants[name])]
            for name, written in self.blocks.original.constants.items()
            if name in constants
        )

    def edges(self, level: int, reach: int) -> _LevelEdges:
        """The edges out of a level, with batches written out for jumps of up to `reach` levels."""
        if (level, reach) not in self._edges:
            chain = self.blocks.transitions(self.blocks.states(level), reach, self._level_symbol)
            self._lambdify([rate for rate in chain.graph.rate if rate not in self._numbers])
            formula = np.array([self._numbers[rate] for rate in chain.graph.rate], dtype=np.int64)
            self._edges[level, reach] = _LevelEdges(
                chain, self.blocks.levels(chain.states), formula
            )
        return self._edges[level, reach]

    def _lambdify(self, formulas: list[sympy.Expr]) -> None:
        formulas = list(dict.fromkeys(formulas))
        if not formulas:
            return
        arguments = [_LEVEL, *map(sympy.Symbol, self.symbol_names)]
        function = self._backend.lambdify(arguments, formulas)
        for place, formula in enumerate(formulas):
            self._numbers[formula] = len(self._functions)
            self._functions.append((function, place))

    def rates(self, edges: _LevelEdges, level: int, point: list[Number]) -> Array:
        """The rate of each edge, where the symbols have the values `point`."""
        results: dict[Function, list[Number]] = {}
        values = self._backend.zeros(len(self._functions))
        try:
            for number in np.unique(edges.formula).tolist():
                function, place = self._functions[number]
                if function not in results:
                    results[function] = function([level, *point])
                if results[function][place] < 0:
                    raise ArithmeticError
                values[number] = self._backend.number(results[function][place])
        except (ArithmeticError, ValueError):
            raise ModelError(
                f"a rate at level {level} is negative or undefined at these values."
            ) from None
        return values[edges.formula]


class BlockFunction:
    """`block(k, l, values)`: the rates from level k to level l, as a numpy array."""

    def __init__(self, blocks: SymbolicBlocks, precision: Precision) -> None:
        self._source = blocks.original.defaults
        self._precision = precision
        self._chains = [_RateFunctions(blocks, precision.backend)]
        self._bindings: dict[Hashable, tuple[_RateFunctions, list[Number]]] = {}
        # A solver asks for several blocks out of one level in turn, so the last rates are kept.
        self._last_key: Hashable = None
        self._last_rates = np.zeros(0)

    def __call__(self, k: int, l: int, values: Values = None) -> Array:  # noqa: E741
        if not all(isinstance(level, numbers.Integral) for level in (k, l)):
            raise ModelError(f"levels are integers, but these are {describe(k)} and {describe(l)}.")
        source = self._source.with_values(values)
        with exclusive(), self._precision.backend.context():
            block = self._block(source, int(k), int(l))
        return self._precision.export_array(block)

    def _block(self, source: Source, level: int, target_level: int) -> Array:
        backend = self._precision.backend
        values_key = tuple(source.parameters.values())
        if values_key not in self._bindings:
            latest = dict(list(self._bindings.items())[-_REMEMBERED:])
            self._bindings = latest | {values_key: self._bind(source)}
        functions, point = self._bindings[values_key]
        blocks = functions.blocks
        rows = len(blocks.states(level))
        targets = blocks.states(target_level)
        if not rows or not len(targets):
            return backend.zeros((rows, len(targets)))
        reach = 0
        if blocks.instance.has_batches:  # a power of two, so that few lengths are written out
            reach = 1 << max(abs(target_level - level), REACH).bit_length()
        edges = functions.edges(level, reach)
        if self._last_key != (values_key, level, reach):
            self._last_rates = functions.rates(edges, level, point)
            self._last_key = values_key, level, reach
        graph = replace(edges.chain.graph, rate=self._last_rates)
        if not blocks.in_slots:
            graph = graph.only(graph.source != graph.target)
        entries = graph.only(edges.levels[graph.target] == target_level)
        column = Index(targets).find(edges.chain.states[entries.target])
        block = backend.sum_by(
            entries.source * len(targets) + column, entries.rate, rows * len(targets)
        )
        if level == target_level and not blocks.in_slots:  # the rows of a generator sum to zero
            block[:: rows + 1] -= backend.sum_by(graph.source, graph.rate, rows)
        return block.reshape(rows, len(targets))

    def _bind(self, source: Source) -> tuple[_RateFunctions, list[Number]]:
        """The formulas that hold at the source's values, and the values of their symbols."""
        constants, laws = source.checked_values()
        functions = next((chain for chain in self._chains if chain.fits(constants)), None)
        # An atom at zero changes the chain, though it may come from parameters that are symbols.
        if functions is None or any(not law.names and law.can_be_zero() for law in laws):
            blocks = SymbolicBlocks(plain_setting(source, None))
            functions = _RateFunctions(blocks, self._precision.backend)
            self._chains.append(functions)
        point = [evaluate(tree.entries(constants[name])[0]) for name in functions.symbol_names]
        return functions, point
