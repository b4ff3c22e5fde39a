"""Geometric batches as single steps through states in which no time passes.

A batch whose masses fall by a constant ratio q is one customer, and then with probability q
another such batch. So the rule makes its first jump, and may leave a variable `batch` set. While
that is set, all other rules and clocks wait, and a new rule adds one customer after another. The
level then moves by one at a time, and the chain costs about what single arrivals cost.
"""

from dataclasses import replace

import numpy as np

from markovspec.compiler.batches.families import Rows, TruncationSettings, mass_of
from markovspec.compiler.batches.series import series
from markovspec.compiler.evaluation.arrays import values
from markovspec.compiler.evaluation.breakpoints import FARTHEST, Breakpoints, degree
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.reductions.reduction import DraftRule
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.transitions import Transitions
from markovspec.core.model import CoreInstance, CoreModel, CoreRule
from markovspec.language.binding import bind
from markovspec.language.expressions import tree
from markovspec.language.expressions.exact import evaluate
from markovspec.language.expressions.tree import Expr, Table
from markovspec.language.jumps import Range

from .phase_type import check_guard
from .reduction import Reduction, clock_guard, formula

Jump = dict[str, Expr]  # variables, and their values after it


def expand_batches(space: StateSpace, least: float) -> CoreModel | None:
    """The model with each geometric batch that can be taken step by step, and whose ratio is above
    `least`; None if it has none."""
    instance, reduction, found = space.instance, Reduction(space.instance), {}
    for number, rule in enumerate(instance.rules[: len(reduction.rules)]):
        if (
            rule.endless
            and space.open
            and not instance.model.memory
            and (ratio := _ratio(instance, rule, least))
            and (step := _step(space, reduction, number))
        ):
            found[number] = ratio, step
    if not found:
        return None
    batch, index = reduction.variable("batch", tree.num(len(found))), reduction.name("more")
    more, steps = Range(index, tree.ZERO, tree.ONE), []
    for code, (number, (ratio, step)) in enumerate(found.items(), 1):
        rule, written = instance.rules[number], reduction.rules[number]
        k, stop = rule.each[-1], tree.minus(tree.ONE, ratio)
        factor, mass, _ = mass_of(rule, frozenset(instance.names))
        first, flag = (
            mass.substitute({k.name: k.low}),
            Expr("mul", tree.num(code), tree.name(index)),
        )
        chances = Expr(
            "table", tree.name(index), value=Table((2,), (bind(stop, {}), bind(ratio, {})))
        )
        when, do = formula("x == k", x=batch, k=code), (*step.items(), (batch.value, flag))
        steps.append(DraftRule(reduction.name(f"{rule.name}_step"), when, chances, do, (more,)))
        reduction.rules[number] = replace(
            written,
            when=tree.split(written.when, "and", {k.name})[0],
            rate=Expr("mul", factor, Expr("div", first, stop), chances),
            do=(*((v, value.substitute({k.name: k.low})) for v, value in rule.do), do[-1]),
            each=(*rule.each[:-1], more),
        )
    reduction.interrupt(formula("x != 0", x=batch), steps)
    return reduction.result()


def _ratio(instance: CoreInstance, rule: CoreRule, least: float) -> Expr | None:
    """The ratio of each mass to the one before, if that is one constant."""
    k, (_, mass, guard) = rule.each[-1], mass_of(rule, frozenset(instance.names))
    if guard != tree.TRUE or mass.names != {k.name} or k.low.op != "num":
        return None
    first, second = (mass.substitute({k.name: tree.num(k.low.value + i)}) for i in (0, 1))
    ratio, masses = Expr("div", second, first), series(mass, k.name, int(k.low.value))
    return ratio if least < evaluate(ratio) < 1 and masses.has_ratio(evaluate(ratio)) else None


def _step(space: StateSpace, reduction: Reduction, number: int) -> Jump | None:
    """A jump that leads from where a batch of k ends to where one of k + 1 does, for all k."""
    instance, rule = space.instance, space.instance.rules[number]
    k, jump = rule.each[-1], dict(rule.do)
    moving = {variable: value for variable, value in jump.items() if k.name in value.names}
    assert space.window is not None
    states = space.window.states[: space.window.inside]
    if space.tail:
        states = np.vstack([states, space.tail.states([space.tail.reference])])
    rows = Transitions(instance, states, TruncationSettings(sketch=1), FLOATS).firings[number].rows
    rows = rows.take(rows.columns[k.name] == float(k.low.value)) if len(rows) else rows
    following = {k.name: Expr("add", tree.name(k.name), tree.ONE)}
    for clock in instance.clocks:
        check_guard(space, reduction, clock.rule)
    # A clock that ran before the batch must not stop within it, and then start again.
    stops = [
        Expr(
            "and",
            runs,
            Expr("not", runs.substitute(jump)),
            runs.substitute(jump).substitute(following),
        )
        for runs in (
            reduction.bound(clock_guard(reduction, reduction.rules[clock.rule]))
            for clock in instance.clocks
        )
    ]
    sizes = dict.fromkeys([k.low, tree.ONE, tree.num(2)])
    steps = [{v: value.substitute({k.name: size}) for v, value in moving.items()} for size in sizes]
    steps += [{v: Expr("add", tree.name(v), tree.num(d)) for v in moving} for d in (1, -1)]
    for step in steps if len(rows) else ():
        if all(value.names <= set(instance.names) for value in step.values()):
            gaps = [
                tree.minus(step[v].substitute(jump), jump[v].substitute(following)) for v in step
            ]
            if _vanish([*gaps, *stops], rows, k.name):
                return step
    return None


def _vanish(exprs: list[Expr], rows: Rows, index: str) -> bool:
    """Are they zero in each row, from its index on? They must be piecewise linear in that."""
    shape, first = Breakpoints(index, rows.columns).add(*exprs), rows.columns[index]
    far = rows.at(index, shape.beyond(first) + 1)
    if shape.period != 1 or any(
        node.op not in _PIECEWISE_LINEAR for e in exprs for node in e.walk() if index in node.names
    ):
        return False
    if any(degree(expr, index, far.columns, 1) not in (0, 1) for expr in exprs):
        return False
    marks = [np.where(np.abs(root) < FARTHEST, np.floor(root), first) for root in shape.roots]
    points = [
        np.maximum(mark + step, first) for mark in (first, *marks) for step in (-1, 0, 1, 2, 3)
    ]
    columns = {name: column[None] for name, column in rows.columns.items()} | {
        index: np.array(points)
    }
    return not any(values(expr, columns).any() for expr in exprs)


_PIECEWISE_LINEAR = {"name", "add", "neg", "mul", "min", "max", "abs", "if", *tree.CONDITIONS}
