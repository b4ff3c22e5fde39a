"""Models whose stationary law follows from finitely many numbers: finite ones, and GI/M/c queues.

Watch the model only at the moments when all its clocks (general times) start anew. That is an
embedded Markov chain, on groups of states. Its unknowns are the rates of entry into each group. One
entry leads to known mean times in the groups, and to known probabilities of the next entry; both
come from the clocks' transforms. So the rates solve linear balance equations, with the condition
that the shares of time sum to 1.

The GI/M/c queue is infinite, but reduces to this. Its high levels fall by single steps at a rate
mu, against a clock with the transform A* that raises them by one. Then they are geometric at every
age of the clock, with the ratio sigma = A*(mu - mu sigma) (Kendall). So they act as one state,
which is left downward at the rate mu (1 - sigma).
"""

from __future__ import annotations

from dataclasses import replace

from markovspec.formulas.common.method import refusal
from markovspec.formulas.generating_functions.equations.jumps import LEVEL
from markovspec.formulas.generating_functions.equations.linear_forms import Form
from markovspec.formulas.generating_functions.equations.state_groups import (
    Group,
    StateGroups,
    Transition,
)
from markovspec.formulas.generating_functions.equations.supplementary_variables import ClockRuns
from markovspec.formulas.generating_functions.series.transforms import (
    with_moments_written_out,
)
from markovspec.solvers.exact_elimination import Elimination, add_term
from markovspec.symbolic.algebra.printing import spell
from markovspec.symbolic.algebra.rational_functions import Ratio

from .solution import Solution, Value, WrittenOut


class ByEmbeddedChain(Solution):
    """The unknowns of the forms in `counts` are groups: each stands for its rate of entry."""

    def __init__(self, groups: StateGroups) -> None:
        super().__init__(groups)
        field = self.field
        self._transitions = {group: groups.regular_transitions(group) for group in groups.all()}
        self._tail_ratio = field.zero  # sigma
        # The same without the levels: each step is only the probability of its transition.
        lumped = {
            group: [replace(each, step=field.at_one(each.step)) for each in transitions]
            for group, transitions in self._transitions.items()
        }
        if not groups.is_finite:
            tail = self._geometric_group()
            self._tail_ratio = self._find_tail_ratio(tail)
            lumped[tail] = self._transitions_as_one_state(tail)
        self.counts = {}
        equations = self._balance_of_entries(ClockRuns(groups, lumped))
        self._entered_count = len(equations)
        normalization = self.total_probability() | {None: -field.one}
        self._entry_rates = Elimination[Ratio]()
        if not self._entry_rates.solve_sparsest_first(
            [*equations, normalization], size=lambda ratio: ratio.size
        ):
            raise refusal("its balance equations are singular")
        self._entry_rates.back_substitute()

    def _balance_of_entries(self, runs: ClockRuns) -> list[Form]:
        """For each group that is entered, the equation for its rate. This also fills `counts`."""
        entered = dict.fromkeys(
            transition.target
            for transitions in runs.transitions.values()
            for transition in transitions
            if not transition.kept
        )
        equations: dict[Group, Form] = {group: {group: -self.field.one} for group in entered}
        for group in entered:
            response = runs.response(group)
            for target, flow in runs.entries(response, frozenset()).items():
                add_term(equations[target], group, flow)
            for count, weight in response.items():
                level_law = self._law_of_level(count.group)
                add_term(self.counts.setdefault(count, {}), group, weight * level_law)
        return [
            {unknown: self.roots.simplified(factor) for unknown, factor in equation.items()}
            for equation in equations.values()
        ]

    def _law_of_level(self, group: Group) -> Ratio:
        """The generating function of the level, given that the state is in this group."""
        lowest = self.field.z_to(group.level)
        if not group.is_unbounded:
            return lowest
        return lowest * (1 - self._tail_ratio) / (1 - self._tail_ratio * self.field.z)

    def _geometric_group(self) -> Group:
        """The one unbounded group; or a refusal, unless it behaves as in the GI/M/c queue."""
        tail, *others = (group for group in self._transitions if group.is_unbounded)
        entering = [
            transition
            for group, transitions in self._transitions.items()
            for transition in transitions
            if transition.target == tail and group != tail
        ]
        is_like_gi_m_c = (
            not others
            and not tail.regime.paused
            and not self.groups.irregular_rules(tail.phase, tail.level)
            and all(self._is_arrival_or_departure(each) for each in self._transitions[tail])
            and all(self._is_arrival_at(tail.level, each) for each in entering)
        )
        if not is_like_gi_m_c:
            raise refusal(
                "its level falls while a clock runs, in another way than in the GI/M/c queue"
            )
        return tail

    def _is_arrival_or_departure(self, transition: Transition) -> bool:
        """Does it stay in its group, and either end the clock and rise by at most one level, or
        keep the clock and fall by one, at a constant rate?"""
        jump = transition.jump
        if jump.resets or jump.rate.has(LEVEL) or transition.target != transition.source:
            return False
        if transition.fires:
            return jump.least_change in (0, 1) and self._has_one_length(transition)
        return bool(transition.kept) and not transition.step * self.field.z - 1

    def _is_arrival_at(self, level: int, transition: Transition) -> bool:
        ends_at = transition.source.level + transition.jump.least_change
        return transition.fires and ends_at == level and self._has_one_length(transition)

    def _has_one_length(self, transition: Transition) -> bool:
        """Is it no batch?"""
        return not self.field.varies(
            transition.step / self.field.z_to(transition.jump.least_change)
        )

    def _find_tail_ratio(self, tail: Group) -> Ratio:
        """The root in (0, 1) of z = (p + q z) A*(mu - mu z). An arrival joins with chance p."""
        field = self.field
        assert tail.running is not None
        departure_rate = field.zero
        arrival = field.zero
        for transition in self._transitions[tail]:
            if transition.fires:
                arrival += field(transition.jump.rate) * field.z / transition.step
            else:
                departure_rate += field(transition.jump.rate)
        transform = self.groups.transforms[tail.running]
        equation = field.z - arrival * field.apply(transform, 0, departure_rate * (1 - field.z))
        roots = [root for root in self.roots.of([equation.top]) if root.number > 0]
        if len(roots) != 1:
            raise refusal("the ratio of its geometric tail was not found")
        return roots[0].point.value

    def _transitions_as_one_state(self, tail: Group) -> list[Transition]:
        """A departure leaves the group only from its lowest level, whose share is 1 - sigma."""
        departures = [each for each in self.groups.transitions(tail, tail.level) if not each.fires]
        arrivals = [each for each in self._transitions[tail] if each.fires]
        return [
            *(replace(each, step=1 - self._tail_ratio) for each in departures),
            *(replace(each, step=self.field.one) for each in arrivals),
        ]

    def value(self, form: Form) -> Value:
        reduced = self._entry_rates.reduced(form)
        if reduced.keys() - {None}:
            raise refusal("its balance equations are singular")
        return Value(self.roots.simplified(reduced.get(None, self.field.zero)))

    def formula(self, form: Form) -> WrittenOut:
        return WrittenOut(self.field.formula(self.value(form).ratio))

    def explain(self) -> list[str]:
        text = (
            "Each run of a clock is summed up by divided differences of its transform. That leaves "
            f"balance equations for the entries into {self._entered_count} states, and the sum of "
            "the probabilities."
        )
        if self._tail_ratio:
            ratio = with_moments_written_out(self.field.formula(self._tail_ratio))
            text += (
                " High levels act as one state, since they are geometric at all times. Their ratio "
                f"is {spell(ratio)}."
            )
        return [text]
