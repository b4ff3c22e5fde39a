"""The checked, immutable form of a model, and the reading of its parts."""

from __future__ import annotations

import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from markovspec.errors import LimitError, ModelError, describe, shorten, unknown
from markovspec.language.expressions import Expr, Table, is_sympy, parse, to_expr, tree
from markovspec.language.expressions.parser import KEYWORDS, plain_signs
from markovspec.support.limits import require


@dataclass(frozen=True)
class Range:
    """A named integer range, ends included. `high` is None if it is unbounded."""

    name: str
    low: Expr
    high: Expr | None
    labels: tuple[str, ...] = ()  # the names of the values 0, 1, ..., if they have names

    @property
    def ends(self) -> list[Expr]:
        return [self.low] if self.high is None else [self.low, self.high]

    def __str__(self) -> str:
        return f"{self.low}..{'' if self.high is None else self.high}"


class NamedValue(int):
    """An integer that prints as its name."""

    name: str

    def __new__(cls, value: int, name: str = "") -> NamedValue:
        self = super().__new__(cls, value)
        self.name = name
        return self

    def __repr__(self) -> str:
        return self.name

    __str__ = __repr__


class Complaint(NamedTuple):
    """What is wrong with a user's `rule`. The `text` has a place, {}, for `value`."""

    rule: str
    text: str
    value: Expr


@dataclass(frozen=True)
class Rule:
    """A transition rule. For a rule with a clock, `rate` is the weight of the outcome."""

    name: str
    when: Expr
    rate: Expr
    do: tuple[tuple[str, Expr], ...] = ()  # variable, and its value after the jump
    each: tuple[Range, ...] = ()
    after: Any = None  # None, a `call` tree or a frozen scipy distribution
    restart: tuple[str, ...] = ()
    pause: Expr | None = None
    copies: Expr | None = None
    slotted: bool = False  # is `rate` a probability in a slot?
    # Only the compiler writes rules with these two.
    complaint: Complaint | None = None  # what it means if the rate is negative
    holds: int | None = None  # it is a loop, in the states where this rule's clock is paused

    @property
    def noun(self) -> str:
        """The key under which `rate` is declared."""
        return "weight" if self.after is not None else "probability" if self.slotted else "rate"

    @property
    def indices(self) -> frozenset[str]:
        return frozenset(index.name for index in self.each)

    @property
    def endless(self) -> Range | None:
        """The index that has no upper end. It is always the last."""
        return self.each[-1] if self.each and self.each[-1].high is None else None

    def resets(self, clock: Rule) -> bool:
        """Does a jump by this rule end the time that is running for the rule `clock`?"""
        return self.name == clock.name or clock.name in self.restart

    def mapped(self, change: Callable[[Expr], Expr]) -> Rule:
        """The rule with `change` applied to each of its expressions."""
        return replace(
            self,
            when=change(self.when),
            rate=change(self.rate),
            do=tuple((variable, change(value)) for variable, value in self.do),
            each=tuple(Range(r.name, change(r.low), r.high and change(r.high)) for r in self.each),
            after=change(self.after) if isinstance(self.after, Expr) else self.after,
            pause=self.pause and change(self.pause),
            copies=self.copies and change(self.copies),
            complaint=self.complaint
            and self.complaint._replace(value=change(self.complaint.value)),
        )

    def unpaused(self) -> Rule:
        """The rule with a guard that holds only where it can fire."""
        if self.pause is None:
            return self
        return replace(self, when=tree.both(self.when, Expr("not", self.pause)), pause=None)

    def spell_do(self) -> str:
        steps = []
        for variable, value in self.do:
            if value.op == "add" and len(value.args) == 2 and value.args[0] == tree.name(variable):
                step = value.args[1]
                if step.op == "neg" or (step.op == "num" and step.value < 0):
                    steps.append(
                        f"{variable} -= {step.args[0] if step.args else tree.negate(step)}"
                    )
                else:
                    steps.append(f"{variable} += {step}")
            else:
                steps.append(f"{variable} = {value}")
        return "; ".join(steps)


