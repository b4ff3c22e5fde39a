"""Binding values: putting numbers in the places of parameters, and checking what results.

A parameter's default may be an expression in other parameters, so they are written out in the
order of their dependence. Whatever then is a rational number is folded into one, exactly.
Irrational constants such as sqrt(2) stay expressions, to be evaluated at the precision of each
call.
"""

import graphlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import gmpy2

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

from .array_sizes import check_growth
from .jumps import GuardedJump, Range
from .laws import LAWS, Law
from .laws.frozen import Frozen
from .reading import read_mapping
from .scope import Scope

Constants = Mapping[str, Expr | Table]  # each parameter and each named value, written out
AnyModel = TypeVar("AnyModel", bound=Scope)
AnyRule = TypeVar("AnyRule", bound=GuardedJump)

LARGEST_INTEGER = 2**52  # states are held in floats while rules are evaluated
_DIGITS_A_BIT = 0.30103  # log10(2)
_WRITTEN_OUT = "An expression with its parameters written out"


@dataclass(frozen=True)
class Clock:
    """The random time after which a rule fires. It runs while the rule's guard holds.

    It keeps its age over a jump unless the guard then fails, or the jump is by a rule in
    `reset_by`. Wherever it starts, its time is drawn anew. Rules are given by their numbers.
    """

    rule: int
    name: str
    law: Law
    reset_by: frozenset[int]


class Box(NamedTuple):
    """The variables at given parameter values: their names, ranges and start values."""

    names: tuple[str, ...]
    low: tuple[int, ...]
    high: tuple[int | None, ...]  # None for no end
    start: tuple[int, ...]


def with_values(model: AnyModel, values: Values) -> AnyModel:
    """The model with `values` in place of the defaults of these parameters."""
    parameters = dict(model.parameters)
    for name, value in read_mapping(values, "values").items():
        if name not in parameters:
            raise ModelError(unknown("parameter", name, parameters))
        with model.at(f'parameter "{name}"'):
            default = parameters[name]
            given = to_value(value)
            if default is not None and _rank(default) != _rank(given):
                raise ModelError(
                    f"it takes {_rank(default)} indices, but the value takes {_rank(given)}."
                )
            if isinstance(default, Table) and isinstance(given, Table):
                check_growth(model, name, default, given)
            parameters[name] = given
    return replace(model, parameters=parameters)


def _rank(value: Expr | Table) -> int:
    return len(value.shape) if isinstance(value, Table) else 0


def resolution_order(scope: Scope) -> list[str]:
    """The parameters, each after those that its default uses."""
    uses: dict[str, set[str]] = {}
    for name, value in scope.parameters.items():
        formulas = [entry for entry in entries(value) if entry.op != "num"]
        uses[name] = {used for formula in formulas for used in formula.names} - scope.labels.keys()
        for formula in formulas:
            with scope.at(f'parameter "{name}"'):
                scope.check(formula)
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = shorten(" -> ".join(reversed(error.args[1])))
        raise ModelError(
            f"parameters are defined in a circle: {cycle}.\nGive one a number."
        ) from None


def resolve(scope: Scope, keep: frozenset[str] = frozenset()) -> dict[str, Expr | Table]:
    """Each parameter and each named value, written out. The parameters in `keep` stay names."""
    constants: dict[str, Expr | Table] = dict(scope.labels)
    length = 0.0
    for name in resolution_order(scope):
        if name in keep:
            continue
        value = scope.parameters[name]
        with scope.at(f'parameter "{name}"'):
            if value is None:
                raise ModelError(
                    f'it has no value.\nPass one, as in {{"{name}": 1}} or --set {name}=1.'
                )
            bound = tuple(bind(entry, constants) for entry in entries(value))
            if tree.UNDEFINED in bound:
                raise ModelError(f'"{shorten(str(value))}" is undefined at these values.')
            # A few lines can double the length of a value again and again.
            length += sum(map(_length, bound))
            require("file_size", length, "The list of parameters, written out,")
        constants[name] = Table(value.shape, bound) if isinstance(value, Table) else bound[0]
    return constants


def _length(constant: Expr) -> float:
    """About how many characters it takes to write a constant: ten for each node of a formula."""
    return tree.digits(constant.value) if constant.op == "num" else 10 * constant.size


def bind(expr: Expr, constants: Constants) -> Expr:
    """`expr` with constants for parameters, and with what becomes a rational number folded."""
    if expr.op == "name":
        value = constants.get(expr.value, expr)
        if isinstance(value, Table):
            raise ModelError(f'"{expr}" is an array and needs an index.')
        return value
    if not expr.args:
        return expr
    args = [bind(arg, constants) for arg in expr.args]
    if expr.op == "index" and expr.value in constants:
        return _array_entry(expr, constants[expr.value], args)
    if expr.op == "if" and args[0].op in ("num", "bool"):
        return args[1] if args[0].value else args[2]
    bound = expr.with_args(args)
    require("expression", bound.size, _WRITTEN_OUT)
    require("nesting", bound.depth / 2, _WRITTEN_OUT)
    if bound.names or expr.op in ("list", "call"):
        return bound
    return _folded(bound, written=expr)


def _array_entry(written: Expr, array: Expr | Table, indices: list[Expr]) -> Expr:
    """The entry at constant indices; or a node that looks it up, if they depend on the state."""
    if not isinstance(array, Table) or len(array.shape) != len(indices):
        raise ModelError(f'"{written}" does not fit the shape of "{written.value}".')
    if any(index.names for index in indices):
        return Expr("table", *indices, value=array)
    return array.at(list(map(evaluate, indices)))


