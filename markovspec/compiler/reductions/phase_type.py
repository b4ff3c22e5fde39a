"""Phase-type clocks written as variables and rates, as one would by hand.

A phase-type time is the time to absorption of a small Markov chain, with the entry probabilities
alpha and the subgenerator S (Neuts, Matrix-Geometric Solutions in Stochastic Models). Each such
clock gets a variable for its phase, which is 0 while the clock does not run. Then:

- its rule fires at the exit rate of the present phase;
- further rules move between the phases, at the rates of S;
- every jump that starts the clock sets the phase, and is split by alpha if that has several
  positive entries.

If the law reads the state, alpha and S depend on a variable that remembers what was read.
"""

from collections.abc import Collection
from dataclasses import replace

from markovspec.compiler.batches.rows import TruncationSettings
from markovspec.compiler.clocks.actions import active_states
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import explore
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreModel
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import spread
from markovspec.language.jumps import Range
from markovspec.language.laws import Law, Phases

from .reduction import (
    DraftRule,
    Reduction,
    after_jump,
    assigning,
    choice,
    clock_guard,
    formula,
    is_kept,
)


def is_expandable(law: Law) -> bool:
    """Can a law, whose arguments are numbers, be written as rates?"""
    return law.phase_count is not None and not law.can_be_zero()


def phases_of(reduction: Reduction, after: object) -> Phases[Expr]:
    """A law's entry probabilities, and those of its moves that have a positive rate, as formulas.

    A move to the phase `len(entry)` is the end of the time.
    """
    entry, moves = reduction.law(after).phase_formulas()
    return Phases(
        [chance if reduction.is_used(chance) else tree.ZERO for chance in entry[:-1]],
        [(source, target, rate) for source, target, rate in moves if reduction.is_used(rate)],
    )


def check_guard(space: StateSpace, reduction: Reduction, number: int) -> None:
    """Raise unless `clock_guard` holds just where the clock of this rule runs or is paused.

    It can only differ if the rule's guard reads an index, as in `k <= n`.
    """
    rule = reduction.rules[number]
    if rule.indices.isdisjoint(rule.when.names):
        return
    with FLOATS.context():
        chain = space.window or explore(space.instance, TruncationSettings(caps=space.caps))
        states = chain.states[: chain.inside]
        guard = reduction.bound(clock_guard(reduction, rule))
        holds = spread(guard, columns_of(space.instance, states), len(states)) != 0
    if (holds != active_states(chain, number)[: chain.inside]).any():
        raise reduction.refusal(
            rule,
            "where its clock runs cannot be written as a condition.\n"
            'Add that condition to "when", without the index.',
        )


def expand_phases(space: StateSpace) -> CoreModel:
    """The model of `space` with all its clocks as phases, so that it is a Markov chain."""
    reduction = Reduction(space.instance)
    for clock in space.instance.clocks:
        if not is_expandable(clock.law) or space.instance.model.memory:
            raise reduction.refusal(
                reduction.rules[clock.rule],
                "only a phase-type clock without an atom at zero, and with finitely many laws, can "
                "be written as rates.\nThe numeric analyses take every law.",
            )
        check_guard(space, reduction, clock.rule)
    expand_clocks(reduction, range(len(space.instance.clocks)), stem="phase")
    return reduction.result()


def expand_clocks(reduction: Reduction, places: Collection[int], stem: str = "") -> None:
    """Rewrite the clocks that have these places among all clocks. `stem` names their variables."""
    waiting = sorted(places)
    while waiting:  # from the last, so that the places of the others stay the same
        clocks = [rule for rule in reduction.rules if rule.after is not None]
        cases = [clocks[waiting.pop()]]
        while waiting and _differ_only_in_law(clocks[waiting[-1]], cases[0]):
            cases.insert(0, clocks[waiting.pop()])
        if len(cases) > 1:
            clock, phases = _merge_cases(reduction, cases)
        else:
            clock = cases[0]
            phases = phases_of(reduction, clock.after)
        if len(phases.entry) > 1:
            _PhaseVariable(reduction, clock, phases, stem or f"{clock.name}_phase").rewrite()
        else:  # an exponential time needs no variable
            firing = _firing_at(clock, phases.moves[0][2])
            reduction.rules = [firing if rule is clock else rule for rule in reduction.rules]