@dataclass(frozen=True)
class Declaration:
    """Everything that a model says."""

    title: str
    parameters: Mapping[str, Expr | Table | None]
    variables: tuple[Range, ...]
    assume: tuple[Expr, ...]
    start: Mapping[str, Expr]
    measures: Mapping[str, Expr]
    level: Expr | None
    rules: tuple[Rule, ...]
    slotted: bool = False  # is time discrete?
    whole: frozenset[str] = frozenset()  # rules whose clocks the reductions must leave as clocks
    arbitrary: frozenset[str] = frozenset()  # rules whose laws only stand in for open ones
    # Only the compiler's reductions set the next four.
    original: Declaration | None = None  # the user's model, with the same first variables
    instant: Expr | None = None  # the states in which no time passes
    shaping: frozenset[str] = frozenset()  # parameters whose values the reduced rules rest on
    memory: str | None = None  # an unbounded variable, with a clock for each of its first values
    source: str = field(default="", compare=False)  # the file's name, for messages

    @property
    def names(self) -> list[str]:
        return [variable.name for variable in self.variables]

    @property
    def shown(self) -> list[str]:
        """The variables that the user has declared."""
        return (self.original or self).names

    @functools.cached_property
    def labels(self) -> dict[str, Expr]:
        """The number of each named value."""
        return {name: tree.num(k) for v in self.variables for k, name in enumerate(v.labels)}

    def named(self, place: int, value: int) -> int:
        """A value of the variable in this place, which prints as its name if it has one."""
        labels = self.variables[place].labels if place < len(self.variables) else ()
        return NamedValue(value, labels[value]) if 0 <= value < len(labels) else value

    @functools.cached_property
    def clock_names(self) -> dict[str, None]:
        return {rule.name: None for rule in self.rules if rule.after is not None}

    def place(self, part: str) -> str:
        return ", ".join(filter(None, (self.source, part)))

    def at(self, part: str) -> contextlib.AbstractContextManager[None]:
        return located(self.place(part))

    def written_out(self, expr: Expr, hidden: Collection[str] = (), *within: str) -> Expr:
        """`expr` with numbers for named values, and with each measure's expression for its name.

        A parameter, a variable or a name in `hidden` wins over a measure. `within` are the measures
        that are being written out.
        """
        replacements = dict(self.labels)
        for name in expr.names & self.measures.keys():
            if name in within and not (name in self.parameters or name in self.names):
                cycle = shorten(" -> ".join([*within[within.index(name) :], name]))
                raise ModelError(f"measures are defined in a circle: {cycle}.")
            if not (name in self.parameters or name in self.names or name in hidden):
                require("nesting", len(within), "A chain of measures")
                replacements[name] = self.written_out(self.measures[name], (), *within, name)
        expr = expr.substitute(replacements)
        require("expression", expr.size, "An expression with its measures written out")
        return expr

    def as_written(self, expr: Expr, state: Collection[str] = (), condition: bool = False) -> Expr:
        """As `check`, but the names of measures stay in the result."""
        self.check(expr, state, condition=condition)
        needs_test = condition and not tree.is_condition(self.written_out(expr, state))
        return as_condition(expr) if needs_test else expr

    @functools.cached_property
    def resolved(self) -> Declaration:
        """The same model with no name of a measure or a value in any expression."""

        def rule(rule: Rule) -> Rule:
            return rule.mapped(lambda expr: self.written_out(expr, rule.indices))

        return replace(
            self,
            measures={k: self.written_out(v, (), k) for k, v in self.measures.items()},
            level=self.level and self.written_out(self.level),
            rules=tuple(map(rule, self.rules)),
        )

    def question(self, value: object, *, condition: bool = False) -> Expr:
        """What a user asks about, checked: a measure's name, or an expression in the state."""
        if isinstance(value, str) and value in self.measures:
            value = tree.name(value)  # it need not be a name that an expression could hold
        return self.check(to_expr(value), self.names, condition=condition)

    def check(self, expr: Expr, state: Collection[str] = (), *, condition: bool = False) -> Expr:
        """`expr` with its measures written out. It may use parameters and the names in `state`."""
        expr = self.written_out(expr, state)
        for node in expr.walk():
            if node.op not in ("name", "index"):
                continue
            name, default = node.value, self.parameters.get(node.value)
            if name not in self.parameters and name not in state:
                if name in self.names:
                    raise ModelError(
                        f'the variable "{name}" cannot be used here, only parameters.\n'
                        "Put what depends on the state into a rule's guard or rate."
                    )
                if name.lower() in ("inf", "infinity", "oo"):
                    raise ModelError(
                        f'unknown name "{name}".\nFor a range with no end write "0..".'
                    )
                known = [*self.parameters, *state, *self.measures, *self.labels]
                raise ModelError(unknown("name", name, known))
            rank = len(default.shape) if isinstance(default, Table) else 0
            if rank != len(node.args) and (default is not None or name in state):
                raise ModelError(
                    f'"{name}" takes {rank} indices, but "{node}" has {len(node.args)}.'
                )
        switches = {v.name for v in self.variables if (v.low, v.high) == (tree.ZERO, tree.ONE)}
        _check_logic(expr, condition, switches)
        return as_condition(expr) if condition else expr


def as_condition(expr: Expr) -> Expr:
    return expr if tree.is_condition(expr) else Expr("ne", expr, tree.ZERO)


