"""What can happen in each state: tables built from the rules on the first visit, and kept."""

from __future__ import annotations

import itertools
import math
import operator
import random
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from markovspec._limits import require
from markovspec.errors import AccuracyError, LimitError, ModelError, shorten
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, is_integer, show, to_float, tree
from markovspec.language.instance import Instance
from markovspec.language.laws import SUM_TOLERANCE

from .families import PROBED, Family, Meter, Scope, Stretch

State = tuple[int, ...]
NO_CLOCK = -1
_BYTES_PER_MOVE = 400


class Node:
    """A state. Its tables are filled by `Chain.expand`, which gives it a `number`."""

    __slots__ = ("clock", "cuts", "moves", "number", "outcome_cuts", "outcomes", "state", "stay")

    clock: int  # the position of the rule whose clock runs here
    stay: float  # the mean time until a move
    moves: list[Move]  # by rules with a rate
    cuts: list[float]  # these divide 0..1 among the moves
    outcomes: list[Move]  # of the clock
    outcome_cuts: list[float]

    def __init__(self, state: State) -> None:
        self.state, self.number = state, -1


@dataclass(frozen=True, slots=True)
class Lottery:
    """A stretch of a family, one of whose members is drawn each time."""

    action: Action
    family: Family
    stretch: Stretch


Move = tuple[Node | Lottery, bool]  # where to, and whether that restarts the running clock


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
        noun = "rate" if rule.after is None else "weight"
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
        self.nodes: dict[State, Node] = {}
        self.expanded: list[Node] = []
        self.start = self.node(instance.start)
        self._moves = 0

    def node(self, state: State) -> Node:
        return self.nodes.get(state) or self.nodes.setdefault(state, Node(state))

    def expand(self, node: Node) -> None:
        node.clock, node.outcomes, node.outcome_cuts = NO_CLOCK, [], []
        moves: list[tuple[Node | Lottery, Action]] = []
        rates: list[float] = []
        for position, action in enumerate(self.actions):
            try:
                family, factor, stretches = action.members(node.state)
                if not stretches:
                    continue
                live = [stretch for stretch in stretches if stretch.most > 0]
                targets = self._targets(node.state, action, family, live)
                sizes = [factor * stretch.most * stretch.count for stretch in live]
                if action.rule.after is None:
                    moves += [(target, action) for target in targets]
                    rates += sizes
                else:
                    self._check_clock(node, stretches)
                    node.clock, node.outcome_cuts = position, _cuts(sizes)
                    node.outcomes = [(target, True) for target in targets]
            except (ModelError, LimitError) as error:
                raise action.located(node.state, error) from None
        clock = None if node.clock == NO_CLOCK else self.actions[node.clock].rule.name
        total = sum(rates)
        if rates and not 1e-280 < total < 1e280:
            raise AccuracyError(
                f"in state {self.instance.spell(node.state)}, the total rate is beyond the range "
                "of floats.\nMeasure time in another unit."
            )
        node.moves = [(target, clock in action.rule.restart) for target, action in moves]
        node.cuts, node.stay = _cuts(rates), 1 / total if rates else math.inf
        node.number = len(self.expanded)
        self.expanded.append(node)
        self._moves += 2 + len(moves) + len(node.outcomes)
        self.meter.charge(len(self.actions) + len(moves))
        require("memory", self._moves * _BYTES_PER_MOVE, "Keeping the simulated states")

    def _targets(
        self, state: State, action: Action, family: Family, stretches: list[Stretch]
    ) -> list[Node | Lottery]:
        targets = [
            self.node(action.target(state, stretch.indices))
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

    def _check_clock(self, node: Node, stretches: list[Stretch]) -> None:
        if node.clock != NO_CLOCK:
            raise ModelError(
                f'its clock and that of rule "{self.actions[node.clock].rule.name}" run at once.\n'
                "Make their guards exclude each other, or give one of them a rate."
            )
        least = math.fsum(stretch.least * stretch.count for stretch in stretches)
        most = math.fsum(stretch.most * stretch.count for stretch in stretches)
        if least > 1 + SUM_TOLERANCE or most < 1 - SUM_TOLERANCE:
            digits = 13 if most - least < 1e-12 else 3
            raise ModelError(
                f"the weights sum to {(least + most) / 2:.{digits}g} and not to 1.\n"
                'Let "weight" be the probability of each outcome.'
            )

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
            return self.node(action.target(node.state, indices))
        except (ModelError, LimitError) as error:
            raise action.located(node.state, error) from None


def _cuts(sizes: list[float]) -> list[float]:
    sums = list(itertools.accumulate(sizes))
    return [partial / sums[-1] for partial in sums[:-1]]
