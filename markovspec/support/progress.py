"""Shows how a long computation is getting on, in a terminal or a notebook.

An analysis runs within `solving()`, and its solvers call `report` as often as they like, with a
text such as "solving 4,000 levels". After `DELAY` seconds, that text appears on one line of
standard error, which is erased at the end. Sweeps count their points with a `progress_bar`. Nothing
is written when standard error goes to a file or a pipe.
"""

import contextlib
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from markovspec_backends import lazy_import

DELAY = 2.0  # seconds before anything is shown, so that a quick solve stays silent
REDRAW = 0.1  # the least seconds between two drawings, which cost time themselves


@dataclass
class _ProgressLine:
    """The state of the line during one analysis."""

    started_at: float
    drawn_after: float = -math.inf  # seconds from the start to the last drawing
    bar: Any = None  # tqdm's, once there is something to show


class _PerThread(threading.local):
    line: _ProgressLine | None = None


_this_thread = _PerThread()


def is_watched() -> bool:
    """Is this a notebook, or is standard error a terminal?"""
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
    """Within this, and in this thread, `report` is heard. Nested blocks share one line."""
    if _this_thread.line is not None:
        yield
        return
    line = _ProgressLine(time.monotonic())
    _this_thread.line = line
    try:
        yield
    finally:
        _this_thread.line = None
        if line.bar is not None:
            line.bar.close()


def report(step: str, share: float | None = None) -> None:
    """Say what is being done, and what share of that is complete if that is known."""
    line = _this_thread.line
    if line is None:
        return
    seconds = time.monotonic() - line.started_at
    if seconds < DELAY or seconds - line.drawn_after < REDRAW or not is_watched():
        return
    if line.bar is None:
        line.bar = progress_bar(bar_format="{desc}", total=1)
    line.drawn_after = seconds
    percentage = "" if share is None else f", {share:.0%}"
    line.bar.set_description_str(f"{step}{percentage} [{seconds:.0f} s]")
