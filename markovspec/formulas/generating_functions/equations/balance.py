"""The stationary balance equations, as linear equations in partial generating functions.

The states are in groups: mostly one for each phase, with all its levels n from some level L on.
Each group has one unknown Y(z), and one equation, in which z^n multiplies the balance of level n.

- If no clock (no general time) runs there, z^L Y(z) is the generating function of its
  probabilities. The equation says that the flow into the group equals the flow out of it.
- If a clock runs there, z^L Y(z) is the generating function of the rate at which it starts there:
  in the method of supplementary variables, the density at age 0. The equation says that this equals
  the flow into the group. What follows a start is known from the clock's transform.

A constant rate multiplies Y(z). A rate n theta, as of retrials from an orbit, gives theta z Y'(z).
A probability r^n, as of no retrial in a slot, gives Y(r z). Where a rule acts otherwise at a low
level, a correction holds an unknown constant: the probability of that level.
"""

from __future__ import annotations

from typing import NamedTuple

import sympy

from markovspec.formulas.common.method import refusal
from markovspec.solvers.exact_elimination import add_multiple, add_term, linear_combination
from markovspec.symbolic.algebra.budget import expand

from .jumps import LEVEL
from .linear_forms import Form, Function, Kind, series_coefficient, value_at_one
from .state_groups import Group, StateGroups, Transition
from .supplementary_variables import ClockRuns, Count

_AT_LOW_LEVEL = "the count at one low level"  # an unknown that stands in for its series coefficient


class LevelDependence(NamedTuple):
    """A function of the level n: a polynomial, plus geometric_factor * ratio^n."""

    polynomial: list[sympy.Expr]  # its coefficients, from the constant on
    geometric_factor: sympy.Expr
    ratio: sympy.Expr | None  # None if there is no such term


def level_dependence(expr: sympy.Expr) -> LevelDependence | None:
    """An expression in `LEVEL` in that form; None if it has another."""
    expanded = expand(expr)
    powers = [x for x in expanded.atoms(sympy.Pow, sympy.exp) if x.as_base_exp()[1].has(LEVEL)]
    if len(powers) > 1:
        return None
    polynomial = expanded
    factor = sympy.S.Zero
    ratio = None
    if powers:
        (power,) = powers
        _, exponent = power.as_base_exp()
        placeholder = sympy.Dummy()
        marked = expanded.xreplace({power: placeholder})
        polynomial = marked.subs(placeholder, 0)
        factor = marked.diff(placeholder)
        ratio = power.subs(LEVEL, 1)
        is_geometric = power.subs(LEVEL, 0) == 1 and not (exponent / LEVEL).has(LEVEL)
        if not is_geometric or factor.has(LEVEL, placeholder):
            return None
    if not polynomial.is_polynomial(LEVEL):
        return None
    return LevelDependence(sympy.Poly(polynomial, LEVEL).all_coeffs()[::-1], factor, ratio)


class BalanceEquations:
    """Each of `equations` is a form in the unknowns that must be zero.

    `counts` has, in the same unknowns, the generating function of the share of time in each group,
    and of the rate at which its clock fires. `ratio` is the r of the values Y(r z), if there are
    any.
    """

    def __init__(self, groups: StateGroups) -> None:
        groups.separate_runs()
        self.groups = groups
        self.field = groups.field
        self.transitions = {group: groups.regular_transitions(group) for group in groups.all()}
        self.ratio: sympy.Expr | None = None
        self.counts: dict[Count, Form] = {}
        self.equations: dict[Group, Form] = {}
        runs = ClockRuns(groups, self.transitions)
        for group in self._groups_with_unknowns():
            shift = self.field.z_to(group.level)
            if group.clocks:
                self.equations[group] = {Function(group): -shift}
                response = runs.response(group)
            else:
                self.equations[group] = {}
                response = {Count(group, False): self.field.one}
            for count, factor in response.items():
                add_term(self.counts.setdefault(count, {}), Function(group), factor * shift)
        for count, form in self.counts.items():
            self._add_flows_out_of(count, form)

    def _groups_with_unknowns(self) -> list[Group]:
        """The groups without clocks, and those in which some jump starts all clocks anew."""
        entered = set()
        for group, regular in self.transitions.items():
            transitions = list(regular)
            for level in self.groups.low_levels(group):
                transitions += self.groups.transitions(group, level)
            entered |= {transition.target for transition in transitions if not transition.kept}
        return [group for group in self.transitions if group in entered or not group.clocks]

    def _add_flows_out_of(self, count: Count, form: Form) -> None:
        """Add to the equations the jumps that come of one count, whose generating function is
        `form`. Jumps that keep a clock are left out, since they are part of its run."""
        field = self.field
        group = count.group

        def ending_the_run(transitions: list[Transition]) -> list[Transition]:
            return [each for each in transitions if each.fires == count.fired and not each.kept]

        regular = ending_the_run(self.transitions[group])
        for transition in regular:
            self._add_flow(transition, self._times_rate(group, form, transition.jump.rate))
        for level in self.groups.low_levels(group):
            # At this level, put the true jumps in place of the regular ones.
            actual = ending_the_run(self.groups.transitions(group, level))
            for transitions, sign in ((actual, 1), (regular, -1)):
                for transition in transitions:
                    rate = field(transition.jump.rate.subs(LEVEL, level))
                    self._add_flow(transition, {_AT_LOW_LEVEL: sign * rate * field.z_to(level)})
            # If the level is regular after all, these have cancelled, and no series is needed.
            for equation in self.equations.values():
                if _AT_LOW_LEVEL in equation:
                    at_level = series_coefficient(field, form, field.origin, level)
                    add_multiple(equation, at_level, equation.pop(_AT_LOW_LEVEL))

    def _times_rate(self, group: Group, form: Form, rate: sympy.Expr) -> Form:
        """The generating function of rate(n) p(n), where `form` is that of p(n)."""
        field = self.field
        if not rate.has(LEVEL):
            return linear_combination((form, field(rate)))
        if group.clocks:
            raise refusal("rates or weights that vary with the level go with a clock")
        parts = level_dependence(rate)
        if parts is None or len(parts.polynomial) > 2 or self._is_a_second_ratio(parts.ratio):
            raise refusal(
                "it has rates that vary with the level, other than as a + b n or a + b r**n"
            )
        constant, slope, *_ = [*parts.polynomial, 0]
        # The group's function is z^L Y(z), so the level n is L plus the power of z in Y.
        terms = {
            Function(group): field(constant + slope * group.level),
            Function(group, Kind.DERIVATIVE): field(slope) * field.z,
        }
        if parts.ratio is not None:
            self.ratio = parts.ratio
            scaled_factor = parts.geometric_factor * parts.ratio**group.level
            terms[Function(group, Kind.SCALED)] = field(scaled_factor)
        return linear_combination((terms, field.z_to(group.level)))

    def _is_a_second_ratio(self, ratio: sympy.Expr | None) -> bool:
        return ratio is not None and self.ratio is not None and ratio != self.ratio

    def _add_flow(self, transition: Transition, flow: Form) -> None:
        """Add a flow, given by the generating function of its levels before the jump."""
        field = self.field
        arriving = value_at_one(field, flow) if transition.jump.resets else flow
        add_multiple(self.equations[transition.target], arriving, transition.step)
        if not transition.source.clocks:  # a clock's run accounts for its own end
            add_multiple(self.equations[transition.source], flow, -field.at_one(transition.step))
