"""Rewriting a model in simpler terms.

A reduced model keeps the parameters, measures and variables of the user's, and adds variables after
them. So a question about the state means the same in both. A rule of the user's fires whenever a
reduced rule of the same name does; rules that only move the added variables have new names.
Parameters stay names, so the reduced rules serve symbolic work too.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from markovspec.errors import ModelError
from markovspec.language.declaration import Complaint, Declaration, Range, Rule
from markovspec.language.expressions import Expr, Number, Table, evaluate, parse, tree
from markovspec.language.instance import Instance, bind, bind_law
from markovspec.language.laws import Law

_parsed = functools.lru_cache(maxsize=None)(parse)


def formula(text: str, **parts: Expr | int) -> Expr:
    """The expression `text`, with these parts in the places of their names."""
    return _parsed(text).substitute(
        {name: part if isinstance(part, Expr) else tree.num(part) for name, part in parts.items()}
    )


def choice(test: Expr, yes: Expr, no: Expr) -> Expr:
    """`yes if test else no`, or only the one that is plainly chosen."""
    if test.op == "bool" or yes == no:
        return yes if test == tree.TRUE else no
    return Expr("if", test, yes, no)


def after_jump(expr: Expr, rule: Rule) -> Expr:
    """The value that `expr` has after the rule's jump, in terms of the state before it."""
    moved = expr.substitute(dict(rule.do))
    return moved if moved.names else bind(moved, {})


