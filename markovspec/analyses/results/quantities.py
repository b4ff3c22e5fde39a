"""What can be averaged under a distribution of the states of a Markov chain.

The plain case is an expression f in the state, whose mean is the sum of p(x) f(x) over the states
x. The other case counts the firings of one of the user's rules: the sum, over all states x and all
jumps x -> y by that rule, of the flow along the jump times f(x) ("before") or f(y) ("after"). With
f = 1 that is the rule's throughput, and the ratio of two such sums is a Palm mean.

The compiler rewrites one rule of the user's as several *reduced* rules of the same name, and their
flows come about in two ways. A rule with a rate has the flow (time in x) * rate. A rule that waits
for a general clock, or that has a turn in each slot of discrete time, has the flow (firings of the
clock, or turns, in x) * weight. A solution holds both weights of each state, and `Quantity.parts`
splits a count into the parts that take one weight each.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.states.transitions import Firing, Transitions, columns_of
from markovspec.core.model import CoreInstance
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import Columns, numbers, values
from markovspec.large_levels import Breakpoints, degree
from markovspec.support.questions import throughput_rule
from markovspec_backends import Array, Backend

SWITCHES = tree.CONDITIONS | {"min", "max", "floor", "floordiv"}  # operators that change a form


def _is_clocked(instance: CoreInstance, number: int) -> bool:
    """Is a rule's flow in proportion to the firings of a clock or to turns, and not to time?"""
    return instance.rules[number].after is not None or instance.time.is_discrete


