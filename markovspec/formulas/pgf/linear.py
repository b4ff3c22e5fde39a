"""Linear forms in unknowns, and equations that are solved as they come."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from markovspec.symbolic.algebra.rational_functions import Ratio, add_term

Form = dict[Any, Ratio]  # unknown -> coefficient; None stands for 1


def combined(*parts: tuple[Form, Any]) -> Form:
    """The sum of forms, each times a factor."""
    total: Form = {}
    for form, factor in parts:
        for unknown, coefficient in form.items():
            add_term(total, unknown, coefficient * factor)
    return total


class Equations:
    """`solved` has each unknown that was solved for, as a form in the others."""

    def __init__(self) -> None:
        self.solved: dict[Hashable, Form] = {}

    def reduced(self, form: Form) -> Form:
        rest = {unknown: x for unknown, x in form.items() if unknown not in self.solved}
        return combined(
            (rest, 1), *((self.solved[k], x) for k, x in form.items() if k in self.solved)
        )

    def solve_for(self, unknown: Hashable, form: Form) -> None:
        """Use the equation `form` = 0, which must be reduced."""
        value = combined(({k: x for k, x in form.items() if k != unknown}, -1 / form[unknown]))
        for other, known in self.solved.items():
            if unknown in known:
                self.solved[other] = combined((value, known.pop(unknown)), (known, 1))
        self.solved[unknown] = value

    def solve_all(self, forms: Iterable[Form], is_wanted: Callable[[Any], bool]) -> bool:
        """Solve each equation for a wanted unknown, the simplest first. Did each have one?"""
        pending = list(forms)
        while pending := [form for form in map(self.reduced, pending) if form]:
            options = [
                (len(form), form[unknown].size, place, number, unknown)
                for place, form in enumerate(pending)
                for number, unknown in enumerate(form)
                if is_wanted(unknown)
            ]
            if not options:
                return False
            _, _, place, _, unknown = min(options)
            self.solve_for(unknown, pending.pop(place))
        return True
