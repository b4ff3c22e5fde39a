"""What a solved model offers: its generating functions, and the values of the constants in them.

The states are in groups, each with a partial generating function. A solution gives those as
*forms*: sums of unknown functions and constants, each times a known function of z. Means and
probabilities are series coefficients of these, and so are forms in constants alone. The solution
evaluates such a form on demand, and says on which conditions that value rests.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from markovspec.formulas.generating_functions.equations.linear_forms import Form, value_at_one
from markovspec.formulas.generating_functions.equations.state_groups import Group, StateGroups
from markovspec.formulas.generating_functions.equations.supplementary_variables import Count
from markovspec.formulas.generating_functions.series.roots_in_disc import RootsInDisc
from markovspec.solvers.exact_elimination import linear_combination
from markovspec.symbolic.algebra.rational_functions import Ratio


@dataclass(frozen=True)
class Premises:
    """What a step of the derivation takes for granted, beyond stability.

    The level has a finite moment of the order `moment_order`, and each of `margins`, which are
    expressions in the parameters, is positive.
    """

    moment_order: int = 0
    margins: frozenset[sympy.Expr] = frozenset()

    def __or__(self, other: Premises) -> Premises:
        return Premises(max(self.moment_order, other.moment_order), self.margins | other.margins)


class Value(NamedTuple):
    """A known element of the field of functions of z, and what it rests on."""

    ratio: Ratio
    premises: Premises = Premises()


class WrittenOut(NamedTuple):
    """A function of z as a sympy formula, and what it rests on."""

    formula: sympy.Expr
    premises: Premises = Premises()


class Solution(ABC):
    """`counts` has the generating function of the share of time in each group, and that of the
    rate at which its clock fires."""

    counts: dict[Count, Form]

    def __init__(self, groups: StateGroups) -> None:
        self.groups = groups
        self.field = groups.field
        model = groups.instance.model
        self.roots = RootsInDisc(self.field, [*model.parameters, *model.names, "z"])

    @abstractmethod
    def value(self, form: Form) -> Value:
        """The value of a form that holds no unknown function."""

    @abstractmethod
    def formula(self, form: Form) -> WrittenOut:
        """The formula of any form."""

    @abstractmethod
    def explain(self) -> list[str]:
        """The derivation, in paragraphs."""

    def moment_margins(self, order: int) -> list[sympy.Expr]:
        """Expressions that are all positive just if the level has a finite moment of this order,
        provided that the laws of the clocks have all their moments."""
        return []

    def at_ratio(self, group: Group, ratio: sympy.Expr) -> Form | None:
        """The generating function of a group at z = `ratio`, if that is one of the constants."""
        return None

    def probabilities(self, group: Group) -> Form:
        """The generating function of the stationary probabilities in a group."""
        if group.regime.is_instant:
            return {}
        forms = [self.counts.get(Count(group, False), {})]
        if self.groups.instance.time.is_discrete:  # the slot in which a clock fires takes time too
            forms.append(self.counts.get(Count(group, True), {}))
        return linear_combination(*((form, 1) for form in forms))

    def total_probability(self) -> Form:
        every = linear_combination(*((self.probabilities(group), 1) for group in self.groups.all()))
        return value_at_one(self.field, every)
