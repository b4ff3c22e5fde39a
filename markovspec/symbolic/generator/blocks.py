"""The blocks of a generator, at numbered levels and at a symbolic one."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import sympy

from markovspec._limits import require
from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.expansion import StageExpandedChain
from markovspec.compiler.levels.structure import choose_level, kind_of_chain, whole_values
from markovspec.compiler.states.chain import FLOATS, Index, explore
from markovspec.errors import ModelError
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import Setting
from markovspec_backends import Array

from .transitions import symbolic_chain, with_phases

EFFORT = 4  # scales the bound on the work for blocks
_ANY = sympy.Dummy("level")  # where only the targets matter, and 2**n would be too long
REACH = 3  # jumps of up to this many levels are always written out


class SymbolicBlocks:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.space, self.instance = setting, setting.space, setting.space.instance
        self._nodes: dict[tuple[bytes, int, sympy.Expr | None], StageExpandedChain] = {}
        with FLOATS.context():
            self._explore(self.space.caps)
            self.kind = kind_of_chain(self.space, self.chain, self.levels(self.chain.states))

    def _explore(self, caps: tuple[float, ...]) -> None:
        self.caps, self.chain = caps, explore(self.instance, TruncationSettings(caps=caps))
        self.level = choose_level(self.space, self.chain)
        self._inside = self.levels(self.chain.states[: self.chain.inside])

    def levels(self, states: Array) -> Array:
        return whole_values(self.instance, self.level, states, "level")

    @property
    def lowest(self) -> int:
        return int(self._inside.min())

    @property
    def highest(self) -> int | None:
        return None if self.space.open else int(self._inside.max())

    @functools.cached_property
    def place(self) -> int | None:
        """The variable that is the level, if one is."""
        return self.instance.names.index(self.level.value) if self.level.op == "name" else None

    def states(self, level: int) -> Array:
        tail, space = self.space.tail, self.space
        if (
            tail is not None
            and tail.position == self.place
            and level >= tail.first_value(tail.settled)
        ):
            states = tail.states([(level - tail.first_value(0)) // tail.period])
            return states[states[:, tail.position] == level]
        if any(self.caps[place] < 2 * level for place in space.open):
            with FLOATS.context():
                self._explore(
                    space.capped({p: max(int(self.caps[p]), 2 * level) for p in space.open})
                )
        return self.chain.states[: self.chain.inside][self._inside == level]

    def nodes(
        self, states: Array, reach: int, symbol: sympy.Expr | None = None
    ) -> StageExpandedChain:
        """The transitions out of `states`, written out for jumps of up to `reach` levels."""
        key = (states.tobytes(), max(reach, REACH), symbol)
        if key not in self._nodes:
            self._nodes[key] = self._written_out(states, *key[1:])
        return self._nodes[key]

    def _written_out(
        self, states: Array, reach: int, symbol: sympy.Expr | None
    ) -> StageExpandedChain:
        level = None if symbol is None or self.place is None else (self.place, symbol)
        for doubling in range(30):
            chain = symbolic_chain(
                self.setting, states, TruncationSettings(0, (reach + 2) << doubling), level
            )
            levels, graph = self.levels(chain.states), chain.graph
            if (np.abs(levels[graph.target] - levels[graph.source])[chain.lossy] > reach).all():
                break
        return with_phases(self.setting, chain)

    def labels(self, level: int) -> list[dict[str, int]]:
        """The states of a level in the order of the blocks, with the phase of any clock."""
        states, names = self.states(level), self.instance.names
        orders = [self.instance.rules[n].after.order for n in self.instance.clocks]
        if not len(states) or not orders or None in orders:
            return [dict(zip(names, row, strict=True)) for row in states.tolist()]
        nodes = self.nodes(states, 0)
        extra = "phase" if "phase" not in names else "clock phase"
        return [
            dict(zip((*names, extra), row, strict=True))
            for row in nodes.points()[: nodes.inside].tolist()
        ]

    def between(
        self, source: int, target: int, symbol: sympy.Expr | None = None, reach: int | None = None
    ) -> sympy.Matrix:
        ours, theirs = self.states(source), self.states(target)
        require("symbolic_states", max(len(ours), len(theirs)) / 4, "The block")
        if not len(ours) or not len(theirs):
            return sympy.zeros(len(self.labels(source)), len(self.labels(target)))
        nodes = self.nodes(ours, abs(target - source) if reach is None else reach, symbol)
        first = self.nodes(theirs, 0).first if self.instance.clocks else np.arange(len(theirs) + 1)
        found = Index(theirs).find(nodes.chain.states)[nodes.state]
        column, graph = np.where(found < 0, -1, first[found] + nodes.stage), nodes.graph
        block = sympy.zeros(nodes.inside, int(first[len(theirs)]))
        totals: list[list[Any]] = [[] for _ in range(nodes.inside)]
        for i, j, rate in zip(
            graph.source.tolist(), graph.target.tolist(), graph.rate, strict=True
        ):
            if i != j:
                totals[i].append(rate)
                if column[j] >= 0:
                    block[i, column[j]] += rate
        for i, rates in enumerate(totals) if source == target else ():
            block[i, i] = -sympy.Add(*rates)
        return block.applyfunc(_shortest) if any(r.endless for r in self.instance.rules) else block

    @functools.cached_property
    def typical(self) -> int:
        """A level that stands for the regular ones."""
        tail = self.space.tail
        if (
            self.place is not None
            and tail is not None
            and tail.position == self.place
            and tail.period == 1
        ):
            return tail.first_value(tail.reference)
        if self.place is not None and self.highest is not None and self.highest - self.lowest >= 2:
            middle = (self.lowest + self.highest) // 2
            sets = [
                np.delete(self.states(middle + step), self.place, axis=1) for step in (-1, 0, 1)
            ]
            if all(np.array_equal(sets[1], other) for other in sets):
                return middle
        raise ModelError(
            "the levels of this model differ in their phases, so a block needs numbered levels."
        )

    @property
    def has_typical(self) -> bool:
        try:
            return self.typical is not None
        except ModelError:
            return False

    def symbolic(self, symbol: sympy.Expr, jump: int) -> sympy.Matrix:
        return self.between(self.typical, self.typical + jump, symbol)

    def to_fixed(self, symbol: sympy.Expr, level: int) -> sympy.Matrix:
        if (
            self.space.tail is None
            or (self.space.tail.sketch.chain.lossy & (self.space.tail.sketch.jump < 0)).any()
        ):
            raise ModelError(
                "this block has no formula in the level here.\nGive both levels as numbers."
            )
        return self.between(self.typical, level, symbol, reach=0)

    def every_jump(self, level: int) -> set[int]:
        """The changes of level out of this one; of an unbounded family, only the first few."""
        if not len(states := self.states(level)):
            return {0}
        chain = self.nodes(states, REACH, _ANY if level > 1000 else None).chain
        return {0, *(self.levels(chain.states)[chain.graph.target] - level).tolist()}

    def jumps(self, level: int) -> list[int]:
        """The changes of level that are shown: all if they are few, and else the short ones."""
        found, tail = self.every_jump(level), self.space.tail
        endless = any(rule.endless for rule in self.instance.rules)
        if endless or len(found) > 2 * REACH + 1 or (tail and tail.sketch.slope.any()):
            found = {jump for jump in found if abs(jump) <= REACH}
        return sorted(found)

    @functools.cached_property
    def regular(self) -> tuple[int, int | None]:
        """The first and the last level at which the symbolic blocks are known to hold."""
        k, tail, typical = sympy.Dummy(), self.space.tail, self.typical
        blocks = {jump: self.symbolic(k, jump) for jump in self.jumps(typical)}

        def fits(level: int) -> bool:
            if not self.lowest <= level <= (level if self.highest is None else self.highest):
                return False
            own = {
                jump: self.between(level, level + jump) for jump in {*blocks, *self.jumps(level)}
            }
            return own.keys() == blocks.keys() and all(
                own[jump].shape == block.shape
                and (own[jump] - block.subs(k, level)).expand().is_zero_matrix
                for jump, block in blocks.items()
            )

        low = high = typical if tail is None else tail.first_value(tail.horizon + 5)
        while high - low < 40 and fits(low - 1):
            low -= 1
        while tail is None and high - typical < 40 and fits(high + 1):
            high += 1
        return low, high if tail is None else None


@functools.lru_cache(maxsize=1024)
def _shortest(entry: sympy.Expr) -> sympy.Expr:
    """Masses and their tail sum add up to something short."""
    if not entry.is_Add:
        return entry
    return min(entry, sympy.expand(entry), Field([entry])(entry).formula(), key=sympy.count_ops)
