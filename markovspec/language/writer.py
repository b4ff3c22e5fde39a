"""Writing a declared model as the text of a model file, which is TOML.

The text loads as an equal model. A number is written as a TOML number only if that reads back
exactly, and otherwise as an expression in quotes, such as "1/3".
"""

import json
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

from gmpy2 import mpq

from markovspec.errors import ModelError
from markovspec.language.expressions import Expr, Table, tree

from .declaration import Declaration, Rule

FORMAT = 1  # the version of the model file format

Plain: TypeAlias = int | float | str | list["Plain"]


def plain(value: Expr | Table) -> Plain:
    """An int or a float where that is exact, otherwise text; an array as nested lists."""
    if isinstance(value, Table):
        return value.nested([plain(entry) for entry in value.entries])
    text = str(value)
    if value.op != "num" or "/" in text or abs(value.value) >= 2**63:  # TOML's limit
        return text
    if value.value.denominator == 1:
        return int(text)
    return float(text) if mpq(repr(float(text))) == value.value else text


def rule_fields(rule: Rule) -> dict[str, Any]:
    """The keys of a rule, without those that have their default."""
    fields: dict[str, Any] = {}
    if rule.each:
        fields["each"] = ", ".join(f"{index.name} in {index}" for index in rule.each)
    if rule.when != tree.TRUE:
        fields["when"] = str(rule.when)
    for key, expr in (("pause", rule.pause), ("copies", rule.copies)):
        if expr is not None:
            fields[key] = str(expr)
    if rule.after is not None:
        fields["after"] = str(rule.after) if isinstance(rule.after, Expr) else rule.after
    if rule.after is None or rule.rate != tree.ONE:
        fields[rule.noun] = str(rule.rate)
    if rule.do:
        fields["do"] = rule.spell_do()
    if rule.restart:
        fields["restart"] = list(rule.restart)
    return fields


def variable_fields(declared: Declaration) -> dict[str, str | list[str]]:
    """For each variable, the names of its values, or else its range."""
    return {each.name: list(each.labels) or str(each) for each in declared.variables}


def write_toml(declared: Declaration) -> str:
    """The text of the model file. Tables that would be empty are left out."""
    top: dict[str, Any] = {"format": FORMAT}
    if declared.title:
        top["title"] = declared.title
    if declared.slotted:
        top["time"] = "discrete"
    if declared.assume:
        top["assume"] = list(map(str, declared.assume))
    if declared.level is not None:
        top["level"] = str(declared.level)
    tables: dict[str, Mapping[str, Any]] = {
        "parameters": {
            name: "?" if default is None else plain(default)
            for name, default in declared.parameters.items()
        },
        "variables": variable_fields(declared),
        "start": {name: plain(value) for name, value in declared.start.items()},
    }
    for rule in declared.rules:
        if rule.after is not None and not isinstance(rule.after, Expr):
            raise ModelError(
                f'rule "{rule.name}": a scipy distribution cannot be written to a model file.\n'
                'Use a built-in one, such as: after = "weibull(shape, scale)"'
            )
        tables[f"rules.{_key(rule.name)}"] = rule_fields(rule)
    tables["measures"] = {name: str(expr) for name, expr in declared.measures.items()}
    sections = [f"[{heading}]\n{_lines(table)}" for heading, table in tables.items() if table]
    return "\n".join([_lines(top), *sections])


def _lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object) -> str:
    """A TOML value. It is spelled as in JSON, but for the one more character that TOML escapes."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
