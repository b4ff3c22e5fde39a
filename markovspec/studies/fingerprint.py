"""Digests of the question of a sweep, which tell whether a checkpoint belongs to it.

Stored checkpoints hold these digests, so the text that is hashed must never change for a question
that could be asked before. It names nothing that is internal to markovspec, apart from the frozen
texts below, which the first release drew from its own layout.
"""

import functools
import hashlib
import pickle
import types
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from markovspec._pickling import Result, made_by
from markovspec.language.declaration import Range
from markovspec.language.expressions import Expr, Table
from markovspec.language.model import Model, declaration_of

_RANGE = (
    "(Range,80049553000000000000008c086275696c74696e73948c07676574617474729493948c1f6d61726b6f76"
    "737065632e6c616e67756167652e6465636c61726174696f6e948c0552616e67659493948c085f5f63616c6c5f"
    "5f94869452942e,"
)
_MODULES = {
    "analyses.{}": "first_passage max_level stationary transient",
    "symbolic.{}": "closed_form generator stability",
    "studies.{}": "optimize sensitivity sweep",
    "exports.export": "export",
    "gallery": "example",
    "language.files": "load loads",
    "simulation.run": "simulate",
    "verification.run": "verify",
    "plots": "blocks curves diagram heat_map stable_region",
    "solvers.plain": "finite_qbd g_matrix ldqbd qbd r_matrix stationary_vector",
}
_HOMES = {name: home.format(name) for home, names in _MODULES.items() for name in names.split()}


class Fingerprint:
    """`digest` is the same in another process, and changes with what the value computes."""

    def __init__(self, value: object) -> None:
        # The first release hashed the inside of its own functions and results, if it met them
        # outside of a user's function. No later code can repeat such a digest.
        self.was_internal = False
        with np.printoptions(legacy=False):
            text = self._describe(value, ())
        self.digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]

    def _describe(self, value: object, within: tuple[object, ...]) -> str:
        if any(value is outer for outer in within) or len(within) > 50:
            return "..."

        def inner(*parts: object) -> str:
            return "(" + ",".join(self._describe(part, (*within, value)) for part in parts) + ")"

        if value is None or isinstance(value, int | float | str | bytes | Fraction):
            return repr(value)
        if isinstance(value, Expr | Table):
            return str(value)
        if isinstance(value, Range):
            fields = inner(("name", value.name), ("low", value.low), ("high", value.high))
            return f"{_RANGE}{fields})"
        if isinstance(value, Model):
            d = declaration_of(value)
            rules = [(r.name, r.when, r.rate, r.do, r.each, r.after, r.restart) for r in d.rules]
            added = [(r.pause, r.copies, r.slotted) for r in d.rules]
            if any(map(any, added)):
                return inner(d.parameters, d.variables, d.assume, d.start, d.measures, rules, added)
            return inner(d.parameters, d.variables, d.assume, d.start, d.measures, d.level, rules)
        if isinstance(value, Result):
            self.was_internal = True
            return inner(*made_by(value))
        if isinstance(value, Mapping):
            return inner(*value.items())
        if isinstance(value, list | tuple):
            return inner(*value)
        if isinstance(value, set | frozenset):
            return str(sorted(map(inner, value)))
        if isinstance(value, np.ndarray | np.generic):
            return inner(value.tolist())
        if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen scipy distribution
            law = vars(value)
            quantiles = value.ppf([0.01, 0.3, 0.7, 0.99])  # type: ignore[attr-defined]
            return inner(type(law["dist"]), law["args"], law["kwds"], quantiles)
        if isinstance(value, functools.partial):
            return inner(value.func, value.args, value.keywords)
        if isinstance(value, types.MethodType):
            return inner(value.__func__, value.__self__)
        if isinstance(value, types.CodeType):
            return inner(value.co_code, value.co_consts, value.co_names)
        if isinstance(value, types.FunctionType):
            callers = [outer for outer in within if isinstance(outer, types.FunctionType)]
            if str(value.__module__).startswith("markovspec."):
                self.was_internal |= not callers
                return f"markovspec.{_HOMES.get(value.__name__, '')}.{value.__name__}"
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


def _function_parts(function: types.FunctionType) -> list[object]:
    """The code, and the values that it reads from outside."""
    codes = [function.__code__]
    names: set[str] = set()
    for code in codes:
        names.update(code.co_names)
        codes += [part for part in code.co_consts if isinstance(part, types.CodeType)]
    read = [function.__globals__[name] for name in sorted(names & function.__globals__.keys())]
    cells = [c.cell_contents for c in function.__closure__ or () if c != types.CellType()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, read]
