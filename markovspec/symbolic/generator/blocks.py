"""The blocks of a generator, at numbered levels and at a symbolic one."""

from __future__ import annotations

import functools

import numpy as np
import sympy

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.levels.structure import kind_of_jumps, whole_values
from markovspec.compiler.states.chain import FLOATS, Chain, is_instant
from markovspec.compiler.states.index import Index
from markovspec.compiler.states.search import explore
from markovspec.errors import LimitError, MarkovSpecError, ModelError
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Field
from markovspec.symbolic.algebra.setting import Setting
from markovspec_backends import Array

from .transitions import timed_chain

EFFORT = 4  # scales the bound on the work for blocks
_ANY = sympy.Dummy("level")  # where only the targets matter, and 2**n would be too long
REACH = 3  # jumps of up to this many levels are always written out


class SymbolicBlocks:
    """`original` is the model as declared. In `setting`, its phase-type clocks are variables."""

    def __init__(self, original: Setting) -> None:
        self.original = setting = original = original.with_whole_orders()
        self._refusal: MarkovSpecError | None = None
        self._chains: dict[tuple[bytes, int, sympy.Expr | None], Chain] = {}
        space = original.space
        with FLOATS.context():
            chain = explore(space.instance, TruncationSettings(caps=space.caps))
            self.level = space.level(chain)
            self.kind, self.size = space.structure(chain), chain.inside
            try:
                for clock in space.instance.clocks:
                    require("symbolic_states", clock.law.phase_count or 0, "The number of phases")
                setting = original.in_phases()
            except (ModelError, LimitError) as error:
                self._refusal = error
            self.setting, self.space, self.instance = setting, setting.space, setting.space.instance
            self._explore(self.space.caps, chain if setting is original else None)
        if self.instance.declared.instant is not None and not self._refusal:
            self.size = int((~self.chain.instant[: self.chain.inside]).sum())
            self.kind = self._kind_past_instants()

    def _kind_past_instants(self) -> str:
        """Each step may change the level by one, and several of them by more."""
        if "QBD" not in self.kind or not self.has_typical:
            return self.kind
        jumps = np.array(list(self.every_jump(self.typical)))
        constant = self.kind != "LDQBD"
        up, down = ("M/G/1 type", "GI/M/1 type") if constant else ("general", "general")
        return kind_of_jumps(jumps, len(self.states(self.typical)) == 1, (self.kind, up, down))

    def _explore(self, caps: tuple[float, ...], known: Chain | None = None) -> None:
        self.caps, self.chain = caps, known or explore(self.instance, TruncationSettings(caps=caps))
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
        """The states of a level in which time passes."""
        states = self._all_states(level)
        return states[~is_instant(self.instance, states)]

    def _all_states(self, level: int) -> Array:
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

    def transitions(self, states: Array, reach: int, symbol: sympy.Expr | None = None) -> Chain:
        """The transitions out of `states`, written out for jumps of up to `reach` levels."""
        self.check_clocks()
        key = (states.tobytes(), max(reach, REACH), symbol)
        if key not in self._chains:
            self._chains[key] = self._written_out(states, *key[1:])
        return self._chains[key]

    def check_clocks(self) -> None:
        """Raise the reason, if some clock could not be written as rates."""
        if self._refusal is not None:
            raise self._refusal

    def _written_out(self, states: Array, reach: int, symbol: sympy.Expr | None) -> Chain:
        level = None if symbol is None or self.place is None else (self.place, symbol)
        pairs = zip(self.setting.rules, self.instance.rules, strict=True)
        if any(own.endless and not rule.endless for rule, own in pairs) and states.max() < 2**16:
            reach = max(reach, 2 * int(states.max()))  # a family such as "k in 1..n" has no tail
        for doubling in range(30):
            chain = timed_chain(
                self.setting, states, TruncationSettings(0, (reach + 2) << doubling), level
            )
            levels, graph = self.levels(chain.states), chain.graph
            if (np.abs(levels[graph.target] - levels[graph.source])[chain.lossy] > reach).all():
                break
        return chain

    def labels(self, level: int) -> list[dict[str, int]]:
        """The states of a level in the order of the blocks, with the phase of any clock."""
        declared, states = self.original.declared, self.states(level)
        names, phases = declared.names, states[:, len(declared.names) :]
        if phases.shape[1]:  # only one clock runs at a time, and the others have phase 0
            names = [*names, "phase" if "phase" not in names else "clock phase"]
            states = np.column_stack([states[:, : len(declared.names)], phases.sum(axis=1)])
        places = range(len(names) - declared.slotted)  # the turn is always the first
        return [{names[p]: declared.named(p, row[p]) for p in places} for row in states.tolist()]

    def between(
        self, source: int, target: int, symbol: sympy.Expr | None = None, reach: int | None = None
    ) -> sympy.Matrix:
        ours, theirs = self.states(source), self.states(target)
        require("symbolic_states", max(len(ours), len(theirs)) / 4, "The block")
        if not len(ours) or not len(theirs):
            return sympy.zeros(len(ours), len(theirs))
        chain = self.transitions(ours, abs(target - source) if reach is None else reach, symbol)
        column, graph = Index(theirs).find(chain.states), chain.graph
        block, slotted = sympy.zeros(len(ours), len(theirs)), self.instance.declared.slotted
        totals: list[list[sympy.Expr]] = [[] for _ in ours]
        for i, j, rate in zip(
            graph.source.tolist(), graph.target.tolist(), graph.rate, strict=True
        ):
            if i != j or slotted:
                totals[i].append(rate)
                if column[j] >= 0:
                    block[i, column[j]] += rate
        for i, rates in enumerate(totals) if source == target and not slotted else ():
            block[i, i] = -sympy.Add(*rates)
        return block.applyfunc(_shortest) if self.instance.has_batches or slotted else block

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

    def facts(self) -> dict[str, str | int]:
        """The structure in a few words and numbers."""
        facts: dict[str, str | int] = {"level": str(self.level), "structure": self.kind}
        if self.highest is not None:
            return facts | {"levels": f"{self.lowest}..{self.highest}", "states": self.size}
        if tail := self.original.space.tail:
            first = tail.first_value(max(tail.horizon, tail.settled + 1))
            facts |= {
                "phases": int((~is_instant(tail.instance, tail.phases)).sum()),
                "rules keep their form from": f"{tail.name} = {first}",
            }
        return facts

    def every_jump(self, level: int) -> set[int]:
        """The changes of level out of this one; of an unbounded family, only the first few."""
        if not len(states := self.states(level)):
            return {0}
        chain = self.transitions(states, REACH, _ANY if level > 1000 else None)
        return {0, *(self.levels(chain.states)[chain.graph.target] - level).tolist()}

    def jumps(self, level: int) -> list[int]:
        """The changes of level that are shown: all if they are few, and else the short ones."""
        found, tail = self.every_jump(level), self.space.tail
        endless = self.instance.has_batches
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
