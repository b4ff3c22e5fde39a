"""The exact solution of the balance equations of a finite chain, or of a QBD's lowest levels.

The solution x of x Q = 0 is found in rational functions of the parameters, by Gaussian elimination.
It is not normalized: these *weights* are only in proportion to the stationary probabilities.

An infinite chain must have one unbounded variable, the level, which moves by at most one at a time.
Its states up to the level T, above which the blocks keep their form, are solved as the censored
chain: the one that is watched only while it is at or below T. An excursion above T then is one jump
within level T, at a rate that the tail supplies. The tail, which is matrix-geometric or
hypergeometric, also gives the weights of the higher levels from those of level T.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.levels.structure import steady_level
from markovspec.compiler.states.chain import FLOATS, closed_class
from markovspec.compiler.states.search import explore
from markovspec.formulas.common.method import refusal
from markovspec.solvers.exact_elimination import add_term
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Equation, Field, Ratio, solve_linear
from markovspec.symbolic.generator.blocks import SymbolicBlocks
from markovspec.symbolic.generator.transitions import timed_chain
from markovspec_backends import Array

from .geometric_tail import ETA, GeometricTail
from .hypergeometric_tail import HypergeometricTail

LEVEL = sympy.Dummy("k")
# No member of a family of rules is dropped, however small its rate. A longer family is refused.
WHOLE_FAMILIES = TruncationSettings(negligible=0, most=2048)


class RepeatingBlocks(NamedTuple):
    """The blocks of the generator at each level above `top`, as formulas in `LEVEL`."""

    top: int
    down: sympy.Matrix
    local: sympy.Matrix
    up: sympy.Matrix


class StationaryWeights:
    """`weights` has the weight of each of `states`.

    For an infinite chain those are the states up to the level `top`. `top_weights` then are the
    weights of that level, and `tail` continues them. For a finite chain `tail` is None.
    """

    def __init__(self, blocks: SymbolicBlocks) -> None:
        blocks.check_clocks()
        repeating = _repeating_blocks(blocks) if blocks.space.open else None
        if repeating is None:
            self.top = 0
            self.states = _recurrent_states(blocks)
        else:
            self.top = repeating.top
            self.states = np.vstack([blocks.states(k) for k in range(blocks.lowest, self.top + 1)])
        require("symbolic_states", len(self.states), "The number of states")
        self._chain = timed_chain(blocks.setting, self.states, WHOLE_FAMILIES)
        if self._chain.lossy.any():
            raise refusal("a family of rules is too long")
        entries = [*repeating.down, *repeating.local, *repeating.up] if repeating else []
        formulas = [ETA, LEVEL, *self._chain.graph.rate, *entries]
        self._field = Field(formulas, point=blocks.setting.point)
        self.tail = self._tail(repeating) if repeating else None
        self._top_states: list[int] = []
        if repeating:
            self._top_states = np.flatnonzero(blocks.levels(self.states) == self.top).tolist()
        self.weights = self._solve()
        self.top_weights = [self.weights[state] for state in self._top_states]

    def _tail(self, repeating: RepeatingBlocks) -> GeometricTail | HypergeometricTail:
        down, local, up = (
            [[self._field(entry) for entry in row] for row in block.tolist()]
            for block in (repeating.down, repeating.local, repeating.up)
        )
        if repeating.down.has(LEVEL) or repeating.up.has(LEVEL):
            return HypergeometricTail(down[0][0], up[0][0], LEVEL, repeating.top)
        return GeometricTail(down, local, up)

    def _balance_equations(self) -> list[Equation]:
        """For each state, the flow into it minus the flow out of it, in the censored chain."""
        graph = self._chain.graph
        equations: list[Equation] = [{} for _ in range(graph.size)]
        edges = zip(graph.source.tolist(), graph.target.tolist(), graph.rate, strict=True)
        for source, target, rate in edges:
            add_term(equations[source], source, -self._field(rate))
            add_term(equations[target], source, self._field(rate))
        if self.tail is not None:
            for source, returns in zip(self._top_states, self.tail.returns, strict=True):
                for target, rate in zip(self._top_states, returns, strict=True):
                    add_term(equations[target], source, rate)
        return equations[: len(self.states)]

    def _recurrent_state(self) -> int:
        """The number of a state whose weight is not zero."""
        graph = self._chain.graph
        count = len(self.states)
        censored = graph.only(graph.target < count).among(np.arange(graph.size) < count)
        top = np.array(self._top_states, dtype=int)
        # An excursion is taken to join all states of the top level.
        censored = censored.plus(
            np.repeat(top, len(top)), np.tile(top, len(top)), np.ones(len(top) ** 2)
        )
        return int(np.flatnonzero(censored.closed_classes() == 0)[0])

    def _solve(self) -> list[Ratio]:
        """The weights. One balance equation is redundant, and gives way to: its weight is 1."""
        field = self._field
        equations = self._balance_equations()
        pinned = self._recurrent_state()
        equations[pinned] = {pinned: field.one, None: -field.one}
        solution = solve_linear(equations, field)
        if solution is None:
            raise refusal("its balance equations are singular")
        return [solution.get(state, field.zero) for state in range(len(self.states))]


def _recurrent_states(blocks: SymbolicBlocks) -> Array:
    """The states of a finite chain that have a positive stationary probability."""
    require("symbolic_states", blocks.chain.inside, "The number of states")
    with FLOATS.context():
        chain = explore(blocks.space.instance, replace(WHOLE_FAMILIES, caps=blocks.space.caps))
    return chain.states[closed_class(chain) & ~chain.instant]


def _repeating_blocks(blocks: SymbolicBlocks) -> RepeatingBlocks:
    """The blocks at high levels; or a refusal, unless their tail can have a formula."""
    top = _last_irregular_level(blocks)
    down, local, up = (blocks.symbolic(LEVEL, jump) for jump in (-1, 0, 1))
    if blocks.instance.time.is_discrete:
        local = local - sympy.eye(local.rows)  # P - I has the stationary law of P
        # The steps within one slot may add up to a longer jump.
        for level in range(blocks.lowest, top + 3):
            if max(map(abs, blocks.every_jump(level))) > 1:
                raise refusal("its level moves by more than one in a slot")
    if local.rows > 1 and any(block.has(LEVEL) for block in (down, local, up)):
        raise refusal("it has several phases, and rates that vary with the level")
    if down.is_zero_matrix or up.is_zero_matrix:
        raise refusal("its level moves one way only")
    return RepeatingBlocks(top, down, local, up)


def _last_irregular_level(blocks: SymbolicBlocks) -> int:
    """The level T; or a refusal, unless the level is one variable that moves in single steps."""
    tail = blocks.space.tail
    if tail is None or blocks.place != tail.position:
        raise refusal("its levels are not the values of one variable")
    blocks.space.recurrent_state()  # raises if there are several closed classes
    with FLOATS.context():
        high_level = tail.high_level
        if high_level.is_homogeneous:
            irregular = steady_level(high_level)
        else:
            irregular = max(tail.horizon, tail.settled + 1)
    levels = blocks.levels(blocks.chain.states)
    low_jumps = levels[blocks.chain.graph.target] - levels[blocks.chain.graph.source]
    longest_jump = max(np.abs(high_level.jump).max(), np.abs(low_jumps).max())
    if longest_jump > 1 or high_level.slope.any() or tail.instance.has_batches:
        raise refusal("its level moves by more than one at a time")
    what = "The number of states below the regular levels"
    require("symbolic_states", irregular * len(tail.phases), what)
    return tail.first_value(irregular)
