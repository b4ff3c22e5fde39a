"""The blocks of a generator as matrices of formulas, at numbered levels and at a general one.

With the states grouped into levels, the block Q[k, l] holds the rates from level k to level l. Its
entries are formulas in the model's parameters. Which states and edges there are is taken from the
compiled chain at one numeric point, and the formulas are put on those edges. For a general level,
the edges are those of a *typical* level, past all changes in the form of the rules, with a symbol
for the level in their rates.

Phase-type clocks are written as phases first. States in which no time passes are censored. In
discrete time the blocks hold the transition probabilities of one slot.
"""

from __future__ import annotations

import functools

import numpy as np
import sympy

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.levels.structure import StructureNames, kind_of_jumps, whole_values
from markovspec.compiler.states.chain import FLOATS, Chain, is_instant
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.search import explore
from markovspec.errors import LimitError, MarkovSpecError, ModelError
from markovspec.support.limits import require
from markovspec.symbolic.algebra import budget
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import Setting
from markovspec_backends import Array

from .transitions import timed_chain

EFFORT = 4  # the bound on the work for blocks, as a multiple of that for one formula
REACH = 3  # jumps of up to this many levels are always written out
_ANY_LEVEL = sympy.Dummy("level")
_HIGH_LEVEL = 1000  # above it, a rate such as 2**n is too long to be written with numbers
_LONGEST_FAMILY = 2**16  # members of a family such as "k in 1..n" that are written out in full
_MOST_COMPARED = 40  # levels on either side at which the general blocks are checked


