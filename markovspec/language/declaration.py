"""A model as its user declared it: checked, immutable, and with every feature of the language.

The features are discrete time, clocks with copies or pauses, and laws that read the state. The
compiler's reductions rewrite them into a core model, which is all that the analyses see. Apart
from the reductions, only the independent witnesses read a declaration: the simulator, the checker
of proofs and `verify`.

Stored pickles of models name the classes `Declaration`, `Rule` and `Range` in this module, with
their fields.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from markovspec.errors import ModelError, describe
from markovspec.language.expressions import Expr, tree

from .jumps import GuardedJump, Range
from .scope import NamedValue, Scope

__all__ = ["Declaration", "NamedValue", "Range", "Rule", "declaration_of"]


@dataclass(frozen=True)
class Rule(GuardedJump):
    """A transition rule with all keys of the language."""

    pause: Expr | None = None  # where this holds, the clock keeps its age and does not run
    copies: Expr | None = None  # the number of independent clocks
    slotted: bool = False  # is time discrete, so that `rate` is a probability in a slot?

    @property
    def noun(self) -> str:
        """The key under which `rate` is declared."""
        if self.after is not None:
            return "weight"
        return "probability" if self.slotted else "rate"

    def mapped(self, change: Callable[[Expr], Expr]) -> Self:
        """The rule with `change` applied to each of its expressions."""
        rule = super().mapped(change)
        if self.pause is None and self.copies is None:
            return rule
        return replace(
            rule,
            pause=self.pause and change(self.pause),
            copies=self.copies and change(self.copies),
        )

    def unpaused(self) -> Self:
        """The rule with a guard that holds only where it can fire, and with no pause."""
        if self.pause is None:
            return self
        return replace(self, when=tree.both(self.when, Expr("not", self.pause)), pause=None)


@dataclass(frozen=True)
class Declaration(Scope):
    """Everything that a model says."""

    rules: tuple[Rule, ...]
    slotted: bool = False  # is time discrete?

    @functools.cached_property
    def clock_names(self) -> dict[str, None]:
        """The rules that have a clock, as an ordered set."""
        return {rule.name: None for rule in self.rules if rule.after is not None}

    @functools.cached_property
    def resolved(self) -> Self:
        """The same model with no name of a measure or of a value in any expression."""

        def written_out(rule: Rule) -> Rule:
            return rule.mapped(lambda expr: self.written_out(expr, rule.indices))

        measures = {name: self.written_out(expr, (), name) for name, expr in self.measures.items()}
        return replace(
            self,
            measures=measures,
            level=self.level and self.written_out(self.level),
            rules=tuple(map(written_out, self.rules)),
        )


def declaration_of(model: object) -> Declaration:
    """The declaration inside a `Model`, with its measures and named values written out."""
    declared = getattr(model, "_declared", None)
    if not isinstance(declared, Declaration):
        raise ModelError(
            f"expected a Model, but got {describe(model)}.\nRead a file with markovspec.load."
        )
    return declared.resolved
