"""The unknowns in the equations of generating functions, and linear forms in them.

Each group of states has one unknown generating function Y(z). Equations may also hold its
derivative Y'(z), or its value Y(r z) at a scaled argument. And they hold unknown constants, such as
the probability Y(0) of an empty queue: these are coefficients of a function's Taylor series at a
point.

A *form* is a sum of such unknowns, each times a known function of z. It is a dict from the unknown
to that factor; the key None stands for the number 1.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any, NamedTuple

from markovspec.formulas.generating_functions.series.laurent_series import FunctionsOfZ, Point
from markovspec.solvers.exact_elimination import add_term
from markovspec.symbolic.algebra.rational_functions import Ratio

from .state_groups import Group

Form = dict[Any, Ratio]


class Kind(IntEnum):
    VALUE = 0  # Y(z)
    DERIVATIVE = 1  # Y'(z)
    SCALED = 2  # Y(r z)


class Function(NamedTuple):
    """An unknown function of z."""

    group: Group
    kind: Kind = Kind.VALUE

    def as_kind(self, kind: Kind) -> Function:
        return Function(self.group, kind)


class Constant(NamedTuple):
    """An unknown constant: the coefficient of (z - point)^power in the series of a function."""

    function: Function
    point: Point
    power: int


def functions_in(form: Form) -> list[Function]:
    return [unknown for unknown in form if isinstance(unknown, Function)]


def constants_in(form: Form) -> list[Constant]:
    return [unknown for unknown in form if isinstance(unknown, Constant)]


def series_coefficient(field: FunctionsOfZ, form: Form, point: Point, power: int) -> Form:
    """The coefficient of (z - point)^power in a form, as a form in constants alone.

    The unknown functions have Taylor series at the point, but their factors may have poles.
    """
    result: Form = {}
    for unknown, factor in form.items():
        if not isinstance(unknown, Function):
            add_term(result, unknown, field.coefficient(factor, point, power))
            continue
        for k in range(power - field.lowest_power(factor, point) + 1):
            part = field.coefficient(factor, point, power - k)
            if unknown.kind is Kind.DERIVATIVE:  # its coefficient k is k + 1 times Y's next one
                constant = Constant(unknown.as_kind(Kind.VALUE), point, k + 1)
                add_term(result, constant, part * (k + 1))
            else:
                add_term(result, Constant(unknown, point, k), part)
    return result


def value_at_one(field: FunctionsOfZ, form: Form) -> Form:
    """The limit of a form as z tends to 1: for a generating function, the sum over all levels."""
    return series_coefficient(field, form, field.unity, 0)


def principal_part(field: FunctionsOfZ, form: Form, point: Point) -> list[Form]:
    """The coefficients of the negative powers at a point. They vanish if the form has no pole."""
    lowest = min((field.lowest_power(factor, point) for factor in form.values()), default=0)
    return [series_coefficient(field, form, point, power) for power in range(lowest, 0)]