class Reduction:
    """Collects what is added to the model of `instance`, whose `rules` are rewritten in turn."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.declared = instance, instance.declared
        self.rules = [rule for rule in self.declared.rules if rule.holds is None]
        self._taken = {*self.declared.parameters, *self.declared.names, *self.declared.measures}
        self._taken.update(self.declared.labels, *({r.name, *r.indices} for r in self.rules))
        self.constants = dict(instance.constants)
        self.start = dict(zip(instance.names, instance.start, strict=True))

    def name(self, stem: str) -> str:
        """A name that means nothing in the model yet."""
        stem = stem if stem.isidentifier() else "clock"
        names = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        self._taken.add(name := next(name for name in names if name not in self._taken))
        return name

    def variable(self, stem: str, high: Expr | None, start: int = 0) -> Expr:
        """A new variable from 0 to `high`."""
        name, declared = self.name(stem), self.declared
        self.declared = replace(
            declared,
            variables=(*declared.variables, Range(name, tree.ZERO, high)),
            start={**declared.start, name: tree.num(start)},
        )
        self.start[name] = start
        return tree.name(name)

    def lookup(self, values: Sequence[Expr], index: Expr) -> Expr:
        """An expression for `values[index]`."""
        if len(set(values)) == 1:
            return values[0]
        if list(values) == list(map(tree.num, range(len(values)))):
            return index
        if not all(value.names <= self.declared.parameters.keys() for value in values):
            cases = (formula("x if i == k else 0", x=x, i=index, k=k) for k, x in enumerate(values))
            return tree.join("add", list(cases))
        name, table = self.name("table"), Table((len(values),), tuple(values))
        self.declared = replace(self.declared, parameters={**self.declared.parameters, name: table})
        self.constants[name] = Table(table.shape, tuple(map(self.bound, values)))
        return Expr("index", index, value=name)

    def bound(self, expr: Expr) -> Expr:
        return bind(expr, self.constants)

    def value(self, expr: Expr) -> Number:
        """The value in the start state."""
        return evaluate(self.bound(expr), self.start)

    def pin(self, names: Iterable[str]) -> None:
        """Note that the reduced rules hold only for the present values of these parameters."""
        parameters, pending = self.declared.parameters, list(names)
        while pending:
            if (name := pending.pop()) in parameters and name not in self.declared.shaping:
                self.declared = replace(self.declared, shaping=self.declared.shaping | {name})
                pending += (x for entry in tree.entries(parameters[name]) for x in entry.names)

    def law(self, after: object) -> Law:
        """A law with names in its arguments, but for the parameters that give it its shape."""
        tables = {k: v for k, v in self.declared.parameters.items() if isinstance(v, Table)}
        law = bind_law(after, tables)
        self.pin(law.shaping)
        known = {k: v for k, v in self.instance.constants.items() if k in law.shaping}
        return law.mapped(lambda expr: bind(expr, known))

    def is_used(self, chance: Expr) -> bool:
        """Is a probability or a rate above zero? If not, its parameters are pinned."""
        if self.bound(chance).names or self.value(chance) > 1e-12 * (chance.op in ("add", "neg")):
            return True
        self.pin(chance.names if len(chance.names) == 1 else ())
        return False

    def refusal(self, rule: Rule, text: str) -> ModelError:
        place = self.declared.place(f'rule "{rule.name}"')
        return ModelError(f"{place}: {text}")

    def forbid(self, rule: Rule, where: Expr, text: str, value: Expr = tree.ZERO) -> Rule:
        """A rule that is a fault of `rule` in any reachable state in which `where` holds."""
        complaint = Complaint(rule.name, text, value)
        return Rule(self.name("check"), where, tree.num(-1), complaint=complaint)

    def interrupt(self, instant: Expr, meanwhile: Iterable[Rule]) -> None:
        """Where `instant` holds, only the rules `meanwhile` fire, and no time passes."""
        waiting = [
            replace(rule, when=tree.both(Expr("not", instant), rule.when))
            if rule.after is None
            else replace(rule, pause=either(instant, rule.pause))
            for rule in self.rules
        ]
        self.rules = [*waiting, *meanwhile]
        self.declared = replace(self.declared, instant=either(instant, self.declared.instant))

    def result(self) -> Declaration:
        clocks = {rule.name for rule in self.rules if rule.after is not None}
        rules = (replace(r, restart=tuple(x for x in r.restart if x in clocks)) for r in self.rules)
        original = self.declared.original or self.instance.declared
        return replace(self.declared, rules=tuple(rules), original=original)


def either(*conditions: Expr | None) -> Expr:
    return tree.join("or", [condition for condition in conditions if condition is not None])


def assigning(rule: Rule, values: Mapping[Expr, Expr]) -> Rule:
    """The rule with further assignments, apart from those that change nothing."""
    added = ((name.value, value) for name, value in values.items() if value != name)
    return replace(rule, do=(*rule.do, *added))


def clock_guard(reduction: Reduction, rule: Rule) -> Expr:
    """The condition that some member of a rule's family passes its guard.

    For an index without constant ends, the members at its ends stand for all.
    """
    runs = rule.when
    for index in reversed(rule.each):
        ends, members = list(map(reduction.bound, index.ends)), index.ends
        free, own = tree.split(runs, "and", {index.name})
        if own != tree.TRUE and len(ends) == 2 and ends[0].op == ends[1].op == "num":
            members = [tree.num(k) for k in range(int(ends[0].value), int(ends[1].value) + 1)]
            reduction.pin(name for end in index.ends for name in end.names)
        cases = list(dict.fromkeys(own.substitute({index.name: member}) for member in members))
        filled = [Expr("le", *index.ends)] if len(ends) == 2 else []
        runs = tree.both(free, *filled, tree.join("or", cases))
    return runs


def is_kept(runs: Expr, clock: Rule, rule: Rule) -> Expr:
    """Does a clock, whose guard is `runs`, keep its age over a jump by `rule`?"""
    goes_on = after_jump(runs, rule)
    if rule.resets(clock) or goes_on == tree.FALSE:
        return tree.FALSE
    return runs if goes_on == runs else tree.both(runs, goes_on)


def with_holds(declared: Declaration) -> Declaration:
    """The model with a loop in each state in which a clock is paused, so that edges show that."""
    rules = [rule for rule in declared.rules if rule.holds is None]
    loops = [
        Rule(f" {rule.name}", tree.both(rule.when, rule.pause), rule.rate, (), rule.each, holds=k)
        for k, rule in enumerate(rules)
        if rule.pause is not None
    ]
    return (
        replace(declared, rules=(*rules, *loops))
        if loops or rules != list(declared.rules)
        else declared
    )
