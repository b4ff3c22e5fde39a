"""`Model`: the object that users declare."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from markovspec.errors import ModelError, describe, nearest, unknown
from markovspec.language.expressions import Expr, Formula, Table, Values, to_expr, to_value, tree
from markovspec.language.expressions.convert import to_declared
from markovspec.language.expressions.tree import entries
from markovspec.support.limits import require
from markovspec_backends import lazy_import

from .binding import resolution_order
from .declaration import Declaration, Rule, declaration_of  # noqa: F401  COMPAT
from .jumps import Range
from .laws import LAWS
from .laws.frozen import Frozen
from .laws.reading import read_after
from .notation import rules_table
from .reading import name_of, read_do, read_each, read_mapping, read_name, read_state, read_variable
from .writer import plain, rule_fields, variable_fields, write_toml

MODEL_KEYS = (
    *("title", "assume", "time", "level"),
    *("parameters", "variables", "start", "rules", "measures"),
)
RULE_KEYS = (
    *("each", "when", "rate", "probability", "after"),
    *("weight", "do", "restart", "pause", "copies"),
)
TIMES = ("continuous", "discrete")


class Model:
    """A Markov model: parameters, integer variables and transition rules.

    The keys are those of a model file. Wherever an expression is asked for, a string, a number
    or a sympy expression will do.
    """

    def __init__(
        self,
        parameters: Values = None,
        variables: Values = None,
        measures: Mapping[str, Any] | None = None,
        *,
        title: str = "",
        assume: object = (),
        start: Values = None,
        level: object = None,
        rules: Mapping[str, Mapping[str, Any]] | None = None,
        time: str = "continuous",
        **others: Any,
    ) -> None:
        _refuse(others, MODEL_KEYS)
        if not isinstance(title, str):
            raise ModelError("the title must be text.")
        if not isinstance(time, str) or time not in TIMES:
            raise ModelError(unknown("time", time, TIMES))
        self._declared = Declaration(title, {}, (), (), {}, {}, None, (), time == "discrete")
        self._declare_names(parameters, variables)
        declared = self._declared
        conditions = (
            assume if isinstance(assume, list | tuple) else [] if assume is None else [assume]
        )
        with declared.at("assume"):
            assumed = tuple(declared.check(to_declared(c), condition=True) for c in conditions)
        measured = {}
        measures, rules = read_mapping(measures, "measures"), read_mapping(rules, "rules")
        require("expression", len(measures) + len(rules), "The list of rules and measures")
        for name, value in measures.items():
            with declared.at(f'measure "{name}"'):
                if name in declared.labels:
                    raise ModelError("a value has the same name. Rename one of them.")
                measured[_label(name)] = to_declared(value)
        first = read_state(declared, start)
        declared = replace(declared, measures=measured)
        for name, expr in measured.items():
            with declared.at(f'measure "{name}"'):
                declared.check(declared.written_out(expr, (), name), declared.names)
        with declared.at("level"):
            chosen = None if level is None else declared.as_written(to_expr(level), declared.names)
        read = []
        for name, fields in rules.items():
            with declared.at(f'rule "{name}"'):
                keys = read_mapping(fields, "a rule")
                read.append(_read_rule(declared, name, keys))
        self._declared = replace(
            declared, assume=assumed, level=chosen, start=first, rules=tuple(read)
        )

    def _declare_names(self, parameters: object, variables: object) -> None:
        declared = self._declared
        defaults: dict[str, Expr | Table | None] = {}
        parameters = read_mapping(parameters, "parameters")
        variables = read_mapping(variables, "variables")
        require("expression", len(parameters) + 100 * len(variables), "The list of names")
        for name, value in parameters.items():
            with declared.at(f'parameter "{name}"'):
                missing = value is None or (isinstance(value, str) and value == "?")
                defaults[read_name(name)] = None if missing else to_value(value)
        if any(map(tree.is_condition, entries(defaults.get("assume")))):
            raise ModelError(
                '"assume" stands among the parameters, where it is not checked.\n'
                "Move it to the top of the file, above the first [table]."
            )
        ranges, numbers = [], dict[str, int]()
        for name, value in variables.items():
            with declared.at(f'variable "{name}"'):
                if name in defaults:
                    raise ModelError("a parameter has the same name. Rename one of them.")
                ranges.append(read_variable(read_name(name), value))
                for number, label in enumerate(ranges[-1].labels):
                    if label in defaults or label in variables:
                        raise ModelError(f'the name "{label}" is already in use. Rename the value.')
                    if (other := numbers.setdefault(label, number)) != number:
                        raise ModelError(
                            f'the value "{label}" would stand for both {other} and {number}.\n'
                            "Rename it, or give it the same place in each list."
                        )
        if not ranges:
            raise ModelError('the model has no variables.\nDeclare one, such as: n = "0.."')
        self._declared = declared = replace(declared, parameters=defaults, variables=tuple(ranges))
        resolution_order(declared)
        for variable in ranges:
            with declared.at(f'variable "{variable.name}"'):
                for end in variable.ends:
                    declared.check(end)

    def rule(
        self,
        name: str,
        *,
        when: Formula | None = None,
        rate: Formula | None = None,
        after: object = None,
        do: object = None,
        each: object = None,
        weight: Formula | None = None,
        restart: str | Iterable[str] = (),
        probability: Formula | None = None,
        pause: Formula | None = None,
        copies: Formula | None = None,
        **others: Any,
    ) -> None:
        """Add a rule: where `when` holds, `do` happens at `rate`, or `after` a random time.

        In discrete time, a rule has a `probability` in place of a rate.
        """
        declared = self._declared
        given = each, when, rate, probability, after, weight, do, restart, pause, copies
        keys = dict(zip(RULE_KEYS, given, strict=True))
        with declared.at(f'rule "{name}"'):
            rule = _read_rule(declared, name, keys | others)
            if any(other.name == rule.name for other in declared.rules):
                raise ModelError("another rule has this name. Rename one of them.")
        self._declared = replace(declared, rules=(*declared.rules, rule))

    def symbols(self, names: str) -> Any:
        """The sympy symbols of these parameters, variables or `each` indices."""
        with lazy_import:
            import sympy

        declared, result = self._declared, []
        known = [*declared.parameters, *declared.names, *declared.labels]
        for name in map(read_name, names.replace(",", " ").split()):
            if name not in known and len(name) > 2 and nearest(name, known):
                raise ModelError(unknown("name", name, known))
            is_table = isinstance(declared.parameters.get(name), Table)
            result.append(sympy.IndexedBase(name) if is_table else sympy.Symbol(name))
        return result[0] if len(result) == 1 else tuple(result)

    @property
    def title(self) -> str:
        return self._declared.title

    @property
    def parameters(self) -> dict[str, Any]:
        """A copy of the defaults, as a model file spells them."""
        defaults = self._declared.parameters
        return {name: None if value is None else plain(value) for name, value in defaults.items()}

    @property
    def variables(self) -> dict[str, Any]:
        """A copy of the variables' ranges, or of the names of their values."""
        return variable_fields(self._declared)

    @property
    def time(self) -> str:
        """Either "continuous" or "discrete"."""
        return TIMES[self._declared.slotted]

    @property
    def rules(self) -> dict[str, dict[str, Any]]:
        """A copy of the rules, in the form that `Model(rules=...)` takes."""
        return {rule.name: rule_fields(rule) for rule in self._declared.rules}

    @property
    def measures(self) -> dict[str, str]:
        """A copy of the measures."""
        return {name: str(expr) for name, expr in self._declared.measures.items()}

    def to_toml(self) -> str:
        """The text of a model file that loads as an equal model."""
        return write_toml(self._declared)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._declared == other._declared

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name} in {ends}" for name, ends in self.variables.items())
        return f"<Model {self.title!r}: {ranges}; {len(self._declared.rules)} rules>"

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {rules_table(self._declared)}$"

    def _repr_markdown_(self) -> str:
        title = "".join(c if c.isalnum() or c == " " else f"&#{ord(c)};" for c in self.title)
        return f"{title or html.escape(repr(self))}\n\n{self._repr_latex_()}"


