"""`Model`: the object in which a user declares a Markov model.

It checks each part as it is given, and keeps the result as an immutable `Declaration`. It computes
nothing: the analyses take a model and values for its parameters.
"""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Never, Protocol, TypeAlias

from markovspec.errors import ModelError, nearest, unknown
from markovspec.language.expressions import (
    Expr,
    Formula,
    Real,
    Table,
    Values,
    to_expr,
    to_value,
    tree,
)
from markovspec.language.expressions.convert import to_declared
from markovspec.support.guards import within_memory
from markovspec.support.limits import require
from markovspec_backends import lazy_import

from .binding import resolution_order
from .declaration import Declaration
from .jumps import Range
from .latex.notation import rules_table
from .reading import read_mapping, read_name, read_state, read_variable
from .rule_reading import read_label, read_rule, refuse_unknown
from .writer import Plain, plain, rule_fields, variable_fields, write_toml

if TYPE_CHECKING:
    import sympy

MODEL_KEYS = (
    "title",
    "assume",
    "time",
    "level",
    "parameters",
    "variables",
    "start",
    "rules",
    "measures",
)
TIMES = ("continuous", "discrete")


class FrozenDistribution(Protocol):
    """A continuous distribution of scipy.stats with its arguments given, as `lognorm(0.5)`."""

    def support(self) -> tuple[float, float]: ...


# A law by name, as "erlang(2, mu)"; {time: probability}; equally likely times; or a scipy law.
TimeLaw: TypeAlias = str | Mapping[float, Real] | Iterable[Real] | FrozenDistribution
# "0..c" or "0.."; a pair of ends; a Python range; or, for a variable, the names of its values.
Ends: TypeAlias = str | tuple[Formula, Formula | None] | range | list[str]
RuleKeys: TypeAlias = Mapping[str, Formula | TimeLaw | Mapping[str, Formula | Ends]]


