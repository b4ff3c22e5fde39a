"""A declared model at given parameter values: the user's own rules, with numbers for parameters.

Nothing is reduced here: the rules may still have copies, pauses and laws that read the state, and
time may be discrete. This is the form that the independent witnesses read: the simulator, the
checker of proofs and `verify`.
"""

from dataclasses import dataclass
from typing import Any

from markovspec.errors import ModelError, unknown
from markovspec.language.expressions import Expr, Values

from .binding import (
    BoundVariables,
    Clock,
    bind_box,
    bind_clocks,
    bind_question,
    bind_rule,
    check_assumptions,
    check_restarts,
    resolve,
    spell_state,
    with_values,
)
from .declaration import Declaration, Rule
from .scope import Scope


@dataclass(frozen=True)
class Instance(BoundVariables):
    """Rules in the variables alone, and a clock for each rule that has `after`."""

    declared: Declaration
    rules: tuple[Rule, ...]
    clocks: tuple[Clock, ...]

    @property
    def scope(self) -> Scope:
        """The names of the model."""
        return self.declared

    def read(self, value: object, what: str, *, condition: bool = False) -> Expr:
        """A user's expression in the state, or the name of a measure, with values bound."""
        return bind_question(self.declared, self.constants, value, what, condition)

    def measures(self) -> dict[str, Expr]:
        """The model's measures, with values bound."""
        measures = self.declared.measures
        return {name: self.read(expr, f'measure "{name}"') for name, expr in measures.items()}

    def rules_named(self, name: object) -> list[int]:
        """The number of the rule with this name, in a list."""
        names = [rule.name for rule in self.rules]
        if name not in names:
            raise ModelError(unknown("rule", name, names))
        return [names.index(name)]

    def spell(self, state: Any) -> str:
        """A state as text, such as "n=3, server=busy"."""
        return spell_state(self.declared, self.names, state)


def instantiate(declared: Declaration, values: Values = None) -> Instance:
    """Bind values to a declaration, and check all that can be checked without its states."""
    declared = with_values(declared, values)
    constants = resolve(declared)
    check_assumptions(declared, constants)
    box = bind_box(declared, constants)
    check_restarts(declared, declared.rules)
    rules = tuple(bind_rule(declared, rule, constants) for rule in declared.rules)
    clocks = bind_clocks(declared, declared.rules, constants, declared.slotted)
    return Instance(constants, *box, declared, rules, clocks)
