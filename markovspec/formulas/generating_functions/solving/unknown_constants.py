"""Solving the balance equations of an infinite model, and fixing the unknown constants.

The equations are linear in the partial generating functions, one for each group of states. They
also hold unknown constants, such as the probability of an empty queue. First all functions are
eliminated but those that occur with a derivative or at a scaled argument: these *remain*. Then the
constants are fixed by the classical conditions, in this order:

1. The functions have no pole at z = 1, and the probabilities sum to 1.
2. The functions have no pole at z = 0. Each constant is the series coefficient that it stands for.
3. The functions have no pole elsewhere in the unit disc, and the equation of the remaining
   functions holds between z = 0 and z = 1.

Each condition is necessary. So as soon as some of them fix an answer, it is the answer, and later
ones are not used. That keeps formulas short: a mean often needs no root and no integral, where the
probability of an empty system does. Each constant remembers the premises of the conditions that
fixed it.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import sympy

from markovspec.formulas.common.method import refusal
from markovspec.formulas.generating_functions.equations.balance import BalanceEquations
from markovspec.formulas.generating_functions.equations.linear_forms import (
    Constant,
    Form,
    Function,
    Kind,
    constants_in,
    functions_in,
    principal_part,
    series_coefficient,
)
from markovspec.formulas.generating_functions.equations.state_groups import Group, StateGroups
from markovspec.formulas.generating_functions.series.laurent_series import Point
from markovspec.solvers.exact_elimination import Elimination, linear_combination
from markovspec.symbolic.algebra.rational_functions import Ratio

from .explanation import explanation
from .first_order import FirstOrderEquation
from .infinite_product import ScaledArgumentEquation
from .reduced_equations import Condition, ReducedEquations
from .second_order import HypergeometricEquation
from .solution import Premises, Solution, Value, WrittenOut

# At a pole of the equation, a coefficient may only be fixed by the equations of higher powers.
POWERS_AHEAD = 2


class ByBalanceOfFunctions(Solution):
    """The forms in `counts` hold the remaining functions and the unknown constants."""

    def __init__(self, groups: StateGroups) -> None:
        super().__init__(groups)
        self._balance = BalanceEquations(groups)
        self._functions = Elimination[Ratio]()
        self._reduced = self._eliminate_functions()
        self.counts = {
            count: self._functions.reduced(form) for count, form in self._balance.counts.items()
        }
        for form in self.counts.values():
            if set(functions_in(form)) - set(self._reduced.remaining):
                raise refusal("the equations of its generating functions do not determine them")
        self._constants = Elimination[Ratio]()
        self._premises: dict[Constant, Premises] = {}  # of each constant that is solved for
        self._next_power: dict[Point, int] = {}  # whose series equations have not been used
        self._unused_conditions = self._conditions()
        self._reasons: dict[str, None] = {}  # of the conditions that fixed something, in order
        self.value(self.total_probability())

    def _eliminate_functions(self) -> ReducedEquations:
        """Solve for all unknown functions but the remaining ones, and say which case that is."""
        equations = list(self._balance.equations.values())
        functions = sorted({f for equation in equations for f in functions_in(equation)}, key=str)
        derivatives = [function for function in functions if function.kind is Kind.DERIVATIVE]
        scaled = [function for function in functions if function.kind is Kind.SCALED]
        case: type[ReducedEquations]
        if len(scaled) == 1 and not derivatives:
            case = ScaledArgumentEquation
            remaining = scaled
        elif len(derivatives) <= 2 and not scaled:
            case = (ReducedEquations, FirstOrderEquation, HypergeometricEquation)[len(derivatives)]
            remaining = [derivative.as_kind(Kind.VALUE) for derivative in derivatives]
        else:
            count = len(derivatives + scaled)
            raise refusal(f"it has rates that vary with the level in {count} phases")
        is_solved = self._functions.solve_sparsest_first(
            equations,
            size=lambda ratio: ratio.size,
            may_eliminate=lambda unknown: (
                isinstance(unknown, Function) and unknown not in remaining
            ),
        )
        if not is_solved:
            raise refusal("the equations of its generating functions are singular")
        self._functions.back_substitute()
        return case(self._balance, self._functions.solved, remaining, self.roots)

    def _conditions(self) -> Iterator[Condition]:
        """All conditions on the constants, the simplest first. Each is made only when asked for."""
        field = self.field
        yield from self._no_poles(field.unity)
        yield Condition("the probabilities sum to 1", self.total_probability() | {None: -field.one})
        yield from self._meanings_of_constants(field.unity)
        yield from self._no_poles(field.origin)
        yield from self._meanings_of_constants(field.origin)
        yield from self._reduced.linking_conditions(self._constants.reduced)

    def _no_poles(self, point: Point) -> Iterator[Condition]:
        reason = f"the functions have no pole at z = {self.field.formula(point.value)}"
        for form in self._functions.solved.values():
            for equation in principal_part(self.field, form, point):
                yield Condition(reason, equation)

    def _meanings_of_constants(self, point: Point) -> Iterator[Condition]:
        """Each constant in the balance equations is a series coefficient of a solved function."""
        field = self.field
        solved = self._functions.solved
        reason = f"the constants are the functions' own values at z = {field.formula(point.value)}"
        equations = self._balance.equations.values()
        for constant in dict.fromkeys(c for equation in equations for c in constants_in(equation)):
            if constant.point is point and constant.function in solved:
                meaning = series_coefficient(
                    field, solved[constant.function], point, constant.power
                )
                equation = linear_combination((meaning, 1), ({constant: field.one}, -1))
                yield Condition(reason, equation)

    def _premises_of(self, form: Form) -> Premises:
        """What a form's reduction rests on. A coefficient at z = 1 presumes a finite moment."""
        premises = Premises()
        for constant in constants_in(form):
            premises |= self._premises.get(constant, Premises())
            if constant.point is self.field.unity:
                premises |= Premises(moment_order=constant.power)
        return premises

    def _use(self, condition: Condition) -> None:
        """Solve a condition for one of the constants in it, unless it says nothing new."""
        reduced = self._constants.reduced(condition.equation)
        simplified = {unknown: self.roots.simplified(x) for unknown, x in reduced.items()}
        equation = {unknown: x for unknown, x in simplified.items() if not self.field.vanishes(x)}
        candidates = constants_in(equation)
        if not candidates:
            return

        def urgency(constant: Constant) -> tuple[int, bool, int]:
            """Values at z = 1 are the last to go, since means are made of them."""
            return constant.power, constant.point is self.field.origin, -equation[constant].size

        pivot = max(candidates, key=urgency)
        premises = self._premises_of(condition.equation) | Premises(margins=condition.margins)
        for constant, form in self._constants.solved.items():
            if pivot in form:
                self._premises[constant] |= premises
        self._premises[pivot] = premises
        self._constants.solve_for(pivot, equation)
        self._constants.back_substitute()
        if condition.reason:
            self._reasons[condition.reason] = None

    def _use_series_equations(self, form: Form, ahead: int = 0) -> None:
        """Use the equation of the remaining functions, as far as a form has their coefficients."""
        for constant in constants_in(form):
            if constant.function not in self._reduced.remaining:
                continue
            point = constant.point
            for power in range(self._next_power.get(point, 0), constant.power + ahead + 1):
                for equation in self._reduced.series_equations(point, power):
                    self._use(Condition("", equation))
                self._next_power[point] = power + 1

    def value(self, form: Form) -> Value:
        """Use further conditions until they fix the value of the form."""
        self._use_series_equations(form)
        reduced = self._constants.reduced(form)
        while constants_in(reduced):
            condition = next(self._unused_conditions, None)
            if condition is None:
                self._use_series_equations(form | reduced, POWERS_AHEAD)
            else:
                self._use_series_equations(condition.equation)
                self._use(condition)
            reduced = self._constants.reduced(form)
            if condition is None and constants_in(reduced):
                raise refusal("its constants depend on complex roots inside the unit circle")
        ratio = self.roots.simplified(reduced.get(None, self.field.zero))
        return Value(ratio, self._premises_of(form))

    def moment_margins(self, order: int) -> list[sympy.Expr]:
        return self._reduced.moment_margins(order)

    def at_ratio(self, group: Group, ratio: sympy.Expr) -> Form | None:
        scaled = Function(group, Kind.SCALED)
        if scaled not in self._reduced.remaining or ratio != self._balance.ratio:
            return None
        return {Constant(scaled, self.field.unity, 0): self.field(ratio**group.level)}

    @functools.cached_property
    def _remaining_formulas(self) -> dict[Function, WrittenOut]:
        values = []

        def evaluate(form: Form) -> Ratio:
            values.append(self.value(form))
            return values[-1].ratio

        formulas = self._reduced.formulas(evaluate)
        premises = Premises(margins=self._reduced.formula_margins())
        for value in values:
            premises |= value.premises
        return {function: WrittenOut(formula, premises) for function, formula in formulas.items()}

    def formula(self, form: Form) -> WrittenOut:
        functions = functions_in(form)
        known_part, premises = self.value({k: x for k, x in form.items() if k not in functions})
        terms = [self.field.formula(known_part)]
        for function in functions:
            remaining = self._remaining_formulas[function]
            terms.append(self.field.formula(form[function]) * remaining.formula)
            premises |= remaining.premises
        return WrittenOut(sympy.Add(*terms), premises)

    def explain(self) -> list[str]:
        return explanation(self._reduced, list(self._reasons))
