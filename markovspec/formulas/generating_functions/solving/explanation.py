"""A derivation by generating functions in words and equations, as `ClosedForm.explain` prints it.

It has four paragraphs: what each unknown function counts, the balance equations, the equation that
is left when functions have been eliminated, and the conditions that fixed the unknown constants.

The functions are named P0(z), P1(z), ... where they generate the probabilities of a group of
states, and S0(z), S1(z), ... where they generate the rate at which a general clock starts in it.
"""

from __future__ import annotations

import sympy

from markovspec.formulas.generating_functions.equations.linear_forms import (
    Constant,
    Form,
    Function,
    Kind,
    functions_in,
)
from markovspec.formulas.generating_functions.series.transforms import with_moments_written_out
from markovspec.symbolic.algebra.printing import spell, unused

from .reduced_equations import ReducedEquations


def explanation(reduced: ReducedEquations, reasons: list[str]) -> list[str]:
    """The paragraphs. `reasons` are those of the conditions that fixed the constants."""
    writer = _Writer(reduced)
    left = writer.reduced_equations()
    if left:
        elimination = _listed("When the others are eliminated, this is left:", left)
    else:
        elimination = "These equations are linear, and are solved for the functions."
    return [
        _listed("Generating functions of probabilities, or of rates of starts:", writer.legend()),
        _listed(
            "With each run of a clock summed up by its transform, they balance:",
            writer.balance_equations(),
        ),
        elimination,
        f"The unknown constants follow from these conditions: {'; '.join(reasons)}.",
    ]


def _listed(heading: str, lines: list[str]) -> str:
    return "\n    ".join([heading, *lines])


class _Writer:
    """Names the unknown functions, and writes equations in them as lines of text."""

    def __init__(self, reduced: ReducedEquations) -> None:
        self._reduced = reduced
        self._balance = reduced.balance
        self._field = reduced.field
        for_probabilities = unused("P Q", reduced.roots.taken_names)
        for_starts = unused("S U", reduced.roots.taken_names)
        self._names = {
            group: sympy.Function(f"{for_starts if group.clocks else for_probabilities}{number}")
            for number, group in enumerate(self._balance.equations)
        }

    def legend(self) -> list[str]:
        z = self._field.variable
        lines = []
        for group, name in self._names.items():
            counted = "clocks that start in" if group.clocks else "the states"
            states = self._balance.groups.spell(group)
            lines.append(f"{spell(z**group.level * name(z))}: {counted} {states}")
        return lines

    def balance_equations(self) -> list[str]:
        """Each with the terms of its own group's function on the left."""
        lines = []
        for group, equation in self._balance.equations.items():
            on_left = [function for function in functions_in(equation) if function.group == group]
            left = {function: -equation[function] for function in on_left}
            right = {unknown: x for unknown, x in equation.items() if unknown not in on_left}
            lines.append(f"{self._text(left)} = {self._text(right)}")
        return lines

    def reduced_equations(self) -> list[str]:
        """Y'(z) in terms of Y(z); or Y(z) in terms of Y(r z)."""
        lines = []
        for function in self._reduced.remaining:
            left = function.as_kind(Kind.DERIVATIVE if function.kind is Kind.VALUE else Kind.VALUE)
            lines.append(f"{spell(self._written(left))} = {self._text(self._reduced.solved[left])}")
        return lines

    def _text(self, form: Form) -> str:
        terms = (self._field.formula(x) * self._written(unknown) for unknown, x in form.items())
        return spell(with_moments_written_out(sympy.Add(*terms)))

    def _written(self, unknown: Function | Constant | None) -> sympy.Expr:
        z = self._field.variable
        if unknown is None:
            return sympy.S.One
        if isinstance(unknown, Constant):
            derivative = self._written(unknown.function).diff(z, unknown.power)
            at = self._field.formula(unknown.point.value)
            return (derivative / sympy.factorial(unknown.power)).subs(z, at)
        name = self._names[unknown.group]
        if unknown.kind is Kind.SCALED:
            return name(self._balance.ratio * z)
        return name(z).diff(z) if unknown.kind is Kind.DERIVATIVE else name(z)
