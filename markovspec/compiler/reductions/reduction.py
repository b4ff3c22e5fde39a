"""The work bench on which a model's rules are rewritten into simpler ones.

A reduction is the method of supplementary variables, done on the rules: it adds variables after
the user's (a phase, an age, a count) and replaces rules by simpler ones that move them too. A
`Reduction` holds the rules while that goes on. It is opened on a declared model, or on a core model
that is to be reduced further, and closed into a core model.

Parameters stay names throughout, so the reduced rules serve formulas too. Where a rewriting rests
on a parameter's present value, such as the order of an Erlang law, the parameter is *pinned*.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace

from markovspec.core.model import (
    Complaint,
    CoreInstance,
    CoreModel,
    CoreRule,
    UserTerms,
    UserTime,
)
from markovspec.core.source import Source
from markovspec.errors import ModelError
from markovspec.language.binding import (
    Constants,
    bind,
    bind_box,
    bind_law,
    check_assumptions,
    check_restarts,
    resolve,
)
from markovspec.language.declaration import Rule
from markovspec.language.expressions import Expr, Number, Table, evaluate, parse, tree
from markovspec.language.jumps import GuardedJump, Range
from markovspec.language.laws import SUM_TOLERANCE, Law
from markovspec.language.scope import Scope

from .polynomials import is_always_zero

Ends = dict[str, tuple[int, int | None]]  # for each name, its least value and its largest or None

_parsed = functools.lru_cache(maxsize=None)(parse)


@dataclass(frozen=True)
class DraftRule(Rule):
    """A rule on the bench. It may still have a pause or copies, which the reductions remove."""

    complaint: Complaint | None = None  # what it means if the rate is negative


class Reduction:
    """A model whose `rules` are being rewritten, at given values of its parameters."""

    def __init__(self, start: Source | CoreInstance) -> None:
        if isinstance(start, Source):
            self.constants = resolve(start)
            check_assumptions(start, self.constants)
            self.box = bind_box(start, self.constants)
            check_restarts(start, start.rules)
            self.model = _without_rules(start)
            self.rules = [DraftRule(**_values(rule, Rule)) for rule in start.rules]
        else:
            self.constants = dict(start.constants)
            self.box = bind_box(start.model, self.constants)
            self.model = start.model  # all but its rules stays up to date
            self.rules = _drafts(start.model.rules)
        self._taken = {*self.constants, *self.model.names, *self.model.measures}
        self._taken.update(*({rule.name, *rule.indices} for rule in self.rules))

    @property
    def start(self) -> dict[str, int]:
        """The start state, by the names of the variables."""
        return dict(zip(self.box.names, self.box.start, strict=True))

    @property
    def ends(self) -> Ends:
        """The ranges of the variables."""
        return dict(zip(self.box.names, zip(self.box.low, self.box.high, strict=True), strict=True))

    def name(self, stem: str) -> str:
        """A name that means nothing in the model yet: `stem`, or else `stem_2` and so on."""
        stem = stem if stem.isidentifier() else "clock"
        candidates = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        name = next(name for name in candidates if name not in self._taken)
        self._taken.add(name)
        return name

    def variable(self, stem: str, high: Expr | None, start: int = 0) -> Expr:
        """Add a variable with the range 0..`high`, and return its name as an expression."""
        name = self.name(stem)
        self.model = replace(
            self.model,
            variables=(*self.model.variables, Range(name, tree.ZERO, high)),
            start={**self.model.start, name: tree.num(start)},
        )
        self.box = bind_box(self.model, self.constants)
        return tree.name(name)

    def parameter(self, stem: str, default: Expr | Table) -> str:
        """Add a parameter, and return its name."""
        name = self.name(stem)
        self.model = replace(self.model, parameters={**self.model.parameters, name: default})
        if isinstance(default, Table):
            self.constants[name] = Table(default.shape, tuple(map(self.bound, default.entries)))
        else:
            self.constants[name] = self.bound(default)
        return name

    def lookup(self, values: Sequence[Expr], index: Expr) -> Expr:
        """An expression for `values[index]`."""
        if len(set(values)) == 1:
            return values[0]
        if list(values) == list(map(tree.num, range(len(values)))):
            return index
        if all(value.names <= self.model.parameters.keys() for value in values):
            table = self.parameter("table", Table((len(values),), tuple(values)))
            return Expr("index", index, value=table)
        cases = [
            formula("value if index == number else 0", value=value, index=index, number=number)
            for number, value in enumerate(values)
        ]
        return tree.join("add", cases)

    def bound(self, expr: Expr) -> Expr:
        """`expr` with the present values for its parameters."""
        return bind(expr, self.constants)

    def value(self, expr: Expr) -> Number:
        """The value of `expr` in the start state."""
        return evaluate(self.bound(expr), self.start)

    def reads_state(self, expr: Expr) -> bool:
        return not expr.names.isdisjoint(self.box.names)

    def pin(self, names: Iterable[str]) -> None:
        """Note that the reduced rules hold only for the present values of these parameters."""
        parameters = self.model.parameters
        pinned = set(self.model.shaping)
        pending = list(names)
        while pending:
            name = pending.pop()
            if name in parameters and name not in pinned:
                pinned.add(name)
                for entry in tree.entries(parameters[name]):  # and those that its default uses
                    pending += entry.names
        if pinned != self.model.shaping:
            self.model = replace(self.model, shaping=frozenset(pinned))

    def constants_of(self, names: Iterable[str]) -> Constants:
        """The present values of those of `names` that are parameters."""
        return {name: self.constants[name] for name in names if name in self.constants}

    def law(self, after: object) -> Law:
        """A law with names in its arguments, but for the parameters that give it its shape."""
        arrays = {
            name: default
            for name, default in self.model.parameters.items()
            if isinstance(default, Table)
        }
        law = bind_law(after, arrays)
        self.pin(law.shaping)
        shape = self.constants_of(law.shaping)
        return law.mapped(lambda expr: bind(expr, shape))

    def is_used(self, chance: Expr) -> bool:
        """Can a probability or a rate be above zero?

        If it is zero only at the present values, its parameters are pinned.
        """
        if self.bound(chance).names:
            return True
        # A difference of floats, such as 1 - 3 * (1/3), may miss zero by a rounding error.
        noise = SUM_TOLERANCE if chance.op in ("add", "neg") else 0
        if self.value(chance) > noise:
            return True
        if not is_always_zero(self._in_free_parameters(chance)):
            self.pin(chance.names)
        return False

    def _in_free_parameters(self, expr: Expr) -> Expr:
        """`expr` with each parameter that is defined by others, as q = 1 - p, written out."""
        defaults = {name: self.model.parameters.get(name) for name in expr.names}
        definitions = {
            name: self._in_free_parameters(default)
            for name, default in defaults.items()
            if isinstance(default, Expr) and default.names
        }
        return expr.substitute(definitions)

    def refusal(self, rule: GuardedJump, text: str) -> ModelError:
        """The error that says `text` of a rule."""
        place = self.model.place(f'rule "{rule.name}"')
        return ModelError(f"{place}: {text}")

    def forbid(self, rule: Rule, where: Expr, text: str, value: Expr = tree.ZERO) -> DraftRule:
        """A rule that reports a fault of `rule` in any reachable state in which `where` holds."""
        complaint = Complaint(rule.name, text, value)
        return DraftRule(self.name("check"), where, tree.num(-1), complaint=complaint)

    def interrupt(self, instant: Expr, meanwhile: Iterable[DraftRule]) -> None:
        """Where `instant` holds, no time passes: clocks wait, and only `meanwhile` fire."""
        waiting = [
            replace(rule, when=tree.both(Expr("not", instant), rule.when))
            if rule.after is None
            else replace(rule, pause=either(instant, rule.pause))
            for rule in self.rules
        ]
        self.rules = [*waiting, *meanwhile]
        self.model = replace(self.model, instant=either(instant, self.model.instant))

    def result(self) -> CoreModel:
        """The core model with the rules as they now stand."""
        return replace(self.model, rules=_core_rules(self.rules))

    def instance(self) -> CoreInstance:
        """The `result` at the present values."""
        return self.result().bound_to(self.constants, self.box)


def _values(record: object, kind: type) -> dict:
    """The fields that a dataclass has from its base class `kind`, by name."""
    return {field.name: getattr(record, field.name) for field in fields(kind)}


def _without_rules(source: Source) -> CoreModel:
    """The core model that a reduction starts from: the user's names, and the map back to them."""
    aging = frozenset(
        name
        for name, law in source.clock_laws.items()
        if not source.slotted and getattr(law, "value", "") != "exponential"
    )
    time = UserTime(True, max(len(source.rules), 1)) if source.slotted else UserTime()
    user = UserTerms(tuple(source.names), tuple(source.rule_names), aging, time, source)
    return CoreModel(**_values(source, Scope), rules=(), user=user)


