"""A model rewritten in simpler terms, and the way from its answers back to the original."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from markovspec.language.declaration import Declaration
from markovspec_backends import Array


@dataclass(frozen=True)
class Reduction:
    """`reduced` has the parameters, variables and measures of `original`, and perhaps more.

    So a question about the state means the same in both. A rule of `original` fires whenever one
    of the rules that have it as their `origin` does.
    """

    original: Declaration
    reduced: Declaration
    origin: tuple[int | None, ...]  # of each reduced rule; None for one that the user does not see

    @classmethod
    def identity(cls, declared: Declaration) -> Reduction:
        return cls(declared, declared, tuple(range(len(declared.rules))))

    def then(self, later: Reduction) -> Reduction:
        """This reduction, followed by one of its result."""
        origin = tuple(None if rule is None else self.origin[rule] for rule in later.origin)
        return Reduction(self.original, later.reduced, origin)

    def rules_of(self, rule: int) -> list[int]:
        """The reduced rules that stand for one of the original's."""
        return [number for number, origin in enumerate(self.origin) if origin == rule]

    def split(self, states: Array) -> tuple[Array, Array]:
        """The original's variables in these reduced states, and the added ones."""
        count = len(self.original.variables)
        return states[:, :count], states[:, count:]


def unused_name(declared: Declaration, stem: str) -> str:
    """A name that means nothing in the model yet."""
    taken = {*declared.parameters, *declared.names, *declared.measures}
    taken.update(name for rule in declared.rules for name in (rule.name, *rule.indices))
    names = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
    return next(name for name in names if name not in taken)
