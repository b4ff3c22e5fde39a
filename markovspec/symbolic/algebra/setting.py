"""Which parameters stay symbols, and one numeric point that stands for all their values."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import sympy
from gmpy2 import mpq

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_declared
from markovspec.compiler.reductions.phase_type import expand_phases
from markovspec.ergodicity.drift.ergodicity import check_ergodicity
from markovspec.ergodicity.drift.verdict import Verdict
from markovspec.errors import ModelError
from markovspec.language.declaration import Declaration, Rule, read_mapping
from markovspec.language.expressions import Expr, Values, evaluate, tree
from markovspec.language.expressions.tree import entries
from markovspec.language.instance import Clock, bind, bind_law, bind_rule, resolve, with_values
from markovspec.language.laws import Law
from markovspec.language.laws.phase_type import PhaseType

from .assumptions import Assumptions
from .open_laws import Open
from .translate import Translator, to_sympy

_TESTS = (*tree.COMPARISONS, "min", "max", "mod", "floordiv")


def counting_names(declared: Declaration, every_test: bool = False) -> frozenset[str]:
    """The parameters that count states: those in ranges, jumps, indices and tests of variables.

    Unless `every_test`, a test such as n * mu < cap, which compares rates, is not among them.
    """
    state, names = set(declared.names), set[str]()
    exprs = [end for variable in declared.variables for end in variable.ends]
    exprs += declared.start.values()
    for rule in declared.rules:
        own = state | rule.indices
        exprs += [value for _, value in rule.do]
        exprs += [end for index in rule.each for end in index.ends]
        exprs += filter(None, [rule.copies])
        for node in (*rule.unpaused().when.walk(), *rule.rate.walk()):
            if node.op in _TESTS and node.names & own:
                products = (part for part in node.walk() if part.op in ("mul", "div", "pow"))
                if every_test or not any(p.names & own and p.names - own for p in products):
                    exprs.append(node)
            exprs += node.args if node.op == "index" else []
            exprs += node.args[1:2] if node.op == "binomial" else []
    pending = [name for expr in exprs for name in expr.names]
    while pending:
        if (name := pending.pop()) in declared.parameters and name not in names:
            names.add(name)
            pending += (
                used for entry in entries(declared.parameters[name]) for used in entry.names
            )
    return frozenset(names)


@dataclass(frozen=True)
class Setting:
    """`declared` has a value for every parameter. Those in `free` are symbols all the same."""

    declared: Declaration
    free: frozenset[str]
    space: BlockGenerator  # at those values
    defaults: Declaration  # as `declared`, before its values were moved to a generic point
    fixed: tuple[str, ...] = ()  # parameters that had to keep their defaults

    def fixing(self, names: Iterable[str]) -> Setting:
        """The setting in which these symbols have their defaults."""
        own = sorted(self.free & set(names))
        if not own:
            return self
        found = replace(self, free=self.free - set(own), fixed=(*self.fixed, *own))
        known = {k: v for k, v in self.defaults.parameters.items() if v is not None}
        if all(known.get(name) in (None, self.declared.parameters[name]) for name in own):
            return found
        moved = with_values(self.declared, {name: known[name] for name in own if name in known})
        try:
            return replace(found, declared=moved, space=compile_declared(moved))
        except ModelError:  # the other values do not go with these
            moved = with_values(self.declared, known)
            return replace(found, declared=moved, space=compile_declared(moved))

    @functools.cached_property
    def verdict(self) -> Verdict:
        return check_ergodicity(self.space)

    @property
    def given(self) -> frozenset[str]:
        """The parameters that never were symbols."""
        return frozenset(self.defaults.parameters) - self.free - set(self.fixed)

    @functools.cached_property
    def constants(self) -> dict[str, Any]:
        return resolve(self.declared, self.free)

    @functools.cached_property
    def rules(self) -> list[Rule]:
        return [
            bind_rule(self.declared, rule.unpaused(), self.constants)
            for rule in self.declared.rules
        ]

    @functools.cached_property
    def formulas(self) -> dict[Hashable, sympy.Expr]:
        """A store for the rates that have been translated."""
        return {}

    def nodes(self) -> Iterator[Expr]:
        """Every part of the guards, the rates and the jumps."""
        for rule in self.rules:
            for part in (rule.when, rule.rate, *dict(rule.do).values()):
                yield from part.walk()

    def bound(self, expr: Expr) -> Expr:
        return bind(expr, self.constants)

    def stated(self) -> list[Expr]:
        """The parts of the model's own assumptions that speak of symbols."""
        parts = (part for c in self.declared.assume for part in tree.parts(self.bound(c), "and"))
        return [part for part in parts if part.names]

    def law(self, rule: Rule) -> Law:
        """The law of a rule's clock, with symbols in its arguments."""
        law = bind_law(rule.after, self.constants)
        return Open(law.arguments, rule) if rule.name in self.declared.arbitrary else law

    def clock(self, rule: Rule) -> Clock:
        """The clock of a rule at the numeric point."""
        clocks = self.space.instance.clocks
        return next(clock for clock in clocks if self.rules[clock.rule] is rule)

    @property
    def laws(self) -> list[Law]:
        return [self.law(rule) for rule in self.rules if rule.after is not None]

    def with_whole_orders(self) -> Setting:
        """With numbers for what shapes a law's phases: its order, and rates that happen to be 0."""
        setting = self.fixing(name for law in self.laws if law.order for name in law.order.names)
        for law in setting.laws:
            if isinstance(law, PhaseType):
                entry, moves = law.phase_formulas()
                for formula in map(to_sympy, [*entry[:-1], *(rate for _, _, rate in moves)]):
                    if formula.xreplace(setting.point) == 0:
                        setting = setting.fixing(s.name for s in formula.expand().free_symbols)
        return setting

    def in_phases(self) -> Setting:
        """The setting of the model with its clocks, whose orders are numbers, as phases."""
        if not self.space.instance.clocks:
            return self
        return self.rewritten(expand_phases(self.space))

    def rewritten(self, declared: Declaration, values: Values = None) -> Setting:
        """The setting of a model that a reduction has made of this one."""
        space = compile_declared(declared, values)
        declared = space.instance.declared
        defaults = replace(declared, parameters={**declared.parameters, **self.defaults.parameters})
        return Setting(declared, self.free, space, defaults, self.fixed)

    def number(self, name: str) -> sympy.Expr:
        value = self.space.instance.constants[name]
        assert isinstance(value, Expr)
        return to_sympy(value)

    @functools.cached_property
    def point(self) -> dict[sympy.Symbol, sympy.Expr]:
        return {sympy.Symbol(name): self.number(name) for name in sorted(self.free)}

    @functools.cached_property
    def integers(self) -> frozenset[sympy.Symbol]:
        counting = counting_names(self.declared)
        return frozenset(s for s, x in self.point.items() if s.name in counting and x.is_Integer)

    def new_assumptions(self) -> Assumptions:
        """A fresh record for one derivation. It begins with the model's own `assume`."""
        assumed = Assumptions(self.point, self.integers)
        for part in self.stated():
            if part.op in ("lt", "le", "gt", "ge"):
                left, right = map(to_sympy, part.args)
                gap = left - right if part.op in ("gt", "ge") else right - left
                assumed.assume(gap, weak=part.op in ("le", "ge"))
            else:
                assumed.require(Translator().condition(part, {}))
        for variable in self.declared.variables:
            if variable.high is not None:
                width = self.bound(tree.minus(variable.high, variable.low))
                assumed.nonnegative.append(to_sympy(width))
        return assumed

    def equations(self) -> list[Any]:
        """The values of the parameters that were fixed, as assumptions."""
        return [sympy.Eq(sympy.Symbol(name), self.number(name)) for name in self.fixed]