@dataclass(frozen=True)
class Quantity:
    """`expr` in a state; or, with `rule`, `expr` summed over that rule's firings.

    `after` takes `expr` in the state that a firing leads to. `is_clocked` is set by `parts`: it
    says which of the reduced rules are counted, and so which weight of the states applies.
    """

    expr: Expr
    rule: str | None = None
    after: bool = False
    is_clocked: bool = False

    @classmethod
    def at_firings(cls, instance: CoreInstance, rule: str, after: bool = False) -> Quantity:
        """The rate at which one of the user's rules fires. Raises `ModelError` if there is none."""
        instance.rules_named(rule)
        return cls(tree.ONE, rule, after)

    def parts(self, instance: CoreInstance) -> list[Quantity]:
        """Quantities whose means add up to this one's, and of which each takes one weight."""
        if self.rule is None:
            return [self]
        kinds = {_is_clocked(instance, number) for number in instance.rules_named(self.rule)}
        return [replace(self, is_clocked=kind) for kind in sorted(kinds)]

    def _counted_rules(self, instance: CoreInstance) -> CoreInstance:
        """The model with only the reduced rules whose firings one of the `parts` counts."""
        named = instance.rules_named(self.rule)
        counted = [number for number in named if _is_clocked(instance, number) == self.is_clocked]
        return instance.only_rules(counted)

    def values(
        self, instance: CoreInstance, columns: Columns, cut: TruncationSettings, backend: Backend
    ) -> Array:
        """What the weight of each state is multiplied by, for one of the `parts`.

        `columns` has an array for each variable, and the result broadcasts with them. It is NaN
        where the expression is undefined.
        """
        if self.rule is None:
            return _numbers(self.expr, columns, backend)
        variables = np.broadcast_arrays(*(columns[name] for name in instance.names))
        states = np.column_stack([variable.ravel() for variable in variables]).astype(np.int64)
        total = backend.zeros(len(states))
        for firing in self.firings(instance, states, cut, backend):
            source = firing.rows.source
            observed = columns_of(instance, firing.target if self.after else states[source])
            terms = firing.numbers(backend) * _numbers(self.expr, observed, backend)
            total = total + backend.sum_by(source, terms, len(states))
        return total.reshape(variables[0].shape)

    def firings(
        self, instance: CoreInstance, states: Array, cut: TruncationSettings, backend: Backend
    ) -> list[Firing]:
        """The jumps out of `states`, for each reduced rule that one of the `parts` counts."""
        alone = self._counted_rules(instance)
        rules = alone.rules
        names = frozenset(instance.names)
        is_whole_batch = (rule.endless and mass_of(rule, names)[2] == tree.TRUE for rule in rules)
        if not self.after and all(is_whole_batch):
            cut = replace(cut, sketch=1)  # only the sum of the masses matters, so one row will do
        return Transitions(alone, states, replace(cut, caps=None), backend).firings

    def formulas(self, instance: CoreInstance) -> list[Expr]:
        """Expressions in the state that change their form, and grow, as `values` does.

        For a rule that is no family, that is its term itself. For a family it is only `expr`.
        """
        if self.rule is None:
            return [self.expr]
        formulas = []
        for rule in self._counted_rules(instance).rules:
            if rule.each:
                formulas.append(self.expr)
                continue
            observed = self.expr.substitute(dict(rule.do)) if self.after else self.expr
            formulas.append(Expr("if", rule.when, tree.times(rule.rate, observed), tree.ZERO))
        return list(dict.fromkeys(formulas))

    def breakpoints(self, instance: CoreInstance, place: int, states: Array) -> Array:
        """The values of variable number `place` at which `expr` changes its form, while the
        others are as in one of `states`."""
        name = instance.names[place]
        if name not in self.expr.names or self.expr.op == "name":
            return np.zeros(0, dtype=np.int64)
        return Breakpoints(name, columns_of(instance, states)).add(self.expr).breakpoints()

    def is_joint(self, instance: CoreInstance, places: Iterable[int]) -> bool:
        """May `expr` change its form only where several of these variables are large at once?"""
        names = {instance.names[place] for place in places}
        return len(names & self.expr.names) > 1 and any(e.op in SWITCHES for e in self.expr.walk())

    def period(self, instance: CoreInstance, place: int, states: Array) -> int | None:
        """The period with which `expr` oscillates in a variable; None if it has no fixed one."""
        name = instance.names[place]
        if name not in self.expr.names or self.expr.op == "name":
            return 1
        return Breakpoints(name, columns_of(instance, states)).add(self.expr).period

    def degree(self, instance: CoreInstance, place: int, far: Array, stride: int) -> int | None:
        """The degree of `expr` as a polynomial in a variable, from the states `far` on in steps
        of `stride`; None if it is no polynomial there."""
        return degree(self.expr, instance.names[place], columns_of(instance, far), stride)

    @functools.cached_property
    def label(self) -> str:
        """What messages call its mean."""
        if self == MASS:
            return "the total probability"
        if self.rule is not None and self.expr == tree.ONE:
            return f'the throughput of rule "{self.rule}"'
        return f'the mean of "{self.expr}"'


MASS = Quantity(tree.ONE)  # whose mean is the total probability


def read_reward(instance: CoreInstance, value: object) -> Quantity:
    """What a user wants accumulated: an expression in the state, or "throughput(RULE)"."""
    rule = throughput_rule(value)
    if rule is not None:
        return Quantity.at_firings(instance, rule)
    return Quantity(instance.read(value, "accumulated"))


def is_state(instance: CoreInstance, state: Iterable[int]) -> Expr:
    """The condition that the first variables have these values."""
    pairs = zip(instance.names, state, strict=False)
    tests = [Expr("eq", tree.name(name), tree.num(int(value))) for name, value in pairs]
    return tree.join("and", tests)


def _numbers(expr: Expr, columns: Columns, backend: Backend) -> Array:
    """`expr` in the numbers of `backend`. Only exact numbers can fail to hold a value."""
    try:
        return numbers(expr, columns, backend)
    except ArithmeticError:
        if np.isnan(values(expr, columns)).any():
            raise ModelError(f'"{expr}" is undefined in some states.') from None
        raise ModelError(f'"{expr}" is not rational, so it has no exact mean.') from None
