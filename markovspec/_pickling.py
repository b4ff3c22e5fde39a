"""Lets results, such as a stationary distribution, survive `pickle`, also into a later release.

A result is not a finished table: it keeps its solver, and solves further levels when a question
needs them. Those internals change between releases. So a pickle of a result has three parts:

1. The *call* that made it: a public name and its arguments, as in `stationary(model, digits=30)`.
   This is plain data, and every later release can read it.
2. The *version* of what wrote it: this format, the release and the Python.
3. The *work*: the result's internal objects, with all that has been solved so far.

The same version takes up the work, so a result goes to a worker process and back without being
solved again. Any other version ignores the work and repeats the call. So does the same version if
the work does not load, or if one of its classes has other members by now, as it may have in a
checkout between two releases.

To take part, a class inherits from `Result`, and each function or method that returns one is
decorated with `reproducible`.
"""

import copy
import copyreg
import functools
import importlib
import io
import pickle
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, TypeVar

import gmpy2
import numpy as np

from markovspec.support.guards import Guarded, within_memory
from markovspec_backends import lazy_import

Arguments = ParamSpec("Arguments")
SomeResult = TypeVar("SomeResult", bound="Result")

FORMAT = 2  # in format 1, of releases up to 0.2.0, the version was a string


class Call(NamedTuple):
    """A public function by name; or a method, whose object is the first argument."""

    name: str
    is_method: bool
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]


class Result(Guarded):
    """What a function marked with `reproducible` returns."""

    def __reduce__(self) -> tuple[Any, ...]:
        call = made_by(self)
        # The object of a method is among the arguments, and brings its own work.
        work = None if call.is_method else _dump_work(self)
        return restore, (tuple(call), _version(), work)


def made_by(result: Result) -> Call:
    """The call that returned this result."""
    return vars(result)["_call"]


def reproducible(function: Callable[Arguments, SomeResult]) -> Callable[Arguments, SomeResult]:
    """Let the result of a public function or method remember the call."""
    is_method = "." in function.__qualname__

    @functools.wraps(function)
    def remembering(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> SomeResult:
        result = function(*arguments, **keywords)
        call = Call(function.__name__, is_method, _snapshot(arguments), _snapshot(keywords))
        vars(result)["_call"] = call
        return result

    return within_memory(remembering)


def restore(call: tuple[Any, ...], version: object, work: bytes | None) -> Any:
    """The result that a pickle stands for.

    Stored pickles name this function, so it keeps its name, its module and its arguments.
    """
    if work is not None and version == _version():
        result = _load_work(work)
        if result is not None:
            return result
    name, is_method, arguments, keywords = call
    if is_method:
        return getattr(arguments[0], name)(*arguments[1:], **keywords)
    return getattr(_public_package(), name)(*arguments, **keywords)


@functools.cache
def _public_package() -> Any:
    """`markovspec` itself. It imports every analysis, and they import this file."""
    return importlib.import_module("markovspec")


def _version() -> dict[str, object]:
    """Python is part of it, since the work holds compiled functions."""
    return {
        "format": FORMAT,
        "markovspec": _public_package().__version__,
        "python": sys.implementation.cache_tag,
    }


def _snapshot(argument: Any) -> Any:
    """A copy that the caller's later changes, such as another rule in the model, do not reach."""
    if isinstance(argument, Mapping):
        return {key: _snapshot(item) for key, item in argument.items()}
    if type(argument) in (list, tuple):
        return type(argument)(map(_snapshot, argument))
    if isinstance(argument, np.ndarray) or hasattr(argument, "to_numpy"):  # numpy or pandas
        return argument.copy()
    if isinstance(argument, _public_package().Model):
        return copy.copy(argument)
    return argument


def _members(kind: type) -> list[str]:
    """The names of the methods and fields that a class and its bases declare."""
    names: set[str] = set()
    for base in kind.__mro__:
        names.update(vars(base), getattr(base, "__annotations__", ()))
    return sorted(name for name in names if not name.startswith("__"))


def _dump_work(result: Result) -> bytes | None:
    """Two pickles in a row: the result's internal objects, and the members of their classes.

    Returns None if some object cannot be pickled, as those in formulas and proofs cannot.
    """
    with lazy_import:
        import cloudpickle  # unlike pickle, it can store closures

    classes: set[type] = set()

    class WorkPickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            kind = type(value)
            if kind.__module__.startswith("markovspec") and "<locals>" not in kind.__qualname__:
                classes.add(kind)
            if isinstance(value, Result):  # by its attributes, and not by `Result.__reduce__`
                return copyreg.__newobj__, (kind,), vars(value)  # type: ignore[attr-defined]
            if kind is gmpy2.context:  # it cannot pickle itself
                return _gmpy2_context, (value.precision, value.round)
            return super().reducer_override(value)

    stream = io.BytesIO()
    try:
        WorkPickler(stream).dump(result)
        pickle.dump({kind: _members(kind) for kind in classes}, stream)
    except Exception:  # objects refuse in many ways, and the call alone will do
        return None
    return stream.getvalue()


def _gmpy2_context(bits: int, rounding: int) -> Any:
    return gmpy2.context(precision=bits, round=rounding)


def _load_work(work: bytes) -> Result | None:
    """The result that `_dump_work` stored; None if this code cannot be trusted to continue it."""
    stream = io.BytesIO(work)
    try:
        result = pickle.load(stream)
        members_then = pickle.load(stream)
    except Exception:  # a class has moved, or another library has changed
        return None
    unchanged = all(_members(kind) == members for kind, members in members_then.items())
    return result if unchanged else None
