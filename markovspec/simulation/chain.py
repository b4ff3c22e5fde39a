"""What can happen in each state: tables built from the rules on the first visit, and kept."""

from __future__ import annotations

import itertools
import math
import operator
import random
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from markovspec.errors import AccuracyError, LimitError, ModelError, shorten
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, is_integer, show, to_float, tree
from markovspec.language.instance import Instance
from markovspec.language.laws import SUM_TOLERANCE
from markovspec.support.limits import require

from .families import PROBED, Family, Meter, Scope, Stretch

State = tuple[int, ...]
_BYTES_PER_MOVE = 400


class Node:
    """A state, and in discrete time whose turn it is. `Chain.expand` fills in its tables, and gives
    it a `number`."""

    __slots__ = ("clocks", "cuts", "moves", "number", "state", "stay", "turn")

    clocks: dict[int, Timer]  # those that run or are paused here, by the positions of their rules
    stay: float  # the mean time until a move
    moves: list[Move]  # by rules with a rate or a probability
    cuts: list[float]  # these divide 0..1 among the moves

    def __init__(self, state: State, turn: int) -> None:
        self.state, self.turn, self.number = state, turn, -1

    @property
    def targets(self) -> list[Node | Lottery]:
        outcomes = (move for clock in self.clocks.values() for move in clock.outcomes)
        return [move.target for move in (*self.moves, *outcomes)]


class Timer(NamedTuple):
    """The clocks of one rule in one state."""

    copies: int
    paused: bool
    outcomes: list[Move]
    cuts: list[float]


@dataclass(frozen=True, slots=True)
class Lottery:
    """A stretch of a family, one of whose members is drawn each time."""

    action: Action
    family: Family
    stretch: Stretch


class Move(NamedTuple):
    target: Node | Lottery
    action: Action | None  # None if a turn passes without a firing


def remembered(
    names: tuple[str, ...], used: Collection[str], compute: Callable[[Scope], Any]
) -> Callable[[State], Any]:
    """`compute` as a function of the state, called once for each value of the `used` variables."""
    positions = [position for position, name in enumerate(names) if name in used]
    key_of = operator.itemgetter(*positions) if positions else len
    known: dict[Any, Any] = {}

    def lookup(state: State) -> Any:
        key = key_of(state)
        if key not in known:
            known[key] = compute(dict(zip(names, state, strict=True)))
        return known[key]

    return lookup


