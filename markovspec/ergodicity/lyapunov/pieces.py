"""The phases of high levels, cut into pieces by the rules whose rates grow with the level.

In a retrial queue with n customers in the orbit and j of c servers busy, retrials come at the rate
n * theta. For large n they fill the servers at once. So the phases fall into a *fast* piece,
0 <= j <= c - 1, in which a rate grows with n and hardly any time is spent, and a *slow* piece, j =
c.

Variables such as j are *counted*: they stay symbols, and a piece confines them by linear bounds, so
c can be a symbol too. The other variables of the phase are listed. A *mode* is a phase with numbers
for the listed variables and symbols for the counted ones.

States in which the compiler starts or drops copies of a clock take no time at all. They form
*instant* pieces. (The steps within a slot of discrete time count as slow, each for one unit.)

A piece is cut further into *cells*, in each of which every rule has one form and leads to one
piece.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from markovspec.core.model import CoreRule
from markovspec.ergodicity.phase_process import regions
from markovspec.ergodicity.phase_process.clock_rates import by_means, general_clocks
from markovspec.ergodicity.phase_process.failures import GiveUp, Split
from markovspec.ergodicity.phase_process.high_level import Edge, HighLevel, Phase
from markovspec.ergodicity.phase_process.phase_sets import PhaseSet
from markovspec.ergodicity.phase_process.regions import Region
from markovspec.language.expressions import tree
from markovspec.support.limits import require
from markovspec.symbolic.algebra.translate import to_sympy

STATES_PER_MODE = 2  # a mode costs about as much as so many listed phases


class Pace(NamedTuple):
    """How quickly some phases are left. In slow ones there are no fast edges."""

    fast_edges: list[Edge]
    is_instant: bool = False


@dataclass(eq=False)
class Piece:
    """The phases of a mode within some bounds."""

    mode: Phase
    bounds: Region  # the ranges of the counted variables, followed by the piece's own bounds
    pace: Pace
    # The mode and the bounds, with the value put in for each variable that has only one.
    phase: Phase
    region: Region

    @property
    def is_fast(self) -> bool:
        return bool(self.pace.fast_edges)

    @property
    def is_slow(self) -> bool:
        return not self.pace.fast_edges and not self.pace.is_instant


class Cell(NamedTuple):
    """A part of a piece. In a fast piece only the fast edges are listed; clocks count by means."""

    piece: Piece
    region: Region
    edges: list[Edge]
    targets: list[Piece]  # of each edge
    drops_a_clock: bool  # does some edge drop or restart a general clock?


class Partition:
    """Finds the pieces that can occur at high levels, and their cells."""

    def __init__(self, high: HighLevel, phases: PhaseSet, effort: float) -> None:
        self.high = high
        self.phases = phases
        self.effort = effort
        self.counted = phases.counted
        high.counted |= set(self.counted.values())
        setting = high.setting
        self.ranges: Region = []
        for place, variable in self.counted.items():
            low, *top = (to_sympy(setting.bound(x)) for x in setting.model.variables[place].ends)
            self.ranges += [variable - low, *(end - variable for end in top)]
        self.clocks = general_clocks(setting.rules)
        has_several_laws = len({clock.name for clock in self.clocks}) < len(self.clocks)
        if has_several_laws or any(rule.holds is not None for rule in setting.rules):
            raise GiveUp("a clock is paused, or its law reads the state")
        self._maybe_fast = [rule for rule in setting.rules if self._may_grow(rule)]
        self._by_mode: dict[Phase, list[Piece]] = {}
        self.pieces: list[Piece] = []
        self.cells: list[Cell] = []  # none if no piece is slow
        self._explore()

    def _may_grow(self, rule: CoreRule) -> bool:
        """Is the level in the rule's rate, or in its jump other than as n += ...?"""
        level = self.high.names[self.high.place]
        for variable, value in rule.do:
            if variable != level and level in value.names:
                return True
            if variable == level and tree.split(value, "add", {level})[1] != tree.name(level):
                return True
        return level in rule.rate.names

    def _explore(self) -> None:
        """Fill `pieces` and `cells`: begin with the pieces that can occur, and follow the edges."""
        high = self.high
        modes = self.phases.modes()
        require(
            "symbolic_states", STATES_PER_MODE * len(modes) / self.effort, "The number of phases"
        )
        for mode in modes:
            self.pieces += (x for x in self._pieces_of(mode) if self.phases.meets(mode, x.bounds))
        if not self.pieces:
            raise GiveUp("no phase was found that occurs at high levels")
        leaving_rules = self._rules_that_may_leave(modes)
        some_are_slow = any(piece.is_slow for piece in self.pieces)
        for piece in self.pieces:  # the list grows meanwhile
            for variable in self.counted.values():
                if not any(bound.coeff(variable) < 0 for bound in piece.bounds):
                    raise GiveUp("more than one variable is unbounded")
            reached = []
            if some_are_slow:
                describe = functools.partial(self._cell, piece)
                for _, cell in regions.split_into_cases(high, piece.region, describe):
                    self.cells.append(cell)
                    reached += cell.targets
            if not piece.is_slow and leaving_rules:  # a slow rule may still come first
                follow = functools.partial(self._targets, piece, leaving_rules)
                for _, targets in regions.split_into_cases(high, piece.region, follow):
                    reached += targets
            self.pieces += [
                target for target in dict.fromkeys(reached) if target not in self.pieces
            ]

    def _rules_that_may_leave(self, modes: list[Phase]) -> list[CoreRule]:
        """The rules that might lead out of the pieces that have been found so far."""
        high = self.high
        if len(self.pieces) < sum(map(len, self._by_mode.values())):
            return high.setting.rules
        instance = high.setting.space.instance
        listed = [p for p in range(len(high.names)) if p not in (*self.counted, high.place)]
        ends = [(instance.low[place], instance.high[place]) for place in listed]
        all_modes = math.prod(math.inf if top is None else top - low + 1 for low, top in ends)
        if len(modes) >= all_modes * high.period:
            return []
        names = {high.names[place] for place in listed}
        return [rule for rule in high.setting.rules if names & dict(rule.do).keys()]

    # Pieces

    def _pieces_of(self, mode: Phase) -> list[Piece]:
        """All pieces of a mode, whether or not they can occur."""
        if mode in self._by_mode:
            return self._by_mode[mode]
        high = self.high
        size = STATES_PER_MODE * len(self._by_mode) / self.effort
        require("symbolic_states", size, "The number of phases")
        pieces = []
        find_pace = functools.partial(self._pace, mode)
        for whole, pace in regions.split_into_cases(high, self.ranges, find_pace):
            is_slow = not pace.fast_edges and not pace.is_instant
            parts = self._slow_parts(mode, whole) if is_slow else [whole]
            for bounds in parts:
                values = regions.forced_values(high, bounds)
                inner = regions.substituted(bounds, values)
                on_variables = [bound for bound in inner if bound.free_symbols & high.counted]
                on_parameters = [bound for bound in inner if bound not in on_variables]
                with high.within([]):
                    exists = all(map(high.at_least_zero, on_parameters))
                if exists:
                    phase = tuple(regions.substituted(mode, values))
                    pieces.append(Piece(mode, bounds, pace, phase, on_variables))
        self._by_mode[mode] = pieces
        return pieces

    def _pace(self, phase: Phase) -> Pace:
        if not self.high.setting.model.time.is_discrete and self.high.is_instant(phase):
            return Pace([], is_instant=True)
        return Pace(self._fast_edges(phase))

    def _fast_edges(self, phase: Phase) -> list[Edge]:
        """The edges whose rate, or whose jump, grows with the level."""
        high = self.high
        edges = high.edges(phase, self._maybe_fast)
        if any(edge.target is None and edge.rule.after is not None for edge in edges):
            raise GiveUp("a clock leads to a low level")
        growing = [edge for edge in edges if edge.target is None or high.order(edge.rate) > 0]
        moving = [edge for edge in growing if not self._changes_nothing(edge)]
        return [edge for edge in moving if not high.leading_term_is_zero(edge.rate)]

    def _changes_nothing(self, edge: Edge) -> bool:
        """Is the edge a loop throughout the region, as a retrial that finds all servers busy is?"""
        if edge.target is None or edge.jump != 0 or edge.is_batch or edge.rule.restart:
            return False
        steps = [edge.step(place) for place in range(len(edge.source))]
        return all(self.high.known(step) and self.high.known(-step) for step in steps)

    def _slow_parts(self, mode: Phase, bounds: Region) -> list[Region]:
        """A thin slow region in its layers. A thick one as its first layer and the rest, if that
        rest cannot occur: j = c and j > c, where j has no upper end."""
        layers = regions.layers(self.high, bounds)
        if len(layers) == 1:
            for bound in bounds[len(self.ranges) :]:
                beyond_first_layer = [*bounds, bound - 1]
                exists = self.high.assumed.allows(*beyond_first_layer)
                if exists and not self.phases.meets(mode, beyond_first_layer):
                    return [[*bounds, -bound], beyond_first_layer]
        return layers

    # Cells

    def _cell(self, piece: Piece) -> Cell:
        """The cell of the current region. Raises `Split` if that must be cut first."""
        high = self.high
        if piece.is_fast:
            edges = self._fast_edges(piece.phase)
        else:
            every_edge = high.edges(piece.phase)
            edges = [
                e for e in every_edge if not (e.rate.has(high.level) and self._changes_nothing(e))
            ]
        targets = [self._target_piece(edge, piece) for edge in edges]
        running = [clock for clock in self.clocks if high.edges(piece.phase, [clock])]
        drops_a_clock = any(
            edge.rule.resets(clock) or not high.edges(edge.target or (), [clock])
            for clock in running
            for edge in edges
            if edge.rule is not clock
        )
        return Cell(piece, high.region, by_means(high, edges), targets, drops_a_clock)

    def _targets(self, piece: Piece, rules: list[CoreRule]) -> list[Piece]:
        return [self._target_piece(edge, piece) for edge in self.high.edges(piece.phase, rules)]

    def _target_piece(self, edge: Edge, source: Piece) -> Piece:
        """The piece that an edge leads to, from all of the current region."""
        if edge.target is None:
            raise GiveUp("some jumps go to a low level")
        high = self.high
        mode = tuple(self.counted.get(place, value) for place, value in enumerate(edge.target))
        if any(not x.is_Integer for place, x in enumerate(mode) if place not in self.counted):
            raise GiveUp("the other variables depend on the counted ones")
        values = {variable: edge.target[place] for place, variable in self.counted.items()}
        candidates = []
        for piece in self._pieces_of(mode):
            tests = regions.substituted(piece.bounds[len(self.ranges) :], values)
            if not any(high.known(test) is False for test in tests):
                candidates.append((piece, tests))
        for piece, tests in candidates[:-1]:
            open_tests = [test for test in tests if high.known(test) is None]
            if open_tests and high.is_whole(open_tests[0]):
                raise Split(open_tests[0])  # also for one such as c >= 2, which need not be assumed
            if all(map(high.at_least_zero, tests)):
                return piece
        # Where a jump would leave the ranges, its rate is zero and any piece will do.
        return candidates[-1][0] if candidates else source
