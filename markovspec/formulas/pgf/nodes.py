"""The states in groups, each of which has one generating function.

A phase has one node for all its high levels. A low level has a node of its own only if the clocks
differ there, or what happens while they run. Other differences are exceptions within the high node.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.actions import clock_table
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import connect, explore
from markovspec.formulas.closed_form.refusal import refusal
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio

from .jumps import LEVEL, Jump, Jumps, Phase, power


class Node(NamedTuple):
    phase: Phase
    level: int
    high: bool  # does it hold all higher levels too?
    running: int | None  # clocks, by the numbers of their rules
    paused: frozenset[int]

    @property
    def clocks(self) -> frozenset[int]:
        return self.paused if self.running is None else self.paused | {self.running}


@dataclass(frozen=True, eq=False)
class Link:
    """A jump between nodes. `step` is the generating function of the change of the level, times the
    probability that the jump ends in this target."""

    source: Node
    target: Node
    jump: Jump
    step: Ratio
    fires: bool
    kept: frozenset[int]  # the clocks that keep their age


class Nodes:
    def __init__(self, jumps: Jumps) -> None:
        self.jumps, self.field, self.instance = jumps, jumps.field, jumps.instance
        self.clocks = {clock.rule: clock for clock in self.instance.clocks}
        self.top, self.status = self._low_states()
        self.at = {state: self._real(*state) for state in self.status}
        self.high_from = {
            phase: self._first_high(phase) for phase, level in self.status if level is None
        }

    def _low_states(
        self,
    ) -> tuple[int, dict[tuple[Phase, int | None], tuple[int | None, frozenset[int]]]]:
        """The last level that may be irregular; and the clocks in each state up to there, and in
        each phase of the high levels, which have the level None."""
        space, tail, top = self.jumps.setting.space, self.jumps.tail, 0
        if space.open and (tail is None or tail.period > 1):
            raise refusal(space.reason or "its rules repeat only after several levels")
        with FLOATS.context():
            window = space.window or explore(self.instance, TruncationSettings(caps=space.caps))
            states = window.states[: window.inside]
            if tail is not None:
                top = (
                    max(tail.horizon, tail.settled, self._longest_fall()) + self._longest_fall() + 1
                )
                require(
                    "symbolic_states",
                    top * len(tail.phases),
                    "The number of states below the regular levels",
                )
                levels = [*range(tail.settled, top + 1), tail.reference]
                states = np.vstack([states[tail.level(states) < tail.settled], tail.states(levels)])
            require("symbolic_states", len(states) / 2, "The number of states")
            table = clock_table(
                connect(self.instance, states, TruncationSettings(sketch=1), FLOATS)
            )
        levels = tail.level(states).tolist() if tail else [0] * len(states)
        phases = tail.shifted(states, -np.array(levels)) if tail else states
        return top, {
            (tuple(phase), level if level <= top else None): (
                None if row[0] < 0 else row[0],
                frozenset(row[1:]) - {-1},
            )
            for phase, level, row in zip(phases.tolist(), levels, table.tolist(), strict=False)
        }

    def _longest_fall(self) -> int:
        assert self.jumps.tail is not None
        return int(-self.jumps.tail.sketch.jump.min(initial=0))

    def _real(self, phase: Phase, level: int | None) -> list[Jump]:
        """The jumps out of a state, without those that change nothing."""

        def is_loop(jump: Jump) -> bool:
            still = jump.phase == phase and not jump.resets and not jump.step - 1
            return still and not any(jump.rule in clock.reset_by for clock in self.clocks.values())

        slotted = self.instance.declared.slotted
        return [jump for jump in self.jumps.out_of(phase, level) if slotted or not is_loop(jump)]

    def flows(self, phase: Phase, level: int, source: int | None) -> dict[tuple[int, Phase], Ratio]:
        """By rule and target: the rate times the generating function of the new level, if the
        jumps of the level `source` are made from `level`."""
        found: dict[tuple[int, Phase], Ratio] = {}
        for jump in self.at[phase, source]:
            flow = self.field(jump.rate.subs(LEVEL, level)) * jump.step
            flow = flow if jump.resets else flow * power(self.field.z, level)
            found[jump.rule, jump.phase] = flow + found.get(
                (jump.rule, jump.phase), self.field.zero
            )
        return found

    def differing(self, phase: Phase, level: int) -> set[int]:
        """The rules that do something else at this level than their high form says."""
        own, usual, zero = (
            self.flows(phase, level, level),
            self.flows(phase, level, None),
            self.field.zero,
        )
        return {key[0] for key in own | usual if own.get(key, zero) - usual.get(key, zero)}

    def _first_high(self, phase: Phase) -> int:
        running, paused = usual = self.status[phase, None]
        levels = [level for level in range(self.top + 1) if (phase, level) in self.status]
        first = min(levels, default=self.top + 1)
        for level in levels:
            competing = self.differing(phase, level) - ({running} if not paused else set())
            if self.status[phase, level] != usual or (
                competing and (running is not None or paused)
            ):
                first = level + 1
        return first

    def node(self, phase: Phase, level: int) -> Node:
        first = self.high_from.get(phase, np.inf)
        if level >= first:
            return Node(phase, int(first), True, *self.status[phase, None])
        return Node(phase, level, False, *self.status[phase, level])

    def every(self) -> list[Node]:
        far = self.jumps.far
        return list(
            dict.fromkeys(
                self.node(phase, far if level is None else level) for phase, level in self.status
            )
        )

    def kept(self, source: Node, rule: int, target: Node) -> frozenset[int]:
        return frozenset(
            k for k in source.clocks & target.clocks if rule not in self.clocks[k].reset_by
        )

    def links(self, source: Node, level: int | None) -> Iterator[Link]:
        """The jumps from one level of a node, or with None those in their high form."""
        for jump in self.at[source.phase, level]:
            for target, step in self._landings(jump, level):
                kept = self.kept(source, jump.rule, target)
                yield Link(source, target, jump, step, jump.rule == source.running, kept)

    def _landings(self, jump: Jump, level: int | None) -> Iterator[tuple[Node, Ratio]]:
        field, rest = self.field, jump.step
        base = 0 if jump.resets else self.jumps.far if level is None else level
        for change in range(jump.least, self.high_from.get(jump.phase, self.top + 1) - base):
            if part := field.coefficient(rest, field.origin, change) * power(field.z, change):
                rest = rest - part
                yield self.node(jump.phase, base + change), part
        if rest:
            yield self.node(jump.phase, self.jumps.far), rest

    def falls_while_running(self) -> bool:
        """Does a high level fall while some clock keeps its age?"""
        links = (link for node in self.every() if node.high for link in self.links(node, None))
        return any(link.kept and (link.jump.least < 0 or link.jump.resets) for link in links)

    def separate_runs(self) -> None:
        """Give low levels nodes of their own, until no jump that keeps a clock leads from a high
        node to a low one."""
        for _ in range(20 * len(self.status)):
            stray = (node for node in self.every() if node.high and self._strays(node))
            if (node := next(stray, None)) is None:
                return
            if node.level + self._longest_fall() >= self.top:
                break
            self.high_from[node.phase] += 1
        raise refusal("a running clock ties every level to the one below")

    def _strays(self, node: Node) -> bool:
        """Do the jumps from the lowest level of a high node treat its clocks in their own way?"""
        if (node.phase, node.level) not in self.status:
            return False
        usual = {
            (x.jump.rule, x.target.phase): x.kept for x in self.links(node, None) if not x.fires
        }
        return any(
            link.kept != usual.get((link.jump.rule, link.target.phase), link.kept)
            or (link.kept and not link.target.high)
            for link in self.links(node, node.level)
        )

    def spell(self, node: Node) -> str:
        instance, tail = self.instance, self.jumps.tail
        parts = []
        for place, (name, value) in enumerate(self.jumps.state(node.phase, node.level).items()):
            if tail is None or name != tail.name or not node.high:
                parts.append(f"{name} = {instance.declared.named(place, value)}")
            elif node.level or len(node.phase) == 1:
                parts.append(f"{name} >= {value}")
        return ", ".join(parts)
