"""The moves out of a state, read from the rules as the manual defines them.

A state is the values of the variables, followed by an `Extra`. In discrete time each rule has a
state for its turn, with its probabilities as rates. Neither that nor the states of a batch changes
the order of the jumps, so a mean over time is a mean over the states that are `timed`.
"""

from __future__ import annotations

import collections
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance
from markovspec.language.laws import SUM_TOLERANCE, Law

from . import batches
from .batches import Outcome, Point, Run
from .values import (
    Far,
    NotProved,
    TooLow,
    Value,
    Walk,
    at_least_zero,
    divide,
    evaluate,
    holds,
    is_exact,
    is_zero,
    line,
    minus,
)

State = tuple[Any, ...]
Move = tuple[Value, State, int]  # a rate, a target, and the rule that fires or -1
Clocks = tuple[tuple[tuple[tuple[Value, ...], int], ...], ...]  # by rule and copy: law and phase
WON: State = ("won",)
LOST: State = ("lost",)


class Extra(NamedTuple):
    clocks: Clocks = ()
    turn: int = 0
    busy: bool = False  # has a busy period begun?
    batch: tuple[int, Run | None] | None = None  # the rule whose jump is under way; -1 at the start


class Stop(NamedTuple):
    """A path ends where `won` holds, or else `lost`. With `idle`, both count only once that has
    failed, and the path is also lost when it holds again."""

    won: Expr
    lost: Expr = tree.FALSE
    idle: Expr | None = None


def timed(state: State) -> bool:
    return len(state) > 1 and not state[-1].turn and state[-1].batch is None


class Rules:
    """`level` is the place of the variable that may be `Far`."""

    def __init__(self, instance: Instance, level: int | None, stop: Stop | None = None) -> None:
        self.instance, self.level, self.stop = instance, level, stop
        self.slotted, self.count = instance.declared.slotted, len(instance.names)
        self.actions = [_Action(self, rule) for rule in instance.rules]
        self.clocks = {clock.rule: _Clock(self, clock.rule, clock.law) for clock in instance.clocks}
        self.has_instants = self.slotted or any(action.is_batch for action in self.actions)
        self._plain = not (self.clocks or stop or self.slotted)
        self.start = (*instance.start, Extra(((),) * len(self.clocks), batch=(-1, None)))

    def function(
        self, expr: Expr, then: Callable[[Value], Any] | None = None, indices: Any = ()
    ) -> Any:
        """`expr` as a function of a state or a point, followed by indices, that remembers."""
        names = [*self.instance.names, *indices]
        used = [place for place, name in enumerate(names) if name in expr.names]
        key_of, known = operator.itemgetter(*used) if used else len, dict[Any, Any]()

        def value(point: Point) -> Any:
            if (key := key_of(point)) not in known:
                found = evaluate(expr, dict(zip(names, point, strict=False)))
                known[key] = then(found) if then else found
            return known[key]

        return value

    def moves(self, state: State) -> list[Move]:
        point, extra, found = state[:-1], state[-1], list[Move]()
        if extra.batch is not None:
            number, run = extra.batch
            ends = 1 if run is None else run.ends(point)
            if run is not None:
                onward, rest = run.next(point)
                found += self._go(1 - ends, onward, rest, number, extra, -1)
            return found + self._go(ends, point, None, number, extra, -1)
        for number in [extra.turn] if self.slotted else range(len(self.actions)):
            if number in self.clocks:
                found += self._tick(number, point, extra)
            else:
                for rate, target, run in self.actions[number].outcomes(point):
                    if self._plain and run is None:
                        found.append((rate, (*target, extra), number))
                    else:
                        found += self._go(rate, target, run, number, extra, number)
        if self.slotted:
            rest = _checked(minus(1, sum(move[0] for move in found)))
            found += self._go(rest, point, None, None, extra, -1) if rest is not None else []
        return found

    def _tick(self, number: int, point: Point, extra: Extra) -> Iterator[Move]:
        """The moves of the clocks of one rule."""
        clock, place = self.clocks[number], list(self.clocks).index(number)
        running = () if clock.paused(point) else extra.clocks[place]
        for (law, phase), count in collections.Counter(running).items():
            others = list(running)
            others.remove((law, phase))
            for onward, rate in clock.phases(law)[1][phase]:
                own = tuple(sorted(others if onward is None else [*others, (law, onward)]))
                after = extra._replace(
                    clocks=(*extra.clocks[:place], own, *extra.clocks[place + 1 :])
                )
                if onward is not None:
                    yield from self._go(count * rate, point, None, None, after, -1)
                    continue
                ends = self.actions[number].outcomes(point)
                total = sum(weight for weight, _, _ in ends)
                for weight, target, run in ends:
                    share = divide(count * rate * weight, total)
                    yield from self._go(share, target, run, number, after, number)

    def _go(
        self,
        rate: Value,
        point: Point,
        run: Run | None,
        number: int | None,
        extra: Extra,
        fired: int,
    ) -> list[Move]:
        """The moves by which the rule `number` begins a run at a point, or lands there."""
        if rate == 0:
            return []
        point = tuple(map(self.in_range, range(self.count), point))
        if run is not None and number is not None:
            return [(rate, (*point, extra._replace(batch=(number, run))), fired)]
        turn = (extra.turn + (number != -1)) % len(self.actions) if self.slotted else 0
        end, busy = (None, extra.busy) if turn else self.judge(point, extra.busy)
        if end is not None:
            return [(rate, end, fired)]
        restart = () if number in (None, -1) else self.instance.rules[number or 0].restart
        options: list[tuple[Value, Clocks]] = [(rate, ())]
        for clock, running in zip(self.clocks.values(), extra.clocks, strict=True):
            settled = clock.settled(() if clock.name in restart else running, point)
            options = [(a * b, (*some, own)) for a, some in options for own, b in settled.items()]
        return [(share, (*point, Extra(clocks, turn, busy)), fired) for share, clocks in options]

    def judge(self, point: Point, busy: bool) -> tuple[State | None, bool]:
        """How a path ends at a point, if it does; and whether a busy period has then begun."""
        if self.stop is None:
            return None, False
        (won, lost, idle), scope = self.stop, dict(zip(self.instance.names, point, strict=True))
        if idle is not None and holds(idle, scope):
            return LOST if busy else None, False
        return WON if holds(won, scope) else LOST if holds(lost, scope) else None, idle is not None

    def in_range(self, place: int, value: Value) -> Value:
        start, low, high = line(value)[0], self.instance.low[place], self.instance.high[place]
        if isinstance(value, Far) and place != self.level:
            raise NotProved("a jump makes a second variable depend on the level")
        if not isinstance(start, int) or start < low or (high is not None and start > high):
            raise NotProved(f'a jump takes "{self.instance.names[place]}" out of its range')
        return value if isinstance(value, Far) else start


