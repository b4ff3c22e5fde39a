"""Reading one transition rule from its keys, such as `when`, `rate` and `do`.

The keys come from a table of a model file or from the arguments of `Model.rule`. All that can be
checked without parameter values is checked here: that the keys go together, and that each
expression uses only names that the model declares.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from markovspec.errors import ModelError, describe, unknown
from markovspec.language.expressions import Expr, to_expr, tree
from markovspec.language.expressions.convert import to_declared
from markovspec.support.limits import require

from .declaration import Declaration, Rule
from .jumps import Range
from .laws import LAWS, Law
from .laws.frozen import Frozen
from .laws.reading import read_after
from .reading import name_of, read_do, read_each

RULE_KEYS = (
    "each",
    "when",
    "rate",
    "probability",
    "after",
    "weight",
    "do",
    "restart",
    "pause",
    "copies",
)


def refuse_unknown(keys: Iterable[Any], known: tuple[str, ...]) -> None:
    """Raise for the first of `keys` that is not `known`, and suggest the nearest one that is."""
    for key in keys:
        if key not in known:
            raise ModelError(unknown("key", key, known))


def read_label(name: object) -> str:
    """The name of a rule or a measure. It may be any text, since no expression needs to hold it."""
    if not isinstance(name, str) or not name.strip():
        raise ModelError(f"{describe(name)} cannot be the name of a rule or a measure.")
    return str(name_of(name))


def read_rule(declared: Declaration, name: object, keys: Mapping[str, Any]) -> Rule:
    """The rule with these keys, in a model with the names of `declared`. None is a missing key."""
    refuse_unknown(keys, RULE_KEYS)
    given = {key: value for key, value in keys.items() if value is not None}
    size_key = _check_timing(declared, given)
    family = _read_family(declared, given.get("each"))
    variables = declared.names
    in_scope = variables + [index.name for index in family]
    guard = declared.as_written(to_declared(given.get("when", tree.TRUE)), in_scope, True)
    restart = _read_restart(given.get("restart", ()))
    label = read_label(name)
    rate = declared.as_written(to_expr(given.get(size_key, 1)), in_scope)
    jump = _read_jump(declared, given.get("do"), in_scope)
    after = pause = copies = None
    if "after" in given:
        after = _read_clock(declared, given["after"])
    if "pause" in given:
        pause = declared.as_written(to_declared(given["pause"]), variables, True)
    if "copies" in given:
        copies = declared.as_written(to_expr(given["copies"]), variables)
    return Rule(label, guard, rate, jump, family, after, restart, pause, copies, declared.slotted)


def _check_timing(declared: Declaration, given: Mapping[str, Any]) -> str:
    """Check the keys that say when a rule fires, and return the one that holds its `rate`."""
    if declared.slotted and "rate" in given:
        raise ModelError('in discrete time a rule has a "probability", not a "rate".')
    if not declared.slotted and "probability" in given:
        raise ModelError(
            '"probability" is for discrete time.\nWrite "rate", or declare: time = "discrete"'
        )
    noun = "probability" if declared.slotted else "rate"
    if (noun in given) == ("after" in given):
        raise ModelError(f'give either "{noun}" or "after".')
    if noun in given:
        multiply = f"Multiply the {noun}"
        remedies = {"weight": multiply, "copies": multiply, "pause": 'Add "not ..." to the guard'}
        for key, remedy in remedies.items():
            if key in given:
                raise ModelError(f'"{key}" goes with "after". {remedy} instead.')
        return noun
    if "copies" in given and declared.slotted:
        raise ModelError('"copies" needs continuous time.\nUse a family with binomial masses.')
    return "weight"


def _read_restart(names: object) -> tuple[str, ...]:
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Iterable) or isinstance(names, Mapping):
        raise ModelError('"restart" lists the names of rules, as in ["serve"].')
    return tuple(map(read_label, names))


def _read_family(declared: Declaration, each: object) -> tuple[Range, ...]:
    """The indices of a rule, with the unbounded one last."""
    family = read_each(each)
    require("nesting", len(family), "The number of indices")
    in_scope = declared.names
    for index in family:
        for end in index.ends:
            declared.check(end, in_scope)
        if index.name in (*in_scope, *declared.parameters, *declared.labels):
            raise ModelError(f'the index "{index.name}" is already a name in the model. Rename it.')
        in_scope = [*in_scope, index.name]
    endless = [index for index in family if index.high is None]
    bounded = [index for index in family if index.high is not None]
    if len(endless) > 1:
        raise ModelError(
            "only one index of a rule can be unbounded.\nGive the others an upper end."
        )
    if endless and any(endless[0].name in end.names for index in bounded for end in index.ends):
        raise ModelError(f'no other range can depend on the unbounded index "{endless[0].name}".')
    return (*bounded, *endless)


def _read_jump(
    declared: Declaration, do: object, in_scope: list[str]
) -> tuple[tuple[str, Expr], ...]:
    """Each variable that the jump assigns, with its new value."""
    assignments: dict[str, Expr] = {}
    for variable, value in read_do(do):
        if variable not in declared.names:
            raise ModelError(unknown("variable", variable, declared.names))
        if variable in assignments:
            raise ModelError(
                f'"{variable}" is assigned twice, and both would read the state before the jump.\n'
                "Join the two assignments."
            )
        assignments[variable] = declared.as_written(value, in_scope)
    return tuple(assignments.items())


def _read_clock(declared: Declaration, after: object) -> Any:
    """The law of a clock: a call such as erlang(2, mu), or a frozen scipy distribution."""
    law = read_after(after)
    kind: type[Law] = Frozen
    if isinstance(law, Expr):
        kind = LAWS[law.value]
        for argument in law.args:
            is_parameter = argument.op == "name" and argument.value in declared.parameters
            if not is_parameter:  # which may be a whole array, without an index
                declared.check(argument, declared.names)
    if declared.slotted and not kind.in_slots:
        names = ", ".join(name for name, other in LAWS.items() if other.in_slots)
        raise ModelError(
            f"in discrete time a law is on whole numbers of slots.\nUse one of: {names}."
        )
    if not declared.slotted and not kind.in_continuous_time:
        raise ModelError(f"the {kind.name} law counts slots.\nIn continuous time, use exponential.")
    return law
