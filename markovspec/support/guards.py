"""Two accidents of Python that are kept from the user of a call or a result.

1. When the machine runs out of memory, Python and numpy raise `MemoryError`. Users are promised a
   `LimitError` for a problem that is too large, so that one `except` clause covers all failures.
2. Python refuses to write an integer of more than 4,300 digits in decimal. The exact stationary
   law of a queue with a few hundred places has longer numerators, and they must print.

A public function takes the decorator `@within_memory`. A class of results inherits from `Guarded`.
"""

import contextlib
import functools
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, overload

from markovspec.errors import LimitError

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_NO_MEMORY = "There is not enough memory. Try a smaller model or a larger tol."
# The methods of results that return text.
_PRINTING_METHODS = frozenset(
    ("__repr__", "__str__", "_repr_html_", "_repr_latex_", "explain", "latex", "tikz")
)


@overload
def within_memory() -> contextlib.AbstractContextManager[None]: ...
@overload
def within_memory(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]: ...
def within_memory(function: Callable[..., Any] | None = None) -> Any:
    """Turn a `MemoryError` into a `LimitError`: in a decorated function, or in a `with` block."""
    if function is None:
        return _block_within_memory()

    @functools.wraps(function)
    def guarded(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except MemoryError:
            raise LimitError(_NO_MEMORY) from None

    return guarded


@contextlib.contextmanager
def _block_within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise LimitError(_NO_MEMORY) from None


class _LongIntegers(contextlib.ContextDecorator):
    """Within this, integers of any length are written in decimal.

    Python's limit holds for the whole process. So the first thread that enters lifts it, and the
    last one that leaves puts it back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0
        self._usual_limit = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._entered == 0:
                self._usual_limit = sys.get_int_max_str_digits()
                sys.set_int_max_str_digits(0)  # 0 means no limit
            self._entered += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._entered -= 1
            if self._entered == 0:
                sys.set_int_max_str_digits(self._usual_limit)


long_integers = _LongIntegers()


class Guarded:
    """A base class that guards every public method and property of its subclasses.

    Each is run `within_memory`, and those that return text with `long_integers` too.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name in _PRINTING_METHODS and isinstance(member, types.FunctionType):
                setattr(cls, name, within_memory(long_integers(member)))
            elif name.startswith("_"):
                continue
            elif isinstance(member, types.FunctionType):
                setattr(cls, name, within_memory(member))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(within_memory(member.fget)))
            elif isinstance(member, functools.cached_property):
                member.func = within_memory(member.func)
