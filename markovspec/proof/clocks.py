"""Clocks as phases, for the checker of proofs.

A rule with `after` fires when a random time has passed. If that time is of phase type (Neuts), the
model is a Markov chain once the phase of each running clock is part of the state. In discrete time
the phase is the age of the clock in slots, and its "rates" are the hazard P(T = k | T >= k) and the
chance of going on. The checker derives the phases from the arguments of the law itself, exactly or
in balls.

A rule may have several independent clocks (`copies`), and a law may read the state in which its
clock starts. So the clocks of a rule are a sorted tuple of pairs: the values that a clock's law has
read, and its phase.
"""

from __future__ import annotations

import collections
import functools
from typing import NamedTuple

from flint import fmpq

from markovspec.language.expressions import tree
from markovspec.language.laws import SUM_TOLERANCE
from markovspec.language.laws.phase_type import ROUNDING_OF_FLOATS
from markovspec.support.limits import require

from .actions import Action, is_true, positive_or_none, remembering
from .batches import Point
from .binding import ClockLaw
from .expressions import evaluate
from .values import NotProved, Value, divide, is_exact

Copy = tuple[tuple[Value, ...], int]  # one clock: the values that its law has read, and its phase
Running = tuple[Copy, ...]
Step = tuple[int | None, Value]  # the next phase, or None if the clock fires; and the rate

# The language scales the probabilities in a law to the sum 1 if they miss it by no more than this.
_TOLERANCE = fmpq(1, int(1 / SUM_TOLERANCE))
# But entry probabilities of `phase_type` that lack more than this leave an atom at zero.
_LEAST_ATOM = fmpq(1, int(1 / ROUNDING_OF_FLOATS))


class Phases(NamedTuple):
    """The probability of starting in each phase, and the steps out of each."""

    entry: list[Value]
    steps: list[list[Step]]


class _Unfit(Exception):
    """Why a law has no phases, as the end of a sentence about its clock."""


def _positive(value: Value) -> Value:
    if not value > 0:
        raise _Unfit("has an argument that was not shown to be positive")
    return value


def _scaled_to_one(chances: list[Value]) -> list[Value]:
    total = sum(chances)
    if any(chance < 0 for chance in chances) or not abs(total - 1) <= _TOLERANCE:
        raise _Unfit("has probabilities that do not sum to 1")
    return [divide(chance, total) for chance in chances]


def _erlang(order: list[Value], rate: list[Value]) -> Phases:
    count = _positive(order[0])
    if not isinstance(count, int):
        raise _Unfit("is not of phase type")
    require("phases", count, "The law")
    following = [*range(1, count), None]
    return Phases([1], [[(phase, _positive(rate[0]))] for phase in following])


def _hyperexponential(weights: list[Value], rates: list[Value]) -> Phases:
    return Phases(_scaled_to_one(weights), [[(None, _positive(rate))] for rate in rates])


def _phase_type(alpha: list[Value], matrix: list[Value]) -> Phases:
    """`matrix` holds the subgenerator row by row."""
    if not 1 - sum(alpha) <= _LEAST_ATOM:
        raise _Unfit("can take no time")
    order = len(alpha)
    steps = []
    for phase in range(order):
        row = matrix[phase * order : (phase + 1) * order]
        absorption = -sum(row)
        if absorption < 0 and absorption >= _TOLERANCE * row[phase]:  # rounding, so 0 is meant
            absorption = 0
        onward: list[Step] = [(other, rate) for other, rate in enumerate(row) if other != phase]
        steps.append([*onward, (None, absorption)])
    return Phases(_scaled_to_one(alpha), steps)


def _geometric_slots(chance: list[Value]) -> Phases:
    return Phases([1], [[(None, _positive(chance[0])), (0, 1 - chance[0])]])


def _discrete_slots(times: list[Value], chances: list[Value]) -> Phases:
    """The phase is the number of slots that have passed."""
    masses: dict[int, Value] = collections.defaultdict(int)
    for time, chance in zip(times, _scaled_to_one(chances), strict=True):
        if chance == 0:
            continue
        if not isinstance(time, int) or time < 1:
            raise _Unfit("was not shown to take a whole number of slots")
        masses[time] += chance
    require("phases", max(masses), "The number of slots")
    steps: list[list[Step]] = []
    later = 0  # P(T > slots)
    for slots in range(max(masses), 0, -1):
        ends = masses.get(slots, 0)
        if later == 0:
            steps.append([(None, 1)])
        elif ends == 0:
            steps.append([(slots, 1)])
        else:
            steps.append([(None, divide(ends, ends + later)), (slots, divide(later, ends + later))])
        later = later + ends
    return Phases([1], steps[::-1])