def _law_test(clock: DraftRule) -> tuple[Expr, Expr] | None:
    """For one case of a clock whose law reads the state: the variable that remembers which law
    was read, and the number of this case's. None if the guard does not begin with such a test."""
    test = tree.parts(clock.when, "and")[0]
    if test.op == "eq" and test.args[0].op == "name" and test.args[1].op == "num":
        return test.args[0], test.args[1]
    return None


def _without_law(clock: DraftRule) -> DraftRule:
    """A case of a clock, without its law and the test for it."""
    return replace(clock, when=tree.both(*tree.parts(clock.when, "and")[1:]), after=None)


def _differ_only_in_law(one: DraftRule, other: DraftRule) -> bool:
    """Are these two cases of one clock, whose law reads the state?"""
    if one.name != other.name:
        return False
    first = _law_test(one)
    second = _law_test(other)
    if first is None or second is None or first[0] != second[0] or first[1] == second[1]:
        return False
    return _without_law(one) == _without_law(other)


def _merge_cases(reduction: Reduction, cases: list[DraftRule]) -> tuple[DraftRule, Phases[Expr]]:
    """Put one rule in the place of the cases of a clock. Returns it, and phases whose
    probabilities and rates look up which law was read.

    Only one case runs at a time, so one variable serves all. With a variable for each, every rule
    that may start the clock would be split again for each law.
    """
    tests = [test for test in map(_law_test, cases) if test is not None]
    memory = tests[0][0]
    laws = {
        int(number.value): phases_of(reduction, case.after)
        for (_, number), case in zip(tests, cases, strict=True)
    }
    order = max(len(phases.entry) for phases in laws.values())
    entry: list[dict[int, Expr]] = [{} for _ in range(order)]
    moves: dict[tuple[int, int], dict[int, Expr]] = {}
    for number, phases in laws.items():
        for phase, chance in enumerate(phases.entry):
            entry[phase][number] = chance
        for source, target, rate in phases.moves:
            end = order if target == len(phases.entry) else target
            moves.setdefault((source, end), {})[number] = rate

    def by_law(values: dict[int, Expr]) -> Expr:
        if len(values) == len(laws) and len(set(values.values())) == 1:
            return values[min(laws)]
        cases = [
            choice(Expr("eq", memory, tree.num(number)), value, tree.ZERO)
            for number, value in values.items()
            if value != tree.ZERO
        ]
        return tree.join("add", cases)

    is_read = tree.join("or", [Expr("eq", *test) for test in tests])
    clock = replace(cases[0], when=tree.both(is_read, _without_law(cases[0]).when))
    reduction.rules = [
        clock if rule is cases[0] else rule
        for rule in reduction.rules
        if not any(rule is case for case in cases[1:])
    ]
    rates = [(source, target, by_law(values)) for (source, target), values in moves.items()]
    return clock, Phases([by_law(chances) for chances in entry], rates)


def _firing_at(clock: DraftRule, rate: Expr) -> DraftRule:
    """The rule of a clock, with this rate in place of its law."""
    return replace(clock.unpaused(), rate=tree.times(clock.rate, rate), after=None)


