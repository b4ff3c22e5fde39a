"""The moves out of one state whose variables need not be numbers.

`Transitions`, in this folder, lists the moves out of arrays of numeric states. Stability and
generating functions also need those out of a state such as "n beyond all bounds, 0 <= j < c", which
stands for infinitely many. They differ in their arithmetic, but read a rule in the same way, and
that reading is here:

1. A rule with indices, `each = "k in 1..B"`, is a family, with one member for each value of them.
   The parts of the guard that hold no open index are tested before that index's range is read.
2. A member fires if its guard holds and its rate is not zero. Only then is its jump looked at.
3. The assignments of a jump are simultaneous: all read the state before it.

A range that is unbounded, or has a symbol for its end, cannot be listed. From some index on its
members must be alike, and they are then taken together, as one batch.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from markovspec.core.model import CoreRule
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range

Value = TypeVar("Value")  # what an expression evaluates to
Move = TypeVar("Move")  # what the caller wants to know of a move


@dataclass(frozen=True)
class Member(Generic[Value]):
    """A rule in a state. `scope` has the variables, and the indices that have values so far."""

    number: int  # the rule's place in the list of rules
    rule: CoreRule
    scope: Mapping[str, Value]

    def at(self, index: str, value: Value) -> Member[Value]:
        """The member with this value of one more index."""
        return Member(self.number, self.rule, {**self.scope, index: value})


@dataclass(frozen=True)
class IndexValues(Generic[Value, Move]):
    """The values of an index that are taken one by one, and the moves that stand for all others."""

    listed: Iterable[Value]
    batches: Sequence[Move] = ()


class MoveLister(ABC, Generic[Value, Move]):
    """Lists moves. A subclass supplies the arithmetic, and makes its own record of each move."""

    @abstractmethod
    def evaluate(self, expr: Expr, scope: Mapping[str, Value]) -> Value:
        """The value of an expression."""

    @abstractmethod
    def holds(self, test: Expr, scope: Mapping[str, Value]) -> bool:
        """Is a guard true?"""

    @abstractmethod
    def firing_rate(self, member: Member[Value]) -> Value | None:
        """The rate of a member whose guard holds, or None if that is zero."""

    @abstractmethod
    def index_values(self, member: Member[Value], index: Range) -> IndexValues[Value, Move]:
        """The range of the member's next index, split into single values and batches."""

    @abstractmethod
    def move(self, member: Member[Value], rate: Value) -> Move:
        """The record of a member that fires. `after_jump` gives its target."""

    def after_jump(self, member: Member[Value]) -> dict[str, Value]:
        """The member's scope, with the values that its jump gives to the variables."""
        assigned = {name: self.evaluate(value, member.scope) for name, value in member.rule.do}
        return {**member.scope, **assigned}

    def moves(self, rules: Iterable[CoreRule], state: Mapping[str, Value]) -> Iterator[Move]:
        """All moves of these rules out of a state, rule by rule and in the order of the indices."""
        for number, rule in enumerate(rules):
            yield from self._moves_of(Member(number, rule, state), rule.each)

    def _moves_of(self, member: Member[Value], open_indices: Sequence[Range]) -> Iterator[Move]:
        open_names = {index.name for index in open_indices}
        decidable_guard, _ = tree.split(member.rule.when, "and", open_names)
        if not self.holds(decidable_guard, member.scope):
            return
        if not open_indices:
            rate = self.firing_rate(member)
            if rate is not None:
                yield self.move(member, rate)
            return
        index, *later_indices = open_indices
        values = self.index_values(member, index)
        for value in values.listed:
            yield from self._moves_of(member.at(index.name, value), later_indices)
        yield from values.batches
