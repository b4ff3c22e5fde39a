"""Phase-type clocks written as variables and rates, as one would by hand.

Each clock gets a variable for its phase, which is 0 while it does not run. Its rule fires at the
exit rate of the phase, and further rules move between phases. Every jump that starts the clock
sets the phase, and is split by the entry probabilities if there are several.
"""

from collections.abc import Collection
from dataclasses import replace

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.actions import active_states
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.reductions.reduction import DraftRule
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import explore
from markovspec.compiler.states.transitions import columns_of
from markovspec.core.model import CoreModel
from markovspec.language.expressions import Expr, tree
from markovspec.language.jumps import Range
from markovspec.language.laws import Law, Phases

from .reduction import Reduction, after_jump, assigning, choice, clock_guard, formula, is_kept


def is_expandable(law: Law) -> bool:
    """Can a law, whose arguments are numbers, be written as rates?"""
    return law.phase_count is not None and not law.can_be_zero()


def phases_of(reduction: Reduction, after: object) -> Phases[Expr]:
    """The entry probabilities and the moves that are used, as formulas."""
    entry, moves = reduction.law(after).phase_formulas()
    return Phases(
        [chance if reduction.is_used(chance) else tree.ZERO for chance in entry[:-1]],
        [move for move in moves if reduction.is_used(move[2])],
    )


def check_guard(space: StateSpace, reduction: Reduction, number: int) -> None:
    """Raise unless `clock_guard` holds just where the clock of this rule runs or is paused."""
    instance, rule = space.instance, reduction.rules[number]
    if rule.indices & rule.when.names:
        with FLOATS.context():
            chain = space.window or explore(instance, TruncationSettings(caps=space.caps))
            runs, states = (
                reduction.bound(clock_guard(reduction, rule)),
                chain.states[: chain.inside],
            )
            found = spread(runs, columns_of(instance, states), len(states)) != 0
        if (found != active_states(chain, number)[: chain.inside]).any():
            raise reduction.refusal(
                rule,
                "where its clock runs cannot be written as a condition.\n"
                'Add that condition to "when", without the index.',
            )


def expand_phases(space: StateSpace) -> CoreModel:
    """The model of `space` without clocks."""
    reduction = Reduction(space.instance)
    for clock in space.instance.clocks:
        if not is_expandable(clock.law) or space.instance.model.memory:
            raise reduction.refusal(
                reduction.rules[clock.rule],
                "only a phase-type clock without an atom at zero, and with finitely many laws, can "
                "be written as rates.\nThe numeric analyses take every law.",
            )
        check_guard(space, reduction, clock.rule)
    expand_clocks(reduction, range(len(space.instance.clocks)), "phase")
    return reduction.result()


def expand_clocks(reduction: Reduction, which: Collection[int], stem: str = "") -> None:
    """Rewrite the clocks with these places among all clocks."""
    for place in sorted(which, reverse=True):
        _expand(
            reduction, [rule for rule in reduction.rules if rule.after is not None][place], stem
        )


def _expand(reduction: Reduction, clock: DraftRule, stem: str) -> None:
    (entry, moves), runs = phases_of(reduction, clock.after), clock_guard(reduction, clock)
    order = len(entry)

    def by_phase(rates: dict[int, Expr], at: Expr) -> Expr:
        return reduction.lookup([rates.get(i, tree.ZERO) for i in range(order)], at)

    def firing(rule: DraftRule, rate: Expr) -> DraftRule:
        return replace(rule.unpaused(), rate=tree.times(rule.rate, rate), after=None)

    if order == 1:
        reduction.rules = [firing(r, moves[0][2]) if r is clock else r for r in reduction.rules]
        return
    entries = [i for i, chance in enumerate(entry) if chance != tree.ZERO]
    # A clock that runs at the start from a random phase begins in one more, which takes no time.
    undrawn = len(entries) > 1 and bool(reduction.value(runs))
    first = order if undrawn else entries[0] * bool(reduction.value(runs))
    phase = reduction.variable(stem or f"{clock.name}_phase", tree.num(order - 1 + undrawn), first)
    index = Range(reduction.name("entry"), tree.ZERO, tree.num(order - 1))
    drawn = tree.name(index.name)
    chance = by_phase(dict(enumerate(entry)), drawn) if len(entries) > 1 else tree.ONE
    exits, rules = by_phase({i: rate for i, j, rate in moves if j == order}, phase), []
    for rule in reduction.rules:
        goes_on, kept = after_jump(runs, rule), is_kept(runs, clock, rule)
        if goes_on == runs and not rule.resets(clock):
            rules.append(rule)
            continue
        rule, starts = (
            firing(rule, exits) if rule is clock else rule,
            tree.both(goes_on, Expr("not", kept)),
        )
        fresh = drawn if len(entries) > 1 else tree.num(entries[0])
        moved = assigning(rule, {phase: choice(kept, phase, choice(goes_on, fresh, tree.ZERO))})
        if len(entries) == 1 or goes_on == tree.FALSE:
            rules.append(moved)
        elif rule.after is not None:  # two rules would be two clocks
            weight = formula("p if starts else k == 0", p=chance, starts=starts, k=drawn)
            rules.append(
                replace(moved, rate=tree.times(rule.rate, weight), each=(index, *rule.each))
            )
        else:
            plain = assigning(rule, {phase: choice(kept, phase, tree.ZERO)})
            rules.append(replace(plain, when=tree.both(rule.when, Expr("not", starts))))
            when, rate = tree.both(rule.when, starts), tree.times(rule.rate, chance)
            rules.append(replace(moved, when=when, rate=rate, each=(index, *rule.each)))
    running = replace(clock, when=runs).unpaused().when
    for step in sorted({j - i for i, j, _ in moves if j < order}):
        rate = by_phase({i: rate for i, j, rate in moves if j - i == step and j < order}, phase)
        move = DraftRule(reduction.name(f"{clock.name}_moves"), running, rate)
        rules.append(assigning(move, {phase: Expr("add", phase, tree.num(step))}))
    reduction.rules = rules
    if undrawn:
        instant = formula("x == k", x=phase, k=order)
        draw = DraftRule(reduction.name(f"{clock.name}_starts"), instant, chance, each=(index,))
        reduction.interrupt(instant, [assigning(draw, {phase: drawn})])
