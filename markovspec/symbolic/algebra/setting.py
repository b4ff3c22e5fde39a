"""Which parameters of a model are symbols, and one numeric point that stands for their values.

Symbolic work needs the compiler, and the compiler needs numbers. So a `Setting` holds a model
twice: its rules with the *free* parameters left as names, and the chain compiled at one *point*,
which gives each of them a value. Symbols stand for positive numbers.

What is seen at the point need not hold elsewhere. There are two ways to keep a result honest:

- `fixing` turns a symbol into its default value. That is listed as an assumption, Eq(c, 3).
- `new_assumptions` begins a record, which lists each sign that is taken from the point, as K > c.

The rules are the plain ones that the compiler has rewritten the user's into. A parameter whose
value that rewriting has used, such as the order of an Erlang law, is called *shaping*, and is
always fixed.

A setting is made in one of three ways.

| function | point | used for |
| `generic_setting` | near the defaults, without zeros or chance equalities | stability conditions |
| `own_setting` | the values of a compiled chain | the message about an unstable model |
| `plain_setting` | the defaults, with all counts fixed | generators and closed forms |
"""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy
from gmpy2 import mpq

from markovspec.compiler.block_generator import BlockGenerator
from markovspec.compiler.driver import compile_rules
from markovspec.compiler.reductions.for_analyses.counting_names import TESTS, counting_names
from markovspec.compiler.reductions.phase_type import expand_phases
from markovspec.core.model import CoreModel, CoreRule
from markovspec.core.source import Source
from markovspec.errors import ModelError
from markovspec.language.binding import Clock, Constants, bind, bind_law, bind_rule, resolve
from markovspec.language.expressions import Expr, Values, evaluate, tree
from markovspec.language.expressions.arrays import spread
from markovspec.language.laws import Law
from markovspec.language.laws.phase_type import PhaseType
from markovspec.language.reading import read_mapping
from markovspec.language.scope import Scope

from . import budget
from .assumptions import Assumptions
from .open_laws import Open
from .translate import Translator, to_sympy

MOST_STATES_TO_SCAN = 1_000_000  # for a zero of a rate; with more, one is taken to be there
ROUNDING = 1e-12  # a difference such as 1 - n / K is zero if floats make it smaller than this


