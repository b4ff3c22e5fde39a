"""A model at given parameter values: the same rules, with constants in place of parameters."""

import graphlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import gmpy2
import numpy as np

from markovspec.errors import ModelError, shorten, unknown
from markovspec.language.expressions import (
    Expr,
    Table,
    Values,
    evaluate,
    is_integer,
    is_rational,
    show,
    to_value,
    tree,
)
from markovspec.language.expressions.tree import entries
from markovspec.support.limits import require
from markovspec_backends import Array

from .declaration import Declaration, Rule, read_mapping
from .laws import LAWS, Law
from .laws.frozen import Frozen

Constants = Mapping[str, Expr | Table]
LARGEST_INTEGER = 2**52  # states are held in floats while rules are evaluated


@dataclass(frozen=True)
class Clock:
    """The random time after which a rule fires. It runs while the rule's guard holds.

    It keeps its age over a jump unless the guard then fails, or the jump is by a rule in
    `reset_by`. Wherever it starts, its time is drawn anew, from the law in that state.
    """

    rule: int
    name: str
    law: Law
    reset_by: frozenset[int]


@dataclass(frozen=True)
class Instance:
    """Rules in the variables alone, and a clock for each rule that has `after`."""

    declared: Declaration
    constants: Constants
    names: tuple[str, ...]
    low: tuple[int, ...]
    high: tuple[int | None, ...]
    start: tuple[int, ...]
    rules: tuple[Rule, ...]
    clocks: tuple[Clock, ...]
    other_starts: tuple[tuple[int, ...], ...] = ()  # if the start is random

    @property
    def starts(self) -> Array:
        return np.array([self.start, *self.other_starts])

    @property
    def unbounded(self) -> list[int]:
        """The positions of the variables that have no upper end."""
        return [position for position, end in enumerate(self.high) if end is None]

    @property
    def has_batches(self) -> bool:
        """Has some family of rules an unbounded index?"""
        return any(rule.endless for rule in self.rules)

    def read(self, value: object, what: str, *, condition: bool = False) -> Expr:
        """A user's expression in the state, or the name of a measure, with values bound."""
        with self.declared.at(what):
            return bind(self.declared.question(value, condition=condition), self.constants)

    def measures(self) -> dict[str, Expr]:
        return {k: self.read(v, f'measure "{k}"') for k, v in self.declared.measures.items()}

    def rules_named(self, name: object) -> list[int]:
        """The numbers of the rules that stand for one of the user's."""
        names = [rule.name for rule in (self.declared.original or self.declared).rules]
        if name not in names:
            raise ModelError(unknown("rule", name, names))
        return [number for number, rule in enumerate(self.rules) if rule.name == name]

    def spell(self, state: Any) -> str:
        """The user's variables in a state."""
        declared = self.declared
        return ", ".join(
            f"{name}={declared.named(place, int(state[place]))!r}"
            for place, name in enumerate(declared.shown)
        )

    def spell_range(self, position: int) -> str:
        return f"{self.low[position]}..{'' if self.high[position] is None else self.high[position]}"


def with_values(declared: Declaration, values: Values) -> Declaration:
    """`declared` with `values` in place of defaults."""
    parameters = dict(declared.parameters)
    for name, value in read_mapping(values, "values").items():
        if name not in parameters:
            raise ModelError(unknown("parameter", name, parameters))
        with declared.at(f'parameter "{name}"'):
            old, new = parameters[name], to_value(value)
            ranks = [len(x.shape) if isinstance(x, Table) else 0 for x in (old, new)]
            if old is not None and ranks[0] != ranks[1]:
                raise ModelError(f"it takes {ranks[0]} indices, but the value takes {ranks[1]}.")
            parameters[name] = new
    return replace(declared, parameters=parameters)


def resolution_order(declared: Declaration) -> list[str]:
    """The parameters, each after those that its default uses."""
    uses: dict[str, set[str]] = {}
    for name, value in declared.parameters.items():
        formulas = [entry for entry in entries(value) if entry.op != "num"]
        uses[name] = {used for formula in formulas for used in formula.names}
        uses[name] -= declared.labels.keys()
        for formula in formulas:
            with declared.at(f'parameter "{name}"'):
                declared.check(formula)
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = shorten(" -> ".join(reversed(error.args[1])))
        raise ModelError(
            f"parameters are defined in a circle: {cycle}.\nGive one a number."
        ) from None