def with_source(model: Model, source: str) -> Model:
    """The model, which from now on names this file in its messages."""
    model._declared = replace(model._declared, source=source)
    return model


def _refuse(keys: Iterable[Any], known: tuple[str, ...]) -> None:
    for key in keys:
        if key not in known:
            raise ModelError(unknown("key", key, known))


def _label(name: object) -> str:
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"{describe(name)} cannot be the name of a rule or a measure.")
    return str(name_of(name))


def _read_rule(declared: Declaration, name: object, keys: Mapping[str, Any]) -> Rule:
    _refuse(keys, RULE_KEYS)
    each, when, rate, chance, after, weight, do, restart, pause, copies = map(keys.get, RULE_KEYS)
    if (rate if declared.slotted else chance) is not None:
        raise ModelError(
            'in discrete time a rule has a "probability", not a "rate".'
            if declared.slotted
            else '"probability" is for discrete time.\nWrite "rate", or declare: time = "discrete"'
        )
    noun, rate = ("probability", chance) if declared.slotted else ("rate", rate)
    if (rate is None) == (after is None):
        raise ModelError(f'give either "{noun}" or "after".')
    for key, instead in (("weight", ""), ("copies", ""), ("pause", 'Add "not ..." to the guard')):
        if keys.get(key) is not None and after is None:
            raise ModelError(
                f'"{key}" goes with "after". {instead or f"Multiply the {noun}"} instead.'
            )
    if copies is not None and declared.slotted:
        raise ModelError('"copies" needs continuous time.\nUse a family with binomial masses.')
    family = _read_family(declared, each)
    scope = declared.names + [index.name for index in family]
    guard = declared.as_written(tree.TRUE if when is None else to_declared(when), scope, True)
    size = rate if after is None else 1 if weight is None else weight
    clocks = [restart] if isinstance(restart, str) else () if restart is None else restart
    if not isinstance(clocks, Iterable) or isinstance(clocks, Mapping):
        raise ModelError('"restart" lists the names of rules, as in ["serve"].')
    return Rule(
        name=_label(name),
        when=guard,
        rate=declared.as_written(to_expr(size), scope),
        do=_read_jump(declared, do, scope),
        each=family,
        after=None if after is None else _read_clock(declared, after),
        restart=tuple(map(_label, clocks)),
        pause=None
        if pause is None
        else declared.as_written(to_declared(pause), declared.names, True),
        copies=None if copies is None else declared.as_written(to_expr(copies), declared.names),
        slotted=declared.slotted,
    )


