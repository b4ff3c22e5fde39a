"""Stationary means and generating functions, read off the partial generating functions.

The states are in groups, mostly one for each phase with all its levels n. Let P(z) be the
generating function of the probabilities p(n) in a group. A quantity f must be a polynomial in n at
high levels. Written in binomial coefficients, f(n) = sum of c_k choose(n, k), it contributes the
sum of c_k times the Taylor coefficients of P at z = 1. At each low level where f differs from that
polynomial, the difference times p(n) is added, and p(n) is a Taylor coefficient at z = 0. A
throughput is the same sum with a rule's rate for f, or with the firings of its clock for p.

Each answer comes with *margins*: expressions in the parameters that must be positive, so that the
moments it uses are finite and the roots it uses lie where the derivation took them to.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy
from sympy.functions.combinatorial.numbers import stirling

from markovspec.errors import ModelError
from markovspec.formulas.common.break_points import last_break_point, not_a_polynomial
from markovspec.formulas.common.method import Answer, ImplicitRoot, Method, NoClosedForm, refusal
from markovspec.formulas.common.sample_points import LIGHT_TAIL_ORDER, SamplePoint
from markovspec.formulas.common.short_forms import short_form
from markovspec.language.expressions import Expr
from markovspec.solvers.exact_elimination import add_multiple
from markovspec.support.limits import require
from markovspec.symbolic.algebra.budget import expand
from markovspec.symbolic.algebra.rational_functions import Ratio
from markovspec.symbolic.algebra.shortening import length

from .equations.balance import level_dependence
from .equations.jumps import LEVEL, Jumps
from .equations.linear_forms import Form, series_coefficient, value_at_one
from .equations.state_groups import Group, StateGroups
from .equations.supplementary_variables import Count
from .series.laurent_series import FunctionsOfZ
from .series.transforms import PossiblyInfiniteMoment, with_moments_written_out
from .solving.embedded_chain import ByEmbeddedChain
from .solving.solution import Premises, Solution, Value
from .solving.unknown_constants import ByBalanceOfFunctions

# A quantity in one phase: its formula at a level, or with None that for all high levels, in LEVEL.
ByLevel = Callable[[int | None], sympy.Expr]
LONGEST_TO_SHORTEN = 1000  # operations in a formula that is put into a short form once more
# Each irregular level needs one more term of a series, which costs more than a state does.
STATES_PER_IRREGULAR_LEVEL = 4


class _Growth(NamedTuple):
    """A quantity that tends to infinity with this sign in some phases, and is bounded elsewhere."""

    sign: sympy.Integer
    least_degree: int  # of its polynomials in the level, over all phases


def _is_never_positive(margin: sympy.Expr) -> bool:
    return bool(margin.is_number and margin <= 0)


class ByGeneratingFunctions(Method):
    """Formulas for the model of a sample point. Signs and roots are read off at that point."""

    def __init__(self, sample: SamplePoint) -> None:
        self.setting = sample.setting
        self._field = FunctionsOfZ(sample)
        self._jumps = Jumps(self.setting, self._field)
        self._groups = StateGroups(self._jumps)
        self._solution: Solution
        if self._groups.is_finite or self._groups.falls_while_a_clock_runs():
            self._solution = ByEmbeddedChain(self._groups)
        else:
            self._solution = ByBalanceOfFunctions(self._groups)

    def mean(self, expr: Expr) -> Answer:
        mean = self._mean(expr)
        if isinstance(mean, Answer):
            return mean
        return self._answer(self._field.formula(mean.ratio), mean.premises)

    def variance(self, expr: Expr) -> Answer:
        second = self._mean(Expr("mul", expr, expr))
        if isinstance(second, Answer):
            return second
        first = self._mean(expr)
        assert isinstance(first, Value)  # it is finite if the second moment is
        variance = second.ratio - first.ratio * first.ratio
        return self._answer(self._field.formula(variance), first.premises | second.premises)

    def throughput(self, rule: str) -> Answer:
        numbers = self._jumps.instance.rules_named(rule)
        total: Form = {}
        for count, form in self._solution.counts.items():
            rate = functools.partial(self._rate_of_rules, numbers, count)
            add_multiple(total, self._sum_over_levels(count.group, form, rate), 1)
        throughput = self._solution.value(total)
        return self._answer(self._field.formula(throughput.ratio), throughput.premises)

    def _rate_of_rules(self, numbers: list[int], count: Count, level: int | None) -> sympy.Expr:
        """How often these rules fire for each unit of time, or each firing, that is counted."""
        rates = (
            jump.rate
            for jump in self._jumps.out_of(count.group.phase, level)
            if jump.rule in numbers and (jump.rule == count.group.running) == count.fired
        )
        return sympy.Add(*rates)

    def pgf(self, of: Expr, where: Expr, z: sympy.Symbol) -> Answer:
        total: Form = {}
        for group in self._groups.all():
            add_multiple(total, self._part_of_pgf(group, of, where), 1)
        answer = self._answer(*self._solution.formula(total))
        renaming = {self._field.variable: z}
        margins = tuple(margin.xreplace(renaming) for margin in answer.margins)
        return Answer(answer.formula.xreplace(renaming), margins)

    def _part_of_pgf(self, group: Group, of: Expr, where: Expr) -> Form:
        """The sum of p(n) z^of over the levels of a group at which `where` holds."""
        field = self._field
        probabilities = self._solution.probabilities(group)
        if not probabilities:
            return {}
        exponent = self._by_level(of, group)
        holds = self._by_level(where, group)

        def power_of_z(level: int | None, minus: sympy.Expr = sympy.S.Zero) -> Ratio:
            if not holds(level):
                return field.zero
            power = expand(exponent(level) - minus)
            if not power.is_Integer:
                raise refusal(
                    f'"{of}" must be an integer that rises with the level by 1, or not at all'
                )
            return field.z_to(int(power))

        regular = None if group.is_unbounded else group.level
        slope = int(exponent(regular).has(LEVEL))
        regular_factor = power_of_z(regular, minus=slope * LEVEL)
        total: Form = {}
        summed = probabilities if slope else value_at_one(field, probabilities)
        add_multiple(total, summed, regular_factor)
        for level in self._irregular_levels(group, of, where):
            excess = power_of_z(level) - regular_factor * field.z_to(slope * level)
            if excess:
                at_level = series_coefficient(field, probabilities, field.origin, level)
                add_multiple(total, at_level, excess)
        return total

    def explain(self) -> list[str]:
        return self._solution.explain()

    def implicit_roots(self) -> list[ImplicitRoot]:
        return self._solution.roots.implicit()

    def light_tail_margins(self) -> list[sympy.Expr]:
        try:
            margins = self._solution.moment_margins(LIGHT_TAIL_ORDER)
        except NoClosedForm:
            return []
        return list(map(with_moments_written_out, margins))

    def _mean(self, expr: Expr) -> Value | Answer:
        """The mean as an element of the field; or the final answer, if it is infinite for all
        values of the symbols."""
        growth = self._growth(expr)
        if growth is not None and self._lacks_moment(growth.least_degree):
            return Answer(growth.sign * sympy.oo)
        total: Form = {}
        for group in self._groups.all():
            probabilities = self._solution.probabilities(group)
            if probabilities:
                quantity = self._by_level(expr, group)
                add_multiple(total, self._sum_over_levels(group, probabilities, quantity, expr), 1)
        mean = self._solution.value(total)
        atoms = self._field.atoms_in(mean.ratio)
        moments = [atom for atom in atoms if isinstance(atom, PossiblyInfiniteMoment)]
        if growth is not None and any(_is_never_positive(moment.margin) for moment in moments):
            return Answer(growth.sign * sympy.oo)
        return mean

    def _by_level(self, expr: Expr, group: Group) -> ByLevel:
        def formula(level: int | None) -> sympy.Expr:
            state = self._jumps.state(group.phase, level)
            value = self._jumps.formula(expr, state, at_high_levels=level is None)
            if value.has(sympy.nan, sympy.zoo):
                raise ModelError(f'"{expr}" is undefined in some state.')
            return value

        return formula

    def _irregular_levels(self, group: Group, *exprs: Expr) -> list[int]:
        """The levels of a group at which the rules or `exprs` may lack their last form."""
        tail = self._jumps.tail
        if tail is None or not group.is_unbounded:
            return []
        state = self._jumps.state(group.phase, 0)
        phase = {name: np.array([float(value)]) for name, value in state.items()}
        last = self._groups.top
        for expr in exprs:
            break_point = last_break_point(self.setting, expr, tail.name, phase)
            last = max(last, break_point - tail.first_value(0))
        if last >= self._jumps.far_level:
            raise refusal("the expression changes its form at too high a level")
        what = "The number of levels that differ"
        require("symbolic_states", STATES_PER_IRREGULAR_LEVEL * last, what)
        return [*self._groups.low_levels(group), *range(self._groups.top + 1, last + 1)]

    def _sum_over_levels(self, group: Group, form: Form, quantity: ByLevel, *exprs: Expr) -> Form:
        """The sum of p(n) quantity(n) over a group, where `form` is the generating function of p.

        `exprs` has the user's expression, if the quantity is one.
        """
        field = self._field
        total: Form = {}
        if not group.is_unbounded:
            add_multiple(total, value_at_one(field, form), field(quantity(group.level)))
            return total
        irregular_levels = self._irregular_levels(group, *exprs)
        regular = quantity(None)
        parts = level_dependence(regular)
        if parts is None:
            raise not_a_polynomial(exprs[0] if exprs else regular)
        if parts.ratio is not None:
            at_ratio = self._solution.at_ratio(group, parts.ratio)
            if at_ratio is None:
                raise not_a_polynomial(exprs[0] if exprs else regular)
            add_multiple(total, at_ratio, field(parts.geometric_factor))
        for order in range(len(parts.polynomial)):
            # n^k is the sum over the orders of order! S(k, order) choose(n, order).
            terms = (stirling(k, order) * c for k, c in enumerate(parts.polynomial))
            factor = field(sympy.factorial(order) * sum(terms))
            if factor:
                add_multiple(total, series_coefficient(field, form, field.unity, order), factor)
        for level in irregular_levels:
            excess = field(quantity(level) - regular.subs(LEVEL, level))
            if excess:
                add_multiple(total, series_coefficient(field, form, field.origin, level), excess)
        return total

    def _growth(self, expr: Expr) -> _Growth | None:
        """How a quantity grows with the level; None unless it does so one way, as a polynomial."""
        degrees = []
        signs = set()
        for group in self._groups.all():
            if group.is_unbounded and self._solution.probabilities(group):
                parts = level_dependence(self._by_level(expr, group)(None))
                if parts is None:
                    return None
                degrees.append(len(parts.polynomial) - 1)
                if degrees[-1] > 0:
                    signs.add(sympy.sign(parts.polynomial[-1]))
        if signs not in ({1}, {-1}):
            return None
        return _Growth(signs.pop(), min(degrees))

    def _lacks_moment(self, order: int) -> bool:
        """Does the level's tail fall like too low a power for this moment, whatever the symbols?"""
        margins = map(with_moments_written_out, self._solution.moment_margins(order))
        return any(map(_is_never_positive, margins))

    def _answer(self, formula: sympy.Expr, premises: Premises) -> Answer:
        """The formula with all that stands for something else written out, and its margins."""
        margins = [
            *sorted(premises.margins, key=sympy.default_sort_key),
            *self._solution.moment_margins(premises.moment_order),
        ]
        moments = sorted(formula.atoms(PossiblyInfiniteMoment), key=str)
        margins += [moment.margin for moment in moments]
        for root in self._solution.roots.explicit():
            if formula.has(root.symbol):
                margins += root.margins(self._field.is_negative)
            formula = formula.xreplace({root.symbol: root.formula})
            margins = [margin.xreplace({root.symbol: root.formula}) for margin in margins]
        formula = self._shortened(with_moments_written_out(formula))
        return Answer(formula, tuple(map(with_moments_written_out, margins)))

    def _shortened(self, formula: sympy.Expr) -> sympy.Expr:
        """Transforms and roots may have turned out rational, and then more cancels."""
        unsuitable = formula.has(sympy.Integral, sympy.Product, sympy.zoo, sympy.nan)
        if unsuitable or length(formula) > LONGEST_TO_SHORTEN:
            return formula
        return min(formula, short_form(formula, self._field.is_negative), key=length)
