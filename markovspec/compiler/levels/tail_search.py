"""Finding the level from which a chain with one unbounded variable repeats itself.

Matrix-analytic methods need a generator whose high levels all have the same phases and the same
pattern of edges, though their rates may differ. A level is one value of the unbounded variable, or
a run of several if the rules are periodic in it, as with n % 2. That *tail* is found in two steps:

1. Guess its phases from the middle of a window of explored states.
2. Confirm the guess. Between two break points of the rules no edge can appear or vanish, so it is
   enough to compare the edges at each break point, and beyond the last, with those in the middle.

Where that fails, the window is too low, or the model has no tail. A change that no window can
reach, as at n = 10**18, is only noted in the tail, which then describes the levels below it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.states.chain import FLOATS, Chain
from markovspec.compiler.states.index import Index, unique_states
from markovspec.compiler.states.transitions import Transitions, columns_of
from markovspec.large_levels import FARTHEST, Breakpoints, degree
from markovspec.support.limits import limits, require
from markovspec_backends import Array

from .rule_breakpoints import far_values, merged_breakpoints, rule_breakpoints
from .tail import LEAST_REFERENCE, Tail

_LONGEST_PERIOD = 1000  # values of the variable in one level
_PATIENCE = 64  # levels of a window for each phase, before the phases are said not to repeat
_STATES_AT_ONCE = 200_000  # whose edges are listed together


class NoTail(NamedTuple):
    reason: str
    is_final: bool = False  # or should the window still grow past the rules' break points?


class LargerWindow(NamedTuple):
    cap: int  # the last value of the variable in the window to try next


def find_tail(window: Chain, place: int, cap: int) -> Tail | NoTail | LargerWindow:
    """The tail in the variable at `place`, from a window that holds its values up to `cap`."""
    return _TailSearch(window, place, cap).run()


class _TailSearch:
    def __init__(self, window: Chain, place: int, cap: int) -> None:
        self.window = window
        self.instance = window.instance
        self.place = place
        self.name = self.instance.names[place]
        self.low = self.instance.low[place]
        self.height = cap - self.low
        self.offset = window.states[:, place] - self.low  # of each state
        without_level = window.states.copy()
        without_level[:, place] = self.low
        # The values that the other variables take together, and the number of each state's.
        self.phases, self.phase = unique_states(without_level)
        require("phases", len(self.phases), "A level")
        self.doubled = LargerWindow(self.low + 2 * self.height)

    def run(self) -> Tail | NoTail | LargerWindow:
        high_states = self.phases.copy()
        high_states[:, self.place] = FARTHEST
        if reason := self._growing_family(high_states):
            return NoTail(reason)
        changes = rule_breakpoints(self.instance, high_states, self.name)
        period = math.lcm(*(change.period or 0 for change in changes))
        if not 0 < period <= _LONGEST_PERIOD:
            reasons = [change.unknown for change in changes if change.unknown]
            aperiodic = f'the rules do not settle into a short period in "{self.name}"'
            return NoTail(reasons[0] if reasons else aperiodic)
        guess = self._guess(period, changes)
        if guess is not None:
            return self._confirmed(guess)
        graph = self.window.graph
        longest_jump = int(np.abs(self.offset[graph.target] - self.offset[graph.source]).max())
        enough = _PATIENCE * (len(self.phases) + period) + 4 * longest_jump
        last_change = merged_breakpoints(changes, self.low)[-1] - self.low
        if self.height > max(enough, 4 * last_change):
            return NoTail("the phases of the levels do not repeat", is_final=True)
        return self.doubled

    def _growing_family(self, high_states: Array) -> str:
        """Why some family of rules has other members at each level; or the empty text."""
        columns = columns_of(self.instance, high_states)
        variables = frozenset(self.instance.names)
        for rule in self.instance.rules:
            ends = [end for index in rule.each for end in index.ends if self.name in end.names]
            if any(
                end.names - variables or degree(end, self.name, columns, 1) != 0 for end in ends
            ):
                return f'the family of rule "{rule.name}" grows with "{self.name}"'
            if rule.endless and self.name in mass_of(rule, variables).mass.names:
                return f'the masses of rule "{rule.name}" change with "{self.name}"'
        return ""

    def _guess(self, period: int, changes: list[Breakpoints]) -> Tail | None:
        """The tail that the window's third quarter suggests, if the phases repeat there.

        They may repeat only with a multiple of the rules' `period`, as when all jumps are even.
        """
        inside = self.window.inside
        require("memory", 4 * (self.height + 1) * len(self.phases), "Finding the tail")
        is_state = np.zeros((self.height + 1, len(self.phases)), dtype=bool)
        is_state[self.offset[:inside], self.phase[:inside]] = True
        begin = self.height // 2
        end = self.height * 3 // 4 + 1  # higher up, states may lack only because of the cap
        if not is_state[begin:end].any():
            return None
        for width in range(period, min((end - begin) // 2, _LONGEST_PERIOD) + 1, period):
            differs = (is_state[: end - width] != is_state[width:end]).any(axis=1)
            if differs[begin:].any():
                continue
            settled = math.ceil((np.flatnonzero(differs).max(initial=-1) + 1) / width)
            residue, phase = np.nonzero(is_state[settled * width : (settled + 1) * width])
            phases = self.phases[phase]
            phases[:, self.place] += residue
            break_levels = np.unique((merged_breakpoints(changes, self.low) - self.low) // width)
            far = tuple(sorted({(value - self.low) // width for value in self._far(changes)}))
            return Tail(self.instance, self.place, width, phases, settled, break_levels, far)
        return None

    def _far(self, changes: list[Breakpoints]) -> list[int]:
        """The break points that no state can hold."""
        if far_values(changes) and self.instance.has_batches:
            # A test such as k <= n has one wherever the states are put, so they are put lower.
            states = self.phases.copy()
            states[:, self.place] = self.low + LEAST_REFERENCE
            changes = rule_breakpoints(self.instance, states, self.name)
        return far_values(changes)

    def _confirmed(self, tail: Tail) -> Tail | NoTail | LargerWindow:
        """The tail, if all levels above the middle of the window have the middle's edges.

        Its first level is then raised to the last one below the middle whose edges differ.
        """
        middle = self.height // 2 // tail.period + 1
        marks = tail.breakpoints
        levels = np.unique(
            [*marks, *(marks + 1), middle, middle + 1, tail.reference, 2 * tail.reference]
        )
        upper = levels[levels >= middle].tolist()
        lower = levels[levels < middle][::-1].tolist()
        edges = _LevelEdges(tail, upper, lower)
        edges.check(middle)
        pattern = _Pattern(edges, middle)
        if self._leads_elsewhere(tail, pattern) or (pattern.is_curved and middle <= tail.horizon):
            return self.doubled
        for level in upper:
            edges.check(level)
            if not pattern.holds_at(level):
                return self._after_change(tail, edges, level)
        for level in lower:
            if level <= tail.settled:
                break
            if not pattern.holds_at(level):
                return replace(tail, settled=level)
        return tail

    def _leads_elsewhere(self, tail: Tail, pattern: "_Pattern") -> bool:
        """Does a jump reach a high state that is no phase of the tail, or leap over the middle?"""
        window = self.window
        is_single_jump = np.array([not rule.endless for rule in self.instance.rules])
        leaps = tail.level(window.states[window.graph.source]) < pattern.level
        leaps &= (window.graph.target >= window.inside) & is_single_jump[window.rule]
        targets = [edges.target for edges in pattern.edges]
        high_targets = [target[tail.level(target) >= pattern.level] for target in targets]
        reached = np.vstack([window.states[window.inside :], *high_targets])
        phases = Index(tail.phases).find(tail.shifted(reached, -tail.level(reached)))
        return bool(leaps.any() or (phases < 0).any())

    def _after_change(
        self, tail: Tail, edges: "_LevelEdges", level: int
    ) -> Tail | NoTail | LargerWindow:
        """What follows if the edges at `level`, above the middle, differ from those in it."""
        is_past_all_changes = level >= tail.reference
        if is_past_all_changes and self.height > 2 * tail.first_value(tail.horizon + _PATIENCE):
            return NoTail("the rules never stop changing their form", is_final=True)
        rises = any((tail.level(rule.target) > level).any() for rule in edges.at(level))
        if level > limits.levels and rises:
            edges.check(level + 1)  # too far to explore, but a fault there says more than a limit
        if level > limits.levels and not is_past_all_changes:
            # No window can reach it, so it counts as a far change.
            is_far = tail.breakpoints >= level - 1
            far = (*tail.breakpoints[is_far].tolist(), *tail.far_breakpoints)
            below = replace(tail, breakpoints=tail.breakpoints[~is_far], far_breakpoints=far)
            if 2 * below.reference < level - 1:
                return self._confirmed(below)
        height = 2 * self.height if is_past_all_changes else 2 * (level + 1) * tail.period
        return LargerWindow(self.low + max(height, self.height + 4))


class _RuleEdges(NamedTuple):
    """The edges of one rule out of one level."""

    source: Array  # the numbers of phases
    target: Array  # states


class _LevelEdges:
    """The edges out of the tail's phases at some levels, listed for many levels at a time.

    `upper` and `lower` are the levels that will be asked for, each in that order.
    """

    def __init__(self, tail: Tail, upper: list[int], lower: list[int]) -> None:
        self.tail = tail
        self._coming = upper + lower
        self._count = max(_STATES_AT_ONCE // len(tail.phases), 2)
        self._list(upper[: self._count] + lower[: self._count])

    def _list(self, levels: list[int]) -> None:
        tail = self.tail
        self._levels = levels
        cut = TruncationSettings(sketch=tail.period)
        self._moves = Transitions(tail.instance, tail.states(levels), cut, FLOATS)
        self._faulty = self._moves.faulty()

    def _rows(self, level: int) -> tuple[int, int]:
        """Where the states of a level begin and end, among those that are listed."""
        if level not in self._levels:
            later = self._coming[self._coming.index(level) + 1 :] if level in self._coming else []
            self._list([level, *later[: self._count - 1]])
        begin = self._levels.index(level) * len(self.tail.phases)
        return begin, begin + len(self.tail.phases)

    def check(self, level: int) -> None:
        """Raise the fault of a rule at this level, if there is one."""
        begin, end = self._rows(level)
        self._moves.check(np.arange(begin, end))

    def is_faulty(self, level: int) -> bool:
        begin, end = self._rows(level)
        return bool(self._faulty[begin:end].any())

    def at(self, level: int) -> list[_RuleEdges]:
        """The edges of each rule."""
        begin, end = self._rows(level)
        edges = []
        for firing in self._moves.firings:
            rows = slice(*np.searchsorted(firing.rows.source, (begin, end)))
            edges.append(_RuleEdges(firing.rows.source[rows] - begin, firing.target[rows]))
        return edges


class _Pattern:
    """The edges of one level, and how their targets follow the level.

    An edge has the slope 0 if its target keeps its distance, as for n -= 1, and -1 if the target is
    fixed, as for n = 0. Any other slope, as for n = n // 2, is *curved*.
    """

    def __init__(self, listing: _LevelEdges, level: int) -> None:
        self.level = level
        self.edges = listing.at(level)
        self._listing = listing
        tail = listing.tail
        self._slopes = []
        for here, above in zip(self.edges, listing.at(level + 1), strict=True):
            if len(here.source) == len(above.source):
                rise = above.target[:, tail.position] - here.target[:, tail.position]
                self._slopes.append(rise / tail.period - 1)
            else:
                self._slopes.append(np.zeros(len(here.source)))

    @property
    def is_curved(self) -> bool:
        return any(((slope != 0) & (slope != -1)).any() for slope in self._slopes)

    def holds_at(self, level: int) -> bool:
        """Are the edges at `level` these, moved up or down? Curved ones may end at any level."""
        if self._listing.is_faulty(level):
            return False
        tail = self._listing.tail
        rules = zip(self._listing.at(level), self.edges, self._slopes, strict=True)
        for there, here, slope in rules:
            if not np.array_equal(there.source, here.source):
                return False
            difference = there.target - here.target
            expected = (1 + slope) * (level - self.level) * tail.period
            is_straight = (slope == 0) | (slope == -1)
            difference[:, tail.position] = is_straight & (difference[:, tail.position] != expected)
            if difference.any():
                return False
        return True
