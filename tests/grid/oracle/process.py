"""The moves of a model from one state, read off its rules as docs/language.md describes them.

A state has the values of the variables and, for each rule, one item for each clock that it has: the
clock's law, and its phase if it has phases. In slots the state also says whose turn it is. The age
of a clock without phases is not in the state; instead each move says whether that age is kept.
"""

import functools
import itertools
import math
import re
from collections import defaultdict
from typing import Any, NamedTuple

from . import laws
from .laws import OutOfReach, Phases
from .text import Text


class State(NamedTuple):
    values: tuple
    clocks: tuple  # for each rule, a tuple of (law, phase)
    turn: int = 0


class Move(NamedTuple):
    size: Any  # a rate; a probability in slots, or if a general clock fires
    target: Any
    rule: str = ""  # empty for a change of phase, or a turn in which nothing happens
    keeps_age: bool = False  # does a general clock go on through this move?
    at_firing: bool = False  # is this an outcome of the firing of a general clock?
    leaving: tuple | None = None  # if customers own clocks: the places of those whose clocks end


class Status(NamedTuple):
    """What the solvers need to know about a state."""

    values: tuple
    timed: bool = True  # does time pass here? In slots it does once, before the first turn.
    law: Any = None  # of the general clock that has an age here
    paused: bool = False


class _Rule:
    def __init__(self, name, keys, text, slotted, negligible):
        self.name = name
        self.negligible = negligible
        ranges = re.findall(r"(\w+) in (.+?)\.\.(.*?)(?:, *(?=\w+ in )|$)", keys.get("each", ""))
        indices = [index for index, _, _ in ranges]
        self.ranges = [
            (text.function(low, indices[:k]), high and text.function(high, indices[:k]))
            for k, (_, low, high) in enumerate(ranges)
        ]
        self.when = text.function(keys.get("when", True), indices)
        size = keys.get("rate", keys.get("probability", keys.get("weight", 1)))
        self.size = text.function(size, indices)
        after_jump = {variable: variable for variable in text.variables}
        for variable, sign, value in re.findall(r"(\w+) *([-+]?)= *([^;]+)", keys.get("do", "")):
            after_jump[variable] = f"{variable} {sign} ({value})" if sign else f"({value})"
        self.target = text.function(", ".join(after_jump.values()) + ",", indices)
        restart = keys.get("restart", ())
        self.restart = (restart,) if isinstance(restart, str) else tuple(restart)
        self.pause = text.function(keys.get("pause", False))
        self.copies = text.function(keys.get("copies", 1))
        self.law = self._read_law(keys.get("after"), text, slotted)

    @staticmethod
    def _read_law(after, text, slotted):
        known = laws.IN_SLOTS if slotted else laws.CONTINUOUS
        if after is None:
            return None
        if isinstance(after, str):
            return text.function(after, names=known)
        fixed = laws.from_python(after, known)
        return lambda *values: fixed

    def members(self, known, depth=0):
        """Yield (size, values after the jump) for each member of the family whose guard holds."""
        if depth == len(self.ranges):
            if self.when(*known) and (size := self.size(*known)):
                yield size, self.target(*known)
            return
        low, high = self.ranges[depth]
        first = low(*known)
        largest = 0
        for index in range(first, high(*known) + 1 if high else first + 200):
            for size, target in self.members((*known, index), depth + 1):
                largest = max(largest, size)
                if not high and size < self.negligible * largest:
                    return
                yield size, target


