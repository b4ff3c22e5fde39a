"""What can be averaged over states: an expression, or the rate of a rule times an expression."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from markovspec.compiler.batches.families import TruncationSettings, mass_of
from markovspec.compiler.evaluation.arrays import Columns, numbers, values
from markovspec.compiler.evaluation.breakpoints import Breakpoints, degree
from markovspec.compiler.states.transitions import Firing, Transitions, columns_of
from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, tree
from markovspec.language.instance import Instance
from markovspec.support.questions import throughput_rule
from markovspec_backends import Array, Backend


@dataclass(frozen=True)
class Quantity:
    """`expr` in a state; or, with `rule`, summed with its rates before or after it fires."""

    expr: Expr
    rule: str | None = None
    after: bool = False
    is_clocked: bool = False  # is it weighted by firings of a clock or by turns, and not by time?

    @classmethod
    def at_firings(cls, instance: Instance, rule: str, after: bool = False) -> Quantity:
        """The rate at which one of the user's rules fires."""
        own = [instance.rules[number] for number in instance.rules_named(rule)]
        return cls(tree.ONE, rule, after, any(x.after is not None or x.slotted for x in own))

    def values(
        self, instance: Instance, columns: Columns, cut: TruncationSettings, backend: Backend
    ) -> Array:
        """The values, in a shape that broadcasts with `columns`. They are NaN where undefined."""
        if self.rule is None:
            return _numbers(self.expr, columns, backend)
        arrays = np.broadcast_arrays(*(columns[name] for name in instance.names))
        states = np.column_stack([array.ravel() for array in arrays]).astype(np.int64)
        total = backend.zeros(len(states))
        for firing in self.firings(instance, states, cut, backend):
            source = firing.rows.source
            where = columns_of(instance, firing.target if self.after else states[source])
            terms = firing.numbers(backend) * _numbers(self.expr, where, backend)
            total = total + backend.sum_by(source, terms, len(states))
        return total.reshape(arrays[0].shape)

    def firings(
        self, instance: Instance, states: Array, cut: TruncationSettings, backend: Backend
    ) -> list[Firing]:
        """What the rule does in these states, in each of its cases."""
        rules = tuple(instance.rules[number] for number in instance.rules_named(self.rule))
        alone = replace(instance, declared=replace(instance.declared, rules=rules), rules=rules)
        names = frozenset(instance.names)
        if not self.after and all(r.endless and mass_of(r, names)[2] == tree.TRUE for r in rules):
            cut = replace(cut, sketch=1)  # only the sum of the masses matters
        return Transitions(alone, states, replace(cut, caps=None), backend).firings

    def breakpoints(self, instance: Instance, place: int, states: Array) -> Array:
        """The values of a variable at which `expr` changes form, the others as in `states`."""
        name = instance.names[place]
        if name not in self.expr.names or self.expr.op == "name":
            return np.zeros(0, dtype=np.int64)
        return Breakpoints(name, columns_of(instance, states)).add(self.expr).breakpoints()

    def is_joint(self, instance: Instance, places: Iterable[int]) -> bool:
        """May it change its form only where several of these variables are large at once?"""
        names = {instance.names[place] for place in places}
        switches = tree.CONDITIONS | {"min", "max", "floor", "floordiv"}
        return len(names & self.expr.names) > 1 and any(e.op in switches for e in self.expr.walk())

    def period(self, instance: Instance, place: int, states: Array) -> int | None:
        """The period with which `expr` oscillates in a variable; None if it has no fixed one."""
        name = instance.names[place]
        if name not in self.expr.names or self.expr.op == "name":
            return 1
        return Breakpoints(name, columns_of(instance, states)).add(self.expr).period

    def degree(self, instance: Instance, place: int, far: Array, stride: int) -> int | None:
        return degree(self.expr, instance.names[place], columns_of(instance, far), stride)

    @functools.cached_property
    def label(self) -> str:
        return "the total probability" if self == MASS else f'the mean of "{self.expr}"'


MASS = Quantity(tree.ONE)


def read_reward(instance: Instance, value: object) -> Quantity:
    """An expression in the state, or "throughput(RULE)"."""
    if (rule := throughput_rule(value)) is not None:
        return Quantity.at_firings(instance, rule)
    return Quantity(instance.read(value, "accumulated"))


def is_state(instance: Instance, state: Iterable[int]) -> Expr:
    """The condition that the first variables have these values."""
    pairs = zip(instance.names, state, strict=False)
    return tree.join("and", [Expr("eq", tree.name(k), tree.num(int(v))) for k, v in pairs])


def _numbers(expr: Expr, columns: Columns, backend: Backend) -> Array:
    try:
        return numbers(expr, columns, backend)
    except ArithmeticError:
        if np.isnan(values(expr, columns)).any():
            raise ModelError(f'"{expr}" is undefined in some states.') from None
        raise ModelError(f'"{expr}" is not rational, so it has no exact mean.') from None