def _checked(rate: Value) -> Value | None:
    """None for zero. A ball that holds zero is kept: in a valid model no rate is negative."""
    if any(x < 0 for x in rate.top) if isinstance(rate, Far) else rate < 0:
        raise (TooLow if isinstance(rate, Far) else NotProved)("a rate may be negative")
    return None if rate == 0 else rate


def _truth(value: Value) -> bool:
    return not is_zero(value)


class _Action:
    """The guard, the rates and the jumps of one rule."""

    def __init__(self, rules: Rules, rule: Rule) -> None:
        self.rules, self.rule, indices = rules, rule, [index.name for index in rule.each]
        self.names = [*rules.instance.names, *indices]
        free, own = tree.split(rule.when, "and", rule.indices)
        self._open, self._passes = (rules.function(x, _truth, indices) for x in (free, own))
        self._rate = rules.function(rule.rate, _checked, indices)
        self._ends = [[rules.function(end, None, indices) for end in x.ends] for x in rule.each]
        is_geometric = any(node.op == "geometric" for node in rule.rate.walk())
        self.is_batch = rule.endless or (
            is_geometric and rule.each and rule.each[-1].ends[-1].names
        )
        self._jumps = [
            (place, rules.function(value, functools.partial(rules.in_range, place), indices))
            for place, value in ((self.names.index(name), value) for name, value in rule.do)
        ]

    def is_open(self, point: Point) -> bool:
        return bool(self.outcomes(point) if self._ends else self._open(point))

    def outcomes(self, point: Point) -> Sequence[Outcome]:
        """Each rate, with the point that it leads to and the run that begins there."""
        if not self._open(point):
            return ()
        return list(self._family(point, 0)) if self._ends else self._member(point)

    def _member(self, scope: Point) -> list[Outcome]:
        if (rate := self._rate(scope)) is None:
            return []
        target = list(scope[: self.rules.count])
        for place, value in self._jumps:
            target[place] = value(scope)
        return [(rate, tuple(target), None)]

    def _family(self, scope: Point, depth: int) -> Iterator[Outcome]:
        if depth == len(self._ends):
            yield from self._member(scope) if self._passes(scope) else ()
            return
        ends = [end(scope) for end in self._ends[depth]]
        if self.is_batch and depth == len(self._ends) - 1 and isinstance(ends[0], int):
            batch = _Batch(self.rules, self.rule, dict(zip(self.names, scope, strict=False)))
            found = batches.outcomes(batch, ends[0], self.rules.level)
            yield from (outcome for outcome in found if _checked(outcome[0]) is not None)
        elif all(isinstance(end, int) for end in ends):
            for k in range(ends[0], ends[1] + 1):
                yield from self._family((*scope, k), depth + 1)
        else:
            raise NotProved(f'the family of rule "{self.rule.name}" grows with the level')


