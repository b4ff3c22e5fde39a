"""Digests of what a sweep was asked, which tell whether a checkpoint belongs to it.

Rows that were saved for one model must never be shown for another. So a checkpoint holds a SHA-256
digest of the model, of the fixed values, of the question and of the accuracy. Each is first written
out as text that is the same in every process and on every machine, and that changes with anything
that could change a row.

A question may be a user's function. It is written out as its syntax tree, with the values of its
defaults and of the outer variables that it reads; functions and classes of the same file are
followed, and those of libraries are only named. A function without source, as from `python -c`, has
only its bytecode. That is then used, with the version of Python, so that another Python refuses the
checkpoint and never misreads it.

Stored checkpoints hold these digests, so the text for a value must never change. Releases up to
0.2.0 knew every function by its bytecode, and `by_bytecode` repeats that, only to read their files.
"""

import dis
import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from markovspec._pickling import Result, made_by
from markovspec.language.declaration import Declaration, declaration_of
from markovspec.language.expressions import Expr, Table, is_sympy
from markovspec.language.jumps import Range
from markovspec.language.model import Model
from markovspec.support.guards import long_integers

from .function_source import nested_codes, syntax_of

_DEEPEST = 50  # values within values; what lies deeper is left out
_DIGEST_LENGTH = 32  # hexadecimal digits
_QUANTILES = [0.01, 0.3, 0.7, 0.99]  # they tell apart two scipy laws of one class and arguments

# Release 0.1.0 drew the next two texts from its own layout. They are frozen, and mean nothing now.
_TEXT_OF_RANGE_CLASS = (
    "(Range,80049553000000000000008c086275696c74696e73948c07676574617474729493948c1f6d61726b6f76"
    "737065632e6c616e67756167652e6465636c61726174696f6e948c0552616e67659493948c085f5f63616c6c5f"
    "5f94869452942e,"
)
_CALLS_BY_FIRST_MODULE = {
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
_FIRST_MODULE = {
    name: module.format(name)
    for module, names in _CALLS_BY_FIRST_MODULE.items()
    for name in names.split()
}


class Fingerprint:
    """The `digest` of a value, and two facts about what was met in it.

    `depends_on_python`: a function was known by its bytecode.
    `names_internals`: a result or a call of markovspec stood outside any function of the user's.
    Release 0.1.0 hashed the inside of those, which no later code can repeat.
    """

    def __init__(self, value: object, by_bytecode: bool = False) -> None:
        self._by_bytecode = by_bytecode
        self._enclosing: list[object] = []  # the values that are being written out, outermost first
        self.depends_on_python = False
        self.names_internals = False
        with np.printoptions(legacy=False), long_integers:
            text = self._text(value)
        self.digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_DIGEST_LENGTH]

    def _text(self, value: object) -> str:
        is_circular = any(value is outer for outer in self._enclosing)
        if is_circular or len(self._enclosing) > _DEEPEST:
            return "..."
        self._enclosing.append(value)
        try:
            return self._text_by_type(value)
        finally:
            self._enclosing.pop()

    def _joined(self, *parts: object) -> str:
        return "(" + ",".join(map(self._text, parts)) + ")"

    def _text_by_type(self, value: Any) -> str:
        if value is None or isinstance(value, int | float | str | bytes | Fraction):
            return repr(value)
        if isinstance(value, Expr | Table):
            return str(value)
        if isinstance(value, Range):
            fields = self._joined(("name", value.name), ("low", value.low), ("high", value.high))
            return f"{_TEXT_OF_RANGE_CLASS}{fields})"
        if isinstance(value, Model):
            return self._joined(*_model_parts(declaration_of(value)))
        if isinstance(value, Result):
            self.names_internals = True
            return self._joined(*made_by(value))
        if isinstance(value, Mapping):
            return self._joined(*value.items())
        if isinstance(value, list | tuple):
            return self._joined(*value)
        if isinstance(value, set | frozenset):
            return str(sorted(map(self._joined, value)))
        if isinstance(value, np.ndarray | np.generic):
            return self._joined(value.tolist())
        if hasattr(value, "dist") and hasattr(value, "kwds"):  # a frozen scipy distribution
            return self._joined(type(value.dist), value.args, value.kwds, value.ppf(_QUANTILES))
        if not self._by_bytecode and isinstance(value, complex | range | Decimal | PurePath):
            return repr(value)
        if not self._by_bytecode and is_sympy(value):
            return sys.modules["sympy"].srepr(value)
        return self._text_of_code_or_object(value)

    def _text_of_code_or_object(self, value: Any) -> str:
        if isinstance(value, functools.partial):
            return self._joined(value.func, value.args, value.keywords)
        if isinstance(value, MethodType):
            return self._joined(value.__func__, value.__self__)
        if isinstance(value, CodeType):
            self.depends_on_python = True
            return self._joined(value.co_code, value.co_consts, value.co_names)
        if isinstance(value, FunctionType):
            return self._text_of_function(value)
        if isinstance(value, type) and not self._by_bytecode and self._is_users_class(value):
            return self._joined(value.__name__, value.__bases__, _class_members(value))
        if isinstance(value, type | ModuleType):
            return value.__name__
        if getattr(value, "__dict__", None) and not hasattr(value, "__array__"):
            call = getattr(type(value), "__call__", None)  # noqa: B004
            return self._joined(type(value), call, vars(value))
        if not self._by_bytecode and self._is_users_class(type(value)):
            return self._joined(type(value), _pickled(value))
        return _pickled(value)

    def _text_of_function(self, function: FunctionType) -> str:
        callers = self._callers(function)
        if str(function.__module__).startswith("markovspec."):
            self.names_internals |= not callers
            return f"markovspec.{_FIRST_MODULE.get(function.__name__, '')}.{function.__name__}"
        if callers and callers[0].__globals__ is not function.__globals__:  # from a library
            name = f"{function.__module__}.{function.__qualname__}"
            wrapped = getattr(function, "__wrapped__", None)  # a decorator may hide the user's own
            return name if self._by_bytecode or wrapped is None else self._joined(name, wrapped)
        code = function.__code__
        defaults = (function.__defaults__, function.__kwdefaults__)
        cells = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
        if self._by_bytecode:
            names = {name for part in nested_codes(code) for name in part.co_names}
            return self._joined(code, *defaults, cells, list(_globals(function, names).values()))
        body = syntax_of(function) or _compiled_body(code)
        return self._joined(body, *defaults, cells, _globals(function, _global_names(code)))

    def _callers(self, value: object) -> list[FunctionType]:
        """The user's functions that lead to this value, beginning with the question itself."""
        return [
            outer
            for outer in self._enclosing
            if isinstance(outer, FunctionType) and outer is not value
        ]

    def _is_users_class(self, kind: type) -> bool:
        """Is it from the file of the question, or is the question an object of this class?"""
        callers = self._callers(kind)
        if callers:
            return kind.__module__ == callers[0].__module__
        owners = [outer.__self__ for outer in self._enclosing if isinstance(outer, MethodType)]
        owners += [outer for outer in self._enclosing if _is_callable_object(outer)]
        return any(isinstance(owner, kind) for owner in owners) and kind is not object