def free_names(declared: Declaration, values: Values) -> frozenset[str]:
    """The parameters that are not in `values`, not arrays and not defined by others."""
    given = read_mapping(values, "values")
    return frozenset(
        name
        for name, value in declared.parameters.items()
        if name not in given and (value is None or (isinstance(value, Expr) and not value.names))
    )


def generic_setting(declared: Declaration, values: Values) -> Setting:
    """A setting whose point is near the defaults, but free of zeros and of chance equalities."""
    free, counting = free_names(declared, values), counting_names(declared)
    declared, failures = with_values(declared, values), []
    third = mpq(1, 3)
    for stand_in, shrink in ((third, 1), (third, 0), (mpq(3), 1), (third / 10, 0), (None, 0)):
        point = {}
        for number, name in enumerate(sorted(free)):
            default = declared.parameters[name]
            value = default if isinstance(default, Expr) else tree.ZERO
            if evaluate(value) == 0 and stand_in is not None:
                count = 3 if default is None else 1
                point[name] = value = tree.num(count if name in counting else stand_in)
            if shrink and name not in counting:
                point[name] = Expr("mul", value, tree.num(1 - mpq(1, 1009 + 37 * number)))
        moved = replace(declared, parameters={**declared.parameters, **point})
        try:
            space = compile_declared(moved)
            shaping = space.instance.declared.shaping & free
            if known := {k: v for k in shaping if (v := declared.parameters[k]) is not None}:
                space = compile_declared(moved, known)
            setting = Setting(space.instance.declared, free, space, declared)
        except ModelError as error:
            failures.append(error)
        else:
            return _without_ties(setting)
    raise failures[-1]


def _without_ties(setting: Setting) -> Setting:
    """With their values for the symbols that are not positive, or that make a rate zero."""
    setting = setting.fixing(setting.declared.shaping)
    setting = setting.fixing(s.name for s, value in setting.point.items() if value <= 0)
    for node in [node for rule in setting.rules for node in rule.rate.walk()]:
        if node.op in ("geometric", "binomial"):
            node = tree.minus(tree.ONE, node.args[-1])
        if node.op == "add" and node.names and node.names <= setting.free:
            tie = to_sympy(node).xreplace(setting.point) == 0
            setting = setting.fixing(node.names) if tie else setting
    return setting


def own_setting(space: BlockGenerator, free: frozenset[str]) -> Setting:
    """A setting whose point is the values of `space`."""
    return _without_ties(Setting(space.instance.declared, free, space, space.instance.declared))


def plain_setting(declared: Declaration, values: Values) -> Setting:
    """A setting at the defaults, whose chain has the same edges for all values of its symbols."""
    try:
        setting = own_setting(compile_declared(declared, values), free_names(declared, values))
        setting = replace(setting, defaults=with_values(declared, values))
    except ModelError:
        if None not in with_values(declared, values).parameters.values():
            raise
        setting = generic_setting(declared, values)
    return with_fixed_edges(setting)


def with_fixed_edges(setting: Setting) -> Setting:
    """With their values for the parameters that decide which states and edges there are."""
    setting = setting.fixing(counting_names(setting.declared, every_test=True))
    for rule in list(setting.rules):
        tests = [node for node in rule.rate.walk() if node.op in (*_TESTS, "abs")]
        setting = setting.fixing(name for part in (rule.when, *tests) for name in part.names)
    return setting
