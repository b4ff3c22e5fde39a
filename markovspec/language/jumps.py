"""What every transition rule has: a guard, a rate or a clock, and a jump.

A rule stands for the transitions x -> do(x) out of each state x in which its guard holds. With
indices (`each`) it stands for a family of such transitions, one for each value of the indices, as
for the sizes of a batch. The rules that users write and the rules of the core model, which the
solvers see, both build on the class here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from markovspec.language.expressions import Expr, tree


@dataclass(frozen=True)
class Range:
    """The integers from `low` to `high`, both included, for a variable or an index.

    `high` is None if the range has no end.
    """

    name: str
    low: Expr
    high: Expr | None
    labels: tuple[str, ...] = ()  # the names of the values 0, 1, ..., if they have names

    @property
    def ends(self) -> list[Expr]:
        """The lower end, and the upper one if there is one."""
        return [self.low] if self.high is None else [self.low, self.high]

    def __str__(self) -> str:
        return f"{self.low}..{'' if self.high is None else self.high}"


@dataclass(frozen=True)
class GuardedJump:
    """Where `when` holds, the assignments `do` happen at `rate`, or `after` a random time.

    For a rule with a clock, `rate` is the probability of this outcome when the clock fires.
    """

    name: str
    when: Expr
    rate: Expr
    do: tuple[tuple[str, Expr], ...] = ()  # each variable, with its value after the jump
    each: tuple[Range, ...] = ()  # the indices of a family
    after: Any = None  # the clock's law: None, a `call` tree or a frozen scipy distribution
    restart: tuple[str, ...] = ()  # the rules whose clocks this jump sets back to age 0

    @property
    def indices(self) -> frozenset[str]:
        """The names of the indices."""
        return frozenset(index.name for index in self.each)

    @property
    def endless(self) -> Range | None:
        """The index that has no upper end, if there is one. It is always the last."""
        if self.each and self.each[-1].high is None:
            return self.each[-1]
        return None

    def resets(self, clock: GuardedJump) -> bool:
        """Does a jump by this rule end the time that is running for the rule `clock`?"""
        return self.name == clock.name or clock.name in self.restart

    def mapped(self, change: Callable[[Expr], Expr]) -> Self:
        """The rule with `change` applied to each of its expressions."""
        indices = tuple(
            Range(index.name, change(index.low), index.high and change(index.high))
            for index in self.each
        )
        return replace(
            self,
            when=change(self.when),
            rate=change(self.rate),
            do=tuple((variable, change(value)) for variable, value in self.do),
            each=indices,
            after=change(self.after) if isinstance(self.after, Expr) else self.after,
        )

    def spell_do(self) -> str:
        """The jump as a user would write it, such as "n += 1; j = 0"."""
        return "; ".join(spell_assignment(variable, value) for variable, value in self.do)


def spell_assignment(variable: str, value: Expr) -> str:
    """The text of one assignment, with `+=` or `-=` where the value is the variable plus a step."""
    is_step = value.op == "add" and len(value.args) == 2 and value.args[0] == tree.name(variable)
    if not is_step:
        return f"{variable} = {value}"
    step = value.args[1]
    if step.op == "neg":
        return f"{variable} -= {step.args[0]}"
    if step.op == "num" and step.value < 0:
        return f"{variable} -= {tree.negate(step)}"
    return f"{variable} += {step}"