def _core_rules(drafts: Sequence[DraftRule]) -> tuple[CoreRule, ...]:
    """The rules in their core form, in which a pause is a guard and a loop that holds the clock.

    The loops come last, and the guard of each is always `guard and pause`; see `_drafts`.
    """
    clocks = {draft.name for draft in drafts if draft.after is not None}
    rules = []
    loops = []
    for number, draft in enumerate(drafts):
        rule = CoreRule(
            draft.name,
            draft.unpaused().when,
            draft.rate,
            draft.do,
            draft.each,
            draft.after,
            restart=tuple(name for name in draft.restart if name in clocks),
            noun=draft.noun,
            counts_slots=draft.slotted and draft.after is not None,
            complaint=draft.complaint,
        )
        rules.append(rule)
        if draft.pause is not None:
            paused = Expr("and", draft.when, draft.pause)
            # The blank keeps the loop's name apart from all of the user's.
            loop = CoreRule(f" {draft.name}", paused, draft.rate, each=draft.each, holds=number)
            loops.append(loop)
    return (*rules, *loops)


def _drafts(rules: Sequence[CoreRule]) -> list[DraftRule]:
    """Core rules put back on the bench: the inverse of `_core_rules`."""
    drafts = [
        DraftRule(
            **_values(rule, GuardedJump),
            slotted=rule.counts_slots or rule.noun == "probability",
            complaint=rule.complaint,
        )
        for rule in rules
        if rule.holds is None
    ]
    for loop in rules:
        if loop.holds is not None:
            guard, pause = loop.when.args
            drafts[loop.holds] = replace(drafts[loop.holds], when=guard, pause=pause)
    return drafts


