"""What a command hands back: text, the same as JSON, a picture, an exit status."""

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

ERROR, USAGE, WRONG, NOT_VERIFIED, INTERRUPTED = 1, 2, 3, 4, 130


@dataclass
class Output:
    text: str
    data: Any
    status: int = 0


def plain(value: Any, digits: int | None = None) -> Any:
    """`value` in JSON's types. A number that a double cannot hold becomes a string."""
    if isinstance(value, Mapping):
        return {str(key): plain(item, digits) for key, item in value.items()}
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, float):
        return None if math.isnan(value) else float(value) if math.isfinite(value) else str(value)
    if is_array(value):
        return [plain(item, digits) for item in value]
    if isinstance(value, numbers.Integral) and not is_sympy(value):
        return int(value)
    return number(value, digits)


def number(value: object, digits: int | None) -> str:
    text = spell(value, digits)
    return "inf" if text == "+inf" else text


def as_json(data: object) -> str:
    return json.dumps(plain(data), indent=2, allow_nan=False)


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def remark(message: str) -> None:
    if sys.stderr is not None:
        with contextlib.suppress(OSError):
            print(f"markovspec: {message}", file=sys.stderr, flush=True)


def save_plot(ax: Any, path: Path) -> None:
    with lazy_import:
        from matplotlib import pyplot

        from markovspec.support.drawing import save

    try:
        save(ax, path)
    finally:
        pyplot.close(ax.figure)
