"""Several clocks of one phase-type law, as the number of them in each stage.

A jump that changes their number by one starts or drops a clock in the same step, as one would
write it by hand. After a larger change the counts are put right one clock at a time, in states in
which no time passes. If that is never needed, one count is what the others leave, and no variable.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from markovspec.compiler.evaluation.arrays import is_whole
from markovspec.compiler.reductions.reduction import DraftRule
from markovspec.language.binding import bind_law
from markovspec.language.expressions import Expr, tree
from markovspec.language.laws import Phases

from .phase_type import is_expandable, phases_of
from .reduction import Reduction, after_jump, assigning, choice, clock_guard, formula
from .state_laws import law_fault, possible_laws, reads_state
from .values import extremes

Interval = tuple[float, float]
ANY: Interval = (-math.inf, math.inf)


def count_copies(reduction: Reduction) -> None:
    for name in [rule.name for rule in reduction.rules if rule.copies is not None]:
        _Counts(reduction, next(rule for rule in reduction.rules if rule.name == name)).rewrite()


def _change(expr: Expr, rule: DraftRule) -> Interval:
    """Bounds on how much a jump changes an expression, whatever the parameters."""
    jump, op = dict(rule.do), expr.op
    if expr.names.isdisjoint(jump):
        return 0, 0
    if op == "name":
        step, rest = tree.split(jump[expr.value], "add", {expr.value})
        return _span(step, rule) if rest == expr else ANY
    if op in tree.CONDITIONS:
        return -1, 1
    lows, highs = zip(*(_change(arg, rule) for arg in expr.args), strict=True)
    if op == "add":
        return sum(lows), sum(highs)
    if op == "neg":
        return -highs[0], -lows[0]
    if op in ("min", "max") or (op == "if" and expr.args[0].names.isdisjoint(jump)):
        return min(lows), max(highs)
    return ANY


def _span(expr: Expr, rule: DraftRule) -> Interval:
    if expr.op == "num":
        return float(expr.value), float(expr.value)
    if expr.op == "neg":
        low, high = _span(expr.args[0], rule)
        return -high, -low
    for index in (index for index in rule.each if expr == tree.name(index.name)):
        return _span(index.low, rule)[0], _span(index.high, rule)[1] if index.high else math.inf
    return (0, 1) if tree.is_condition(expr) else ANY


class _Counts:
    def __init__(self, reduction: Reduction, clock: DraftRule) -> None:
        assert clock.copies is not None
        self.reduction, self.clock = reduction, clock
        self.faults: list[tuple[Expr, str]] = []  # where a law is invalid, and why
        self.runs = clock_guard(reduction, clock)
        self.wanted = choice(self.runs, clock.copies, tree.ZERO)
        self.entry, self.moves = self._phases()
        self.entries = [i for i, chance in enumerate(self.entry) if chance != tree.ZERO]
        self.counts: list[Expr] = []  # of each stage
        self.left_out: int | None = None  # the stage whose count is no variable

    def _phases(self) -> Phases[Expr]:
        """Of a law that reads the state, the phases of all its cases side by side."""
        reduction, clock, parts = self.reduction, self.clock, list[tuple[Expr, str, Phases[Expr]]]()
        found = (
            possible_laws(reduction, clock)
            if reads_state(reduction, clock)
            else ([clock.after], tree.ZERO)
        )
        laws, which = found or ([], tree.ZERO)
        for number, law in enumerate(laws):
            own = formula("x == k", x=which, k=number) if len(laws) > 1 else tree.ONE
            if fault := law_fault(reduction, law):
                parts.append((own, fault, Phases([], [])))
            elif is_expandable(bind_law(law, reduction.constants)):
                parts.append((own, "", phases_of(reduction, law)))
        if not found or len(parts) < len(laws):
            raise reduction.refusal(
                clock,
                '"copies" needs a phase-type law without an atom at zero: '
                "exponential, erlang, hyperexponential or phase_type.\nAn Erlang law of high order "
                "is nearly deterministic. simulate takes any law.",
            )
        self.faults = [(own, fault) for own, fault, _ in parts if fault]
        entry, moves, end = list[Expr](), [], sum(len(part[2].entry) for part in parts)
        for own, _, phases in parts:
            first, size = len(entry), len(phases.entry)
            moves += [(first + i, first + j if j < size else end, x) for i, j, x in phases.moves]
            entry += [x if x == tree.ZERO else tree.times(own, x) for x in phases.entry]
        return Phases(entry, moves)

    def _most(self) -> Expr | None:
        """A bound on the number of clocks, in the parameters if that is plain."""
        reduction, copies = self.reduction, self.clock.copies
        assert copies is not None
        ranges = {variable.name: variable for variable in reduction.model.variables}
        for part in copies.args if copies.op == "min" else [copies]:
            if part.names.isdisjoint(ranges):
                return part
            if part.op == "name" and ranges[part.value].high is not None:
                return ranges[part.value].high
        found = extremes(reduction.bound(copies), reduction.ends)
        reduction.pin(copies.names)
        reduction.pin(
            x for v in copies.names & ranges.keys() for e in ranges[v].ends for x in e.names
        )
        return found and tree.num(max(found[1], 0))

    def _shortfall(self, rule: DraftRule) -> Interval:
        """Bounds on the clocks that a jump leaves to be started, or if negative to be dropped."""
        if after_jump(self.wanted, rule) == tree.ZERO:
            return 0, 0
        if self.clock.name in rule.restart:
            return 0, math.inf
        low, high = _change(self.wanted, rule)
        return low + (rule is self.clock), high + (rule is self.clock)

    def _is_direct(self, rule: DraftRule) -> bool:
        """Can the counts be put right in the jump itself?"""
        low, high = self._shortfall(rule)
        if (low, high) == (0, 0) or (low >= 0 and len(self.entries) == 1 and not self.faults):
            return True
        return (
            -1 <= low <= high <= 1
            and (rule.after is None or rule is self.clock)
            and not self.faults
        )

    def rewrite(self) -> None:
        reduction, clock, order = self.reduction, self.clock, len(self.entry)
        assert clock.copies is not None
        first = reduction.value(self.wanted)
        first = int(first) if first == first and first > 0 else 0
        direct = all(map(self._is_direct, reduction.rules)) and (
            len(self.entries) == 1 or not first
        )
        self.left_out = self.entries[0] if direct else 0 if order == 1 and not self.faults else None
        most, placed = self._most(), {self.entries[0]: first} if len(self.entries) == 1 else {}
        self.counts = [
            tree.ZERO
            if i == self.left_out
            else reduction.variable(f"{clock.name}_{i + 1}", most, placed.get(i, 0))
            for i in range(order)
        ]
        total = tree.join("add", [count for count in self.counts if count != tree.ZERO])
        if self.left_out is not None:
            self.counts[self.left_out] = (
                tree.minus(self.wanted, total) if order > 1 else self.wanted
            )
        wrong = formula(
            "x < 0" if is_whole(reduction.bound(clock.copies)) else "x < 0 or x != floor(x)",
            x=self.wanted,
        )
        text = f'the number of copies, "{clock.copies}", is {{}}.\nAdd a guard against that.'
        running = replace(clock, when=self.runs).unpaused().when
        moves = [
            self._adding(
                DraftRule(
                    reduction.name(f"{clock.name}_moves"), running, tree.times(self.counts[i], rate)
                ),
                i,
                j,
            )
            for i, j, rate in self.moves
            if j < order
        ]
        rules = [new for rule in reduction.rules for new in self._rewritten(rule)]
        reduction.rules = rules + moves
        if self.left_out is None:
            reduction.interrupt(Expr("ne", total, self.wanted), self._corrections(total))
        reduction.rules.insert(0, reduction.forbid(clock, wrong, text, self.wanted))

    def _adding(self, rule: DraftRule, less: int | None, more: int | None) -> DraftRule:
        """The rule, with one clock fewer in one stage and one more in another."""
        steps = {
            i: (i == more) - (i == less) for i in range(len(self.counts)) if i != self.left_out
        }
        return assigning(
            rule,
            {
                self.counts[i]: Expr("add", self.counts[i], tree.num(d))
                for i, d in steps.items()
                if d
            },
        )

    def _rewritten(self, rule: DraftRule) -> Iterator[DraftRule]:
        if rule is not self.clock:
            yield from self._adjusted(rule, rule, None)
            return
        for i, j, rate in self.moves:
            if j == len(self.entry):
                rate = tree.times(rule.rate, self.counts[i], rate)
                firing = replace(rule.unpaused(), rate=rate, after=None, copies=None)
                yield from self._adjusted(firing, rule, i)

    def _adjusted(
        self, rule: DraftRule, declared: DraftRule, ended: int | None
    ) -> Iterator[DraftRule]:
        """The cases of a jump, after which the clock in the stage `ended` is gone."""
        later, (low, high) = after_jump(self.wanted, rule), self._shortfall(declared)
        if len(self.entry) == 1 and self.left_out == 0:
            yield rule
            return
        if later == tree.ZERO or self.clock.name in rule.restart:
            own = (count for i, count in enumerate(self.counts) if i != self.left_out)
            yield assigning(rule, dict.fromkeys(own, tree.ZERO))
            return
        starts_itself = len(self.entries) == 1 and self.left_out is not None
        if (
            not -1 <= low <= high <= 1
            or not self._is_direct(declared)
            or (low >= 0 and starts_itself)
        ):
            yield self._adding(rule, ended, None)
            return
        gap = formula(
            "later - now + ended", later=later, now=self.wanted, ended=int(ended is not None)
        )
        for change in range(math.ceil(low), math.floor(high) + 1):
            when = tree.both(
                rule.when, formula("x == k", x=gap, k=change) if low < high else tree.TRUE
            )
            case = replace(rule, when=when)
            if change == 0:
                yield self._adding(case, ended, None)
            for i in self.entries if change > 0 else ():
                rate = tree.times(rule.rate, after_jump(self.entry[i], rule))
                yield self._adding(replace(case, rate=rate), ended, i)
            for i, count in enumerate(self.counts) if change < 0 else ():
                others = formula("x - k", x=self.wanted, k=int(ended is not None))
                share = formula("(x - k) / max(n, 1)", x=count, k=int(i == ended), n=others)
                dropping = self._adding(replace(case, rate=tree.times(rule.rate, share)), i, None)
                yield dropping if ended is None else self._ending(dropping, ended)

    def _ending(self, rule: DraftRule, stage: int) -> DraftRule:
        """The rule, with one more clock gone from this stage."""
        if stage == self.left_out:
            return rule
        count, jump = self.counts[stage], dict(rule.do)
        jump[count.value] = Expr("add", jump.get(count.value, count), tree.num(-1))
        return replace(rule, do=tuple(jump.items()))

    def _corrections(self, total: Expr) -> Iterator[DraftRule]:
        reduction, name = self.reduction, self.clock.name
        few, many = Expr("lt", total, self.wanted), Expr("gt", total, self.wanted)
        for i in self.entries:
            yield self._adding(
                DraftRule(reduction.name(f"{name}_starts"), few, self.entry[i]), None, i
            )
        for i, count in enumerate(self.counts):
            share = formula("x / max(n, 1)", x=count, n=total)
            yield self._adding(DraftRule(reduction.name(f"{name}_drops"), many, share), i, None)
        for own, fault in self.faults:
            yield reduction.forbid(self.clock, tree.both(few, own), fault)
