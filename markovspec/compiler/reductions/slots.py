"""Discrete time, rewritten as a continuous-time chain in which the rules take turns.

In a slot, each rule of the user's gets one turn, in the declared order, and fires with its
probability. An added variable says whose turn it is. In its turn a rule's rate is its probability,
and a further rule passes the turn on with the rest of 1, so every state is left at the rate 1.
Time passes only in the first turn; the other states are instant. The states of the first turn are
those at the ends of slots, and the chain has the stationary distribution, the hitting probabilities
and the mean passage times of the slotted model.

A clock becomes a variable for its age in slots, and fires with the hazard probability of that age.

For a formula with an arbitrary law, a clock can be left whole instead. It is then paused outside
its own turn, and runs against the rule that passes the turn on. A time of N slots is one in which
that rule fires N - 1 times.
"""

import itertools
from dataclasses import dataclass, replace

from markovspec.core.model import Complaint
from markovspec.language.expressions import Expr, tree
from markovspec.language.laws import SUM_TOLERANCE

from .reduction import (
    DraftRule,
    Reduction,
    after_jump,
    assigning,
    choice,
    clock_guard,
    either,
    formula,
)
from .slot_probabilities import chance_of_no_firing


@dataclass
class _Turn:
    """The turn of one rule of the user's."""

    # The rule; or, if its law reads the state, a case for each law. They exclude each other.
    cases: list[DraftRule]
    passing: DraftRule  # by which the turn passes without a firing

    @property
    def has_clock(self) -> bool:
        return self.cases[0].after is not None


def take_turns(reduction: Reduction) -> None:
    """Rewrite a model in discrete time."""
    checks = [rule for rule in reduction.rules if rule.complaint]
    firing_rules = [rule for rule in reduction.rules if not rule.complaint]
    all_turns = []
    for _, group in itertools.groupby(firing_rules, lambda rule: rule.name):
        cases = list(group)
        checks += _weight_checks(reduction, cases)
        all_turns.append(_Turn(cases, _passing(reduction, cases[0])))
    left_whole = reduction.model.user.source.whole
    for turn in all_turns:
        if turn.has_clock and turn.cases[0].name not in left_whole:
            _count_age(reduction, turn, all_turns)

    whose_turn = reduction.variable("turn", tree.num(max(len(all_turns) - 1, 0)))
    reduction.rules = checks
    for number, turn in enumerate(all_turns):
        is_its_turn = Expr("eq", whose_turn, tree.num(number))
        following = tree.num((number + 1) % len(all_turns))
        for rule in (*turn.cases, turn.passing):
            if rule.after is None:
                rule = replace(rule, when=tree.both(is_its_turn, rule.when))
            else:
                rule = replace(rule, pause=either(Expr("not", is_its_turn), rule.pause))
            reduction.rules.append(assigning(rule, {whose_turn: following}))
    reduction.model = replace(reduction.model, instant=Expr("ne", whose_turn, tree.ZERO))


def _weight_checks(reduction: Reduction, cases: list[DraftRule]) -> list[DraftRule]:
    """Rules that report where the weights of a clock's outcomes do not sum to 1."""
    checks = []
    for rule in cases:
        if rule.after is None or (not rule.each and rule.rate == tree.ONE):
            continue
        runs = clock_guard(reduction, rule)
        missing = chance_of_no_firing(reduction, rule)
        if reduction.bound(missing) != tree.ZERO:
            is_off = formula("abs(missing) > tol", missing=missing, tol=tree.num(SUM_TOLERANCE))
            text = "the weights of the outcomes sum to {}.\nMake them sum to 1."
            total = tree.minus(tree.ONE, missing)
            checks.append(reduction.forbid(rule, tree.both(runs, is_off), text, total))
    return checks


def _passing(reduction: Reduction, rule: DraftRule) -> DraftRule:
    """The rule by which the turn of `rule` passes. For a clock, `_count_age` sets its rate."""
    rest = chance_of_no_firing(reduction, rule) if rule.after is None else tree.ONE
    text = "the probabilities sum to {}, which is above 1."
    complaint = Complaint(rule.name, text, tree.minus(tree.ONE, rest))
    name = reduction.name(f"{rule.name}_waits")
    return DraftRule(name, tree.TRUE, rest, slotted=True, complaint=complaint)


def _count_age(reduction: Reduction, turn: _Turn, all_turns: list[_Turn]) -> None:
    """Replace the clock of one turn by its age, in that turn and in all rules that end its time."""
    clock = turn.cases[0]
    guards = [clock_guard(reduction, rule) for rule in turn.cases]
    hazards = [reduction.law(rule.after).hazards() for rule in turn.cases]
    oldest = max(map(len, hazards)) - 1  # the hazard stays the same from this age on
    age = reduction.variable(f"{clock.name}_age", tree.num(oldest)) if oldest else tree.ZERO

    running = []  # for each case: where its clock runs and is not paused
    for number, rule in enumerate(turn.cases):
        by_age = hazards[number] + hazards[number][-1:] * (oldest + 1 - len(hazards[number]))
        ends = reduction.lookup([ending for ending, _ in by_age], age)
        goes_on = reduction.lookup([going_on for _, going_on in by_age], age)
        running.append(replace(rule, when=guards[number]).unpaused().when)
        turn.cases[number] = replace(rule.unpaused(), rate=tree.times(ends, rule.rate), after=None)
        if number == 0:
            rest = choice(running[-1], goes_on, tree.ONE)
        else:  # at most one case runs, so its hazard is taken from the 1 of the first
            rest = Expr("add", rest, choice(running[-1], tree.minus(goes_on, tree.ONE), tree.ZERO))
    turn.passing = replace(turn.passing, rate=rest)
    if not oldest:
        return  # a geometric time has no memory

    older = formula("min(age + 1, oldest)", age=age, oldest=oldest)
    turn.passing = assigning(turn.passing, {age: choice(either(*running), older, age)})
    runs = either(*guards)
    for other in all_turns:
        for number, rule in enumerate(other.cases):
            is_kept = tree.FALSE if rule.resets(clock) else after_jump(runs, rule)
            if is_kept != runs:
                other.cases[number] = assigning(rule, {age: choice(is_kept, age, tree.ZERO)})
