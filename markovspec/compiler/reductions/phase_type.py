"""Phase-type clocks written as variables and rates, as one would by hand.

Each clock gets a variable for its phase, which is 0 while it does not run. Its rule fires at the
exit rate of the phase, and further rules move between phases. Every jump that starts the clock
sets the phase, and is split by the entry probabilities if there are several.
"""

from collections.abc import Mapping
from dataclasses import replace

from markovspec.compiler.batches.families import TruncationSettings
from markovspec.compiler.clocks.actions import running
from markovspec.compiler.evaluation.arrays import spread
from markovspec.compiler.levels.state_space import StateSpace
from markovspec.compiler.states.chain import FLOATS
from markovspec.compiler.states.search import explore
from markovspec.compiler.states.transitions import columns_of
from markovspec.errors import ModelError
from markovspec.language.declaration import Declaration, Range, Rule
from markovspec.language.expressions import Expr, Table, evaluate, tree
from markovspec.language.instance import Clock, Constants, Instance, bind, bind_law
from markovspec.language.laws import Phases

from .reduction import Reduction, unused_name


def expand_phases(space: StateSpace, constants: Constants) -> Reduction:
    """The model of `space` without clocks. Parameters that are not in `constants` stay names."""
    instance = space.instance
    reduction = Reduction.identity(instance.declared)
    for clock in instance.clocks:
        rule = instance.declared.rules[clock.rule]
        if clock.law.phase_count is None or clock.law.can_be_zero():
            raise ModelError(
                f'rule "{rule.name}": only a phase-type clock without an atom at zero can be '
                "written as rates.\nThe numeric analyses take every law."
            )
        entry, moves = bind_law(rule.after, constants).phase_formulas()
        chances, used = clock.law.phases()
        edges = {move[:2] for move in used}
        phases = Phases(
            [x if chance else tree.ZERO for x, chance in zip(entry, chances, strict=True)],
            [move for move in moves if move[:2] in edges],
        )
        runs = where_it_runs(space, clock)
        own = reduction.rules_of(clock.rule)
        reduction = reduction.then(_expand(reduction.reduced, own, phases, runs, instance))
    return reduction


def where_it_runs(space: StateSpace, clock: Clock) -> Expr:
    """The condition that some member of the clock's family passes its guard."""
    instance, rule = space.instance, space.instance.declared.rules[clock.rule]
    runs = rule.when
    for index in reversed(rule.each):
        ends, members = [bind(end, instance.constants) for end in index.ends], list(index.ends)
        if len(ends) == 2 and ends[0].op == ends[1].op == "num":
            members = [tree.num(k) for k in range(int(ends[0].value), int(ends[1].value) + 1)]
        free, own = tree.split(runs, "and", {index.name})
        cases = list(dict.fromkeys(own.substitute({index.name: member}) for member in members))
        filled = [Expr("le", *index.ends)] if len(ends) == 2 else []
        runs = tree.join("and", [free, *filled, tree.join("or", cases)])
    if any(index.name in rule.when.names for index in rule.each):
        with FLOATS.context():
            chain = space.window or explore(instance, TruncationSettings(caps=space.caps))
            columns = columns_of(instance, chain.states)
            found = spread(bind(runs, instance.constants), columns, len(chain.states)) != 0
            if (found != (running(chain) == clock.rule)).any():
                raise ModelError(
                    f'rule "{rule.name}": where its clock runs cannot be written as a condition.\n'
                    'Add that condition to "when", without the index.'
                )
    return runs


def _expand(
    declared: Declaration, own: list[int], phases: Phases[Expr], runs: Expr, instance: Instance
) -> Reduction:
    """One clock, which fires by the rules `own` and runs where `runs` holds."""
    clock, order = declared.rules[own[0]], len(phases.entry) - 1
    name, index = unused_name(declared, "phase"), unused_name(declared, "entry")
    phase, parameters = tree.name(name), dict(declared.parameters)

    def by_phase(values: Mapping[int, Expr], at: Expr) -> Expr:
        column = tuple(values.get(i, tree.ZERO) for i in range(order))
        if len(set(column)) == 1:
            return column[0]
        table = unused_name(replace(declared, parameters=parameters), f"{name}_rates")
        parameters[table] = Table((order,), column)
        return Expr("index", at, value=table)

    entries = {i: chance for i, chance in enumerate(phases.entry) if chance != tree.ZERO}
    first, rules = tree.num(min(entries)), list[tuple[int | None, Rule]]()
    exits = by_phase({i: rate for i, j, rate in phases.moves if j == order}, phase)
    drawn = by_phase(entries, tree.name(index)) if len(entries) > 1 else None
    for number, rule in enumerate(declared.rules):
        goes_on = runs.substitute(dict(rule.do))
        kept = tree.FALSE if rule.resets(clock) or number in own else Expr("and", runs, goes_on)
        rule = replace(rule, restart=tuple(r for r in rule.restart if r != clock.name))
        if number in own:
            rule = replace(rule, rate=Expr("mul", rule.rate, exits), after=None)
        elif goes_on == runs and kept != tree.FALSE:
            rules.append((number, rule))
            continue
        fresh = tree.ZERO if drawn or first == tree.ZERO else Expr("if", goes_on, first, tree.ZERO)
        plain = replace(rule, do=(*rule.do, (name, Expr("if", kept, phase, fresh))))
        if drawn is None:
            rules.append((number, plain))
            continue
        starts = Expr("and", goes_on, Expr("not", kept))
        rules.append((number, replace(plain, when=Expr("and", rule.when, Expr("not", starts)))))
        starting = replace(
            rule,
            when=Expr("and", rule.when, starts),
            rate=Expr("mul", rule.rate, drawn),
            do=(*rule.do, (name, tree.name(index))),
            each=(Range(index, tree.ZERO, tree.num(order - 1)), *rule.each),
        )
        rules.append((number, starting))
    for step in sorted({j - i for i, j, _ in phases.moves if j < order}):
        rates = {i: rate for i, j, rate in phases.moves if j - i == step and j < order}
        do = ((name, Expr("add", phase, tree.num(step))),)
        label = unused_name(declared, f"{clock.name}_phase")
        rules.append((None, Rule(label, runs, by_phase(rates, phase), do, (), None, ())))
    start = dict(zip(instance.names, instance.start, strict=True))
    is_running = evaluate(bind(runs, instance.constants), start)
    reduced = replace(
        declared,
        parameters=parameters,
        variables=(*declared.variables, Range(name, tree.ZERO, tree.num(order - 1))),
        start={**declared.start, name: first if is_running else tree.ZERO},
        rules=tuple(rule for _, rule in rules),
    )
    return Reduction(declared, reduced, tuple(origin for origin, _ in rules))