class Model:
    """A Markov model: parameters, integer variables, and rules that change the variables.

    The arguments are the keys of a model file. Wherever an expression is asked for, a string, a
    number or a sympy expression will do.

    Parameters
    ----------
    parameters : mapping, optional
        A default for each parameter: a number, an expression in other parameters, or a rectangular
        array. None leaves it to be given later.
    variables : mapping
        A range for each state variable, with both ends included: "0..c", or "0.." for no end. A
        list of names, such as ["idle", "busy"], stands for the values 0, 1, ...
    measures : mapping, optional
        Named expressions in the state, which results average. The average of a condition is its
        probability.
    title : str, optional
    assume : expression or sequence of expressions, optional
        Conditions that the parameters must meet.
    start : mapping, optional
        Initial values. A variable that is not listed starts at its lower end.
    level : expression, optional
        The level that orders the states into blocks, if the automatic choice does not suit.
    rules : mapping, optional
        For each rule's name, a mapping with the keywords of `Model.rule`.
    time : {"continuous", "discrete"}, default "continuous"
        In discrete time, the rules take their turns in each slot, in the declared order.

    Raises
    ------
    ModelError
        If a key or a name is unknown, or an expression cannot be read.

    See Also
    --------
    load : Read a model from a file.

    Examples
    --------
    The M/M/1 queue:

    >>> import markovspec as ms
    >>> model = ms.Model({"lambda": 0.5, "mu": 1}, {"n": "0.."})
    >>> model.rule("arrive", rate="lambda", do="n += 1")
    >>> model.rule("serve", when="n > 0", rate="mu", do="n -= 1")
    >>> round(ms.stationary(model).mean("n"), 10)
    1.0
    """

    @within_memory
    def __init__(
        self,
        parameters: Values = None,
        variables: Mapping[str, Ends] | None = None,
        measures: Mapping[str, Formula] | None = None,
        *,
        title: str = "",
        assume: Formula | Sequence[Formula] | None = (),
        start: Values = None,
        level: Formula | None = None,
        rules: Mapping[str, RuleKeys] | None = None,
        time: str = "continuous",
        **others: Never,  # only so that a misspelt key gets a suggestion
    ) -> None:
        refuse_unknown(others, MODEL_KEYS)
        if not isinstance(title, str):
            raise ModelError("the title must be text.")
        if not isinstance(time, str) or time not in TIMES:
            raise ModelError(unknown("time", time, TIMES))
        declared = Declaration(title, {}, (), (), {}, {}, None, (), slotted=time == "discrete")
        declared = _with_names(declared, parameters, variables)
        assumed = _read_assumptions(declared, assume)
        measures = read_mapping(measures, "measures")
        rules = read_mapping(rules, "rules")
        require("expression", len(measures) + len(rules), "The list of rules and measures")
        start_values = read_state(declared, start)
        declared = _with_measures(declared, measures)
        with declared.at("level"):
            chosen = None if level is None else declared.as_written(to_expr(level), declared.names)
        checked_rules = []
        for name, keys in rules.items():
            with declared.at(f'rule "{name}"'):
                checked_rules.append(read_rule(declared, name, read_mapping(keys, "a rule")))
        self._declared = dataclasses.replace(
            declared, assume=assumed, level=chosen, start=start_values, rules=tuple(checked_rules)
        )

    @within_memory
    def rule(
        self,
        name: str,
        *,
        when: Formula | None = None,
        rate: Formula | None = None,
        after: TimeLaw | None = None,
        do: str | Mapping[str, Formula] | None = None,
        each: str | Mapping[str, Ends] | None = None,
        weight: Formula | None = None,
        restart: str | Iterable[str] = (),
        probability: Formula | None = None,
        pause: Formula | None = None,
        copies: Formula | None = None,
        replace: bool = False,
        **others: Never,  # only so that a misspelt key gets a suggestion
    ) -> None:
        """Add a rule: where `when` holds, `do` happens at `rate`, or `after` a random time.

        Parameters
        ----------
        name : str
        when : expression, optional
            The guard. Without one, the rule applies in every state.
        rate : expression, optional
            The rate of an exponential time. A rule has either this or `after`.
        after : str, mapping, sequence or scipy distribution, optional
            The law of a time, such as "erlang(2, mu)". Its clock runs while the guard holds.
        do : str or mapping, optional
            Simultaneous assignments, such as "n += 1; j = 0".
        each : str or mapping, optional
            Index ranges, such as "k in 1..". The rule stands for one transition for each value.
        weight : expression, optional
            With `after` and `each`: the probability of each outcome when the clock fires.
        restart : str or iterable of str, optional
            The rules whose clocks this jump sets back to their beginning.
        probability : expression, optional
            In discrete time it takes the place of `rate`.
        pause : expression, optional
            With `after`: while this holds, the clock keeps its age and does not run.
        copies : expression, optional
            With `after`: the number of independent clocks, such as one for each busy server.
        replace : bool, default False
            If the model has a rule of this name, put the new one in its place. This lets a
            notebook cell be run again.

        Raises
        ------
        ModelError
            If the keys do not go together, a name is unknown, or the rule's name is taken.

        Examples
        --------
        >>> import markovspec as ms
        >>> model = ms.Model({"lambda": 0.5}, {"n": "0.."})
        >>> model.rule("arrive", rate="lambda", do="n += 1")
        >>> model.rule("serve", when="n > 0", after="exponential(1)", do="n -= 1")
        >>> model.rule("serve", when="n > 0", after="deterministic(1)", do="n -= 1", replace=True)
        >>> round(ms.stationary(model).mean("n"), 10)
        0.75
        """
        declared = self._declared
        keys = {
            "each": each,
            "when": when,
            "rate": rate,
            "probability": probability,
            "after": after,
            "weight": weight,
            "do": do,
            "restart": restart,
            "pause": pause,
            "copies": copies,
        }
        with declared.at(f'rule "{name}"'):
            rule = read_rule(declared, name, keys | others)
            rules = {other.name: other for other in declared.rules}
            if rule.name in rules and not replace:
                raise ModelError(
                    "another rule has this name.\nTo replace that rule, as when a notebook cell is "
                    "run again, pass replace=True. Otherwise rename one of them."
                )
        rules[rule.name] = rule  # a rule that is replaced keeps its turn in a slot
        self._declared = dataclasses.replace(declared, rules=tuple(rules.values()))

    def symbols(self, names: str) -> sympy.Basic | tuple[sympy.Basic, ...]:
        """The sympy symbols for parameters, variables or indices, to write rules in sympy.

        Parameters
        ----------
        names : str
            Separated by spaces or commas.

        Returns
        -------
        sympy.Symbol or tuple of them
            An array parameter gives a `sympy.IndexedBase`.

        Examples
        --------
        >>> import markovspec as ms
        >>> model = ms.Model({"theta": 0.5}, {"n": "0.."})
        >>> n, theta = model.symbols("n theta")
        >>> model.rule("retry", rate=n * theta, do={n: n - 1})
        """
        with lazy_import:
            import sympy

        declared = self._declared
        known = [*declared.parameters, *declared.names, *declared.labels]
        symbols = []
        for name in map(read_name, names.replace(",", " ").split()):
            # An unknown name may be meant for an index, unless it is close to a known one.
            if name not in known and len(name) > 2 and nearest(name, known):
                raise ModelError(unknown("name", name, known))
            is_array = isinstance(declared.parameters.get(name), Table)
            symbols.append(sympy.IndexedBase(name) if is_array else sympy.Symbol(name))
        return symbols[0] if len(symbols) == 1 else tuple(symbols)

    @property
    def title(self) -> str:
        """The title, which may be empty."""
        return self._declared.title

    @property
    def parameters(self) -> dict[str, Plain | None]:
        """A copy of the defaults, as a model file spells them."""
        defaults = self._declared.parameters
        return {name: None if value is None else plain(value) for name, value in defaults.items()}

    @property
    def variables(self) -> dict[str, str | list[str]]:
        """A copy of the variables' ranges, or of the names of their values."""
        return variable_fields(self._declared)

    @property
    def time(self) -> str:
        """Either "continuous" or "discrete"."""
        return "discrete" if self._declared.slotted else "continuous"

    @property
    def rules(self) -> dict[str, dict[str, str | list[str] | FrozenDistribution]]:
        """A copy of the rules, in the form that `Model(rules=...)` takes."""
        return {rule.name: rule_fields(rule) for rule in self._declared.rules}

    @property
    def measures(self) -> dict[str, str]:
        """A copy of the measures."""
        return {name: str(expr) for name, expr in self._declared.measures.items()}

    def to_toml(self) -> str:
        """The text of a model file that loads as an equal model.

        Raises
        ------
        ModelError
            If a clock has a scipy distribution, which a file cannot hold.

        Examples
        --------
        >>> import markovspec as ms
        >>> model = ms.example("mmc")
        >>> ms.loads(model.to_toml()) == model
        True
        """
        return write_toml(self._declared)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._declared == other._declared

    def __repr__(self) -> str:
        ranges = ", ".join(f"{name} in {ends}" for name, ends in self.variables.items())
        return f"<Model {self.title!r}: {ranges}; {len(self._declared.rules)} rules>"

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {rules_table(self._declared)}$"

    def _repr_markdown_(self) -> str:
        # Each sign is written by its code, so that none of the title is read as Markdown or HTML.
        title = "".join(
            sign if sign.isalnum() or sign == " " else f"&#{ord(sign)};" for sign in self.title
        )
        return f"{title or html.escape(repr(self))}\n\n{self._repr_latex_()}"