def bind(expr: Expr, constants: Constants) -> Expr:
    """Put constants for parameters, and fold whatever becomes a rational number."""
    if expr.op == "name":
        value = constants.get(expr.value, expr)
        if isinstance(value, Table):
            raise ModelError(f'"{expr}" is an array and needs an index.')
        return value
    if not expr.args:
        return expr
    args = [bind(arg, constants) for arg in expr.args]
    if expr.op == "index" and expr.value in constants:
        table = constants[expr.value]
        if not isinstance(table, Table) or len(table.shape) != len(args):
            raise ModelError(f'"{expr}" does not fit the shape of "{expr.value}".')
        if not any(arg.names for arg in args):
            return table.at(list(map(evaluate, args)))
        return Expr("table", *args, value=table)
    if expr.op == "if" and args[0].op in ("num", "bool"):
        return args[1 if args[0].value else 2]
    result = expr.with_args(args)
    require("expression", result.size, "An expression with its parameters written out")
    require("nesting", result.depth / 2, "An expression with its parameters written out")
    if result.names or expr.op in ("list", "call"):
        return result
    length = sum(tree.digits(node.value) for node in result.walk() if node.op == "num")
    require("file_size", 20 * length, "An expression with its parameters written out")
    value = evaluate(result)
    if value != value:
        return tree.UNDEFINED
    require("exponent", abs(gmpy2.get_exp(gmpy2.mpfr(value))) * 0.30103, f'"{shorten(str(expr))}"')
    if expr.op in tree.CONDITIONS:
        return tree.TRUE if value else tree.FALSE
    return tree.num(value) if is_rational(value) else result


def resolve(declared: Declaration, keep: frozenset[str] = frozenset()) -> dict[str, Expr | Table]:
    """Each parameter written out. Those in `keep` stay names."""
    constants: dict[str, Expr | Table] = dict(declared.labels)
    length = 0.0
    for name in resolution_order(declared):
        value = declared.parameters[name]
        if name in keep:
            continue
        with declared.at(f'parameter "{name}"'):
            if value is None:
                raise ModelError(
                    f'it has no value.\nPass one, as in {{"{name}": 1}} or --set {name}=1.'
                )
            bound = tuple(bind(entry, constants) for entry in entries(value))
            if tree.UNDEFINED in bound:
                raise ModelError(f'"{shorten(str(value))}" is undefined at these values.')
            # A few lines can double the length of a value again and again.
            length += sum(tree.digits(e.value) if e.op == "num" else 10 * e.size for e in bound)
            require("file_size", length, "The list of parameters, written out,")
        constants[name] = Table(value.shape, bound) if isinstance(value, Table) else bound[0]
    return constants


def instantiate(declared: Declaration, values: Values = None) -> Instance:
    """Bind values to a declaration, and check all that can be checked without its states."""
    declared = with_values(declared, values)
    constants = resolve(declared)
    for condition in declared.assume:
        with declared.at("assume"):
            if evaluate(bind(condition, constants)) != 1:
                used = [(name, constants[name]) for name in sorted(condition.names)]
                given = ", ".join(f"{name} = {shorten(str(value))}" for name, value in used)
                raise ModelError(f'"{condition}" does not hold for {given}.')
    low, high, start = [], [], []
    for variable in declared.variables:
        with declared.at(f'variable "{variable.name}"'):
            low.append(_integer(variable.low, constants))
            high.append(None if variable.high is None else _integer(variable.high, constants))
            first, last = low[-1], high[-1]
            if last is not None and last < first:
                raise ModelError(f'the range "{variable}" is empty: it is {first}..{last}.')
            start.append(_integer(declared.start.get(variable.name, variable.low), constants))
            if start[-1] < first or (last is not None and start[-1] > last):
                raise ModelError(
                    f"the start, {variable.name}={start[-1]}, is outside "
                    f"{first}..{'' if last is None else last}.\nChange the start or the range."
                )
    rules = tuple(bind_rule(declared, rule, constants) for rule in declared.rules)
    timed = [number for number, rule in enumerate(rules) if rule.after is not None]
    clocks = tuple(_clock(declared, number, constants) for number in timed)
    box = tuple(declared.names), tuple(low), tuple(high), tuple(start)
    return Instance(declared, constants, *box, rules, clocks)


def _integer(expr: Expr, constants: Constants) -> int:
    value = evaluate(bind(expr, constants))
    if value != value or not is_integer(value):
        raise ModelError(f'"{expr}" must be an integer, but is {show(value)}.')
    if abs(value) > LARGEST_INTEGER:
        raise ModelError(
            f'"{expr}" is {show(value)}, too large for a variable. Write "0.." for no end.'
        )
    return int(value)


def bind_rule(declared: Declaration, rule: Rule, constants: Constants) -> Rule:
    """A rule with values bound. Its `after` stays as declared."""
    with declared.at(f'rule "{rule.name}"'):
        for name in rule.restart:
            if name not in (clocks := declared.clock_names):
                raise ModelError(f'"restart" has the {unknown("clock", name, clocks)}')
        bound = replace(rule, after=None).mapped(lambda expr: bind(expr, constants))
        return replace(bound, after=rule.after)


def bind_law(after: Any, constants: Constants) -> Law:
    """The law that a rule's `after` names, with values bound."""
    if not isinstance(after, Expr):
        return Frozen((), after)
    arguments = (
        constants.get(arg.value, arg) if arg.op == "name" else to_value(bind(arg, constants))
        for arg in after.args
    )
    return LAWS[after.value](tuple(arguments))


def _clock(declared: Declaration, number: int, constants: Constants) -> Clock:
    rule = declared.rules[number]
    with declared.at(f'rule "{rule.name}"'):
        law = bind_law(rule.after, constants)
        if not law.names:  # one that reads the state is checked where it starts
            law.check_for(declared.slotted)
    resets = (n for n, other in enumerate(declared.rules) if other.resets(rule))
    return Clock(number, rule.name, law, frozenset(resets))
