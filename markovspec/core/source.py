"""A declared model on its way into the compiler, with the choices that steer its reduction.

An analysis that must compile a model several times (at other values, from another start, or with
clocks left unexpanded for a formula) holds a `Source`, derives others from it by the methods here,
and hands them to the compiler. It reads parameters, variables and measures from a source, but
never its rules: those have all features of the language, and only the reductions know them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from markovspec.language.binding import Constants, with_values
from markovspec.language.declaration import Declaration, declaration_of
from markovspec.language.expressions import Values
from markovspec.language.instance import instantiate
from markovspec.language.laws import Law
from markovspec.language.model import Model
from markovspec.language.reading import read_state


@dataclass(frozen=True)
class Source(Declaration):
    """What the compiler starts from."""

    # The rules whose clocks stay clocks, where a reduction would write out their phases or ages.
    whole: frozenset[str] = frozenset()
    # The rules whose laws only stand in for arbitrary ones, in a formula that holds for any law.
    arbitrary: frozenset[str] = frozenset()

    @classmethod
    def of(cls, model: Model) -> Self:
        """The source of a user's model. Anything but a `Model` is a `ModelError`."""
        return cls.of_declaration(declaration_of(model))

    @classmethod
    def of_declaration(cls, declared: Declaration) -> Self:
        """The source of a declaration whose measures and named values are written out."""
        return cls(**{field.name: getattr(declared, field.name) for field in fields(declared)})

    @property
    def rule_names(self) -> list[str]:
        return [rule.name for rule in self.rules]

    @property
    def clock_laws(self) -> dict[str, Any]:
        """The declared law (the key `after`) of each rule that has a clock."""
        return {rule.name: rule.after for rule in self.rules if rule.after is not None}

    @property
    def single_clocks(self) -> frozenset[str]:
        """The rules that have exactly one clock. Only these can be left whole."""
        return frozenset(
            rule.name for rule in self.rules if rule.after is not None and rule.copies is None
        )

    def checked_values(self) -> tuple[Constants, list[Law]]:
        """The parameters written out, and the clocks' laws. Invalid values are a `ModelError`."""
        instance = instantiate(self)
        return instance.constants, [clock.law for clock in instance.clocks]

    def with_values(self, values: Values) -> Self:
        """The source with `values` in place of the defaults of these parameters."""
        return with_values(self, values)

    def with_start(self, state: Values) -> Self:
        """The source with these variables starting at these values. None changes nothing."""
        return replace(self, start={**self.start, **read_state(self, state)})

    def with_whole_clocks(self, names: Iterable[str]) -> Self:
        """The source in whose core model the clocks of these rules are still clocks."""
        return replace(self, whole=self.whole | frozenset(names))

    def with_laws(self, laws: Mapping[str, Any]) -> Self:
        """The source with these laws for these rules' clocks, and with no law left arbitrary."""
        rules = tuple(replace(rule, after=laws.get(rule.name, rule.after)) for rule in self.rules)
        return replace(self, rules=rules, whole=frozenset(), arbitrary=frozenset())
