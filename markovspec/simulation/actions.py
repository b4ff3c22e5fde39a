"""One rule of a model, as functions of the state, for the simulator.

A rule has a guard, a rate (or a probability, or a clock with weights for its outcomes) and a jump.
It may be a *family*, with a member for each value of its indices, such as a batch size. All is
evaluated exactly, straight from the user's expressions. Each expression is evaluated once for each
combination of the variables that it uses, since a long path meets the same ones again and again.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

from markovspec.errors import LimitError, ModelError, shorten
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, Number, is_integer, show, to_float, tree
from markovspec.language.instance import Instance

from .families import Block, Family, Meter, Scope

State = tuple[int, ...]  # the values of the variables, in the order of their declaration
Value = TypeVar("Value")
# A common factor of a family's rates is taken out only within these bounds. Beyond them, what is
# left of the rates may not fit floats.
_SMALLEST_FACTOR = 1e-100
_LARGEST_FACTOR = 1e100


def remembered(
    names: tuple[str, ...], used: Collection[str], compute: Callable[[Scope], Value]
) -> Callable[[State], Value]:
    """`compute` as a function of the state, called once for each value of the `used` variables."""
    positions = [position for position, name in enumerate(names) if name in used]
    key_of = operator.itemgetter(*positions) if positions else len  # any constant will do
    known: dict[Any, Value] = {}

    def lookup(state: State) -> Value:
        key = key_of(state)
        if key not in known:
            known[key] = compute(dict(zip(names, state, strict=True)))
        return known[key]

    return lookup


class Members(NamedTuple):
    """The members of a rule whose guard may hold in one state."""

    family: Family
    factor: float  # by which the rates of the family and of its blocks are to be multiplied
    blocks: list[Block]


class Action:
    """A `rule` with numbers for its parameters. It is as `written` in messages."""

    def __init__(self, instance: Instance, rule: Rule, written: Rule, meter: Meter) -> None:
        self.instance = instance
        self.rule = rule
        self.written = written
        self._meter = meter
        self.restarts = [clock.rule for clock in instance.clocks if clock.name in rule.restart]
        self.copies = self._function(rule.copies or tree.ONE)
        self.paused = self._function(rule.pause or tree.FALSE)
        self._whole = Family(rule.each, rule.when, rule.rate, rule.noun, meter)

        # The parts without an index are taken out, so that states can share a family's table.
        guard, indexed_guard = tree.split(rule.when, "and", rule.indices)
        if rule.after is None:
            factor, indexed_rate = tree.split(rule.rate, "mul", rule.indices)
        else:  # weights must sum to 1 as they are
            factor = tree.ONE
            indexed_rate = rule.rate
        self._guard = self._function(guard)
        self._factor = self._function(factor)
        self._indexed = Family(rule.each, indexed_guard, indexed_rate, rule.noun, meter)
        self._shared_blocks = remembered(instance.names, self._indexed.names, self._indexed_blocks)
        self._assignments = [
            (instance.names.index(variable), expr, self._function(expr))
            for variable, expr in rule.do
        ]

    def _function(self, expr: Expr) -> Callable[[State], Number]:
        return remembered(
            self.instance.names, expr.names, lambda scope: self._meter.value(expr, scope)
        )

    def _indexed_blocks(self, scope: Scope) -> list[Block] | None:
        try:
            return list(self._indexed.blocks(scope))
        except ModelError:
            return None  # the rule as a whole decides whether this is a fault

    def scope(self, state: State) -> dict[str, int]:
        """The variables of a state by name."""
        return dict(zip(self.instance.names, state, strict=True))

    def members(self, state: State) -> Members:
        """What the rule can do in a state."""
        guard = self._guard(state)
        if guard == guard:  # if it is NaN, the rule as a whole reports the fault
            if guard == 0 or self._factor(state) == 0:
                return Members(self._indexed, 0.0, [])
            factor = self._factor(state)
            if _SMALLEST_FACTOR < factor < _LARGEST_FACTOR:
                blocks = self._shared_blocks(state)
                if blocks is not None:
                    return Members(self._indexed, to_float(factor), blocks)
        return Members(self._whole, 1.0, list(self._whole.blocks(self.scope(state))))

    def target(self, state: State, indices: Scope) -> State:
        """The state after the jump of the member with these indices."""
        target = list(state)
        for position, expr, function in self._assignments:
            if indices and not expr.names.isdisjoint(indices):
                value = self._meter.value(expr, {**self.scope(state), **indices})
            else:
                value = function(state)
            low = self.instance.low[position]
            high = self.instance.high[position]
            if not (low <= value and (high is None or value <= high) and is_integer(value)):
                raise self._bad_jump(position, value, indices)
            target[position] = int(value)
        return tuple(target)

    def _bad_jump(self, position: int, value: Number, indices: Scope) -> ModelError:
        name = self.instance.names[position]
        text = f'"{shorten(self.written.spell_do())}" gives {name}={show(value)}'
        if indices:
            text = f"with {', '.join(f'{index}={k}' for index, k in indices.items())}, {text}"
        if value != value or not is_integer(value):
            return ModelError(f"{text}, which is not an integer.\nRound it with floor or //.")
        declared = self.instance.declared.variables[position]
        is_below = value < self.instance.low[position]
        guard = f"{name} > {declared.low}" if is_below else f"{name} < {declared.high}"
        return ModelError(
            f"{text}, outside {self.instance.spell_range(position)}.\n"
            f'Add a guard such as: when = "{guard}"'
        )

    def located(self, state: State, error: ModelError | LimitError) -> Exception:
        """The error, with this rule and the state in its message."""
        place = self.instance.declared.place(f'rule "{self.rule.name}"')
        return type(error)(f"{place}: from state {self.instance.spell(state)}, {error}")