def _model_parts(model: Declaration) -> list[object]:
    """All of a model that bears on its results. The title does not."""
    parts = [model.parameters, model.variables, model.assume, model.start, model.measures]
    rules = [
        (rule.name, rule.when, rule.rate, rule.do, rule.each, rule.after, rule.restart)
        for rule in model.rules
    ]
    # These keys came with release 0.2.0. A model without them keeps its earlier digest.
    later_keys = [(rule.pause, rule.copies, rule.slotted) for rule in model.rules]
    if any(map(any, later_keys)):
        return [*parts, rules, later_keys]
    return [*parts, model.level, rules]


def _is_callable_object(value: object) -> bool:
    """Is it an instance of a class that defines `__call__` in Python?"""
    return isinstance(getattr(type(value), "__call__", None), FunctionType)  # noqa: B004


def _class_members(kind: type) -> dict[str, object]:
    """The methods and constants of a class, without those that Python generates."""
    members: dict[str, object] = {}
    for name, member in sorted(vars(kind).items()):
        if isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, property):
            member = member.fget
        elif isinstance(member, functools.cached_property):
            member = member.func
        if isinstance(member, FunctionType):
            code = getattr(inspect.unwrap(member), "__code__", member.__code__)
            is_from_dataclass = "__create_fn__" in code.co_qualname
            if member.__module__ == kind.__module__ and not is_from_dataclass:
                members[name] = member
        elif not (name.startswith("__") or name == "_abc_impl" or hasattr(member, "__get__")):
            members[name] = member
    return members


def _compiled_body(code: CodeType) -> tuple[object, ...]:
    """What stands for a function that has no source. It holds for one version of Python."""
    details = [(part.co_varnames, part.co_exceptiontable) for part in nested_codes(code)]
    return sys.implementation.cache_tag, code, details


def _global_names(code: CodeType) -> set[str]:
    """The names that the code looks up in its module."""
    return {
        instruction.argval
        for part in nested_codes(code)
        for instruction in dis.get_instructions(part)
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }


def _globals(function: FunctionType, names: set[str]) -> dict[str, object]:
    """The values of these names in the function's module, in the order of the names."""
    return {
        name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())
    }


def _pickled(value: object) -> str:
    """The last resort. Another version of the value's library may give another text."""
    try:
        return pickle.dumps(value, 4).hex()
    except Exception:  # a lock or an open file: nothing that a result depends on
        return type(value).__name__
