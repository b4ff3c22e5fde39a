"""Discrete time, as a chain in which each rule has a state of its own for its turn.

An added variable says whose turn it is. Time passes only in the first turn, so the states there are
those at the ends of slots. A rule's rate is its probability, and a further rule passes the turn on
with the rest of 1. Every state is then left at the rate 1, and the chain has the stationary
distribution, the hitting probabilities and the mean passage times of the slotted model. A clock is
a variable for its age, and fires with the hazard of that age.

For symbolic work a clock can be left whole. It then runs in its own turn only, against the rule
that passes the turn on. A time of N slots is one in which that rule fires N - 1 times.
"""

import itertools
from dataclasses import replace

from markovspec.compiler.batches.series import INFINITE, series
from markovspec.compiler.reductions.reduction import DraftRule
from markovspec.core.model import Complaint, CoreModel
from markovspec.language.expressions import Expr, is_rational, tree
from markovspec.language.expressions.tree import Table
from markovspec.language.jumps import Range
from markovspec.language.laws import SUM_TOLERANCE

from .reduction import Reduction, after_jump, assigning, choice, clock_guard, either, formula
from .values import Box, extremes


def take_turns(reduction: Reduction) -> None:
    """The cases of one rule of the user's exclude each other, and share its turn."""
    checks = [rule for rule in reduction.rules if rule.complaint]
    rules = (rule for rule in reduction.rules if not rule.complaint)
    groups = [list(group) for _, group in itertools.groupby(rules, lambda rule: rule.name)]
    passes = [_passing(reduction, group, checks) for group in groups]
    for group in groups:
        if group[0].after is not None and group[0].name not in reduction.model.user.source.whole:
            _count_age(reduction, group, groups, passes)
    turn, reduction.rules = reduction.variable("turn", tree.num(max(len(groups) - 1, 0))), checks
    for number, group in enumerate(groups):
        for rule in (*group, passes[number]):
            own = formula("x == k", x=turn, k=number)
            if rule.after is None:
                rule = replace(rule, when=tree.both(own, rule.when))
            else:
                rule = replace(rule, pause=either(Expr("not", own), rule.pause))
            reduction.rules.append(assigning(rule, {turn: tree.num((number + 1) % len(groups))}))
    reduction.model = replace(reduction.model, instant=formula("x != 0", x=turn))


def turns(declared: CoreModel) -> int:
    """The states that a reduced model passes in a unit of time, if it is slotted; otherwise 1."""
    return declared.time.turns  # COMPAT


def _passing(reduction: Reduction, group: list[DraftRule], checks: list[DraftRule]) -> DraftRule:
    """The rule by which a turn passes without a firing."""
    rule, rest = group[0], tree.ONE
    if rule.after is None:
        rest = _rest(reduction, rule)
    for own in group if rule.after is not None and (rule.each or rule.rate != tree.ONE) else ():
        runs, gap = clock_guard(reduction, own), _rest(reduction, own)
        wrong = tree.both(runs, formula("abs(x) > tol", x=gap, tol=tree.num(SUM_TOLERANCE)))
        text = "the weights of the outcomes sum to {}.\nMake them sum to 1."
        if reduction.bound(gap) != tree.ZERO:
            checks.append(reduction.forbid(own, wrong, text, tree.minus(tree.ONE, gap)))
    text = "the probabilities sum to {}, which is above 1."
    complaint = Complaint(rule.name, text, tree.minus(tree.ONE, rest))
    return DraftRule(
        reduction.name(f"{rule.name}_waits"), tree.TRUE, rest, slotted=True, complaint=complaint
    )


def _count_age(
    reduction: Reduction,
    group: list[DraftRule],
    groups: list[list[DraftRule]],
    passes: list[DraftRule],
) -> None:
    """Rewrite, in place, the cases of one clock and all rules that end its time."""
    clock, place = group[0], next(k for k, own in enumerate(groups) if own is group)
    hazards = [reduction.law(rule.after).hazards() for rule in group]
    guards, last = [clock_guard(reduction, rule) for rule in group], max(map(len, hazards)) - 1
    age = reduction.variable(f"{clock.name}_age", tree.num(last)) if last else tree.ZERO
    rest, ticks = tree.ONE, []
    for number, (rule, runs, own) in enumerate(zip(group, guards, hazards, strict=True)):
        ends, goes_on = (
            reduction.lookup(side, age)
            for side in zip(*own, *own[-1:] * (last + 1 - len(own)), strict=True)
        )
        ticks.append(replace(rule, when=runs).unpaused().when)
        group[number] = replace(rule.unpaused(), rate=tree.times(ends, rule.rate), after=None)
        rest = (
            choice(ticks[-1], goes_on, tree.ONE)
            if not number
            else Expr("add", rest, choice(ticks[-1], tree.minus(goes_on, tree.ONE), tree.ZERO))
        )
    passes[place], runs = replace(passes[place], rate=rest), either(*guards)
    if not last:
        return
    older = choice(either(*ticks), formula("min(x + 1, k)", x=age, k=last), age)
    passes[place] = assigning(passes[place], {age: older})
    for rules in groups:
        for number, rule in enumerate(rules):
            goes_on = tree.FALSE if rule.resets(clock) else after_jump(runs, rule)
            if goes_on != runs:
                rules[number] = assigning(rule, {age: choice(goes_on, age, tree.ZERO)})


