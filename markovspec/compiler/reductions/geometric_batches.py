"""Geometric batches, rewritten as single steps through states in which no time passes.

A batch whose masses fall by a constant ratio q has no memory: it is one customer, and then with
probability q another such batch. So the rule makes only its first jump, and with probability q sets
an added variable `batch`. While that is set, the state is instant: all other rules and clocks wait,
and a new rule adds one customer after another. The level then moves by one at a time, so the chain
is a quasi-birth-and-death process, and costs about what single arrivals cost.

This needs one *step* that leads from where a batch of k ends to where a batch of k + 1 does, for
every k and from every state. A few candidates are tried, and one is accepted only if that is shown.
"""

from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.rows import Rows, TruncationSettings
from markovspec.compiler.batches.series import series
from markovspec.compiler.batches.unbounded import mass_of
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import Transitions
from markovspec.core.model import CoreInstance, CoreModel, CoreRule
from markovspec.language.binding import bind
from markovspec.language.expressions import Expr, Table, evaluate, tree
from markovspec.language.expressions.arrays import values
from markovspec.language.jumps import Range
from markovspec.large_levels import FARTHEST, Breakpoints, degree

from .phase_type import check_guard
from .reduction import DraftRule, Reduction, clock_guard

Jump = dict[str, Expr]  # variables, and their values after it

_PIECEWISE_LINEAR = {"name", "add", "neg", "mul", "min", "max", "abs", "if", *tree.CONDITIONS}
# Around the integer part of a break point: two integers on each linear piece, which fix it.
_AROUND = (-1, 0, 1, 2, 3)


def expand_batches(space: StateSpace, least_ratio: float) -> CoreModel | None:
    """The model with each geometric batch taken step by step; None if none can be.

    A batch whose ratio is at most `least_ratio` is left as it is.
    """
    instance = space.instance
    if not space.open or instance.model.memory:
        return None
    reduction = Reduction(instance)
    batches = []
    for number, rule in enumerate(instance.rules):
        if rule.endless and rule.holds is None:
            ratio = _constant_ratio(instance, rule, least_ratio)
            step = ratio and _single_step(space, reduction, number)
            if ratio and step:
                batches.append((number, ratio, step))
    if not batches:
        return None

    batch = reduction.variable("batch", tree.num(len(batches)))  # which one is coming, or 0
    more = Range(reduction.name("more"), tree.ZERO, tree.ONE)  # does another customer follow?
    further_steps = []
    for code, (number, ratio, step) in enumerate(batches, 1):
        rule = instance.rules[number]
        size = rule.each[-1]
        factor, mass, _ = mass_of(rule, frozenset(instance.names))
        stop = tree.minus(tree.ONE, ratio)
        total_mass = Expr("div", mass.substitute({size.name: size.low}), stop)
        chances = Table((2,), (bind(stop, {}), bind(ratio, {})))
        chance = Expr("table", tree.name(more.name), value=chances)
        marking = (batch.value, Expr("mul", tree.num(code), tree.name(more.name)))
        first_jump = [(name, value.substitute({size.name: size.low})) for name, value in rule.do]
        draft = reduction.rules[number]
        reduction.rules[number] = replace(
            draft,
            when=tree.split(draft.when, "and", {size.name})[0],
            rate=Expr("mul", factor, total_mass, chance),
            do=(*first_jump, marking),
            each=(*rule.each[:-1], more),
        )
        is_coming = Expr("eq", batch, tree.num(code))
        name = reduction.name(f"{rule.name}_step")
        further_steps.append(DraftRule(name, is_coming, chance, (*step.items(), marking), (more,)))
    reduction.interrupt(Expr("ne", batch, tree.ZERO), further_steps)
    return reduction.result()