class Action:
    """One rule, as functions of the state."""

    def __init__(self, instance: Instance, rule: Rule, written: Rule, meter: Meter) -> None:
        self.instance, self.rule, self.written, self.meter = instance, rule, written, meter
        noun = rule.noun
        self.restarts = [c.rule for c in instance.clocks if c.name in rule.restart]
        self.copies, self.paused = map(
            self._function, (rule.copies or tree.ONE, rule.pause or tree.FALSE)
        )
        self.whole = Family(rule.each, rule.when, rule.rate, noun, meter)
        # The parts without an index are taken out, so that states can share a family's table.
        guard, inner_guard = tree.split(rule.when, "and", rule.indices)
        factor, inner_rate = tree.split(rule.rate, "mul", rule.indices)
        if rule.after is not None:
            factor, inner_rate = tree.ONE, rule.rate
        self.inner = Family(rule.each, inner_guard, inner_rate, noun, meter)
        self._guard, self._factor = self._function(guard), self._function(factor)
        self._stretches = remembered(instance.names, self.inner.names, self._shared)
        self._steps = [
            (instance.names.index(variable), value, self._function(value))
            for variable, value in rule.do
        ]

    def _function(self, expr: Expr) -> Callable[[State], Any]:
        return remembered(self.instance.names, expr.names, lambda s: self.meter.value(expr, s))

    def _shared(self, scope: Scope) -> list[Stretch] | None:
        try:
            return list(self.inner.stretches(scope))
        except ModelError:
            return None  # the rule as a whole decides whether this is a fault

    def scope(self, state: State) -> dict[str, int]:
        return dict(zip(self.instance.names, state, strict=True))

    def members(self, state: State) -> tuple[Family, float, list[Stretch]]:
        """The members whose guard may hold, and a factor common to their rates."""
        guard = self._guard(state)
        if guard == 0 or (guard == guard and (factor := self._factor(state)) == 0):
            return self.inner, 0.0, []
        moderate = guard == guard and 1e-100 < factor < 1e100  # else the rest may not fit floats
        if moderate and (shared := self._stretches(state)) is not None:
            return self.inner, to_float(factor), shared
        return self.whole, 1.0, list(self.whole.stretches(self.scope(state)))

    def target(self, state: State, indices: Scope) -> State:
        instance, result = self.instance, list(state)
        for position, expr, function in self._steps:
            if indices and not expr.names.isdisjoint(indices):
                value = self.meter.value(expr, {**self.scope(state), **indices})
            else:
                value = function(state)
            low, high = instance.low[position], instance.high[position]
            if not (low <= value and (high is None or value <= high) and is_integer(value)):
                raise self._bad_jump(position, value, indices)
            result[position] = int(value)
        return tuple(result)

    def _bad_jump(self, position: int, value: Any, indices: Scope) -> ModelError:
        name, declared = self.instance.names[position], self.instance.declared.variables[position]
        given = ", ".join(f"{index}={k}" for index, k in indices.items())
        text = f'"{shorten(self.written.spell_do())}" gives {name}={show(value)}'
        text = f"with {given}, {text}" if given else text
        if value != value or not is_integer(value):
            return ModelError(f"{text}, which is not an integer.\nRound it with floor or //.")
        below = value < self.instance.low[position]
        guard = f"{name} > {declared.low}" if below else f"{name} < {declared.high}"
        return ModelError(
            f"{text}, outside {self.instance.spell_range(position)}.\n"
            f'Add a guard such as: when = "{guard}"'
        )

    def located(self, state: State, error: ModelError | LimitError) -> Exception:
        place = self.instance.declared.place(f'rule "{self.rule.name}"')
        return type(error)(f"{place}: from state {self.instance.spell(state)}, {error}")