class SymbolicBlocks:
    """The blocks of one model.

    A *setting* is a compiled model in which some parameters are symbols. `original` is the model
    with its clocks, and `setting` the same with each phase-type clock as a variable.
    """

    def __init__(self, original: Setting) -> None:
        self.original = original.with_whole_orders()
        self.setting = self.original
        self._clock_refusal: MarkovSpecError | None = None
        self._chains: dict[tuple[bytes, int, sympy.Expr | None], Chain] = {}
        space = self.original.space
        self.in_slots = space.instance.time.is_discrete
        with FLOATS.context():
            chain = explore(space.instance, TruncationSettings(caps=space.caps))
            self.level = space.level(chain)
            self.kind = space.structure(chain)
            self.size = chain.inside
            try:
                for clock in space.instance.clocks:
                    require("symbolic_states", clock.law.phase_count or 0, "The number of phases")
                self.setting = self.original.in_phases()
            except (ModelError, LimitError) as error:
                self._clock_refusal = error  # the levels and the diagram can be shown all the same
            self.space = self.setting.space
            self.instance = self.space.instance
            self._explore(self.space.caps, chain if self.setting is self.original else None)
        if self.instance.instant is not None and not self._clock_refusal:
            self.size = int((~self.chain.instant[: self.chain.inside]).sum())
            self.kind = self._kind_past_instants()

    def _explore(self, caps: tuple[float, ...], known: Chain | None = None) -> None:
        """List the states up to `caps`, unless their chain is `known`."""
        self.caps = caps
        self.chain = known or explore(self.instance, TruncationSettings(caps=caps))
        self._state_levels = self.levels(self.chain.states[: self.chain.inside])

    def _kind_past_instants(self) -> str:
        """The structure once instant states are censored: several steps may then add up."""
        if "QBD" not in self.kind or not self.has_typical:
            return self.kind
        if self.kind == "LDQBD":
            names = StructureNames(self.kind, "general", "general")
        else:
            names = StructureNames(self.kind, "M/G/1 type", "GI/M/1 type")
        jumps = np.array(list(self.every_jump(self.typical)))
        return kind_of_jumps(jumps, len(self.states(self.typical)) == 1, names)

    def check_clocks(self) -> None:
        """Raise the reason, if some clock could not be written as rates."""
        if self._clock_refusal is not None:
            raise self._clock_refusal

    # The levels and their states

    def levels(self, states: Array) -> Array:
        """The level of each state."""
        return whole_values(self.instance, self.level, states, "level")

    @property
    def lowest(self) -> int:
        return int(self._state_levels.min())

    @property
    def highest(self) -> int | None:
        """The last level; None if there is none."""
        return None if self.space.open else int(self._state_levels.max())

    @functools.cached_property
    def place(self) -> int | None:
        """The position of the variable that is the level; None if the level is a formula."""
        return self.instance.names.index(self.level.value) if self.level.op == "name" else None

    def states(self, level: int) -> Array:
        """The states of a level in which time passes, in the order of the rows of its blocks."""
        tail = self.space.tail
        if tail and tail.position == self.place and level >= tail.first_value(tail.settled):
            states = tail.states([(level - tail.first_value(0)) // tail.period])
            states = states[states[:, tail.position] == level]
        else:
            self._explore_past(level)
            states = self.chain.states[: self.chain.inside][self._state_levels == level]
        return states[~is_instant(self.instance, states)]

    def _explore_past(self, level: int) -> None:
        """List states up to twice this level, since some of it may be reached only from above."""
        open_places = self.space.open
        if any(self.caps[place] < 2 * level for place in open_places):
            tops = {place: max(int(self.caps[place]), 2 * level) for place in open_places}
            with FLOATS.context():
                self._explore(self.space.capped(tops))

    def labels(self, level: int) -> list[dict[str, int]]:
        """The `states` of a level by the names of the variables, with the phase of any clock."""
        model = self.original.space.instance.model
        names = model.names
        states = self.states(level)
        phases = states[:, len(names) :]
        if phases.shape[1]:  # only one clock runs at a time, and the others have the phase 0
            states = np.column_stack([states[:, : len(names)], phases.sum(axis=1)])
            names = [*names, "phase" if "phase" not in names else "clock phase"]
        if self.in_slots:
            names = names[:-1]  # the last variable only says whose turn it is within a slot
        return [
            {name: model.named(place, state[place]) for place, name in enumerate(names)}
            for state in states.tolist()
        ]

    @functools.cached_property
    def typical(self) -> int:
        """A level that stands for the regular ones. Raises `ModelError` if there is none."""
        tail = self.space.tail
        if tail is not None and tail.position == self.place and tail.period == 1:
            return tail.first_value(tail.reference)
        if self.place is not None and self.highest is not None and self.highest - self.lowest >= 2:
            middle = (self.lowest + self.highest) // 2
            below, here, above = (
                np.delete(self.states(middle + step), self.place, axis=1) for step in (-1, 0, 1)
            )
            if np.array_equal(below, here) and np.array_equal(here, above):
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

    def facts(self) -> dict[str, str | int]:
        """The structure in a few words and numbers."""
        facts: dict[str, str | int] = {"level": str(self.level), "structure": self.kind}
        if self.highest is not None:
            facts["levels"] = f"{self.lowest}..{self.highest}"
            facts["states"] = self.size
        elif tail := self.original.space.tail:
            first = tail.first_value(max(tail.horizon, tail.settled + 1))
            facts["phases"] = int((~is_instant(tail.instance, tail.phases)).sum())
            facts["rules keep their form from"] = f"{tail.name} = {first}"
        return facts

    # The transitions

    def transitions(self, states: Array, reach: int, symbol: sympy.Expr | None = None) -> Chain:
        """The edges out of `states` with formulas as rates, for jumps of up to `reach` levels.

        With `symbol`, that stands for the level in the rates.
        """
        self.check_clocks()
        reach = max(reach, REACH)
        key = states.tobytes(), reach, symbol
        if key not in self._chains:
            self._chains[key] = self._written_out(states, reach, symbol)
        return self._chains[key]

    def _written_out(self, states: Array, reach: int, symbol: sympy.Expr | None) -> Chain:
        """Lengthen the unbounded families until their lumped rest jumps further than `reach`."""
        level = None if symbol is None or self.place is None else (self.place, symbol)
        # The compiler treats a family such as "k in 1..n" as unbounded, but its rest is finite.
        rules = zip(self.setting.rules, self.instance.rules, strict=True)
        ends_with_level = any(compiled.endless and not rule.endless for rule, compiled in rules)
        if ends_with_level and states.max() < _LONGEST_FAMILY:
            reach = max(reach, 2 * int(states.max()))
        for doubling in range(30):  # a size limit ends this long before
            cut = TruncationSettings(negligible=0, most=(reach + 2) << doubling)
            chain = timed_chain(self.setting, states, cut, level)
            levels = self.levels(chain.states)
            jumps = levels[chain.graph.target] - levels[chain.graph.source]
            if (np.abs(jumps[chain.lossy]) > reach).all():
                break
        return chain

    def every_jump(self, level: int) -> set[int]:
        """The changes of level out of this one; of an unbounded family, only the first few."""
        states = self.states(level)
        if not len(states):
            return {0}
        chain = self.transitions(states, REACH, _ANY_LEVEL if level > _HIGH_LEVEL else None)
        return {0, *(self.levels(chain.states)[chain.graph.target] - level).tolist()}

    def jumps(self, level: int) -> list[int]:
        """The changes of level that are shown: all if they are few, and else the short ones."""
        jumps = self.every_jump(level)
        tail = self.space.tail
        grow_with_level = tail is not None and tail.high_level.slope.any()
        if self.instance.has_batches or grow_with_level or len(jumps) > 2 * REACH + 1:
            jumps = {jump for jump in jumps if abs(jump) <= REACH}
        return sorted(jumps)

    def fixed_levels(self) -> list[int]:
        """The levels to which jumps lead from every high level, as disasters lead to 0."""
        tail = self.space.tail
        if tail is None or not tail.high_level.reset.any():
            return []
        return sorted(set(self.levels(tail.high_level.chain.states[len(tail.phases) :]).tolist()))

    # The blocks

    def between(
        self, source: int, target: int, symbol: sympy.Expr | None = None, reach: int | None = None
    ) -> sympy.Matrix:
        """The block between two numbered levels; `symbol` and `reach` as in `transitions`."""
        sources = self.states(source)
        targets = self.states(target)
        # A block is sparse and is not inverted, so it may be four times as large as a system.
        require("symbolic_states", max(len(sources), len(targets)) / 4, "The block")
        block = sympy.zeros(len(sources), len(targets))
        if not len(sources) or not len(targets):
            return block
        chain = self.transitions(sources, abs(target - source) if reach is None else reach, symbol)
        graph = chain.graph
        column_of = Index(targets).find(chain.states)
        leaving: list[list[sympy.Expr]] = [[] for _ in sources]
        for row, end, rate in zip(
            graph.source.tolist(), graph.target.tolist(), graph.rate, strict=True
        ):
            if row == end and not self.in_slots:
                continue  # a generator does not show a jump that changes nothing
            leaving[row].append(rate)
            if column_of[end] >= 0:
                block[row, column_of[end]] += rate
        if source == target and not self.in_slots:
            for row, rates in enumerate(leaving):
                block[row, row] = -sympy.Add(*rates)
        return block.applyfunc(_shortest) if self.instance.has_batches or self.in_slots else block

    def symbolic(self, symbol: sympy.Expr, jump: int) -> sympy.Matrix:
        """The block from the general level `symbol` to the level `symbol + jump`."""
        return self.between(self.typical, self.typical + jump, symbol)

    def to_fixed(self, symbol: sympy.Expr, level: int) -> sympy.Matrix:
        """The block from the general level `symbol` to a numbered one."""
        tail = self.space.tail
        # A batch of departures without a largest size reaches that level too, by a varying size.
        if tail is None or (tail.high_level.chain.lossy & (tail.high_level.jump < 0)).any():
            raise ModelError(
                "this block has no formula in the level here.\nGive both levels as numbers."
            )
        return self.between(self.typical, level, symbol, reach=0)

    @functools.cached_property
    def regular(self) -> tuple[int, int | None]:
        """The first and the last level at which the general blocks are known to hold.

        Past the last break point of the rules they always do. From there they are compared with the
        numbered blocks, level by level. The last level is None in an infinite model.
        """
        k = sympy.Dummy()
        general = {jump: self.symbolic(k, jump) for jump in self.jumps(self.typical)}

        def hold_at(level: int) -> bool:
            if level < self.lowest or (self.highest is not None and level > self.highest):
                return False
            return set(self.jumps(level)) <= general.keys() and all(
                are_equal(self.between(level, level + jump), block.subs(k, level))
                for jump, block in general.items()
            )

        tail = self.space.tail
        # A few levels past the last break point, no jump that is shown reaches back to it.
        start = self.typical if tail is None else tail.first_value(tail.horizon + REACH + 2)
        low = high = start
        while start - low < _MOST_COMPARED and hold_at(low - 1):
            low -= 1
        if tail is not None:
            return low, None
        while high - start < _MOST_COMPARED and hold_at(high + 1):
            high += 1
        return low, high


def are_equal(block: sympy.Matrix, other: sympy.Matrix) -> bool:
    """Do two matrices of formulas agree, once those are multiplied out?"""
    if block.shape != other.shape:
        return False
    return bool((block - other).applyfunc(budget.expand).is_zero_matrix)


@functools.lru_cache(maxsize=1024)
def _shortest(entry: sympy.Expr) -> sympy.Expr:
    """The shortest form of a sum. The masses of a batch and their tail often add up to 1."""
    if not entry.is_Add:
        return entry
    in_lowest_terms = Field([entry])(entry).formula()
    return min(entry, budget.expand(entry), in_lowest_terms, key=sympy.count_ops)