def _folded(constant: Expr, written: Expr) -> Expr:
    """An expression without names as one number or truth value, unless it is irrational."""
    digits = sum(tree.digits(node.value) for node in constant.walk() if node.op == "num")
    require("file_size", 20 * digits, _WRITTEN_OUT)  # arithmetic costs more than reading
    value = evaluate(constant)
    if value != value:
        return tree.UNDEFINED
    exponent = abs(gmpy2.get_exp(gmpy2.mpfr(value))) * _DIGITS_A_BIT
    require("exponent", exponent, f'"{shorten(str(written))}"')
    if constant.op in tree.CONDITIONS:
        return tree.TRUE if value else tree.FALSE
    return tree.num(value) if is_rational(value) else constant


def check_assumptions(scope: Scope, constants: Constants) -> None:
    """Raise unless the values meet the conditions under the model's key `assume`."""
    for condition in scope.assume:
        with scope.at("assume"):
            if evaluate(bind(condition, constants)) != 1:
                given = ", ".join(
                    f"{name} = {shorten(str(constants[name]))}" for name in sorted(condition.names)
                )
                raise ModelError(f'"{condition}" does not hold for {given}.')


def bind_box(scope: Scope, constants: Constants) -> Box:
    """The ranges of the variables and their start values, as integers."""
    lows, highs, starts = zip(
        *(_bind_variable(scope, variable, constants) for variable in scope.variables), strict=True
    )
    return Box(tuple(scope.names), lows, highs, starts)


def _bind_variable(
    scope: Scope, variable: Range, constants: Constants
) -> tuple[int, int | None, int]:
    """A variable's lower end, upper end and start value."""
    with scope.at(f'variable "{variable.name}"'):
        low = _integer(variable.low, constants)
        high = None if variable.high is None else _integer(variable.high, constants)
        if high is not None and high < low:
            raise ModelError(f'the range "{variable}" is empty: it is {low}..{high}.')
        start = _integer(scope.start.get(variable.name, variable.low), constants)
        if start < low or (high is not None and start > high):
            raise ModelError(
                f"the start, {variable.name}={start}, is outside "
                f"{low}..{'' if high is None else high}.\nChange the start or the range."
            )
    return low, high, start


def _integer(expr: Expr, constants: Constants) -> int:
    value = evaluate(bind(expr, constants))
    if value != value or not is_integer(value):
        raise ModelError(f'"{expr}" must be an integer, but is {show(value)}.')
    if abs(value) > LARGEST_INTEGER:
        raise ModelError(
            f'"{expr}" is {show(value)}, too large for a variable. Write "0.." for no end.'
        )
    return int(value)


def check_restarts(scope: Scope, rules: Sequence[GuardedJump]) -> None:
    """Raise unless each name under a rule's `restart` is that of a rule with a clock."""
    clocks = {rule.name: None for rule in rules if rule.after is not None}
    for rule in rules:
        for name in rule.restart:
            if name not in clocks:
                place = scope.place(f'rule "{rule.name}"')
                raise ModelError(f'{place}: "restart" has the {unknown("clock", name, clocks)}')


def bind_rule(scope: Scope, rule: AnyRule, constants: Constants) -> AnyRule:
    """A rule with values bound. Its `after` stays as declared; see `bind_law`."""

    def bound(expr: Expr) -> Expr:
        return expr if expr is rule.after else bind(expr, constants)

    with scope.at(f'rule "{rule.name}"'):
        return rule.mapped(bound)


def bind_law(after: Any, constants: Constants) -> Law:
    """The law that a rule's `after` names, with values bound."""
    if not isinstance(after, Expr):
        return Frozen((), after)
    arguments = (
        constants.get(arg.value, arg) if arg.op == "name" else to_value(bind(arg, constants))
        for arg in after.args
    )
    return LAWS[after.value](tuple(arguments))


def bind_clocks(
    scope: Scope, rules: Iterable[GuardedJump], constants: Constants, in_slots: bool
) -> tuple[Clock, ...]:
    """A clock for each rule that has `after`, with its law checked for the kind of time."""
    rules = list(rules)
    clocks = []
    for number, rule in enumerate(rules):
        if rule.after is None:
            continue
        with scope.at(f'rule "{rule.name}"'):
            law = bind_law(rule.after, constants)
            if not law.names:  # one that reads the state is checked where it starts
                law.check_for(in_slots)
        reset_by = frozenset(place for place, other in enumerate(rules) if other.resets(rule))
        clocks.append(Clock(number, rule.name, law, reset_by))
    return tuple(clocks)


@dataclass(frozen=True)
class BoundVariables:
    """The state space at given parameter values. A state is a row of integers, one a variable."""

    constants: Constants
    names: tuple[str, ...]
    low: tuple[int, ...]
    high: tuple[int | None, ...]  # None for no end
    start: tuple[int, ...]

    @property
    def unbounded(self) -> list[int]:
        """The positions of the variables that have no upper end."""
        return [position for position, end in enumerate(self.high) if end is None]

    def spell_range(self, position: int) -> str:
        """The range of a variable as text, such as "0..5"."""
        high = self.high[position]
        return f"{self.low[position]}..{'' if high is None else high}"


def bind_question(
    scope: Scope, constants: Constants, value: object, what: str, condition: bool = False
) -> Expr:
    """A user's expression in the state, or the name of a measure, with values bound."""
    with scope.at(what):
        return bind(scope.question(value, condition=condition), constants)


def spell_state(scope: Scope, names: Sequence[str], state: Any) -> str:
    """The first variables of a state, whose names are `names`, as in "n=3, server=busy"."""
    return ", ".join(
        f"{name}={scope.named(place, int(state[place]))!r}" for place, name in enumerate(names)
    )