class _Batch:
    def __init__(self, rules: Rules, rule: Rule, scope: dict[str, Value]) -> None:
        self.rules, self.rule, self.scope, self.index = rules, rule, scope, rule.each[-1].name

    def passes(self, k: Value) -> bool:
        last = self.rule.each[-1].high
        inside = last is None or at_least_zero(minus(evaluate(last, self.scope), k))
        return inside and holds(self.rule.when, self.scope | {self.index: k})

    def rate(self, k: Value) -> Value:
        return evaluate(self.rule.rate, self.scope | {self.index: k})

    def target(self, k: Value) -> Point:
        rules, scope = self.rules, self.scope | {self.index: k}
        after = scope | {name: evaluate(value, scope) for name, value in self.rule.do}
        end = tuple(after[name] for name in rules.instance.names)
        # Where a path ends whether it is busy or not, one point stands for all.
        is_end = not rules.slotted and rules.judge(end, False)[0] is not None
        return tuple(x.base if isinstance(x, Walk) else x for x in end) if is_end else end

    def rest(self, k: int) -> Value | None:
        factor, mass = tree.split(self.rule.rate, "mul", {self.index})
        uses = [self.index in argument.names for argument in mass.args]
        if mass.op not in tree.MASSES or mass.args[0] != tree.name(self.index) or sum(uses) > 1:
            return None
        return minus(evaluate(factor, self.scope), sum(map(self.rate, range(k))))


class _Clock:
    """A law as phases. In discrete time a phase is an age, and is left in each turn.

    A law that reads the state is known by the values of its arguments.
    """

    def __init__(self, rules: Rules, number: int, law: Law) -> None:
        rule, self._action = rules.instance.rules[number], rules.actions[number]
        self.name, self.paused = rule.name, rules.function(rule.pause or tree.FALSE, _truth)
        self._copies = rules.function(rule.copies or tree.ONE)
        self._law, self._slotted, self.phases = law, rules.slotted, functools.cache(self._phases)
        entries = (entry for argument in law.arguments for entry in tree.entries(argument))
        self._read = {entry: rules.function(entry) for entry in entries if entry.names}
        if not self._read or not (rules.slotted or law.order):
            self.phases(())

    def _phases(self, arguments: tuple[Value, ...]) -> tuple[list[Value], dict[int, list[Any]]]:
        """The entry probabilities; and for each phase, the next one or None, with its rate."""
        given = {x: tree.num(str(value)) for x, value in zip(self._read, arguments, strict=False)}
        law, moves = self._law.mapped(lambda x: given.get(x, x)), collections.defaultdict(list)
        steps: list[tuple[int, int | None, Expr]]
        if self._slotted:
            ages, entry = list(enumerate(law.hazards())), [tree.ONE, tree.ZERO]
            steps = [(i, None, ends) for i, (ends, _) in ages]
            steps += [(i, min(i + 1, len(ages) - 1), goes_on) for i, (_, goes_on) in ages]
        elif law.phase_count:
            entry, listed = law.phase_formulas()
            steps = [(i, j if j < len(entry) - 1 else None, rate) for i, j, rate in listed]
        else:
            raise NotProved(f'the clock of rule "{self.name}" is not of phase type')
        for source, target, formula in steps:
            if (rate := _checked(evaluate(formula, {}))) is not None:
                moves[source].append((target, rate))
        *chances, atom = (evaluate(chance, {}) for chance in entry)
        if not abs(atom) * int(1 / SUM_TOLERANCE) <= 1:
            raise NotProved(f'the time of rule "{self.name}" can be zero')
        return [_checked(divide(chance, 1 - atom)) for chance in chances], moves

    def settled(self, running: Any, point: Point) -> dict[Any, Value]:
        """The clocks after a jump, with their probabilities: some start, or some are dropped."""
        wanted, options = self._copies(point), {running: 1}
        wanted = wanted if wanted != 0 and self._action.is_open(point) else 0
        if not isinstance(wanted, int) or wanted < 0:
            raise NotProved(f'the copies of rule "{self.name}" are not a bounded count')
        for size in range(len(running), wanted, 1 if wanted > len(running) else -1):
            before, options = options, collections.defaultdict(int)
            for own, chance in before.items():
                for k in range(size) if size > wanted else ():
                    options[own[:k] + own[k + 1 :]] += divide(chance, size)
                for new, share in self._fresh(point) if size < wanted else ():
                    options[tuple(sorted((*own, new)))] += chance * share
        return options

    def _fresh(self, point: Point) -> list[tuple[tuple[Any, int], Value]]:
        law = tuple(value(point) for value in self._read.values())
        if not all(map(is_exact, law)):
            raise NotProved(f'the law of rule "{self.name}" reads the level, or irrational numbers')
        return [((law, k), x) for k, x in enumerate(self.phases(law)[0]) if x is not None]