def _constant_ratio(instance: CoreInstance, rule: CoreRule, least: float) -> Expr | None:
    """The ratio of each mass to the one before, if that is one constant above `least`."""
    size = rule.each[-1]
    _, mass, guard = mass_of(rule, frozenset(instance.names))
    if guard != tree.TRUE or mass.names != {size.name} or size.low.op != "num":
        return None
    first = mass.substitute({size.name: size.low})
    second = mass.substitute({size.name: tree.num(size.low.value + 1)})
    ratio = Expr("div", second, first)
    if not least < evaluate(ratio) < 1:
        return None
    return ratio if series(mass, size.name, int(size.low.value)).is_geometric() else None


def _single_step(space: StateSpace, reduction: Reduction, number: int) -> Jump | None:
    """A jump that leads from where a batch of k ends to where one of k + 1 does, for all k."""
    instance = space.instance
    rule = instance.rules[number]
    size = rule.each[-1]
    jump = dict(rule.do)
    one_larger = {size.name: Expr("add", tree.name(size.name), tree.ONE)}
    rows = _smallest_batches(space, number)
    if not len(rows):
        return None
    # A clock that runs before and after the batch must not stop in the middle of it.
    interruptions = []
    for clock in instance.clocks:
        check_guard(space, reduction, clock.rule)
        runs = reduction.bound(clock_guard(reduction, reduction.rules[clock.rule]))
        runs_after = runs.substitute(jump)
        interruptions.append(
            Expr("and", runs, Expr("not", runs_after), runs_after.substitute(one_larger))
        )
    for step in _candidate_steps(rule):
        if all(value.names <= set(instance.names) for value in step.values()):
            misses = [
                tree.minus(value.substitute(jump), jump[name].substitute(one_larger))
                for name, value in step.items()
            ]
            if _vanish([*misses, *interruptions], rows, size.name):
                return step
    return None


def _smallest_batches(space: StateSpace, number: int) -> Rows:
    """The rows in which a rule fires with its smallest batch, in low states and a high level."""
    assert space.window is not None
    states = space.window.states[: space.window.inside]
    if space.tail:
        states = np.vstack([states, space.tail.states([space.tail.reference])])
    transitions = Transitions(space.instance, states, TruncationSettings(sketch=1), FLOATS)
    rows = transitions.firings[number].rows
    size = space.instance.rules[number].each[-1]
    return rows.take(rows.columns[size.name] == float(size.low.value)) if len(rows) else rows


def _candidate_steps(rule: CoreRule) -> list[Jump]:
    """The rule's own jump with a small batch, and a plain step up or down."""
    size = rule.each[-1]
    moved = {name: value for name, value in rule.do if size.name in value.names}
    small_batches = [
        {name: value.substitute({size.name: small}) for name, value in moved.items()}
        for small in dict.fromkeys([size.low, tree.ONE, tree.num(2)])
    ]
    plain_steps = [
        {name: Expr("add", tree.name(name), tree.num(direction)) for name in moved}
        for direction in (1, -1)
    ]
    return small_batches + plain_steps


def _vanish(exprs: list[Expr], rows: Rows, index: str) -> bool:
    """Are the expressions zero in each row, for all values of `index` from the row's own on?

    That is shown only for piecewise linear ones, by their values around each break point.
    """
    operators = {node.op for expr in exprs for node in expr.walk() if index in node.names}
    changes = Breakpoints(index, rows.columns).add(*exprs)
    if changes.period != 1 or not operators <= _PIECEWISE_LINEAR:
        return False
    first = rows.columns[index]
    beyond = rows.at(index, changes.beyond(first) + 1)
    if any(degree(expr, index, beyond.columns, 1) not in (0, 1) for expr in exprs):
        return False
    marks = [np.where(np.abs(root) < FARTHEST, np.floor(root), first) for root in changes.roots]
    points = [np.maximum(mark + offset, first) for mark in (first, *marks) for offset in _AROUND]
    columns = {name: column[None] for name, column in rows.columns.items()}
    columns[index] = np.array(points)
    return not any(values(expr, columns).any() for expr in exprs)