def _read_family(declared: Declaration, each: object) -> tuple[Range, ...]:
    family, scope = read_each(each), declared.names
    require("nesting", len(family), "The number of indices")
    for index in family:
        for end in index.ends:
            declared.check(end, scope)
        if index.name in (*scope, *declared.parameters, *declared.labels):
            raise ModelError(f'the index "{index.name}" is already a name in the model. Rename it.')
        scope = [*scope, index.name]
    endless = [index for index in family if index.high is None]
    bounded = [index for index in family if index.high is not None]
    if len(endless) > 1:
        raise ModelError(
            "only one index of a rule can be unbounded.\nGive the others an upper end."
        )
    if endless and any(endless[0].name in end.names for index in bounded for end in index.ends):
        raise ModelError(f'no other range can depend on the unbounded index "{endless[0].name}".')
    return (*bounded, *endless)


def _read_jump(declared: Declaration, do: object, scope: list[str]) -> tuple[tuple[str, Expr], ...]:
    steps: dict[str, Expr] = {}
    for variable, value in read_do(do):
        if variable not in declared.names:
            raise ModelError(unknown("variable", variable, declared.names))
        if variable in steps:
            raise ModelError(
                f'"{variable}" is assigned twice, and both would read the state before the jump.\n'
                "Join the two assignments."
            )
        steps[variable] = declared.as_written(value, scope)
    return tuple(steps.items())


def _read_clock(declared: Declaration, after: object) -> Any:
    law = read_after(after)
    for argument in law.args if isinstance(law, Expr) else ():
        if not (argument.op == "name" and argument.value in declared.parameters):
            declared.check(argument, declared.names)
    kind = LAWS[law.value] if isinstance(law, Expr) else Frozen
    if declared.slotted and not kind.in_slots:
        names = ", ".join(name for name, other in LAWS.items() if other.in_slots)
        raise ModelError(
            f"in discrete time a law is on whole numbers of slots.\nUse one of: {names}."
        )
    if not (declared.slotted or kind.in_continuous_time):
        raise ModelError(f"the {kind.name} law counts slots.\nIn continuous time, use exponential.")
    return law