class Process:
    """A model, given as the dict that its TOML file holds, with `values` for its parameters.

    `tops` gives the unbounded variables a last value, at which longer jumps stop. An endless
    family ends where its members fall below the share `negligible`. `owned` names a rule with one
    clock for each waiting customer; those are kept in order of arrival, and
    `takes(rule, waiting, leaving)` then gives the (probability, places) of those whom a jump takes.
    """

    def __init__(
        self, model, values=None, tops=None, negligible=1e-24, exact=False, owned=None, takes=None
    ):
        self.text = Text(model, values, exact)
        self.slotted = model.get("time") == "discrete"
        self.rules = [
            _Rule(*item, self.text, self.slotted, negligible) for item in model["rules"].items()
        ]
        self._tops = [(tops or {}).get(name, math.inf) for name in self.text.variables]
        self._owned = owned
        self._takes = takes
        self._jumps = functools.cache(self._jumps)
        self._settled = functools.cache(self._settled)
        self._ranks = defaultdict(itertools.count().__next__)  # any fixed order of the clocks
        lowest = {
            name: 0 if isinstance(ends, list) else ends.split("..")[0]
            for name, ends in model["variables"].items()
        }
        self._start = lowest | model.get("start", {})

    def starts(self, start=None):
        """{state: probability} with all clocks fresh, from the model's start, or from a dict of
        values that differ from it, or from a list of (probability, such a dict)."""
        chances = defaultdict(int)
        for share, changes in start if isinstance(start, list) else [(1, start or {})]:
            values = tuple(int(self.text.constant(x)) for x in (self._start | changes).values())
            for chance, clocks, _ in self._settled(values, ((),) * len(self.rules), None):
                chances[State(values, clocks)] += share * chance
        return chances

    def status(self, state):
        aged = [
            (law, bool(rule.pause(*state.values)))
            for rule, clocks in zip(self.rules, state.clocks, strict=True)
            for law, phase in clocks
            if phase is None
        ]
        if len(aged) > 1:
            raise OutOfReach("two clocks without phases have an age at once")
        return Status(state.values, state.turn == 0, *(aged[0] if aged else ()))

    def moves(self, state):
        if not self.slotted:
            return [move for k in range(len(self.rules)) for move in self._moves_of(k, state)]
        moves = list(self._moves_of(state.turn, state))
        nothing = 1 - sum(move.size for move in moves)
        assert nothing > -1e-12, f"the probabilities of a turn pass 1 in {state.values}"
        if nothing > 1e-14:
            moves.append(Move(nothing, state))
        turn = (state.turn + 1) % len(self.rules)
        return [move._replace(target=move.target._replace(turn=turn)) for move in moves]

    def _moves_of(self, place, state):
        rule = self.rules[place]
        if rule.law is None:
            yield from self._fire(rule, 1, state.values, state.clocks)
            return
        if rule.pause(*state.values):
            return
        running = state.clocks[place]

        def with_clocks(clocks):
            return (*state.clocks[:place], self._in_order(rule, clocks), *state.clocks[place + 1 :])

        for k, (law, phase) in enumerate(running):
            others = with_clocks(running[:k] + running[k + 1 :])
            if phase is None:
                for move in self._fire(rule, 1, state.values, others):
                    yield move._replace(at_firing=True)
                continue
            for source, following, size in law.steps:
                if source == phase and following is None:
                    for move in self._fire(rule, size, state.values, others):
                        yield move._replace(leaving=(k,)) if rule.name == self._owned else move
                elif source == phase:
                    clocks = with_clocks((*running[:k], (law, following), *running[k + 1 :]))
                    yield Move(size, State(state.values, clocks), keeps_age=True)

    def _fire(self, rule, size, values, clocks):
        aged = [k for k, own in enumerate(clocks) if own and own[0][1] is None]
        for weight, target in self._jumps(rule, values):
            for chance, later, leaving in self._settled(target, clocks, rule):
                keeps_age = any(later[k] and self.rules[k].name not in rule.restart for k in aged)
                state = State(target, later)
                yield Move(size * weight * chance, state, rule.name, keeps_age, False, leaving)

    def _jumps(self, rule, values):
        """The (size, target) of a rule in one state, summed over members with the same target."""
        sizes = defaultdict(int)
        for size, target in rule.members(values):
            assert size > 0, f"{rule.name} has a negative rate in {values}"
            sizes[tuple(map(min, map(int, target), self._tops))] += size
        return [(size, target) for target, size in sizes.items()]

    def _settled(self, values, clocks, jumped):
        """The (probability, clocks, customers who left) after `jumped` has led to `values`."""
        if not any(rule.law for rule in self.rules):
            return [(1, clocks, None)]
        choices = [
            self._clocks_after(rule, values, running, jumped) if rule.law else [(((), None), 1)]
            for rule, running in zip(self.rules, clocks, strict=True)
        ]
        return [
            (
                math.prod(chance for _, chance in choice),
                tuple(kept for (kept, _), _ in choice),
                next((left for (_, left), _ in choice if left is not None), None),
            )
            for choice in itertools.product(*choices)
        ]

    def _clocks_after(self, rule, values, running, jumped):
        """((clocks, customers who left), probability) for one rule: some clocks are dropped, or
        fresh ones start, until it has as many as it should."""
        wanted = int(rule.copies(*values)) if self._jumps(rule, values) else 0
        if jumped and rule.name in jumped.restart:
            running = ()
        surplus = max(len(running) - wanted, 0)
        is_owned = rule.name == self._owned
        if is_owned and surplus:
            drops = self._takes(jumped.name, len(running), surplus)
        else:
            places = list(itertools.combinations(range(len(running)), surplus))
            share = self.text.constant(f"1 / {len(places)}") if len(places) > 1 else 1
            drops = [(share, dropped) for dropped in places]
        fresh = []
        if wanted > len(running):
            law = rule.law(*values)
            entry = enumerate(law.entry) if isinstance(law, Phases) else [(None, 1)]
            fresh = [((law, phase), chance) for phase, chance in entry if chance]
        chances = defaultdict(int)
        for chance, dropped in drops:
            kept = tuple(clock for k, clock in enumerate(running) if k not in dropped)
            for new in itertools.product(fresh, repeat=wanted - len(kept)):
                clocks = self._in_order(rule, kept + tuple(clock for clock, _ in new))
                left = dropped if is_owned and dropped else None
                chances[clocks, left] += chance * math.prod(p for _, p in new)
        return list(chances.items())

    def _in_order(self, rule, clocks):
        """Copies that no customer owns cannot be told apart, so they are sorted."""
        if len(clocks) < 2 or rule.name == self._owned:
            return clocks
        return tuple(sorted(clocks, key=self._ranks.__getitem__))
