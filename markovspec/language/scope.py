"""The names of a model, and the checking of expressions against them.

A model names its parameters, its state variables, the values of variables ("idle", "busy") and its
measures. Together with the start state they are all of a model but its rules. Reductions of the
rules leave these names their meaning, so a question such as "n > 3" reads the same in the model
that the user declared and in the core model that the solvers see.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

from markovspec.errors import LimitError, ModelError, shorten, unknown
from markovspec.language.expressions import Expr, Table, to_expr, tree
from markovspec.support.limits import require

from .jumps import Range


class NamedValue(int):
    """An integer that prints as its name, such as `busy` for 1."""

    name: str

    def __new__(cls, value: int, name: str = "") -> NamedValue:
        self = super().__new__(cls, value)
        self.name = name
        return self

    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__


@dataclass(frozen=True)
class Scope:
    """All parts of a model but its rules. Expressions in them hold parameters by name."""

    title: str
    parameters: Mapping[str, Expr | Table | None]  # None for one that has no value yet
    variables: tuple[Range, ...]
    assume: tuple[Expr, ...]  # conditions on the parameters
    start: Mapping[str, Expr]  # a variable that is not listed starts at its lower end
    measures: Mapping[str, Expr]
    level: Expr | None  # the user's choice of the level, if any
    source: str = field(default="", compare=False, kw_only=True)  # the file's name, for messages

    @property
    def names(self) -> list[str]:
        """The names of the variables, in the order of a state's entries."""
        return [variable.name for variable in self.variables]

    @functools.cached_property
    def labels(self) -> dict[str, Expr]:
        """The number of each named value."""
        return {
            label: tree.num(number)
            for variable in self.variables
            for number, label in enumerate(variable.labels)
        }

    def named(self, place: int, value: int) -> int:
        """A value of the variable in this place, which prints as its name if it has one."""
        labels = self.variables[place].labels if place < len(self.variables) else ()
        return NamedValue(value, labels[value]) if 0 <= value < len(labels) else value

    def place(self, part: str) -> str:
        """How a message names a part of the model: after the file's name, if there is one."""
        return ", ".join(filter(None, (self.source, part)))

    def at(self, part: str) -> contextlib.AbstractContextManager[None]:
        """A context in which errors are said to lie in this part of the model."""
        return located(self.place(part))

    def written_out(self, expr: Expr, hidden: Collection[str] = (), *within: str) -> Expr:
        """`expr` with numbers for named values, and with each measure's expression for its name.

        A parameter, a variable or a name in `hidden` wins over a measure of the same name.
        `within` is the chain of measures that are being written out, by which a circle shows.
        """
        replacements = dict(self.labels)
        for name in expr.names & self.measures.keys():
            if name in self.parameters or name in self.names:
                continue
            if name in within:
                cycle = shorten(" -> ".join([*within[within.index(name) :], name]))
                raise ModelError(f"measures are defined in a circle: {cycle}.")
            if name not in hidden:
                require("nesting", len(within), "A chain of measures")
                replacements[name] = self.written_out(self.measures[name], (), *within, name)
        expr = expr.substitute(replacements)
        require("expression", expr.size, "An expression with its measures written out")
        return expr

    def check(self, expr: Expr, state: Collection[str] = (), *, condition: bool = False) -> Expr:
        """`expr` with its measures written out, or a `ModelError` if it misuses a name.

        It may use the parameters, and the variables and indices that are listed in `state`.
        With `condition`, a number x becomes the test x != 0.
        """
        expr = self.written_out(expr, state)
        for node in expr.walk():
            if node.op in ("name", "index"):
                self._check_name(node, state)
        switches = {
            variable.name
            for variable in self.variables
            if (variable.low, variable.high) == (tree.ZERO, tree.ONE)
        }
        _check_logic(expr, condition, switches)
        return as_condition(expr) if condition else expr

    def as_written(self, expr: Expr, state: Collection[str] = (), condition: bool = False) -> Expr:
        """As `check`, but the names of measures stay in the result, so that it can be saved."""
        self.check(expr, state, condition=condition)
        needs_test = condition and not tree.is_condition(self.written_out(expr, state))
        return as_condition(expr) if needs_test else expr

    def question(self, value: object, *, condition: bool = False) -> Expr:
        """What a user asks about, checked: a measure's name, or an expression in the state."""
        if isinstance(value, str) and value in self.measures:
            value = tree.name(value)  # it need not be a name that an expression could hold
        return self.check(to_expr(value), self.names, condition=condition)

    def _check_name(self, node: Expr, state: Collection[str]) -> None:
        """Raise unless the name in `node` is known here, and has as many indices as it takes."""
        name = node.value
        if name not in self.parameters and name not in state:
            if name in self.names:
                raise ModelError(
                    f'the variable "{name}" cannot be used here, only parameters.\n'
                    "Put what depends on the state into a rule's guard or rate."
                )
            if name.lower() in ("inf", "infinity", "oo"):
                raise ModelError(f'unknown name "{name}".\nFor a range with no end write "0..".')
            known = [*self.parameters, *state, *self.measures, *self.labels]
            raise ModelError(unknown("name", name, known))
        default = self.parameters.get(name)
        if default is None and name not in state:
            return  # a parameter without a value may yet become an array
        rank = len(default.shape) if isinstance(default, Table) else 0
        if rank != len(node.args):
            raise ModelError(f'"{name}" takes {rank} indices, but "{node}" has {len(node.args)}.')


def as_condition(expr: Expr) -> Expr:
    """`expr` if it is a condition, and otherwise the test `expr != 0`."""
    return expr if tree.is_condition(expr) else Expr("ne", expr, tree.ZERO)


def _check_logic(expr: Expr, tested: bool, switches: Collection[str]) -> None:
    """Refuse `and` and `or` where Python would give an operand that need not be 0 or 1.

    `tested` says that only the truth of `expr` matters, and not its value. `switches` are the
    variables with the range 0..1, which may stand for conditions.
    """
    if expr.op in ("and", "or"):
        for operand in expr.args:
            is_switch = operand.op == "name" and operand.value in switches
            if operand.op == "num" or not (tested or is_switch or tree.is_condition(operand)):
                raise ModelError(
                    f'in "{shorten(str(expr))}", "{operand}" is a number and not a condition.\n'
                    'Write each comparison in full, as in "j == 0 or j == 1".'
                )
    for position, operand in enumerate(expr.args):
        is_test = expr.op in ("and", "or", "not") or (expr.op == "if" and position == 0)
        _check_logic(operand, is_test, switches)


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of a `ModelError` or `LimitError` that is raised inside."""
    try:
        yield
    except (ModelError, LimitError) as error:
        if not place:
            raise
        raise type(error)(f"{place}: {error}") from None
