"""Several independent clocks of one phase-type law, rewritten as their counts in each phase.

With `copies = "min(n, c)"`, each busy server of an M/PH/c queue has its own clock. The clocks are
exchangeable, so it is enough to know how many are in each phase (the counting representation of
Ramaswami and Lucantoni). With x_i clocks in phase i, one moves to phase j at the rate x_i S_ij, and
one fires at x_i times the exit rate of i.

After each jump the number of clocks must be the wanted one again. New clocks start in a phase drawn
from the entry probabilities, and surplus ones are dropped at random. That is done in three ways:

- A jump that starts or drops at most one clock is split into those cases, as one would by hand.
- A batch that joins an unbounded number of clocks is split by the multinomial law.
- After another large change, the counts are put right one clock at a time, in *instant* states, in
  which no time passes.

If the last way is never needed, the counts always sum to the wanted number. One of them is then
*implied* by the others, and needs no variable.

A rule with a clock has its law in `after`, and the probability of its outcome in `rate`. The
`Reduction` is the model that is being rewritten: `bound` puts the values of the parameters into an
expression, `value` also those of the start state, and `pin` notes that the result rests on them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from markovspec.language.binding import bind_law
from markovspec.language.expressions import Expr, tree
from markovspec.language.expressions.arrays import is_whole
from markovspec.language.jumps import Range
from markovspec.language.laws import Phases

from .jump_bounds import Bounds, change_bounds
from .phase_type import is_expandable, phases_of
from .reduction import DraftRule, Reduction, after_jump, assigning, choice, clock_guard, formula
from .state_laws import Laws, law_fault, possible_laws, reads_state
from .values import extremes


class _InvalidLaw(NamedTuple):
    """A law that reads the state has invalid arguments `where` this holds."""

    where: Expr
    fault: str


def count_copies(reduction: Reduction) -> None:
    """Rewrite each rule that has `copies`."""
    for name in [rule.name for rule in reduction.rules if rule.copies is not None]:
        clock = next(rule for rule in reduction.rules if rule.name == name)
        _PhaseCounts(reduction, clock).rewrite()


def _all_phases(reduction: Reduction, clock: DraftRule) -> tuple[Phases[Expr], list[_InvalidLaw]]:
    """The phases of a clock. For a law that reads the state, those of all its cases side by side.

    The entry probabilities then depend on the state, and pick the case.
    """
    cases: Laws | None = Laws([clock.after], tree.ZERO)
    if reads_state(reduction, clock):
        cases = possible_laws(reduction, clock)
    refusal = reduction.refusal(
        clock,
        '"copies" needs a phase-type law without an atom at zero: '
        "exponential, erlang, hyperexponential or phase_type.\nAn Erlang law of high order "
        "is nearly deterministic. simulate takes any law.",
    )
    if cases is None:
        raise refusal
    valid = []
    invalid = []
    for number, law in enumerate(cases.laws):
        is_read = Expr("eq", cases.number, tree.num(number)) if len(cases.laws) > 1 else tree.ONE
        if fault := law_fault(reduction, law):
            invalid.append(_InvalidLaw(is_read, fault))
        elif is_expandable(bind_law(law, reduction.constants)):
            valid.append((is_read, phases_of(reduction, law)))
        else:
            raise refusal
    end = sum(len(phases.entry) for _, phases in valid)
    entry: list[Expr] = []
    moves = []
    for is_read, phases in valid:
        first = len(entry)
        for source, target, rate in phases.moves:
            moves.append(
                (first + source, first + target if target < len(phases.entry) else end, rate)
            )
        entry += [
            chance if chance == tree.ZERO else tree.times(is_read, chance)
            for chance in phases.entry
        ]
    return Phases(entry, moves), invalid


def _most_copies(reduction: Reduction, copies: Expr) -> Expr | None:
    """An upper bound on the number of clocks, in the parameters if that is plain; or None."""
    ranges = {variable.name: variable for variable in reduction.model.variables}
    for part in copies.args if copies.op == "min" else [copies]:
        if part.names.isdisjoint(ranges):
            return part
        if part.op == "name" and ranges[part.value].high is not None:
            return ranges[part.value].high
    bounds = extremes(reduction.bound(copies), reduction.ends)
    if bounds is None:
        return None
    reduction.pin(copies.names)
    for name in copies.names & ranges.keys():
        reduction.pin(parameter for end in ranges[name].ends for parameter in end.names)
    return tree.num(max(bounds[1], 0))


def _number_of_clocks(reduction: Reduction, runs: Expr, copies: Expr) -> Expr:
    """`copies` where the guard `runs` holds, and else 0.

    A guard may only say that there are copies, as `n > 0` does for `n` or `min(n, c)`, and `n > c`
    for `n - c`. It is then left out, so that the form of a jump shows how many clocks it can start.
    """
    counts = [v.name for v in reduction.model.variables if v.low == tree.ZERO]
    parts = copies.args if copies.op == "min" else (copies,)
    varying = [part for part in parts if reduction.reads_state(part)]
    if len(varying) == 1 and varying[0].op == "name" and varying[0].value in counts:
        is_positive = [formula(text, x=varying[0]) for text in ("x > 0", "x >= 1", "x != 0")]
        if runs in is_positive and reduction.value(copies) >= 0:  # then c is not negative
            return copies
    if runs.op == "gt" and copies == tree.minus(*runs.args):
        return Expr("max", copies, tree.ZERO)
    return choice(runs, copies, tree.ZERO)


class _PhaseCounts:
    """The counts of one rule's clocks in each phase, and the rules that move them."""

    def __init__(self, reduction: Reduction, clock: DraftRule) -> None:
        assert clock.copies is not None
        self.reduction = reduction
        self.clock = clock
        self.copies = clock.copies
        self.runs = clock_guard(reduction, clock)
        self.wanted = _number_of_clocks(reduction, self.runs, clock.copies)
        (self.entry, self.moves), self.invalid = _all_phases(reduction, clock)
        self.order = len(self.entry)
        self.entry_phases = [i for i, chance in enumerate(self.entry) if chance != tree.ZERO]
        at_start = reduction.value(self.wanted)
        self.at_start = int(at_start) if at_start > 0 else 0  # an undefined count is reported later
        self.implied = self._implied_phase()
        self.variables = self._add_variables()  # by phase
        self.total = tree.join("add", list(self.variables.values()))

    def _implied_phase(self) -> int | None:
        """The phase whose count needs no variable; None if instant states must right the counts."""
        starts_in_known_phases = len(self.entry_phases) == 1 or not self.at_start
        if starts_in_known_phases and all(map(self._is_direct, self.reduction.rules)):
            return self.entry_phases[0]
        return 0 if self.order == 1 and not self.invalid else None

    def _add_variables(self) -> dict[int, Expr]:
        if self.order == 1 and self.implied is not None:
            return {}
        most = _most_copies(self.reduction, self.copies)
        # With several entry phases all counts start at 0, and instant states draw the phases.
        start = {self.entry_phases[0]: self.at_start} if len(self.entry_phases) == 1 else {}
        return {
            phase: self.reduction.variable(
                f"{self.clock.name}_{phase + 1}", most, start.get(phase, 0)
            )
            for phase in range(self.order)
            if phase != self.implied
        }

    def count(self, phase: int) -> Expr:
        """The number of clocks in a phase."""
        if phase != self.implied:
            return self.variables[phase]
        return tree.minus(self.wanted, self.total) if self.variables else self.wanted

    def _shortfall(self, rule: DraftRule) -> Bounds:
        """Bounds on the clocks that a jump leaves to be started, or if negative to be dropped."""
        if after_jump(self.wanted, rule) == tree.ZERO:
            return Bounds(0, 0)  # it clears all counts itself
        if self.clock.name in rule.restart:
            return Bounds(0, math.inf)
        low, high = change_bounds(self.wanted, rule)
        fired = int(rule is self.clock)
        return Bounds(low + fired, high + fired)

    def _is_direct(self, rule: DraftRule) -> bool:
        """Can the counts be put right in the jump itself?"""
        shortfall = self._shortfall(rule)
        if shortfall.is_zero:
            return True
        if self.invalid:
            return False
        if shortfall.low >= 0 and len(self.entry_phases) == 1:
            return True  # any number of new clocks go to the implied count
        if self._joining(rule) is not None:
            return True
        # The rule of another clock cannot be split into cases: they would be several clocks.
        return shortfall.is_within_one and (rule.after is None or rule is self.clock)

    def _joining(self, rule: DraftRule) -> Expr | None:
        """The size of a batch that a jump adds to an unbounded number of clocks; else None.

        Instant states would then add a further unbounded count. So the batch is split at once.
        """
        ends = self.reduction.ends
        name = self.wanted.value if self.wanted.op == "name" else None
        if name not in ends or ends[name][1] is not None or rule.after is not None or rule.endless:
            return None
        shortfall = self._shortfall(rule)
        if (
            self.invalid
            or self.clock.name in rule.restart
            or not shortfall.low >= 0
            or shortfall.high <= 1
        ):
            return None
        size = tree.split(dict(rule.do)[name], "add", {name})[0]
        return size if all(ends[v][1] is not None for v in size.names & ends.keys()) else None

    def rewrite(self) -> None:
        reduction = self.reduction
        phase_changes = list(self._phase_changes())
        rules = [case for rule in reduction.rules for case in self._rewritten(rule)]
        reduction.rules = rules + phase_changes
        if self.implied is None:
            reduction.interrupt(Expr("ne", self.total, self.wanted), self._corrections())
        test = "x < 0" if is_whole(reduction.bound(self.copies)) else "x < 0 or x != floor(x)"
        text = f'the number of copies, "{self.copies}", is {{}}.\nAdd a guard against that.'
        check = reduction.forbid(self.clock, formula(test, x=self.wanted), text, self.wanted)
        reduction.rules.insert(0, check)

    def _phase_changes(self) -> Iterator[DraftRule]:
        """The rules by which one clock moves to another phase."""
        running = replace(self.clock, when=self.runs).unpaused().when
        for source, target, rate in self.moves:
            if target < self.order:
                name = self.reduction.name(f"{self.clock.name}_moves")
                move = DraftRule(name, running, tree.times(self.count(source), rate))
                yield self._counting(move, fewer=[source], more=target)

    def _counting(
        self, rule: DraftRule, fewer: list[int] | None = None, more: int | None = None
    ) -> DraftRule:
        """The rule, with a clock fewer in each phase of `fewer`, and one more in `more`."""
        changes = {}
        for phase, variable in self.variables.items():
            step = (phase == more) - (fewer or []).count(phase)
            if step:
                changes[variable] = Expr("add", variable, tree.num(step))
        return assigning(rule, changes)

    def _rewritten(self, rule: DraftRule) -> Iterator[DraftRule]:
        """The rules that replace one. The clock's own has a case for each phase that can end."""
        if rule is not self.clock:
            yield from self._with_right_counts(rule, rule, ended=[])
            return
        for source, target, rate in self.moves:
            if target == self.order:
                firing_rate = tree.times(rule.rate, self.count(source), rate)
                firing = replace(rule.unpaused(), rate=firing_rate, after=None, copies=None)
                yield from self._with_right_counts(firing, rule, ended=[source])

    def _with_right_counts(
        self, rule: DraftRule, declared: DraftRule, ended: list[int]
    ) -> Iterator[DraftRule]:
        """The cases of a jump, by the clocks that it starts or drops.

        `rule` stands for the rule `declared`. `ended` has the phase of a clock that fires.
        """
        if not self.variables:
            yield rule
            return
        wanted_after = after_jump(self.wanted, rule)
        if wanted_after == tree.ZERO or self.clock.name in rule.restart:
            yield assigning(rule, dict.fromkeys(self.variables.values(), tree.ZERO))
            return
        shortfall = self._shortfall(declared)
        fills_itself = len(self.entry_phases) == 1 and self.implied is not None
        needs_cases = not (fills_itself and shortfall.low >= 0)
        size = self._joining(declared) if needs_cases and self.implied is not None else None
        if size is not None:
            yield self._starting_several(rule, size)
            return
        if not (needs_cases and shortfall.is_within_one and self._is_direct(declared)):
            yield self._counting(rule, ended)
            return
        missing = formula(
            "later - now + ended", later=wanted_after, now=self.wanted, ended=len(ended)
        )
        for number in range(math.ceil(shortfall.low), math.floor(shortfall.high) + 1):
            case = rule
            if shortfall.low < shortfall.high:
                is_case = Expr("eq", missing, tree.num(number))
                case = replace(rule, when=tree.both(rule.when, is_case))
            if number == 0:
                yield self._counting(case, ended)
            elif number > 0:
                yield from self._starting_one(case, ended)
            else:
                yield from self._dropping_one(case, ended)

    def _starting_one(self, rule: DraftRule, ended: list[int]) -> Iterator[DraftRule]:
        """A jump split by the phase in which a new clock starts."""
        for phase in self.entry_phases:
            rate = tree.times(rule.rate, after_jump(self.entry[phase], rule))
            yield self._counting(replace(rule, rate=rate), ended, more=phase)

    def _starting_several(self, rule: DraftRule, size: Expr) -> DraftRule:
        """A jump that starts `size` clocks, as a family over how many begin in each phase.

        Those numbers are multinomial. The implied count takes the rest.
        """
        chances = {phase: after_jump(self.entry[phase], rule) for phase in self.entry_phases}
        left = size
        for phase in self.entry_phases[1:]:
            index = Range(self.reduction.name("starting"), tree.ZERO, left)
            number = tree.name(index.name)
            among = tree.join("add", list(chances.values()))
            share = formula("x / among if among > 0 else 0", x=chances.pop(phase), among=among)
            rate = tree.times(rule.rate, Expr("binomial", number, left, share))
            rule = replace(rule, rate=rate, each=(*rule.each, index))
            variable = self.variables[phase]
            rule = assigning(rule, {variable: Expr("add", variable, number)})
            left = tree.minus(left, number)
        return rule

    def _dropping_one(self, rule: DraftRule, ended: list[int]) -> Iterator[DraftRule]:
        """A jump split by the phase of the clock that is dropped, at random among those left."""
        left = formula("wanted - ended", wanted=self.wanted, ended=len(ended))
        for phase in range(self.order):
            share = formula(
                "(count - ended) / max(left, 1)",
                count=self.count(phase),
                ended=ended.count(phase),
                left=left,
            )
            yield self._counting(replace(rule, rate=tree.times(rule.rate, share)), [phase, *ended])

    def _corrections(self) -> Iterator[DraftRule]:
        """The rules of the instant states: each starts or drops one clock."""
        reduction = self.reduction
        too_few = Expr("lt", self.total, self.wanted)
        too_many = Expr("gt", self.total, self.wanted)
        for phase in self.entry_phases:
            name = reduction.name(f"{self.clock.name}_starts")
            yield self._counting(DraftRule(name, too_few, self.entry[phase]), more=phase)
        for phase, count in self.variables.items():
            name = reduction.name(f"{self.clock.name}_drops")
            share = formula("count / max(total, 1)", count=count, total=self.total)
            yield self._counting(DraftRule(name, too_many, share), fewer=[phase])
        for where, fault in self.invalid:
            yield reduction.forbid(self.clock, tree.both(too_few, where), fault)