@dataclass(frozen=True)
class Setting:
    """A model whose parameters in `free` are symbols."""

    model: CoreModel  # its parameters have the values of the point
    free: frozenset[str]
    space: BlockGenerator  # the chain at the point
    defaults: Source  # the user's model, with the values that were passed and its true defaults
    fixed: tuple[str, ...] = ()  # the parameters that were symbols, but had to get their defaults

    # The symbols

    @functools.cached_property
    def point(self) -> dict[sympy.Symbol, sympy.Expr]:
        """The value of each symbol at the point."""
        return {sympy.Symbol(name): self.number(name) for name in sorted(self.free)}

    def number(self, name: str) -> sympy.Expr:
        """The value at the point of a parameter that is no array."""
        value = self.space.instance.constants[name]
        assert isinstance(value, Expr)
        return to_sympy(value)

    @functools.cached_property
    def integers(self) -> frozenset[sympy.Symbol]:
        """The symbols that stand for whole numbers: they count states, and are whole here."""
        counting = counting_names(self.model)
        return frozenset(
            symbol
            for symbol, value in self.point.items()
            if symbol.name in counting and value.is_Integer
        )

    @property
    def given(self) -> frozenset[str]:
        """The parameters that never were symbols."""
        return frozenset(self.defaults.parameters) - self.free - set(self.fixed)

    def fixing(self, names: Iterable[str]) -> Setting:
        """The setting in which these symbols have their defaults. Other names are ignored."""
        newly_fixed = sorted(self.free.intersection(names))
        if not newly_fixed:
            return self
        fixed = replace(self, free=self.free - set(newly_fixed), fixed=(*self.fixed, *newly_fixed))
        parameters = self.defaults.parameters.items()
        defaults = {name: value for name, value in parameters if value is not None}
        restored = {name: defaults[name] for name in newly_fixed if name in defaults}
        if all(self.model.parameters[name] == value for name, value in restored.items()):
            return fixed
        try:
            return fixed._at(restored)
        except ModelError:  # the point's other values do not go with these
            return fixed._at(defaults)

    def _at(self, values: Values) -> Setting:
        """The setting with the point moved to these values."""
        model = self.model.with_values(values)
        return replace(self, model=model, space=compile_rules(model))

    # What is assumed

    def equations(self) -> list[sympy.Basic]:
        """The values of the parameters that were fixed, as assumptions."""
        return [sympy.Eq(sympy.Symbol(name), self.number(name)) for name in self.fixed]

    def new_assumptions(self) -> Assumptions:
        """A fresh record for one derivation. It begins with the model's own `assume`, and knows
        that no range is empty."""
        assumed = Assumptions(self.point, self.integers)
        conditions = (self.bound(condition) for condition in self.model.assume)
        for part in (part for condition in conditions for part in tree.parts(condition, "and")):
            if not part.names:
                continue
            if part.op in ("lt", "le", "gt", "ge"):
                left, right = map(to_sympy, part.args)
                gap = left - right if part.op in ("gt", "ge") else right - left
                assumed.assume(gap, weak=part.op in ("le", "ge"))
            else:
                assumed.require(Translator().condition(part, {}))
        for variable in self.model.variables:
            if variable.high is not None:
                width = self.bound(tree.minus(variable.high, variable.low))
                assumed.nonnegative.append(to_sympy(width))
        return assumed

    # The rules, with the symbols as names

    @functools.cached_property
    def constants(self) -> Constants:
        """All other parameters, written out in the symbols."""
        return resolve(self.model, self.free)

    def bound(self, expr: Expr) -> Expr:
        """The expression with no parameter left but the symbols."""
        return bind(expr, self.constants)

    @functools.cached_property
    def rules(self) -> list[CoreRule]:
        """The rules with no parameter left but the symbols."""
        return [bind_rule(self.model, rule, self.constants) for rule in self.model.rules]

    def nodes(self) -> Iterator[Expr]:
        """Every subexpression of the guards, the rates and the jumps."""
        for rule in self.rules:
            for part in (rule.when, rule.rate, *dict(rule.do).values()):
                yield from part.walk()

    def law(self, rule: CoreRule) -> Law:
        """The law of a rule's clock, with symbols in its arguments; `Open` if it is arbitrary."""
        law = bind_law(rule.after, self.constants)
        return Open(law.arguments, rule) if rule.name in self.model.arbitrary else law

    @property
    def laws(self) -> list[Law]:
        """The laws of all clocks."""
        return [self.law(rule) for rule in self.rules if rule.after is not None]

    def clock(self, rule: CoreRule) -> Clock:
        """The clock of one of `rules` at the point."""
        return next(x for x in self.space.instance.clocks if self.rules[x.rule] is rule)

    @functools.cached_property
    def memo(self) -> dict[Hashable, Any]:
        """A store for what others work out from this setting and need again."""
        return {}

    # Settings for rewritten models

    def with_whole_orders(self) -> Setting:
        """With numbers for what shapes a law's phases: its order, and rates that happen to be 0."""
        setting = self.fixing(name for law in self.laws if law.order for name in law.order.names)
        for law in setting.laws:
            if isinstance(law, PhaseType):
                phases = law.phase_formulas()
                rates = [rate for _, _, rate in phases.moves]
                entry = phases.entry[:-1]  # the last entry is the chance of a time of zero
                for formula in map(to_sympy, [*entry, *rates]):
                    if formula.xreplace(setting.point) == 0:
                        setting = setting.fixing(s.name for s in formula.expand().free_symbols)
        return setting

    def in_phases(self) -> Setting:
        """The setting of the model with its phase-type clocks written as phases and rates.

        Their orders must be numbers: see `with_whole_orders`.
        """
        if not self.space.instance.clocks:
            return self
        return self.rewritten(expand_phases(self.space))

    def rewritten(self, model: CoreModel, values: Values = None) -> Setting:
        """The setting of a model that a reduction has made of this one."""
        space = compile_rules(model, values)
        return replace(self, model=space.instance.model, space=space)


