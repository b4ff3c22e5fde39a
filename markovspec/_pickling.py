"""Results that survive `pickle`, also into a later release.

A pickle holds the public call that made the result, and beside it the work that was done. The work
is taken up only by the very code that stored it. Any other code repeats the call.
"""

import copy
import copyreg
import functools
import hashlib
import importlib
import io
import pickle
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

import markovspec_backends
from markovspec_backends import lazy_import

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound="Result")


class Call(NamedTuple):
    """A public function by name; or a method, whose object is the first argument."""

    name: str
    is_method: bool
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


class Result:
    """What a function marked with `reproducible` returns."""

    def __reduce__(self) -> tuple[Any, ...]:
        call = made_by(self)
        work = None if call.is_method else _dump(self)
        return restore, (tuple(call), _code_digest(), work)


def made_by(result: Result) -> Call:
    return vars(result)["_call"]


def reproducible(function: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Let the result of a public function or method remember the call."""

    @functools.wraps(function)
    def remembering(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Made:
        result, is_method = function(*arguments, **keywords), "." in function.__qualname__
        call = Call(function.__name__, is_method, _snapshot(arguments), _snapshot(keywords))
        vars(result)["_call"] = call
        return result

    return remembering


def _snapshot(value: Any) -> Any:
    """A copy that the caller's later changes, such as another rule in the model, do not reach."""
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if isinstance(value, np.ndarray) or hasattr(value, "to_numpy"):
        return value.copy()
    return copy.copy(value) if hasattr(value, "to_toml") else value


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256(sys.version.encode())
    for package in (__file__, markovspec_backends.__file__):
        for path in sorted(Path(package).parent.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _dump(result: Result) -> bytes | None:
    """The result with its closures; None if it holds what cannot be pickled, as FLINT's numbers."""
    with lazy_import:
        import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, Result):
                return copyreg.__newobj__, (type(value),), vars(value)  # type: ignore[attr-defined]
            return super().reducer_override(value)

    try:
        Pickler(buffer := io.BytesIO()).dump(result)
    except (TypeError, pickle.PicklingError, NotImplementedError):
        return None
    return buffer.getvalue()


def restore(call: tuple[Any, ...], digest: str, work: bytes | None) -> Any:
    """Stored pickles name this function, so it keeps its name, its place and its arguments."""
    name, is_method, arguments, keywords = call
    if work is not None and digest == _code_digest():
        return pickle.loads(work)
    if is_method:
        return getattr(arguments[0], name)(*arguments[1:], **keywords)
    return getattr(importlib.import_module(__package__), name)(*arguments, **keywords)
