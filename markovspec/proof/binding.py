"""A model with its parameters written out, as the checker of proofs reads it.

The library's own binding folds constants in floating point: it would take `exp(1e-5000) > 1` for
false, and `floor(sqrt(2)**2)` for 2, without a proof of either. So the checker binds the declared
model anew. A constant is folded only if exact or ball (interval) arithmetic shows which rational
number it is. Any other stays an expression, and is enclosed, or refused, where it is used.
"""

from __future__ import annotations

import contextlib
import gc
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import flint
from flint import arb, fmpq
from gmpy2 import mpq

from markovspec.errors import ModelError, shorten, unknown
from markovspec.language.binding import resolution_order
from markovspec.language.declaration import Declaration, Rule
from markovspec.language.expressions import Expr, Table, tree
from markovspec.language.instance import instantiate
from markovspec.support.limits import require

from .expressions import evaluate
from .values import MOST_BITS, NotProved, binary_fraction, is_exact

Constants = Mapping[str, Expr | Table]
BINDING_BITS = 1024  # the precision at which constants are told apart

_lock = threading.RLock()


@contextlib.contextmanager
def balls_of(bits: int) -> Iterator[None]:
    """Compute balls with this many bits. FLINT has one precision for all threads, hence the lock.

    The collector of cycles is held back meanwhile, as it would spend a quarter of the time on the
    many states.
    """
    with _lock:
        earlier_bits = flint.ctx.prec
        was_collecting = gc.isenabled()
        flint.ctx.prec = bits
        gc.disable()
        try:
            yield
        finally:
            flint.ctx.prec = earlier_bits
            if was_collecting:
                gc.enable()


class ClockLaw(NamedTuple):
    """The law of a clock, such as erlang(2, 3 + j). Each argument is the list of its entries."""

    name: str
    arguments: tuple[tuple[Expr, ...], ...]


@dataclass(frozen=True)
class BoundModel:
    """The user's rules and ranges, in the variables alone."""

    declared: Declaration
    constants: Constants  # each parameter and each named value, written out
    names: tuple[str, ...]  # of the variables
    low: tuple[int, ...]
    high: tuple[int | None, ...]  # None for no end
    start: tuple[int, ...]
    rules: tuple[Rule, ...]
    laws: Mapping[int, ClockLaw]  # by the number of the rule that has the clock

    def read(self, value: object, what: str, *, condition: bool = False) -> Expr:
        """A user's expression in the state, or the name of a measure, with values bound."""
        with self.declared.at(what), balls_of(BINDING_BITS):
            return _bound(self.declared.question(value, condition=condition), self.constants)

    def rule_number(self, name: object) -> int:
        names = [rule.name for rule in self.rules]
        if name not in names:
            raise ModelError(unknown("rule", name, names))
        return names.index(name)

    def is_start(self) -> Expr:
        """The condition that each variable has its start value."""
        pairs = zip(self.names, self.start, strict=True)
        return tree.both(*(Expr("eq", tree.name(name), tree.num(value)) for name, value in pairs))


def bind_exactly(declared: Declaration) -> BoundModel:
    """The declared model at the defaults of its parameters."""
    instantiate(declared)  # only for its refusals of invalid and oversized models
    with balls_of(BINDING_BITS):
        constants = _parameters(declared)
        variables = declared.variables
        low = tuple(_integer(variable.low, constants) for variable in variables)
        high = tuple(
            None if variable.high is None else _integer(variable.high, constants)
            for variable in variables
        )
        start = tuple(
            _integer(declared.start.get(variable.name, variable.low), constants)
            for variable in variables
        )
        rules = tuple(
            replace(rule, after=None).mapped(lambda expr: _bound(expr, constants))
            for rule in declared.rules
        )
        laws = {
            number: _law(rule.after, constants)
            for number, rule in enumerate(declared.rules)
            if rule.after is not None
        }
    return BoundModel(declared, constants, tuple(declared.names), low, high, start, rules, laws)


def _parameters(declared: Declaration) -> Constants:
    """Each parameter written out, after those that its default uses."""
    constants: dict[str, Expr | Table] = dict(declared.labels)
    for name in resolution_order(declared):
        default = declared.parameters[name]
        entries = tuple(_bound(entry, constants) for entry in tree.entries(default))
        constants[name] = (
            Table(default.shape, entries) if isinstance(default, Table) else entries[0]
        )
    return constants


def _integer(expr: Expr, constants: Constants) -> int:
    value = evaluate(_bound(expr, constants), {})
    if not isinstance(value, int):
        raise NotProved(f'"{shorten(str(expr))}" was not shown to be an integer')
    return value


def _law(after: object, constants: Constants) -> ClockLaw:
    if not isinstance(after, Expr):
        return ClockLaw("scipy", ())

    def entries(argument: Expr) -> tuple[Expr, ...]:
        if argument.op == "list":
            return tuple(entry for item in argument.args for entry in entries(item))
        if argument.op == "name":
            return tree.entries(constants.get(argument.value, argument))
        return (_bound(argument, constants),)

    return ClockLaw(after.value, tuple(map(entries, after.args)))


def _bound(expr: Expr, constants: Constants) -> Expr:
    """`expr` with constants for parameters, and with what is surely rational folded."""
    if expr.op == "name":
        value = constants.get(expr.value, expr)
        if isinstance(value, Table):
            raise ModelError(f'"{expr}" is an array and needs an index.')
        return value
    if not expr.args:
        return expr
    arguments = [_bound(argument, constants) for argument in expr.args]
    if expr.op == "index":
        array = constants[expr.value]
        if not isinstance(array, Table) or len(array.shape) != len(arguments):
            raise ModelError(f'"{expr}" does not fit the shape of "{expr.value}".')
        if all(index.op in ("num", "bool") for index in arguments):
            return array.at([index.value for index in arguments])
        return Expr("table", *arguments, value=array)
    if expr.op == "if" and arguments[0].op in ("num", "bool"):
        return arguments[1] if arguments[0].value else arguments[2]
    bound = expr.with_args(arguments)
    require("expression", bound.size, "An expression with its parameters written out")
    require("nesting", bound.depth / 2, "An expression with its parameters written out")
    return bound if bound.names else _folded(bound)


def _folded(constant: Expr) -> Expr:
    """An expression without names as a number or a truth value, if it is proved to be one."""
    try:
        value = evaluate(constant, {})
    except NotProved:  # it may stand in a branch that is never taken
        return constant
    if isinstance(value, arb) and value.is_exact() and abs(value.man_exp()[1]) < MOST_BITS:
        value = binary_fraction(value)
    if not is_exact(value):
        return constant
    if constant.op in tree.CONDITIONS:
        return tree.TRUE if value else tree.FALSE
    rational = fmpq(value)
    return tree.num(mpq(int(rational.p), int(rational.q)))
