"""The core model: a continuous-time process given by plain rules, and the way back to the user's.

A *clock* is a random time of any law, such as a service time, after which its rule fires. The
language has discrete time, several clocks that run at once, clocks with a copy for each busy
server, pauses, and laws that read the state. The compiler's reductions rewrite all of these by
adding variables and rules. What is left is the core model, a Markov regenerative process of one
simple form:

- Time is continuous, and each rule fires at a rate, or when its clock runs out.
- A clock has one law, which does not depend on the state. At most one clock runs in any state.
- A clock that does not run may be *held*: it keeps its age, as a preempted service does.
- Some states are *instant* (vanishing): no time passes in them, and the rates out of them are only
  the relative probabilities of the next steps.

The user's variables come first in each state, so a question about the state means the same in both
models. A rule of the user's fires whenever a core rule of the same name does; rules that only move
added variables have new names. Parameters stay names, so that formulas can be derived from the
same rules. `CoreModel.bound` puts numbers in their places.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from markovspec.errors import ModelError, unknown
from markovspec.language.binding import (
    BoundVariables,
    Box,
    Clock,
    Constants,
    bind,
    bind_box,
    bind_clocks,
    bind_question,
    bind_rule,
    check_assumptions,
    resolve,
    spell_state,
    with_values,
)
from markovspec.language.expressions import Expr, Values
from markovspec.language.jumps import GuardedJump
from markovspec.language.scope import Scope
from markovspec_backends import Array

from .source import Source


class Complaint(NamedTuple):
    """What is wrong with the user's `rule` wherever a core rule's rate is negative.

    The `text` has a place, {}, for the `value` in that state.
    """

    rule: str
    text: str
    value: Expr


@dataclass(frozen=True)
class CoreRule(GuardedJump):
    """A rule of the core model. Its guard holds just where it can fire.

    Two kinds of rule never change the state, and only carry information on edges. One with `holds`
    is a loop in the states where a clock is held. One whose rate is -1 marks states that are a
    fault of the model if they can be reached, and its `complaint` says why.
    """

    noun: str = "rate"  # what the user calls `rate`: a rate, a probability or a weight
    counts_slots: bool = False  # is its clock's law that of a number of slots?
    holds: int | None = None  # the number of the rule whose clock is held
    complaint: Complaint | None = None

    def mapped(self, change: Callable[[Expr], Expr]) -> Self:
        """The rule with `change` applied to each of its expressions."""
        rule = super().mapped(change)
        if self.complaint is None:
            return rule
        return replace(rule, complaint=self.complaint._replace(value=change(self.complaint.value)))


@dataclass(frozen=True)
class UserTime:
    """How the time of the core model relates to the user's.

    In discrete time the core model passes `turns` states in a slot, one for each of the user's
    rules, and leaves each at the total rate 1. Only the first takes time, so a slot lasts one unit
    on average. Long-run averages and mean times are those of the slotted model. A distribution in
    time must count the visits to the states that take time.
    """

    is_discrete: bool = False
    turns: int = 1


@dataclass(frozen=True)
class UserTerms:
    """The map back from a core model to what the user declared."""

    variables: tuple[str, ...]  # the first variables of the core model
    rules: tuple[str, ...]
    aging_rules: frozenset[str]  # those with a clock in continuous time that is not exponential
    time: UserTime
    source: Source = field(compare=False)  # to compile the model anew


@dataclass(frozen=True)
class CoreModel(Scope):
    """The core rules, with the parameters as names."""

    rules: tuple[CoreRule, ...]
    user: UserTerms
    instant: Expr | None = None  # the condition for an instant state; None if there are none
    # The parameters whose present values the rules rest on, such as the order of an Erlang law.
    shaping: frozenset[str] = frozenset()
    # A service time may depend on the queue length at its start, in a new way for each length. This
    # names the added variable that remembers that length. There is a rule for each of its first
    # values only, and the compiler makes the model anew with more when a truncation reaches them.
    memory: str | None = None

    @property
    def time(self) -> UserTime:
        return self.user.time

    @property
    def arbitrary(self) -> frozenset[str]:
        """The rules whose laws are left open, as the G of M/G/1 is, for formulas that hold for any
        law. The law that such a rule has here only serves to find the states."""
        return self.user.source.arbitrary

    def with_values(self, values: Values) -> Self:
        """The same rules with other defaults. Those in `shaping` must keep their values."""
        return with_values(self, values)

    def bound(self, values: Values = None) -> CoreInstance:
        """The model at its defaults, or at `values` where those are given."""
        model = self.with_values(values)
        constants = resolve(model)
        check_assumptions(model, constants)
        return model.bound_to(constants, bind_box(model, constants))

    def bound_to(self, constants: Constants, box: Box) -> CoreInstance:
        """As `bound`, with the parameters and the ranges written out already."""
        rules = tuple(bind_rule(self, rule, constants) for rule in self.rules)
        clocks = bind_clocks(self, self.rules, constants, in_slots=False)  # core time is continuous
        return CoreInstance(constants, *box, self, rules, clocks)


@dataclass(frozen=True)
class CoreInstance(BoundVariables):
    """A core model at given parameter values: rules in the variables alone, and their clocks."""

    model: CoreModel
    rules: tuple[CoreRule, ...]
    clocks: tuple[Clock, ...]
    other_starts: tuple[tuple[int, ...], ...] = ()  # further start states, if the start is random

    @property
    def scope(self) -> Scope:
        """The names of the model."""
        return self.model

    @property
    def user(self) -> UserTerms:
        return self.model.user

    @property
    def time(self) -> UserTime:
        return self.model.user.time

    @property
    def starts(self) -> Array:
        """All start states, as rows."""
        return np.array([self.start, *self.other_starts])

    @property
    def instant(self) -> Expr | None:
        """The condition for a state in which no time passes; None if there are none."""
        condition = self.model.instant
        return None if condition is None else bind(condition, self.constants)

    @property
    def has_batches(self) -> bool:
        """Has some family of rules an unbounded index, as for batches of any size?"""
        return any(rule.endless for rule in self.rules)

    def read(self, value: object, what: str, *, condition: bool = False) -> Expr:
        """A user's expression in the state, or the name of a measure, with values bound."""
        return bind_question(self.model, self.constants, value, what, condition)

    def measures(self) -> dict[str, Expr]:
        """The model's measures, with values bound."""
        measures = self.model.measures
        return {name: self.read(expr, f'measure "{name}"') for name, expr in measures.items()}

    def rules_named(self, name: object) -> list[int]:
        """The numbers of the core rules whose firings are those of one rule of the user's."""
        if name not in self.user.rules:
            raise ModelError(unknown("rule", name, self.user.rules))
        return [number for number, rule in enumerate(self.rules) if rule.name == name]

    def only_rules(self, numbers: Sequence[int]) -> CoreInstance:
        """The instance with just these rules and no clocks, for listing their moves alone."""
        model = replace(self.model, rules=tuple(self.model.rules[number] for number in numbers))
        rules = tuple(self.rules[number] for number in numbers)
        return replace(self, model=model, rules=rules, clocks=())

    def spell(self, state: Any) -> str:
        """The user's variables in a state, as in "n=3, server=busy"."""
        return spell_state(self.model, self.user.variables, state)
