"""The symbolic blocks as a function of the levels and of the parameters' values."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from markovspec.compiler.states.chain import Chain
from markovspec.compiler.states.index import Index
from markovspec.errors import ModelError, describe
from markovspec.language.declaration import Declaration
from markovspec.language.expressions import Values, evaluate, tree
from markovspec.language.instance import Constants, bind, instantiate, with_values
from markovspec.support.precision import Precision
from markovspec.symbolic.algebra.budget import exclusive
from markovspec.symbolic.algebra.setting import plain_setting
from markovspec_backends import Array, Backend, Number

from .blocks import SymbolicBlocks
from .transitions import is_smooth

_LEVEL = sympy.Dummy("level")


class _Row(NamedTuple):
    """The edges out of one level, and for each the number of its rate's formula."""

    chain: Chain
    levels: Array  # of the chain's states
    formula: Array


class _Compiled:
    """The rates of one chain. Each formula is lambdified once, when a level first needs it."""

    def __init__(self, blocks: SymbolicBlocks, backend: Backend) -> None:
        self.blocks, self.backend, setting = blocks, backend, blocks.setting
        self.names = sorted(setting.free)
        # Where the level only enters by arithmetic, all levels share their formulas.
        smooth = all(is_smooth(rule.rate, blocks.level.value) for rule in setting.rules)
        self.symbol = _LEVEL if smooth and blocks.place is not None else None
        self.numbers: dict[sympy.Expr, int] = {}
        self.functions: list[
            tuple[Callable[..., list[Number]], int]
        ] = []  # and a place in its list
        self.rows: dict[tuple[int, int], _Row] = {}

    def fits(self, constants: Constants) -> bool:
        """Are all parameters that are no symbols here at the values that they were written for?"""
        own = {name: constants[name] for name in self.names}
        return all(
            [evaluate(bind(entry, own)) for entry in tree.entries(value)]
            == [evaluate(entry) for entry in tree.entries(constants[name])]
            for name, value in self.blocks.original.constants.items()
            if name in constants
        )

    def row(self, level: int, reach: int) -> _Row:
        if (level, reach) not in self.rows:
            chain = self.blocks.transitions(self.blocks.states(level), reach, self.symbol)
            if new := [x for x in dict.fromkeys(chain.graph.rate) if x not in self.numbers]:
                function = self.backend.lambdify([_LEVEL, *map(sympy.Symbol, self.names)], new)
                self.numbers.update({x: len(self.functions) + i for i, x in enumerate(new)})
                self.functions += [(function, place) for place in range(len(new))]
            formula = np.array([self.numbers[rate] for rate in chain.graph.rate], dtype=np.int64)
            self.rows[level, reach] = _Row(chain, self.blocks.levels(chain.states), formula)
        return self.rows[level, reach]


class BlockFunction:
    """`block(k, l, values)`: the rates from level k to level l, as a numpy array."""

    def __init__(self, blocks: SymbolicBlocks, precision: Precision) -> None:
        blocks.check_clocks()
        self._declared, self._precision = blocks.original.defaults, precision
        self._compiled = [_Compiled(blocks, precision.backend)]
        self._bound: dict[Hashable, tuple[_Compiled, list[Number]]] = {}
        self._last: tuple[Hashable, Array] = None, np.zeros(0)

    def _bind(self, declared: Declaration) -> tuple[_Compiled, list[Number]]:
        """The formulas that hold for these values, and the values of their symbols."""
        instance = instantiate(declared)
        found = next((own for own in self._compiled if own.fits(instance.constants)), None)
        if found is None or any(not c.law.names and c.law.can_be_zero() for c in instance.clocks):
            found = _Compiled(
                SymbolicBlocks(plain_setting(declared, None)), self._precision.backend
            )
            found.blocks.check_clocks()
            self._compiled.append(found)
        return found, [evaluate(tree.entries(instance.constants[name])[0]) for name in found.names]

    def _rates(self, compiled: _Compiled, row: _Row, point: list[Number]) -> Array:
        used, results = np.unique(row.formula).tolist(), {}
        rates = self._precision.backend.zeros(len(compiled.functions))
        for number in used:
            function, place = compiled.functions[number]
            if function not in results:
                results[function] = function(point)
            if results[function][place] < 0:
                raise ArithmeticError
            rates[number] = self._precision.backend.number(results[function][place])
        return rates[row.formula]

    def __call__(self, k: int, l: int, values: Values = None) -> Array:  # noqa: E741
        if not all(isinstance(level, numbers.Integral) for level in (k, l)):
            raise ModelError(f"levels are integers, but these are {describe(k)} and {describe(l)}.")
        declared, backend, k = with_values(self._declared, values), self._precision.backend, int(k)
        with exclusive(), backend.context():
            if (key := tuple(declared.parameters.values())) not in self._bound:
                self._bound = dict(list(self._bound.items())[-16:]) | {key: self._bind(declared)}
            compiled, point = self._bound[key]
            ours, theirs = compiled.blocks.states(k), compiled.blocks.states(int(l))
            block = backend.zeros(len(ours) * len(theirs))
            if len(block):
                reach = (
                    1 << (abs(int(l) - k) | 3).bit_length()
                    if compiled.blocks.instance.has_batches
                    else 0
                )
                row = compiled.row(k, reach)
                if self._last[0] != (key, k, reach):
                    try:
                        self._last = (key, k, reach), self._rates(compiled, row, [k, *point])
                    except (ArithmeticError, ValueError):
                        raise ModelError(
                            f"a rate at level {k} is negative or undefined at these values."
                        ) from None
                graph = replace(row.chain.graph, rate=self._last[1])
                graph = graph if declared.slotted else graph.only(graph.source != graph.target)
                own = graph.only(row.levels[graph.target] == l)
                column = Index(theirs).find(row.chain.states[own.target])
                block = backend.sum_by(own.source * len(theirs) + column, own.rate, len(block))
                if k == l and not declared.slotted:
                    block[:: len(ours) + 1] -= backend.sum_by(graph.source, graph.rate, len(ours))
        return self._precision.export_array(block.reshape(len(ours), len(theirs)))