def free_names(model: Scope, values: Values) -> frozenset[str]:
    """The parameters that are not in `values`, not arrays and not defined by others."""
    given = read_mapping(values, "values")
    return frozenset(
        name
        for name, value in model.parameters.items()
        if name not in given and (value is None or (isinstance(value, Expr) and not value.names))
    )


class _Trial(NamedTuple):
    """One way to choose a generic point."""

    stand_in: mpq | None  # for a rate or probability whose default is 0 or missing
    perturbed: bool  # are rates and probabilities moved a little off their defaults?


# In order, until the model is valid at the point: a perturbation spoils weights that must sum to 1,
# and a stand-in may have to be a probability, above 1, or small.
_TRIALS = (
    _Trial(mpq(1, 3), perturbed=True),
    _Trial(mpq(1, 3), perturbed=False),
    _Trial(mpq(3), perturbed=True),
    _Trial(mpq(1, 30), perturbed=False),
    _Trial(None, perturbed=False),
)
# For a count such as c that has no default: 1..c then has a first, an inner and a last value.
# A count whose default is 0 gets 1.
_COUNT_WITHOUT_DEFAULT = 3


def generic_setting(source: Source, values: Values) -> Setting:
    """A setting whose point is near the defaults, but free of zeros and of chance equalities."""
    free = free_names(source, values)
    counting = counting_names(source)
    source = source.with_values(values)
    failures = []
    for trial in _TRIALS:
        moved = source.with_values(_generic_point(source, free, counting, trial))
        try:
            space = compile_rules(moved)
            # The reductions have used the values of these, so they must be the true defaults.
            shaping = {
                name: source.parameters[name] for name in space.instance.model.shaping & free
            }
            restored = {name: value for name, value in shaping.items() if value is not None}
            if restored:
                space = compile_rules(moved, restored)
        except ModelError as error:
            failures.append(error)
        else:
            return _without_ties(Setting(space.instance.model, free, space, source))
    raise failures[-1]


def _generic_point(
    source: Source, free: frozenset[str], counting: frozenset[str], trial: _Trial
) -> Mapping[str, Expr]:
    """The values of those free parameters that do not keep their defaults."""
    point = {}
    for number, name in enumerate(sorted(free)):
        default = source.parameters[name]
        value = default if isinstance(default, Expr) else tree.ZERO
        if evaluate(value) == 0 and trial.stand_in is not None:
            count = _COUNT_WITHOUT_DEFAULT if default is None else 1
            value = tree.num(count if name in counting else trial.stand_in)
            point[name] = value
        if trial.perturbed and name not in counting:
            # By about 0.1%, and by another share for each, so that no two stay equal.
            point[name] = Expr("mul", value, tree.num(1 - mpq(1, 1009 + 37 * number)))
    return point


def own_setting(space: BlockGenerator, free: frozenset[str]) -> Setting:
    """A setting whose point is the values of `space`."""
    model = space.instance.model
    return _without_ties(Setting(model, free, space, model.user.source))


def _without_ties(setting: Setting) -> Setting:
    """With the symbols fixed that the reductions have used, that are not positive at the point, or
    that make a difference in a rate zero there, as p = 1 does in 1 - p."""
    setting = setting.fixing(setting.model.shaping)
    setting = setting.fixing(symbol.name for symbol, value in setting.point.items() if value <= 0)
    for difference in _differences_in_rates(setting.rules):
        is_in_symbols = difference.names and difference.names <= setting.free
        if is_in_symbols and to_sympy(difference).xreplace(setting.point) == 0:
            setting = setting.fixing(difference.names)
    return setting