def formula(text: str, **parts: Expr | int) -> Expr:
    """The expression `text`, with these parts in the places of their names."""
    return _parsed(text).substitute(
        {name: part if isinstance(part, Expr) else tree.num(part) for name, part in parts.items()}
    )


def choice(test: Expr, yes: Expr, no: Expr) -> Expr:
    """`yes if test else no`, or only the one that is plainly chosen."""
    if test == tree.TRUE:
        return yes
    if test == tree.FALSE or yes == no:
        return no
    return Expr("if", test, yes, no)


def either(*conditions: Expr | None) -> Expr:
    """The disjunction of those conditions that are not None."""
    return tree.join("or", [condition for condition in conditions if condition is not None])


def after_jump(expr: Expr, rule: GuardedJump) -> Expr:
    """The value that `expr` has after the rule's jump, in terms of the state before it."""
    moved = expr.substitute(dict(rule.do))
    return moved if moved.names else bind(moved, {})


def assigning(rule: DraftRule, values: Mapping[Expr, Expr]) -> DraftRule:
    """The rule with further assignments, apart from those that change nothing."""
    added = ((variable.value, value) for variable, value in values.items() if value != variable)
    return replace(rule, do=(*rule.do, *added))


def clock_guard(reduction: Reduction, rule: Rule) -> Expr:
    """The condition under which a rule's clock runs or is paused, without the rule's indices.

    That is where some member of its family passes the guard. For an index whose ends depend on the
    state, the members at its ends stand for all; `phase_type.check_guard` tests that.
    """
    runs = rule.when
    for index in reversed(rule.each):
        without_index, with_index = tree.split(runs, "and", {index.name})
        ends = list(map(reduction.bound, index.ends))
        has_constant_ends = len(ends) == 2 and ends[0].op == ends[1].op == "num"
        members = index.ends
        if with_index != tree.TRUE and has_constant_ends:
            members = [tree.num(k) for k in range(int(ends[0].value), int(ends[1].value) + 1)]
            reduction.pin(name for end in index.ends for name in end.names)
        cases = dict.fromkeys(with_index.substitute({index.name: member}) for member in members)
        is_not_empty = Expr("le", *index.ends) if len(ends) == 2 else tree.TRUE
        runs = tree.both(without_index, is_not_empty, tree.join("or", list(cases)))
    return runs


def is_kept(runs: Expr, clock: Rule, rule: Rule) -> Expr:
    """The condition that a clock, whose guard is `runs`, keeps its age over a jump by `rule`."""
    goes_on = after_jump(runs, rule)
    if rule.resets(clock) or goes_on == tree.FALSE:
        return tree.FALSE
    return runs if goes_on == runs else tree.both(runs, goes_on)
