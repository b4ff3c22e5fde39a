"""A bound on the work of sympy, whose general routines have none of their own."""

import contextlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from markovspec.errors import LimitError
from markovspec.support.limits import limits

Result = TypeVar("Result")
CALLS_PER_TERM = 2000
_lock = threading.RLock()


class _Spent(BaseException):
    """Not an `Exception`, so that no handler inside sympy takes it for its own."""


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """One thread at a time: sympy evaluates numbers by changing mpmath's global precision."""
    with _lock:
        yield


@exclusive()
def bounded(task: Callable[[], Result], effort: float = 1.0) -> Result:
    """The result of `task`, or `LimitError` once it has made too many function calls.

    Unlike an alarm, counting calls works in any thread and does not depend on the machine's load.
    Do not nest this: the inner calls would not count for the outer task.
    """
    left = int(effort * CALLS_PER_TERM * limits.symbolic_terms)

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal left
        left -= 1
        # A generator may be resumed only to be closed, and what it raises then is ignored.
        if left < 0 and not frame.f_code.co_flags & inspect.CO_GENERATOR:
            raise _Spent

    before = sys.gettrace()
    sys.settrace(count)
    try:
        return task()
    except _Spent:
        raise LimitError(
            "The algebra takes more steps than the limit "
            f"symbolic_terms = {limits.symbolic_terms} allows.\n"
            "Give values to some parameters, or raise markovspec.limits.symbolic_terms."
        ) from None
    finally:
        sys.settrace(before)