# From the arguments of a law, each as the list of its entries, to its phases.
_IN_CONTINUOUS_TIME = {
    "exponential": functools.partial(_erlang, [1]),
    "erlang": _erlang,
    "gamma": _erlang,
    "hyperexponential": _hyperexponential,
    "phase_type": _phase_type,
}
_IN_SLOTS = {
    "geometric": _geometric_slots,
    "discrete": _discrete_slots,
    "deterministic": lambda time: _discrete_slots(time, [1]),
}


class Clock:
    """The clocks of one rule."""

    def __init__(self, action: Action, law: ClockLaw) -> None:
        rule = action.rule
        function = functools.partial(remembering, action.model.names)
        self.name = rule.name
        self.is_paused = function(rule.pause or tree.FALSE, is_true)
        self.phases = functools.cache(self._phases)
        self._action = action
        self._law = law
        self._copies = function(rule.copies or tree.ONE)
        entries = (entry for argument in law.arguments for entry in argument)
        self._reading_state = {entry: function(entry) for entry in entries if entry.names}
        self._builders: dict = _IN_SLOTS if rule.slotted else _IN_CONTINUOUS_TIME
        if law.name not in self._builders:
            raise NotProved(f'the clock of rule "{self.name}" is not of phase type')
        if not self._reading_state:
            self.phases(())  # so that a law out of scope is refused before any work

    def _phases(self, values_read: tuple[Value, ...]) -> Phases:
        """The phases, if the arguments that read the state have these values. Steps whose rate is 0
        are left out, and an entry probability of 0 is None."""
        known = dict(zip(self._reading_state, values_read, strict=True))
        arguments = [
            [known[entry] if entry.names else evaluate(entry, {}) for entry in argument]
            for argument in self._law.arguments
        ]
        try:
            entry, steps = self._builders[self._law.name](*arguments)
        except _Unfit as reason:
            raise NotProved(f'the clock of rule "{self.name}" {reason}') from None
        return Phases(
            list(map(positive_or_none, entry)),
            [[step for step in row if positive_or_none(step[1]) is not None] for row in steps],
        )

    def after_jump(self, running: Running, point: Point) -> dict[Running, Value]:
        """The law of the clocks after a jump to `point`. New ones start, or ones that are chosen at
        random are dropped, until there are as many as the rule asks for there."""
        wanted = self._copies(point)
        if wanted == 0 or not self._action.clock_runs(point):
            wanted = 0
        if not isinstance(wanted, int) or wanted < 0:
            raise NotProved(f'the copies of rule "{self.name}" are not a bounded count')
        law: dict[Running, Value] = {running: 1}
        for _ in range(len(running) - wanted):
            law = _with_one_dropped(law)
        for _ in range(wanted - len(running)):
            law = _with_one_more(law, self._fresh(point))
        return law

    def _fresh(self, point: Point) -> dict[Copy, Value]:
        """The law of a clock that starts at `point`."""
        values_read = tuple(value(point) for value in self._reading_state.values())
        if not all(map(is_exact, values_read)):
            raise NotProved(f'the law of rule "{self.name}" reads the level, or irrational numbers')
        entry = enumerate(self.phases(values_read).entry)
        return {(values_read, phase): chance for phase, chance in entry if chance is not None}


def _with_one_dropped(law: dict[Running, Value]) -> dict[Running, Value]:
    fewer: dict[Running, Value] = collections.defaultdict(int)
    for running, chance in law.items():
        for dropped in range(len(running)):
            fewer[running[:dropped] + running[dropped + 1 :]] += divide(chance, len(running))
    return fewer


def _with_one_more(law: dict[Running, Value], fresh: dict[Copy, Value]) -> dict[Running, Value]:
    more: dict[Running, Value] = collections.defaultdict(int)
    for running, chance in law.items():
        for copy, share in fresh.items():
            more[tuple(sorted((*running, copy)))] += chance * share
    return more