def _rest(reduction: Reduction, rule: DraftRule) -> Expr:
    """The probability that no member of a family fires."""
    box, when, total = dict(reduction.ends), rule.when, rule.rate
    for index in rule.each:
        low, *high = (extremes(reduction.bound(end), box) for end in index.ends)
        box[index.name] = low[0] if low else 0, high[0][1] if low and high and high[0] else None
    for index in reversed(rule.each):
        (when, own), (factor, mass) = (
            tree.split(x, op, {index.name}) for x, op in ((when, "and"), (total, "mul"))
        )
        total = tree.times(factor, _sum(reduction, rule, choice(own, mass, tree.ZERO), index, box))
    rest = _complement(tree.parts(total, "mul"))
    bound = reduction.bound(rest)
    if all(box[name][1] is not None for name in bound.names) and any(
        x.op == "table" for x in bound.walk()
    ):
        rest = (
            formula("x if abs(x) > tol else 0", x=rest, tol=tree.num(SUM_TOLERANCE))
            if not _has_symbols(reduction, rest)
            else rest
        )
    return choice(when, rest, tree.ONE)


def _has_symbols(reduction: Reduction, expr: Expr) -> bool:
    return any(x.op == "name" and x.value in reduction.model.parameters for x in expr.walk())


def _complement(factors: list[Expr]) -> Expr:
    """1 less a product. Where a factor is 1 - x, no digit of a tiny x is lost."""
    for number, factor in enumerate(factors):
        if (
            factor.op == "add"
            and factor.args[0] == tree.ONE
            and factor.args[1].op == "neg"
            and len(factor.args) == 2
        ):
            others, small = factors[:number] + factors[number + 1 :], factor.args[1].args[0]
            return Expr("add", _complement(others), tree.times(*others, small)) if others else small
    return tree.ZERO if set(factors) <= {tree.ONE} else tree.minus(tree.ONE, tree.times(*factors))


def _sum(reduction: Reduction, rule: DraftRule, mass: Expr, index: Range, box: Box) -> Expr:
    """The sum of `mass` over an index, as an expression."""
    k, (low, high) = tree.name(index.name), box[index.name]
    fixed = reduction.bound(index.low).op == "num"
    reduction.pin(index.low.names)

    def at(value: int) -> Expr:
        return mass.substitute({index.name: tree.num(value)})

    if (
        mass.op in tree.MASSES
        and mass.args[0] == k
        and fixed
        and all(k not in x.walk() for x in mass.args[1:])
    ):
        skipped = [at(value) for value in range(mass.op in ("geometric", "positive_poisson"), low)]
        whole = tree.minus(tree.ONE, tree.join("add", skipped)) if skipped else tree.ONE
        if index.high is None or (mass.op == "binomial" and index.high == mass.args[1]):
            return whole
        if mass.op == "geometric":
            return formula(
                "all - (1 - p)**n if n >= low else 0",
                all=whole,
                p=mass.args[1],
                n=index.high,
                low=max(low, 1),
            )
    if high is not None and index.high is not None:
        reduction.pin(
            x
            for end in (
                *index.ends,
                *(
                    v.high
                    for v in reduction.model.variables
                    if v.high and v.name in index.high.names
                ),
            )
            for x in end.names
        )
        inside = [
            Expr(op, k, end)
            for op, end in zip(("ge", "le"), index.ends, strict=True)
            if reduction.bound(end).names
        ]
        mass = choice(tree.both(*inside), mass, tree.ZERO)
        return _snapped(reduction, tree.join("add", [at(value) for value in range(low, high + 1)]))
    if index.high is None and fixed and reduction.bound(mass).names == {index.name}:
        total = series(reduction.bound(mass), index.name, low).table(1)[1][0]
        if total < INFINITE and (is_rational(total) or abs(total - 1) <= SUM_TOLERANCE):
            reduction.pin(mass.names)
            return _snapped(reduction, tree.num(total))
    raise reduction.refusal(
        rule,
        f'the sum of its probabilities over "{index.name}" has no formula here.\nGive the index a '
        "bounded range; or use a mass function over its whole range, with min(...) in the jump.",
    )


def _snapped(reduction: Reduction, total: Expr) -> Expr:
    """1 for a sum of numbers that is 1, or for any sum that misses 1 only by a rounding error."""
    if reduction.bound(total).names or abs(reduction.value(total) - 1) > SUM_TOLERANCE:
        return total
    tables = (reduction.model.parameters[name] for name in total.names)
    if reduction.value(total) == 1 and not all(
        isinstance(x, Table) and not any(e.names for e in x.entries) for x in tables
    ):
        return total
    reduction.pin(total.names)
    return tree.ONE
