"""What a command hands back: text for a person, the same as JSON, and an exit status.

Each command returns an `Output`. This file also converts results to JSON's types. JSON's numbers
are doubles, so an exact fraction or a number of 50 digits becomes a string, and so does infinity.
NaN, which marks a missing result, becomes null.
"""

import contextlib
import json
import math
import numbers
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from markovspec.language.expressions import is_array, is_sympy
from markovspec.support.display import spell
from markovspec_backends import lazy_import

# Exit statuses. Scripts rely on them.
ERROR = 1  # the model or the question is wrong, or there is no accurate answer
USAGE = 2  # the command or an option is wrong
WRONG = 3  # a value that the user expected is wrong
NOT_VERIFIED = 4  # a check or a proof has failed
INTERRUPTED = 130  # by Ctrl-C; shells add 128 to the number of the signal


@dataclass
class Output:
    """`text` is printed, or with --json `data`.

    A source text, such as LaTeX or a model file, is meant for another program. It is written as
    UTF-8, whatever the encoding of the terminal.
    """

    text: str
    data: Any
    status: int = 0
    is_source: bool = False


def source_text(text: str) -> Output:
    """The output of --latex or --tikz, which has no JSON form."""
    return Output(text, None, is_source=True)


def json_value(value: Any, digits: int | None = None) -> Any:
    """`value` in JSON's types. A number that a double cannot hold becomes a string of `digits`."""
    if isinstance(value, Mapping):
        return {str(key): json_value(item, digits) for key, item in value.items()}
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, float):
        if math.isnan(value):
            return None
        return float(value) if math.isfinite(value) else str(value)
    if is_array(value):
        return [json_value(item, digits) for item in value]
    if isinstance(value, numbers.Integral) and not is_sympy(value):
        return int(value)
    return number_text(value, digits)


def number_text(value: object, digits: int | None) -> str:
    """A number as commands print it. mpmath's infinity is spelled as Python's."""
    text = spell(value, digits)
    return "inf" if text == "+inf" else text


def as_json(data: object) -> str:
    return json.dumps(json_value(data), indent=2, allow_nan=False)


def paragraphs(*parts: str) -> str:
    """The parts that are not empty, with blank lines between them."""
    return "\n\n".join(part for part in parts if part)


def remark(message: str) -> None:
    """Write a message to standard error, if that is open."""
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"markovspec: {message}", file=sys.stderr, flush=True)


def save_plot(ax: Any, path: Path) -> None:
    """Write the figure of these matplotlib axes, and free it."""
    with lazy_import:
        from matplotlib import pyplot

        from markovspec.support.drawing import save

    try:
        save(ax, path)
    finally:
        pyplot.close(ax.figure)