class _PhaseVariable:
    """The variable for the phase of one clock, and the rules that move it."""

    def __init__(
        self, reduction: Reduction, clock: DraftRule, phases: Phases[Expr], stem: str
    ) -> None:
        self.reduction = reduction
        self.clock = clock
        self.moves = phases.moves
        self.order = len(phases.entry)
        self.runs = clock_guard(reduction, clock)
        entries = [phase for phase, chance in enumerate(phases.entry) if chance != tree.ZERO]
        self.has_random_entry = len(entries) > 1
        runs_at_start = bool(reduction.value(self.runs))
        # A model has one start state. So a clock that runs from the start, in a random phase,
        # begins in one more phase. No time passes there, and the true phase is drawn at once.
        self.starts_undrawn = self.has_random_entry and runs_at_start
        if self.starts_undrawn:
            self.phase = reduction.variable(stem, tree.num(self.order), self.order)
        else:
            first = entries[0] if runs_at_start else 0
            self.phase = reduction.variable(stem, tree.num(self.order - 1), first)
        # A jump that draws the phase is a family of rules, with this index.
        self.index = Range(reduction.name("entry"), tree.ZERO, tree.num(self.order - 1))
        if self.has_random_entry:
            self.fresh_phase = tree.name(self.index.name)
            self.entry_chance = reduction.lookup(phases.entry, self.fresh_phase)
        else:
            self.fresh_phase = tree.num(entries[0])
            self.entry_chance = tree.ONE

    def rewrite(self) -> None:
        reduction = self.reduction
        exit_rate = self._by_phase({i: rate for i, j, rate in self.moves if j == self.order})
        rules = [case for rule in reduction.rules for case in self._cases(rule, exit_rate)]
        reduction.rules = rules + self._phase_changes()
        if self.starts_undrawn:
            undrawn = Expr("eq", self.phase, tree.num(self.order))
            name = reduction.name(f"{self.clock.name}_starts")
            draw = DraftRule(name, undrawn, self.entry_chance, each=(self.index,))
            reduction.interrupt(undrawn, [assigning(draw, {self.phase: self.fresh_phase})])

    def _by_phase(self, rates: dict[int, Expr]) -> Expr:
        """An expression for the rate of the present phase; 0 for one that is not in `rates`."""
        table = [rates.get(phase, tree.ZERO) for phase in range(self.order)]
        return self.reduction.lookup(table, self.phase)

    def _cases(self, rule: DraftRule, exit_rate: Expr) -> list[DraftRule]:
        """The rules that replace one rule: its jump keeps the phase, clears it or draws it anew."""
        runs_after = after_jump(self.runs, rule)
        if runs_after == self.runs and not rule.resets(self.clock):
            return [rule]
        kept = is_kept(self.runs, self.clock, rule)
        if rule is self.clock:
            rule = _firing_at(rule, exit_rate)
        new_phase = choice(kept, self.phase, choice(runs_after, self.fresh_phase, tree.ZERO))
        moved = assigning(rule, {self.phase: new_phase})
        if not self.has_random_entry or runs_after == tree.FALSE:
            return [moved]
        starts = tree.both(runs_after, Expr("not", kept))
        family = replace(moved, each=(self.index, *rule.each))
        chance = self.entry_chance.substitute(dict(rule.do))  # of the law that the jump reads
        if rule.after is not None:  # two rules would be two clocks, so one has both cases
            weight = formula(
                "chance if starts else entry == 0",
                chance=chance,
                starts=starts,
                entry=self.fresh_phase,
            )
            return [replace(family, rate=tree.times(rule.rate, weight))]
        without_start = assigning(rule, {self.phase: choice(kept, self.phase, tree.ZERO)})
        return [
            replace(without_start, when=tree.both(rule.when, Expr("not", starts))),
            replace(
                family,
                when=tree.both(rule.when, starts),
                rate=tree.times(rule.rate, chance),
            ),
        ]

    def _phase_changes(self) -> list[DraftRule]:
        """The moves between phases: one rule for each diagonal of the subgenerator."""
        running = replace(self.clock, when=self.runs).unpaused().when
        inner = [(i, j, rate) for i, j, rate in self.moves if j < self.order]
        rules = []
        for step in sorted({j - i for i, j, _ in inner}):
            rate = self._by_phase({i: rate for i, j, rate in inner if j - i == step})
            move = DraftRule(self.reduction.name(f"{self.clock.name}_moves"), running, rate)
            rules.append(assigning(move, {self.phase: Expr("add", self.phase, tree.num(step))}))
        return rules