def with_source(model: Model, source: str) -> Model:
    """The model, which from now on names this file in its messages."""
    model._declared = dataclasses.replace(model._declared, source=source)
    return model


def _with_names(declared: Declaration, parameters: object, variables: object) -> Declaration:
    """The declaration with these parameters and variables, which all other parts may then use."""
    parameters = read_mapping(parameters, "parameters")
    variables = read_mapping(variables, "variables")
    require("expression", len(parameters) + 100 * len(variables), "The list of names")
    defaults = _read_defaults(declared, parameters)
    ranges = _read_ranges(declared, variables, defaults)
    declared = dataclasses.replace(declared, parameters=defaults, variables=ranges)
    resolution_order(declared)  # which checks the names in the defaults, and finds circles
    for variable in ranges:
        with declared.at(f'variable "{variable.name}"'):
            for end in variable.ends:
                declared.check(end)
    return declared


def _read_defaults(
    declared: Declaration, parameters: Mapping[str, object]
) -> dict[str, Expr | Table | None]:
    defaults: dict[str, Expr | Table | None] = {}
    for name, value in parameters.items():
        with declared.at(f'parameter "{name}"'):
            is_missing = value is None or (isinstance(value, str) and value == "?")
            defaults[read_name(name)] = None if is_missing else to_value(value)
    # In TOML, a key that is typed below [parameters] belongs to that table.
    if any(map(tree.is_condition, tree.entries(defaults.get("assume")))):
        raise ModelError(
            '"assume" stands among the parameters, where it is not checked.\n'
            "Move it to the top of the file, above the first [table]."
        )
    return defaults


def _read_ranges(
    declared: Declaration, variables: Mapping[str, object], parameters: Mapping[str, object]
) -> tuple[Range, ...]:
    """The variables. No two things may share a name, but for named values of the same number."""
    ranges = []
    value_numbers: dict[str, int] = {}
    for name, value in variables.items():
        with declared.at(f'variable "{name}"'):
            if name in parameters:
                raise ModelError("a parameter has the same name. Rename one of them.")
            variable = read_variable(read_name(name), value)
            for number, label in enumerate(variable.labels):
                if label in parameters or label in variables:
                    raise ModelError(f'the name "{label}" is already in use. Rename the value.')
                earlier = value_numbers.setdefault(label, number)
                if earlier != number:
                    raise ModelError(
                        f'the value "{label}" would stand for both {earlier} and {number}.\n'
                        "Rename it, or give it the same place in each list."
                    )
        ranges.append(variable)
    if not ranges:
        raise ModelError('the model has no variables.\nDeclare one, such as: n = "0.."')
    return tuple(ranges)


def _read_assumptions(declared: Declaration, assume: object) -> tuple[Expr, ...]:
    if assume is None:
        return ()
    conditions = assume if isinstance(assume, list | tuple) else [assume]
    with declared.at("assume"):
        return tuple(declared.check(to_declared(each), condition=True) for each in conditions)


def _with_measures(declared: Declaration, measures: Mapping[str, object]) -> Declaration:
    """The declaration with these measures. They may use each other, so all are read first."""
    exprs = {}
    for name, value in measures.items():
        with declared.at(f'measure "{name}"'):
            if name in declared.labels:
                raise ModelError("a value has the same name. Rename one of them.")
            exprs[read_label(name)] = to_declared(value)
    declared = dataclasses.replace(declared, measures=exprs)
    for name, expr in exprs.items():
        with declared.at(f'measure "{name}"'):
            declared.check(declared.written_out(expr, (), name), declared.names)
    return declared
