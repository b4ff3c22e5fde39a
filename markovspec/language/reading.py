"""Reading the parts of a model that are not plain expressions: names, ranges, indices and jumps.

Each function takes what a user may write, in a model file or in Python, such as "0..c",
"k in 1.., r in 0..m" or "n += 1; j = 0". It returns the part in its checked form, or raises a
`ModelError` that shows the right spelling.
"""

import contextlib
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from markovspec.errors import ModelError, describe, shorten, unknown
from markovspec.language.expressions import Expr, is_sympy, parse, to_expr, tree
from markovspec.language.expressions.parser import KEYWORDS, plain_signs
from markovspec.support.limits import require

from .jumps import Range
from .scope import Scope

_DOTS = re.compile(r"\.{2,3}|…")
# A name, then =, += or -=, then the value. "==", "=+" and "=- 1" are slips, and do not match.
_ASSIGNMENT = re.compile(r"([^\s=+\-*/<>!:']+)\s*([-+]?=)(?![=+]|-\s)(.*)")
_SINGLE_EQUALS = re.compile(r"[^=<>!]=(?!=)")


def name_of(key: object) -> Any:
    """The name in a key, which may be a sympy symbol. Anything but text is returned as it is."""
    if is_sympy(key):
        key = getattr(key, "name", key)
    return unicodedata.normalize("NFC", key.strip()) if isinstance(key, str) else key


def read_name(key: object) -> str:
    """A name that an expression can hold."""
    name = name_of(key)
    with contextlib.suppress(ModelError):
        if isinstance(name, str) and parse(name) == tree.name(name):
            return name
    raise ModelError(
        f"{describe(name)} cannot be a name. Use letters, digits and _, begin with a letter, "
        f"and avoid {', '.join(sorted(KEYWORDS))}."
    )


def read_mapping(value: object, what: str) -> dict[Any, Any]:
    """A mapping with its keys as names. None is the empty one. Errors call it `what`."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise ModelError(f"{what} must map names to values, but is {describe(value)}.")
    by_name = {name_of(key): item for key, item in value.items()}
    if len(by_name) < len(value):
        raise ModelError(f"{what} has the same name twice.")
    return by_name


def read_range(name: str, value: object) -> Range:
    """A range from "0..c" or "0..", from a pair of ends, or from a Python `range`."""
    if isinstance(value, range) and value.step == 1:
        value = (value.start, value.stop - 1)
    if isinstance(value, tuple) and len(value) == 2:
        low, high = value
        return Range(name, to_expr(low), None if high is None else to_expr(high))
    ends = _DOTS.split(value) if isinstance(value, str) else []
    if len(ends) != 2 or not ends[0].strip():
        raise ModelError(f'{describe(value)} is not a range.\nWrite "0..c", or "0.." for no end.')
    endless = ends[1].strip() in ("", "∞")
    return Range(name, parse(ends[0]), None if endless else parse(ends[1]))


def read_variable(name: str, value: object) -> Range:
    """A variable's range, from a range or from a list of names for the values 0, 1, ..."""
    if not isinstance(value, list):
        return read_range(name, value)
    if not value or not all(isinstance(label, str) for label in value):
        raise ModelError(
            f'{describe(value)} is not a range.\nWrite "0..c", or name the values: ["idle", "busy"]'
        )
    return Range(name, tree.ZERO, tree.num(len(value) - 1), tuple(map(read_name, value)))


def read_state(scope: Scope, state: object) -> dict[str, Expr]:
    """A start state: for some of the variables, an expression in the parameters."""
    values = {}
    with scope.at("start"):
        for name, value in read_mapping(state, "a state").items():
            if name not in scope.names:
                raise ModelError(unknown("variable", name, scope.names))
            values[name] = scope.check(to_expr(value))
    return values


def split_commas(text: str) -> list[str]:
    """Split `text` at the commas outside all brackets."""
    pieces = []
    depth = 0
    begin = 0
    for position, sign in enumerate(text):
        if sign in "([":
            depth += 1
        elif sign in ")]":
            depth -= 1
        elif sign == "," and depth == 0:
            pieces.append(text[begin:position])
            begin = position + 1
    return [*pieces, text[begin:]]


def read_each(value: object) -> list[Range]:
    """The indices of a family, from "k in 1..m, r in 0..1" or from a mapping to ranges."""
    if not isinstance(value, str):
        ranges = read_mapping(value, "each")
        return [read_range(read_name(key), ends) for key, ends in ranges.items()]
    require("expression", len(value), '"each"')
    indices = []
    for piece in split_commas(value):
        words = piece.split(None, 2)
        if len(words) != 3 or words[1] not in ("in", "∈"):
            raise ModelError(f'cannot read "{shorten(value)}".\nWrite: "k in 1..m, r in 0..1"')
        indices.append(read_range(read_name(words[0]), words[2]))
    return indices


def read_do(value: object) -> list[tuple[str, Expr]]:
    """Each variable of a jump with its new value, from "n += 1; j = 0" or from a mapping."""
    if not isinstance(value, str):
        return [(key, to_expr(item)) for key, item in read_mapping(value, "do").items()]
    require("expression", len(value), '"do"')
    pieces = (piece.strip() for piece in re.split(r"[;\n]", plain_signs(value)))
    return [_read_assignment(piece) for piece in pieces if piece]


def _read_assignment(text: str) -> tuple[str, Expr]:
    match = _ASSIGNMENT.fullmatch(text)
    # In "n += 1, j = 0" a comma stands for the semicolon.
    if match is None or any(map(_SINGLE_EQUALS.search, split_commas(match[3])[1:])):
        raise ModelError(
            f'cannot read "{shorten(text)}".\n'
            'Write "j = 0", "j += 1" or "j -= 1", and separate them by ";".'
        )
    variable = name_of(match[1])
    value = parse(match[3])
    if match[2] == "+=":
        value = Expr("add", tree.name(variable), value)
    elif match[2] == "-=":
        value = tree.minus(tree.name(variable), value)
    return variable, value