class Chain:
    """The states met so far."""

    def __init__(self, instance: Instance, seed: int) -> None:
        self.instance, self.meter, self.random = instance, Meter(), random.Random(seed)
        self.actions = [
            Action(instance, rule, written, self.meter)
            for rule, written in zip(instance.rules, instance.declared.rules, strict=True)
        ]
        self.nodes: dict[tuple[State, int], Node] = {}
        self.expanded: list[Node] = []
        self.start, self.slotted = self.node(instance.start), instance.declared.slotted
        self._moves = 0

    def node(self, state: State, turn: int = 0) -> Node:
        return self.nodes.get((state, turn)) or self.nodes.setdefault(
            (state, turn), Node(state, turn)
        )

    def following(self, node: Node, state: State) -> Node:
        """The node of `state`, after a jump out of `node`."""
        return self.node(state, (node.turn + 1) % (len(self.actions) or 1) if self.slotted else 0)

    def expand(self, node: Node) -> None:
        node.clocks, node.moves, rates = {}, [], list[float]()
        for position, action in enumerate(self.actions):
            has_turn = not self.slotted or position == node.turn
            try:
                if action.rule.after is None and not has_turn:
                    continue
                family, factor, stretches = action.members(node.state)
                if not stretches or not (copies := self._copies(node, action)):
                    continue
                paused = bool(action.paused(node.state))
                live = [x for x in stretches if x.most > 0 and has_turn and not paused]
                moves = [
                    Move(target, action) for target in self._targets(node, action, family, live)
                ]
                sizes = [factor * stretch.most * stretch.count for stretch in live]
                if action.rule.after is None:
                    node.moves, rates = node.moves + moves, rates + sizes
                    if self.slotted:
                        _check_total(stretches, factor, "probabilities", lower=False)
                else:
                    _check_total(stretches, 1, "weights", lower=True)
                    node.clocks[position] = Timer(copies, paused, moves, _cuts(sizes))
            except (ModelError, LimitError) as error:
                raise action.located(node.state, error) from None
        total = sum(rates)
        if self.slotted:
            # A stretch is drawn by a bound on its probabilities, so the total may be above 1.
            if total < 1 - float(SUM_TOLERANCE) or any(
                type(x.target) is Lottery for x in node.moves
            ):
                node.moves.append(Move(self.following(node, node.state), None))
                rates.append(max(1 - total, 0))
        elif rates and not 1e-280 < total < 1e280:
            raise AccuracyError(
                f"in state {self.instance.spell(node.state)}, the total rate is beyond the range "
                "of floats.\nMeasure time in another unit."
            )
        node.cuts, node.stay = _cuts(rates), 1 / total if total else math.inf
        node.number = len(self.expanded)
        self.expanded.append(node)
        self._moves += 2 + len(node.targets)
        self.meter.charge(len(self.actions) + len(node.moves))
        require("memory", self._moves * _BYTES_PER_MOVE, "Keeping the simulated states")

    def _copies(self, node: Node, action: Action) -> int:
        copies = action.copies(node.state)
        if not (copies >= 0 and is_integer(copies)):
            raise ModelError(f'the number of copies, "{action.written.copies}", is {show(copies)}.')
        return int(copies)

    def _targets(
        self, node: Node, action: Action, family: Family, stretches: list[Stretch]
    ) -> list[Node | Lottery]:
        state = node.state
        targets = [
            self.following(node, action.target(state, stretch.indices))
            if stretch.count == 1
            else Lottery(action, family, stretch)
            for stretch in stretches
        ]
        # A jump that leaves the range only for a large index might never be drawn.
        for stretch in reversed(stretches):
            if stretch.count > 1 and stretch.indices[name := family.each[-1].name] < PROBED:
                last = min(stretch.indices[name] + stretch.count - 1, PROBED)
                indices = {**stretch.indices, name: last}
                if family.member({**action.scope(state), **indices}):
                    action.target(state, indices)
                break
        return targets

    def draw(self, node: Node, lottery: Lottery) -> Node | None:
        """Where a member of the stretch leads, or None if the one drawn is thinned out."""
        action, stretch = lottery.action, lottery.stretch
        name = lottery.family.each[-1].name
        k = stretch.indices[name] + self.random.randrange(stretch.count)
        indices = {**stretch.indices, name: k}
        try:
            rate = lottery.family.member({**action.scope(node.state), **indices})
            if rate is None or self.random.random() * stretch.most >= rate:
                return None
            return self.following(node, action.target(node.state, indices))
        except (ModelError, LimitError) as error:
            raise action.located(node.state, error) from None


def _check_total(stretches: list[Stretch], factor: float, noun: str, lower: bool) -> None:
    """The members sum to at most 1, and with `lower` to no less."""
    least = factor * math.fsum(stretch.least * stretch.count for stretch in stretches)
    most = factor * math.fsum(stretch.most * stretch.count for stretch in stretches)
    if not lower and least <= 1 < most - 1e-4:
        raise ModelError("its probabilities fall too slowly to be drawn.\nBound the index.")
    if least > 1 + SUM_TOLERANCE or (lower and most < 1 - SUM_TOLERANCE):
        total = f"the {noun} sum to {(least + most) / 2:.{13 if most - least < 1e-12 else 3}g}"
        raise ModelError(
            f'{total} and not to 1.\nLet "weight" be the probability of each outcome.'
            if lower
            else f"{total}, which is above 1."
        )


def _cuts(sizes: list[float]) -> list[float]:
    sums = list(itertools.accumulate(sizes))
    return [partial / sums[-1] for partial in sums[:-1]]