def _check_logic(expr: Expr, tested: bool, switches: Collection[str]) -> None:
    """Refuse `and` and `or` where Python would give an operand that need not be 0 or 1.

    `switches` are the variables with the range 0..1.
    """
    if expr.op in ("and", "or"):
        for arg in expr.args:
            is_switch = arg.op == "name" and arg.value in switches
            if arg.op == "num" or not (tested or is_switch or tree.is_condition(arg)):
                raise ModelError(
                    f'in "{shorten(str(expr))}", "{arg}" is a number and not a condition.\n'
                    'Write each comparison in full, as in "j == 0 or j == 1".'
                )
    for position, arg in enumerate(expr.args):
        is_test = expr.op in ("and", "or", "not") or (expr.op == "if" and position == 0)
        _check_logic(arg, is_test, switches)


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of an error raised inside."""
    try:
        yield
    except (ModelError, LimitError) as error:
        if not place:
            raise
        raise type(error)(f"{place}: {error}") from None


def name_of(key: object) -> Any:
    """The name in a key, which may be a sympy symbol."""
    key = getattr(key, "name", key) if is_sympy(key) else key
    return unicodedata.normalize("NFC", key.strip()) if isinstance(key, str) else key


def read_name(key: object) -> str:
    name = name_of(key)
    with contextlib.suppress(ModelError):
        if isinstance(name, str) and parse(name) == tree.name(name):
            return name
    raise ModelError(
        f"{describe(name)} cannot be a name. Use letters, digits and _, begin with a letter, "
        f"and avoid {', '.join(sorted(KEYWORDS))}."
    )


def read_mapping(value: object, what: str) -> dict[Any, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must map names to values, but is {describe(value)}.")
    result = {name_of(key): item for key, item in value.items()}
    if len(result) < len(value):
        raise ModelError(f"{what} has the same name twice.")
    return result


def read_range(name: str, value: object) -> Range:
    if isinstance(value, range) and value.step == 1:
        value = (value.start, value.stop - 1)
    if isinstance(value, tuple) and len(value) == 2:
        return Range(name, to_expr(value[0]), None if value[1] is None else to_expr(value[1]))
    ends = re.split(r"\.{2,3}|…", value) if isinstance(value, str) else []
    if len(ends) != 2 or not ends[0].strip():
        raise ModelError(f'{describe(value)} is not a range.\nWrite "0..c", or "0.." for no end.')
    endless = ends[1].strip() in ("", "∞")
    return Range(name, parse(ends[0]), None if endless else parse(ends[1]))


def read_variable(name: str, value: object) -> Range:
    """A range, or a list of names for the values 0, 1, ..."""
    if not isinstance(value, list):
        return read_range(name, value)
    if not value or not all(isinstance(label, str) for label in value):
        raise ModelError(
            f'{describe(value)} is not a range.\nWrite "0..c", or name the values: ["idle", "busy"]'
        )
    return Range(name, tree.ZERO, tree.num(len(value) - 1), tuple(map(read_name, value)))


def split_commas(text: str) -> list[str]:
    """Split `text` at the commas outside all brackets."""
    pieces, depth, begin = [], 0, 0
    for position, sign in enumerate(text):
        depth += (sign in "([") - (sign in ")]")
        if sign == "," and depth == 0:
            pieces.append(text[begin:position])
            begin = position + 1
    return [*pieces, text[begin:]]


def read_each(value: object) -> list[Range]:
    if not isinstance(value, str):
        return [
            read_range(read_name(key), ends) for key, ends in read_mapping(value, "each").items()
        ]
    require("expression", len(value), '"each"')
    ranges = []
    for piece in split_commas(value):
        words = piece.split(None, 2)
        if len(words) != 3 or words[1] not in ("in", "∈"):
            raise ModelError(f'cannot read "{shorten(value)}".\nWrite: "k in 1..m, r in 0..1"')
        ranges.append(read_range(read_name(words[0]), words[2]))
    return ranges


def read_do(value: object) -> list[tuple[str, Expr]]:
    if not isinstance(value, str):
        return [(key, to_expr(item)) for key, item in read_mapping(value, "do").items()]
    require("expression", len(value), '"do"')
    steps = []
    for piece in filter(str.strip, re.split(r"[;\n]", plain_signs(value))):
        match = re.fullmatch(r"([^\s=+\-*/<>!:']+)\s*([-+]?=)(?![=+]|-\s)(.*)", piece.strip())
        if match is None or any(re.search(r"[^=<>!]=(?!=)", p) for p in split_commas(match[3])[1:]):
            raise ModelError(
                f'cannot read "{shorten(piece.strip())}".\n'
                'Write "j = 0", "j += 1" or "j -= 1", and separate them by ";".'
            )
        variable, sign, expr = name_of(match[1]), match[2], parse(match[3])
        if sign != "=":
            expr = Expr("add", tree.name(variable), expr if sign == "+=" else tree.negate(expr))
        steps.append((variable, expr))
    return steps