def _differences_in_rates(rules: Iterable[CoreRule]) -> list[Expr]:
    """The sums in the rates, and 1 - p for each geometric or binomial law."""
    differences = []
    for node in (node for rule in rules for node in rule.rate.walk()):
        if node.op == "add":
            differences.append(node)
        elif node.op in ("geometric", "binomial"):
            differences.append(tree.minus(tree.ONE, node.args[-1]))
    return list(dict.fromkeys(differences))


def plain_setting(source: Source, values: Values) -> Setting:
    """A setting at the defaults, whose chain has the same edges for all values of its symbols."""
    defaults = source.with_values(values)
    try:
        setting = own_setting(compile_rules(source, values), free_names(source, values))
    except ModelError:
        if None not in defaults.parameters.values():
            raise
        setting = generic_setting(source, values)
    return with_fixed_edges(replace(setting, defaults=defaults))


def with_fixed_edges(setting: Setting) -> Setting:
    """With the symbols fixed that decide which states and edges there are: those that count states,
    stand in a guard or a test, or make a rate vanish in some state, as K does in (K - n) * a.

    The danger is an edge that the point lacks and other values have. The reverse does no harm:
    where the formula for an edge's rate gives 0, the edge is as good as absent.
    """
    setting = setting.fixing(counting_names(setting.model, every_test=True))
    for rule in list(setting.rules):
        tests = [node for node in rule.rate.walk() if node.op in (*TESTS, "abs")]
        setting = setting.fixing(name for part in (rule.when, *tests) for name in part.names)
    for rule in list(setting.rules):
        for difference in _differences_in_rates([rule]):
            if difference.names & setting.free and _may_vanish(setting, rule, difference):
                setting = setting.fixing(difference.names)
    return setting


def _may_vanish(setting: Setting, rule: CoreRule, difference: Expr) -> bool:
    """May a sum in a rate be zero at the point, in some state or for some member of a family?

    A zero that is there for all values, as that of 1 - r**n at n = 0, does not count. If there are
    too many states and members to try, the answer is the safe one: yes.
    """
    instance = setting.space.instance
    varying = sorted(difference.names & {*instance.names, *rule.indices})
    nodes = difference.walk()
    has_minus = any(node.op == "neg" or (node.op == "num" and node.value < 0) for node in nodes)
    if not varying or not has_minus:
        return False
    ranges = []
    for name in varying:
        values = _values_of(name, setting, rule)
        if values is None:
            return True
        ranges.append(values)
    size = math.prod(map(len, ranges))
    if size > MOST_STATES_TO_SCAN:
        return True
    grids = zip(varying, np.meshgrid(*ranges), strict=True)
    columns = {name: grid.ravel().astype(float) for name, grid in grids}
    at_point = spread(bind(difference, instance.constants), columns, size)
    for row in np.flatnonzero(np.abs(at_point) < ROUNDING):
        state = {name: int(column[row]) for name, column in columns.items()}
        if budget.expand(to_sympy(difference, state)) != 0:
            return True
    return False


def _values_of(name: str, setting: Setting, rule: CoreRule) -> range | None:
    """The values of a variable or of a rule's index; None for an index without constant ends.

    Those of an unbounded variable are the ones that the compiler has explored, which reach past the
    last level at which a rate changes its sign.
    """
    instance = setting.space.instance
    for index in rule.each:
        if index.name == name:
            ends = [bind(end, instance.constants) for end in index.ends]
            if index.high is None or any(end.names for end in ends):
                return None
            return range(int(evaluate(ends[0])), int(evaluate(ends[1])) + 1)
    place = instance.names.index(name)
    last = setting.space.caps[place] if instance.high[place] is None else instance.high[place]
    return range(instance.low[place], int(last or 0) + 1)
