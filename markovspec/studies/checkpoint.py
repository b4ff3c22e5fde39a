"""The finished rows of a sweep on disk: a line of JSON for the question, then one per row."""

from __future__ import annotations

import functools
import hashlib
import json
import os
import pickle
import types
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from .._files import read_path, write_text, writing
from ..errors import ModelError, shorten
from ..language.model import Model, declaration_of
from ..language.tree import Expr, Table

FORMAT, VERSION = "markovspec sweep", 1
Row = tuple[dict[str, Any], str]  # the results, and the reason for any that are missing


class Checkpoint:
    """`rows` maps the text of each finished point to its row."""

    def __init__(self, path: Any, **asked: Any) -> None:
        self.path = read_path(path)
        self.rows: dict[str, Row] = {}
        header = {"format": FORMAT, "version": VERSION}
        header |= {part: fingerprint(value) for part, value in asked.items()}
        with writing(self.path):
            if self.path.exists() and not self.path.is_file():
                raise self._refusal("is not a plain file")
            if self.path.exists() and self.path.stat().st_size:
                self._resume(header)
            else:
                write_text(self.path, json.dumps(header) + "\n")

    def _refusal(self, why: str) -> ModelError:
        return ModelError(f'the checkpoint "{self.path}" {why}.\nName another file, or remove it.')

    def _resume(self, header: dict[str, Any]) -> None:
        *lines, torn = self.path.read_bytes().split(b"\n")
        try:
            found = json.loads(lines[0])
        except (IndexError, ValueError, RecursionError):
            found = None
        if not isinstance(found, dict) or found.get("format") != FORMAT:
            raise self._refusal("was not written by a sweep")
        if found.get("version") != VERSION:
            raise self._refusal(f"has version {found.get('version')}, and not {VERSION}")
        if changed := [part for part in header if found.get(part) != header[part]]:
            raise self._refusal(f"is from a sweep that differs in its {' and '.join(changed)}")
        for number, line in enumerate(lines[1:], 2):
            try:
                point, results, reason = json.loads(line)
                self.rows[point] = {k: _decode(v) for k, v in results.items()}, str(reason)
            except (ValueError, TypeError, KeyError, AttributeError):
                raise self._refusal(f"is damaged in line {number}") from None
        if torn:
            os.truncate(self.path, self.path.stat().st_size - len(torn))

    def add(self, point: str, row: Row) -> None:
        line = json.dumps([point, {k: _encode(v) for k, v in row[0].items()}, row[1]])
        with writing(self.path), self.path.open("ab") as file:
            file.write(line.encode() + b"\n")


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list):
        return list(map(_encode, value))
    if isinstance(value, Fraction):
        return {"fraction": [hex(value.numerator), hex(value.denominator)]}
    if type(value).__name__ == "mpf":
        return {"mpf": [hex(int(part)) for part in value._mpf_]}
    raise ModelError(
        f"a checkpoint cannot hold {shorten(repr(value))}.\n"
        "Return floats, integers, Fractions, mpf numbers, text, or lists of those."
    )


def _decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return list(map(_decode, value)) if isinstance(value, list) else value
    if "fraction" in value:
        return Fraction(*(int(part, 16) for part in value["fraction"]))
    import mpmath

    sign, mantissa, power, bits = (int(part, 16) for part in value["mpf"])
    return mpmath.mp.make_mpf((sign, mpmath.libmp.MPZ(mantissa), power, bits))


def fingerprint(value: Any) -> str:
    """A digest that is the same in another process, and changes with what `value` computes."""
    return hashlib.sha256(_describe(value, ()).encode(errors="replace")).hexdigest()[:32]


def _describe(value: Any, within: tuple[Any, ...]) -> str:
    if any(value is outer for outer in within) or len(within) > 50:
        return "..."

    def inner(*parts: Any) -> str:
        return "(" + ",".join(_describe(part, (*within, value)) for part in parts) + ")"

    if value is None or isinstance(value, int | float | str | bytes | Fraction):
        return repr(value)
    if isinstance(value, Expr | Table):
        return str(value)
    if isinstance(value, Model):
        d = declaration_of(value)
        rules = [(r.name, r.when, r.rate, r.do, r.each, r.after, r.restart) for r in d.rules]
        return inner(d.parameters, d.variables, d.assume, d.start, d.measures, d.level, rules)
    if isinstance(value, Mapping):
        return inner(*value.items())
    if isinstance(value, list | tuple):
        return inner(*value)
    if isinstance(value, set | frozenset):
        return str(sorted(map(inner, value)))
    if isinstance(value, np.ndarray | np.generic):
        return inner(value.tolist())
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen scipy distribution
        return inner(type(value.dist), value.args, value.kwds, value.ppf([0.01, 0.3, 0.7, 0.99]))
    if isinstance(value, functools.partial):
        return inner(value.func, value.args, value.keywords)
    if isinstance(value, types.MethodType):
        return inner(value.__func__, value.__self__)
    if isinstance(value, types.CodeType):
        return inner(value.co_code, value.co_consts, value.co_names)
    if isinstance(value, types.FunctionType):
        callers = [outer for outer in within if isinstance(outer, types.FunctionType)]
        if callers and callers[0].__globals__ is not value.__globals__:
            return f"{value.__module__}.{value.__qualname__}"  # from a library
        return inner(*_function_parts(value))
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    if getattr(value, "__dict__", None) and not hasattr(value, "__array__"):
        return inner(type(value), getattr(type(value), "__call__", None), vars(value))  # noqa: B004
    try:
        return pickle.dumps(value, 4).hex()
    except Exception:  # a lock or an open file: nothing that a result depends on
        return type(value).__name__


def _function_parts(function: types.FunctionType) -> list[Any]:
    """The code, and the values that it reads from outside."""
    codes = [function.__code__]
    names: set[str] = set()
    for code in codes:
        names.update(code.co_names)
        codes += [part for part in code.co_consts if isinstance(part, types.CodeType)]
    read = [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
    cells = [c.cell_contents for c in function.__closure__ or () if c != types.CellType()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, read]
