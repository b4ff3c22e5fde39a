"""A line that shows how long work is getting on, on a terminal or in a notebook."""

import contextlib
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

from markovspec_backends import lazy_import

DELAY = 2.0  # seconds before anything is shown
REDRAW = 0.1  # seconds
_current = threading.local()


def is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(**options: object) -> Any:
    """A tqdm bar that leaves no trace, and is only drawn where someone is watching."""
    with lazy_import, warnings.catch_warnings():
        if "ipykernel" in sys.modules:
            warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and draws text
        from tqdm.auto import tqdm
    return tqdm(leave=False, disable=not is_watched(), **options)


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """Within this, and in this thread, `report` is heard."""
    if hasattr(_current, "since"):
        yield
        return
    _current.since, _current.bar, _current.shown = time.monotonic(), None, -math.inf
    try:
        yield
    finally:
        if _current.bar is not None:
            _current.bar.close()
        del _current.since


def report(step: str, share: float | None = None) -> None:
    """Say what is being done, and what share of that is complete if that is known."""
    spent = time.monotonic() - getattr(_current, "since", math.inf)
    if spent < DELAY or not is_watched():
        return
    if _current.bar is None:
        _current.bar = progress_bar(bar_format="{desc}", total=1)
    done = "" if share is None else f", {share:.0%}"
    if spent - _current.shown >= REDRAW:
        _current.shown = spent
        _current.bar.set_description_str(f"{step}{done} [{spent:.0f} s]")
