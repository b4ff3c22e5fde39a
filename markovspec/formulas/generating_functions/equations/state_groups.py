"""The states in groups, each of which gets one partial generating function.

A state is a phase and a level; the level is the one unbounded variable. A paper on the M/G/1 queue
has one generating function for all the states with a busy server, and a single probability for the
empty system. Likewise here, each phase has one *unbounded group* for all its levels from some level
on, and each lower level is a group of its own.

All states of a group have the same *regime*: the same clock (a general time, such as a service)
runs, the same clocks are paused, and time passes in all or in none. If there is a clock, then the
other rules also act alike in all of them. Any other difference at a low level, such as a departure
that cannot happen at level 0, is left as an exception within the unbounded group.

Throughout, the level None stands for all high levels: those at which the rules have their last
form.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.actions import clock_table
from markovspec.compiler.states.chain import FLOATS, is_instant
from markovspec.compiler.states.search import connect, explore
from markovspec.formulas.common.method import refusal
from markovspec.formulas.generating_functions.series.transforms import clock_transform
from markovspec.support.limits import require
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec_backends import Array

from .jumps import LEVEL, Jump, Jumps, Phase

Clocks = frozenset[int]  # by the numbers of their rules
NO_CLOCK = -1  # in the compiler's table of clocks


class Regime(NamedTuple):
    """The clocks of a state, and whether it is one in which no time passes."""

    running: int | None
    paused: Clocks
    is_instant: bool


class Group(NamedTuple):
    """The state with this phase and level; and if `is_unbounded`, all higher levels with it."""

    phase: Phase
    level: int
    is_unbounded: bool
    regime: Regime

    @property
    def running(self) -> int | None:
        return self.regime.running

    @property
    def clocks(self) -> Clocks:
        """The clocks that run or are paused."""
        paused = self.regime.paused
        return paused if self.running is None else paused | {self.running}


@dataclass(frozen=True, eq=False)
class Transition:
    """The part of a jump that leads from one group to another.

    `step` is the generating function of the change of the level, over the outcomes that end in
    `target`. At z = 1 it is their probability.
    """

    source: Group
    target: Group
    jump: Jump
    step: Ratio
    fires: bool  # is it the end of the clock that runs in the source?
    kept: Clocks  # those that keep their age


class StateGroups:
    """The groups of a model's states. `top` is the last level that may be irregular."""

    def __init__(self, jumps: Jumps) -> None:
        self.jumps = jumps
        self.field = jumps.field
        self.instance = jumps.instance
        self.clocks = {clock.rule: clock for clock in self.instance.clocks}
        setting = jumps.setting
        self.transforms = {k: clock_transform(setting, setting.rules[k]) for k in self.clocks}
        self.top = self._last_irregular_level()
        # These two have each state up to `top`, and each phase of the high levels.
        self._regimes = self._find_regimes()
        self._jumps_from = {state: self._effective_jumps(*state) for state in self._regimes}
        # For each phase of the high levels, the lowest level of its unbounded group.
        self._unbounded_from = {
            phase: self._first_alike(phase) for phase, level in self._regimes if level is None
        }

    @property
    def is_finite(self) -> bool:
        return not self._unbounded_from

    def _longest_fall(self) -> int:
        """The most levels that one jump from a high level goes down, resets aside."""
        assert self.jumps.tail is not None
        return int(-self.jumps.tail.high_level.jump.min(initial=0))

    def _last_irregular_level(self) -> int:
        """A level above which no rule changes its form, and no jump falls to where one does."""
        tail = self.jumps.tail
        if tail is None:
            return 0
        with FLOATS.context():
            fall = self._longest_fall()
        top = max(tail.horizon, tail.settled, fall) + fall + 1
        what = "The number of states below the regular levels"
        require("symbolic_states", top * len(tail.phases), what)
        return top

    def _listed_states(self) -> Array:
        """The reachable states up to `top`, and those of one high level, as rows."""
        space = self.jumps.setting.space
        tail = self.jumps.tail
        low_part = space.window or explore(self.instance, TruncationSettings(caps=space.caps))
        states = low_part.states[: low_part.inside]
        if tail is None:
            return states
        # From the level `settled` on, all levels have the same phases.
        levels = [*range(tail.settled, self.top + 1), self.jumps.far_level]
        return np.vstack([states[tail.level(states) < tail.settled], tail.states(levels)])

    def _find_regimes(self) -> dict[tuple[Phase, int | None], Regime]:
        tail = self.jumps.tail
        with FLOATS.context():
            states = self._listed_states()
            # Most of them end up in a few groups, so they count half.
            require("symbolic_states", len(states) / 2, "The number of states")
            chain = connect(self.instance, states, TruncationSettings(sketch=1), FLOATS)
            clock_rows = clock_table(chain)[: len(states)].tolist()
            instants = is_instant(self.instance, states).tolist()
        levels = tail.level(states) if tail else np.zeros(len(states), dtype=int)
        phases = tail.shifted(states, -levels) if tail else states
        regimes: dict[tuple[Phase, int | None], Regime] = {}
        for row, (phase, level) in enumerate(zip(phases.tolist(), levels.tolist(), strict=True)):
            running, *paused = clock_rows[row]
            regimes[tuple(phase), level if level <= self.top else None] = Regime(
                None if running == NO_CLOCK else running,
                frozenset(paused) - {NO_CLOCK},
                instants[row],
            )
        return regimes

    def _effective_jumps(self, phase: Phase, level: int | None) -> list[Jump]:
        """The jumps out of a state, without those that change neither it nor a clock.

        In discrete time all are kept, since each takes its turn in a slot.
        """

        def changes_nothing(jump: Jump) -> bool:
            stays = jump.phase == phase and not jump.resets and not jump.step - 1
            return stays and not any(jump.rule in clock.reset_by for clock in self.clocks.values())

        jumps = self.jumps.out_of(phase, level)
        if self.instance.time.is_discrete:
            return jumps
        return [jump for jump in jumps if not changes_nothing(jump)]

    def _flows(self, jumps: list[Jump], level: int) -> dict[tuple[int, Phase], Ratio]:
        """By rule and new phase: the rate times the generating function of the new level, if these
        jumps are made from `level`."""
        field = self.field
        flows: dict[tuple[int, Phase], Ratio] = {}
        for jump in jumps:
            new_level = jump.step if jump.resets else jump.step * field.z_to(level)
            flow = field(jump.rate.subs(LEVEL, level)) * new_level
            flows[jump.rule, jump.phase] = flow + flows.get((jump.rule, jump.phase), field.zero)
        return flows

    def irregular_rules(self, phase: Phase, level: int) -> set[int]:
        """The rules that do something else at this level than their form at high levels says."""
        actual = self._flows(self._jumps_from[phase, level], level)
        regular = self._flows(self._jumps_from[phase, None], level)
        zero = self.field.zero
        return {
            rule
            for rule, target in actual | regular
            if actual.get((rule, target), zero) - regular.get((rule, target), zero)
        }

    def _first_alike(self, phase: Phase) -> int:
        """The lowest level from which the states of a phase can be one group."""
        regime = self._regimes[phase, None]
        has_clocks = regime.running is not None or bool(regime.paused)
        # What the running clock does when it fires may differ, since that ends the run.
        may_differ = set() if regime.paused else {regime.running}
        levels = [level for level in range(self.top + 1) if (phase, level) in self._regimes]
        first = min(levels, default=self.top + 1)
        for level in levels:
            differs_during_run = has_clocks and self.irregular_rules(phase, level) - may_differ
            if self._regimes[phase, level] != regime or differs_during_run:
                first = level + 1
        return first

    def group_of(self, phase: Phase, level: int) -> Group:
        first = self._unbounded_from.get(phase)
        if first is not None and level >= first:
            return Group(phase, first, True, self._regimes[phase, None])
        return Group(phase, level, False, self._regimes[phase, level])

    def all(self) -> list[Group]:
        far = self.jumps.far_level
        groups = (self.group_of(p, far if level is None else level) for p, level in self._regimes)
        return list(dict.fromkeys(groups))

    def low_levels(self, group: Group) -> list[int]:
        """The reachable levels of an unbounded group at which its jumps may be exceptions."""
        if not group.is_unbounded:
            return []
        return [k for k in range(group.level, self.top + 1) if (group.phase, k) in self._regimes]

    def regular_transitions(self, source: Group) -> list[Transition]:
        """The transitions out of a group, without regard to any exceptions."""
        return self.transitions(source, None if source.is_unbounded else source.level)

    def transitions(self, source: Group, level: int | None) -> list[Transition]:
        """The transitions out of one level of a group."""
        transitions = []
        for jump in self._jumps_from[source.phase, level]:
            for target, step in self._landings(jump, level):
                kept = frozenset(
                    clock
                    for clock in source.clocks & target.clocks
                    if jump.rule not in self.clocks[clock].reset_by
                )
                fires = jump.rule == source.running
                transitions.append(Transition(source, target, jump, step, fires, kept))
        return transitions

    def _landings(self, jump: Jump, level: int | None) -> Iterator[tuple[Group, Ratio]]:
        """Each group in which a jump from this level can end, with its part of the jump's step."""
        field = self.field
        start = self.jumps.far_level if level is None else level
        base = 0 if jump.resets else start
        rest = jump.step
        first_unbounded = self._unbounded_from.get(jump.phase, self.top + 1)
        for change in range(jump.least_change, first_unbounded - base):
            part = field.coefficient(rest, field.origin, change) * field.z_to(change)
            if part:
                rest = rest - part
                yield self.group_of(jump.phase, base + change), part
        if rest:
            yield self.group_of(jump.phase, self.jumps.far_level), rest

    def falls_while_a_clock_runs(self) -> bool:
        """Can a high level go down while some clock keeps its age, as in the GI/M/1 queue?"""
        return any(
            transition.kept and (transition.jump.least_change < 0 or transition.jump.resets)
            for group in self.all()
            if group.is_unbounded
            for transition in self.regular_transitions(group)
        )

    def separate_runs(self) -> None:
        """Take low levels out of the unbounded groups, until a clock that has started in such a
        group stays in unbounded groups, and is kept by the same jumps at all levels."""
        while True:
            unfit = (group for group in self.all() if self._lowest_level_is_unfit(group))
            group = next(unfit, None)
            if group is None:
                return
            if group.level + self._longest_fall() >= self.top:
                raise refusal("a running clock ties every level to the one below")
            self._unbounded_from[group.phase] += 1

    def _lowest_level_is_unfit(self, group: Group) -> bool:
        """Do the jumps from the lowest level of an unbounded group treat clocks differently?"""
        if not group.is_unbounded or (group.phase, group.level) not in self._regimes:
            return False
        regularly_kept = {
            (transition.jump.rule, transition.target.phase): transition.kept
            for transition in self.regular_transitions(group)
            if not transition.fires
        }
        for transition in self.transitions(group, group.level):
            outcome = (transition.jump.rule, transition.target.phase)
            if transition.kept != regularly_kept.get(outcome, transition.kept):
                return True
            if transition.kept and not transition.target.is_unbounded:
                return True
        return False

    def spell(self, group: Group) -> str:
        """The group for a reader, as in "n >= 1, server = busy"."""
        tail = self.jumps.tail
        parts = []
        for place, (name, value) in enumerate(self.jumps.state(group.phase, group.level).items()):
            if tail is None or name != tail.name or not group.is_unbounded:
                parts.append(f"{name} = {self.instance.model.named(place, value)}")
            elif group.level or len(group.phase) == 1:
                parts.append(f"{name} >= {value}")
        return ", ".join(parts)
